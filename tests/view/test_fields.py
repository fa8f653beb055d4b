"""`Answer.plot` and `Answer.export`, against solutions known in closed form."""

import subprocess
import sys
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import skfem as fem
from matplotlib.figure import Figure
from skfem.models.poisson import mass, unit_load

import rbeim
from rbeim.errors import FileError, InputError
from rbeim.fem.space.geometry import mesh_tree
from rbeim.online.pictures.display import read_display
from rbeim.online.pictures.surface import triangles, visible

PRISMS = fem.MeshTri().refined(1) * fem.MeshLine().refined(1)


def axis(**options):
    return Figure().add_subplot(**options)


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (fem.MeshTri2.init_circle(1), fem.ElementTriP2()),
        (fem.MeshQuad().refined(1), fem.ElementQuad2()),
        (fem.MeshTet().refined(1), fem.ElementTetP2()),
    ],
)
def test_export_holds_the_solution(harmonic, mesh, element, suffix, tmp_path):
    harmonic(mesh, element).solve([1.5]).export(tmp_path / f"u.{suffix}")
    read = meshio.read(tmp_path / f"u.{suffix}")
    expected = 1.5 * read.points[:, 0] + 2 * read.points[:, mesh.dim() - 1]
    np.testing.assert_allclose(read.point_data["u"], expected, atol=1e-5)
    corners = read.points[read.cells[0].data][:, :, : mesh.dim()]
    assert (np.linalg.det(corners[:, [1, *range(1 - mesh.dim(), 0)]] - corners[:, :1]) > 0).all()


def test_hexahedra_have_the_corner_order_of_vtk(cube, tmp_path):
    cube.solve([2]).export(tmp_path / "u.vtu")
    read = meshio.read(tmp_path / "u.vtu")
    corners = read.points[read.cells_dict["hexahedron"]]
    corners -= corners[:, :1]
    edges = corners[:, [1, 3, 4]]
    unit = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
    np.testing.assert_allclose(corners, unit @ edges)
    assert np.linalg.det(edges).sum() == pytest.approx(1)


def test_a_vector_gets_three_components(arrows, tmp_path):
    arrows.solve_many([[1], [3]])[1].export(tmp_path / "u.vtu")
    read = meshio.read(tmp_path / "u.vtu")
    np.testing.assert_allclose(read.point_data["u"], read.points * [3, -1, 0], atol=1e-5)


def test_xdmf_spares_a_model_of_the_same_name(rod, tmp_path):
    rod.save(tmp_path / "rod.h5")
    rbeim.load(tmp_path / "rod.h5").solve([2]).export(tmp_path / "rod.xdmf")
    assert {file.name for file in tmp_path.iterdir()} == {"rod.h5", "rod.xdmf", "rod.xdmf.h5"}
    assert rbeim.load(tmp_path / "rod.h5").size == rod.size


def test_time_series(warming, tmp_path):
    answer, frames = warming.solve([3]), []
    answer.export(tmp_path / "a&b.pvd")
    for entry in ElementTree.parse(tmp_path / "a&b.pvd").iter("DataSet"):
        read = meshio.read(tmp_path / entry.get("file"))
        frames.append((float(entry.get("timestep")), read.point_data["u"]))
    answer.export(tmp_path / "u.xdmf")
    with meshio.xdmf.TimeSeriesReader(tmp_path / "u.xdmf") as reader:
        points, _ = reader.read_points_cells()
        steps = [reader.read_data(step) for step in range(reader.num_steps)]
    assert len(ElementTree.parse(tmp_path / "u.xdmf").findall("Domain/Grid")) == 1
    assert all(
        "NodesPerElement" in t.attrib
        for t in ElementTree.parse(tmp_path / "u.xdmf").iter("Topology")
    )
    frames += [(time, data["u"]) for time, data, _ in steps]
    assert [time for time, _ in frames] == [0, 0.5, 1, 1.5, 2] * 2
    for time, values in frames:
        np.testing.assert_allclose(values, 3 * time + points[:, 0], atol=1e-4)


