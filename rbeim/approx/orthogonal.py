"""Proper orthogonal decomposition."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from rbeim.approx.common import checks, mask, norms, svd
from rbeim.approx.common.columns import is_stored, stored_blocks
from rbeim.approx.common.results import Result
from rbeim.approx.common.stopping import EPSILON, Stopping, first_largest
from rbeim.errors import InputError

_SPARE_MODES = 50


@dataclass(frozen=True, eq=False)
class Modes(Result):
    """An orthonormal basis. `errors[k]` is the Frobenius error of the snapshots with k modes.

    `mean` is what was taken from each snapshot: zero unless they were centred.

    basis, singular_values: the modes as columns, and the singular value of each.
    stop_reason: why the method ended, such as "tolerance", "rank" or "limit".
    """

    basis: np.ndarray
    singular_values: np.ndarray
    errors: np.ndarray
    mean: np.ndarray
    stop_reason: str

    _kind: ClassVar = "set of POD modes"
    _layout: ClassVar = {
        "basis": "fields m r",
        "singular_values": "reals r",
        "errors": "reals e",
        "mean": "fields m",
        "stop_reason": "text",
    }

    def _is_sound(self) -> bool:
        alike = (np.isnan(self.basis) == np.isnan(self.mean)[:, None]).all()
        return bool(alike) and len(self.errors) == len(self.singular_values) + 1


def pod(
    snapshots: Any,
    *,
    rank: int | None = None,
    tol: float | None = None,
    inner_product: Any = None,
    center: bool = False,
    method: Literal["auto", "exact", "randomized"] = "auto",
    seed: int | None = 0,
) -> Modes:
    """The basis U, with UᴴMU = 1, that makes Σⱼ ‖aⱼ − UUᴴMaⱼ‖² least over the columns aⱼ.

    That sum is Σ σₖ² over the modes left out, and `tol` bounds its root relative to the root of
    Σⱼ ‖aⱼ‖². `method` is "exact", "randomized", or "auto" to choose by size. An iterator of vectors
    or of blocks of columns, an HDF5 dataset or a memory map is read once, a block at a time; its
    `errors` are then upper bounds. Rows that are NaN or masked in every snapshot are left out, and
    are NaN in the result.
    """
    stopping = Stopping.of(rank, tol)
    checks.option(method, "method", ["auto", "exact", "randomized"])
    generator = checks.generator(seed)
    summary, seen = None, mask.Mask("snapshots")
    for block in _blocks(snapshots, seen):
        summary = summary or _Summary(len(block), inner_product, stopping, method, generator)
        summary.add(block, center)
    if summary is None:
        raise InputError("snapshots is an empty stream: it gave no vector and no block")
    return summary.modes(seen.rows)


def _blocks(snapshots: Any, seen: mask.Mask) -> Iterator[np.ndarray]:
    """Checked blocks of columns. Small pieces of a stream are joined, since each costs an SVD."""
    is_list = isinstance(snapshots, list | tuple) and len(snapshots) > 0
    pieces: Iterable[Any]
    if is_stored(snapshots):
        pieces = stored_blocks(snapshots, "snapshots")
    elif isinstance(snapshots, Iterator) or (is_list and getattr(snapshots[0], "ndim", 0) == 2):
        pieces = snapshots
    else:
        block = checks.numbers(snapshots, "snapshots")
        checks.matrix_shape(block.shape, "snapshots")
        yield seen.checked(block)
        return
    waiting: list[np.ndarray] = []
    rows = done = sent = 0
    for number, piece in enumerate(pieces):
        block = checks.numbers(piece, "snapshots")
        block = block[:, None] if block.ndim == 1 else block
        checks.matrix_shape(block.shape, f"block {number} of the snapshots")
        rows = rows or len(block)
        if len(block) != rows:
            raise InputError(f"block {number} of the snapshots has {len(block)} rows, not {rows}")
        waiting.append(seen.checked(block).copy())  # a stream may reuse it
        done += block.shape[1]
        if done - sent >= _SPARE_MODES:
            yield np.hstack(waiting)
            waiting, sent = [], done
    if waiting:
        yield np.hstack(waiting)


class _Summary:
    """A matrix F with FFᴴ ≈ AAᴴ for the snapshots A so far, scaled by the roots of the weights."""

    def __init__(
        self, rows: int, product: Any, stopping: Stopping, method: str, generator: Any
    ) -> None:
        self.root, self.coupling = norms.balance(norms.inner_product(product, rows))
        self.stopping, self.method, self.generator = stopping, method, generator
        self.factor, self.mean = np.empty((rows, 0)), np.zeros(rows)
        self.count, self.dropped = 0, 0.0

    def add(self, block: np.ndarray, center: bool) -> None:
        count = block.shape[1]
        if center and count:
            block = np.ascontiguousarray(block)  # NumPy sums pairwise along the fast axis only
            mean = block.mean(axis=1)
            shift, share = mean - self.mean, count / (self.count + count)
            # The scatter about the joint mean is that of each part plus that of their means.
            block = np.column_stack([block - mean[:, None], np.sqrt(self.count * share) * shift])
            self.mean = self.mean + share * shift
        block = norms.weigh(self.root, block)
        self.factor = np.hstack([self._compressed(), block]) if self.count else block
        self.count += count

    def _compressed(self) -> np.ndarray:
        """The factor with spare modes, since later blocks may show that a small one matters."""
        spectrum = self._spectrum(None)
        needed = spectrum.cut(replace(self.stopping, tol=self.stopping.tol / 2))[0]
        real = int((spectrum.values > 8 * EPSILON * spectrum.values.max(initial=0.0)).sum())
        size = min(2 * needed + _SPARE_MODES, real)
        self.dropped = float(spectrum.errors()[size])
        return spectrum.modes(size) * spectrum.values[:size]

    def _spectrum(self, stopping: Stopping | None) -> svd.Spectrum:
        data, coupling = self.factor, self.coupling
        live = np.flatnonzero(data.any(axis=1))  # rows of zeros must stay exactly zero
        if len(live) < len(data):
            data, coupling = data[live], None if coupling is None else coupling[live][:, live]
        large = self.method == "auto" and min(data.shape) >= 400
        if stopping and (large or self.method == "randomized"):
            if stopping.tol and self.dropped:  # what earlier blocks lost has used up a share
                stopping = replace(stopping, tol=stopping.tol / 2)
            spectrum = svd.randomised(data, coupling, stopping, self.generator)
        else:
            spectrum = svd.exact(data, coupling)
        space = np.zeros((len(self.factor), spectrum.space.shape[1]), spectrum.space.dtype)
        space[live] = spectrum.space
        return replace(spectrum, space=space, leftover=np.hypot(spectrum.leftover, self.dropped))

    def modes(self, missing: np.ndarray) -> Modes:
        spectrum = self._spectrum(self.stopping)
        offset = norms.length(norms.weigh(self.root, self.mean)) * np.sqrt(self.count)
        size, reason = spectrum.cut(self.stopping, noise=8 * EPSILON * offset)
        basis = spectrum.modes(size)
        if self.root is not None:
            basis /= self.root[:, None]
        for mode, value in zip(basis.T, spectrum.values, strict=False):  # fix the free sign
            moduli = np.abs(mode)
            peak = first_largest(moduli, moduli.max() * spectrum.values[0] / value)
            mode *= moduli[peak] / mode[peak]
        errors = spectrum.errors()[: size + 1]
        basis, mean = mask.filled(basis, missing), mask.filled(self.mean, missing)
        return Modes(basis, spectrum.values[:size], errors, mean, reason)
