"""A truncated residual against the whole dual norm, worked out by plain scikit-fem."""

import numpy as np
import pytest
from scipy.sparse.linalg import splu, spsolve
from skfem import Basis, BilinearForm, ElementTriP1, LinearForm, MeshTri
from skfem.helpers import dot, grad
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.errors import FileError
from rbeim.offline.certification.truncation import _Field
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


def test_dual_problems_share_the_vectors_and_their_bounds_lie_just_over_the_whole_products():
    problem = blocks([(20, 50) if i % 2 else (29, 31) for i in range(16)])
    points = {"near": (0.3, 0.6), "far": (0.8, 0.15)}
    for name, point in points.items():
        problem.probe(name, point)
    problem.output("tiny", unit_load, 1e-30)
    model = rbeim.build(problem, 1e-5, goal="outputs")
    reduced, reference = model._contents.reduced, model.parameters.reference
    assert len(reduced.duals[0]) == 4 and len(reduced.cells[0].rank_terms)
    for dual in reduced.duals[0]:
        np.testing.assert_array_equal(dual.cell.left_vectors, reduced.cells[0].left_vectors)
    load = unit_load.assemble(BASIS)
    outputs = {name: BASIS.probes(np.array([p]).T).toarray()[0] for name, p in points.items()}
    outputs |= {"mean": load, "tiny": 1e-30 * load}
    basis = model._contents.bases[0].read()[reduced.cells[0].known :].T
    product = splu(
        sum(k * a for k, a in zip(reference, BLOCKS, strict=True))[FREE][:, FREE].tocsc()
    )
    rows, ratios = model.parameters.sample(20, seed=9), []
    for row, of_batch in zip(rows, model.solve_many(rows), strict=True):
        answer, matrix = model.solve(row), sum(k * a for k, a in zip(row, BLOCKS, strict=True))
        assert answer.output_errors == pytest.approx(of_batch.output_errors, rel=1e-6, abs=0)
        primal = (3e4 * load - matrix @ answer.field())[FREE]
        for name, weights in outputs.items():
            psi = basis @ np.linalg.solve(basis.T @ matrix @ basis, basis.T @ weights)
            dual = (weights - matrix @ psi)[FREE]
            whole = np.sqrt((primal @ product.solve(primal)) * (dual @ product.solve(dual)))
            ratios.append(answer.output_errors[name] / whole * (row / reference).min())
    assert min(ratios) >= 1 and np.median(ratios) < 1.25


def test_dual_problems_without_a_basis_beside_many_liftings(tmp_path):
    problem = blocks([(20, 50)] * 16)
    for i in range(16):  # each stretch of the boundary has a value of its own
        stretch = BASIS.get_dofs(lambda x, i=i: (x[1] == 0) & (16 * x[0] // 1 == i))
        problem.dirichlet(stretch, lambda mu, i=i: mu[f"k{i}"])
    rbeim.build(problem, 1e6, relative=False, goal="outputs").save(tmp_path / "model.h5")
    model = rbeim.load(tmp_path / "model.h5")
    reduced = model._contents.reduced
    assert not model.size and reduced.duals[0] and reduced.cells[0].mixing.size
    rows = model.parameters.sample(4, seed=9)
    for row, answer in zip(rows, model.solve_many(rows), strict=True):
        error = abs(answer.outputs["mean"] - problem.evaluate(row)["mean"])
        assert answer.certified and error <= answer.output_errors["mean"]
        assert answer.output_errors == pytest.approx(model.solve(row).output_errors)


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


def test_a_fields_bound_falls_with_its_own_load_while_another_field_stays():
    basis = Basis(MeshTri.init_tensor(AXIS[::2], AXIS[::2]), ElementTriP1() * ElementTriP1())
    ranges = {"k": rbeim.Range(1, 2, size=12), "heating": (0, 1), "feed": (1, 2)}
    problem = rbeim.Problem(basis, ranges, fields=("T", "c"))
    conduction = BilinearForm(lambda t, c, s, v, w: dot(grad(t), grad(s)))
    diffusion = BilinearForm(lambda t, c, s, v, w: dot(grad(c), grad(v)))
    release, terms = BilinearForm(lambda t, c, s, v, w: -t * v), []
    heating, feed = LinearForm(lambda s, v, w: s), LinearForm(lambda s, v, w: v)
    for i in range(12):

        def block(x, i=i):
            return 3 * x[0] // 1 + 3 * (2 * x[1] // 1) == i % 6

        form = conduction if i < 6 else diffusion
        problem.lhs(form, lambda mu, i=i: mu.k[i], subdomain=block)
        terms.append(form.assemble(basis.with_elements(block)))
    problem.lhs(release)
    problem.rhs(heating, lambda mu: mu.heating)
    problem.rhs(feed, lambda mu: mu.feed)
    problem.dirichlet()
    model = rbeim.build(problem, 1e-3)
    assert len(model._contents.reduced.cells[0].rank_terms)
    rows, free = model.parameters.sample(5, seed=2), basis.complement_dofs(basis.get_dofs())
    rows[:, 12] = 1, 1e-3, 1e-8, 1e-12, 0
    for row, answer in zip(rows, model.solve_many(rows), strict=True):
        matrix = sum(k * a for k, a in zip(row[:12], terms, strict=True)) + release.assemble(basis)
        load, u = row[12] * heating.assemble(basis) + row[13] * feed.assemble(basis), basis.zeros()
        for own in basis.split_indices():
            own = np.intersect1d(own, free)
            u[own] = spsolve(matrix[own][:, own], (load - matrix @ u)[own])
        assert answer.certified
        for field, bound in answer.field_errors.items():
            assert problem.norm(u - answer.field(), field) <= bound <= 1e-3 * problem.norm(u, field)
            assert model.solve(row).field_errors[field] == pytest.approx(bound, rel=1e-6, abs=0)


@pytest.mark.parametrize("unit", [1e-90, 1e-74, 1.0, 1e77, 1e90])
@pytest.mark.parametrize("cut", [1e-2, 1e-9])
def test_the_remainder_holds_in_any_direction_where_subnormal_singles_are_read_as_zero(unit, cut):
    random = np.random.default_rng(3)
    terms = random.normal(size=(4, 9, 30)) * 0.1 ** np.arange(9)[:, None]
    terms[2], terms[:, 5] = 0.0, 0.0
    loads, eta, z = (random.normal(size=shape) for shape in ((2, 30), (50, 4), (50, 9)))
    part = _Field(loads, unit * terms, eta, z / unit, np.ones(50)).part(cut)
    left, right = (
        np.where(np.abs(each) < np.finfo(np.float32).tiny, 0.0, each.astype(np.float32))
        for each in (part.left, part.right)
    )
    assert np.array_equal(left, part.left) and np.array_equal(right, part.right)
    for _ in range(200):
        weights, eta, z = (
            random.normal(size=n) * 10 ** random.uniform(-3, 3, n) for n in (2, 4, 9)
        )
        whole = np.linalg.norm(weights @ loads - np.einsum("k,w,kwr->r", eta, z, terms))
        kept = weights @ part.loads - (eta[part.terms] * (right @ (z / unit))) @ left
        remainder = np.abs(weights) @ part.load_noise + np.linalg.norm(
            part.dropped_terms * eta
        ) * np.linalg.norm(part.dropped_columns * z / unit)
        assert whole <= np.linalg.norm(kept) + remainder
