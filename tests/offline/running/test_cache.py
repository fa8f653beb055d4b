import errno
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module

import numpy as np
import pytest
from offline.running import cases, killing
from offline.running.cases import HP, POD, blocks, differences, logged, logging_solver, square
from scipy.sparse.linalg import spsolve
from skfem import MeshTri
from skfem.models.poisson import unit_load

import rbeim
from rbeim.offline.running import cell_builds
from rbeim.offline.running.code_digest import code_digest

ROWS = {"tol": 0.5, "method": "pod", "training": [[0.2, 3], [4, 0.5], [1, 2], [5, 5]]}


def solves(problem, cache, options=POD, **more):
    return rbeim.build(problem, **options, cache=cache, **more).report.truth_solves


def assert_nothing_reused(problem, cache, options=ROWS, extra=0):
    plain, cached = rbeim.build(problem, **options), rbeim.build(problem, **options, cache=cache)
    assert cached.report.truth_solves == plain.report.truth_solves + extra
    assert differences(cached, plain) == []


@pytest.mark.parametrize(
    ("make", "options"),
    [(blocks, HP), (cases.reaction, {"tol": 1e-3}), (cases.unsteady, {"tol": 1e-2})],
)
def test_a_second_build_solves_nothing_and_gives_the_same_model(make, options, tmp_path):
    plain = rbeim.build(make(), **options)
    first, second = (rbeim.build(make(), **options, cache=tmp_path / "new") for _ in range(2))
    assert first.report.truth_solves == len(list(tmp_path.rglob("*.h5"))) > 0
    assert second.report.truth_solves == 0
    assert differences(first, plain) == differences(second, plain) == []


def test_a_tighter_tolerance_reuses_solves(tmp_path):
    loose = solves(blocks(), tmp_path, {"tol": 1e-2})
    plain = rbeim.build(blocks(), 1e-6)
    tight = rbeim.build(blocks(), 1e-6, cache=tmp_path)
    assert tight.report.truth_solves == plain.report.truth_solves - loose
    assert differences(tight, plain) == [] and cases.largest_error(tight, blocks()) < 1e-6


def renumbered():
    mesh = square()
    order = np.random.default_rng(0).permutation(mesh.nvertices)
    return blocks(MeshTri(mesh.p[:, order], np.argsort(order)[mesh.t]))


def with_field(value):
    problem = blocks()
    data = problem.field(np.full(problem.basis.mesh.nelements, value))
    problem.rhs(unit_load, lambda mu: np.sin(data * mu.k[0] / 10))
    return problem


def evolving(end, scheme="euler"):
    problem = cases.unsteady()
    problem.evolve(end, 6, scheme=scheme)
    return problem


def tabled(top):
    return blocks(source=lambda mu: np.interp(mu.k[0], [0, 10], [1, top]))


CHANGES = {
    "numbering": (blocks, renumbered),
    "geometry": (blocks, lambda: blocks(square().scaled([1, 1 + 1e-9]))),
    "load": (blocks, partial(blocks, source=1 + 1e-12)),
    "boundary": (partial(blocks, wall=1.0), partial(blocks, wall=2.0)),
    "constant": tuple(partial(blocks, source=lambda mu, c=c: mu.k[0] ** c) for c in (0.3, 0.4)),
    "column": tuple(partial(blocks, source=lambda mu, i=i: np.sqrt(mu.k[i])) for i in (0, 1)),
    "table": (partial(tabled, 2), partial(tabled, 3)),
    "field": (partial(with_field, 1.0), partial(with_field, 1.1)),
    "end": (partial(evolving, 0.5), partial(evolving, 0.6)),
    "scheme": (partial(evolving, 0.5), partial(evolving, 0.5, "crank-nicolson")),
}


@pytest.mark.parametrize("name", CHANGES)
def test_nothing_stale_is_reused(name, tmp_path):
    before, after = CHANGES[name]
    solves(before(), tmp_path, ROWS)
    assert_nothing_reused(after(), tmp_path)


def test_outputs_and_ranges_do_not_spoil_the_cache(tmp_path):
    def problem(high, outputs):
        made = blocks(high=high, source=lambda x, mu: 1 + x[0] * mu.k[0])
        if outputs:
            made.output("odd", unit_load, lambda x, mu: np.sin(x[1] * mu.k[1] / 9) + mu.k[0] ** 2)
            made.probe("centre", (0.5, 0.5))
        return made

    solves(problem(10, False), tmp_path, ROWS)
    for changed in (problem(10, True), problem(8, False)):
        assert solves(changed, tmp_path, ROWS) <= solves(changed, None, ROWS) - 4


@pytest.mark.slow
@pytest.mark.parametrize("place", ["factor", "weight", "nonlinear"])
def test_an_external_function_is_judged_by_its_values(place, tmp_path):
    setting = [1.0]
    law = rbeim.external("law", lambda s: setting[0] * s * s)
    make = {
        "factor": lambda: blocks(source=lambda mu: law(mu.k[0])),
        "weight": lambda: blocks(source=lambda x, mu: law(x[0] + mu.k[0])),
        "nonlinear": lambda: cases.reaction(law),
    }[place]
    loose = POD | {"tol": 0.1}
    assert solves(make(), tmp_path, loose) > 0 == solves(make(), tmp_path, loose)
    setting[0] = 1.001
    assert_nothing_reused(make(), tmp_path, loose)


