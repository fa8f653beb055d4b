"""Numbers in one vector register, for loops that are too short for the compiler's own.

A quad has four. A wide vector fills the processor's widest register, and so has four or eight.
They add, subtract, multiply and divide entry by entry, and a product that is added is fused where
the processor can. An index counts from the start of a contiguous array, whatever its axes, and is
never checked.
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


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @infer_global(operation)
    class Typing(ConcreteTemplate):
        cases = tuple(signature(kind, kind, kind) for kind in dict.fromkeys((_QUAD, _WIDE)))

    @lower_builtin(operation, _VectorType, _VectorType)
    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=["contract"])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)


def repeated(builder: Any, number: Any, lanes: Any) -> Any:
    """The instructions for a vector of the type `lanes` whose entries are all one number."""
    first = builder.insert_element(lanes(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes.count)(None))


def _place(context: Any, builder: Any, kinds: Any, values: Any, kind: Any) -> Any:
    data = context.make_array(kinds.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), kind.as_pointer())


def _entries(builder: Any, vector: Any) -> list[Any]:
    return [builder.extract_element(vector, ir.IntType(32)(i)) for i in range(QUAD)]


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
    """The sum of a quad's entries."""

    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        a, b, c, d = _entries(builder, values[0])
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_QUAD), generate


def _entrywise(name: str) -> Any:
    """One of LLVM's functions of a number, for each entry of a vector."""

    @intrinsic
    def function(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
            kind = ir.FunctionType(values[0].type, [values[0].type])
            full_name = f"llvm.{name}.v{value.count}f64"
            callee = cgutils.get_or_insert_function(builder.module, kind, full_name)
            return builder.call(callee, values)

        return value(value), generate

    return function


magnitudes, roots = _entrywise("fabs"), _entrywise("sqrt")


@intrinsic
def where_above(typing: Any, left: Any, right: Any, chosen: Any, other: Any) -> Any:
    """The entries of `chosen` where left > right, and else those of `other`."""

    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return left(left, left, left, left), generate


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
