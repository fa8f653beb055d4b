"""Coefficients as data: integer opcodes and constants, run by a compiled loop."""

from rbeim.tape.externals import Externals
from rbeim.tape.opcodes import Op
from rbeim.tape.tape import Tape

__all__ = ["Externals", "Op", "Tape"]
