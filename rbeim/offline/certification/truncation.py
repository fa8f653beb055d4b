"""Cut the residual of a steady certified model down to the digits that its bound needs.

The stiffness adds Σ_q θ_q zᵀR_q to the residual's rows. Written as Σ_k η_k zᵀB_k, for mixtures η of
the θ, each B_k is replaced by a matrix of low rank, and E_k is what that leaves. For any positive
weights w and d,

    |Σ_k η_k zᵀE_k| ≤ ‖[w_k diag(d) E_k]‖₂ · |η / w| · |z / d|,

with the E_k stacked. A query adds this remainder, so its bound stays proven. The weights are the
sizes that η and z usually have, so a late basis function or a factor that hardly varies keeps few
digits. The vectors are stored in single precision, and E_k holds their rounding too.

A symmetric problem and its dual problems have the same R_q up to round-off. They are truncated
together, and so share all their vectors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rbeim import interrupts
from rbeim.offline.certification.round_off import ROUNDING
from rbeim.offline.full_order import FullOrderModel
from rbeim.online.kernels.data.compact import is_small
from rbeim.online.kernels.data.layout import Cell
from rbeim.online.kernels.dense import padded

_SMALL = 20_000  # multiplications in a residual, which take a microsecond or two
_WORTH = 0.7  # of those, that a truncated one may keep
# Singular values are cut at these shares of a usual residual, until the figures have risen by no
# more than _USUAL in the median and _WORST at their largest. What is left of the rise at the last
# cuts is round-off, which no cut lowers.
_CUTS = 2e-3 / 3.0 ** np.arange(6)
_USUAL, _WORST = 1.1, (1.02, 1.02, 1.02, 1.02, 1.1, 1.1)
_LEAST_WEIGHT = 1e-12  # beside the largest
_BALANCINGS = 2
_SINGLE = np.finfo(np.float32)
_GRAM = 1e-6  # on a largest singular value, this outweighs the round-off of its Gram matrix


def _mixings(theta: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pairs (T, S) with η = θT and TS = I: the factors themselves; and the multiple of their mean
    that fits the steadiest best, followed by what that leaves of each."""
    identity, mean = np.eye(theta.shape[1]), theta.mean(axis=0)
    fit = mean / (theta.var(axis=0) + ROUNDING * (theta**2).mean(axis=0))
    if not mean @ fit > 0:
        return [(identity, identity)]
    fit /= mean @ fit
    about_mean = np.column_stack([fit, identity - np.outer(fit, mean)]), np.vstack([mean, identity])
    return [(identity, identity), about_mean]


