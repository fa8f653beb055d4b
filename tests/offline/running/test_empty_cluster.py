"""A Dask cluster without workers says so, but one that is scaling is waited for."""

import threading

import pytest
from offline.running import cases

import rbeim
from rbeim.errors import SolveError
from rbeim.offline.running import cluster_watch

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    """Without workers, on loopback. Any that it starts are threads of this process."""
    monkeypatch.setattr(cluster_watch, "_POLL_SECONDS", 0.02)
    monkeypatch.setattr(cluster_watch, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(cluster_watch, "_PATIENCE_SECONDS", 0.3)
    with distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    ) as made:
        yield made


def connect(target):
    return distributed.Client(target, set_as_default=False)


def test_no_workers_from_the_start(cluster):
    with (
        connect(cluster) as client,
        pytest.warns(rbeim.RbeimWarning, match="no workers; waiting up to"),
        pytest.raises(SolveError, match="has had no workers for"),
    ):
        rbeim.build(cases.blocks(), **cases.POD, executor=client)


@pytest.mark.filterwarnings("ignore::rbeim.RbeimWarning")
def test_the_last_worker_goes_in_the_middle_of_a_solve(cluster):
    first, ended = threading.Lock(), threading.Event()

    class Solver:
        def __call__(self, matrix, vector):
            in_worker = threading.current_thread() is not threading.main_thread()
            if in_worker and first.acquire(blocking=False):
                (address,) = cluster.scheduler.workers
                cluster.sync(cluster.scheduler.remove_worker, address, stimulus_id="lost")
                ended.wait(2)
            return cases.spsolve(matrix, vector)

        def __reduce__(self):
            return int, ()  # a worker in this process uses the build's own problem

    cluster.scale(1)
    with connect(cluster.scheduler_address) as client:
        client.wait_for_workers(1)
        with pytest.raises(SolveError, match="has had no workers for"):
            rbeim.build(cases.blocks(solver=Solver()), **cases.POD, executor=client)
        ended.set()


@pytest.mark.filterwarnings("ignore::rbeim.RbeimWarning")
def test_an_adaptive_cluster_is_given_time_to_start_a_worker(cluster):
    cluster.adapt(minimum=0, maximum=1, interval="1s")
    with connect(cluster) as client:
        model = rbeim.build(cases.blocks(), **cases.POD, executor=client)
    assert cases.differences(model, rbeim.build(cases.blocks(), **cases.POD)) == []


@pytest.mark.filterwarnings("ignore::rbeim.RbeimWarning")
def test_a_scheduler_that_gives_up_first(cluster, monkeypatch):
    monkeypatch.setattr(cluster_watch, "_PATIENCE_SECONDS", 60)
    cluster.scheduler.no_workers_timeout = 0.1
    with connect(cluster) as client, pytest.raises(SolveError, match="has no workers: "):
        rbeim.build(cases.blocks(), **cases.POD, executor=client)


def test_the_wait_follows_what_is_known_of_the_cluster(cluster):
    with connect(cluster) as client:
        assert cluster_watch.patience(client) == 0.3
        cluster.scale(1)
        client.wait_for_workers(1)
        assert cluster_watch.patience(client) == 3600
        with dask.config.set({"distributed.scheduler.no-workers-timeout": "2h"}):
            assert cluster_watch.patience(client) == 7200
