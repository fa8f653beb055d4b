"""A digest of all in a system that a full solution depends on, and of nothing else."""

import hashlib
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import rbeim
from rbeim.fem.groups import OUTPUT_ROLES, Group, Law
from rbeim.fem.system import System
from rbeim.tape import Op, Tape
from rbeim.tape.operands import operands

_SOLVER_FILES = ("fem/**/*.py", "linalg/**/*.py", "tape/*.py")


def _members(source: Any, *left_out: str) -> list[Any]:
    """Naming what to leave out means that a member added later counts."""
    return [getattr(source, each.name) for each in fields(source) if each.name not in left_out]


def _digest(value: Any) -> bytes:
    if isinstance(value, np.ndarray):
        digest = hashlib.sha256(f"{value.dtype.str}{value.shape}".encode())
        digest.update(value.ravel().data)
        return digest.digest()
    if sparse.issparse(value):
        value = sparse.csr_array(value)
        return _digest(["sparse", value.shape, value.indptr, value.indices, value.data])
    if is_dataclass(value):
        return _digest(_members(value))
    if isinstance(value, list | tuple):
        return hashlib.sha256(b"[" + b"".join(map(_digest, value))).digest()
    if value is None or isinstance(value, bytes | str | int | float | complex | np.number | Enum):
        return hashlib.sha256(repr(value).encode()).digest()
    raise TypeError(f"a system's {type(value).__name__} has no fingerprint")


def _registers(tape: Tape, data: Any = ()) -> list[bytes]:
    """The digest of the expression in each register, whatever else the tape computes."""
    found: list[bytes] = []
    for op, a, b, c in tape.code.tolist():
        given: Any = None  # which external function is called shows in each entry's seal
        if op == Op.CONSTANT:
            given = tape.constants[a : a + 1]
        elif op in (Op.PARAMETER, Op.STATE):
            given = a
        elif op == Op.DATA:
            given = data[a]
        elif op == Op.INTERPOLATE:
            given = tape.constants[b : b + 2 * c]
        found.append(_digest((op, given, [found[each] for each in operands(op, a, b, c)])))
    return found


@cache
def _program() -> bytes:
    """The code of a full solve: a later release must not build on what an earlier one got wrong."""
    root = Path(rbeim.__file__).parent
    files = [file for pattern in _SOLVER_FILES for file in root.glob(pattern)]
    sources = [file.read_bytes() for file in sorted(files) if file.is_file()]
    return _digest([rbeim.__version__, sources, list(map(version, ("numpy", "scipy", "pyamg")))])


def _jets(group: Group) -> list[np.ndarray]:
    """Those of the basis functions that the group reads; outputs may have added others."""
    read = group.tape.reads(Op.STATE)
    if isinstance(group, Law):
        return [group.jets.values[:, :, i] for i in sorted(read | set(group.tests.tolist()))]
    return [] if group.shapes is None else [group.shapes[i] for i in sorted(read)]


def fingerprint(system: System) -> str:
    """Outputs, names, ranges and the norm are no part of it. Nor is the user's own code."""
    registers = _registers(system.factors)
    incidental: tuple[str, ...] = "factor", "label", "summands"
    pieces = [
        [registers[system.factors.results[piece.factor]], _members(piece, *incidental)]
        for piece in system.pieces
        if piece.role not in OUTPUT_ROLES
    ]
    groups = [
        [
            _registers(group.tape, group.data)[-len(group.tape.results) :],
            _jets(group),
            _members(group, "tape", "data", "shapes", "jets", "label", "entries", "selector"),
        ]
        for group in system.groups
        if group.role not in OUTPUT_ROLES
    ]
    groups += [
        [[registers[r] for r in system.factors.results[e.factors]], _members(e, "factors", "label")]
        for e in system.trilinears
    ]
    kinds = system.gauges.members, system.gauges.occasional
    gauges = [[each.dofs for each in kind] for kind in kinds]
    timed = sorted(role.value for role in system.timed - set(OUTPUT_ROLES))
    done = "space", "factors", "pieces", "groups", "timed", "solver", "trilinears", "gauges"
    incidental = "externals", "outputs", "coercivity", "terms", "fields", "motions", "shape"
    of_proofs = "multipliers", "unity", "halves"
    rest = [gauges, sorted(system.multipliers), _members(system, *done, *incidental, *of_proofs)]
    whole = [_program(), system.space.dimension, pieces, groups, timed, bool(system.solver), rest]
    return _digest(whole).hex()[:32]
