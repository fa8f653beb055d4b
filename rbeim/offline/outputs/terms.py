"""Project the terms of the outputs, and find the norms that bound their errors.

docs/outputs.md derives the bound of a quadratic output.
"""

from dataclasses import dataclass, fields

import numpy as np

from rbeim.fem.groups import OUTPUT_ROLES, Role
from rbeim.fem.system import Piece
from rbeim.linalg.compensated import inner_products
from rbeim.offline.bases.blocks import AffineBlock, GroupBlock
from rbeim.offline.bases.residual_norm import ResidualNorm
from rbeim.offline.certification.round_off import ROUNDING, dominating_diagonal
from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.hyperreduction.interpolation import Interpolation
from rbeim.online.kernels.data.layout import Cell

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class _Vectors:
    """Terms that are vectors over all dofs, one a row. `changes` are the vectors' changes under a
    coarser interpolation, and `magnitudes` their sizes before anything cancels. `factors` index θ,
    and `targets` the outputs."""

    vectors: np.ndarray
    changes: np.ndarray
    magnitudes: np.ndarray
    factors: np.ndarray
    targets: np.ndarray
    roles: np.ndarray


def _vectors(fom: FullOrderModel, levels: list[Interpolation]) -> _Vectors:
    """The affine pieces, and for each group one term a reading."""
    system = fom.system
    pieces = [piece for piece in system.pieces if piece.role in OUTPUT_ROLES]
    pieces = [piece for piece in pieces if piece.role is not Role.QUADRATIC]
    values = AffineBlock(Role.OUTPUT, pieces, system.size).vectors.T
    parts = [
        _Vectors(
            values,
            np.zeros(values.shape),
            np.reshape(
                [abs(p.value) if p.magnitude is None else p.magnitude for p in pieces], values.shape
            ),
            np.array([piece.factor for piece in pieces], dtype=np.int64),
            np.array([piece.output for piece in pieces], dtype=np.int64),
            np.array([piece.role for piece in pieces], dtype=object),
        )
    ]
    first = len(system.factors.results)
    for index, (group, level) in enumerate(zip(system.groups, levels, strict=True)):
        if group.role is Role.PEAK and level.fine:  # its first entry of θ, times 1
            one, labels = (
                np.eye(1, system.size),
                (np.full(1, group.output), np.full(1, Role.CONSTANT)),
            )
            parts.append(_Vectors(one, 0 * one, one, np.full(1, first), *labels))
        elif group.role in OUTPUT_ROLES and (count := level.fine):
            cardinal = level.basis[:, :count] @ level.fit(count, count)
            values = GroupBlock(group.role, group, cardinal, index).vectors.T
            labels = np.full(count, group.output), np.full(count, group.role)
            changes = level.coarsening().T @ values
            parts.append(
                _Vectors(values, changes, np.abs(values), first + np.arange(count), *labels)
            )
        first += level.fine
    names = (each.name for each in fields(_Vectors))
    return _Vectors(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def _dual_norms(fom: FullOrderModel, vectors: np.ndarray) -> np.ndarray:
    """Of each row in each field: ‖l‖′ ≤ ‖x‖ + ‖l − Xx‖′ for any x, however inexact its solve."""
    free, norms = fom.system.free, np.zeros((len(vectors), fom.frame.fields))
    if len(live := np.flatnonzero(vectors[:, free].any(axis=1))):
        x = fom.product.factor.solve(vectors[live][:, free].T)
        images, defects = fom.product.restricted @ x, np.zeros((len(live), fom.system.size))
        defects[:, free] = np.abs(vectors[live][:, free] - images.T)
        norms[live] = (
            np.sqrt(np.abs(fom.masks @ (x * images))) + fom.round_off.dual_norms(defects)
        ).T
    return norms


def _linear_terms(
    fom: FullOrderModel, terms: _Vectors, trial: np.ndarray, known_changes: np.ndarray
) -> Arrays:
    known = len(known_changes)
    constant = terms.roles == Role.CONSTANT
    vectors, changes = (each * ~constant[:, None] for each in (terms.vectors, terms.changes))
    rows, checks = inner_products(vectors, trial), changes @ trial.T
    checks[:, :known] += rows[:, :known] @ known_changes
    ones = np.ones((1, fom.system.size))
    return {
        "outputs": rows,
        "output_constants": constant * inner_products(terms.vectors, ones)[:, 0],
        "output_rates": (terms.roles == Role.RATE).astype(np.int64),
        "output_checks": checks,
        "constant_checks": constant * terms.changes.sum(axis=1),
        "output_norms": _dual_norms(fom, vectors),
        "output_sizes": ~constant[:, None] * (terms.magnitudes @ np.abs(trial).T),
        "output_factors": terms.factors,
        "output_targets": terms.targets,
    }


def _slopes(fom: FullOrderModel, parts: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Vectors in orthonormal rows of the dual norm, as (parts, rows) for each field, and bounds on
    what those miss, as (parts, fields). That includes the rounding of a sum over all the parts."""
    dual = ResidualNorm(fom, refined=False, dual=True)
    found = dual.measure(parts, ROUNDING * np.abs(parts), 1.0)
    rows = [dual.inflation * found.rows[:, dual.fields == f] for f in range(fom.frame.fields)]
    lengths = np.transpose([np.linalg.norm(each, axis=1) for each in rows])
    return rows, found.noise.T + (len(parts) + 2) * ROUNDING * lengths


def _add_quadratic_terms(
    found: Arrays, fom: FullOrderModel, pieces: list[Piece], terms: _Vectors, trial: np.ndarray
) -> None:
    count, width, size, fields = len(pieces), len(trial), fom.system.size, fom.frame.fields
    targets = np.array([piece.output for piece in pieces], dtype=np.int64)
    reduced, noise = np.zeros((count, width, width)), np.zeros((count, fields, width))
    by_output = []
    for output in np.unique(targets):
        own = np.flatnonzero(targets == output)
        linear = np.flatnonzero((terms.targets == output) & (terms.roles == Role.OUTPUT))
        block = AffineBlock(Role.QUADRATIC, [pieces[index] for index in own], size)
        images = np.zeros((len(own), width, size))
        for column, vector in enumerate(trial):
            images[:, column] = block.images(vector)[0]
        for index, each in zip(own, images, strict=True):
            products = inner_products(each, trial)
            reduced[index] = (products + products.T) / 2
        if len(parts := np.vstack([terms.vectors[linear], 2 * images.reshape(-1, size)])):
            rows, missed = _slopes(fom, parts)
            found["output_norms"][linear] = missed[: len(linear)]
            noise[own] = missed[len(linear) :].reshape(len(own), width, fields).swapaxes(1, 2)
            by_output.append((own, linear, rows))
    run = max((each.shape[1] for *_, rows in by_output for each in rows), default=0)
    linear_slopes = np.zeros((len(terms.targets), fields * run))
    quadratic_slopes = np.zeros((count, fields * run, width))
    for own, linear, rows in by_output:
        padded = np.hstack([np.pad(each, [(0, 0), (0, run - each.shape[1])]) for each in rows])
        linear_slopes[linear] = padded[: len(linear)]
        quadratic_slopes[own] = (
            padded[len(linear) :].reshape(len(own), width, fields * run).swapaxes(1, 2)
        )
    sizes = [np.sqrt(trial**2 @ dominating_diagonal(piece.value)) for piece in pieces]
    found |= {
        "quadratics": reduced,
        "linear_slopes": linear_slopes,
        "quadratic_slopes": quadratic_slopes,
        "quadratic_noise": noise,
        "quadratic_norms": fom.quadratic_norms[:count],
        "quadratic_sizes": np.reshape(sizes, (count, width)),
        "quadratic_factors": np.array([piece.factor for piece in pieces], dtype=np.int64),
        "quadratic_targets": targets,
    }


def output_terms(
    fom: FullOrderModel, trial: np.ndarray, levels: list[Interpolation], known_changes: np.ndarray
) -> Arrays:
    """The members of a `Cell` that give its outputs, for the `trial` vectors as rows.

    `known_changes` takes the known part of z to its change under a coarser interpolation.
    """
    terms = _vectors(fom, levels)
    found = _linear_terms(fom, terms, trial, known_changes)
    _add_quadratic_terms(found, fom, fom.system.of(Role.QUADRATIC), terms, trial)
    return found


def no_output_terms(width: int, fields_count: int) -> Arrays:
    """Those members for a cell in training, whose outputs are all zero."""
    lengths = {"width": width, "fields": fields_count}
    return {
        each.name: np.zeros([lengths.get(axis, 0) for axis in axes], each.metadata["dtype"])
        for each in fields(Cell)
        if (axes := each.metadata.get("axes")) and axes[0] in ("output_terms", "quadratics")
    }
