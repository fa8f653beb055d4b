"""Named parameters, and the reading of their values in the shapes that people give."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from rbeim import memory
from rbeim.errors import ParameterError, unknown
from rbeim.parameters.box import Box

_COLUMN_BYTES = 150  # a column's name, its places in a list and a set, and its bounds
_DRAWING_COPIES = 4  # of the rows, while they are mapped from the unit cube to the box


class _Array(Protocol):
    """An array or a data frame. NumPy's ArrayLike would let any text pass as well."""

    def __array__(self) -> Any: ...


Point = Mapping[str, Any] | ArrayLike  # one parameter value: by name, or a flat row
# Many parameter values: an (n, p) array, columns by name, or a list of rows or of mappings.
Rows = _Array | Mapping[str, Any] | Sequence[_Array | Sequence[float] | Mapping[str, Any]]


def _numbers(value: Any, what: str) -> np.ndarray:
    """Real numbers as an array; text, complex numbers and ragged lists are refused."""
    try:
        if np.ma.is_masked(value):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        objects = array.dtype.kind == "O" and not any(
            item is None or isinstance(item, str | bytes) for item in array.flat
        )
        if array.dtype.kind in "fiub" or objects:
            return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ParameterError(f"{what} must be real numbers of one shape, not {value!r:.80}")


@dataclass(frozen=True)
class Range:
    """One parameter between `low` and `high`, or a vector of `size` of them.

    For a vector, `low`, `high` and `reference` may each give one number per entry.
    With a `scale` of "log", samples and splits are even in the logarithm. `reference` is the value
    at which the default norm is taken; by default it is the middle.
    `unit` is a label: nothing is converted.
    """

    low: Any
    high: Any
    _: KW_ONLY
    size: int | None = None
    scale: Literal["linear", "log"] = "linear"
    reference: Any = None
    unit: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.unit is not None and not isinstance(self.unit, str):
            raise ParameterError(f"a range's unit must be text, not {self.unit!r:.60}")
        if self.scale not in ("linear", "log"):
            raise ParameterError(unknown("scale", self.scale, ["linear", "log"]))
        if self.size is not None and not (isinstance(self.size, Integral) and self.size >= 1):
            raise ParameterError(f"size must be a whole number of at least 1, not {self.size!r}")
        size = int(self.size or 1)
        memory.require(_COLUMN_BYTES * size, f"a parameter of size {size:,}")
        low, high = self._store("low", self.low), self._store("high", self.high)
        ends = f"({self.low}, {self.high})"
        if np.any(low > high):
            raise ParameterError(f"the range {ends} is reversed: low must be less than high")
        if np.any(low == high):
            raise ParameterError(
                f"the range {ends} is empty: a fixed value belongs in the coefficient"
            )
        if self.scale == "log" and np.any(low <= 0):
            raise ParameterError(f"a log range must be positive, but {ends} reaches zero or below")
        middle = np.sqrt(low * high) if self.scale == "log" else low / 2 + high / 2
        reference = self._store("reference", middle if self.reference is None else self.reference)
        if np.any(reference < low) or np.any(reference > high):
            raise ParameterError(f"the reference {self.reference} is outside the range {ends}")

    def _store(self, name: str, given: Any) -> np.ndarray:
        value = _numbers(given, f"a range's {name}")
        if value.shape not in ((), (self.size,)):
            raise ParameterError(f"{name} has the shape {value.shape}, but size is {self.size}")
        if not np.isfinite(value).all():
            raise ParameterError(f"a range's {name} must be finite, not {given}")
        object.__setattr__(self, name, tuple(value.tolist()) if value.ndim else float(value))
        return value


def _as_range(name: str, given: Any) -> Range:
    if isinstance(given, Range):
        return given
    if not isinstance(given, tuple | list | np.ndarray) or np.shape(given)[:1] != (2,):
        raise ParameterError(f"parameter {name!r} needs a Range or (low, high), not {given!r}")
    try:
        return Range(*given)
    except ParameterError as error:
        raise ParameterError(f"parameter {name!r}: {error}") from None


