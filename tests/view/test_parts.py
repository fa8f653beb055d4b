"""Plots and files of complex fields, against solutions that are known exactly."""

from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import skfem as fem
from matplotlib.figure import Figure
from skfem.helpers import curl, dot
from skfem.models.poisson import laplace

import rbeim
from rbeim.errors import InputError

PARTS = {"modulus": np.abs, "real": np.real, "imag": np.imag}


def exact(points):
    x, y = points[:, :2].T
    return np.column_stack([2 * x + 1j * y - 1.5 - 0.5j, 2j * x])


def assert_parts(data, name, expected):
    for part, of in PARTS.items():
        np.testing.assert_allclose(data[f"{name}_{part}"], of(expected), atol=1e-5)
    rebuilt = data[f"{name}_modulus"] * np.exp(1j * data[f"{name}_phase"])
    np.testing.assert_allclose(rebuilt, expected, atol=1e-5)


def test_derived_fields_are_complex_unless_real_by_definition(wave):
    answer = wave.solve([2, 1])
    assert np.abs(answer.derived("slope") - [[2, 1j], [2j, 0]]).max() < 1e-5
    assert answer.derived("u_real").dtype == float
    assert "(-0.5+1j) ± " in repr(answer)


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_an_export_holds_four_parts_and_a_real_field_keeps_its_name(wave, suffix, tmp_path):
    wave.solve([2, 1]).export(path := tmp_path / f"u.{suffix}")
    read = meshio.read(path)
    data, x = dict(read.point_data), read.points[:, 0]
    assert len(data) == 9
    np.testing.assert_allclose(data["u_real"], 4 * x**2, atol=1e-5)
    data["u_real"] = data["u_real_"]
    assert_parts(data, "u", np.pad(exact(read.points), [(0, 0), (0, 1)]))
    assert_parts(data, "slope", np.tile([2, 1j, 0, 2j, 0, 0, 0, 0, 0], (len(x), 1)))
    if suffix == "xdmf":
        units = [each.get("Units") for each in ElementTree.parse(path).iter("Attribute")]
        assert units[:4] == ["m", "rad", "m", "m"]


def test_edge_elements_on_a_moved_mesh(tmp_path):
    """The solution is the constant (1 + 2i, -i), whatever the shape."""
    problem = rbeim.Problem(fem.Basis(fem.MeshTri().refined(1), fem.ElementTriN1()), {"s": (1, 2)})
    problem.lhs(fem.BilinearForm(lambda u, v, _: curl(u) * curl(v) + dot(u, v)))
    problem.rhs(fem.LinearForm(lambda v, _: (1 + 2j) * v[0] - 1j * v[1]))
    problem.deform(lambda x, mu: [mu.s * x[0], x[1]])
    rbeim.build(problem, 1e-6).solve([1.7]).export(tmp_path / "u.vtu")
    read = meshio.read(tmp_path / "u.vtu")
    assert read.points[:, 0].max() == pytest.approx(1.7)
    assert_parts(read.point_data, "u", np.tile([1 + 2j, -1j, 0], (len(read.points), 1)))


def test_a_plot_shows_the_chosen_part(wave):
    def drawn(**options):
        colours = answer.plot(Figure().add_subplot(), **options).collections[0]
        return colours, np.asarray(colours.get_array())

    answer = wave.solve([2, 1])
    u = exact(answer.points())
    colours, values = drawn()
    np.testing.assert_allclose(values, np.linalg.norm(u, axis=1), atol=1e-5)
    assert colours.colorbar.ax.get_ylabel() == "|u|, modulus [m]"
    np.testing.assert_allclose(drawn(part="imag")[1], np.linalg.norm(u.imag, axis=1), atol=1e-5)
    for part, of in PARTS.items():
        np.testing.assert_allclose(drawn(component=0, part=part)[1], of(u[:, 0]), atol=1e-5)
    colours, values = drawn(component="u[0]", part="phase")
    np.testing.assert_allclose(abs(u[:, 0]) * np.exp(1j * values), u[:, 0], atol=1e-5)
    assert (colours.cmap.name, colours.get_clim()) == ("twilight", (-np.pi, np.pi))
    assert drawn(component="u_real")[0].colorbar.ax.get_ylabel() == "u_real"
    with pytest.raises(InputError, match=r"no phase: name one component, as 'u\[0\]'"):
        drawn(part="phase")
    with pytest.raises(InputError, match="unknown part 'abs'"):
        drawn(part="abs")


@pytest.mark.parametrize("mesh", [fem.MeshLine().refined(2), fem.MeshHex()])
def test_a_phase_is_not_averaged_across_its_jump(mesh):
    """The phase stays within 0.2 of ±π."""
    problem = rbeim.Problem(fem.Basis(mesh.refined(1), mesh.elem()), {"a": (1, 2)})
    problem.lhs(laplace)
    problem.dirichlet(value=lambda x, mu: -mu.a + 0.2j * (x[0] - 0.3))
    ax = Figure().add_subplot(projection="3d" if mesh.dim() == 3 else None)
    rbeim.build(problem).solve([1]).plot(ax, part="phase")
    if mesh.dim() == 3:
        assert np.abs(ax.collections[0].get_array()).min() > np.pi - 0.2
    else:
        assert np.nanmax(np.abs(np.diff(ax.lines[0].get_ydata()))) < 0.2
