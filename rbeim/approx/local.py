"""Local spaces without a partition: the nearest snapshots, in a distance learned from f."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from rbeim.approx.common import checks, mask, norms
from rbeim.approx.common.results import Result
from rbeim.approx.common.sampled import Sampled, covering
from rbeim.approx.orthogonal import pod
from rbeim.errors import RbeimWarning
from rbeim.parameters import Space

_STEP = 1e-4
# The error jumps where the neighbours change, so a finite check must pass by a margin.
_MARGIN = 0.6
# No direction counts as less than this share of the strongest, as a slope can vanish by chance.
_LEAST_SHARE = 1e-4


@dataclass(frozen=True, eq=False)
class LocalSpaces(Result):
    """`snapshots` (columns) at the parameter `rows`, of which the nearest `rank` span each space.

    The squared distance to row k is δᵀ metrics[k] δ, for the difference δ in coordinates that run
    from 0 to 1. `errors` is the largest absolute projection error on each fresh training set.

    metrics: the matrix of that distance at each snapshot.
    parameters: the ranges by name.
    evaluations: the number of rows given to f.
    stop_reason: why the method ended, such as "tolerance" or "budget".
    """

    snapshots: np.ndarray
    rows: np.ndarray
    metrics: np.ndarray
    rank: int
    errors: np.ndarray
    parameters: Space
    evaluations: int
    stop_reason: str

    _kind: ClassVar = "family of local spaces"
    _layout: ClassVar = {
        "snapshots": "fields m k",
        "rows": "reals k p",
        "metrics": "reals k p p",
        "rank": "whole",
        "errors": "reals e",
        "parameters": "space",
        "evaluations": "whole",
        "stop_reason": "text",
    }

    def _is_sound(self) -> bool:
        fits = self.rows.shape[1] == self.parameters.dimension
        return fits and self.rank >= 1 and bool(self.parameters.box.contains(self.rows).all())

    def nearest(self, mu: Any) -> np.ndarray:
        """The indices of the snapshots that serve one parameter value, nearest first."""
        row, box = self.parameters.row(mu), self.parameters.box
        self.parameters.check(row)
        return _nearest(box.to_unit(row), box.to_unit(self.rows), self.metrics, self.rank)

    def basis(self, mu: Any) -> np.ndarray:
        """An orthonormal basis of the space at one parameter value."""
        return pod(self.snapshots[:, self.nearest(mu)]).basis


def _squared_distances(offsets: np.ndarray, metrics: np.ndarray) -> np.ndarray:
    return ((offsets[..., None, :] @ metrics)[..., 0, :] * offsets).sum(axis=-1)


def _nearest(place: np.ndarray, places: np.ndarray, metrics: np.ndarray, rank: int) -> np.ndarray:
    return np.argsort(_squared_distances(places - place, metrics), kind="stable")[:rank]


class _Library:
    """The snapshots so far, at unit coordinates, with the metric at each."""

    def __init__(self, sampled: Sampled, rank: int, learned: bool) -> None:
        self.sampled, self.box, self.rank, self.learned = sampled, sampled.space.box, rank, learned
        self.places = np.empty((0, self.box.dimension))
        self.metrics = np.empty((0, self.box.dimension, self.box.dimension))
        self.snapshots: list[np.ndarray] = []

    def add(self, place: np.ndarray, snapshot: np.ndarray, scale: float) -> None:
        metric = identity = np.eye(len(place))
        if self.learned:
            steps = np.where(place < 0.5, _STEP, -_STEP)
            moved = self.sampled(self.box.from_unit(place + np.diag(steps)))
            slopes = (moved - snapshot) / scale / steps[:, None]
            metric = (slopes @ slopes.conj().T).real
            # Where f is flat, a snapshot would else be the nearest to every parameter.
            strength = np.linalg.eigvalsh(metric)[-1]
            least = np.median(np.trace(self.metrics, axis1=1, axis2=2)) if len(self.places) else 1.0
            metric = metric + max(_LEAST_SHARE * strength, least / 100 - strength) * identity
        self.places = np.vstack([self.places, place])
        self.metrics = np.concatenate([self.metrics, metric[None]])
        self.snapshots.append(snapshot.copy())

    def error(self, place: np.ndarray, truth: np.ndarray) -> float:
        nearest = _nearest(place, self.places, self.metrics, self.rank)
        near = np.array([self.snapshots[k] for k in nearest]).T
        return norms.length(truth - near @ np.linalg.lstsq(near, truth, rcond=1e-12)[0])

    def training_set(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Places spread evenly in the learned distance: each is the farthest from all before."""
        pool = self.box.to_unit(covering(self.box, 8 * count, generator))
        gaps, owners = np.full(len(pool), np.inf), np.zeros(len(pool), int)
        for k, (place, metric) in enumerate(zip(self.places, self.metrics, strict=True)):
            distances = _squared_distances(pool - place, metric)
            owners[distances < gaps] = k
            gaps = np.minimum(gaps, distances)
        chosen = []
        for _ in range(count):
            chosen.append(farthest := int(gaps.argmax()))
            offsets = pool - pool[farthest]
            gaps = np.minimum(
                gaps, (offsets @ self.metrics[owners[farthest]] * offsets).sum(axis=1)
            )
        return pool[chosen]


