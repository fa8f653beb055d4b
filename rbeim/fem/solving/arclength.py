"""Follow a branch of steady flows round its folds, by Keller's pseudo-arclength continuation.

A point of the branch is x = (u, log s), for the share s of the terms of degree two. Lengths are
relative to each field's size, so that units do not matter.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rbeim import interrupts
from rbeim.fem.solving.newton import Family, Newton
from rbeim.linalg.factor import SingularError

_STEPS = 400
_FIRST, _LONGEST, _SHORTEST = 0.05, 0.5, 1e-5  # of a step along the branch
_GROWTH = 1.5  # of the step, after one that has held
_CORRECTIONS = 5
_STRAYING = 0.2  # a longer correction, beside the step, may lead to another branch
_ON_BRANCH = 1e-3  # a last correction, beside the step
_LOST = 100.0  # a branch that has fallen back by this factor in s is given up


@dataclass(frozen=True, eq=False)
class Branch:
    """The roots of family(s, u), which is affine in s. Only the `measured` fields have a length."""

    method: Newton
    family: Family
    measured: list[np.ndarray]

    def _weights(self, x: np.ndarray) -> np.ndarray:
        weights = np.append(np.zeros(len(x) - 1), 1.0)
        for each in self.measured:
            weights[each] = 1 / (x[each] @ x[each] or np.inf)
        return weights

    def _linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's step at a fixed s, and the derivative of the root by log s."""
        u, s = x[:-1], np.exp(x[-1])
        residual, jacobian = self.family(s, u, True)
        if not np.isfinite(jacobian.data).all():
            raise SingularError("the Jacobian is not finite")
        solve, rate = self.method.choose(jacobian), self.family(2 * s, u, False)[0] - residual
        return np.append(solve(-residual), 0.0), np.append(solve(-rate), 1.0)

    def _step(
        self, x: np.ndarray, tangent: np.ndarray, length: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The point in the normal plane at that distance, and its tangent in the same sense."""
        weights = self._weights(x)
        x, normal = x + length * tangent / np.sqrt(weights @ tangent**2), weights * tangent
        for _ in range(_CORRECTIONS):
            try:
                step, slope = self._linearised(x)
            except SingularError:
                break
            correction = step - (normal @ step) / (normal @ slope) * slope
            x, size = x + correction, np.sqrt(weights @ correction**2)
            if size <= _ON_BRANCH * length:
                return x, np.sign(normal @ slope) * slope
            if not size <= _STRAYING * length:
                break
        return None

    def follow(self, s: float, u: np.ndarray) -> np.ndarray | None:
        """The first root at s = 1 along the branch, from a root u at some 0 < s < 1."""
        x, length = np.append(u, np.log(s)), _FIRST
        with np.errstate(all="ignore"):
            try:
                tangent = self._linearised(x)[1]
            except SingularError:
                return None
            for _ in range(_STEPS):
                interrupts.check()
                found = self._step(x, tangent, length)
                if found and found[0][-1] >= 0:
                    start = x + (found[0] - x) * x[-1] / (x[-1] - found[0][-1])
                    root = self.method.nearby(partial(self.family, 1.0), start[:-1])
                    if root is not None:
                        return root
                    found = None
                if found:
                    (x, tangent), length = found, min(_GROWTH * length, _LONGEST)
                else:
                    length /= 2
                if length < _SHORTEST or x[-1] < np.log(s / _LOST):
                    break
        return None
