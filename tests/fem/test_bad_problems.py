import numpy as np
import pytest
import skfem
from kit import line, poisson, square
from skfem.models.poisson import laplace, mass, unit_load

import rbeim

ONE = {"a": (1, 2)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rbeim.Range(2, 1), "reversed"),
        (lambda: rbeim.Range(1, 1), "empty"),
        (lambda: rbeim.Range(-1, 1, scale="log"), "log range must be positive"),
        (lambda: rbeim.Range(0, np.inf), "finite"),
        (lambda: rbeim.Range(0, 1, scale="lin"), "unknown scale"),
        (lambda: rbeim.Range(0, 1, size=0), "size"),
        (lambda: rbeim.Range(0, 1, reference=2), "outside"),
        (lambda: rbeim.Problem(square(2), {"k": (3, 1)}), "parameter 'k'.*reversed"),
        (lambda: rbeim.Problem(square(2), {"k": 3}), "parameter 'k' needs a Range"),
        (lambda: rbeim.Problem(square(2), {}), "at least one"),
        (lambda: rbeim.Problem(square(2).mesh, ONE), "Basis"),
        (lambda: rbeim.Problem(square(2), ONE, coercivity=-1), "positive"),
    ],
)
def test_bad_ranges_and_problems(make, message):
    with pytest.raises(rbeim.RbeimError, match=message):
        make()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.dirichlet("lft"), "unknown boundary tag 'lft'.*'left'.*'top'"),
        (
            lambda p: p.lhs(laplace, subdomain="core"),
            "unknown subdomain tag 'core'; there are none",
        ),
        (lambda p: p.rhs(unit_load, boundary=lambda x: x[0] > 2), "empty"),
        (lambda p: p.rhs(laplace), "needs a scikit-fem LinearForm"),
        (lambda p: p.lhs(lambda u, v, w: u * v), "needs a scikit-fem BilinearForm"),
        (lambda p: p.lhs(skfem.BilinearForm(lambda u, v, w: w.k * u * v)), "cannot be assembled"),
        (lambda p: p.output("s", unit_load, lambda u: u), "takes u"),
        (lambda p: p.probe("mean", (0.5, 0.5)), "already an output"),
        (lambda p: p.probe("p", (0.5,)), "2 finite coordinate"),
        (lambda p: p.dirichlet(components=1), "unknown component 1"),
        (lambda p: p.field(np.ones(7)), "7 values"),
        (lambda p: p.field(np.full(25, np.nan)), "not finite"),
        (lambda p: p.mass(mass), "both problem.mass and problem.evolve"),
        (lambda p: p.evolve(1, 0), "steps"),
        (lambda p: p.evolve(1, 5, scheme="rk4"), "unknown scheme"),
        (lambda p: p.norm(np.ones(3)), "25 real dof values"),
    ],
)
def test_bad_terms(spoil, message):
    problem = poisson(square(4), ONE)
    with pytest.raises(rbeim.RbeimError, match=message):
        spoil(problem)
        rbeim.build(problem)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inner_product": np.eye(3)}, "25 x 25"),
        ({"inner_product": -np.eye(25)}, "positive definite"),
        ({"inner_product": np.tri(25)}, "symmetric"),
        ({"coercivity": 1.5}, "coercivity bound 1.5 is wrong"),
        ({"coercivity": lambda mu: mu.a - 1.5}, "not positive at a="),
        ({"solver": lambda matrix, load: load}, "own solver did not return a solution"),
    ],
)
def test_bad_norms_bounds_and_solvers(options, message):
    with pytest.raises(rbeim.RbeimError, match=message):
        rbeim.build(poisson(square(4), ONE, **options))


@pytest.mark.parametrize("source", [None, 0.0])
def test_no_load(source):
    problem = rbeim.Problem(square(4), ONE)
    problem.lhs(laplace)
    problem.dirichlet()
    if source is not None:
        problem.rhs(unit_load, source)
    with pytest.raises(rbeim.RbeimError, match="no load"):
        rbeim.build(problem)


@pytest.mark.parametrize("source", [1.0, lambda x: x[0] - 0.5])
@pytest.mark.parametrize("basis", [line(7), square(9)])
def test_a_floating_problem_is_singular_even_if_its_load_balances(basis, source):
    problem = rbeim.Problem(basis, ONE)
    problem.lhs(laplace, lambda mu: mu.a)
    problem.rhs(unit_load, source)
    with pytest.raises(rbeim.RbeimError, match=r"a=1\..*singular"):
        rbeim.build(problem)


def test_a_full_solve_that_fails_in_a_build_names_its_parameter():
    """Bratu's problem has no solution past 3.51."""
    problem = poisson(line(16), {"load": (1, 10)}, source=lambda u, mu: mu.load * np.exp(u))
    with pytest.raises(rbeim.RbeimError, match=r"full solve failed at load=.*Newton"):
        rbeim.build(problem)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": -1}, "tol"),
        ({"tol": np.nan}, "tol"),
        ({"method": "svd"}, "unknown method"),
        ({"training": "grid"}, "unknown training strategy"),
        ({"training": 0}, "training count"),
        ({"training": [[1.0], [3.0]]}, "training set, row 1: parameter 'a' is 3.0"),
        ({"interpolation": "deim"}, "unknown interpolation"),
        ({"hp": 0}, "hp"),
        ({"max_size": 2.5}, "max_size"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_build_options(options, message):
    with pytest.raises(rbeim.RbeimError, match=message):
        rbeim.build(poisson(square(4), ONE), **options)


def test_more_unknowns_than_memory_holds_are_refused():
    with pytest.raises(rbeim.RbeimError, match=r"1,000,000,000,000 unknowns.*memory"):
        rbeim.Problem(10**12, {"k": (1, 2)})
