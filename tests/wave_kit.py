"""Small wave problems, and scikit-fem's own complex solve."""

import numpy as np
from scipy import linalg
from skfem import Basis, BilinearForm, ElementLineP2, LinearForm, MeshLine, condense, solve
from skfem.models.poisson import laplace, mass, unit_load

import rbeim
from rbeim.fem.groups import Role


def duct(cells=30):
    mesh = MeshLine(np.linspace(0, 1, cells + 1)).with_subdomains({"far": lambda x: x[0] > 0.5})
    ends = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1}
    return Basis(mesh.with_boundaries(ends), ElementLineP2())


def string(ranges, stiffness=1.0, load=None, **options):
    """−(stiffness u′)′ − k²u = load, with both ends fixed. Without damping it resonates at nπ."""
    problem = rbeim.Problem(duct(), ranges, **options)
    problem.lhs(laplace, stiffness)
    problem.lhs(mass, lambda mu: -(mu.k**2))
    problem.rhs(unit_load, load or (lambda x: np.exp(x[0])))
    problem.dirichlet()
    problem.probe("quarter", [0.25])
    return problem


def resonances(basis, stiffness=laplace):
    """Those of the discrete string."""
    free = basis.complement_dofs(basis.get_dofs())
    pencil = (form.assemble(basis)[free][:, free].toarray() for form in (stiffness, mass))
    return np.sqrt(linalg.eigvalsh(*pencil))


def plain(basis, integrand, load, fixed=None, values=None):
    matrix = BilinearForm(integrand, dtype=complex).assemble(basis)
    vector = LinearForm(load, dtype=complex).assemble(basis)
    fixed = basis.get_dofs() if fixed is None else fixed
    x = np.zeros(basis.N, complex) if values is None else values
    return solve(*condense(matrix, vector, x=x, D=fixed))


def inf_sup(problem, row):
    """The least singular value in the problem's norm, by dense linear algebra."""
    assembled = problem._assembled()
    matrix = assembled.system.restrict(assembled.system.assemble(Role.STIFFNESS, np.append(row, 0)))
    root = np.linalg.inv(np.linalg.cholesky(assembled.product.decoupled.restricted.toarray()))
    return linalg.svdvals(root @ matrix.toarray() @ root.T)[-1]


def assert_bounds_hold(problem, model, rows, *, certified=True):
    """For the field and every output. Gives the relative errors and the effectivities."""
    answers, found = model.solve_many(rows), []
    assert model.report.converged and (answers.certified == certified).all()
    for row, answer in zip(rows, answers, strict=True):
        u = problem.solve(row)
        error, size = problem.norm(u - answer.field()), problem.norm(u)
        assert error <= answer.error * (1 if certified else 2)
        for name, value in problem.evaluate(row, u).items():
            assert abs(value - answer.outputs[name]) <= answer.output_errors[name] * (2 - certified)
        found.append((error / size, answer.error / max(error, 1e-13 * size)))
    errors, effectivities = np.transpose(found)
    assert errors.max() <= model.report.tol * (1 if certified else 2)
    return effectivities
