"""In a long channel, the pressure's lowest modes are bounded one by one, and sharply."""

from dataclasses import replace

import numpy as np
import pytest
import skfem
from export_kit import assert_exports
from flow_kit import CONSTRAINT, FIELDS, INERTIA, TAYLOR_HOOD, VISCOUS, by_field, rectangle
from kit import unfinished
from scipy import linalg
from skfem import BilinearForm, ElementVector, LinearForm
from skfem.helpers import div, dot, grad

import rbeim
from rbeim import Range
from rbeim.fem.groups import Role
from rbeim.offline.certification.coercivity import evaluate
from rbeim.offline.flows import brezzi, low_modes
from rbeim.online.checks import check

P1 = skfem.ElementTriP1()
KINDS = {
    "open": {},
    "enclosed": {"walls": ["left", "right", "top", "bottom"]},
    "stretched": {"stretch": True},
    "enclosed and stretched": {"walls": ["left", "right", "top", "bottom"], "stretch": True},
    "throttled": {"length": 2, "throttle": 3000},
    "Oseen": {"extra": lambda u, p, v, q, w: 0.2 * dot(grad(u)[:, 0], v)},
    "scaled": {"extra": lambda u, p, v, q, w: 999 * div(u) * q},
    "stabilised": {
        "element": ElementVector(P1) * P1,
        "extra": lambda u, p, v, q, w: -0.01 * dot(grad(p), grad(q)),
    },
}


def channel(
    more=(),
    length=30,
    walls=("left", "top", "bottom"),
    stretch=False,
    throttle=0,
    extra=None,
    element=TAYLOR_HOOD,
):
    """At rest on its walls. A layer's viscosity varies, or else the length of a part."""
    basis = rectangle(12, 3, length, element=element)
    parameters = {"k": Range(1 / 3, 3, scale="log"), **dict(more)}
    problem = rbeim.Problem(basis, parameters, fields=FIELDS)
    if stretch:
        problem.lhs(VISCOUS)
        problem.deform(lambda x, mu: [x[0] + (mu.k - 1) * np.minimum(x[0], 10), x[1]])
    else:
        problem.lhs(VISCOUS, lambda x, mu: np.where((x[0] < 20) & (x[1] < 1 / 3), mu.k, 1))
    problem.lhs(CONSTRAINT)
    if throttle:
        problem.lhs(BilinearForm(lambda u, p, v, q, w: throttle * u[0] * v[0]), boundary="right")
    if extra:
        problem.lhs(BilinearForm(extra))
    problem.dirichlet(list(walls), field="velocity")
    return problem


def stirred(**options):
    problem = channel({"tilt": (-1, 1)}, **options)
    force = LinearForm(lambda v, q, w: w.x[1] * v[0] + w.mu.tilt * v[1])
    problem.rhs(force, subdomain=lambda x: x[0] < 15)
    return problem


def modes_of(model):
    return model._contents.reduced.cells[0].mode_terms.shape[2]


def harmful_loads(problem, k):
    """Those that move the pressure most, at k and at the reference, as rows over all dofs."""
    problem.rhs(LinearForm(lambda v, q, w: v[0]))
    system, product = problem._assembled().system, problem._assembled().product.restricted.toarray()
    root, labels, found = linalg.cholesky(product), system.labels[system.free], []
    for field in (0, 1):
        own, directions = labels == field, []
        for value in (k, 1.0):
            matrix = system.restrict(
                system.assemble(Role.STIFFNESS, np.array([value, 0]))
            ).toarray()
            gains = root @ linalg.pinv(matrix, rtol=1e-13) @ root.T
            directions.append(linalg.svd(gains[labels == 1][:, own])[2][:5])
        for direction in linalg.orth(np.vstack(directions).T, 1e-6).T:
            found.append(np.zeros(system.size))
            found[-1][system.free] = system.gauges.balanced(direction @ root[own])
    return found


def worst_ratio(kind, k=2.5):
    """The pressure's true error over its bound, as large as a search of the loads can make it.

    The model has no basis, so its residual is the load and its error is the solution.
    """
    loads = harmful_loads(channel(**kind), k)
    problem = channel({"a": Range(-1, 1, size=len(loads))}, **kind)
    for index, load in enumerate(loads):
        problem.rhs(load, lambda mu, index=index: mu.a[index])
    model, generator = unfinished(problem, max_size=0), np.random.default_rng(0)
    assert modes_of(model)
    solutions = np.array([problem.solve([k, *each]) for each in np.eye(len(loads))])
    pressures = solutions * (problem._assembled().system.labels == 1)
    gram = pressures @ (problem._assembled().product.matrix @ pressures.T)

    def ratios(weights):
        answers = model.solve_many(np.insert(weights, 0, k, axis=1))
        assert answers.certified.all()
        return np.sqrt(((weights @ gram) * weights).sum(axis=1)) / answers.field_errors["pressure"]

    units, best = np.diag(gram.diagonal().min() / gram.diagonal()) ** 0.5, np.eye(len(loads))
    for step in np.geomspace(1, 3e-3, 30):
        changes = generator.standard_normal((10, *best.shape)) * generator.integers(0, 2, len(best))
        tried = np.concatenate([best[None], best + step * changes, best + step * changes @ units])
        tried /= np.abs(tried).max(axis=2, keepdims=True)
        found = ratios(tried.reshape(-1, len(loads))).reshape(len(tried), -1)
        best = tried[found.argmax(axis=0), np.arange(len(loads))]
    return found.max()


