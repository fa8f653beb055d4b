"""A term's integrand as a tensor of scalar expressions.

Every term of a problem is

    Σ over points  dx · Σ over slots (a, b)  g_ab(x, μ, t, jets of u) · (test jet a) · (trial jet b)

where a linear form has no trial jet. `Tensor` holds the g_ab. A coefficient multiplies them all.
"""

from dataclasses import dataclass
from itertools import product as pairs_of
from typing import NamedTuple

from rbeim.symbolic.algebra import Combination, accumulate, combined, scaled, substituted
from rbeim.symbolic.expression import ONE, ZERO, Jet, Node, node, product, walk
from rbeim.tape import Op


class Slot(NamedTuple):
    """The jets that an entry of a tensor multiplies."""

    test: Jet | None
    trial: Jet | None = None


# The one slot of a factor that is known only by its numbers: a form that cannot be traced, a
# matrix or a vector, or the dofs that take a value.
OPAQUE = Slot(None)


class NotLinearError(Exception):
    """Its argument is the function that the expression is not linear in: "test", "trial" or "u"."""


# For each set of jets, as STATE nodes, what multiplies their product.
_Multilinear = dict[frozenset[Node], Combination]


def _scalar(value: Node) -> _Multilinear:
    number, rest = scaled(value)
    return {frozenset(): {rest: number}} if number else {}


def _product(left: _Multilinear, right: _Multilinear) -> _Multilinear:
    result: _Multilinear = {}
    for (these, one), (those, other) in pairs_of(left.items(), right.items()):
        for shared in {jet.uses for jet in these} & {jet.uses for jet in those}:
            raise NotLinearError(*shared)
        for (a, m), (b, n) in pairs_of(one.items(), other.items()):
            accumulate(result, these | those, product(a, b), m * n)
    return result


def multilinear(root: Node, functions: frozenset[str]) -> _Multilinear:
    """Multiply out an expression that is at most linear in each of the `functions`.

    Only sums that hold their jets are opened: every other subgraph stays as the user wrote it.
    """

    def is_open(value: Node) -> bool:
        return bool(value.uses & functions)

    done: dict[Node, _Multilinear] = {}
    for current in walk([root], is_open):
        op, operands = current.op, current.operands
        result: _Multilinear = {}
        if not is_open(current):
            result = _scalar(current)
        elif op == Op.STATE:
            result = {frozenset([current]): {ONE: 1.0}}
        elif op in (Op.ADD, Op.SUBTRACT, Op.NEGATIVE):
            if op != Op.NEGATIVE:
                result = {jets: dict(entry) for jets, entry in done[operands[0]].items()}
            for jets, entry in done[operands[-1]].items():
                for part, number in entry.items():
                    accumulate(result, jets, part, number if op == Op.ADD else -number)
        elif op == Op.MULTIPLY:
            result = _product(done[operands[0]], done[operands[1]])
        elif op == Op.DIVIDE and not is_open(operands[1]):
            result = _product(done[operands[0]], _scalar(node(Op.DIVIDE, ONE, operands[1])))
        elif op == Op.WHERE and not is_open(operands[0]):
            for branch, order in ((operands[1], 1), (operands[2], -1)):
                for jets, entry in done[branch].items():
                    for part, number in entry.items():
                        masked = node(Op.WHERE, operands[0], *(part, ZERO)[::order])
                        accumulate(result, jets, masked, number)
        else:
            raise NotLinearError(min(current.uses & functions))
        done[current] = result
    return done[root]


@dataclass(frozen=True, eq=False)
class Tensor:
    """The entries g_ab of an integrand, by slot. Those that are zero are left out.

    Each is a sum of number × product, and the factors of the products are the user's own
    subexpressions. So the λ and the μ of an elastic law stay apart, in every entry.
    """

    entries: dict[Slot, Combination]

    @classmethod
    def of(cls, root: Node, *, bilinear: bool) -> "Tensor":
        """Of an integrand's graph. Raises NotLinearError unless it is a (bi)linear form."""
        functions = frozenset(["test", "trial"] if bilinear else ["test"])
        entries = {}
        for nodes, entry in multilinear(substituted(root, {}), functions).items():
            jets = dict(each.payload for each in nodes)
            for missing in sorted(functions - set(jets)):
                raise NotLinearError(missing)
            entries[Slot(jets["test"], jets.get("trial"))] = entry
        return cls(entries)

    @classmethod
    def opaque(cls) -> "Tensor":
        return cls({OPAQUE: {ONE: 1.0}})

    @property
    def uses(self) -> frozenset[str]:
        """Those of "x", "mu", "t" and "u" that some entry depends on."""
        parts = (part for entry in self.entries.values() for part in entry)
        return frozenset().union(*(part.uses for part in parts))

    def graphs(self) -> dict[Slot, Node]:
        """Each entry as one expression, ready for a tape."""
        return {slot: combined(entry) for slot, entry in self.entries.items()}

    def times(self, scalar: Node, sign: float = 1.0) -> "Tensor":
        number, rest = scaled(substituted(scalar, {}))
        entries = {
            slot: {product(rest, part): sign * number * n for part, n in entry.items()}
            for slot, entry in self.entries.items()
        }
        return Tensor(entries if number else {})
