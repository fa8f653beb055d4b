"""Flow through a log-normal medium, whose four leading Karhunen-Loève modes are given as fields."""

import numpy as np
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models.poisson import laplace, unit_load

import rbeim

axis = np.linspace(0, 1, 33)
basis = Basis(MeshTri.init_tensor(axis, axis).with_defaults(), ElementTriP1())

# A Gaussian covariance is a product, so its modes are products of those along one axis.
values, vectors = np.linalg.eigh(np.exp(-(((axis[:, None] - axis) / 0.6) ** 2)))
along = [
    [
        np.interp(x, axis, np.sqrt(values[k]) * vectors[:, k] * np.sign(vectors[0, k]))
        for k in (-1, -2)
    ]
    for x in basis.doflocs
]

problem = rbeim.Problem(basis, {"xi": rbeim.Range(-2, 2, size=4)})
modes = problem.field([0.4 * across * up for across in along[0] for up in along[1]])
problem.lhs(laplace, lambda mu: np.exp(mu.xi @ modes))
problem.rhs(unit_load)
problem.dirichlet("left", 1.0)
problem.dirichlet("right", 0.0)
problem.output("mean_head", unit_load)
