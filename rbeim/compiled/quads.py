"""Numbers in one vector register, for loops that are too short for the compiler's own.

A quad has four. A wide vector fills the processor's widest register, and so has four or eight.
They add, subtract, multiply and divide entry by entry, also with one number, and a product that is
added is fused where the processor can. An index counts from the start of a contiguous array,
whatever its axes, and is never checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model


def _has_avx512() -> bool:
    """Of the processor that Numba compiles for."""
    if (features := getattr(config, "CPU_FEATURES", None)) is not None:
        return "+avx512f" in features
    try:
        return bool(
            getattr(config, "ENABLE_AVX", 1) and binding.get_host_cpu_features().get("avx512f")
        )
    except RuntimeError:  # LLVM cannot tell on this system
        return False


QUAD = 4
WIDE = 8 if _has_avx512() else QUAD
Quad = Any  # for annotations
Wide = Any


class _VectorType(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"vector{count}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.count))


_QUAD, _WIDE = _VectorType(QUAD), _VectorType(WIDE)
_VECTOR = ir.VectorType(ir.DoubleType(), QUAD)


def repeated(builder: Any, number: Any, lanes: Any) -> Any:
    """The instructions for a vector of the type `lanes` whose entries are all one number."""
    first = builder.insert_element(lanes(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes.count)(None))


def _alike(builder: Any, values: Any) -> list[Any]:
    """If any of the values is a vector, the numbers among them become such vectors too."""
    kind = next((each.type for each in values if isinstance(each.type, ir.VectorType)), None)
    return [each if kind in (None, each.type) else repeated(builder, each, kind) for each in values]


def _define(operation: Callable[..., Any], instruction: str) -> None:
    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_alike(builder, values), flags=["contract"])

    signatures = [
        signature(kind, *operands)
        for kind in dict.fromkeys((_QUAD, _WIDE))
        for operands in ((kind, kind), (kind, types.float64), (types.float64, kind))
    ]
    for each in signatures:
        lower_builtin(operation, *each.args)(generate)

    @infer_global(operation)
    class Typing(ConcreteTemplate):
        cases = tuple(signatures)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)


def _place(context: Any, builder: Any, kinds: Any, values: Any, kind: Any) -> Any:
    data = context.make_array(kinds.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), kind.as_pointer())


def _makers(kind: _VectorType) -> tuple[Any, Any]:
    vector = ir.VectorType(ir.DoubleType(), kind.count)

    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
            return builder.load(_place(context, builder, kinds, values, vector), align=8)

        return kind(array, types.int64), generate

    @intrinsic
    def repeat(typing: Any, number: Any) -> Any:
        def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
            return repeated(builder, values[0], vector)

        return kind(types.float64), generate

    return load, repeat


# The first of each pair takes an array's numbers from an index on. The second repeats one number.
quad, spread = _makers(_QUAD)
wide, widened = _makers(_WIDE)


@intrinsic
def singles(typing: Any, array: Any, index: Any) -> Any:
    """A wide vector from memory that holds single precision, in which the index counts."""

    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        data = context.make_array(kinds.args[0])(context, builder, values[0]).data
        first = builder.gep(builder.bitcast(data, ir.FloatType().as_pointer()), [values[1]])
        stored = builder.bitcast(first, ir.VectorType(ir.FloatType(), WIDE).as_pointer())
        return builder.fpext(builder.load(stored, align=4), ir.VectorType(ir.DoubleType(), WIDE))

    return _WIDE(array, types.int64), generate


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a vector or one number at an index."""

    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        builder.store(values[2], _place(context, builder, kinds, values, values[2].type), align=8)
        return context.get_dummy_value()

    stored = value if isinstance(value, _VectorType) else types.float64
    return types.none(array, types.int64, stored), generate


@intrinsic
def entry(typing: Any, array: Any, index: Any) -> Any:
    """The one number at an index."""

    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        return builder.load(_place(context, builder, kinds, values, _VECTOR.element))

    return types.float64(array, types.int64), generate


@intrinsic
def joined(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four numbers as a quad."""

    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        vector = _VECTOR(None)
        for index, number in enumerate(values):
            vector = builder.insert_element(vector, number, ir.IntType(32)(index))
        return vector

    return _QUAD(*[types.float64] * QUAD), generate


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of a vector's entries, half by half."""

    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        sums = values[0]
        while (half := sums.type.count // 2) > 0:
            picks = [ir.VectorType(ir.IntType(32), half)([*range(i, i + half)]) for i in (0, half)]
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, each) for each in picks))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float64(value), generate


def _entrywise(name: str) -> Any:
    """One of LLVM's functions, of a number or of each entry of a vector."""

    @intrinsic
    def function(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
            kind = ir.FunctionType(values[0].type, [values[0].type])
            full_name = f"llvm.{name}.{f'v{value.count}' if value != types.float64 else ''}f64"
            callee = cgutils.get_or_insert_function(builder.module, kind, full_name)
            return builder.call(callee, values)

        return value(value), generate

    return function


magnitudes, roots = _entrywise("fabs"), _entrywise("sqrt")


@intrinsic
def where_above(typing: Any, left: Any, right: Any, chosen: Any, other: Any) -> Any:
    """The entries of `chosen` where left > right, and else of `other`. Any may be a number."""

    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        values = _alike(builder, values)
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    kinds = [
        each if isinstance(each, _VectorType) else types.float64
        for each in (left, right, chosen, other)
    ]
    return max(kinds, key=lambda kind: kind != types.float64)(*kinds), generate


@intrinsic
def between(typing: Any, value: Any, first: Any, end: Any) -> Any:
    """A quad with zeros before its entry `first`, and from its entry `end` on."""

    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        kind = ir.VectorType(values[1].type, QUAD)
        places, (first, end) = (
            kind([*range(QUAD)]),
            (repeated(builder, v, kind) for v in values[1:]),
        )
        is_kept = builder.and_(
            builder.icmp_signed(">=", places, first), builder.icmp_signed("<", places, end)
        )
        return builder.select(is_kept, values[0], _VECTOR(None))

    return _QUAD(_QUAD, types.int64, types.int64), generate
