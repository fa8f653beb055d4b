"""Forms that read w.u, w.mu, w.t and data, against plain scikit-fem."""

from types import SimpleNamespace

import numpy as np
import pytest
import skfem
from kit import assert_promises, poisson, square
from skfem import Basis, BilinearForm, ElementVector, LinearForm, condense, solve
from skfem.helpers import (
    cross,
    curl,
    dd,
    ddot,
    det,
    div,
    dot,
    eye,
    grad,
    identity,
    inner,
    inv,
    mul,
    sym_grad,
    trace,
    transpose,
)
from skfem.models.elasticity import lame_parameters, linear_elasticity, linear_stress
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.fem.groups import Role
from rbeim.fem.system import at

P1, P2 = skfem.ElementTriP1(), skfem.ElementTriP2()
SCALAR, VECTOR = square(4), square(4, ElementVector(P1))
CUBE = skfem.MeshTet().refined(1).with_defaults()
PARAMETERS, ROW = {"a": (0.2, 0.45), "k": (1, 3)}, [0.3, 1.7]
MU = SimpleNamespace(a=0.3, k=1.7)
PULL = LinearForm(lambda v, _: v[1])


def plain(form, basis, **given):
    """Assembled by scikit-fem, with `w.mu` and any other member of `w` as numbers."""

    def numeric(*arguments):
        arguments[-1].update(mu=MU, **given)
        return form.form(*arguments)

    return type(form)(numeric).assemble(basis)


def stated(basis, form, **where):
    problem = rbeim.Problem(basis, PARAMETERS)
    problem.lhs(form, **where)
    problem.rhs(np.ones(basis.N))
    return problem._assembled().system


def assert_same(found, expected):
    assert abs(found - expected).max() <= 1e-12 * abs(expected).max()


def turning(u, v, w):
    c, s = np.cos(w.mu.a), np.sin(w.mu.a)
    turn = np.array([[c, -s], [s, c]])
    return dot(mul(turn @ np.diag([w.mu.k, 1]) @ turn.T, grad(u)), grad(v))


def assigned(u, v, w):
    flux = np.zeros_like(grad(u))
    flux[0] = np.exp(w.mu.a * w.x[0]) * u.grad[0]
    flux[1] += u.grad[1] * w.h
    return dot(flux, grad(v))


def filled(u, v, w):
    law = np.zeros((2, 2, *w.x.shape[1:]))
    law[0, 0], law[1, 1] = w.mu.k, 1 + w.x[0]
    law[1, 1][np.array(w.x)[1] < 0.5] *= w.mu.a
    return dot(mul(law, grad(u)), grad(v))


def inverted(u, v, w):
    resistance = np.eye(3) + 0.1
    resistance[0, 1] = w.mu.a
    return dot(mul(np.linalg.inv(resistance)[:2, :2], grad(u)), grad(v))


def isotropic(u, v, w):
    return ddot(linear_stress(*lame_parameters(w.mu.k, w.mu.a))(sym_grad(u)), sym_grad(v))


def voigt(u, v, w):
    nu = w.mu.a
    law = w.mu.k / (1 - nu**2) * np.array([[1, nu, 0], [nu, 1, 0], [0, 0, (1 - nu) / 2]])
    strain, test = (np.stack([g[0, 0], g[1, 1], g[0, 1] + g[1, 0]]) for g in (u.grad, v.grad))
    return dot(mul(law, strain), test)


def shared_factor(u, v, w):
    fixed = np.array([[2 + w.x[0], w.x[1]], [w.x[1], 3 + 0 * w.x[0]]])
    return dot(mul(np.hypot(w.x[0], w.mu.a) * fixed, grad(u)), grad(v))


def mixed(sigma, u, tau, v, w):
    return dot(sigma, tau) / w.mu.k + div(sigma) * v + div(tau) * u


