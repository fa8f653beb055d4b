"""The random rows of an estimate: their law, and that the last ones owe nothing to training."""

import numpy as np
import pytest
from kit import cubic, sliding
from scipy import stats
from scipy.sparse.linalg import spsolve

import rbeim
from rbeim.offline import finishing
from rbeim.offline.bases.reducer import Reducer
from rbeim.offline.full_order import SKETCH_ROWS


def watched_build(problem, monkeypatch):
    """The model, its reducer, and each sketch with which the reducer was changed."""
    trained, reducers = [], []
    changed, finish = Reducer.changed, finishing.cell_with_outputs
    monkeypatch.setattr(Reducer, "changed", lambda r: trained.append(r.fom.sketch) or changed(r))
    monkeypatch.setattr(
        finishing, "cell_with_outputs", lambda r, *rest: reducers.append(r) or finish(r, *rest)
    )
    return rbeim.build(problem, 1e-3), reducers[0], trained


@pytest.mark.parametrize("make", [sliding, cubic])
def test_the_final_rows_are_none_that_training_saw(make, monkeypatch):
    model, reducer, trained = watched_build(make(6), monkeypatch)
    final = reducer.fom.sketch
    assert model.report.converged and trained
    assert not any(np.allclose(final, each) for each in trained)
    if make is cubic:  # its first load is affine, so the model's rows for it are easy to tell
        load = reducer.fom.system.pieces[-1].value[reducer.fom.system.free]
        stored = model._contents.reduced.cells[0].residual_load[0]
        assert np.allclose(stored, final @ load)


def test_a_sketched_norm_follows_the_chi_squared_law(monkeypatch):
    fom = watched_build(sliding(6), monkeypatch)[1].fom
    generator = np.random.default_rng(0)
    residual = generator.standard_normal(len(fom.system.free))
    square = residual @ spsolve(fom.product.restricted.tocsc(), residual)
    draws = [np.sum((fom.redrawn(generator).sketch @ residual) ** 2) for _ in range(500)]
    law = stats.chi2(SKETCH_ROWS, scale=square / SKETCH_ROWS)
    assert stats.kstest(draws, law.cdf).pvalue > 0.01
