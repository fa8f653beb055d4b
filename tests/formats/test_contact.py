"""Meshes whose bodies do not fit together get a message with the place, and no others do."""

import re

import numpy as np
import pytest
import skfem
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

import rbeim
from rbeim.formats.meshes.checks import misfits

pytestmark = pytest.mark.filterwarnings("error")

KINDS = ["Line1", "Tri1", "Tri2", "Quad1", "Quad2", "Tet1", "Tet2", "Hex1", "Hex2", "Wedge1"]


def box(kind, low, high, cells):
    axes = [np.linspace(a, b, cells + 1) for a, b in zip(low, high, strict=True)]
    if kind == "Wedge1":
        return skfem.MeshTri.init_tensor(*axes[:2]) * skfem.MeshLine(axes[2])
    linear = getattr(skfem, f"Mesh{kind[:-1]}1")
    return linear.init_tensor(*axes[: linear.elem.refdom.dim()])


def together(first, second):
    cells = np.hstack([first.t, second.t + first.nvertices])
    return type(first)(np.hstack([first.p, second.p]), cells)


def placed(kind, mesh, scale, origin):
    """Bent if of second order, turned, scaled and moved; and the way back."""
    size = mesh.dim()
    if kind.endswith("2"):
        mesh = getattr(skfem, f"Mesh{kind}").from_mesh(mesh)
    bend = 0.3 * np.eye(size)[:, :1] * kind.endswith("2")
    turn = Rotation.from_rotvec([0.3 * (size == 3), 0, 0.5 * (size > 1)]).as_matrix()[:size, :size]

    def back(point):
        point = turn.T @ (point - origin) / scale
        return point - bend[:, 0] * point[-1] ** 2

    return type(mesh)(origin + scale * turn @ (mesh.p + bend * mesh.p[-1] ** 2), mesh.t), back


