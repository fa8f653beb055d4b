"""The positions of the mesh's nodes, as a sum of modes θ(μ)·d and a rest that does not separate."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from rbeim import approx
from rbeim.errors import ProblemError
from rbeim.fem.definition import Definition, Term
from rbeim.fem.shapes.extension import Extension, nodes_on
from rbeim.fem.space.lattice import lattice
from rbeim.fem.space.places import DataField, nodal_means
from rbeim.shape import Shape, determinants, jacobians
from rbeim.symbolic import coefficients
from rbeim.symbolic.affine.splitting import split
from rbeim.symbolic.algebra import scaled, substituted
from rbeim.symbolic.coefficients import Trace
from rbeim.symbolic.expression import (
    ONE,
    ZERO,
    Inputs,
    Node,
    constant,
    is_mixed,
    node,
    product,
    total,
    walk,
)
from rbeim.symbolic.points import Points
from rbeim.symbolic.tracing import Sampled
from rbeim.tape import Op

# A boundary's motion that does not separate is interpolated to this share of the mesh's width.
_ACCURACY, _MOST_MODES, _SAMPLES, _ROUNDS = 1e-13, 150, 400, 6
_IN_PLANE = 1e-9  # beside the mesh's width

# The edges of a regular cell from its first corner, as columns, by the name of the reference cell.
_REGULAR = {
    "RefTri": np.linalg.cholesky((1 + np.eye(2)) / 2).T,
    "RefTet": np.linalg.cholesky((1 + np.eye(3)) / 2).T,
    "RefWedge": linalg.block_diag(np.linalg.cholesky((1 + np.eye(2)) / 2).T, 1.0),
}

Modes = dict[Node, np.ndarray]


@dataclass(frozen=True, eq=False)
class Motion:
    """`modes` gives the d of each θ, as (axes, nodes). `rests` has a graph for each axis, whose
    data are all `Sampled` at the nodes."""

    mesh: Any
    reference: np.ndarray
    modes: Modes
    rests: list[Node] = field(default_factory=list)

    @cached_property
    def shape(self) -> Shape:
        mesh, roots = self.mesh, []
        for axis in range(mesh.dim()):
            parts = [
                product(theta, _sampled(d[axis]))
                for theta, d in self.modes.items()
                if d[axis].any()
            ]
            roots.append(total([*parts, *self.rests[axis : axis + 1]]))
        inputs = Inputs(roots, len(self.reference))
        data = np.reshape([key.values.ravel() for key in inputs.data], (-1, mesh.p.shape[1]))
        cells, slopes = mesh.dofs.element_dofs.astype(np.int32), _regular_slopes(mesh)
        shape = Shape(inputs.tape(roots), inputs.externals, data, mesh.p.copy(), cells, slopes, 1.0)
        moved, before = (jacobians(p, cells, slopes) for p in (shape.nodes(self.reference), mesh.p))
        with np.errstate(all="ignore"):
            is_mirrored = (determinants(moved) / determinants(before) < 0).all()
        return replace(shape, sign=-1.0) if is_mirrored else shape


def _sampled(values: np.ndarray) -> Node:
    return node(Op.DATA, payload=Sampled.of(values.reshape(-1, 1)))


def _regular_slopes(mesh: Any) -> np.ndarray:
    """A simplex with straight sides has one Jacobian. Any other cell is sampled on a lattice."""
    element, reference = mesh.elem(), mesh.refdom
    count = len(mesh.dofs.element_dofs)
    places = lattice(reference, 1 if count == reference.nnodes and mesh.dim() < 3 else 3)[0]
    places = places[:, :1] if count == mesh.dim() + 1 else places
    slopes = np.array([element.lbasis(places, i)[1] + 0 * places for i in range(count)])
    edges = _REGULAR.get(reference.__name__, np.eye(mesh.dim()))
    return np.ascontiguousarray(np.einsum("fis,ij->jsf", slopes, np.linalg.inv(edges)))


def _points(definition: Definition, nodes: np.ndarray) -> Points:
    """Some of the mesh's nodes."""
    basis, mesh = definition.basis, definition.basis.mesh

    def data(key: int | DataField) -> np.ndarray:
        if not isinstance(key, DataField):
            return np.asarray(mesh.p[key, nodes])
        means = nodal_means(basis, key, mesh.elem().doflocs.T, mesh.dofs.element_dofs)
        return np.pad(means, (0, mesh.p.shape[1] - len(means)))[nodes]

    return Points((len(nodes), 1), data, definition.rows)


def _split(
    definition: Definition, term: Term, found: Trace, points: Points
) -> tuple[Modes, list[Node]]:
    """The modes and the rests of one call's positions, at its points."""
    if extra := frozenset().union(*(root.uses for root in found.nodes)) - {"x", "mu"}:
        raise ProblemError(
            f"{term.label} takes {min(extra)}, but a position depends on x and mu alone"
        )
    coefficients.check(term.coefficient, found, definition.setting, points, term.label)
    modes: Modes = {}
    rests = []
    for axis, root in enumerate(found.nodes):
        parts = split(substituted(root, {}), points)
        for shape, factor in parts.pairs:
            number, theta = scaled(factor)
            mode = modes.setdefault(theta, np.zeros((len(found.nodes), points.count)))
            mode[axis] += number * points.values([shape])[0]
        rest = parts.rest or ZERO
        data = [each for each in walk([rest], is_mixed) if each.uses == {"x"}]
        rests.append(substituted(rest, {each: _sampled(points.values([each])[0]) for each in data}))
    if len(bad := [n for d in modes.values() for n in np.flatnonzero(~np.isfinite(d).all(axis=0))]):
        x = [float(points.column(axis)[bad[0]]) for axis in range(len(found.nodes))]
        raise ProblemError(f"{term.label} is not finite at x={x}")
    return {theta: mode for theta, mode in modes.items() if mode.any()}, rests


