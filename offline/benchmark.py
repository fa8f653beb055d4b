"""Builds, beside pyMOR in the same run, and at scale. Needs the bench extra, Linux, 16 GB.

python offline/benchmark.py [--write] [NAME ...]
"""

import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import benchmark_toolbox
import benchmark_workers
import numpy as np
from skfem import (
    Basis,
    BilinearForm,
    ElementTetP1,
    ElementTriP1,
    ElementVector,
    LinearForm,
    MeshTet,
    MeshTri,
)
from skfem.helpers import ddot, div, sym_grad
from skfem.models.poisson import laplace, unit_load

import rbeim

sys.path.append(str(Path(__file__).resolve().parents[1] / "online"))
import measuring
from measuring import agree, seconds, thermal_block, timed, versus


def greedy():
    rows = thermal_block(2).parameters.sample(1000, seed=1)
    measuring.of_size(thermal_block(4), 2, rows)  # compiles the kernels, or loads them
    measuring.pymor_greedy(measuring.pymor_block(4), rows[:9], 2)
    ours, theirs = [], []
    for _ in range(3):
        elapsed, model = timed(lambda: measuring.of_size(thermal_block(128), 20, rows))
        ours.append(elapsed)
        elapsed, data = timed(lambda: measuring.pymor_greedy(measuring.pymor_block(128), rows, 20))
        theirs.append(elapsed)
    agree(model.report.history[:20] / np.ravel(data["max_errs"]), 1, 1e-4, "the greedy bounds")
    work = "Thermal block, 128 × 128: greedy to size 20 on 1000 rows, with assembly"
    yield versus(work, np.median(ours), "pyMOR", np.median(theirs))


def toolbox():
    for row in benchmark_toolbox.measure(repeats=2):
        yield versus(f"{row.work}; {row.agreement}", row.rbeim_seconds, "pyMOR", row.pymor_seconds)


def workers():
    found = benchmark_workers.measure()
    work = f"{found.solves} trajectories of {found.dofs:,} dofs, on {found.workers} workers"
    yield versus(work, found.together_seconds, "one worker", found.alone_seconds)


def hundred_parameters(cells):
    """Diffusion 1 + Σ y_j ψ_j / (2 j²), with products of sines by rising frequency."""
    axis = np.linspace(0, 1, cells + 1)
    pairs = sorted(np.ndindex(14, 14), key=sum)[:100]

    def conductivity(x, mu):
        waves = [np.sin((a + 1) * np.pi * x[0]) * np.sin((b + 1) * np.pi * x[1]) for a, b in pairs]
        return 1 + sum(mu.y[j] * wave / (2 * (j + 1) ** 2) for j, wave in enumerate(waves))

    basis = Basis(MeshTri.init_tensor(axis, axis), ElementTriP1())
    problem = rbeim.Problem(basis, {"y": rbeim.Range(-1, 1, size=100)})
    problem.lhs(laplace, conductivity)
    problem.rhs(unit_load)
    problem.dirichlet()
    return problem


def heat_sink(refinement):
    return measuring.gallery("heat_sink")["heat_sink"](refinement)


def steel_bar(cells):
    """[0, 1] × [0, 0.3]² with `cells` across: three moduli, a Poisson ratio and a tip load."""
    across = np.linspace(0, 0.3, cells + 1)
    mesh = MeshTet.init_tensor(np.linspace(0, 1, 3 * cells + 1), across, across)
    mesh = mesh.with_subdomains({str(i): lambda x, i=i: 3 * x[0] // 1 == i for i in range(3)})
    mesh = mesh.with_boundaries({"wall": lambda x: x[0] == 0, "tip": lambda x: x[0] == 1})
    parameters = {"young": rbeim.Range(5e10, 2e11, size=3), "nu": (0.2, 0.4)}
    problem = rbeim.Problem(Basis(mesh, ElementVector(ElementTetP1())), parameters)

    @BilinearForm
    def elasticity(u, v, w):
        nu = w.mu.nu
        return (ddot(sym_grad(u), sym_grad(v)) + nu / (1 - 2 * nu) * div(u) * div(v)) / (1 + nu)

    for i in range(3):
        problem.lhs(elasticity, lambda mu, i=i: mu.young[i], subdomain=str(i))
    problem.rhs(LinearForm(lambda v, _: -1e6 * v[2]), boundary="tip")
    problem.dirichlet("wall")
    problem.reaction("support", "wall", component=2)
    return problem


def _build(make, size, options, checks):
    rbeim.build(thermal_block(4), 0.1).solve([0.5] * 4)
    elapsed, (problem, model) = timed(lambda: (p := make(size), rbeim.build(p, **options)))
    # Not getrusage, whose peak a new process inherits from its parent.
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    rows = model.parameters.sample(300, seed=2)
    if not (model.report.converged and model.solve(rows[0]).certified):
        raise SystemExit("the model is not certified to its tolerance, so the times mean nothing")
    for row in rows[:checks]:
        answer, u = model.solve(row), problem.solve(row)
        if not problem.norm(answer.field() - u) <= min(
            answer.error, model.report.tol * problem.norm(u)
        ):
            raise SystemExit("the model misses its tolerance, so the times mean nothing")
    return model.report.dofs, model.size, elapsed, peak, measuring.medians((model.solve, rows))[0]


def alone(make, size, checks=1, **options):
    """In a process of its own, so that the peak memory is this build's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_build, make, size, options, checks).result()


def cost(found):
    return f"{seconds(found[2])}, {found[3] / 1e9:.2f} GB; a query {seconds(found[4])}"


def growth(name, make, small, large):
    before, after = alone(make, small), alone(make, large)
    ratios = f"{after[2] / before[2]:.1f} × the time, {after[3] / before[3]:.1f} × the memory"
    beside = f"{before[0]:,} dofs, size {before[1]}: {cost(before)}"
    return f"{name}, {after[0]:,} dofs, to 1e-4: size {after[1]}", cost(after), beside, ratios


def million():
    yield growth("Thermal block", thermal_block, 316, 1000)


def sink():
    yield growth("3-D heat sink", heat_sink, 10, 22)


def bar():
    yield growth("Steel bar", steel_bar, 20, 38)


def many_parameters():
    found = alone(hundred_parameters, 40, 100, tol=1e-3)
    yield f"100 parameters, {found[0]:,} dofs, to 1e-3: size {found[1]}", cost(found)


if __name__ == "__main__":
    measuring.run("offline", [greedy, toolbox, workers, million, sink, bar, many_parameters])
