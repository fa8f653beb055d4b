"""Take the matrix of a wave problem apart into semidefinite parts: stiffness, mass and damping."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rbeim.fem.groups import Role
from rbeim.fem.system import Piece, System, at, matrix_sum
from rbeim.fem.terms.summands import Integral, Opaque
from rbeim.symbolic.tensor import Slot


def _kind(slot: Slot) -> tuple[Any, ...]:
    return tuple(jet and (jet.field, jet.derivative == "value") for jet in slot)


def _may_be_inertia(summand: Integral | Opaque) -> bool:
    """Whether it pairs two values. Taking any other piece apart would not be worth an assembly."""
    return isinstance(summand, Opaque) or any(
        all(jet and jet.derivative == "value" for jet in slot) for slot in summand.tensor.entries
    )


def _by_kind(summand: Integral | Opaque) -> Iterator[Opaque]:
    if isinstance(summand, Opaque):
        yield summand
        return
    for kind in dict.fromkeys(map(_kind, summand.tensor.entries)):
        yield summand.only(lambda slot, kind=kind: _kind(slot) == kind).opaque()  # type: ignore[misc]


def signed_parts(piece: Piece) -> list[Opaque]:
    """The piece as a sum of at most three matrices: a positive, a negative, and one with no sign.

    A form such as ∇u·∇v − 4uv has no sign, but its terms in the values and in the derivatives do.
    """
    if piece.sign or not any(map(_may_be_inertia, piece.summands)):
        return [Opaque(piece.value, piece.sign)]
    found = [part for summand in piece.summands for part in _by_kind(summand)]
    by_sign = {sign: [each.value for each in found if each.sign == sign] for sign in (1, -1, 0)}
    size = piece.value.shape[0]
    return [Opaque(matrix_sum(parts, size), sign) for sign, parts in by_sign.items() if parts]


def moduli(halves: System) -> Any:
    """The sum of the semidefinite terms at the reference, each with the modulus of its factor.

    For a damped structure that is K + ω²M + ωC: the strain energy and the kinetic one.
    """
    point = at(halves.space.reference)
    theta, terms = np.abs(halves.theta(point)), []
    for piece in halves.of(Role.STIFFNESS):
        terms += [theta[piece.factor] * e.sign * e.value for e in signed_parts(piece) if e.sign]
    for group in halves.groups:
        if group.role is Role.STIFFNESS:
            matrix = group.integrand.assemble(np.abs(halves.weight(group, point)))
            terms.append(np.sign(matrix.trace()) * matrix)
    return matrix_sum(terms, halves.size)
