"""Find the terms that are of degree two in the solution, with coefficients that separate."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rbeim import memory
from rbeim.fem.flows.trilinear import Trilinear
from rbeim.fem.space.places import Quadrature
from rbeim.fem.terms.contraction import entry_values
from rbeim.fem.terms.jets import CellJets
from rbeim.symbolic.affine.quadratic import quadratic
from rbeim.symbolic.affine.separation import separate
from rbeim.symbolic.algebra import Combination
from rbeim.symbolic.expression import Jet, Node
from rbeim.symbolic.points import Points
from rbeim.symbolic.tensor import Slot, Tensor

Triple = tuple[Jet, Jet, Jet]  # of the test function, and two of the solution


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A `Trilinear` whose factors are still the graphs `thetas`. Its own are their numbers."""

    thetas: list[Node]
    form: Trilinear

    def __neg__(self) -> "Quadratic":
        return replace(self, form=replace(self.form, coefficients=-self.form.coefficients))


@dataclass(frozen=True, eq=False)
class Expansion:
    """A tensor multiplied out: the `rest` of degree under two, and the entries of degree two."""

    rest: Tensor
    entries: dict[Triple, Combination]

    @cached_property
    def _jets(self) -> list[Jet]:
        return sorted({jet for triple in self.entries for jet in triple})

    def _cell_jets(self, places: Quadrature, label: str) -> CellJets:
        basis = places.basis
        shape = (*basis.dx.shape, len(self._jets), basis.Nbfun)
        memory.require(memory.NUMBER_BYTES * math.prod(shape), f"the basis functions under {label}")
        values = np.empty(shape)
        for index, jet in enumerate(self._jets):
            values[:, :, index] = places.shapes([jet])[0].transpose(1, 2, 0)
        return CellJets(values, basis.element_dofs, int(basis.N), places.measure)

    def separated(
        self, places: Quadrature, points: Points, hard: frozenset[Node] | None, label: str
    ) -> Quadratic | None:
        """None unless every coefficient of degree two is a sum of products f(x)·θ(μ, t)."""
        # To the separation a slot is only a name, so each triple goes as a jet of its own.
        names = [Slot(Jet(index, "triple", ())) for index in range(len(self.entries))]
        tensor = Tensor(dict(zip(names, self.entries.values(), strict=True)))
        found = separate(tensor, points, bilinear=False, hard=hard)
        if found.inseparable or not found.affine:
            return None
        graphs = [part.tensor.graphs() for part in found.affine]
        varies = any(graph.uses for each in graphs for graph in each.values())
        shape = len(graphs), len(names), points.count if varies else 1
        memory.require(memory.NUMBER_BYTES * math.prod(shape), f"the coefficients of {label}")
        coefficients = np.zeros(shape)
        for table, each in zip(coefficients, graphs, strict=True):
            values = entry_values(list(each.values()), points)
            table[[names.index(name) for name in each]] = values.reshape(len(each), -1)
        form = Trilinear(
            factors=np.arange(len(graphs)),
            slots=np.array([[self._jets.index(jet) for jet in triple] for triple in self.entries]),
            coefficients=coefficients,
            diffusive=np.array([_is_diffusive(a, c) for a, _, c in self.entries]),
            jets=self._cell_jets(places, label),
            label=label,
        )
        return Quadratic([part.weight for part in found.affine], form)


def _is_diffusive(test: Jet, trial: Jet) -> bool:
    return test.derivative != "value" and test[:2] == trial[:2]


def expanded(tensor: Tensor) -> Expansion | None:
    """None unless the integrand is a polynomial of degree two in the solution.

    The entries of degree two are those of the left side, while a linear form is kept as a load.
    """
    rest: dict[Slot, Combination] = defaultdict(lambda: defaultdict(float))
    entries: dict[Triple, Combination] = defaultdict(lambda: defaultdict(float))
    for (test, trial), entry in tensor.entries.items():
        for value, number in entry.items():
            if test is None or (polynomial := quadratic(value)) is None:
                return None
            for read, combination in polynomial.items():
                jets = (*read, trial) if trial else read
                if len(jets) > 2:
                    return None
                if len(jets) == 2:
                    first, last = sorted(jets, key=lambda jet: (_is_diffusive(test, jet), jet))
                    target, sign = entries[test, first, last], 1 if trial else -1
                else:
                    target, sign = rest[Slot(test, *jets)], 1
                for part, share in combination.items():
                    target[part] += sign * number * share
    return Expansion(Tensor(dict(rest)), dict(entries)) if entries else None
