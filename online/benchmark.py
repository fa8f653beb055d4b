"""Queries, beside pyMOR and plain scikit-fem in the same run. Needs the bench extra.

python online/benchmark.py [--write] [NAME ...]
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
from benchmark_export import exported_block
from benchmark_flows import cavity, cylinder, stokes
from benchmark_growth import allen_cahn, goal, many_blocks, sixteen_blocks
from benchmark_waves import waves
from limits import CORES, limit
from measuring import (
    Peer,
    agree,
    asker,
    beside_pymor,
    gallery,
    latencies,
    medians,
    named,
    of_size,
    pymor_block,
    pymor_greedy,
    run,
    seconds,
    thermal_block,
    timed,
    versus,
    with_basis_of,
)
from scipy.sparse.linalg import spsolve
from skfem import Basis, BilinearForm, LinearForm, condense, solve
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.poisson import laplace, mass, unit_load

import rbeim


@cache
def block_model():
    problem = thermal_block(128)
    return of_size(problem, 20, problem.parameters.sample(1000, seed=1))


def block():
    model = block_model()
    reduced, rows = with_basis_of(model, pymor_block(128)), model.parameters.sample(100_000, seed=3)
    ours, theirs, batch = beside_pymor(model, reduced, 400, (1e-10, 1e-5), batch=rows)
    yield versus(
        "Thermal block, 128 × 128, size 20: `solve`, output and bound",
        ours,
        "pyMOR",
        theirs,
        limit(model),
    )
    slowest = np.percentile(latencies(asker(model), named(model, 100_000)), 99)
    yield "The same, 99th percentile", seconds(slowest)
    yield versus(
        "The same through `solve_many`, 100,000 rows, per row",
        batch,
        "pyMOR",
        theirs,
        limit(model, batch=True) / CORES,
    )


def exported():
    yield from exported_block(block_model(), 128)


def ten_million():
    model = block_model()
    rows = model.parameters.sample(10**7, seed=3)
    tracemalloc.start()
    elapsed, answers = timed(lambda: model.solve_many(rows))
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    memory = f"{seconds(elapsed)}, peak {peak / 1e9:.2f} GB"
    yield f"{len(answers):,} rows through `solve_many`", memory, f"the results: {held / 1e9:.2f} GB"


def pymor_reaction(basis, points, size):
    """pyMOR's model of the non-affine reaction, with as many EIM points and basis functions."""
    from pymor.models.basic import StationaryModel
    from pymor.operators.constructions import LincombOperator
    from pymor.parameters.functionals import ConstantParameterFunctional, GenericParameterFunctional
    from pymor.reductors.coercive import CoerciveRBReductor

    peer, x = Peer(basis), np.reshape(basis.global_coordinates(), (2, -1))
    axis = np.linspace(-1, -0.01, 20)
    rows = np.stack(np.meshgrid(axis, axis)).reshape(2, -1).T
    found = rbeim.approx.eim(
        1 / np.linalg.norm(x[:, :, None] - rows.T[:, None], axis=0), rank=points
    )
    cardinal = found.interpolate(np.eye(points)).T.reshape(points, *basis.dx.shape)
    factors = [
        GenericParameterFunctional(lambda mu, at=at: 1 / np.hypot(*(at - mu["c"])), {"c": 2})
        for at in x[:, found.points].T
    ]
    matrices = [peer.matrix(mass, weight=weight) for weight in cardinal]
    loads = [peer.column(LinearForm(lambda v, _, g=g: g * v).assemble(basis)) for g in cardinal]
    full = StationaryModel(
        LincombOperator([peer.matrix(laplace), *matrices], [1.0, *factors]),
        LincombOperator(loads, factors),
        output_functional=peer.column(unit_load.assemble(basis)).H,
    )
    one = ConstantParameterFunctional(1.0)
    reductor = CoerciveRBReductor(full, product=peer.matrix(laplace), coercivity_estimator=one)
    return pymor_greedy(reductor, rows[::3], size, "c")["rom"]


def reaction():
    problem = gallery("nonaffine_reaction")["problem"]
    model = rbeim.build(problem)
    reduced = pymor_reaction(problem.basis, model.eim_size, model.size)
    ours, theirs = beside_pymor(model, reduced, 100, (1e-4,))
    sizes = f"size {model.size}, {model.eim_size} EIM points"
    yield versus(
        f"Non-affine reaction, {sizes}: output and estimate", ours, "pyMOR", theirs, limit(model)
    )


