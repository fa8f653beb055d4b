"""A reduced model as a C program."""

from collections.abc import Sequence
from dataclasses import fields
from importlib import import_module
from typing import Any

import numpy as np

from rbeim.errors import InputError
from rbeim.online.contents import Contents
from rbeim.online.export import routines, tapes
from rbeim.online.export.cells import (
    basis_table,
    layout_tables,
    scratch_lengths,
    systems,
    transfer_table,
)
from rbeim.online.export.features import features_of
from rbeim.online.export.program import External, Program, Variable, error_of, parameters_of
from rbeim.online.export.routines import Section
from rbeim.online.kernels.data.layout import (
    Anchor,
    Brezzi,
    Cluster,
    Gap,
    Method,
    Orientation,
    Status,
    Total,
)
from rbeim.online.text import unused

# Callees first. Each names the module of `rbeim.online.kernels` that its file in `c/` follows.
_KERNELS = (
    "factoring",
    "substitution",
    "tensors",
    "coefficients",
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
    "errors.residual",
    "errors.round_off",
    "errors.duals",
    "errors.figures",
    "errors.resonance",
    "steady",
    "errors.trajectory",
    "errors.dual_steps",
    "transient",
    "entries",
)
# The members of the layout that this package reads in Python, so that no C routine names them.
_GENERATED = {"code", "constants", "tapes", "factors", "data", "low", "high"}
_GENERATED |= {"parts", "blockwise", "lengths"}


def _sections(generated: str) -> list[Section]:
    """All routines, callees first, with the `generated` tapes among them."""
    first = [Section(routines.stored(f"{name}.c")) for name in ("layout", "dense", "functions")]
    kernels = [
        Section(
            routines.stored(f"{name.split('.')[-1]}.c"),
            import_module(f"rbeim.online.kernels.{name}"),
        )
        for name in _KERNELS
    ]
    return [*first, Section(generated), *kernels, Section(routines.stored("stepper.c"))]


def unknown_members(contents: Contents) -> dict[str, list[Any]]:
    """The members of the layout that nothing here reads, each with its values in this model."""
    code = routines.without_comments("".join(each.code for each in _sections("")))
    reduced = contents.reduced
    frame, stability, cell = (t.read_by(code)[0] | _GENERATED for t in layout_tables(contents))
    kinds: dict[str, tuple[Sequence[Any], set[str]]] = {
        "Reduced": ([reduced], {"frame", "stabilities", "cells", "duals"}),
        "Dual": ([dual for duals in reduced.duals for dual in duals], {"output", "cell"}),
        "Frame": ([reduced.frame], frame),
        "Stability": (reduced.stabilities, stability),
        "Cell": (systems(reduced), cell),
    }
    return {
        f"{kind}.{name}": [getattr(each, name) for each in records]
        for kind, (records, known) in kinds.items()
        for name in {member.name for each in records for member in fields(each)} - known
    }


def _refuse_unknown_members(contents: Contents) -> None:
    """A member that is empty, or the number zero, says that the model lacks what it describes."""
    for name, values in sorted(unknown_members(contents).items()):
        if any(each.size if isinstance(each, np.ndarray) else each for each in values):
            raise InputError(f"this model cannot be exported: the C has no routine for its {name}")


def _outputs(contents: Contents) -> tuple[list[Variable], list[Variable]]:
    """The outputs, of which a complex one is two, NAME_re and NAME_im; and each name's error."""
    imaginary = np.append(contents.reduced.frame.imaginary, 0)
    outputs, errors, taken = [], [], set(contents.outputs)
    for name, first in zip(contents.outputs, np.flatnonzero(imaginary[:-1] == 0), strict=True):
        unit, parts = contents.units["outputs"].get(name), [name]
        if imaginary[first + 1]:
            taken.update(parts := [unused(name + end, taken) for end in ("_re", "_im")])
        outputs += [Variable(part, unit, f"outputs[{first + i}]") for i, part in enumerate(parts)]
        errors.append(error_of(Variable(name, unit), f"output_errors[{first}]"))
    return outputs, errors


def _figures(contents: Contents) -> list[Variable]:
    """What an FMU gives beside the outputs and their errors."""
    figures = [
        Variable("error", None, "error", "The field's distance to the finite element solution"),
        Variable("relative_error", None, "relative_error", "That, over the field's norm"),
    ]
    for index, name in enumerate(contents.fields if len(contents.fields) > 1 else ()):
        about = f"The error figure of the field {name}"
        figures.append(Variable(f"field_errors[{name}]", None, f"field_errors[{index}]", about))
    if contents.reduced.frame.steps:
        figures.append(Variable("model_time", None, "time", "The time that the outputs belong to"))
    return figures


def program(contents: Contents, about: list[str], has_basis: bool) -> Program:
    """`about` are lines for the head of the header."""
    _refuse_unknown_members(contents)
    frame, cells, space = contents.reduced.frame, contents.reduced.cells, contents.space
    externals = tapes.external_names(frame, contents.functions)
    scratch, tables = scratch_lengths(contents), layout_tables(contents)
    outputs, errors = _outputs(contents)
    duals = max(map(len, contents.reduced.duals), default=0)
    sizes: dict[str, float] = {
        "PARAMETERS": space.dimension,
        "OUTPUTS": len(outputs),
        "FIELDS": frame.fields,
        "CELLS": len(cells),
        "DUALS": duals if frame.steps else min(duals, 1),  # those that are solved at once
        "SIZE": max(cell.size for cell in cells),
        "KNOWN": max(cell.known for cell in cells),
        "DOFS": contents.report.dofs * frame.parts,
    }
    if frame.steps:
        sizes |= {"STEPS": frame.steps, "TIME_STEP": float(frame.step), "TOTALS": scratch["totals"]}
        tables += [transfer_table(contents)] if len(cells) > 1 else []
    tables += [basis_table(contents)] if has_basis else []
    parameters = parameters_of(space)
    return Program(
        features=features_of(contents, bool(externals), has_basis),
        sections=_sections(tapes.written(frame, externals)),
        tables=tables,
        enums=[Anchor, Brezzi, Cluster, Gap, Method, Orientation, Total],
        interface="model.h",
        about=about,
        sizes=sizes,
        statuses=[each for each in Status if each is not Status.FOLDED],
        labels={
            "parameter": parameters,
            "output": outputs,
            "field": [Variable(n, contents.units["fields"].get(n)) for n in contents.fields],
        },
        externals=[
            External(contents.functions[index], symbol, count)
            for (index, count), symbol in externals.items()
        ],
        scratch_type="NAME_scratch",
        scratch={**scratch, "cell": None, "is_spare": None},
        integer_scratch=("cell", "is_spare", "pivots", "leaders"),
        inputs=parameters,
        results=[*outputs, *errors, *_figures(contents)],
        flags=[Variable("certified", None, "certified", "Whether the errors are proven bounds")],
    )
