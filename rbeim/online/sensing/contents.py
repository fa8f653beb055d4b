"""All that an observer holds. Its file has one entry for each member, under the same name."""

# ruff: noqa: RUF009  (`_array` makes fields, not defaults)

from collections.abc import Mapping
from dataclasses import MISSING, asdict, dataclass, field, fields
from typing import Any

import numpy as np

from rbeim.online.sensing.scales import EXPONENTS
from rbeim.parameters import Range, Space
from rbeim.storage import Bulk


def _array(axes: str, dtype: type = np.float64, kind: type = np.ndarray, **options: Any) -> Any:
    return field(metadata={"axes": axes.split(), "dtype": dtype, "kind": kind}, **options)


@dataclass(frozen=True, eq=False)
class Prior:
    """The model's states as a mixture of Gaussian groups, which have `probabilities`.

    The targets are a state's coefficients in the modes, then its outputs, then its parameters,
    each in the scale of its entry in `exponents`. In group g, for standard normal factors ξ,

        exact readings = readings[g] + reading_loadings[g] ξ,
        targets        = targets[g]  + target_loadings[g] ξ + a remainder.

    The figures are the field, the outputs and the parameters. `remainders` holds the variance of
    each that ξ does not explain, for the field in the L² norm, and `calibration` multiplies each
    standard deviation. `deviations` is that of the readings: their noise and the model's error.
    """

    parameters: Space
    probabilities: np.ndarray = _array("groups")
    exponents: np.ndarray = _array("groups columns", np.int64)
    deviations: np.ndarray = _array("sensors")
    readings: np.ndarray = _array("groups sensors")
    reading_loadings: np.ndarray = _array("groups sensors factors")
    targets: np.ndarray = _array("groups targets")
    target_loadings: np.ndarray = _array("groups targets factors")
    remainders: np.ndarray = _array("groups figures")
    calibration: np.ndarray = _array("figures")

    @property
    def modes(self) -> int:
        return self.targets.shape[1] - len(self.calibration) + 1


@dataclass(frozen=True, eq=False, kw_only=True)
class ObserverContents:
    """The modes are orthonormal in L². The samples are fields of the model that did not choose
    them, each with its projection on the modes and its distance from them. The sensors are the
    rows of a CSR matrix over the dofs.

    A least-squares observer has `mode_outputs` and `lebesgue_constant`. One that knows its `noise`
    has `prior` and `misfit_limit` in their place. `mesh` is the model's tree, which
    files of format 1 lack.
    """

    outputs: list[str]
    omitted: list[str]
    radius: float
    points: np.ndarray = _array("sensors dimension")
    components: np.ndarray = _array("sensors", np.int64)
    mode_readings: np.ndarray = _array("sensors modes")
    sample_readings: np.ndarray = _array("sensors samples")
    sample_coefficients: np.ndarray = _array("modes samples")
    sample_distances: np.ndarray = _array("samples")
    sample_outputs: np.ndarray = _array("outputs samples")
    modes: Bulk = _array("modes dofs", kind=Bulk)
    sensor_starts: np.ndarray = _array("starts", np.int64)
    sensor_dofs: Bulk = _array("entries", np.int64, Bulk)
    sensor_weights: Bulk = _array("entries", kind=Bulk)
    mesh: Mapping[str, Any] | None = None
    mode_outputs: np.ndarray | None = _array("outputs modes", default=None)
    lebesgue_constant: float = np.inf
    noise: np.ndarray | None = _array("sensors", default=None)
    prior: Prior | None = None
    misfit_limit: float = np.inf


def _members(source: Prior | ObserverContents) -> dict[str, Any]:
    """Those that are set."""
    pairs = ((each, getattr(source, each.name)) for each in fields(source))
    return {each.name: value for each, value in pairs if value is not each.default}


def to_tree(contents: ObserverContents) -> dict[str, Any]:
    tree = _members(contents)
    if prior := contents.prior:
        ranges = [{"name": name, **asdict(entry)} for name, entry in prior.parameters.items()]
        tree["prior"] = _members(prior) | {"parameters": ranges}
    return tree


