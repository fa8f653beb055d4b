"""Imports run down the floors and never in a circle, and a query loads no heavy package."""

import ast
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter

from kit import ROOT

FLOORS = {
    **{"cli": 6, "view": 6, "offline": 5, "fem": 4, "online": 4},
    **{"symbolic": 3, "formats": 3, "approx": 3, "linalg": 2},
}
HOMES = {"sympy": {"symbolic"}, "skfem": {"fem", "formats"}}
MOST_FILES = 13
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "rbeim").rglob("*.py")
}


def imports(path):
    """Dotted names, also of imports inside functions and of those for type checkers alone."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in MODULES else node.module


def test_imports_run_down_the_floors():
    for name, path in MODULES.items():
        if name in ("rbeim", "rbeim.__main__"):
            continue
        package = name.split(".")[1]
        for first, *rest in (each.split(".") for each in imports(path)):
            assert package in HOMES.get(first, {package}), (path, first)
            if first == "rbeim" and rest and rest[0] != package:
                here, there = FLOORS.get(package, 1), FLOORS.get(rest[0], 1)
                assert there < here or there == here in (1, 6), (path, rest)


def test_no_files_import_each_other_in_a_circle():
    # The package's own __init__ imports nothing until a name is asked for.
    graph = {name: set(imports(path)) & set(MODULES) for name, path in MODULES.items()}
    graph["rbeim"] = set()
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


def test_a_folder_holds_about_a_dozen_files():
    for folder in {path.parent for path in MODULES.values()}:
        assert len(list(folder.glob("[!_]*.py"))) <= MOST_FILES, folder


def test_loading_and_querying_import_no_heavy_package():
    program = f"""
import sys, rbeim
model = rbeim.load({str(ROOT / "tests" / "format1" / "hp.h5")!r})
model.solve([1, 0.5]).field(), model.solve_many([[1, 0.5]]), model.gradient([1, 0.5])
print(*{{"skfem", "sympy", "matplotlib", "meshio", "rbeim.fem"}} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == ""


def test_every_package_goes_into_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(f.parent.relative_to(ROOT).parts) for f in ROOT.glob("rbeim/**/__init__.py")}
    assert set(listed) == found | {"rbeim.problems"}
