"""Screening on 36 parameters of which four matter, beside training on all of them."""

from studies import gallery, heading, study

heading()
problem = gallery("many_blocks")
builds = {
    "2000 random rows": {"training": problem.parameters.sample(2000, seed=1)},
    "adaptive": {},
    "screened": {"screen": True},
}
for tol in (1e-2, 1e-4):
    study(f"many_blocks, {tol:.0e}", problem, builds, tol, checks=500)
