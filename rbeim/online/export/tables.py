"""Arrays as constant C structs. They hold no pointer, so they can stay in read-only memory."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from rbeim.errors import InputError
from rbeim.online.export import text
from rbeim.online.kernels.dense import padded

_MOST_ENTRIES = 2**31 - 1  # an index is an int
_LONG = 64  # entries of an array whose alignment matters


@dataclass(frozen=True)
class Record:
    """Numbers and arrays by name, and the `lengths` of the arrays' axes by name."""

    members: Mapping[str, Any]
    lengths: Mapping[str, int] = field(default_factory=dict)


def record_of(source: Any, **more: Any) -> Record:
    """Of a dataclass whose arrays name their axes, as those of the layout do."""
    members = {each.name: getattr(source, each.name) for each in fields(source)}
    lengths = {
        axis: length
        for each in fields(source)
        if each.metadata and members[each.name] is not None
        for axis, length in zip(each.metadata["axes"], members[each.name].shape, strict=True)
    }
    return Record(members | more, lengths)


@dataclass(frozen=True)
class Table:
    """A `variable` of the struct type `kind`: one record, or an array of them.

    The code reaches a member through the pattern `access`, and an axis's length under `n.`.
    """

    kind: str
    variable: str
    records: Record | Sequence[Record]
    access: str = ""

    def read_by(self, code: str) -> tuple[set[str], set[str]]:
        """The members, and the axes, that the code reads."""
        access = self.access or rf"\b{self.variable}\."
        found = re.findall(rf"(?:{access})(n\.)?(\w+)", code)
        return {name for n, name in found if not n}, {name for n, name in found if n}

    def written_for(self, code: str) -> str:
        """The type and the definition, with only what the code reads."""
        members, axes = map(sorted, self.read_by(code))
        if not (members or axes):
            return ""
        records = [self.records] if isinstance(self.records, Record) else self.records
        lines = [f"struct {{ int {', '.join(axes)}; }} n;"] if axes else []
        lines += [_declared(name, [each.members[name] for each in records]) for name in members]
        values = ", ".join(_initialiser(each, members, axes) for each in records)
        if not isinstance(self.records, Record):
            values = f"{{{values}}}"
        count = "" if isinstance(self.records, Record) else f"[{len(records)}]"
        return (
            f"{struct(lines, self.kind)}\n\n"
            f"static const {self.kind} {self.variable}{count} = {values};"
        )


def member(name: str, is_real: bool, length: int | None) -> str:
    """The declaration of an array, or of one number. Reals fill whole quads."""
    if length is None:
        return f"{'double' if is_real else 'int'} {name};"
    return f"double {name}[{padded(length or 1)}];" if is_real else f"int {name}[{length or 1}];"


def struct(members: Sequence[str], kind: str) -> str:
    """Arrays of reals come first, so that each is as well aligned as the struct."""
    ordered = sorted(members, key=lambda each: not (each.startswith("double") and "[" in each))
    return "typedef struct {\n" + "".join(f"    {each}\n" for each in ordered) + f"}} {kind};"


def _declared(name: str, values: Sequence[Any]) -> str:
    is_real = np.asarray(values[0]).dtype.kind == "f"
    if not isinstance(values[0], np.ndarray):
        return member(name, is_real, None)
    if (size := max(each.size for each in values)) > _MOST_ENTRIES:
        raise InputError(f"the table {name!r} has {size:,} entries, which is too many for C")
    declared = member(name, is_real, size)
    return declared.replace(";", " ON_A_LINE;") if is_real and size >= _LONG else declared


def _initialiser(record: Record, members: Sequence[str], axes: Sequence[str]) -> str:
    values = {"n": text.rows((f".{axis} = {record.lengths[axis]}" for axis in axes), 4)}
    for name in members:
        value = record.members[name]
        is_array = isinstance(value, np.ndarray)
        values[name] = text.numbers(value, 4) if is_array else text.number(value)
    lines = (f"    .{name} = {value},\n" for name, value in values.items() if axes or name != "n")
    return "{\n" + "".join(lines) + "}"
