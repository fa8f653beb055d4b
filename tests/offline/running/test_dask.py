import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from offline.running import cases
from offline.running.cases import HP, POD, blocks, differences, logged, logging_solver

import rbeim
from rbeim.errors import InputError, SolveError
from rbeim.offline.running import executors

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path):
    """A client of a scheduler on loopback, and its two worker processes by their ids."""
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet
        ) as scheduler,
        distributed.Client(scheduler.scheduler_address, set_as_default=False) as client,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0", "--local-directory", str(tmp_path)]
        workers = [
            subprocess.Popen(command, env=cases.environment(), stderr=subprocess.DEVNULL)
            for _ in range(2)
        ]
        try:
            client.wait_for_workers(2, timeout=120)
            yield client, {worker.pid: worker for worker in workers}
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.slow
def test_a_cluster_gives_the_same_model_and_the_same_errors(cluster, tmp_path, monkeypatch):
    client, workers = cluster
    monkeypatch.setattr(executors, "_LARGE_JOB_BYTES", 3000)
    for number, options in enumerate((POD | {"training": 40}, HP)):
        log = tmp_path / f"log{number}"
        problem = blocks(solver=logging_solver(log, 0.01))
        model = rbeim.build(problem, **options, executor=client)
        assert set(logged(log)[0]) - {os.getpid()} == set(workers)
        alone = rbeim.build(problem, **options)
        assert differences(model, alone) == []
        assert model.report.truth_solves == alone.report.truth_solves
    with pytest.raises(SolveError, match="ZeroDivisionError"):
        rbeim.build(blocks(solver=lambda matrix, vector: 1 / 0), **POD, executor=client)
    held = client.run(lambda: len(sys.modules["rbeim.offline.running.jobs"]._received))
    assert list(held.values()) == [0, 0]

    example = runpy.run_path(str(Path(__file__).parents[3] / "offline" / "cluster_build.py"))
    example["main"]([client.scheduler.address, "--cells", "8", "--folder", str(tmp_path)])
    assert rbeim.load(tmp_path / "cluster_model.h5").report.converged
    client.close()
    with pytest.raises(InputError, match="must be open"):
        rbeim.build(blocks(), executor=client)


@pytest.mark.slow
def test_a_worker_is_killed_in_the_middle_of_a_solve(cluster, tmp_path):
    options = POD | {"training": 40}
    client, workers = cluster
    log, victim = tmp_path / "log", next(iter(workers))
    inner = logging_solver(log, 0.01)

    def solver(matrix, vector):
        if os.getpid() == victim and logged(log)[0].count(victim) == 2:
            os.kill(victim, 9)
        return inner(matrix, vector)

    model = rbeim.build(blocks(solver=solver), **options, executor=client, cache=tmp_path)
    assert workers[victim].poll() == -9
    assert differences(model, rbeim.build(blocks(solver=solver), **options)) == []
    assert client.submit(abs, -1).result() == 1
