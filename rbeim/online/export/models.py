"""A reduced model as a C program: its features, its tables and the sizes of its scratch."""

import math
from dataclasses import fields
from importlib import import_module
from typing import Any

import numpy as np

from rbeim.errors import InputError
from rbeim.online.contents import Contents
from rbeim.online.export import routines, tapes
from rbeim.online.export.program import Program, Variable
from rbeim.online.export.routines import Section
from rbeim.online.export.tables import Record, Table, record_of
from rbeim.online.kernels.data import layout
from rbeim.online.kernels.data.layout import Method, Status
from rbeim.online.kernels.data.scratch import SCRATCH, plan
from rbeim.online.runtime import Runtime
from rbeim.online.stepper import Stepper, _is_trained_in_time
from rbeim.tape import Op

# Callees first. Each names the module of `rbeim.online.kernels` that its file in `c/` follows.
_KERNELS = (
    "factoring",
    "coefficients",
    "tensors",
    "solver",
    "starts",
    "outputs",
    "results",
    "errors.pointwise",
    "errors.stability",
    "errors.inf_sup",
    "errors.saddle",
    "errors.gains",
    "errors.hierarchy",
    "errors.remainders",
    "errors.round_off",
    "errors.figures",
    "errors.resonance",
    "steady",
    "errors.trajectory",
    "transient",
    "entries",
)
# The members of the layout that this package reads in Python, so that no C routine names them.
_GENERATED = {"code", "constants", "tapes", "factors", "data", "low", "high"}
_GENERATED |= {"parts", "quadratic", "exact", "blockwise"}


def _sections(generated: str) -> list[Section]:
    first = [Section(routines.stored(f"{name}.c")) for name in ("layout", "dense", "functions")]
    kernels = [
        Section(
            routines.stored(f"{name.split('.')[-1]}.c"),
            import_module(f"rbeim.online.kernels.{name}"),
        )
        for name in _KERNELS
    ]
    return [*first, Section(generated), *kernels, Section(routines.stored("stepper.c"))]


def _features(contents: Contents, has_externals: bool, has_basis: bool) -> dict[str, bool]:
    frame, cells = contents.reduced.frame, contents.reduced.cells
    methods = {each.method for each in contents.reduced.stabilities}
    derived = frame.code[frame.tapes[0, 1] : frame.tapes[frame.stateful, 1], 0]

    def in_a_cell(name: str) -> bool:
        return any(len(getattr(cell, name)) for cell in cells)

    features = {
        "BASIS": has_basis,
        "BLOCKS": frame.blockwise,
        "CELLS": len(cells) > 1,
        "CLUSTERS": Method.POINTWISE in methods,
        "COMPLEX_OUTPUTS": frame.imaginary.any(),
        "COMPLIANCE": frame.compliant.any(),
        "CONSTANT_STIFFNESS": not (frame.newton or frame.timed_stiffness),
        "CONSTRAINTS": Method.CONSTRAINTS in methods,
        "EXPLICIT_SHARE": frame.implicitness < 1,
        "EXTERNALS": has_externals,
        "EXTERNAL_SLOPES": (derived == Op.EXTERNAL).any(),
        "FIELDS": frame.fields > 1,
        "GROUPS": len(frame.components) > frame.stateful,
        "INF_SUP": len(frame.wave_norms),
        "MOVING_MESH": "shape" in contents.mesh,
        "MULTIPLIERS": frame.constrained.any(),
        "NEWTON": frame.newton,
        "NOISE_GRAMS": in_a_cell("noise_grams"),
        "NONLINEAR_GROUPS": frame.nonlinear,
        "ORIENTATION": any(cell.orientation for cell in cells),
        "OUTPUTS": len(frame.compliant),
        "OUTPUT_WEIGHTS": frame.stateful > frame.nonlinear,
        "PEAKS": frame.peaks.any(),
        "PROOF": frame.exact,
        "QUADRATIC_OUTPUTS": in_a_cell("quadratics"),
        "QUADRATURE": in_a_cell("tail"),
        "REMAINDERS": in_a_cell("remainder_factors"),
        "RESONANCES": frame.resonant,
        "SADDLE": len(frame.saddle),
        "STATES": frame.stateful,
        "STEPS": frame.steps,
        "TENSORS": frame.quadratic,
        "TRAINED_TIME": _is_trained_in_time(frame),
    }
    return {name: bool(value) for name, value in features.items()}


def _layout_tables(contents: Contents) -> list[Table]:
    frame, reduced = contents.reduced.frame, contents.reduced
    bounds = [record_of(each) for each in reduced.stabilities]
    return [
        Table("Frame", "frame", record_of(frame, newton=frame.newton)),
        Table("Stability", "stabilities", bounds, r"\bstabilit(?:y|ies)->"),
        Table("Cell", "cells", [record_of(c) for c in reduced.cells], r"CELL->|cells\[\S+?\]\."),
    ]


def unknown_members(contents: Contents) -> dict[str, list[Any]]:
    """The members of the layout that no C routine reads, each with its values in this model."""
    code = routines.without_comments("".join(each.code for each in _sections("")))
    reduced, found = contents.reduced, {}
    sources: list[Any] = [[reduced.frame], reduced.stabilities, reduced.cells]
    for table, records in zip(_layout_tables(contents), sources, strict=True):
        known = table.read_by(code)[0] | _GENERATED
        for name in {each.name for each in fields(records[0])} - known:
            found[f"{table.kind}.{name}"] = [getattr(each, name) for each in records]
    return found


