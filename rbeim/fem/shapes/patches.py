"""Pull a term back, and find what is exact in it where the map is affine on patches."""

import warnings
from typing import NamedTuple

import numpy as np

from rbeim.errors import RbeimWarning
from rbeim.fem.shapes.pull_back import PullBack
from rbeim.fem.space.cell_frames import Interpolated, MapData
from rbeim.fem.space.places import Quadrature
from rbeim.symbolic.affine.piecewise import most_levels
from rbeim.symbolic.affine.splitting import split
from rbeim.symbolic.algebra import substituted, summands
from rbeim.symbolic.expression import (
    ONE,
    Argument,
    Node,
    constant,
    is_mixed,
    node,
    product,
    total,
    walk,
)
from rbeim.symbolic.points import Points
from rbeim.symbolic.tensor import Tensor
from rbeim.symbolic.tracing import Sampled
from rbeim.tape import Op

MAX_PATCHES = 64  # each brings an affine term for each entry of a tensor
_LAST_DIGITS = 1 / 512  # of a datum's noise: one rounding of the positions
_ROUGHEST = 1e-9  # no datum is changed by more than this share of its size, or of 1


def _shortest(value: float, noise: float) -> float:
    """The number with the fewest digits within the noise, so that mirrored patches agree."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(x for x in rounded if abs(x - value) <= noise)


def _level(values: np.ndarray, noise: np.ndarray) -> float:
    """That of the least noisy values, which changes them by about their own round-off."""
    best = values[noise <= 2 * noise.min()]
    middle = float(np.median(best))
    if abs(middle) <= noise.min():
        return 0.0
    return _shortest(middle, float(np.median(np.abs(best - middle))) + _LAST_DIGITS * noise.min())


def _levelled(values: np.ndarray, noise: np.ndarray, most: int) -> np.ndarray | None:
    """The values as at `most` so many constants, if each is one of those but for its `noise`."""
    noise = np.minimum(noise, _ROUGHEST * max(np.abs(values).max(), 1.0))
    order = np.argsort(values)
    gaps = np.diff(values[order]) > np.maximum(noise[order][1:], noise[order][:-1])
    if gaps.sum() >= most:
        return None
    levelled = np.empty(len(values))
    for members in np.split(order, 1 + np.flatnonzero(gaps)):
        levelled[members] = _level(values[members], noise[members])
    return levelled if (np.abs(levelled - values) <= 2 * noise).all() else None


def _constants(root: Node, places: Quadrature, points: Points) -> dict[Node, Node]:
    """Numbers for the map's data that are the same at all points; and levels for its other slopes,
    if together they make few patches."""
    uniform, levelled, is_patchwise = {}, {}, True
    most, patch = min(MAX_PATCHES, most_levels(points)), np.zeros(points.count, dtype=np.int64)
    for datum in walk([root]):
        if not isinstance(key := datum.payload, MapData):
            continue
        noise = key.noise(places.frame)
        values = None if noise is None else _levelled(points.column(key), noise.ravel(), most)
        if values is not None and (values == values[0]).all():
            uniform[datum] = constant(values[0])
        elif isinstance(key, Interpolated) and key.direction is None:
            continue
        elif values is None or not is_patchwise:
            is_patchwise = False
        else:
            levelled[datum] = node(Op.DATA, payload=Sampled.of(values.reshape(points.shape)))
            distinct, labels = np.unique(values, return_inverse=True)
            patch = np.unique(patch * len(distinct) + labels, return_inverse=True)[1]
            is_patchwise = patch.max() < most
    return uniform | levelled if is_patchwise else uniform


class Pulled(NamedTuple):
    """A graph on the unmoved mesh. No product that holds one of the `hard` graphs separates."""

    root: Node
    hard: frozenset[Node]


def pulled(
    pull_back: PullBack, root: Node, places: Quadrature, points: Points, *, measured: bool = True
) -> Pulled:
    on_facets = places.frame.normals is not None
    paired = on_facets and pull_back.may_pair(points)
    root = pull_back.graph(root, on_facets=on_facets, measured=measured, paired=paired)
    constants = _constants(root, places, points)
    root = substituted(root, constants)
    volume, area = (substituted(each, constants) for each in pull_back.ratios(paired=paired))
    present = set(walk([root]))
    suspects = [each for each in (node(Op.DIVIDE, ONE, volume), area) if each in present]
    hard = [each for each in suspects if is_mixed(each) and split(each, points).rest is not None]
    return Pulled(root, frozenset(hard))


def pulled_tensor(
    pull_back: PullBack, tensor: Tensor, places: Quadrature, points: Points, *, bilinear: bool
) -> tuple[Tensor, frozenset[Node]]:
    """Each summand goes by itself, so that what is linear in the solution can still be told."""
    terms = []
    for slot, entry in tensor.entries.items():
        jets = ONE
        for name, jet in zip(("test", "trial"), slot, strict=True):
            jets = product(jets, node(Op.STATE, payload=Argument(name, jet))) if jet else jets
        for part, number in entry.items():
            for sign, summand in summands(part, lambda each: "u" in each.uses):
                terms.append(product(product(constant(sign * number), summand), jets))
    root, hard = pulled(pull_back, total(terms), places, points)
    return Tensor.of(root, bilinear=bilinear), hard


def warn_of_arrays(tensor: Tensor, label: str) -> None:
    """Nothing tells whether an array is a plain value, or a gradient that should follow the map."""
    keys = (each.payload for each in walk(list(tensor.graphs().values())))
    if any(isinstance(key, Sampled) and key.shape[-1] > 1 for key in keys):
        warnings.warn(
            f"the form of {label} reads an array over the quadrature points, whose numbers stay as "
            "they are when the mesh moves. A gradient, a position or a normal among them is then "
            "wrong: take those from problem.field, w.x and w.n, which follow the map",
            RbeimWarning,
            stacklevel=2,
        )
