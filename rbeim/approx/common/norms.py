"""Inner products, given as None, weights, or a dense or sparse matrix, and weighted L^p norms."""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from rbeim.approx.common import checks
from rbeim.errors import InputError

# A larger sparse matrix may cost more to factor than the method does. It is tested on the data.
_LARGEST_FACTORED = 20_000
_SLACK = 1e-10


def largest(array: np.ndarray, axis: int | None = None) -> Any:
    """The largest modulus, with no temporary array for real data."""
    if np.iscomplexobj(array):
        return np.abs(array).max(axis=axis, initial=0.0)
    return np.maximum(array.max(axis=axis, initial=0.0), -array.min(axis=axis, initial=0.0))


def length(array: np.ndarray) -> float:
    """The Euclidean or Frobenius norm, by the BLAS routine that cannot overflow."""
    return float(linalg.norm(array.ravel("K"), check_finite=False))


def sparse_matrix(value: Any, name: str) -> sparse.csr_array:
    """A checked copy of a dense or sparse matrix."""
    if not sparse.issparse(value):
        return sparse.csr_array(checks.matrix(value, name))
    checks.matrix_shape(value.shape, name)
    entries = sparse.coo_array(value, dtype=complex if value.dtype.kind == "c" else float)
    for bad in np.flatnonzero(~np.isfinite(entries.data))[:1]:
        where = f"row {entries.row[bad]}, column {entries.col[bad]}"
        raise checks.not_finite(name, entries.data[bad], where)
    return entries.tocsr(copy=True)


def inner_product(value: Any, size: int, name: str = "inner_product") -> Any:
    """A checked copy. A singular matrix passes here, and must be positive on the data."""
    if value is None:
        return None
    if sparse.issparse(value):
        product = sparse_matrix(value, name)
    else:
        product = checks.finite(checks.numbers(value, name), name).copy()
    if product.shape not in ((size,), (size, size)):
        raise InputError(
            f"{name} must have the shape ({size},) or ({size}, {size}), not {product.shape}"
        )
    diagonal = product if product.ndim == 1 else product.diagonal()
    for row in np.flatnonzero(diagonal.real <= _SLACK**-1 * abs(diagonal.imag))[:1]:
        raise InputError(f"{name} is not positive: it gives row {row} the weight {diagonal[row]}")
    if product.ndim == 1:
        return product.real
    coupling = balance(product)[1]
    skew = abs(coupling - coupling.conj().T)
    if skew.max() > 1e-6:  # matrices assembled in single precision pass
        row, column = np.unravel_index(skew.argmax(), skew.shape)
        raise InputError(f"{name} is not symmetric (Hermitian) at row {row}, column {column}")
    if (failure := _indefinite_row(coupling)) is not None:
        raise InputError(f"{name} is not positive definite: its factor fails at row {failure}")
    return (product + product.conj().T) / 2


def quadrature_weights(value: Any, size: int) -> Any:
    if value is not None and (shape := checks.numbers(value, "weights").shape) != (size,):
        raise InputError(f"weights must have the shape ({size},), not {shape}")
    return inner_product(value, size, "weights")


def _indefinite_row(coupling: Any) -> int | None:
    """A row with a negative pivot, in a Hermitian matrix with a unit diagonal."""
    size, moduli = coupling.shape[0], abs(coupling)
    if moduli.max() > 1 + _SLACK:
        return int(moduli.argmax() // size)
    if not sparse.issparse(coupling):
        shifted = coupling + _SLACK * np.eye(size)
        failure = linalg.get_lapack_funcs("potrf", [shifted])(shifted)[1]
        return failure - 1 if failure else None
    if size > _LARGEST_FACTORED or moduli.sum(axis=1).max() <= 2 + _SLACK:
        return None
    factor = splu(
        sparse.csc_array(coupling + _SLACK * sparse.eye_array(size)),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    failures = np.flatnonzero(factor.U.diagonal().real[factor.perm_c] <= 0)
    return int(failures[0]) if len(failures) else None


def balance(product: Any) -> tuple[Any, Any]:
    """M = diag(d) C diag(d), where C has a unit diagonal: d and C, with None for the identity."""
    if product is None or product.ndim == 1:
        return None if product is None else np.sqrt(product), None
    root = np.sqrt(product.diagonal().real)
    if sparse.issparse(product):
        inverse = sparse.diags_array(1 / root)
        return root, sparse.csr_array(inverse @ product @ inverse)
    return root, product / root / root[:, None]


def weigh(product: Any, block: np.ndarray) -> np.ndarray:
    """M times a vector or a block of columns."""
    if product is None:
        return block
    return (block.T * product).T if product.ndim == 1 else product @ block


def not_positive() -> InputError:
    return InputError(
        "the inner product is not positive definite: a combination of the given vectors has "
        "a squared norm of zero or less"
    )


def column_norms(block: np.ndarray, product: Any = None, p: float = 2) -> np.ndarray:
    """(Σ wᵢ|vᵢ|^p)^(1/p) for weights w, whose limit is max |vᵢ|; (vᴴMv)^(1/2) for a matrix M."""
    peaks = largest(block, axis=0)
    if p == np.inf:
        return peaks
    block = block / np.where(peaks > 0, peaks, 1.0)  # so that no power overflows
    if product is None or product.ndim == 1:
        return peaks * weigh(product, np.abs(block) ** p).sum(axis=0) ** (1 / p)
    squares = np.einsum("ij,ij->j", block.conj(), product @ block).real
    if (squares < -_SLACK * product.diagonal().real.max()).any():
        raise not_positive()
    return peaks * np.sqrt(np.maximum(squares, 0.0))


def orthonormalise(block: np.ndarray, coupling: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Q and R with block = QR and QᴴCQ = 1.

    Householder's QR comes first, so that the Gram matrix is no worse conditioned than C. The
    routines are NumPy's: SciPy has its own BLAS, and the two sets of threads fight for the cores.
    """
    basis, triangle = np.linalg.qr(block)
    for _ in range(2 if coupling is not None and basis.size else 0):
        gram = basis.conj().T @ (coupling @ basis)
        if np.linalg.eigvalsh(gram)[0] <= 1e-14 * max(largest(gram), 1.0):
            raise not_positive()
        factor = np.linalg.cholesky(gram, upper=True)
        basis = basis @ np.linalg.inv(factor)
        triangle = factor @ triangle
    return basis, triangle
