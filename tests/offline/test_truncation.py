"""A truncated residual against the whole dual norm, worked out by plain scikit-fem."""

import numpy as np
import pytest
from scipy.sparse.linalg import splu
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.errors import FileError
from rbeim.storage import read, write

AXIS = np.linspace(0, 1, 25)
BASIS = Basis(MeshTri.init_tensor(AXIS, AXIS), ElementTriP1())
FREE = BASIS.complement_dofs(BASIS.get_dofs())
BLOCKS = [
    laplace.assemble(BASIS.with_elements(lambda x, i=i: 4 * x[0] // 1 + 4 * (4 * x[1] // 1) == i))
    for i in range(16)
]


def blocks(ranges, *, damping=0):
    problem = rbeim.Problem(BASIS, {f"k{i}": each for i, each in enumerate(ranges)})
    for i in range(16):
        problem.lhs(
            laplace,
            lambda mu, i=i: mu[f"k{i}"],
            subdomain=lambda x, i=i: 4 * x[0] // 1 + 4 * (4 * x[1] // 1) == i,
        )
    if damping:
        problem.lhs(mass, damping)
    problem.rhs(unit_load, 3e4)
    problem.dirichlet(value=lambda x: 50 * x[0])
    problem.output("mean", unit_load)
    return problem


@pytest.fixture(scope="module", params=["alike", "most hardly vary"])
def built(request):
    ranges = [(20, 50)] * 16
    if request.param != "alike":
        ranges = [(1, 400) if i in (5, 6, 10) else (39.9, 40.1) for i in range(16)]
    return rbeim.build(blocks(ranges), 1e-3)


def test_the_bound_lies_just_over_the_whole_residuals(built):
    model = built
    cell, reference = model._contents.reduced.cells[0], model.parameters.reference
    assert len(cell.rank_terms) and not cell.residual_stiffness.size
    assert model.report.converged and model.report.validation_error <= 1e-3
    product = splu(
        sum(k * a for k, a in zip(reference, BLOCKS, strict=True))[FREE][:, FREE].tocsc()
    )
    corners = model.parameters.box.corners(20, np.random.default_rng(5))
    rows = np.vstack([model.parameters.sample(50, seed=9), corners, model.report.snapshot_rows[:5]])
    answers, ratios = model.solve_many(rows), []
    for row, answer in zip(rows, answers, strict=True):
        matrix = sum(k * a for k, a in zip(row, BLOCKS, strict=True))
        residual = (3e4 * unit_load.assemble(BASIS) - matrix @ answer.field())[FREE]
        whole = np.sqrt(residual @ product.solve(residual)) / (row / reference).min()
        ratios.append(answer.error / whole)
        assert model.solve(row).error == pytest.approx(answer.error, rel=1e-6)
    assert answers.certified.all() and min(ratios) >= 1 and np.median(ratios) < 1.15
    assert answers.relative_error.max() < 1.2e-3


def test_a_file_keeps_it_and_a_wrong_index_is_refused(built, tmp_path):
    model, path = built, tmp_path / "model.h5"
    model.save(path)
    row = model.parameters.sample(1, seed=4)[0]
    assert rbeim.load(path).solve(row).error == model.solve(row).error
    tree = read(path, "model")
    tree["cells"]["0"]["rank_terms"][0] = 99
    write(tmp_path / "wrong.h5", "model", tree)
    with pytest.raises(FileError, match="rank_terms"):
        rbeim.load(tmp_path / "wrong.h5")


def test_a_complex_model():
    problem = blocks([(20, 40) if i % 5 == 0 else (29, 31) for i in range(16)], damping=500j)
    model = rbeim.build(problem, 1e-3)
    assert len(model._contents.reduced.cells[0].rank_terms)
    for row in model.parameters.sample(8, seed=1):
        answer = model.solve(row)
        assert (
            answer.certified and problem.norm(answer.field() - problem.solve(row)) <= answer.error
        )


def test_single_precision_serves_a_tight_tolerance_in_units_beyond_its_range():
    unit = 1e-45
    ranges = [
        (20 * unit, 50 * unit) if i % 5 == 0 else (29.99 * unit, 30 * unit) for i in range(16)
    ]
    problem = blocks(ranges)
    problem.rhs(unit_load, 3e4 * unit)
    model = rbeim.build(problem, 1e-8)
    assert len(model._contents.reduced.cells[0].rank_terms) and model.report.converged
    for row in model.parameters.sample(8, seed=1):
        answer = model.solve(row)
        error = problem.norm(answer.field() - problem.solve(row))
        assert answer.certified and error <= answer.error <= 5 * error
