"""A reduced model as a C program: its features, its tables and the sizes of its scratch."""

from dataclasses import fields
from importlib import import_module
from typing import Any

import numpy as np

from rbeim.errors import InputError
from rbeim.online.contents import Contents
from rbeim.online.export import routines, tapes
from rbeim.online.export.program import Program, Variable, parameters_of
from rbeim.online.export.routines import Section
from rbeim.online.export.tables import Record, Table, record_of
from rbeim.online.kernels.data import layout
from rbeim.online.kernels.data.layout import Method, Status
from rbeim.online.kernels.data.memory import _is_varying
from rbeim.online.kernels.data.scratch import SCRATCH, plan
from rbeim.online.runtime import Runtime
from rbeim.online.stepper import Stepper, _is_trained_in_time
from rbeim.online.text import unused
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
    "errors.residual",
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
_GENERATED |= {"parts", "blockwise"}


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
        "ANCHORS": len(frame.anchors),
        "BASIS": has_basis,
        "BLOCKS": frame.blockwise,
        "CELLS": len(cells) > 1,
        "CLUSTERS": Method.POINTWISE in methods,
        "COMPLEX_OUTPUTS": frame.imaginary.any(),
        "COMPLIANCE": frame.compliant.any(),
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
        "TRUNCATION": any(cell.mixing.shape[1] for cell in cells),
        "WHOLE_RESIDUAL": not all(cell.mixing.shape[1] for cell in cells),
    }
    return {name: bool(value) for name, value in features.items()}


def _layout_tables(contents: Contents) -> list[Table]:
    frame, reduced = contents.reduced.frame, contents.reduced
    cells = [record_of(each, varying=_is_varying(frame, each)) for each in reduced.cells]
    bounds = [record_of(each) for each in reduced.stabilities]
    return [
        Table("Frame", "frame", record_of(frame, newton=frame.newton)),
        Table("Stability", "stabilities", bounds, r"\bstabilit(?:y|ies)->"),
        Table("Cell", "cells", cells, r"CELL->|cells\[\S+?\]\."),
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
    size, factors = max(cell.size for cell in cells), 2 if frame.steps else 1
    return dict(zip(SCRATCH, lengths, strict=True)) | {
        "factor": factors * 2 * size * (size + 3),
        "pivots": factors * size,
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
    stepper = Stepper(Runtime(contents, dict.fromkeys(contents.functions, abs)))  # none is called
    count, blocks = len(contents.bases), []
    for old, new in np.ndindex(count, count):
        fields = range(contents.reduced.frame.fields if old != new else 0)
        pairs = [stepper._transfer(old, new, field) for field in fields]
        losses = [np.pad(loss, [(0, loss.shape[1] - len(loss)), (0, 0)]) for _, loss in pairs]
        blocks.append(np.vstack([sum(fit for fit, _ in pairs), *losses]) if pairs else np.zeros(0))
    starts = np.cumsum([0, *(block.size for block in blocks)])
    matrices = np.concatenate([block.ravel() for block in blocks])
    return Table("Transfers", "transfers", Record({"matrices": matrices, "starts": starts}))


def _outputs(contents: Contents) -> tuple[list[Variable], list[Variable]]:
    """The outputs, of which a complex one is two, NAME_re and NAME_im; and each name's error."""
    imaginary = np.append(contents.reduced.frame.imaginary, 0)
    outputs, errors, taken = [], [], set(contents.outputs)
    for name, first in zip(contents.outputs, np.flatnonzero(imaginary[:-1] == 0), strict=True):
        unit, parts = contents.units["outputs"].get(name), [name]
        if imaginary[first + 1]:
            taken.update(parts := [unused(name + end, taken) for end in ("_re", "_im")])
        outputs += [Variable(part, unit, f"outputs[{first + i}]") for i, part in enumerate(parts)]
        errors.append(Variable(f"{name}_error", unit, f"output_errors[{first}]"))
    return outputs, errors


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
    outputs, errors = _outputs(contents)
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
        sizes |= {"STEPS": frame.steps, "TIME_STEP": float(frame.step), "TOTALS": scratch["totals"]}
        tables += [_transfers(contents)] if len(cells) > 1 else []
    parameters = parameters_of(space)
    figures = [
        Variable("error", None, "error", "The field's distance to the finite element solution"),
        Variable("relative_error", None, "relative_error", "That, over the field's norm"),
    ]
    if frame.steps:
        figures.append(Variable("model_time", None, "time", "The time that the outputs belong to"))
    return Program(
        header="model.h",
        slots={"EXTERNALS": _declarations(externals)},
        features=_features(contents, bool(externals), has_basis),
        sections=_sections(tapes.written(frame, externals)),
        tables=[*tables, _basis(contents)] if has_basis else tables,
        scratch={**scratch, "cell": None, "is_spare": None},
        integer_scratch=("cell", "is_spare", "pivots", "leaders"),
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
        functions=sorted({contents.functions[index] for index, _ in externals}),
    )  # fmt: skip
