"""A tape: straight-line code that a file can hold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbeim.tape.evaluator import sweep
from rbeim.tape.externals import Externals
from rbeim.tape.opcodes import FIRST_BINARY, FIRST_UNARY, Op

_ONE_POINT = np.empty((0, 1))


@dataclass(frozen=True, eq=False)
class Tape:
    """Rows (op, a, b, c) of `code`, their `constants`, and the registers that are its `results`."""

    code: np.ndarray
    constants: np.ndarray
    results: np.ndarray

    @classmethod
    def read(cls, tree: Mapping[str, Any]) -> "Tape":
        """From its members in a file. It is yet to be checked."""
        arrays = [tree[name] for name in ("code", "constants", "results")]
        kinds = [(np.asarray(each).dtype, np.ndim(each)) for each in arrays]
        if kinds != [(np.int64, 2), (np.float64, 1), (np.int64, 1)]:
            raise ValueError("a tape has the wrong shape or type")
        return cls(*(np.require(each, requirements=["C", "W", "A"]) for each in arrays))

    def _run(
        self,
        row: np.ndarray,
        externals: Externals,
        data: np.ndarray,
        state: np.ndarray,
        slopes: np.ndarray,
    ) -> np.ndarray:
        values = np.empty((len(self.results), data.shape[1]))
        row, data, state = (np.require(part, float, ["C", "W"]) for part in (row, data, state))
        externals.guarded(sweep)(
            self.code, self.constants, self.results,
            row, data, state, values, slopes, externals.address,
        )  # fmt: skip
        return values

    def values(
        self,
        row: np.ndarray,
        externals: Externals,
        data: np.ndarray = _ONE_POINT,
        state: np.ndarray = _ONE_POINT,
    ) -> np.ndarray:
        """One row per result, with one column per column of `data`."""
        return self._run(row, externals, data, state, _ONE_POINT)

    def linearised(
        self, row: np.ndarray, externals: Externals, data: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The results at every point, and their derivatives in the rows of `state`.

        The derivatives are (results, states, points).
        """
        slopes = np.zeros((len(self.results) * len(state), state.shape[1]))
        values = self._run(row, externals, data, state, slopes)
        return values, slopes.reshape(len(self.results), *state.shape)

    def ending_in_results(self) -> "Tape":
        """The same, with copies of its results as its last instructions."""
        copies = np.zeros((len(self.results), 4), dtype=np.int64)
        copies[:, 0], copies[:, 1] = Op.COPY, self.results
        results = len(self.code) + np.arange(len(copies))
        return Tape(np.vstack([self.code, copies]), self.constants, results)

    def reads(self, op: Op) -> set[int]:
        """The indices that the tape reads with PARAMETER, DATA or STATE."""
        return set(self.code[self.code[:, 0] == op, 1].tolist())

    def check(self, parameters: int, data: int, states: int, functions: int) -> None:
        """Raise ValueError unless every instruction stays within inputs of these sizes."""
        if self.code.ndim != 2 or self.code.shape[1] != 4:
            raise ValueError("a tape's code must have four columns")
        op, a, b, c = self.code.T
        if not np.isin(op, list(Op)).all():
            raise ValueError("a tape holds an unknown opcode")
        here, size = np.arange(len(op)), len(self.constants)
        within = np.select(
            [op == kind for kind in list(Op)[: Op.WHERE + 1]] + [op < FIRST_UNARY],
            [
                a < size,
                a < parameters,
                a < data,
                a < states,
                (b > 0) & (a + b <= here) & (c < functions),
                (a < here) & (c > 0) & (b + 2 * c <= size),
                (a < here) & (b < here) & (c < here),
                (op >= FIRST_BINARY) & (a < here) & (b < here),
            ],
            a < here,
        )
        if not within.all() or (self.code < 0).any() or (self.code >= 2**40).any():
            raise ValueError("a tape has an operand out of range")
        if ((self.results < 0) | (self.results >= len(op))).any():
            raise ValueError("a tape has a result out of range")
