"""Solve one reduced equation: share·(load − stiffness·z − N(z)) + history − inertia·z = 0.

N holds the terms of degree two. A steady problem has share 1 and neither history nor inertia.
"""

import math

import numpy as np

from rbeim.compiled import inner, inner_short
from rbeim.online.kernels.coefficients import derive_group, gather, read_group
from rbeim.online.kernels.data.layout import Orientation
from rbeim.online.kernels.data.memory import Record
from rbeim.online.kernels.data.views import (
    cube,
    integers,
    matrix,
    table,
    vector,
)
from rbeim.online.kernels.dense import (
    add,
    add_rows,
    add_transposed_product,
    assign,
    clear,
    norm,
    norms_by_field,
    scale,
)
from rbeim.online.kernels.factoring import (
    GENERAL,
    PACKED,
    SYMMETRIC,
    factorise,
    has_negative_determinant,
)
from rbeim.online.kernels.substitution import substitute
from rbeim.online.kernels.tensors import (
    add_tensor_slopes,
    subtract_by_slopes,
    subtract_tensors,
    take_tensor_slopes,
)

Array = np.ndarray

# Each multiplier follows its supremizer, so a certified saddle point needs no row exchanges. Its
# pivots are small only by the fields' units, and an exchange would cost it its symmetry.
_THRESHOLD, _SADDLE_THRESHOLD = 8.0, 1e12

_NEWTON_STEPS = 50
_CONVERGED = 1e-9  # a relative step this short leaves an error of about its square
# After a step this short, and this much shorter than the one before, the factor serves again.
_CHORD, _CONTRACTION = 1e-3, 0.01
# Over time steps a factor is kept while each step is under this share of the one before. The
# iteration ends when the error that it leaves is about _LEFT, at a step of round-off,
_KEPT, _LEFT, _EXACT = 0.05, 1e-13, 1e-12
_FORESEEN = 1e-11  # or at a first step this short,
_BALANCED = 1e-7  # and only once the defect is this small beside the load
_STALLED = 1e-7  # a step this short that does not lower the defect has met round-off
_NOISY = 1e-4  # so has one that no damping helps, where a coefficient cancels within itself
_DESCENT = 1e-4  # Armijo's constant
_SHORTEST = 1e-6  # of a damped step, beside the full one
# A step that turns a solid also stretches it, and so raises the defect on its way to the root.
# Under an empirical quadrature, this many first steps are shortened only where a law has no value.
_TRUSTED_STEPS = 8
_VANISHED = 1e-12  # a field this small beside another is taken for round-off


@inner
def combine(out: Array, work: Record, slices: Array, factors: Array, share: float) -> None:
    """out += share · Σ θ[factors[q]] · slices[q]."""
    gather(work, factors, share)
    add_rows(out, vector(work.gathered), matrix(slices), len(out))


@inner
def subtract_product(out: Array, work: Record, columns: Array, z: Array) -> None:
    """out -= A z, where row w of `columns` is column w of A."""
    weights = vector(work.gathered)
    assign(weights, -1.0, z)
    add_rows(out, weights, columns[: len(z)], len(out))


@inner_short
def stored_form(frame: Record, cell: Record) -> int:
    """How much is read of a matrix that is factorised, and where it lies."""
    if cell.packed:
        return PACKED
    return SYMMETRIC if frame.symmetric else GENERAL


@inner
def assemble_operator(frame: Record, cell: Record, work: Record, share: float) -> None:
    """In the `stored_form`."""
    terms = matrix(cell.terms)
    operator = vector(work.operator)[: terms.shape[1]]
    if frame.steps:
        assign(operator, 1.0, vector(work.inertia))
    else:
        clear(operator)
    gather(work, cell.stiffness_factors, share)
    add_rows(operator, vector(work.gathered), terms, len(operator))


@inner
def assemble_load(frame: Record, cell: Record, work: Record, share: float) -> None:
    load = vector(work.load)
    if frame.steps:
        assign(load, 1.0, vector(work.history))
    else:
        clear(load)
    combine(load, work, cell.load, cell.load_factors, share)


@inner
def factor_block(frame: Record, cell: Record, work: Record, source: Array) -> bool:
    """Factorise the columns of the unknowns."""
    columns = matrix(source)[cell.known :]
    threshold = _SADDLE_THRESHOLD if frame.saddle[1] else _THRESHOLD
    return factorise(
        columns, stored_form(frame, cell), threshold, cube(work.factor), vector(work.pivots)
    )


