"""`Observer`: the field and the outputs from sensor readings, at unknown parameters."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rbeim import storage
from rbeim.errors import FileError, InputError, RbeimWarning, SolveError
from rbeim.online.sensing.contents import ObserverContents, from_tree, to_tree
from rbeim.online.sensing.observation import Observation
from rbeim.online.sensing.recovery import Recoveries
from rbeim.online.text import Rows, html_table, plain_table

KIND = "sensor observer"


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


class Observer:
    """Sensors and the modes that they determine, from `build_observer` or `load_observer`.

    points, components, radius: where each sensor stands and what it reads, in the readings' order.
    noise, parameters: each reading's standard deviation and the model's ranges; or both None.
    size: the number of modes.
    outputs, omitted_outputs: the model's outputs that it gives, and the others.
    lebesgue_constant: from exact readings of any field, the L² error is at most this many times
        the field's distance from the modes. With `noise` there is no such bound: it is infinite.
    """

    def __init__(self, contents: ObserverContents) -> None:
        self._contents, self._recoveries = contents, Recoveries(contents)
        self.points, self.components = contents.points.copy(), contents.components.copy()
        self.radius, self.lebesgue_constant = contents.radius, contents.lebesgue_constant
        self.outputs, self.omitted_outputs = tuple(contents.outputs), tuple(contents.omitted)
        self.noise = None if contents.noise is None else contents.noise.copy()
        self.parameters = None if contents.prior is None else contents.prior.parameters
        self.size = contents.mode_readings.shape[1]

    @property
    def amplification(self) -> float:
        """As in an `Observation` with every sensor alive."""
        return float(self._recoveries.whole.figures[0, 0])

    @property
    def noise_free_error(self) -> float:
        """As in an `Observation` with every sensor alive."""
        return float(self._recoveries.whole.figures[1, 0])

    def _around_the_dead(self, rows: np.ndarray, single: bool) -> np.ndarray:
        for row, sensor in np.argwhere(np.isinf(rows))[:1]:
            raise InputError(
                f"the reading of sensor {sensor} in row {row} is infinite; NaN marks a dead sensor"
            )
        estimates = self._recoveries.estimate(rows)
        if len(failed := np.flatnonzero(np.isnan(estimates[:, 0]))):
            cause = "every sensor that sees the field is dead"
            if single:
                raise SolveError(cause)
            message = f"{len(failed)} of {len(rows)} rows are NaN; in row {failed[0]}, {cause}"
            warnings.warn(message, RbeimWarning, stacklevel=3)
        return estimates

    def _check_misfits(self, misfits: np.ndarray, single: bool) -> None:
        if len(strange := np.flatnonzero(misfits > self._contents.misfit_limit)):
            which = f" of {len(strange)} of {len(misfits)} rows, first row {strange[0]},"
            warnings.warn(
                f"the readings{'' if single else which} fit no state of the model: they are "
                f"{misfits[strange[0]]:.3g} standard deviations away, so the errors given are too "
                "small. Check the units, `noise`, and `residuals` for a faulty sensor.",
                RbeimWarning,
                stacklevel=3,
            )

    def observe(self, readings: Any) -> Observation:
        """From one reading for each sensor, or from rows of them. NaN marks a dead sensor.

        If no living sensor sees the field, a single set raises. In a batch that row is marked in
        `failed`, with a warning, and the others are kept. An observer that knows its noise warns
        of readings that no state of the model explains.
        """
        values = _vectors(readings, len(self.points), "readings", "sensor").copy()
        single = values.ndim == 1
        rows = values[None] if single else values
        if np.isfinite(rows).all():
            estimates = self._recoveries.whole.estimate(rows)
        else:
            estimates = self._around_the_dead(rows, single)
        if self.noise is not None:
            self._check_misfits(estimates[:, -1], single)
        return Observation(self._recoveries, values, estimates[0] if single else estimates)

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
        storage.write(path, KIND, to_tree(self._contents))

    def export(
        self,
        path: storage.PathLike,
        *,
        field: bool = False,
        platforms: str | Sequence[str] | None = None,
    ) -> None:
        """Write the observer as plain C or as an FMU, as `Model.export` writes a model."""
        from rbeim.online.export.files import export_observer

        export_observer(self._contents, self._rows(), self.amplification, path, field, platforms)

    def __reduce__(self) -> tuple[Any, ...]:
        return Observer, (self._contents,)

    def _rows(self) -> Rows:
        kind = f"means within {self.radius:g}" if self.radius else "point values"
        rows = [
            ("sensors", f"{len(self.points)} {kind}, for {self.size} modes"),
            ("outputs", ", ".join(self.outputs) or "none"),
            ("noise-free error", f"{self.noise_free_error:.3g} in the L2 norm"),
            ("amplification", f"{self.amplification:.3g}"),
        ]
        if self.noise is None:
            rows.append(("Lebesgue constant", f"{self.lebesgue_constant:.3g}"))
        else:
            ends = np.unique([self.noise.min(), self.noise.max()])
            rows.append(("noise", " to ".join(f"{end:.3g}" for end in ends)))
        omitted = ", ".join(self.omitted_outputs)
        return [*rows, ("omitted outputs", omitted)] if omitted else rows

    def __repr__(self) -> str:
        return "Observer\n  " + plain_table(self._rows()).replace("\n", "\n  ")

    def _repr_html_(self) -> str:
        return html_table("Observer", self._rows())


def load_observer(path: storage.PathLike) -> Observer:
    """Open a saved observer. Its modes stay in the file until a field is asked for."""
    tree = storage.read(path, KIND)
    with storage.understanding(path):
        return Observer(from_tree(tree))
