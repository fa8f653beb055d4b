"""A C file and its header, and what an FMU needs to know of them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from rbeim.online.export import routines, text
from rbeim.online.export.routines import Features, Section
from rbeim.online.export.tables import Table, member, struct
from rbeim.online.text import labelled
from rbeim.parameters import Space


@dataclass(frozen=True)
class Variable:
    """An input with its range, or a `member` of the answer, under the user's name for it."""

    name: str
    unit: str | None = None
    member: str = ""
    about: str = ""
    low: float | None = None
    high: float | None = None
    start: float = 0.0


def error_of(variable: Variable, member: str) -> Variable:
    """The error figure of a variable, which is this `member` of the answer."""
    name = variable.name
    return Variable(f"{name}_error", variable.unit, member, f"The error figure of {name}")


def parameters_of(space: Space) -> list[Variable]:
    """One for each column of a row, which starts at its reference."""
    numbers = np.column_stack([space.box.low, space.box.high, space.reference]).astype(float)
    return [
        Variable(name, unit, low=low, high=high, start=start)
        for name, unit, (low, high, start) in zip(
            space.columns, space.units, numbers.tolist(), strict=True
        )
    ]


@dataclass(frozen=True)
class External:
    """A function of some `arguments` that the user links: its `name`, and its `symbol` in C."""

    name: str
    symbol: str
    arguments: int


@dataclass(frozen=True)
class Program:
    """All that is written of a model or an observer, still under the name `NAME`."""

    # The C file
    features: Features
    sections: Sequence[Section]
    tables: Sequence[Table]
    enums: Sequence[type[IntEnum]]  # whose members the routines read

    # The header
    interface: str  # the file in `c/` that has its types and its functions
    about: Sequence[str]  # lines of text for its head
    sizes: Mapping[str, float]
    statuses: Sequence[IntEnum]
    labels: Mapping[str, Sequence[Variable]]  # by their kind, such as "output"
    externals: Sequence[External]
    scratch_type: str
    scratch: Mapping[str, int | None]  # the length of each member, or None for one number
    integer_scratch: Sequence[str]  # the members that are not reals

    # An FMU's inputs, its real outputs, and those that are true or false
    inputs: Sequence[Variable]
    results: Sequence[Variable]
    flags: Sequence[Variable]

    def _work(self, code: str) -> str:
        """The type of the scratch that the code uses. A keyword of C++ has a `_` after it."""
        members = [
            member(name, name not in self.integer_scratch, self.scratch[name.rstrip("_")])
            for name in sorted(set(re.findall(r"\bwork->(\w+)", code)))
        ]
        return struct(members, self.scratch_type)

    def _constants(self, code: str) -> str:
        """The members of the enums that the code reads, as `CLUSTER_ORDER` and `CLUSTER_COUNT`."""
        words, values = set(re.findall(r"\w+", code)), {}
        for kind in self.enums:
            for name, value in [*kind.__members__.items(), ("COUNT", len(kind))]:
                if (word := f"{kind.__name__.upper()}_{name}") in words:
                    values[word] = int(value)
        return routines.defines(values)

    def _labels(self, name: str) -> tuple[str, str]:
        """The declarations and the definitions of the names, the units and the ranges."""
        pairs = []
        for kind, variables in self.labels.items():
            if variables:
                pairs.append(text.strings(f"{name}_{kind}_names", [v.name for v in variables]))
                units = [each.unit or "" for each in variables]
                pairs.append(text.strings(f"{name}_{kind}_units", units))
        for end in ("low", "high") if self.labels["parameter"] else ():
            values = np.array([getattr(each, end) for each in self.labels["parameter"]])
            head = f"const double {name}_{end}[{len(values)}]"
            pairs.append((f"extern {head};", f"{head} = {text.numbers(values)};"))
        return "\n".join(pair[0] for pair in pairs), "\n".join(pair[1] for pair in pairs)

    def _about(self) -> str:
        lines = list(self.about)
        for kind, variables in self.labels.items():
            for index, each in enumerate(variables):
                ends = "" if each.low is None else f", from {each.low!r} to {each.high!r}"
                lines.append(f"{kind}s[{index}]: {labelled(each.name, each.unit)}{ends}")
        return text.comment(lines)

    def _externals(self, name: str) -> str:
        return "\n".join(
            f"double {each.symbol.replace('NAME', name, 1)}"
            f"({', '.join(['double'] * each.arguments)}); {text.comment([each.name])}"
            for each in self.externals
        )

    def _header(self, code: str) -> str:
        """With the slots for users' text still open."""
        interface = {"INTERFACE": routines.stored(self.interface).strip()}
        template = routines.filled(routines.stored("header.h"), interface)
        statuses = ",\n".join(f"    NAME_{each.name} = {each.value}" for each in self.statuses)
        slots = {
            "SIZES": routines.defines({f"NAME_{k}": value for k, value in self.sizes.items()}),
            "STATUSES": f"enum {{\n{statuses}\n}};",
            "WORK": self._work(code),
        }
        return routines.filled(routines.decided(template, self.features), slots)

    def written(self, name: str, header_file: str) -> tuple[str, str]:
        """The C file and its header."""
        body = routines.linked(self.sections, self.features)
        code = routines.without_comments(body)
        tables = [table.written_for(code) for table in self.tables]
        header, *parts = routines.named(
            name, self._header(code), self._constants(code), *tables, body
        )
        # Users' text comes last, so that nothing above can read it as code.
        declared, defined = self._labels(name)
        head = [
            f"/* Exported by rbeim. {text.remark(header_file)} says how to call it. */",
            f'#include "{header_file}"',
            routines.stored("platform.c").strip(),
            defined,
        ]
        slots = {"ABOUT": self._about(), "LABELS": declared, "EXTERNALS": self._externals(name)}
        return "\n\n".join(filter(None, head + parts)) + "\n", routines.filled(header, slots)
