"""How the size grows as the tolerance falls, by the greedy and by POD."""

from studies import gallery, heading, study

heading()
for name in ("thermal_block", "nonaffine_reaction"):
    builds = {method: {"method": method} for method in ("greedy", "pod")}
    for tol in (1e-2, 1e-4, 1e-6):
        study(f"{name}, {tol:.0e}", gallery(name), builds, tol, checks=30)
