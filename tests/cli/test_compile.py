"""`rbeim compile` leaves nothing for a later process to compile."""

import os
import subprocess
import sys

import numba
import pytest
from kit import ROOT

import rbeim
from rbeim.cli import compiling
from rbeim.compiled import cache
from rbeim.errors import FileError

MODELS = ROOT / "tests" / "format1"
MISSES = """
from rbeim.compiled.kernels import KERNELS
print([kernel.__name__ for kernel in KERNELS if kernel.stats.cache_misses])
"""


def python(*arguments, **variables):
    variables["PYTHONPATH"] = os.pathsep.join(map(str, (ROOT, ROOT / "tests")))
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, check=True
    )


def test_a_model_needs_no_external_functions_to_be_compiled_for(capsys):
    compiling.compile([MODELS / "external.h5"])
    assert "kernels are ready" in capsys.readouterr().out


def test_a_cache_that_cannot_be_written_is_an_error(monkeypatch):
    monkeypatch.setattr(cache, "failures", ["/cache: Read-only file system"])
    with pytest.raises(FileError, match="Read-only file system"):
        compiling.compile([MODELS / "affine.h5"])


def test_an_unused_kernel_is_compiled_like_its_siblings_or_named():
    used = numba.njit(lambda count, step: count * step)
    sibling = numba.njit(lambda count, step: count + step)
    stranger = numba.njit(lambda other: other)
    used(1, 0.5)
    assert len(list(compiling.complete([used, sibling, stranger]))) == 1
    assert sibling.signatures == used.signatures and not stranger.signatures


@pytest.mark.slow
def test_every_kernel_is_compiled(tmp_path):
    """If a new kernel is left over, add a problem that uses it to rbeim/fem/specimens.py."""
    done = python("-m", "rbeim", "compile", NUMBA_CACHE_DIR=str(tmp_path))
    assert "warning" not in done.stderr and str(tmp_path) in done.stdout
    program = f"""
import kit, numpy as np, rbeim
from rbeim.cli.compiling import _load, _query
for problem in (kit.blocks(4), kit.sliding(4), kit.cubic(4)):
    _query(rbeim.build(problem, 1e-2))
for kind in ("affine", "eim", "external", "hp", "nonlinear", "transient"):
    _query(_load({str(MODELS)!r} + f"/{{kind}}.h5"))
rbeim.approx.eim(np.random.default_rng(0).random((30, 20)), rank=18)
"""
    assert python("-c", program + MISSES, NUMBA_CACHE_DIR=str(tmp_path)).stdout == "[]\n"


@pytest.mark.slow
def test_one_model_is_compiled_for_any_processor(tmp_path):
    variables = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CPU_NAME": "generic"}
    path = str(MODELS / "affine.h5")
    python("-m", "rbeim", "compile", path, **variables)
    assert not list(tmp_path.rglob("transient*"))
    program = f"""
import llvmlite.binding, rbeim
llvmlite.binding.get_host_cpu_name = lambda: "another"
model = rbeim.load({path!r})
model.solve(model.parameters.reference), model.solve_many(model.parameters.sample(99))
"""
    assert python("-c", program + MISSES, **variables).stdout == "[]\n"
    # Its vectors are the narrowest, and this machine's may be wider.
    program += "print(*model.solve_many(model.parameters.sample(99, seed=1)).relative_error)"
    model = rbeim.load(path)
    here = [model.solve(row).relative_error for row in model.parameters.sample(99, seed=1)]
    there = [*map(float, python("-c", program, **variables).stdout.split())]
    assert there == pytest.approx(here, rel=1e-6, abs=1e-12)
