"""scikit-fem's own elements and meshes by name. A file can name nothing else."""

from typing import Any

import numpy as np
import skfem

_MAX_NUMBER = 64  # of components, or the order: a file must not ask for an element of any size


def _classes(module: Any, base: type) -> dict[str, Any]:
    found = (each for each in vars(module).values() if isinstance(each, type))
    return {
        each.__name__: each
        for each in found
        if issubclass(each, base) and each.__module__.startswith("skfem.")
    }


_ELEMENTS = _classes(skfem.element, skfem.Element)
_MESHES = _classes(skfem.mesh, skfem.Mesh)
_WRAPPERS = skfem.ElementVector, skfem.ElementDG, skfem.ElementComposite
_OF_ANY_ORDER = skfem.ElementLinePp, skfem.ElementQuadP


def parts(element: Any) -> list[Any]:
    """The elements that a vector, discontinuous or composite one is made of."""
    if type(element) not in _WRAPPERS:
        return []
    return list(element.elems) if hasattr(element, "elems") else [element.elem]


def leaves(element: Any) -> list[Any]:
    return [leaf for part in parts(element) for leaf in leaves(part)] or [element]


def forget_points(element: Any) -> None:
    """Call before evaluating at new points: ElementLinePp knows them only by their number."""
    for leaf in leaves(element):
        if isinstance(leaf, skfem.ElementLinePp):
            leaf.P = np.zeros((0, 0))


def describe(element: Any) -> dict[str, Any]:
    description: dict[str, Any] = {"name": type(element).__name__}
    if parts(element):
        description["parts"] = [describe(part) for part in parts(element)]
    if type(element) is skfem.ElementVector:
        description["components"] = int(element.dim)
    if type(element) in _OF_ANY_ORDER:
        description["order"] = int(element.p)
    return description


def element_from(description: dict[str, Any]) -> Any:
    if description["name"] not in _ELEMENTS:
        raise ValueError(f"scikit-fem has no element {description['name']!r}")
    numbers = [description[key] for key in ("components", "order") if key in description]
    if not all(type(number) is int and 1 <= number <= _MAX_NUMBER for number in numbers):
        raise ValueError(f"an element's order and components must be from 1 to {_MAX_NUMBER}")
    inner = [element_from(part) for part in description.get("parts", [])]
    return _ELEMENTS[description["name"]](*inner, *numbers)


def mesh_name(mesh: Any) -> str:
    """The nearest of scikit-fem's classes: a subclass that only adds methods is the same mesh."""
    return next(each.__name__ for each in type(mesh).__mro__ if each in _MESHES.values())


def mesh_class(name: str) -> Any:
    if name not in _MESHES:
        raise ValueError(f"scikit-fem has no mesh {name!r}")
    return _MESHES[name]


def has_own_mapping(basis: Any) -> bool:
    """Whether the cells lie elsewhere than the mesh says."""
    usual, places = basis.mesh.mapping(), basis.X
    return basis.mapping is not usual and not np.array_equal(
        basis.mapping.F(places), usual.F(places)
    )


def custom_part(basis: Any) -> str:
    """What keeps a basis from being rebuilt by name, or no text."""
    for leaf in leaves(basis.elem):
        if type(leaf) not in _ELEMENTS.values():
            return f"the element {type(leaf).__name__}"
    if basis.mesh.elem is not _MESHES[mesh_name(basis.mesh)].elem:
        return f"a mesh of {basis.mesh.elem.__name__} cells"
    return f"the mapping {type(basis.mapping).__name__}" if has_own_mapping(basis) else ""
