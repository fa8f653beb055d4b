"""One tiny result of each kind, with a use of it whose value is known without the toolbox."""

import numpy as np
from scipy import sparse

from rbeim import Range, approx

X = np.linspace(0, 1, 4)
A = np.exp(1j * (X[:, None] + X[:3])) + X[:, None] * X[:3]  # of rank 2
CUBE = np.exp(X[:, None, None] + X[:, None] * X)
RANGES = {"k": Range(1, 4, scale="log"), "c": Range([0, 1], [1, 2], size=2)}
MASS = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(4, 4))


def wave(x, y):
    return np.sin(x + y.T)


def line(rows):
    return rows[:, :1] * X + rows[:, 1:2]


def halves(rows):
    return np.maximum(rows[:, :1] - 2, 0) * X + np.maximum(2 - rows[:, :1], 0)


# name: (how to make it, how to use it, what that gives)
EXAMPLES = {
    "modes": (lambda: approx.pod(A), lambda r: r.basis @ r.basis.conj().T @ A, A),
    "interpolant": (lambda: approx.eim(A), lambda r: r.interpolate(A[r.points]), A),
    "generalised_interpolant": (
        lambda: approx.geim(A, MASS, inner_product=MASS),
        lambda r: r.interpolate(r.functionals @ A),
        A,
    ),
    "gappy": (lambda: approx.gappy(A[:, :2], [3, 0, 1]), lambda r: r.reconstruct(A[r.points]), A),
    "repair": (
        lambda: approx.repair(np.where(np.eye(4, 3), np.nan, A), basis=A[:, :2]),
        lambda r: r.snapshots,
        A,
    ),
    "cross": (lambda: approx.aca(A), lambda r: r.u @ r.v.T, A),
    "cluster": (
        lambda: approx.cluster_basis(A, range(4), range(3)),
        lambda r: r.basis @ A[r.pivots],
        A,
    ),
    "skeleton": (
        lambda: approx.function_aca(wave, X, X),
        lambda r: np.inner(*r.factors(wave, [0.1], [0.3])),
        np.sin(0.4),
    ),
    "separation": (
        lambda: approx.multivariate_aca(CUBE),
        lambda r: r.at(*np.indices((4, 4, 4))),
        CUBE,
    ),
    "triple_cross": (lambda: approx.trivariate_aca(CUBE), lambda r: r.full(), CUBE),
    "sensitivity": (
        lambda: approx.anova(lambda x: x @ [0, 1, 2], RANGES),
        lambda r: r.total,
        [0, 0.2, 0.8],
    ),
    "partitioned": (
        lambda: approx.hp_eim(halves, RANGES, rank=1, tol=1e-6),
        lambda r: (part := r.at({"k": 3, "c": [0, 1]})).interpolate(X[part.points]),
        X,
    ),
    "local_spaces": (
        lambda: approx.local_spaces(line, RANGES, rank=2, tol=1e-6),
        lambda r: (basis := r.basis([3, 0, 1])) @ basis.T @ X,
        X,
    ),
}
