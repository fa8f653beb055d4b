"""A derived field at the display's nodes, from a tape and the sparse maps around it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from rbeim.errors import FileError
from rbeim.storage import Bulk, checked_array
from rbeim.tape import Externals, Tape


def checked_matrix(tree: Mapping[str, Any], rows: int, columns: int) -> Any:
    """A sparse matrix of this shape, from its rows in a file."""
    from scipy import sparse  # slow to import, and P1 and Q1 do without

    weights, indices = checked_array(tree, "weights", 1), checked_array(tree, "columns", 1, columns)
    starts = checked_array(tree, "starts", 1, len(weights) + 1)
    if len(starts) != rows + 1 or (np.diff(starts) < 0).any() or starts[-1] != len(weights):
        raise ValueError("'starts' does not fit the nodes")
    return sparse.csr_array((weights, indices, starts), shape=(rows, columns))


class DerivedField:
    """means @ tape(μ, t, data, jets @ u), with the entries of the field as the tape's results.

    The tape runs at sites: places in cells. `jets` has a row for each jet and site, and `means`
    averages the sites of each node. These large arrays are read and checked at their first use.
    """

    def __init__(self, tree: Mapping[str, Any], parameters: int, dofs: int) -> None:
        """Raises ValueError, KeyError or TypeError for a tree that cannot be trusted."""
        about, self.tree, self._dofs = tree["about"][0], tree, dofs
        self.name, self.shape = about["name"], tuple(about["shape"])
        self.functions = tuple(about["functions"])
        self.is_complex = bool(about.get("complex"))  # the tape then gives two parts of each entry
        if not all(isinstance(each, Bulk) for each in (tree["data"], tree["jets"]["starts"])):
            raise ValueError("a derived field lacks its sites")
        (count, self._sites), (ends,) = tree["data"].shape, tree["jets"]["starts"].shape
        self._states = (ends - 1) // max(self._sites, 1)
        self._tape = Tape.read(tree)
        self._tape.check(parameters + 1, count, self._states, len(self.functions))
        whole = all(type(each) is int and each > 0 for each in self.shape)
        results = len(self._tape.results) / (2 if self.is_complex else 1)
        if not whole or math.prod(self.shape) != results or self._sites < 1:
            raise ValueError("a derived field's shape does not fit its tape")
        self._arrays: tuple[Any, np.ndarray, Any] | None = None

    def _read(self, nodes: int) -> tuple[Any, np.ndarray, Any]:
        tree, sites = self.tree, self._sites
        try:
            return (
                checked_matrix(tree["jets"], self._states * sites, self._dofs),
                checked_array(tree, "data", 2),
                checked_matrix(tree["means"], nodes, sites),
            )
        except (KeyError, ValueError, TypeError) as error:
            raise FileError(f"the derived field {self.name!r} is not valid: {error}") from None

    def values(
        self,
        u: np.ndarray,
        point: np.ndarray,
        functions: Mapping[str, Callable[..., Any]],
        nodes: int,
    ) -> np.ndarray:
        """As (nodes, *shape), for a dof vector and a `point`: the parameters and the time."""
        jets, data, means = self._arrays = self._arrays or self._read(nodes)
        externals = Externals({name: functions[name] for name in self.functions})
        states = (jets @ np.ascontiguousarray(u).view(float)).reshape(-1, self._sites)
        found = np.ascontiguousarray(means @ self._tape.values(point, externals, data, states).T)
        return (found.view(complex) if self.is_complex else found).reshape(nodes, *self.shape)


def read_derived(
    trees: Sequence[Mapping[str, Any]], parameters: int, dofs: int, functions: Sequence[str]
) -> dict[str, DerivedField]:
    """By name. `functions` are the external functions that the model asks for."""
    found = [DerivedField(tree, parameters, dofs) for tree in trees]
    if len(named := {each.name: each for each in found}) < len(found):
        raise ValueError("two derived fields have one name")
    if not all(name in functions for each in found for name in each.functions):
        raise ValueError("a derived field calls a function that the model does not name")
    return named