def test_a_solver_is_judged_by_its_code_and_by_one_solve(tmp_path):
    setting = tmp_path / "setting"

    def make(far):
        def solver(matrix, vector):
            # `far` does not show at the reference parameter, nor `setting` in the code.
            error = float(setting.read_text()) + far * (matrix.max() > 10)
            return spsolve(matrix, vector) * (1 + error)

        return blocks(solver=solver)

    setting.write_text("0")
    assert solves(make(0), tmp_path, ROWS) > 1 == solves(make(0), tmp_path, ROWS)
    assert_nothing_reused(make(1e-6), tmp_path, extra=1)
    setting.write_text("1e-6")
    assert_nothing_reused(make(1e-6), tmp_path, extra=1)


SOLVERS = """
import functools, types
LIMIT = 100
def helper(x, steps=3): return x + LIMIT * steps * 1.5
class Solver:
    order = 2
    def __init__(self): self.shift = 0.25
    def __call__(self, x): return self.step(x)
    @staticmethod
    def step(x): return helper(x) - 7
@functools.lru_cache
def cached(x): return x * 11
instance = Solver()
def solver(x): return [instance(x) + cached(x) for _ in {"a", "b"}] or solver(x)
"""


def test_the_code_digest_follows_what_a_function_names(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def digest(source):
        (tmp_path / "own_solvers.py").write_text(source)
        module = import_module("own_solvers")
        del sys.modules["own_solvers"]
        return code_digest(lambda x: module.solver(x))

    first = digest(SOLVERS)
    assert first and first == digest("# moved down\n" + SOLVERS + "UNUSED = 1\n")
    for old in ("100", "=3", "1.5", "= 2", "0.25", "- 7", "* 11"):
        assert digest(SOLVERS.replace(old, old + "1")) not in (first, None)


def test_a_solver_that_cannot_be_described_is_not_cached(tmp_path):
    lock = threading.Lock()
    problem = blocks(solver=lambda matrix, vector: lock and spsolve(matrix, vector))
    with pytest.warns(rbeim.RbeimWarning, match="cache is not used"):
        assert solves(problem, tmp_path) > 0
    assert not list(tmp_path.iterdir())


def test_damaged_entries_are_solved_again(tmp_path):
    whole = rbeim.build(blocks(), **POD, cache=tmp_path)
    files = sorted(tmp_path.rglob("*.h5"))
    content = files[0].read_bytes()
    value = rbeim.storage.read(files[0])["solution"].offset + 8 * 40
    files[0].write_bytes(content[:value] + bytes([content[value] ^ 1]) + content[value + 1 :])
    files[1].write_bytes(files[1].read_bytes()[:-9])
    files[2].write_bytes(b"")
    files[3].write_bytes(files[5].read_bytes())  # sound, but of another row
    whole.save(files[4])
    mended = rbeim.build(blocks(), **POD, cache=tmp_path)
    assert mended.report.truth_solves == 5 and differences(mended, whole) == []
    assert solves(blocks(), tmp_path) == 0


def test_a_cache_that_cannot_be_made_warns(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(rbeim.RbeimWarning, match="cannot create") as caught:
        model = rbeim.build(blocks(), **POD, cache=tmp_path / "file")
    assert len(caught) == 1 and differences(model, rbeim.build(blocks(), **POD)) == []


@pytest.mark.parametrize("threads", [0, 2])
def test_a_full_disk_warns_once_and_keeps_what_fitted(threads, tmp_path, monkeypatch):
    room = iter(range(6))

    def sync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", sync)
    with (
        ThreadPoolExecutor(2) as pool,
        pytest.warns(rbeim.RbeimWarning, match="No space") as caught,
    ):
        model = rbeim.build(blocks(), **HP, cache=tmp_path, executor=pool if threads else None)
    assert len(caught) == 1 and differences(model, rbeim.build(blocks(), **HP)) == []
    assert [path.suffix for path in tmp_path.glob("*/*")] == [".h5"] * 6


def test_workers_that_cannot_see_the_folder_still_fill_and_use_it(tmp_path, monkeypatch):
    log, original = tmp_path / "log", cell_builds.replace

    def elsewhere(source, **changes):  # only a worker makes a quiet copy of the cache
        moved = {"folder": tmp_path / "absent"} if changes.get("quiet") else {}
        return original(source, **changes, **moved)

    monkeypatch.setattr(cell_builds, "replace", elsewhere)
    problem = blocks(solver=logging_solver(log))
    with ThreadPoolExecutor(2) as threads:
        first = rbeim.build(problem, **HP, cache=tmp_path, executor=threads)
        log.unlink()
        second = rbeim.build(problem, **HP, cache=tmp_path, executor=threads)
    assert len(logged(log)[1]) == second.report.truth_solves == 1  # the check of the solver
    assert differences(first, second) == [] and not (tmp_path / "absent").exists()


@pytest.mark.slow
def test_a_killed_build_resumes(tmp_path):
    trial = killing.trial(tmp_path, "solves", np.random.default_rng(1))
    assert 0 < trial.before < trial.needed
    assert trial.differences == [] and trial.orphans == 0
    assert trial.repeated <= trial.under_way
