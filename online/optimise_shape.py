"""Make the plate's hole as large as a stress limit allows, and confirm it with one full solve."""

import numpy as np
from example_models import problem_of, saved
from scipy.optimize import minimize

model, LIMIT = saved("holed_plate"), 2.2e8  # Pa
low, high = model.parameters.box.low, model.parameters.box.high


def design(unit):
    """SciPy works best on unknowns near 1, so each range is mapped to [0, 1]."""
    return np.clip(low + unit * (high - low), low, high)


def margin(unit):
    return 1 - model.solve(design(unit), estimate=False).outputs["peak_stress"] / LIMIT


def margin_gradient(unit):
    return -model.gradient(design(unit))["peak_stress"] * (high - low) / LIMIT


found = minimize(
    lambda unit: (-unit[0], np.array([-1.0, 0.0, 0.0])),
    np.full(3, 0.5),
    jac=True,
    method="SLSQP",
    bounds=[(0, 1)] * 3,
    constraints={"type": "ineq", "fun": margin, "jac": margin_gradient},
)
best = design(found.x)
answer, full = model.solve(best), problem_of("holed_plate").evaluate(best)["peak_stress"]
peak, error = answer.outputs["peak_stress"], answer.output_errors["peak_stress"]
print(f"after {found.nit} steps:", model.parameters.describe(best))
print(f"peak stress: {peak / 1e6:.3f} ± {error / 1e6:.3f} MPa, and {full / 1e6:.3f} MPa in full")
