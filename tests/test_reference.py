"""Every public name is in the reference and documented, and a type checker sees a user's slips."""

import ast
import inspect
import pkgutil
import re
import subprocess
import sys

import pytest
from kit import ROOT

import rbeim

PAGE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
LISTED = {name: pkgutil.resolve_name(name) for name in re.findall(r"^::: (\S+)", PAGE, re.M)}


def methods(kind):
    """The public methods and properties that rbeim gives a class, as functions by name."""
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("rbeim."):
            found |= {name: each for name, each in vars(base).items() if name[0] != "_"}
    found = {
        name: getattr(each, "fget", getattr(each, "func", each)) for name, each in found.items()
    }
    return {name: each for name, each in found.items() if inspect.isfunction(each)}


def attributes(kind):
    """The public fields of a dataclass, and all that a class assigns to `self`."""
    nodes = ast.walk(ast.parse(inspect.getsource(kind)))
    stored = [n for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)]
    names = [n.attr for n in stored if ast.unparse(n.value) == "self"]
    return {name for name in [*names, *inspect.get_annotations(kind)] if name[0] != "_"}


def test_the_reference_lists_every_public_name_and_every_class_that_one_returns():
    public = [getattr(m, name) for m in (rbeim, rbeim.approx, rbeim.view) for name in m.__all__]
    for each in LISTED.values():
        for function in methods(each).values() if inspect.isclass(each) else [each]:
            returned = function.__annotations__.get("return")
            public += [returned] if getattr(returned, "__module__", "").startswith("rbeim.") else []
    assert [x for x in public if not inspect.ismodule(x) and x not in LISTED.values()] == []


def test_every_public_member_is_documented():
    """An attribute is named in its class's docstring: in backticks, or at the head of an entry."""
    missing = []
    for name, each in LISTED.items():
        text = inspect.cleandoc(each.__doc__ or "")
        if not text or text.startswith(f"{each.__name__}("):  # as a dataclass makes one up
            missing.append(name)
        if inspect.isclass(each):
            missing += [f"{name}.{key}" for key, f in methods(each).items() if not f.__doc__]
            named = re.findall(r"`[^`]*`|^\w+(?:, \w+)*:", text, re.MULTILINE)
            words = set(re.findall(r"\w+", " ".join(named)))
            missing += [f"{name}.{key}" for key in sorted(attributes(each) - words)]
    assert not missing, "\n".join(missing)


PROGRAM = """
import numpy as np
import rbeim
from skfem.models.poisson import laplace

parameters = {"k": rbeim.Range(1, 2, scale="log"), "c": (0, 1)}
problem = rbeim.Problem(3, parameters)
problem.lhs(laplace, lambda x, mu: mu.k * x[0], subdomain=["a", 2])
problem.lhs(np.eye(3), 1j)
problem.rhs([1, 0, 0], np.float32(2))
problem.dirichlet(lambda x: x[0] == 0, [0, lambda t: t], components=["u^1", "u^2"])
problem.evolve(1.0, 10, initial={"T": 293.15})
problem.solve({"k": np.float64(1), "c": [1]})
problem.evolve(1.0, 10, scheme="crank-nicolson")
problem.field([1.0], per="cell")
model = rbeim.build(problem, method="pod", goal="outputs", interpolation="geim")
rbeim.build(problem, training="optimize")
rbeim.build(problem, training=100)
rbeim.build(problem, training=np.ones((4, 1)))
rbeim.build(problem, training=[[1.0], [2.0]])
rbeim.build(problem, training=[{"k": 1.0}])
rbeim.build(problem, training={"k": [1.0, 2.0]})
model.solve([1.5]).plot(part="phase")
rbeim.view.plot_convergence(model)
rbeim.approx.pod(np.eye(3), method="exact")
rbeim.approx.aca(np.eye(3), pivoting="partial", row_choice="leja")

rbeim.biuld(problem)  # attr-defined
rbeim.view.plot_convergance(model)  # attr-defined
rbeim.approx.pdo(np.eye(3))  # attr-defined
model.solve([1.5]).output  # attr-defined
rbeim.Range(1, 2, scale="logarithmic")  # arg-type
problem.lhs("laplace")  # arg-type
problem.lhs(lambda u, v, w: u * v)  # arg-type
problem.lhs(laplace, "k")  # arg-type
problem.lhs(laplace, boundary=0.5)  # arg-type
problem.probe("tip", "corner")  # arg-type
problem.solve("k=1")  # arg-type
problem.evolve(1.0, 10, scheme="bdf2")  # arg-type
problem.field([1.0], per="element")  # arg-type
rbeim.build(problem, method="svd")  # arg-type
rbeim.build(problem, goal="output")  # arg-type
rbeim.build(problem, interpolation="deim")  # arg-type
rbeim.build(problem, training="random")  # arg-type
model.solve([1.5]).plot(part="imaginary")  # arg-type
model.curve("mean", "k").plot(part="abs")  # arg-type
rbeim.approx.pod(np.eye(3), method="randomised")  # arg-type
rbeim.approx.deim(np.eye(3), method="lu")  # arg-type
rbeim.approx.aca(np.eye(3), pivoting="full")  # arg-type
rbeim.approx.aca(np.eye(3), row_choice="next")  # arg-type
rbeim.approx.cluster_basis(np.eye(3), [0], [2], side="row")  # arg-type
rbeim.approx.place_sensors(np.eye(3), 3, criterion="best")  # arg-type
rbeim.approx.local_spaces(np.sin, {}, rank=1, tol=0.1, distance="l2")  # arg-type
"""


@pytest.mark.slow
def test_mypy_finds_the_slips_in_a_program_and_nothing_else(tmp_path):
    """It runs in the repository, where it finds the package, and the cache of `make lint`."""
    program = tmp_path / "program.py"
    program.write_text(PROGRAM, encoding="utf-8")
    command = [sys.executable, "-m", "mypy", str(program)]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    found = re.findall(r"program\.py:(\d+): error: .*\[([\w-]+)\]$", said, re.MULTILINE)
    lines = enumerate(PROGRAM.splitlines(), 1)
    assert found == [(str(n), line.split("# ")[1]) for n, line in lines if "# " in line], said
