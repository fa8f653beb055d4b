"""`Problem`: a parametrised PDE, as the user writes it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from html import escape
from numbers import Integral, Real
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike

from rbeim import memory
from rbeim.errors import InputError, ProblemError, unknown
from rbeim.fem import truth
from rbeim.fem.assembly import assemble
from rbeim.fem.definition import Definition, Term, captured
from rbeim.fem.fields import named_fields, traced_field
from rbeim.fem.norms import InnerProduct, inner_product
from rbeim.fem.space.points import probe_vector
from rbeim.fem.space.regions import dof_names, select
from rbeim.fem.system import Evolution, Role, System
from rbeim.formats.meshes import warn_of_misfits
from rbeim.parameters import Space
from rbeim.symbolic.coefficients import Setting, Trace

_SCHEMES = {"euler": 1.0, "crank-nicolson": 0.5}


@dataclass(frozen=True, eq=False)
class Assembled:
    """A problem's system at the moment of its `traces`."""

    definition: Definition
    traces: tuple[Trace, ...]
    system: System

    @cached_property
    def product(self) -> InnerProduct:
        return inner_product(self.definition, self.system)


class Problem:
    """A PDE in weak form: the sum of the `lhs` terms equals the sum of the `rhs` terms.

    `parameters` maps names to a `Range` or (low, high). `inner_product` is a form or a matrix over
    all dofs; by default it is the energy product at the reference parameter, or H¹ where that is
    not positive. `coercivity` is a lower bound in that product, a number or a function of `mu`.
    `solver(matrix, vector)` replaces the built-in linear solvers in full solves.

    A coefficient is a number, or a NumPy function that names its arguments out of x, mu, u and t.
    """

    def __init__(
        self,
        basis: Any,
        parameters: Mapping[str, Any],
        *,
        fields: Sequence[str] | str | None = None,
        units: Mapping[str, str] | None = None,
        inner_product: Any = None,
        coercivity: Any = None,
        solver: Callable[..., Any] | None = None,
    ) -> None:
        if not isinstance(basis, skfem.CellBasis):
            kind = type(basis).__name__
            raise ProblemError(f"a problem needs a scikit-fem Basis(mesh, element), not {kind}")
        if isinstance(coercivity, Real) and not 0 < float(coercivity) < np.inf:
            raise ProblemError(f"coercivity must be positive and finite, not {coercivity}")
        if solver is not None and not callable(solver):
            raise ProblemError("solver must be a function of a matrix and a vector")
        warn_of_misfits(basis.mesh)
        self.basis = basis
        self.parameters = Space(parameters)
        setting = Setting(self.parameters, basis.mesh.p.shape[0], basis.basis[0][0].shape[:-2])
        named = named_fields(basis, fields, units)
        self._definition = Definition(basis, setting, inner_product, coercivity, solver, named)
        self._cache: Assembled | None = None

    def lhs(
        self, form: Any, coefficient: Any = None, *, subdomain: Any = None, boundary: Any = None
    ) -> None:
        """Add coefficient × form on the left: a BilinearForm, or a LinearForm for a reaction."""
        if isinstance(form, skfem.LinearForm):
            self._add_form("lhs", Role.LOAD, form, coefficient, subdomain, boundary, sign=-1.0)
        else:
            self._add_form("lhs", Role.STIFFNESS, form, coefficient, subdomain, boundary)

    def rhs(
        self, form: Any, coefficient: Any = None, *, subdomain: Any = None, boundary: Any = None
    ) -> None:
        """Add the load coefficient × form, for a LinearForm."""
        self._add_form("rhs", Role.LOAD, form, coefficient, subdomain, boundary)

    def mass(
        self, form: Any, coefficient: Any = None, *, subdomain: Any = None, boundary: Any = None
    ) -> None:
        """Add coefficient × form(du/dt, v) on the left. See `evolve`."""
        self._add_form("mass", Role.MASS, form, coefficient, subdomain, boundary)

    def output(
        self,
        name: str,
        form: Any,
        coefficient: Any = None,
        *,
        subdomain: Any = None,
        boundary: Any = None,
    ) -> None:
        """Add coefficient × form(u) to an output, for a LinearForm. Terms of one name add up."""
        self._check_name(name, self._definition.probes)
        kind = f"output {name!r}"
        self._add_form(kind, Role.OUTPUT, form, coefficient, subdomain, boundary, output=name)
        if name not in self._definition.outputs:
            self._definition.outputs.append(name)

    def probe(self, name: str, point: Any, *, component: int | None = None) -> None:
        """Add an output that is the value at a point; of one `component`, for a vector element."""
        definition = self._definition
        self._check_name(name, definition.outputs)
        count = definition.setting.components
        if (component is None and count > 1) or component not in (None, *range(count)):
            raise ProblemError(f"probe {name!r} needs a component from 0 to {count - 1}")
        definition.probes[name] = probe_vector(self.basis, name, point, component or 0)
        definition.outputs.append(name)
        self._cache = None

    def dirichlet(self, boundary: Any = None, value: Any = 0.0, *, components: Any = None) -> None:
        """Fix the solution on a boundary, or on all of it. Where two meet, the later one holds.

        `components` are numbers from 0, or the element's dof names such as "u^1". `value` gives
        one value for all of them, or one each.
        """
        facets = None if boundary is None else select(self.basis.mesh, "boundary", boundary)
        dofs = self.basis.get_dofs(facets).all()
        if not len(dofs):
            raise ProblemError("this element has no dofs on the boundary: impose the value weakly")
        label = "the Dirichlet value" + ("" if boundary is None else f" on {_shown(boundary)}")
        self._add(Term(Role.BOUNDARY, label, value, dofs=self._by_component(dofs, components)))

    def evolve(self, end: float, steps: int, *, initial: Any = 0.0, scheme: str = "euler") -> None:
        """Run from t = 0 to `end` in equal steps, by backward "euler" or "crank-nicolson"."""
        if not isinstance(end, Real) or not 0 < float(end) < np.inf:
            raise ProblemError(f"the end time must be positive and finite, not {end!r}")
        if not isinstance(steps, Integral) or not 1 <= steps <= 2**24:
            raise ProblemError(f"steps must be a whole number from 1 to {2**24}, not {steps!r}")
        memory.require_trajectories(int(steps), self.basis.N)
        key = str(scheme).lower().replace("_", "-").replace(" ", "-")
        if key not in _SCHEMES:
            raise ProblemError(unknown("scheme", scheme, _SCHEMES))
        definition = self._definition
        definition.evolution = Evolution(float(end), int(steps), _SCHEMES[key])
        definition.terms = [term for term in definition.terms if term.role is not Role.INITIAL]
        dofs = self._by_component(np.arange(self.basis.N), None)
        self._add(Term(Role.INITIAL, "the initial state", initial, dofs=dofs))

    def field(self, values: Any, *, per: str | None = None) -> Any:
        """Known data for use inside coefficients: one value per "dof", "cell" or "vertex".

        `per` is needed only where the length is ambiguous. A 2-D array gives one field per row.
        """
        return traced_field(self.basis, self._definition.setting.shape, values, per)

    def solve(self, mu: Any, *, extrapolate: bool = False) -> np.ndarray:
        """The full finite element solution over all dofs; with `evolve`, one row per step."""
        row = self.parameters.row(mu)
        self.parameters.check(row, extrapolate=extrapolate)
        return truth.solve(self._assembled().system, row)

    def evaluate(self, mu: Any, u: ArrayLike | None = None) -> dict[str, Any]:
        """The full model's outputs by name; with `evolve`, each has one value per step.

        `u` is the dof vector, or the trajectory, to take them of; by default `solve(mu)`.
        """
        row = self.parameters.row(mu)
        self.parameters.check(row, extrapolate=u is not None)
        system = self._assembled().system
        if u is None:
            return system.output_values(row, truth.solve(system, row))
        states = np.asarray(u)
        shape = (system.evolution.steps + 1, system.size) if system.evolution else (system.size,)
        if states.dtype.kind not in "fiu" or states.shape != shape:
            raise InputError(
                f"u must be real dof values of shape {shape}, not {states.dtype} of {states.shape}"
            )
        return system.output_values(row, states.astype(float))

    def norm(self, v: Any) -> float:
        """The norm that errors are measured in. For a trajectory, sqrt(dt Σ ‖v_k‖²) from k = 1."""
        return (self._cache or self._assembled()).product.norm(v)

    def _assembled(self, *, fresh: bool = False) -> Assembled:
        """The system, assembled anew if a coefficient now reads another value than it did."""
        traces = self._definition.traces()
        if fresh or self._cache is None or self._cache.traces != traces:
            self._cache = None  # frees the old matrices first
            self._cache = Assembled(self._definition, traces, assemble(self._definition, traces))
        return self._cache

    def _check_name(self, name: Any, taken: Any) -> None:
        if not isinstance(name, str) or not name:
            raise ProblemError(f"an output needs a name as its first argument, not {name!r}")
        if name in taken:
            raise ProblemError(f"there is already an output named {name!r}")

    def _by_component(self, dofs: np.ndarray, components: Any) -> tuple[np.ndarray, ...]:
        parts = self.basis.split_indices()
        if components is None:
            components = range(len(parts))
        chosen = [components] if np.ndim(components) == 0 else list(components)
        names = dof_names(self.basis)
        for each in chosen or [None]:
            if each not in (names if isinstance(each, str) else range(len(parts))):
                raise ProblemError(
                    f"unknown component {each!r}: give numbers from 0 to {len(parts) - 1}, "
                    f"or dof names out of {', '.join(sorted(set(names) - {''}))}"
                )
        return tuple(
            dofs[names[dofs] == each]
            if isinstance(each, str)
            else np.intersect1d(dofs, parts[each])
            for each in chosen
        )

    def _add_form(
        self,
        kind: str,
        role: Role,
        form: Any,
        coefficient: Any,
        subdomain: Any,
        boundary: Any,
        **members: Any,
    ) -> None:
        needed = skfem.BilinearForm if role in (Role.STIFFNESS, Role.MASS) else skfem.LinearForm
        if not isinstance(form, needed) or form.form is None:
            raise ProblemError(
                f"{kind} needs a scikit-fem {needed.__name__}, not a {type(form).__name__}"
            )
        if subdomain is not None and boundary is not None:
            raise ProblemError(f"a term of {kind} takes a subdomain or a boundary, not both")
        mesh, terms = self.basis.mesh, self._definition.terms
        cells = None if subdomain is None else select(mesh, "subdomain", subdomain)
        facets = None if boundary is None else select(mesh, "boundary", boundary)
        number = 1 + sum(term.label.startswith(f"{kind} term ") for term in terms)
        region = subdomain if boundary is None else boundary
        where = "" if region is None else f" on {_shown(region)}"
        label = f"{kind} term {number} ({getattr(form.form, '__name__', 'form')}{where})"
        coefficient = 1.0 if coefficient is None else coefficient
        self._add(Term(role, label, coefficient, form, cells, facets, **members))

    def _add(self, term: Term) -> None:
        self._definition.terms.append(replace(term, first=captured(term.coefficient, term.form)))
        self._cache = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": None}

    def __repr__(self) -> str:
        definition = self._definition
        lines = [
            f"Problem with {self.basis.N} dofs ({type(self.basis.elem).__name__})",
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


def _shown(tags: Any) -> str:
    return "a selection" if callable(tags) else repr(tags)
