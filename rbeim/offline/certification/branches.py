"""Find out whether a steady nonlinear problem has several solutions within the box.

Newton's method in a query starts from a snapshot nearby, and in a full solve from the boundary
values. Where there are several solutions the two may end on different ones, and no residual can
show that. So the build looks for jumps in the reduced solution, and confirms them with full solves.
"""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from rbeim.errors import SolveError
from rbeim.fem import truth
from rbeim.offline.bases.reducer import Reducer
from rbeim.offline.bases.stopping import Final
from rbeim.online.kernels.data.layout import Slot

_NEIGHBOURS = 3  # of each snapshot, towards which a jump is looked for
_HALVINGS = 16
_SUSPECTS = 3
_DISTINCT = 1e-5  # two full solutions that differ by less, relatively, are one


def are_several(reducer: Reducer, row: np.ndarray, start: np.ndarray) -> bool:
    """Whether Newton's method finds another solution from `start` than a full solve does."""
    try:
        system = reducer.fom.system
        u = truth.solve(system, row) if reducer.hint() else reducer.snapshots.one(row)
        other = truth.solve(system, row, start)
    except SolveError:
        return False
    product = reducer.fom.product
    noise = _DISTINCT**2 * reducer.fom.round_off.norms(np.abs(u))
    return bool((product.field_norms(u - other) > _DISTINCT * product.field_norms(u) + noise).any())


def several_solutions(reducer: Reducer, row: np.ndarray) -> Final:
    return Final(
        f"the problem has several solutions at {reducer.fom.system.space.describe(row)}, so the "
        "model may give another one than problem.solve does, and its error figure cannot show "
        "that. Narrow the ranges to where there is only one"
    )


def _neighbours(points: np.ndarray) -> set[tuple[int, int]]:
    """Each point with its nearest ones, and the edges of the shortest tree that joins them all.

    Snapshots crowd where the solution is unusual, and their nearest ones are then all on their own
    branch. The tree joins such a crowd to the others.
    """
    distances = np.linalg.norm(points - points[:, None], axis=2)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, 1 : _NEIGHBOURS + 1]
    edges = [(i, j) for i, row in enumerate(nearest) for j in row]
    if edges:  # a length of zero would stand for no edge
        edges += zip(*minimum_spanning_tree(1 + distances).nonzero(), strict=True)
    return {(min(edge), max(edge)) for edge in edges}


def _jumps(reducer: Reducer) -> list[np.ndarray]:
    """For each jump of the reduced solution, the largest first: two nearly equal rows on either
    side of it, and then those of the two snapshots between which it lies.

    Each segment between neighbouring snapshots is halved, towards the larger change. A smooth
    change shrinks with the segment, and a jump stays.
    """
    box, engine = reducer.box, reducer.engine
    points = box.to_unit(reducer.rows[: len(reducer.cell.start_points)])
    if not (pairs := _neighbours(points)):
        return []

    def solutions(unit: np.ndarray) -> np.ndarray:
        reducer.evaluations += len(unit)
        return np.nan_to_num(engine.section(engine.many(box.from_unit(unit), 0), 2)[:, 0])

    numbers = np.array(sorted(pairs)).T
    ends, values = points[numbers], solutions(points)[numbers]
    first = gaps = np.linalg.norm(values[1] - values[0], axis=1)
    for _ in range(_HALVINGS):
        if not len(live := np.flatnonzero(gaps > first / _HALVINGS)):
            break
        middle = ends[:, live].mean(axis=0)
        found = solutions(middle)
        moved = np.linalg.norm(values[:, live] - found, axis=2).argmin(axis=0)
        ends[moved, live], values[moved, live] = middle, found
        gaps = np.linalg.norm(values[1] - values[0], axis=1)
    shares = gaps / np.maximum(np.linalg.norm(values, axis=2).max(axis=0), np.finfo(float).tiny)
    order = np.argsort(-shares, kind="stable")
    order = order[((gaps > first / _HALVINGS) & (shares > _DISTINCT))[order]]
    return [
        np.vstack([box.from_unit(ends[:, index]), reducer.rows[numbers[:, index]]])
        for index in order[:_SUSPECTS]
    ]


def find_several(reducer: Reducer) -> np.ndarray | None:
    """A row at which there are several solutions, if the model jumps between them anywhere.

    The model may jump just past the end of a branch, where only one solution is left. So the
    snapshots on either side are tried too.
    """
    for rows in _jumps(reducer):
        results = reducer.results(rows[:2])
        starts = [reducer.field(result) for result in results if not result[Slot.STATUS]]
        for row in rows:
            if any(are_several(reducer, row, start) for start in starts):
                return row
    return None
