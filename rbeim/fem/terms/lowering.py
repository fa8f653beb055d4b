"""Lower each term to affine pieces, and to groups of one scalar weight times a fixed integrand."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from rbeim.errors import ProblemError
from rbeim.fem.definition import Definition, Term
from rbeim.fem.flows.quadratic import Quadratic, expanded
from rbeim.fem.groups import MATRIX_ROLES, Role
from rbeim.fem.integrand import Integrand, nodal, phased_array, summed_runs
from rbeim.fem.shapes.entries import Entries, by_kind
from rbeim.fem.shapes.patches import pulled, pulled_tensor, warn_of_arrays
from rbeim.fem.shapes.pull_back import PullBack
from rbeim.fem.space.places import DataField, Nodes, Quadrature
from rbeim.fem.space.regions import Region
from rbeim.fem.space.unknowns import valued_dofs
from rbeim.fem.terms.contraction import NotFiniteError, assembled, contracted, entry_values
from rbeim.fem.terms.laws import Flux, region_key, suit_quadrature, volume_ratios
from rbeim.fem.terms.pieces import Affine, Pieces
from rbeim.fem.terms.summands import Integral, Summands
from rbeim.symbolic import coefficients
from rbeim.symbolic.affine.separation import Part, Separation, separate
from rbeim.symbolic.algebra import scaled, substituted
from rbeim.symbolic.coefficients import Trace
from rbeim.symbolic.expression import ONE, ZERO, Jet, Node, node, phased, walk
from rbeim.symbolic.points import Points
from rbeim.symbolic.tensor import OPAQUE, Slot, Tensor
from rbeim.tape import Op


@dataclass(frozen=True, eq=False)
class Weighted:
    """A group, before the tapes of all groups are given one layout of data and state.

    Its integrand may cover only some `cells` of its places.
    """

    role: Role
    weight: Node
    integrand: Integrand
    places: Quadrature | Nodes
    points: Points
    term: Term
    cells: np.ndarray | None = None


@contextmanager
def _finite(term: Term, places: Quadrature | Nodes) -> Iterator[None]:
    try:
        yield
    except NotFiniteError as error:
        x = places.coordinates[:, error.args[0]].tolist()
        raise ProblemError(f"the coefficient of {term.label} is not finite at x={x}") from None


def _require_finite(term: Term, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise ProblemError(f"the form of {term.label} is not finite on this mesh")


def term_integrand(
    term: Term, tensor: Tensor, places: Any, points: Points, opaque: Integrand | None
) -> Integrand:
    """A tensor in x alone, at every point. `opaque` is what its opaque slot stands for, if any."""
    with _finite(term, places):
        if opaque is None:
            integrand = contracted(tensor, places, points)
        else:
            weight = entry_values([tensor.graphs()[OPAQUE]], points)[0]
            integrand = opaque.weighted(weight, summed=False)
    _require_finite(term, integrand.local)
    return integrand


def term_value(
    term: Term, tensor: Tensor, places: Any, points: Points, opaque: Integrand | None
) -> tuple[Any, int]:
    """Its matrix or its vector, and the sign of a matrix that is proven semidefinite, or else 0."""
    with _finite(term, places):
        if opaque is None:
            value, sign = assembled(tensor, places, points)
        else:
            weight = entry_values([tensor.graphs()[OPAQUE]], points)[0]
            value, sign = summed_runs([opaque.weighted(weight, summed=True)])
    _require_finite(term, value.data if value.ndim == 2 else value)
    return value, sign


class Separated(NamedTuple):
    """A term's tensor and its parts. `opaque` is what its opaque slot stands for, if any.

    `hard` is as `separate` takes it, and `volumes` has det F if the term is a law of finite strain.
    """

    term: Term
    tensor: Tensor
    places: Quadrature | Nodes
    points: Points
    opaque: Integrand | None
    parts: Separation
    hard: frozenset[Node] | None
    volumes: list[Node]


def _exactly(whole: Separated) -> tuple[Separated, Quadratic] | None:
    """A term of degree two in the solution, as its part of lower degree and the other."""
    if not isinstance(whole.places, Quadrature) or not (expansion := expanded(whole.tensor)):
        return None
    with _finite(whole.term, whole.places):
        found = expansion.separated(whole.places, whole.points, whole.hard, whole.term.label)
    if found is None:
        return None
    bilinear = whole.term.role in MATRIX_ROLES
    parts = separate(expansion.rest, whole.points, bilinear=bilinear, hard=whole.hard)
    return whole._replace(parts=parts), found


class Lowering:
    """Takes the terms of a definition one by one. `summaries` says how each was split.

    Nonlinear terms wait for `settle`, since all of them are split or all are kept whole.
    """

    def __init__(self, definition: Definition, pull_back: PullBack | None) -> None:
        self.pull_back = pull_back
        self.definition, self.setting, self.rows = definition, definition.setting, definition.rows
        self.pieces = Pieces()
        self.groups: list[Weighted] = []
        self.tensors: list[Entries] = []
        self.quadratics: list[Quadratic] = []
        self.fluxes: dict[Hashable, Flux] = {}
        self.summaries: list[dict[str, Any]] = []
        self.sign, self.finite_strain = 1.0, False  # the sign is -1 once the equation is negated
        self._nonlinear: list[tuple[Separated, dict[str, Any]]] = []

    def copy(self) -> "Lowering":
        """One that can take more pieces and groups, and leave this as it is."""
        other = copy(self)
        other.pieces, other.groups = self.pieces.copy(), list(self.groups)
        other.summaries = list(self.summaries)
        return other

    def check_reads(self, term: Term, kind: str, uses: frozenset[str]) -> None:
        """Refuse an argument that makes no sense in this place."""
        if "t" in uses and (self.definition.evolution is None or term.role is Role.MASS):
            cause = "a capacity cannot" if term.role is Role.MASS else "the problem is steady"
            raise ProblemError(f"the {kind} of {term.label} depends on t, but {cause}")
        if "u" in uses and self.setting.is_complex and term.role in (Role.STIFFNESS, Role.LOAD):
            raise ProblemError(
                f"the {kind} of {term.label} reads the solution, but a complex problem must be "
                "linear, with a BilinearForm or a matrix for each term on the left"
            )
        if "u" in uses and term.role not in (Role.STIFFNESS, Role.LOAD):
            advice = ". Write such an output as a Functional of w.u" if term.output else ""
            raise ProblemError(
                f"the {kind} of {term.label} takes u, which only lhs and rhs terms can{advice}"
            )

    def summarise(self, term: Term, affine: int, weights: list[Node]) -> None:
        nonlinear = any("u" in weight.uses for weight in weights)
        rest = "nonlinear" if nonlinear else "non-affine" if weights else ""
        label = term.label + (", imaginary part" if term.phase == 1j else "")
        self.summaries.append({"term": label, "affine": affine, "rest": rest})

    def _add(
        self,
        term: Term,
        tensor: Tensor,
        places: Quadrature | Nodes,
        points: Points,
        opaque: Integrand | None,
    ) -> None:
        if term.phase != 1 and not self.setting.is_complex:
            raise ProblemError(f"the form of {term.label} is complex: give it dtype=complex")
        bilinear, hard = term.role in MATRIX_ROLES, None
        volumes = volume_ratios(tensor.graphs().values(), self.setting)
        if self.pull_back and isinstance(places, Quadrature) and tensor.entries:
            if opaque is not None:
                raise ProblemError(
                    f"the form of {term.label} cannot be traced, so deform cannot follow it onto "
                    "the moved mesh; write it with NumPy and the helpers of scikit-fem"
                )
            tensor, hard = pulled_tensor(self.pull_back, tensor, places, points, bilinear=bilinear)
            volumes = [
                pulled(self.pull_back, v, places, points, measured=False).root for v in volumes
            ]
        parts = separate(tensor, points, bilinear=bilinear, hard=hard)
        separated = Separated(term, tensor, places, points, opaque, parts, hard, volumes)
        self.summarise(term, len(parts.affine), [part.weight for part in parts.inseparable])
        if any("u" in part.weight.uses for part in parts.inseparable):
            self._nonlinear.append((separated, self.summaries[-1]))
        else:
            self.add_parts(separated)

    def settle(self, quadrature: bool | None) -> None:
        """Keep the nonlinear terms whole for a `quadrature`, or split them; by default as suits.

        Without a quadrature, a term of degree two is exact if its coefficients separate.
        """
        waiting, self._nonlinear = self._nonlinear, []
        opaque = [each.term.label for each, _ in waiting if each.opaque is not None]
        if quadrature and opaque:
            raise ProblemError(
                f"an empirical quadrature needs every nonlinear form traced, and {opaque[0]} "
                'cannot be: use interpolation="eim", or write it with the helpers of scikit-fem'
            )
        exact = [None if quadrature else _exactly(each) for each, _ in waiting]
        if quadrature is None:
            inexact = (each for (each, _), found in zip(waiting, exact, strict=True) if not found)
            quadrature = not opaque and suit_quadrature(
                ((e.term, e.parts) for e in inexact), self.setting
            )
        for (each, summary), found in zip(waiting, exact, strict=True):
            self.finite_strain |= bool(each.volumes)
            if quadrature:
                assert isinstance(each.places, Quadrature)
                flux = self.fluxes.setdefault(region_key(each.term), Flux(each.places, each.points))
                rest = flux.take(each.term, each.tensor, each.parts, self.setting)
                flux.volumes += [v for v in each.volumes if v not in flux.volumes]
                bilinear = each.term.role in MATRIX_ROLES
                each = each._replace(
                    parts=separate(rest, each.points, bilinear=bilinear, hard=each.hard)
                )
                summary["affine"] = len(each.parts.affine)
            elif found:
                each, quadratic = found
                self.quadratics.append(quadratic)
                rest_kind = "non-affine" if each.parts.inseparable else ""
                summary |= {"affine": len(each.parts.affine), "rest": rest_kind}
                summary["quadratic"] = len(quadratic.thetas)
            self.add_parts(each)

    def add_parts(self, separated: Separated) -> None:
        term, _, places, points, opaque, found, hard, _ = separated
        bilinear = term.role in MATRIX_ROLES

        def changed_sides(part: Part) -> tuple[Role, Tensor]:
            """A linear form is kept as a load, so what it has in u goes to the left."""
            moved = part.has_trial and not bilinear
            return (
                (Role.STIFFNESS, part.tensor.times(ONE, -1.0))
                if moved
                else (term.role, part.tensor)
            )

        for part in found.affine:
            role, fixed = changed_sides(part)
            value, sign = term_value(term, fixed, places, points, opaque)
            piece = Affine(
                role, part.weight, value, term.label, sign, term.output, phase=term.phase
            )
            if role in MATRIX_ROLES and term.form is not None and opaque is None:
                integral = Integral(fixed, term.form.region, self.rows)
                piece = replace(piece, summands=Summands([integral]))
            self.pieces.add(piece)
        for parts in (
            [[part] for part in found.inseparable] if hard is None else by_kind(found.inseparable)
        ):
            role, fixed = changed_sides(parts[0])
            if len(parts) > 1:
                assert isinstance(places, Quadrature)
                parts = [Part(part.weight, changed_sides(part)[1]) for part in parts]
                self.tensors.append(Entries(role, parts, places, points, term))
            else:
                integrand = term_integrand(term, fixed, places, points, opaque)
                self.groups.append(Weighted(role, parts[0].weight, integrand, places, points, term))

    def add_form(self, term: Term, found: Trace) -> None:
        form, coefficient = term.form, found.nodes[0]
        assert form is not None
        if not form.region.shape[0]:  # it lies outside the cells that the basis covers
            return self.summarise(term, 0, [])
        places = Quadrature(form.region.restricted())
        points = places.points(self.rows)
        self.check_reads(term, "coefficient", coefficient.uses)
        coefficients.check(term.coefficient, found, self.setting, points, term.label)
        for first, tensor in form.tensors(places, points):
            self.check_reads(term, "form", tensor.uses)
            if self.pull_back:
                warn_of_arrays(tensor, term.label)
            opaques: Sequence[tuple[complex, Integrand | None]] = [(1, None)]
            if OPAQUE in tensor.entries:
                summed = not coefficient.uses & {"x", "u"}
                opaques = form.opaque_values(places, points, summed=summed).phased()
            for (second, opaque), (third, factor) in product(opaques, phased(coefficient)):
                sign, part = _signed(term, first * second * third)
                self._add(part, tensor.times(factor, sign), places, points, opaque)

    def add_mean(self, number: int) -> None:
        """The integrals of the basis functions of one scalar field, on the moved mesh."""
        term = Term(Role.MEAN, f"the mean of {self.definition.fields[number].name!r}", None)
        places = Quadrature(Region(self.definition.basis).restricted())
        tensor = Tensor({Slot(Jet(number, "value", ())): {ONE: 1.0}})
        self._add(term, tensor, places, places.points(self.rows), None)
        self.summaries.pop()

    def add_array(self, term: Term, found: Trace) -> None:
        """A matrix or a vector, assembled elsewhere."""
        coefficient = found.nodes[0]
        if coefficient.uses & {"x", "u"}:
            raise ProblemError(
                f"the coefficient of {term.label} can take only mu and t, since a matrix or a "
                "vector has no points at which to read x, u or a field; write a form for that"
            )
        self.check_reads(term, "coefficient", coefficient.uses)
        points = Points((1, 1), lambda _: np.zeros(1), self.rows)
        coefficients.check(term.coefficient, found, self.setting, points, term.label)
        pairs = list(product(phased_array(term.array), phased(coefficient)))
        for (first, array), (second, factor) in pairs:
            (number, theta), (sign, part) = scaled(factor), _signed(term, first * second)
            value = sign * number * array
            self.pieces.add(
                Affine(term.role, theta, value, term.label, 0, term.output, phase=part.phase)
            )
        self.summarise(term, len(pairs), [])

    def add_values(self, term: Term, found: Trace, taken: np.ndarray) -> None:
        """Dirichlet or initial values, at the dofs that are not `taken`; and then they are."""
        basis = self.definition.basis
        for dofs, root in zip(_flat(term.dofs), _by_component(term, found), strict=True):
            self.check_reads(term, "coefficient", root.uses)
            dofs = dofs[~taken[dofs]]
            taken[dofs] = True
            parts = [(phase, part) for phase, part in phased(root) if part is not ZERO]
            if basis is not None and not all(_is_dof_vector(part) for _, part in parts):
                dofs = valued_dofs(basis, dofs, term.label, constant="x" not in root.uses)
            if len(dofs):
                places = Nodes(basis, dofs)
                points = places.points(self.rows)
                coefficients.check(term.coefficient, found, self.setting, points, term.label)
                for phase, part in parts:
                    part = substituted(part, self.pull_back.coordinates) if self.pull_back else part
                    carrier, tensor = nodal(dofs, self.definition.size), Tensor.opaque().times(part)
                    self._add(term.turned(phase), tensor, places, points, carrier)

    def negate(self) -> None:
        """Multiply the whole equation by -1."""
        roles, self.sign = (*MATRIX_ROLES, Role.LOAD), -self.sign
        for flux in self.fluxes.values():
            flux.components = {jet: node(Op.NEGATIVE, g) for jet, g in flux.components.items()}
        self.tensors = [
            replace(each, parts=[Part(p.weight, p.tensor.times(ONE, -1.0)) for p in each.parts])
            for each in self.tensors
        ]
        self.quadratics = [-each for each in self.quadratics]
        for piece in self.pieces.of(*roles):
            self.pieces.put(-piece)
        self.groups = [
            replace(each, integrand=replace(each.integrand, local=-each.integrand.local))
            if each.role in roles
            else each
            for each in self.groups
        ]


def _signed(term: Term, phase: complex) -> tuple[float, Term]:
    """The term's sign and the term, for a part with this phase. That of i·i joins the sign."""
    return (-term.sign, term) if phase == -1 else (term.sign, term.turned(phase))


def _flat(parts: tuple[tuple[np.ndarray, ...], ...]) -> list[np.ndarray]:
    return [dofs for part in parts for dofs in part]


def _by_component(term: Term, found: Trace) -> list[Node]:
    """The value of each component, from one for all, one for each, or one for each field."""
    count, nodes = len(_flat(term.dofs)), found.nodes
    if len(nodes) in (1, count):
        return list(nodes) * (count // len(nodes))
    keys = [each.payload for each in walk(nodes)]
    if any(isinstance(key, DataField) and key.jet and key.jet.entry for key in keys):
        raise ProblemError(
            f"{term.label} has {count} components, but its data field has {len(nodes)}: give a "
            "value for each field, with problem.field(values, field=...)"
        )
    return [root for root, part in zip(nodes, term.dofs, strict=True) for _ in part]


def _is_dof_vector(root: Node) -> bool:
    """Whether it is a given vector over the dofs, times any θ. That suits every element."""
    rest = scaled(root)[1]
    factors = rest.operands if rest.op.name == "MULTIPLY" else (rest,)
    keys = [each.payload for each in factors if "x" in each.uses]
    return len(keys) == 1 and isinstance(keys[0], DataField) and keys[0].is_dof_vector
