"""Which registers an instruction of a tape reads."""

from collections.abc import Sequence

from rbeim.tape import Op
from rbeim.tape.opcodes import FIRST_UNARY


def operands(op: int, a: int, b: int, c: int) -> Sequence[int]:
    if op in (Op.CONSTANT, Op.PARAMETER, Op.DATA, Op.STATE):
        return ()
    if op == Op.EXTERNAL:
        return range(a, a + b)
    if op == Op.INTERPOLATE or op >= FIRST_UNARY:
        return (a,)
    return (a, b, c) if op == Op.WHERE else (a, b)
