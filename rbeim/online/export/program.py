"""A C file and its header, and what an FMU needs to know of them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from rbeim.online.export import routines, text
from rbeim.online.export.routines import Features, Section
from rbeim.online.export.tables import Table
from rbeim.online.text import labelled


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


@dataclass(frozen=True)
class Program:
    """All is still under the name `NAME`, and users' text stands only in `about` and `labels`.

    `labels` holds lists of variables by their kind, such as "output". `results` are the real
    members of the answer that an FMU shows, and `flags` those that are true or false.
    """

    header: str
    slots: Mapping[str, str]
    features: Features
    sections: Sequence[Section]
    tables: Sequence[Table]
    scratch: Mapping[str, int]
    sizes: Mapping[str, float]
    statuses: Sequence[IntEnum]
    about: Sequence[str]
    labels: Mapping[str, Sequence[Variable]]
    inputs: Sequence[Variable]
    results: Sequence[Variable]
    flags: Sequence[Variable]
    enums: Sequence[type[IntEnum]] = ()
    integer_scratch: Sequence[str] = ()
    functions: Sequence[str] = field(default=())

    def _work(self, code: str) -> str:
        lines = []
        for name in sorted(set(re.findall(r"\bwork->(\w+)", code))):
            kind = "int" if name in self.integer_scratch else "double"
            length = "" if name == "cell" else f"[{max(self.scratch[name.rstrip('_')], 1)}]"
            lines.append(f"    {kind} {name}{length};\n")
        return f"typedef struct {{\n{''.join(lines)}}} NAME_work;"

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
        for end in ("low", "high") if (ranged := self.labels.get("parameter")) else ():
            head = f"const double {name}_{end}[{len(ranged or ())}]"
            values = np.array([getattr(each, end) for each in ranged or ()])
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
