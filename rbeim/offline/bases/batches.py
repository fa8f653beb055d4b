"""POD of snapshots that come in batches: the failing rows, worst and farthest apart first, and then
fresh ones. After each batch a subclass searches for the least model that meets the goal.

A batch is in vain if it neither meets the goal nor raises any rank. After the first such batch the
snapshots are no longer compressed, and after two more in a row the build gives up.
"""

import numpy as np

from rbeim.fem.groups import Role
from rbeim.fem.system import at
from rbeim.fem.waves.real_form import times_i
from rbeim.offline.bases.incremental_pod import IncrementalPod
from rbeim.offline.bases.reducer import CellJob, Reducer
from rbeim.offline.bases.stopping import diagnose, size_limit
from rbeim.offline.running.snapshots import Hint

# A batch is a share of the snapshots so far, since each costs a new search for the sizes.
_BATCH_SHARES = 1 / 8, 1 / 3  # its least, and its most if so many rows fail
_BATCH_LIMITS = 4, 64
_MAX_SNAPSHOTS = 2000

# A search looks at some snapshots and the batch, and aims under the goal, as other rows do worse.
_SEARCH_ROWS = 96
_AIM = 0.7

_NEW_RANK = 1.05  # a rank has risen if by this factor
_COMPRESSION = 1e-5  # times `tol`: the accuracy to which snapshots are kept
ROUND_OFF = 1e-14
_PAIRED = (
    0.3  # a real mode with less than this outside the complex span so far is i times one in it
)
MOST_STARTS, _START_NUMBERS = 256, 2**24  # of the snapshots that Newton's method may start from


