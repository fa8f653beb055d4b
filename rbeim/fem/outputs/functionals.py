"""Lower the integral of a function of the solution to the terms of an output.

An integrand of degree two at most in u gives θ·c, θ·lᵀu and θ·uᵀQu, which are exact. Any other is
one weight, to be interpolated whole: its polynomial part may well cancel most of the rest.
"""

from dataclasses import dataclass, replace

import numpy as np

from rbeim.fem.definition import Term
from rbeim.fem.groups import Role
from rbeim.fem.integrand import Integrand
from rbeim.fem.outputs.functions import TracedFunctional
from rbeim.fem.shapes.patches import pulled
from rbeim.fem.space.places import Quadrature, of_solution
from rbeim.fem.terms.lowering import Lowering, Weighted, term_integrand, term_value
from rbeim.fem.terms.pieces import Affine
from rbeim.symbolic import coefficients
from rbeim.symbolic.affine.quadratic import Polynomial, quadratic
from rbeim.symbolic.affine.separation import Separation, separate
from rbeim.symbolic.coefficients import Trace
from rbeim.symbolic.expression import Node, phased
from rbeim.symbolic.functions.complex_rules import multiplied
from rbeim.symbolic.points import Points
from rbeim.symbolic.tensor import OPAQUE, Slot, Tensor

_BY_DEGREE = Role.CONSTANT, Role.OUTPUT, Role.QUADRATIC


def measure_of(places: Quadrature) -> Integrand:
    """The linear form whose entries sum to the integral of its weight."""
    basis = places.basis
    local = np.zeros((basis.Nbfun, *basis.dx.shape))
    local[0] = basis.dx
    return Integrand(local, basis.element_dofs, int(basis.N))


@dataclass(frozen=True, eq=False)
class Integral:
    """Adds an integral over some `places` to the output of a `term`."""

    work: Lowering
    term: Term
    places: Quadrature
    points: Points
    hard: frozenset[Node] | None = None  # as `separate` takes it

    def _arguments(
        self, tensor: Tensor
    ) -> tuple[Term, Tensor, Quadrature, Points, Integrand | None]:
        opaque = measure_of(self.places) if OPAQUE in tensor.entries else None
        return self.term, tensor, self.places, self.points, opaque

    def _separated(self, polynomial: Polynomial, degree: int) -> Separation:
        entries = {
            Slot(*jets) if jets else OPAQUE: entry
            for jets, entry in polynomial.items()
            if len(jets) == degree
        }
        return separate(Tensor(entries), self.points, bilinear=degree == 2, hard=self.hard)

    def _add_group(self, role: Role, weight: Node, integrand: Integrand) -> None:
        self.work.groups.append(
            Weighted(role, weight, integrand, self.places, self.points, self.term)
        )

    def add(self, root: Node, polynomial: Polynomial | None) -> None:
        """`polynomial` is the integrand `root` multiplied out, if it can be."""
        work, term = self.work, self.term
        found = [self._separated(polynomial or {}, degree) for degree in range(len(_BY_DEGREE))]
        is_quadratic = any(len(jets) == 2 for jets in polynomial or {})
        if polynomial is None or (is_quadratic and any(each.inseparable for each in found)):
            self._add_group(Role.CONSTANT, root, measure_of(self.places))
            return work.summarise(term, 0, [root])
        for role, parts in zip(_BY_DEGREE, found, strict=True):
            for part in parts.affine:
                value = term_value(*self._arguments(part.tensor))[0]
                value = (value + value.T) / 2 if role is Role.QUADRATIC else value
                piece = Affine(role, part.weight, value, term.label, output=term.output)
                work.pieces.add(replace(piece, phase=term.phase))
            for part in parts.inseparable:
                self._add_group(role, part.weight, term_integrand(*self._arguments(part.tensor)))
        weights = [part.weight for each in found for part in each.inseparable]
        return work.summarise(term, sum(len(each.affine) for each in found), weights)


def add_functional(work: Lowering, term: Term, found: Trace) -> None:
    form = term.form
    assert isinstance(form, TracedFunctional)
    if not form.region.shape[0]:  # it lies outside the cells that the basis covers
        return work.summarise(term, 0, [])
    places = Quadrature(form.region.restricted())
    points = places.points(work.rows)
    work.check_reads(term, "coefficient", found.nodes[0].uses - {"u"})
    coefficients.check(term.coefficient, found, work.setting, points, term.label)
    whole = multiplied(found.nodes[0], form.integrand(places, points))
    work.check_reads(term, "form", whole.uses - {"u"})
    places = of_solution(places, work.setting)
    for phase, part in phased(whole):
        root, hard = (
            pulled(work.pull_back, part, places, points) if work.pull_back else (part, None)
        )
        Integral(work, term.turned(phase), places, points, hard).add(root, quadratic(root))
    return None
