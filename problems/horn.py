"""An acoustic horn that radiates into the open, swept over the wave number k.

−(1 + 0.001ik) Δp − k²p = 0. A plane wave enters at the inlet, and a circle of radius 12 absorbs
what leaves. Only the upper half is meshed. The output is the reflection coefficient at the inlet.
"""

import numpy as np
from scipy.spatial import Delaunay
from skfem import Basis, ElementTriP2, Functional, MeshTri
from skfem.models.poisson import laplace, mass, unit_load

import rbeim

RADIUS, THROAT, MOUTH, FLARE = 12.0, 0.5, 3.0, (5.0, 10.0)


def wall(x):
    return np.interp(x, FLARE, [THROAT, MOUTH])


def half_disc(h):
    """Triangles of size h, with a slit along the wall of a duct that flares."""
    along = np.linspace(0, FLARE[1], 2 * round(FLARE[1] / h) + 1)
    angles = np.linspace(0, np.pi - np.arcsin((THROAT + h) / RADIUS), round(np.pi * RADIUS / h))
    column, row = np.mgrid[: 2 * RADIUS / h, : RADIUS / (0.87 * h)].reshape(2, -1)
    x, y = h * (column + row % 2 / 2), 0.87 * h * row
    clear = (np.abs(y - wall(x)) > 0.6 * h) | (x > FLARE[1] + h / 2) | (y == 0)
    inside = (np.hypot(x - RADIUS, y) < RADIUS - h / 2) & clear
    arc = RADIUS * np.array([1 + np.cos(angles), np.sin(angles)])
    points = np.hstack([[along, wall(along)], [[0], [0]], arc, [x[inside], y[inside]]])
    cells = Delaunay(points.T).simplices.T.copy()
    x, y = points[:, cells].mean(axis=1)
    slit = len(along) - 1  # the cells above it get copies of these first points, 1 mm higher
    cells[(cells < slit) & (y > wall(x))] += points.shape[1]
    return MeshTri(np.hstack([points, points[:, :slit] + [[0], [1e-3]]]), cells).with_boundaries(
        {
            "inlet": lambda x: (x[0] == 0) & (x[1] < THROAT),
            "open": lambda x: (x[1] > 0) & ((x[1] > wall(x[0]) + h / 9) | (x[0] > FLARE[1])),
        }
    )


def horn(h):
    problem = rbeim.Problem(Basis(half_disc(h), ElementTriP2()), {"k": (0.1, 2)}, fields="pressure")
    problem.lhs(laplace, lambda mu: 1 + 0.001j * mu.k)
    problem.lhs(mass, lambda mu: -(mu.k**2))
    problem.lhs(mass, lambda mu: 1j * mu.k, boundary="inlet")
    problem.lhs(mass, lambda mu: 1j * mu.k + 1 / (2 * RADIUS), boundary="open")
    problem.rhs(unit_load, lambda mu: 2j * mu.k, boundary="inlet")
    problem.output("reflection", Functional(lambda w: (w.u - 1) / THROAT), boundary="inlet")
    return problem


problem = horn(0.4)
