"""Meshes that other projects made, against counts and solutions that rbeim had no part in."""

import warnings

import numpy as np
import pytest
from skfem import Basis, FacetBasis, Functional, condense, solve
from skfem.models.poisson import laplace, unit_load

import rbeim
from rbeim.formats.meshes import describe_mesh

# Cells, then subdomains and boundaries with their counts; None where no count is known.
EXPECTED = {
    "insulated-2.2.msh": (111, {"wire": 45, "insulation": 66}, {"convection": 21}),
    "skfem_ex28.msh": (
        1178,
        {"fluid": 760, "solid": 418},
        {"heated": 40, "fluid-inlet": 8}
        | dict.fromkeys(["fluid-outlet", "solid-inlet", "solid-outlet"]),
    ),
    "geolayers_2d.msh": (
        2520,
        {"SedimentLayer1": 69, "SedimentLayer2": 146, "SedimentLayer3": 230, "RockBed": 2075},
        {"Left": 8, "Right": 8, "Bottom": 120, "Top": 120},
    ),
    "cpw2d_thick.msh": (
        17374,
        {"substrate": 8493, "vacuum": 8477, "gap_vacuum": 404},
        {"pec": 414, "outer": 72, "voltage_right": 39, "current_loop": 117},
    ),
    "cylinder_tet.msh": (288, {"cylinder": 288}, {"top": 24, "bottom": 24, "exterior": 96}),
    "salome_two_domains.med": (
        603,
        {"left_volume": 308, "right_volume": 295},
        {"left_boundary": 15, "right_boundary": 15},
    ),
    "ogs_layers_quad.vtu": (3652, dict.fromkeys(map(str, range(1, 15))), {}),
    "compact_tension.inp": (2 * 999 + 47, {"CrackZone": None}, {"Symmetry": 53, "Hole": 38}),
    "magma.exo": (
        3187,
        {"domain": 2483, "reservoir": 704},
        {"boundary_xneg": 20, "boundary_xpos": 20, "boundary_yneg": 36, "boundary_ypos": 13}
        | {"boundary_flow": 4},
    ),
    "thermal_block.xml": (542, {"1": 102, "2": 440}, {"1": 16, "2": 32, "3": 16}),
    "coil.vol": (1709, {"matcoil": 275, "iron": 1434}, {"1": 100, "2": 220}),
    "venturi.su2": (
        3364,
        {},
        {"gas_inlet": 29, "air_axial_inlet": 29, "outlet": 29, "axis": 87, "wall": 116},
    ),
    "cube.bdf": (26, {"1": 26}, {}),
    "blockcylinder-50.xmf": (56, {}, {}),
}


@pytest.fixture(scope="module", params=EXPECTED)
def case(request, shared_data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mesh = rbeim.read_mesh(shared_data / "meshes" / request.param)
    return request.param, mesh, [str(warning.message) for warning in caught]


def test_counts(case):
    name, mesh, messages = case
    cells, *tags = EXPECTED[name]
    assert mesh.nelements == cells
    for found, expected in zip([mesh.subdomains or {}, mesh.boundaries or {}], tags, strict=True):
        assert set(found) == set(expected)
        assert all(count in (None, len(found[tag])) for tag, count in expected.items())
        listed = [line.split()[:2] for line in describe_mesh(mesh).splitlines()]
        assert all([tag, str(len(found[tag]))] in listed for tag in found)
    assert ["999 quadrilaterals were split" in text for text in messages] == [True] * (
        "inp" in name
    )


@pytest.mark.filterwarnings("error")
def test_a_wall_that_thins_to_a_cusp_is_no_crack(shared_data):
    assert rbeim.read_mesh(shared_data / "meshes" / "horn.msh").nelements == 5239


def test_the_divergence_theorem_and_every_boundary(case):
    _, mesh, _ = case
    basis = Basis(mesh, mesh.elem())
    flux = Functional(lambda w: (w.x * w.n).sum(axis=0)).assemble(FacetBasis(mesh, mesh.elem()))
    assert flux == pytest.approx(mesh.dim() * basis.dx.sum(), rel=1e-9)
    for tag in mesh.boundaries or {}:
        load = unit_load.assemble(FacetBasis(mesh, mesh.elem(), facets=tag))
        assert load[basis.get_dofs(tag).all()].sum() == pytest.approx(load.sum())


def with_inner_nodes(mesh):
    return mesh if len(mesh.interior_nodes()) else mesh.refined()


def test_a_linear_solution_is_exact(case):
    mesh = with_inner_nodes(case[1])
    basis = Basis(mesh, mesh.elem())
    exact = basis.doflocs[0] - 2 * basis.doflocs[1]
    fixed = basis.get_dofs().all()
    start = np.where(np.isin(np.arange(basis.N), fixed), exact, 0)
    found = solve(*condense(laplace.assemble(basis), basis.zeros(), x=start, D=fixed))
    assert np.abs(found - exact).max() < 1e-8 * np.ptp(exact)


def test_a_problem_on_the_tags_matches_plain_scikit_fem(case):
    mesh = with_inner_nodes(case[1])
    element, subdomain = mesh.elem(), next(iter(mesh.subdomains or [None]))
    tags = list(mesh.boundaries or [None])
    basis = Basis(mesh, element)
    problem = rbeim.Problem(basis, {"k": (1, 5)})
    problem.lhs(laplace)
    problem.lhs(laplace, lambda mu: mu.k, subdomain=subdomain)
    problem.rhs(unit_load)
    problem.dirichlet(tags[0])
    matrix = laplace.assemble(basis) + 3 * laplace.assemble(
        Basis(mesh, element, elements=subdomain)
    )
    load = unit_load.assemble(basis)
    for tag in tags[1:]:
        problem.rhs(unit_load, boundary=tag)
        load += unit_load.assemble(FacetBasis(mesh, element, facets=tag))
    expected = solve(*condense(matrix, load, D=basis.get_dofs(tags[0])))
    assert np.abs(problem.solve({"k": 3}) - expected).max() < 1e-7 * expected.max()


@pytest.mark.filterwarnings("ignore:.*were split")
@pytest.mark.parametrize("name", ["Hex27", "Hex8", "Penta15", "Penta6", "Tet10", "Tet4"])
def test_one_mesh_of_nine(shared_data, name):
    path = shared_data / "meshes" / "rod_short.med"
    with pytest.raises(rbeim.RbeimError, match=f"9 meshes.*'{name}'"):
        rbeim.read_mesh(path)
    mesh = rbeim.read_mesh(path, name=name)
    basis = Basis(mesh, mesh.elem(), intorder=2)
    assert basis.dx.sum() == pytest.approx(np.prod(np.ptp(mesh.p, axis=1)))
    assert (mesh.nvertices < basis.N) == (name in ("Hex27", "Penta15", "Tet10"))
    assert sum(map(len, mesh.boundaries.values())) == len(mesh.boundary_facets())
