"""What the matrix of an affine piece is the sum of, for the pointwise bound on coercivity.

A summand holds expressions, and evaluates them at its quadrature points only when it is asked.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.fem.integrand import Numbering
from rbeim.fem.space.places import Quadrature
from rbeim.fem.space.regions import Region
from rbeim.fem.terms.contraction import assembled
from rbeim.symbolic.expression import ONE
from rbeim.symbolic.tensor import Slot, Tensor


@dataclass(frozen=True, eq=False)
class Integral:
    """Σ dx · (test jets)ᵀ K(x) (trial jets) over a region. `rows` are those that `Points` takes."""

    tensor: Tensor
    region: Region
    rows: np.ndarray

    def __neg__(self) -> "Integral":
        return replace(self, tensor=self.tensor.times(ONE, -1.0))

    def only(self, wanted: Callable[[Slot], bool]) -> "Integral":
        entries = {slot: entry for slot, entry in self.tensor.entries.items() if wanted(slot)}
        return replace(self, tensor=Tensor(entries))

    def opaque(self, numbering: Numbering | None = None) -> "Opaque":
        places = Quadrature(self.region.restricted())
        return Opaque(*assembled(self.tensor, places, places.points(self.rows), numbering))

    def matrix(self, numbering: Numbering | None = None) -> sparse.csr_array:
        return self.opaque(numbering).value


@dataclass(frozen=True, eq=False)
class Opaque:
    """A matrix known only by its entries. `sign` is 1 or -1 if it is proven semidefinite."""

    value: sparse.csr_array
    sign: int

    def __neg__(self) -> "Opaque":
        return Opaque(-self.value, -self.sign)


class Summands(tuple[Integral | Opaque, ...]):
    """Empty where a piece holds no integral. They refer to the mesh, and so go to no worker."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Summands, ()