@pytest.mark.parametrize("name", KINDS)
def test_the_bound_covers_the_worst_load_and_is_near_to_it(name):
    assert 0.8 < worst_ratio(KINDS[name]) <= 1


@pytest.mark.parametrize("name", ["open", "enclosed"])
def test_at_the_reference_the_constant_of_the_other_modes_is_sharp(name):
    assert 0.97 < worst_ratio(KINDS[name], 1.0) <= 1


@pytest.mark.parametrize(("name", "samples"), [("throttled", 1), ("stretched", 2)])
def test_the_bound_holds_however_poor_the_dual_solutions_are(name, samples, monkeypatch):
    monkeypatch.setattr(low_modes, "_SAMPLES", samples)
    assert 0.3 < worst_ratio(KINDS[name]) <= 1


@pytest.fixture(scope="module")
def built():
    problem = stirred(stretch=True)
    return problem, rbeim.build(problem)


def test_low_modes_make_the_bound_several_times_sharper(built, monkeypatch):
    def effectivity(model):
        errors, figures, _ = by_field(built[0], model)
        assert (errors <= figures).all()
        return np.median(figures[:, 1] / errors[:, 1])

    monkeypatch.setattr(brezzi, "low_modes", lambda *_: None)
    assert effectivity(built[1]) < min(100, effectivity(rbeim.build(built[0])) / 3)


def test_a_millionfold_outlet_beside_a_weak_drag_has_sharp_constants_and_bounds(monkeypatch):
    ranges = {"R": Range(1, 1e6, scale="log"), "drag": Range(1e-3, 1e2, scale="log")}
    problem, found = channel(ranges, length=6), []
    problem.lhs(BilinearForm(lambda u, p, v, q, w: w.mu.R * u[0] * v[0]), boundary="right")
    problem.lhs(INERTIA, lambda x, mu: mu.drag * (x[0] < 2) * (x[1] < 2 / 3))
    problem.rhs(LinearForm(lambda v, q, w: w.x[1] * v[0]))
    constants = brezzi.Constants
    monkeypatch.setattr(brezzi, "Constants", lambda *e: found.append(e[0]) or constants(*e))
    errors, figures, _ = by_field(problem, rbeim.build(problem, 1e-2), 30)
    assert (errors <= figures).all() and (np.median(figures / errors, axis=0) < 100).all()
    system, product = problem._assembled().system, problem._assembled().product.matrix
    own = system.free[system.labels[system.free] == 0]
    for point in np.pad(problem.parameters.sample(12, seed=5), [(0, 0), (0, 1)]):
        matrices = system.assemble(Role.STIFFNESS, point), product
        ends = linalg.eigvalsh(*(each[own][:, own].toarray() for each in matrices))[[0, -1]]
        least, ceiling = (evaluate(found[0][index], system.theta(point)) for index in (2, 4))
        assert 0.5 < least / ends[0] <= 1 + 1e-9 and 0.5 < ends[1] / -ceiling <= 1 + 1e-9


def test_a_saved_model_a_batch_and_the_c_give_the_same_bound(built, tmp_path):
    problem, model = built
    model.save(tmp_path / "model.h5")
    rows = model.parameters.sample(40, seed=2)
    found = rbeim.load(tmp_path / "model.h5").solve_many(rows).field_errors["pressure"]
    alone = [model.solve(row).field_errors["pressure"] for row in rows]
    np.testing.assert_allclose(found, alone, rtol=1e-4)
    assert_exports(problem, model)


def test_the_bound_holds_at_round_off():
    problem = stirred()
    model = unfinished(problem, 0)
    errors, figures, _ = by_field(problem, model, 5)
    assert modes_of(model) and "round-off" in model.report.stop_reason
    assert (errors <= figures).all()


def test_a_load_with_a_remainder_keeps_the_plain_bound():
    problem = channel({"c": (5, 6)})
    problem.rhs(LinearForm(lambda v, q, w: v[0] / (w.x[0] + w.mu.c)))
    model = rbeim.build(problem, 1e-2, certify=True)
    errors, figures, _ = by_field(problem, model, 3)
    assert model.solve([1, 5.5]).certified and not modes_of(model) and (errors <= figures).all()


@pytest.mark.parametrize("name", ["mode_term_columns", "mode_pair_fields", "mode_left_factors"])
def test_an_index_out_of_range_is_refused(built, name):
    contents = built[1]._contents
    (cell,) = contents.reduced.cells
    cell = replace(cell, **{name: getattr(cell, name) + 1000})
    with pytest.raises(ValueError, match=name):
        check(replace(contents.reduced, cells=(cell,)), contents.space, 0, 0)
