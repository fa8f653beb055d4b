"""`rbeim compress`, against NumPy's SVD and the matrices that were written."""

import h5py
import numpy as np
import pytest
from formats.snapshot_kit import read, run
from scipy import io, sparse

from rbeim import RbeimError, RbeimWarning, approx

MATRIX = 1 / (1 + np.add.outer(np.linspace(0, 3, 30), np.linspace(0, 2, 12)))


def write_hdf5(path, matrix):
    with h5py.File(path, "w") as file:
        file["run/u"], file["run/times"], file["note"] = matrix, np.arange(12), "text"


def write_mat73(path, matrix):
    """MATLAB's layout: a text header, axes in reverse, and complex numbers as pairs."""
    stored = matrix.T
    if np.iscomplexobj(matrix):
        stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
    with h5py.File(path, "w", userblock_size=512) as file:
        if sparse.issparse(matrix):
            group = file.create_group("U")
            group.attrs["MATLAB_sparse"] = matrix.shape[0]
            group["data"], group["ir"], group["jc"] = matrix.data, matrix.indices, matrix.indptr
        else:
            file.create_dataset("U", data=stored).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("names", (4, 4), "u2").attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "a.npy": np.save,
    "a.npz": lambda path, a: np.savez_compressed(path, u=a, times=np.arange(12), held=[None]),
    "a.mat": lambda path, a: io.savemat(path, {"U": a, "t": np.arange(12), "s": ["ab", "cd"]}),
    "v4.mat": lambda path, a: io.savemat(path, {"U": a}, format="4"),
    "v73.mat": write_mat73,
    "a.h5": write_hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("matrix", [MATRIX, MATRIX + 1j * MATRIX**2], ids=["real", "complex"])
def test_binary_formats(tmp_path, name, matrix):
    WRITERS[name](tmp_path / name, matrix)
    assert np.array_equal(read(tmp_path / name), matrix)
    assert np.array_equal(read(tmp_path / name, rows=True), matrix.T)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "v4.mat"])
def test_fields_on_a_grid_are_flattened(tmp_path, name):
    WRITERS[name](tmp_path / name, MATRIX.reshape(5, 6, 12))
    assert np.array_equal(read(tmp_path / name), MATRIX)
    assert np.array_equal(read(tmp_path / name, rows=True), MATRIX.reshape(5, 72).T)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name, MATRIX)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(RbeimError, match=name):
        read(path)


def test_sparse_matrices(tmp_path):
    matrix = sparse.csc_array(np.triu(MATRIX))
    sparse.save_npz(tmp_path / "a.npz", matrix)
    io.savemat(tmp_path / "a.mat", {"U": matrix})
    write_mat73(tmp_path / "b.mat", matrix)
    for name in ["a.npz", "a.mat", "b.mat"]:
        assert np.array_equal(read(tmp_path / name), np.triu(MATRIX))


def test_the_choice_of_variable(tmp_path):
    np.savez(path := tmp_path / "a.npz", u=MATRIX, p=2 * MATRIX, held=np.array([[None]]))
    assert np.array_equal(read(path, variable="p"), 2 * MATRIX)
    for variable, message in [
        (None, r"--variable: u \(30, 12\), p"),
        ("q", "unknown"),
        ("held", "pickle"),
    ]:
        with pytest.raises(RbeimError, match=message):
            read(path, variable=variable)
    write_hdf5(tmp_path / "a.h5", MATRIX)
    assert np.array_equal(read(tmp_path / "a.h5", variable="/run/u"), MATRIX)
    with pytest.raises(RbeimError, match="not a matrix"):
        read(tmp_path / "a.h5", variable="run/times")


def test_hdf5_data_that_would_read_as_zeros(tmp_path):
    layout = h5py.VirtualLayout((3, 3), float)
    layout[:] = h5py.VirtualSource(str(tmp_path / "gone.h5"), "u", (3, 3))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("unwritten", (3, 3), float)
    for variable, message in [("virtual", "other files"), ("unwritten", "nothing was written")]:
        with pytest.raises(RbeimError, match=message):
            read(tmp_path / "a.h5", variable=variable)


