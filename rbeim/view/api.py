"""What the viewer's routes answer, as plain values ready for JSON."""

import json
from base64 import b64encode
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbeim.errors import InputError, ParameterError, unknown
from rbeim.online.curves import MAX_POINTS, follow
from rbeim.online.model import Model
from rbeim.online.pictures.display import Display, Picture, chosen_step, display_of
from rbeim.online.pictures.parts import chosen_part
from rbeim.online.pictures.surface import visible
from rbeim.view.arrows import arrow_nodes, vector_fields

_SOLVE_KEYS = "parameters", "field", "part", "arrows", "step", "estimate", "extrapolate"
_CURVE_KEYS = "output", "parameter", "parameters", "step"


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
    """JSON has no NaN, no infinity and no complex numbers."""
    if np.iscomplexobj(values):
        return {"real": _plain(values.real), "imag": _plain(values.imag)}
    return np.ma.masked_invalid(values).tolist()


def describe_model(model: Model, scene: Scene | str, name: str) -> dict[str, Any]:
    space = model.parameters
    display = None if isinstance(scene, str) else scene.display
    units = {} if display is None else {each: display.unit(each) for each in display.components}
    kinds = model._runtime.by_output(np.zeros(model._engine.outputs))
    components = {} if display is None else display.components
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
        "complex_outputs": [name for name, zero in kinds.items() if np.iscomplexobj(zero)],
        "components": list(units),
        "complex_components": [
            name for name, each in components.items() if display and display.has_parts(each.field)
        ],
        "magnitudes": [name for name, each in components.items() if each.entry is None],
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


def _request(body: bytes, keys: tuple[str, ...], required: tuple[str, ...]) -> dict[str, Any]:
    try:
        request = json.loads(body, object_pairs_hook=_distinct)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the body is not valid JSON: {error}") from None
    if not isinstance(request, dict):
        raise InputError(
            f"the body must be a JSON object with {' and '.join(map(json.dumps, required))}"
        )
    for key, value in request.items():
        if key not in keys:
            raise InputError(unknown("key", key[:80], keys))
        if key in ("estimate", "extrapolate") and not isinstance(value, bool):
            raise InputError(f'"{key}" must be true or false')
    for key in required:
        if key not in request:
            raise InputError(f'the body has no "{key}"')
    if _has_flag(request.get("parameters")):
        raise ParameterError("parameter values must be numbers, not true or false")
    return request


def _arrows(picture: Picture, scene: Scene, name: Any, step: int, part: Any) -> dict[str, Any]:
    """Those of a complex field are its real part, unless the imaginary one is asked for."""
    if name not in (known := vector_fields(scene.display)):
        raise InputError(unknown("vector field", name, known))
    vectors = (picture.unknown if name in scene.display.fields else picture.derived)(name, step)
    vectors = vectors.imag if part == "imag" and np.iscomplexobj(vectors) else vectors.real
    return {
        "points": _packed(picture.display.points[scene.feet], "<f8"),
        "vectors": _packed(vectors[scene.feet], "<f8"),
        "spacing": scene.spacing,
    }


def solve(model: Model, scene: Scene | str, body: bytes) -> dict[str, Any]:
    request = _request(body, _SOLVE_KEYS, ("parameters",))
    part = chosen_part(request.get("part"), is_complex=False)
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
        values = picture.scalars(name, step, scene.display.part_name(name, part))
        reply["field"] = _packed(values[scene.nodes], "<f8")
        if model._runtime.moving:
            reply["points"] = _packed(picture.display.points[scene.nodes], "<f8")
    if request.get("arrows") is not None:
        reply["arrows"] = _arrows(answer._picture(), _needed(scene), request["arrows"], step, part)
    return reply


def curve(model: Model, body: bytes) -> dict[str, Any]:
    request = _request(body, _CURVE_KEYS, ("output", "parameter"))
    output, parameter, mu, step = map(request.get, _CURVE_KEYS)
    found, is_resolved = follow(model._runtime, output, parameter, mu, step, MAX_POINTS)
    values: Any = _packed(found.values.real, "<f8")
    if np.iscomplexobj(found.values):
        values = {"real": values, "imag": _packed(found.values.imag, "<f8")}
    return {
        "parameter_values": _packed(found.parameter_values, "<f8"),
        "values": values,
        "errors": _packed(found.errors, "<f8"),
        "certified": _packed(found.certified, "u1"),
        "failed": _packed(found.failed, "u1"),
        "resolved": is_resolved,
    }
