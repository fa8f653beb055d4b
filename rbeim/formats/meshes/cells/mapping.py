"""The mapping of curved or four-sided cells, in a form that works at any scale.

A FacetBasis inverts the mapping by Newton's method. scikit-fem asks for 1e-12 in the reference
cell, which round-off forbids once a cell is some thousand times smaller than its coordinates.
"""

from typing import Any

import numpy as np
from skfem.mapping import MappingIsoparametric

from rbeim.errors import SolveError


class RoundOffMapping(MappingIsoparametric):
    """Stops Newton's method once the points match to round-off."""

    def invF(
        self, x: Any, tind: Any = None, newton_max_iters: int = 50, newton_tol: float = 1e-12
    ) -> Any:
        reference = np.zeros(x.shape) + self.mesh.refdom.p.mean(axis=1)[:, None, None]
        noise = 64 * np.finfo(float).eps * np.abs(self.mesh.p).max()
        for _ in range(newton_max_iters):
            gap = x - self.F(reference, tind)
            step = np.einsum("ijkl,jkl->ikl", self.invDF(reference, tind), gap)
            reference = np.clip(reference + step, 0.0, 1.0)
            if ((np.abs(gap) <= noise).all(axis=0) | (np.abs(step) < newton_tol).all(axis=0)).all():
                return reference
        raise SolveError("a point could not be located in its cell, which may be badly distorted")
