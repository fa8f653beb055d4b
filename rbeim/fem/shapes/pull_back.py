"""Write what a form reads on the moved mesh in terms of the unmoved one.

Let F be the gradient of the map, J = |det F|, and C = J·F⁻ᵀ, which is a polynomial in F. On a facet
with the unmoved normal N, let S = |CN|. Then, with each jet on the right that of the unmoved mesh:

    dx → J dx      ∇v → C∇v / J      H(div):  v → Fv / J,  div v → div v / J
    ds → S ds      n → CN / S        H(curl): v → Cv / J,  curl v → F curl v / det F
"""

from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import skfem

from rbeim.errors import ProblemError
from rbeim.fem.shapes.motion import Motion
from rbeim.fem.shapes.powers import NONE, Power, Powers, Ratios, replaced
from rbeim.fem.space import catalogue
from rbeim.fem.space.cell_frames import (
    AtNode,
    Direction,
    Interpolated,
    NodeFunction,
    ScalarProduct,
)
from rbeim.fem.space.places import DataField, Geometry
from rbeim.symbolic.algebra import substituted
from rbeim.symbolic.expression import (
    ONE,
    ZERO,
    Argument,
    Jet,
    Node,
    constant,
    node,
    product,
    total,
    walk,
)
from rbeim.symbolic.points import Points
from rbeim.tape import Op

_FAMILIES = {skfem.ElementH1: "H1", skfem.ElementHdiv: "H(div)", skfem.ElementHcurl: "H(curl)"}
_FEW_MODES = 6  # up to so many, a facet's metric is a sum over their pairs,
_CANCELLING = 30  # unless their sizes add up to so many times a tangent's

Vector = list[Node]
Key = TypeVar("Key")


def families_of(basis: Any) -> list[str]:
    """How each field's functions are mapped."""
    is_composite = isinstance(basis.elem, skfem.ElementComposite)
    families = []
    for element in basis.elem.elems if is_composite else [basis.elem]:
        (leaf,) = catalogue.leaves(element)
        found = [name for kind, name in _FAMILIES.items() if isinstance(leaf, kind)]
        if not found:
            raise ProblemError(
                f"deform needs elements in H1, H(div) or H(curl), and {type(leaf).__name__} is not "
                "mapped from a reference cell as those are"
            )
        families.append(found[0])
    return families


def _data(key: Any) -> Node:
    return node(Op.DATA, payload=key)


def _dot(left: Vector, right: Vector) -> Node:
    return total(product(a, b) for a, b in zip(left, right, strict=True) if ZERO not in (a, b))


def _cross(vectors: list[Vector]) -> Vector:
    """The vector c with c·v = det(v, *vectors), in any number of axes."""
    if len(vectors) < 2:
        return [vectors[0][1], node(Op.NEGATIVE, vectors[0][0])] if vectors else [ONE]
    a, b = vectors
    return [
        node(Op.SUBTRACT, product(a[i - 2], b[i - 1]), product(a[i - 1], b[i - 2]))
        for i in range(3)
    ]