class BatchReducer(Reducer):
    """`first` are the rows of the first snapshots. `modes` are the rows of the whole basis, from
    all fields in the order of their `shares`: their singular values beside their field's first."""

    def __init__(self, job: CellJob, first: np.ndarray) -> None:
        super().__init__(job)
        self.accuracy, self.stalls = self.relative_tol(), 0
        self._start(max(_COMPRESSION * self.accuracy, ROUND_OFF))
        self._absorb(np.vstack([self.inherited, first]))
        self.most_snapshots = len(self.rows) + _MAX_SNAPSHOTS
        self._fit(self.rows[:0], self.fom.options.tol)

    def _start(self, tol: float) -> None:
        """With no snapshots yet. They will be kept to the relative accuracy `tol`."""
        fom, product = self.fom, self.fom.product.restricted
        self.pods = [IncrementalPod(product[mask][:, mask], tol) for mask in fom.masks]
        self.kept: list[np.ndarray] = []  # the first steady snapshots, for Newton to start from
        self.rows, self.compressed = self.rows[:0], tol > ROUND_OFF

    def _add_states(self, states: np.ndarray, scales: np.ndarray) -> None:
        states = np.vstack([states, times_i(states)]) if self.fom.system.halves else states
        for pod, mask, scale in zip(self.pods, self.fom.masks, scales, strict=True):
            pod.add(states[:, mask].T, scale)

    def add_modes(self, modes: np.ndarray) -> None:
        self._add_states(modes, np.ones(len(self.pods)))
        self._decompose()
        self._fit(self.rows[:0], self.fom.options.tol)

    def _take(self, row: np.ndarray, u: np.ndarray) -> None:
        """Add one snapshot."""
        states = self.fom.homogeneous(u)
        self._add_states(states, self._scales(u))
        room = min(MOST_STARTS, _START_NUMBERS / u.size)
        if self.fom.system.nonlinear and u.ndim == 1 and len(self.kept) < room:
            self.kept.append(states[0])

    @property
    def _starts_nearby(self) -> bool:
        return self.fom.system.is_flow and not self.fom.frame.steps

    def hint(self) -> Hint | None:
        """For a steady flow, the nearest snapshot with the lifting of the new boundary values."""
        if not (self._starts_nearby and self.kept):
            return None
        fom, kept, box = self.fom, list(self.kept), self.fom.system.space.box
        points = box.to_unit(self.rows[: len(kept)])

        def nearest(row: np.ndarray) -> np.ndarray:
            start = fom.product.lifted(fom.system.assemble(Role.BOUNDARY, at(row))[None])[0]
            distances = np.linalg.norm(points - box.to_unit(row[None]), axis=1)
            start[fom.system.free] += kept[distances.argmin()]
            return start

        return nearest

    def _absorb(self, rows: np.ndarray, *, tried: bool = False) -> None:
        rows = self._unseen(rows)
        while len(rows):
            # A flow's first batches double in size, so that each can start from those before it.
            count = max(len(self.rows), 1) if self._starts_nearby else len(rows)
            batch, rows = rows[:count], rows[count:]
            for row, u in zip(batch, self.snapshots.each(batch, self.hint()), strict=True):
                self.rows = np.vstack([self.rows, row])
                self.progress(f"snapshot {len(self.rows)}")
                if tried:
                    self.try_on(row, u)
                self._take(row, u)
        self._decompose()

    def _keep_every_digit(self) -> None:
        """Take the snapshots anew without compression, whose loss a stiff problem can magnify."""
        if self.compressed:
            rows = self.rows
            self._start(ROUND_OFF)
            self._absorb(rows)

    def learn_from_solves(self, rows: np.ndarray) -> bool:
        """A nonlinear term has left the span that the model knows: take the snapshots."""
        if self.learn(rows):
            return True
        if not self.fom.system.nonlinear:
            return False
        self._keep_every_digit()
        ranks = self._ranks()
        self._absorb(rows)
        self._fit(rows, self.fom.options.tol)
        return bool((self._ranks() > ranks).any())

    def _unseen(self, rows: np.ndarray) -> np.ndarray:
        seen = {row.tobytes() for row in self.rows}
        fresh = {row.tobytes(): row for row in rows if row.tobytes() not in seen}
        return np.reshape(list(fresh.values()), (-1, rows.shape[1]))

    def _scales(self, u: np.ndarray) -> np.ndarray:
        """What the error of each field is relative to. A field that is round-off stays small."""
        if not self.fom.options.relative:
            return np.ones(self.fom.frame.fields)
        noise = ROUND_OFF * self.fom.round_off.norms(np.abs(np.atleast_2d(u)).max(axis=0))
        norms = self.fom.product.field_norms(u) / np.sqrt(self.fom.frame.step or 1.0)
        return np.maximum(norms, noise / self.accuracy)

    def _decompose(self) -> None:
        parts, shares = [], []
        for pod, mask in zip(self.pods, self.fom.masks, strict=True):
            modes, values = pod.modes()
            parts.append(np.zeros((len(values), len(mask))))
            parts[-1][:, mask] = modes.T
            shares.append(values / values.max(initial=0.0))
        order = np.argsort(-np.concatenate(shares), kind="stable")
        self.modes, self.shares = np.vstack(parts)[order], np.concatenate(shares)[order]
        if self.supremizers.multipliers or self.fom.system.halves:
            rows, sources = self.supremizers.insert(self.modes)
            constants = self.supremizers.constants
            span = self.fom.span()
            span.extend(constants, np.zeros(len(constants)))
            least = ROUND_OFF**0.5 if self.supremizers.multipliers else _PAIRED
            found = span.extend(rows, np.full(len(rows), least))
            new = np.abs(found.coefficients[:, len(constants) :]) > least
            new = np.repeat(new[:, :: self.fom.system.parts], self.fom.system.parts, axis=1)
            later = self.shares[sources[new.argmax(axis=0)]] if new.size else []
            self.modes, self.shares = span.rows, np.append(np.ones(len(constants)), later)

    @property
    def _most(self) -> int:
        return min(len(self.modes), self.fom.options.max_size)

    def _set_starts(self, basis: np.ndarray) -> None:
        if self.kept:
            points = self.fom.system.space.box.to_unit(self.rows[: len(self.kept)])
            self.starts = points, self.kept @ (self.fom.product.restricted @ basis.T)

    def _search(self, rows: np.ndarray, goal: float) -> tuple[float, np.ndarray]:
        """Adopt the least model that meets the goal at these rows, or else the best there is.

        Returns the figure reached, and the row that has it.
        """
        raise NotImplementedError

    def _fit(self, failing: np.ndarray, goal: float) -> tuple[float, np.ndarray]:
        rows = np.vstack([self.rows[:: max(1, len(self.rows) // _SEARCH_ROWS)], failing])
        return self._search(rows, _AIM * goal)

    def _ranks(self) -> np.ndarray:
        """Of all that the snapshots give."""
        return np.array([self._most])

    def _varied(self, rows: np.ndarray, count: int) -> np.ndarray:
        """Rows that are both bad and far from each other; they come worst first."""
        unit = self.box.to_unit(rows)
        weight = 1 / (1 + np.arange(len(rows)) / count)
        distance, chosen = np.full(len(rows), np.inf), [0]
        while len(chosen) < min(count, len(rows)):
            distance = np.minimum(distance, np.linalg.norm(unit - unit[chosen[-1]], axis=1))
            chosen.append(int(np.argmax(distance * weight)))
        return rows[chosen]

    def enrich(self, rows: np.ndarray, figures: np.ndarray, goal: float) -> str | None:
        count, ranks = len(self.rows), self._ranks()
        self.progress(f"{count} snapshots, size {self.functions}: largest figure {figures[0]:.3g}")
        if count >= self.most_snapshots:
            return f"{count} snapshots were not enough"
        self.learn(rows)
        least, most = (int(np.clip(share * count, *_BATCH_LIMITS)) for share in _BATCH_SHARES)
        chosen = self._varied(rows, most)
        fresh = self.box.inside(max(least - len(self._unseen(chosen)), 0), self.generator)
        self._absorb(np.vstack([chosen, fresh]), tried=True)
        figure, row = self._fit(chosen, goal)
        stuck = figure > goal and not (self._ranks() > _NEW_RANK * ranks).any()
        if stuck and self.compressed and self._most < self.fom.options.max_size:
            self._keep_every_digit()
            self._fit(chosen, goal)
            return None
        self.stalls = self.stalls + 1 if stuck else 0
        if stuck and self._most == self.fom.options.max_size:
            return size_limit(self._most // self.fom.system.parts)
        return diagnose(self, row) if self.stalls >= 2 and not self.sharpen() else None
