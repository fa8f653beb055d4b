"""The outputs' error figures in the units of `tol`."""

import numpy as np

from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.running.snapshots import Snapshots
from rbeim.online.engine import Engine
from rbeim.online.kernels.data.layout import Figure

# An estimate is held this much under `tol`, for the margins that an output gets after training.
_HEADROOM = 1.25
_DOUBT = 10.0  # the estimate of a rough model may be this much too small
_FAINT = 1e-150  # stands for the size of an output that has been zero so far


class OutputSizes:
    """`sizes` are lower bounds on each output's largest modulus over the box and over time.

    They grow with each full solution and each sweep, so a figure that has passed still does.
    Training multiplies the figures by `caution`.
    """

    def __init__(self, fom: FullOrderModel, snapshots: Snapshots) -> None:
        self.fom, imaginary = fom, fom.frame.imaginary
        self.owners = np.cumsum(1 - imaginary) - 1  # the output that each real number is a part of
        self.sizes = np.zeros(self.owners.max(initial=-1) + 1)
        waiting = fom.system.groups[fom.frame.nonlinear : fom.frame.stateful]
        self.waiting = np.unique(self.owners[[group.output for group in waiting]])
        self.caution = 1.0 if fom.frame.exact else _HEADROOM
        self.see(fom.system.space.reference, snapshots.one(fom.system.space.reference))

    def _moduli(self, values: np.ndarray) -> np.ndarray:
        """From (..., real outputs, states)."""
        firsts = np.flatnonzero(self.fom.frame.imaginary == 0)
        return np.hypot.reduceat(np.abs(values), firsts, axis=-2)

    def see(self, row: np.ndarray, u: np.ndarray) -> None:
        """Take in a full solution."""
        moduli = self._moduli(self.fom.system.output_series(row, u))
        self.sizes = np.fmax(self.sizes, moduli.max(axis=1))

    def figures(self, engine: Engine, results: np.ndarray) -> np.ndarray:
        """Of each output at its worst step, as (rows, outputs). A row that failed has NaN."""
        values, errors = (self._moduli(engine.section(results, index)) for index in (0, 1))
        if not self.fom.options.relative:
            return np.asarray(errors.max(axis=2))
        with np.errstate(all="ignore"):
            least = values - (1.0 if self.fom.frame.exact else _DOUBT) * errors
            self.sizes = np.fmax(self.sizes, np.fmax.reduce(least, axis=(0, 2), initial=0.0))
            errors = errors.max(axis=2)
            return np.where(errors == 0, 0.0, errors / np.maximum(self.sizes, _FAINT))

    def ratios(self, engine: Engine, results: np.ndarray) -> np.ndarray:
        """For each row, the largest figure of an output over the largest of a field.

        An output whose weight reads the solution is interpolated only once the basis is complete.
        Until then the fields' own figures stand for it.
        """
        wanted = Figure.RELATIVE if self.fom.options.relative else Figure.ERROR
        figures = self.figures(engine, results)
        figures[:, self.waiting] = 0.0
        with np.errstate(all="ignore"):
            ratios = figures.max(axis=1) / engine.by_field(results, wanted).max(axis=1)
        ratios = np.where(np.isfinite(ratios) & (ratios > 0), ratios, 1.0)
        return self.caution * np.maximum(ratios, 1.0 if len(self.waiting) else 0.0)
