"""Contract the jets of the basis functions with a tensor that depends on x alone."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from rbeim.fem.integrand import Integrand
from rbeim.fem.space.places import Quadrature
from rbeim.symbolic.expression import Jet, Node
from rbeim.symbolic.points import Points, Selection
from rbeim.symbolic.tensor import Slot, Tensor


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


def contracted(tensor: Tensor, places: Quadrature, points: Points, *, summed: bool) -> Integrand:
    """dx · Σ g_ab · (test jet a) · (trial jet b) for each pair of a cell's basis functions.

    It is `summed` over each cell's points, which also leaves out the cells where g is zero.
    """
    basis, graphs = places.basis, tensor.graphs()
    slots, distinct = list(graphs), list(dict.fromkeys(graphs.values()))
    bilinear, functions = slots[0].trial is not None, basis.Nbfun
    tests = places.jets(list(dict.fromkeys(slot.test for slot in slots if slot.test)))
    trials = places.jets(list(dict.fromkeys(slot.trial for slot in slots if slot.trial)))
    count, each = points.shape
    local = np.empty((functions, functions if bilinear else 1, count, 1 if summed else each))
    kept, filled = np.zeros(count, dtype=bool), 0
    for run, run_points in points.runs():
        values = entry_values(distinct, points, run_points)
        cells: Selection = run
        if summed and values.shape[1] > 1 and not (live := values.any(axis=(0, 2))).all():
            cells, values = run.start + np.flatnonzero(live), values[:, live]
        kept[cells], dx = True, basis.dx[cells]
        weighted = dict(zip(distinct, values * dx, strict=True))
        _fill(
            local[:, :, filled : filled + len(dx)],
            {slot: weighted[graph] for slot, graph in graphs.items()},
            [{a: jet[cells] for a, jet in test.items()} for test in tests],
            [{b: jet[cells] for b, jet in trial.items()} for trial in trials]
            if bilinear
            else [{None: np.ones(())}],
        )
        filled += len(dx)
    dofs = basis.element_dofs if filled == count else basis.element_dofs[:, kept]
    return Integrand(local[:, :, :filled] if bilinear else local[:, 0, :filled], dofs, int(basis.N))
