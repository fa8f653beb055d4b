"""Derived fields: their probes, and the arrays from which a model gives them at its display.

Where cells meet, a derived field is the mean of the values that those cells give it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rbeim.errors import ProblemError
from rbeim.fem.definition import Definition, Term
from rbeim.fem.groups import Role
from rbeim.fem.outputs.functionals import Integral
from rbeim.fem.outputs.functions import TracedField
from rbeim.fem.outputs.sites import places_in, sites_of
from rbeim.fem.outputs.statement import entry_number
from rbeim.fem.space.display_mesh import display_places
from rbeim.fem.terms.lowering import Lowering
from rbeim.storage import Bulk
from rbeim.symbolic.affine.quadratic import quadratic
from rbeim.symbolic.algebra import substituted
from rbeim.symbolic.expression import (
    Inputs,
    Node,
    constant,
    is_mixed,
    node,
    product,
    total,
    walk,
)
from rbeim.symbolic.points import Points
from rbeim.symbolic.tracing import Sampled
from rbeim.tape import Externals, Op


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


def add_probe(work: Lowering, term: Term) -> None:
    """The probe is an integral over its point, taken once in each cell that holds it."""
    probe, definition = term.probe, work.definition
    assert probe is not None
    field = definition.derived[probe.field]
    assert isinstance(field.form, TracedField)
    entry = entry_number(field.form.shape(), probe.component, term.label)
    (root,) = entry_graphs(definition, field, [entry])
    places = places_in(definition.basis, probe.cells, probe.reference[:, :, None], [root])
    places.basis.dx = np.full(places.basis.dx.shape, 1 / len(probe.cells))
    points, polynomial = places.points(work.rows), quadratic(root)
    for jets, parts in (polynomial or {}).items():
        assert polynomial is not None
        summands = (
            product(constant(n), _point_by_point(part, points)) for part, n in parts.items()
        )
        polynomial[jets] = {total(summands): 1.0}
    Integral(work, term, places, points).add(root, polynomial)


def _sparse_tree(matrix: Any) -> dict[str, Bulk]:
    return {
        "starts": Bulk.of(matrix.indptr.astype(np.int64)),
        "columns": Bulk.of(matrix.indices.astype(np.int32)),
        "weights": Bulk.of(matrix.data),
    }


def derived_trees(
    definition: Definition, externals: Externals
) -> tuple[list[dict[str, Any]], dict[str, Callable[..., Any]]]:
    """What a model keeps of each derived field, and all its external functions: those
    that the system calls, and after them any that only a derived field does."""
    trees: list[dict[str, Any]] = []
    functions = dict(externals.functions)
    display = None
    for name, term in definition.derived.items():
        assert isinstance(term.form, TracedField) and term.role is Role.DERIVED
        shape = term.form.shape()
        roots = entry_graphs(definition, term, range(math.prod(shape)))
        try:
            display = display or display_places(definition.basis)
            sites = sites_of(definition, roots, *display)
        except (ValueError, KeyError, NotImplementedError) as error:
            raise ProblemError(
                f"{term.label} cannot be shown on {type(definition.basis.elem).__name__}: {error}"
            ) from error
        inputs = Inputs(sites.roots, definition.setting.space.dimension)
        data = np.reshape([key.values for key in inputs.data], (-1, sites.means.shape[1]))
        arrays = {
            "jets": _sparse_tree(sites.jet_matrix(inputs.states)),
            "data": Bulk.of(data),
            "means": _sparse_tree(sites.means),
        }
        for key, function in inputs.externals.functions.items():
            if functions.setdefault(key, function) != function:
                raise ProblemError(f"two different external functions are both named {key!r}")
        about = {"name": name, "shape": list(shape), "functions": list(inputs.externals.functions)}
        # A list is stored as JSON, which keeps users' names out of HDF5 paths.
        trees.append({"about": [about], **vars(inputs.tape(sites.roots)), **arrays})
    return trees, functions
