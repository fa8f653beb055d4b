"""A reaction: the equation's left side minus its right side, summed over some fixed dofs.

With w the vector that is 1 at those dofs, it is wᵀ(M du/dt + A u − f). So each piece and each group
of the equation gives the output a term, and a group keeps only the cells that touch those dofs.

A steady solution has no residual at the free dofs, so w may have any values there. A reduced model
takes the w of least norm, on which its own residual weighs least: for a single support that is a
rigid motion, and the reaction then balances the load exactly.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rbeim.errors import ProblemError
from rbeim.fem.definition import Term
from rbeim.fem.groups import Role
from rbeim.fem.integrand import Integrand
from rbeim.fem.outputs.functionals import measure_of
from rbeim.fem.shapes.entries import Entries
from rbeim.fem.space.places import Quadrature
from rbeim.fem.terms.contraction import contracted
from rbeim.fem.terms.laws import Flux
from rbeim.fem.terms.lowering import Lowering, Weighted
from rbeim.fem.terms.pieces import Affine
from rbeim.symbolic import coefficients
from rbeim.symbolic.algebra import combined, scaled
from rbeim.symbolic.coefficients import Trace
from rbeim.symbolic.expression import ONE, Jet, Node, node, phased, product, total
from rbeim.symbolic.points import Points
from rbeim.symbolic.tensor import Slot, Tensor
from rbeim.symbolic.tracing import Sampled
from rbeim.tape import Op

# Gives rows over all dofs their values of least norm at the free ones.
Extension = Callable[[np.ndarray], np.ndarray]

_WHOLE = 1e-7  # an entry of w so near to 0 or 1 is that, but for the round-off of its solve
_CANCELLED = 1e-13  # what round-off leaves of a sum that is zero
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
    if whole.bilinear:
        sizes = np.einsum("ie,ijeq->jeq", np.abs(shares), np.abs(local))
        local = np.einsum("ie,ijeq->jeq", shares, local)
        local[np.abs(local) <= _CANCELLED * sizes] = 0.0
    else:  # only the sum of its entries counts
        local = -shares[..., None] * local
        local[:, np.abs(local.sum(axis=0)) <= _CANCELLED * np.abs(local).sum(axis=0)] = 0.0
    if not (live := local.any(axis=(0, 2))).any():
        return None
    cells = touching[live]
    return replace(
        group,
        role=_ROLES[group.role],
        weight=product(scale, group.weight),
        integrand=Integrand(local[:, live], whole.dofs[:, cells], whole.size),
        term=term.turned(group.term.phase),
        cells=cells,
    )


def _jets_of(places: Quadrature, tests: list[Jet], summing: np.ndarray) -> np.ndarray:
    """Those of w, as (jets, cells, points). What is only round-off is zero."""
    basis = places.basis
    jets, sizes = np.zeros((2, len(tests), *basis.dx.shape))
    for function, shares in zip(places.jets(tests), summing[basis.element_dofs], strict=True):
        for jet, values in function.items():
            jets[tests.index(jet)] += shares[:, None] * values
            sizes[tests.index(jet)] += np.abs(shares[:, None] * values)
    return np.where(np.abs(jets) <= _CANCELLED * sizes, 0.0, jets)


def _of_entries(tensor: Entries, term: Term, scale: Node, summing: np.ndarray) -> list[Weighted]:
    """One weight for each jet of the solution."""
    places, points, tests = tensor.places, tensor.points, tensor.jets
    jets = zip(tests, _jets_of(places, tests, summing), strict=True)
    data = {jet: node(Op.DATA, payload=Sampled.of(values)) for jet, values in jets if values.any()}
    weights: dict[Jet | None, list[Node]] = defaultdict(list)
    for part in tensor.parts:
        for (test, trial), entry in part.tensor.entries.items():
            if test in data:
                weights[trial].append(product(product(combined(entry), data[test]), part.weight))
    return [
        Weighted(
            _ROLES[tensor.role],
            product(scale, total(summands)),
            contracted(Tensor({Slot(trial): {ONE: 1.0}}), places, points),
            places,
            points,
            term.turned(tensor.term.phase),
        )
        for trial, summands in weights.items()
    ]


def _of_flux(flux: Flux, term: Term, scale: Node, summing: np.ndarray) -> Weighted | None:
    """The flux against the jets of w is one weight, in the cells where those are not zero."""
    jets = _jets_of(flux.places, list(flux.components), summing)
    if not len(cells := np.flatnonzero(jets.any(axis=(0, 2)))):
        return None
    weight = total(
        product(component, node(Op.DATA, payload=Sampled.of(values)))
        for component, values in zip(flux.components.values(), jets, strict=True)
        if values.any()
    )
    whole = measure_of(flux.places)
    integrand = Integrand(whole.local[:, cells], whole.dofs[:, cells], whole.size)
    places, points = flux.places, flux.points
    return Weighted(Role.CONSTANT, product(scale, weight), integrand, places, points, term, cells)


def add_reaction(
    work: Lowering,
    term: Term,
    found: Trace,
    fixed: np.ndarray,
    overwritten: np.ndarray,
    extension: Extension | None,
) -> None:
    """From the equation as the user wrote it. `overwritten` marks another solver's fixed rows."""
    if found.nodes[0].uses & {"x", "u"}:
        raise ProblemError(f"the scale of {term.label} must be a number, or a function of mu and t")
    work.check_reads(term, "scale", found.nodes[0].uses)
    points = Points((1, 1), lambda _: np.zeros(1), work.rows)
    coefficients.check(term.coefficient, found, work.setting, points, term.label)
    summing = np.zeros(len(fixed))
    summing[_summed_dofs(term, fixed, overwritten)] = 1.0
    if extension is not None:
        summing = extension(summing[None])[0]
        whole = np.rint(summing)
        summing = np.where(np.abs(summing - whole) < _WHOLE, whole, summing)
    for phase, factor in phased(found.nodes[0]):
        number, scale = scaled(factor)
        _add_tested(work, term.turned(phase), scale, work.sign * number * summing)


def _add_tested(work: Lowering, term: Term, scale: Node, summing: np.ndarray) -> None:
    """Add scale × wᵀ(left side − right side) to an output, for w = `summing`."""
    affine = 0
    for piece in work.pieces.of(*_ROLES):
        if piece.role is Role.LOAD:
            value = magnitude = -summing * piece.value
        else:
            value, magnitude = piece.value.T @ summing, abs(piece.value).T @ np.abs(summing)
        if magnitude.any():
            theta, affine = product(scale, piece.theta), affine + 1
            own = Affine(_ROLES[piece.role], theta, value, term.label, output=term.output)
            work.pieces.add(
                replace(own, magnitude=np.abs(magnitude), phase=term.phase * piece.phase)
            )
    for each in work.quadratics:
        for index, theta in enumerate(each.thetas):
            value, theta = each.form.tested_with(index, summing), product(scale, theta)
            work.pieces.add(Affine(Role.QUADRATIC, theta, value, term.label, output=term.output))
            affine += 1
    parts = [_of_group(each, term, scale, summing) for each in work.groups if each.role in _ROLES]
    parts += [_of_flux(each, term, scale, summing) for each in work.fluxes.values()]
    parts += [part for each in work.tensors for part in _of_entries(each, term, scale, summing)]
    groups = [each for each in parts if each is not None]
    work.groups += groups
    work.summarise(term, affine, [each.weight for each in groups])
