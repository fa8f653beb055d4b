"""Run a coefficient's tape at many points at once: on numbers, on strips, and with its rounding."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from rbeim.offline.certification.enclosures import strips
from rbeim.offline.certification.enclosures.strips import Strip
from rbeim.offline.certification.enclosures.tapes import depends_on
from rbeim.tape import Externals, Op, Tape
from rbeim.tape.opcodes import FIRST_BINARY, FIRST_UNARY
from rbeim.tape.operands import operands

Array = np.ndarray
Value = TypeVar("Value")
Rounded = tuple[Strip, Array]  # an interval, and a bound on the rounding error of values in it

_BINARY = {op: getattr(np, op.name.lower()) for op in Op if FIRST_BINARY <= op < FIRST_UNARY}
_ARITHMETIC = (Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.DIVIDE)


def _on_numbers(op: int, *arguments: Array) -> Array:
    if op == Op.WHERE:
        return np.where(arguments[0] != 0, *arguments[1:])
    found = strips.REAL[op](*arguments) if op >= FIRST_UNARY else _BINARY[Op(op)](*arguments)
    return np.asarray(found, dtype=float)


def _on_strips(op: int, *arguments: Strip) -> Strip:
    if op == Op.WHERE:
        condition, one, other = arguments
        is_zero = (condition.most == 0) & (condition.height == 0)
        return strips.only_if(is_zero | (condition.least > 0), strips.chosen(is_zero, other, one))
    return strips.unary(op, *arguments) if op >= FIRST_UNARY else strips.binary(op, *arguments)


def _with_rounding(op: int, *arguments: Rounded) -> Rounded:
    """Each interval holds the exact and the rounded values, so the mean value theorem applies."""
    intervals, errors = zip(*arguments, strict=True)
    value = _on_strips(op, *intervals)
    if op == Op.WHERE:
        return value, np.where(intervals[0].most == 0, errors[2], errors[1])
    if op >= FIRST_UNARY:
        passed = strips.slope(op, intervals[0]) * errors[0]
    else:
        left, right = strips.binary_slopes(op, intervals[0], intervals[1], value)
        passed = left * errors[0] + right * errors[1]
    own = strips.ARITHMETIC if op in _ARITHMETIC else strips.FUNCTIONS
    return value, passed * (1 + strips.FUNCTIONS) + own * value.most + strips.UNDERFLOW


@dataclass(frozen=True, eq=False)
class Formula:
    """A `tape` as a function of the parameters `columns`, at each of `count` points.

    `varying` are its registers that depend on a parameter. The others that these read are `fixed`:
    they keep the values that the tape gives them, one number or one for each point.

    The methods take an entry for each of the `columns`, and some `points`. All of those broadcast
    together, and a result has one more axis in front, for the tape's results.
    """

    tape: Tape
    columns: list[int]
    count: int
    varying: list[int]
    fixed: dict[int, Array]

    @classmethod
    def of(cls, tape: Tape, data: Array, point: Array, externals: Externals) -> "Formula":
        """`point` is any parameter row with its time."""
        varies = depends_on(tape, Op.PARAMETER)
        read = {each for row in tape.code[varies].tolist() for each in operands(*row)}
        registers = [each for each in sorted(read | set(tape.results.tolist())) if not varies[each]]
        wanted = replace(tape, results=np.array(registers, dtype=np.int64))
        values = wanted.values(point, externals, data)
        fixed = [np.asarray(row[0]) if (row == row[0]).all() else row for row in values]
        return cls(
            tape,
            sorted(tape.reads(Op.PARAMETER)) or [0],
            data.shape[1],
            np.flatnonzero(varies).tolist(),
            dict(zip(registers, fixed, strict=True)),
        )

    @property
    def operations(self) -> set[Op]:
        """Those that are applied to something that depends on a parameter."""
        return set(map(Op, self.tape.code[self.varying, 0].tolist()))

    def is_same(self, other: "Formula") -> bool:
        if (self.count, self.varying, [*self.fixed]) != (
            other.count,
            other.varying,
            [*other.fixed],
        ):
            return False
        arrays = (
            [e.tape.code[e.varying], e.tape.results, *e.fixed.values()] for e in (self, other)
        )
        return all(np.array_equal(mine, theirs) for mine, theirs in zip(*arrays, strict=True))

    def _run(
        self,
        parameters: list[Value],
        points: Array,
        constant: Callable[[Array], Value],
        apply: Callable[..., Value],
    ) -> list[Value]:
        registers = {i: constant(e[points] if e.ndim else e) for i, e in self.fixed.items()}
        with np.errstate(all="ignore"):
            for index, row in zip(self.varying, self.tape.code[self.varying].tolist(), strict=True):
                if row[0] == Op.PARAMETER:
                    registers[index] = parameters[self.columns.index(row[1])]
                else:
                    registers[index] = apply(row[0], *(registers[e] for e in operands(*row)))
        return [registers[index] for index in self.tape.results.tolist()]

    @staticmethod
    def _stacked(results: list[Array], *inputs: Array) -> Array:
        shape = np.broadcast_shapes(*(np.shape(each) for each in inputs))
        return np.stack([np.broadcast_to(each, shape) for each in results])

    def values(self, parameters: list[Array], points: Array) -> Array:
        found = self._run(parameters, points, np.asarray, _on_numbers)
        return self._stacked(found, points, *parameters)

    def moduli(self, parameters: list[Strip], points: Array) -> Array:
        """Bounds on the formula over strips. Where one is finite, the formula is analytic there."""
        found = self._run(parameters, points, strips.exact, _on_strips)
        return self._stacked([e.modulus for e in found], points, *(e.low for e in parameters))

    def ranges(self, parameters: list[Rounded], points: Array) -> tuple[Array, Array, Array]:
        """Lower and upper bounds over real intervals, and bounds on the rounding error."""
        found = self._run(
            parameters, points, lambda each: (strips.exact(each), np.zeros(())), _with_rounding
        )
        low, high, error = (
            self._stacked(list(each), points, *(interval.low for interval, _ in parameters))
            for each in zip(
                *((value.low, value.high, error) for value, error in found), strict=True
            )
        )
        return low, high, error
