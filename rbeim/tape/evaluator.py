"""Run a tape over a strip of points, forwards for values and backwards for derivatives.

Registers are rows with one entry per point, so an instruction is decoded once for the strip.
"""

import math

import numpy as np

from rbeim.compiled import exact_inner, exact_kernel, exact_loop
from rbeim.tape.externals import call_external
from rbeim.tape.functions import binary, binary_slopes, interpolate, unary, unary_slope
from rbeim.tape.opcodes import FIRST_BINARY, FIRST_UNARY, Op

Array = np.ndarray

SCRATCH_ROWS = 3  # of the adjoints, beyond one per instruction


@exact_loop
def forward(
    code: Array,
    constants: Array,
    row: Array,
    data: Array,
    state: Array,
    start: int,
    count: int,
    registers: Array,
    callback: int,
) -> None:
    """Fill the registers for the `count` points from column `start` of `data` and `state`."""
    for i in range(len(code)):
        op, a, b, c = code[i, 0], code[i, 1], code[i, 2], code[i, 3]
        if op == Op.CONSTANT or op == Op.PARAMETER:
            value = constants[a] if op == Op.CONSTANT else row[a]
            for k in range(count):
                registers[i, k] = value
        elif op == Op.DATA or op == Op.STATE:
            source = (data if op == Op.DATA else state)[a, start:]
            for k in range(count):
                registers[i, k] = source[k]
        elif op == Op.MULTIPLY:
            left, right = registers[a], registers[b]
            for k in range(count):
                registers[i, k] = left[k] * right[k]
        elif op == Op.ADD or op == Op.SUBTRACT:
            left, right, sign = registers[a], registers[b], 1.0 if op == Op.ADD else -1.0
            for k in range(count):
                registers[i, k] = left[k] + sign * right[k]
        elif op == Op.DIVIDE:
            left, right = registers[a], registers[b]
            for k in range(count):
                registers[i, k] = left[k] / right[k]
        elif op == Op.COPY or op == Op.NEGATIVE:
            source, sign = registers[a], 1.0 if op == Op.COPY else -1.0
            for k in range(count):
                registers[i, k] = sign * source[k]
        elif op == Op.EXP:
            for k in range(count):
                registers[i, k] = math.exp(registers[a, k])
        elif op >= FIRST_UNARY:
            for k in range(count):
                registers[i, k] = unary(op, registers[a, k])
        elif op >= FIRST_BINARY:
            for k in range(count):
                registers[i, k] = binary(op, registers[a, k], registers[b, k])
        elif op == Op.WHERE:
            for k in range(count):
                registers[i, k] = registers[b, k] if registers[a, k] != 0 else registers[c, k]
        elif op == Op.INTERPOLATE:
            for k in range(count):
                registers[i, k] = interpolate(constants, b, c, registers[a, k])[0]
        else:
            call_external(callback, c, registers[a : a + b], count, registers[i])


@exact_loop
def _add_scaled(out: Array, factor: float, seeds: Array, count: int) -> None:
    for k in range(count):
        out[k] += factor * seeds[k]


@exact_loop
def _add_products(out: Array, seeds: Array, values: Array, count: int) -> None:
    for k in range(count):
        product = seeds[k] * values[k]
        out[k] += product if seeds[k] != 0 else 0.0


@exact_loop
def _add_quotients(
    above: Array, below: Array, seeds: Array, divisors: Array, values: Array, count: int
) -> None:
    for k in range(count):
        share = seeds[k] / divisors[k]
        product = share * values[k]
        above[k] += share if seeds[k] != 0 else 0.0
        below[k] -= product if seeds[k] != 0 else 0.0


