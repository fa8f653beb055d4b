"""Recognise a saddle point: the fields that are multipliers, and those that need a gauge.

With the other fields eliminated, a field p has the matrix A_pp − A_pu A_uu⁻¹ A_up. It is a
multiplier if A_pp is zero, as for a pressure. It is one too if A_pp only adds a little to the
second part, as a penalty or a stabilising term does, or if A_pp leaves a constant free, as a
stabilising term does however strong it is.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from rbeim.errors import ProblemError, RbeimWarning, SolveError
from rbeim.fem.flows.enclosure import tangent_at_rest
from rbeim.fem.flows.gauges import Gauge, Gauges, eliminated_size, is_unseen
from rbeim.fem.groups import MATRIX_ROLES, Role
from rbeim.fem.system import System, at
from rbeim.fem.terms.grams import l2_matrix

_RECIPROCAL = 0.9  # the cosine between A_pu and the transpose of A_up
_WEAK = 100.0  # a multiplier's A_pp is at most this many times the second part, on the diagonal,
_NO_STABILISER = 1e-4  # and under this share of it, it stabilises nothing
_STIFFER = 1e3  # the mean's equation beside the others, so that it is never the softest
_ROWS = 8  # at which a body is seen to be enclosed; each solve checks that again


@dataclass(frozen=True, eq=False)
class Constraints:
    """For each multiplier, the share that its own block has beside what elimination gives it."""

    shares: dict[int, float] = field(default_factory=dict)
    gauges: Gauges = field(default_factory=Gauges)


def _tangent(system: System, point: np.ndarray) -> sparse.csr_array:
    """On the free dofs."""
    return sparse.csr_array(system.restrict(tangent_at_rest(system, point)))


def _floats(system: System, matrix: sparse.csr_array, number: int, *, others: bool) -> bool:
    """Whether in some body a field's constant is fixed by no Dirichlet value, nor by its own
    block, nor, if that is asked, by the `others`."""
    return any(
        np.isin(body.dofs[0], system.free).all()
        and is_unseen(matrix, np.searchsorted(system.free, body.dofs[0]), others=others)
        for body in system.motions.bodies_of([system.fields[number].name])
    )


def _share(system: System, matrix: sparse.csr_array, number: int) -> float | None:
    """The typical ratio of a field's diagonal to the eliminated part; None for no multiplier."""
    labels, diagonal = system.labels[system.free], matrix.diagonal()
    own = labels == number
    rows, columns = matrix[own], matrix[:, own].T
    if not abs(rows[:, own]).sum():
        return 0.0 if abs(rows).sum() and abs(columns).sum() else None
    for other, partner in enumerate(system.fields):
        mask = (labels == other) & (diagonal != 0)
        surplus = len(partner.dofs) - len(system.fields[number].dofs)
        if other == number or surplus < 0 or not mask.any():
            continue
        first, second = rows[:, mask], columns[:, mask]
        links, norms = first.multiply(second), [(each**2).sum() for each in (first, second)]
        if abs(links.sum()) > _RECIPROCAL * np.sqrt(norms[0]) * np.sqrt(norms[1]):
            eliminated = -(links @ (1 / diagonal[mask]))
            share = np.median(diagonal[own][eliminated != 0] / eliminated[eliminated != 0])
            is_weak = surplus > 0 and share <= _WEAK
            if share > -_NO_STABILISER and (
                is_weak or _floats(system, matrix, number, others=not surplus)
            ):
                return float(abs(share))
    return None


def _matrices(system: System, rows: np.ndarray) -> Iterator[tuple[Any, bool]]:
    """On the free dofs: each affine piece by itself, and then the whole at some `rows` (μ, t).

    The flag says whether it is the whole, since only the sum of a moving mesh's pieces keeps the
    divergence theorem.
    """
    for piece in system.pieces:
        if piece.role in MATRIX_ROLES:
            yield system.restrict(piece.value), False
    for point in rows:
        yield _tangent(system, point), True


def _gauges(system: System, basis: Any, rows: np.ndarray, names: list[str]) -> Gauges:
    """A body is enclosed if the constraint never sees its constant. It has a gauge throughout if
    no other term does."""
    reference = _tangent(system, rows[0])
    always, occasional, pinned = list[Gauge](), list[Gauge](), []
    for body in system.motions.bodies_of(names):
        dofs = body.dofs[0]
        if (held := np.setdiff1d(dofs, system.free)).size > 1:
            continue
        whole = replace(system, free=np.union1d(system.free, held)) if held.size else system
        places = np.searchsorted(whole.free, dofs)
        first = _tangent(whole, rows[0]) if held.size else reference
        if not is_unseen(first, places, own=False):
            continue
        is_enclosed = is_free = True
        for matrix, is_whole in _matrices(whole, rows):
            is_enclosed &= not is_whole or is_unseen(matrix, places, own=False)
            is_free &= is_unseen(matrix, places, others=False)
        if is_enclosed and held.size:
            pinned += [(body.name, dofs)] * is_free
        elif is_enclosed:
            integrals = l2_matrix(basis)[dofs][:, dofs].sum(axis=1)
            weights = integrals / integrals.sum()
            stiffness = _STIFFER * eliminated_size(reference, places[0]) / integrals[0]
            gauge = Gauge(body.name, dofs, places, weights, weights, stiffness)
            (always if is_free else occasional).append(gauge)
    return Gauges(tuple(always), tuple(occasional), tuple(pinned))


