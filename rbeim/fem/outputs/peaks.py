"""The largest value of a field over a region: that over the display's nodes there."""

from typing import Any

import numpy as np

from rbeim.errors import ProblemError
from rbeim.fem.definition import Definition, Term
from rbeim.fem.outputs.derived import entry_graphs
from rbeim.fem.outputs.functions import TracedField
from rbeim.fem.outputs.sites import Sites, sites_of
from rbeim.fem.outputs.statement import peak_entries
from rbeim.fem.shapes.pull_back import PullBack
from rbeim.fem.space.display_mesh import display_places
from rbeim.symbolic.expression import Node, any_complex, node, parts, product, total
from rbeim.tape import Op

_ON_FACET = 1e-12  # in the reference cell


def _root(definition: Definition, term: Term) -> Node:
    """One entry of the field, or else the length of a vector or the modulus of a complex value."""
    assert term.peak is not None
    field, component = term.peak.field, term.peak.component
    if isinstance(field, str):
        derived = definition.derived[field]
        assert isinstance(derived.form, TracedField)
        entries = peak_entries(derived.form.shape(), component, term.label)
        roots = entry_graphs(definition, derived, entries)
    else:
        entries = peak_entries(definition.setting.layout[field]["value"], component, term.label)
        roots = [
            definition.setting.state(definition.setting.jets(field)["value"][e]) for e in entries
        ]
    if any_complex(roots):
        roots = [part for root in roots for part in parts(root)]
    return roots[0] if len(roots) == 1 else node(Op.SQRT, total(product(x, x) for x in roots))


def _on_facets(mesh: Any, facets: np.ndarray, reference: np.ndarray, cells: np.ndarray) -> Any:
    """Which places of the cells lie on some facets, as (cells, places)."""
    shape = mesh.refdom
    corners = shape.p[:, [side[0] for side in shape.facets]]
    heights = shape.normals @ reference - np.sum(shape.normals * corners.T, axis=1)[:, None]
    return np.isin(mesh.t2f[:, cells], facets).T @ (np.abs(heights) < _ON_FACET)


def peak_sites(definition: Definition, term: Term, pull_back: PullBack | None) -> Sites:
    """In a subdomain only its own cells count, so that another material's stress does not."""
    assert term.peak is not None
    basis, region, root = definition.basis, term.peak.region, _root(definition, term)
    root = pull_back.graph(root) if pull_back else root
    try:
        reference, cells, nodes = display_places(basis)
        wanted = np.ones(nodes.shape, dtype=bool)
        if region.cells is not None:
            wanted &= np.isin(cells, region.cells)[:, None]
        if region.facets is not None:
            wanted &= np.isin(nodes, nodes[_on_facets(basis.mesh, region.facets, reference, cells)])
        if not wanted.any():
            raise ValueError("its region lies outside the cells of the basis")
        numbers, kept = np.full(nodes.shape, -1), wanted.any(axis=1)
        numbers[wanted] = np.unique(nodes[wanted], return_inverse=True)[1]
        return sites_of(definition, [root], reference, cells[kept], numbers[kept])
    except (ValueError, KeyError, NotImplementedError) as error:
        element = type(basis.elem).__name__
        raise ProblemError(f"{term.label} cannot be taken on {element}: {error}") from error
