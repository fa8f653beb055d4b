"""Turn a cell that was trained on a sketch of its residual into one with a proven bound."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbeim.fem.groups import OUTPUT_ROLES
from rbeim.offline.bases.gathering import gather
from rbeim.offline.bases.projection import Projection
from rbeim.offline.bases.reducer import Reducer
from rbeim.offline.bases.stopping import Final
from rbeim.offline.certification.enclosures.interpolant import Interpolant
from rbeim.offline.certification.enclosures.majorants import Majorant
from rbeim.offline.certification.enclosures.remainders import Remainder
from rbeim.offline.certification.enclosures.stability import last_time
from rbeim.offline.certification.round_off import ENTRIES
from rbeim.offline.greedy import fresh_figures, greedy
from rbeim.offline.parameter_space.training import Training, mixture, ordinary
from rbeim.online.engine import Engine
from rbeim.online.kernels.data.layout import Cell, Figure, Slot

Array = np.ndarray

# The share of `tol` that remainders aim at by their samples, and the most that their proven bounds
# may take without another try.
_AIM, _MOST = 0.02, 0.2
_TRIES = 3
_SAMPLES, _ROWS = 192, 96  # at which a remainder, and its share of the figure, are looked at
_FRESH_ROWS, _CLIMBS, _SOLVES = 1024, 6, 4  # of the final check
# In each round, the share of `tol` under which a Riesz representer gets no row of its own.
_FAINT = 1e-4, 1e-7, 1e-10
_READINGS = "groups", "readings", "weights", "data"


class Proven(NamedTuple):
    """`error` is the largest bound at fresh parameters, and `reason` says why it is over `tol`."""

    cell: Cell
    vectors: Array
    error: float
    reason: str | None


class _Figures(NamedTuple):
    """Those of a reducer, with another model in place of its own."""

    reducer: Reducer
    engine: Engine

    def figures(self, rows: Array) -> Array:
        return self.reducer.figures(rows, self.engine)

    def enrich(self, rows: Array, figures: Array, goal: float) -> str | None:
        return "a proven model is complete"


class _Prover:
    """Groups that share a profile share the interpolation of the first of them, their `leader`."""

    def __init__(self, reducer: Reducer, generator: np.random.Generator) -> None:
        assert reducer.fom.enclosures is not None
        self.reducer, self.fom, self.generator = reducer, reducer.fom, generator
        self.profiles, system = reducer.fom.enclosures.profiles, reducer.fom.system
        self.leaders = [self.profiles.index(each) for each in self.profiles]
        self.majorants = [Majorant(group.integrand) for group in system.groups]
        self.low, self.high = (
            np.append(reducer.box.low, 0),
            np.append(reducer.box.high, last_time(system)),
        )
        self.rows = ordinary(reducer.box, _ROWS, generator)
        self.bounds: dict[int, tuple[Remainder, Array]] = {}
        self.costs: dict[int, float] = {}
        self._probe: tuple[Interpolant, Cell, Array] | None = None

    def _share_interpolations(self) -> None:
        trained = self.reducer.non_affine
        for each, leader in zip(trained, self.leaders, strict=True):
            each.interpolation = trained[leader].interpolation
        self.reducer.project()

    def _remainder(self, index: int) -> Remainder:
        return Remainder(self.profiles[index], self.reducer.non_affine[index].interpolation)

    def _projected(self, faint: float | None) -> tuple[Interpolant, Cell, Array]:
        """The interpolant, its cell without remainders, and its trial vectors.

        Without a share for `faint` representers, the residual is only sketched.
        """
        reducer, fom = self.reducer, self.fom
        interpolant = Interpolant(fom, [self._remainder(each) for each in self.leaders])
        trained = reducer.engine_with(levels=[each.at_fine_level() for each in reducer.levels])
        results = reducer.results(self.rows, trained)
        sizes = np.abs(trained.section(results[results[:, Slot.STATUS] == 0], 2)).max(1, initial=0)
        fields = reducer.projection.fields[: reducer.size]
        norms = np.sqrt(sizes**2 @ (fields[:, None] == fields))
        projection = Projection(
            replace(interpolant.fom, enclosures=None if faint else fom.enclosures),
            [],
            reducer.vectors[reducer.projection.known :, fom.system.free],
            (sizes / np.where(norms > 0, norms, 1.0)).max(axis=0, initial=0.0),
            sharp=reducer.sharp,
            entries=interpolant.roundings * ENTRIES,
            faint=faint,
        )
        cell = gather(projection, reducer.size, [], reducer.safeties, outputs=True)
        readings = {name: getattr(trained.reduced.cells[0], name) for name in _READINGS}
        return interpolant, replace(cell, **readings), projection.trial

    def _cost(self, leader: int, remainder: Remainder, bound: Array) -> float:
        """The most that one profile's remainder adds to the figure, over its part of `tol`."""
        groups = self.fom.system.groups
        own = [index for index, each in enumerate(self.leaders) if each == leader]
        if all(groups[index].role in OUTPUT_ROLES for index in own):
            return 0.0
        interpolant, cell, trial = self._probe = self._probe or self._projected(None)
        bounds = (dict.fromkeys(own, (remainder, each)) for each in (0 * bound, bound))
        cells = (interpolant.with_remainders(cell, trial, self.majorants, each) for each in bounds)
        engines = list(map(self.fom.engine, cells))
        # A figure that is mostly the remainder of a mass may pass for round-off, so take errors.
        before, after = (
            e.by_field(self.reducer.results(self.rows, e), Figure.ERROR) for e in engines
        )
        figures = self.reducer.sweep(self.rows, engines[0])[0][:, : self.fom.frame.fields]
        with np.errstate(all="ignore"):
            added = np.nan_to_num(figures * (after / before - 1), posinf=0.0).max()
        return float(added * len(set(self.leaders)) / max(self.fom.options.tol, ENTRIES))

    def _sampled(self, leader: int) -> tuple[Remainder, Array]:
        """Refine an interpolation until its remainder meets the aim at samples, or cannot.

        The array is a remainder that would meet the aim, and is at least the one that was seen.
        """
        trained, columns = self.reducer.non_affine[leader], self.profiles[leader].formula.columns
        points = mixture(trained.box, _SAMPLES, self.generator)[:, columns]
        while True:
            sampled = (remainder := self._remainder(leader)).sampled(points)
            excess = self._cost(leader, remainder, sampled) / _AIM
            decades = math.ceil(math.log10(min(excess, 1e16))) if excess > 1 else 0
            if not (decades and trained.deepen(decades)):
                return remainder, sampled / np.clip(excess, 1e-3, 1.0) if excess else sampled

    def enclose(self, leader: int) -> None:
        trained, columns = self.reducer.non_affine[leader], self.profiles[leader].formula.columns
        for left in reversed(range(_TRIES)):
            remainder, expected = self._sampled(leader)
            self.reducer.progress(f"proving the interpolation of {trained.group.label}")
            bound, worst = remainder.bound(self.low[columns], self.high[columns], expected)
            self.costs[leader] = self._cost(leader, remainder, bound)
            if not left or self.costs[leader] <= _MOST:
                break
            points = np.tile(np.append(self.rows[0], 0.0), (len(worst), 1))
            points[:, columns] = worst
            if not any([trained.learn(points[:, :-1]), trained.deepen(1)]):
                break
        self.bounds |= {i: (remainder, bound) for i, e in enumerate(self.leaders) if e == leader}

    def cell(self, faint: float) -> tuple[Cell, Array]:
        """With the interpolations that `bounds` belong to, unless those have changed since."""
        self._share_interpolations()
        for leader in dict.fromkeys(self.leaders):
            known = self.bounds.get(leader)
            if (
                not known
                or known[0].interpolation is not self.reducer.non_affine[leader].interpolation
            ):
                self.enclose(leader)
        self._share_interpolations()
        self.reducer.progress("finding the Riesz representers of the residual")
        interpolant, cell, trial = self._projected(faint)
        return interpolant.with_remainders(cell, trial, self.majorants, self.bounds), trial

    def check_against_solves(self, engine: Engine, vectors: Array) -> None:
        """Put pairs of a true error and its bound in the report, in place of those of training."""
        reducer, product = self.reducer, self.fom.product
        rows, reducer.checked = reducer.box.inside(_SOLVES, self.generator), []
        results, figures = reducer.results(rows, engine), reducer.sweep(rows, engine)[0]
        for result, figure, u in zip(results, figures, reducer.solutions(rows), strict=True):
            if not result[Slot.STATUS] and result[Slot.ERROR]:
                error = product.norm(u - (engine.state(result, 0) @ vectors).reshape(u.shape))
                reducer.checked.append((figure[-1] * error / result[Slot.ERROR], figure[-1]))


