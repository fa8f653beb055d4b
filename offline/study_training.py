"""The training strategies beside a fixed random set, all checked to the same tolerance."""

from studies import gallery, heading, study

heading()
for name in ("thermal_fin", "nonaffine_reaction", "nonlinear_reaction"):
    problem = gallery(name)
    # POD solves at every row of a fixed set, so there the set must be small.
    count = 200 if name == "nonlinear_reaction" else 5000
    builds = {f"{count} random rows": {"training": problem.parameters.sample(count, seed=1)}}
    study(
        name,
        problem,
        builds | {way: {"training": way} for way in ("adaptive", "resample", "optimize")},
    )
