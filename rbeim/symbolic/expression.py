"""The graph of a traced coefficient or form, and its flattening to a tape.

The graph keeps the user's order of operations, so the tape rounds as their function does and a
comparison that ties on a grid line falls the same way.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from rbeim.errors import ProblemError
from rbeim.tape import Externals, Op, Tape

TIME = -1  # the payload of the PARAMETER node that stands for t


class Jet(NamedTuple):
    """One number of a finite element function at a point.

    It is the `entry` of the "value" of a `field`, or of a `derivative` by scikit-fem's name
    for it: "grad", "div", "curl", "hess", ... As a STATE node's payload it is the solution's.
    """

    field: int
    derivative: str
    entry: tuple[int, ...]


class Argument(NamedTuple):
    """The payload of a STATE node that is a jet of the "test" or of the "trial" function."""

    function: str
    jet: Jet


class SmoothData:
    """The base of the keys of data that vary as a coordinate does, and so have no few levels."""


@dataclass(frozen=True, eq=False)
class Node:
    """One operation. Equal expressions are one object, so they compare and hash by identity.

    `uses` holds those of "x", "mu", "t", "u", "test" and "trial" that the value depends on. All
    data on the mesh count as "x": a DATA node's payload is an axis or the key of other data.
    """

    op: Op
    operands: tuple["Node", ...] = field(repr=False)
    payload: Any
    uses: frozenset[str]

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self.op, self.operands, self.payload)


_NODES: WeakValueDictionary[Hashable, Node] = WeakValueDictionary()
_SOURCES = {Op.PARAMETER: "mu", Op.DATA: "x", Op.STATE: "u"}
_SPOKEN = {
    Op.LESS: "a comparison",
    Op.LESS_EQUAL: "a comparison",
    Op.EXTERNAL: "an external function",
    Op.INTERPOLATE: "np.interp",
}


def node(op: Op, *operands: Node, payload: Hashable = None) -> Node:
    key = op, operands, payload
    if (found := _NODES.get(key)) is None:
        if any(operand.op == Op.COMPLEX for operand in operands):
            raise ProblemError(
                f"it takes {_SPOKEN.get(op, op.name.lower())} of a complex value, which cannot be "
                "traced; take np.abs, np.real or np.imag of it first"
            )
        uses = frozenset().union(*(operand.uses for operand in operands))
        if isinstance(payload, Argument):
            uses = frozenset([payload.function])
        elif op in _SOURCES:
            uses = frozenset(["t" if op == Op.PARAMETER and payload == TIME else _SOURCES[op]])
        found = _NODES[key] = Node(op, operands, payload, uses)
    return found


def _rebuilt(op: Op, operands: tuple[Node, ...], payload: Hashable) -> Node:
    return node(op, *operands, payload=payload)


def constant(value: float) -> Node:
    return node(Op.CONSTANT, payload=float(value))


ZERO, ONE = constant(0), constant(1)


def product(left: Node, right: Node) -> Node:
    return right if left is ONE else left if right is ONE else node(Op.MULTIPLY, left, right)


def total(parts: Iterable[Node]) -> Node:
    result = ZERO
    for part in parts:
        result = part if result is ZERO else node(Op.ADD, result, part)
    return result


def parts(value: Node) -> tuple[Node, Node]:
    """The real and the imaginary part."""
    return (value.operands[0], value.operands[1]) if value.op == Op.COMPLEX else (value, ZERO)


def phased(value: Node) -> list[tuple[complex, Node]]:
    """The value as a sum of phase × real graph, with the phases 1 and i. It is never empty."""
    found = zip((1, 1j), parts(value), strict=True)
    return [(phase, part) for phase, part in found if part is not ZERO] or [(1, ZERO)]


def any_complex(roots: Iterable[Node]) -> bool:
    return any(root.op == Op.COMPLEX for root in roots)


# Their results are constant between the points where they jump.
STEPS = (Op.LESS, Op.LESS_EQUAL, Op.EQUAL, Op.SIGN, Op.FLOOR, Op.RINT)


def is_mixed(value: Node) -> bool:
    """Whether it depends on the place and on something else."""
    return "x" in value.uses and len(value.uses) > 1


def walk(roots: Iterable[Node], enter: Callable[[Node], bool] = lambda _: True) -> Iterator[Node]:
    """Each node once, operands first. It does not recurse, as a long sum is a deep graph."""
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        current, ready = stack.pop()
        if ready:
            yield current
        elif current not in seen:
            seen.add(current)
            stack.append((current, True))
            if enter(current):
                stack += [(operand, False) for operand in reversed(current.operands)]


def is_continuous(root: Node) -> bool:
    """Whether it reads a coordinate in another way than through a step such as a condition."""
    smooth = walk([root], lambda each: each.op not in STEPS)
    return any(each.op == Op.DATA and isinstance(each.payload, int | SmoothData) for each in smooth)


def may_jump(roots: list[Node]) -> bool:
    """Whether they have a step that can move across the mesh."""
    return any(each.op in (*STEPS, Op.REMAINDER) and each.uses > {"x"} for each in walk(roots))


class Inputs:
    """Numbers what a set of tapes read, so that they share one layout of data and state."""

    def __init__(self, roots: Iterable[Node], dimension: int) -> None:
        nodes = list(walk(roots))
        self.dimension = dimension
        self.data = [each.payload for each in nodes if each.op == Op.DATA]
        self.states = [each.payload for each in nodes if each.op == Op.STATE]
        functions: dict[str, Callable[..., Any]] = {}
        for name, function in (each.payload for each in nodes if each.op == Op.EXTERNAL):
            if functions.setdefault(name, function) != function:
                raise ProblemError(f"two different external functions are both named {name!r}")
        self.externals = Externals(functions)

    def tape(self, roots: list[Node]) -> Tape:
        """The tape whose results are the roots. A single root is its last instruction."""
        assert not any_complex(roots)
        code: list[tuple[int, ...]] = []
        constants: list[float] = []
        register: dict[Node, int] = {}
        for current in walk(roots):
            op, payload = current.op, current.payload
            operands = [register[operand] for operand in current.operands]
            if op == Op.CONSTANT:
                operands = [len(constants)]
                constants.append(payload)
            elif op == Op.PARAMETER:
                operands = [self.dimension if payload == TIME else payload]
            elif op in (Op.DATA, Op.STATE):
                operands = [(self.data if op == Op.DATA else self.states).index(payload)]
            elif op == Op.INTERPOLATE:
                operands += [len(constants), len(payload) // 2]
                constants += payload
            elif op == Op.EXTERNAL:
                first = len(code)
                code += [(Op.COPY, operand, 0, 0) for operand in operands]
                operands = [first, len(operands), list(self.externals.functions).index(payload[0])]
            register[current] = len(code)
            code.append((op, *operands, 0, 0, 0)[:4])
        return Tape(
            np.array(code, dtype=np.int64).reshape(-1, 4),
            np.array(constants, dtype=float),
            np.array([register[root] for root in roots], dtype=np.int64),
        )
