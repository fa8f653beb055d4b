"""`Observation`: the field, the outputs and the parameters that readings give."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from rbeim.errors import InputError, SolveError
from rbeim.online.sensing.contents import ObserverContents
from rbeim.online.sensing.posterior import fine_rule
from rbeim.online.sensing.recovery import Recoveries
from rbeim.parameters import Space
from rbeim.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from rbeim.online.pictures.display import Display, Picture

_UNIFORM_DEVIATION = 12**-0.5  # of a parameter in unit coordinates, before any reading

_DISPLAYS: "WeakKeyDictionary[ObserverContents, Display]" = WeakKeyDictionary()


class Observation:
    """What one set of readings gives. For a batch, every member has a leading axis.

    The figures are those of the sensors that were alive, and the field's are in the L² norm.
    `error`, `output_errors` and the members about parameters need an observer built with `noise=`.
    """

    def __init__(self, recoveries: Recoveries, readings: np.ndarray, estimates: np.ndarray) -> None:
        self._recoveries, self._contents = recoveries, recoveries.contents
        self._readings, self._estimates = readings, estimates

    @property
    def _coefficients(self) -> np.ndarray:
        return self._estimates[..., : self._contents.modes.shape[0]]

    @cached_property
    def _figures(self) -> np.ndarray:
        figures = self._recoveries.figures(np.atleast_2d(self._readings))
        return figures if self._readings.ndim == 2 else figures[0]

    def _by_output(self, values: np.ndarray) -> dict[str, Any]:
        """From the leading columns."""
        names = self._contents.outputs
        values = values[..., : len(names)]
        return dict(
            zip(names, values.tolist() if values.ndim == 1 else values.T.copy(), strict=True)
        )

    def _posterior(self, wanted: str) -> tuple[Space, np.ndarray, np.ndarray]:
        """The ranges, the parameters' means in unit coordinates, and all figures' deviations."""
        prior = self._contents.prior
        if prior is None:
            raise InputError(
                f"{wanted} needs the readings' standard deviation, which this observer does not "
                "know: make it with build_observer(model, noise=...)"
            )
        space, end = prior.parameters, prior.targets.shape[1]
        return (
            space,
            self._estimates[..., end - space.dimension : end],
            self._estimates[..., end:-1],
        )

    @staticmethod
    def _by_parameter(space: Space, values: np.ndarray) -> dict[str, Any]:
        return {name: part.T for name, part in space.named(values.T).items()}

    @property
    def outputs(self) -> dict[str, Any]:
        """The value of each output, by name."""
        return self._by_output(self._estimates[..., self._contents.modes.shape[0] :])

    @property
    def output_errors(self) -> dict[str, Any]:
        """The standard deviation of each output, given the readings. It is no bound."""
        return self._by_output(self._posterior("output_errors")[2][..., 1:])

    @property
    def error(self) -> Any:
        """The root mean square error of the field, given the readings."""
        return self._posterior("error")[2][..., 0][()]

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's mean in its own scale, given the readings, and within its range."""
        space, means, _ = self._posterior("estimating the parameters")
        return self._by_parameter(space, space.box.from_unit(means))

    @property
    def parameter_errors(self) -> dict[str, Any]:
        """The root mean square error of each of `parameters`, in its own units."""
        space, means, deviations = self._posterior("parameter_errors")
        box, means, deviations = (
            space.box,
            np.clip(means, 0, 1),
            deviations[..., -space.dimension :],
        )
        # On a log scale: the error of exp(normal), kept within the range, by quadrature.
        nodes, weights = fine_rule()
        misses = box.from_unit(means + np.multiply.outer(nodes, deviations)) - box.from_unit(means)
        skewed = np.sqrt(np.tensordot(weights, misses**2, 1))
        errors = np.where(box.logarithmic, skewed, deviations * (box.high - box.low))
        return self._by_parameter(space, errors)

    @property
    def parameter_spreads(self) -> dict[str, Any]:
        """Each parameter's standard deviation in its own scale, over that of its whole range:
        near 0 if the readings determine it, and near 1 if they do not."""
        space, _, deviations = self._posterior("parameter_spreads")
        return self._by_parameter(space, deviations[..., -space.dimension :] / _UNIFORM_DEVIATION)

    @property
    def amplification(self) -> Any:
        """The root mean square error that independent noise causes, per unit of its deviation."""
        return self._figures[..., 0, 0][()]

    @property
    def output_amplifications(self) -> dict[str, Any]:
        """The same as `amplification` for each output, by name."""
        return self._by_output(self._figures[..., 0, 1:])

    @property
    def noise_free_error(self) -> Any:
        """The largest error from exact readings, over a sample of the model's fields."""
        return self._figures[..., 1, 0][()]

    @property
    def noise_free_output_errors(self) -> dict[str, Any]:
        """The same as `noise_free_error` for each output, by name."""
        return self._by_output(self._figures[..., 1, 1:])

    @property
    def residuals(self) -> np.ndarray:
        """Each reading less that of the recovered field. A faulty sensor shows here."""
        return self._readings - self._coefficients @ self._contents.mode_readings.T

    @property
    def failed(self) -> Any:
        """True for a row whose living sensors see nothing. All its numbers are NaN."""
        return np.isnan(self._estimates[..., 0])

    def _checked_row(self, row: Any) -> int:
        count = len(self._estimates) if self._estimates.ndim == 2 else 0
        if not isinstance(row, int | np.integer) or not -count <= row < count:
            raise InputError(f"there is no row {row!r} in a batch of {count}")
        return int(row)

    def field(self, row: int | None = None) -> np.ndarray:
        """The field over all dofs; of a batch, that of one `row` or of all."""
        chosen = self._coefficients if row is None else self._coefficients[self._checked_row(row)]
        return chosen @ self._contents.modes.read()

    def __getitem__(self, row: int) -> "Observation":
        """One row of a batch."""
        row = self._checked_row(row)
        if np.isnan(self._estimates[row, 0]):
            raise SolveError(f"row {row} has no answer; see `failed`")
        return Observation(self._recoveries, self._readings[row], self._estimates[row])

    def __iter__(self) -> Iterator["Observation"]:
        if self._estimates.ndim == 1:
            raise TypeError("only a batch of observations has rows")
        return (self[row] for row in range(len(self._estimates)))

    def _picture(self) -> "Picture":
        from rbeim.online.pictures.display import Picture, read_display

        contents = self._contents
        if contents.mesh is None:
            raise InputError(
                "this observer's file is of format 1 and holds no mesh, so its field cannot be "
                "drawn or exported: build the observer again. `field()` still gives the dofs."
            )
        if self._estimates.ndim == 2:
            raise InputError("a batch holds many fields: choose one, as in `seen[0].plot()`")
        if contents not in _DISPLAYS:
            _DISPLAYS[contents] = read_display(contents.mesh, contents.modes.shape[1])
        return Picture(_DISPLAYS[contents], None, lambda _: self.field())

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        component: int | str | None = None,
        colorbar: bool = True,
        **style: Any,
    ) -> "Axes":
        """Draw the field with Matplotlib and return the axis, as `Answer.plot` does."""
        from rbeim.online.pictures.drawing import plot

        if "step" in style:
            raise InputError("an observation is one instant, so it takes no step")
        return plot(self._picture(), ax, component, None, colorbar, style)

    def export(self, path: PathLike) -> None:
        """Write the field for ParaView, as .vtu, .xdmf or .pvd."""
        from rbeim.online.pictures.export import export

        export(self._picture(), path, None)

    def __repr__(self) -> str:
        if self._estimates.ndim == 2:
            return f"<Observation: {len(self._estimates)} rows; {self.failed.sum()} failed>"
        if self._contents.prior is None:
            outputs = "".join(f"{name} = {value:.8g}; " for name, value in self.outputs.items())
            return f"<Observation: {outputs}amplification = {self.amplification:.3g}>"
        errors = self.output_errors
        outputs = "".join(f"{k} = {v:.8g} ± {errors[k]:.2g}; " for k, v in self.outputs.items())
        return f"<Observation: {outputs}error = {self.error:.3g} (standard deviations)>"
