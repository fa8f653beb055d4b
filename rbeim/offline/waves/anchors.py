"""An inf-sup bound from anchors: parameters at which the spectrum is proven, each of which serves
those around it by a perturbation bound. Without damping one anchor serves a whole gap between two
resonances."""

from dataclasses import replace
from typing import Any

import numpy as np

from rbeim import interrupts
from rbeim.compiled import kernel
from rbeim.fem.waves.real_form import doubled
from rbeim.linalg import gaps, spectra
from rbeim.linalg.factor import SingularError, positive_factor
from rbeim.offline.certification.bounds import NoProofError
from rbeim.offline.parameter_space.training import mixture
from rbeim.offline.waves.decomposition import Decomposition, Part
from rbeim.offline.waves.rotation import as_pairs
from rbeim.online.kernels.data.layout import Anchor, Gap
from rbeim.online.kernels.errors.inf_sup import anchored_bound
from rbeim.online.kernels.errors.resonance import UNPROVEN

_SLACK = 1.3  # anchors overlap by so much, so that no row between the samples is left out
_SAMPLES, _NEIGHBOURS, _CLOSEST = 4096, 32, 1e-6  # a new anchor brings samples at all distances
# An anchor costs about three factors. This many unknowns times anchors are allowed, within limits.
_WORK, _ANCHOR_LIMITS = 2**22, (64, 512)
# From so many on, the rate at which they cover the box tells whether the limit will do. They need
# about this many times the count that leaves 1/e of it, along a line and in more parameters.
_FIRST_VERDICT, _OVERLAPS = 12, (1.5, 6.0)
_FLOOR = 0.25  # no part has less than this share of the norm, so that a weak one may vary freely
_REUSED = 0.8  # a norm's proof serves another one that it bounds to this share
_MOST_FAILURES = 8
# Damping may miss a mode, or vanish on a face of the box. An anchor as near to a resonance as the
# first of these brings so many samples, until one as near as the second shows that there is one.
_SUSPECT, _UNDAMPED, _SUSPECT_NEIGHBOURS = 3e-2, 1e-3, 512


@kernel
def _covered(c: Any, norms: Any, anchors: Any, ends: Any, two_sided: bool, out: Any) -> None:
    for row in range(len(c)):
        bound, nearness = anchored_bound(c[row], norms, anchors, ends, two_sided, _SLACK)
        out[row] = bound > 0 or (two_sided and nearness < UNPROVEN / 2)


def completed(parts: Decomposition) -> Decomposition:
    """With the inner product as a last part, times zero, if the others make no good norm."""
    scales = [each.is_semidefinite / abs(each.matrix).max() for each in parts.parts]
    if parts.semidefinite.all() and positive_factor(parts.combined(np.array(scales))):
        return parts
    return replace(parts, parts=[*parts.parts, Part(parts.product, 0 * parts.terms[0], True)])


