"""The surface of a solid on a 3-D axis of Matplotlib, with the edges of the user's own cells."""

from typing import Any

import numpy as np
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from mpl_toolkits.mplot3d.proj3d import proj_transform

from rbeim.online.pictures.display import Display
from rbeim.online.pictures.surface import skin_with_cells

_TILES, _MOST_CUTS = 10_000, 8  # over the whole surface, and along a side of one face
_SIDES = (0, 1), (1, 2), (2, 3), (3, 0)
_SEAM = 0.8  # points: the outline of a tile, which closes the gaps between tiles
_LUMA = 0.3, 0.59, 0.11  # the share of red, green and blue in a colour's brightness
_ON_DARK, _ON_LIGHT = (1.0, 1.0, 1.0, 0.45), (0.0, 0.0, 0.0, 0.35)


def _tile_weights(cuts: int) -> np.ndarray:
    """The corners of cuts² tiles, as bilinear weights of the face's: (tiles, 4, 4)."""
    s, t = np.meshgrid(*[np.linspace(0, 1, cuts + 1)] * 2)
    grid = np.stack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t], axis=-1)
    corners = grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1]
    return np.stack(corners, axis=2).reshape(-1, 4, 4)


class Skin(PolyCollection):
    """The faces that look at the viewer, painted from the farthest to the nearest.

    A polygon has one colour, so each face is cut into tiles. Its real edges follow them at once, as
    polygons without area, and so are hidden wherever the face is.
    """

    def __init__(
        self, display: Display, values: np.ndarray, style: dict[str, Any], is_phase: bool
    ) -> None:
        faces, is_real, cells = skin_with_cells(display)
        if faces.shape[1] == 3:  # a triangle repeats its last corner
            faces, is_real = faces[:, [0, 1, 2, 2]], np.insert(is_real, 2, False, axis=1)
        tiles = _tile_weights(int(np.clip((_TILES / len(faces)) ** 0.5, 1, _MOST_CUTS)))
        sides = np.eye(4)[[[start, end, end, start] for start, end in _SIDES]]
        self._weights = np.vstack([tiles, sides])
        self._is_drawn = np.pad(is_real, ((0, 0), (len(tiles), 0)), constant_values=True)
        self._is_edge = np.arange(len(self._weights)) >= len(tiles)
        self._corners = display.points[faces]
        self._insides = display.points[display.cells[cells]].mean(axis=1)
        means = (np.exp(1j * values) if is_phase else values)[faces] @ self._weights.mean(axis=1).T
        self._values = np.angle(means) if is_phase else means
        style = normalize_kwargs(style, PolyCollection)
        self._ink = style.pop("edgecolor", None)
        limits = style.pop("vmin", None), style.pop("vmax", None)
        width = style.pop("linewidth", min(0.6, 30 / len(faces) ** 0.5))
        self._widths = np.where(self._is_edge, width, _SEAM)
        super().__init__([], **({"rasterized": True} | style))
        self.set_clim(*limits)
        self.norm.autoscale_None(values[faces])
        self.set_array(self._values[self._is_drawn])

    def _projected(self, points: np.ndarray) -> np.ndarray:
        """Across, up, and away from the viewer."""
        ax: Any = self.axes
        return np.transpose(proj_transform(*points.reshape(-1, 3).T, ax.M)).reshape(points.shape)

    def do_3d_projection(self) -> float:
        """Matplotlib calls this before each drawing, and sorts its artists by the depth."""
        corners, centres = map(self._projected, (self._corners, self._corners.mean(axis=1)))
        normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
        outwards = (normals * (centres - self._projected(self._insides))).sum(axis=1)
        seen = np.flatnonzero(normals[:, 2] * outwards < 0)
        seen = seen[np.argsort(-centres[seen, 2])]
        face, part = np.nonzero(self._is_drawn[seen])
        self.set_verts(self._weights[part] @ corners[seen[face], :, :2])
        self.set_array(values := self._values[seen[face], part])
        colours = self.to_rgba(values)
        faint = np.where((colours[:, :3] @ _LUMA < 0.5)[:, None], _ON_DARK, _ON_LIGHT)
        ink = faint if self._ink is None else to_rgba(self._ink)
        self.set(edgecolor=np.where(self._is_edge[part, None], ink, colours))
        self.set(linewidth=self._widths[part])
        return float(centres[:, 2].mean())
