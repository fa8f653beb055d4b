"""The rows of `benchmark.py` for flows."""

import time

import numpy as np
from limits import limit
from measuring import agree, gallery, medians, seconds, timed, versus
from skfem import Basis, BilinearForm, LinearForm, condense, solve
from skfem.helpers import ddot, div, dot, grad, mul

import rbeim
from rbeim.fem.groups import Role

VISCOUS = BilinearForm(lambda u, p, v, q, _: ddot(grad(u), grad(v)))
CONSTRAINT = BilinearForm(lambda u, p, v, q, _: -div(u) * q - div(v) * p)
CONVECTION = LinearForm(lambda v, q, w: dot(mul(grad(w.u), w.u), v))
MEAN = LinearForm(lambda v, q, _: q)
SLOPE = BilinearForm(lambda u, p, v, q, w: dot(mul(grad(u), w.u) + mul(grad(w.u), u), v))


def plain_flow(basis, viscosity, walls, u):
    """The loop that a scikit-fem user writes: from Stokes flow, with its matrix assembled once.

    u has the values on the `walls`, which are dofs.
    """
    matrix = viscosity * VISCOUS.assemble(basis) + CONSTRAINT.assemble(basis)
    start = time.perf_counter()
    u = solve(*condense(matrix, basis.zeros(), x=u, D=walls))
    for _ in range(20):
        known = basis.interpolate(u)[0]
        residual = matrix @ u + CONVECTION.assemble(basis, u=known)
        step = solve(*condense(matrix + SLOPE.assemble(basis, u=known), -residual, D=walls))
        u = u + step
        if np.linalg.norm(step) < 1e-6 * np.linalg.norm(u):
            return time.perf_counter() - start, u
    raise SystemExit("the plain Newton loop did not converge")


def plain_cylinder(problem, mu):
    basis = Basis(problem.mesh_at(mu), problem.basis.elem)
    velocity = basis.split_indices()[0]
    walls = np.intersect1d(basis.get_dofs(["inlet", "walls", "cylinder"]).all(), velocity)
    inlet, u = basis.get_dofs("inlet").all("u^1^1"), basis.zeros()
    u[inlet] = 1.2 * basis.doflocs[1, inlet] * (0.41 - basis.doflocs[1, inlet]) / 0.41**2
    return plain_flow(basis, mu["nu"], walls, u)


def plain_cavity(problem, mu):
    basis, u = problem.basis, problem.basis.zeros()
    velocity, pressure = basis.split_indices()
    u[basis.get_dofs("top").all("u^1^1")] = 1.0
    u[basis.get_dofs(["left", "right"]).all()] = 0.0
    walls = np.append(np.intersect1d(basis.get_dofs().all(), velocity), pressure[0])
    spent, u = plain_flow(basis, 1 / mu["Re"], walls, u)
    means = MEAN.assemble(basis)
    u[pressure] -= means @ u / means.sum()
    return spent, u


def navier_stokes(name, plain, checked):
    """The plain loop runs at the `checked` rows, and the model at 200 others over the whole box."""
    problem = gallery(name)["problem"]
    elapsed, model = timed(lambda: rbeim.build(problem))
    values = [model.parameters.named(row) for row in model.parameters.sample(200, seed=2)]
    loops, queries, worst = [], [], 0.0
    for mu in checked or values[:7]:
        spent, u = plain(problem, mu)
        loops.append(spent)
        queries += medians((model.solve, values), rounds=1)
        gap = model.solve(mu).field() - u
        worst = max(worst, *(problem.norm(gap, f) / problem.norm(u, f) for f in range(2)))
    if worst > 2e-4:
        raise SystemExit(f"the fields differ by {worst:.1e}, so the times mean nothing")
    work = f"`{name}`, {model.report.dofs:,} dofs, size {model.size}: outputs and estimate"
    yield versus(work, np.median(queries), "scikit-fem Newton loop", np.median(loops), limit(model))
    yield "Its build to 1e-4", seconds(elapsed), f"true error at {len(loops)} rows: {worst:.1e}"


def cavity():
    """From Stokes flow, Newton's method reaches only the lower Reynolds numbers."""
    yield from navier_stokes("cavity", plain_cavity, [{"Re": re} for re in (130, 210, 290, 370)])


def cylinder():
    yield from navier_stokes("cylinder", plain_cylinder, None)


