"""Krylov iterations with algebraic multigrid, for matrices whose factor is too dear or too large.

No step draws random numbers, so a solve is the same on every worker.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from rbeim import interrupts
from rbeim.errors import SolveError
from rbeim.linalg.symmetry import is_same

_ACCURACY = 1e-9  # of one solve; two of them reach round-off
_ITERATIONS = 1000
_RESTART = 50  # of GMRES
_PASSES = 3
_COARSEST = 500  # unknowns
_NEARLY_SYMMETRIC = 1e-10


class StalledError(SolveError):
    def __init__(self) -> None:
        super().__init__(
            "multigrid does not converge. It needs a positive operator, and is slow for thin or "
            "nearly incompressible bodies"
        )


def _hierarchy(matrix: sparse.csr_matrix, modes: np.ndarray | None) -> Any:
    """Classical coarsening for one scalar field. Else smoothed aggregation, whose coarse levels
    hold the `modes` exactly."""
    import pyamg

    options = {
        "presmoother": ("gauss_seidel", {"sweep": "forward"}),
        "postsmoother": ("gauss_seidel", {"sweep": "backward"}),
        "max_coarse": _COARSEST,
        "coarse_solver": "splu",
    }
    if modes is None or modes.shape[1] == 1:
        return pyamg.ruge_stuben_solver(matrix, **options)
    options["coarse_solver"] = "pinv"  # a small aggregate cannot tell all the modes apart
    smooth = "energy", {"weighting": "local"}
    return pyamg.smoothed_aggregation_solver(
        matrix, modes, smooth=smooth, improve_candidates=None, **options
    )


class Multigrid:
    """`modes` are columns of little energy: constants, and the rigid motions of a solid."""

    def __init__(self, matrix: Any, modes: np.ndarray | None = None) -> None:
        self.matrix = matrix = sparse.csr_matrix(matrix)
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
        if not (matrix.diagonal() > 0).all():
            raise StalledError
        self._symmetric = is_same(matrix, matrix.T, _NEARLY_SYMMETRIC)
        self._cycle = _hierarchy(matrix, modes).aspreconditioner()
        self._sizes = np.ravel(abs(matrix).sum(axis=1))

    def _iterate(self, load: np.ndarray) -> np.ndarray:
        options = {"rtol": _ACCURACY, "M": self._cycle, "callback": lambda _: interrupts.check()}
        try:
            if self._symmetric:
                step, failed = linalg.cg(self.matrix, load, maxiter=_ITERATIONS, **options)
            else:
                options |= {"restart": _RESTART, "maxiter": _ITERATIONS // _RESTART}
                step, failed = linalg.gmres(self.matrix, load, callback_type="x", **options)
        except RuntimeError:
            raise StalledError from None
        if failed:
            raise StalledError
        return np.asarray(step)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """For one load, or for each column. Raises StalledError."""
        if loads.ndim == 2:
            return np.reshape([self.solve(load) for load in loads.T], loads.shape[::-1]).T
        solution, residual = np.zeros(len(loads)), loads
        # Large rows, as of a penalty, rule the norm that CG watches. So check each, and go again.
        for _ in range(_PASSES):
            solution += self._iterate(residual)
            residual = loads - self.matrix @ solution
            large = np.abs(residual) > _ACCURACY * self._sizes * np.abs(solution).max()
            if not large.any():
                return solution
            residual *= large
        raise StalledError
