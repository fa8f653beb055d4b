"""scikit-fem's meshes with curved or four-sided cells, under a mapping that works at any scale.

A FacetBasis inverts the mapping by Newton's method. scikit-fem asks for 1e-12 in the reference
cell, which round-off forbids once a cell is some thousand times smaller than its coordinates.
"""

from typing import Any

import numpy as np
import skfem
from skfem.io.meshio import TYPE_MESH_MAPPING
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


class _Mapped:
    def _mapping(self: Any) -> Any:
        if not hasattr(self, "_cached_mapping"):
            self._cached_mapping = RoundOffMapping(self, self.elem(), self.bndelem)
        return self._cached_mapping


class MeshTri2(_Mapped, skfem.MeshTri2):
    """Second-order triangles."""


class MeshTet2(_Mapped, skfem.MeshTet2):
    """Second-order tetrahedra."""


class MeshQuad1(_Mapped, skfem.MeshQuad1):
    """First-order quadrilaterals."""


class MeshQuad2(_Mapped, skfem.MeshQuad2):
    """Second-order quadrilaterals."""


class MeshHex1(_Mapped, skfem.MeshHex1):
    """First-order hexahedra."""


class MeshHex2(_Mapped, skfem.MeshHex2):
    """Second-order hexahedra."""


# `mesh.save` looks the cell type up by the exact class.
TYPE_MESH_MAPPING.update(
    {kind: TYPE_MESH_MAPPING[kind.__bases__[1]] for kind in _Mapped.__subclasses__()}
)
