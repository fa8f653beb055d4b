"""What a model has, and so which branches `#if HAS_X` of the C it takes."""

from rbeim.online.contents import Contents
from rbeim.online.engine import Reduced
from rbeim.online.export.cells import systems
from rbeim.online.kernels.data.layout import Method
from rbeim.online.stepper import risks_past_the_end
from rbeim.tape import Op


def _is_triangle_enough(reduced: Reduced) -> bool:
    """Whether the stiffness is symmetric, and nothing but one factorisation reads it."""
    frame = reduced.frame
    is_read = frame.steps or frame.newton or frame.resonant or frame.constrained.any()
    return bool(frame.symmetric and not (is_read or any(reduced.duals)))


def features_of(contents: Contents, has_externals: bool, has_basis: bool) -> dict[str, bool]:
    frame, cells = contents.reduced.frame, systems(contents.reduced)
    methods = {each.method for each in contents.reduced.stabilities}
    derived = frame.code[frame.tapes[0, 1] : frame.tapes[frame.stateful, 1], 0]

    def in_a_cell(name: str) -> bool:
        return any(len(getattr(cell, name)) for cell in cells)

    features = {
        "ANCHORS": len(frame.anchors),
        "BASIS": has_basis,
        "BLOCKS": frame.blockwise,
        "CELLS": len(contents.reduced.cells) > 1,
        "CLUSTERS": Method.POINTWISE in methods,
        "COMPLEX_OUTPUTS": frame.imaginary.any(),
        "COMPLIANCE": frame.compliant.any(),
        "CONSTRAINTS": Method.CONSTRAINTS in methods,
        "DUALS": any(contents.reduced.duals),
        "EXPLICIT_SHARE": frame.implicitness < 1,
        "EXTERNALS": has_externals,
        "EXTERNAL_SLOPES": (derived == Op.EXTERNAL).any(),
        "FIELDS": frame.fields > 1,
        "GROUPS": len(frame.components) > frame.stateful,
        "INF_SUP": len(frame.wave_norms),
        "LAST_TIME": risks_past_the_end(frame, cells[0]),
        "MOVING_MESH": "shape" in contents.mesh,
        "MULTIPLIERS": frame.constrained.any(),
        "NEWTON": frame.newton,
        "NOISE_GRAMS": in_a_cell("noise_grams"),
        "NONLINEAR_GROUPS": frame.nonlinear,
        "ORIENTATION": any(cell.orientation for cell in cells),
        "OUTPUTS": len(frame.compliant),
        "OUTPUT_WEIGHTS": frame.stateful > frame.nonlinear,
        "PEAKS": frame.peaks.any(),
        "PROOF": frame.exact,
        "QUADRATIC_OUTPUTS": in_a_cell("quadratics"),
        "QUADRATURE": in_a_cell("tail"),
        "REMAINDERS": in_a_cell("remainder_factors"),
        "RESONANCES": frame.resonant,
        "SADDLE": len(frame.saddle),
        "SERIES": in_a_cell("series"),
        "SEVERAL_SYSTEMS": len(cells) > 1,
        "STATES": frame.stateful,
        "STEPS": frame.steps,
        "TENSORS": in_a_cell("tensors"),
        "TRIANGLE": _is_triangle_enough(contents.reduced),
        "TRUNCATION": any(cell.mixing.shape[1] for cell in cells),
        "WHOLE_RESIDUAL": not all(cell.mixing.shape[1] for cell in cells),
    }
    return {name: bool(value) for name, value in features.items()}
