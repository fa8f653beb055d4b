"""The affine pieces of a problem while they are being collected."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from rbeim.fem.groups import Role
from rbeim.fem.terms.summands import Opaque, Summands
from rbeim.symbolic.expression import Node


@dataclass(frozen=True, eq=False)
class Affine:
    """phase × θ × a real matrix or vector.

    `sign` is 1 or -1 for a matrix proven semidefinite, else 0.
    """

    role: Role
    theta: Node
    value: Any
    label: str
    sign: int = 0
    output: str = ""
    summands: Summands = field(default_factory=Summands)
    magnitude: Any = None  # of a reaction's vector, before anything cancels
    phase: complex = 1

    @property
    def key(self) -> Hashable:
        return self.role, self.output, self.theta, self.phase, self.value.shape

    def __neg__(self) -> "Affine":
        summands = Summands(-each for each in self.summands)
        return replace(self, value=-self.value, sign=-self.sign, summands=summands)


def _joined(*pieces: Affine) -> Summands:
    if not any(piece.summands for piece in pieces):
        return Summands()
    lists = (piece.summands or [Opaque(piece.value, piece.sign)] for piece in pieces)
    return Summands(chain.from_iterable(lists))


class Pieces:
    """Pieces of one role, or one output, with the same θ and phase are summed."""

    def __init__(self) -> None:
        self._pieces: dict[Hashable, Affine] = {}

    def __iter__(self) -> Iterator[Affine]:
        return iter(list(self._pieces.values()))

    def of(self, *roles: Role) -> list[Affine]:
        return [piece for piece in self if piece.role in roles]

    def put(self, piece: Affine) -> None:
        """In the place of any with the same θ. One that is zero goes, unless it is an output."""
        if piece.role is Role.OUTPUT or abs(piece.value).max() > 0:
            self._pieces[piece.key] = piece
        else:
            self._pieces.pop(piece.key, None)

    def add(self, piece: Affine) -> None:
        if (old := self._pieces.get(piece.key)) is None:
            self.put(piece)
        elif abs(piece.value).max() > 0:
            sign = piece.sign if piece.sign == old.sign else 0
            joined = replace(old, value=old.value + piece.value, summands=_joined(old, piece))
            self.put(replace(joined, sign=sign))

    def copy(self) -> "Pieces":
        other = Pieces()
        other._pieces = dict(self._pieces)
        return other
