"""A reaction: the equation's left side minus its right side, summed over some fixed dofs.

With w the vector that is 1 at those dofs, it is wᵀ(M du/dt + A u − f). So each piece and each group
of the equation gives the output a term, and a group keeps only the cells that touch those dofs.
"""

from dataclasses import replace

import numpy as np

from rbeim.errors import ProblemError
from rbeim.fem.definition import Term
from rbeim.fem.integrand import Integrand
from rbeim.fem.system import Role
from rbeim.fem.terms.lowering import Lowering, Weighted
from rbeim.fem.terms.pieces import Affine
from rbeim.symbolic import coefficients
from rbeim.symbolic.algebra import scaled
from rbeim.symbolic.coefficients import Trace
from rbeim.symbolic.expression import Node, product
from rbeim.symbolic.points import Points

_ROLES = {Role.STIFFNESS: Role.OUTPUT, Role.MASS: Role.RATE, Role.LOAD: Role.CONSTANT}


def _summed_dofs(term: Term, fixed: np.ndarray, overwritten: np.ndarray) -> np.ndarray:
    dofs = term.dofs[0][0]
    if overwritten[dofs].any():
        raise ProblemError(
            f"{term.label} has no meaning: the matrix's row of dof {dofs[overwritten[dofs]][0]} "
            "holds a boundary value in place of its equation. Give the matrices as they were "
            "before boundary conditions, and fix the dofs with problem.dirichlet"
        )
    if not fixed[dofs].any():
        raise ProblemError(
            f"{term.label} has no fixed dofs to sum over. Fix that field and component there with "
            "problem.dirichlet, or integrate a flux with problem.output(name, Functional, "
            "boundary=...)"
        )
    return dofs[fixed[dofs]]


def _of_group(group: Weighted, term: Term, scale: Node, summing: np.ndarray) -> Weighted | None:
    whole = group.integrand
    shares = summing[whole.dofs]
    touching = np.flatnonzero(shares.any(axis=0))
    shares, local = shares[:, touching], whole.local[..., touching, :]
    local = (
        np.einsum("ie,ijeq->jeq", shares, local) if whole.bilinear else -shares[..., None] * local
    )
    if not (live := local.any(axis=(0, 2))).any():
        return None
    cells = touching[live]
    return replace(
        group,
        role=_ROLES[group.role],
        weight=product(scale, group.weight),
        integrand=Integrand(local[:, live], whole.dofs[:, cells], whole.size),
        term=term,
        cells=cells,
    )


def add_reaction(
    work: Lowering, term: Term, found: Trace, fixed: np.ndarray, overwritten: np.ndarray
) -> None:
    """From the equation as the user wrote it. `overwritten` marks another solver's fixed rows."""
    if found.nodes[0].uses & {"x", "u"}:
        raise ProblemError(f"the scale of {term.label} must be a number, or a function of mu and t")
    work.check_reads(term, "scale", found.nodes[0].uses)
    points = Points((1, 1), lambda _: np.zeros(1), work.rows)
    coefficients.check(term.coefficient, found, work.setting, points, term.label)
    number, scale = scaled(found.nodes[0])
    summing, affine = np.zeros(len(fixed)), 0
    summing[_summed_dofs(term, fixed, overwritten)] = number
    for piece in work.pieces.of(*_ROLES):
        value = -summing * piece.value if piece.role is Role.LOAD else piece.value.T @ summing
        if value.any():
            theta, affine = product(scale, piece.theta), affine + 1
            work.pieces.add(
                Affine(_ROLES[piece.role], theta, value, term.label, output=term.output)
            )
    parts = (_of_group(each, term, scale, summing) for each in work.groups if each.role in _ROLES)
    groups = [each for each in parts if each is not None]
    work.groups += groups
    work.summarise(term, affine, [each.weight for each in groups])
