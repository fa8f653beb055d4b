"""Contract the jets of the basis functions with a tensor that depends on x alone."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rbeim import memory
from rbeim.fem.integrand import Integrand, Numbering, summed_runs
from rbeim.fem.space.places import Quadrature
from rbeim.symbolic.expression import Jet, Node
from rbeim.symbolic.points import Points, Selection
from rbeim.symbolic.tensor import Slot, Tensor

_RUN_ENTRIES = 2**20  # of the cells' blocks, at a time


class NotFiniteError(Exception):
    """Its argument is the number of a point where a tensor has no finite value."""


def entry_values(graphs: list[Node], points: Points, run: slice = slice(None)) -> np.ndarray:
    """As (graphs, cells, points), over a run of whole cells; of length 1 where all are constant."""
    varying = any(graph.uses for graph in graphs)
    values = points.values(graphs, run if varying else slice(1))
    if not np.isfinite(values).all():
        raise NotFiniteError((run.start or 0) + np.argmin(np.isfinite(values).all(axis=0)))
    return values.reshape(len(graphs), -1, points.shape[1] if varying else 1)


def _fill(
    local: np.ndarray,
    weights: Mapping[Slot, np.ndarray],
    tests: list[dict[Jet, np.ndarray]],
    trials: list[dict[Jet | None, np.ndarray]],
) -> None:
    """local[i, j] = Σ_ab weights[a, b] · tests[i][a] · trials[j][b], at each point or summed."""
    summed = local.shape[-1] == 1
    for j, trial in enumerate(trials):
        flux: dict[Jet | None, np.ndarray] = defaultdict(lambda: np.zeros(()))
        for (a, b), weight in weights.items():
            if b in trial:
                flux[a] = flux[a] + weight * trial[b] if a in flux else weight * trial[b]
        for i, test in enumerate(tests):
            local[i, j] = 0.0
            for a, jet in test.items():
                if a in flux and summed:
                    local[i, j, :, 0] += np.einsum("eq,eq->e", jet, flux[a])
                elif a in flux:
                    local[i, j] += jet * flux[a]


def _runs(
    tensor: Tensor, places: Quadrature, points: Points, *, summed: bool
) -> Iterator[Integrand]:
    """dx · Σ g_ab · (test jet a) · (trial jet b) for each pair of basis functions, run by run.

    It is `summed` over each cell's points, which also leaves out the cells where g is zero.
    """
    basis, graphs = places.basis, tensor.graphs()
    slots, distinct = list(graphs), list(dict.fromkeys(graphs.values()))
    bilinear, functions = slots[0].trial is not None, basis.Nbfun
    tests = places.jets(list(dict.fromkeys(slot.test for slot in slots if slot.test)))
    trials = places.jets(list(dict.fromkeys(slot.trial for slot in slots if slot.trial)))
    for run, run_points in points.runs(_RUN_ENTRIES // functions**2):
        values = entry_values(distinct, points, run_points)
        cells: Selection = run
        if summed and values.shape[1] > 1 and not (live := values.any(axis=(0, 2))).all():
            cells, values = run.start + np.flatnonzero(live), values[:, live]
        dx = basis.dx[cells]
        weighted = dict(zip(distinct, values * dx, strict=True))
        shape = functions, functions if bilinear else 1, len(dx), 1 if summed else dx.shape[1]
        _fill(
            local := np.empty(shape),
            {slot: weighted[graph] for slot, graph in graphs.items()},
            [{a: jet[cells] for a, jet in test.items()} for test in tests],
            [{b: jet[cells] for b, jet in trial.items()} for trial in trials]
            if bilinear
            else [{None: np.ones(())}],
        )
        yield Integrand(
            local if bilinear else local[:, 0], basis.element_dofs[:, cells], int(basis.N)
        )


def contracted(tensor: Tensor, places: Quadrature, points: Points) -> Integrand:
    """The tensor's form at every point, for a weight that is yet to come."""
    local, filled = np.empty(0), 0
    for run in _runs(tensor, places, points, summed=False):
        if not filled:
            shape = (*run.local.shape[:-2], *points.shape)
            what = f"a term that does not separate, at {points.count:,} quadrature points,"
            memory.require(memory.NUMBER_BYTES * math.prod(shape), what)
            local = np.empty(shape)
        local[..., filled : filled + run.dofs.shape[1], :] = run.local
        filled += run.dofs.shape[1]
    return Integrand(local, places.basis.element_dofs, int(places.basis.N))


def assembled(
    tensor: Tensor, places: Quadrature, points: Points, numbering: Numbering | None = None
) -> tuple[Any, int]:
    """The tensor's matrix or vector, and its sign as `summed_runs` gives it.

    Only one run of the cells' blocks exists at a time, so memory stays near that of the result.
    """
    runs = _runs(tensor, places, points, summed=True)
    return summed_runs(run.renumbered(numbering) for run in runs)
