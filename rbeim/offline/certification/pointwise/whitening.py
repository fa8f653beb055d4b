"""Measure the tensors K_q at each point against the reference tensor K̄ = Σ θ̄_q K_q there.

The result is M_q = WᵀK_qW, where WᵀK̄W = I on the range of the tensors. Then Σ θ_q K_q ≥ λK̄ for
any λ ≥ 0 under the spectrum of Σ θ_q M_q.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rbeim.fem.integrand import definiteness
from rbeim.linalg.compensated import EPSILON
from rbeim.linalg.spectra import SPECTRA
from rbeim.offline.certification.pointwise.tensors import NotPointwiseError, Patch

_SAMPLED_POINTS = 256
RUN_ENTRIES = 2**20  # of the tensors that are held at a time
_NULL = 1e-12  # a singular value under this share of the largest proposes a common null vector
_ISOTROPIC = 1e-11  # tensors within this share of multiples of the identity are kept as scalars


@dataclass(frozen=True, eq=False)
class Cloud:
    """`tensors` holds M_q, as (points, terms, order, order), each to within `slack[q]` in norm."""

    principal: bool
    terms: np.ndarray
    tensors: np.ndarray
    slack: np.ndarray


def norms(matrices: np.ndarray) -> np.ndarray:
    """Frobenius's, over the last two axes."""
    return np.asarray(np.sqrt(np.einsum("...ij,...ij->...", matrices, matrices)))


def sampled(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced indices, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).astype(np.int64)


def _frame(patch: Patch, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """From a sample: scales that take the units out of the tensors, an orthogonal matrix whose
    first columns span their common range, and the number of those."""
    points = np.append(sampled(len(patch.values), _SAMPLED_POINTS), abs(patch.values).argmax(0))
    tensors = patch.tensors(points)
    diagonal = (np.abs(np.einsum("pqii->pqi", tensors)) * typical[:, None]).max(axis=(0, 1))
    scales = np.ldexp(1.0, -(np.frexp(diagonal)[1] // 2))  # powers of two round nothing
    tensors = tensors * np.outer(scales, scales) * typical[:, None, None]
    sizes = norms(tensors).sum(axis=1)
    rows = (tensors / np.where(sizes > 0, sizes, 1)[:, None, None, None]).reshape(-1, len(scales))
    _, singular, vectors = np.linalg.svd(rows, full_matrices=False)
    rank = int((singular > _NULL * singular[0]).sum())
    return scales, np.eye(rank) if rank == len(scales) else vectors.T, rank


def _aligned(tensors: np.ndarray, generic: np.ndarray) -> np.ndarray:
    """At each point, the eigenvectors of one combination, with signs that a second one fixes.

    In that frame, points whose tensors differ only by a rotation have the same tensors.
    """
    first, second = np.einsum("sq,pqij->spij", generic, tensors)
    frames = np.linalg.eigh(first)[1]
    second, points = frames.swapaxes(1, 2) @ second @ frames, np.arange(len(tensors))
    signs = np.ones(first.shape[:2])
    for column in range(1, signs.shape[1]):
        row = np.abs(second[:, :column, column]).argmax(axis=1)
        signs[:, column] = signs[points, row] * np.where(second[points, row, column] < 0, -1, 1)
    return np.asarray(frames * signs[:, None])


def _whiten(
    tensors: np.ndarray, reference: np.ndarray, generic: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """M_q for tensors on their range, and a bound on its rounding error at each point."""
    order, whole = tensors.shape[-1], np.einsum("q,pqij->pij", reference, tensors)
    values, vectors = np.linalg.eigh(whole) if order > 1 else (whole[:, 0], np.ones_like(whole))
    if not (values > 0).all():
        raise NotPointwiseError
    factors = vectors / np.sqrt(values)[:, None]
    errors = 4 * (order + 1) * EPSILON * norms(tensors) / values[:, :1]
    if order > 1:
        rough = factors.swapaxes(1, 2)[:, None] @ tensors @ factors[:, None]
        factors = factors @ _aligned(rough, generic)
        tensors = factors.swapaxes(1, 2)[:, None] @ tensors @ factors[:, None]
        tensors = (tensors + tensors.swapaxes(2, 3)) / 2
    else:
        tensors = tensors / whole[:, None]
    # WᵀK̄W is the identity only to within round-off, so M_q is divided by a bound on its norm.
    defect = norms(np.einsum("q,pqij->pij", reference, tensors) - np.eye(order))
    excess = 1 + defect + len(reference) * (errors @ np.abs(reference))
    return tensors / excess[:, None, None, None], errors


def _runs(patch: Patch) -> Iterator[np.ndarray]:
    """The tensors that do not vanish, a few points at a time."""
    step = 1 + RUN_ENTRIES // patch.units[0].size
    for start in range(0, len(patch.values), step):
        tensors = patch.tensors(slice(start, start + step))
        rows, diagonal = tensors.any(axis=(1, 3)), np.einsum("pqii->pqi", tensors).any(axis=1)
        if (rows & ~diagonal).any():  # indefinite, however small its units make it look
            raise NotPointwiseError
        if rows.any():
            yield tensors[tensors.any(axis=(1, 2, 3))]


def _is_semidefinite(tensors: np.ndarray) -> bool:
    roots = np.sqrt(np.abs(np.einsum("pii->pi", tensors)))
    roots[roots == 0] = 1.0
    return definiteness((tensors / roots[:, None] / roots[..., None]).transpose(1, 2, 0)) == 1


def whitened(patch: Patch, reference: np.ndarray, samples: np.ndarray) -> Cloud | None:
    """`samples` are rows of θ, the first two generic. None if all tensors vanish, as skew ones do.

    Raises NotPointwiseError unless K̄ is positive definite on the common range of the tensors.
    """
    reference, samples = reference[patch.terms], samples[:, patch.terms]
    alone = len(reference) == 1 and reference[0] and patch.units.any()
    if alone and all(_is_semidefinite(reference[0] * run[:, 0]) for run in _runs(patch)):
        # Its ratio is θ/θ̄, even where its null space turns from point to point.
        return Cloud(patch.principal, patch.terms, 1 / reference.reshape(1, 1, 1, 1), np.zeros(1))
    typical = np.abs(samples).mean(axis=0) + np.abs(reference)
    typical[typical == 0] = 1.0
    scales, frame, rank = _frame(patch, typical)
    parts, slack = [], np.zeros(len(typical))
    for run in _runs(patch):
        tensors = run * np.outer(scales, scales)
        if rank < len(scales):
            outside = norms(tensors @ frame[:, rank:]) @ typical
            if (outside > SPECTRA / 2 * (norms(tensors) @ typical)).any():
                raise NotPointwiseError
            tensors = frame[:, :rank].T @ tensors @ frame[:, :rank]
        part, errors = _whiten(tensors, reference, samples[:2])
        parts.append(part)
        slack = np.maximum(slack, errors.max(axis=0))
    if not parts:
        return None
    tensors = np.concatenate(parts)
    if rank > 1:
        means = np.einsum("pqii->pq", tensors)[..., None, None] / rank
        deviations = norms(tensors - means * np.eye(rank)).max(axis=0)
        if (deviations <= _ISOTROPIC * np.abs(means).max(axis=(0, 2, 3))).all():
            tensors, slack = means, slack + deviations
    return Cloud(patch.principal, patch.terms, tensors, slack)