def _check_arrays(source: Prior | ObserverContents, sizes: dict[str, int]) -> None:
    """Checks each array's type and shape. `sizes` gains the lengths of axes that it lacked."""
    for member in fields(source):
        value, layout = getattr(source, member.name), member.metadata
        if not layout or value is member.default:
            continue
        if not isinstance(value, layout["kind"]) or value.dtype != layout["dtype"]:
            raise ValueError(f"{member.name!r} has the wrong type")
        shape = tuple(map(sizes.setdefault, layout["axes"], value.shape))
        if shape != value.shape or len(shape) != len(layout["axes"]):
            raise ValueError(f"{member.name!r} has a shape that does not fit the other arrays")
        if isinstance(value, np.ndarray) and not np.isfinite(value).all():
            raise ValueError(f"{member.name!r} is not finite")


def _check_least_squares(contents: ObserverContents, sizes: dict[str, int]) -> None:
    if contents.mode_outputs is None:
        raise KeyError("mode_outputs")
    if not 0 < contents.lebesgue_constant < np.inf:
        raise ValueError("the Lebesgue constant is out of range")
    too_many = sizes["modes"] > sizes["sensors"]
    if too_many or not np.linalg.qr(contents.mode_readings).R.diagonal().all():
        raise ValueError("the sensors do not determine the modes")


def _check_prior(contents: ObserverContents, prior: Prior, sizes: dict[str, int]) -> None:
    if contents.noise is None:
        raise KeyError("noise")
    columns = prior.parameters.dimension
    others = sizes["outputs"] + columns
    lengths = {"targets": sizes["modes"] + others, "figures": 1 + others, "columns": columns}
    _check_arrays(prior, sizes | lengths)
    admitted = np.isin(prior.exponents, EXPONENTS) & (prior.parameters.box.low > 0)
    if not (admitted | (prior.exponents == 1)).all():
        raise ValueError("'exponents' does not fit the ranges")
    if not prior.reading_loadings.any():
        raise ValueError("no sensor sees the prior's states vary")
    positive = np.hstack([contents.noise, prior.deviations, prior.calibration, prior.probabilities])
    if positive.min() <= 0 or prior.remainders.min() < 0 or not contents.misfit_limit > 0:
        raise ValueError("a standard deviation or a probability is out of range")


def from_tree(tree: dict[str, Any]) -> ObserverContents:
    """Raises ValueError, KeyError or TypeError for a tree that is not an observer's."""
    members = {
        each.name: tree[each.name]
        for each in fields(ObserverContents)
        if each.name in tree or each.default is MISSING
    }
    if "noise" in tree or "prior" in tree:
        ranges = {entry.pop("name"): entry for entry in map(dict, tree["prior"]["parameters"])}
        space = Space({name: Range(**entry) for name, entry in ranges.items()})
        members["prior"] = Prior(**tree["prior"] | {"parameters": space})
    contents = ObserverContents(**members)
    names = contents.outputs + contents.omitted
    if type(names) is not list or {*map(type, names)} - {str} or len(set(names)) != len(names):
        raise ValueError("names must be distinct text")
    if not 0 <= contents.radius < np.inf:
        raise ValueError("the radius is out of range")
    sizes, starts = {"outputs": len(contents.outputs)}, contents.sensor_starts
    _check_arrays(contents, sizes)
    if not (sizes["modes"] and sizes["sensors"] and sizes["samples"]):
        raise ValueError("it needs a sample, a mode and a sensor")
    if contents.prior is None:
        _check_least_squares(contents, sizes)
    else:
        _check_prior(contents, contents.prior, sizes)
    rising = len(starts) == sizes["sensors"] + 1 and (np.diff(starts) >= 0).all()
    if not rising or (starts[0], starts[-1]) != (0, sizes["entries"]):
        raise ValueError("'sensor_starts' does not fit the sensors")
    return contents