def plain_newton(basis, a, b):
    """The loop that a scikit-fem user writes, with the linear parts assembled beforehand."""
    free, stiffness = basis.complement_dofs(basis.get_dofs()), laplace.assemble(basis)
    wave = LinearForm(lambda v, w: 100 * np.sin(2 * np.pi * w.x).prod(axis=0) * v).assemble(basis)
    value = LinearForm(lambda v, w: a * np.expm1(b * w.u) / b * v)
    slope = BilinearForm(lambda u, v, w: a * np.exp(b * w.u) * u * v)

    def newton():
        u = basis.zeros()
        for _ in range(50):
            known = basis.interpolate(u)
            residual = stiffness @ u + value.assemble(basis, u=known) - wave
            jacobian = stiffness + slope.assemble(basis, u=known)
            step = spsolve(jacobian[free][:, free], -residual[free])
            u[free] += step
            if np.linalg.norm(step) < 1e-8 * np.linalg.norm(u):
                return u
        raise SystemExit("the plain Newton loop did not converge")

    return newton


def nonlinear():
    problems = [gallery("nonlinear_reaction")["nonlinear_reaction"](cells) for cells in (50, 160)]
    models = [rbeim.build(problem) for problem in problems]
    values, plain = named(models[0], 200), []
    for mu in values[:30]:
        elapsed, u = timed(plain_newton(problems[0].basis, **mu))
        agree(models[0].solve(mu).field(), u, 2e-4, "the fields")
        plain.append(elapsed)
    asks = [lambda mu, m=m: m.solve(mu, estimate=False).outputs["mean"] for m in models]
    ours, fine = medians(*((ask, values * 5) for ask in asks))
    sizes = [f"size {m.size}, {m.eim_size} EIM points" for m in models]
    work = f"Nonlinear reaction, 2,601 dofs, {sizes[0]}: no estimate"
    yield versus(
        work, ours, "scikit-fem Newton loop", np.median(plain), limit(models[0], estimate=False)
    )
    yield f"The same with 25,921 dofs, {sizes[1]}", seconds(fine), "", f"{fine / ours - 1:+.0%}"


def rubber():
    problem = gallery("rubber_cantilever")["problem"]
    rbeim.build(problem, 0.1).solve([0.01, 2])  # compiles the kernels, or loads them
    elapsed, model = timed(lambda: rbeim.build(problem))
    corners = model.parameters.box.corners(4, np.random.default_rng(0))
    rows, worst = np.vstack([model.parameters.sample(100, seed=5), corners]), 0.0
    for row in rows:
        u = problem.solve(row)
        worst = max(worst, problem.norm(model.solve(row).field() - u) / problem.norm(u))
    ours, theirs = medians((model.solve, np.tile(rows, (10, 1))), (problem.solve, rows[::8]))
    work = f"Rubber cantilever, 2,210 dofs, size {model.size}, {model.eim_size} quadrature points"
    yield versus(f"{work}: outputs and estimate", ours, "`problem.solve`", theirs, limit(model))
    yield "Its build to 1e-4", seconds(elapsed), f"true error at {len(rows)} rows: {worst:.1e}"


def plain_square_hole(basis, mu):
    matrix = laplace.assemble(basis) + mu["h"] * mass.assemble(basis.boundary("air"))
    return solve(matrix, unit_load.assemble(basis.boundary("hole")))


def plain_bent_bar(basis, mu):
    matrix = laplace.assemble(basis) + mu["biot"] * mass.assemble(basis.boundary("sides"))
    load = unit_load.assemble(basis)
    return solve(*condense(mu["kappa"] * matrix, load, D=basis.get_dofs("ends")))


def plain_holed_plate(basis, mu):
    lame, shear = lame_parameters(2.1e11, 0.3)
    matrix = linear_elasticity(2 * lame * shear / (lame + 2 * shear), shear).assemble(basis)
    load = LinearForm(lambda v, _: 5e7 * v[0] - 5e6 * v[1]).assemble(basis.boundary("end"))
    return solve(*condense(matrix, load, D=basis.get_dofs("wall")))


