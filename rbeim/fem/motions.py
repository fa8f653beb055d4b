"""The rigid motions of each body, and the error that names those which nothing holds.

A field with one component for each axis may translate and rotate. Any other may shift its level.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from rbeim.linalg.factor import SingularError

_FREE = 1e-14  # what round-off leaves of the forces on a free motion, beside their absolute sum
_NEGLIGIBLE = 1e-7  # in a combination of motions of size 1
_MOST_BODIES = 64  # that are examined, in each field
_AXES = "xyz"


def _shown(vector: np.ndarray, scale: float) -> str:
    vector = np.where(np.abs(vector) > _NEGLIGIBLE * scale, vector, 0.0)
    digits = 4 + int(np.log10(max(np.abs(vector).max() / scale, 1.0)))  # far from the origin
    return "(" + ", ".join(f"{each:.{digits}g}" for each in vector) + ")"


def _direction(vector: np.ndarray) -> str:
    vector = vector / np.linalg.norm(vector)
    along = np.flatnonzero(np.abs(vector) > _NEGLIGIBLE)
    return _AXES[along[0]] if len(along) == 1 else _shown(vector, 1.0)


@dataclass(frozen=True, eq=False)
class Nodal:
    """The dofs of one field that are point values: as (components, nodes), with their `places` as
    (axes, nodes), and a number for the body of each node."""

    name: str
    dofs: np.ndarray
    places: np.ndarray
    bodies: np.ndarray

    @property
    def moves(self) -> bool:
        return len(self.dofs) == len(self.places) > 1

    def of(self, body: int) -> "Nodal":
        own = self.bodies == body
        return Nodal(self.name, self.dofs[:, own], self.places[:, own], self.bodies[own])

    @cached_property
    def _frame(self) -> tuple[np.ndarray, float]:
        """The centre and the width of the box around the nodes."""
        low, high = self.places.min(axis=1), self.places.max(axis=1)
        return (low + high) / 2, float((high - low).max()) or 1.0

    def modes(self) -> np.ndarray:
        """As (dofs.size, motions): the translations, and then a rotation in each plane."""
        count, (centre, width) = len(self.dofs), self._frame
        planes = list(combinations(range(count), 2)) if self.moves else []
        modes, x = np.zeros((*self.dofs.shape, count + len(planes))), self.places - centre[:, None]
        modes[np.arange(count), :, np.arange(count)] = 1.0
        for index, (i, j) in enumerate(planes, count):
            modes[i, :, index], modes[j, :, index] = -x[j] / width, x[i] / width
        return modes.reshape(self.dofs.size, -1)

    def describe(self, motion: np.ndarray) -> str:
        """A combination of the `modes`, in words."""
        count, (centre, width) = len(self.dofs), self._frame
        shift, turn = motion[:count], motion[count:]
        if not self.moves:
            which = f" in component {np.abs(shift).argmax()}" if count > 1 else ""
            return f"change by a constant{which}"
        if not (np.abs(turn) > _NEGLIGIBLE).any():
            return f"translate along {_direction(shift)}"
        axis = np.array([0, 0, turn[0]] if count == 2 else [turn[2], -turn[1], turn[0]])
        offset = np.cross(axis, np.pad(shift, (0, 3 - count))) / (axis @ axis)
        point = _shown(centre + width * offset[:count], width)
        about = point if count == 2 else f"the axis along {_direction(axis)} through {point}"
        return f"rotate about {about}"


def bodies_of(basis: Any) -> np.ndarray:
    """A number for each dof's body: a set of cells that hang together by their vertices."""
    mesh = basis.mesh
    corners = mesh.t if basis.tind is None else mesh.t[:, basis.tind]
    ends = np.tile(corners[0], len(corners) - 1), corners[1:].ravel()
    links = sparse.coo_array((np.ones(len(ends[0]), dtype=bool), ends), (corners.max() + 1,) * 2)
    bodies = np.full(basis.N, -1)
    bodies[basis.element_dofs] = csgraph.connected_components(links, directed=False)[1][corners[0]]
    return bodies


