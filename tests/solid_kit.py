"""Hyperelastic laws, and a plain scikit-fem solve of a cantilever that steps its load."""

from types import SimpleNamespace

import numpy as np
import skfem
from skfem.helpers import ddot, det, grad, identity, inv, mul, transpose

import rbeim


def neo_hooke(f, shear, lame):
    cofactor = transpose(inv(f))
    return shear * (f - cofactor) + lame * np.log(det(f)) * cofactor


def isochoric(f, shear, lame):
    volume, cofactor, d = det(f), transpose(inv(f)), len(f)
    distortion = shear * volume ** (-2 / d) * (f - ddot(f, f) / d * cofactor)
    return distortion + lame * (volume - 1) * volume * cofactor


def saint_venant(f, shear, lame):
    """It has a value in an inverted cell too."""
    stretch = mul(transpose(f), f)
    dilation = sum(stretch[i, i] - 1 for i in range(len(f)))
    return shear * (mul(f, stretch) - f) + lame / 2 * dilation * f


def block(lengths, cells, element=None):
    axes = [np.linspace(0, length, count + 1) for length, count in zip(lengths, cells, strict=True)]
    kind, linear = {2: (skfem.MeshTri, skfem.ElementTriP1), 3: (skfem.MeshTet, skfem.ElementTetP1)}[
        len(axes)
    ]
    ends = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == lengths[0]}
    mesh = kind.init_tensor(*axes).with_boundaries(ends)
    return skfem.Basis(mesh, skfem.ElementVector(element or linear()))


def cantilever(basis, ranges, stress, traction):
    """`stress(F, x, mu)` is the first Piola stress, and `traction(mu)` a dead load on the right."""
    problem = rbeim.Problem(basis, ranges)
    problem.lhs(
        skfem.LinearForm(lambda v, w: ddot(stress(identity(w.u) + grad(w.u), w.x, w.mu), grad(v)))
    )
    load = skfem.LinearForm(lambda v, w: sum(t * v[i] for i, t in enumerate(traction(w.mu))))
    problem.rhs(load, boundary="right")
    problem.dirichlet("left")
    return problem


def plain_cantilever(basis, stress, traction, steps, **mu):
    """Newton's method in equal load steps, with the tangent by a complex step."""
    mu, u, fixed = SimpleNamespace(**mu), basis.zeros(), basis.get_dofs("left")
    pull = skfem.LinearForm(lambda v, _: sum(t * v[i] for i, t in enumerate(traction(mu))))
    load = pull.assemble(basis.boundary("right"))
    x, eye = np.asarray(basis.global_coordinates()), np.eye(len(basis.mesh.p))
    for share in np.linspace(0, 1, steps + 1)[1:]:
        for _ in range(30):
            f = eye[:, :, None, None] + basis.interpolate(u).grad
            units = np.einsum("ik,jl->klij", eye, eye)[..., None, None]
            tangent = np.array([[stress(f + 1e-30j * e, x, mu).imag for e in row] for row in units])
            piola = stress(f, x, mu)
            matrix = skfem.BilinearForm(
                lambda d, v, _, c=1e30 * tangent: np.einsum(
                    "klij...,kl...,ij...", c, d.grad, v.grad
                )
            ).assemble(basis)
            force = skfem.LinearForm(lambda v, _, p=piola: ddot(p, grad(v))).assemble(basis)
            step = skfem.solve(*skfem.condense(matrix, share * load - force, D=fixed))
            u += step
            if np.abs(step).max() <= 1e-11 * np.abs(u).max():
                break
        else:
            raise ArithmeticError("the plain Newton loop did not converge")
    return u