@inner
def solve_factored(frame: Record, cell: Record, work: Record, share: float) -> None:
    """A linear solve, once the operator is assembled and factorised."""
    z = vector(work.z)
    unknowns = z[cell.known :]
    assemble_load(frame, cell, work, share)
    assign(unknowns, 1.0, vector(work.load))
    if cell.known:
        subtract_product(unknowns, work, matrix(work.operator), z[: cell.known])
    substitute(cube(work.factor), vector(work.pivots), unknowns)


@inner
def fill_images(cell: Record, work: Record) -> None:
    """Each term of the stiffness, applied to z."""
    images, stiffness = matrix(work.images), cube(cell.stiffness)
    clear(vector(work.images))
    for term in range(len(images)):
        add_rows(images[term], vector(work.z), stiffness[term], cell.size)


@inner
def _add_slopes(frame: Record, cell: Record, work: Record, terms: Array, factors: Array) -> None:
    """jacobian += Σ terms[q] ⊗ ∂θ[factors[q]]/∂z, over the nonlinear readings."""
    jacobian, slopes = matrix(work.jacobian), matrix(work.slopes)
    chosen, first = integers(factors), frame.factors[1]
    readings, start = table(cell.groups)[frame.nonlinear - 1, 2], 0
    while start < len(chosen):  # through the runs of terms whose readings follow each other
        reading, end = chosen[start] - first, start + 1
        if 0 <= reading < readings:
            while end < len(chosen) and chosen[end] == chosen[end - 1] + 1 < first + readings:
                end += 1
            add_transposed_product(jacobian, slopes[reading : reading + end - start], terms[start:])
        start = end


@inner
def _evaluate(frame: Record, cell: Record, work: Record, share: float, derive: bool) -> bool:
    """Fill the defect at z and, if asked, the slopes of the readings. True if it is finite.

    An operator that does not read z must have been assembled.
    """
    for group in range(frame.nonlinear):
        if not read_group(frame, cell, work, group, 0):
            return False
        if derive:
            derive_group(frame, cell, work, group)
    defect = vector(work.defect)
    if cell.varying:
        assemble_operator(frame, cell, work, share)
    assemble_load(frame, cell, work, share)
    assign(defect, 1.0, vector(work.load))
    subtract_product(defect, work, matrix(work.operator), vector(work.z))
    if derive and cell.tensors[1]:
        take_tensor_slopes(cell, work)
        subtract_by_slopes(cell, work, defect, share)
    else:
        subtract_tensors(cell, work, defect, share)
    return math.isfinite(norm(defect))


@inner
def _linearise_again(frame: Record, cell: Record, work: Record, share: float, derive: bool) -> bool:
    """As `linearise`, where only z has changed since."""
    finite = _evaluate(frame, cell, work, share, derive)
    if not (finite and derive):
        return finite
    jacobian = vector(work.jacobian)
    if frame.nonlinear:
        clear(jacobian)
        _add_slopes(frame, cell, work, matrix(cell.load), cell.load_factors)
        if cell.varying:
            fill_images(cell, work)
            scale(vector(work.images), -1.0)
            _add_slopes(frame, cell, work, matrix(work.images), cell.stiffness_factors)
        scale(jacobian, -share)
        add(jacobian, 1.0, vector(work.operator))
    else:
        assign(jacobian, 1.0, vector(work.operator))
    add_tensor_slopes(cell, work, matrix(work.jacobian), share)
    return True


@inner
def linearise(frame: Record, cell: Record, work: Record, share: float, derive: bool) -> bool:
    """Fill the defect at z and, if asked, the Jacobian. True if the defect is finite."""
    if not cell.varying:
        assemble_operator(frame, cell, work, share)
    return _linearise_again(frame, cell, work, share, derive)


@inner
def _take_reaches(cell: Record, work: Record) -> None:
    """Put in `work.reaches` the size of each field after a step, in the units of the unknowns.

    A known vector counts by its size before anything cancels, since that sets the round-off.
    """
    z, reaches, fields = vector(work.z), vector(work.reaches), integers(cell.basis_fields)
    norms_by_field(z[cell.known :], fields, reaches)
    for field in range(len(reaches) if cell.known else 0):
        sizes, unit = matrix(cell.sizes)[field], np.inf
        for i in range(cell.size):
            if fields[i] == field:
                unit = sizes[cell.known + i]
                break
        for column in range(cell.known):
            reaches[field] += abs(z[column]) * sizes[column] / unit


