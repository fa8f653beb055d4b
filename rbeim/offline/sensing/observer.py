"""`build_observer`: choose sensors for a model's fields, and the modes that they determine."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from rbeim import approx
from rbeim.approx.common import checks
from rbeim.errors import InputError, RbeimWarning
from rbeim.fem.space import sensing
from rbeim.fem.space.geometry import basis_from
from rbeim.linalg import solvers
from rbeim.linalg.threads import one_blas_thread
from rbeim.offline.sensing.samples import common_span, fixed_outputs, sample
from rbeim.online.model import Model
from rbeim.online.sensing.contents import ObserverContents
from rbeim.online.sensing.observer import Observer
from rbeim.storage import Bulk

_MOST_SITES = 4096
_MOST_PATCHES = 512  # an average costs a hundred points, and its neighbours read much the same
_TRAINING_STATES = 4096
_CHECKED_STATES = 512
_MARGIN = 5  # of the error at fresh states over `tol`, from which a warning is due

_SHORTFALLS = {
    "functionals": "the candidate sensors cannot tell some of the model's fields apart",
    "limit": "there are too few sensors for more modes",
}


def _sites(
    basis: Any,
    points: Any,
    regions: tuple[Any, Any],
    allowed: Any,
    most: int,
    generator: np.random.Generator,
) -> np.ndarray:
    if points is None:
        sites = sensing.mesh_sites(basis, *regions)
    elif any(region is not None for region in regions):
        raise InputError("give points, or a subdomain or a boundary, but not both")
    else:
        sites, dimension = checks.coordinates(points, "points"), basis.mesh.p.shape[0]
        if sites.shape[1] != dimension:
            raise InputError(f"points must have the shape (n, {dimension}), not {np.shape(points)}")
    if allowed is not None:
        sites = sensing.where_allowed(sites, allowed)
    if points is None and len(sites) > most:
        sites = sites[np.sort(generator.choice(len(sites), most, replace=False))]
    inside = sensing.is_inside(basis, sites) if len(sites) else np.empty(0, bool)
    if points is not None and not inside.all():
        raise InputError(f"the point {sites[~inside][0].tolist()} is outside the mesh")
    if not inside.any():
        raise InputError("no candidate sensor lies in the allowed region")
    return sites[inside]


def _components(basis: Any, component: Any) -> list[int]:
    count = sensing.component_count(basis)
    if component is None:
        return list(range(count))
    chosen = checks.indices(np.atleast_1d(component), count, "component").tolist()
    if not chosen:
        raise InputError("component is an empty list")
    return list(chosen)


def _lebesgue_constant(basis: Any, product: Any, sensors: Any, matrix: np.ndarray) -> float:
    """The norm of v ↦ A⁺Fv, for the sensors F and their readings A of orthonormal modes."""
    dimension, components = basis.mesh.p.shape[0], sensing.component_count(basis)
    solve = solvers.choose(product, dimension, components, None, matrix.shape[1])
    inverse = np.linalg.pinv(matrix, rcond=0)
    images = np.array([sensors @ solve(sensors.T @ row) for row in inverse])
    return float(np.sqrt(np.linalg.norm(inverse @ images.T, 2)))


def build_observer(
    model: Model,
    tol: float = 1e-3,
    *,
    size: int | None = None,
    count: int | None = None,
    points: Any = None,
    subdomain: Any = None,
    boundary: Any = None,
    allowed: Callable[[np.ndarray], Any] | None = None,
    radius: float = 0.0,
    component: Any = None,
    seed: int = 0,
) -> Observer:
    """Choose sensors whose readings give a model's field at unknown parameters.

    gEIM picks modes, and a sensor for each, until the L² error is within `tol` of the largest
    field. Further sensors go where noise would do the most harm.

    size: a number of modes to take, in place of `tol`.
    count: the number of sensors; twice the modes by default.
    points: the candidate sites, one a row. By default the corners and centres of the mesh's
        cells, or of those in `subdomain` and of the facets in `boundary`.
    allowed: a function of x that is true where a sensor may stand.
    radius: a sensor reads the mean within this distance, or at 0 the value at its site.
    component: the components of a vector field that a sensor may read; all by default.
    """
    if not isinstance(model, Model):
        raise InputError(f"build_observer needs a rbeim.Model, not a {type(model).__name__}")
    tol = checks.positive(tol, "tol", or_zero=True)
    radius = checks.positive(radius, "radius", or_zero=True)
    size = None if size is None else checks.whole(size, "size", 1)
    count = None if count is None else checks.whole(count, "count", size or 1)
    generator = np.random.default_rng(checks.whole(seed, "seed"))
    basis = basis_from(model._contents.mesh)
    components = _components(basis, component)
    most = max(_MOST_PATCHES if radius else _MOST_SITES, 4 * (count or size or 0))
    sites = _sites(basis, points, (subdomain, boundary), allowed, most, generator)
    candidates = sensing.functionals(basis, sites, radius, components)
    available = candidates.shape[0]
    if (wanted := count or size or 0) > available:
        raise InputError(f"{wanted} sensors do not fit on the {available} candidates")

    with one_blas_thread():
        product = sensing.l2_matrix(basis)
        span = common_span(model, product)
        states, outputs = sample(model, span, _TRAINING_STATES, generator)
        if not states.any():
            raise InputError("the model's field is zero at every parameter")
        dictionary = candidates @ span.basis
        # What is round-off beside the field, such as the value on a cold wall, is no signal.
        silent = np.abs(dictionary).max(axis=1) <= 1e-13 * np.abs(span.basis).max()
        dictionary[silent] = 0.0
        found = approx.geim(states, dictionary, rank=size or count, tol=None if size else tol)
        if not len(found.points):
            cause = "no candidate sensor sees the field: it is zero at all of them"
            raise InputError(f"tol = {tol:g} asks for no mode" if tol >= 1 and not size else cause)
        # The order stays that of gEIM, so that the leading modes serve when sensors die.
        modes, triangle = np.linalg.qr(found.basis)
        count = count or min(2 * len(found.points), available)
        placed = approx.place_sensors(
            dictionary @ modes, count, criterion="error", start=found.points
        )
        chosen, fixed = np.sort(placed), fixed_outputs(model)
        of_basis = found.basis_at(outputs[:, found.samples]) if len(fixed) else triangle[:0]
        states, outputs = sample(model, span, _CHECKED_STATES, generator)
        sensors, matrix = candidates[chosen], dictionary[chosen] @ modes
        contents = ObserverContents(
            outputs=[name for name, kept in zip(model.outputs, fixed, strict=True) if kept],
            omitted=[name for name, kept in zip(model.outputs, fixed, strict=True) if not kept],
            radius=radius,
            lebesgue_constant=_lebesgue_constant(basis, product, sensors, matrix),
            points=sites[chosen // len(components)],
            components=np.array(components, np.int64)[chosen % len(components)],
            mode_readings=matrix,
            mode_outputs=linalg.solve_triangular(triangle, of_basis[fixed].T, trans="T").T,
            sample_readings=dictionary[chosen] @ states,
            sample_coefficients=modes.T @ states,
            sample_distances=np.linalg.norm(states - modes @ (modes.T @ states), axis=0),
            sample_outputs=outputs[fixed],
            modes=Bulk.of(np.ascontiguousarray((span.basis @ modes).T)),
            sensor_starts=sensors.indptr.astype(np.int64),
            sensor_dofs=Bulk.of(sensors.indices.astype(np.int64)),
            sensor_weights=Bulk.of(sensors.data),
        )
        observer = Observer(contents)
    _warn(observer, found, None if size else tol)
    return observer


def _warn(observer: Observer, found: Any, tol: float | None) -> None:
    messages = []
    error = observer.noise_free_error / found.errors[0]
    cause = _SHORTFALLS.get(found.stop_reason, "")
    if tol is not None and not cause and error > _MARGIN * max(tol, 1e-10):
        cause = "the sensors do less well at fresh parameters than at those they were chosen for"
    if cause and (tol is not None or found.stop_reason != "limit"):
        messages.append(
            f"the observer's noise-free error is {error:.3g} of the largest field: {cause}"
        )
    if observer.omitted_outputs:
        messages.append(
            f"the observer omits {', '.join(map(repr, observer.omitted_outputs))}: an output whose "
            "coefficient reads the parameters or the time is not determined by the field"
        )
    for message in messages:
        warnings.warn(message, RbeimWarning, stacklevel=3)
