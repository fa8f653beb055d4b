"""The variables of a NetCDF file, in any of its layouts.

The NetCDF library reads zeros past the end of a classic file that is cut short. So SciPy reads the
classic layouts and h5py that of NetCDF-4, and the library reads only CDF-5, and that from memory.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import h5py
import numpy as np
from scipy import io

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
CLASSIC_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_DIMENSION = "not a netCDF variable"  # how NetCDF-4 labels a dataset that only holds a dimension


@dataclass(frozen=True, eq=False)
class Variable:
    """An array as it is stored, neither unpacked nor masked. It may be read only when sliced."""

    data: Any
    attributes: Mapping[str, Any]
    dimensions: tuple[str, ...]  # the name of each axis, or "" for none
    unlimited: tuple[bool, ...]  # whether each axis may grow

    def text(self, attribute: str) -> str:
        value = np.ravel(self.attributes.get(attribute, ""))[:1]
        return "".join(v.decode("latin-1") if isinstance(v, bytes) else str(v) for v in value)


def hdf5_variable(dataset: h5py.Dataset) -> Variable:
    """NetCDF-4 names an axis by the dimension scale that is attached to it."""
    names = [""] * dataset.ndim
    if "DIMENSION_LIST" in dataset.attrs:
        names = [axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in dataset.dims]
    unlimited = tuple(size is None for size in dataset.maxshape or ())
    return Variable(dataset, dataset.attrs, tuple(names), unlimited)


def check_written(dataset: h5py.Dataset) -> None:
    """HDF5 reads zeros, without a word, for data that is in a missing file or was never written."""
    key = dataset.name.lstrip("/")
    if dataset.is_virtual or dataset.external:
        raise ValueError(f"{key} keeps its data in other files; copy it into one")
    if dataset.size and dataset.id.get_space_status() == h5py.h5d.SPACE_STATUS_NOT_ALLOCATED:
        raise ValueError(f"{key} was created, but nothing was written to it")


def _classic(file: IO[bytes]) -> dict[str, Variable]:
    with io.netcdf_file(file, mmap=False) as root:
        return {
            name: Variable(
                each.data,
                each._attributes,
                each.dimensions,
                tuple(root.dimensions[axis] is None for axis in each.dimensions),
            )
            for name, each in root.variables.items()
        }


def _cdf5(file: IO[bytes]) -> dict[str, Variable]:
    import netCDF4

    with netCDF4.Dataset("memory", memory=file.read()) as root:
        root.set_auto_maskandscale(False)
        root.set_auto_chartostring(False)
        return {
            name: Variable(
                each[...],
                {key: each.getncattr(key) for key in each.ncattrs()},
                each.dimensions,
                tuple(axis.isunlimited() for axis in each.get_dims()),
            )
            for name, each in root.variables.items()
        }


@contextmanager
def open_variables(file: IO[bytes]) -> Iterator[dict[str, Variable]]:
    """Those of the root group, by name."""
    start = file.read(len(HDF5_MAGIC))
    file.seek(0)
    if start == HDF5_MAGIC:
        with h5py.File(file, "r") as root:
            datasets = {name: node for name, node in root.items() if isinstance(node, h5py.Dataset)}
            found = {name: hdf5_variable(node) for name, node in datasets.items()}
            yield {
                name: each for name, each in found.items() if _DIMENSION not in each.text("NAME")
            }
        return
    if not start.startswith(CLASSIC_MAGIC):
        raise ValueError("it is not a NetCDF file")
    try:
        variables = _cdf5(file) if start.startswith(b"CDF\x05") else _classic(file)
    except Exception as error:  # Neither library has an error of its own for this.
        raise ValueError("it is a NetCDF file that is cut short or damaged") from error
    yield variables
