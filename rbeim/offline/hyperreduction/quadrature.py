"""Empirical quadrature: a few of a law's points, with new weights that are not negative.

Such a rule keeps the law's energy, and so its stability (Farhat, Chapman and Avery). It is fitted
to the reduced residuals of the snapshots, each times its inverse Jacobian, so that what the rule
misses is the relative error that it causes in the solution (Yano and Patera).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rbeim.fem import truth
from rbeim.fem.groups import Group, Law, Role
from rbeim.fem.solving.nonlinear import with_last_digits_changed
from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.hyperreduction.interpolation import Interpolation
from rbeim.offline.hyperreduction.nonnegative import Nonnegative
from rbeim.online.kernels.data.layout import Orientation

MAX_POINTS = 2000
_CANDIDATES = 6000  # of a law's points, among which a rule is chosen
_TABLE_NUMBERS = 2**25  # in the table of all candidates against all the samples' residuals
_FINER = 5  # how many times more accurate the rule of the estimate is than that of the solve,
_SPARE_SHARE = 0.25  # with at least this share more points
_SHAKING = 5  # a sample is moved at random by this many times the accuracy, to fit the tangent too
_NOISE_COVER = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Rule(Interpolation):
    """The `weights` of the solve's rule and of the estimate's, as (2, points). The solve's points
    come first. Each point has a reading for each of the law's components."""

    points: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, law: Law, points: np.ndarray, weights: np.ndarray) -> "Rule":
        order = np.argsort(weights[0] == 0, kind="stable")
        count, used = len(law.tests), int((weights[0] > 0).sum())
        starts, shape = (
            np.arange(count * len(points) + 1) // count,
            (count * len(points), len(law.measure)),
        )
        functionals = sparse.csr_array((np.ones(len(points)), points[order], starts), shape)
        sizes = count * used, count * used, count * len(points)
        basis = np.empty((len(law.measure), 0))
        return cls(basis, functionals, *sizes, points=points[order], weights=weights[:, order])

    def loads(self, law: Law, tests: np.ndarray, *, fine: bool) -> np.ndarray:
        """What each reading adds to the load that is tested with the rows `tests` over all dofs."""
        count = (self.fine if fine else self.readings) // len(law.tests)
        jets = law.state_at(self.points[:count], tests.T)[:, law.tests]
        return (-self.weights[int(fine), :count, None, None] * jets).reshape(
            count * len(law.tests), len(tests)
        )


class Sample(NamedTuple):
    """A state `u` over all dofs at a `point`, and what each field's error is relative to."""

    point: np.ndarray
    u: np.ndarray
    scales: np.ndarray


