"""What the user said, kept as they said it until the problem is assembled."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from rbeim.errors import ProblemError
from rbeim.fem.groups import Role
from rbeim.fem.space.regions import Region
from rbeim.fem.system import Evolution, Field
from rbeim.fem.terms.changes import Changes
from rbeim.fem.terms.forms import Digest, TracedForm
from rbeim.symbolic.arguments import Setting
from rbeim.symbolic.closures import captured
from rbeim.symbolic.coefficients import Trace, trace
from rbeim.symbolic.expression import Node, any_complex, walk
from rbeim.tape import Op

_RANDOM_ROWS, _CORNERS = 48, 16


class Probe(NamedTuple):
    """One component of a `field`, at `reference` coordinates in each of some `cells`.

    A derived field goes by its name, and an unknown one by its number.
    """

    field: str | int
    component: Any
    cells: np.ndarray
    reference: np.ndarray


class Largest(NamedTuple):
    """The largest value in a `region` of a derived `field`, or of an unknown one by its number."""

    field: str | int
    component: Any
    region: Region


class Moving(NamedTuple):
    """The `facets` that a map moves, or None for all nodes; and those that are `sliding`."""

    facets: np.ndarray | None
    sliding: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Term:
    """sign × coefficient × a `form` or an `array`; or else the coefficient as a value at `dofs`.

    `dofs` has a part for each field or component that the user named, and in it an array for
    each component. An output with `dofs` is the coefficient × the reaction there.

    A complex term is lowered in real parts, each of which has the `phase` that multiplies it.
    """

    role: Role
    label: str
    coefficient: Any
    form: TracedForm | None = None
    array: Any = None
    dofs: tuple[tuple[np.ndarray, ...], ...] = ()
    sign: float = 1.0
    output: str = ""
    probe: Probe | None = None
    peak: Largest | None = None
    moving: Moving | None = None
    phase: complex = 1

    def turned(self, phase: complex) -> "Term":
        """The same, times another phase."""
        return self if phase == 1 else replace(self, phase=self.phase * phase)

    def variables(self) -> dict[str, Any]:
        """The outer variables that its functions read."""
        return captured(self.coefficient, self.form.form.form if self.form else None)


class Reading(NamedTuple):
    """What a term's functions compute at one moment. Two are equal if nothing has changed."""

    coefficient: Trace
    form: Hashable
    externals: tuple[bytes, ...]


def _is_complex(term: Term, reading: Reading) -> bool:
    form = reading.form
    return bool(
        any_complex([*reading.coefficient.nodes, *([form] if isinstance(form, Node) else [])])
        or (isinstance(form, Digest) and form.is_complex)
        or (term.form is not None and np.dtype(term.form.form.dtype).kind == "c")
        or (term.array is not None and term.array.dtype.kind == "c")
    )


def _external_values(roots: list[Node]) -> tuple[bytes, ...]:
    """Each external function at a few numbers, since a graph shows only which function it is."""
    found = []
    for each in walk(roots):
        if each.op == Op.EXTERNAL:
            arguments = np.random.default_rng(0).random((len(each.operands), 3))
            try:
                with np.errstate(all="ignore"):
                    found.append(np.asarray(each.payload[1](*arguments), dtype=float).tobytes())
            except Exception:  # made-up numbers may lie outside its domain
                found.append(b"")
    return tuple(found)


@dataclass
class Definition:
    """`basis` is None for a problem that has only matrices, over `size` dofs."""

    basis: Any
    size: int
    setting: Setting
    fields: tuple[Field, ...]
    inner_product: Any
    coercivity: Any
    solver: Callable[..., Any] | None
    terms: list[Term] = field(default_factory=list)
    probes: dict[str, Probe] = field(default_factory=dict)
    outputs: list[str] = field(default_factory=list)
    derived: dict[str, Term] = field(default_factory=dict)
    output_units: dict[str, str] = field(default_factory=dict)
    derived_units: dict[str, str] = field(default_factory=dict)
    evolution: Evolution | None = None
    _changes: Changes = field(default_factory=Changes)

    @property
    def unknowns(self) -> int:
        """The real numbers in a solution."""
        return self.size * (2 if self.setting.is_complex else 1)

    @cached_property
    def _unit_rows(self) -> np.ndarray:
        box, generator = self.setting.space.box, np.random.default_rng(0)
        inside, corners = box.random(_RANDOM_ROWS, generator), box.corners(_CORNERS, generator)
        rows = np.vstack([box.low, box.high, inside[:8], corners, inside[8:]])
        return np.column_stack([rows, [0.0, 1.0, *generator.random(len(rows) - 2)]])

    @property
    def rows(self) -> np.ndarray:
        """A sample of parameter rows, each with a time; first the low ends, and then the high."""
        rows = self._unit_rows.copy()
        rows[:, -1] *= self.evolution.end if self.evolution else 0.0
        return rows

    def _read(self, term: Term, forms: dict[Hashable, Node]) -> Reading:
        counts = (1, len(term.dofs), sum(map(len, term.dofs))) if term.dofs else (1,)
        counts = (self.setting.dimension,) if term.moving else counts
        found = trace(term.coefficient, self.setting, term.label, counts)
        form = term.form.signature(forms, self._unit_rows[0]) if term.form else None
        roots = [*found.nodes, form] if isinstance(form, Node) else list(found.nodes)
        return Reading(found, form, _external_values(roots))

    def _meaning(self, term: Term, forms: dict[Hashable, Node] | None = None) -> Reading | None:
        try:
            return self._read(term, {} if forms is None else forms)
        except ProblemError:  # it may read a variable that is not yet set; a solve will tell
            return None

    def add(self, term: Term) -> None:
        shared = partial(self._meaning, forms={})
        self._changes.review(self.terms, term.variables().keys(), shared, self._meaning)
        self._changes.note(term, shared(term))
        self.terms.append(term)
        if term.output and term.output not in self.outputs:
            self.outputs.append(term.output)

    def add_probe(self, name: str, probe: Probe) -> None:
        self._changes.review(self.terms, set(), partial(self._meaning, forms={}), self._meaning)
        self.probes[name] = probe
        self.outputs.append(name)

    def as_read(self, readings: Sequence[Reading]) -> "Definition":
        """Itself; or, if these readings show a complex term, a copy whose solution is complex."""
        if not any(map(_is_complex, self.terms, readings)):
            return self
        setting = replace(self.setting, is_complex=True)
        terms = {t: replace(t, form=t.form.within(setting)) if t.form else t for t in self.terms}
        derived = {name: terms[term] for name, term in self.derived.items()}
        return replace(self, setting=setting, terms=list(terms.values()), derived=derived)

    def readings(self) -> tuple[Reading, ...]:
        """The terms as they stand now, and last the user's coercivity bound, if any."""
        forms: dict[Hashable, Node] = {}
        readings = [self._read(term, forms) for term in self.terms]
        self._changes.settle(self.terms, readings, self._meaning)
        if (other := self.as_read(readings)) is not self:
            readings = [other._read(term, {}) if term.output or term.role is Role.DERIVED else each
                        for term, each in zip(other.terms, readings, strict=True)]  # fmt: skip
        if self.coercivity is not None:
            found = trace(self.coercivity, self.setting, "the coercivity bound")
            readings.append(Reading(found, None, ()))
        return tuple(readings)