def stokes(u, p, v, q, w):
    return w.mu.a * ddot(grad(u), grad(v)) - div(u) * q - div(v) * p


def maxwell(u, v, w):
    return inner(curl(u), curl(v)) / w.mu.k + w.mu.a * dot(u, v)


# The basis, the form, and the numbers of affine pieces and of groups.
FORMS = [
    (SCALAR, turning, 3, 0),
    (SCALAR, assigned, 1, 1),
    (SCALAR, filled, 3, 0),
    (SCALAR, inverted, 2, 0),
    (SCALAR, shared_factor, 0, 1),
    (SCALAR, lambda u, v, w: np.sin(w.x[0] + w["mu"].a) * u.grad[0] * v, 2, 0),
    (SCALAR, lambda u, v, w: u * v / np.where(w.x[0] < 0.5, w.mu.k, 1), 2, 0),
    (SCALAR, lambda u, v, w: np.where(w.x[0] < 0.5, w.mu.k * u * v, u.grad[0] * v), 2, 0),
    (VECTOR, isotropic, 2, 0),
    (VECTOR, voigt, 2, 0),
    (Basis(CUBE, ElementVector(skfem.ElementTetP1())), isotropic, 2, 0),
    (square(3, skfem.ElementTriRT1() * skfem.ElementTriP0()), mixed, 2, 0),
    (square(3, ElementVector(P2) * P1), stokes, 2, 0),
    (square(3, skfem.ElementTriN1()), maxwell, 2, 0),
    (Basis(CUBE, skfem.ElementTetN1()), maxwell, 2, 0),
    (square(2, skfem.ElementTriMorley()), lambda u, v, w: w.mu.k * ddot(dd(u), dd(v)), 1, 0),
]


@pytest.mark.parametrize(("basis", "function", "pieces", "groups"), FORMS)
def test_a_form_that_reads_parameters_assembles_as_in_scikit_fem(basis, function, pieces, groups):
    system = stated(basis, BilinearForm(function))
    assert_same(system.assemble(Role.STIFFNESS, at(ROW)), plain(BilinearForm(function), basis))
    assert (len(system.of(Role.STIFFNESS)), len(system.groups)) == (pieces, groups)


@pytest.mark.parametrize(
    ("basis", "function"),
    [
        (SCALAR, lambda u, v, w: w.mu.k / w.h * u * v - dot(w.n, grad(u)) * v * w.x[1]),
        (VECTOR, lambda u, v, w: dot(u, w.n) * dot(v, w.n) * w.mu.k ** w.x[1]),
        (
            Basis(CUBE, skfem.ElementTetN1()),
            lambda u, v, w: w.mu.a * dot(cross(w.n, u), cross(w.n, v)),
        ),
    ],
)
def test_on_facets_a_form_reads_the_normal_and_the_size(basis, function):
    form, sides = BilinearForm(function), ["right", "top"]
    found = stated(basis, form, boundary=sides).assemble(Role.STIFFNESS, at(ROW))
    assert_same(found, plain(form, basis.boundary(sides)))


def test_arrays_over_the_points_work_beside_parameters():
    wind = SCALAR.interpolate(SCALAR.doflocs[0] * SCALAR.doflocs[1])
    per_cell = np.linspace(1, 2, SCALAR.nelems)[:, None]
    holder, soft = SimpleNamespace(wind=wind), np.asarray(wind) < 0.3
    for basis, function in [
        (SCALAR, lambda u, v, w: w.mu.k * dot(grad(wind), grad(u)) * v + per_cell * u * v),
        (SCALAR, lambda u, v, w: np.exp(w.mu.a * holder.wind) * dot(holder.wind.grad, u.grad) * v),
        (SCALAR, lambda u, v, w: w.mu.k * wind / wind.max() * u * v * ~soft),
        (VECTOR, lambda u, v, w: w.mu.k * ddot(wind * eye(trace(grad(u)), 2), grad(v))),
    ]:
        form = BilinearForm(function)
        assert_same(stated(basis, form).assemble(Role.STIFFNESS, at(ROW)), plain(form, basis))


