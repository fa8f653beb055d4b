import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from offline.running import cases
from offline.running.cases import HP, POD, blocks, differences, logged, logging_solver
from scipy.sparse.linalg import spsolve
from threadpoolctl import threadpool_info

import rbeim
from rbeim.errors import InputError, SolveError
from rbeim.offline.running import snapshot_store
from rbeim.offline.running.workers import Workers


def everything():
    """Interpolation, an external function, a lifting and screening, all in hp cells."""
    bump = rbeim.external("bump", lambda s: np.exp(-s))
    problem = blocks(source=lambda x, mu: bump(x[0] * mu.k[0] / 10), wall=lambda x: x[1] / 50)
    return problem, {"tol": 3e-2, "hp": 8, "screen": True}


BUILDS = {
    "everything": everything,
    "nonlinear": lambda: (cases.reaction(), {"tol": 1e-3}),
    "unsteady": lambda: (cases.unsteady(), {"tol": 0.1, "hp": 9}),
    "cut short": lambda: (
        blocks(),
        POD | {"tol": 3e-3, "relative": False, "hp": 6, "max_cells": 3},
    ),
}


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*max_cells")
@pytest.mark.parametrize("name", BUILDS)
def test_every_way_to_run_gives_the_same_model_and_count(name, processes):
    problem, options = BUILDS[name]()
    alone = rbeim.build(problem, **options)
    assert alone.report.converged == (name != "cut short")
    if alone.report.converged:
        assert cases.largest_error(alone, problem) < options["tol"]
    assert (alone.cells > 1) == ("hp" in options)
    with ThreadPoolExecutor(3) as threads:
        local = [{"workers": 2}] if name in ("everything", "nonlinear") else []
        for way in (*local, {"executor": threads}, {"executor": processes}):
            model = rbeim.build(problem, **options, **way)
            assert differences(model, alone) == []
            assert model.report.truth_solves == alone.report.truth_solves
        assert threads.submit(abs, -1).result() == processes.submit(abs, -1).result() == 1


def test_workers_do_the_solves_get_the_problem_once_and_end(tmp_path):
    log, arrivals = tmp_path / "log", str(tmp_path / "arrivals")
    inner = logging_solver(log, 0.01)

    def arrive():
        import numba

        with open(arrivals, "a") as file:
            blas = max(each["num_threads"] for each in threadpool_info())
            file.write(f"{os.getpid()} {blas} {numba.config.NUMBA_NUM_THREADS}\n")
        return inner

    class Announced:
        def __call__(self, matrix, vector):
            return inner(matrix, vector)

        def __reduce__(self):
            return arrive, ()

    model = rbeim.build(blocks(solver=Announced()), **POD, training=40, workers=2)
    workers, blas, numba = np.loadtxt(arrivals, dtype=int).T
    assert len(logged(log)[0]) == model.report.truth_solves
    assert sorted(set(logged(log)[0]) - {os.getpid()}) == sorted(workers)
    assert len(workers) == 2 and (blas == 1).all() and numba.sum() <= max(2, os.cpu_count())
    assert not any(map(psutil.pid_exists, workers.tolist()))


@pytest.mark.parametrize("way", ["alone", "processes", "spilled"])
def test_cells_do_not_solve_what_they_inherit(way, tmp_path, processes, monkeypatch):
    if way == "spilled":
        monkeypatch.setattr(snapshot_store, "MEMORY_BYTES", 1)
    log = tmp_path / "log"
    problem = blocks(solver=logging_solver(log))
    marks = [0]  # where each round starts in the log

    def progress(line):
        if "are to be built" in line:
            marks.append(len(logged(log)[1]))

    executor = processes if way == "processes" else None
    model = rbeim.build(problem, **HP, executor=executor, progress=progress)
    systems = logged(log)[1]
    assert len(marks) > 2 and len(systems) == model.report.truth_solves
    assert not set(systems[: marks[1]]) & set(systems[marks[1] :])
    assert not set(systems[marks[1] : marks[2]]) & set(systems[marks[2] :])


def test_a_stream_keeps_its_order_and_stays_close_to_its_reader():
    started = []

    def obtain(item, call):
        started.append(item)
        time.sleep(0.002 * (item % 3))
        return item

    with ThreadPoolExecutor(2) as threads, Workers(executor=threads) as workers:
        for index, item in enumerate(workers.stream(obtain, range(30))):
            time.sleep(0.003)
            assert item == index and len(started) <= index + 4
    assert index == 29


