"""Left singular vectors in an inner product: exact, or randomised with a checked error."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from rbeim.approx.common.columns import block_width
from rbeim.approx.common.norms import column_norms, length, orthonormalise, weigh
from rbeim.approx.common.stopping import EPSILON, Stopping

# The randomised method goes on until each singular value is right to this fraction of itself.
_ACCURACY = 1e-7


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The modes are `space @ rotation`. `leftover` is the Frobenius norm of what they miss."""

    space: np.ndarray
    rotation: np.ndarray
    values: np.ndarray
    leftover: float = 0.0

    def modes(self, count: int) -> np.ndarray:
        return self.space @ self.rotation[:, :count]

    def errors(self) -> np.ndarray:
        """The Frobenius error with 0, 1, ... modes."""
        return np.hypot.accumulate(np.append(self.leftover, self.values[::-1]))[::-1]

    def cut(self, stopping: Stopping, noise: float = 0.0) -> tuple[int, str]:
        """How many modes to keep, and why. Singular values up to `noise` are round-off."""
        errors = self.errors()
        floor = max(noise, stopping.floor * self.values.max(initial=0.0))
        independent = int((self.values > floor).sum())
        size = int(min(independent, stopping.rank))
        enough = np.flatnonzero(errors[: size + 1] <= stopping.tol * errors[0])
        if stopping.tol and errors[0] and len(enough):
            return int(enough[0]), "tolerance"
        return size, "rank" if size == independent else "limit"


def thin_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails on rare matrices
        return linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def triangular_factor(matrix: np.ndarray) -> np.ndarray:
    """The R of QR, which has the matrix's singular values and right singular vectors."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def exact(data: np.ndarray, coupling: Any) -> Spectrum:
    """By QR and SVD, which keep the small singular values that a correlation matrix loses."""
    if data.shape[1] > data.shape[0] > 0:
        data = triangular_factor(data.T).T
    space, triangle = orthonormalise(data, coupling)
    rotation, values, _ = thin_svd(triangle)
    return Spectrum(space, rotation, values)


def randomised(
    data: np.ndarray, coupling: Any, stopping: Stopping, generator: np.random.Generator
) -> Spectrum:
    """Grow a block Krylov space Q from random probes, until E = A − QQᴴCA allows a stop.

    Each true σ² exceeds the computed one by at most ‖E‖², and each computed σ lies within ‖Ev‖ of
    a true one, for its right vector v. Either test will do. When Q has grown so wide that the
    exact method is as cheap, that takes over.
    """
    rows, count = data.shape
    width = int(2 * stopping.rank) + 20 if stopping.rank < np.inf else 64
    width = min(width, 128) if stopping.tol else width
    space, reduced = np.empty((rows, 0)), np.empty((0, count))
    probes = generator.standard_normal((count, min(width, count)))
    while len(reduced) + width <= min(rows, count) / 2:
        block = (probes.T @ data.T).T
        for _ in range(3 if len(reduced) else 1):  # a block may be nothing but round-off
            if len(reduced):
                block = block - space @ (space.conj().T @ weigh(coupling, block))
            block = orthonormalise(block, coupling)[0]
        latest = weigh(coupling, block).conj().T @ data
        space, reduced = np.hstack([space, block]), np.vstack([reduced, latest])
        rotation, values, _ = thin_svd(triangular_factor(reduced.T).T)
        spectrum = Spectrum(space, rotation, values, _leftover(data, space, reduced, coupling))
        size, reason = spectrum.cut(stopping)
        allowed = np.sqrt(2 * _ACCURACY) * values[max(size - 1, 0)] if reason != "rank" else 0.0
        if spectrum.leftover <= max(allowed, stopping.floor * values[0] / 10):
            return spectrum
        if reason != "rank" and size < len(values):
            right = thin_svd(reduced.conj().T)[0][:, :size]
            misfit = data @ right - space @ (reduced @ right)
            limit = _ACCURACY * values[:size] + 16 * EPSILON * values[0]
            if (column_norms(misfit, coupling) <= limit).all():
                return spectrum
        probes = orthonormalise(latest.conj().T)[0]
    return exact(data, coupling)


def _leftover(data: np.ndarray, space: np.ndarray, reduced: np.ndarray, coupling: Any) -> float:
    """‖A − QB‖ from its entries: the difference ‖A‖² − ‖B‖² is noise under 1e-8 ‖A‖."""
    if coupling is None and data.flags.c_contiguous:
        data, space, reduced = data.T, reduced.T, space.T
    width, parts = block_width(len(data), 2**23), []
    for start in range(0, data.shape[1], width):
        block = (reduced[:, start : start + width].T @ space.T).T
        block -= data[:, start : start + width]
        parts.append(length(block if coupling is None else column_norms(block, coupling)))
    return length(np.array(parts))
