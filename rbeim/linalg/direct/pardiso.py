"""Factors by Intel's PARDISO, whose wheel exists for x86-64 Linux and Windows. It has one thread.

Its LU factor has static pivots, and replaces a tiny one by a larger. So only its Cholesky factor,
which fails instead, ever counts as a proof that a matrix is positive. The signs of its LDLᵀ factor
count only after the test in `linalg.inertia`.
"""

import threading
import weakref
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from rbeim import interrupts
from rbeim.linalg.direct.patterns import Pattern, give_back, require_room, take_analysis


class _Setting(IntEnum):
    """Places in PARDISO's array `iparm`, counted from 0."""

    ORDERING = 1
    REFINEMENTS = 7
    PERTURBATION = 9
    SCALING = 10
    MATCHING = 12
    PERTURBED_PIVOTS = 13
    FACTOR_KILOBYTES = 16
    ENTRIES = 17
    MEGAFLOPS = 18
    NEGATIVE_PIVOTS = 22
    SCHEME = 23


_POSITIVE, _INDEFINITE, _GENERAL = 2, -2, 11  # its types of matrix
_COMPLEX_SYMMETRIC, _COMPLEX = 6, 13
_MINIMUM_DEGREE, _METIS, _TWO_LEVELS = 0, 2, 10
_FREE_NUMBERS, _BACKWARD_SUBSTITUTION = 0, 333  # its phases

# The type and the settings of each kind of factor. Pivots are replaced only under 1e-20 of the
# norm, so that a singular matrix still shows. Matching reads the values, so it is never reused.
_KINDS: dict[str, tuple[int, dict[_Setting, int]]] = {
    "cholesky": (_POSITIVE, {}),
    "lu": (_GENERAL, {_Setting.PERTURBATION: 20}),
    "complex symmetric": (_COMPLEX_SYMMETRIC, {_Setting.PERTURBATION: 20}),
    "complex": (_COMPLEX, {_Setting.PERTURBATION: 20}),
    "matched": (
        _GENERAL,
        {
            _Setting.PERTURBATION: 13,
            _Setting.SCALING: 1,
            _Setting.MATCHING: 1,
            _Setting.REFINEMENTS: 4,
        },
    ),
    "indefinite": (
        _INDEFINITE,
        {_Setting.PERTURBATION: 13, _Setting.SCALING: 1, _Setting.MATCHING: 1},
    ),
}

# METIS takes longer than a thin factor does. So a small matrix is first ordered by minimum degree,
# which is kept if a row of the factor then has few entries. The two-level scheme suits such a one.
_FEW_ENTRIES, _THIN_ROW = 1_000_000, 60
_FOR_THIN = {_Setting.ORDERING: _MINIMUM_DEGREE, _Setting.SCHEME: _TWO_LEVELS}
_FOR_FULL = {_Setting.ORDERING: _METIS}

_SOLVE_WORK = 25  # a solve is bound by memory: an entry of the factor takes as long as these
_LONG_WORK = 2e10  # about a second: then a factorisation gets a thread, so that Ctrl-C is heard
_BLOCKS_FROM = 100  # entries in a row of the factor, from which loads are faster side by side
_KEPT_BYTES = 2**26  # an idle analysis frees the room for its numbers if that is larger

_ORDERING_LOCK = threading.Lock()  # METIS may share its random numbers between threads


class BreakdownError(Exception):
    """A pivot was not positive in a Cholesky factor, or was zero in another."""


@cache
def library() -> Any | None:
    """The class that wraps PARDISO phase by phase, or None where it is not installed."""
    try:
        from pymklpardiso._mkl_pardiso import PardisoSolver
    except (ImportError, OSError):
        return None
    return PardisoSolver


def _call(phase: Any, *arguments: Any) -> None:
    try:
        phase(*arguments)
    except RuntimeError as error:
        raise (MemoryError if "memory" in str(error) else BreakdownError)(str(error)) from None


