"""A clamped square of 3 x 3 blocks: eight stiffnesses beside the last, and three tractions."""

import numpy as np
from skfem import Basis, ElementTriP1, ElementVector, LinearForm, MeshTri
from skfem.models.elasticity import lame_parameters, linear_elasticity

import rbeim

mesh = MeshTri.init_tensor(np.linspace(0, 1, 31), np.linspace(0, 1, 31))
mesh = mesh.with_subdomains(
    {f"block{i}": lambda x, i=i: 3 * x[0] // 1 + 3 * (3 * x[1] // 1) == i for i in range(9)}
).with_boundaries(
    {"left": lambda x: x[0] == 0}
    | {f"right{i}": lambda x, i=i: (x[0] == 1) & (3 * x[1] // 1 == i) for i in range(3)}
)
problem = rbeim.Problem(
    Basis(mesh, ElementVector(ElementTriP1())),
    {
        "young": rbeim.Range(0.5, 2, size=8, scale="log"),
        "traction": rbeim.Range(-1, 1, size=3, reference=1),
    },
)
elasticity = linear_elasticity(*lame_parameters(1.0, 0.3))
pull = LinearForm(lambda v, _: v[0])
for i in range(8):
    problem.lhs(elasticity, lambda mu, i=i: mu.young[i], subdomain=f"block{i}")
problem.lhs(elasticity, subdomain="block8")
for i in range(3):
    problem.rhs(pull, lambda mu, i=i: mu.traction[i], boundary=f"right{i}")
    problem.output("compliance", pull, lambda mu, i=i: mu.traction[i], boundary=f"right{i}")
problem.dirichlet("left")
problem.probe("tip_deflection", (1, 1), component=1)
