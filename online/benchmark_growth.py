"""The rows of `benchmark.py` for models with many terms, functions or steps."""

import numpy as np
from limits import CORES, limit
from measuring import (
    Peer,
    agree,
    asker,
    beside_pymor,
    block_basis,
    gallery,
    medians,
    named,
    versus,
)
from scipy.linalg import cholesky, solve_triangular
from skfem import Basis, ElementTriP1, MeshQuad
from skfem.models.poisson import laplace, mass, unit_load

import rbeim

# pyMOR keeps a residual's direction down to the first share of its length, and so keeps round-off.
PYMOR_TOLERANCE, TUNED_TOLERANCE = 1e-13, 1e-7


def blocks_of_four_by_four():
    axis = np.linspace(0, 1, 49)
    blocks = {str(i): lambda x, i=i: 4 * x[0] // 1 + 4 * (4 * x[1] // 1) == i for i in range(16)}
    mesh = MeshQuad.init_tensor(axis, axis).to_meshtri().with_subdomains(blocks)
    problem = rbeim.Problem(Basis(mesh, ElementTriP1()), {"k": rbeim.Range(0.5, 2, size=16)})
    for i in range(16):
        problem.lhs(laplace, lambda mu, i=i: mu.k[i], subdomain=str(i))
    problem.rhs(unit_load)
    problem.dirichlet()
    return problem


def residual_range(images, product, tolerance):
    """pyMOR's Gram-Schmidt on the images' representers, which takes it up to an hour by its own
    loop. A vector is dropped once it has shrunk to the `tolerance` of its length."""
    root = cholesky(product.toarray(), lower=True)
    rows, count = np.empty(root.shape), 0
    for vector in solve_triangular(root, images.T, lower=True).T:
        first = length = np.linalg.norm(vector)
        while length > tolerance * first and count < len(rows):
            vector = vector - rows[:count] @ vector @ rows[:count]
            before, length = length, np.linalg.norm(vector)
            if length > max(0.9 * before, tolerance * first):
                rows[count], count = vector / length, count + 1
                break
    return solve_triangular(root.T, rows[:count].T)


def pymor_blocks(problem, model, blocks, tolerance):
    """pyMOR's reduced model with the same basis, norm and coercivity bound."""
    from pymor.models.basic import StationaryModel
    from pymor.operators.constructions import LincombOperator
    from pymor.parameters.functionals import (
        GenericParameterFunctional,
        ProjectionParameterFunctional,
    )
    from pymor.reductors.coercive import CoerciveRBReductor

    peer, reference = Peer(problem.basis), problem.parameters.reference
    parts = [peer.matrix(laplace, peer.basis.with_elements(name)) for name in blocks]
    factors = [ProjectionParameterFunctional("k", len(parts), i) for i in range(len(parts))]
    load = peer.column(unit_load.assemble(peer.basis))
    full = StationaryModel(LincombOperator(parts, factors), load, output_functional=load.H)
    least = GenericParameterFunctional(lambda mu: (mu["k"] / reference).min(), {"k": len(parts)})
    product = LincombOperator(parts, reference.tolist()).assemble()
    vectors = full.solution_space.from_numpy(model._contents.bases[0].read()[:, peer.free].T)
    reductor = CoerciveRBReductor(full, vectors, product, least)
    images = [load.matrix.T, *(part.matrix @ v for v in vectors.to_numpy().T for part in parts)]
    kept = residual_range(np.vstack(images), product.matrix, tolerance)
    reductor.residual_reductor.residual_range = full.solution_space.from_numpy(kept)
    reductor.residual_reductor.residual_range_dims = [kept.shape[1]] * (model.size + 1)
    return reductor.reduce()


def beside_blocks(work, problem, tol, blocks):
    """Our bound holds the remainder of its truncation too, and so agrees only to a tenth."""
    model = rbeim.build(problem, tol)
    peers = [
        pymor_blocks(problem, model, blocks, each) for each in (PYMOR_TOLERANCE, TUNED_TOLERANCE)
    ]
    (ours, theirs, batch), tuned = (
        beside_pymor(model, each, 60, (1e-10, 0.1), lambda row: {"k": row}, rows)
        for each, rows in zip(peers, (model.parameters.sample(10_000, seed=3), None), strict=True)
    )
    yield versus(
        f"{work}, size {model.size}: output and bound", ours, "pyMOR", theirs, limit(model)
    )
    yield versus("The same", tuned[0], "pyMOR with its residual cut by hand", tuned[1])
    least = limit(model, batch=True) / CORES
    yield versus("The same through `solve_many`, per row", batch, "pyMOR", theirs, least)


def sixteen_blocks():
    problem = blocks_of_four_by_four()
    problem.output("mean", unit_load)
    yield from beside_blocks("4 × 4 blocks to 1e-3", problem, 1e-3, [*map(str, range(16))])


def goal():
    problem = blocks_of_four_by_four()
    problem.probe("probe", (0.4, 0.6))
    ours, default = rbeim.build(problem, goal="outputs"), rbeim.build(problem)
    values = named(ours, 200)
    answers = [ours.solve(mu) for mu in values]
    if not all(answer.certified for answer in answers):
        raise SystemExit("the outputs are not certified")
    probes = [[m.solve(mu).outputs["probe"] for mu in values] for m in (ours, default)]
    agree(*probes, 1e-4, "the probes")
    times = medians(*((asker(model, "probe"), values) for model in (ours, default)))
    work = f'A probe in those blocks, `goal="outputs"` to 1e-4, size {ours.size}'
    yield versus(work, times[0], f"the default build, size {default.size}", times[1], limit(ours))


def many_blocks():
    problem = gallery("many_blocks")["problem"]
    yield from beside_blocks("`many_blocks` to 1e-4", problem, 1e-4, problem.parameters)


def phases():
    """∂u/∂t − εΔu + r(u³ − u) = 0 in an insulated square."""
    problem = rbeim.Problem(block_basis(32), {"eps": (0.005, 0.02), "r": (1, 4)})
    problem.mass(mass)
    problem.lhs(laplace, lambda mu: mu.eps)
    problem.lhs(unit_load, lambda u, mu: mu.r * (u**3 - u))
    problem.evolve(
        1.0, 100, initial=lambda x: 0.1 + 0.6 * np.cos(np.pi * x[0]) * np.cos(2 * np.pi * x[1])
    )
    problem.output("mean", unit_load)
    return problem


def pymor_phases(problem, model):
    """pyMOR's interpolated operator on our basis and our points, with its own Newton's method."""
    from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
    from pymor.models.basic import InstationaryModel
    from pymor.operators.constructions import LincombOperator
    from pymor.operators.ei import ProjectedEmpiricalInterpolatedOperator
    from pymor.operators.interface import Operator
    from pymor.operators.numpy import NumpyMatrixOperator as Matrix
    from pymor.parameters.functionals import ProjectionParameterFunctional
    from pymor.solvers.newton import NewtonSolver
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    Peer(problem.basis)
    cell, vectors = model._contents.reduced.cells[0], model._contents.bases[0].read()
    basis, points = vectors[cell.known :], NumpyVectorSpace(len(cell.load))

    class Reaction(Operator):
        linear, source, range = False, points, points

        def apply(self, values, mu=None):
            u = values.to_numpy()
            return points.make_array(u**3 - u)

        def jacobian(self, values, mu=None):
            return Matrix(np.diag(3 * values.to_numpy().ravel() ** 2 - 1))

    at_points = points.from_numpy(cell.states[: points.dim, 0, cell.known :])
    loads = cell.weights[: points.dim, None] * cell.load  # the tape holds the minus sign
    interpolated = ProjectedEmpiricalInterpolatedOperator(
        Reaction(),
        np.eye(points.dim),
        at_points,
        NumpyVectorSpace(cell.size).from_numpy(loads.T),
        True,
    )
    inertia = basis @ mass.assemble(problem.basis)
    initial = np.linalg.solve(inertia @ basis.T, inertia @ vectors[0])
    operator = LincombOperator(
        [Matrix(basis @ laplace.assemble(problem.basis) @ basis.T), interpolated],
        [ProjectionParameterFunctional(name) for name in ("eps", "r")],
    )
    return InstationaryModel(
        1.0, operator.source.from_numpy(initial), operator, None, Matrix(inertia @ basis.T),
        time_stepper=ImplicitEulerTimeStepper(100, NewtonSolver(relax=1.0)),
        output_functional=Matrix((basis @ unit_load.assemble(problem.basis))[None]),
    )  # fmt: skip


def allen_cahn():
    problem = phases()
    model = rbeim.build(problem)
    reduced, values = pymor_phases(problem, model), named(model, 3)
    parsed = [reduced.parameters.parse(mu) for mu in values]
    for ours, theirs in zip(values, parsed, strict=True):
        agree(model.solve(ours).outputs["mean"][1:], reduced.output(theirs)[0, 1:], 1e-6, "outputs")
    ours, theirs = medians((asker(model), values * 20), (reduced.output, parsed), rounds=3)
    work = f"Allen–Cahn, size {model.size}, {model.eim_size} EIM points: 100 steps with estimates"
    yield versus(work, ours, "pyMOR, with none", theirs, limit(model))
