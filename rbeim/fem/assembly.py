"""Turn a definition into a system: lower every term, and give all tapes one layout."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rbeim import memory
from rbeim.errors import ProblemError
from rbeim.fem.definition import Definition, Reading, Term
from rbeim.fem.flows.multipliers import Constraints
from rbeim.fem.groups import MATRIX_ROLES, OUTPUT_ROLES, Group, Law, Peak, Role
from rbeim.fem.integrand import Integrand, is_constant_in_cells
from rbeim.fem.motions import Motions
from rbeim.fem.outputs.derived import add_field_probe, add_probe
from rbeim.fem.outputs.functionals import add_functional
from rbeim.fem.outputs.functions import TracedFunctional
from rbeim.fem.outputs.peaks import peak_sites
from rbeim.fem.outputs.reactions import Extension, add_reaction
from rbeim.fem.outputs.sites import Sites
from rbeim.fem.shapes.pull_back import PullBack
from rbeim.fem.space.places import Quadrature
from rbeim.fem.space.unknowns import nodal_fields
from rbeim.fem.system import Piece, System
from rbeim.fem.terms.conventions import normalise, overwritten_rows
from rbeim.fem.terms.grams import h1_matrix
from rbeim.fem.terms.jets import CellJets
from rbeim.fem.terms.laws import Flux
from rbeim.fem.terms.lowering import Lowering, Weighted
from rbeim.fem.terms.pieces import Affine
from rbeim.symbolic.coefficients import Trace
from rbeim.symbolic.expression import ONE, Inputs, Node, any_complex, may_jump
from rbeim.symbolic.points import Points, Selection
from rbeim.tape import Op, Tape


def _check_complete(definition: Definition) -> None:
    roles = {term.role for term in definition.terms}
    if not roles & set(MATRIX_ROLES) and not any(term.sign < 0 for term in definition.terms):
        raise ProblemError("the problem has no left-hand side: add one with problem.lhs")
    if (Role.MASS in roles) != (definition.evolution is not None):
        raise ProblemError("a time-dependent problem needs both problem.mass and problem.evolve")
    if definition.evolution and definition.setting.is_complex:
        raise ProblemError(
            "this problem has a complex term, and a complex problem must be steady. To run it in "
            "time, state its real and its imaginary part as two fields"
        )


@dataclass(frozen=True, eq=False)
class Lowered:
    """All the terms but the `reactions`, with the masks of the `fixed` dofs and of those that
    another solver has `overwritten`. `bound` holds the user's coercivity bound, if any."""

    work: Lowering
    fixed: np.ndarray
    overwritten: np.ndarray
    reactions: list[tuple[Term, Trace]]
    peaks: list[tuple[Term, Sites]]
    bound: list[Node]


def lower(
    definition: Definition,
    readings: tuple[Reading, ...],
    pull_back: PullBack | None,
    quadrature: bool | None,
) -> Lowered:
    """Nonlinear terms are kept whole for a `quadrature`, or are split; by default as suits them."""
    _check_complete(definition)
    bound = [] if definition.coercivity is None else [readings[-1].coefficient.nodes[0]]
    if any_complex(bound) or any(each.uses - {"mu"} for each in bound):
        raise ProblemError("the coercivity bound must be a real number or a function of mu alone")
    basis, size = definition.basis, definition.size
    work, unused = Lowering(definition, pull_back), np.zeros(size, dtype=bool)
    if basis is not None:  # a node in no cell is no unknown
        unused = np.bincount(basis.element_dofs.ravel(), minlength=size) == 0
    paired = [(t, each.coefficient) for t, each in zip(definition.terms, readings, strict=False)]
    peaks = []
    for term, found in paired:
        if term.role is Role.DERIVED:
            continue
        if term.peak is not None:
            peaks.append((term, peak_sites(definition, term, pull_back)))
            work.summaries.append({"term": term.label, "affine": 0, "rest": "peak"})
        elif term.probe is not None:
            add_probe(work, term)
        elif isinstance(term.form, TracedFunctional):
            add_functional(work, term, found)
        elif term.form is not None:
            work.add_form(term, found)
        elif term.array is not None:
            work.add_array(term, found)
        elif term.role is Role.INITIAL:
            work.add_values(term, found, unused.copy())
    work.settle(quadrature)
    fixed = unused.copy()
    for term, found in reversed(paired):
        if term.role is Role.BOUNDARY:
            work.add_values(term, found, fixed)
    has_matrices = any(sparse.issparse(term.array) for term in definition.terms)
    reactions = [(term, found) for term, found in paired if term.output and term.dofs]
    is_needed = has_matrices and reactions
    overwritten = overwritten_rows(work) if is_needed else np.zeros(size, dtype=bool)
    for name, probe in definition.probes.items():
        add_field_probe(work, name, probe)
    if fixed.all():
        raise ProblemError("every dof has a Dirichlet value, so there is nothing to solve for")
    if has_matrices:
        normalise(work, fixed)
    return Lowered(work, fixed, overwritten, reactions, peaks, bound)


