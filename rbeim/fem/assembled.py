"""A problem as it stands at one moment: its system, its inner product, and its variants."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from rbeim.errors import InputError, ProblemError, SolveError
from rbeim.fem.assembly import Lowered, lower, system_of
from rbeim.fem.definition import Definition, Reading
from rbeim.fem.flows.multipliers import Constraints, complex_constraints, find_constraints
from rbeim.fem.norms import InnerProduct
from rbeim.fem.outputs.reactions import Extension
from rbeim.fem.products import inner_product
from rbeim.fem.shapes.motion import Motion
from rbeim.fem.shapes.pull_back import PullBack
from rbeim.fem.system import System
from rbeim.fem.waves.real_form import real_form, real_product


@dataclass(frozen=True, eq=False)
class Assembled:
    """A problem's system at the moment of its `readings`."""

    definition: Definition
    readings: tuple[Reading, ...]
    motion: Motion | None

    @cached_property
    def pull_back(self) -> PullBack | None:
        return PullBack(self.definition.basis, self.motion) if self.motion else None

    @cached_property
    def _lowered(self) -> Lowered:
        rows = self.definition.rows[:, :-1]
        if self.motion and all(self.motion.shape.worst(row).volume == 0 for row in rows):
            where = self.definition.setting.space.describe(rows[0])
            raise ProblemError(
                f"at {where}, {self.motion.shape.fold(rows[0])}, and flattens a cell at all other "
                "parameters tried. It must give the new position, not the displacement"
            )
        return lower(self.definition, self.readings, self.pull_back, None)

    @property
    def is_complex(self) -> bool:
        return self.definition.setting.is_complex

    def _joined(self, system: System) -> System:
        return real_form(system) if self.is_complex else system

    @cached_property
    def system(self) -> System:
        """Its multipliers are found from a first system, which has none."""
        plain = system_of(self._lowered, None, Constraints())
        if self.is_complex:
            found = complex_constraints(plain)
        else:
            found = find_constraints(plain, self.definition.basis, self.definition.rows)
        if not found.shares:
            return self._joined(plain)
        del plain
        return self._joined(system_of(self._lowered, None, found))

    def _like_it(self, lowered: Lowered, extension: Extension | None = None) -> System:
        constraints = Constraints(self.system.multipliers, self.system.gauges)
        return system_of(lowered, extension, constraints)

    @cached_property
    def _product(self) -> InnerProduct:
        """That of the unmoved mesh; but where the terms have no value on it, of the moved one."""
        if self.motion is not None and self.definition.inner_product is None:
            with suppress(ProblemError, SolveError):
                unmoved = self._like_it(lower(self.definition, self.readings, None, None))
                return inner_product(self.definition, unmoved)
        return inner_product(self.definition, self.system.halves or self.system)

    @cached_property
    def product(self) -> InnerProduct:
        return real_product(self._product, self.system) if self.is_complex else self._product

    def to_reduce(self, quadrature: bool | None) -> System:
        """The system with its nonlinear terms whole for a `quadrature`, or split, and with the
        reactions in the form that suits a reduced solution. Its solutions are the same."""
        system, lowered = self.system, self._lowered
        if system.nonlinear and quadrature not in (None, system.has_laws):
            lowered = lower(self.definition, self.readings, self.pull_back, quadrature)
        if lowered.reactions and system.evolution is None:
            return self._joined(self._like_it(lowered, self._product.decoupled.lifted))
        return system if lowered is self._lowered else self._like_it(lowered)

    def real(self, values: ArrayLike) -> np.ndarray:
        """A user's dof values as the system has them."""
        array = np.asarray(values)
        if self.is_complex and array.dtype.kind in "fiuc":
            if array.shape != (self.definition.size,):
                raise InputError(f"expected {self.definition.size} dof values, not {array.shape}")
            return np.ascontiguousarray(array, dtype=complex).view(float)
        return array
