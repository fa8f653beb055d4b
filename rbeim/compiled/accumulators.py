"""Weighted sums of rows whose partial sums stay in vector registers, as LLVM instructions."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from rbeim.compiled.quads import repeated


def add_product(builder: Any, sums: Any, left: Any, right: Any) -> None:
    """The instructions for sums += left · right, where `sums` is a place in memory."""
    term = builder.fmul(left, right, flags=["contract"])
    builder.store(builder.fadd(builder.load(sums), term, flags=["contract"]), sums)


def _pieces(width: int) -> list[tuple[int, int]]:
    """(start, length) in powers of two. LLVM takes other vectors apart in each turn of a loop."""
    lengths = [1 << bit for bit in reversed(range(width.bit_length())) if width >> bit & 1]
    return [(sum(lengths[:index]), length) for index, length in enumerate(lengths)]


def accumulator(width: int, *, lanewise: bool = False, single: bool = False) -> Any:
    """out[:width] += Σ_k weights[k] * rows[k, :width], with the sums held in vector registers.

    The compiler does not find this form by itself. Arguments are addresses and strides in bytes.
    A `lanewise` weight has one entry per lane. Rows may be stored in `single` precision.
    """

    @intrinsic
    def accumulate(
        context: Any, out: Any, weights: Any, skip: Any, rows: Any, stride: Any, count: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            out, weights, skip, rows, stride, count = arguments
            kinds = {first: ir.VectorType(ir.DoubleType(), n) for first, n in _pieces(width)}

            def at(start: Any, kind: Any, first: int = 0) -> Any:
                pointer = builder.inttoptr(start, getattr(kind, "element", kind).as_pointer())
                return builder.bitcast(builder.gep(pointer, [count.type(first)]), kind.as_pointer())

            sums = {
                first: cgutils.alloca_once_value(
                    builder, builder.load(at(out, kind, first), align=8)
                )
                for first, kind in kinds.items()
            }
            with cgutils.for_range(builder, count) as loop:
                place = builder.add(weights, builder.mul(loop.index, skip))
                row = builder.add(rows, builder.mul(loop.index, stride))
                for first, kind in kinds.items():
                    if lanewise:
                        weight = builder.load(at(place, kind, first), align=8)
                    else:
                        weight = repeated(builder, builder.load(at(place, kind.element)), kind)
                    stored = ir.VectorType(ir.FloatType(), kind.count) if single else kind
                    entries = builder.fpext(builder.load(at(row, stored, first), align=4), kind)
                    add_product(builder, sums[first], weight, entries)
            for first, kind in kinds.items():
                builder.store(builder.load(sums[first]), at(out, kind, first), align=8)
            return context.get_dummy_value()

        return numba.types.none(*[numba.types.int64] * 6), generate

    return accumulate