class Space(Mapping[str, Range]):
    """The ranges by name, in the order of declaration, laid out as the columns of a flat row.

    columns, units: the name and the unit of each entry of a row. A vector k has k[0], k[1], ...
    dimension: the length of a row.
    slices: the part of a row that each parameter takes, by name.
    reference: the row of reference values.
    box: the ends of all ranges, as the rows `box.low` and `box.high`.
    """

    def __init__(self, ranges: Mapping[str, Any]) -> None:
        if not isinstance(ranges, Mapping) or not ranges:
            raise ParameterError("parameters must map at least one name to a Range or (low, high)")
        for name in ranges:
            if not isinstance(name, str) or not name or "\0" in name:
                raise ParameterError(f"a parameter's name must be text, not {name!r}")
        self._ranges = {name: _as_range(name, given) for name, given in ranges.items()}
        self.slices: dict[str, slice] = {}
        columns: list[str] = []
        for name, entry in self.items():
            self.slices[name] = slice(len(columns), len(columns) + (entry.size or 1))
            columns += [f"{name}[{i}]" for i in range(entry.size)] if entry.size else [name]
        if len(set(columns) | set(self)) != len(columns) + sum(bool(r.size) for r in self.values()):
            raise ParameterError("a parameter has the name of an entry of a vector parameter")
        self.columns = tuple(columns)
        self.units = tuple(each.unit for each in self.values() for _ in range(each.size or 1))
        self.dimension = len(columns)
        self.reference = self._flat("reference")
        self.box = Box(self._flat("low"), self._flat("high"), self._flat("scale") == "log")

    def _flat(self, member: str) -> np.ndarray:
        return np.concatenate(
            [np.broadcast_to(getattr(entry, member), entry.size or 1) for entry in self.values()]
        )

    def __getitem__(self, name: str) -> Range:
        return self._ranges[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._ranges)

    def __len__(self) -> int:
        return len(self._ranges)

    def __repr__(self) -> str:
        return repr(self._ranges)

    def sample(self, count: int, seed: int | None = None) -> np.ndarray:
        """Random rows, uniform in each parameter's own scale."""
        if not hasattr(count, "__index__") or count < 0:
            raise ParameterError(f"count must be a whole number of at least 0, not {count!r}")
        self.require_room(count, "random rows")
        return self.box.random(count, np.random.default_rng(seed))

    def require_room(self, count: int, kind: str) -> None:
        """Refuse to draw more rows than memory holds."""
        size = _DRAWING_COPIES * memory.NUMBER_BYTES * int(count) * self.dimension
        memory.require(size, f"{count:,} {kind} of {self.dimension:,} parameter(s)")

    def describe(self, row: np.ndarray) -> str:
        """A flat row as text, such as "k=2, c=0.3"."""
        return ", ".join(f"{name}={row[i]:.8g}" for i, name in enumerate(self.columns))

    def named(self, row: np.ndarray) -> dict[str, Any]:
        """A flat row as a mapping by name."""
        return {
            name: row[part] if self[name].size else row[part.start]
            for name, part in self.slices.items()
        }

    def _pieces(self, given: Any) -> Iterator[tuple[str, int | None, Any]]:
        """The (name, vector size, value) of a mapping by parameter or by column, in order."""
        names = list(given.keys())
        for name in names:
            if name not in self and name not in self.columns:
                raise ParameterError(unknown("parameter", name, self))
        for name, entry in self.items():
            columns = self.columns[self.slices[name]]
            by_column = entry.size and any(column in names for column in columns)
            if by_column and name in names:
                raise ParameterError(f"parameter {name!r} is given both whole and by entry")
            for piece in columns if by_column else [name]:
                if piece not in names:
                    raise ParameterError(f"parameter {piece!r} is missing")
                yield piece, None if by_column else entry.size, given[piece]

    def row(self, mu: Any) -> np.ndarray:
        """One parameter value, by name or in order, as a flat row. The range is not checked."""
        if not hasattr(mu, "keys"):
            row = np.atleast_1d(_numbers(mu, "parameter values"))
            if row.shape != (self.dimension,):
                raise ParameterError(
                    f"expected one value for each of {', '.join(self.columns)}: "
                    f"the shape ({self.dimension},), not {row.shape}"
                )
            return np.array(row)
        parts = []
        for name, size, given in self._pieces(mu):
            value = np.atleast_1d(_numbers(given, f"parameter {name!r}"))
            if value.shape != (size or 1,):
                raise ParameterError(
                    f"parameter {name!r} takes {size or 1} value(s), not the shape {value.shape}"
                )
            parts.append(value)
        return np.concatenate(parts)

    def rows(self, table: Any) -> np.ndarray:
        """Many values as an (n, p) array, from one, from columns by name, or from mappings."""
        if getattr(getattr(table, "dtype", None), "names", None):
            table = {name: table[name] for name in table.dtype.names}
        if hasattr(table, "keys"):
            return self._from_columns(table)
        if isinstance(table, list | tuple) and (not table or hasattr(table[0], "keys")):
            rows = np.empty((len(table), self.dimension))
            for index, mu in enumerate(table):
                try:
                    rows[index] = self.row(mu)
                except ParameterError as error:
                    raise ParameterError(f"row {index}: {error}") from None
            return rows
        rows = _numbers(table, "parameter rows")
        if rows.ndim != 2 or rows.shape[1] != self.dimension:
            raise ParameterError(
                f"rows must have the shape (n, {self.dimension}), with the columns "
                f"{', '.join(self.columns)}, not {rows.shape}"
            )
        return rows

    def _from_columns(self, table: Any) -> np.ndarray:
        """Columns by name. A parameter given once, without the leading axis, is held fixed."""
        parts, counts = [], {}
        for name, size, given in self._pieces(table):
            value = _numbers(given, f"parameter {name!r}")
            if size is None or (size == 1 and value.ndim < 2):
                value = value[..., None]
            if value.ndim not in (1, 2) or value.shape[-1] != (size or 1):
                wanted = f"(n, {size})" if size else "(n,)"
                raise ParameterError(
                    f"parameter {name!r} needs the shape {wanted}, not {np.shape(given)}"
                )
            if value.ndim == 2:
                counts[name] = len(value)
            parts.append(value)
        if len(set(counts.values())) > 1:
            raise ParameterError(f"the parameter columns differ in length: {counts}")
        count = next(iter(counts.values()), 1)
        memory.require(memory.NUMBER_BYTES * count * self.dimension, f"{count:,} parameter rows")
        return np.hstack([np.broadcast_to(part, (count, part.shape[-1])) for part in parts])

    def check(self, rows: np.ndarray, *, extrapolate: bool = False) -> None:
        """Raise for the first value, of a row or of many, that is not finite or not in range."""
        good = np.isfinite(rows)
        if not extrapolate:
            good &= (rows >= self.box.low) & (rows <= self.box.high)
        if good.all():
            return
        *index, column = np.argwhere(~good)[0]
        value = float(rows[*index, column])
        where = f"row {index[0]}: " if index else ""
        where += f"parameter {self.columns[column]!r} is"
        if not np.isfinite(value):
            raise ParameterError(f"{where} {'NaN' if np.isnan(value) else value}, not finite")
        low, high = float(self.box.low[column]), float(self.box.high[column])
        raise ParameterError(f"{where} {value}, outside its range [{low}, {high}]")
