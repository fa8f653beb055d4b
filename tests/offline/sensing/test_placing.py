"""Observers of every kind of model, with every kind of sensor."""

import numpy as np
import pytest
import skfem
from skfem import Basis, ElementTriP1, ElementTriP2, ElementVector, MeshTri
from skfem.models.elasticity import linear_elasticity
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.errors import InputError
from rbeim.fem.space import sensing


def square(cells=8):
    mesh = MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    mesh = mesh.with_subdomains({"west": lambda x: x[0] < 0.5})
    return mesh.with_boundaries({"left": lambda x: x[0] == 0, "top": lambda x: x[1] == 1})


def plate(element=ElementTriP1, wall=0.0):
    problem = rbeim.Problem(Basis(square(), element()), {"k": (0.2, 5), "c": (0.2, 0.8)})
    problem.lhs(laplace)
    problem.lhs(laplace, lambda mu: mu.k, subdomain="west")
    problem.rhs(unit_load, lambda x, mu: np.exp(-4 * (x[1] - mu.c) ** 2))
    problem.dirichlet("left", wall)
    problem.output("mean", unit_load)
    return problem


def unsteady():
    problem = plate(wall=lambda t: t)
    problem.mass(mass)
    problem.evolve(0.5, 20, initial=lambda x, mu: mu.c * np.sin(3 * x[0]))
    return problem


def nonlinear():
    problem = plate()
    problem.lhs(unit_load, lambda u: 20 * u**3)
    return problem


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: plate(wall=lambda mu: mu.c / 9), {"hp": 11}),
        (lambda: plate(ElementTriP2), {}),
        (unsteady, {}),
        (nonlinear, {}),
    ],
)
def test_every_kind_of_model_is_observed(make, options):
    problem = make()
    model = rbeim.build(problem, 1e-4, **options)
    assert (model.cells > 1) == bool(options)
    observer = rbeim.build_observer(model, 1e-3)
    fields = np.vstack([problem.solve(row) for row in problem.parameters.sample(12, seed=3)])
    seen = observer.observe((problem.basis.probes(observer.points.T) @ fields.T).T)
    gram = mass.assemble(problem.basis)
    errors, sizes = (np.sum(v.T * (gram @ v.T), 0) ** 0.5 for v in (seen.field() - fields, fields))
    assert errors.max() < 2e-3 * sizes.max()
    means = fields @ unit_load.assemble(problem.basis)
    assert np.abs(seen.outputs["mean"] - means).max() < 2e-3 * sizes.max()


@pytest.mark.parametrize("component", [None, 1])
def test_sensors_read_components_of_a_vector_field(component):
    basis = Basis(square(), ElementVector(ElementTriP1()))
    problem = rbeim.Problem(basis, {"e": (0.5, 2), "f": rbeim.Range(-1, 1, size=2)})
    problem.lhs(linear_elasticity())
    problem.lhs(linear_elasticity(), lambda mu: mu.e, subdomain="west")
    for i in range(2):
        problem.rhs(skfem.LinearForm(lambda v, _, i=i: v[i]), lambda mu, i=i: mu.f[i])
    problem.dirichlet("left")
    observer = rbeim.build_observer(rbeim.build(problem, 1e-7), 1e-4, component=component)
    assert set(observer.components) == ({0, 1} if component is None else {1})
    u = problem.solve([1.7, 0.3, -0.8])
    probes = Basis(basis.mesh, ElementTriP1()).probes(observer.points.T)
    readings = np.choose(observer.components, [probes @ u[part] for part in basis.nodal_dofs])
    assert np.abs(observer.observe(readings).field() - u).max() < 1e-3 * np.abs(u).max()