def _of_cells(shapes: np.ndarray, cells: np.ndarray | None) -> np.ndarray:
    """Without `cells` it is the very array, so that it stays shared on its way to a worker."""
    return shapes if cells is None else shapes[:, :, cells]


def _data(inputs: Inputs, tape: Tape, points: Points, out: np.ndarray | None = None) -> np.ndarray:
    """With the rows that the tape reads filled in."""
    out = np.zeros((len(inputs.data), points.count)) if out is None else out
    for row in tape.reads(Op.DATA):
        out[row] = points.column(inputs.data[row])
    return out


def _groups(weighted: list[Weighted], inputs: Inputs, outputs: list[str]) -> list[Group]:
    """In their given order. Those of one term share their arrays of data and of shapes."""
    data: dict[Points, np.ndarray] = {}
    shapes: dict[Points, np.ndarray] = {}
    groups = []
    for each in weighted:
        points, places, term = each.points, each.places, each.term
        tape, stateful = inputs.tape([each.weight]), "u" in each.weight.uses
        data[points] = _data(inputs, tape, points, data.get(points))
        if stateful and points not in shapes:
            assert isinstance(places, Quadrature)
            shapes[points] = places.shapes(inputs.states)
        kept: Selection = slice(None)
        if each.cells is not None:
            kept = np.arange(points.count).reshape(points.shape)[each.cells].ravel()
        groups.append(
            Group(
                role=each.role,
                tape=tape,
                integrand=each.integrand,
                data=data[points] if each.cells is None else data[points][:, kept],
                points=places.coordinates[:, kept],
                measure=places.measure[kept],
                shapes=_of_cells(shapes[points], each.cells) if stateful else None,
                label=term.label,
                output=outputs.index(term.output) if term.output else 0,
                jumps=may_jump([each.weight]),
                phase=term.phase,
            )
        )
    return list(map(_with_one_point_a_cell, groups))


def _with_one_point_a_cell(group: Group) -> Group:
    """If the weight is the same all over each cell, as that of a map of linear simplices is."""
    cells, points = shape = group.integrand.shape
    read = (group.data[row].reshape(shape) for row in group.tape.reads(Op.DATA))
    if group.stateful or points == 1 or not all(map(is_constant_in_cells, read)):
        return group
    return replace(
        group,
        integrand=group.integrand.summed(np.ones(shape)),
        data=group.data[:, ::points].copy(),
        points=group.points.reshape(-1, *shape).mean(axis=2),
        measure=group.measure.reshape(cells, points).sum(axis=1),
    )


def _law(flux: Flux, roots: list[Node], inputs: Inputs) -> Law:
    places, tape, tests = flux.places, inputs.tape(roots).ending_in_results(), list(flux.components)
    basis, label = places.basis, " and ".join(term.label for term in flux.terms)
    shape = (*basis.dx.shape, len(inputs.states), basis.Nbfun)
    memory.require(memory.NUMBER_BYTES * math.prod(shape), f"the basis functions under {label}")
    jets, kinds = np.empty(shape), [jet[:2] for jet in tests]
    for index, jet in enumerate(inputs.states):
        jets[:, :, index] = places.shapes([jet])[0].transpose(1, 2, 0)
    return Law(
        role=Role.LAW,
        tape=tape,
        integrand=Integrand(np.empty((basis.Nbfun, 0, 0)), basis.element_dofs, int(basis.N)),
        data=_data(inputs, tape, flux.points),
        points=places.coordinates,
        measure=places.measure,
        shapes=None,
        label=label,
        jumps=may_jump(list(flux.components.values())),
        jets=CellJets(jets, basis.element_dofs, int(basis.N), places.measure),
        tests=np.array([inputs.states.index(jet) for jet in tests]),
        diffusive=np.array([-1 if kind[1] == "value" else kinds.index(kind) for kind in kinds]),
    )


def _peak(term: Term, sites: Sites, inputs: Inputs, outputs: list[str]) -> Peak:
    tape, count = inputs.tape(sites.roots), sites.means.shape[1]
    data = np.zeros((len(inputs.data), count))
    for row in tape.reads(Op.DATA):
        data[row] = inputs.data[row].values
    return Peak(
        role=Role.PEAK,
        tape=tape,
        integrand=Integrand(np.empty((0, 0, 0)), np.empty((0, 0), dtype=int), sites.dofs),
        data=data,
        points=sites.coordinates,
        measure=np.ones(count),
        shapes=None,
        label=term.label,
        output=outputs.index(term.output),
        jets=sites.jet_matrix(inputs.states),
        means=sites.means,
    )