def _refuse_unknown_members(contents: Contents) -> None:
    """A member that is empty, or the number zero, says that the model lacks what it describes."""
    for name, values in sorted(unknown_members(contents).items()):
        if any(each.size if isinstance(each, np.ndarray) else each for each in values):
            raise InputError(f"this model cannot be exported: the C has no routine for its {name}")


def _scratch(contents: Contents) -> dict[str, int]:
    frame, cells = contents.reduced.frame, contents.reduced.cells
    plans = [plan(frame, contents.reduced.stabilities, cell)[0][:, 1:] for cell in cells]
    lengths = np.max([each.prod(axis=1) for each in plans], axis=0).tolist()
    components = int(frame.components.max(initial=1))
    return dict(zip(SCRATCH, lengths, strict=True)) | {
        "values": components,  # a tape runs at one point at a time, in variables of its own
        "adjoints": components * max(cell.states.shape[1] for cell in cells),
        "argument_sizes": int(np.diff(frame.tapes)[:, 0].max()),
    }


def _basis(contents: Contents) -> Table:
    vectors = np.vstack([each.read() for each in contents.bases])
    firsts = np.cumsum([0, *(each.shape[0] for each in contents.bases)])
    return Table("Basis", "basis", Record({"vectors": vectors, "first_vectors": firsts}))


def _transfers(contents: Contents) -> Table:
    """For each pair of cells: the fit of a state, and then each field's loss as a square matrix."""
    stepper = Stepper(Runtime(contents, dict.fromkeys(contents.functions, math.nan.__add__)))
    count, blocks = len(contents.bases), []
    for old, new in np.ndindex(count, count):
        fields = range(contents.reduced.frame.fields if old != new else 0)
        pairs = [stepper._transfer(old, new, field) for field in fields]
        losses = [np.pad(loss, [(0, loss.shape[1] - len(loss)), (0, 0)]) for _, loss in pairs]
        blocks.append(np.vstack([sum(fit for fit, _ in pairs), *losses]) if pairs else np.zeros(0))
    starts = np.cumsum([0, *(block.size for block in blocks)])
    matrices = np.concatenate([block.ravel() for block in blocks])
    return Table("Transfers", "transfers", Record({"matrices": matrices, "starts": starts}))


def _outputs(contents: Contents) -> list[Variable]:
    """A complex output is two: its real part, and then its imaginary part."""
    names, imaginary = iter(contents.outputs), [*contents.reduced.frame.imaginary, 0]
    found, name = [], ""
    for index, is_imaginary in enumerate(imaginary[:-1]):
        name = name if is_imaginary else next(names)
        part = "_imag" if is_imaginary else "_real" if imaginary[index + 1] else ""
        unit = contents.units["outputs"].get(name)
        found.append(Variable(name + part, unit, f"outputs[{index}]"))
    return found


def _declarations(externals: tapes.Externals) -> str:
    return "\n".join(
        f"double {name}({', '.join(['double'] * count)});" for (_, count), name in externals.items()
    )


def program(contents: Contents, about: list[str], has_basis: bool) -> Program:
    """`about` are lines for the head of the header."""
    _refuse_unknown_members(contents)
    frame, cells, space = contents.reduced.frame, contents.reduced.cells, contents.space
    externals = tapes.external_names(frame, contents.functions)
    scratch, tables = _scratch(contents), _layout_tables(contents)
    outputs = _outputs(contents)
    sizes: dict[str, float] = {
        "PARAMETERS": space.dimension,
        "OUTPUTS": len(outputs),
        "FIELDS": frame.fields,
        "CELLS": len(cells),
        "SIZE": max(cell.size for cell in cells),
        "KNOWN": max(cell.known for cell in cells),
        "DOFS": contents.report.dofs * frame.parts,
    }
    if frame.steps:
        sizes |= {"STEPS": frame.steps, "TIME_STEP": frame.step, "TOTALS": scratch["totals"]}
        tables += [_transfers(contents)] if len(cells) > 1 else []
    ranges = zip(space.box.low.tolist(), space.box.high.tolist(), space.reference, strict=True)
    parameters = [
        Variable(name, unit, low=low, high=high, start=float(start))
        for name, unit, (low, high, start) in zip(space.columns, space.units, ranges, strict=True)
    ]
    errors = [
        Variable(
            f"{each.name}_error", each.unit, f"output_errors[{i}]", "The output's error figure"
        )
        for i, each in enumerate(outputs)
    ]
    figures = [
        Variable("error", None, "error", "The field's distance to the finite element solution"),
        Variable("relative_error", None, "relative_error", "That, over the field's norm"),
    ]
    return Program(
        header="model.h",
        slots={"EXTERNALS": _declarations(externals)},
        features=_features(contents, bool(externals), has_basis),
        sections=_sections(tapes.written(frame, externals)),
        tables=[*tables, _basis(contents)] if has_basis else tables,
        scratch=scratch,
        integer_scratch=("cell", "pivots", "leaders"),
        sizes=sizes,
        statuses=[each for each in Status if each is not Status.FOLDED],
        enums=[Method, layout.Orientation, layout.Cluster, layout.Anchor, layout.Gap,
               layout.Brezzi, layout.Total],
        about=about,
        labels={
            "parameter": parameters,
            "output": outputs,
            "field": [Variable(n, contents.units["fields"].get(n)) for n in contents.fields],
        },
        inputs=parameters,
        results=[*outputs, *errors, *figures],
        flags=[Variable("certified", None, "certified", "Whether the errors are proven bounds")],
        functions=[contents.functions[index] for index, _ in externals],
    )  # fmt: skip
