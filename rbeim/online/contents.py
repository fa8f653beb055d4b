"""All that a model holds, and its tree in the file. docs/file-format.md describes that tree."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from rbeim.online.checks import check
from rbeim.online.derived import DerivedField, read_derived
from rbeim.online.engine import Reduced
from rbeim.online.kernels.data.layout import Cell, Dual, Frame, Stability
from rbeim.online.migration import migrate
from rbeim.online.report import Report
from rbeim.parameters import Range, Space
from rbeim.storage import Bulk


@dataclass(frozen=True, eq=False)
class Contents:
    """Each cell's basis is (width, dofs), with two numbers for a complex dof.

    `mesh` is the tree that `fem.space.geometry` makes.

    `units` holds those that were given, by name, under "outputs" and under "fields".
    """

    space: Space
    outputs: tuple[str, ...]
    functions: tuple[str, ...]
    reduced: Reduced
    bases: tuple[Bulk, ...]
    mesh: Mapping[str, Any]
    report: Report
    fields: tuple[str, ...]
    units: Mapping[str, Mapping[str, str]]
    derived: Mapping[str, DerivedField]


def _members(source: Any) -> dict[str, Any]:
    return {each.name: getattr(source, each.name) for each in fields(source)}


def to_tree(contents: Contents) -> dict[str, Any]:
    reduced, report = contents.reduced, _members(contents.report)
    arrays = {name: value for name, value in report.items() if isinstance(value, np.ndarray)}
    return {
        "parameters": [{"name": name, **_members(r)} for name, r in contents.space.items()],
        "outputs": contents.outputs,
        "functions": contents.functions,
        "fields": contents.fields,
        "units": [contents.units],
        "derived": {str(index): each.tree for index, each in enumerate(contents.derived.values())},
        "frame": _members(reduced.frame),
        "stiffness_stability": _members(reduced.stabilities[0]),
        "mass_stability": _members(reduced.stabilities[1]),
        "field_stabilities": {
            str(index): _members(each) for index, each in enumerate(reduced.stabilities[2:])
        },
        "cells": {
            str(index): _members(cell) | {"basis": basis}
            for index, (cell, basis) in enumerate(zip(reduced.cells, contents.bases, strict=True))
        },
        "duals": {
            str(index): {
                str(number): _members(dual.cell) | {"output": dual.output}
                for number, dual in enumerate(duals)
            }
            for index, duals in enumerate(reduced.duals)
        },
        "mesh": contents.mesh,
        # A list is stored as JSON, which keeps users' names out of HDF5 paths.
        "report": arrays | {"summary": [{k: v for k, v in report.items() if k not in arrays}]},
    }


def _names(given: Any) -> tuple[str, ...]:
    if not all(isinstance(name, str) for name in given) or len(set(given)) != len(given):
        raise ValueError("names must be distinct text")
    return tuple(given)


def _units(given: Any) -> dict[str, dict[str, str]]:
    units = {kind: dict(given[kind]) for kind in ("outputs", "fields")}
    if not all(isinstance(unit, str) for each in units.values() for unit in each.values()):
        raise ValueError("units must be text")
    return units


def _numbered(groups: dict[str, Any]) -> list[Any]:
    return [groups[str(index)] for index in range(len(groups))]


def from_tree(tree: dict[str, Any]) -> Contents:
    """Raises ValueError, KeyError or TypeError for a tree that the kernels could not trust."""
    migrate(tree)
    names = _names([entry.pop("name") for entry in tree["parameters"]])
    if sum(entry["size"] or 1 for entry in tree["parameters"]) != len(tree["frame"]["low"]):
        raise ValueError("the parameters and their bounds differ in number")
    space = Space({name: Range(**r) for name, r in zip(names, tree["parameters"], strict=True)})
    groups = _numbered(tree["cells"])
    bases = tuple(group.pop("basis") for group in groups)
    bounds = (
        tree["stiffness_stability"],
        tree["mass_stability"],
        *_numbered(tree["field_stabilities"]),
    )
    stabilities = tuple(Stability(**each) for each in bounds)
    duals = tuple(
        tuple(Dual(each.pop("output"), Cell(**each)) for each in _numbered(of_cell))
        for of_cell in _numbered(tree["duals"])
    )
    cells = tuple(Cell(**each) for each in groups)
    reduced = Reduced(Frame(**tree["frame"]), stabilities, cells, duals)
    summary = tree["report"].pop("summary")[0]
    report = Report(**summary, **tree["report"])
    outputs, functions = _names(tree["outputs"]), _names(tree["functions"])
    check(reduced, space, len(outputs), len(functions))
    if len(named := _names(tree["fields"])) != reduced.frame.fields:
        raise ValueError("the fields and their names differ in number")
    for cell, basis in zip(reduced.cells, bases, strict=True):
        shape = cell.known + cell.size, report.dofs * reduced.frame.parts
        if not isinstance(basis, Bulk) or basis.shape != shape or basis.dtype != np.float64:
            raise ValueError("a basis does not fit its cell")
    unknowns = report.dofs * reduced.frame.parts
    derived = read_derived(_numbered(tree["derived"]), space.dimension, unknowns, functions)
    _names([*named, *derived])
    units, mesh = _units(tree["units"][0]), dict(tree["mesh"])
    return Contents(space, outputs, functions, reduced, bases, mesh, report, named, units, derived)