def system_of(lowered: Lowered, extension: Extension | None, constraints: Constraints) -> System:
    """The reactions sum over the fixed dofs alone, or with the weights of an `extension`.

    Of a complex problem these are the halves, which `waves.real_form` joins.
    """
    work, fixed, bound = lowered.work.copy(), lowered.fixed, lowered.bound
    definition = work.definition
    basis, setting, outputs = definition.basis, definition.setting, definition.outputs
    for term, found in lowered.reactions:
        add_reaction(work, term, found, fixed, lowered.overwritten, extension)
    gauged = {each.name for each in (*constraints.gauges.members, *constraints.gauges.occasional)}
    for number, field in enumerate(definition.fields):
        if field.name in gauged:
            work.add_mean(number)
    given = {each.output for each in work.pieces} | {each.term.output for each in work.groups}
    for name in outputs:
        if name not in given and all(term.output != name for term, _ in lowered.peaks):
            work.pieces.add(Affine(Role.OUTPUT, ONE, np.zeros(definition.size), name, output=name))
    weights: list[tuple[Role, Node]] = [(piece.role, piece.theta) for piece in work.pieces]
    weights += [(Role.LAW, theta) for each in work.quadratics for theta in each.thetas]
    thetas = [*(theta for _, theta in weights), *bound, *([ONE] if constraints.shares else [])]
    factors = {theta: index for index, theta in enumerate(dict.fromkeys(thetas))}
    work.groups.sort(key=lambda each: ("u" not in each.weight.uses, each.role in OUTPUT_ROLES))
    fluxes = {flux: flux.roots() for flux in work.fluxes.values()}
    for flux, roots in fluxes.items():
        weights += [(Role.LAW, root) for root in (*roots, *map(setting.state, flux.components))]
    weights += [(group.role, group.weight) for group in work.groups]
    weights += [(each.role, each.selection) for each in work.tensors]
    weights += [(Role.PEAK, sites.roots[0]) for _, sites in lowered.peaks]
    inputs = Inputs([*(weight for _, weight in weights), *bound], setting.space.dimension)
    found_groups = [
        *(_law(flux, roots, inputs) for flux, roots in fluxes.items()),
        *_groups(work.groups, inputs, outputs),
        *(each.group(inputs) for each in work.tensors),
        *(_peak(term, sites, inputs, outputs) for term, sites in lowered.peaks),
    ]
    groups = tuple(sorted(found_groups, key=lambda each: not each.stateful))
    if basis is None:
        h1 = sparse.eye_array(definition.size, format="csr")
    else:
        h1 = h1_matrix(basis) if work.quadratics or any(each.nonlinear for each in groups) else None
    free = np.flatnonzero(~fixed)
    system = System(
        space=setting.space,
        size=definition.size,
        free=free,
        factors=inputs.tape(list(factors)),
        externals=inputs.externals,
        pieces=tuple(
            Piece(
                each.role,
                factors[each.theta],
                each.value,
                each.label,
                each.sign,
                outputs.index(each.output) if each.output else 0,
                summands=each.summands,
                magnitude=each.magnitude,
                phase=each.phase,
            )
            for each in work.pieces
        ),
        groups=groups,
        outputs=tuple(outputs),
        coercivity=factors[bound[0]] if bound else None,
        evolution=definition.evolution,
        timed=frozenset(role for role, weight in weights if "t" in weight.uses),
        terms=tuple(work.summaries),
        spatial_dimension=setting.dimension,
        components=setting.components,
        fields=definition.fields,
        motions=Motions(nodal_fields(basis, definition.fields), free, definition.size),
        trilinears=tuple(
            replace(each.form, factors=np.array([factors[theta] for theta in each.thetas]))
            for each in work.quadratics
        ),
        multipliers=constraints.shares,
        gauges=constraints.gauges,
        unity=factors[ONE] if constraints.shares else None,
        fixed_stiffness=not any(role is Role.STIFFNESS and w.uses for role, w in weights),
        finite_strain=work.finite_strain,
        shape=work.pull_back.motion.shape if work.pull_back else None,
        h1=h1,
        solver=definition.solver,
    )
    if not any(map(system.has, (Role.LOAD, Role.LAW, Role.BOUNDARY, Role.INITIAL))):
        raise ProblemError(
            "the problem has no load, so its solution is zero: "
            "add a source with problem.rhs, or a Dirichlet value that is not zero"
        )
    return system
