"""Damped Newton, with continuation to fall back on: in the equation, and last in pseudo-time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.errors import SolveError
from rbeim.linalg.factor import SingularError, positive_factor
from rbeim.linalg.solvers import Solve
from rbeim.linalg.symmetry import symmetric_part
from rbeim.memory import TooLargeError

# Gives the residual at the unknowns and, when asked, its Jacobian.
Equation = Callable[[np.ndarray, bool], tuple[np.ndarray, Any]]
Family = Callable[[float, np.ndarray, bool], tuple[np.ndarray, Any]]
Chooser = Callable[[Any], Solve]

_STEPS = 60
_CONVERGED = 1e-11  # the relative size of a last step
_CHORD = 1e-3  # after a step this short, which lowers the residual so much, the factor serves again
_STALLED = 1e-8  # a step this short that does not lower the residual has met round-off
_SMALL_RESIDUAL = 1e-9  # beside |J||u|: a short step alone proves nothing where J is huge
_ROUND_OFF = 1e-15  # a residual this small beside |J||u| cannot be lowered, whatever the step
_DESCENT = 1e-4  # Armijo's constant
_SHORTEST = 1e-9  # of a damped step, beside the full one
_NEAR_STEPS = 15  # from a start that should be close to the root
_ANCHOR = 1e-6  # keeps the inertia regular where no value is fixed
_PSEUDO_STEPS = 400  # a step gains about a factor e on an Arrhenius law, and some are rejected
_REMAINDER = 0.5  # what a pseudo-time step's linearisation may miss, beside the residual
_SETTLED = 0.1  # with so little inertia beside the residual, such a step is nearly Newton's
_HARDLY_DAMPED = 0.4  # of the full step: it may be halved once
_RAMP_STEPS = 60
_LOAD_STEPS = 200
_SHORT_LOAD_STEP = 1e-3  # beside the load so far
_SHORTEST_OF_LOAD_STEP = 0.1  # a load step is cut before a Newton step in it is shortened more
_STRAYING = 1.0  # how far Newton's method may go on from its first iterate, beside the load step


def _is_positive(jacobian: Any) -> bool:
    """Of its symmetric part. Where no factor can tell, it is taken to be."""
    try:
        return positive_factor(symmetric_part(jacobian)) is not None
    except TooLargeError:
        return True


def _size(residual: np.ndarray) -> float:
    return float(np.nan_to_num(np.linalg.norm(residual), nan=np.inf, posinf=np.inf))


@dataclass(frozen=True, eq=False)
class Newton:
    """`choose` gives the solver for a Jacobian. `fields` lists the unknowns of each field, which
    are measured apart so that their units do not matter. `noise` gives about the round-off that
    the residual has at some unknowns, where its coefficients cancel within themselves."""

    choose: Chooser
    fields: list[np.ndarray]
    noise: Callable[[np.ndarray], np.ndarray] = np.zeros_like

    def _by_field(self, vector: np.ndarray, order: float = 2) -> np.ndarray:
        sizes = [np.linalg.norm(vector[each], order) if len(each) else 0.0 for each in self.fields]
        return np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)

    def _damped(
        self,
        equation: Equation,
        u: np.ndarray,
        steps: int,
        path: list[np.ndarray] | None = None,
        shortest: float = _SHORTEST,
    ) -> np.ndarray | None:
        """With a `path`, which gets each iterate, a long step is shortened only where the equation
        has no value: one that turns a solid also stretches it, and so raises the residual."""
        tiny, is_fresh = np.finfo(float).tiny, True
        for _ in range(steps):
            residual, found = equation(u, is_fresh)
            if is_fresh:
                jacobian, solve = found, None  # frees the last factor
            if not residual.any():
                return u
            if not np.isfinite(_size(residual)) or not np.isfinite(jacobian.data).all():
                return None
            try:
                solve = solve or self.choose(jacobian)
                step = solve(-residual)
            except SingularError:
                return None
            sizes, magnitudes = self._by_field(residual), abs(jacobian)
            terms = self._by_field(magnitudes @ np.abs(u))
            changes = self._by_field(step, np.inf) / np.maximum(self._by_field(u, np.inf), tiny)
            changes[sizes <= _ROUND_OFF * terms] = 0.0
            change = changes.max() if (sizes <= _SMALL_RESIDUAL * terms).all() else np.inf
            scales = np.maximum(terms + self._by_field(magnitudes @ np.abs(step)), tiny)
            size, length = _size(sizes / scales), 1.0
            while (
                after := _size(self._by_field(equation(u + length * step, False)[0]) / scales)
            ) > (1 - _DESCENT * length) * size:
                if change <= _STALLED:
                    return u + step
                if (
                    length == 1
                    and (sizes <= self._by_field(self.noise(u)) + _ROUND_OFF * terms).all()
                ):
                    return u + step
                if path is not None and after < np.inf:
                    break
                length /= 2
                if length < (shortest if path is None else _SHORTEST_OF_LOAD_STEP):
                    return None
            u = u + length * step
            is_fresh = not (length == 1 and changes.max() <= _CHORD and after <= _CHORD * size)
            if path is not None:
                path.append(u)
            if change <= _CONVERGED:
                return u
        return None

    def _continued(self, family: Family, u: np.ndarray) -> np.ndarray | None:
        """Follow family(s) = 0 from s = 0, where u solves it, to s = 1."""
        reached, stride = 0.0, 0.25
        for _ in range(80):
            target = min(1.0, reached + stride)
            found = self._damped(partial(family, target), u, _NEAR_STEPS)
            if found is not None and target == 1:
                return found
            if found is not None:
                u, reached, stride = found, target, 2 * stride
            elif (stride := (target - reached) / 4) < 1e-5:
                break
        return None

    def nearby(self, equation: Equation, u: np.ndarray) -> np.ndarray | None:
        """The root, if a few steps reach it that need hardly any damping."""
        with np.errstate(all="ignore"):
            return self._damped(equation, u, _NEAR_STEPS, shortest=_HARDLY_DAMPED)

    def ramp(self, family: Family, u: np.ndarray) -> tuple[float, np.ndarray]:
        """Follow family(s) = 0 from its root u at s = 0 to s = 1, in steps that `nearby` can take.

        A flow changes with the logarithm of its Reynolds number, so the steps grow with s. It gives
        the s that it has reached, which is under 1 at a fold, and the root there.
        """
        reached, target = 0.0, 1.0
        for _ in range(_RAMP_STEPS):
            if (found := self.nearby(partial(family, target), u)) is None:
                target = reached + (target - reached) / 3
                if target < (1 + _SHORT_LOAD_STEP) * reached:
                    break
            elif target == 1:
                return target, found
            else:
                u, reached, target = found, target, min(1.0, target + 2 * (target - reached))
        return reached, u

    def _strays(self, before: np.ndarray, first: np.ndarray, root: np.ndarray) -> bool:
        """Whether a root is far from Newton's `first` iterate, beside its load step's length."""
        lengths = self._by_field(first - before)
        lengths = np.where(lengths > _STALLED * self._by_field(root), lengths, np.inf)
        return bool((self._by_field(root - first) > _STRAYING * lengths).any())

    def follow(self, family: Family, rest: np.ndarray, slope: np.ndarray) -> np.ndarray | None:
        """Step the load of a solid from family(0, rest) = 0 to s = 1, at first along a `slope`.

        A step is cut if Newton's method fails or strays, or if it ends where a tangent that was
        positive no longer is: it has then jumped past a bend of the path, as of a column that
        buckles. Only the shortest step may do either, as it must at a true bifurcation.
        """
        u, reached, stride = rest, 0.0, 1.0
        was_stable = cache(lambda: _is_positive(family(0.0, rest, True)[1]))
        is_watched = True
        with np.errstate(all="ignore"):
            for _ in range(_LOAD_STEPS):
                target, path = min(1.0, reached + stride), list[np.ndarray]()
                stride, equation = target - reached, partial(family, target)
                found = self._damped(equation, u + stride * slope, _NEAR_STEPS, path)
                is_short = stride < _SHORT_LOAD_STEP * max(reached, _SHORT_LOAD_STEP)
                if found is not None and path and not is_short and self._strays(u, path[0], found):
                    found = None
                if found is not None and is_watched and not _is_positive(equation(found, True)[1]):
                    is_watched = was_stable() and not is_short
                    found = None if is_watched else found
                if found is None and is_short:
                    break
                if found is None:
                    stride /= 4
                elif target == 1:
                    return found
                else:
                    u, slope, reached, stride = found, (found - u) / stride, target, 2 * stride
        return None

    def _inertia(self, jacobian: Any, gram: Any) -> Any:
        """A diffusion within each field, with the weights and the sign of the Jacobian's block.

        So it has the equation's own units, and a multiplier such as a pressure has none. Where the
        Jacobian has an empty row, `gram` stands in.
        """
        owners, diagonal = np.zeros(gram.shape[0]), jacobian.diagonal()
        signs = np.ones(gram.shape[0])
        for index, each in enumerate(self.fields):
            owners[each], signs[each] = index, np.sign(np.sign(diagonal[each]).sum()) or 1.0
        links = sparse.coo_array(abs(jacobian))
        empty = sparse.diags_array(1.0 * (links.sum(axis=1) == 0))
        links.data *= (owners[links.row] == owners[links.col]) & (links.row != links.col)
        links = (links + links.T) / 2
        dominant = (1 + _ANCHOR) * np.maximum(np.abs(diagonal), links.sum(axis=1))
        laplacian = sparse.diags_array(dominant) - links + empty @ gram @ empty
        return sparse.csr_array(sparse.diags_array(signs) @ laplacian)

    def _relaxed(self, equation: Equation, u: np.ndarray, gram: Any) -> np.ndarray | None:
        """Follow W du/dτ = −F(u) to rest, by steps (J + W/Δτ) s = −F, for an inertia W.

        This passes folds, where the residual must rise for a while, and a singular Jacobian. So a
        step is not judged by the residual: its linearisation must hold, and it must go with the
        flow, since one that is too long for a growing mode turns back to the fold. Hence it
        finds only stable solutions, and does not replace the other continuations.
        """
        tiny, moved, tried, provisional = np.finfo(float).tiny, True, False, True
        for _ in range(_PSEUDO_STEPS):
            if moved:
                residual, jacobian = equation(u, True)
                # An infinite slope, as of a root at 0, is left out: the step is explicit there.
                jacobian.data[~np.isfinite(jacobian.data)] = 0.0
                if provisional:
                    inertia, rate = self._inertia(jacobian, gram), 1.0  # the rate is 1/Δτ
                    provisional = not abs(jacobian).sum(axis=1).all()
            moved = False
            try:
                step = self.choose(jacobian + rate * inertia)(-residual)
            except SingularError:
                rate *= 4
                continue
            drag, sizes = rate * (inertia @ step), self._by_field(residual)
            terms = abs(jacobian) @ (np.abs(u) + np.abs(step)) + np.abs(drag)
            scales = np.maximum(self._by_field(terms) + sizes, tiny)
            size = _size(sizes / scales)
            missed = _size(self._by_field(equation(u + step, False)[0] + drag) / scales) / size
            powers = np.sign(inertia.diagonal()) * step * residual
            work = np.array([powers[each].sum() for each in self.fields])
            forward = np.sum(work / scales / np.maximum(self._by_field(step), tiny)) < 0
            if not (forward and missed <= _REMAINDER):
                if np.array_equal(u + step, u):
                    break
                rate *= 4
                continue
            u, rate = u + step, rate / (4 if missed < _REMAINDER / 8 else 1.5)
            settled = _size(self._by_field(drag) / scales) <= _SETTLED * size
            found = self._damped(equation, u, _NEAR_STEPS) if settled and not tried else None
            if found is not None:
                return found
            moved, tried = True, settled
        return self._damped(equation, u, _NEAR_STEPS) if tried else None

    def solve(self, equation: Equation, start: np.ndarray, gram: Any) -> np.ndarray:
        """A root of the equation. `gram` is a positive definite matrix to regularise with."""
        with np.errstate(all="ignore"):
            if not np.isfinite(_size(equation(start, False)[0])):
                start = start + 1.0  # a coefficient such as 1/u has no value at a start of zeros
            if (found := self._damped(equation, start, _STEPS)) is not None:
                return found
            first, slope = equation(start, True)
            if not np.isfinite(_size(first)):
                raise SolveError("a nonlinear coefficient is not finite at the initial guess")
            weight = np.nan_to_num(abs(slope).sum() / abs(gram).sum(), nan=0, posinf=0) or 1.0

            def load_steps(s: float, u: np.ndarray, derive: bool) -> tuple[np.ndarray, Any]:
                residual, jacobian = equation(u, derive)
                return residual - (1 - s) * first, jacobian

            def regularised(s: float, u: np.ndarray, derive: bool) -> tuple[np.ndarray, Any]:
                """Starts from a linear problem, and so copes with a singular first Jacobian."""
                residual, jacobian = equation(u, derive)
                pull = (1 - s) ** 4 * weight * gram
                return s * residual + pull @ (u - start), s * jacobian + pull if derive else None

            for family in (load_steps, regularised):
                if (found := self._continued(family, start)) is not None:
                    return found
            if (found := self._relaxed(equation, start, gram)) is not None:
                return found
        raise SolveError(
            "Newton's method did not converge, with damping or with continuation "
            f"(first residual {_size(first):.3g}); the problem may have no solution there"
        )
