"""The mesh of a model with shape parameters, read from the model's tree when it is first needed."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from rbeim.errors import FileError
from rbeim.online.contents import Contents
from rbeim.online.derived import DerivedField, checked_matrix
from rbeim.shape import Shape

Member = TypeVar("Member")


def _read(reader: Callable[[], Member]) -> Member:
    try:
        return reader()
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise FileError(f"the model's map of its mesh is not valid: {error!r}") from None


class MovingMesh:
    """`turning` holds, by name, the fields in H(div) or H(curl), whose values follow the map."""

    def __init__(self, contents: Contents, functions: Mapping[str, Callable[..., Any]]) -> None:
        self._tree, self._space, self._functions = contents.mesh["shape"], contents.space, functions
        self._dofs = contents.report.dofs * contents.reduced.frame.parts
        self._matrix: Any = None

    @cached_property
    def _shape(self) -> Shape:
        return _read(lambda: Shape.read(self._tree, self._space.dimension, self._functions))

    @cached_property
    def turning(self) -> dict[str, DerivedField]:
        sizes = self._space.dimension, self._dofs
        found = _read(lambda: [DerivedField(t, *sizes) for t in self._tree["turning"].values()])
        return {each.name: each for each in found}

    def fold(self, row: np.ndarray) -> str | None:
        """Why a row outside the ranges has no answer, if so. The build checked the others."""
        box = self._space.box
        return None if ((box.low <= row) & (row <= box.high)).all() else self._shape.fold(row)

    def points(self, row: np.ndarray, count: int) -> np.ndarray:
        """The `count` points of the display, as (points, dimension)."""
        nodes = self._shape.nodes(row)
        if self._matrix is None:
            self._matrix = _read(
                lambda: checked_matrix(self._tree["display"], count, nodes.shape[1])
            )
        return np.asarray(self._matrix @ nodes.T)
