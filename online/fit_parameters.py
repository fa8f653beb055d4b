"""Find a fin's conductivity and Biot number from two noisy temperatures, with exact gradients."""

import numpy as np
from example_models import saved
from scipy.optimize import least_squares

model = saved("thermal_fin")
TRUE, NOISE = np.array([2.0, 0.15]), 1e-4
# The unknowns are the logarithms of one conductivity for all four fins, and of the Biot number.
SPREAD = np.array([[1, 0], [1, 0], [1, 0], [1, 0], [0, 1]])


def outputs(row):
    return np.array(list(model.solve(row, estimate=False).outputs.values()))


measured = outputs(SPREAD @ TRUE) * (1 + NOISE * np.random.default_rng(0).standard_normal(2))


def misfit(unknowns):
    return outputs(SPREAD @ np.exp(unknowns)) / measured - 1


def jacobian(unknowns):
    gradients = np.array(list(model.gradient(SPREAD @ np.exp(unknowns)).values()))
    return gradients @ SPREAD * np.exp(unknowns) / measured[:, None]


bounds = np.log([[0.101, 0.0101], [9.9, 0.99]])
fit = least_squares(misfit, np.log([1.0, 0.5]), jacobian, bounds=bounds)
k, biot = np.exp(fit.x)
print(f"true:   k = {TRUE[0]:.4f}, biot = {TRUE[1]:.4f}")
print(f"fitted: k = {k:.4f}, biot = {biot:.4f}, in {fit.nfev} solves and {fit.njev} gradients")
