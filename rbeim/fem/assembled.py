"""A problem as it stands at one moment: its system, its inner product, and its variants."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from rbeim.errors import ProblemError, SolveError
from rbeim.fem.assembly import Lowered, lower, system_of
from rbeim.fem.definition import Definition, Reading
from rbeim.fem.flows.multipliers import Constraints, find_constraints
from rbeim.fem.norms import InnerProduct
from rbeim.fem.outputs.reactions import Extension
from rbeim.fem.products import inner_product
from rbeim.fem.shapes.motion import Motion
from rbeim.fem.shapes.pull_back import PullBack
from rbeim.fem.system import System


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

    @cached_property
    def system(self) -> System:
        """Its multipliers are found from a first system, which has none."""
        plain = system_of(self._lowered, None, Constraints())
        if not (
            found := find_constraints(plain, self.definition.basis, self.definition.rows)
        ).shares:
            return plain
        del plain
        return system_of(self._lowered, None, found)

    def _like_it(self, lowered: Lowered, extension: Extension | None = None) -> System:
        constraints = Constraints(self.system.multipliers, self.system.gauges)
        return system_of(lowered, extension, constraints)

    @cached_property
    def product(self) -> InnerProduct:
        """That of the unmoved mesh; but where the terms have no value on it, of the moved one."""
        if self.motion is not None and self.definition.inner_product is None:
            with suppress(ProblemError, SolveError):
                unmoved = self._like_it(lower(self.definition, self.readings, None, None))
                return inner_product(self.definition, unmoved)
        return inner_product(self.definition, self.system)

    def to_reduce(self, quadrature: bool | None) -> System:
        """The system with its nonlinear terms whole for a `quadrature`, or split, and with the
        reactions in the form that suits a reduced solution. Its solutions are the same."""
        system, lowered = self.system, self._lowered
        if system.nonlinear and quadrature not in (None, system.has_laws):
            lowered = lower(self.definition, self.readings, self.pull_back, quadrature)
        if lowered.reactions and system.evolution is None:
            return self._like_it(lowered, self.product.decoupled.lifted)
        return system if lowered is self._lowered else self._like_it(lowered)