def test_data_fields_work_in_forms_with_their_derivatives():
    values = np.random.default_rng(0).uniform(1, 2, VECTOR.N)
    problem = rbeim.Problem(VECTOR, PARAMETERS)
    b, given = problem.field(values), VECTOR.interpolate(values)

    def form(b):
        return BilinearForm(lambda u, v, w: w.mu.k * dot(mul(grad(u), b) + div(b) * b * u, v))

    problem.lhs(form(b))
    problem.rhs(PULL)
    found = problem._assembled().system.assemble(Role.STIFFNESS, at(ROW))
    assert_same(found, plain(form(given), VECTOR))


@pytest.mark.parametrize(
    "function",
    [
        lambda u, v, w: np.vectorize(lambda s: 1.0 if s < 0.5 else 3.0)(w.x[0]) * u * v,
        lambda u, v, w: (1 + w.x[0] - w.x[0].mean()) * u * v,
        lambda u, v, w: np.arange(1, 1 + u.shape[0])[:, None] * u * v,
    ],
)
def test_a_form_that_cannot_be_traced_is_evaluated_on_numbers(function):
    problem = rbeim.Problem(SCALAR, PARAMETERS)
    problem.lhs(BilinearForm(function), lambda x, mu: mu.k + np.hypot(x[1], mu.a))
    problem.rhs(unit_load)
    whole = BilinearForm(lambda u, v, w: (MU.k + np.hypot(w.x[1], MU.a)) * function(u, v, w))
    assert_same(problem.solve(ROW), solve(whole.assemble(SCALAR), unit_load.assemble(SCALAR)))


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (LinearForm(lambda v, w: v**2), "not linear in its test function.*w.u"),
        (LinearForm(lambda v, w: v + w.x[0]), "not linear in its test"),
        (LinearForm(lambda v, w: np.vectorize(abs)(v)), "not linear in its test"),
        (BilinearForm(lambda u, v, w: np.exp(u) * v), "not linear in its trial function.*w.u"),
        (BilinearForm(lambda u, v, w: u * v - v), "not linear in its trial"),
        (BilinearForm(lambda u, v, w: u * v if w.mu.k > 2 else 2 * u * v), "np.where"),
        (LinearForm(lambda v, w: v if w.u > 0 else 2 * v), "np.where"),
        (LinearForm(lambda v, w: w.mu.kk * v), "unknown parameter 'kk'"),
        (LinearForm(lambda v, w: w.mu.k * grad(v)), "one number at a point"),
        (LinearForm(lambda v, w: w.t * v), "steady"),
        (LinearForm(lambda v, w: w.mu.k * (w.x[0] - w.x[0].mean()) * v), "mismatch"),
        (LinearForm(lambda v, w: (w.u - w.u.max()) * v), "mismatch"),
    ],
)
def test_a_bad_form_names_its_term_and_what_to_write(form, message):
    problem = poisson(SCALAR, PARAMETERS)
    problem.lhs(form)
    with pytest.raises(rbeim.RbeimError, match=f"lhs term 2.*{message}"):
        problem.solve(ROW)


def test_a_linear_problem_written_as_a_residual_is_certified():
    @LinearForm
    def residual(v, w):
        return (1 + w.mu.k * (w.x[0] < 0.5)) * dot(grad(w.u), grad(v)) + (w.u - w.mu.a) * v

    problem = rbeim.Problem(SCALAR, PARAMETERS)
    problem.lhs(residual)
    problem.dirichlet("left")
    matrix = plain(
        BilinearForm(lambda u, v, w: (1 + 1.7 * (w.x[0] < 0.5)) * laplace.form(u, v, w)), SCALAR
    )
    system = matrix + mass.assemble(SCALAR), 0.3 * unit_load.assemble(SCALAR)
    assert_same(problem.solve(ROW), solve(*condense(*system, D=SCALAR.get_dofs("left"))))
    assert_promises(problem, rbeim.build(problem, 1e-4), 8, certified=True)


