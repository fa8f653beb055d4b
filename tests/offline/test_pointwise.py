"""The pointwise coercivity bound, against dense eigenvalues at fresh parameters and at corners."""

import pickle

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from kit import assert_promises, built, heating, poisson, square
from scipy import linalg
from skfem import Basis, BilinearForm, ElementTriP1, ElementVector, LinearForm, MeshTet
from skfem.helpers import ddot, div, dot, grad, mul, sym_grad
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim import Range, storage
from rbeim.fem.groups import Role
from rbeim.fem.system import at
from rbeim.offline.certification import coercivity
from rbeim.offline.certification.pointwise.bound import pointwise_bound
from rbeim.offline.certification.pointwise.clusters import zonotopes
from rbeim.offline.certification.pointwise.whitening import Cloud
from rbeim.offline.certification.symmetric_parts import Operator, timed_box
from rbeim.offline.parameter_space.training import ordinary
from rbeim.online.contents import from_tree
from rbeim.online.kernels.data.layout import Cluster, Method

H1 = BilinearForm(lambda u, v, _: dot(grad(u), grad(v)) + u * v)
CONTRAST = {"k1": Range(1, 100, scale="log"), "k2": Range(0.1, 1, scale="log"), "a": (0, np.pi)}


def cube(cells, element=None):
    mesh = MeshTet.init_tensor(*[np.linspace(0, 1, cells + 1)] * 3).with_defaults()
    return Basis(mesh, element or skfem.ElementTetP1())


def many_blocks(side=3, basis=None):
    problem = poisson(basis or square(2 * side), {"k": Range(-0.9, 0.9, size=side**2)})
    for i in range(side**2):
        block = lambda x, i=i: (side * x[0]) // 1 + side * ((side * x[1]) // 1) == i  # noqa: E731
        problem.lhs(laplace, lambda mu, i=i: mu.k[i], subdomain=block)
    return problem


def modes(cells=12, count=12):
    """Its amplitudes add up to 0.95."""
    generator = np.random.default_rng(3)
    waves, sizes = generator.uniform(0, 12, (count, 3)), 1 / np.arange(1, count + 1)
    sizes *= 0.95 / sizes.sum()

    def conductivity(x, mu):
        shapes = [np.cos(a * x[0] + c) * np.cos(b * x[1]) for a, b, c in waves]
        return 1 + sum(sizes[i] * mu.y[i] * shapes[i] for i in range(count))

    return poisson(square(cells), {"y": Range(-1, 1, size=count)}, conductivity)


def well(cells=12, **options):
    def conductivity(x, mu):
        return 0.03 + (x[0] - mu.c[0]) ** 2 + (x[1] - mu.c[1]) ** 2

    return poisson(square(cells), {"c": Range(0, 1, size=2)}, conductivity, **options)


def fibres(angle=lambda w: w.mu.a, basis=None, more=(), fixed=True, **options):
    """The conductivity is k1 along a direction and k2 across it."""

    @BilinearForm
    def conduction(u, v, w):
        turn = angle(w)
        along = [np.cos(turn), np.sin(turn)]
        if len(w.x) == 3:
            along = [0.8 * along[0], 0.8 * along[1], 0.6]
        du, dv = (sum(a * each.grad[i] for i, a in enumerate(along)) for each in (u, v))
        return w.mu.k2 * dot(grad(u), grad(v)) + (w.mu.k1 - w.mu.k2) * du * dv

    problem = rbeim.Problem(basis or square(12), CONTRAST | dict(more), **options)
    problem.lhs(conduction)
    problem.rhs(unit_load)
    if fixed:
        problem.dirichlet("left")
    return problem


def curved(w):
    return w.mu.a + 3 * w.x[0] * w.x[1]


def cooled():
    problem = fibres(curved, more={"h": Range(10, 1000, scale="log")}, fixed=False)
    problem.lhs(mass, lambda mu: mu.h, boundary=["left", "top"])
    return problem


def reacting():
    """The reaction vanishes at one end of its range, where the diffusion holds."""
    problem = poisson(square(8), {"r": (0, 1000), "m": (-0.5, 0.5)}, lambda x, mu: 1 + mu.m * x[0])
    problem.lhs(mass, lambda x, mu: mu.r * (1 + x[0]))
    return problem


def residual():
    """A linear form in the solution, which changes sides."""
    problem = rbeim.Problem(square(8), {"m": (-0.9, 0.9)})
    problem.lhs(LinearForm(lambda v, w: (1 + w.mu.m * w.x[0]) * dot(grad(w.u), grad(v))))
    problem.rhs(unit_load)
    problem.dirichlet()
    return problem


