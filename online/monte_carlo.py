"""A million samples of the thermal block, and how far the reduction can have moved the result."""

import time

import numpy as np
from example_models import saved

LIMIT = 0.12

model = saved("thermal_block")
rows = model.parameters.sample(10**6, seed=0)
model.solve_many(rows[:1])  # loads the kernel

start = time.perf_counter()
answers = model.solve_many(rows)
elapsed = time.perf_counter() - start

values, bounds = answers.outputs["mean"], answers.output_errors["mean"]
print(f"{len(rows):,} samples in {elapsed:.2f} s, {answers.certified.sum():,} of them certified")
print(f"mean {values.mean():.6f} ± {values.std() / np.sqrt(len(rows)):.1g} from sampling")
print(f"              ± {bounds.mean():.1g} at most from the reduction")
surely, possibly = (values - bounds > LIMIT).mean(), (values + bounds > LIMIT).mean()
print(f"the share of samples above {LIMIT} is between {surely:.6f} and {possibly:.6f}")
