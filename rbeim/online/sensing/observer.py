"""`Observer`: the field and the outputs from sensor readings, at unknown parameters."""

import warnings
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from rbeim import storage
from rbeim.errors import FileError, InputError, RbeimWarning, SolveError
from rbeim.online.sensing.contents import ObserverContents, from_tree, to_tree
from rbeim.online.sensing.recovery import Recovery, recover
from rbeim.online.text import Rows, html_table, plain_table

_KIND = "sensor observer"
_REMEMBERED_PATTERNS = 256


def _vectors(given: Any, length: int, name: str, entry: str) -> np.ndarray:
    """One vector or several as rows. Masked entries become NaN."""
    try:
        array = np.asarray(given)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be real numbers of one shape, not {given!r:.80}")
    if array.ndim not in (1, 2) or array.shape[-1] != length:
        raise InputError(
            f"{name} must have one value for each {entry}: the shape ({length},) or "
            f"(n, {length}), not {array.shape}"
        )
    array = array.astype(float, copy=False)
    return np.where(given.mask, np.nan, array) if isinstance(given, np.ma.MaskedArray) else array


@dataclass(frozen=True, eq=False, repr=False)
class Observation:
    """What one set of readings gives. For a batch, every member has a leading axis.

    The figures are those of the sensors that were alive, and the field's are in the L² norm.
    """

    _contents: ObserverContents
    _readings: np.ndarray
    _coefficients: np.ndarray
    _figures: np.ndarray

    def _by_output(self, values: np.ndarray) -> dict[str, Any]:
        columns = values.tolist() if values.ndim == 1 else values.T
        return dict(zip(self._contents.outputs, columns, strict=True))

    @property
    def outputs(self) -> dict[str, Any]:
        return self._by_output(self._coefficients @ self._contents.mode_outputs.T)

    @property
    def amplification(self) -> Any:
        """The root mean square error that independent noise of standard deviation 1 causes."""
        return self._figures[..., 0, 0][()]

    @property
    def output_amplifications(self) -> dict[str, Any]:
        return self._by_output(self._figures[..., 0, 1:])

    @property
    def noise_free_error(self) -> Any:
        """The largest error from exact readings, over a sample of the model's fields."""
        return self._figures[..., 1, 0][()]

    @property
    def noise_free_output_errors(self) -> dict[str, Any]:
        return self._by_output(self._figures[..., 1, 1:])

    @property
    def residuals(self) -> np.ndarray:
        """Each reading less that of the recovered field. A faulty sensor shows here."""
        return self._readings - self._coefficients @ self._contents.mode_readings.T

    @property
    def failed(self) -> Any:
        """True for a row whose living sensors see nothing. All its numbers are NaN."""
        return np.isnan(self.amplification)

    def field(self, row: int | None = None) -> np.ndarray:
        """The field over all dofs; of a batch, that of one `row` or of all."""
        coefficients = self._coefficients
        if row is not None:
            count = len(coefficients) if coefficients.ndim == 2 else 0
            if not isinstance(row, int | np.integer) or not -count <= row < count:
                raise InputError(f"there is no row {row!r} in a batch of {count}")
            coefficients = coefficients[int(row)]
        return coefficients @ self._contents.modes.read()

    def __repr__(self) -> str:
        if self._coefficients.ndim == 2:
            return f"<Observation: {len(self._coefficients)} rows; {self.failed.sum()} failed>"
        outputs = "".join(f"{name} = {value:.8g}; " for name, value in self.outputs.items())
        return f"<Observation: {outputs}amplification = {self.amplification:.3g}>"


