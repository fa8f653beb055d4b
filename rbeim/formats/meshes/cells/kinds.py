"""The scikit-fem mesh for each shape that it can solve on."""

from dataclasses import dataclass
from typing import Any

import skfem

from rbeim.formats.meshes import shapes
from rbeim.formats.meshes.cells import mapping


@dataclass(frozen=True)
class Kind:
    linear: Any
    quadratic: Any
    order: tuple[int, ...]  # which of our corners is scikit-fem's first, second, ...


# Wedges are absent, because scikit-fem cannot integrate over their facets.
KINDS = {
    shapes.LINE: Kind(skfem.MeshLine1, None, (0, 1)),
    shapes.TRIANGLE: Kind(skfem.MeshTri1, mapping.MeshTri2, (0, 1, 2)),
    shapes.QUADRILATERAL: Kind(mapping.MeshQuad1, mapping.MeshQuad2, (0, 1, 2, 3)),
    shapes.TETRAHEDRON: Kind(skfem.MeshTet1, mapping.MeshTet2, (0, 1, 2, 3)),
    shapes.HEXAHEDRON: Kind(mapping.MeshHex1, mapping.MeshHex2, (0, 4, 3, 1, 7, 5, 2, 6)),
}