def blocks(x, mu):
    return 1 + mu.a * (x[0] < 0.5) + (mu.k - 1.9) * (x[0] > 0.75)


@pytest.mark.parametrize(
    ("basis", "form", "coefficient"),
    [
        (VECTOR, BilinearForm(isotropic), None),
        (VECTOR, BilinearForm(voigt), None),
        (VECTOR, linear_elasticity(), blocks),
        (SCALAR, laplace, lambda x, mu: 1 / np.where(x[0] < 0.5, mu.k, 1)),
        (SCALAR, laplace, lambda x, mu: mu.k ** np.floor(3 * x[1])),
    ],
)
def test_pieces_are_semidefinite_and_their_factors_positive(basis, form, coefficient):
    system = stated(basis, form, coefficient=coefficient)
    assert not system.groups
    for piece in system.of(Role.STIFFNESS):
        matrix = piece.value.toarray()
        assert piece.sign == 1
        assert np.linalg.eigvalsh(matrix)[0] >= -1e-13 * abs(matrix).max()
        for corner in ([0.2, 1], [0.45, 1], [0.2, 3], [0.45, 3]):
            assert system.theta(at(corner))[piece.factor] > 0


def test_a_field_of_few_materials_is_affine_and_one_of_many_values_is_not():
    for count, groups in ((3, 0), (SCALAR.nelems, 1)):
        values = 1.0 + np.arange(SCALAR.nelems) % count
        problem = rbeim.Problem(SCALAR, PARAMETERS)
        k = problem.field(values)
        problem.lhs(mass, lambda mu, k=k: k**mu.a)
        problem.rhs(unit_load)
        system = problem._assembled().system
        expected = BilinearForm(lambda u, v, _, k=values: k[:, None] ** 0.3 * u * v)
        assert_same(system.assemble(Role.STIFFNESS, at(ROW)), expected.assemble(SCALAR))
        assert len(system.groups) == groups


def newton(residual, basis, u, fixed, load=0.0):
    """With a Jacobian by the complex step, from the residual alone."""
    several = len(basis.basis[0]) > 1
    for _ in range(25):
        now = basis.interpolate(u)

        def derivative(*arguments, now=now):
            *functions, w = arguments
            count = len(functions) // 2
            pairs = zip(now if several else [now], functions[:count], strict=True)
            moved = [
                skfem.DiscreteField(a + 1e-30j * b, a.grad + 1e-30j * b.grad) for a, b in pairs
            ]
            w.update(u=tuple(moved) if several else moved[0])
            return residual.form(*functions[count:], w).imag * 1e30

        system = plain(BilinearForm(derivative), basis), load - plain(residual, basis, u=now)
        u = u + (step := solve(*condense(*system, D=fixed)))
        if abs(step).max() < 1e-11 * abs(u).max():
            return u
    raise AssertionError("the reference did not converge")


@LinearForm
def neo_hookean(v, w):
    F = grad(w.u) + identity(grad(w.u))
    return ddot(F + (w.mu.k * np.log(det(F)) - 1) * transpose(inv(F)), grad(v))


def cantilever(cells):
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 4, 4 * cells + 1), np.linspace(0, 1, cells + 1))
    problem = rbeim.Problem(Basis(mesh.with_defaults(), ElementVector(P1)), PARAMETERS)
    problem.lhs(neo_hookean)
    problem.rhs(PULL, lambda mu: -0.06 * mu.a, boundary="right")
    problem.dirichlet("left")
    return problem