@inner
def relative_size(cell: Record, work: Record, values: Array) -> float:
    """The norm of a step or a defect, with each field over its reach, so that units drop out."""
    norms, reaches, total = vector(work.step_norms), vector(work.reaches), 0.0
    norms_by_field(values, integers(cell.basis_fields), norms)
    for field in range(len(norms)):
        total += (norms[field] / reaches[field]) ** 2 if norms[field] else 0.0
    return math.sqrt(total)


@inner
def is_turned(cell: Record, work: Record) -> bool:
    """Whether the factorised Jacobian's determinant has another sign than at every snapshot."""
    is_negative = has_negative_determinant(cube(work.factor), vector(work.pivots))
    return bool(is_negative != (cell.orientation == Orientation.NEGATIVE.value))


@inner
def _find_step(cell: Record, work: Record) -> float:
    """Solve for `work.step` from the defect, take the reaches, and return its relative size."""
    step, reaches = vector(work.step), vector(work.reaches)
    assign(step, 1.0, vector(work.defect))
    substitute(cube(work.factor), vector(work.pivots), step)
    _take_reaches(cell, work)
    norms_by_field(step, integers(cell.basis_fields), vector(work.step_norms))
    add(reaches, 1.0, vector(work.step_norms))
    largest = 0.0
    for field in range(len(reaches)):
        largest = max(largest, reaches[field])
    for field in range(len(reaches)):
        least = max(_VANISHED * largest, vector(cell.law_noise)[field] / _CONVERGED)
        reaches[field] = max(reaches[field], least)
    return relative_size(cell, work, step)


@inner
def chord(frame: Record, cell: Record, work: Record, share: float) -> bool:
    """Iterate from z with the factor and the operator as they stand. True if that converges.

    It gives up at the first step that shrinks too slowly, and does not take that one.
    """
    unknowns, before = vector(work.z)[cell.known :], np.inf
    while _evaluate(frame, cell, work, share, np.bool_(False)):
        stride = _find_step(cell, work)
        if not (stride <= _KEPT * before or stride <= _EXACT):
            return False
        add(unknowns, 1.0, vector(work.step))
        is_last = stride <= _CONVERGED and stride**2 <= _LEFT * before
        if stride <= _EXACT or (is_last if before < np.inf else stride <= _FORESEEN):
            # A factor that has become far too stiff takes short steps beside a large defect.
            if norm(vector(work.defect)) <= _BALANCED * norm(vector(work.load)):
                return True
            if stride <= _EXACT:
                return False
        before = min(stride, 1.0)
    return False


@inner
def newton(frame: Record, cell: Record, work: Record, share: float) -> bool:
    """Damped Newton from z. Then the factor holds a Jacobian near z, and θ its readings.

    It leaves its first iterate in `work.predicted`, and refuses a start of the wrong orientation.
    """
    step, base, defect = vector(work.step), vector(work.base), vector(work.defect)
    unknowns = vector(work.z)[cell.known :]
    is_fresh, before = cell.size > 0, np.inf  # whether the Jacobian is that at z; the last stride
    finite = linearise(frame, cell, work, share, is_fresh)
    if not (finite and cell.size):
        return finite
    for taken in range(_NEWTON_STEPS):
        if is_fresh and not factor_block(frame, cell, work, work.jacobian):
            return False
        stride, size = _find_step(cell, work), relative_size(cell, work, defect)
        assign(base, 1.0, unknowns)
        add(unknowns, 1.0, step)
        if cell.orientation and not taken:
            assign(vector(work.predicted), 1.0, unknowns)
            if is_turned(cell, work):
                return False
        if stride <= _CONVERGED and (is_fresh or stride**2 <= _CONVERGED**1.5 * before):
            return True
        is_fresh = stride > _CHORD or stride > _CONTRACTION * before
        length, before = 1.0, stride
        while True:
            finite = _linearise_again(frame, cell, work, share, is_fresh)
            if finite and relative_size(cell, work, defect) <= (1 - _DESCENT * length) * size:
                break
            if finite and stride <= _STALLED:
                return True
            if finite and cell.tail[1] and taken < _TRUSTED_STEPS:
                break
            length, is_fresh = length / 2, True
            if length < _SHORTEST:
                return finite and stride <= _NOISY
            assign(unknowns, 1.0, base)
            add(unknowns, length, step)
    return False