class PullBack:
    """For the functions of a `basis`, whose mesh follows a `motion`."""

    def __init__(self, basis: Any, motion: Motion) -> None:
        self.motion, self.families, self.axes = motion, families_of(basis), basis.mesh.dim()
        self.sign = constant(motion.shape.sign)
        self._keys: dict[Any, Any] = {}

    def _once(self, name: Hashable, key: Key) -> Key:
        """Data are told apart by their keys, so the first key of each name serves for good."""
        return self._keys.setdefault(name, key)  # type: ignore[no-any-return]

    def _mode(self, theta: Node, axis: int, direction: Direction | None) -> Interpolated:
        key = Interpolated(self.motion.modes[theta][axis], direction)
        return self._once((theta, axis, direction), key)

    def _rest(self, axis: int, direction: Direction | None) -> Node:
        """It is evaluated at each of the cell's nodes, and interpolated from there."""
        if (rest := [*self.motion.rests, *[ZERO] * self.axes][axis]) is ZERO:
            return ZERO
        data = [each for each in walk([rest]) if each.op == Op.DATA]

        def at(local: int) -> Node:
            keys = (self._once((e, local), AtNode(e.payload.values[:, 0], local)) for e in data)
            return substituted(rest, dict(zip(data, map(_data, keys), strict=True)))

        first, *others = map(at, range(len(self.motion.shape.cells)))
        parts = [
            product(node(Op.SUBTRACT, value, first), _data(NodeFunction(local, direction)))
            for local, value in enumerate(others, 1)
        ]
        return total(parts if direction else [first, *parts])

    def _position(self, direction: Direction | None) -> Vector:
        """The moved position, or its derivative."""
        vector = []
        for axis in range(self.axes):
            moving = [theta for theta, mode in self.motion.modes.items() if mode[axis].any()]
            parts = [product(theta, _data(self._mode(theta, axis, direction))) for theta in moving]
            rest = self._rest(axis, direction)
            vector.append(total(parts if rest is ZERO else [*parts, rest]))
        return vector

    @cached_property
    def coordinates(self) -> dict[Node, Node]:
        """The moved position in place of each coordinate that moves."""
        modes, unmoved, moved = self.motion.modes, self.motion.mesh.p, self._position(None)
        return {
            _data(axis): moved[axis]
            for axis in range(self.axes)
            if "mu" in moved[axis].uses
            or ONE not in modes
            or (modes[ONE][axis] != unmoved[axis]).any()
        }

    @cached_property
    def _columns(self) -> list[Vector]:
        """Those of F."""
        return [self._position(Direction(axis)) for axis in range(self.axes)]

    @cached_property
    def _cofactors(self) -> list[Vector]:
        """The columns of C."""
        columns, found = self._columns, []
        for j in range(self.axes):
            sign = self.motion.shape.sign * (-1 if (j, self.axes) == (1, 2) else 1)
            others = [columns[(j + k) % self.axes] for k in range(1, self.axes)]
            found.append([product(constant(sign), each) for each in _cross(others)])
        return found

    @cached_property
    def _tangents(self) -> list[Vector]:
        return [self._position(Direction(number, True)) for number in range(self.axes - 1)]

    def may_pair(self, points: Points) -> bool:
        """Whether the metric of these facets may be a sum over the pairs of modes.

        That finds a circle's length exactly. But where the modes cancel, it squares their loss.
        """
        modes, axes = self.motion.modes, range(self.axes)
        if len(modes) > _FEW_MODES or set(self.motion.rests) - {ZERO}:
            return False
        factors = np.nan_to_num(points.sampled(list(modes))[:, :, 0])
        for tangent in (Direction(number, True) for number in range(self.axes - 1)):
            slopes = np.array(
                [[points.column(self._mode(t, i, tangent)) for i in axes] for t in modes]
            )
            lengths = np.linalg.norm(slopes, axis=1)
            for row in factors:
                moved = np.linalg.norm(np.tensordot(row, slopes, 1), axis=0)
                if (np.abs(row) @ lengths > _CANCELLING * moved).any():
                    return False
        return True

    def _metric(self, k: int, m: int, *, paired: bool) -> Node:
        """The scalar product of two moved tangents."""
        modes, axes = self.motion.modes, range(self.axes)
        if not paired:
            return _dot(self._tangents[k], self._tangents[m])
        parts = []
        for one in modes:
            for other in modes:
                left, right = (
                    tuple(self._mode(t, i, Direction(n, True)) for i in axes)
                    for t, n in ((one, k), (other, m))
                )
                key = self._once(frozenset([left, right]), ScalarProduct(left, right))
                parts.append(product(product(one, other), _data(key)))
        return total(parts)

    def ratios(self, *, paired: bool) -> Ratios:
        metric = partial(self._metric, paired=paired)
        square = ONE if self.axes == 1 else metric(0, 0)
        if self.axes == 3:
            mixed = metric(0, 1)
            square = node(Op.SUBTRACT, product(square, metric(1, 1)), product(mixed, mixed))
        return Ratios(_dot(self._columns[0], self._cofactors[0]), node(Op.SQRT, square))

    def _jet(self, jet: Jet, leaf: Callable[[Jet], Node]) -> Powers:
        """`leaf` gives the same function's other jets."""
        family, kind = self.families[jet.field % len(self.families)], jet.derivative
        if kind == "value" and family == "H1":
            return {NONE: leaf(jet)}
        if (family, kind) in (("H1", "grad"), ("H(curl)", "value")):
            matrix = self._cofactors
        elif (family, kind) == ("H(div)", "value") or (kind == "curl" and self.axes == 3):
            matrix = self._columns
        elif (family, kind) in (("H(div)", "div"), ("H(curl)", "curl")):
            matrix = None
        else:
            raise ProblemError(
                f"under deform, a form cannot read the {kind} of an element in {family}"
            )
        value = leaf(jet)
        if matrix is not None:
            *outer, row = jet.entry
            jets = [leaf(jet._replace(entry=(*outer, j))) for j in range(self.axes)]
            value = _dot([column[row] for column in matrix], jets)
        return {Power(volume=1): product(self.sign, value) if kind == "curl" else value}

    def _of_field(self, key: DataField) -> Powers:
        """A dof vector stays with the material, as the solution does."""
        own = key.jet or Jet(0, "value", ())

        def leaf(jet: Jet) -> Node:
            made = self._once((id(key.values), jet), DataField(key.values, "dof", jet))
            return _data(
                key if self.families[jet.field] == "H1" and jet.derivative == "value" else made
            )

        return self._jet(own, leaf)

    def _of_geometry(self, key: Geometry, ratios: Ratios, *, on_facets: bool) -> Powers:
        if key.name == "n" and self.axes == 1:
            return {NONE: product(self.sign, _data(key))}
        if key.name == "n":
            return {Power(area=1): product(self.sign, _cross(self._tangents)[key.axis])}
        ratio, order = (ratios.area, self.axes - 1) if on_facets else (ratios.volume, self.axes)
        scale = ratio if order < 2 else node(Op.SQRT if order == 2 else Op.CBRT, ratio)
        return {NONE: product(_data(key), scale)}

    def _leaf(self, leaf: Node, ratios: Ratios, on_facets: bool) -> Powers | None:
        key = leaf.payload
        if isinstance(key, Argument):
            return self._jet(key.jet, lambda jet: node(Op.STATE, payload=key._replace(jet=jet)))
        if leaf.op == Op.STATE:
            return self._jet(key, lambda jet: node(Op.STATE, payload=jet))
        if isinstance(key, Geometry):
            return self._of_geometry(key, ratios, on_facets=on_facets)
        if isinstance(key, DataField) and key.per == "dof":
            return self._of_field(key)
        return {NONE: self.coordinates[leaf]} if leaf in self.coordinates else None

    def graph(
        self, root: Node, *, on_facets: bool = False, measured: bool = False, paired: bool = False
    ) -> Node:
        """A graph of the moved mesh on the unmoved one; if `measured`, times the ratio of dx."""
        if root.op == Op.COMPLEX:
            options = {"on_facets": on_facets, "measured": measured, "paired": paired}
            return node(Op.COMPLEX, *(self.graph(part, **options) for part in root.operands))
        ratios = self.ratios(paired=paired)
        found = {
            e: self._leaf(e, ratios, on_facets) for e in walk([root]) if e.op in (Op.STATE, Op.DATA)
        }
        leaves = {leaf: powers for leaf, powers in found.items() if powers is not None}
        measure = NONE if not measured else Power(area=-1) if on_facets else Power(volume=-1)
        return replaced(root, leaves, ratios, measure)