class Anchors:
    """`rows` and `ends` are a frame's `anchors` and `gaps`. Round-off in the tests of each part may
    have changed it by its `noise`, in the inner product. `resonant` is whether the matrix may be
    singular in the box."""

    def __init__(self, parts: Decomposition, noise: np.ndarray) -> None:
        self.parts, self.noise, self.is_complex = parts, noise, parts.system.parts == 2
        self.two_sided = parts.is_symmetric and not parts.terms.imag.any()
        self.resonant = self.two_sided
        self.rows = np.zeros((0, len(Anchor), len(parts.parts)))
        self.ends = np.zeros((0, len(Gap)))
        self._sizes = np.array(
            [
                norm or spectra.largest(each.matrix, parts.product, parts.factor)[0]
                for each, norm in zip(parts.parts, parts.norms, strict=True)
            ]
        )
        self._diagonals = np.array([each.matrix.diagonal() for each in parts.parts])
        self._proven: list[tuple[np.ndarray, float]] = []  # (g, κ) with Σ g_j B_j ≥ κX

    def _norm(self, c: np.ndarray) -> tuple[np.ndarray, float] | None:
        """(g, κ) with g about |c|: the energy of an anchor, in which each part is of size 1."""
        parts, semidefinite = self.parts, self.parts.semidefinite
        g = np.abs(c) * semidefinite
        scale = max((g @ self._diagonals / parts.product.diagonal()).min(), *abs(c) * parts.norms)
        if self.two_sided and (inertia := (g * self._sizes)[c.real < 0].max(initial=0.0)):
            scale = min(scale, inertia)  # eigenvalues then show how near a resonance is
        g = np.maximum(g, _FLOOR * (scale or (g * self._sizes).max()) / self._sizes) * semidefinite
        if not g[semidefinite].all():
            return None
        for known, least in self._proven:
            ratios = g[semidefinite] / known[semidefinite]
            if ratios.min() >= _REUSED * ratios.max():
                return g, least * ratios.min()
        if (found := spectra.least(parts.combined(g), parts.product)) is None:
            return None
        self._proven.append((g, found[0]))
        return self._proven[-1]

    def _ends(self, c: np.ndarray, g: np.ndarray) -> np.ndarray | None:
        matrix, norm = self.parts.combined(c.real), self.parts.combined(g)
        if self.two_sided:
            return (found := gaps.eigenvalue_gap(matrix, norm)) and np.array(found)
        if self.is_complex:
            matrix, norm = doubled(matrix) + doubled(self.parts.combined(c.imag), 1j), doubled(norm)
        bound = gaps.singular_value_bound(matrix, norm, is_complex=self.is_complex)
        return None if bound is None else np.full(len(Gap), bound)

    def _fit(self, c: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """f for which t = f·c′ fits t·c to c′ by least squares; if two-sided, up to a shift."""
        scales = weights + self.parts.norms
        columns = [c * scales, *([self.parts.semidefinite] if self.two_sided else [])]
        columns = columns[: 1 if np.linalg.matrix_rank(np.array(columns)) < 2 else 2]
        return np.asarray(np.linalg.pinv(np.transpose(columns))[0] * scales)

    def add(self, c: np.ndarray) -> bool:
        """False if no proof is found there, as on a resonance."""
        interrupts.check()
        if (found := self._norm(c)) is None:
            return False
        g, least = found
        try:
            if (ends := self._ends(c, g)) is None:
                return False
        except SingularError:
            return False
        ends[:2] = least * ends[:2] - self.noise @ abs(c) - ends[:2] * (self.noise @ g)
        ends[2:] *= least
        weights = np.divide(least, g, out=np.zeros(len(g)), where=g > 0)
        fit = self._fit(c, weights)
        self.rows = np.append(self.rows, [[c.real, c.imag, weights, fit.real, fit.imag]], axis=0)
        self.ends = np.vstack([self.ends, ends])
        return bool(self.covered(c[None], -1)[0])

    def covered(self, c: np.ndarray, first: int = 0) -> np.ndarray:
        """Which rows of c the anchors from the `first` on serve, or show to be at a resonance."""
        out, arrays = np.empty(len(c), dtype=bool), (self.rows[first:], self.ends[first:])
        _covered(as_pairs(c), self.parts.norms, *arrays, self.two_sided, out)
        return out

    def _nearness(self) -> float:
        """The last anchor's least singular value, beside the largest two parts that can cancel."""
        real, imaginary, weights = self.rows[-1, [Anchor.REAL, Anchor.IMAGINARY, Anchor.WEIGHT]]
        c, signed = real + 1j * imaginary, self.parts.semidefinite
        sizes = abs(c) * (weights + self.parts.norms)
        opposed = (np.outer(c, c.conj()).real < 0) | ~np.outer(signed, signed)
        size = np.minimum.outer(sizes, sizes)[opposed].max(initial=0.0)
        return float(self.ends[-1, Gap.REACH_ABOVE] / size) if size else 1.0

    def _around(self, row: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
        box = self.parts.system.space.box
        moves = generator.standard_normal((count, box.dimension))
        # Beside a resonance the parameters differ by decades in how far they may move.
        moves *= _CLOSEST ** generator.random((count, box.dimension if count > _NEIGHBOURS else 1))
        return box.snapped(box.from_unit(np.clip(box.to_unit(row[None]) + moves, 0, 1)))

    def cover(self, generator: np.random.Generator) -> None:
        """Add anchors until a fresh sample of the box is covered. Raises NoProofError."""
        parts, system, failures = self.parts, self.parts.system, 0
        most, box = int(np.clip(_WORK // len(system.free), *_ANCHOR_LIMITS)), system.space.box
        uncovered = parts.coefficients(box.inside(_SAMPLES, generator))
        overlap = _OVERLAPS[box.dimension > 1]
        while True:
            rows = mixture(box, _SAMPLES, generator)
            c = parts.coefficients(rows)
            if (done := self.covered(c)).all():
                return
            rows, c = rows[~done], c[~done]
            while len(rows):
                count, uncovered = len(self.rows), uncovered[~self.covered(uncovered, -1)]
                decay = np.log(_SAMPLES / max(len(uncovered), 1))
                if count >= most or (count >= _FIRST_VERDICT and overlap * count > decay * most):
                    raise NoProofError(
                        f"no rotation makes it coercive, and {most} anchors would not "
                        "cover its ranges; narrower ranges or fewer parameters need fewer"
                    )
                if not self.add(c[0]) and (failures := failures + 1) > _MOST_FAILURES:
                    raise NoProofError(
                        f"at {system.space.describe(rows[0])} its inf-sup constant is zero, or is "
                        "hidden by the round-off in its matrix"
                    )
                nearness = self._nearness() if len(self.rows) > count else 0.0
                self.resonant |= nearness < _UNDAMPED
                is_suspect = nearness < _SUSPECT and not self.resonant
                samples = _SUSPECT_NEIGHBOURS if is_suspect else _NEIGHBOURS
                near = self._around(rows[0], samples, generator)
                around = parts.coefficients(near)
                left = ~np.append(self.covered(c[1:], -1), self.covered(around))
                rows, c = np.vstack([rows[1:], near])[left], np.vstack([c[1:], around])[left]
