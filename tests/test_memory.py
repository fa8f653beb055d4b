"""What cannot fit in memory is refused before it is allocated."""

import subprocess
import sys
from types import SimpleNamespace

import kit
import numpy as np
import psutil
import pytest
from skfem.models.poisson import mass

import rbeim
from rbeim import memory
from rbeim.memory import TooLargeError


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    """Puts the process in a made-up control group, on a machine without swap."""
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(total=0))
    used = SimpleNamespace(rss=10**8, vms=0, data=0)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: used)

    def enter(memberships, files):
        for name, text in {"memberships": memberships, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return enter


@pytest.fixture
def one_gigabyte(cgroup):
    cgroup("0::/", {"memory.max": 11 * 10**8})


def heat(steps):
    problem = kit.poisson(kit.line(99), {"k": (1, 2)}, lambda mu: mu.k)
    problem.mass(mass)
    problem.evolve(1, steps)
    return problem


@pytest.mark.parametrize(
    ("memberships", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 6 * 10**8}),
        ("0::/hidden/from/a/container", {"memory.max": 6 * 10**8}),
        ("3:cpu:/other\n2:memory:/job", {"memory/job/memory.limit_in_bytes": 6 * 10**8}),
    ],
)
def test_the_tightest_control_group_counts(cgroup, memberships, files):
    cgroup(memberships, files)
    memory.require(5 * 10**8, "this")
    with pytest.raises(TooLargeError, match=r"that would need at least 510 MB.*cgroup.* 500 MB"):
        memory.require(51 * 10**7, "that")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: heat(2 * 10**6), "2,000,000 time steps of 100 dofs .* 1.6 GB"),
        (lambda: rbeim.build(heat(10**6)), "1,000,000 time steps .* a build .* 3.2 GB"),
        (lambda: rbeim.build(heat(2), training=10**9), "1,000,000,000 training rows .* 32 GB"),
        (lambda: rbeim.build(heat(2), training=10**400), "training rows"),
        (lambda: rbeim.build(heat(2), training=np.broadcast_to(1.5, (10**9, 1))), "8 GB"),
        (lambda: rbeim.build(heat(2), workers=11), "11 worker processes .* 1.1 GB"),
        (lambda: rbeim.Range(0, 1, size=np.int32(2 * 10**9)), "size 2,000,000,000"),
        (lambda: heat(2).parameters.sample(np.int64(2**62)), "random rows"),
    ],
)
def test_a_size_that_cannot_fit_is_refused_with_the_size(one_gigabyte, call, message):
    with pytest.raises(rbeim.RbeimError, match=message):
        call()


def test_answers_that_cannot_fit_are_refused(one_gigabyte):
    model = rbeim.load(kit.ROOT / "tests" / "format1" / "transient.h5")
    rows = np.broadcast_to(model.parameters.reference, (10**8, model.parameters.dimension))
    with pytest.raises(TooLargeError, match="the answers for 100,000,000 rows"):
        model.solve_many(rows)
    assert not model.solve_many(rows[:3]).failed.any()


def test_a_limit_that_comes_later_stops_a_full_solve(cgroup):
    problem = heat(10**6)
    cgroup("0::/", {"memory.max": 5 * 10**8})
    with pytest.raises(TooLargeError, match="800 MB"):
        problem.solve([1.5])


def test_an_allocation_that_nothing_foresaw_is_an_rbeim_error():
    with pytest.raises(rbeim.RbeimError, match=r"the build ran out of memory.*EiB"):
        rbeim.build(heat(2), progress=lambda line: np.empty(2**58))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("limit", "flag"), [("RLIMIT_AS", "-v"), ("RLIMIT_DATA", "-d")])
def test_a_ulimit_counts_and_what_passes_does_fit(limit, flag):
    program = f"""
import resource, psutil, numpy as np, rbeim.memory
used = psutil.Process().memory_info()
most = (used.vms if {flag == "-v"} else used.data) + 10**9
resource.setrlimit(resource.{limit}, (most, most))
rbeim.memory.require(9 * 10**8, "this"), np.empty(9 * 10**8, np.uint8)
rbeim.memory.require(11 * 10**8, "that")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    last = done.stderr.splitlines()[-1]
    assert "that would need at least 1.1 GB" in last and f"ulimit {flag}" in last


def test_more_parameters_than_a_sobol_sequence_has_are_still_sampled():
    box = rbeim.parameters.Space({"k": rbeim.Range(1, 2, size=30_000)}).box
    rows = box.spread(3, np.random.default_rng(0))
    assert rows.shape == (3, 30_000) and box.contains(rows).all()
