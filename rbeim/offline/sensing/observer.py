"""`build_observer`: choose sensors for a model's fields, and the modes that they determine."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbeim.approx.common import checks
from rbeim.errors import InputError, RbeimWarning
from rbeim.fem.space import sensing
from rbeim.fem.space.geometry import basis_from
from rbeim.fem.terms.grams import l2_matrix
from rbeim.linalg.threads import one_blas_thread
from rbeim.offline.sensing.bayesian import bayesian_observer
from rbeim.offline.sensing.candidates import Candidates, choose_components, choose_sites
from rbeim.offline.sensing.least_squares import least_squares_observer
from rbeim.offline.sensing.noise import assigned_noise, read_noise
from rbeim.offline.sensing.samples import common_span
from rbeim.online.model import Model
from rbeim.online.sensing.observer import Observer
from rbeim.storage import Bulk

_MOST_SITES = 4096
_MOST_PATCHES = 512  # an average costs a hundred points, and its neighbours read much the same


def _in_memory(tree: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of a tree that no longer needs the file that it came from."""

    def held(value: Any) -> Any:
        if isinstance(value, Mapping):
            return _in_memory(value)
        return Bulk.of(value.read()) if isinstance(value, Bulk) else value

    return {name: held(value) for name, value in tree.items()}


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
    noise: ArrayLike | None = None,
    seed: int = 0,
) -> Observer:
    """Choose sensors whose readings give a model's field at unknown parameters.

    With `noise`, the model's states over its box are the prior, each sensor goes where it removes
    the most variance, and an observation gives the field, the outputs and the parameters with
    standard deviations. Without it, gEIM picks modes, and a sensor for each, until the L² error is
    within `tol` of the largest field; further sensors go where noise would do the most harm.

    size: a number of modes to take, in place of `tol`.
    count: the number of sensors; by default one for each value of `noise`, or twice the modes.
    points: the candidate sites, one a row. By default the corners and centres of the mesh's
        cells, or of those in `subdomain` and of the facets in `boundary`.
    allowed: a function of x that is true where a sensor may stand.
    radius: a sensor reads the mean within this distance, or at 0 the value at its site.
    component: the components of a vector field that a sensor may read; all by default.
    noise: the readings' standard deviation: one number, one for each of `points`, or one for each
        sensor that is to be placed.
    """
    if not isinstance(model, Model):
        raise InputError(f"build_observer needs a rbeim.Model, not a {type(model).__name__}")
    if model._contents.reduced.frame.parts == 2:
        raise InputError("an observer needs a real model, and this one is complex")
    tol = checks.positive(tol, "tol", or_zero=True)
    radius = checks.positive(radius, "radius", or_zero=True)
    size = None if size is None else checks.whole(size, "size", 1)
    deviations = None if noise is None else read_noise(noise)
    least = (size or 1) if deviations is None else 1  # a prior makes up for too few sensors
    count = None if count is None else checks.whole(count, "count", least)
    wanted = count or (
        least if deviations is None else 1 if points is not None else deviations.size
    )
    generator = np.random.default_rng(checks.whole(seed, "seed"))
    mesh = _in_memory(model._contents.mesh)
    basis = basis_from(mesh)
    components = choose_components(basis, component)
    most = max(_MOST_PATCHES if radius else _MOST_SITES, 4 * wanted)
    sites, given = choose_sites(basis, points, (subdomain, boundary), allowed, most, generator)
    functionals = sensing.functionals(basis, sites, radius, components)
    if wanted > functionals.shape[0]:
        raise InputError(f"{wanted} sensors do not fit on the {functionals.shape[0]} candidates")

    with one_blas_thread():
        product = l2_matrix(basis)
        span = common_span(model, product)
        candidates = Candidates(sites, components, radius, functionals, span)
        if deviations is None:
            contents, messages = least_squares_observer(
                model, basis, product, candidates, tol, size, count, generator
            )
        else:
            assigned, count = assigned_noise(deviations, given, len(components), count)
            contents, messages = bayesian_observer(
                model, candidates, assigned, tol, size, count, generator
            )
    for message in messages:
        warnings.warn(message, RbeimWarning, stacklevel=2)
    return Observer(replace(contents, mesh=mesh))
