"""A form evaluated at its quadrature points, ready to be assembled with any weight there."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.assembly.form.form import FormExtraParams

from rbeim.errors import ProblemError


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

    def applied(self, u: np.ndarray) -> "Integrand":
        """The linear form a(u, ·) of a bilinear one."""
        return Integrand(np.einsum("ijeq,je->ieq", self.local, u[self.dofs]), self.dofs, self.size)


def evaluate_form(form: Any, basis: Any, label: str, *, summed: bool = False) -> Integrand:
    """`summed` adds up the points of each cell, which is enough for a constant weight."""
    if np.issubdtype(form.dtype, np.complexfloating):
        raise ProblemError(f"the form of {label} is complex; complex problems are not supported")
    order = 2 if isinstance(form, skfem.BilinearForm) else 1
    cells, points = basis.dx.shape
    local = np.empty((basis.Nbfun,) * order + (cells, 1 if summed else points))
    extra = FormExtraParams(basis.default_parameters())
    for index in product(range(basis.Nbfun), repeat=order):
        functions = [field for i in reversed(index) for field in basis.basis[i]]
        try:
            values = np.asarray(form.form(*functions, extra) * basis.dx)
        except Exception as error:
            raise ProblemError(f"the form of {label} cannot be assembled: {error!r}") from error
        if np.iscomplexobj(values):
            raise ProblemError(
                f"the form of {label} is complex; complex problems are not supported"
            )
        if values.shape != basis.dx.shape or values.dtype == object:
            raise ProblemError(
                f"the form of {label} must give one plain number per quadrature point. Check that "
                "it suits the element"
            )
        local[index] = values.sum(axis=1, keepdims=True) if summed else values
    if not np.isfinite(local).all():
        raise ProblemError(f"the form of {label} is not finite on this mesh")
    return Integrand(local, basis.element_dofs, int(basis.N))


def nodal(dofs: np.ndarray, size: int) -> Integrand:
    """Puts each weight at its dof, for values that are interpolated and not integrated."""
    return Integrand(np.ones((1, len(dofs), 1)), dofs[None], size)


def definiteness(blocks: np.ndarray) -> int:
    """1 or -1 if every cell's symmetric part is semidefinite with that sign, else 0."""
    size = len(blocks)
    sign = 1 if np.einsum("iie->", blocks) >= 0 else -1
    for start in range(0, blocks.shape[2], 2**16):
        part = sign * blocks[:, :, start : start + 2**16].transpose(2, 0, 1)
        part = part + part.transpose(0, 2, 1)
        diagonal = np.einsum("eii->ei", part)
        if (diagonal < 0).any() or part[diagonal == 0].any():
            return 0
        # With a unit diagonal, no field hides behind the units of another. The shift admits the
        # round-off in a block's null space, and no more.
        roots = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        part = part / roots[:, :, None] / roots[:, None]
        try:
            np.linalg.cholesky(part + 8 * size * np.finfo(float).eps * np.eye(size))
        except np.linalg.LinAlgError:
            return 0
    return sign
