"""An observer for readings of known noise, with the model's own states as the prior."""

import numpy as np

from rbeim.errors import InputError
from rbeim.offline.sensing.candidates import ROUND_OFF, Candidates
from rbeim.offline.sensing.mixture import Table, fit_prior
from rbeim.offline.sensing.noise import Noise
from rbeim.offline.sensing.placement import covariance_root, place
from rbeim.offline.sensing.samples import (
    CHECKED_STATES,
    States,
    joined,
    near_ends,
    reading_errors,
    sample,
    uniform,
)
from rbeim.online.model import Model
from rbeim.online.sensing.contents import ObserverContents
from rbeim.online.sensing.posterior import Posterior

_PRIOR_STATES = 16384
_RARE_STATES = 4096
_HELD_OUT_STATES = 4096  # calibrate a standard deviation to about 1%
_NEGLIGIBLE = 0.01  # modes are left out once they hold this share of a linear estimate's error
_MISFIT_MARGIN = 3  # over the largest misfit of the model's own states, from which it is strange


def _loadings(states: States) -> tuple[np.ndarray, np.ndarray]:
    """The fields' and the outputs' variation, as loadings on the fields' principal components."""
    both = np.vstack([states.coordinates, states.outputs])
    both -= both[:, :1].copy()  # so that the round-off of a large mean is not taken for variation
    rank, count = states.coordinates.shape
    triangle = np.linalg.qr((both - both.mean(axis=1, keepdims=True)).T, mode="r") / np.sqrt(count)
    return triangle[:rank, :rank].T, triangle[:rank, rank:].T


def _goals(field: np.ndarray, outputs: np.ndarray, states: States) -> np.ndarray:
    """What sensors should make certain: the field, and with the same weight the outputs together,
    each relative to its variation. An output that only varies by round-off does not count."""
    spreads = states.outputs.std(axis=1)
    varying = spreads > np.sqrt(ROUND_OFF) * np.abs(states.outputs).max(axis=1)
    weighted = outputs[varying] / spreads[varying, None] / np.sqrt(varying.sum())
    return np.vstack([field / np.linalg.norm(field), weighted])


def _tails(values: np.ndarray) -> np.ndarray:
    """From singular values: the error left by 0, 1, ... of their modes, short of all."""
    return np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])


def bayesian_observer(
    model: Model,
    candidates: Candidates,
    noise: Noise,
    tol: float,
    size: int | None,
    count: int | None,
    generator: np.random.Generator,
) -> tuple[ObserverContents, list[str]]:
    """The observer without its mesh, and the warnings that it is due."""
    span = candidates.span
    states = sample(model, span, _PRIOR_STATES, generator, uniform)
    field, outputs = _loadings(states)
    mean = states.coordinates.mean(axis=1)
    # POD of the states themselves, so that the modes hold the mean as well as the variation.
    modes, values, _ = np.linalg.svd(np.column_stack([mean, field]), full_matrices=False)
    rounding = ROUND_OFF * np.abs(span.basis @ (values[0] * modes[:, 0])).max()
    readings = candidates.dictionary @ field
    steady = np.linalg.norm(readings, axis=1) <= rounding
    if steady.all():
        raise InputError("no candidate sensor sees the field vary: each always reads the same")
    readings[steady] = 0.0

    for_tol = max(1, int(np.sum(_tails(values) > max(tol, ROUND_OFF) * np.linalg.norm(field))))
    count = count or min(2 * (size or for_tol), len(candidates))
    own_error = max(reading_errors(model, candidates.functionals[~steady], generator), rounding)
    chosen = place(readings, _goals(field, outputs, states), noise, own_error, count)
    given = noise.values if noise.portable else np.broadcast_to(noise.values, len(steady))[chosen]
    deviations = np.hypot(given, own_error)
    uncertain = field @ covariance_root(readings[chosen] / deviations[:, None])
    negligible = _NEGLIGIBLE * np.linalg.norm(uncertain)
    modes = modes[:, : size or max(for_tol, int(np.sum(_tails(values) > negligible)))]

    # A steady sensor reads its level and nothing else, not even round-off.
    dictionary = np.where(steady[chosen, None], 0.0, candidates.dictionary[chosen])
    levels = (candidates.dictionary[chosen] - dictionary) @ mean

    def table(common: States, *rare: States) -> Table:
        every = joined([common, *rare])
        coefficients = modes.T @ every.coordinates
        return Table(
            readings=every.coordinates.T @ dictionary.T + levels,
            targets=np.vstack([coefficients, every.outputs, every.parameters]).T,
            truncations=np.sum((every.coordinates - modes @ coefficients) ** 2, axis=0),
            rare=np.arange(coefficients.shape[1]) >= common.coordinates.shape[1],
            modes=modes.shape[1],
            space=model.parameters,
        )

    ends = sample(model, span, _RARE_STATES, generator, near_ends)
    held_out = sample(model, span, _HELD_OUT_STATES, generator, uniform)
    prior = fit_prior(table(states, ends), table(held_out), deviations, generator)

    samples = sample(model, span, CHECKED_STATES, generator)
    exact = table(samples).readings
    noisy = exact + deviations * generator.standard_normal(exact.shape)
    misfits = Posterior(prior, np.ones(count, bool))(noisy)[:, -1]
    contents = ObserverContents(
        outputs=list(model.outputs),
        omitted=[],
        sample_outputs=samples.outputs,
        noise=np.array(given),
        prior=prior,
        misfit_limit=_MISFIT_MARGIN * float(misfits.max()),
        **candidates.members(chosen, modes, samples),
    )
    if own_error <= given.min():
        return contents, []
    return contents, [
        f"the model's own error at the sensors, about {own_error:.2g}, is larger than the noise, "
        f"{given.min():.2g}. It is counted as more noise, so the standard deviations are rough: "
        "build the model with a smaller tol."
    ]