@pytest.mark.parametrize("options", [POD, HP])
def test_an_error_in_a_worker_is_the_same_error(options, processes, tmp_path):
    log = tmp_path / "log"
    rbeim.build(blocks(solver=logging_solver(log)), **options)
    doomed = logged(log)[1][-1]

    def solver(matrix, vector):
        if cases.hashlib.sha256(matrix.data.tobytes()).hexdigest() == doomed:
            raise KeyError("no licence")
        return spsolve(matrix, vector)

    messages = []
    for executor in (None, processes):
        with pytest.raises(SolveError, match=r"failed at k\[0\]=.*no licence") as caught:
            rbeim.build(blocks(solver=solver), **options, executor=executor)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]
    assert "in a worker" in str(caught.value.__cause__)


@pytest.mark.slow
def test_a_local_worker_that_dies_is_replaced_but_not_for_ever(tmp_path):
    parent, mark = os.getpid(), str(tmp_path / "died")

    def dying(always):
        def solver(matrix, vector):
            if os.getpid() != parent and (always or not os.path.exists(mark)):
                open(mark, "w").close()
                os.kill(os.getpid(), signal.SIGKILL)
            return spsolve(matrix, vector)

        return blocks(solver=solver)

    model = rbeim.build(dying(False), **POD, workers=2)
    assert os.path.exists(mark) and differences(model, rbeim.build(dying(False), **POD)) == []
    with pytest.raises(SolveError, match="died twice"):
        rbeim.build(dying(True), **POD, workers=2)


def test_a_function_that_differs_in_a_worker_is_refused(processes):
    parent = os.getpid()
    scale = rbeim.external("scale", lambda s: s * (2 if os.getpid() == parent else 1))
    with pytest.raises(InputError, match=r"'scale'.*other values in a worker"):
        rbeim.build(blocks(source=lambda mu: scale(mu.k[0])), **POD, executor=processes)


def test_threads_take_turns_at_an_external_function(tmp_path):
    inside, crowds = [], []

    def stateful(s):
        inside.append(None)
        time.sleep(1e-4)
        crowds.append(len(inside))
        inside.pop()
        return s

    law = rbeim.external("law", stateful)
    with ThreadPoolExecutor(3) as threads:
        problem = blocks(source=lambda mu: law(mu.k[0]))
        model = rbeim.build(problem, 0.1, method="pod", executor=threads, cache=tmp_path)
    assert max(crowds) == 1 and model.report.converged


def test_a_problem_that_cannot_be_pickled_runs_on_threads_only(processes):
    lock = threading.Lock()

    def solver(matrix, vector):
        with lock:
            return spsolve(matrix, vector)

    with pytest.raises(InputError, match=r"cannot be sent.*lock"):
        rbeim.build(blocks(solver=solver), **POD, executor=processes)
    with ThreadPoolExecutor(2) as threads:
        assert rbeim.build(blocks(solver=solver), **POD, executor=threads).report.converged


def test_overlapping_builds_keep_one_blas_thread_and_then_restore_it():
    def blas():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    first_in, second_in, seen = threading.Event(), threading.Event(), []

    def first(line):
        first_in.set()
        assert second_in.wait(60)

    def second(line):
        second_in.set()
        early.result()
        seen.append(blas())

    with ThreadPoolExecutor(1) as threads:
        before = blas()
        early = threads.submit(rbeim.build, blocks(), 1e-2, progress=first)
        first_in.wait(60)
        rbeim.build(blocks(), 1e-2, progress=second)
        assert set().union(*seen) == {1} and blas() == before


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import numpy as np, rbeim\nfrom offline.running.cases import POD, blocks\n"
        "def root(s): return np.sqrt(s)\nwrapped = rbeim.external('root', root)\n"
        "problem = blocks(source=lambda mu: wrapped(mu.k[0]))\n"
        "print(rbeim.build(problem, **POD, workers=2).report.converged)\n"
    )
    done = subprocess.run(
        [sys.executable, script], env=cases.environment(), capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("True\n", "")


def test_bad_keywords_are_named():
    closed = ThreadPoolExecutor(1)
    closed.shutdown()
    for keywords, message in [
        ({"workers": 0}, "workers must be"),
        ({"executor": "tcp://127.0.0.1:1"}, "executor must be"),
        ({"executor": ThreadPoolExecutor}, "executor must be"),
        ({"executor": closed}, "takes no work"),
        ({"cache": True}, "cache must be"),
        ({"cache": ""}, "cache must be"),
    ]:
        with pytest.raises(InputError, match=message):
            rbeim.build(blocks(), **POD, **keywords)
