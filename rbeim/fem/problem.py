"""`Problem`: a parametrised PDE, as the user writes it."""

import warnings
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import replace
from html import escape
from numbers import Integral, Real
from typing import Any, Literal, Protocol, TypeAlias, cast

import numpy as np
import skfem
from numpy.typing import ArrayLike

from rbeim import memory
from rbeim.errors import InputError, ProblemError, RbeimWarning, unknown
from rbeim.fem import truth
from rbeim.fem.assembled import Assembled
from rbeim.fem.definition import Definition, Probe, Reading, Term
from rbeim.fem.groups import Role
from rbeim.fem.outputs import statement as outputs
from rbeim.fem.shapes import statement as shapes
from rbeim.fem.shapes.motion import Motion, motion_of
from rbeim.fem.space import unknowns
from rbeim.fem.space.points import cells_at
from rbeim.fem.system import Evolution
from rbeim.fem.term_table import Terms
from rbeim.fem.terms import statement
from rbeim.fem.terms.data_fields import traced_field
from rbeim.formats.meshes import warn_of_misfits
from rbeim.parameters import Space
from rbeim.symbolic.arguments import Setting
from rbeim.symbolic.expression import any_complex

_SCHEMES = {"euler": 1.0, "crank-nicolson": 0.5}


# The types of the arguments; docs/reference.md says what each is. scikit-fem and SciPy have no
# annotations, so their classes would let anything pass. Protocols stand for them.
class Form(Protocol):
    """A BilinearForm, a LinearForm or a Functional of scikit-fem."""

    def assemble(self, *bases: Any, **options: Any) -> Any: ...


class Array(Protocol):
    """An array or a number of NumPy. Its own ArrayLike would let any text pass as well."""

    def __array__(self) -> Any: ...


class Sparse(Protocol):
    """A sparse matrix of SciPy."""

    def tocsr(self) -> Any: ...


Numbers: TypeAlias = float | Array | Sequence[float | Array | Sequence[float]]
Parameters: TypeAlias = Mapping[str, Any] | Numbers
Assembly: TypeAlias = Sparse | Array | list[Any] | tuple[Any, ...]
Coefficient: TypeAlias = complex | Array | Callable[..., Any]
Value: TypeAlias = Coefficient | list[Any] | tuple[Any, ...]
_Part: TypeAlias = str | int | Array | Callable[[Any], Any]
Region: TypeAlias = _Part | Sequence[_Part] | Set[str | int]
Dofs: TypeAlias = Array | Sequence[int | Array]


def _label(units: dict[str, str], name: str, unit: str | None) -> None:
    if unit is not None and not isinstance(unit, str):
        raise ProblemError(f"the unit of {name!r} must be text, not {unit!r:.60}")
    if unit and units.setdefault(name, unit) != unit:
        raise ProblemError(f"{name!r} has the unit {units[name]!r}, so no term of it has {unit!r}")


