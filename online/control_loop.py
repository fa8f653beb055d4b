"""A PI controller at 1 kHz holds the block's centre steady while a conductivity drifts."""

import gc
import time

import numpy as np
from example_models import saved

PERIOD, TICKS, TARGET = 1e-3, 2000, 0.15

model = saved("unsteady_block", 1e-3)
stepper = model.stepper()
stepper.step(model.parameters.reference)  # loads the kernel
stepper.reset()
low, high = model.parameters["power"].low, model.parameters["power"].high

power = integral = 1.0
latencies, temperatures = np.empty(TICKS), np.empty(TICKS)
gc.disable()  # a collection would be the longest pause
begin = time.perf_counter()
for tick in range(TICKS):
    while (start := time.perf_counter()) < begin + tick * PERIOD:
        pass
    state = stepper.step({"k": [0.5 + 0.3 * tick / TICKS, 0.5, 0.5, 0.5], "power": power})
    temperatures[tick] = state.outputs["centre"]
    gap = TARGET - temperatures[tick]
    integral = min(max(integral + 0.5 * gap, low), high)
    power = min(max(integral + 20 * gap, low), high)
    latencies[tick] = time.perf_counter() - start
gc.enable()

print(f"centre over the last 1000 ticks: {temperatures[-1000:].mean():.4f}, for {TARGET}")
print(f"relative error of the run: {state.relative_error:.1e}, certified: {state.certified}")
print(f"latency: median {1e6 * np.median(latencies):.0f} us, worst {1e6 * latencies.max():.0f} us")
print(f"{(latencies > PERIOD).sum()} of {TICKS} ticks overran")
