"""Turn a definition into a system: lower every term, and give all tapes one layout."""

import numpy as np
from scipy import sparse

from rbeim.errors import ProblemError
from rbeim.fem.definition import Definition, Reading
from rbeim.fem.motions import Motions
from rbeim.fem.outputs.derived import add_probe
from rbeim.fem.outputs.functionals import add_functional
from rbeim.fem.outputs.functions import TracedFunctional
from rbeim.fem.outputs.reactions import add_reaction
from rbeim.fem.space.places import Quadrature
from rbeim.fem.space.unknowns import nodal_fields
from rbeim.fem.system import MATRIX_ROLES, OUTPUT_ROLES, Group, Piece, Role, System
from rbeim.fem.terms.conventions import normalise, overwritten_rows
from rbeim.fem.terms.grams import h1_matrix
from rbeim.fem.terms.lowering import Lowering, Weighted
from rbeim.fem.terms.pieces import Affine
from rbeim.symbolic.expression import ONE, STEPS, Inputs, Node, walk
from rbeim.symbolic.points import Points, Selection
from rbeim.tape import Op


def _check_complete(definition: Definition) -> None:
    roles = {term.role for term in definition.terms}
    if not roles & set(MATRIX_ROLES) and not any(term.sign < 0 for term in definition.terms):
        raise ProblemError("the problem has no left-hand side: add one with problem.lhs")
    if (Role.MASS in roles) != (definition.evolution is not None):
        raise ProblemError("a time-dependent problem needs both problem.mass and problem.evolve")


def _lowered(definition: Definition, readings: tuple[Reading, ...]) -> tuple[Lowering, np.ndarray]:
    """All the terms, and the mask of the fixed dofs."""
    basis, size = definition.basis, definition.size
    work, unused = Lowering(definition), np.zeros(size, dtype=bool)
    if basis is not None:  # a node in no cell is no unknown
        unused = np.bincount(basis.element_dofs.ravel(), minlength=size) == 0
    paired = [(t, each.coefficient) for t, each in zip(definition.terms, readings, strict=False)]
    for term, found in paired:
        if term.role is Role.DERIVED:
            continue
        if term.probe is not None:
            add_probe(work, term)
        elif isinstance(term.form, TracedFunctional):
            add_functional(work, term, found)
        elif term.form is not None:
            work.add_form(term, found)
        elif term.array is not None:
            work.add_array(term, found)
        elif term.role is Role.INITIAL:
            work.add_values(term, found, unused.copy())
    fixed = unused.copy()
    for term, found in reversed(paired):
        if term.role is Role.BOUNDARY:
            work.add_values(term, found, fixed)
    has_matrices = any(sparse.issparse(term.array) for term in definition.terms)
    for term, found in paired:
        if term.output and term.dofs:
            overwritten = overwritten_rows(work) if has_matrices else np.zeros(size, dtype=bool)
            add_reaction(work, term, found, fixed, overwritten)
    for name, vector in definition.probes.items():
        work.pieces.add(Affine(Role.OUTPUT, ONE, vector, f"probe {name!r}", output=name))
    for name in set(definition.outputs) - {each.output for each in work.pieces}:
        if not any(group.term.output == name for group in work.groups):
            work.pieces.add(Affine(Role.OUTPUT, ONE, np.zeros(size), name, output=name))
    if fixed.all():
        raise ProblemError("every dof has a Dirichlet value, so there is nothing to solve for")
    if has_matrices:
        normalise(work, fixed)
    return work, fixed


def _of_cells(shapes: np.ndarray, cells: np.ndarray | None) -> np.ndarray:
    """Without `cells` it is the very array, so that it stays shared on its way to a worker."""
    return shapes if cells is None else shapes[:, :, cells]


def _groups(weighted: list[Weighted], inputs: Inputs, outputs: list[str]) -> tuple[Group, ...]:
    """In their given order. Those of one term share their arrays of data and of shapes."""
    data: dict[Points, np.ndarray] = {}
    shapes: dict[Points, np.ndarray] = {}
    groups = []
    for each in weighted:
        points, places, term = each.points, each.places, each.term
        tape, stateful = inputs.tape([each.weight]), "u" in each.weight.uses
        if points not in data:
            data[points] = np.zeros((len(inputs.data), points.count))
        for row in tape.reads(Op.DATA):
            data[points][row] = points.column(inputs.data[row])
        if stateful and points not in shapes:
            assert isinstance(places, Quadrature)
            shapes[points] = places.shapes(inputs.states)
        steps = (part for part in walk([each.weight]) if part.op in (*STEPS, Op.REMAINDER))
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
                jumps=any(step.uses > {"x"} for step in steps),
            )
        )
    return tuple(groups)


def assemble(definition: Definition, readings: tuple[Reading, ...]) -> System:
    _check_complete(definition)
    basis, setting, outputs = definition.basis, definition.setting, definition.outputs
    bound = [] if definition.coercivity is None else [readings[-1].coefficient.nodes[0]]
    if any(each.uses - {"mu"} for each in bound):
        raise ProblemError("the coercivity bound must be a number or a function of mu alone")
    work, fixed = _lowered(definition, readings)
    weights: list[tuple[Role, Node]] = [(piece.role, piece.theta) for piece in work.pieces]
    factors = {
        theta: i for i, theta in enumerate(dict.fromkeys([*(w for _, w in weights), *bound]))
    }
    work.groups.sort(key=lambda each: ("u" not in each.weight.uses, each.role in OUTPUT_ROLES))
    weights += [(group.role, group.weight) for group in work.groups]
    inputs = Inputs([*(weight for _, weight in weights), *bound], setting.space.dimension)
    groups = _groups(work.groups, inputs, outputs)
    if basis is None:
        h1 = sparse.eye_array(definition.size, format="csr")
    else:
        h1 = h1_matrix(basis) if any(group.nonlinear for group in groups) else None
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
        fixed_stiffness=not any(role is Role.STIFFNESS and w.uses for role, w in weights),
        h1=h1,
        solver=definition.solver,
    )
    if not any(map(system.has, (Role.LOAD, Role.BOUNDARY, Role.INITIAL))):
        raise ProblemError(
            "the problem has no load, so its solution is zero: "
            "add a source with problem.rhs, or a Dirichlet value that is not zero"
        )
    return system
