"""Imports run down the floors, and a query loads none of the heavy packages."""

import ast
import subprocess
import sys
import tomllib

from kit import ROOT

FLOORS = {"cli": 5, "view": 5, "offline": 4, "fem": 3, "online": 3, "approx": 2}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_down_the_floors():
    for path in (ROOT / "rbeim").rglob("*.py"):
        package = path.relative_to(ROOT / "rbeim").parts[0]
        if package in ("__init__.py", "__main__.py"):
            continue
        for first, *rest in imports(path):
            assert package == "fem" or first not in ("skfem", "sympy"), path
            if first == "rbeim" and rest and rest[0] != package:
                here, there = FLOORS.get(package, 1), FLOORS.get(rest[0], 1)
                assert there < here or there == here != 3, (path, rest)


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