class RuleFitter:
    """Fits rules on `samples`, for any part of the `modes`, which are rows over all dofs.

    `noise` is about the error that round-off within the laws causes in each field.
    """

    def __init__(
        self,
        fom: FullOrderModel,
        samples: list[Sample],
        modes: np.ndarray,
        generator: np.random.Generator,
    ) -> None:
        self.fom, self.samples, self.modes, self.generator = fom, samples, modes, generator
        self.laws = [group for group in fom.system.groups if isinstance(group, Law)]
        self.fields = fom.fields_of(modes[:, fom.system.free])
        self._images = (fom.product.matrix @ modes.T).T
        self.tests = fom.tests(modes)
        self.jacobians = [self._jacobian(each) for each in samples]
        self.noise = np.zeros(fom.frame.fields)
        for sample, jacobian in zip(samples, self.jacobians, strict=True):
            change = _inverse(jacobian) @ (self.tests @ self._round_off(sample))
            sizes = np.sqrt(np.bincount(self.fields, change**2, len(self.noise)))
            self.noise = np.maximum(self.noise, _NOISE_COVER * sizes)

    def orientation(self, kept: np.ndarray) -> Orientation:
        """That which all the samples' Jacobians have on the `kept` modes."""
        signs = {np.linalg.slogdet(each[np.ix_(kept, kept)])[0] for each in self.jacobians}
        if signs not in ({1}, {-1}):
            return Orientation.ANY
        return Orientation.POSITIVE if signs == {1} else Orientation.NEGATIVE

    def _jacobian(self, sample: Sample) -> np.ndarray:
        """On the modes. In time it has the mass over the end time, as the estimate does."""
        system = self.fom.system
        with np.errstate(all="ignore"):
            matrix = truth.jacobian(system, sample.point, sample.u)
        matrix.data[~np.isfinite(matrix.data)] = 0.0
        if system.evolution:
            matrix = matrix + system.assemble(Role.MASS, sample.point) / system.evolution.end
        reduced = self.tests @ (matrix @ self.modes.T)
        means = system.assemble(Role.MEAN, sample.point)[None]
        return np.asarray(reduced + self.fom.mean_terms(means, self.modes, self.modes)[0].T)

    def _flux(self, law: Group, point: np.ndarray, u: np.ndarray) -> np.ndarray:
        return law.tape.values(point, self.fom.system.externals, law.data, law.state(u))

    def _round_off(self, sample: Sample) -> np.ndarray:
        total = np.zeros(len(sample.u))
        for law in self.laws:
            one, other = (
                self._flux(each, sample.point, sample.u)
                for each in (law, with_last_digits_changed(law))
            )
            total += law.vector(np.nan_to_num(one - other, posinf=0, neginf=0))
        return total

    def _fluxes(self, sample: Sample, kept: np.ndarray, moves: np.ndarray) -> list[np.ndarray]:
        """Of each law, at the sample as the `kept` modes see it, shaken by `moves` along them."""
        u, basis = sample.u, self.modes[kept]
        projected = u + (self._images[kept] @ u + moves) @ basis - (self._images @ u) @ self.modes
        fluxes = [self._flux(law, sample.point, projected) for law in self.laws]
        if all(np.isfinite(each).all() for each in fluxes):
            return fluxes
        return [self._flux(law, sample.point, u) for law in self.laws]

    def _candidates(self, law: Law, basis: np.ndarray, most: int) -> np.ndarray:
        """All points, or else a draw that favours those with a large share in the samples."""
        if len(law.measure) <= most:
            return np.arange(len(law.measure))
        shares = np.zeros(len(law.measure))
        for sample in self.samples:
            squares = np.sum(self._flux(law, sample.point, sample.u) ** 2, axis=0)
            shares = np.maximum(shares, squares / (squares @ np.abs(law.measure) or 1.0))
        slopes = sum(np.sum(law.state(mode)[law.tests] ** 2, axis=0) for mode in basis)
        odds = np.abs(law.measure) * np.sqrt(shares * slopes)
        odds += odds.mean() or 1.0
        return np.sort(np.argsort(self.generator.exponential(size=len(odds)) / odds)[:most])

    def fit(self, kept: np.ndarray, level: float) -> list[Rule]:
        """For the `kept` modes, rules with a relative error of `level` in the worst sample."""
        basis, fields, count = self.modes[kept], self.fields[kept], len(self.samples)
        most = min(_CANDIDATES, max(_TABLE_NUMBERS // (count * len(kept)), MAX_POINTS))
        points = [self._candidates(law, basis, most) for law in self.laws]
        tests = [
            law.state_at(p, self.tests[kept].T)[:, law.tests]
            for law, p in zip(self.laws, points, strict=True)
        ]
        ends = np.cumsum([0, *map(len, points)])
        table, target = np.empty((ends[-1], count, len(kept))), np.zeros((count, len(kept)))
        for index, (sample, jacobian) in enumerate(zip(self.samples, self.jacobians, strict=True)):
            scales = np.maximum(sample.scales, _FINER * self.noise / level)[fields]
            inverse = (
                _inverse(jacobian[np.ix_(kept, kept)])
                / np.where(scales > 0, scales, np.inf)[:, None]
            )
            moves = _SHAKING * level * scales * self.generator.standard_normal(len(kept))
            fluxes = self._fluxes(sample, kept, moves / np.sqrt(len(kept)))
            for number, (law, flux) in enumerate(zip(self.laws, fluxes, strict=True)):
                terms = np.einsum("ap,pan->pn", flux[:, points[number]], tests[number])
                table[ends[number] : ends[number + 1], index] = terms @ inverse.T
                target[index] += inverse @ (self.tests[kept] @ law.vector(flux))
        weights = _two_rules(
            Nonnegative(table.reshape(len(table), -1), target.ravel()), count, level
        )
        rules = []
        for law, chosen, start in zip(self.laws, points, ends, strict=False):
            own = weights[:, start : start + len(chosen)]
            used = own.any(axis=0)
            rules.append(Rule.of(law, chosen[used], own[:, used]))
        return rules


def _inverse(jacobian: np.ndarray) -> np.ndarray:
    """Rows and columns are balanced first, since the fields differ in their units."""
    rows = np.abs(jacobian).max(axis=1, initial=0.0)
    rows = np.where(rows > 0, rows, 1.0)
    columns = np.abs(jacobian / rows[:, None]).max(axis=0, initial=0.0)
    columns = np.where(columns > 0, columns, 1.0)
    return np.linalg.pinv(jacobian / rows[:, None] / columns, rcond=1e-14) / columns[:, None] / rows


def _two_rules(fit: Nonnegative, samples: int, level: float) -> np.ndarray:
    """The weights of all candidates in the solve's rule and in the estimate's."""
    weights = np.zeros((2, len(fit.columns)))

    def worst(residual: np.ndarray) -> float:
        return float(np.linalg.norm(residual.reshape(samples, -1), axis=1).max())

    fit.fit(lambda residual: worst(residual) <= level, int(MAX_POINTS / (1 + _SPARE_SHARE)))
    weights[0, fit.chosen], least = fit.weights, (1 + _SPARE_SHARE) * len(fit.chosen)
    fit.fit(lambda left: worst(left) <= level / _FINER and len(fit.chosen) > least, MAX_POINTS)
    weights[1, fit.chosen] = fit.weights
    return weights
