"""What a model keeps in order to show derived fields, probes and the moved mesh."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.errors import ProblemError
from rbeim.fem.definition import Definition
from rbeim.fem.outputs.derived import entry_graphs
from rbeim.fem.outputs.functions import TracedField
from rbeim.fem.outputs.sites import sites_of
from rbeim.fem.shapes.pull_back import PullBack
from rbeim.fem.space.display_mesh import display_places
from rbeim.storage import Bulk
from rbeim.symbolic.expression import Inputs, Node, any_complex, parts
from rbeim.tape import Externals

_UNSHOWN = ValueError, KeyError, NotImplementedError


def _sparse_tree(matrix: Any) -> dict[str, Bulk]:
    return {
        "starts": Bulk.of(matrix.indptr.astype(np.int64)),
        "columns": Bulk.of(matrix.indices.astype(np.int32)),
        "weights": Bulk.of(matrix.data),
    }


class DisplayTrees:
    """The trees of the `derived` fields, and that of the `shape` if the mesh moves.

    `functions` are all the model's external ones: first the system's, and then any that only these
    trees call.
    """

    def __init__(
        self, definition: Definition, pull_back: PullBack | None, externals: Externals
    ) -> None:
        self._definition, self._pull_back = definition, pull_back
        self.functions: dict[str, Callable[..., Any]] = dict(externals.functions)
        self.derived = []
        for name, term in definition.derived.items():
            assert isinstance(term.form, TracedField)
            shape = term.form.shape()
            roots = entry_graphs(definition, term, range(math.prod(shape)))
            try:
                self.derived.append(self._tree(name, shape, roots))
            except _UNSHOWN as error:
                element = type(definition.basis.elem).__name__
                raise ProblemError(f"{term.label} cannot be shown on {element}: {error}") from error
        self.shape = pull_back and self._shape_tree(pull_back)

    def mesh_members(self) -> dict[str, Any]:
        """What joins the tree of the mesh: the `shape` and the `probes`, if there are any."""
        definition, members = self._definition, {"shape": self.shape} if self.shape else {}
        probes = definition.probes | {t.output: t.probe for t in definition.terms if t.probe}
        if probes:
            points = [
                definition.basis.mapping.F(each.reference[:, -1:], tind=each.cells[-1:]).ravel()
                for each in probes.values()
            ]
            members["probes"] = {"names": list(probes), "points": np.array(points)}
        return members

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return display_places(self._definition.basis)

    def _take(self, externals: Externals) -> None:
        for key, function in externals.functions.items():
            if self.functions.setdefault(key, function) != function:
                raise ProblemError(f"two different external functions are both named {key!r}")

    def _tree(self, name: str, shape: tuple[int, ...], roots: list[Node]) -> dict[str, Any]:
        roots = list(map(self._pull_back.graph, roots)) if self._pull_back else roots
        if is_complex := any_complex(roots):
            roots = [part for root in roots for part in parts(root)]
        sites = sites_of(self._definition, roots, *self._places)
        inputs = Inputs(sites.roots, self._definition.setting.space.dimension)
        self._take(inputs.externals)
        data = np.reshape([key.values for key in inputs.data], (-1, sites.means.shape[1]))
        about = {"name": name, "shape": list(shape), "functions": list(inputs.externals.functions)}
        return {
            # A list is stored as JSON, which keeps users' names out of HDF5 paths.
            "about": [about | ({"complex": True} if is_complex else {})],
            **vars(inputs.tape(sites.roots)),
            "jets": _sparse_tree(sites.jet_matrix(inputs.states)),
            "data": Bulk.of(data),
            "means": _sparse_tree(sites.means),
        }

    def _interpolation(self) -> sparse.csr_array:
        """From the mesh's nodes to the display's."""
        (reference, cells, nodes), mesh = self._places, self._definition.basis.mesh
        cell, place = np.divmod(np.unique(nodes, return_index=True)[1], nodes.shape[1])
        columns = mesh.dofs.element_dofs[:, cells[cell]]
        weights = np.array([mesh.elem().lbasis(reference, i)[0] for i in range(len(columns))])[
            :, place
        ]
        function, row = np.nonzero(np.abs(weights) > np.finfo(float).eps * len(columns))
        entries = weights[function, row], (row, columns[function, row])
        return sparse.csr_array(entries, (len(cell), mesh.p.shape[1]))

    def _shape_tree(self, pull_back: PullBack) -> dict[str, Any]:
        """The values of a field in H(div) or H(curl) turn with the mesh, and so are derived."""
        definition, shape = self._definition, pull_back.motion.shape
        self._take(shape.externals)
        try:
            turning = {}
            for number, family in enumerate(pull_back.families):
                if family != "H1":
                    roots = list(
                        map(definition.setting.state, definition.setting.jets(number)["value"])
                    )
                    turning[str(number)] = self._tree(
                        definition.fields[number].name, (len(roots),), roots
                    )
            return shape.tree() | {
                "display": _sparse_tree(self._interpolation()),
                "turning": turning,
            }
        except _UNSHOWN:  # such an element has no display at all
            return shape.tree()
