"""Ctrl-C comes out as KeyboardInterrupt wherever it arrives, and leaves the process usable."""

import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import psutil
import pytest
from kit import ROOT
from numba.core.codegen import JITCodeLibrary
from offline.running import cases

import rbeim
from rbeim import interrupts
from rbeim.compiled import inner, kernel, kernels, subroutines
from rbeim.online import engine
from rbeim.tape import Externals

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")

_HANG_SECONDS = 120


@pytest.fixture(autouse=True)
def usual_handler():
    """A test runner in the background starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def press():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("where", ["add_ir_module", "_finalize_specific"])
def test_during_compilation(monkeypatch, where):
    @inner
    def twice(value):
        return 2 * value

    monkeypatch.setattr(kernels, "KERNELS", [])
    subroutines.chosen_register()
    toy, original, finished = kernel(lambda value: twice(value)), getattr(JITCodeLibrary, where), []
    toy._cache.disable()

    def pressing(*arguments):
        press()
        finished.append(where)
        return original(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(JITCodeLibrary, where, pressing)
        toy(1.0)
    assert finished  # the compiler was not left in the middle of a pass,
    assert not toy.signatures  # but at the next one
    assert toy(4.0) == 8.0


def test_as_compiled_code_calls_an_external_function(monkeypatch):
    """The callback's first line is where Python raises a signal that came during a kernel."""
    run, armed = Externals._run, []

    def pressing(*arguments):
        if armed and armed.pop():
            press()
        run(*arguments)

    monkeypatch.setattr(Externals, "_run", pressing)
    problem = cases.reaction(rbeim.external("law", np.expm1))
    model, row = rbeim.build(problem, 0.1), [1.0, 5.0]
    for ask in (problem.solve, model.solve, model.gradient, lambda row: model.solve_many([row])):
        armed.append(True)
        with pytest.raises(KeyboardInterrupt):
            ask(row)
    np.testing.assert_allclose(model.solve(row).field(), problem.solve(row), rtol=0.1)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_in_a_finaliser_during_a_build():
    class Pressing:
        def __del__(self):
            press()

    lines = []

    def progress(line):
        lines.append(line)
        if line == "reduction":
            Pressing()

    with pytest.raises(KeyboardInterrupt):
        rbeim.build(cases.blocks(), progress=progress)
    assert "mesh" not in lines
    assert rbeim.build(cases.blocks(), 1e-2).report.converged


def test_a_programs_own_handler_is_obeyed():
    heard = []
    signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    try:
        with interrupts.watched(hold=True):
            press()
            interrupts.check()
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    assert heard == [True]


def test_a_long_sweep_does_not_wait_for_its_kernel(monkeypatch):
    monkeypatch.setattr(engine, "_LONG_WORK", 0)
    monkeypatch.setattr(engine, "_CHUNK_WORK", 0)
    model = rbeim.load(ROOT / "tests" / "format1" / "transient.h5")
    rows, solve = model.parameters.sample(5, seed=0), model._engine._many
    expected = [model.solve(row).error for row in rows]
    release, ended = threading.Event(), []

    def endless(address, part, *rest):
        if len(part):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            ended.append(release.wait(_HANG_SECONDS))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(model._engine, "_many", endless)
        model.solve_many(rows[:1])
    assert not ended and model._engine._many is solve
    release.set()
    np.testing.assert_allclose(model.solve_many(rows).error, expected, rtol=1e-9)


def test_jobs_on_threads_stop_with_their_build():
    steps, solves, ended = 500, [], threading.Event()

    def solver(matrix, vector):
        if threading.current_thread() is not threading.main_thread():
            solves.append(True)
            if len(solves) == 1:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            ended.wait(_HANG_SECONDS)
        return cases.spsolve(matrix, vector)

    problem = cases.blocks(solver=solver)
    problem.mass(cases.mass)
    problem.evolve(1, steps)
    with ThreadPoolExecutor(1) as executor:
        with pytest.raises(KeyboardInterrupt):
            rbeim.build(problem, **cases.POD, executor=executor)
        ended.set()
    assert len(solves) == 1


def interrupt(arguments, is_ready, folder):
    """Press Ctrl-C in a Python program. Gives its status, its messages and its living children."""
    with subprocess.Popen(
        [sys.executable, *arguments], cwd=folder, env=cases.environment(), stderr=subprocess.PIPE
    ) as child:
        try:
            while not is_ready():
                assert child.poll() is None, child.stderr.read()
                time.sleep(0.05)
            time.sleep(0.3)
            family = psutil.Process(child.pid).children()
            child.send_signal(signal.SIGINT)
            messages = child.communicate(timeout=_HANG_SECONDS)[1].decode()
        finally:
            child.kill()
    return child.returncode, messages, family


def long_model(steps):
    contents = rbeim.load(ROOT / "tests" / "format1" / "transient.h5")._contents
    reduced = replace(contents.reduced, frame=replace(contents.reduced.frame, steps=steps))
    return rbeim.Model(replace(contents, reduced=reduced))


@pytest.mark.slow
def test_a_process_exits_cleanly_while_a_kernel_still_runs(tmp_path):
    program = """
import gc, threading
from offline.running.test_interrupts import long_model
long_model(2).solve_many(rows := long_model(2).parameters.sample(50))
model = long_model(3 * 10**6)
try:
    open("ready", "w").close()
    while True:
        model.solve(rows[0])
except KeyboardInterrupt:
    assert threading.active_count() == 2
del model
gc.collect()
"""
    status, messages, _ = interrupt(["-c", program], (tmp_path / "ready").exists, tmp_path)
    assert (status, messages) == (0, "")


STUCK = """
import hashlib, multiprocessing
from offline.running import cases
def solver(matrix, vector):
    if multiprocessing.current_process().name != "MainProcess" or {alone}:
        open("ready", "w").close()
        hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)  # one call into C, of many minutes
    return cases.spsolve(matrix, vector)
problem = cases.blocks(solver=solver)
"""


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_the_command_ends_even_in_a_long_call_into_c(tmp_path, workers):
    (tmp_path / "stuck.py").write_text(STUCK.format(alone=workers == 1))
    line = f"-m rbeim build stuck.py --method pod --no-cache --workers {workers}"
    status, messages, family = interrupt(line.split(), (tmp_path / "ready").exists, tmp_path)
    assert status == 130 and "Traceback" not in messages
    assert len(family) >= 2 * (workers - 1)
    assert not (tmp_path / "stuck.h5").exists()