class Problem:
    """A PDE in weak form: the sum of the `lhs` terms equals the sum of the `rhs` terms.

    basis: a scikit-fem Basis, or the number of unknowns if every term is a matrix or a vector.
    parameters: a `Range` or (low, high) for each name.
    fields, units: the names of the parts of a composite element, or of the one field; and a unit
        for each of those names.
    inner_product: a form, or a matrix over all dofs, in whose norm errors are measured. By default
        it is the energy product at the reference parameter, or H¹ where that is not positive.
    coercivity: a lower bound in that product, a number or a function of `mu`.
    solver: a function of a matrix and a vector, in place of the built-in solvers of full solves.

    A term is a coefficient times a form, a matrix or a vector. A form may read w.u, w.mu and w.t.
    A coefficient is a number, or a NumPy function that names its arguments out of x, mu, u and t.
    If any term is complex, so is the solution, and `coercivity` bounds the inf-sup constant.
    A `subdomain` or a `boundary` is a tag of the mesh, a list of tags, or a function of x.
    """

    def __init__(
        self,
        basis: skfem.CellBasis | int,
        parameters: Mapping[str, Any],
        *,
        fields: Sequence[str] | str | None = None,
        units: Mapping[str, str] | None = None,
        inner_product: Form | Assembly | None = None,
        coercivity: Coefficient | None = None,
        solver: Callable[[Any, np.ndarray], ArrayLike] | None = None,
    ) -> None:
        count = isinstance(basis, Integral) and not isinstance(basis, bool) and int(basis) > 0
        if not count and not isinstance(basis, skfem.CellBasis):
            given = repr(basis) if isinstance(basis, Real) else type(basis).__name__
            raise ProblemError(
                "a problem needs a scikit-fem Basis(mesh, element), or a positive number of "
                f"unknowns, not {given}"
            )
        if isinstance(coercivity, Real) and not 0 < float(coercivity) < np.inf:
            raise ProblemError(f"coercivity must be positive and finite, not {coercivity}")
        if solver is not None and not callable(solver):
            raise ProblemError("solver must be a function of a matrix and a vector")
        self.basis: Any = cast(Any, None if count else basis)
        if not count:
            warn_of_misfits(self.basis.mesh)
        size = int(basis if count else self.basis.N)
        memory.require(3 * memory.NUMBER_BYTES * size, f"a problem of {size:,} unknowns")
        self.parameters = Space(parameters)
        dimension = 0 if count else self.basis.mesh.p.shape[0]
        setting = Setting(self.parameters, dimension, unknowns.layout(self.basis))
        named = unknowns.named_fields(self.basis, size, fields, units)
        self._definition = Definition(
            self.basis, size, setting, named, inner_product, coercivity, solver
        )
        self._cache: Assembled | None = None
        self._moved: tuple[list[tuple[Term, Reading]], Motion | None] = [], None

    def lhs(
        self,
        form: Form | Assembly,
        coefficient: Coefficient | None = None,
        *,
        subdomain: Region | None = None,
        boundary: Region | None = None,
    ) -> None:
        """Add coefficient × form on the left: a BilinearForm or a matrix.

        A LinearForm here is a residual, which may read the solution as w.u. A vector is a load.
        """
        self._add(statement.term(self._definition, "lhs", form, coefficient, subdomain, boundary))

    def rhs(
        self,
        form: Form | Assembly,
        coefficient: Coefficient | None = None,
        *,
        subdomain: Region | None = None,
        boundary: Region | None = None,
    ) -> None:
        """Add the load coefficient × form, for a LinearForm or a vector."""
        self._add(statement.term(self._definition, "rhs", form, coefficient, subdomain, boundary))

    def mass(
        self,
        form: Form | Assembly,
        coefficient: Coefficient | None = None,
        *,
        subdomain: Region | None = None,
        boundary: Region | None = None,
    ) -> None:
        """Add coefficient × form(du/dt, v) on the left: a BilinearForm or matrix. See `evolve`."""
        self._add(statement.term(self._definition, "mass", form, coefficient, subdomain, boundary))

    def output(
        self,
        name: str,
        form: Form | Assembly,
        coefficient: Coefficient | None = None,
        *,
        subdomain: Region | None = None,
        boundary: Region | None = None,
        unit: str | None = None,
    ) -> None:
        """Add coefficient × form(u) to an output, for a LinearForm or a vector.

        A Functional adds its integral, and reads the solution as w.u. Terms of one name add up.
        `unit` is a label, here as for every output and field: nothing is converted.
        """
        definition = self._definition
        whole = [term.output for term in definition.terms if term.probe or term.peak or term.dofs]
        self._check_name(name, [*definition.probes, *whole])
        term = statement.term(definition, "output", form, coefficient, subdomain, boundary, name)
        _label(definition.output_units, name, unit)
        self._add(term)

    def probe(
        self,
        name: str,
        point: Numbers,
        *,
        field: str | int | None = None,
        component: int | tuple[int, ...] | None = None,
        unit: str | None = None,
    ) -> None:
        """Add an output that is the value of a field at a point; by default of the first field.

        `field` may also name a derived field. A vector needs a `component`, counted from 0 within
        it, and a tensor a pair of them. The `unit` is by default that of the field.
        """
        definition, label = self._definition, f"probe {name!r}"
        self._check_name(name, definition.outputs)
        statement.need_mesh(definition, label, "give problem.output a vector")
        if isinstance(field, str) and field in definition.derived:
            term = outputs.probe(definition, name, point, field, component)
            own = definition.derived_units.get(field)
            _label(definition.output_units, name, own if unit is None else unit)
            return self._add(term)
        field = 0 if field is None else field
        number = unknowns.field_number(definition.fields, field, label, list(definition.derived))
        entry = outputs.entry_number(definition.setting.layout[number]["value"], component, label)
        cells, reference = cells_at(self.basis, name, point)
        _label(
            definition.output_units, name, definition.fields[number].unit if unit is None else unit
        )
        self._cache = None
        return definition.add_probe(name, Probe(number, entry, cells[-1:], reference[:, -1:]))

    def maximum(
        self,
        name: str,
        field: str | int = 0,
        *,
        component: int | tuple[int, ...] | None = None,
        subdomain: Region | None = None,
        boundary: Region | None = None,
        unit: str | None = None,
    ) -> None:
        """Add an output that is the largest value of a field or a derived field over a region.

        It is taken over the display's points. Of a vector without a `component` it is the largest
        length. The `unit` is by default that of the field.
        """
        definition = self._definition
        self._check_name(name, definition.outputs)
        term = outputs.maximum(definition, name, field, component, subdomain, boundary)
        assert term.peak is not None
        key = term.peak.field
        own = (
            definition.derived_units.get(key)
            if isinstance(key, str)
            else definition.fields[key].unit
        )
        _label(definition.output_units, name, own if unit is None else unit)
        self._add(term)

    def reaction(
        self,
        name: str,
        boundary: Region | Dofs,
        *,
        field: str | int | None = None,
        component: int | str | None = None,
        scale: Coefficient = 1,
        unit: str | None = None,
    ) -> None:
        """Add an output: `scale` × (left side − right side), summed over a boundary's fixed dofs.

        It is a support force or an inflow of heat. `boundary` is as for `dirichlet`, and `field` is
        by default the first. A vector needs a `component`. `scale` may be a function of mu and t.
        In time the left side holds the mass term, with the difference from the step before.
        """
        definition = self._definition
        self._check_name(name, definition.outputs)
        term = outputs.reaction(definition, name, boundary, field, component, scale)
        _label(definition.output_units, name, unit)
        self._add(term)

    def derived(
        self, name: str, function: Callable[[Any], Any], *, unit: str | None = None
    ) -> None:
        """Add a field such as a stress or a flux, for `answer.derived`, plots, exports and probes.

        `function(w)` is written like a form, and gives a number, a vector or a tensor at a point.
        """
        definition = self._definition
        term = outputs.derived(definition, name, function)
        _label(definition.derived_units, name, unit)
        definition.derived[name] = term
        self._add(term)

    def dirichlet(
        self,
        boundary: Region | Dofs | None = None,
        value: Value = 0.0,
        *,
        field: str | int | None = None,
        components: int | str | Sequence[int | str] | Array | None = None,
        point: Numbers | None = None,
    ) -> None:
        """Fix the solution on a boundary, on all of it, or at the node at a `point`.

        `boundary` is a tag of facets or of points, a function of x, the result of `basis.get_dofs`,
        or a list of those; without a mesh it is the numbers of dofs. `field` is a name or a number.
        `components` are numbers from 0 within it, or the element's dof names such as "u^1".
        `value` gives one value for all of them, or one each, or is a dof vector. Where two
        conditions meet, the later one holds.
        """
        self._add(statement.dirichlet(self._definition, boundary, value, field, components, point))

    def deform(
        self,
        position: Callable[..., Any],
        *,
        boundary: Region | None = None,
        sliding: Region | None = None,
    ) -> None:
        """Move the mesh's node at x to `position(x, mu)`. The forms stay as they are.

        With `boundary`, only those facets move so, in as many calls as needed, and the inside
        follows. Other boundaries stay, or keep their planes if they are `sliding`. In all other
        functions x is the moved position. Tags, probes and data fields stay with the material.
        """
        self._add(shapes.deform(self._definition, position, boundary, sliding))

    def mesh_at(self, mu: Parameters, *, extrapolate: bool = False) -> skfem.Mesh:
        """The scikit-fem mesh at these parameters, with its tags. It warns if a cell is folded."""
        statement.need_mesh(self._definition, "mesh_at", "it was stated by matrices")
        row = self.parameters.row(mu)
        self.parameters.check(row, extrapolate=extrapolate)
        if (motion := self._motion(self._definition.readings())) is None:
            return self.basis.mesh
        if fold := motion.shape.fold(row):
            warnings.warn(f"at {self.parameters.describe(row)}, {fold}", RbeimWarning, stacklevel=2)
        return replace(self.basis.mesh, doflocs=motion.shape.nodes(row))

    def evolve(
        self,
        end: float,
        steps: int,
        *,
        initial: Value | Mapping[Any, Value] = 0.0,
        scheme: Literal["euler", "crank-nicolson"] = "euler",
    ) -> None:
        """Run from t = 0 to `end` in equal steps, by backward "euler" or "crank-nicolson".

        `initial` is a coefficient or a dof vector, or maps the names of fields to such values. A
        field that is not named starts at zero.
        """
        if not isinstance(end, Real) or not 0 < float(end) < np.inf:
            raise ProblemError(f"the end time must be positive and finite, not {end!r}")
        if not isinstance(steps, Integral) or not 1 <= steps <= 2**24:
            raise ProblemError(f"steps must be a whole number from 1 to {2**24}, not {steps!r}")
        memory.require_trajectories(int(steps), self._definition.size)
        key = str(scheme).lower().replace("_", "-").replace(" ", "-")
        if key not in _SCHEMES:
            raise ProblemError(unknown("scheme", scheme, _SCHEMES))
        definition = self._definition
        starts = statement.initial(definition, initial)
        definition.evolution = Evolution(float(end), int(steps), _SCHEMES[key])
        definition.terms = [term for term in definition.terms if term.role is not Role.INITIAL]
        for term in starts:
            self._add(term)

    def field(
        self,
        values: ArrayLike,
        *,
        per: Literal["dof", "cell", "vertex"] | None = None,
        field: str | int | None = None,
    ) -> Any:
        """Known data for coefficients and forms: one value per "dof", "cell" or "vertex".

        `per` is needed only where the length is ambiguous. A 2-D array gives one field per row.
        Of a dof vector on a composite element it is the first field, or the given `field`.
        """
        definition = self._definition
        if field is not None:
            field = unknowns.field_number(definition.fields, field, "problem.field")
        return traced_field(definition, values, per, field)

    def solve(self, mu: Parameters, *, extrapolate: bool = False) -> np.ndarray:
        """The full finite element solution over all dofs; with `evolve`, one row per step."""
        row = self.parameters.row(mu)
        self.parameters.check(row, extrapolate=extrapolate)
        assembled = self._assembled()
        u = truth.solve(assembled.system, row)
        return u.view(complex) if assembled.is_complex else u

    def evaluate(self, mu: Parameters, u: ArrayLike | None = None) -> dict[str, Any]:
        """The full model's outputs by name; with `evolve`, each has one value per step.

        `u` is the dof vector, or the trajectory, to take them of; by default `solve(mu)`.
        """
        row = self.parameters.row(mu)
        self.parameters.check(row, extrapolate=u is not None)
        assembled = self._assembled()
        system = assembled.system
        if u is None:
            return system.output_values(row, truth.solve(system, row))
        states = assembled.real(u)
        shape = (system.evolution.steps + 1, system.size) if system.evolution else (system.size,)
        if states.dtype.kind not in "fiu" or states.shape != shape:
            raise InputError(
                f"u must be real dof values of shape {shape}, not {states.dtype} of {states.shape}"
            )
        return system.output_values(row, states.astype(float))

    def norm(self, v: ArrayLike, field: str | int | None = None) -> float:
        """The norm that errors are measured in, of a vector over all dofs or of one `field` of it.

        For a trajectory it is sqrt(dt Σ ‖v_k‖²) from k = 1.
        """
        if field is not None:
            field = unknowns.field_number(self._definition.fields, field, "problem.norm")
        assembled = self._cache or self._assembled()
        return assembled.product.norm(assembled.real(v), field)

    def terms(self) -> Terms:
        """Each term and how it is split: its exact parts, and the rest that a build approximates.

        This assembles the problem, but builds nothing. The result prints as a table.
        """
        return Terms(dict(term) for term in self._assembled().system.terms)

    def _motion(self, readings: tuple[Reading, ...]) -> Motion | None:
        """That of the mesh, found anew if a map now reads another value than it did."""
        terms = zip(self._definition.terms, readings, strict=False)
        calls = [(term, reading) for term, reading in terms if term.moving]
        if self._moved[0] != calls:
            traces = [(term, reading.coefficient) for term, reading in calls]
            if any(any_complex(found.nodes) for _, found in traces):
                raise ProblemError("deform needs a real position; a matched layer is a coefficient")
            self._moved = calls, motion_of(self._definition, traces) if calls else None
        return self._moved[1]

    def _assembled(self, *, fresh: bool = False) -> Assembled:
        """The system, assembled anew if a term now reads another value than it did."""
        readings = self._definition.readings()
        if fresh or self._cache is None or self._cache.readings != readings:
            self._cache = None  # frees the old matrices first
            assembled = Assembled(
                self._definition.as_read(readings), readings, self._motion(readings)
            )
            _ = assembled.system  # now, while the terms read what the readings say
            self._cache = assembled
        return self._cache

    def _check_name(self, name: Any, taken: Any) -> None:
        if not isinstance(name, str) or not name:
            raise ProblemError(f"an output needs a name as its first argument, not {name!r}")
        if name in taken:
            raise ProblemError(f"there is already an output named {name!r}")

    def _add(self, term: Term) -> None:
        self._definition.add(term)
        self._cache = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": None, "_moved": ([], None)}

    def __repr__(self) -> str:
        definition = self._definition
        element = "no mesh" if self.basis is None else type(self.basis.elem).__name__
        lines = [
            f"Problem with {definition.size} dofs ({element})",
            f"parameters: {', '.join(self.parameters)}",
            *(term.label for term in definition.terms),
            *(f"probe {name!r}" for name in definition.probes),
        ]
        if definition.evolution:
            lines.append(f"{definition.evolution.steps} steps to t = {definition.evolution.end:g}")
        return "\n  ".join(lines)

    def _repr_html_(self) -> str:
        title, *lines = (escape(line) for line in repr(self).split("\n  "))
        return f"<strong>{title}</strong><ul>{''.join(f'<li>{x}</li>' for x in lines)}</ul>"
