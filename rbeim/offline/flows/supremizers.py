"""Keep the reduced system of a saddle point regular, although each field has its own basis.

A multiplier, such as a pressure, has no energy of its own. Each of its basis vectors q is therefore
preceded by X⁻¹Bq in the other fields: the test vector that sees q best (Rozza and Veroy).
"""

import numpy as np
from scipy import sparse

from rbeim.fem import truth
from rbeim.fem.system import at
from rbeim.offline.full_order import FullOrderModel
from rbeim.offline.running.snapshots import Snapshots


class Supremizers:
    """B is taken from the Jacobian at the reference parameter."""

    def __init__(self, fom: FullOrderModel, snapshots: Snapshots) -> None:
        system, self.fom = fom.system, fom
        self.multipliers = list(system.multipliers)
        # Each gauge's constant opens the basis, so that the mean can be held at zero.
        self.constants = system.gauges.constants(len(system.free))
        if not self.multipliers:
            return
        row = system.space.reference
        is_rest_enough = not any(group.nonlinear for group in system.groups)
        u = np.zeros(system.size) if is_rest_enough else np.atleast_2d(snapshots.one(row))[-1]
        point = at(row, system.evolution.end if system.evolution else 0.0)
        self.matrix: sparse.sparray = system.restrict(truth.jacobian(system, point, u))

    def insert(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows with their supremizers, at the same lengths, and which row each comes from."""
        found, sources, product = [], [], self.fom.product
        for index, (row, field) in enumerate(zip(rows, self.fom.fields_of(rows), strict=True)):
            if field in self.multipliers:
                whole = product.factor.solve(self.matrix @ row)
                for other, mask in enumerate(self.fom.masks):
                    if other not in self.multipliers and (part := whole * mask).any():
                        ratio = (
                            row @ (product.restricted @ row) / (part @ (product.restricted @ part))
                        )
                        found.append(np.sqrt(ratio) * part)
                        sources.append(index)
            found.append(row)
            sources.append(index)
        return np.reshape(found, (-1, rows.shape[1])), np.array(sources, dtype=int)
