"""The rows in which a reduced model measures its residual, and the round-off that they leave."""

from dataclasses import dataclass

import numpy as np

from rbeim.linalg.compensated import CompensatedSum
from rbeim.linalg.orthogonal import OrthonormalRows
from rbeim.offline.certification.round_off import ROUNDING
from rbeim.offline.full_order import SKETCH_ROWS, FullOrderModel

# A representer gets no row of its own for a share of its length under _FAINT·tol, within these
# limits, nor for less than _BESIDE_NOISE of its round-off. What is left out joins the round-off.
# Unless it is refined, it gets none either for what a solution's round-off hides, up to that limit.
_FAINT, _FAINT_LIMITS = 1e-7, (1e-15, 1e-13)
_LEAST_SHARE = 1e-7
_BESIDE_NOISE = 0.25
_SKETCH_COVER = 1.5  # of a sketch that stands in for the whole residual during training


@dataclass(frozen=True, eq=False)
class Measured:
    """Parts of a residual, one for each term.

    `rows` is (terms, rows so far). `noise` is (fields, terms), and bounds the dual norm of all that
    the rows miss or that round-off adds; `of_entries` is the share of it that the full system's own
    entries cause. For a group they have one column, for a weight of size 1.
    """

    rows: np.ndarray
    noise: np.ndarray
    of_entries: np.ndarray


class ResidualNorm:
    """For a certified model, the orthonormalised Riesz representers of all that a residual can
    hold, so that its dual norm is a sum of squares with no cancellation. For any other, a random
    sketch, unless it is to be a `basis`. Each row lies in one of the `fields`. Representers may be
    `refined` once. A constraint is measured in its natural norm, unless `dual` norms are wanted.
    `faint` is the share of a representer that needs no row, if not the usual one."""

    def __init__(
        self,
        fom: FullOrderModel,
        *,
        refined: bool,
        basis: np.ndarray | None = None,
        dual: bool = False,
        faint: float | None = None,
    ) -> None:
        self.faint = max(faint or 0.0, np.clip(_FAINT * fom.options.tol, *_FAINT_LIMITS))
        self.fom, self.refined, self.natural = fom, refined, None if dual else fom.natural
        self.tests = None if basis is None else fom.system.gauges.centred(basis)
        self.riesz = OrthonormalRows(fom.product.restricted) if fom.has_whole_residual else None
        self.of_constraint = OrthonormalRows(self.natural.product) if self.natural else None
        sketched = np.repeat(np.arange(fom.frame.fields), 0 if self.riesz else SKETCH_ROWS)
        self.fields = sketched if basis is None else fom.fields_of(basis)

    @property
    def inflation(self) -> float:
        """The factor that makes up for rows that are not quite orthonormal, and for their sum."""
        if self.fom.enclosures:
            return _SKETCH_COVER
        defect = sum(each.defect for each in (self.riesz, self.of_constraint) if each)
        return 1 + defect + (len(self.fields) + 2) * ROUNDING

    @property
    def sketch(self) -> np.ndarray:
        """The rows over the free dofs that a model without a proof tests its residual with."""
        return self.fom.sketch if self.tests is None else self.tests

    def measure(self, parts: np.ndarray, uncertainty: np.ndarray, share: float) -> Measured:
        """`parts` has a row over all dofs for each term; `uncertainty` bounds their errors.

        `share` is about how much of a solution lies along the vector that they come from. With a
        small one it is a small difference of snapshots, whose round-off deserves no rows.
        """
        fom, free = self.fom, self.fom.system.free
        noise = fom.round_off.dual_norms(uncertainty)
        noise = fom.excesses[:, None] * noise if self.natural else noise
        if not len(parts):
            return Measured(np.empty((0, 0)), noise, noise)
        if self.riesz is None:
            return Measured(parts[:, free] @ self.sketch.T, noise, noise)
        representers, errors = self._representers(parts)
        of_entries, noise = noise, noise + errors
        found, share = [], max(share, _LEAST_SHARE)
        for field, mask in enumerate(fom.masks):
            span, own = self.riesz, representers * mask
            if self.natural and self.of_constraint and field == self.natural.field:
                span, defects = self.of_constraint, np.zeros(parts.shape)
                own, defects[:, free[mask]] = self.natural.representers(parts[:, free[mask]])
                missed = self.natural.excess * fom.round_off.dual_norms(defects)[field]
                noise[field] = of_entries[field] + missed
            lengths, hidden = span.lengths(own), _BESIDE_NOISE * noise[field]
            least = np.maximum(self.faint * lengths / share, hidden)
            if not self.refined:
                least = np.maximum(least, np.minimum(_FAINT_LIMITS[1] * lengths, hidden) / share)
            extension = span.extend(own, least)
            self.fields = np.append(self.fields, np.full(len(extension.rows), field))
            noise[field] += extension.remainders
            found.append((np.flatnonzero(self._are_of(span)), extension.coefficients))
        rows = np.zeros((len(parts), len(self.fields)))
        for columns, coefficients in found:
            rows[:, columns] += coefficients
        return Measured(rows, noise, of_entries)

    def _are_of(self, span: OrthonormalRows) -> np.ndarray:
        """Which of all the rows so far belong to one of the two orthonormal sets."""
        of_constraint = self.fields == (self.natural.field if self.natural else -1)
        return np.asarray(of_constraint == (span is self.of_constraint))

    def _representers(self, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """X⁻¹·part on the free dofs, and bounds on their errors, as (fields, terms)."""
        fom, free = self.fom, self.fom.system.free
        found = np.ascontiguousarray(fom.product.factor.solve(parts[:, free].T).T)
        defects = np.zeros(parts.shape)
        for defect, part, representer in zip(defects, parts, found, strict=True):
            total = CompensatedSum(len(free)).add(1, part[free])
            defect[free] = total.add_product(-1, fom.product.restricted, representer).value
        if not self.refined:
            return found, fom.round_off.dual_norms(np.abs(defects))
        corrections, errors = fom.product.factor.solve(defects[:, free].T).T, []
        for defect, correction, representer in zip(defects, corrections, found, strict=True):
            total = CompensatedSum(len(free)).add(1, defect[free])
            defect[free] = total.add_product(-1, fom.product.restricted, correction).value
            representer += correction
            whole = np.zeros(len(defect))
            whole[free] = representer
            errors.append(ROUNDING * fom.round_off.norms(np.abs(whole)))
        return found, fom.round_off.dual_norms(np.abs(defects)) + np.transpose(errors)
