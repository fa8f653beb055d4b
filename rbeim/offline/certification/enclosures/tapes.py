"""Put tapes together, and split a coefficient into an amplitude a(μ) and a profile b(x, μ)."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce

import numpy as np

from rbeim.fem.system import System
from rbeim.tape import Op, Tape
from rbeim.tape.operands import operands


class TapeWriter:
    """Each method appends instructions, and gives the registers of their results."""

    def __init__(self) -> None:
        self._code: list[tuple[int, int, int, int]] = []
        self._constants: list[float] = []

    def apply(self, op: int, a: int, b: int = 0, c: int = 0) -> int:
        self._code.append((op, a, b, c))
        return len(self._code) - 1

    def constant(self, value: float) -> int:
        self._constants.append(value)
        return self.apply(Op.CONSTANT, len(self._constants) - 1)

    def combination(self, weights: np.ndarray, registers: list[int]) -> int:
        pairs = [(w, r) for w, r in zip(weights, registers, strict=True) if w]
        terms = [self.apply(Op.MULTIPLY, self.constant(w), r) for w, r in pairs]
        return reduce(lambda a, b: self.apply(Op.ADD, a, b), terms or [self.constant(0.0)])

    def copy(self, tape: Tape, wanted: Iterable[int], data: np.ndarray | None = None) -> list[int]:
        """What some registers of a tape need. With the `data` of one point, those are constants."""
        wanted, code = list(map(int, wanted)), tape.code.tolist()
        needed, new = set(wanted), dict[int, int]()
        for index in reversed(range(len(code))):
            needed.update(operands(*code[index]) if index in needed else ())
        for index in sorted(needed):
            op, a, b, c = code[index]
            if op == Op.CONSTANT:
                new[index] = self.constant(tape.constants[a])
            elif op == Op.DATA and data is not None:
                new[index] = self.constant(data[a])
            elif op == Op.INTERPOLATE:
                new[index] = self.apply(op, new[a], len(self._constants), c)
                self._constants.extend(tape.constants[b : b + 2 * c])
            elif op == Op.EXTERNAL:  # its arguments stay side by side, since all are needed
                new[index] = self.apply(op, new[a], b, c)
            else:
                new[index] = self.apply(op, *[new[each] for each in operands(op, a, b, c)] or [a])
        return [new[index] for index in wanted]

    def tape(self, results: list[int]) -> Tape:
        code = np.array(self._code, dtype=np.int64).reshape(-1, 4)
        return Tape(code, np.array(self._constants, dtype=float), np.array(results, dtype=np.int64))


def depends_on(tape: Tape, source: Op) -> np.ndarray:
    """Whether each register depends on a PARAMETER, or on DATA."""
    found = np.zeros(len(tape.code), dtype=bool)
    for index, row in enumerate(tape.code.tolist()):
        found[index] = row[0] == source or any(found[each] for each in operands(*row))
    return found


def _product(tape: Tape, factors: list[tuple[int, Op]]) -> Tape:
    """Of some registers, each of which is multiplied by or divided by."""
    writer = TapeWriter()
    registers = writer.copy(tape, [register for register, _ in factors])
    total = writer.constant(1.0)
    for register, (_, op) in zip(registers, factors, strict=True):
        total = writer.apply(op, total, register)
    return writer.tape([total])


def split_amplitude(tape: Tape) -> tuple[Tape, Tape, int]:
    """Tapes of a and b, where a has the factors of the result that read parameters and no data.

    The third number bounds the roundings by which the tape's result differs from a·b.
    """
    varies, is_local = depends_on(tape, Op.PARAMETER), depends_on(tape, Op.DATA)
    inverse = {Op.MULTIPLY: Op.DIVIDE, Op.DIVIDE: Op.MULTIPLY}
    waiting = [(int(tape.results[0]), Op.MULTIPLY)] if len(tape.results) == 1 else []
    amplitude: list[tuple[int, Op]] = []
    profile: list[tuple[int, Op]] = []
    while waiting:
        register, use = waiting.pop()
        op, a, b, _ = tape.code[register].tolist()
        if op in inverse and a != b and varies[register] and is_local[register]:
            waiting += [(a, use), (b, use if op == Op.MULTIPLY else inverse[use])]
        elif varies[register] and not is_local[register]:
            amplitude.append((register, use))
        else:
            profile.append((register, use))
    if not amplitude:
        return _product(tape, []), tape, 0
    return _product(tape, amplitude), _product(tape, profile), 2 * len(amplitude + profile)


class Factors(TapeWriter):
    """The tape of the affine factors θ, to which more can be added."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.registers = self.copy(tape, tape.results)

    def entry(self, register: int) -> int:
        """Make a register an entry of θ, and give its index."""
        self.registers.append(register)
        return len(self.registers) - 1

    def of(self, system: System) -> System:
        """A system whose factors these began as, with all of them."""
        halves = system.halves and self.of(system.halves)
        return replace(system, factors=self.tape(self.registers), halves=halves)
