"""Tags that a format stores as an array with a number for each cell."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rbeim.formats.meshes.cells.kinds import KINDS
from rbeim.formats.meshes.source import Block, Sides, Source, merged, named_groups

Arrays = Mapping[str, Sequence[np.ndarray]]  # by name, then by block

_TAG_NAME = re.compile(
    r"physical|material|domain|region|marker|tags?$|boundar|entityid|:ref$|^mat_?id|block_?id|zone",
    re.IGNORECASE,
)
_NO_TAG_NAME = re.compile(
    r"^skfem:|^vtk|geometrical|partition|rank|proc(ess(or)?)?_?id|^bulk_|global.*id|_active$",
    re.IGNORECASE,
)
_ZERO_IS_NO_TAG = ("gmsh:physical", "su2:tag")


def _is_whole(parts: Sequence[np.ndarray]) -> bool:
    return all(
        part.size == len(part) and np.isfinite(part).all() and (part == np.round(part)).all()
        for part in parts
    )


def tag_arrays(arrays: Arrays) -> list[str]:
    """The arrays with a telling name; failing that, integers that are not a numbering."""
    usable = [n for n, parts in arrays.items() if not _NO_TAG_NAME.search(n) and _is_whole(parts)]
    if named := [name for name in usable if _TAG_NAME.search(name)]:
        return named
    values = {name: np.concatenate([part.ravel() for part in arrays[name]]) for name in usable}
    return [
        name
        for name, numbers in values.items()
        if numbers.dtype.kind in "iub" and not 20 < len(np.unique(numbers)) == len(numbers)
    ]


def numbered_tags(
    blocks: list[Block], arrays: Arrays, names: Mapping[tuple[int, int], str], chosen: str | None
) -> list[Block]:
    """The blocks with a tag for each number. `names` is by dimension and number."""
    if chosen and chosen in arrays and not _is_whole(arrays[chosen]):
        raise ValueError(f"its array {chosen!r} does not hold one whole number for each cell")
    labels = [chosen] if chosen and chosen in arrays else tag_arrays(arrays)
    tagged = []
    for index, block in enumerate(blocks):
        pairs = list(block.groups.items())
        known = {n: name for (dim, n), name in names.items() if dim == block.shape.dimension}
        for label in labels:
            prefix = f"{label}:" if len(labels) > 1 else ""
            values = arrays[label][index].ravel()
            marked = np.flatnonzero((values != 0) | (label not in _ZERO_IS_NO_TAG or 0 in known))
            groups = named_groups(values[marked], known)
            pairs += [(prefix + name, marked[rows]) for name, rows in groups.items()]
        tagged.append(replace(block, groups=merged(pairs)))
    return tagged


def skfem_tags(source: Source, arrays: Arrays) -> Source:
    """scikit-fem saves a subdomain as ones, and a boundary as a bit for each side of each cell."""
    blocks, sides = [], list(source.sides)
    for index, block in enumerate(source.blocks):
        groups = dict(block.groups)
        for label, parts in arrays.items():
            if label.startswith("skfem:s:"):
                groups[label[8:]] = np.flatnonzero(parts[index])
            elif label.startswith("skfem:b:"):
                if block.shape not in KINDS:
                    raise ValueError(f"scikit-fem's boundaries on {block.shape.name} are not read")
                kind = KINDS[block.shape]
                bits = parts[index].ravel().astype(np.int64)
                for bit, side in enumerate(kind.linear.elem.refdom.facets):
                    cells = block.corners[(bits >> bit) & 1 == 1]
                    sides.append(Sides(label[8:], cells, tuple(kind.order[c] for c in side)))
        blocks.append(replace(block, groups=groups))
    return replace(source, blocks=blocks, sides=sides)