@pytest.mark.parametrize(
    ("text", "left_out"),
    [
        ("1.5,2,3\n4,5,-6\n", None),
        ("# from a solver\n 1.5D0  2  3\n 4  5  -6\n", None),
        ("1,5;2;3\r\n4;5;-6\r\n", None),
        ("Title\na\tb\tc\n1.5\t2\t3\n4\t5\t-6\n", "line 2 as the header"),
        ("0,1,2\n1.5,2,3\n4,5,-6\n", "line 1 as the header"),
        (",0,1,2\n0,1.5,2,3\n1,4,5,-6\n", "header and column 1"),
        ("p1,1.5,2,3\np2,4,5,-6\n", "column 1 as labels"),
    ],
)
def test_text_matrices(tmp_path, recwarn, text, left_out):
    (tmp_path / "a.csv").write_bytes(text.encode())
    assert read(tmp_path / "a.csv").tolist() == [[1.5, 2, 3], [4, 5, -6]]
    assert left_out in str(recwarn.pop(RbeimWarning).message) if left_out else not recwarn


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,x,3\n4,5,6\n", "line 1, column 2: 'x'"),
        ("x,2,3\n4,5,6\n", "line 1, column 1: 'x'"),
        ("#DIV/0!,2,3\n4,5,6\n", "line 1, column 1: '#DIV/0!'"),
        ("1,2,3\n4,5\n", "line 2, column 3"),
        ("1,2,3\n4,5,nan\n", "line 2, column 3: the value is missing or not finite"),
        ("1.234;2\n3;4\n", "ambiguous"),
        ("", "no rows"),
    ],
)
def test_faults_in_text_matrices(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(RbeimError, match=message):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a.mat"])
def test_pod_matches_the_svd(tmp_path, name):
    WRITERS[name](tmp_path / name, MATRIX)
    summary = run(tmp_path / name, "-o", tmp_path / "out.h5", "--rank", 3)
    values = np.linalg.svd(MATRIX, compute_uv=False)
    assert np.allclose(approx.load(tmp_path / "out.h5").singular_values, values[:3])
    expected = np.linalg.norm(values[3:]) / np.linalg.norm(values)
    assert float(summary["relative error"]) == pytest.approx(expected, rel=1e-3)
    assert summary["snapshots"] == "12 of 30 values each"


@pytest.mark.parametrize(
    "options",
    [
        ["--method", "eim", "--tol", 1e-6],
        ["--method", "aca", "--tol", 1e-6],
        ["--sensors", 8, "--rank", 6],
        ["--sensors", 6, "--criterion", "error"],
    ],
)
def test_the_saved_result_has_the_printed_error(tmp_path, options):
    np.save(tmp_path / "a.npy", MATRIX.T)
    summary = run(tmp_path / "a.npy", "-o", tmp_path / "out.h5", "--snapshots", "rows", *options)
    result, points = approx.load(tmp_path / "out.h5"), list(map(int, summary["points"].split()))
    basis = result.u if "aca" in options else result.basis
    rebuilt = basis @ np.linalg.lstsq(basis[points], MATRIX[points])[0]
    error = np.linalg.norm(rebuilt - MATRIX) / np.linalg.norm(MATRIX)
    assert error < 1e-5
    assert float(summary["relative error"]) == pytest.approx(error, rel=1e-2)


@pytest.mark.parametrize("method", ["pod", "eim", "aca"])
def test_a_matrix_of_zeros(tmp_path, method):
    np.save(tmp_path / "a.npy", np.zeros((4, 3), dtype=int))
    summary = run(tmp_path / "a.npy", "-o", tmp_path / "out.h5", "--method", method)
    assert (summary["rank"], float(summary["relative error"])) == ("0", 0)


def test_options_that_conflict(tmp_path):
    np.save(path := tmp_path / "a.npy", MATRIX)
    for options, message in [
        (["--sensors", 2, "--rank", 4], "2 sensors cannot determine 4 modes"),
        (["--sensors", 2, "--method", "eim"], "works from POD"),
        (["--criterion", "error"], "give --sensors"),
        (["--variable", "u"], "leave --variable out"),
        (["-o", path], "overwrite"),
    ]:
        with pytest.raises(RbeimError, match=message):
            run(path, "-o", tmp_path / "out.h5", *options)
    assert not (tmp_path / "out.h5").exists()
    assert np.array_equal(np.load(path), MATRIX)


def test_sensors_behind_a_cylinder(shared_data, tmp_path):
    flow = np.load(shared_data / "snapshots/cylinder/snapshots_vx.npy")
    np.save(tmp_path / "even.npy", flow[::2])
    options = ["--snapshots", "rows", "--rank", 10, "--sensors", 20]
    run(tmp_path / "even.npy", "-o", tmp_path / "out.h5", *options)
    sensors, unseen = approx.load(tmp_path / "out.h5"), flow[1::2].T
    error = np.linalg.norm(sensors.reconstruct(unseen[sensors.points]) - unseen)
    assert error / np.linalg.norm(unseen) == pytest.approx(0.0091, abs=3e-4)


FIELD = MATRIX[:6, :3]
PLACES = np.random.default_rng(0).random((6, 3))
COUNT = np.arange(6)
COMSOL = "% Model,a.mph\n% Dimension,2\n% Nodes,6\n% Expressions,3\n"
# The text above the numbers, the delimiter, and the columns before and after the field.
EXPORTS = {
    "COMSOL csv": (COMSOL + "% r,z," + "T (K) @ k=1, t=2," * 3, ",", PLACES[:, :2], []),
    "COMSOL txt": (COMSOL.replace(",", ": ") + "% X Y" + " T @ t=1" * 3, " ", PLACES[:, :2], []),
    "Tecplot": (
        'TITLE = "a"\nVARIABLES = "X [m]"\n"U" "V", W\nZONE I= 6, F=POINT',
        " ",
        COUNT / 7,
        [],
    ),
    "ParaView": ('"T1","T2","T3","Points:0","Points:1","Points:2"', ",", [], PLACES),
    "Fluent": ("nodenumber, x-coordinate, T, p, k", ",", np.c_[COUNT + 1, PLACES[:, 0]], []),
    "units": ("X [mm];y_m;Z (m);a;b;c\n-;-;-;-;K;K", ";", PLACES, []),
    "STAR-CCM+": ("Position[X] (m),Position[Y] (m),a,b,c", ",", PLACES[:, :2], []),
    "cell centres": ("xc,y_c,CellCentreZ,a,b,c", ",", PLACES, []),
    "code_aster": ("COOR_X COOR_Y a b c", " ", PLACES[:, :2], []),
    "borehole": ("x,depth [m],T0,T1,T2", ",", PLACES[:, :2], []),
    "profile": ("# distance t=0.5 t=1 t=1e+01", " ", COUNT / 7, []),
    "numbered axes": ("x1,x2,u_1,u_2,u_3", ",", PLACES[:, :2], []),
    "savetxt": ("# time (s) T1 T2 T3", " ", COUNT / 7, []),
    "pandas twice": (",Unnamed: 0,0,1,2", ",", np.c_[COUNT, COUNT], []),
    "pandas levels": (",,0,1,2", ",", np.c_[COUNT // 2, COUNT % 2], []),
    "pandas times": (",0.1,0.2,0.4", ",", COUNT, []),
    "R": ('"V1","V2","V3"', ",", COUNT + 1, []),
    "node numbers": ("", " ", 101 + COUNT, []),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_indices_and_coordinates_are_no_data(tmp_path, name):
    header, delimiter, before, after = EXPORTS[name]
    table = np.column_stack([part for part in (before, FIELD, after) if len(part)])
    np.savetxt(tmp_path / "a.csv", table, "%.17g", delimiter, header=header, comments="")
    with pytest.warns(RbeimWarning, match="column"):
        assert np.array_equal(read(tmp_path / "a.csv"), FIELD)


def test_data_that_only_resemble_indices_or_coordinates(tmp_path):
    path = tmp_path / "a.csv"
    for table, header in [
        (np.outer(COUNT + 1, [1, 0.3, 0.7]), ""),
        (np.c_[COUNT * 0 + 300, FIELD], "x is the place"),
        (np.c_[COUNT > 2, FIELD], ""),
    ]:
        np.savetxt(path, table, header=header)
        assert np.array_equal(read(path), table)
    np.savetxt(path, np.c_[COUNT / 7, FIELD], header="t x y z")
    assert np.array_equal(read(path, all_columns=True)[:, 1:], FIELD)
    with pytest.warns(RbeimWarning, match=r"column 1 \(t\) as times"):
        assert np.array_equal(read(path, rows=True), FIELD.T)
    with pytest.raises(RbeimError, match=r"no data.*--all-columns"):
        read(path)


@pytest.mark.parametrize(
    ("header", "doubted"),
    [
        ("Messort,T0,T1,T2", True),
        ("T0 [m],T1 [K],T2 [K],T3 [K]", True),
        ("depth,speed,pressure,salt", False),
        ("depth0,depth1,depth2,depth3", False),
        ("x0,x1,x2,x3", False),
        ("u0,u1,v0,v1", False),
    ],
)
def test_a_column_unlike_the_series_beside_it_is_kept_with_a_warning(tmp_path, header, doubted):
    np.savetxt(tmp_path / "a.csv", MATRIX[:, :4], delimiter=",", header=header, comments="")
    with pytest.warns(RbeimWarning) as caught:
        assert np.array_equal(read(tmp_path / "a.csv"), MATRIX[:, :4])
    assert any("took column 1" in str(each.message) for each in caught) == doubted


def test_matrix_market_and_other_lists_of_entries(tmp_path):
    entries = sparse.coo_array(np.triu(MATRIX))
    for matrix in (entries, entries.toarray()):
        io.mmwrite(tmp_path / "a.mtx", matrix)
        assert np.array_equal(read(tmp_path / "a.mtx"), np.triu(MATRIX))
    (tmp_path / "a.mtx").write_text(
        "%%MatrixMarket matrix array real general\n% é\n1 2\n2.5D1\n3", "utf-8"
    )
    assert read(tmp_path / "a.mtx").tolist() == [[25, 3]]
    for damaged in ("2.5 1", "1.5-300"):
        (tmp_path / "a.mtx").write_text(
            f"%%MatrixMarket matrix array real general\n1 2\n{damaged}\n3"
        )
        with pytest.raises(RbeimError, match="in place of 1 number"):
            read(tmp_path / "a.mtx")
    io.mmwrite(tmp_path / "a.mtx", entries, field="pattern")
    np.savetxt(tmp_path / "a.txt", np.c_[entries.row, entries.col, entries.data])
    np.savez(tmp_path / "a.npz", points=PLACES, u=COUNT)
    (tmp_path / "a.dat").write_text("VARIABLES = X Y U\nZONE N=3, E=1, F=FEPOINT\n" + "1 2 3\n" * 4)
    for name, message in [
        ("a.mtx", "no values"),
        ("a.txt", "row, column, value"),
        ("a.npz", "part of a mesh"),
        ("a.dat", "ordered zone"),
    ]:
        with pytest.raises(RbeimError, match=message):
            read(tmp_path / name)


@pytest.mark.parametrize("text", ["a,b,c\n1.5,2,\n3,5,\n", "a,c,b\n1.5,,2\n3,NA,5\n"])
def test_a_named_column_without_values(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.warns(RbeimWarning, match=r"column . \(c\) as empty"):
        assert read(tmp_path / "a.csv").tolist() == [[1.5, 2], [3, 5]]


LAND = np.arange(30) % 9 == 0
SEA = np.where(LAND[:, None], np.nan, MATRIX)


def write_missing(path):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["u"] = np.nan_to_num(SEA, nan=1e20).astype("f4")
            file["u"].attrs["missing_value"] = 1e20
    elif path.suffix == ".nc":
        with io.netcdf_file(path, "w") as file:
            file.createDimension("point", 30), file.createDimension("time", 12)
            packed = file.createVariable("u", "i", ("point", "time"))
            packed[:] = np.nan_to_num(np.round((SEA - 1) * 1e8), nan=77)
            packed._FillValue, packed.scale_factor, packed.add_offset = 77, np.float64(1e-8), 1.0
            packed.valid_range = np.array([0.0, 2.0])
    elif path.suffix == ".npz":
        np.savez(path, data=np.nan_to_num(SEA, nan=5), mask=np.isnan(SEA))
    elif path.suffix == ".txt":
        np.savetxt(path, np.nan_to_num(SEA, nan=-999), header="_FillValue: -999")
    else:
        lines = [f"{i}," + ",".join(map(str, row)) for i, row in enumerate(SEA)]
        path.write_text("\n".join(lines).replace("nan", ""))


@pytest.mark.filterwarnings("ignore:.*as indices")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.h5", []),
        ("a.h5", ["--method", "eim"]),
        ("a.nc", ["--method", "aca"]),
        ("a.npz", ["--sensors", 6]),
        ("a.txt", ["--sensors", 6, "--criterion", "error"]),
        ("a.csv", []),
    ],
)
def test_points_that_are_declared_missing(tmp_path, name, options):
    write_missing(tmp_path / name)
    np.testing.assert_allclose(read(tmp_path / name), SEA, atol=1e-7)
    with pytest.warns(RbeimWarning, match="left out 4 point"):
        summary = run(tmp_path / name, "-o", tmp_path / "out.h5", "--rank", 4, *options)
    result = approx.load(tmp_path / "out.h5")
    assert np.array_equal(np.isnan(result.u if "aca" in options else result.basis)[:, 0], LAND)
    values = np.linalg.svd(MATRIX[~LAND], compute_uv=False)
    least = np.linalg.norm(values[4:]) / np.linalg.norm(values)
    assert 0.99 * least < float(summary["relative error"]) < 20 * least


def test_a_mask_along_the_wrong_axis(tmp_path):
    np.save(tmp_path / "a.npy", SEA.T)
    with pytest.raises(RbeimError, match="--snapshots rows"):
        run(tmp_path / "a.npy", "-o", tmp_path / "out.h5")
