"""What the user said, kept as they said it until the problem is assembled."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rbeim.errors import ProblemError
from rbeim.fem.coefficients import Setting, Trace, trace
from rbeim.fem.system import Evolution, Role


@dataclass(frozen=True, eq=False)
class Term:
    """coefficient × form over some cells or facets, or else a value at the dofs of each component.

    `first` is the trace when the term was added, if that went through.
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
    first: Trace | None = None

    def trace(self, setting: Setting) -> Trace:
        return trace(self.coefficient, setting, self.label, max(len(self.dofs), 1))


@dataclass
class Definition:
    basis: Any
    setting: Setting
    inner_product: Any
    coercivity: Any
    solver: Callable[..., Any] | None
    terms: list[Term] = field(default_factory=list)
    probes: dict[str, np.ndarray] = field(default_factory=dict)
    outputs: list[str] = field(default_factory=list)
    evolution: Evolution | None = None

    def traces(self) -> tuple[Trace, ...]:
        """The coefficients as they stand now, with the user's coercivity bound last, if any."""
        traces = [term.trace(self.setting) for term in self.terms]
        self._refuse_late_binding(traces)
        if self.coercivity is not None:
            traces.append(trace(self.coercivity, self.setting, "the coercivity bound"))
        return tuple(traces)

    def _refuse_late_binding(self, traces: list[Trace]) -> None:
        """Lambdas made in a loop all see its last value, which is never what was meant."""
        seen: dict[Any, Term] = {}
        for term, now in zip(self.terms, traces, strict=True):
            code = getattr(term.coefficient, "__code__", None)
            other = seen.setdefault((code, now), term)
            if code and term.first and other.first and other.first != term.first:
                raise ProblemError(
                    f"the coefficients of {other.label} and {term.label} read a loop variable that "
                    "has changed since. Bind it with a default, as in `lambda mu, k=k: ...`"
                )
