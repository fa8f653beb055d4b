"""A small mesh, and measures of meshes that owe nothing to rbeim."""

import numpy as np
import skfem
from skfem import Basis, FacetBasis, Functional

from rbeim import RbeimError, read_mesh

# Two unit squares side by side:  3 4 5
#                                 0 1 2
POINTS = np.array([[x, y, 0.0] for y in (0, 1) for x in (0, 1, 2)])
TRIANGLES = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]])
LINES = np.array([[0, 3], [1, 4], [0, 1], [1, 2]])


def sizes(mesh):
    """The measure of each subdomain, and of each boundary."""
    element = mesh.elem()
    areas = Basis(mesh, element, intorder=4).dx.sum(axis=1)
    return (
        {name: round(areas[cells].sum(), 9) for name, cells in (mesh.subdomains or {}).items()},
        {n: round(FacetBasis(mesh, element, facets=n).dx.sum(), 9) for n in mesh.boundaries or {}},
    )


def flux(mesh, facets=None, field=lambda x: x):
    basis = FacetBasis(mesh, mesh.elem(), facets=facets, intorder=6)
    return Functional(lambda w: (field(w.x) * w.n).sum(axis=0)).assemble(basis)


def survives_cuts(path, cut=None, **options):
    """Whether the file `cut`, or the mesh itself, is refused or read whole at any length."""
    cut, right = cut or path, sizes(read_mesh(path, **options))
    whole, found = cut.read_bytes(), []
    for end in range(0, len(whole), len(whole) // 23):
        cut.write_bytes(whole[:end])
        try:
            found.append(sizes(read_mesh(path, **options)))
        except RbeimError:
            continue
    cut.write_bytes(whole)
    return all(each == right for each in found)


def bent(x):
    """A quadratic map of rows of coordinates, whose inverse is 2x - bent(x)."""
    return x + np.column_stack([0.2 * (x[:, 1:] ** 2).sum(axis=1), 0 * x[:, 1:]])


def is_bent(mesh):
    """Whether each node of a second-order mesh is where `bent` puts the middle of its corners."""
    name, straight = type(mesh).__name__, (2 * mesh.p.T - bent(mesh.p.T)).T
    linear = getattr(skfem, name.replace("2", "1"))(straight[:, : mesh.nvertices].copy(), mesh.t)
    return "2" in name and np.allclose(Basis(linear, mesh.elem(), intorder=1).doflocs, straight)


def item(values, more=""):
    """An XDMF data item with its numbers written out."""
    shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
    kind = "Int" if np.asarray(values).dtype.kind == "i" else "Float"
    return f'<DataItem Dimensions="{shape}" NumberType="{kind}" {more}>{text}</DataItem>'


def grid(name, points, cells, more="", kind="Triangle"):
    """Points and cells are arrays, or else data items."""
    points, cells = (each if isinstance(each, str) else item(each) for each in (points, cells))
    return f"""<Grid Name="{name}"><Topology TopologyType="{kind}">{cells}</Topology>
    <Geometry GeometryType="XYZ">{points}</Geometry>{more}</Grid>"""


def attribute(name, values, center="Cell"):
    values = values if isinstance(values, str) else item(values)
    return f'<Attribute Name="{name}" Center="{center}">{values}</Attribute>'


def collection(kind, *grids):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'


def xdmf(*parts):
    namespace = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
    return f"<Xdmf {namespace}><Domain>{''.join(parts)}</Domain></Xdmf>"
