"""Take the multiplier's lowest modes out of its inf-sup constant, and bound each as an output.

In a long channel, a few smooth pressures hardly move the fluid. They make the inf-sup constant
small, although a reduced solution has almost no error along them. docs/flows.md has the proof.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from rbeim import interrupts
from rbeim.compiled.quads import QUAD
from rbeim.linalg.compensated import CompensatedSum, inner_products
from rbeim.linalg.factor import Factor, SingularError
from rbeim.linalg.refinement import OWN_BACKWARD_ERROR
from rbeim.offline.certification.round_off import ROUNDING
from rbeim.offline.flows.blocks import Saddle, combined
from rbeim.offline.flows.natural_norm import LowModes
from rbeim.offline.flows.schur import Schur

_LOW = 10.0  # a mode is low if the Schur norm of a rough multiplier is this many times its own
_LEAST_GAIN = 2.5  # in the inf-sup constant, that is worth the time in a query
_SAMPLES = 12  # parameters at which the dual problems are solved
_MOST_VECTORS, _LEFT_OUT = 6, 3e-3  # of a dual basis in each field, and the share that it may miss
_SLACK = 1e-10  # of a Gram matrix's diagonal, which outweighs the round-off in its use


def _dual_solutions(saddle: Saddle, loads: np.ndarray) -> np.ndarray:
    """Kᵀz = load at some samples, as (loads, samples, free dofs)."""
    system, found = saddle.system, []
    for theta in saddle.thetas[:_SAMPLES]:
        interrupts.check()
        matrix = system.restrict(combined(theta, [piece.value for piece in saddle.pieces]))
        found.append(system.gauges.centred(Factor(system.gauges.pinned(matrix).T).solve(loads.T).T))
    return np.stack(found, axis=1)


def _leading(vectors: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """The first POD modes of some rows, each of which is scaled to the length 1."""
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    values, weights = (
        each[..., ::-1] for each in np.linalg.eigh(gram / lengths / lengths[:, None])
    )
    count = min(_MOST_VECTORS, (values > _LEFT_OUT**2 * len(values)).sum())
    return np.asarray((weights[:, :count] / np.sqrt(values[:count])).T / lengths @ vectors)


def _dual_basis(saddle: Saddle, schur: Schur, solutions: np.ndarray) -> np.ndarray:
    """Rows over the free dofs, each in one field. The multiplier's go by their Schur norm."""
    product, parts = saddle.product, []
    for field in range(product.fields):
        mask = product.labels[product.free] == field
        own = solutions * mask
        if field == saddle.fields[1]:
            parts.append(_leading(own, own[:, mask] @ schur.apply(own[:, mask].T)))
        else:
            parts.append(_leading(own, own @ (product.restricted @ own.T)))
    return np.vstack(parts)


