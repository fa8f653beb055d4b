"""The Gram matrices of a basis in L² and H¹."""

from typing import Any

import numpy as np
from scipy import sparse

from rbeim.fem.integrand import Numbering
from rbeim.fem.space.regions import Region
from rbeim.fem.terms.summands import Integral
from rbeim.symbolic.arguments import parts_of
from rbeim.symbolic.expression import ONE, Jet
from rbeim.symbolic.tensor import Slot, Tensor

_FIRST_DERIVATIVES = ("grad", "div", "curl")


def _gram(basis: Any, numbering: Numbering | None, *, derivatives: int) -> sparse.csr_array:
    jets = []
    for field, function in enumerate(basis.basis[0]):
        parts = parts_of(function)
        for name in [
            "value",
            *[each for each in _FIRST_DERIVATIVES if each in parts][:derivatives],
        ]:
            jets += [Jet(field, name, entry) for entry in np.ndindex(parts[name].shape[:-2])]
    tensor = Tensor({Slot(jet, jet): {ONE: 1.0} for jet in jets})
    return Integral(tensor, Region(basis), np.zeros((1, 1))).matrix(numbering)


def h1_matrix(basis: Any, numbering: Numbering | None = None) -> sparse.csr_array:
    """Of the values, and of the first kind of derivative that each field's element has."""
    return _gram(basis, numbering, derivatives=1)


def l2_matrix(basis: Any, numbering: Numbering | None = None) -> sparse.csr_array:
    """Of the values. A dof in no cell gets 1, which keeps it definite."""
    matrix = _gram(basis, numbering, derivatives=0)
    return sparse.csr_array(matrix + sparse.diags_array(1.0 * (matrix.diagonal() == 0)))
