"""Where the viewer needs a model's fields: on the surface, under the arrows and at the probes."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from rbeim.errors import InputError
from rbeim.online.model import Model
from rbeim.online.pictures.cutting import Plane, Surface, cut_surface, whole_surface
from rbeim.online.pictures.display import Display, display_of
from rbeim.view.arrows import ARROWS, ARROWS_ON_A_CUT, arrow_nodes

_KEPT_CUTS = 4
_NEAR_CELLS = 64  # among which the one that holds a probe is looked for


def _probe_weights(display: Display) -> sparse.csr_array:
    """Each probe's point as an affine combination of the corners of a cell, with which it moves."""
    weights = sparse.lil_array((len(display.probes), len(display.points)))
    middles = display.points[display.cells].mean(axis=1) if display.probes else None
    for row, point in enumerate(display.probes.values()):
        near = display.cells[np.argsort(np.linalg.norm(middles - point, axis=1))[:_NEAR_CELLS]]
        corners = display.points[near]
        centres = corners.mean(axis=1, keepdims=True)
        offsets = (point - centres) @ np.linalg.pinv(corners - centres)
        shares = offsets[:, 0] + 1 / near.shape[1]
        best = shares.min(axis=1).argmax()
        weights[row, near[best]] = shares[best]
    return weights.tocsr()


class Scene:
    """Each place is a sparse matrix that takes values or positions from the display's nodes.

    So all of them stay with the material, when the mesh `moves` or the shape is shown deformed.
    `display` has the shape of the reference parameters, and a plane cuts that.
    """

    def __init__(self, model: Model) -> None:
        display, moving = display_of(model._contents), model._runtime.moving
        self.probes, self.moves = _probe_weights(display), moving is not None
        self._whole = whole_surface(display)
        self.display = display.moved(moving, model.parameters.reference) if moving else display
        self.surface = lru_cache(_KEPT_CUTS)(self._surface)
        self.feet = lru_cache(_KEPT_CUTS)(self._feet)

    def _surface(self, cut: Plane | None) -> Surface:
        return self._whole if cut is None else cut_surface(self.display, self._whole, cut)

    def _feet(self, cut: Plane | None, stretched: bool) -> tuple[sparse.csr_array, float]:
        """Where arrows stand, and about how far apart: all over the body, or else on the cut."""
        points = self.display.points
        places = sparse.csr_array(sparse.identity(len(points)))
        if cut is not None:
            surface = self.surface(cut)
            places = surface.sampling[surface.sampling.shape[0] - surface.section :]
            points = np.delete(places @ points, cut.axis, axis=1)
        if not len(points):
            return places, 1.0
        count = ARROWS if cut is None else ARROWS_ON_A_CUT
        chosen, spacing = arrow_nodes(points, count, stretched=stretched)
        return places[chosen], spacing


def scene_of(model: Model) -> Scene | str:
    """The scene, or why there is none. The outputs are worth showing without one."""
    try:
        return Scene(model)
    except InputError as error:
        return str(error)
