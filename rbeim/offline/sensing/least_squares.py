"""An observer for readings of unknown noise: gEIM's modes and sensors, fitted by least squares."""

from typing import Any

import numpy as np
from scipy import linalg

from rbeim import approx
from rbeim.errors import InputError
from rbeim.fem.space import sensing
from rbeim.linalg import solvers
from rbeim.offline.sensing.candidates import Candidates
from rbeim.offline.sensing.samples import CHECKED_STATES, fixed_outputs, sample
from rbeim.online.model import Model
from rbeim.online.sensing.contents import ObserverContents
from rbeim.online.sensing.observer import Observer

_TRAINING_STATES = 4096
_MARGIN = 5  # of the error at fresh states over `tol`, from which a warning is due
_RUINOUS = 100  # an amplification at which noise of 1% of the signal swamps the field

_SHORTFALLS = {
    "functionals": "the candidate sensors cannot tell some of the model's fields apart",
    "limit": "there are too few sensors for more modes",
}


def _lebesgue_constant(basis: Any, product: Any, sensors: Any, matrix: np.ndarray) -> float:
    """The norm of v ↦ A⁺Fv, for the sensors F and their readings A of orthonormal modes."""
    dimension, components = basis.mesh.p.shape[0], sensing.component_count(basis)
    solve = solvers.choose(product, dimension, components, None, matrix.shape[1])
    inverse = np.linalg.pinv(matrix, rcond=0)
    images = np.array([sensors @ solve(sensors.T @ row) for row in inverse])
    return float(np.sqrt(np.linalg.norm(inverse @ images.T, 2)))


def _shortfall(observer: Observer, found: Any, tol: float | None) -> list[str]:
    error = observer.noise_free_error / found.errors[0]
    cause = _SHORTFALLS.get(found.stop_reason, "")
    if tol is not None and not cause and error > _MARGIN * max(tol, 1e-10):
        cause = "the sensors do less well at fresh parameters than at those they were chosen for"
    if cause and (tol is not None or found.stop_reason != "limit"):
        return [f"the observer's noise-free error is {error:.3g} of the largest field: {cause}"]
    return []


def _ruin(observer: Observer, basis: Any) -> list[str]:
    """The gain is the field's root mean square error over the mesh, per unit of noise.

    The fields of a composite element differ in units, so there it is the error's share of the
    fields' size over the noise's share of the readings'.
    """
    contents = observer._contents
    gain = observer.amplification / np.sqrt(basis.dx.sum())
    if len(basis.basis[0]) > 1:
        sizes = np.mean(contents.sample_readings**2), np.sum(contents.sample_coefficients**2, 0)
        gain = observer.amplification * np.sqrt(sizes[0] / sizes[1].mean())
    if gain <= _RUINOUS:
        return []
    return [
        f"the observer's amplification of noise is ruinous: an error in the readings comes out "
        f"{gain:.3g} times larger in the field, because the sensors barely tell its "
        "modes apart. Give the readings' standard deviation as noise=..., or ask for fewer modes."
    ]


def least_squares_observer(
    model: Model,
    basis: Any,
    product: Any,
    candidates: Candidates,
    tol: float,
    size: int | None,
    count: int | None,
    generator: np.random.Generator,
) -> tuple[ObserverContents, list[str]]:
    """The observer without its mesh, and the warnings that it is due."""
    states, dictionary = (
        sample(model, candidates.span, _TRAINING_STATES, generator),
        candidates.dictionary,
    )
    found = approx.geim(
        states.coordinates, dictionary, rank=size or count, tol=None if size else tol
    )
    if not len(found.points):
        cause = "no candidate sensor sees the field: it is zero at all of them"
        raise InputError(f"tol = {tol:g} asks for no mode" if tol >= 1 and not size else cause)
    # The order stays that of gEIM, so that the leading modes serve when sensors die.
    modes, triangle = np.linalg.qr(found.basis)
    count = count or min(2 * len(found.points), len(candidates))
    placed = approx.place_sensors(dictionary @ modes, count, criterion="error", start=found.points)
    chosen, fixed = np.sort(placed), fixed_outputs(model)
    of_basis = found.basis_at(states.outputs[:, found.samples]) if len(fixed) else triangle[:0]
    samples = sample(model, candidates.span, CHECKED_STATES, generator)
    sensors, matrix = candidates.functionals[chosen], dictionary[chosen] @ modes
    contents = ObserverContents(
        outputs=[name for name, kept in zip(model.outputs, fixed, strict=True) if kept],
        omitted=[name for name, kept in zip(model.outputs, fixed, strict=True) if not kept],
        lebesgue_constant=_lebesgue_constant(basis, product, sensors, matrix),
        mode_outputs=linalg.solve_triangular(triangle, of_basis[fixed].T, trans="T").T,
        sample_outputs=samples.outputs[fixed],
        **candidates.members(chosen, modes, samples),
    )
    observer = Observer(contents)
    messages = _shortfall(observer, found, None if size else tol) + _ruin(observer, basis)
    if contents.omitted:
        messages.append(
            f"the observer omits {', '.join(map(repr, contents.omitted))}: an output whose "
            "coefficient reads the parameters or the time is not determined by the field, and "
            "least squares gives only those that are linear in it. With noise=... it is estimated."
        )
    return contents, messages
