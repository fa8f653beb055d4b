"""Known data on the mesh, as values that a coefficient or a form can compute with."""

from typing import Any

import numpy as np

from rbeim.errors import ProblemError, unknown
from rbeim.fem.definition import Definition
from rbeim.fem.space.places import DataField
from rbeim.symbolic.arguments import as_complex
from rbeim.symbolic.expression import Jet
from rbeim.symbolic.tracing import Scalar, Traced, as_node, traced
from rbeim.tape import Op


def _placement(definition: Definition, count: int, per: str | None) -> str:
    basis, counts = definition.basis, {"dof": definition.size}
    if basis is not None:
        counts |= {"cell": basis.mesh.nelements, "vertex": basis.mesh.nvertices}
    if per is not None and per not in counts:
        raise ProblemError(unknown("placement", per, counts))
    fits = [name for name, size in counts.items() if size == count and per in (None, name)]
    if not fits:
        sizes = ", ".join(f"{size} per {name}" for name, size in counts.items())
        raise ProblemError(f"a field has {count} values, but this basis needs {sizes}")
    # Dofs that are the cells' own values mean the same either way.
    if "cell" in fits and len(fits) > 1 and basis.Nbfun > 1:
        raise ProblemError(
            f"a field of {count} values could be per {' or per '.join(fits)}: say per="
        )
    return fits[0]


def _of_dofs(definition: Definition, values: np.ndarray, field: int | None) -> Any:
    """One field of a dof vector, with its derivatives; by default the first."""

    def key(jet: Jet) -> DataField:
        return DataField(values, "dof", None if field is None and jet == (0, "value", ()) else jet)

    result = definition.setting.traced_field(field or 0, (), Op.DATA, key)
    result.dof_vector = values if field is None else None
    return result


def traced_field(definition: Definition, values: Any, per: str | None, field: int | None) -> Any:
    array = np.array(values)
    if array.dtype.kind == "c":
        parts = [traced_field(definition, each, per, field) for each in (array.real, array.imag)]
        result = as_complex(*parts)
        result.dof_vector = None if getattr(parts[0], "dof_vector", None) is None else array
        return result
    if array.dtype.kind not in "fiub" or array.ndim not in (1, 2):
        raise ProblemError(
            "a field needs a vector of numbers, or a matrix with one field in each row"
        )
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ProblemError(f"a field is not finite at index {index}")
    per = _placement(definition, array.shape[-1], per if field is None else per or "dof")
    rows = [
        _of_dofs(definition, row, field)
        if per == "dof"
        else traced(Op.DATA, [DataField(row, per)], ())
        for row in np.atleast_2d(array).astype(float)
    ]
    result = rows[0]
    if array.ndim == 2:
        keys = [
            as_node(each).payload for row in rows for each in np.asarray(row, dtype=object).flat
        ]
        result = traced(Op.DATA, keys, (len(rows), *result.shape))
    return result > 0.5 if array.dtype == bool else result


def value_at_dofs(value: Any, size: int, dofs: np.ndarray, components: int) -> Any:
    """A Dirichlet or initial value as a coefficient.

    Numbers for all `size` dofs, or for just these `dofs`, become a data field. A value for each of
    the `components` comes first, and stays as it is like any other.
    """
    if isinstance(value, Scalar | Traced):
        value = value if getattr(value, "dof_vector", None) is None else value.dof_vector  # type: ignore[union-attr]
    if not isinstance(value, np.ndarray | list | tuple) or isinstance(value, Traced):
        return value
    array = np.array(value, dtype=None if isinstance(value, np.ndarray) else object)
    if array.dtype == object and all(
        isinstance(each, int | float | complex | np.number) for each in array.flat
    ):
        array = np.array(value)
    if (
        array.dtype.kind not in "fiubc"
        or array.size not in (size, len(dofs))
        or array.size <= components
    ):
        return value
    vector = np.zeros(size, np.result_type(array, float))
    vector[slice(None) if array.size == size else dofs] = array.ravel()
    parts = [traced(Op.DATA, [DataField(e.copy(), "dof")], ()) for e in (vector.real, vector.imag)]
    return as_complex(*parts) if array.dtype.kind == "c" else parts[0]
