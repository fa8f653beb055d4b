"""Find the resonant modes that a basis lacks, since the load hardly excites them.

An estimate takes its gain from the reduced matrix, which knows only the modes in the basis. Near
the resonance of any other one, a residual that looks harmless causes a large error.

Let the matrix A change by D along a line through a row. The eigenvectors of A⁻¹D are the modes that
resonate on that line: exactly so for K − ω²M, whose D is a multiple of M.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from rbeim.fem.system import Terms, at, matrix_sum
from rbeim.fem.waves.resonance import stiffness_terms
from rbeim.linalg.factor import Factor, SingularError
from rbeim.linalg.krylov import arnoldi
from rbeim.linalg.refinement import Solve
from rbeim.offline.full_order import FullOrderModel
from rbeim.online.kernels.errors.resonance import NEAR
from rbeim.parameters import Box

_BLOCK, _STEPS, _STEPS_AT_ROW = 3, 10, 4  # of Arnoldi's method: for a line, and for the row itself
_REACH = 1 / 4  # of a line to each side, as a share of the cell's range
_RESONANT = 0.1  # a mode that comes this near to its resonance is worth a basis function
_SHIFT = 0.01  # of its nearness, or of NEAR: how far the basis may move a mode's resonance
_CONVERGED = 5.0  # what the basis lacks of a mode counts if it is this many times its residual


def _terms(fom: FullOrderModel, row: np.ndarray) -> Terms:
    return stiffness_terms(fom.system, at(row))


def _matrix(fom: FullOrderModel, terms: Terms) -> Any:
    system = fom.system
    return system.restrict(matrix_sum([factor * each for factor, each in terms], system.size))


def _as_numbers(fom: FullOrderModel, vectors: np.ndarray) -> np.ndarray:
    """Complex ones, if the vectors are in the real form."""
    return np.ascontiguousarray(vectors).view(complex if fom.system.halves else float)


def _energies(fom: FullOrderModel, terms: Terms, v: np.ndarray) -> np.ndarray:
    """v*Av for each term A, with v over the free dofs."""
    whole = np.zeros(fom.system.size)
    whole[fom.system.free] = v
    tested = _as_numbers(fom, whole).conj()
    return np.array([factor * tested @ _as_numbers(fom, each @ whole) for factor, each in terms])


def _ritz_pairs(
    fom: FullOrderModel, solve: Solve, change: Any, steps: int, generator: np.random.Generator
) -> Iterator[tuple[np.ndarray, float]]:
    """Eigenvectors of A⁻¹·change of norm 1, the nearest first, each with its relative residual."""
    span, parts = fom.span(), fom.system.parts
    start = solve(change @ generator.standard_normal((len(fom.system.free), _BLOCK))).T
    images = arnoldi(lambda v: solve(change @ v), span, start, steps)[::parts]
    rows, values = span.rows, _as_numbers(fom, span.coordinates(images))
    eigenvalues, vectors = np.linalg.eig(values.T)
    for index in np.argsort(-abs(eigenvalues), kind="stable"):
        # Round-off may split a double eigenvalue of a real matrix into a conjugate pair.
        y = vectors[:, index] if parts == 2 else vectors[:, index].real + vectors[:, index].imag
        image = (y @ _as_numbers(fom, images)).view(float)
        own = (eigenvalues[index] if parts == 2 else eigenvalues[index].real) * y
        length, residual = span.lengths(np.array([image, image - own.view(float) @ rows]))
        if length > 0:
            yield image / length, residual / length


def _line(fom: FullOrderModel, box: Box, row: np.ndarray, mode: np.ndarray) -> list[Terms] | None:
    """The terms at both ends of a line through the row, in the parameter that changes the energy
    of a mode most. None if no parameter does."""
    best, largest, moves = None, 0.0, np.array([[-_REACH], [_REACH]])
    for column in np.flatnonzero(box.high > box.low):
        ends = np.array([row, row])
        ends[:, column] = box.from_unit(box.to_unit(ends) + moves)[:, column]
        line = [_terms(fom, end) for end in ends]
        low, high = (_energies(fom, terms, mode).sum() for terms in line)
        if abs(high - low) > largest:
            best, largest = line, abs(high - low)
    return best


def _least_modulus(path: np.ndarray) -> float:
    """On the polygon through some complex numbers."""
    found = abs(path[-1])
    for start, end in pairwise(path):
        share = np.clip((start / (start - end)).real, 0, 1) if start != end else 0.0
        found = min(found, abs(start + share * (end - start)))
    return float(found)


def _is_missed(fom: FullOrderModel, path: list[Terms], mode: np.ndarray, lack: np.ndarray) -> bool:
    """Whether a mode resonates along a path, and the basis, which has all but the `lack` of it,
    puts that resonance in another place. That shift is about the energy of the lack."""
    energies = np.array([_energies(fom, terms, mode) for terms in path])
    size, least = abs(energies).sum(axis=1).min(), _least_modulus(energies.sum(axis=1))
    shift = abs(_energies(fom, path[len(path) // 2], lack)).sum()
    return bool(least < _RESONANT * size and shift > _SHIFT * max(least, NEAR * size))


def missed_modes(
    fom: FullOrderModel,
    basis: np.ndarray,
    box: Box,
    row: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Those that resonate near a row of a cell's box. They and the orthonormal `basis` are rows
    over the free dofs."""
    terms, product, found = _terms(fom, row), fom.product.restricted, fom.span()
    try:
        solve = Factor(_matrix(fom, terms), is_complex=fom.system.parts == 2).solve
    except SingularError:
        return basis[:0]
    nearest = list(_ritz_pairs(fom, solve, product, _STEPS_AT_ROW, generator))
    searches, modes = [([terms], nearest)], [basis[:0]]
    if line := _line(fom, box, row, nearest[0][0]):
        change = _matrix(fom, line[1]) - _matrix(fom, line[0])
        on_line = list(_ritz_pairs(fom, solve, change, _STEPS, generator))
        searches.insert(0, ([line[0], terms, line[1]], on_line))
    for path, pairs in searches:
        for mode, residual in pairs:
            lack = found.split(mode[None] - basis @ (product @ mode) @ basis)[1]
            is_known = found.lengths(lack)[0] > _CONVERGED * residual
            if is_known and _is_missed(fom, path, mode, lack[0]):
                found.extend(lack, np.zeros(1))
                modes.append(mode[None])
    return np.vstack(modes)
