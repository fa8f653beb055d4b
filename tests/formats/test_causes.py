"""A file that is not what its name says gets its true cause, whatever the format."""

import h5py
import numpy as np
import pytest

import rbeim
from rbeim.errors import FileError
from rbeim.formats.snapshots.opening import open_matrix


def read(path):
    if path.suffix not in (".npy", ".csv", ".h5"):
        return rbeim.read_mesh(path)
    with open_matrix(str(path)) as matrix:
        return matrix[...]


@pytest.mark.parametrize(
    "suffix",
    ["msh", "med", "inp", "bdf", "exo", "xml", "vol", "su2", "xdmf", "vtu", "vtk", "mesh", "npy"],
)
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n", "Git LFS"),
        ("\n\n<!DOCTYPE html>\n<html><body>Sign in</body></html>\n", "a web page"),
    ],
)
def test_a_download_that_is_not_the_file(tmp_path, suffix, text, cause):
    (path := tmp_path / f"part.{suffix}").write_text(text)
    with pytest.raises(FileError, match=cause):
        read(path)


@pytest.mark.parametrize("suffix", ["med", "exo", "h5"])
def test_hdf5_that_is_cut_short(tmp_path, suffix):
    with h5py.File(path := tmp_path / f"part.{suffix}", "w") as file:
        file["u"] = np.ones((40, 40))
    whole = path.read_bytes()
    path.write_bytes(whole[:5000])
    with pytest.raises(FileError, match=f"cut short, at 5,000 of {len(whole):,} bytes"):
        read(path)


def test_second_order_medit_as_gmsh_writes_it(tmp_path):
    points = "0 0 0\n2 0 0\n0 2 0\n1 0 0\n1 1 0\n0 1 0\n"
    text = f" MeshVersionFormatted 2\n Dimension\n 2\n Vertices\n 6\n{points}"
    (path := tmp_path / "part.mesh").write_text(f"{text} TrianglesP2\n 1\n 1 2 3 4 5 6 1\n End\n")
    with pytest.raises(FileError, match="TrianglesP2 are above first order"):
        read(path)
