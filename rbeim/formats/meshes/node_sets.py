"""Sets of nodes, as the boundaries or the regions that they outline."""

import numpy as np

from rbeim.formats.meshes.source import Block, Groups, Sides, row_labels


def _sides_within(cells: list[Block], inside: np.ndarray) -> list[tuple]:
    """The (block, side, rows, whether on the outside) of sides with every corner in the set."""
    found = []
    for size in range(1, 5):
        parts = [
            (block, side, np.flatnonzero(inside[block.nodes[:, list(side)]].all(axis=1)))
            for block in cells
            for side in block.shape.sides
            if len(side) == size
        ]
        if parts:
            nodes = np.vstack([block.nodes[rows][:, list(side)] for block, side, rows in parts])
            labels, _ = row_labels(nodes)
            ends = np.cumsum([len(rows) for _, _, rows in parts])[:-1]
            outer = np.split(np.bincount(labels)[labels] == 1, ends)
            found += [(*part, mask) for part, mask in zip(parts, outer, strict=True)]
    return found


def _without(nodes: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
    rest = nodes.copy()
    for part in parts:
        rest[part] = False
    return rest


def _rank(block: Block, rows: np.ndarray, names: list[str]) -> np.ndarray:
    """The place among `names` of each cell's first subdomain."""
    ranks = np.full(len(rows), len(names))
    for rank, name in reversed(list(enumerate(names))):
        ranks[np.isin(rows, block.groups.get(name, []))] = rank
    return ranks


def _inner_sides(
    name: str, cells: list[Block], found: list[tuple], loose: np.ndarray
) -> list[Sides]:
    """Each inner facet comes from both its cells; that of the earlier subdomain is put first."""
    names = list(dict.fromkeys(group for block in cells for group in block.groups))
    ranked = []
    for block, side, rows, outer in found:
        rows = rows[~outer & loose[block.nodes[rows][:, list(side)]].any(axis=1)]
        ranks = _rank(block, rows, names)
        ranked += [(r, Sides(name, block.nodes[rows[ranks == r]], side)) for r in np.unique(ranks)]
    return [sides for _, sides in sorted(ranked, key=lambda pair: pair[0])]


def _drop_companion(name: str, cells: list[Block], found: list[tuple], inside: np.ndarray) -> None:
    """Abaqus/CAE writes, with each set of edges or faces, a set of the cells along it."""
    for block in cells:
        rows = block.groups.get(name, np.empty(0, dtype=int))
        along = np.concatenate([part for owner, _, part, _ in found if owner is block])
        if not np.isin(rows, along).all():
            return
    members = [block.nodes[block.groups[name]] for block in cells if name in block.groups]
    if not all(inside[nodes].all() for nodes in members):
        for block in cells:
            block.groups.pop(name, None)


def resolve_node_sets(
    cells: list[Block], node_sets: Groups, count: int, notes: list[str], apart: bool
) -> tuple[list[Sides], Groups]:
    """The sides that the sets outline, and the sets that outline none.

    A set that fills a region becomes a group of `cells`. With `apart`, a set has nothing to do
    with a group of cells that has its name.
    """
    is_corner = ~_without(np.ones(count, dtype=bool), [block.nodes for block in cells])
    boundaries, single = [], {}
    for name, nodes in node_sets.items():
        inside = np.isin(np.arange(count), nodes) & is_corner
        found = _sides_within(cells, inside)
        # An inner facet that only joins two nodes of the outer part cuts a corner off.
        sides = [Sides(name, block.nodes[rows[outer]], side) for block, side, rows, outer in found]
        loose = _without(inside, [part.cells[:, list(part.side)] for part in sides])
        whole = [np.flatnonzero(inside[block.nodes].all(axis=1)) for block in cells]
        filled = [block.nodes[rows] for block, rows in zip(cells, whole, strict=True)]
        is_taken = any(name in block.groups for block in cells)
        named = is_taken and not apart
        if inside.any() and not _without(inside, filled).any() and (loose.any() or named):
            for block, rows in zip(cells, whole, strict=True):
                if len(rows) and not named:
                    block.groups[f"nodes:{name}" if is_taken else name] = rows
            continue
        inner = _inner_sides(name, cells, found, loose)
        if any(loose[nodes].any() for nodes in filled):
            notes.append(f"the node set {name!r} holds whole cells, and all their sides were taken")
        left = _without(loose, [part.cells[:, list(part.side)] for part in inner])
        if left.sum() == inside.sum():
            single[name] = nodes
            continue
        if left.any():
            notes.append(f"{left.sum()} node(s) of the set {name!r} lie on none of its facets")
        boundaries += sides + inner
        if named:
            _drop_companion(name, cells, found, inside)
    return boundaries, single
