"""The C of every stored model agrees with Python."""

import subprocess
import sys

import numpy as np
import pytest
from export_kit import STRICT, Exported, assert_agrees, assert_same, rows_for
from kit import ROOT

import rbeim
from rbeim.online.export.models import unknown_members
from rbeim.online.kernels.data.layout import ESTIMATE

STORED = {path.stem: path for path in sorted(ROOT.glob("tests/format[12]/*.h5"))}
del STORED["external"]
# The quick tests of the gallery cover these kinds too.
LIKE_THE_GALLERY = "affine eim geim nonlinear nonlinear_output pointwise screened transient"
KINDS = [
    pytest.param(kind, marks=[pytest.mark.slow] * (kind in LIKE_THE_GALLERY.split()))
    for kind in STORED
]


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_model_agrees_with_python(kind, tmp_path):
    model = rbeim.load(STORED[kind])
    exported, rows = Exported(model, tmp_path, field=True), rows_for(model)
    found = assert_agrees(exported, rows)
    assert (found.status[:-8] == 0).all() and found.status[-8:].all()
    field = model.solve(rows[20]).field()
    field = field.view(float) if model.times is None else field[-1]
    np.testing.assert_allclose(found.field[20], field, rtol=0, atol=1e-9 * np.abs(field).max())
    assert np.isnan(assert_agrees(exported, rows[-20:], estimate=False).error).all()
    if model._runtime.moving:
        assert exported(rows[-8:], 2).status.all()
    else:
        beyond = assert_agrees(exported, rows[-20:], extrapolate=True)
        assert not beyond.status[-2:].any() and not beyond.certified[-8:].any()
    if model.times is not None:
        results = model._engine.many(rows[:20], ESTIMATE)
        assert_same(exported(rows[:20], call="initial"), model._engine, results, 0)


@pytest.mark.slow
def test_clang_has_no_warning_either(tmp_path):
    """Zig's compiler is Clang, which sees through constant tables and so warns of other things."""
    pytest.importorskip("ziglang")
    for kind, path in STORED.items():
        rbeim.load(path).export(tmp_path / f"{kind}.c", field=True)
    clang = [
        sys.executable,
        "-m",
        "ziglang",
        "cc",
        *STRICT,
        "-O0",
        "-g0",
        "-fno-sanitize=undefined",
    ]
    for kind in STORED:
        subprocess.run([*clang, "-c", f"{kind}.c"], cwd=tmp_path, check=True)


def test_the_c_knows_every_member_of_the_layout():
    assert list(unknown_members(rbeim.load(STORED["affine"])._contents)) == []
