"""A mesh in a few lines of text."""

from typing import Any

from rbeim.formats.meshes.cells.kinds import KINDS
from rbeim.formats.meshes.cells.tagged import point_tags


def describe_mesh(mesh: Any) -> str:
    """The kind of a scikit-fem mesh, its size, and each tag with its count."""
    names = [shape.name for shape, kind in KINDS.items() if mesh.refdom is kind.linear.elem.refdom]
    order = "second" if mesh.nvertices < mesh.dofs.N else "first"
    box = " x ".join(f"[{axis.min():.6g}, {axis.max():.6g}]" for axis in mesh.p)
    lines = [
        f"{mesh.dim()}-D mesh of {mesh.nelements} {order}-order {(names or ['cells'])[0]} "
        f"({type(mesh).__name__})",
        f"{mesh.nvertices} vertices, {len(mesh.boundary_facets())} outer facets, within {box}",
    ]
    subdomains, boundaries = mesh.subdomains or {}, mesh.boundaries or {}
    points = point_tags(mesh)
    width = max(map(len, [*subdomains, *boundaries, *points]), default=0)
    lines.append("subdomains:" if subdomains else "subdomains: none")
    lines += [f"  {name:<{width}}  {len(cells)} cells" for name, cells in subdomains.items()]
    lines.append("boundaries:" if boundaries else "boundaries: none")
    for name, facets in boundaries.items():
        inner = int((mesh.f2t[1, facets] >= 0).sum())
        lines.append(f"  {name:<{width}}  {len(facets)} facets" + f" ({inner} inner)" * bool(inner))
    lines += ["points:"] * bool(points)
    lines += [f"  {name:<{width}}  {len(vertices)} vertices" for name, vertices in points.items()]
    return "\n".join(lines)