def negated():
    """Beside a matrix, a negative definite equation has its sign changed."""
    problem = poisson(square(8), {"m": (-0.9, 0.9)}, lambda x, mu: -1 - mu.m * x[0])
    problem.lhs(-mass.assemble(problem.basis), lambda mu: 2 + mu.m)
    return problem


def overlapping():
    """Robin terms that share only some of their facets."""
    problem = rbeim.Problem(square(8), {"h": (-0.9, 2), "g": (-0.4, 0.4)})
    problem.lhs(laplace, lambda x, mu: 1 + mu.g * x[1])
    problem.lhs(mass, boundary=["left", "top"])
    problem.lhs(mass, lambda x, mu: mu.h * x[0], boundary="top")
    problem.rhs(unit_load)
    return problem


def quadratic_tetrahedra():
    """Their rule has a negative weight, so the reaction that varies joins as a whole matrix."""
    problem = many_blocks(2, cube(2, skfem.ElementTetP2()))
    problem.lhs(mass, lambda x: 10 + x[0])
    return problem


def convected():
    """One convection shares its factor with the diffusion."""
    problem = well()
    problem.lhs(BilinearForm(lambda u, v, _: 30 * u.grad[0] * v))
    problem.lhs(BilinearForm(lambda u, v, w: w.mu.c[0] * u.grad[1] * v))
    return problem


def with_matrix():
    problem = well()
    problem.lhs(mass.assemble(problem.basis), lambda mu: 1 + mu.c[0] ** 3)
    return problem


def timed():
    def conductivity(x, mu, t):
        return 1 + mu.m * np.sin(30 * t) * np.cos(5 * x[0])

    return heating(poisson(square(8), {"m": (-0.8, 0.8)}, conductivity), 5)


def elastic(basis=None):
    """A matrix with fibres, in pascals."""

    @BilinearForm
    def elasticity(u, v, w):
        along = [np.cos(curved(w)), np.sin(curved(w))]
        du, dv = (
            sum(along[i] * along[j] * sym_grad(each)[i, j] for i, j in np.ndindex(2, 2))
            for each in (u, v)
        )
        return 2e9 * ddot(sym_grad(u), sym_grad(v)) + 3e9 * div(u) * div(v) + w.mu.e * du * dv

    basis = basis or square(8, ElementVector(ElementTriP1()))
    problem = rbeim.Problem(basis, {"e": Range(1e9, 1e11, scale="log"), "a": (0, np.pi)})
    problem.lhs(elasticity)
    problem.rhs(LinearForm(lambda v, _: 1e6 * v[1]))
    problem.dirichlet("left")
    return problem


def orthotropic():
    """A ply on springs that act along the normal, whose null space differs from side to side."""

    @BilinearForm
    def ply(u, v, w):
        c, s = np.cos(w.mu.a + w.x[0]), np.sin(w.mu.a + w.x[0])
        a, b = (
            (
                c * c * e[0, 0] + s * s * e[1, 1] + 2 * c * s * e[0, 1],
                s * s * e[0, 0] + c * c * e[1, 1] - 2 * c * s * e[0, 1],
                c * s * (e[1, 1] - e[0, 0]) + (c * c - s * s) * e[0, 1],
            )
            for e in (sym_grad(u), sym_grad(v))
        )
        normal = w.mu.e * a[0] * b[0] + 1e10 * a[1] * b[1] + 3e9 * (a[0] * b[1] + a[1] * b[0])
        return normal + 2e10 * a[2] * b[2]

    basis = square(6, ElementVector(ElementTriP1()))
    problem = rbeim.Problem(basis, {"a": (0, np.pi), "e": (1e11, 2e11)})
    problem.lhs(ply)
    springs = BilinearForm(lambda u, v, w: 1e9 * dot(u, w.n) * dot(v, w.n))
    problem.lhs(springs, boundary=["top", "right"])
    problem.rhs(LinearForm(lambda v, _: v[1]))
    problem.dirichlet("left")
    return problem


def small_quadrilaterals():
    """Far from the origin, rounding leaves their convection only nearly skew."""
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(1, 1.001, 7)] * 2)

    def diffusivity(x, mu):
        return 1e-9 * (1 + np.where(x[0] < 1.0005, mu.k[0], mu.k[1]))

    basis = Basis(mesh, skfem.ElementQuad2())
    problem = poisson(basis, {"k": Range(-0.9, 0.9, size=2)}, diffusivity)
    problem.lhs(BilinearForm(lambda u, v, _: 1e-5 * u.grad[0] * v))
    return problem