def _image(matrix: Any, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total = CompensatedSum(matrix.shape[0]).add_product(1, matrix, vector)
    return total.value, total.magnitude


def _gram(saddle: Saddle, field: int, parts: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
    """G such that yᵀGy bounds the squared dual norm in a field of Σ y·parts, over all dofs.

    Each part has a dual norm of at most s. Its own round-off and that of its representer add up to
    n. They add at most 2SN + N² for S = Σ |y|s and N = Σ |y|n, which a diagonal covers.
    """
    product, free = saddle.product, saddle.system.free
    own = parts[:, free] * (product.labels[free] == field)
    used = np.flatnonzero(magnitudes[:, free][:, product.labels[free] == field].any(axis=1))
    gram = np.zeros((len(parts), len(parts)))
    if len(used):
        representers = np.ascontiguousarray(product.factor.solve(own[used].T).T)
        errors = 2 * OWN_BACKWARD_ERROR * magnitudes[used]
        for error, part, representer in zip(errors, own[used], representers, strict=True):
            defect = CompensatedSum(len(free)).add(1, part)
            error[free] += np.abs(defect.add_product(-1, product.restricted, representer).value)
        sizes, noise = (saddle.round_off.dual_norms(e)[field] for e in (parts[used], errors))
        allowance = 2 * len(used) * (_SLACK * sizes**2 + noise**2 / _SLACK)
        gram[np.ix_(used, used)] = inner_products(own[used], representers) + np.diag(allowance)
    return (gram + gram.T) / 2


def _residual_grams(saddle: Saddle, basis: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Of Σ θ_q K_qᵀ Σ c_j basis_j − load, as (fields, terms, slots, terms, slots).

    The load has the last term and the last slot.
    """
    shape = len(saddle.pieces) + 1, len(basis) + 1
    parts = np.zeros((*shape, 2, len(load)))
    parts[-1, -1] = -load, np.abs(load)
    for images, piece in zip(parts, saddle.pieces, strict=False):
        transpose = piece.value.T.tocsr()
        images[:-1] = [_image(transpose, vector) for vector in basis]
    values, magnitudes = parts.reshape(-1, 2, len(load)).swapaxes(0, 1)
    grams = [_gram(saddle, field, values, magnitudes) for field in range(saddle.product.fields)]
    return np.reshape(grams, (-1, *shape, *shape))


def _pairs(grams: np.ndarray, factors: np.ndarray) -> dict[str, np.ndarray]:
    """The members of a `Cell`: an upper triangle for each field and pair of terms that has any."""
    (_, fields, terms, slots, _, _), keys, triangles = grams.shape, [], []
    for field in range(fields):
        for left, right in combinations_with_replacement(range(terms), 2):
            if (block := grams[:, field, left, :, right]).any():
                block = block if left == right else block + block.swapaxes(1, 2)
                keys.append((field, factors[left], factors[right]))
                triangles.append(block[:, *np.triu_indices(slots)].T)
    names = "mode_pair_fields", "mode_left_factors", "mode_right_factors"
    columns = np.array(keys, dtype=np.int64).T.copy()
    return dict(zip(names, columns, strict=True)) | {"mode_grams": np.array(triangles)}


def _with_dual_bases(saddle: Saddle, schur: Schur, modes: np.ndarray, share: float) -> LowModes:
    system = saddle.system
    loads = np.zeros((len(modes), system.size))
    loads[:, saddle.p] = modes
    solutions = _dual_solutions(saddle, loads[:, system.free])
    bases = [_dual_basis(saddle, schur, each) for each in solutions]
    vectors = np.zeros((len(modes), max(map(len, bases)), system.size))
    for rows, basis in zip(vectors, bases, strict=True):
        rows[: len(basis), system.free] = basis
    grams = np.array([_residual_grams(saddle, *each) for each in zip(vectors, loads, strict=True)])
    factors = np.append(saddle.whole.factors, system.unity or 0)
    members, sizes = _pairs(grams, factors) | {"mode_share": share}, np.abs(vectors)
    for each in system.gauges.members:  # what is left of a vector's mean sees the net flux
        rows = vectors[..., each.dofs].reshape(-1, len(each.dofs))
        means = inner_products(rows, each.weights[None]).reshape(len(modes), -1, 1)
        sizes[..., each.dofs] += np.abs(means) / ROUNDING
    return LowModes(vectors.swapaxes(0, 1).copy(), sizes.swapaxes(0, 1).copy(), members)


def low_modes(saddle: Saddle, schur: Schur, inf_sup: float) -> LowModes | None:
    """None if the constant `inf_sup` has little to gain, or if no better one is proven.

    A query treats the modes side by side in a quad. So if one is low, the next ones fill the rest.
    """
    values, modes = schur.lowest(saddle.norm, QUAD + 1)
    rough = np.random.default_rng(0).standard_normal(len(saddle.p))
    rough /= np.sqrt(saddle.norm.diagonal())
    usual = rough @ schur.apply(rough) / (rough @ (saddle.norm @ rough))
    count = len(values) - 1
    if count < 1 or _LOW**2 * values[0] >= usual or values[count] < (_LEAST_GAIN * inf_sup) ** 2:
        return None
    loads = (saddle.norm @ modes[:count].T).T
    if (beside := schur.inf_sup_beside(saddle.norm, loads, values[count])) is None:
        return None
    try:
        return _with_dual_bases(saddle, schur, loads, inf_sup / beside)
    except SingularError:
        return None