def test_a_neo_hookean_cantilever_matches_a_plain_newton_loop():
    problem = cantilever(3)
    basis = problem.basis
    load = -0.018 * PULL.assemble(basis.boundary("right"))
    expected = newton(neo_hookean, basis, basis.zeros(), basis.get_dofs("left"), load)
    assert expected.min() < -0.9
    np.testing.assert_allclose(problem.solve(ROW), expected, atol=1e-10)
    assert len(problem._assembled().to_reduce(quadrature=False).groups) == 2


def test_two_laws_that_share_a_tensor_share_their_weights():
    @LinearForm
    def residual(v, w):
        F = grad(w.u) + identity(grad(w.u))
        back = transpose(inv(F))
        return ddot(w.mu.a * (F - back) + w.mu.k * np.log(det(F)) * back, grad(v))

    problem, load = rbeim.Problem(VECTOR, PARAMETERS), 0.03 * PULL.assemble(VECTOR)
    problem.lhs(residual)
    problem.rhs(load)
    problem.dirichlet("left")
    expected = newton(residual, VECTOR, VECTOR.zeros(), VECTOR.get_dofs("left"), load)
    np.testing.assert_allclose(problem.solve(ROW), expected, atol=1e-12)
    assert len(problem._assembled().to_reduce(quadrature=False).groups) == 2


def test_a_driven_cavity_matches_a_plain_newton_loop():
    @LinearForm
    def navier_stokes(v, q, w):
        u, p = w.u
        return stokes(u, p, v, q, w) + 10 * dot(mul(grad(u), u), v)

    basis = square(3, ElementVector(P2) * P1)
    problem = rbeim.Problem(basis, PARAMETERS, fields=("velocity", "pressure"))
    problem.lhs(navier_stokes)
    problem.dirichlet("top", [1, 0], field="velocity")
    problem.dirichlet(["left", "right", "bottom"], field="velocity")
    problem.dirichlet(point=(0, 0), field="pressure")
    start, walls = basis.zeros(), basis.get_dofs().all(["u^1^1", "u^2^1"])
    start[basis.get_dofs("top").all("u^1^1")] = 1
    start[basis.get_dofs(["left", "right"]).all()] = 0
    expected = newton(navier_stokes, basis, start, np.append(walls, basis.nodal_dofs[2, 0]))
    np.testing.assert_allclose(problem.solve(ROW), expected, atol=1e-9)
    system = problem._assembled().system
    assert not system.groups and len(system.trilinears) == 1


def test_a_flux_law_has_one_weight_and_reads_a_second_field():
    @LinearForm
    def coupled(v, z, w):
        u, c = w.u
        flux = (1 + w.mu.k * c**2) * grad(u)
        return dot(flux, grad(v)) + dot(grad(c), grad(z)) + c * z - (1 + u) * z - 5 * v

    basis = square(3, P2 * P1)
    problem = rbeim.Problem(basis, PARAMETERS)
    problem.lhs(coupled)
    problem.dirichlet("left")
    expected = newton(coupled, basis, basis.zeros(), basis.get_dofs("left"))
    np.testing.assert_allclose(problem.solve(ROW), expected, atol=1e-11)
    assert len(problem._assembled().system.groups) == 1


def test_a_form_reads_the_time():
    """u' + k·u = t from zero, by backward Euler."""
    problem = rbeim.Problem(SCALAR, PARAMETERS)
    problem.mass(mass)
    problem.lhs(LinearForm(lambda v, w: (w.mu.k * w.u - w.t) * v))
    problem.evolve(1.0, 2)
    first = 0.25 / 1.85
    np.testing.assert_allclose(problem.solve(ROW)[:, 0], [0, first, (first + 0.5) / 1.85])


def test_a_normal_in_a_cell_form_asks_for_a_boundary():
    problem = rbeim.Problem(square(2), {"k": (1, 2)})
    with pytest.raises(rbeim.RbeimError, match="give `boundary=`"):
        problem.lhs(BilinearForm(lambda u, v, w: w.mu.k * dot(w.n, grad(u)) * v))
        problem.solve([1.0])
