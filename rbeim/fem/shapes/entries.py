"""Interpolate all the entries of a pulled-back tensor at once.

They vary through the same map, so one basis for all of them needs hardly more functions than one
for a single entry would. Each function is then one term of the reduced system.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbeim.fem.definition import Term
from rbeim.fem.groups import Role, TensorGroup
from rbeim.fem.integrand import is_constant_in_cells
from rbeim.fem.space.places import Quadrature
from rbeim.fem.terms.jets import CellJets, TensorIntegrand
from rbeim.symbolic.affine.separation import Part
from rbeim.symbolic.expression import ONE, Inputs, Jet, Node, constant, may_jump, node
from rbeim.symbolic.points import Points
from rbeim.tape import Op


class _Selector(NamedTuple):
    """The key of the datum that says which entry is wanted."""

    name: str = "entry"


_SELECTOR = node(Op.DATA, payload=_Selector())


def by_kind(parts: list[Part]) -> list[list[Part]]:
    """In sets that pair the same two derivatives of the same fields, and so have the same units.

    Any part that reads the solution, or is of a linear form, stays by itself.
    """
    sets = defaultdict(list)
    for index, part in enumerate(parts):
        entries = part.tensor.entries
        kinds = frozenset((v[:2], u[:2]) for v, u in entries if v and u)
        is_plain = all(set(entry) == {ONE} for entry in entries.values())
        sets[kinds if kinds and is_plain and "u" not in part.weight.uses else index].append(part)
    return list(sets.values())


@dataclass(frozen=True, eq=False)
class Entries:
    """The sum of some `parts` of a matrix, each a weight times a tensor of numbers."""

    role: Role
    parts: list[Part]
    places: Quadrature
    points: Points
    term: Term

    @property
    def jets(self) -> list[Jet]:
        slots = (slot for part in self.parts for slot in part.tensor.entries)
        return sorted({jet for slot in slots for jet in slot if jet})

    @property
    def selection(self) -> Node:
        chosen = self.parts[0].weight
        for number, part in enumerate(self.parts[1:], 1):
            chosen = node(
                Op.WHERE, node(Op.EQUAL, _SELECTOR, constant(number)), part.weight, chosen
            )
        return chosen

    def group(self, inputs: Inputs) -> TensorGroup:
        """Where nothing varies within a cell, as for linear simplices, one point stands for all."""
        basis, jets, weights = self.places.basis, self.jets, [part.weight for part in self.parts]
        numbers = np.zeros((len(weights), len(jets), len(jets)))
        for table, part in zip(numbers, self.parts, strict=True):
            for (test, trial), entry in part.tensor.entries.items():
                table[jets.index(test), jets.index(trial)] = entry[ONE]  # type: ignore[arg-type]
        entries, values = inputs.tape(weights), self.places.shapes(jets).transpose(2, 3, 0, 1)
        data = {
            row: self.points.column(inputs.data[row]).reshape(basis.dx.shape)
            for row in entries.reads(Op.DATA)
        }
        is_flat = all(map(is_constant_in_cells, [values, *data.values()]))
        kept, measure = (
            (slice(1), basis.dx.sum(axis=1)) if is_flat else (slice(None), basis.dx.ravel())
        )
        table = np.zeros((len(inputs.data), len(measure)))
        for row, column in data.items():
            table[row] = column[:, kept].ravel()
        cell_jets = CellJets(
            np.ascontiguousarray(values[:, kept]), basis.element_dofs, int(basis.N), measure
        )
        x = self.places.geometry("x")[:, :, kept]
        return TensorGroup(
            role=self.role,
            tape=inputs.tape([self.selection]),
            integrand=TensorIntegrand.of(cell_jets, numbers),
            data=table,
            points=np.repeat(x.reshape(len(x), -1), len(weights), axis=1),
            measure=np.repeat(measure, len(weights)),
            shapes=None,
            label=self.term.label,
            jumps=may_jump(weights),
            phase=self.term.phase,
            entries=entries,
            selector=inputs.data.index(_SELECTOR.payload),
        )
