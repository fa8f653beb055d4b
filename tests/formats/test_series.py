"""`rbeim compress` on time series and on NetCDF, against the SVD of what was written."""

import h5py
import meshio
import netCDF4
import numpy as np
import pytest
from formats.mesh_kit import POINTS, TRIANGLES, attribute, collection, grid, item, xdmf
from formats.snapshot_kit import read, run

from rbeim import RbeimError, RbeimWarning, approx
from rbeim.formats.snapshots import read_series

pytestmark = pytest.mark.filterwarnings("error::rbeim.RbeimWarning")

STEPS = range(5)
HALVES = [([0, 1, 4, 3], [0, 1]), ([1, 2, 5, 4], [2, 3])]  # the nodes and the cells of each piece
LOCAL = np.array([[0, 1, 2], [0, 2, 3]])
FIELDS = {
    name: 3 + np.random.default_rng(0).normal(size=(len(STEPS), *shape))
    for name, shape in [("p", (6,)), ("v", (6, 2)), ("c", (4,))]
}


def pvd(path, entries):
    listed = "".join(f'<DataSet timestep="{t}" part="{p}" file="{f}"/>' for t, p, f in entries)
    path.write_text(f'<VTKFile type="Collection"><Collection>{listed}</Collection></VTKFile>')
    return path


def piece(step, nodes, cells):
    at_nodes = {name: FIELDS[name][step, nodes] for name in "pv"}
    return meshio.Mesh(
        POINTS[nodes], [("triangle", LOCAL)], at_nodes, {"c": [FIELDS["c"][step, cells]]}
    )


def write_pvd(folder, parallel=False):
    entries = []
    for step in STEPS:
        for part, half in enumerate(HALVES):
            piece(step, *half).write(folder / f"{step}_{part}.vtu")
            entries += [(step, part, f"{step}_{part}.vtu")] * (not parallel)
        if parallel:
            pieces = "".join(f'<Piece Source="{step}_{part}.vtu"/>' for part in (0, 1))
            text = f"<VTKFile><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>"
            (folder / f"{step}.pvtu").write_text(text)
            entries.append((step, 0, f"{step}.pvtu"))
    return pvd(folder / "a.pvd", entries)


def step_grid(step, nodes, cells):
    more = [attribute(name, FIELDS[name][step, nodes], "Node") for name in "pv"]
    more += [attribute("c", FIELDS["c"][step, cells]), f'<Time Value="{step}"/>']
    return grid("g", POINTS[nodes], LOCAL, "".join(more))


def write_xdmf(folder):
    steps = [collection("Spatial", *(step_grid(step, *half) for half in HALVES)) for step in STEPS]
    (folder / "a.xdmf").write_text(xdmf(collection("Temporal", *steps)))
    return folder / "a.xdmf"


def write_fenics(folder):
    """A collection for each field, whose steps borrow the mesh and slice one stored array."""
    link = "xpointer(/Xdmf/Domain/Grid[1]/*[self::Topology or self::Geometry])"
    parts = [grid("mesh", POINTS, TRIANGLES)]
    with h5py.File(folder / "a.h5", "w") as file:
        for name, values in FIELDS.items():
            file[name], steps = values.reshape(len(STEPS), -1), []
            for step in STEPS:
                limits = item([[step, 0], [1, 1], [1, values[0].size]])
                data = f'<DataItem Format="HDF">a.h5:/{name}</DataItem>'
                data = f'<DataItem ItemType="HyperSlab">{limits}{data}</DataItem>'
                data = attribute(name, data, "Cell" if name == "c" else "Node")
                steps.append(
                    f'<Grid><xi:include xpointer="{link}"/><Time Value="{step}"/>{data}</Grid>'
                )
            parts.append(collection("Temporal", *steps))
    (folder / "a.xdmf").write_text(xdmf(*parts))
    return folder / "a.xdmf"


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.parametrize(
    "write", [write_pvd, lambda folder: write_pvd(folder, True), write_xdmf, write_fenics]
)
def test_centred_modes_on_the_mesh_of_a_series(tmp_path, write, name):
    output, picture = tmp_path / "out.h5", tmp_path / "modes.vtu"
    options = ["--variable", name, "--center", "--rank", 2, "--export", picture]
    summary = run(write(tmp_path), "-o", output, *options)
    field = FIELDS[name]
    _, values, modes = np.linalg.svd((field - field.mean(axis=0)).reshape(len(STEPS), -1))
    assert summary["snapshots"] == f"5 of {field[0].size} values each"
    np.testing.assert_allclose(approx.load(output).singular_values, values[:2])
    least = np.linalg.norm(values[2:]) / np.linalg.norm(values)
    assert float(summary["relative error"]) == pytest.approx(least, rel=1e-3)

    mesh = meshio.read(picture)
    if name == "c":
        drawn, rows = {k: np.concatenate(v) for k, v in mesh.cell_data.items()}, np.arange(4)
        cells = np.vstack([block.data for block in mesh.cells])
        assert np.array_equal(mesh.points[cells], POINTS[TRIANGLES])
    else:
        drawn, rows = mesh.point_data, (mesh.points @ [1, 3, 0]).astype(int)
    assert list(drawn) == ["mode_1", "mode_2", "mean"]
    mean, mode = (drawn[key][:, :2] if name == "v" else drawn[key] for key in ("mean", "mode_2"))
    np.testing.assert_allclose(mean, field.mean(axis=0)[rows])
    expected = modes[1].reshape(field[0].shape)[rows]
    np.testing.assert_allclose(mode * np.sign(np.vdot(mode, expected)), expected)


