"""What the viewer's routes answer, as plain values ready for JSON."""

import json
import sys
from base64 import b64encode
from typing import Any

import numpy as np

from rbeim.errors import InputError, ParameterError, unknown
from rbeim.online.curves import MAX_POINTS, follow
from rbeim.online.kernels.data.layout import Figure
from rbeim.online.model import Model
from rbeim.online.pictures.cutting import Plane
from rbeim.online.pictures.display import Picture, chosen_step
from rbeim.online.pictures.parts import chosen_part
from rbeim.online.text import norm_name
from rbeim.view.arrows import vector_fields
from rbeim.view.scene import Scene

_AXES = "x", "y", "z"
_FLAGS = "estimate", "extrapolate", "stretched"
_DRAWN_KEYS = "field", "arrows", "displacement"
_SOLVE_KEYS = "parameters", *_DRAWN_KEYS, "part", "step", "cut", *_FLAGS
_CURVE_KEYS = "output", "parameter", "parameters", "step"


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
        "fields": list(model.fields),
        "probes": [] if display is None else list(display.probes),
        "norm": norm_name(model.report.norm),
        "multipliers": model.report.multipliers,
        "times": None if model.times is None else model.times.tolist(),
        "size": int(model.size),
        "cells": model.cells,
        "dofs": int(model.report.dofs),
        "converged": bool(model.report.converged),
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
        needs = f" with {' and '.join(map(json.dumps, required))}" if required else ""
        raise InputError(f"the body must be a JSON object{needs}")
    for key, value in request.items():
        if key not in keys:
            raise InputError(unknown("key", key[:80], keys))
        if key in _FLAGS and not isinstance(value, bool):
            raise InputError(f'"{key}" must be true or false')
    for key in required:
        if key not in request:
            raise InputError(f'the body has no "{key}"')
    if _has_flag(request.get("parameters")):
        raise ParameterError("parameter values must be numbers, not true or false")
    return request


def _cut(request: dict[str, Any], scene: Scene) -> Plane | None:
    if (cut := request.get("cut")) is None:
        return None
    if scene.display.dimension != 3:
        raise InputError("only a mesh in three dimensions can be cut")
    if not isinstance(cut, dict) or cut.keys() - {"keep"} != {"axis", "at"}:
        raise InputError('"cut" must be an object with "axis" and "at", and may have "keep"')
    axis, at, keep = cut["axis"], cut["at"], cut.get("keep", "below")
    if axis not in _AXES:
        raise InputError(f'the "axis" of a cut must be "x", "y" or "z", not {axis!r:.80}')
    if type(at) not in (int, float) or not abs(at) <= sys.float_info.max:
        raise InputError(f'a cut must be "at" a finite number, not {at!r:.80}')
    if keep not in ("below", "above"):
        raise InputError(f'a cut can "keep" what is "below" or "above" it, not {keep!r:.80}')
    return Plane(_AXES.index(axis), float(at), keep == "above")


def describe_mesh(scene: Scene | str, body: bytes = b"{}") -> dict[str, Any]:
    scene = _needed(scene)
    surface = scene.surface(_cut(_request(body, ("cut",), ()), scene))
    corners, points = surface.cells.shape[1], scene.display.points
    return {
        "dimension": scene.display.dimension,
        "corners": corners,
        "points": _packed(surface.sampling @ points, "<f8"),
        "cells": _packed(surface.cells, "<i4"),
        "edges": _packed(surface.edges @ 2 ** np.arange(corners), "u1"),
        "probes": _packed(scene.probes @ points, "<f8"),
    }


def _vectors(picture: Picture, name: Any, step: int, part: str | None) -> np.ndarray:
    """Those of a complex field are its real part, unless the imaginary one is asked for."""
    if name not in (known := vector_fields(picture.display)):
        raise InputError(unknown("vector field", name, known))
    vectors = picture.entries(name, step)
    return vectors.imag if part == "imag" and np.iscomplexobj(vectors) else vectors.real


def _drawing(
    picture: Picture, scene: Scene, request: dict[str, Any], step: int, part: str | None
) -> dict[str, Any]:
    """The keys of a reply that belong to the picture."""
    cut, points = _cut(request, scene), picture.display.points
    field, arrows, displacement = map(request.get, _DRAWN_KEYS)
    shifts = None if displacement is None else _vectors(picture, displacement, step, part)

    def placed(sampling: Any, *, with_points: bool) -> dict[str, Any]:
        arrays = {"points": points if with_points else None, "displacement": shifts}
        return {key: _packed(sampling @ a, "<f8") for key, a in arrays.items() if a is not None}

    sampling, reply = scene.surface(cut).sampling, dict[str, Any]()
    if field is not None:
        name = scene.display.component_name(field)
        values = picture.scalars(name, step, scene.display.part_name(name, part), sampling)
        reply["field"] = _packed(values, "<f8")
    if field is not None or displacement is not None:
        reply |= placed(sampling, with_points=scene.moves)
        if scene.display.probes:
            reply["probes"] = placed(scene.probes, with_points=True)
    if arrows is not None:
        feet, spacing = scene.feet(cut, request.get("stretched", False))
        vectors = _packed(feet @ _vectors(picture, arrows, step, part), "<f8")
        reply["arrows"] = placed(feet, with_points=True) | {"vectors": vectors, "spacing": spacing}
    return reply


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
    if len(model.fields) > 1:
        for key, figure in (
            ("field_errors", Figure.ERROR),
            ("relative_field_errors", Figure.RELATIVE),
        ):
            reply[key] = dict(zip(model.fields, _plain(answer._by_field(figure)), strict=True))
    if any(request.get(key) is not None for key in _DRAWN_KEYS):
        scene = _needed(scene)
        reply |= _drawing(answer._picture(), scene, request, step, part)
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
