"""The rows of `benchmark.py` for waves."""

import numpy as np
from limits import CORES, limit
from measuring import agree, gallery, seconds, timed, versus
from skfem import condense, solve

import rbeim
from rbeim.fem.groups import Role

FREQUENCIES, LOSS = 10_000, 0.01


def complex_terms(system, role):
    """Each affine term over the complex dofs, with its place in θ."""
    return [(piece.phase * piece.value, piece.factor) for piece in system.halves.of(role)]


def pymor_wave(problem, model):
    """pyMOR's reduced model on the same snapshots, with rbeim's matrices.

    Its bound is the residual over a constant that it is given, here 1, at no cost.
    """
    from pymor.algorithms.gram_schmidt import gram_schmidt
    from pymor.core.logger import set_log_levels
    from pymor.models.basic import StationaryModel
    from pymor.operators.constructions import LincombOperator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.functionals import ExpressionParameterFunctional
    from pymor.reductors.coercive import CoerciveRBReductor

    set_log_levels({"pymor": "ERROR"})
    system = problem._assembled().system
    free = system.halves.free
    matrices = [each[free][:, free].tocsc() for each, _ in complex_terms(system, Role.STIFFNESS)]
    ((load, _),), ((probe, _),) = (complex_terms(system, r) for r in (Role.LOAD, Role.OUTPUT))
    factors = [
        1.0,
        *(ExpressionParameterFunctional(e, {"row": 2}) for e in ("row[1]", "row[0]**2")),
    ]
    at_one = system.theta(np.array([1.0, 1.0, 0.0]))
    scales = [at_one[index] for _, index in complex_terms(system, Role.STIFFNESS)]
    operators = [NumpyMatrixOperator(s * each) for s, each in zip(scales, matrices, strict=True)]
    product = NumpyMatrixOperator(
        problem._assembled().product.restricted[::2, ::2].tocsc() * (1 + 0j)
    )
    full = StationaryModel(
        LincombOperator(operators, factors),
        NumpyMatrixOperator(load[free, None]),
        output_functional=NumpyMatrixOperator(probe[None, free]),
    )
    snapshots = np.transpose([problem.solve(row)[free] for row in model.report.snapshot_rows])
    basis = gram_schmidt(product.source.from_numpy(snapshots), product, atol=0, rtol=0)
    return CoerciveRBReductor(full, basis, product, check_orthonormality=False).reduce()


def plain_solve(system, row):
    """scikit-fem's solve in complex numbers, of matrices that are assembled already."""
    theta = system.theta(np.append(row, 0.0))
    matrix, load = (
        sum(theta[index] * value for value, index in complex_terms(system, role))
        for role in (Role.STIFFNESS, Role.LOAD)
    )
    return solve(*condense(matrix.tocsr(), load + 0j, I=system.halves.free))


def waves():
    rbeim.build(gallery("damped_frame")["damped_frame"](1)).solve_many([[1, LOSS]])  # compiles
    problem = gallery("damped_frame")["problem"]
    elapsed, model = timed(lambda: rbeim.build(problem))
    rows = np.column_stack([np.linspace(0, 2000, FREQUENCIES), np.full(FREQUENCIES, LOSS)])

    def sweep():
        answers = model.solve_many(rows)
        return answers.outputs["sway"], answers.output_errors["sway"]

    reduced = pymor_wave(problem, model)
    parsed = [reduced.parameters.parse({"row": row}) for row in rows]

    def peer():
        return [reduced.compute(output=True, solution_error_estimate=True, mu=mu) for mu in parsed]

    theirs, results = timed(peer)
    ours = np.median([timed(sweep)[0] for _ in range(15)])
    agree(sweep()[0], np.ravel([each["output"] for each in results]), 1e-4, "the sweeps")
    work = f"`damped_frame`, {model.report.dofs:,} dofs, size {model.size}"
    name = f"pyMOR at size {reduced.solution_space.dim}"
    yield versus(
        f"{work}: {FREQUENCIES:,} frequencies, output and bound",
        ours,
        name,
        theirs,
        FREQUENCIES * limit(model, batch=True) / CORES,
    )
    system, some = problem._assembled().system, rows[500::1000]
    solvers = {"`problem.solve`": problem.solve, "scikit-fem": lambda row: plain_solve(system, row)}
    for name, solver in solvers.items():
        each = np.median([timed(lambda row=row, solver=solver: solver(row))[0] for row in some])
        yield versus("Its build and that sweep", elapsed + ours, f"100 solves, {name}", 100 * each)
    for name in ("horn", "lossy_cavity"):
        elapsed, model = timed(lambda name=name: rbeim.build(gallery(name)["problem"]))
        proof = f"{model.report.coercivity}: {seconds(model.report.timings['coercivity'])}"
        work = f"The build of `{name}`, {model.report.dofs:,} dofs, size {model.size}"
        yield work, seconds(elapsed), f"of which the proof by {proof}"
