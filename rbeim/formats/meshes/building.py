"""From what a file holds to a scikit-fem mesh."""

from dataclasses import replace
from typing import Any

import numpy as np

from rbeim.formats.meshes import checks, shapes
from rbeim.formats.meshes.boundaries import find_boundaries
from rbeim.formats.meshes.cells import curving
from rbeim.formats.meshes.cells.kinds import KINDS
from rbeim.formats.meshes.cells.splitting import is_collapsed, split_cells, split_facets
from rbeim.formats.meshes.node_sets import resolve_node_sets
from rbeim.formats.meshes.source import Block, Groups, Source, merged
from rbeim.formats.meshes.tidying import by_shape, flattened, stacked, without_repeats


def _needs_splitting(cells: list[Block]) -> bool:
    shape = cells[0].shape
    if len(cells) > 1 or shape not in KINDS:
        return True
    return shape not in shapes.SIMPLICES and bool(is_collapsed(cells[0].nodes).any())


def _split(cells: list[Block], points: np.ndarray, notes: list[str]) -> tuple[Block, np.ndarray]:
    simplex = shapes.SIMPLICES[points.shape[1]]
    pieces = []
    for block in cells:
        piece, points = split_cells(block, points)
        pieces.append(piece)
    whole = stacked(simplex, pieces)
    counts = " and ".join(f"{len(b.nodes)} {b.shape.name}" for b in cells if b.shape != simplex)
    notes.append(
        f"its {counts} were split, with their tags, to give a mesh of "
        f"{len(whole.nodes)} {simplex.name} alone"
    )
    return whole, points


def _node_sets(source: Source, facets: list[Block]) -> dict[str, np.ndarray]:
    """Facets say more than a set of nodes under the same name.

    Where a format numbers its sets apart, one that holds other corners gets a name of its own.
    """
    taken = merged(
        (name, b.corners[rows].ravel()) for b in facets for name, rows in b.groups.items()
    )
    sets = {name: nodes for name, nodes in source.node_sets.items() if name not in taken}
    if source.sets_apart:
        corners = np.concatenate([block.corners.ravel() for block in source.blocks])
        for name, nodes in source.node_sets.items():
            if name in taken and not np.array_equal(np.intersect1d(nodes, corners), taken[name]):
                sets[f"nodes:{name}"] = nodes
    return sets


def _point_tags(source: Source, sets: Groups, numbers: np.ndarray, notes: list[str]) -> Groups:
    """The vertices in each group of point cells and in each of the node sets `sets`.

    The point cells of a 1-D mesh are its facets, and so make boundaries.
    """
    blocks = by_shape(source.blocks, 0) if source.dimension > 1 else []
    cells = [(name, b.nodes[rows, 0]) for b in blocks for name, rows in b.groups.items()]
    tags = {name: numbers[nodes] for name, nodes in merged([*cells, *sets.items()]).items()}
    notes += [
        f"{(found < 0).sum()} of the {len(found)} points of {name!r} are not corners of any cell "
        "and were left out"
        for name, found in tags.items()
        if (found < 0).any()
    ]
    return merged((name, found[found >= 0].astype(np.int32)) for name, found in tags.items())


def build_mesh(source: Source) -> tuple[Any, list[str]]:
    """The mesh, and what its user must be warned of."""
    source.check()
    dimension, notes = source.dimension, list(source.notes)
    if dimension == 0:
        raise ValueError("it has no cells")
    points = flattened(source)
    given = [block for block in source.blocks if block.shape.dimension == dimension]
    offsets = curving.read_offsets(given, points) if dimension > 1 else {}
    cells = [without_repeats(block) for block in by_shape(given, dimension)]

    facets = [block for block in source.blocks if block.shape.dimension == dimension - 1]
    # Sides of anything but cells, such as the edges of a shell on a solid, are no facets.
    sides = [s for s in source.sides if shapes.SIDES[len(s.side)].dimension == dimension - 1]
    facets += [part.block(points) for part in sides if len(part.cells)]
    sides, single = resolve_node_sets(
        cells, _node_sets(source, facets), len(points), notes, source.sets_apart
    )
    facets += [part.block(points) for part in sides]

    whole = cells[0]
    if _needs_splitting(cells):
        offsets = offsets and curving.with_diagonals(offsets, cells)
        whole, points = _split(cells, points, notes)
        facets = [split_facets(block) for block in by_shape(facets, dimension - 1)]

    used = np.unique(whole.nodes)
    numbers = np.full(len(points), -1)
    numbers[used] = np.arange(len(used))
    kind = KINDS[whole.shape]
    mesh = kind.linear(
        np.ascontiguousarray(points[used].T),
        np.ascontiguousarray(numbers[whole.nodes[:, list(kind.order)]].T),
    )
    boundaries = find_boundaries(mesh, by_shape(facets, dimension - 1), numbers, notes)
    subdomains = {name: rows.astype(np.int32) for name, rows in whole.groups.items()}
    if offsets:
        mesh = kind.quadratic(curving.quadratic_points(mesh, used, offsets), mesh.t)
    checks.check_cells(mesh)
    misfits = checks.misfits(mesh, refuse_folds=True)

    edges = [block for block in source.blocks if 0 < block.shape.dimension < dimension - 1]
    if lost := {name for block in edges for name in block.groups} - {*boundaries, *subdomains}:
        notes.append(f"the tags {str(sorted(lost))[1:-1]} mark only edges and were left out")
    vertices = _point_tags(source, single, numbers, notes)
    tags = {"_boundaries": boundaries, "_subdomains": subdomains, "_points": vertices}
    given_tags = {kind: groups or None for kind, groups in tags.items()}
    return replace(mesh, _warned=bool(misfits), **given_tags), notes + misfits
