"""FMPy runs the block as an FMU, while its heater is turned up. Needs the fmu extra."""

import numpy as np
from example_models import saved
from fmpy import simulate_fmu

saved("unsteady_block", 1e-3).export("block.fmu")

# From here on, rbeim plays no part: any FMI 2.0 simulator could open the file.
heater = np.array([(0, 0.5), (0.4, 0.5), (0.6, 2), (1, 2)], [("time", float), ("power", float)])
run = simulate_fmu("block.fmu", start_values={"k[0]": 0.2}, input=heater)

for row in run[::10]:
    kind = "bound" if row["certified"] else "estimate"
    print(
        f"t = {row['time']:.1f}: centre = {row['centre']:.5f} ± {row['centre_error']:.1e} ({kind})"
    )