def _analysed(stored: sparse.csr_array, values: np.ndarray, kind: str, plan: dict) -> Any:
    matrix_type, settings = _KINDS[kind]
    solver = library()(matrix_type, 0)  # type: ignore[misc]
    asked = {_Setting.ENTRIES: -1, _Setting.MEGAFLOPS: -1}
    for place, value in (settings | plan | asked).items():
        solver.set_iparm(int(place), value)
    starts, columns = (each.astype(np.int64) for each in (stored.indptr, stored.indices))
    solver.set_pattern(ia=starts, ja=columns, n=stored.shape[0])
    solver.set_values(values)
    with _ORDERING_LOCK:
        _call(solver.analyze)
    return solver


class _Analysis:
    """PARDISO's handle for one pattern, with the `bytes`, `entries` and `work` of its factor."""

    def __init__(self, stored: sparse.csr_array, values: np.ndarray, kind: str) -> None:
        may_be_thin = kind == "cholesky" and stored.nnz <= _FEW_ENTRIES
        for plan in (_FOR_THIN, _FOR_FULL)[not may_be_thin :]:
            self.solver = _analysed(stored, values, kind, plan)
            figures = self.solver.get_iparm()
            if figures[_Setting.ENTRIES] <= _THIN_ROW * stored.shape[0]:
                break
        self.entries = figures[_Setting.ENTRIES]
        self.work = 1e6 * max(figures[_Setting.MEGAFLOPS], 0)  # the two-level scheme gives none
        self.bytes = 1024 * figures[_Setting.FACTOR_KILOBYTES]


def _retire(pattern: Pattern, kind: str, analysis: _Analysis) -> None:
    if analysis.bytes > _KEPT_BYTES:
        analysis.solver.run_phase(_FREE_NUMBERS)
    give_back(pattern, kind, analysis)


class Pardiso:
    """A factor of one of the `_KINDS`. Raises BreakdownError, or TooLargeError before any work."""

    def __init__(self, matrix: sparse.csr_array, pattern: Pattern, kind: str) -> None:
        is_symmetric = _KINDS[kind][0] not in (_GENERAL, _COMPLEX)
        stored = pattern.upper if is_symmetric else matrix
        values = matrix.data[stored.data] if is_symmetric else matrix.data
        analysis = take_analysis(pattern, kind) or _Analysis(stored, values, kind)
        if _Setting.MATCHING not in _KINDS[kind][1]:
            weakref.finalize(self, _retire, pattern, kind, analysis).atexit = False  # type: ignore[misc]
        self._solver, self._lock, self.kind = analysis.solver, threading.Lock(), kind
        self.bytes, self.solves = analysis.bytes, analysis.work / (_SOLVE_WORK * analysis.entries)
        self._dtype = matrix.dtype
        self._is_thin = analysis.entries < _BLOCKS_FROM * pattern.size
        require_room(self.bytes, pattern.size)
        if analysis.work < _LONG_WORK:
            self._factorise(values)
        else:
            interrupts.map_in_threads(self._factorise, [values], 1)

    def _factorise(self, values: np.ndarray) -> None:
        _call(self._solver.refactor_values, values)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        if loads.ndim == 2 and (self._is_thin or not loads.size):
            return np.reshape([self.solve(load) for load in loads.T], loads.shape[::-1]).T
        with self._lock:
            return self._solver.solve(np.asfortranarray(loads, dtype=self._dtype))  # type: ignore[no-any-return]

    def is_positive(self) -> bool:
        perturbed = self._solver.get_iparm_value(int(_Setting.PERTURBED_PIVOTS))
        return self.kind == "cholesky" and not perturbed

    def negative_pivots(self) -> int | None:
        """Of an "indefinite" factor. None if a pivot was replaced."""
        if self._solver.get_iparm_value(int(_Setting.PERTURBED_PIVOTS)):
            return None
        return int(self._solver.get_iparm_value(int(_Setting.NEGATIVE_PIVOTS)))

    def coloured(self, noise: np.ndarray) -> np.ndarray:
        """L⁻ᵀ·noise, for A = LLᵀ."""
        result = np.empty(noise.shape, order="F")
        with self._lock:
            self._solver.run_phase_into(_BACKWARD_SUBSTITUTION, np.asfortranarray(noise), result)
        return result