@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (skfem.MeshLine().refined(2), skfem.ElementLineP2()),
        (MeshTri().refined(2), ElementTriP2()),
        (skfem.MeshQuad().refined(2), skfem.ElementQuad2()),
        (skfem.MeshTet().refined(1), skfem.ElementTetP2()),
    ],
)
def test_a_local_average_is_the_mean_over_a_ball_within_the_mesh(mesh, element):
    basis, dimension, radius = Basis(mesh, element), mesh.dim(), 0.3
    sites = np.full((2, dimension), 0.45)
    sites[1, 0] = 0.0  # half of this ball is outside
    for site, row in zip(
        sites, sensing.functionals(basis, sites, radius, [0]).toarray(), strict=True
    ):
        squares = np.sum((basis.doflocs.T - site) ** 2, axis=1)
        assert row @ squares == pytest.approx(radius**2 * dimension / (dimension + 2))
        centroid = site[0] or radius * [1 / 2, 4 / (3 * np.pi), 3 / 8][dimension - 1]
        assert row @ basis.doflocs[0] == pytest.approx(centroid, rel=0.04)


@pytest.fixture(scope="module")
def model():
    return rbeim.build(plate(), 1e-4)


def test_sensors_stay_where_they_are_allowed(model):
    def points(**where):
        return rbeim.build_observer(model, size=3, count=8, **where).points

    assert (points(boundary="top")[:, 1] == 1).all()
    assert (points(subdomain="west")[:, 0] <= 0.5).all()
    x, y = points(subdomain="west", allowed=lambda x: x[1] < 0.4).T
    assert (x <= 0.5).all() and (y < 0.4).all() and (points()[:, 0] > 0.5).any()
    given = np.random.default_rng(0).random((8, 2))
    assert np.array_equal(points(points=given), given)  # in the order given


def test_outputs_that_read_the_parameters_are_omitted():
    problem = plate()
    problem.output("flux", unit_load, lambda mu: mu.k, subdomain="west")
    problem.output("window", unit_load, lambda x, mu: np.cos(x[0] * mu.c))
    problem.output("moment", unit_load, lambda x: 3 * x[0])
    with pytest.warns(rbeim.RbeimWarning, match="omits 'flux', 'window'"):
        observer = rbeim.build_observer(rbeim.build(problem, 1e-5), 1e-4)
    assert observer.omitted_outputs == ("flux", "window")
    u = problem.solve([1.3, 0.6])
    moment = skfem.LinearForm(lambda v, w: 3 * w.x[0] * v).assemble(problem.basis) @ u
    outputs = observer.observe(observer.measure(u)).outputs
    assert list(outputs) == ["mean", "moment"] and outputs["moment"] == pytest.approx(moment, 1e-3)


def test_sensors_that_cannot_do_the_job_warn(model):
    with pytest.warns(rbeim.RbeimWarning, match="too few sensors"):
        assert rbeim.build_observer(model, 1e-4, count=2).size == 2
    with pytest.warns(rbeim.RbeimWarning, match="cannot tell"):
        twins = rbeim.build_observer(model, size=3, points=[[0.7, 0.3]] * 2 + [[0, 0.5]] * 2)
    assert twins.size == 1 and twins.noise_free_error > 0.01


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"boundary": "left"}, "no candidate sensor sees"),
        ({"boundary": "lft"}, "did you mean 'left'"),
        ({"points": [[0.5, 0.5], [2, 0]]}, r"\[2.0, 0.0\] is outside"),
        ({"points": [[0.5, 0.5, 0.5]]}, r"shape \(n, 2\)"),
        ({"points": [[0.5, np.nan]]}, "NaN"),
        ({"points": [[0.5, 0.5]], "boundary": "top"}, "not both"),
        ({"points": [[0.5, 0.5]], "count": 2}, "2 sensors do not fit on the 1"),
        ({"allowed": lambda x: x[0] > 2}, "no candidate sensor lies"),
        ({"allowed": lambda x: x[0]}, "true or false"),
        ({"allowed": "west"}, "function of x"),
        ({"size": 5, "count": 4}, "count must be .* at least 5"),
        ({"component": 1}, "component"),
        ({"radius": -1}, "radius"),
        ({"radius": 1000}, "radius is too large"),
        ({"tol": 2}, "no mode"),
    ],
)
def test_bad_keywords_are_named(model, keywords, message):
    with pytest.raises(InputError, match=message):
        rbeim.build_observer(model, **keywords)


def test_a_problem_is_not_a_model():
    with pytest.raises(InputError, match="not a Problem"):
        rbeim.build_observer(plate())