def random_tensors(seed, cells=8):
    """I + Σ μ_q S_q(x), for tensors that are not symmetric and have norms under 0.3."""
    generator = np.random.default_rng(seed)
    tensors, waves = generator.normal(size=(3, 2, 2, 2)), generator.uniform(0, 6, (3, 2))
    tensors *= 0.15 / np.linalg.norm(tensors, 2, axis=(2, 3), keepdims=True)

    @BilinearForm
    def form(u, v, w):
        total = dot(grad(u), grad(v))
        for q, i in np.ndindex(3, 2):
            flux = mul(tensors[q, i][..., None, None], grad(u))
            total = total + w.mu.m[q] * np.cos(waves[q, i] * w.x[i]) * dot(flux, grad(v))
        return total

    problem = rbeim.Problem(square(cells), {"m": Range(-1, 1, size=3)})
    problem.lhs(form)
    problem.rhs(unit_load)
    problem.dirichlet("left")
    return problem


def bound_of(problem):
    assembled = problem._assembled()
    return coercivity.stiffness_bound(assembled.system, assembled.product, np.random.default_rng(0))


def shares(problem, bound, count=24):
    """The bound over the true constant."""
    system, product = problem._assembled().system, problem._assembled().product.restricted.toarray()
    found = []
    for point in ordinary(timed_box(system, system.space.box), count, np.random.default_rng(13)):
        matrix = system.restrict(system.assemble(Role.STIFFNESS, point)).toarray()
        true = linalg.eigvalsh(matrix + matrix.T, 2 * product, subset_by_index=[0, 0])[0]
        found.append(coercivity.evaluate(bound, system.theta(point)) / true)
    return np.array(found)


# Each problem, and the least share of the true constant that its bound must reach. On such coarse
# meshes the true constant lies well over the pointwise minimum.
CASES = {
    "9 blocks": (many_blocks, 0.999),
    "36 blocks": (lambda: many_blocks(6), 0.999),
    "negative weights": (quadratic_tetrahedra, 0.7),
    "modes": (modes, 0.5),
    "well": (well, 0.25),
    "well in H1": (lambda: well(inner_product=H1), 0.3),
    "fibres": (fibres, 0.15),
    "curved fibres": (lambda: fibres(curved), 0.05),
    "curved fibres in H1": (lambda: fibres(curved, inner_product=H1), 0.05),
    "fibres in 3-D": (lambda: fibres(curved, cube(4)), 0.015),
    "cooled": (cooled, 0.03),
    "reacting": (reacting, 0.5),
    "residual": (residual, 0.5),
    "negated": (negated, 0.5),
    "overlapping": (overlapping, 0.1),
    "convected": (convected, 0.25),
    "with a matrix": (with_matrix, 0.25),
    "timed": (timed, 0.5),
    "orthotropic": (orthotropic, 0.7),
    "small quadrilaterals": (small_quadrilaterals, 0.9),
    "elastic": (elastic, 0.2),
    "elastic in 3-D": (lambda: elastic(cube(2, ElementVector(skfem.ElementTetP1()))), 0.2),
    **{f"random {seed}": (lambda seed=seed: random_tensors(seed), 0.4) for seed in range(3)},
}


@pytest.mark.parametrize("name", CASES)
def test_the_bound_is_under_the_true_constant_and_near_it(name):
    make, least = CASES[name]
    problem = make()
    bound = bound_of(problem)
    assert bound.method == Method.POINTWISE
    found = shares(problem, bound)
    assert least <= found.min() and found.max() <= 1 + 1e-9


@pytest.mark.parametrize("cells", [4, 32])
def test_a_turning_tensor_is_one_cluster_and_near_its_pointwise_minimum(cells):
    def tensor(row):
        c, s = np.cos(row[2]), np.sin(row[2])
        return np.array([[c, -s], [s, c]]) @ np.diag(row[:2]) @ np.array([[c, s], [-s, c]])

    problem = fibres(curved, square(cells))
    bound, system = bound_of(problem), problem._assembled().system
    assert len(bound.clusters) == 1
    for row in ordinary(system.space.box, 200, np.random.default_rng(1)):
        least = linalg.eigvalsh(tensor(row), tensor(system.space.reference))[0]
        assert 0.95 * least <= coercivity.evaluate(bound, system.theta(at(row))) <= least