def _null_space(columns: np.ndarray, least: float) -> np.ndarray:
    """The combinations of length 1 that leave no more than `least`, as columns."""
    padded = np.vstack([columns, np.zeros((columns.shape[1],) * 2)])
    _, values, directions = np.linalg.svd(padded, full_matrices=False)
    return np.asarray(directions[values <= least].T)


def _simplest(motions: np.ndarray) -> np.ndarray:
    """The same span in echelon form, as rows: pure translations first, then single rotations."""
    rows, pivots = motions.T[:, ::-1], list[int]()
    for column in range(rows.shape[1]):
        if np.linalg.matrix_rank(rows[:, [*pivots, column]], _NEGLIGIBLE) > len(pivots):
            pivots.append(column)
    return np.asarray(linalg.solve(rows[:, pivots], rows)[::-1, ::-1])


@dataclass(frozen=True, eq=False)
class Motions:
    """Those of the nodal `fields` of a problem with the `free` dofs out of `size`."""

    fields: tuple[Nodal, ...]
    free: np.ndarray
    size: int

    def modes(self, dofs: np.ndarray | None = None) -> np.ndarray | None:
        """For multigrid: all motions as columns over some dofs, by default the free ones.

        None if a field has none.
        """
        parts = []
        for field in self.fields:
            modes = field.modes()
            parts.append(np.zeros((self.size, modes.shape[1])))
            parts[-1][field.dofs.ravel()] = modes
        found = np.hstack([np.empty((self.size, 0)), *parts])[self.free if dofs is None else dofs]
        return found if found.any(axis=1).all() else None

    @cached_property
    def _unfixed(self) -> list[tuple[Nodal, np.ndarray, bool]]:
        """Each body that the Dirichlet values do not hold, the combinations of its modes that they
        allow, and whether its field has other bodies."""
        fixed, found = np.ones(self.size, dtype=bool), []
        fixed[self.free] = False
        for field in self.fields:
            numbers = np.unique(field.bodies[field.bodies >= 0])
            for body in map(field.of, numbers[:_MOST_BODIES]):
                allowed = _null_space(body.modes()[fixed[body.dofs.ravel()]], _NEGLIGIBLE)
                found += [(body, allowed, len(numbers) > 1)] if allowed.size else []
        return found

    def bodies_of(self, names: list[str]) -> list[Nodal]:
        """Those of the named fields that are scalars."""
        fields = (field for field in self.fields if field.name in names and len(field.dofs) == 1)
        numbers = ((field, np.unique(field.bodies[field.bodies >= 0])) for field in fields)
        return [field.of(body) for field, bodies in numbers for body in bodies[:_MOST_BODIES]]

    def may_be_free(self, *, levels: bool = True) -> bool:
        return any(levels or body.moves for body, _, _ in self._unfixed)

    def require_held(self, matrix: sparse.sparray, *, levels: bool = True) -> None:
        """Raise SingularError if a matrix over all dofs gives no force for some rigid motion.

        Without `levels` only the fields that move count.
        """
        for body, allowed, is_part in self._unfixed:
            if not (levels or body.moves):
                continue
            vectors = np.zeros((self.size, allowed.shape[1]))
            vectors[body.dofs.ravel()] = body.modes() @ allowed
            sizes = (abs(matrix) @ np.abs(vectors).max(axis=1))[self.free]
            forces = (matrix @ vectors)[self.free][sizes > 0] / sizes[sizes > 0, None]
            free = allowed @ _null_space(forces, _FREE * np.sqrt(len(forces)))
            if free.size and len(forces):
                who = "the body" if body.moves else f"the field {body.name!r}"
                if is_part:
                    who += "" if body.moves else " in the body"
                    who += f" with a node at {_shown(body.places[:, 0], body._frame[1])}"
                motions = ", and to ".join(map(body.describe, _simplest(free)))
                raise SingularError(
                    f"the system is singular: {who} is free to {motions}. Hold it with a "
                    "Dirichlet condition (problem.dirichlet, which also takes point=) or a spring"
                )
