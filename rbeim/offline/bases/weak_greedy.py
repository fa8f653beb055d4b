"""The weak greedy, and POD-greedy in time: add the solution where the error figure is largest."""

import numpy as np

from rbeim import approx
from rbeim.offline.bases.projection import Projection
from rbeim.offline.bases.reducer import CellJob, Reducer
from rbeim.offline.bases.stopping import INTERPOLATION, NEAR_FLOOR, AtFloor, diagnose, size_limit

_DEPENDENT = 4e-15  # a snapshot with no more than this share outside the basis adds nothing
_MOST_MODES = 4  # from one trajectory, of which those count that have
_MODE_SHARE = 0.2  # this share of the largest singular value
_FIELD_SHARE = 0.01  # a field gets new vectors if it misses this share of what the worst one does
_PAID_FOR = 0.5  # an inherited snapshot serves if its figure is this share of the largest


class WeakGreedy(Reducer):
    """`span` is the basis on the free dofs. `used` holds each (row, field) that added to it."""

    def __init__(self, job: CellJob) -> None:
        super().__init__(job)
        self.span = job.fom.span()
        self.used: set[tuple[bytes, int]] = set()
        self.exact: set[bytes] = set()  # the rows whose iterated snapshots were replaced
        constants = self.supremizers.constants[: job.fom.options.max_size]
        self.size = len(self.span.extend(constants, np.zeros(len(constants))).rows)
        self.project()

    def project(self) -> None:
        self.projection = Projection(
            self.fom, self.levels, self.span.rows, np.ones(self.size), sharp=self.sharp
        )
        self.changed()

    def _choose(self, worst: np.ndarray, figure: float) -> np.ndarray:
        """A snapshot that is already paid for serves if its figure is not far behind."""
        if len(self.inherited):
            figures = self.figures(self.inherited)
            if figures.max() >= _PAID_FOR * figure:
                row = self.inherited[figures.argmax()]
                self.inherited = np.delete(self.inherited, figures.argmax(), axis=0)
                return row
        return worst

    def _missed(self, states: np.ndarray) -> np.ndarray:
        """What the basis misses of a steady solution; of a trajectory, its leading modes."""
        missed = self.span.split(states)[1]
        if not self.fom.frame.steps:
            return missed
        modes = approx.pod(missed.T, rank=_MOST_MODES, inner_product=self.span.product)
        values = modes.singular_values
        return (modes.basis * values).T[values >= _MODE_SHARE * values.max(initial=0.0)]

    def _directions(self, row: np.ndarray, u: np.ndarray) -> np.ndarray:
        """New vectors from a solution, each within one field and relative to that field's norm."""
        states, found = self.fom.homogeneous(u), {}
        for field, mask in enumerate(self.fom.masks):
            whole = np.linalg.norm(self.span.lengths(states * mask))
            # A steady snapshot has nothing more to give the second time.
            if whole > 0 and (u.ndim == 2 or (row.tobytes(), field) not in self.used):
                found[field] = self._missed(states * mask / whole) * mask
        misses = {field: np.linalg.norm(self.span.lengths(each)) for field, each in found.items()}
        fields = [f for f, miss in misses.items() if miss >= _FIELD_SHARE * max(misses.values())]
        self.used.update((row.tobytes(), field) for field in fields)
        return np.vstack(
            [states[:0], *(found[f] for f in sorted(fields, key=lambda f: -misses[f]))]
        )

    def _add(self, row: np.ndarray) -> bool:
        """Enrich the basis with the solution at a row. False if that adds nothing."""
        again = (self.rows == row).all(axis=1).any()
        if again and self.iterated.accuracy and row.tobytes() not in self.exact:
            # Its iterated snapshot was not accurate enough, so the full solve has more to give.
            self.used -= {(row.tobytes(), field) for field in range(self.fom.frame.fields)}
            self.exact.add(row.tobytes())
        u = self.snapshots.one(row) if again else next(self.solutions(row[None]))
        if self.fom.frame.exact:
            errors, bounds, _ = self.compare(row, u)
            self.checked.append((errors[bounds.argmax()], bounds.max()))
        if not again:
            self.try_on(row, u)
            self.rows = np.vstack([self.rows, row])
        return self._extend(self._directions(row, u))

    def add_modes(self, modes: np.ndarray) -> None:
        self._extend(np.vstack([self.span.split(modes * mask)[1] for mask in self.fom.masks]))

    def _extend(self, directions: np.ndarray) -> bool:
        parts = self.fom.system.parts
        directions = self.supremizers.insert(
            directions[self.span.lengths(directions) > _DEPENDENT]
        )[0]
        directions = directions[: (self.fom.options.max_size - self.size) // parts]
        extension = self.span.extend(directions, np.full(len(directions), _DEPENDENT))
        if len(extension.rows):
            shares = np.linalg.norm(extension.coefficients[:, self.size :], axis=0)
            shares = np.repeat(shares.reshape(-1, parts).max(axis=1), parts)
            self._grow(extension.rows, shares)
        return bool(len(extension.rows))

    def _grow(self, vectors: np.ndarray, shares: np.ndarray) -> None:
        self.projection.extend(vectors, shares)
        self.size += len(vectors)
        self.changed()

    def enrich(self, rows: np.ndarray, figures: np.ndarray, goal: float) -> str | None:
        """At the worst row, mend the first of these that is at fault: an interpolation that has
        not met such a weight, an interpolation that is too coarse, or the basis."""
        self.history[self.size] = figure = float(figures[0])
        self.progress(f"size {self.functions}: largest error figure {figure:.3g}")
        if self.learn(rows):
            return None
        if self.is_interpolation_error(rows[:1], figure, nonlinear=False):
            return None if self.tighten() else INTERPOLATION
        if self.size >= self.fom.options.max_size:
            return size_limit(self.functions)
        row = self._choose(rows[0], figure)
        if self._add(row) or not np.array_equal(row, rows[0]):
            return None
        unused = any(
            (row.tobytes(), field) not in self.used for field in range(self.fom.frame.fields)
        )
        unused |= bool(self.iterated.accuracy) and row.tobytes() not in self.exact
        if (unused and self._add(row)) or self.tighten() or self.sharpen():
            return None
        reason = diagnose(self, row)
        if not isinstance(reason, AtFloor) or self.at_floor >= NEAR_FLOOR:
            return reason
        self.at_floor = min(2 * self.at_floor, NEAR_FLOOR)  # other rows may still gain
        return None
