"""Bring the tree of a model's file from an earlier format to today's, with the same answers."""

from typing import Any

import numpy as np

from rbeim.online.kernels.data.layout import (
    Cluster,
    no_inf_sup,
    no_low_modes,
    no_remainders,
    no_series,
    no_truncation,
)

Tree = dict[str, Any]


def _vector(tree: Tree, name: str) -> np.ndarray:
    """A member that the migration computes with, and that later checks would no longer see."""
    value = tree[name]
    if not isinstance(value, np.ndarray) or value.dtype != np.float64 or value.ndim != 1:
        raise ValueError(f"{name} is not an array of float64 with 1 axes")
    return value


def _zero_indices(count: int) -> np.ndarray:
    return np.zeros(count, dtype=np.int64)


def _cell_from_format_1(cell: Tree, outputs: int) -> Tree:
    """The members that differ. Format 1 has one field, linear outputs, and noise of rank one."""
    sizes, terms, known = _vector(cell, "sizes"), len(cell["outputs"]), len(cell["known_factors"])
    width = len(sizes)
    return {
        "rounding": 0.0,
        "safeties": np.array([cell.pop("safety")]),
        "margins": np.array([cell.pop("margin")]),
        "basis_fields": _zero_indices(cell["load"].shape[1]),
        "row_fields": _zero_indices(cell["residual_load"].shape[1]),
        "check_fields": _zero_indices(len(cell["known_checks"])),
        "stiffness_noise": np.outer(_vector(cell, "stiffness_noise"), sizes)[None],
        "mass_noise": np.outer(_vector(cell, "mass_noise"), sizes)[None],
        "rate_noise": np.zeros((1, len(cell["mass_noise"]), width)),
        "load_noise": cell["load_noise"][None],
        "sizes": sizes[None],
        "noise_grams": np.zeros((0, width, width)),
        "stiffness_peaks": np.zeros(len(cell["stiffness"])),
        "lift_norms": cell["lift_norms"][None],
        "cross_norms": np.zeros((0, 0)),
        "output_constants": np.zeros(terms),
        "output_rates": _zero_indices(terms),
        "constant_checks": np.zeros(terms),
        "output_norms": _vector(cell, "output_norms")[:, None],
        "output_sizes": np.abs(cell["outputs"][:, :known]),
        "output_safeties": np.zeros(outputs),
        "output_margins": np.zeros(outputs),
        "quadratics": np.zeros((0, width, width)),
        "linear_slopes": np.zeros((terms, 0)),
        "quadratic_slopes": np.zeros((0, 0, width)),
        "quadratic_noise": np.zeros((0, 1, width)),
        "quadratic_norms": np.zeros((0, 1, 1)),
        "quadratic_sizes": np.zeros((0, width)),
        "quadratic_factors": _zero_indices(0),
        "quadratic_targets": _zero_indices(0),
    }


def _from_format_1(tree: Tree) -> None:
    tree |= {"field_stabilities": {}, "fields": ["u"], "derived": {}}
    tree["units"] = [{"outputs": {}, "fields": {}}]
    tree["frame"] |= {
        "stateful": tree["frame"]["nonlinear"],
        "blockwise": 0,
        "couplings": np.zeros((0, 1, 1)),
        "coupling_factors": _zero_indices(0),
    }
    for name in ("stiffness_stability", "mass_stability"):
        tree[name] |= {
            "clusters": np.zeros((0, len(Cluster)), dtype=np.int64),
            "cluster_factors": _zero_indices(0),
            "cluster_tensors": np.zeros(0),
        }
    for cell in tree["cells"].values():
        cell |= _cell_from_format_1(cell, len(tree["outputs"]))


def migrate(tree: Tree) -> None:
    """In place. A tree of format 1 is known by what it lacks.

    Any tree may leave out the members that only some kinds of model need.
    """
    if "field_stabilities" not in tree:
        _from_format_1(tree)
    tree.setdefault("duals", {})
    frame = tree["frame"]
    none = _zero_indices(max(len(frame["tapes"]) - 1, 0))
    frame |= {"components": none + 1, "peaks": none} | frame
    if "saddle" not in frame:
        frame |= {"quadratic": 0, "inf_sup": 0.0, "level_weight": 0.0}
        frame |= {"penalties": np.zeros((2, 0)), "mean_rows": np.zeros((0, 0))}
        frame |= dict.fromkeys(("saddle", "penalty_factors", "mean_factors"), _zero_indices(0))
    frame.setdefault("constrained", _zero_indices(frame["couplings"].shape[1]))
    if "parts" not in frame:
        imaginary = _zero_indices(len(frame["compliant"]))
        frame |= {"parts": 1, "resonant": 0, "imaginary": imaginary} | no_inf_sup()
    for cell in tree["cells"].values():
        if "tensors" not in cell:
            rows = np.zeros((0, 0, len(cell["row_fields"])))
            cell |= {"tensors": np.zeros((0, 0, 0)), "residual_tensors": rows}
            cell |= dict.fromkeys(("tensor_factors", "tensor_columns"), _zero_indices(0))
        if "orientation" not in cell:
            starts, size = len(cell["start_points"]), len(cell["basis_fields"])
            cell |= {"orientation": 0, "start_fits": np.zeros((starts, 0, size))}
        if "tail" not in cell:
            sizes = np.pad(cell["output_sizes"], [(0, 0), (0, len(cell["basis_fields"]))])
            noise = np.zeros(len(cell["margins"]))
            cell |= {"tail": _zero_indices(0), "law_noise": noise, "output_sizes": sizes}
        cell |= no_remainders(*cell["sizes"].shape) | cell
        cell |= no_truncation(len(cell["sizes"]), *cell["residual_stiffness"].shape) | cell
    for cells in (tree["cells"], *tree["duals"].values()):
        for cell in cells.values():
            cell |= no_low_modes() | no_series(len(cell["basis_fields"])) | cell
