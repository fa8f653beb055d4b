"""The command `rbeim compress`."""

import math
import os
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from rbeim.errors import InputError, RbeimWarning

_DEFAULT_TOLERANCE = 1e-4
_BLOCK_ENTRIES = 2**21


class Method(StrEnum):
    pod = "pod"
    eim = "eim"
    aca = "aca"


class Axis(StrEnum):
    columns = "columns"
    rows = "rows"


class Criterion(StrEnum):
    condition = "condition"
    error = "error"


# The approximation of a block of snapshots, given the block and its place among the columns.
Rebuild = Callable[[Any, slice], Any]


def _missing_points(matrix: Any, name: str, hint: str) -> Any:
    """A mask of the points that the first snapshot lacks. The last must lack the same."""
    import numpy as np

    first, last = np.isnan(matrix[:, 0]), np.isnan(matrix[:, -1])
    for point in np.flatnonzero(first != last)[:1]:
        raise InputError(
            f"{name}: point {point} is missing (NaN) from snapshot "
            f"{0 if first[point] else matrix.shape[1] - 1} but not from all. Fill the gaps with "
            f"rbeim.approx.repair{hint}"
        )
    return first


def _relative_error(matrix: Any, rebuild: Rebuild, known: Any, mean: Any) -> float:
    """Measured in the Frobenius norm, so that the figure means the same for every method.

    The snapshots are taken less their `mean`, which is zero unless they were centred.
    """
    import numpy as np
    from scipy.linalg import norm

    error = size = 0.0
    width = max(1, _BLOCK_ENTRIES // matrix.shape[0])
    for start in range(0, matrix.shape[1], width):
        part = slice(start, start + width)
        block = np.asarray(matrix[:, part], dtype=np.result_type(matrix.dtype, float))
        block = block - np.reshape(mean, (-1, 1))
        error = math.hypot(error, norm((block - rebuild(block, part))[known].ravel()))
        size = math.hypot(size, norm(block[known].ravel()))
    return error / size if size else 0.0


def _indices(values: Any) -> str:
    return " ".join(map(str, values.tolist()))


def _run(
    matrix: Any, method: Method, stopping: dict[str, Any], center: bool
) -> tuple[Any, dict[str, Any], Rebuild]:
    """The result, the lines of its summary, and how it rebuilds the snapshots."""
    import numpy as np

    from rbeim import approx

    if method is Method.aca:
        cross = approx.aca(matrix[:, :], **stopping)
        facts = {"rank": cross.u.shape[1], "stop reason": cross.stop_reason}
        facts |= {"points": _indices(cross.rows), "samples": _indices(cross.columns)}
        return cross, facts, lambda _, part: cross.u @ cross.v[part].T
    if method is Method.eim:
        found = approx.eim(matrix, **stopping)
        facts = {"rank": len(found.points), "stop reason": found.stop_reason}
        facts |= {"points": _indices(found.points), "samples": _indices(found.samples)}
        return found, facts, lambda block, _: found.interpolate(block[found.points])
    modes = approx.pod(matrix, center=center, **stopping)
    facts = {"rank": modes.basis.shape[1], "stop reason": modes.stop_reason}
    basis = np.nan_to_num(modes.basis)
    return modes, facts, lambda block, _: basis @ (basis.conj().T @ np.nan_to_num(block))


def _sensors(
    matrix: Any, basis: Any, count: int, criterion: Criterion
) -> tuple[Any, dict[str, Any], Rebuild]:
    from rbeim import approx

    if basis.shape[1] > count:
        raise InputError(
            f"{count} sensors cannot determine {basis.shape[1]} modes: "
            "ask for more sensors, a lower --rank or a looser --tol"
        )
    if not basis.shape[1]:
        raise InputError("there are no modes to place sensors for")
    known = {"snapshots": matrix[:, :]} if criterion is Criterion.error else {}
    points = approx.place_sensors(basis, count, criterion=criterion.value, **known)
    projection = approx.gappy(basis, points)
    facts = {"points": _indices(points), "condition number": f"{projection.condition_number:.4g}"}
    return projection, facts, lambda block, _: projection.reconstruct(block[points])


def _fields(result: Any, center: bool) -> dict[str, Any]:
    """The modes, counted from 1 under names that sort in their order, and the mean."""
    modes = (result.basis if hasattr(result, "basis") else result.u).T
    digits = len(str(len(modes)))
    fields = {f"mode_{number:0{digits}}": mode for number, mode in enumerate(modes, 1)}
    return fields | ({"mean": result.mean} if center else {})


def _is_same(path: str | Path, other: str | Path) -> bool:
    if os.path.exists(path) and os.path.exists(other):
        return os.path.samefile(path, other)
    return os.path.realpath(path) == os.path.realpath(other)


def compress(
    matrix: Annotated[
        str,
        typer.Argument(
            metavar="MATRIX",
            help="An XDMF or PVD series, or a .npy, .npz, .mat, .mtx, HDF5, NetCDF or CSV file; "
            "- for standard input.",
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="Where to save the result.")],
    method: Annotated[Method, typer.Option(help="How to compress.")] = Method.pod,
    rank: Annotated[int | None, typer.Option(min=1, help="The most terms to keep.")] = None,
    tol: Annotated[
        float | None,
        typer.Option(help="The relative tolerance; 1e-4 if nothing else sets the rank."),
    ] = None,
    sensors: Annotated[
        int | None, typer.Option(min=1, help="Place this many sensors for the POD modes.")
    ] = None,
    criterion: Annotated[
        Criterion | None, typer.Option(help="What the sensors keep small; by default condition.")
    ] = None,
    center: Annotated[
        bool,
        typer.Option("--center", "--centre", help="Take the mean snapshot from each before POD."),
    ] = False,
    export: Annotated[
        Path | None, typer.Option(help="A .vtu file for the modes of a series, on its mesh.")
    ] = None,
    variable: Annotated[
        str | None, typer.Option(help="The array or field to use, in a file that holds several.")
    ] = None,
    snapshots: Annotated[
        Axis | None,
        typer.Option(help="Where the file has them; by default its columns, or NetCDF's time."),
    ] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark of a CSV file.")] = None,
    encoding: Annotated[str | None, typer.Option(help="The encoding of a CSV file.")] = None,
    all_columns: Annotated[
        bool,
        typer.Option("--all-columns", help="Keep CSV columns that seem indices or coordinates."),
    ] = False,
) -> None:
    """Compress snapshots from any solver by POD, EIM or ACA, or place sensors for them."""
    from rbeim.formats.snapshots import (
        check_export,
        export_fields,
        is_series,
        open_matrix,
        read_series,
    )

    if sensors is not None and method is not Method.pod:
        raise InputError(f"--sensors works from POD modes: leave --method {method} out")
    if criterion is not None and sensors is None:
        raise InputError("--criterion is for placing sensors: give --sensors too")
    if center and (sensors is not None or method is not Method.pod):
        raise InputError("--center is for POD modes alone: no other result has room for the mean")
    if export is not None and not is_series(matrix):
        raise InputError("--export needs the mesh of an XDMF or PVD series")
    if export is not None and _is_same(export, output):
        raise InputError(f"--export and --output both name {output}")
    if is_series(matrix) and (snapshots or decimal or encoding or all_columns):
        raise InputError(
            "each step of a series is a snapshot: leave out --snapshots, --decimal, --encoding "
            "and --all-columns"
        )
    if rank is None and tol is None:
        rank, tol = sensors, None if sensors else _DEFAULT_TOLERANCE
    series = read_series(matrix, variable) if is_series(matrix) else None
    inputs = [Path(matrix), *(series.files if series else [])]
    for written in filter(None, (output, export)):
        if any(os.path.exists(file) and _is_same(file, written) for file in inputs):
            raise InputError(f"the result would overwrite the snapshots in {written}")
    opened: AbstractContextManager[Any]
    if series:
        opened, hint = nullcontext(series.values), ""
        if export is not None:
            check_export(series, export)
    else:
        rows = None if snapshots is None else snapshots is Axis.rows
        hint = f", or see if --snapshots {'columns' if rows else 'rows'} is meant"
        opened = open_matrix(
            matrix,
            variable=variable,
            rows=rows,
            decimal=decimal,
            encoding=encoding,
            all_columns=all_columns,
        )
    with opened as values:
        missing = _missing_points(values, matrix, hint)
        result, facts, rebuild = _run(values, method, {"rank": rank, "tol": tol}, center)
        fields, mean = _fields(result, center), result.mean if center else 0.0
        if sensors is not None:
            result, more, rebuild = _sensors(
                values, result.basis, sensors, criterion or Criterion.condition
            )
            facts |= more
        summary = {
            **({"field": series.describe()} if series else {}),
            "snapshots": f"{values.shape[1]} of {values.shape[0]} values each",
            "method": method.value if sensors is None else f"pod with {sensors} sensors",
            **({"centred": "yes, and the error is relative to what varies"} if center else {}),
            **facts,
            "relative error": f"{_relative_error(values, rebuild, ~missing, mean):.3e}",
        }
    if missing.any():
        warnings.warn(
            f"{matrix}: left out {missing.sum()} point(s) missing from every snapshot; "
            "the result is NaN there",
            RbeimWarning,
            stacklevel=2,
        )
    result.save(output)
    if series and export is not None:
        export_fields(series, fields, export)
    for name, value in summary.items():
        typer.echo(f"{name}: {value}")