def local_spaces(
    f: Callable[[np.ndarray], Any],
    parameters: Any,
    *,
    rank: int,
    tol: float,
    max_snapshots: int = 2000,
    distance: Literal["learned", "euclidean"] = "learned",
    seed: int | None = 0,
) -> LocalSpaces:
    """Collect snapshots until, at fresh parameters, the nearest `rank` of them reach `tol`.

    `f` maps (n, p) rows to n vectors. The error is that of the Euclidean projection, relative to
    the largest vector in a first sample. The "learned" metric at a snapshot is JᴴJ for the
    Jacobian J of f, which takes p more evaluations; "euclidean" is the plain distance in unit
    coordinates. Each round draws a training set that is even in that distance, with a share drawn
    over the box, and adds the points that fail, worst first.
    """
    sampled, generator = Sampled(f, parameters), checks.generator(seed)
    rank, tol = checks.whole(rank, "rank", 1), checks.positive(tol, "tol")
    max_snapshots = checks.whole(max_snapshots, "max_snapshots", 1)
    learned = checks.option(distance, "distance", ["learned", "euclidean"]) == "learned"
    library, box = _Library(sampled, rank, learned), sampled.space.box
    rows = covering(box, 64, generator)
    values = sampled(rows)
    lengths = norms.column_norms(values.T)
    scale, first = float(lengths.max()) or 1.0, int(lengths.argmax())
    library.add(box.to_unit(rows[first]), values[first], scale)
    history = []
    while True:
        count = max(128, len(library.places))
        anywhere = box.to_unit(covering(box, count, generator))
        places = np.vstack([library.training_set(count, generator), anywhere])
        values = sampled(box.from_unit(places))
        errors = np.array([library.error(*pair) for pair in zip(places, values, strict=True)])
        history.append(errors.max())
        if errors.max() <= _MARGIN * tol * scale or len(library.places) >= max_snapshots:
            break
        # Near misses join too, or every fresh set would find another that just fails.
        level = max(_MARGIN**2 * tol * scale, errors.max() / 100)
        for k in np.argsort(-errors, kind="stable")[: int((errors > level).sum())]:
            if len(library.places) < max_snapshots and library.error(places[k], values[k]) > level:
                library.add(places[k], values[k], scale)
    if missed := history[-1] > tol * scale:
        warnings.warn(
            f"with max_snapshots={max_snapshots} the relative error is {history[-1] / scale:.2g}, "
            f"above tol={tol:.2g}: raise rank or max_snapshots",
            RbeimWarning,
            stacklevel=2,
        )
    return LocalSpaces(
        snapshots=mask.filled(np.array(library.snapshots).T, sampled.missing),
        rows=box.from_unit(library.places),
        metrics=library.metrics,
        rank=rank,
        errors=np.array(history),
        parameters=sampled.space,
        evaluations=sampled.evaluations,
        stop_reason="budget" if missed else "tolerance",
    )
