"""The mesh of an XDMF file. Further grids may be its pieces, its tags, or other meshes."""

from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
from meshio.xdmf.main import XdmfReader

from rbeim.formats.meshes.joining import assembled, is_part_of, joined
from rbeim.formats.meshes.readers.marks import tag_arrays
from rbeim.formats.meshes.readers.through_meshio import from_meshio
from rbeim.formats.meshes.source import Source, chosen_mesh, merged
from rbeim.formats.meshes.xdmf.grids import Grid, read_grids
from rbeim.formats.meshes.xdmf.items import option, own_values


def _with_sets(source: Source, grid: Grid) -> Source:
    """Sets of nodes and of cells list their members by number."""
    starts = np.cumsum([0, *(len(block.nodes) for block in source.blocks)])
    blocks, node_sets = list(source.blocks), []
    for each in grid.element.findall("Set"):
        name, kind = each.get("Name", ""), option(each, "SetType", "Type")
        if kind not in ("node", "cell"):
            source.notes.append(f"its set {name!r} is not of nodes or of cells, and was left out")
            continue
        members = own_values(each).ravel().astype(np.int64)
        if (
            (members < 0) | (members >= (len(source.points) if kind == "node" else starts[-1]))
        ).any():
            raise ValueError(f"its set {name!r} has a {kind} that is not defined")
        if kind == "node":
            node_sets.append((name, members))
            continue
        for index, block in enumerate(blocks):
            rows = members[(members >= starts[index]) & (members < starts[index + 1])]
            groups = merged([*block.groups.items(), (name, rows - starts[index])])
            blocks[index] = replace(block, groups=groups)
    return replace(source, blocks=blocks, node_sets=merged(node_sets), sets_apart=True)


def _mesh(grid: Grid) -> meshio.Mesh:
    cells, arrays = grid.cells(), {}
    names: dict[str, np.ndarray] = {}
    ends = np.cumsum([len(block) for block in cells], dtype=int)
    for name, attribute in grid.attributes().items():
        if option(attribute, "Center") == "cell" and not option(attribute, "ItemType"):
            values, count = own_values(attribute), int(ends[-1]) if cells else 0
            if count and (not values.size or values.size % count):
                raise ValueError(f"its array {name!r} has {values.size} values for {count} cells")
            if count:
                arrays[name] = np.split(values.reshape(count, -1), ends[:-1])
    for item in grid.element.findall("Information"):
        if "<map" in (item.text or ""):
            names |= XdmfReader("").read_information(item.text)
    return meshio.Mesh(grid.points(), cells, cell_data=arrays, field_data=names)


def _has_tags(source: Source) -> bool:
    return any(block.groups for block in source.blocks)


def _prefixed(source: Source, prefix: str) -> Source:
    blocks = [
        replace(block, groups={prefix + name: rows for name, rows in block.groups.items()})
        for block in source.blocks
    ]
    return replace(source, blocks=blocks)


def _all_in(source: Source, tag: str) -> Source:
    blocks = [replace(block, groups={tag: np.arange(len(block.nodes))}) for block in source.blocks]
    return replace(source, blocks=blocks)


def _sources(grids: list[Grid], tags: str | None) -> dict[Grid, Source]:
    """Arrays of one dimension count as those of one grid would: `tags` picks, or all are named."""
    meshes = {grid: _mesh(grid) for grid in grids}
    sources = {grid: from_meshio(mesh, tags) for grid, mesh in meshes.items()}
    for dimension in {source.dimension for source in sources.values()}:
        peers = {g: meshes[g].cell_data for g, s in sources.items() if s.dimension == dimension}
        is_chosen = any(tags in arrays for arrays in peers.values())
        labels = {grid: tag_arrays(arrays) for grid, arrays in peers.items()}
        for grid, own in labels.items():
            if is_chosen and tags not in peers[grid]:
                plain = meshio.Mesh(meshes[grid].points, meshes[grid].cells)
                sources[grid] = from_meshio(plain, None)
            elif not is_chosen and len(own) == 1 and len(set().union(*labels.values())) > 1:
                sources[grid] = _prefixed(sources[grid], f"{own[0]}:")
    return {grid: _with_sets(source, grid) for grid, source in sources.items()}


def _whole(pieces: list[Grid], sources: dict[Grid, Source]) -> Source:
    """Pieces without other tags are tagged with their names, if these tell them apart."""
    parts = [sources[piece] for piece in pieces]
    tagged = {part.dimension for part in parts if _has_tags(part)}
    if len({piece.name for piece in pieces}) > 1:
        parts = [
            part if part.dimension in tagged or not piece.name else _all_in(part, piece.name)
            for piece, part in zip(pieces, parts, strict=True)
        ]
    return assembled(parts)


def _first_steps(path: Path, tags: str | None, notes: list[str]) -> dict[str, list[Grid]]:
    """The pieces under each name at the top. A grid that only borrows a mesh holds fields."""
    tops: dict[str, list[Grid]] = {}
    seen: set[tuple[object, object]] = set()
    times: dict[str, float | None] = {}
    for name, (step, *_) in read_grids(path, notes):
        parts = {(piece.topology, piece.geometry) for piece in step.pieces}
        is_new = not parts <= seen or any(tags in piece.attributes() for piece in step.pieces)
        if is_new and times.setdefault(name, step.time) == step.time:
            tops.setdefault(name, []).extend(step.pieces)
        seen |= parts
    return tops


def _size(source: Source) -> tuple[int, int]:
    dimension = source.dimension
    return dimension, sum(len(b.nodes) for b in source.blocks if b.shape.dimension == dimension)


def read_xdmf(path: Path, tags: str | None, name: str | None) -> Source:
    notes: list[str] = []
    pieces = _first_steps(path, tags, notes)
    sources = _sources([piece for found in pieces.values() for piece in found], tags)
    wholes = {key: _whole(found, sources) for key, found in pieces.items()}
    # A grid belongs to the largest one that has the same points, and that one heads a mesh.
    families: dict[str, list[str]] = {}
    for key in sorted(wholes, key=lambda key: _size(wholes[key]), reverse=True):
        alike = (h for h in families if np.array_equal(wholes[h].points, wholes[key].points))
        families.setdefault(next(alike, key), []).append(key)
    largest = next(iter(families))
    if name is not None:
        head = chosen_mesh(list(wholes), name)
    elif all(is_part_of(wholes[key], wholes[largest]) for key in families):
        head = largest
    else:
        head = chosen_mesh(list(families), None)
    mesh = wholes[head]
    for leader, members in families.items():
        # Tags may come with a copy of the points that they need. A submesh has no tags itself.
        is_tags = _has_tags(wholes[leader]) or wholes[leader].dimension < mesh.dimension
        for key in [each for each in members if each != head]:
            fits = (head in members or is_tags) and is_part_of(wholes[key], wholes[head])
            if fits or (head in members and name is None):
                mesh = joined(mesh, wholes[key])
            elif name is None and key == leader and _size(wholes[key]) < _size(wholes[head]):
                notes.append(f"it also holds the mesh {key!r}, which name= chooses")
    return replace(mesh, notes=mesh.notes + notes)