def _interpolated(definition: Definition, term: Term, rests: list[Node], points: Points) -> Modes:
    """Modes for a rest, by EIM to round-off. Each θ is the rest itself, at one node and axis."""
    box, generator = definition.setting.space.box, np.random.default_rng(0)
    allowed = _ACCURACY * max(
        np.ptp(definition.basis.mesh.p, axis=1).max(), np.abs(definition.basis.mesh.p).max()
    )

    def samples() -> np.ndarray:
        rows = np.vstack(
            [
                box.corners(16, generator),
                box.outskirts(_SAMPLES // 4, generator),
                box.inside(_SAMPLES, generator),
            ]
        )
        found = np.array([points.values(rests, row=np.append(row, 0)).ravel() for row in rows]).T
        if not np.isfinite(found).all():
            where = definition.setting.space.describe(rows[np.isfinite(found).all(axis=0).argmin()])
            raise ProblemError(f"{term.label} is not finite at {where}")
        return found

    known = samples()
    for _ in range(_ROUNDS if known.any() else 0):
        found = approx.eim(
            known, rank=min(_MOST_MODES, *known.shape), tol=allowed / np.abs(known).max() / 4
        )
        cardinal = np.linalg.solve(found.basis[found.points].T, found.basis.T)
        fresh = samples()
        if np.abs(fresh - cardinal.T @ fresh[found.points]).max() <= 4 * allowed:
            data = [each for each in walk(rests) if each.op == Op.DATA]
            modes: Modes = {}
            for (axis, at), mode in zip(
                zip(*np.divmod(found.points, points.count), strict=True), cardinal, strict=True
            ):
                theta = substituted(
                    rests[axis], {e: constant(e.payload.values[at, 0]) for e in data}
                )
                modes[theta] = modes.get(theta, 0) + mode.reshape(len(rests), -1)
            return modes
        known = np.hstack([known, fresh])
    if not known.any():
        return {}
    raise ProblemError(
        f"{term.label} has more than {_MOST_MODES} modes, or is not smooth in the parameters. "
        "Write it as a sum of products f(x)·g(mu), or give deform a map of the whole mesh"
    )


def _from_boundaries(definition: Definition, calls: list[tuple[Term, Trace]]) -> Modes:
    """Where two calls share a node, the later one holds."""
    mesh = definition.basis.mesh
    modes, moved = {ONE: np.zeros(mesh.p.shape)}, np.zeros(mesh.p.shape[1], dtype=bool)
    moving, sliding = [np.empty(0, dtype=np.int32)], [np.empty(0, dtype=np.int32)]
    for term, found in reversed(calls):
        assert term.moving is not None and term.moving.facets is not None
        moving.append(np.asarray(term.moving.facets))
        sliding += [] if term.moving.sliding is None else [np.asarray(term.moving.sliding)]
        if not len(nodes := np.flatnonzero(nodes_on(mesh, moving[-1]) & ~moved)):
            continue
        moved[nodes], points = True, _points(definition, nodes)
        own, rests = _split(definition, term, found, points)
        more = _interpolated(definition, term, rests, points) if set(rests) != {ZERO} else {}
        for theta, mode in (*own.items(), *more.items(), (ONE, -mesh.p[:, nodes])):
            modes.setdefault(theta, np.zeros(mesh.p.shape))[:, nodes] += mode
    facets = np.concatenate(moving)
    extension = Extension(mesh, moved, facets, np.setdiff1d(np.concatenate(sliding), facets))
    given = np.array(list(modes.values()))
    factors = Points((1, 1), lambda _: np.zeros(1), definition.rows).sampled(list(modes))[:, :, 0]
    for row, factor in zip(definition.rows, np.nan_to_num(factors), strict=True):
        gaps = extension.off_plane(np.tensordot(factor, given, 1))
        if gaps.max() > _IN_PLANE * np.ptp(mesh.p, axis=1).max():
            raise ProblemError(
                f"at {definition.setting.space.describe(row)}, the map takes the node at "
                f"{mesh.p[:, gaps.argmax()].tolist()} out of the plane of a sliding boundary"
            )
    # The fixed part is extended as the displacement at one row, where large offsets cancel.
    central = np.nan_to_num(factors[-1, 1:])
    given[0] += np.tensordot(central, given[1:], 1)
    extended = extension(given)
    noise = _ACCURACY * np.abs(extended).max(axis=(1, 2))
    extended[0] += mesh.p
    extended[np.abs(extended).max(axis=2) <= noise[:, None]] = 0.0  # an axis with round-off alone
    parts = np.tensordot(np.abs(central), np.abs(extended[1:]), 1).max(axis=1)
    extended[0] -= np.tensordot(central, extended[1:], 1)
    extended[0, np.abs(extended[0]).max(axis=1) <= _ACCURACY * parts] = 0.0
    return dict(zip(modes, extended, strict=True))


def motion_of(definition: Definition, calls: list[tuple[Term, Trace]]) -> Motion:
    """From the calls of `deform`, each with the trace of its position."""
    mesh, reference = definition.basis.mesh, definition.setting.space.reference
    (term, found), *_ = calls
    if term.moving is not None and term.moving.facets is not None:
        return Motion(mesh, reference, _from_boundaries(definition, calls))
    points = _points(definition, np.arange(mesh.p.shape[1]))
    return Motion(mesh, reference, *_split(definition, term, found, points))
