"""Refining or cutting a mesh from a file keeps the measure and the flux of every tag."""

import numpy as np
import pytest
import skfem
from skfem import Basis, FacetBasis, Functional
from skfem.generic_utils import OrientedBoundary

from rbeim import RbeimError, RbeimWarning, read_mesh

pytestmark = pytest.mark.filterwarnings("error::rbeim.RbeimWarning")

SIMPLICES = ["Line1", "Tri1", "Tri2", "Tet1", "Tet2"]
BOXES = ["Quad1", "Quad2", "Hex1", "Hex2"]


def two_materials(folder, kind, scale=1.0, origin=0.0):
    """A bent, shuffled box with the material "a" in one half."""
    linear = getattr(skfem, f"Mesh{kind[:-1]}1")
    axes = [np.linspace(0, 2, 5), [0, 0.4, 1], [0, 1]][: linear.elem.refdom.dim()]
    grid = linear.init_tensor(*map(np.array, axes))
    order = np.random.default_rng(0).permutation(grid.nelements)
    grid = getattr(skfem, f"Mesh{kind}").from_mesh(linear(grid.p, grid.t[:, order]))
    half = grid.elements_satisfying(lambda x: x[0] < 1)
    around = grid.facets_around(half)
    tags = {"around": around, "end": grid.facets_satisfying(lambda x: x[0] > 1.99)}
    bent = grid.p + 0.1 * np.roll(grid.p, 1, axis=0) ** 2
    mesh = type(grid)(origin + scale * bent, grid.t)
    mesh.with_subdomains({"a": half}).save(folder / "a.vtu")
    return read_mesh(folder / "a.vtu").with_boundaries(tags)


def figures(mesh, scale=1.0, origin=0.0):
    """The volume of "a", and the flux of the position through each boundary."""
    flux = Functional(lambda w: ((w.x - origin) * w.n).sum(axis=0))
    found = [Basis(mesh, mesh.elem(), elements="a", intorder=5).dx.sum()]
    for name in ("around", "end"):
        found.append(flux.assemble(FacetBasis(mesh, mesh.elem(), facets=name, intorder=5)))
    return np.array(found) / scale ** mesh.dim()


@pytest.mark.parametrize("kind", SIMPLICES + BOXES)
def test_refinement(tmp_path, kind):
    place = (1e-3, 5.0)
    mesh = two_materials(tmp_path, kind, *place)
    expected = figures(mesh, *place)
    assert expected[1] == pytest.approx(mesh.dim() * expected[0])
    fine = mesh.refined()
    assert (type(fine), fine.nelements) == (type(mesh), 2 ** mesh.dim() * mesh.nelements)
    assert figures(fine, *place) == pytest.approx(expected, rel=1e-9)
    if kind in BOXES:
        with pytest.raises(RbeimError, match="all at once"):
            mesh.refined([0])
        return
    fine = mesh.refined(np.arange(0, mesh.nelements, 2))
    fine = fine.refined(np.arange(fine.nelements) % 3 == 0)
    assert fine.nelements > 1.9 * mesh.nelements
    assert figures(fine, *place) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("kind", ["Line1", "Tri1", "Tri2", "Tet2", "Quad2", "Hex1"])
def test_other_changes(tmp_path, kind):
    mesh = two_materials(tmp_path, kind)
    expected = figures(mesh)
    changed = [
        mesh.mirrored(np.eye(mesh.dim())[0]),
        mesh.restrict(np.arange(mesh.nelements)[::-1]),
        mesh.remove_unused_nodes(),
        mesh.remove_duplicate_nodes(),
    ]
    if kind in SIMPLICES:
        changed.append(mesh.oriented())
    if mesh.dim() > 1:
        changed.append(mesh.smoothed())
    if kind == "Quad2":
        changed += [mesh.to_meshtri(), mesh.to_meshtri(style="x")]
    for each in changed:
        assert figures(each) == pytest.approx(expected, rel=1e-9)
    part = mesh.remove_elements(lambda x: (x[0] > 1.15) & (x[0] < 1.5))
    assert part.nelements < mesh.nelements
    assert figures(part)[:2] == pytest.approx(expected[:2], rel=1e-9)


def test_joining_the_sides_of_a_crack_keeps_the_tags(tmp_path):
    square = skfem.MeshTri().refined()
    points = np.hstack([square.translated([1, 0]).p, square.p])
    apart = skfem.MeshTri(points, np.hstack([square.t, square.t + square.nvertices]))
    half = apart.elements_satisfying(lambda x: x[0] < 1)
    end = apart.facets_satisfying(lambda x: x[0] == 2)
    tags = {"around": apart.facets_around(half), "end": OrientedBoundary(end, 0 * end)}
    apart.with_subdomains({"a": half}).with_boundaries(tags).save(tmp_path / "a.vtu")
    with pytest.warns(RbeimWarning, match="crack"):
        joined = read_mesh(tmp_path / "a.vtu").remove_duplicate_nodes()
    assert joined.nvertices == 15
    assert figures(joined) == pytest.approx([1, 2, 2])


def test_a_mesh_from_a_file_joins_a_plain_one(tmp_path):
    skfem.MeshTri().save(tmp_path / "a.vtu")
    assert (read_mesh(tmp_path / "a.vtu") + skfem.MeshTri().translated([1, 0])).nvertices == 6
