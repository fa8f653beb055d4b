"""Derived fields: their graphs, and their probes and those of the unknown fields.

Where cells meet, a derived field is the mean of the values that those cells give it.
"""

from collections.abc import Sequence

import numpy as np

from rbeim.errors import ProblemError
from rbeim.fem.definition import Definition, Probe, Term
from rbeim.fem.groups import Role
from rbeim.fem.outputs.functionals import Integral
from rbeim.fem.outputs.functions import TracedField
from rbeim.fem.outputs.sites import places_in
from rbeim.fem.outputs.statement import entry_number
from rbeim.fem.space.places import of_solution
from rbeim.fem.space.points import evaluation
from rbeim.fem.terms.lowering import Lowering
from rbeim.fem.terms.pieces import Affine
from rbeim.symbolic.affine.quadratic import quadratic
from rbeim.symbolic.algebra import substituted
from rbeim.symbolic.expression import (
    ONE,
    Node,
    constant,
    is_mixed,
    node,
    phased,
    product,
    total,
    walk,
)
from rbeim.symbolic.points import Points
from rbeim.symbolic.tracing import Sampled
from rbeim.tape import Op


def entry_graphs(definition: Definition, term: Term, entries: Sequence[int]) -> list[Node]:
    assert isinstance(term.form, TracedField)
    roots = [term.form.entry(index, definition.rows) for index in entries]
    if definition.evolution is None and any("t" in root.uses for root in roots):
        raise ProblemError(f"{term.label} depends on t, but the problem is steady")
    return roots


def _point_by_point(value: Node, points: Points) -> Node:
    """Σ_p [the point is p]·value(x_p, μ, t), which is affine whatever the value is."""
    if not is_mixed(value):
        return value
    data = [each for each in walk([value]) if each.op == Op.DATA]
    number = node(Op.DATA, payload=Sampled.of(np.arange(points.count).reshape(points.shape)))
    return total(
        product(
            node(Op.EQUAL, number, constant(index)),
            substituted(value, dict(zip(data, map(constant, column), strict=True))),
        )
        for index, column in enumerate(points.values(data).T)
    )


def add_field_probe(work: Lowering, name: str, probe: Probe) -> None:
    """Of an unknown field. The value of one in H(div) or H(curl) turns as the mesh moves."""
    assert isinstance(probe.field, int)
    basis, label = work.definition.basis, f"probe {name!r}"
    if work.pull_back and work.pull_back.families[probe.field] != "H1":
        root = work.setting.state(work.setting.jets(probe.field)["value"][probe.component])
        return _add_at_point(work, Term(Role.OUTPUT, label, 1.0, output=name), probe, root)
    vector = evaluation(basis, probe.cells, probe.reference, probe.component, probe.field)
    return work.pieces.add(Affine(Role.OUTPUT, ONE, vector.toarray()[0], label, output=name))


def add_probe(work: Lowering, term: Term) -> None:
    """Of a derived field."""
    probe, definition = term.probe, work.definition
    assert probe is not None
    field = definition.derived[str(probe.field)]
    assert isinstance(field.form, TracedField)
    entry = entry_number(field.form.shape(), probe.component, term.label)
    _add_at_point(work, term, probe, *entry_graphs(definition, field, [entry]))


def _add_at_point(work: Lowering, term: Term, probe: Probe, root: Node) -> None:
    """The probe is an integral over its point, taken once in each cell that holds it."""
    root = work.pull_back.graph(root) if work.pull_back else root
    places = places_in(work.definition.basis, probe.cells, probe.reference[:, :, None], [root])
    places.basis.dx = np.full(places.basis.dx.shape, 1 / len(probe.cells))
    places = of_solution(places, work.setting)
    points = places.points(work.rows)
    for phase, real in phased(root):
        polynomial = quadratic(real)
        for jets, parts in (polynomial or {}).items():
            assert polynomial is not None
            summands = (
                product(constant(n), _point_by_point(part, points)) for part, n in parts.items()
            )
            polynomial[jets] = {total(summands): 1.0}
        Integral(work, term.turned(phase), places, points).add(real, polynomial)
