"""What the user said, kept as they said it until the problem is assembled."""

import dis
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from rbeim.errors import ProblemError
from rbeim.fem.system import Evolution, Field, Role
from rbeim.symbolic.coefficients import Setting, Trace, trace


def _global_reads(code: CodeType) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        yield from _global_reads(constant) if isinstance(constant, CodeType) else ()


@lru_cache(256)
def _globals_of(code: CodeType) -> frozenset[str]:
    return frozenset(_global_reads(code))


def captured(coefficient: Any, form: Any) -> dict[Any, Any]:
    """The outer variables that a term's functions read, by (code, name)."""
    values: dict[Any, Any] = {}
    for function in (coefficient, getattr(form, "form", None)):
        if isinstance(function, FunctionType):
            code, scope = function.__code__, function.__globals__
            values |= {(code, name): scope[name] for name in _globals_of(code) if name in scope}
            for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
                with suppress(ValueError):  # not bound yet
                    values[code, name] = cell.cell_contents
    return {key: value for key, value in values.items() if not isinstance(value, ModuleType)}


def _is_same(left: Any, right: Any) -> bool:
    plain = isinstance(left, int | float | str) and isinstance(right, int | float | str)
    return left is right or (plain and left == right)


@dataclass(frozen=True, eq=False)
class Term:
    """coefficient × form over some cells or facets, or else a value at the dofs of each component.

    `first` holds the outer variables of its functions, as they were when the term was added.
    """

    role: Role
    label: str
    coefficient: Any
    form: Any = None
    cells: np.ndarray | None = None
    facets: np.ndarray | None = None
    dofs: tuple[np.ndarray, ...] = ()
    sign: float = 1.0
    output: str = ""
    first: dict[Any, Any] = field(default_factory=dict)

    def trace(self, setting: Setting) -> Trace:
        return trace(self.coefficient, setting, self.label, max(len(self.dofs), 1))


@dataclass
class Definition:
    basis: Any
    setting: Setting
    inner_product: Any
    coercivity: Any
    solver: Callable[..., Any] | None
    fields: tuple[Field, ...]
    terms: list[Term] = field(default_factory=list)
    probes: dict[str, np.ndarray] = field(default_factory=dict)
    outputs: list[str] = field(default_factory=list)
    evolution: Evolution | None = None

    def traces(self) -> tuple[Trace, ...]:
        """The coefficients as they stand now, with the user's coercivity bound last, if any."""
        traces = [term.trace(self.setting) for term in self.terms]
        self._refuse_late_binding()
        if self.coercivity is not None:
            traces.append(trace(self.coercivity, self.setting, "the coercivity bound"))
        return tuple(traces)

    def _refuse_late_binding(self) -> None:
        """Functions made in a loop all see its last value, which is never what was meant."""
        seen: dict[Any, tuple[Term, Any, Any]] = {}
        for term in self.terms:
            for key, now in captured(term.coefficient, term.form).items():
                then = term.first.get(key, now)
                other, other_then, other_now = seen.setdefault(key, (term, then, now))
                if other_now is now and not _is_same(other_then, then):
                    raise ProblemError(
                        f"{other.label} and {term.label} read the loop variable {key[1]!r}, which "
                        "has changed since. Bind it with a default, as in `lambda mu, k=k: ...`"
                    )
