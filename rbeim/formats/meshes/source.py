"""What a mesh file holds, whatever its format. The readers report faults as ValueErrors."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from rbeim.errors import unknown
from rbeim.formats.meshes.shapes import SIDES, Corners, Shape

Groups = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Block:
    """Cells of one shape and order."""

    shape: Shape
    nodes: np.ndarray  # a row for each cell, of indices into the points; corners first
    groups: Groups = field(default_factory=dict)  # the rows in each tag
    middles: Corners = ()  # where the format orders them otherwise than the shape does

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : self.shape.corners]


@dataclass(frozen=True, eq=False)
class Sides:
    """A boundary that the file gives as sides of cells."""

    name: str
    cells: np.ndarray  # corners
    side: tuple[int, ...]

    def block(self, points: np.ndarray) -> Block:
        """The sides as facets that face out of their cells."""
        nodes = self.cells[:, list(self.side)]
        if len(self.side) > 1:
            outward = points[nodes].mean(axis=1) - points[self.cells].mean(axis=1)
            inverted = (normals(points[nodes]) * outward).sum(axis=1) < 0
            nodes = np.where(inverted[:, None], nodes[:, ::-1], nodes)
        return Block(SIDES[len(self.side)], nodes, {self.name: np.arange(len(nodes))})


@dataclass(frozen=True, eq=False)
class Source:
    points: np.ndarray  # a row for each node
    blocks: list[Block]
    node_sets: Groups = field(default_factory=dict)
    sides: list[Sides] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what the user must be warned of
    arrays: tuple[str, ...] = ()  # the names of the cell arrays that tags could come from
    sets_apart: bool = False  # whether a node set is unrelated to other groups of its name

    @property
    def dimension(self) -> int:
        return max((block.shape.dimension for block in self.blocks if len(block.nodes)), default=0)

    def check(self) -> None:
        if self.points.ndim != 2 or not 1 <= self.points.shape[1] <= 3:
            raise ValueError(f"its coordinates have the shape {self.points.shape}")
        for block in self.blocks:
            if ((block.nodes < 0) | (block.nodes >= len(self.points))).any():
                raise ValueError(f"one of its {block.shape.name} has a node that is not defined")
            if not np.isfinite(self.points[block.nodes]).all():
                raise ValueError("one of its nodes has a coordinate that is not finite")


def merged(pairs: Iterable[tuple[str, np.ndarray]]) -> Groups:
    """The sorted union of the indices under each name, without the names that have none."""
    parts: dict[str, list[np.ndarray]] = {}
    for name, indices in pairs:
        if len(indices):
            parts.setdefault(name, []).append(indices)
    return {name: np.unique(np.concatenate(arrays)) for name, arrays in parts.items()}


def chosen_mesh(names: list[str], name: str | None) -> str:
    """The mesh that was asked for among those of a file, or else the only one."""
    if name is None and len(names) != 1:
        listed = ", ".join(map(repr, names))
        raise ValueError(f"it holds {len(names)} meshes; choose one with name= or --name: {listed}")
    if name is not None and name not in names:
        raise ValueError(unknown("mesh", name, names))
    return names[0] if name is None else name


def rows_by_number(numbers: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(numbers, kind="stable")
    values, starts = np.unique(numbers[order], return_index=True)
    return dict(zip(map(int, values), np.split(order, starts[1:]), strict=False))


def named_groups(numbers: np.ndarray, names: Mapping[int, str]) -> Groups:
    return merged((names.get(n, str(n)), rows) for n, rows in rows_by_number(numbers).items())


class Numbering:
    """Finds the position of a node or a cell from the number that the file gives it."""

    def __init__(self, numbers: np.ndarray, what: str) -> None:
        self.what = what
        self.order = np.argsort(numbers, kind="stable")
        self.numbers = numbers[self.order]
        twice = self.numbers[1:][self.numbers[1:] == self.numbers[:-1]]
        if len(twice):
            raise ValueError(f"{what} {twice[0]} is defined twice")

    def __call__(self, wanted: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self.numbers, wanted)
        known = places < len(self.numbers)
        known[known] = self.numbers[places[known]] == wanted[known]
        if not known.all():
            raise ValueError(f"{self.what} {wanted[~known][0]} is used but not defined")
        return self.order[places]


def row_labels(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equal labels for rows with the same nodes in any order, and each label's first row."""
    keys = np.sort(rows, axis=1)
    order = np.lexsort(keys.T)
    fresh = np.ones(len(rows), dtype=bool)
    fresh[1:] = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
    labels = np.empty(len(rows), dtype=np.int64)
    labels[order] = np.cumsum(fresh) - 1
    return labels, order[fresh]


def find_rows(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The first row of `table` with the same nodes as each of `rows`, or -1."""
    labels, first = row_labels(np.vstack([table, rows]))
    found = first[labels[len(table) :]]
    return np.where(found < len(table), found, -1)


def normals(corners: np.ndarray) -> np.ndarray:
    """By the right-hand rule, from the coordinates (facet, corner, axis) of facets."""
    if corners.shape[1] == 2:
        along = corners[:, 1] - corners[:, 0]
        return np.stack([along[:, 1], -along[:, 0]], axis=1)
    if corners.shape[1] == 3:
        return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])


def decoded(name: bytes) -> str:
    """Mesh formats state no encoding, and older programs write Latin-1."""
    try:
        return name.decode("utf-8-sig")
    except UnicodeDecodeError:
        return name.decode("latin-1")
