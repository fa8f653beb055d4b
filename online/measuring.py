"""What the two benchmarks share: timing, pyMOR on the same matrices, and the table in the docs."""

import os
import platform
import re
import runpy
import sys
import time
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
from skfem import Basis, BilinearForm, ElementTriP1, MeshQuad
from skfem.models.poisson import laplace, mass, unit_load

import rbeim

ROOT = Path(__file__).resolve().parents[1]
BLOCKS = [lambda x, i=i: (x[0] > 0.5) + 2 * (x[1] > 0.5) == i for i in range(4)]


def gallery(name):
    return runpy.run_path(str(ROOT / "problems" / f"{name}.py"))


def timed(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def latencies(call, inputs):
    """The seconds of each call, after one to warm up."""
    call(inputs[0])
    clock, times = time.perf_counter, []
    for given in inputs:
        start = clock()
        call(given)
        times.append(clock() - start)
    return np.array(times)


def medians(*pairs, rounds=5):
    """The median latency of each (call, inputs), in turns, so that all meet the same machine."""
    times = [[latencies(*pair) for pair in pairs] for _ in range(rounds)]
    return [float(np.median(np.concatenate(each))) for each in zip(*times, strict=True)]


def agree(ours, theirs, tolerance, what):
    gap = np.abs(np.subtract(ours, theirs)).max() / np.abs(theirs).max()
    if not gap <= tolerance:
        raise SystemExit(f"{what} differ by {gap:.1e}, so the times mean nothing")


def seconds(value):
    for unit, name in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")):
        if value >= unit or name == "µs":
            return f"{float(f'{value / unit:.3g}'):g} {name}"


def versus(work, ours, peer, theirs, limit=None):
    """A row of a table. `limit` is the least time that the work could take."""
    ratio = f"{float(f'{theirs / ours:.3g}'):g} ×"
    return work, seconds(ours), f"{peer}: {seconds(theirs)}", ratio, seconds(limit) if limit else ""


def of_size(problem, size, training):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbeim.RbeimWarning)
        return rbeim.build(problem, 0, relative=False, max_size=size, training=training)


def block_basis(cells):
    """Squares cut into two triangles each."""
    axis = np.linspace(0, 1, cells + 1)
    mesh = MeshQuad.init_tensor(axis, axis).to_meshtri()
    return Basis(mesh.with_subdomains(dict(zip("0123", BLOCKS, strict=True))), ElementTriP1())


def thermal_block(cells, steps=0):
    problem = rbeim.Problem(block_basis(cells), {"k": rbeim.Range(0.1, 1, size=4)})
    for i in range(4):
        problem.lhs(laplace, lambda mu, i=i: mu.k[i], subdomain=str(i))
    problem.rhs(unit_load)
    problem.dirichlet()
    problem.output("mean", unit_load)
    if steps:
        problem.mass(mass)
        problem.evolve(1.0, steps)
    return problem


class Peer:
    """Makes pyMOR operators on the free dofs of a basis."""

    def __init__(self, basis):
        from pymor.core.logger import set_log_levels

        set_log_levels({"pymor": "ERROR"})
        self.basis, self.free = basis, basis.complement_dofs(basis.get_dofs())

    def matrix(self, form, basis=None, weight=1.0):
        from pymor.operators.numpy import NumpyMatrixOperator

        weighted = BilinearForm(lambda u, v, w: weight * form.form(u, v, w))
        matrix = weighted.assemble(basis or self.basis)
        return NumpyMatrixOperator(matrix[self.free][:, self.free].tocsc())

    def column(self, vector):
        from pymor.operators.numpy import NumpyMatrixOperator

        return NumpyMatrixOperator(vector[self.free, None])


def pymor_block(cells, steps=0):
    """pyMOR's reductor for the thermal block, in the same norm and with the same coercivity."""
    from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
    from pymor.models.basic import InstationaryModel, StationaryModel
    from pymor.operators.constructions import LincombOperator
    from pymor.parameters.functionals import (
        ExpressionParameterFunctional,
        ProjectionParameterFunctional,
    )
    from pymor.reductors.coercive import CoerciveRBReductor
    from pymor.reductors.parabolic import ParabolicRBReductor

    peer = Peer(block_basis(cells))
    parts = [peer.matrix(laplace, peer.basis.with_elements(name)) for name in "0123"]
    operator = LincombOperator(parts, [ProjectionParameterFunctional("k", 4, i) for i in range(4)])
    load = peer.column(unit_load.assemble(peer.basis))
    options = {
        "product": peer.matrix(laplace, weight=0.55),
        "coercivity_estimator": ExpressionParameterFunctional("min(k) / 0.55", {"k": 4}),
    }
    if not steps:
        full = StationaryModel(operator, load, output_functional=load.H)
        return CoerciveRBReductor(full, **options)
    inertia = peer.matrix(mass)
    full = InstationaryModel(
        1.0, operator.source.zeros(), operator, load, inertia,
        time_stepper=ImplicitEulerTimeStepper(steps), output_functional=load.H,
        products={"l2": inertia},
    )  # fmt: skip
    return ParabolicRBReductor(full, **options)