def test_the_number_of_clusters_does_not_follow_the_mesh():
    assert bound_of(well(64)).clusters[:, Cluster.TERMS].sum() < 1200


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 4), st.integers(1, 20))
def test_every_zonotope_bounds_the_least_eigenvalue_of_its_points(seed, order, terms, points):
    generator = np.random.default_rng(seed)
    factors = generator.normal(size=(terms, order, order)) * 10 ** generator.uniform(-3, 0, order)
    spread = 10 ** generator.uniform(-8, 0)
    factors = factors * (1 + spread * generator.normal(size=(points, terms, order, order)))
    cloud = Cloud(True, np.arange(terms), factors @ factors.swapaxes(2, 3), np.zeros(terms))
    thetas = generator.uniform(-0.2, 1, (10, terms))
    least = np.linalg.eigvalsh(np.einsum("sq,pqij->spij", thetas, cloud.tensors)).min(axis=(1, 2))
    metric = np.eye(terms) + generator.uniform(0, 0.2, (terms, terms))
    for cluster in zonotopes(cloud, np.arange(points), metric)[1]:
        bounds = cluster.ratios(thetas)[:, 0]
        assert ((bounds < 0) | (bounds <= least)).all()
        assert points > 1 or (bounds >= 0.89 * least)[least > 1e-9].all()


def thin_dip():
    """Negative at the few points nearest to a corner."""
    return poisson(square(40), {"m": (0, 1)}, lambda x, mu: 1 - 0.512 * mu.m * (x[0] + x[1]))


def outflow():
    problem = fibres()
    problem.lhs(BilinearForm(lambda u, v, _: -30 * u.grad[0] * v))
    return problem


def slow_outflow():
    """In these units the convection looks like round-off beside the root of the diffusion."""
    problem = rbeim.Problem(square(4), {"m": (-0.5, 0.5)})
    problem.lhs(laplace, lambda x, mu: 1e-18 * (1 + mu.m * x[0]))
    problem.lhs(BilinearForm(lambda u, v, _: -1e-18 * u.grad[0] * v))
    problem.rhs(unit_load)
    problem.dirichlet("left")
    return problem


def prestressed():
    """The compression acts on rotations too, which the elastic tensor does not resist."""
    problem = elastic()
    problem.lhs(BilinearForm(lambda u, v, _: -1e6 * ddot(grad(u), grad(v))))
    return problem


def varying_under_a_negative_weight():
    basis = cube(2, skfem.ElementTetP2())
    return poisson(basis, {"m": (-0.5, 0.5)}, lambda x, mu: 1 + mu.m * x[0])


@pytest.mark.parametrize(
    "make", [thin_dip, outflow, slow_outflow, prestressed, varying_under_a_negative_weight]
)
def test_no_bound_is_claimed_where_the_points_prove_nothing(make):
    assembled = make()._assembled()
    system = assembled.system
    operator = Operator(system, system.of(Role.STIFFNESS), np.random.default_rng(0))
    assert pointwise_bound(operator, assembled.product.restricted) is None


def coupled():
    """A temperature that drives a concentration, in other units."""

    @BilinearForm
    def form(t, c, s, d, w):
        heat = 400 * (1 + w.mu.m * w.x[0]) * dot(grad(t), grad(s))
        return heat + 1e-9 * (1 - w.mu.m * w.x[1]) * dot(grad(c), grad(d)) - 1e-6 * t * d

    basis = square(8, ElementTriP1() * ElementTriP1())
    problem = rbeim.Problem(basis, {"m": (-0.9, 0.9)}, fields=("heat", "salt"))
    problem.lhs(form)
    problem.rhs(LinearForm(lambda s, d, _: 1e4 * s))
    problem.dirichlet()
    return problem


def capacities():
    problem = many_blocks(2)
    problem.mass(mass, lambda x, mu: 1 + mu.k[0] * x[0])
    problem.evolve(0.2, 5)
    return problem


@pytest.mark.parametrize("make", [many_blocks, well, timed, capacities, coupled])
def test_a_saved_model_is_certified(make, tmp_path):
    problem = make()
    rbeim.build(problem, 0.1).save(tmp_path / "model.h5")
    model = rbeim.load(tmp_path / "model.h5")
    assert model.report.coercivity == "pointwise"
    assert_promises(problem, model, certified=True)
    assert model.solve_many(model.parameters.sample(2000, seed=5)).certified.all()


def test_the_integrals_go_to_no_worker():
    system = well()._assembled().system
    assert all(piece.summands for piece in system.of(Role.STIFFNESS))
    assert not any(piece.summands for piece in pickle.loads(pickle.dumps(system)).pieces)


@pytest.mark.parametrize("change", [-1000, 1000])
@pytest.mark.parametrize("column", Cluster)
def test_a_damaged_cluster_is_refused(column, change, tmp_path):
    built("pointwise")[1].save(tmp_path / "model.h5")
    tree = storage.read(tmp_path / "model.h5")
    clusters = tree["stiffness_stability"]["clusters"].copy()
    clusters[0, column] += change
    tree["stiffness_stability"]["clusters"] = clusters
    with pytest.raises(ValueError, match="cluster"):
        from_tree(tree)
