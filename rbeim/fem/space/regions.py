"""Tags and selections, the cells and facets that they name, and the bases over those."""

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from traceback import walk_stack
from typing import Any

import numpy as np
import skfem
from skfem.generic_utils import OrientedBoundary
from skfem.quadrature import get_quadrature

from rbeim.errors import ProblemError, RbeimWarning, unknown
from rbeim.fem.space.catalogue import forget_points
from rbeim.fem.space.periodic import PeriodicMapping, cell_corners, facet_corners, is_periodic
from rbeim.formats.meshes import point_tags
from rbeim.formats.meshes.boundaries import OrientedFacets
from rbeim.formats.meshes.cells.mapping import RoundOffMapping

_MAX_ORDER = 64


def _holds(test: Callable[[np.ndarray], Any], corners: np.ndarray) -> np.ndarray:
    """A selection function at the midpoint of each cell or facet."""
    mask = np.asarray(test(corners.mean(axis=1)))
    if mask.shape not in ((), corners.shape[2:], (1, corners.shape[2])):
        raise ProblemError(
            f"a selection must give one truth value for each column of x, not {mask.shape}"
        )
    return np.broadcast_to(mask.ravel() != 0, corners.shape[2:])


def _users_level() -> int:
    """The `stacklevel` of the caller's nearest frame outside this package."""
    names = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe(1)))
    return 1 + sum(1 for _ in takewhile(lambda name: name.startswith("rbeim.fem"), names))


def _selected_facets(mesh: Any, test: Callable[[np.ndarray], Any], fixing: bool) -> np.ndarray:
    """All the facets of a surface, inner ones too. Of a whole part of the body, its outer ones."""
    chosen = _holds(test, facet_corners(mesh))
    if is_periodic(mesh):
        chosen = chosen | _holds(test, facet_corners(mesh, side=1))
    outer = chosen & (mesh.f2t[1] < 0)
    inner = chosen & ~outer
    if outer.any() and inner.any() and (cells := _holds(test, cell_corners(mesh))).any():
        # A term on the outside of a part is usual. But a surface away from that part would be lost.
        apart = ~np.isin(mesh.facets[:, inner], mesh.t[:, cells]).any(axis=0)
        if apart.any() or (fixing and not chosen.all()):
            warnings.warn(
                f"a boundary function also selects cells, and {inner.sum()} facets inside the "
                "body. Only its outer facets are taken. To say which are meant, tag them with "
                "mesh.with_boundaries, where boundaries_only=False keeps the inner ones",
                RbeimWarning,
                stacklevel=_users_level(),
            )
        chosen = outer
    return np.flatnonzero(chosen).astype(np.int32)


def _tagged(mesh: Any, kind: str, tag: Any, fixing: bool) -> np.ndarray:
    found: np.ndarray
    if callable(tag) and kind == "subdomain":
        found = np.flatnonzero(_holds(tag, cell_corners(mesh))).astype(np.int32)
    elif callable(tag):
        found = _selected_facets(mesh, tag, fixing)
    else:
        known = (mesh.subdomains if kind == "subdomain" else mesh.boundaries) or {}
        by_text = {str(name): members for name, members in known.items()}
        if not isinstance(tag, str | int | np.integer):
            raise ProblemError(
                f"a {kind} is a tag, a list of tags or a function of x, not a {type(tag).__name__}"
            )
        if str(tag) not in by_text:
            other = "boundary" if kind == "subdomain" else "subdomain"
            there = str(tag) in (
                (mesh.boundaries if kind == "subdomain" else mesh.subdomains) or {}
            )
            hint = f". It is a {other} tag" if there else ""
            if points := list(map(str, point_tags(mesh))):
                hint += f". The point tags, which only dirichlet takes, are {points}"
            raise ProblemError(unknown(f"{kind} tag", tag, by_text) + hint)
        found = np.asanyarray(by_text[str(tag)])
        found = np.flatnonzero(found) if found.dtype == bool else found
    if not len(found):
        members = "cell" if kind == "subdomain" else "facet"
        name = "that the function selects" if callable(tag) else repr(tag)
        raise ProblemError(f"the {kind} {name} is empty: it holds no {members}")
    return found


def select(mesh: Any, kind: str, tags: Any, *, fixing: bool = False) -> np.ndarray:
    """The cells of a "subdomain", or the facets of a "boundary", under any of the tags.

    `fixing` says that they are for a Dirichlet condition.
    """
    tags = list(tags) if isinstance(tags, list | tuple | set | frozenset) else [tags]
    if not tags:
        raise ProblemError(f"the list of {kind} tags is empty")
    parts = [_tagged(mesh, kind, tag, fixing) for tag in tags]
    members, first = np.unique(np.concatenate(parts), return_index=True)
    if not any(isinstance(part, OrientedBoundary) for part in parts):
        return np.asarray(members)
    sides = [getattr(part, "ori", np.zeros(len(part), dtype=int)) for part in parts]
    return OrientedFacets(np.asarray(members), np.concatenate(sides)[first])


def _facet_rule(basis: Any) -> tuple[np.ndarray, np.ndarray]:
    """A rule on facets of the order that the basis has in its cells, or else of the default.

    A basis keeps only its points. So its order is the greatest whose rule it has, or, for a rule
    of the user's own, the greatest that needs no more points.
    """
    default, count = 2 * basis.elem.maxdeg, basis.X.shape[1]
    same, fewer = [], [default]
    with suppress(NotImplementedError):
        for tried in range(default, _MAX_ORDER):
            points, _ = get_quadrature(basis.mesh.refdom, tried)
            same += [tried] * np.array_equal(points, basis.X)
            fewer += [tried] * (points.shape[1] <= count)
            if default in same or points.shape[1] > 2 * count:
                break
    order = max(same or fewer)
    for tried in range(order, default, -1):
        with suppress(NotImplementedError):
            return get_quadrature(basis.mesh.brefdom, tried)
    return get_quadrature(basis.mesh.brefdom, default)


@dataclass(frozen=True, eq=False)
class Region:
    """Where a term is integrated: over some `cells`, some `facets`, or all of a basis."""

    basis: Any
    cells: np.ndarray | None = None
    facets: np.ndarray | None = None

    @cached_property
    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        return self.basis.quadrature if self.facets is None else _facet_rule(self.basis)

    @cached_property
    def _members(self) -> np.ndarray | None:
        if self.cells is None:
            return self.facets
        return (
            self.cells if self.basis.tind is None else np.intersect1d(self.cells, self.basis.tind)
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The number of cells or facets, and that of the quadrature points in each."""
        count = self.basis.nelems if self._members is None else len(self._members)
        return int(count), len(self._rule[1])

    def restricted(self) -> Any:
        """The scikit-fem basis that integrates over it."""
        basis, mesh, mapping = self.basis, self.basis.mesh, self.basis.mapping
        forget_points(basis.elem)
        if self._members is None:
            return basis
        shared = {"quadrature": self._rule, "dofs": basis.dofs, "disable_doflocs": True}
        if self.facets is None:
            return skfem.CellBasis(mesh, basis.elem, mapping, elements=self._members, **shared)
        if is_periodic(mesh):
            mapping = PeriodicMapping(mesh)
        elif type(mapping) is skfem.MappingIsoparametric:  # fails far from the origin
            mapping = RoundOffMapping(mesh, mapping.elem, mapping.bndelem)
        return skfem.FacetBasis(mesh, basis.elem, mapping, facets=self.facets, **shared)