def _require_stable_pair(system: System, basis: Any, number: int, share: float) -> None:
    """Refuse the pairs that are known to break the inf-sup condition.

    Their matrix need not be singular, and then the multiplier is quietly wrong.
    """
    elements = basis.elem.elems
    pressure, name = elements[number], system.fields[number].name
    vectors = [each for each in elements if isinstance(each, skfem.ElementVector) and each.dim > 1]
    if len(vectors) != 1 or vectors[0] is pressure or not vectors[0].nodal_dofs:
        return
    velocity = vectors[0].elem
    is_equal_order = type(velocity) is type(pressure) and len(velocity.doflocs) == len(
        pressure.doflocs
    )
    is_linear = len(velocity.doflocs) == len(basis.mesh.t) and velocity.nodal_dofs == 1
    # With a penalty, bilinear cells and a constant pressure are the classical B-bar method.
    is_simplex = len(basis.mesh.t) == basis.mesh.dim() + 1
    is_hopeless = is_equal_order or (is_linear and is_simplex)
    if (is_hopeless and share < _NO_STABILISER) or (is_linear and share == 0):
        raise ProblemError(
            f"the element pair {type(velocity).__name__} with {type(pressure).__name__} is not "
            f"stable: it breaks the inf-sup condition, so {name!r} would have spurious modes. Take "
            "a stable pair, such as P2 with P1 (Taylor-Hood) or Mini with P1, or add a "
            "stabilising term such as -0.1 * w.h**2 / nu * dot(grad(p), grad(q))"
        )


def _warn_of_dropped_equations(system: System, point: np.ndarray, number: int) -> None:
    """A fixed dof of a multiplier loses its equation. Only an enclosed flow has one to spare."""
    name = system.fields[number].name
    for body in system.motions.bodies_of([name]):
        held = np.setdiff1d(body.dofs[0], system.free)
        if held.size == 1:
            whole = replace(system, free=np.union1d(system.free, held))
            own = np.isin(whole.free, body.dofs[0])
            rows = sparse.diags_array(1.0 * own) @ _tangent(whole, point)
            if is_unseen(rows + rows.T, np.flatnonzero(own), own=False):
                continue
        if held.size:
            warnings.warn(
                f"{name!r} has a Dirichlet value at {held.size} of its dofs. That drops the "
                "equation of continuity there, so mass is not conserved. Give `field=` where a "
                "condition is meant for the velocity alone, and an outlet's pressure p as the load "
                "-p * dot(v, w.n). Pin a node only in an enclosed flow",
                RbeimWarning,
                stacklevel=2,
            )


def find_constraints(system: System, basis: Any, rows: np.ndarray) -> Constraints:
    """At the reference parameter; `rows` are a sample of points (μ, t) for the gauges.

    A problem with its own solver is left to fix its own gauge.
    """
    if len(system.fields) < 2:
        return Constraints()
    matrix, gauges = None, Gauges()
    reference = at(system.space.reference, system.evolution.end if system.evolution else 0.0)
    with suppress(ProblemError, SolveError):  # a solve will say what is wrong
        matrix = _tangent(system, reference)
    if matrix is None:
        return Constraints()
    found = {number: _share(system, matrix, number) for number in range(len(system.fields))}
    shares = {number: share for number, share in found.items() if share is not None}
    if len(shares) == len(system.fields):  # as in a system of first order
        return Constraints()
    if system.evolution and system.evolution.implicitness < 1 and 0 in shares.values():
        warnings.warn(
            "Crank-Nicolson fixes only the mean of a multiplier, such as a pressure, over two "
            "steps. Unless its initial value is right, it swings from step to step: use that mean, "
            'or scheme="euler"',
            RbeimWarning,
            stacklevel=2,
        )
    if system.solver is None:
        for number, share in shares.items():
            _require_stable_pair(system, basis, number, share)
        with suppress(ProblemError, SolveError):
            for number in (number for number, share in shares.items() if not share):
                _warn_of_dropped_equations(system, reference, number)
            names = [system.fields[each].name for each in shares]
            gauges = _gauges(system, basis, np.vstack([reference, rows[:_ROWS]]), names)
    return Constraints(shares, gauges)


def complex_constraints(halves: System) -> Constraints:
    """Of a complex problem: the fields whose own equations do not read them. None has a gauge."""
    if len(halves.fields) < 2:
        return Constraints()
    diagonal = sum(np.abs(piece.value.diagonal()) for piece in halves.of(Role.STIFFNESS))
    for group in halves.groups:
        if group.role is Role.STIFFNESS:
            diagonal += group.integrand.absolute().assemble(np.ones(len(group.measure))).diagonal()
    found = np.flatnonzero(np.bincount(halves.labels, diagonal) == 0).tolist()
    return Constraints(dict.fromkeys(found if len(found) < len(halves.fields) else [], 0.0))