def moved(name, sizes, plain):
    """A gallery problem on two meshes, beside plain scikit-fem on each moved mesh."""
    found = []
    for size in sizes:
        problem = gallery(name)[name](size)
        elapsed, model = timed(lambda problem=problem: rbeim.build(problem))
        times, worst, basis, shape = [], 0.0, problem.basis, problem._assembled().system.shape
        for mu in named(model, 100 if not found else 10):
            start = time.perf_counter()
            mesh = replace(basis.mesh, doflocs=shape.nodes(np.array(list(mu.values()))))
            u = plain(Basis(mesh, basis.elem), mu)
            times.append(time.perf_counter() - start)
            worst = max(worst, problem.norm(model.solve(mu).field() - u) / problem.norm(u))
        if worst > 2e-4:
            raise SystemExit(f"the fields differ by {worst:.1e}, so the times mean nothing")
        sizes = f"{model.report.dofs:,} dofs, size {model.size}, {model.eim_size} EIM points"
        work = f"`{name}`, {sizes}; built in {seconds(elapsed)}, true error {worst:.1e}"
        found.append((work, model, np.median(times)))
    queries = medians(*((model.solve, named(model, 300)) for _, model, _ in found))
    for (work, model, theirs), ours in zip(found, queries, strict=True):
        yield versus(work, ours, "moving, assembling and solving", theirs, limit(model))


def square_hole():
    yield from moved("square_hole", (24, 77), plain_square_hole)


def bent_bar():
    yield from moved("bent_bar", (8, 3), plain_bent_bar)


def holed_plate():
    yield from moved("holed_plate", (27, 9), plain_holed_plate)


def trajectory():
    problem = thermal_block(64, 100)
    model, reductor = of_size(problem, 20, 200), pymor_block(64, 100)
    peer = Peer(problem.basis)
    vectors = model._contents.bases[0].read()[:, peer.free]
    reductor.extend_basis(reductor.fom.solution_space.from_numpy(vectors.T), method="gram_schmidt")
    ours, theirs = beside_pymor(model, reductor.reduce(), 20, (1e-9,))
    yield versus(
        "Unsteady block, size 20: 100 steps, outputs and bound", ours, "pyMOR", theirs, limit(model)
    )
    stepper = model.stepper()
    yield "One step of its stepper", seconds(medians((stepper.step, named(model, 1000)))[0])


def cells():
    problem = gallery("moving_source")["problem"]
    whole, split = rbeim.build(problem), rbeim.build(problem, hp=30)
    values = named(whole, 1000)
    agree(*(model.solve(values[0]).field() for model in (whole, split)), 2e-4, "the fields")
    ours, theirs = medians((asker(split), values), (asker(whole), values))
    work = f"Moving source, `hp=30`: {split.cells} cells of size {split.size} at most"
    yield versus(work, ours, f"one cell of size {whole.size}", theirs, limit(split))


def gradients():
    models = {"thermal block": block_model()}
    for name in ("nonaffine_reaction", "nonlinear_reaction"):
        models[name.replace("_", " ")] = rbeim.build(gallery(name)["problem"])
    for name, model in models.items():
        values = named(model, 1000)
        ours, query = medians((model.gradient, values), (model.solve, values))
        yield (
            f"`gradient`, {name}",
            seconds(ours),
            f"`solve`: {seconds(query)}",
            f"costs {ours / query:.1f} ×",
        )


def start():
    with tempfile.TemporaryDirectory() as folder:
        block_model().save(f"{folder}/block.h5")
        path = f"{folder}/block.h5"
        program = f"import rbeim; print(rbeim.load({path!r}).solve([0.5] * 4).error, flush=True)"
        command, times = [sys.executable, "-c", program], []
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        for _ in range(6):
            begin = time.perf_counter()
            with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as child:
                float(child.stdout.readline())
                times.append(time.perf_counter() - begin)
        cold, *warm = times
    yield "Process start to first answer, with Numba's cache", seconds(np.median(warm))
    yield "The same without it", seconds(cold)


if __name__ == "__main__":
    linear = [block, exported, ten_million, sixteen_blocks, goal, many_blocks, reaction]
    steady = [*linear, nonlinear, rubber, square_hole, bent_bar, holed_plate]
    others = [stokes, cavity, cylinder, waves, trajectory, allen_cahn, cells, gradients, start]
    run("online", [*steady, *others])