def test_raw_arrays_of_one_size_are_not_swapped(tmp_path):
    """In base 64 the fourth of these would start where the fifth does in the raw data."""
    arrays = {f"a{index}": np.full(4, index, "<f8") for index in range(6)}
    parts = {"PointData": arrays, "Points": {"x": POINTS[[0, 1, 4, 3]]}}
    parts["Cells"] = {"connectivity": LOCAL, "offsets": np.array([3, 6]), "types": np.array([5, 5])}
    text, raw = "", b""
    for tag, members in parts.items():
        text += f"<{tag}>"
        for name, values in members.items():
            more = 'NumberOfComponents="3"' * (name == "x")
            text += f'<DataArray Name="{name}" type="{values.dtype.name.title()}" {more} '
            text += f'format="appended" offset="{len(raw)}"/>'
            raw += np.array(values.nbytes, "<u4").tobytes() + values.tobytes()
        text += f"</{tag}>"
    (tmp_path / "a.vtu").write_bytes(
        b'<VTKFile type="UnstructuredGrid" byte_order="LittleEndian"><UnstructuredGrid>'
        + f'<Piece NumberOfPoints="4" NumberOfCells="2">{text}</Piece></UnstructuredGrid>'.encode()
        + b'<AppendedData encoding="raw">_%b\n</AppendedData></VTKFile>' % raw
    )
    path = str(pvd(tmp_path / "a.pvd", [(0, 0, "a.vtu"), (0, 0, "a.vtu")]))
    assert [read_series(path, name).values[0].tolist() for name in arrays] == [
        [i, i] for i in range(6)
    ]


def test_a_field_that_jumps_between_pieces_keeps_both_values(tmp_path):
    path = write_pvd(tmp_path)
    jumping = piece(3, *HALVES[1])
    jumping.point_data["p"] = jumping.point_data["p"] + 1
    jumping.write(tmp_path / "3_1.vtu")
    assert read_series(str(path), "p").values.shape == (8, 5)


def test_steps_that_do_not_fit(tmp_path):
    path, step = str(write_pvd(tmp_path)), piece(3, *HALVES[0])
    step.points = step.points * 1.1
    step.write(tmp_path / "3_0.vtu")
    with pytest.warns(RbeimWarning, match="nodes move"):
        read_series(path, "p")
    step.cells[0].data = LOCAL[::-1]
    step.write(tmp_path / "3_0.vtu")
    with pytest.raises(RbeimError, match="step 3 has another mesh"):
        read_series(path, "p")
    del step.point_data["p"]
    step.write(tmp_path / "3_0.vtu")
    with pytest.raises(RbeimError, match=r"3_0.vtu lacks the field 'p'"):
        read_series(path, "p")
    (tmp_path / "3_0.vtu").write_bytes((tmp_path / "3_0.vtu").read_bytes()[:-40])
    with pytest.raises(RbeimError, match=r"3_0.vtu is cut short"):
        read_series(path, "p")
    (tmp_path / "3_0.vtu").unlink()
    with pytest.raises(RbeimError, match=r"there is no .*3_0.vtu"):
        read_series(path, "p")


def test_values_without_cells_to_draw_on(tmp_path):
    """A checkpoint of legacy FEniCS has the dofs of each cell, and then their values."""
    steps = []
    for step in STEPS:
        values = item(FIELDS["p"][step])
        saved = f'<Attribute Name="u" ItemType="FiniteElementFunction">{item(TRIANGLES)}{values}'
        steps.append(grid("g", POINTS, TRIANGLES, f"{saved}</Attribute>{attribute('w', values)}"))
    text = xdmf(collection("Temporal", *steps)).replace('"Triangle"', '"2DSMesh"')
    (path := tmp_path / "a.xdmf").write_text(text)
    for name in "uw":
        assert np.array_equal(read_series(str(path), name).values, FIELDS["p"].T)
        with pytest.raises(RbeimError, match="cannot export"):
            run(path, "--variable", name, "-o", tmp_path / "o.h5", "--export", tmp_path / "o.vtu")


