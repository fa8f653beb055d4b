"""A basis as plain arrays for a model's file, and back. docs/field-files.md has the tree."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import skfem
from skfem.generic_utils import OrientedBoundary

from rbeim.errors import FileError, InputError
from rbeim.fem.space import catalogue
from rbeim.fem.space.display_mesh import display_tree
from rbeim.fem.system import Field
from rbeim.storage import Bulk, checked_array

_UNORIENTED = -1


def _indices(values: Any) -> Bulk:
    return Bulk.of(np.ascontiguousarray(values, dtype=np.int32))


def _members(tag: Any) -> np.ndarray:
    members = np.asarray(tag).ravel()
    return np.flatnonzero(members) if members.dtype == bool else members.astype(np.int32)


def _tag_tree(tags: Mapping[Any, Any], count: int) -> dict[str, Any]:
    parts = [_members(tag) for tag in tags.values()]
    members = np.concatenate([np.empty(0, np.int32), *parts])
    return {
        "names": [str(name) for name in tags],
        "starts": np.cumsum([0, *map(len, parts)], dtype=np.int64),
        "members": _indices(np.where(members < 0, members + count, members)),
    }


def _boundary_tree(mesh: Any) -> dict[str, Any]:
    tags = mesh.boundaries or {}
    # Finding the facets of a large mesh takes seconds, so an untagged one is spared that.
    facets = mesh.facets if tags else np.empty((len(mesh.refdom.facets[0]), 0))
    tree = _tag_tree(tags, facets.shape[1])
    sides = [
        np.full(len(_members(tag)), _UNORIENTED) if getattr(tag, "ori", None) is None else tag.ori
        for tag in tags.values()
    ]
    return tree | {
        "sides": _indices(np.concatenate([np.empty(0), *sides])),
        "vertices": _indices(facets.take(tree["members"].read(), axis=1, mode="clip").T),
    }


def _numbering(basis: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(basis.dofs.element_dofs, dtype="<i4").data)


def mesh_tree(basis: Any, fields: Sequence[Field] = ()) -> dict[str, Any]:
    """The display is labelled with the names and the units of the `fields`, if they are given."""
    if basis is None:
        return {"display": {"refusal": "it has none: it was stated by matrices, without a mesh"}}
    mesh = basis.mesh
    tree: dict[str, Any] = {
        "kind": catalogue.mesh_name(mesh),
        "affine": bool(mesh.affine),
        "sorted": bool(mesh.sort_t),
        "points": Bulk.of(np.ascontiguousarray(mesh.p.T)),
        "cells": _indices(mesh.t.T),
        "subdomains": _tag_tree(mesh.subdomains or {}, mesh.nelements),
        "boundaries": _boundary_tree(mesh),
        "element": [catalogue.describe(basis.elem)],  # a list is stored as JSON
        "custom": catalogue.custom_part(basis),
        "dofs": int(basis.N),
        "numbering": _numbering(basis),
        "quadrature_points": np.array(basis.X, dtype=float),
        "quadrature_weights": np.array(basis.W, dtype=float),
        "display": display_tree(basis),
    }
    if fields:  # a list is stored as JSON
        tree["display"]["labels"] = [[each.name, each.unit] for each in fields]
    return tree if basis.tind is None else tree | {"active": _indices(basis.tind)}


def _runs(tree: Mapping[str, Any], length: int) -> dict[str, slice]:
    names, starts = tree["names"], checked_array(tree, "starts", 1, length + 1)
    if len(starts) != len(names) + 1 or (np.diff(starts) < 0).any() or starts[-1] != length:
        raise ValueError("the tags do not fit their members")
    return {name: slice(starts[i], starts[i + 1]) for i, name in enumerate(names)}


def _boundaries(tree: Mapping[str, Any], mesh: Any) -> dict[str, np.ndarray] | None:
    if not tree["names"]:
        return None
    members, sides = checked_array(tree, "members", 1, mesh.facets.shape[1]), tree["sides"].read()
    if not np.array_equal(mesh.facets[:, members].T, tree["vertices"].read()):
        raise ValueError("the boundary tags do not fit the facets")
    if sides.shape != members.shape or not np.isin(sides, (_UNORIENTED, 0, 1)).all():
        raise ValueError("'sides' does not fit the boundary tags")
    return {
        name: members[run]
        if (sides[run] == _UNORIENTED).all()
        else OrientedBoundary(members[run], sides[run])
        for name, run in _runs(tree, len(members)).items()
    }


def _mesh(tree: Mapping[str, Any]) -> Any:
    kind, points = catalogue.mesh_class(tree["kind"]), checked_array(tree, "points", 2)
    cells = checked_array(tree, "cells", 2, len(points))
    if (points.shape[1], cells.shape[1]) != kind.elem.refdom.p.shape:
        raise ValueError(f"the points and cells are not those of a {tree['kind']}")
    flags = {"affine": bool(tree["affine"]), "sort_t": bool(tree["sorted"])}
    mesh = kind(points.T.copy(), cells.T.copy(), **flags)
    members = checked_array(tree["subdomains"], "members", 1, len(cells))
    runs = _runs(tree["subdomains"], len(members))
    # Set in place: `with_boundaries` would copy the mesh and find its facets a second time.
    mesh._subdomains = {name: members[run] for name, run in runs.items()} or None
    mesh._boundaries = _boundaries(tree["boundaries"], mesh)
    return mesh


def _basis(tree: Mapping[str, Any]) -> Any:
    mesh = _mesh(tree)
    rule = tuple(
        checked_array(tree, name, np.ndim(tree[name]))
        for name in ("quadrature_points", "quadrature_weights")
    )
    if len(rule[0]) != mesh.dim() or rule[0].shape[-1] != rule[1].shape[-1]:
        raise ValueError("the quadrature points do not fit their weights")
    active = checked_array(tree, "active", 1, mesh.nelements) if "active" in tree else None
    element = catalogue.element_from(tree["element"][0])
    basis = skfem.CellBasis(mesh, element, quadrature=rule, elements=active)
    if (basis.N, _numbering(basis)) != (tree["dofs"], tree["numbering"]):
        raise ValueError("scikit-fem numbers the dofs in another way than the build did")
    return basis


def basis_from(tree: Mapping[str, Any]) -> Any:
    """The scikit-fem Basis that `mesh_tree` was given, with its tags and its quadrature."""
    if tree.keys() == {"display"}:
        raise InputError("the model was built from matrices, so it has no mesh")
    if tree.get("custom"):
        raise InputError(
            f"the model was built with {tree['custom']}, which is not scikit-fem's own, "
            "so its basis cannot be rebuilt from the model"
        )
    try:
        return _basis(tree)
    except KeyError as error:
        raise FileError(f"the model's mesh is not valid: {error} is missing") from None
    except (ValueError, TypeError, IndexError, AttributeError, RecursionError) as error:
        raise FileError(f"the model's mesh is not valid: {error}") from None
