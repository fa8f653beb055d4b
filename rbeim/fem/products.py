"""Choose a problem's inner product: the given one, its energy, or one for each field."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from rbeim.errors import ProblemError
from rbeim.fem import truth
from rbeim.fem.definition import Definition
from rbeim.fem.groups import Law, Role
from rbeim.fem.integrand import Numbering, summed_runs
from rbeim.fem.norms import InnerProduct, Torn, block, is_skew, within_fields
from rbeim.fem.space.places import Quadrature
from rbeim.fem.space.regions import Region
from rbeim.fem.space.tearing import Tearing
from rbeim.fem.system import System, at, matrix_sum
from rbeim.fem.terms.contraction import NotFiniteError
from rbeim.fem.terms.forms import TracedForm
from rbeim.fem.terms.grams import h1_matrix, l2_matrix
from rbeim.fem.terms.summands import Integral
from rbeim.fem.waves.parts import moduli
from rbeim.linalg.factor import SingularError
from rbeim.linalg.symmetry import is_symmetric, symmetric_part
from rbeim.symbolic.tensor import OPAQUE

# Assembles a matrix, as far as it comes from forms, in another numbering of the dofs.
Assembler = Callable[[Numbering], Any]

_LABEL = "the inner product"


def _torn(basis: Any, labels: np.ndarray, assemblers: list[Assembler], matrix: Any) -> Torn:
    """There is one assembler for all the fields, or one for each. Those that `matrix` does not
    couple stay apart."""
    tearing = Tearing(basis)
    copies = labels[tearing.origins]
    if len(assemblers) > 1:
        parts = [block(each(tearing), *[copies == f] * 2) for f, each in enumerate(assemblers)]
        torn = matrix_sum(parts, tearing.size)
    else:
        torn = assemblers[0](tearing)
        if labels.any() and within_fields(matrix, labels).nnz == matrix.nnz:
            torn = within_fields(torn, copies)
    return Torn(tearing.completed(symmetric_part(torn), matrix), tearing.origins)


def _energy(system: System) -> tuple[Any, Assembler, bool]:
    """The symmetric part of the operator at the reference, and whether it is known semidefinite.

    Nonlinear conductivities are frozen at the reference solution. A law counts as a diffusion.
    """
    row = system.space.reference
    point = at(row, system.evolution.end if system.evolution else 0.0)
    theta = system.theta(point)
    pieces = [piece for piece in system.of(Role.STIFFNESS) if not is_skew(system, piece)]
    groups = [group for group in system.groups if group.role is Role.STIFFNESS]
    laws = [group for group in system.groups if isinstance(group, Law)]
    conducting = [each for each in system.trilinears if each.diffusive.any()]
    frozen = conducting or any(group.nonlinear for group in (*groups, *laws))
    u = np.atleast_2d(truth.solve(system, row))[-1] if frozen else np.zeros(system.size)

    def of_groups(numbering: Numbering | None) -> list[Any]:
        forms = [group.integrand.summed(system.weight(group, point, u)) for group in groups]
        forms += [law.diffusion(point, system.externals, u) for law in laws]
        forms += [each.diffusion(theta, u) for each in conducting]
        return [each.renumbered(numbering).gathered(each.local[..., 0]) for each in forms]

    def assemble(numbering: Numbering) -> Any:
        total = matrix_sum(of_groups(numbering), numbering.size)
        integrals = [
            (theta[p.factor], s) for p in pieces for s in p.summands if isinstance(s, Integral)
        ]
        return sum((weight * each.matrix(numbering) for weight, each in integrals), total)

    total = matrix_sum(of_groups(None), system.size)
    total = sum((theta[piece.factor] * piece.value for piece in pieces), total)
    known = all(piece.sign and piece.sign * theta[piece.factor] >= 0 for piece in pieces)
    return symmetric_part(total), assemble, known and not (groups or laws or conducting)


def _of_form(definition: Definition, numbering: Numbering | None = None) -> Any:
    region = Region(definition.basis)
    form = TracedForm(definition.inner_product, region, definition.setting, _LABEL)
    places = Quadrature(region.restricted())
    points = places.points(definition.rows)
    (phase, tensor), *others = form.tensors(places, points)
    not_real = ProblemError("inner_product must be real, in a complex problem too")
    if others or phase != 1:
        raise not_real
    if tensor.uses - {"x"}:
        raise ProblemError("inner_product must be one matrix, and cannot read w.mu, w.t or w.u")
    if tensor.entries and OPAQUE not in tensor.entries:
        return Integral(tensor, region, definition.rows).matrix(numbering)
    values = form.opaque_values(places, points, summed=True)
    if np.iscomplexobj(values.local):
        raise not_real
    return summed_runs([values.renumbered(numbering)])[0]


def _given(definition: Definition) -> tuple[Any, Assembler | None, bool]:
    given, size, assemble = definition.inner_product, definition.size, None
    invalid = ProblemError("inner_product must be finite, symmetric and positive definite")
    if isinstance(given, skfem.BilinearForm) and definition.basis is not None:
        assemble = partial(_of_form, definition)
        try:
            matrix = assemble()
        except NotFiniteError:
            raise invalid from None
    else:
        matrix = given if sparse.issparse(given) else np.asarray(given)
        if matrix.shape != (size, size) or matrix.dtype.kind not in "fiu":
            raise ProblemError(
                f"inner_product must be a BilinearForm or a real {size} x {size} matrix, over all "
                f"dofs; this has {matrix.dtype} in the shape {matrix.shape}"
            )
        matrix = sparse.csr_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all() or abs(matrix - matrix.T).max() > 1e-10 * matrix.max():
        raise invalid
    return symmetric_part(matrix) if not is_symmetric(matrix) else matrix, assemble, False


def _is_usable(product: InnerProduct, system: System, known: bool) -> bool:
    """Whether it is a norm for errors, and at least a seminorm for solutions."""
    with suppress(SingularError):
        system.motions.require_held(product.matrix)
        return product.is_positive(semidefinite=known) and (
            known or not system.has(Role.BOUNDARY) or product.is_semidefinite()
        )
    return False


def _negated(assemble: Assembler, numbering: Numbering) -> Any:
    return -assemble(numbering)


def _field_by_field(
    definition: Definition, system: System, energy: InnerProduct, of_energy: Assembler | None
) -> InnerProduct:
    """Each field in its own energy if that is positive, in L² if it has none, and else in H¹.

    A multiplier's energy counts only where it outweighs what the constraint gives it.
    """
    parts, kinds, assemblers, basis = [], [], list[Any](), definition.basis
    for field in range(energy.fields):
        mask = energy.labels == field
        own = replace(
            energy, matrix=block(energy.matrix, mask, mask), free=energy.free[mask[energy.free]]
        )
        share, assemble = system.multipliers.get(field, np.inf), of_energy
        if field in system.multipliers and own.matrix.trace() < 0:
            own = replace(own, matrix=-own.matrix)
            assemble = of_energy and partial(_negated, of_energy)
        if energy.fields > 1 and share > 1 and len(own.free) and _is_usable(own, system, False):
            kind, matrix = "energy", own.matrix
        elif share < np.inf or (energy.fields > 1 and not (own.matrix.nnz or system.nonlinear)):
            kind, matrix, assemble = "L2", l2_matrix(basis), partial(l2_matrix, basis)
        else:
            matrix = h1_matrix(basis) if system.h1 is None else system.h1
            kind, assemble = "H1", partial(h1_matrix, basis)
        parts.append(block(matrix, mask, mask))
        kinds.append(kind)
        assemblers.append(assemble)
    return replace(
        energy,
        matrix=matrix_sum(parts, system.size),
        kind=kinds[0] if len(set(kinds)) == 1 else " × ".join(kinds),
        tear=energy.tear and partial(_torn, basis, energy.labels, assemblers),
    )


def inner_product(definition: Definition, system: System) -> InnerProduct:
    """For a complex problem, `system` is the halves, and the product is over the complex dofs."""
    step, basis = system.evolution.step if system.evolution else None, definition.basis
    kind = "energy" if definition.inner_product is None else "given"
    if kind == "given":
        matrix, assemble, known = _given(definition)
    elif definition.setting.is_complex:
        matrix, assemble, known = symmetric_part(moduli(system)), None, False
    else:
        matrix, assemble, known = _energy(system)
    tear = partial(_torn, basis, system.labels, [assemble]) if assemble and basis else None
    product = InnerProduct(matrix, system.free, kind, step, system.labels, system.motions, tear)
    if (kind == "given" or not system.multipliers) and _is_usable(product, system, known):
        return product
    if kind == "given":
        raise ProblemError("inner_product is not positive definite on the unconstrained dofs")
    product.__dict__.pop("factor", None)
    return _field_by_field(definition, system, product, assemble)
