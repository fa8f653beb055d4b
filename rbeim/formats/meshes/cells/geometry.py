"""The mappings of some cells of a scikit-fem mesh, of any shape and order, periodic or not."""

from functools import cached_property

import numpy as np
import skfem

_LINEAR = {
    element.refdom: element
    for element in (
        skfem.ElementLineP1,
        skfem.ElementTriP1,
        skfem.ElementQuad1,
        skfem.ElementTetP1,
        skfem.ElementHex1,
    )
}
# Newton's method converges in three or four steps for a point that is in the cell.
_NEWTON_STEPS = 8
_ROUND_OFF = 1e-9  # in reference coordinates


def _inverses(jacobians: np.ndarray) -> np.ndarray:
    """Of matrices (row, column, cell). A singular one gives values that are not finite."""
    if len(jacobians) == 1:
        return 1 / jacobians
    if len(jacobians) == 2:
        (a, b), (c, d) = jacobians
        return np.array([[d, -b], [-c, a]]) / (a * d - b * c)
    columns = jacobians.swapaxes(0, 1)
    rows = np.array([np.cross(columns[i - 2], columns[i - 1], axis=0) for i in range(3)])
    return rows / (rows[0] * columns[0]).sum(axis=0)


class Cells:
    """Points have the shape (axis, cell), or (axis, 1) for one reference point in all."""

    def __init__(self, mesh: skfem.Mesh, numbers: np.ndarray) -> None:
        self.mesh, self.numbers, self.element = mesh, numbers, mesh.elem()
        self.reference = mesh.refdom
        self.nodes = mesh.p[:, mesh.dofs.element_dofs[:, numbers]]  # (axis, node, cell)
        self.corners = self.nodes[:, : len(mesh.t)]
        self.centre = self.reference.p.mean(axis=1, keepdims=True)
        sides = self.reference.facets
        self.side_centres = np.transpose([self.reference.p[:, s].mean(axis=1) for s in sides])

    def _mapped(self, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point less the cell's first corner, and the Jacobian (axis, reference axis, cell)."""
        point, jacobian = np.zeros(()), np.zeros(())
        for index in range(1, self.nodes.shape[1]):
            value, slope = self.element.lbasis(reference, index)
            offset = self.nodes[:, index] - self.nodes[:, 0]
            point, jacobian = point + value * offset, jacobian + offset[:, None] * slope
        return point, jacobian

    def points(self, reference: np.ndarray) -> np.ndarray:
        return self.nodes[:, 0] + self._mapped(reference)[0]

    def orientations(self) -> np.ndarray:
        return np.sign(np.linalg.det(self._mapped(self.centre)[1].transpose(2, 0, 1)))

    def normals(self, sides: np.ndarray | list[int]) -> np.ndarray:
        """The outward unit normal at the centre of one side of each cell."""
        inverses = _inverses(self._mapped(self.side_centres[:, sides])[1])
        normals = (inverses * self.reference.normals.T[:, None, sides]).sum(axis=0)
        return normals / np.linalg.norm(normals, axis=0)

    @cached_property
    def bulges(self) -> np.ndarray:
        """A bound on each cell's distance from the straight one; 2 bounds the Lebesgue constant."""
        count = self.corners.shape[1]
        if self.nodes.shape[1] == count:
            return np.zeros(len(self.numbers))
        linear = _LINEAR[self.reference]()
        weights = [linear.lbasis(self.element.doflocs.T, i)[0] for i in range(count)]
        offsets = self.nodes - np.transpose(weights) @ self.corners
        return 2 * np.linalg.norm(offsets, axis=0).max(axis=0)

    @cached_property
    def hulls(self) -> tuple[np.ndarray, np.ndarray]:
        """Half-spaces n · x ≤ c that hold each cell: n (side, axis, cell) and c (side, cell)."""
        normals = np.array([self.normals([side]) for side in range(self.reference.nfacets)])
        return normals, np.einsum("sac,anc->snc", normals, self.corners).max(axis=1) + self.bulges

    def hold(self, points: np.ndarray) -> np.ndarray:
        """Whether each cell holds its point, by Newton's method."""
        reference, wanted = self.centre, points - self.nodes[:, 0]
        for _ in range(_NEWTON_STEPS):
            found, jacobians = self._mapped(reference)
            step = (_inverses(jacobians) * (wanted - found)).sum(axis=1)
            reference = np.clip(reference + step, -0.5, 1.5)
            if not (moving := np.abs(step).max(axis=0) > _ROUND_OFF).any():
                break
        normals = self.reference.normals
        levels = (normals * self.side_centres.T).sum(axis=1, keepdims=True)
        return ~moving & (normals @ reference <= levels + _ROUND_OFF).all(axis=0)