def pymor_greedy(reductor, rows, size, name="k"):
    from pymor.algorithms.greedy import rb_greedy

    training = [reductor.fom.parameters.parse({name: row}) for row in rows]
    return rb_greedy(reductor.fom, reductor, training, max_extensions=size)


def asker(model, output="mean"):
    """A whole query from a dict: the solve, the output and the error figure."""

    def ask(mu):
        answer = model.solve(mu)
        return answer.outputs[output], answer.error

    return ask


def pymor_asker(reduced):
    def ask(mu):
        data = reduced.compute(solution=True, output=True, solution_error_estimate=True, mu=mu)
        return data["output"].ravel(), data["solution_error_estimate"].ravel()[-1]

    return ask


def named(model, count):
    return [model.parameters.named(row) for row in model.parameters.sample(count, seed=2)]


def beside_pymor(model, reduced, count, tolerances, naming=None, batch=None):
    """Both median latencies, once the outputs and then the error figures agree.

    `naming` gives pyMOR's parameters for a row, if they are not the model's own. With the rows
    of a `batch`, its time per row comes third.
    """
    values, naming = named(model, count), naming or model.parameters.named
    parsed = [reduced.parameters.parse(naming(model.parameters.row(mu))) for mu in values]
    ours, theirs = asker(model), pymor_asker(reduced)
    for index, tolerance in enumerate(tolerances):
        pairs = [(ours(a)[index], theirs(b)[index]) for a, b in zip(values, parsed, strict=True)]
        agree(*(np.ravel(side) for side in zip(*pairs, strict=True)), tolerance, "the answers")
    pairs = (ours, values * 10), (theirs, parsed)
    if batch is None:
        return medians(*pairs)
    agree(
        model.solve_many(batch[:9]).error, [model.solve(r).error for r in batch[:9]], 1e-6, "rows"
    )
    *singles, whole = medians(*pairs, (model.solve_many, [batch] * 2), rounds=15)
    return *singles, whole / len(batch)


def with_basis_of(model, reductor):
    """pyMOR's reduced model on the same snapshots."""
    for row in model.report.snapshot_rows:
        reductor.extend_basis(reductor.fom.solve(model.parameters.named(row)))
    return reductor.reduce()


def hardware():
    name = platform.processor()
    if Path("/proc/cpuinfo").exists():
        found = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
        name = found[1] if found else name
    packages = ", ".join(f"{each} {version(each)}" for each in ("numpy", "scipy", "numba", "pymor"))
    return f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}"


def run(section, measures):
    """Run the measures named on the command line, or all. `--write` puts the table in the docs."""
    names = [word for word in sys.argv[1:] if word != "--write"]
    if unknown := set(names) - {measure.__name__ for measure in measures}:
        raise SystemExit(f"unknown {unknown}; choose from {[each.__name__ for each in measures]}")
    heads = ["Work", "rbeim", "Beside", "Ratio", *(["Limit"] if section == "online" else [])]
    lines = ["| " + " | ".join(heads) + " |", "|---" * len(heads) + "|"]
    for measure in measures:
        for row in measure() if not names or measure.__name__ in names else ():
            lines.append("| " + " | ".join((*row, "", "", "")[: len(heads)]) + " |")
            print(lines[-1], flush=True)
    if "--write" in sys.argv and not names:
        page = ROOT / "docs" / "performance.md"
        before, _, after = re.split(f"<!-- /?{section} -->", page.read_text(encoding="utf-8"))
        body = "\n".join([f"`python {section}/benchmark.py --write` on {hardware()}.", "", *lines])
        text = f"{before}<!-- {section} -->\n{body}\n<!-- /{section} -->{after}"
        page.write_text(text, encoding="utf-8")