class Observer:
    """Sensors and the modes that they determine, from `build_observer` or `load_observer`.

    points, components, radius: where each sensor stands and what it reads, in the readings' order.
    size: the number of modes.
    outputs, omitted_outputs: the model's outputs that the field determines, and the others.
    amplification, noise_free_error: as in an `Observation` with every sensor alive.
    lebesgue_constant: from exact readings of any field, the L² error is at most this many times
        the field's distance from the modes.
    """

    def __init__(self, contents: ObserverContents) -> None:
        self._contents = contents
        self.points, self.components = contents.points.copy(), contents.components.copy()
        self.radius, self.lebesgue_constant = contents.radius, contents.lebesgue_constant
        self.outputs, self.omitted_outputs = tuple(contents.outputs), tuple(contents.omitted)
        self.size = contents.mode_readings.shape[1]
        whole = recover(contents, np.ones(len(self.points), bool), np.inf)
        assert whole is not None
        whole.figures.flags.writeable = False  # every observation shares them
        self._whole = whole
        self.amplification, self.noise_free_error = whole.figures[:, 0].tolist()
        self._without = lru_cache(_REMEMBERED_PATTERNS)(self._recover)

    def _recover(self, dead: bytes) -> Recovery | None:
        return recover(self._contents, ~np.frombuffer(dead, bool), self.amplification)

    def _around_the_dead(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        for row, sensor in np.argwhere(np.isinf(rows))[:1]:
            raise InputError(
                f"the reading of sensor {sensor} in row {row} is infinite; NaN marks a dead sensor"
            )
        dead = np.isnan(rows)
        patterns: dict[bytes, list[int]] = {}
        for index, pattern in enumerate(dead):
            patterns.setdefault(pattern.tobytes(), []).append(index)
        values = np.where(dead, 0.0, rows)
        coefficients = np.full((len(rows), self.size), np.nan)
        figures = np.full((len(rows), *self._whole.figures.shape), np.nan)
        for key, members in patterns.items():
            if recovery := self._without(key):
                coefficients[members] = values[members] @ recovery.inverse.T
                figures[members] = recovery.figures
        return coefficients, figures

    def observe(self, readings: Any) -> Observation:
        """From one reading for each sensor, or from rows of them. NaN marks a dead sensor.

        If no living sensor sees the field, a single set raises. In a batch that row is marked in
        `failed`, with a warning, and the others are kept.
        """
        values = _vectors(readings, len(self.points), "readings", "sensor").copy()
        if np.isfinite(values).all():
            figures = self._whole.figures
            if values.ndim == 2:
                figures = np.broadcast_to(figures, (len(values), *figures.shape))
            return Observation(self._contents, values, values @ self._whole.inverse.T, figures)
        coefficients, figures = self._around_the_dead(np.atleast_2d(values))
        failed = np.flatnonzero(np.isnan(figures[:, 0, 0]))
        cause = "every sensor that sees the field is dead"
        if values.ndim == 1:
            if len(failed):
                raise SolveError(cause)
            return Observation(self._contents, values, coefficients[0], figures[0])
        if len(failed):
            message = f"{len(failed)} of {len(values)} rows are NaN; in row {failed[0]}, {cause}"
            warnings.warn(message, RbeimWarning, stacklevel=2)
        return Observation(self._contents, values, coefficients, figures)

    @cached_property
    def _sensors(self) -> Any:
        from scipy import sparse  # slow to import, and `observe` never needs it

        contents = self._contents
        dofs, shape = contents.sensor_dofs.read(), (len(self.points), contents.modes.shape[1])
        if ((dofs < 0) | (dofs >= shape[1])).any():
            raise FileError("the observer's file is not valid: a sensor reads an unknown dof")
        return sparse.csr_array(
            (contents.sensor_weights.read(), dofs, contents.sensor_starts), shape
        )

    def measure(self, field: Any) -> np.ndarray:
        """The exact readings of a field over all dofs, or of several as rows."""
        values = _vectors(field, self._contents.modes.shape[1], "field", "dof")
        return np.asarray(self._sensors @ values.T).T

    def save(self, path: storage.PathLike) -> None:
        """Write one HDF5 file, which needs no model beside it."""
        storage.write(path, _KIND, to_tree(self._contents))

    def __reduce__(self) -> tuple[Any, ...]:
        return Observer, (self._contents,)

    def _rows(self) -> Rows:
        kind = f"means within {self.radius:g}" if self.radius else "point values"
        rows = [
            ("sensors", f"{len(self.points)} {kind}, for {self.size} modes"),
            ("outputs", ", ".join(self.outputs) or "none"),
            ("noise-free error", f"{self.noise_free_error:.3g} in the L2 norm"),
            ("amplification", f"{self.amplification:.3g}"),
            ("Lebesgue constant", f"{self.lebesgue_constant:.3g}"),
        ]
        omitted = ", ".join(self.omitted_outputs)
        return [*rows, ("omitted outputs", omitted)] if omitted else rows

    def __repr__(self) -> str:
        return "Observer\n  " + plain_table(self._rows()).replace("\n", "\n  ")

    def _repr_html_(self) -> str:
        return html_table("Observer", self._rows())


def load_observer(path: storage.PathLike) -> Observer:
    """Open a saved observer. Its modes stay in the file until a field is asked for."""
    tree = storage.read(path, _KIND)
    with storage.understanding(path):
        return Observer(from_tree(tree))