def _weights(eta: np.ndarray, z: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """w and d, the root mean squares of η and z over samples, each divided by its scale."""

    def sizes(values: np.ndarray, others: np.ndarray) -> np.ndarray:
        lengths = np.sqrt((others**2).mean(axis=1)) / scales
        found = np.sqrt(((values * lengths[:, None]) ** 2).mean(axis=0))
        return np.maximum(found, _LEAST_WEIGHT * found.max())

    w = np.sqrt((eta**2).mean(axis=0))
    w = np.maximum(w, _LEAST_WEIGHT * w.max())
    d = sizes(z, eta / w)
    for _ in range(_BALANCINGS):
        w = sizes(eta, z / d)
        d = sizes(z, eta / w)
    return w, d


def _single(values: np.ndarray) -> np.ndarray:
    """Without subnormal numbers, which a processor may be set to read as zero."""
    normal = np.where(np.abs(values) < _SINGLE.tiny, 0.0, values)
    return np.clip(normal, _SINGLE.min, _SINGLE.max).astype(np.float32).astype(float)


def _in_singles(right: np.ndarray, left: np.ndarray, cut: float) -> tuple[np.ndarray, ...]:
    """Pairs of vectors that single precision holds, and the given pair that each comes from.

    A query reads them in half the time. Where rounding would lose more than the `cut` of a `left`
    vector, two more pairs make up for it. Powers of two bring both vectors of a pair into range.
    """
    is_large = np.linalg.norm(left, axis=1) * _SINGLE.eps / 4 > cut  # the usual rounding
    powers = [np.frexp(np.abs(each).max(axis=1, initial=0.0))[1] for each in (left, right)]
    shift = (powers[0] - powers[1])[:, None] // 2
    right, left = np.ldexp(right, shift), np.ldexp(left, -shift)
    near_right, near_left = _single(right), _single(left)
    rights = np.stack([near_right, near_right, _single(right - near_right)], axis=1)
    lefts = np.stack([near_left, _single(left - near_left), near_left], axis=1)
    is_kept = np.column_stack([np.ones_like(is_large), is_large, is_large])
    return rights[is_kept], lefts[is_kept], np.nonzero(is_kept)[0]


def _scattered(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Along the last axis, with zeros where `places` is false."""
    found = np.zeros((*values.shape[:-1], len(places)))
    found[..., places] = values
    return found


class _Part(NamedTuple):
    """One field's share of the members of a truncated `Cell`, over rows of its own."""

    loads: np.ndarray
    left: np.ndarray
    right: np.ndarray
    terms: np.ndarray
    dropped_terms: np.ndarray
    dropped_columns: np.ndarray
    load_noise: np.ndarray


class _Field:
    """The singular values of each w_k diag(d) B_k in one field's rows, in units of a residual.

    It leaves out the η and z that do not reach these rows. So a field's remainder vanishes with
    its own residual, however large the other fields are.
    """

    def __init__(
        self,
        loads: np.ndarray,
        terms: np.ndarray,
        eta: np.ndarray,
        z: np.ndarray,
        scales: np.ndarray,
    ) -> None:
        used, read = (np.asarray(terms.any(axis=others)) for others in ((1, 2), (0, 2)))
        if not (eta[:, used].any(axis=1) & z[:, read].any(axis=1)).any():  # they have no usual size
            used, read = np.ones_like(used), np.ones_like(read)
        self.loads, self.used, self.read, terms = loads, used, read, terms[np.ix_(used, read)]
        self.w, self.d = _weights(eta[:, used], z[:, read], scales)
        self.terms = self.w[:, None, None] * self.d[:, None] * terms
        # Squares lose the values under 1e-8 of the largest, but the remainder is measured anyway.
        grams = self.terms @ self.terms.swapaxes(1, 2)
        self.vectors = np.linalg.eigh(grams)[1]
        self.images = self.vectors.swapaxes(1, 2) @ self.terms
        self.values = np.linalg.norm(self.images, axis=2)

    def rank(self, cut: float) -> int:
        return int((self.values > cut).sum())

    def part(self, cut: float) -> _Part:
        owners, chosen = np.nonzero(self.values > cut)
        images, right = self.images[owners, chosen], self.vectors[owners, :, chosen]
        # The loads get the first rows, and each image in turn a new one while that is over the cut.
        of_loads = np.linalg.qr(self.loads.T)[0]
        rest = images - images @ of_loads @ of_loads.T
        others, triangle, order = linalg.qr(rest.T, mode="economic", pivoting=True)
        kept = others[:, : (np.abs(triangle.diagonal()) > cut).sum()]
        rows = np.linalg.qr(np.hstack([of_loads, kept]))[0]
        owners, right = owners[order], right[order]
        left, loads = np.tril(images[order] @ rows, of_loads.shape[1]), self.loads @ rows
        right = right / self.d / self.w[owners, None]
        stored, left, ranks = _in_singles(right, left, cut)
        owners = owners[ranks]
        right = stored * self.d * self.w[owners, None]
        images, gram = left @ rows.T, np.zeros((len(rows), len(rows)))
        for owner, term in enumerate(self.terms):
            dropped = term - right[owners == owner].T @ images[owners == owner]
            gram += dropped.T @ dropped
        # Every sum, here and in a query, has fewer terms than this. It also covers that the rows
        # are orthonormal only to round-off.
        rounding = 4 * ROUNDING * (len(rows) + len(left) + len(self.d) + len(self.loads) + 4)
        rounding += float(np.linalg.norm(rows.T @ rows - np.eye(rows.shape[1])))
        size = np.linalg.norm(self.terms) + np.linalg.norm(right, axis=1) @ np.linalg.norm(
            left, axis=1
        )
        norm = np.sqrt(np.linalg.eigvalsh(gram).max(initial=0.0)) * (1 + _GRAM) + rounding * size
        missed = np.linalg.norm(self.loads - loads @ rows.T, axis=1)
        missed += rounding * np.sqrt(len(rows)) * np.linalg.norm(self.loads, axis=1)
        return _Part(
            loads,
            left,
            _scattered(stored, self.read),
            np.flatnonzero(self.used)[owners],
            _scattered(norm / self.w, self.used),
            _scattered(1 / self.d, self.read),
            missed,
        )


def _on_common_rows(cells: Sequence[Cell]) -> list[Cell]:
    """Each has the first so many of the same rows, and then rows of zeros in field 0."""
    count = max(len(cell.row_fields) for cell in cells)

    def longer(rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, [*[(0, 0)] * (rows.ndim - 1), (0, count - rows.shape[-1])])

    fields = np.max([longer(cell.row_fields) for cell in cells], axis=0)
    return [
        replace(
            cell,
            row_fields=fields,
            residual_load=longer(cell.residual_load),
            residual_stiffness=longer(cell.residual_stiffness),
        )
        for cell in cells
    ]


@dataclass(frozen=True, eq=False)
class _Mixed:
    """The first cell's terms under one mixing. The other cells have its last columns.

    `noise` is what the mixing's round-off adds for each θ_q z_w.
    """

    cells: list[Cell]
    mixing: np.ndarray
    fields: list[_Field]
    noise: np.ndarray

    def _columns(self, cell: Cell) -> slice:
        """Those of the first cell that a cell has. A dual problem without a basis has none."""
        return slice(len(self.cells[0].lengths) - len(cell.lengths), None)

    def _differences(self, cell: Cell) -> np.ndarray:
        """What a cell's own terms add to the first one's, for each field and each θ_q z_w."""
        common = self.cells[0].residual_stiffness[self._columns(cell)]
        gaps = (cell.residual_stiffness - common).swapaxes(0, 1)
        norms = [
            np.linalg.norm(gaps[..., cell.row_fields == f], axis=2) for f in range(len(self.fields))
        ]
        return (1 + _GRAM) * np.array(norms)

    def truncated(self, cut: float) -> list[Cell]:
        parts = [field.part(cut) for field in self.fields]
        counts = [part.loads.shape[1] for part in parts]
        spare = padded(sum(counts)) - sum(counts)
        left = np.pad(linalg.block_diag(*(part.left for part in parts)), [(0, 0), (0, spare)])
        ends = (np.where(left != 0, np.arange(left.shape[1]) + 1, 0)).max(axis=1, initial=0)
        loads = np.pad(np.hstack([part.loads for part in parts]), [(0, 0), (0, spare)])
        found, first = [], 0
        for cell in self.cells:
            own, columns = slice(first, first + len(cell.residual_load)), self._columns(cell)
            first, noise = own.stop, self.noise[..., columns] + self._differences(cell)
            found.append(
                replace(
                    cell,
                    residual_stiffness=np.zeros((*cell.residual_stiffness.shape[:2], 0)),
                    residual_tensors=np.zeros((0, 0, left.shape[1])),
                    residual_mass=np.zeros((len(cell.lengths), 0, left.shape[1])),
                    residual_load=loads[own],
                    lengths=np.zeros_like(cell.lengths),
                    row_fields=np.pad(np.repeat(np.arange(len(parts)), counts), (0, spare)),
                    mixing=self.mixing,
                    left_vectors=left,
                    right_vectors=np.vstack([part.right for part in parts]).T[columns].copy(),
                    rank_terms=np.concatenate([part.terms for part in parts]),
                    rank_lengths=np.vectorize(padded, [np.int64])(ends),
                    dropped_terms=np.array([part.dropped_terms for part in parts]),
                    dropped_columns=np.array([part.dropped_columns[columns] for part in parts]),
                    load_noise=cell.load_noise + [part.load_noise[own] for part in parts],
                    stiffness_noise=cell.stiffness_noise + noise,
                )
            )
        return found


def _usual_residuals(cell: Cell, field: int, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The norm of a field's residual at each sample, but at least the median of those."""
    own = cell.row_fields == field
    residuals = theta[:, cell.residual_load_factors] @ cell.residual_load[:, own]
    for index, factor in enumerate(cell.residual_stiffness_factors):
        residuals -= theta[:, factor, None] * z @ cell.residual_stiffness[:, index, own]
    norms = np.linalg.norm(residuals, axis=1) + np.finfo(float).tiny ** 0.25
    return np.asarray(np.maximum(norms, np.median(norms)))


def _mixed(
    cells: list[Cell],
    mixing: np.ndarray,
    inverse: np.ndarray,
    theta: np.ndarray,
    states: Sequence[np.ndarray],
) -> _Mixed:
    cell, fields, noise = cells[0], [], []
    rounding = 4 * ROUNDING * (len(mixing) + 2)
    slack = np.abs(mixing @ inverse - np.eye(len(mixing))) + rounding * abs(mixing) @ abs(inverse)
    eta = np.tile(theta[:, cell.residual_stiffness_factors] @ mixing, (len(cells), 1))
    z = np.vstack(
        [np.pad(each, [(0, 0), (len(cell.lengths) - each.shape[1], 0)]) for each in states]
    )
    for field in range(len(cell.safeties)):
        own, pairs = cell.row_fields == field, zip(cells, states, strict=True)
        terms = cell.residual_stiffness[:, :, own].swapaxes(0, 1)
        loads = np.vstack([each.residual_load[:, own] for each in cells])
        scales = np.concatenate([_usual_residuals(each, field, theta, z) for each, z in pairs])
        fields.append(_Field(loads, np.tensordot(inverse, terms, 1), eta, z, scales))
        noise.append(slack @ np.linalg.norm(terms, axis=2))
    return _Mixed(cells, mixing, fields, np.array(noise))


def is_worth_truncating(fom: FullOrderModel, cell: Cell, duals: int) -> bool:
    """In time, a query sums the terms only once for all its steps."""
    is_affine = fom.frame.exact and not fom.system.groups
    is_large = cell.residual_work > _SMALL and not is_small(fom.frame, cell, duals)
    return bool(is_affine and not fom.frame.steps and is_large)


def truncated(
    cells: list[Cell],
    theta: np.ndarray,
    states: Sequence[np.ndarray],
    figures: Callable[[list[Cell]], np.ndarray],
    tol: float,
) -> list[Cell]:
    """The cheapest cells found whose figures are about those of the whole ones, and no further over
    `tol`. Several must share their rows and their factors of the stiffness.

    θ, each cell's z in `states`, and the figures have one row for each of some parameters.
    """
    before, factors = figures(cells), theta[:, cells[0].residual_stiffness_factors]
    if not (before.any() and states[0].any() and factors.any(axis=0).all()):
        return cells  # nothing is known of some size
    common = _on_common_rows(cells)
    candidates = [_mixed(common, *each, theta, states) for each in _mixings(factors)]
    best = min(candidates, key=lambda each: sum(field.rank(_CUTS[1]) for field in each.fields))
    for cut, most in zip(_CUTS, before.max() * np.array(_WORST), strict=True):
        interrupts.check()
        allowed = np.where(before <= tol, min(tol, most), most)
        if (found := best.truncated(cut))[0].residual_work > _WORTH * cells[0].residual_work:
            break
        after = figures(found)
        if (after <= allowed).all() and np.median(after) <= _USUAL * np.median(before):
            return found
    return cells
