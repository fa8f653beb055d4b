"""Undo the conventions of the program that assembled a problem's matrices.

Another solver may keep a Dirichlet value as a row with only a diagonal entry, and may write a
positive operator with a minus sign. The system that is reduced has fixed dofs in place of such
rows, and the positive sign. Its solution is the same.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.fem.groups import MATRIX_ROLES, Role
from rbeim.fem.system import at
from rbeim.fem.terms.lowering import Lowering
from rbeim.fem.terms.pieces import Affine
from rbeim.linalg.spectra import is_semidefinite
from rbeim.symbolic.algebra import combined
from rbeim.symbolic.expression import ONE, node
from rbeim.symbolic.points import Points
from rbeim.tape import Op

# A boundary row's new diagonal is one of these times its absolute sum. The first gives back a
# discrete Laplacian; a matrix with positive couplings needs more to be semidefinite.
_DIAGONALS = (1.0, 4.0, 64.0)
_MAX_ROW_KINDS = 16  # of boundary rows with a value, each of which makes a lifting for each load


def _row_sums(matrix: Any) -> np.ndarray:
    return np.ravel(abs(matrix).sum(axis=1))


def _mended(piece: Affine, rows: np.ndarray) -> Affine:
    """The piece with these rows made the transposes of their columns, and with its sign."""
    others, chosen = (sparse.diags_array(1.0 * mask) for mask in (~rows, rows))
    inner, columns = others @ piece.value @ others, others @ piece.value @ chosen
    sign = 1 if inner.diagonal().sum() >= 0 else -1
    if not columns.count_nonzero() and not (chosen @ piece.value).count_nonzero():
        return piece if piece.sign else replace(piece, sign=sign * is_semidefinite(sign * inner))
    diagonal = sparse.diags_array(sign * _row_sums(columns.T))
    choices = [sparse.csr_array(inner + columns + columns.T + c * diagonal) for c in _DIAGONALS]
    for value in choices[: None if columns.count_nonzero() else 1]:
        if is_semidefinite(sign * value):
            return replace(piece, value=value, sign=sign)
    return replace(piece, value=choices[0], sign=0)


def _touched(work: Lowering, *roles: Role) -> np.ndarray:
    """The rows in which some piece or group of these roles is not zero."""
    found = np.zeros(work.definition.size, dtype=bool)
    for piece in work.pieces.of(*roles):
        found |= (_row_sums(piece.value) if piece.role in MATRIX_ROLES else piece.value) != 0
    for group in work.groups:
        found[group.integrand.dofs] |= group.role in roles
    for flux in work.fluxes.values():
        found[flux.places.basis.element_dofs] |= Role.LOAD in roles
    for each in work.quadratics:
        found[each.form.jets.dofs] |= Role.LOAD in roles
    for tensor in work.tensors:
        found[tensor.places.basis.element_dofs] |= tensor.role in roles
    return found


def _uncoupled(work: Lowering) -> np.ndarray:
    """The rows that hold no other unknown than their own."""
    found = np.ones(work.definition.size, dtype=bool)
    for piece in work.pieces.of(*MATRIX_ROLES):
        found &= _row_sums(piece.value - sparse.diags_array(piece.value.diagonal())) == 0
    for group in work.groups:
        found[group.integrand.dofs] &= group.role not in (*MATRIX_ROLES, Role.LOAD)
    for places in (each.places for each in (*work.fluxes.values(), *work.tensors)):  # type: ignore[attr-defined]
        found[places.basis.element_dofs] = False
    for each in work.quadratics:
        found[each.form.jets.dofs] = False
    return found


def _fix_rows(work: Lowering, rows: np.ndarray) -> np.ndarray:
    """Give the dofs of rows s(μ)·u = f(μ, t) the value f/s. Returns those that it could fix."""
    stiffness, loads = work.pieces.of(Role.STIFFNESS), work.pieces.of(Role.LOAD)
    driven = _touched(work, Role.LOAD)
    dofs = np.flatnonzero(rows & driven)
    if not len(dofs):
        return rows
    if any(piece.phase != 1 and piece.value.diagonal()[dofs].any() for piece in stiffness):
        return rows & ~driven
    diagonals = np.array([piece.value.diagonal()[dofs] for piece in stiffness])
    pivots = diagonals[np.abs(diagonals).argmax(axis=0), np.arange(len(dofs))]
    kinds, kind = np.unique(diagonals / pivots, axis=1, return_inverse=True)
    if kinds.shape[1] > _MAX_ROW_KINDS:
        return rows & ~driven
    for index, shares in enumerate(kinds.T):
        scale = combined({p.theta: float(c) for p, c in zip(stiffness, shares, strict=True) if c})
        here = kind.ravel() == index
        for load in loads:
            value = np.zeros(len(rows))
            value[dofs[here]] = load.value[dofs[here]] / pivots[here]
            theta = load.theta if scale is ONE else node(Op.DIVIDE, load.theta, scale)
            work.pieces.add(Affine(Role.BOUNDARY, theta, value, load.label, phase=load.phase))
    for load in loads:
        work.pieces.put(replace(load, value=np.where(rows, 0.0, load.value)))
    return rows


def _is_negative(work: Lowering, free: np.ndarray) -> bool:
    """Whether the mass, or else the stiffness, has a negative diagonal at the reference."""
    pieces = work.pieces.of(Role.MASS) or work.pieces.of(Role.STIFFNESS)
    if not pieces:
        return False
    points = Points((1, 1), lambda _: np.zeros(1), work.rows)
    theta = points.values([piece.theta for piece in pieces], row=at(work.setting.space.reference))
    diagonal = theta[:, 0] @ np.array([piece.value.diagonal()[free] for piece in pieces])
    return bool((diagonal <= 0).all() and diagonal.any())


def overwritten_rows(work: Lowering) -> np.ndarray:
    """The rows that hold only their diagonal, as where another solver has put a boundary value."""
    uncoupled = _uncoupled(work)
    return uncoupled & _touched(work, Role.STIFFNESS) & ~uncoupled.all()


def normalise(work: Lowering, fixed: np.ndarray) -> None:
    """Turn boundary rows into `fixed` dofs, make the sign positive, and prove each piece's sign."""
    uncoupled = _uncoupled(work)
    # With a mass, such a row is an equation in time, unless nothing ever moves it from zero.
    moving = _touched(work, Role.MASS) & _touched(work, Role.LOAD, Role.INITIAL)
    rows = uncoupled & _touched(work, Role.STIFFNESS) & ~moving & ~fixed
    if not (uncoupled | fixed).all():  # a diagonal matrix has no boundary
        fixed |= _fix_rows(work, rows)
    if not work.setting.is_complex and _is_negative(work, ~fixed):
        work.negate()
    for piece in work.pieces.of(*MATRIX_ROLES):
        work.pieces.put(_mended(piece, uncoupled & fixed))
