"""A C file and its header, and what an FMU needs to know of them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from rbeim.online.export import routines, text
from rbeim.online.export.routines import Features, Section
from rbeim.online.export.tables import Table, member, struct
from rbeim.online.text import labelled
from rbeim.parameters import Space


@dataclass(frozen=True)
class Variable:
    """An input, or a `member` of the answer, under the user's name for it."""

    name: str
    unit: str | None = None
    member: str = ""
    about: str = ""
    low: float | None = None
    high: float | None = None
    start: float = 0.0


def parameters_of(space: Space) -> list[Variable]:
    numbers = np.column_stack([space.box.low, space.box.high, space.reference]).astype(float)
    return [
        Variable(name, unit, low=low, high=high, start=start)
        for name, unit, (low, high, start) in zip(
            space.columns, space.units, numbers.tolist(), strict=True
        )
    ]


@dataclass(frozen=True)
class Program:
    """All that is written, still under the name `NAME`.

    header, slots: the header's file in `c/`, and the code for its own `@SLOT` lines.
    scratch: the length of each member of the `scratch_type`, or None for one number.
    integer_scratch: those of its members that are not reals.
    sizes, statuses, enums: the header's constants, and those that only the routines read.
    about, labels: lines of text, and variables by their kind, such as "output", for the header.
    inputs, results, flags: an FMU's inputs, its real outputs, and those that are true or false.
    functions: the external functions that the program calls.
    """

    header: str
    features: Features
    sections: Sequence[Section]
    tables: Sequence[Table]
    scratch: Mapping[str, int | None]
    sizes: Mapping[str, float]
    statuses: Sequence[IntEnum]
    about: Sequence[str]
    labels: Mapping[str, Sequence[Variable]]
    inputs: Sequence[Variable]
    results: Sequence[Variable]
    flags: Sequence[Variable]
    enums: Sequence[type[IntEnum]] = ()
    integer_scratch: Sequence[str] = ()
    scratch_type: str = "NAME_work"
    functions: Sequence[str] = ()
    slots: Mapping[str, str] = field(default_factory=dict)

    def _work(self, code: str) -> str:
        """A name that is a keyword of C++ has an underscore after it."""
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

    def written(self, name: str, header_file: str) -> tuple[str, str]:
        """The C file and its header."""
        body = routines.linked(self.sections, self.features)
        code = routines.without_comments(body)
        statuses = ",\n".join(f"    NAME_{each.name} = {each.value}" for each in self.statuses)
        slots = {
            **self.slots,
            "SIZES": routines.defines({f"NAME_{k}": value for k, value in self.sizes.items()}),
            "STATUSES": f"enum {{\n{statuses}\n}};",
            "WORK": self._work(code),
            "ABOUT": "@ABOUT",
            "LABELS": "@LABELS",
        }
        header = routines.decided(routines.stored(self.header), self.features)
        header, body = routines.named([routines.filled(header, slots), body], name)
        # Users' text comes last, so that nothing above can read it as code.
        declared, defined = self._labels(name)
        parts = [
            f"/* Exported by rbeim. {text.remark(header_file)} says how to call it. */",
            f'#include "{header_file}"',
            routines.stored("platform.c").strip(),
            defined,
            self._constants(code),
            *(table.written_for(code) for table in self.tables),
            body,
        ]
        source = "\n\n".join(filter(None, parts)) + "\n"
        return source, routines.filled(header, {"ABOUT": self._about(), "LABELS": declared})
