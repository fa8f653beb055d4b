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
    pieces: list[tuple[Any, int]],
    outs: list[Any],
    *,
    lanewise: bool = False,
) -> None:
    """Over some `pieces` of the columns, as (start, length). They may overlap, since all are read
    before any is written. Each of the `outs` takes the weights that follow the one before's."""

    def at(start: Any, kind: Any, first: Any) -> Any:
        pointer = builder.inttoptr(start, getattr(kind, "element", kind).as_pointer())
        first = start.type(first) if isinstance(first, int) else first
        return builder.bitcast(builder.gep(pointer, [first]), kind.as_pointer())

    parts = []
    for (index, out), (first, length) in product(enumerate(outs), pieces):
        place = at(out, kind := ir.VectorType(ir.DoubleType(), length), first)
        sums = cgutils.alloca_once_value(builder, builder.load(place, align=8))
        parts.append((index, first, kind, place, sums))
    with cgutils.for_range(builder, job.depth) as loop:
        weights = builder.add(job.weights, builder.mul(loop.index, job.skip))
        row = builder.add(job.rows, builder.mul(loop.index, job.stride))
        for index, first, kind, _, sums in parts:
            if lanewise:
                weight = builder.load(at(weights, kind, first), align=8)
            else:
                weight = repeated(builder, builder.load(at(weights, kind.element, index)), kind)
            add_product(builder, sums, weight, builder.load(at(row, kind, first), align=8))
    for *_, place, sums in parts:
        builder.store(builder.load(sums), place, align=8)


def accumulator(width: int, *, lanewise: bool = False) -> Any:
    """out[:width] += Σ_k weights[k] * rows[k, :width], with the sums held in vector registers.

    The compiler does not find this form by itself. Arguments are those of a `_Sum`.
    A `lanewise` weight has one entry per lane.
    """

    @intrinsic
    def accumulate(
        context: Any, out: Any, weights: Any, skip: Any, rows: Any, stride: Any, depth: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            job = _Sum(*arguments)
            _accumulate(builder, job, _pieces(width), [job.out], lanewise=lanewise)
            return context.get_dummy_value()

        return numba.types.none(*[numba.types.int64] * 6), generate

    return accumulate


def in_strips(widest: int, outputs: int) -> Any:
    """The accumulator for any `length`, and for some `outputs` that are `gap` bytes apart.

    Few wide strips beat many narrow ones, which wait on their sums. So all that the `widest` strips
    leave makes one more, and each such width has its own instructions. For one output, a width
    that is no whole number of quads ends in a quad that overlaps the one before.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *given, length, gap = arguments
        number, rest = length.type, builder.urem(length, length.type(widest))

        def add_strip(start: Any, pieces: list[tuple[Any, int]]) -> None:
            job = _Sum(*given).from_column(builder, start)
            outs = [builder.add(job.out, builder.mul(gap, number(i))) for i in range(outputs)]
            _accumulate(builder, job, pieces, outs)

        with cgutils.for_range(builder, builder.udiv(length, number(widest))) as loop:
            add_strip(builder.mul(loop.index, number(widest)), _pieces(widest))
        start, last = builder.sub(length, rest), (builder.sub(rest, number(QUAD)), QUAD)
        singly, end = builder.append_basic_block(), builder.append_basic_block()
        switch = builder.switch(rest, singly)

        def add_case(rests: range, pieces: list[tuple[Any, int]], then: Any) -> None:
            builder.position_at_end(case := builder.append_basic_block())
            add_strip(start, pieces)
            builder.branch(then)
            for each in rests:
                switch.add_case(number(each), case)

        for width in range(QUAD, widest, QUAD):
            if outputs == 1:
                add_case(range(width, width + 1), _pieces(width), end)
                add_case(range(width + 1, width + QUAD), [*_pieces(width), last], end)
            else:
                add_case(range(width, width + QUAD), _pieces(width), singly)
        builder.position_at_end(singly)
        for width in (2, 1):
            with builder.if_then(cgutils.is_true(builder, builder.and_(length, number(width)))):
                add_strip(builder.and_(length, number(-2 * width)), _pieces(width))
        builder.branch(end)
        builder.position_at_end(end)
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