def pymor_stokes(problem, model):
    """pyMOR's model with supremizers, from rbeim's matrices and snapshots.

    pyMOR has no bound for it, so it gets the first step towards one: the norm of the residual.
    """
    from pymor.algorithms.gram_schmidt import gram_schmidt
    from pymor.core.logger import set_log_levels
    from pymor.models.saddle_point import SaddlePointModel
    from pymor.operators.block import BlockDiagonalOperator
    from pymor.operators.constructions import LincombOperator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.functionals import GenericParameterFunctional
    from pymor.reductors.residual import ResidualReductor
    from pymor.reductors.stokes import SupremizerGalerkinStokesReductor

    set_log_levels({"pymor": "ERROR"})
    system, product = problem._assembled().system, problem._assembled().product
    u, p = (system.free[system.labels[system.free] == field] for field in range(2))
    lifting, last = product.lifted(problem.solve(model.parameters.reference)[None])[0], {}

    def theta(mu):  # all the factors at once, so that each costs pyMOR only a look-up
        if last.get("mu") is not mu:
            last.update(mu=mu, theta=system.theta(np.append(mu["row"], 0.0)))
        return last["theta"]

    def summed(part):
        pairs = [(part(piece.value), piece.factor) for piece in system.of(Role.STIFFNESS)]
        pairs = [(matrix, index) for matrix, index in pairs if abs(matrix).max() > 0]
        factors = [
            GenericParameterFunctional(lambda mu, i=index: theta(mu)[i], {"row": 3})
            for _, index in pairs
        ]
        return LincombOperator([NumpyMatrixOperator(matrix) for matrix, _ in pairs], factors)

    norms = [NumpyMatrixOperator(product.matrix[each][:, each].tocsc()) for each in (u, p)]
    full = SaddlePointModel(
        summed(lambda matrix: matrix[u][:, u].tocsc()),
        summed(lambda matrix: matrix[p][:, u].tocsc()),
        summed(lambda matrix: -(matrix @ lifting)[u, None]),
        g=summed(lambda matrix: -(matrix @ lifting)[p, None]),
        u_product=norms[0],
        p_product=norms[1],
    )
    snapshots = np.transpose([problem.solve(row) - lifting for row in model.report.snapshot_rows])
    bases = [
        gram_schmidt(norm.source.from_numpy(snapshots[dofs]), norm, atol=0)
        for norm, dofs in zip(norms, (u, p), strict=True)
    ]

    class AtReference(SupremizerGalerkinStokesReductor):
        """pyMOR's own takes no constraint that has parameters."""

        def compute_supremizers(self, modes, offset=0):
            mu = full.parameters.parse({"row": model.parameters.reference})
            loads = full.operator.blocks[1, 0].apply_adjoint(modes[offset:], mu)
            return norms[0].apply_inverse(loads)

    reductor = AtReference(full, *bases, *norms, check_orthonormality=False)
    reduced, basis = reductor.reduce(), reductor._block_basis
    residual = ResidualReductor(basis, full.operator, full.rhs, BlockDiagonalOperator(norms), True)
    return reductor, reduced, residual.reduce(), p


def stokes():
    problem = gallery("stokes_channel")["problem"]
    model = rbeim.build(problem)
    reductor, reduced, residual, pressure = pymor_stokes(problem, model)
    rows = model.parameters.sample(100, seed=2)
    values = [model.parameters.named(row) for row in rows]
    parsed = [reduced.parameters.parse({"row": row}) for row in rows]
    theirs = reductor.reconstruct(reduced.solve(parsed[0])).blocks[1].to_numpy().ravel()
    agree(model.solve(values[0]).field()[pressure], theirs, 1e-3, "the pressures")
    times = medians(
        (model.solve, values * 3),
        (lambda mu: residual.apply(reduced.solve(mu), mu).norm(), parsed),
        (lambda mu: model.solve(mu, estimate=False), values * 3),
        (reduced.solve, parsed),
    )
    work = f"`stokes_channel`, {model.report.dofs:,} dofs, size {model.size}"
    peer = f"pyMOR at size {reduced.solution_space.dim}, a solve and its residual's norm"
    yield versus(f"{work}: outputs and both bounds", times[0], peer, times[1], limit(model))
    yield versus(
        "The same with `estimate=False`",
        times[2],
        "pyMOR's solve alone",
        times[3],
        limit(model, estimate=False),
    )
