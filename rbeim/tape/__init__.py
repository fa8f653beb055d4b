"""Coefficients as data: integer opcodes and constants, run by a compiled loop."""
