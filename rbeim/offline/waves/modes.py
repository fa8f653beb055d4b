"""Find the resonant modes that a basis lacks, since the load hardly excites them.

An estimate takes its gain from the reduced matrix, which knows only the modes in the basis. Near
the resonance of any other one, a residual that looks harmless causes a large error.
"""

import numpy as np

from rbeim.fem.groups import Role
from rbeim.fem.system import at
from rbeim.fem.waves.resonance import cancellation
from rbeim.linalg.factor import Factor, SingularError
from rbeim.linalg.orthogonal import OrthonormalRows
from rbeim.offline.full_order import FullOrderModel

_BLOCK, _ITERATIONS = 4, 6
_DEPENDENT = 1e-12
_MISSED = 0.03  # of the largest gain at a row, that may lie outside the basis
_RESONANT = 0.1  # the `cancellation` of a mode that is worth a basis function


def missed_modes(
    fom: FullOrderModel, basis: np.ndarray, row: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Those near a row, by inverse iteration. They and the orthonormal `basis` are rows over the
    free dofs."""
    system, product, point = fom.system, fom.product.restricted, at(row)
    try:
        matrix = system.restrict(system.assemble(Role.STIFFNESS, point))
        solve = Factor(matrix, is_complex=system.parts == 2).solve
    except SingularError:
        return basis[:0]
    modes = generator.standard_normal((_BLOCK * system.parts, len(system.free)))
    for _ in range(_ITERATIONS):
        span = OrthonormalRows(product)
        modes = solve(product @ span.extend(modes, _DEPENDENT * span.lengths(modes)).rows.T).T
    outside = modes - (product @ modes.T).T @ basis.T @ basis
    squares, directions = np.linalg.eigh(outside @ (product @ outside.T))
    modes = directions.T[squares > (_MISSED * span.lengths(modes).max()) ** 2][::-1] @ modes
    modes = modes[[cancellation(system, point, each) < _RESONANT for each in modes]]
    return np.asarray(modes / span.lengths(modes)[:, None])
