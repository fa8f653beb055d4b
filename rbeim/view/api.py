"""What the viewer's routes answer, as plain values ready for JSON."""

import json
from base64 import b64encode
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbeim.errors import InputError, ParameterError, unknown
from rbeim.online.model import Model
from rbeim.online.pictures.display import Display, Picture, chosen_step, display_of
from rbeim.online.pictures.surface import visible
from rbeim.view.arrows import arrow_nodes, vector_fields

_KEYS = "parameters", "field", "arrows", "step", "estimate", "extrapolate"


@dataclass(frozen=True, eq=False)
class Scene:
    """The visible `cells` of a display, whose numbers index the visible `nodes`.

    Arrows stand at the nodes `feet`, which are about `spacing` apart.
    """

    display: Display
    nodes: np.ndarray
    cells: np.ndarray
    feet: np.ndarray
    spacing: float


def scene_of(model: Model) -> Scene | str:
    """The scene, or why there is none. The outputs are worth showing without one."""
    try:
        display = display_of(model._contents)
    except InputError as error:
        return str(error)
    cells = visible(display)
    if moving := model._runtime.moving:
        display = display.moved(moving, model.parameters.reference)
    nodes, renumbered = np.unique(cells, return_inverse=True)
    return Scene(display, nodes, renumbered.reshape(cells.shape), *arrow_nodes(display.points))


def _needed(scene: Scene | str) -> Scene:
    if isinstance(scene, str):
        raise InputError(scene)
    return scene


def _packed(array: np.ndarray, dtype: str) -> str:
    """Exact, and many times quicker to write and to read than a list of numbers."""
    return b64encode(np.ascontiguousarray(array, dtype=dtype).tobytes()).decode()


def _plain(values: Any) -> Any:
    """JSON has no NaN and no infinity."""
    return np.ma.masked_invalid(values).tolist()


def describe_model(model: Model, scene: Scene | str, name: str) -> dict[str, Any]:
    space = model.parameters
    display = None if isinstance(scene, str) else scene.display
    units = {} if display is None else {each: display.unit(each) for each in display.components}
    return {
        "name": name,
        "parameters": [
            {
                "name": column,
                "low": float(space.box.low[index]),
                "high": float(space.box.high[index]),
                "scale": "log" if space.box.logarithmic[index] else "linear",
                "reference": float(space.reference[index]),
            }
            for index, column in enumerate(space.columns)
        ],
        "parameter_units": list(space.units),
        "important": model.report.important,
        "outputs": list(model.outputs),
        "output_units": [model.units["outputs"].get(each) for each in model.outputs],
        "components": list(units),
        "component_units": list(units.values()),
        "vectors": [] if display is None else vector_fields(display),
        "multipliers": model.report.multipliers,
        "times": None if model.times is None else model.times.tolist(),
        "size": int(model.size),
        "cells": model.cells,
        "dofs": int(model.report.dofs),
        "converged": bool(model.report.converged),
    }


def describe_mesh(scene: Scene | str) -> dict[str, Any]:
    scene = _needed(scene)
    return {
        "dimension": scene.display.dimension,
        "corners": scene.cells.shape[1],
        "points": _packed(scene.display.points[scene.nodes], "<f8"),
        "cells": _packed(scene.cells, "<i4"),
    }


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {key!r} is given twice")
        found[key] = value
    return found


def _has_flag(values: Any, depth: int = 2) -> bool:
    if depth and isinstance(values, dict | list):
        inner = values.values() if isinstance(values, dict) else values
        return any(_has_flag(each, depth - 1) for each in inner)
    return isinstance(values, bool)


def _request(body: bytes) -> dict[str, Any]:
    try:
        request = json.loads(body, object_pairs_hook=_distinct)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the body is not valid JSON: {error}") from None
    if not isinstance(request, dict):
        raise InputError('the body must be a JSON object with "parameters"')
    for key, value in request.items():
        if key not in _KEYS:
            raise InputError(unknown("key", key[:80], _KEYS))
        if key in ("estimate", "extrapolate") and not isinstance(value, bool):
            raise InputError(f'"{key}" must be true or false')
    if "parameters" not in request:
        raise InputError('the body has no "parameters"')
    if _has_flag(request["parameters"]):
        raise ParameterError("parameter values must be numbers, not true or false")
    return request


def _arrows(picture: Picture, scene: Scene, name: Any, step: int) -> dict[str, Any]:
    if name not in (known := vector_fields(scene.display)):
        raise InputError(unknown("vector field", name, known))
    vectors = (picture.unknown if name in scene.display.fields else picture.derived)(name, step)
    return {
        "points": _packed(picture.display.points[scene.feet], "<f8"),
        "vectors": _packed(vectors[scene.feet], "<f8"),
        "spacing": scene.spacing,
    }


def solve(model: Model, scene: Scene | str, body: bytes) -> dict[str, Any]:
    request = _request(body)
    step = chosen_step(request.get("step"), model.times)
    options = {key: request[key] for key in ("estimate", "extrapolate") if key in request}
    answer = model.solve(model.parameters.row(request["parameters"]), **options)
    reply = {
        "outputs": {name: _plain(value) for name, value in answer.outputs.items()},
        "output_errors": {name: _plain(value) for name, value in answer.output_errors.items()},
        "error": _plain(answer.error),
        "relative_error": _plain(answer.relative_error),
        "certified": answer.certified,
    }
    if request.get("field") is not None:
        scene = _needed(scene)
        name = scene.display.component_name(request["field"])
        picture = answer._picture()
        reply["field"] = _packed(picture.scalars(name, step)[scene.nodes], "<f8")
        if model._runtime.moving:
            reply["points"] = _packed(picture.display.points[scene.nodes], "<f8")
    if request.get("arrows") is not None:
        reply["arrows"] = _arrows(answer._picture(), _needed(scene), request["arrows"], step)
    return reply
