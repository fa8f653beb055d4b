"""The sensors to choose from, and what they read of a model's fields."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rbeim.approx.common import checks
from rbeim.errors import InputError
from rbeim.fem.space import sensing
from rbeim.offline.sensing.samples import Span, States
from rbeim.storage import Bulk

ROUND_OFF = 1e-13  # beside the field: what is smaller, such as a cold wall's value, is no signal


def choose_sites(
    basis: Any,
    points: Any,
    regions: tuple[Any, Any],
    allowed: Any,
    most: int,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The sites, one a row; and if `points` are given, which of them are allowed."""
    if points is None:
        sites = sensing.mesh_sites(basis, *regions)
    elif any(region is not None for region in regions):
        raise InputError("give points, or a subdomain or a boundary, but not both")
    else:
        sites, dimension = checks.coordinates(points, "points"), basis.mesh.p.shape[0]
        if sites.shape[1] != dimension:
            raise InputError(f"points must have the shape (n, {dimension}), not {np.shape(points)}")
    kept = np.ones(len(sites), bool) if allowed is None else sensing.is_allowed(sites, allowed)
    sites = sites[kept]
    if points is None and len(sites) > most:
        sites = sites[np.sort(generator.choice(len(sites), most, replace=False))]
    inside = sensing.is_inside(basis, sites) if len(sites) else np.empty(0, bool)
    if points is not None and not inside.all():
        raise InputError(f"the point {sites[~inside][0].tolist()} is outside the mesh")
    if not inside.any():
        raise InputError("no candidate sensor lies in the allowed region")
    return sites[inside], None if points is None else kept


def choose_components(basis: Any, component: Any) -> list[int]:
    count = sensing.component_count(basis)
    if component is None:
        return list(range(count))
    chosen = checks.indices(np.atleast_1d(component), count, "component").tolist()
    if not chosen:
        raise InputError("component is an empty list")
    return list(chosen)


@dataclass(frozen=True, eq=False)
class Candidates:
    """`functionals` has a row over the dofs for each site and, within it, each component."""

    sites: np.ndarray
    components: list[int]
    radius: float
    functionals: sparse.csr_array
    span: Span

    def __len__(self) -> int:
        return int(self.functionals.shape[0])

    @cached_property
    def dictionary(self) -> np.ndarray:
        """What each reads of each vector of the span, as (candidates, rank)."""
        readings = self.functionals @ self.span.basis
        readings[np.abs(readings).max(axis=1) <= ROUND_OFF * np.abs(self.span.basis).max()] = 0.0
        return np.asarray(readings)

    def members(self, chosen: np.ndarray, modes: np.ndarray, samples: States) -> dict[str, Any]:
        """The members of `ObserverContents` that follow from the chosen sensors, from modes in the
        span's coordinates, and from states that chose neither."""
        sensors, dictionary = self.functionals[chosen], self.dictionary[chosen]
        site, component = np.divmod(chosen, len(self.components))
        coefficients = modes.T @ samples.coordinates
        return {
            "radius": self.radius,
            "points": self.sites[site],
            "components": np.array(self.components, np.int64)[component],
            "mode_readings": dictionary @ modes,
            "sample_readings": dictionary @ samples.coordinates,
            "sample_coefficients": coefficients,
            "sample_distances": np.linalg.norm(samples.coordinates - modes @ coefficients, axis=0),
            "modes": Bulk.of(np.ascontiguousarray((self.span.basis @ modes).T)),
            "sensor_starts": sensors.indptr.astype(np.int64),
            "sensor_dofs": Bulk.of(sensors.indices.astype(np.int64)),
            "sensor_weights": Bulk.of(sensors.data),
        }
