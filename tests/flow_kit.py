"""Small flows, and their solutions by plain scikit-fem."""

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skfem import Basis, BilinearForm, ElementVector, LinearForm, MeshTri
from skfem.helpers import ddot, div, dot, grad, mul

import rbeim

FIELDS = "velocity", "pressure"
TAYLOR_HOOD = ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1()
VISCOUS = BilinearForm(lambda u, p, v, q, _: ddot(grad(u), grad(v)))
CONSTRAINT = BilinearForm(lambda u, p, v, q, _: -div(u) * q - div(v) * p)
CONVECTION = LinearForm(lambda v, q, w: dot(mul(grad(w.u[0]), w.u[0]), v))
SLOPE = BilinearForm(lambda u, p, v, q, w: dot(mul(grad(u), w.u[0]) + mul(grad(w.u[0]), u), v))
INERTIA = BilinearForm(lambda u, p, v, q, _: dot(u, v))
MEAN = LinearForm(lambda v, q, _: q)


def rectangle(columns, rows, length=1.0, height=1.0, element=TAYLOR_HOOD):
    axes = np.linspace(0, length, columns + 1), np.linspace(0, height, rows + 1)
    return Basis(MeshTri.init_tensor(*axes).with_defaults(), element)


def lid_driven(basis, parameters, viscosity, constraint=CONSTRAINT, lid=(1, 0), **options):
    problem = rbeim.Problem(basis, parameters, fields=FIELDS, **options)
    problem.lhs(VISCOUS, viscosity)
    problem.lhs(constraint)
    problem.dirichlet("top", lid, field="velocity")
    problem.dirichlet(["left", "right", "bottom"], field="velocity")
    return problem


def two_fluids(cells=6, constraint=CONSTRAINT, **options):
    def viscosity(x, mu):
        return np.where(x[0] < 0.5, mu.a, 1)

    return lid_driven(rectangle(cells, cells), {"a": (0.2, 5)}, viscosity, constraint, **options)


def convecting(cells=6, highest=100):
    problem = lid_driven(rectangle(cells, cells), {"Re": (10, highest)}, lambda mu: 1 / mu.Re)
    problem.lhs(CONVECTION)
    problem.reaction("drag", "bottom", field="velocity", component=0)
    return problem


def plain_enclosed(basis, viscosity, boundary, *, inertia=0.0):
    """Newton's method from Stokes flow, with the `boundary` values of a dof vector, and with a
    Lagrange multiplier for the pressure's mean. It gives the residual too."""
    fixed = np.intersect1d(basis.get_dofs().all(), basis.split_indices()[0])
    free, u = basis.complement_dofs(fixed), basis.zeros()
    u[fixed], mean = boundary[fixed], sparse.csr_array(MEAN.assemble(basis)[None, free])
    stokes = viscosity * VISCOUS.assemble(basis) + CONSTRAINT.assemble(basis)
    for share in inertia * np.array([0, 0.1, 0.3, 0.6, *[1] * 6])[: 10 if inertia else 2]:
        known = basis.interpolate(u)
        residual = stokes @ u + share * CONVECTION.assemble(basis, u=known)
        jacobian = (stokes + share * SLOPE.assemble(basis, u=known))[free][:, free]
        bordered = sparse.block_array([[jacobian, mean.T], [mean, None]], format="csc")
        u[free] -= spsolve(bordered, np.append(residual[free], mean @ u[free]))[:-1]
    return u, residual


def by_field(problem, model, count=12):
    """Each field's error, figure and norm at fresh rows and at both corners, as (3, rows, fields),
    once the outputs' figures are seen to cover theirs."""
    box, table = model.parameters.box, []
    for row in np.vstack([model.parameters.sample(count, seed=20261), box.low, box.high]):
        u, answer = problem.solve(row), model.solve(row)
        table.append(
            [
                [problem.norm(u - answer.field(), name), figure, problem.norm(u, name)]
                for name, figure in answer.field_errors.items()
            ]
        )
        for name, value in problem.evaluate(row, u).items():
            assert np.all(abs(answer.outputs[name] - value) <= answer.output_errors[name])
    return np.transpose(table, (2, 0, 1))


def assert_fields(problem, model, count=12, *, certified):
    errors, figures, norms = by_field(problem, model, count)
    assert model.report.converged
    assert model.solve_many(model.parameters.sample(50, seed=3)).certified.mean() == certified
    assert (errors <= (1 if certified else 2) * model.report.tol * norms).all()
    assert (figures >= errors).mean() >= (1 if certified else 0.95)
    assert (np.median(figures / np.maximum(errors, 1e-11 * norms), axis=0) <= 100).all()