@exact_inner
def backward(
    code: Array, constants: Array, count: int, registers: Array, adjoints: Array, callback: int
) -> None:
    """Carry the seeds in `adjoints` back to the PARAMETER and STATE registers, after `forward`."""
    for i in range(len(code) - 1, -1, -1):
        op, a, b, c = code[i, 0], code[i, 1], code[i, 2], code[i, 3]
        if op <= Op.STATE:
            continue
        if op == Op.EXTERNAL:
            for argument in range(a, a + b):
                _differences(callback, code, i, argument, count, registers, adjoints)
            continue
        if op == Op.ADD or op == Op.SUBTRACT:
            _add_scaled(adjoints[a], 1.0, adjoints[i], count)
            _add_scaled(adjoints[b], 1.0 if op == Op.ADD else -1.0, adjoints[i], count)
            continue
        if op == Op.COPY or op == Op.NEGATIVE:
            _add_scaled(adjoints[a], 1.0 if op == Op.COPY else -1.0, adjoints[i], count)
            continue
        if op == Op.MULTIPLY:
            _add_products(adjoints[a], adjoints[i], registers[b], count)
            _add_products(adjoints[b], adjoints[i], registers[a], count)
            continue
        if op == Op.DIVIDE:
            _add_quotients(adjoints[a], adjoints[b], adjoints[i], registers[b], registers[i], count)
            continue
        for k in range(count):
            seed, x, value = adjoints[i, k], registers[a, k], registers[i, k]
            if seed == 0:  # also keeps a NaN in a branch not taken from spreading
                continue
            if op >= FIRST_UNARY:
                adjoints[a, k] += seed * unary_slope(op, x, value)
            elif op >= FIRST_BINARY:
                left, right = binary_slopes(op, x, registers[b, k], value)
                adjoints[a, k] += seed * left
                adjoints[b, k] += seed * right
            elif op == Op.WHERE:
                adjoints[b if x != 0 else c, k] += seed
            else:
                adjoints[a, k] += seed * interpolate(constants, b, c, x)[1]


@exact_inner
def _differences(
    callback: int,
    code: Array,
    i: int,
    argument: int,
    count: int,
    registers: Array,
    adjoints: Array,
) -> None:
    """An external function is opaque, so its derivative is a central difference."""
    saved, above, below = adjoints[-1], adjoints[-2], adjoints[-3]
    arguments = registers[code[i, 1] : code[i, 1] + code[i, 2]]
    scale = 0.0
    for k in range(count):
        saved[k] = registers[argument, k]
        scale = max(scale, abs(saved[k]))
    step = 4e-6 * (scale if scale > 0 else 1.0)
    for side in range(2):
        for k in range(count):
            registers[argument, k] = saved[k] + (step if side else -step)
        call_external(callback, code[i, 3], arguments, count, above if side else below)
    for k in range(count):
        registers[argument, k] = saved[k]
        # At the edge of the function's domain, use the side that exists.
        width = 2 * step
        if not math.isfinite(above[k]):
            above[k], width = registers[i, k], step
        elif not math.isfinite(below[k]):
            below[k], width = registers[i, k], step
        if adjoints[i, k] != 0:
            adjoints[argument, k] += adjoints[i, k] * (above[k] - below[k]) / width


@exact_loop
def _seed(result: int, count: int, adjoints: Array) -> None:
    for i in range(result + 1):
        row, seed = adjoints[i], 1.0 if i == result else 0.0
        for k in range(count):
            row[k] = seed


@exact_inner
def derive(
    code: Array,
    constants: Array,
    result: int,
    count: int,
    registers: Array,
    adjoints: Array,
    callback: int,
) -> None:
    """Put the derivatives of one register in the `adjoints` of those before it, after `forward`."""
    _seed(result, count, adjoints)
    backward(code[: result + 1], constants, count, registers, adjoints, callback)


@exact_kernel
def sweep(
    code: Array,
    constants: Array,
    results: Array,
    row: Array,
    data: Array,
    state: Array,
    values: Array,
    slopes: Array,
    callback: int,
) -> None:
    """The results at every point and, if `slopes` has rows, their derivatives in the state.

    Those run through the rows of `state` for one result after another.
    """
    total = values.shape[1]
    # Short strips stay in the cache; but a call into Python is dear, so then make few.
    strip = max(1, min(total, 2**14 if callback else 256))
    registers = np.empty((len(code), strip))
    adjoints = np.empty((len(code) + SCRATCH_ROWS, strip))
    for start in range(0, total, strip):
        count = min(strip, total - start)
        forward(code, constants, row, data, state, start, count, registers, callback)
        for j in range(len(results)):
            for k in range(count):
                values[j, start + k] = registers[results[j], k]
        for j in range(len(results) if len(slopes) else 0):
            derive(code, constants, results[j], count, registers, adjoints, callback)
            for i in range(results[j] + 1):
                if code[i, 0] == Op.STATE:
                    out = slopes[j * len(state) + code[i, 1], start:]
                    _add_scaled(out, 1.0, adjoints[i], count)
