"""Weighted sums of rows whose partial sums stay in vector registers, as LLVM instructions."""

from itertools import product
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from rbeim.compiled.quads import QUAD, repeated


def add_product(builder: Any, sums: Any, left: Any, right: Any) -> None:
    """The instructions for sums += left · right, where `sums` is a place in memory."""
    term = builder.fmul(left, right, flags=["contract"])
    builder.store(builder.fadd(builder.load(sums), term, flags=["contract"]), sums)


def _pieces(width: int) -> list[tuple[int, int]]:
    """(start, length) in powers of two. LLVM takes other vectors apart in each turn of a loop."""
    lengths = [1 << bit for bit in reversed(range(width.bit_length())) if width >> bit & 1]
    return [(sum(lengths[:index]), length) for index, length in enumerate(lengths)]


class _Sum(NamedTuple):
    """Addresses, and strides in bytes, as LLVM's values."""

    out: Any
    weights: Any
    skip: Any  # from one weight to the next
    rows: Any
    stride: Any  # from one row to the next
    depth: Any  # the number of rows

    def from_column(self, builder: Any, column: Any) -> "_Sum":
        shift = builder.mul(column, column.type(8))
        return self._replace(out=builder.add(self.out, shift), rows=builder.add(self.rows, shift))


def _accumulate(
    builder: Any,
    job: _Sum,
    width: int,
    outs: list[Any],
    *,
    lanewise: bool = False,
    single: bool = False,
) -> None:
    """Each of the `outs` takes the weights that follow those of the one before."""
    kinds = {first: ir.VectorType(ir.DoubleType(), n) for first, n in _pieces(width)}

    def at(start: Any, kind: Any, first: int) -> Any:
        pointer = builder.inttoptr(start, getattr(kind, "element", kind).as_pointer())
        return builder.bitcast(builder.gep(pointer, [start.type(first)]), kind.as_pointer())

    places = {
        (first, i): at(out, kinds[first], first)
        for first, (i, out) in product(kinds, enumerate(outs))
    }
    sums = {
        key: cgutils.alloca_once_value(builder, builder.load(place, align=8))
        for key, place in places.items()
    }
    with cgutils.for_range(builder, job.depth) as loop:
        weights = builder.add(job.weights, builder.mul(loop.index, job.skip))
        row = builder.add(job.rows, builder.mul(loop.index, job.stride))
        for i, (first, kind) in product(range(len(outs)), kinds.items()):
            if lanewise:
                weight = builder.load(at(weights, kind, first), align=8)
            else:
                weight = repeated(builder, builder.load(at(weights, kind.element, i)), kind)
            stored = ir.VectorType(ir.FloatType(), kind.count) if single else kind
            entries = builder.fpext(builder.load(at(row, stored, first), align=4), kind)
            add_product(builder, sums[first, i], weight, entries)
    for key, place in places.items():
        builder.store(builder.load(sums[key]), place, align=8)


def accumulator(width: int, *, lanewise: bool = False, single: bool = False) -> Any:
    """out[:width] += Σ_k weights[k] * rows[k, :width], with the sums held in vector registers.

    The compiler does not find this form by itself. Arguments are those of a `_Sum`.
    A `lanewise` weight has one entry per lane. Rows may be stored in `single` precision.
    """

    @intrinsic
    def accumulate(
        context: Any, out: Any, weights: Any, skip: Any, rows: Any, stride: Any, depth: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            job = _Sum(*arguments)
            _accumulate(builder, job, width, [job.out], lanewise=lanewise, single=single)
            return context.get_dummy_value()

        return numba.types.none(*[numba.types.int64] * 6), generate

    return accumulate


def in_strips(widest: int, outputs: int) -> Any:
    """The accumulator for any `length`, and for some `outputs` that are `gap` bytes apart.

    Few wide strips beat many narrow ones, which wait on their sums. So all the whole quads that
    the `widest` strips leave make one more, and each such width has its own instructions.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *given, length, gap = arguments
        number, rest = length.type, builder.urem(length, length.type(widest))

        def add_strip(start: Any, width: int) -> None:
            job = _Sum(*given).from_column(builder, start)
            outs = [builder.add(job.out, builder.mul(gap, number(i))) for i in range(outputs)]
            _accumulate(builder, job, width, outs)

        with cgutils.for_range(builder, builder.udiv(length, number(widest))) as loop:
            add_strip(builder.mul(loop.index, number(widest)), widest)
        start, end = builder.sub(length, rest), builder.append_basic_block()
        switch = builder.switch(builder.and_(rest, number(-QUAD)), end)
        for width in range(QUAD, widest, QUAD):
            switch.add_case(number(width), case := builder.append_basic_block())
            builder.position_at_end(case)
            add_strip(start, width)
            builder.branch(end)
        builder.position_at_end(end)
        for width in (2, 1):
            with builder.if_then(cgutils.is_true(builder, builder.and_(length, number(width)))):
                add_strip(builder.and_(length, number(-2 * width)), width)
        return context.get_dummy_value()

    @intrinsic
    def accumulate(
        context: Any,
        out: Any,
        weights: Any,
        skip: Any,
        rows: Any,
        stride: Any,
        depth: Any,
        length: Any,
        gap: Any,
    ) -> Any:
        return numba.types.none(*[numba.types.int64] * 8), generate

    return accumulate
