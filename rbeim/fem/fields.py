"""Known data on the mesh, as values that a coefficient can compute with."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import skfem

from rbeim.errors import ProblemError, unknown
from rbeim.fem import system
from rbeim.fem.space.regions import Field
from rbeim.symbolic.tracing import traced
from rbeim.tape import Op


def _placement(basis: Any, count: int, per: str | None) -> str:
    mesh = basis.mesh
    counts = {"dof": basis.N, "cell": mesh.nelements, "vertex": mesh.nvertices}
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


def traced_field(basis: Any, shape: tuple[int, ...], values: Any, per: str | None) -> Any:
    """`shape` is that of the solution at a point, which a dof vector has too."""
    array = np.array(values)
    if array.dtype.kind not in "fiub" or array.ndim not in (1, 2):
        raise ProblemError("a field needs a real vector, or a matrix with one field in each row")
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ProblemError(f"a field is not finite at index {index}")
    per = _placement(basis, array.shape[-1], per)
    shape = shape if per == "dof" else ()
    fields = [
        Field(row, per, component)
        for row in np.atleast_2d(array).astype(float)
        for component in range(int(np.prod(shape)))
    ]
    result = traced(Op.DATA, fields, array.shape[:-1] + shape)
    return result > 0.5 if array.dtype == bool else result


def named_fields(
    basis: Any, names: Sequence[str] | str | None, units: Mapping[str, str] | None
) -> tuple[system.Field, ...]:
    """The unknown fields. Without names they are "u", or "u0", "u1", ... if there are several."""
    composite = isinstance(basis.elem, skfem.ElementComposite)
    parts = basis.split_indices() if composite else [np.arange(basis.N)]
    if names is None:
        names = [f"u{index}" for index in range(len(parts))] if len(parts) > 1 else ["u"]
    names = list(names) if isinstance(names, list | tuple) else [names]  # type: ignore[list-item]
    if not all(isinstance(name, str) and name for name in names):
        raise ProblemError(f"fields must be a tuple of names, not {names!r:.80}")
    if len(names) != len(parts) or len(set(names)) != len(names):
        raise ProblemError(
            f"the element has {len(parts)} field(s), so fields needs as many different names, "
            f"not {names!r:.80}. A vector is one field"
        )
    units = {} if units is None else units
    if not isinstance(units, Mapping) or not all(isinstance(u, str) for u in units.values()):
        raise ProblemError(f"units must map the names of fields to text, not {units!r:.80}")
    for name in units:
        if name not in names:
            raise ProblemError("units: " + unknown("field", name, names))
    return tuple(
        system.Field(name, np.sort(dofs).astype(np.int64), units.get(name))
        for name, dofs in zip(names, parts, strict=True)
    )