def test_options_that_do_not_suit_a_series(tmp_path):
    series, output = write_fenics(tmp_path), tmp_path / "out.h5"
    np.save(tmp_path / "a.npy", FIELDS["p"])
    for arguments, message in [
        ([series, "-o", output], "choose one with --variable: p, v, c"),
        ([series, "-o", output, "--variable", "q"], "unknown variable 'q'"),
        ([series, "-o", tmp_path / "a.h5", "--variable", "p"], "would overwrite"),
        (
            [
                write_pvd(tmp_path),
                "-o",
                output,
                "--variable",
                "p",
                "--export",
                tmp_path / "4_1.vtu",
            ],
            "would overwrite",
        ),
        ([series, "-o", output, "--variable", "p", "--export", tmp_path / "a.png"], "end in .vtu"),
        ([series, "-o", output, "--snapshots", "rows"], "each step"),
        ([series, "-o", output, "--center", "--method", "eim"], "POD modes alone"),
        ([tmp_path / "a.npy", "-o", output, "--export", tmp_path / "a.vtu"], "needs the mesh"),
        ([tmp_path / "0_0.vtu", "-o", output], "ends in .xdmf"),
    ]:
        with pytest.raises(RbeimError, match=message):
            run(*arguments)
    assert not output.exists()


def test_a_series_of_dolfinx(shared_data, tmp_path):
    folder = shared_data / "snapshots" / "dolfinx"
    summary = run(folder / "diffusion.xdmf", "-o", tmp_path / "out.h5", "--rank", 6)
    assert summary["snapshots"] == "51 of 2601 values each"
    with h5py.File(folder / "diffusion.h5") as file:
        values = np.linalg.svd(np.hstack(list(file["Function/uh"].values())), compute_uv=False)
    np.testing.assert_allclose(approx.load(tmp_path / "out.h5").singular_values, values[:6])


LAYOUTS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"]
SEA = np.random.default_rng(1).uniform(0, 250, (5, 3, 4))  # by time, latitude and longitude


def write_netcdf(path, layout, dimensions, kind="f8", **attributes):
    """The first point is never written. The result is what the NetCDF library reads back."""
    order = [("time", "lat", "lon").index(each.replace("date", "time")) for each in dimensions]
    with netCDF4.Dataset(path, "w", format=layout) as file:
        for dimension, axis in zip(dimensions, order, strict=True):
            file.createDimension(dimension, SEA.shape[axis])
        file.createDimension("ends", 2)
        times = file.createVariable(dimensions[order.index(0)], "f8", [dimensions[order.index(0)]])
        times.units, times.bounds = "days since 2000-01-01", "edges"
        file.createVariable("edges", "f8", [*times.dimensions, "ends"])[:] = 1
        field = file.createVariable(
            "sst", kind, dimensions, fill_value=attributes.pop("fill", None)
        )
        field.setncatts(attributes)
        land = np.broadcast_to(np.arange(12).reshape(3, 4) == 0, SEA.shape)
        field[:] = np.ma.array(SEA, mask=land).transpose(order)
        return field[:].astype(float).filled(np.nan).transpose(np.argsort(order)).reshape(5, 12).T


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("dimensions", "options"),
    [
        (["time", "lat", "lon"], {"kind": "f4"}),
        (["lat", "date", "lon"], {"kind": "i2", "scale_factor": 0.01, "add_offset": 99.0}),
        (["lat", "lon", "time"], {"kind": "i1", "fill": -1, "_Unsigned": "true"}),
    ],
)
def test_netcdf_by_time_with_masks_and_packing(tmp_path, layout, dimensions, options):
    expected = write_netcdf(path := tmp_path / "a.nc", layout, dimensions, **options)
    assert np.isnan(expected[0]).all() and np.abs(expected - SEA.reshape(5, 12).T)[1:].max() < 1
    np.testing.assert_allclose(read(path), expected)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(RbeimError, match=r"cut short|truncated"):
        read(path)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_axis_of_netcdf_that_is_not_its_time(tmp_path, layout):
    write_netcdf(path := tmp_path / "a.nc", layout, ["time", "lat", "lon"])
    assert read(path, rows=True).shape == (12, 5)
    with pytest.warns(RbeimWarning, match="sst for each lon"):
        assert read(path, rows=False).shape == (15, 4)