# The second body beside the unit box, and what must be said of it.
BODIES = {
    "chip": ([1, 0.23, 0.31], [1.2, 0.64, 0.57], "crack"),
    "overhang": ([1, 0.95, 0.95], [2, 2, 2], "crack"),
    "sunk": ([0.9, 0.23, 0.31], [1.2, 0.64, 0.57], "overlap"),
    "inside": ([0.45, 0.45, 0.45], [0.55, 0.55, 0.55], "overlap"),
    "copy": ([0, 0, 0], [1, 1, 1], "overlap"),
    "thin gap": ([1 + 1e-5, 0.23, 0.31], [1.2, 0.64, 0.57], None),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", BODIES)
def test_two_boxes(kind, name):
    low, high, word = BODIES[name]
    pair = together(box(kind, [0] * 3, [1] * 3, 3), box(kind, low, high, 2))
    for scale, origin in [(1e-3, 7.0), (1e2, 4e6)]:
        mesh, back = placed(kind, pair, scale, origin)
        notes = misfits(mesh)
        if word is None:
            assert notes == []
            continue
        assert word in notes[0]
        point = back(np.array(re.search(r"\((.*?)\)", notes[0])[1].split(","), dtype=float))
        assert np.abs(point - np.clip(point, low[: len(point)], high[: len(point)])).max() < 0.34
        assert np.abs(point - 0.5).max() < 0.5 + 0.34


@pytest.mark.parametrize("kind", ["Tri1", "Quad1", "Tet1", "Hex1"])
def test_bars_that_cross_between_their_nodes(kind):
    first = box(kind, [0, 0.3, 0], [1, 0.31, 0.1], 1)
    assert "overlap" in misfits(together(first, box(kind, [0.7, 0, 0], [0.71, 1, 0.1], 1)))[0]
    if first.dim() == 3:
        assert "touch" in misfits(together(first, box(kind, [0.7, 0, 0.1], [0.71, 1, 0.2], 1)))[0]


@pytest.mark.parametrize("kind", ["Tri1", "Quad2", "Tet1", "Hex1"])
def test_a_cell_that_was_refined_alone_has_hanging_nodes(kind):
    grid = box(kind, [0] * 3, [3] * 3, 3)
    middle = np.linalg.norm(grid.p[:, grid.t].mean(axis=1) - 1.5, axis=0).argmin(keepdims=True)
    mesh = grid.remove_elements(middle) + grid.restrict(middle).refined()
    (note,) = misfits(placed(kind, mesh, 1e-3, 1.0)[0])
    assert "hanging nodes" in note


def ring(inner, outer, count, order, start=0.0):
    grid = skfem.MeshQuad.init_tensor(np.array([inner, outer]), np.arange(count + 1.0))
    kind = skfem.MeshQuad2 if order == 2 else skfem.MeshQuad1
    grid = kind.from_mesh(grid)
    radii, angles = grid.p[0], start + 2 * np.pi * (grid.p[1] % count) / count
    return (radii * [np.cos(angles), np.sin(angles)])[:, grid.dofs.element_dofs]


def from_cells(*parts):
    """The mesh of the nodes (axis, node, cell), joined where they coincide."""
    nodes = np.concatenate(parts, axis=2)
    corners = nodes[:, :4].reshape(2, -1).round(13) + 0
    points, cells = np.unique(corners, axis=1, return_inverse=True)
    kind = skfem.MeshQuad2 if nodes.shape[1] == 9 else skfem.MeshQuad1
    mesh = kind.from_mesh(skfem.MeshQuad1(points, cells.reshape(4, -1)))
    mesh.doflocs[:, mesh.dofs.element_dofs] = nodes
    return mesh


@pytest.mark.parametrize("order", [1, 2])
def test_curved_interfaces(order):
    shaft = ring(0.5, 1.0, 12, order)
    assert misfits(from_cells(shaft, ring(1.0, 1.5, 12, order))) == []
    for count, start in [(17, 0.1), (12, 0.1), (7, 0.3), (200, 0.01), (24, 0), (36, 0), (6, 0)]:
        assert misfits(from_cells(shaft, ring(1.0, 1.5, count, order, start))), count
    clearance = 0.02 if order == 1 else 2e-4  # just over what the outer ring's facets cut off
    assert misfits(from_cells(shaft, ring(1 + clearance, 1.5, 17, order, 0.1))) == []


def test_sound_meshes_draw_no_message():
    line = np.linspace(0, 1, 4)
    radii, angles = np.array([0.0, 1e-4, 1]), np.linspace(0, 2 * np.pi - 2e-3, 9)
    fan = skfem.MeshTri.init_tensor(radii[1:], angles)
    notch = skfem.MeshTri(fan.p[0] * [np.cos(fan.p[1]), np.sin(fan.p[1])], fan.t)
    cloud = np.random.default_rng(0).random((300, 3))
    graded = np.r_[0, np.geomspace(1e-9, 1, 6)]
    meshes = [
        notch,
        notch * skfem.MeshLine(line),
        skfem.MeshTri.init_lshaped().refined(2),
        skfem.MeshTri2.init_circle(1),
        skfem.MeshTet2.init_ball(1),
        skfem.MeshTet(cloud.T, Delaunay(cloud).simplices.T),
        skfem.MeshHex.init_tensor(graded, line, line).remove_elements(lambda x: x[1:].min(0) > 0.5),
        skfem.MeshLine(graded),
        skfem.MeshLine1DG.init_tensor(line, periodic=[0]),
        skfem.MeshTri1DG.init_tensor(line, line, periodic=[0]),
        skfem.MeshQuad1DG.init_tensor(line, line, periodic=[0, 1]),
        skfem.MeshHex1DG.init_tensor(line, line, line, periodic=[1]),
    ]
    assert [misfits(mesh) for mesh in meshes] == [[]] * len(meshes)


@pytest.mark.parametrize("kind", ["Line1", "Quad1", "Tet1", "Hex1"])
def test_a_mesh_that_is_folded_back(kind):
    mesh = box(kind, [-1] * 3, [1] * 3, 2).morphed(lambda x: np.maximum(x[0], -x[0] / 2))
    assert misfits(mesh)[0].startswith("its cells overlap at (0")


def test_one_warning_from_read_mesh_or_else_from_the_problem(tmp_path):
    def state(mesh):
        rbeim.Problem(skfem.Basis(mesh, skfem.ElementTriP1()), {"k": (1, 2)})

    mesh = together(box("Tri1", [0, 0], [1, 1], 3), box("Tri1", [1, 0.2], [2, 0.6], 2))
    with pytest.warns(rbeim.RbeimWarning, match=r"touch a cell .* at \(1, ") as caught:
        state(mesh)
    assert [each.filename for each in caught] == [__file__]
    mesh.save(tmp_path / "a.vtu")
    with pytest.warns(rbeim.RbeimWarning, match="a.vtu: .* touch a cell"):
        mesh = rbeim.read_mesh(tmp_path / "a.vtu")
    state(mesh)
    state(mesh.refined().scaled(2.0))
