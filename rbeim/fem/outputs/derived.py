"""Derived fields: their probes, and the arrays from which a model gives them at its display.

Where cells meet, a derived field is the mean of the values that those cells give it.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from rbeim.errors import ProblemError
from rbeim.fem.definition import Definition, Term
from rbeim.fem.outputs.functionals import Integral
from rbeim.fem.outputs.functions import TracedField
from rbeim.fem.outputs.statement import entry_number
from rbeim.fem.space.catalogue import forget_points
from rbeim.fem.space.display_mesh import display_places
from rbeim.fem.space.places import Quadrature
from rbeim.fem.system import Role
from rbeim.fem.terms.lowering import Lowering
from rbeim.storage import Bulk
from rbeim.symbolic.affine.quadratic import quadratic
from rbeim.symbolic.algebra import substituted
from rbeim.symbolic.expression import (
    STEPS,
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

# A condition on x may change right on a cell's side, and must fall as it does inside the cell. So
# a field with one is read this share of the way towards the cell's centre.
_INWARD = 1e-9


def _graphs(definition: Definition, term: Term, entries: Sequence[int]) -> list[Node]:
    assert isinstance(term.form, TracedField)
    roots = [term.form.entry(index, definition.rows) for index in entries]
    if definition.evolution is None and any("t" in root.uses for root in roots):
        raise ProblemError(f"{term.label} depends on t, but the problem is steady")
    return roots


def _at(basis: Any, cells: np.ndarray, reference: np.ndarray, roots: list[Node]) -> Quadrature:
    """The places with these `reference` coordinates: the same in each cell, or one in each."""
    conditions = (each for each in walk(roots) if each.op in STEPS)
    if any(each.op == Op.DATA and isinstance(each.payload, int) for each in walk(conditions)):
        centre = basis.mesh.refdom.p.mean(axis=1)
        reference = (reference.T + _INWARD * (centre - reference.T)).T
    # Both keep what they last computed, which must not change under the problem.
    element, mapping = deepcopy(basis.elem), copy(basis.mapping)
    vars(mapping).pop("_cache", None)
    forget_points(element)
    rule = np.ascontiguousarray(reference), np.ones(reference.shape[-1])
    options = {"elements": cells, "quadrature": rule, "dofs": basis.dofs, "disable_doflocs": True}
    return Quadrature(skfem.CellBasis(basis.mesh, element, mapping, **options))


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
    (root,) = _graphs(definition, field, [entry])
    places = _at(definition.basis, probe.cells, probe.reference[:, :, None], [root])
    places.basis.dx = np.full(places.basis.dx.shape, 1 / len(probe.cells))
    points, polynomial = places.points(work.rows), quadratic(root)
    for jets, parts in (polynomial or {}).items():
        assert polynomial is not None
        summands = (
            product(constant(n), _point_by_point(part, points)) for part, n in parts.items()
        )
        polynomial[jets] = {total(summands): 1.0}
    Integral(work, term, places, points).add(root, polynomial)


def _jet_matrix(places: Quadrature, inputs: Inputs) -> Any:
    """From dofs to the jets that a tape reads. Its rows go jet by jet, and then point by point."""
    basis, count = places.basis, places.basis.dx.size
    dofs = np.repeat(basis.element_dofs, basis.dx.shape[1], axis=1)
    rows = np.broadcast_to(np.arange(count), dofs.shape)
    blocks = [sparse.csr_array((0, basis.N))]
    for jet in inputs.states:
        values = places.shapes([jet]).reshape(dofs.shape)
        kept = values != 0
        blocks.append(sparse.csr_array((values[kept], (rows[kept], dofs[kept])), (count, basis.N)))
    return sparse.vstack(blocks, format="csr")


def _with_conditions_as_data(roots: list[Node], points: Points) -> list[Node]:
    """A material's condition is the same all over a cell, where the coordinates in it are not."""
    found = {
        each: node(Op.DATA, payload=Sampled.of(values.reshape(points.shape)))
        for each in walk(roots)
        if each.op in STEPS and each.uses == {"x"}
        if np.isfinite(values := points.values([each])).all()
    }
    return [substituted(root, found) for root in roots] if found else roots


def _sparse_tree(matrix: Any) -> dict[str, Bulk]:
    return {
        "starts": Bulk.of(matrix.indptr.astype(np.int64)),
        "columns": Bulk.of(matrix.indices.astype(np.int32)),
        "weights": Bulk.of(matrix.data),
    }


def _sampled(
    places: Quadrature, points: Points, nodes: np.ndarray, inputs: Inputs
) -> dict[str, Any]:
    """Places whose inputs are the same, as those of a cell with a constant gradient, are one."""
    count, states = nodes.size, len(inputs.states)
    jets = _jet_matrix(places, inputs)
    data = np.reshape([points.column(key) for key in inputs.data], (len(inputs.data), count))
    if not (np.isfinite(jets.data).all() and np.isfinite(data).all()):
        raise ValueError("the element's functions are not finite at the corners of a cell")
    trial = jets @ np.random.default_rng(0).uniform(1, 2, jets.shape[1])
    keys = np.vstack([np.zeros(count), trial.reshape(states, count), data]).T.copy()
    whole_rows = keys.view(np.dtype((np.void, keys.strides[0]))).ravel()
    _, kept, site = np.unique(whole_rows, return_index=True, return_inverse=True)
    nodes = nodes.ravel()
    return {
        "jets": _sparse_tree(jets[(count * np.arange(states)[:, None] + kept).ravel()]),
        "data": Bulk.of(np.ascontiguousarray(data[:, kept])),
        "means": _sparse_tree(sparse.csr_array((1 / np.bincount(nodes)[nodes], (nodes, site)))),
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
        roots = _graphs(definition, term, range(math.prod(shape)))
        try:
            reference, cells, nodes = display = display or display_places(definition.basis)
            places = _at(definition.basis, cells, reference, roots)
            points = places.points(definition.rows)
            roots = _with_conditions_as_data(roots, points)
            inputs = Inputs(roots, definition.setting.space.dimension)
            arrays = _sampled(places, points, nodes, inputs)
        except (ValueError, KeyError, NotImplementedError) as error:
            raise ProblemError(
                f"{term.label} cannot be shown on {type(definition.basis.elem).__name__}: {error}"
            ) from error
        for key, function in inputs.externals.functions.items():
            if functions.setdefault(key, function) != function:
                raise ProblemError(f"two different external functions are both named {key!r}")
        about = {"name": name, "shape": list(shape), "functions": list(inputs.externals.functions)}
        # A list is stored as JSON, which keeps users' names out of HDF5 paths.
        trees.append({"about": [about], **vars(inputs.tape(roots)), **arrays})
    return trees, functions
