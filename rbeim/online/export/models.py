"""A reduced model as a C program: its features, its tables and the sizes of its scratch."""

import math
from collections.abc import Sequence
from dataclasses import fields
from importlib import import_module
from typing import Any

import numpy as np

from rbeim.compiled.quads import QUAD
from rbeim.errors import InputError
from rbeim.online.contents import Contents
from rbeim.online.engine import Reduced
from rbeim.online.export import routines, tapes
from rbeim.online.export.program import Program, Variable, parameters_of
from rbeim.online.export.routines import Section
from rbeim.online.export.tables import Record, Table, record_of
from rbeim.online.kernels.data import layout
from rbeim.online.kernels.data.layout import Cell, Frame, Method, Status
from rbeim.online.kernels.data.memory import _is_varying
from rbeim.online.kernels.data.scratch import _ORDERS, SCRATCH, plan
from rbeim.online.kernels.factoring import padded
from rbeim.online.runtime import Runtime
from rbeim.online.stepper import Stepper, _risks_past_the_end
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
_BAND = 16  # rows of a residual whose sums stay in registers together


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


def _systems(reduced: Reduced) -> list[Cell]:
    """The cells, and then the dual problems of each in turn."""
    return [*reduced.cells, *(dual.cell for duals in reduced.duals for dual in duals)]


def _is_triangle_enough(frame: Frame) -> bool:
    """Whether the stiffness is symmetric, and nothing but one factorisation reads it."""
    is_read = frame.steps or frame.newton or frame.resonant or frame.constrained.any()
    return bool(frame.symmetric and not is_read)


def _cell_record(frame: Frame, cell: Cell, **links: int) -> Record:
    """With the large tables in the order in which the C reads them, and without what it skips.

    `triangles` has each column of each term from its diagonal block down. `c/residual.c` says how
    the residual's bands are stored.
    """
    columns, rows = np.indices(cell.stiffness.shape[1:])
    is_kept = rows >= (columns - cell.known) // QUAD * QUAD
    starts = range(0, cell.lengths.max(initial=0), _BAND)
    firsts = np.array([np.argmax(cell.lengths > start) for start in starts], dtype=int)

    def banded(blocks: np.ndarray) -> np.ndarray:
        filled = blocks * (np.arange(blocks.shape[2]) < cell.lengths[:, None, None])
        bands = (filled[w:, :, at : at + _BAND] for w, at in zip(firsts, starts, strict=True))
        return np.concatenate([np.zeros(0), *bands], axis=None)

    return record_of(
        cell,
        varying=_is_varying(frame, cell),
        triangles=cell.stiffness[:, is_kept],
        triangle_entries=is_kept.sum(),
        residual_stiffness=banded(cell.residual_stiffness),
        residual_mass=banded(cell.residual_mass),
        band=_BAND,
        bands=len(firsts),
        band_columns=firsts,
        **links,
    )


def _features(contents: Contents, has_externals: bool, has_basis: bool) -> dict[str, bool]:
    frame, cells = contents.reduced.frame, _systems(contents.reduced)
    methods = {each.method for each in contents.reduced.stabilities}
    derived = frame.code[frame.tapes[0, 1] : frame.tapes[frame.stateful, 1], 0]

    def in_a_cell(name: str) -> bool:
        return any(len(getattr(cell, name)) for cell in cells)

    features = {
        "ANCHORS": len(frame.anchors),
        "BASIS": has_basis,
        "BLOCKS": frame.blockwise,
        "CELLS": len(contents.reduced.cells) > 1,
        "CLUSTERS": Method.POINTWISE in methods,
        "COMPLEX_OUTPUTS": frame.imaginary.any(),
        "COMPLIANCE": frame.compliant.any(),
        "CONSTRAINTS": Method.CONSTRAINTS in methods,
        "DUALS": any(contents.reduced.duals),
        "EXPLICIT_SHARE": frame.implicitness < 1,
        "EXTERNALS": has_externals,
        "EXTERNAL_SLOPES": (derived == Op.EXTERNAL).any(),
        "FIELDS": frame.fields > 1,
        "GROUPS": len(frame.components) > frame.stateful,
        "INF_SUP": len(frame.wave_norms),
        "LAST_TIME": _risks_past_the_end(frame, cells[0]),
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
        "SEVERAL_SYSTEMS": len(cells) > 1,
        "STATES": frame.stateful,
        "STEPS": frame.steps,
        "TENSORS": frame.quadratic,
        "TRIANGLE": _is_triangle_enough(frame) and not any(contents.reduced.duals),
        "TRUNCATION": any(cell.mixing.shape[1] for cell in cells),
        "WHOLE_RESIDUAL": not all(cell.mixing.shape[1] for cell in cells),
    }
    return {name: bool(value) for name, value in features.items()}


def _layout_tables(contents: Contents) -> list[Table]:
    frame, reduced = contents.reduced.frame, contents.reduced
    counts = [len(each) for each in reduced.duals] or [0] * len(reduced.cells)
    cells = [
        _cell_record(
            frame, cell, duals=counts[i], first_dual=len(counts) + sum(counts[:i]), output=0
        )
        for i, cell in enumerate(reduced.cells)
    ] + [
        _cell_record(frame, dual.cell, duals=0, first_dual=0, output=dual.output)
        for duals in reduced.duals
        for dual in duals
    ]
    bounds = [record_of(each) for each in reduced.stabilities]
    return [
        Table("Frame", "frame", record_of(frame, newton=frame.newton, orders=_ORDERS)),
        Table("Stability", "stabilities", bounds, r"\bstabilit(?:y|ies)->"),
        Table("Cell", "cells", cells, r"CELL->|cells\[[^]]+\]\."),
    ]


def unknown_members(contents: Contents) -> dict[str, list[Any]]:
    """The members of the layout that nothing here reads, each with its values in this model."""
    code = routines.without_comments("".join(each.code for each in _sections("")))
    reduced = contents.reduced
    frame, stability, cell = (t.read_by(code)[0] | _GENERATED for t in _layout_tables(contents))
    kinds: dict[str, tuple[Sequence[Any], set[str]]] = {
        "Reduced": ([reduced], {"frame", "stabilities", "cells", "duals"}),
        "Dual": ([dual for duals in reduced.duals for dual in duals], {"output", "cell"}),
        "Frame": ([reduced.frame], frame),
        "Stability": (reduced.stabilities, stability),
        "Cell": (_systems(reduced), cell),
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


def _scratch(contents: Contents) -> dict[str, int]:
    frame, cells = contents.reduced.frame, _systems(contents.reduced)
    duals = max(map(len, contents.reduced.duals), default=0)
    plans = [plan(frame, contents.reduced.stabilities, cell, duals)[0][:, 1:] for cell in cells]
    lengths = np.max([each.prod(axis=1) for each in plans], axis=0).tolist()
    components = int(frame.components.max(initial=1))
    size, factors = padded(max(cell.size for cell in cells)), 2 if frame.steps else 1
    return dict(zip(SCRATCH, lengths, strict=True)) | {
        "factor": factors * (2 * size + 1) * size,
        "pivots": factors * (size + 1),
        "room": size,
        "mode": max(cell.known + cell.size for cell in cells),
        "products": max(math.prod(cell.residual_stiffness.shape[:2]) for cell in cells),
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
        scratch_type="NAME_scratch",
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
