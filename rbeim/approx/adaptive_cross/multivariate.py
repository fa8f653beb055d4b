"""Cross approximation of a tensor, by splitting its variables in two again and again."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from rbeim.approx.adaptive_cross.cross import aca
from rbeim.approx.adaptive_cross.entries import sizes
from rbeim.approx.common import checks, norms
from rbeim.approx.common.results import Result
from rbeim.approx.common.stopping import Stopping
from rbeim.errors import InputError


@dataclass(frozen=True, eq=False)
class Separation(Result):
    """A tensor as nested sums of products of the columns of `factors`, one array for each axis.

    A group of axes splits at its middle. Its function k is the sum of (left function q) × (right
    function q) over the q with owners[q] = k. `owners` lists the splits, parent before left
    before right. The whole tensor is function 0 of the group of all axes.

    evaluations: the number of entries that were read.
    stop_reason: why the method ended, such as "tolerance", "rank" or "limit".
    """

    factors: tuple[np.ndarray, ...]
    owners: tuple[np.ndarray, ...]
    evaluations: int
    stop_reason: str

    _kind: ClassVar = "separated tensor"
    _layout: ClassVar = {
        "factors": ["numbers m r"],
        "owners": ["indices r"],
        "evaluations": "whole",
        "stop_reason": "text",
    }

    def _is_sound(self) -> bool:
        axes = len(self.factors)
        return len(self.owners) == axes - 1 and self.at(*[0] * axes).shape == ()

    def at(self, *indices: Any) -> np.ndarray:
        """The entries at one index array for each axis, broadcast together."""
        if len(indices) != len(self.factors):
            raise InputError(f"expected {len(self.factors)} index arrays, not {len(indices)}")
        try:
            arrays = np.broadcast_arrays(*indices)
            flat = [
                np.ravel_multi_index((i.ravel(),), (len(factor),))
                for i, factor in zip(arrays, self.factors, strict=True)
            ]
        except (TypeError, ValueError):
            shape = tuple(len(factor) for factor in self.factors)
            raise InputError(
                f"indices must be whole, broadcast together and lie in {shape}"
            ) from None
        height = max(1, 2**22 // max(1, *(factor.shape[1] for factor in self.factors)))
        parts = []
        for start in range(0, max(len(flat[0]), 1), height):
            pairs = zip(self.factors, flat, strict=True)
            leaves = [factor[i[start : start + height]] for factor, i in pairs]
            parts.append(_combine(leaves, iter(self.owners), 1)[:, 0])
        return np.concatenate(parts).reshape(arrays[0].shape)


def _combine(leaves: list[np.ndarray], splits: Iterator[np.ndarray], count: int) -> np.ndarray:
    """The `count` functions of a group of axes."""
    if len(leaves) == 1:
        return leaves[0].reshape(len(leaves[0]), count)
    owners, middle = next(splits), len(leaves) // 2
    terms = len(owners)
    products = _combine(leaves[:middle], splits, terms) * _combine(leaves[middle:], splits, terms)
    return products @ sparse.csr_array((np.ones(terms), (np.arange(terms), owners)), (terms, count))


def multivariate_aca(
    tensor: Any,
    *,
    shape: tuple[int, ...] | None = None,
    rank: int | None = None,
    tol: float | None = None,
    seed: int | None = 0,
) -> Separation:
    """ACA between the first and the second half of the axes, and then of each factor in turn.

    With `shape`, `tensor(i, j, k, ...)` gives the entries at index arrays that broadcast together,
    and only factors over half of the axes are formed. `tol` is in the Frobenius norm, and `rank`
    limits each split.
    """
    tolerance = Stopping.of(rank, tol).tol
    if not callable(tensor):
        tensor = checks.finite(checks.numbers(tensor, "tensor"), "tensor")
        if shape is not None and sizes(shape) != tensor.shape:
            raise InputError(f"shape is {shape}, but the tensor has the shape {tensor.shape}")
        shape = tensor.shape
    shape = sizes(shape)
    if len(shape) < 2:
        raise InputError(f"a tensor needs at least two axes, not the shape {shape}")
    factors: list[np.ndarray] = []
    splits: list[np.ndarray] = []
    crosses: list[tuple[int, str]] = []

    def split(group: tuple[int, ...], functions: list[tuple[Any, float]]) -> None:
        if len(group) == 1:
            factors.append(np.reshape([f for f, _ in functions], (len(functions), group[0])).T)
            return
        first, second = group[: len(group) // 2], group[len(group) // 2 :]
        left, right, owners = [], [], []
        for owner, (function, share) in enumerate(functions):
            size = (prod(first), prod(second))
            matrix = (
                _unfolded(function, first, second) if callable(function) else function.reshape(size)
            )
            cross = aca(matrix, shape=size, rank=rank, tol=share / 6, seed=seed)
            cross = cross.recompress(tol=share / 6)  # orthogonal terms, whose errors add in squares
            crosses.append((cross.evaluations, cross.stop_reason))
            values = norms.column_norms(cross.u)
            for u, v, value in zip(cross.u.T, cross.v.T, values, strict=True):
                allowed = min(share / 3 * (norms.length(values) / value) / len(values) ** 0.5, 0.1)
                left.append((u, allowed))
                right.append((v, allowed))
                owners.append(owner)
        splits.append(np.array(owners, dtype=np.int64))
        split(first, left)
        split(second, right)

    split(shape, [(tensor, tolerance)])
    reason = "limit" if any(why == "limit" for _, why in crosses) else crosses[0][1]
    return Separation(tuple(factors), tuple(splits), crosses[0][0], reason)


def _unfolded(tensor: Any, first: tuple[int, ...], second: tuple[int, ...]) -> Any:
    """The matrix whose rows run over the first axes and whose columns over the second."""

    def block(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        rows, columns = np.unravel_index(i, first), np.unravel_index(j, second)
        indices = np.broadcast_arrays(*(row[:, None] for row in rows), *columns)
        values = checks.numbers(tensor(*indices), "the result of tensor")
        if values.shape == indices[0].shape and not np.isfinite(values).all():
            bad = tuple(np.argwhere(~np.isfinite(values))[0])
            where = ", ".join(str(index[bad]) for index in indices)
            raise checks.not_finite("tensor", values[bad], f"index {where}")
        return values

    return block
