"""Count the negative eigenvalues of a sparse symmetric matrix K, by Sylvester's law.

An indefinite factor F = LDLᵀ may be far from K, since its pivots can grow. But if I − F⁻¹K has no
eigenvalue of size 1 or more, then F + t(K − F) is regular for all t in [0, 1], and K has the signs
of D. So a count is given only if that map shrinks a random vector to nothing.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse

from rbeim.linalg.direct.balancing import balanced
from rbeim.linalg.direct.pardiso import BreakdownError, Pardiso
from rbeim.linalg.direct.patterns import Pattern, canonical
from rbeim.linalg.direct.superlu import SuperLU
from rbeim.linalg.factor import has_pardiso

# A mode that does not shrink would keep far more than this of a random vector, or of its round-off.
_NOTHING, _MOST_STEPS = 1e-30, 12
_SEED_PIVOT = 1e-8  # put on a zero diagonal, which a factor without exchanges could not pass


def _contracts(matrix: sparse.sparray, factor: Pardiso | SuperLU) -> bool:
    x = np.random.default_rng(0).standard_normal(matrix.shape[0])
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            x = x - factor.solve(matrix @ x)
            if np.abs(x).max() <= _NOTHING:
                return True
    return False


def negative_eigenvalues(matrix: sparse.sparray) -> int | None:
    """None if the matrix is singular, or if no factor of it is good enough to tell."""
    matrix = balanced(matrix)[0]
    near = canonical(matrix - sparse.diags_array(_SEED_PIVOT * (matrix.diagonal() == 0)))
    pattern = Pattern.of(near)
    factor: Pardiso | SuperLU
    for by_pardiso in (True, False)[not has_pardiso(pattern.size) :]:
        with suppress(BreakdownError):
            factor = (
                Pardiso(near, pattern, "indefinite") if by_pardiso else SuperLU(near, pattern, 0.0)
            )
            if (count := factor.negative_pivots()) is not None and _contracts(matrix, factor):
                return count
    return None
