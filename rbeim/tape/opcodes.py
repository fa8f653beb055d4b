"""The instruction set. The numbers are part of the file format: add new ones, change none."""

from enum import IntEnum


class Op(IntEnum):
    """Instruction i is a row (op, a, b, c) and writes register i. It reads earlier registers."""

    # No register operand: a indexes the constants, the parameter row (time comes last), the
    # data at a point (coordinates and fields), or the solution and its gradient there.
    CONSTANT = 0
    PARAMETER = 1
    DATA = 2
    STATE = 3

    EXTERNAL = 4  # function c of the b registers from a on
    INTERPOLATE = 5  # register a in the table whose c abscissae, then c values, start at constant b
    WHERE = 6  # b if a is not zero, else c
    COMPLEX = 7  # a + ib. It stands only at the root of a graph, and never on a tape

    ADD = 16
    SUBTRACT = 17
    MULTIPLY = 18
    DIVIDE = 19
    POWER = 20
    MINIMUM = 21
    MAXIMUM = 22
    ARCTAN2 = 23
    HYPOT = 24
    REMAINDER = 25
    LESS = 26
    LESS_EQUAL = 27
    EQUAL = 28

    COPY = 64
    NEGATIVE = 65
    ABSOLUTE = 66
    SIGN = 67
    SQRT = 68
    CBRT = 69
    EXP = 70
    EXPM1 = 71
    LOG = 72
    LOG1P = 73
    SIN = 74
    COS = 75
    TAN = 76
    ARCSIN = 77
    ARCCOS = 78
    ARCTAN = 79
    SINH = 80
    COSH = 81
    TANH = 82
    ARCSINH = 83
    ARCCOSH = 84
    ARCTANH = 85
    FLOOR = 86
    RINT = 87
    ERF = 88
    ERFC = 89


FIRST_BINARY = int(Op.ADD)
FIRST_UNARY = int(Op.COPY)