def test_one_step_of_a_trajectory(warming, tmp_path):
    with pytest.warns(rbeim.RbeimWarning, match="only the last step, t = 2"):
        warming.solve([3]).export(tmp_path / "u.vtu")
    assert meshio.read(tmp_path / "u.vtu").point_data["u"].min() == pytest.approx(6)
    warming.solve([3]).export(tmp_path / "u.xdmf", step=1)
    assert meshio.read(tmp_path / "u.xdmf").point_data["u"].min() == pytest.approx(1.5)


def test_a_curve_runs_from_left_to_right(rod):
    (line,) = rod.solve([1.5]).plot(axis(), color="red").lines
    x, y = line.get_data()
    assert (np.diff(x) > 0).all() and (x[0], x[-1], line.get_color()) == (0, 1, "red")
    np.testing.assert_allclose(y, 3.5 * x, atol=1e-5)


def test_a_curve_is_lifted_at_jumps():
    problem = rbeim.Problem(
        fem.Basis(fem.MeshLine().refined(1), fem.ElementLineP0()), {"a": (1, 3)}
    )
    problem.lhs(mass)
    problem.rhs(unit_load, lambda x, mu: mu.a * x[0])
    (line,) = rbeim.build(problem).solve([2]).plot(axis()).lines
    np.testing.assert_allclose(line.get_ydata(), [0.5, 0.5, np.nan, 1.5, 1.5])


@pytest.mark.parametrize(
    ("component", "limits"), [(None, (0, 10**0.5)), (0, (0, 3)), ("u[1]", (-1, 0))]
)
def test_components(arrows, component, limits):
    ax = arrows.solve([3]).plot(axis(), component=component)
    np.testing.assert_allclose(ax.collections[0].get_clim(), limits, atol=1e-5)


def test_a_step_and_a_solid(warming, cube):
    ax = warming.solve([2]).plot(axis(), step=2)
    assert ax.get_title() == "t = 1"
    np.testing.assert_allclose(ax.collections[0].get_clim(), (2, 3), atol=1e-4)
    (skin,) = cube.solve([3]).plot(axis(projection="3d"), vmin=-1).collections
    np.testing.assert_allclose(skin.get_clim(), (-1, 5))


@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (fem.MeshTet().refined(1), fem.ElementTetP2()),
        (fem.MeshTet().refined(1), fem.ElementTetP0()),
        (fem.MeshHex().refined(1), fem.ElementHex2()),
        (PRISMS, fem.ElementWedge1()),
    ],
)
def test_the_skin_of_a_unit_cube_has_area_six(mesh, element):
    basis = fem.Basis(mesh, element, intorder=2)
    display = read_display(mesh_tree(basis), basis.N)
    a, b, c = display.points[triangles(visible(display)).T]
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(6)


def test_bad_input(arrows, cube, warming, tmp_path):
    answer = arrows.solve([2])
    for call, message in [
        (lambda: answer.plot(axis(), component=2), "component must be a whole number from 0 to 1"),
        (lambda: answer.plot(axis(), component="v"), "unknown component 'v'"),
        (lambda: answer.plot(axis(), step=0), "steady"),
        (lambda: answer.plot("left"), "one Matplotlib axis"),
        (lambda: cube.solve([2]).plot(axis()), 'projection="3d"'),
        (lambda: warming.solve([2]).plot(axis(), step=5), "from 0 to 4, not 5"),
        (lambda: answer.export(tmp_path / "u.png"), "must end in .vtu"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    for suffix in ("vtu", "xdmf", "pvd"):
        with pytest.raises(FileError, match="cannot write"):
            answer.export(tmp_path / "absent" / f"u.{suffix}")
    assert not list(tmp_path.iterdir())


def test_each_stage_imports_only_what_it_needs(arrows, tmp_path):
    arrows.save(tmp_path / "model.h5")
    program = """
import sys, rbeim
answer = rbeim.load("model.h5").solve([2])
answer.field()
assert not {"matplotlib", "meshio"} & set(sys.modules)
answer.export("u.vtu")
assert not {"matplotlib", "skfem", "sympy", "rbeim.fem", "rbeim.view"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