def prove(
    reducer: Reducer, training: Training, reason: str | None, generator: np.random.Generator
) -> Proven:
    """For a reducer whose training has ended for that `reason`. The basis grows if it must."""
    prover, tol = _Prover(reducer, generator), reducer.fom.options.tol
    goal, count = tol, _FRESH_ROWS // (4 if reducer.fom.frame.steps else 1)
    for faint in _FAINT:
        cell, vectors = prover.cell(faint * reducer.relative_tol())
        model = _Figures(reducer, reducer.fom.engine(cell))
        rows, figures = fresh_figures(model, reducer.box, count, generator, _CLIMBS)
        # Figures at their floor are passed over, and the remainder of a mass is a part of that.
        error = max(figures[0], tol * max(prover.costs.values()) / len(prover.costs))
        if error <= tol or reason or faint == _FAINT[-1]:
            break
        goal = max(goal * tol / error, goal / 4)
        training.add(rows[: training.scale])
        greedy(reducer, training, goal, lambda: prover.rows[:0])
    if error > tol and not reason:
        reason = Final(
            "the proven bound stays over the tolerance, since what the interpolation leaves of a "
            "coefficient has no closer bound, or the solution nearly vanishes"
        )
    prover.check_against_solves(model.engine, vectors)
    return Proven(cell, vectors, float(error), reason)
