"""The scikit-fem mesh for each shape that it can solve on."""

from dataclasses import dataclass
from typing import Any

from rbeim.formats.meshes import shapes
from rbeim.formats.meshes.cells import tagged


@dataclass(frozen=True)
class Kind:
    linear: Any
    quadratic: Any
    order: tuple[int, ...]  # which of our corners is scikit-fem's first, second, ...


# Wedges are absent, because scikit-fem cannot integrate over their facets.
KINDS = {
    shapes.LINE: Kind(tagged.MeshLine1, None, (0, 1)),
    shapes.TRIANGLE: Kind(tagged.MeshTri1, tagged.MeshTri2, (0, 1, 2)),
    shapes.QUADRILATERAL: Kind(tagged.MeshQuad1, tagged.MeshQuad2, (0, 1, 2, 3)),
    shapes.TETRAHEDRON: Kind(tagged.MeshTet1, tagged.MeshTet2, (0, 1, 2, 3)),
    shapes.HEXAHEDRON: Kind(tagged.MeshHex1, tagged.MeshHex2, (0, 4, 3, 1, 7, 5, 2, 6)),
}
