"""A form evaluated at its quadrature points, ready to be assembled with any weight there."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Protocol

import numpy as np
import skfem
from scipy import sparse
from skfem.assembly.form.form import FormExtraParams

from rbeim.compiled import exact_kernel
from rbeim.errors import ProblemError
from rbeim.linalg.compensated import EPSILON
from rbeim.linalg.spectra import SPECTRA

_LANES = 64
_SAME = 1e-14  # of two values in a cell, beside the largest there


class Numbering(Protocol):
    """Gives the dofs of some cells, as (function, cell), other numbers under `size`."""

    size: int

    def __call__(self, dofs: np.ndarray) -> np.ndarray: ...


def phased_array(array: Any) -> list[tuple[complex, Any]]:
    """A dense or sparse array as a sum of phase × real array, with the phases 1 and i."""
    if array.dtype.kind != "c":
        return [(1, array)]
    found = [(1, 1.0 * array.real), (1j, 1.0 * array.imag)]
    for _, part in found if sparse.issparse(array) else ():
        part.eliminate_zeros()
    return [(phase, part) for phase, part in found if abs(part).max() > 0] or found[:1]


@dataclass(frozen=True, eq=False)
class Integrand:
    """`local` is (test, trial, cell, point) for a bilinear form, and lacks trial for a linear one.

    A weight has one value per point, cell by cell. `dofs` is (function, cell).
    """

    local: np.ndarray
    dofs: np.ndarray
    size: int

    @property
    def bilinear(self) -> bool:
        return self.local.ndim == 4

    @property
    def shape(self) -> tuple[int, int]:
        """Of a weight: the cells, and its values in each."""
        return self.local.shape[-2], self.local.shape[-1]

    def cellwise(self, weight: np.ndarray) -> np.ndarray:
        return np.einsum("...eq,eq->...e", self.local, weight.reshape(self.local.shape[-2:]))

    def gathered(self, blocks: np.ndarray) -> Any:
        """The sparse matrix or the vector that sums the cells' blocks."""
        if blocks.ndim == 2:
            return np.bincount(self.dofs.ravel(), blocks.ravel(), self.size)
        rows = np.broadcast_to(self.dofs[:, None], blocks.shape).ravel()
        columns = np.broadcast_to(self.dofs[None], blocks.shape).ravel()
        matrix = sparse.csr_array((blocks.ravel(), (rows, columns)), shape=(self.size, self.size))
        matrix.eliminate_zeros()
        matrix.prune()
        return matrix

    def assemble(self, weight: np.ndarray) -> Any:
        return self.gathered(self.cellwise(weight))

    def weighted(self, weight: np.ndarray, *, summed: bool) -> "Integrand":
        """Times a weight that broadcasts to (cells, points); `summed` over each cell's points."""
        if summed:
            local = self.cellwise(np.broadcast_to(weight, self.local.shape[-2:]))[..., None]
        else:
            local = self.local if (weight == 1).all() else self.local * weight
        return Integrand(local, self.dofs, self.size)

    def summed(self, weight: np.ndarray) -> "Integrand":
        return self.weighted(weight.reshape(self.shape), summed=True)

    def phased(self) -> list[tuple[complex, "Integrand"]]:
        """As a sum of phase × real integrand."""
        return [(phase, replace(self, local=part)) for phase, part in phased_array(self.local)]

    def transposed(self) -> "Integrand":
        return replace(self, local=self.local.swapaxes(0, 1))

    def absolute(self) -> "Integrand":
        """With no cancellation."""
        return replace(self, local=np.abs(self.local))

    def vectors(self, weights: np.ndarray) -> np.ndarray:
        """A linear form with each column of `weights`."""
        functions, cells, points = self.local.shape
        rows = np.repeat(self.dofs.T, points, axis=0).ravel()
        entries = (
            self.local.reshape(functions, -1).T.ravel(),
            rows,
            np.arange(cells * points + 1) * functions,
        )
        return np.asarray(sparse.csc_array(entries, shape=(self.size, cells * points)) @ weights)

    def images(self, u: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A bilinear form's matrix with each column of `weights`, times u."""
        return self.applied(u).vectors(weights)

    def is_symmetric(self) -> bool:
        """Each pair of basis functions is held to its own size, as fields differ in their units."""
        sizes = np.abs(self.local).max(axis=(2, 3))
        sizes = np.maximum(sizes, np.sqrt(np.outer(sizes.diagonal(), sizes.diagonal())))
        gaps = np.abs(self.local - self.local.swapaxes(0, 1)).max(axis=(2, 3))
        return bool((gaps <= 1e-14 * sizes).all())

    def renumbered(self, numbering: Numbering | None) -> "Integrand":
        return Integrand(self.local, numbering(self.dofs), numbering.size) if numbering else self

    def applied(self, u: np.ndarray) -> "Integrand":
        """The linear form a(u, ·) of a bilinear one."""
        return Integrand(np.einsum("ijeq,je->ieq", self.local, u[self.dofs]), self.dofs, self.size)


def evaluate_form(form: Any, basis: Any, label: str, *, summed: bool = False) -> Integrand:
    """`summed` adds up the points of each cell, which is enough for a constant weight.

    That of a complex form is complex, until `phased` takes it apart.
    """
    order = 2 if isinstance(form, skfem.BilinearForm) else 1
    cells, points = basis.dx.shape
    local: np.ndarray = np.zeros((basis.Nbfun,) * order + (cells, 1 if summed else points))
    extra = FormExtraParams(basis.default_parameters())
    for index in product(range(basis.Nbfun), repeat=order):
        functions = [field for i in reversed(index) for field in basis.basis[i]]
        try:
            values = np.asarray(form.form(*functions, extra) * basis.dx)
        except Exception as error:
            raise ProblemError(f"the form of {label} cannot be assembled: {error!r}") from error
        if np.iscomplexobj(values):
            local = local.astype(complex, copy=False)
        if values.shape != basis.dx.shape or values.dtype == object:
            raise ProblemError(
                f"the form of {label} must give one plain number per quadrature point. Check that "
                "it suits the element"
            )
        local[index] = values.sum(axis=1, keepdims=True) if summed else values
    if not np.isfinite(local).all():
        raise ProblemError(f"the form of {label} is not finite on this mesh")
    return Integrand(local, basis.element_dofs, int(basis.N))


def is_constant_in_cells(values: np.ndarray) -> bool:
    """For values as (cells, points, ...)."""
    sizes = np.abs(values).reshape(len(values), -1).max(axis=1, initial=0.0)
    return bool((_SAME * sizes >= np.abs(values - values[:, :1]).T).all())


def nodal(dofs: np.ndarray, size: int) -> Integrand:
    """Puts each weight at its dof, for values that are interpolated and not integrated."""
    return Integrand(np.ones((1, len(dofs), 1)), dofs[None], size)


def definiteness(blocks: np.ndarray) -> int:
    """1 or -1 if every cell's symmetric part is semidefinite with that sign, else 0."""
    sign = 1 if np.einsum("iie->", blocks) >= 0 else -1
    return sign * _are_semidefinite(np.ascontiguousarray(blocks), float(sign))


@exact_kernel
def _are_semidefinite(blocks: np.ndarray, sign: float) -> bool:
    """By elimination on the diagonal, in several cells side by side.

    Each diagonal entry is raised by a share of itself, which admits the round-off in a block's null
    space and no more, whatever the units of the fields. A zero one must have a zero row.
    """
    size, count = len(blocks), blocks.shape[2]
    part, ratios = np.empty((size, size, _LANES)), np.empty(_LANES)
    for start in range(0, count, _LANES):
        lanes = min(_LANES, count - start)
        for i in range(size):
            for j in range(i + 1):
                scale = sign * (1 + min(8 * size * EPSILON, SPECTRA)) if i == j else sign
                one, other, out = blocks[i, j, start:], blocks[j, i, start:], part[i, j]
                for e in range(lanes):
                    out[e] = scale * (one[e] + other[e])
        for k in range(size - 1, -1, -1):
            for e in range(lanes):
                if not part[k, k, e] > 0:
                    for j in range(k + 1):
                        if part[k, j, e] != 0:
                            return False
                    part[k, k, e] = 1.0
            for i in range(k):
                for e in range(lanes):
                    ratios[e] = part[k, i, e] / part[k, k, e]
                for j in range(i + 1):
                    for e in range(lanes):
                        part[i, j, e] -= ratios[e] * part[k, j, e]
    return True


def summed_runs(runs: Iterable[Integrand]) -> tuple[Any, int]:
    """The matrix or the vector of integrands that are summed over each cell's points, and the sign
    of a matrix that is proven semidefinite, or else 0.

    Partial sums merge as the digits of a binary counter do, so that few exist at a time.
    """
    sums: list[Any] = []
    signs = set()
    for count, run in enumerate(runs, 1):
        blocks = run.local[..., 0]
        if run.bilinear and 0 not in signs and blocks.any():
            signs.add(definiteness(blocks))
        sums.append(run.gathered(blocks))
        while count % 2 == 0:
            sums[-2:], count = [sums[-2] + sums[-1]], count // 2
    return sum(reversed(sums[:-1]), sums[-1]), signs.pop() if len(signs) == 1 else 0
