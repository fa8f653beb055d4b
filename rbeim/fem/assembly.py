"""Turn a definition into a system: check, split and assemble every term."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import skfem

from rbeim.errors import ProblemError
from rbeim.fem.definition import Definition, Term
from rbeim.fem.integrand import Integrand, definiteness, evaluate_form, nodal
from rbeim.fem.space.regions import Nodes, Quadrature, data_at, dof_names, restricted
from rbeim.fem.system import Group, Piece, Role, System
from rbeim.symbolic import coefficients
from rbeim.symbolic.coefficients import Trace
from rbeim.symbolic.expression import ONE, ZERO, Inputs, Node, walk
from rbeim.symbolic.splitting import Pairs, split
from rbeim.tape import Op

_STEPS = (Op.LESS, Op.LESS_EQUAL, Op.EQUAL, Op.SIGN, Op.FLOOR, Op.RINT, Op.REMAINDER)
_SAMPLES = 48
_SAMPLED_POINTS = 256


def h1_matrix(basis: Any) -> Any:
    """The Gram matrix of the values and of the first derivatives that the element has."""

    def contract(left: Any, right: Any) -> np.ndarray:
        return (np.asarray(left) * right).reshape(-1, *basis.dx.shape).sum(axis=0)

    def form(*fields: Any) -> Any:
        count = len(fields) // 2
        result = 0.0
        for u, v in zip(fields[:count], fields[count:-1], strict=True):
            names = [name for name in ("grad", "div", "curl") if getattr(u, name) is not None]
            result += contract(u, v)
            result += sum(contract(getattr(u, name), getattr(v, name)) for name in names[:1])
        return result

    return constant_matrix(skfem.BilinearForm(form), basis, "the H1 product")


def constant_matrix(form: Any, basis: Any, label: str) -> Any:
    integrand = evaluate_form(form, basis, label, summed=True)
    return integrand.gathered(integrand.local[..., 0])


def _check_shape(definition: Definition, traces: tuple[Trace, ...]) -> None:
    """Refuse what is incomplete, or reads an argument that makes no sense in its place."""
    roles = {term.role for term in definition.terms}
    if not roles & {Role.STIFFNESS, Role.MASS} and not any(t.sign < 0 for t in definition.terms):
        raise ProblemError("the problem has no left-hand side: add one with problem.lhs")
    if (Role.MASS in roles) != (definition.evolution is not None):
        raise ProblemError("a time-dependent problem needs both problem.mass and problem.evolve")
    for term, found in zip(definition.terms, traces, strict=False):
        uses = frozenset().union(*(each.uses for each in found.nodes))
        if "t" in uses and (definition.evolution is None or term.role is Role.MASS):
            cause = "a capacity cannot" if term.role is Role.MASS else "the problem is steady"
            raise ProblemError(f"the coefficient of {term.label} depends on t, but {cause}")
        if "u" in uses and term.role not in (Role.STIFFNESS, Role.LOAD):
            raise ProblemError(
                f"the coefficient of {term.label} takes u, which only lhs and rhs terms can"
            )
    if definition.coercivity is not None and traces[-1].nodes[0].uses - {"mu"}:
        raise ProblemError("the coercivity bound must be a number or a function of mu alone")


class _Assembler:
    def __init__(self, definition: Definition, traces: tuple[Trace, ...]) -> None:
        self.definition, self.basis = definition, definition.basis
        self.space = definition.setting.space
        self.inputs = Inputs([each for t in traces for each in t.nodes], self.space.dimension)
        self.factors: dict[Node, int] = {}
        self.pieces: dict[tuple[Role, str, Node], Piece] = {}
        self.groups: list[Group] = []
        self.timed: set[Role] = set()
        self.parametric: set[Role] = set()
        self.summaries: list[dict[str, Any]] = []
        self.generator = np.random.default_rng(0)
        box = self.space.box
        rows = np.vstack([box.random(_SAMPLES, self.generator), box.corners(16, self.generator)])
        end = definition.evolution.end if definition.evolution else 0.0
        self.samples = np.column_stack([rows, end * self.generator.random(len(rows))])

    def factor(self, theta: Node) -> int:
        return self.factors.setdefault(theta, len(self.factors))

    def values(self, roots: list[Node], point: np.ndarray, data: np.ndarray) -> np.ndarray:
        return self.inputs.tape(roots).values(point, self.inputs.externals, data)

    def is_accurate(self, data: np.ndarray, whole: Node, pairs: Pairs) -> bool:
        """Whether an expansion neither cancels nor overflows, at a sample of inputs."""
        tape = self.inputs.tape([whole, *(part for pair in pairs for part in pair)])
        for point in self.samples:
            values = tape.values(point, self.inputs.externals, data)
            if np.abs(values[1:]).max(initial=0) > 1e100:
                return False
            with np.errstate(all="ignore"):
                gap = np.abs((values[1::2] * values[2::2]).sum(axis=0) - values[0]).max()
                if not gap <= 1e-11 * np.abs(values[0]).max() and np.isfinite(values[0]).all():
                    return False
        return True

    def add_piece(self, term: Term, theta: Node, value: Any, sign: int = 0) -> None:
        """Pieces of one role with the same θ are summed."""
        key = term.role, term.output, theta
        if (old := self.pieces.get(key)) is not None:
            sign = sign if sign == old.sign else 0
            self.pieces[key] = replace(old, value=old.value + value, sign=sign)
        elif term.role is Role.OUTPUT or (theta is not ZERO and abs(value).max() > 0):
            factor = self.factor(theta)
            self.pieces[key] = Piece(term.role, factor, value, term.label, sign, self.output(term))

    def output(self, term: Term) -> int:
        return self.definition.outputs.index(term.output) if term.output else 0

    def add(self, term: Term, found: Trace, root: Node, places: Quadrature | Nodes) -> None:
        inputs, setting = self.inputs, self.definition.setting
        wanted = inputs.tape(list(found.nodes)).reads(Op.DATA)
        data = (
            data_at(places, inputs.data, wanted) if wanted else np.empty((0, len(places.measure)))
        )
        chosen = self.generator.integers(data.shape[1], size=_SAMPLED_POINTS)
        if callable(term.coefficient) or isinstance(term.coefficient, list | tuple):
            columns = dict(zip(inputs.data, data[:, chosen], strict=False))
            columns |= dict(enumerate(places.points[:, chosen]))
            coefficients.check(term.coefficient, found, setting, term.label, self.samples, columns)
        parts = split(root, partial(self.is_accurate, data[:, chosen]))
        summed = "x" not in root.uses and parts.rest is None and isinstance(places, Quadrature)
        if isinstance(places, Nodes):
            integrand = nodal(places.dofs, self.basis.N)
        else:
            integrand = evaluate_form(term.form, places.basis, term.label, summed=summed)
        if term.sign != 1:
            integrand = replace(integrand, local=term.sign * integrand.local)
        for shape, theta in parts.pairs:
            here = np.empty((0, integrand.dofs.shape[1])) if summed else data
            weight = self.values([shape], self.samples[0], here)[0]
            if not np.isfinite(weight).all():
                x = places.points[:, np.argmin(np.isfinite(weight))].tolist()
                raise ProblemError(f"the coefficient of {term.label} is not finite at x={x}")
            blocks = integrand.cellwise(weight)
            sign = definiteness(blocks) if integrand.bilinear else 0
            self.add_piece(term, theta, integrand.gathered(blocks), sign)
        if parts.rest is not None:
            self.add_group(term, parts.rest, places, integrand, data)
        if root.uses - {"x"}:
            self.parametric.add(term.role)
        if "t" in root.uses:
            self.timed.add(term.role)
        rest = "" if parts.rest is None else "nonlinear" if "u" in root.uses else "non-affine"
        self.summaries.append({"term": term.label, "affine": len(parts.pairs), "rest": rest})

    def add_group(
        self, term: Term, rest: Node, places: Any, integrand: Integrand, data: np.ndarray
    ) -> None:
        shapes = places.shapes(self.inputs.states) if "u" in rest.uses else None
        jumps = any(each.op in _STEPS and each.uses > {"x"} for each in walk([rest]))
        if not len(data):
            data = np.zeros((len(self.inputs.data), data.shape[1]))
        self.groups.append(
            Group(
                term.role, self.inputs.tape([rest]), integrand, data,
                places.points, places.measure, shapes, term.label, self.output(term), jumps,
            )
        )  # fmt: skip

    def add_nodal(self, term: Term, found: Trace, taken: np.ndarray) -> None:
        """Values at the dofs that no later condition has taken."""
        roots = found.nodes * (len(term.dofs) // len(found.nodes))
        for dofs, root in zip(term.dofs, roots, strict=True):
            dofs = dofs[~taken[dofs]]
            taken[dofs] = True
            if root is ZERO or not len(dofs):
                continue
            placed = np.isfinite(self.basis.doflocs[:, dofs]).all(axis=0)
            if "x" not in root.uses:  # a constant has no part in the modes of a hierarchical basis
                dofs, placed = dofs[placed], placed[placed]
            names = set(np.where(placed, dof_names(self.basis)[dofs], "modes"))
            if any(name.rstrip("0123456789").rstrip("^") != "u" for name in names):
                raise ProblemError(
                    f"{term.label} needs dofs that are point values, but this element has "
                    f"{', '.join(sorted(names))}; use a nodal element"
                )
            self.add(term, found, root, Nodes(self.basis, dofs))


def assemble(definition: Definition, traces: tuple[Trace, ...]) -> System:
    _check_shape(definition, traces)
    basis = definition.basis
    work = _Assembler(definition, traces)
    # A node in no cell is no unknown.
    unused = np.bincount(basis.element_dofs.ravel(), minlength=basis.N) == 0
    fixed = unused.copy()
    paired = list(zip(definition.terms, traces, strict=False))
    for term, found in paired:
        if term.form is not None:
            places = Quadrature(restricted(basis, term.cells, term.facets))
            work.add(term, found, found.nodes[0], places)
        elif term.role is Role.INITIAL:
            work.add_nodal(term, found, unused.copy())
    for term, found in reversed(paired):
        if term.role is Role.BOUNDARY:
            work.add_nodal(term, found, fixed)
    for name, vector in definition.probes.items():
        work.add_piece(Term(Role.OUTPUT, f"probe {name!r}", 1.0, output=name), ONE, vector)
    if fixed.all():
        raise ProblemError("every dof has a Dirichlet value, so there is nothing to solve for")
    coercivity = None if definition.coercivity is None else work.factor(traces[-1].nodes[0])
    groups = sorted(work.groups, key=lambda group: not group.nonlinear)
    system = System(
        space=work.space,
        size=int(basis.N),
        free=np.flatnonzero(~fixed),
        factors=work.inputs.tape(list(work.factors)),
        externals=work.inputs.externals,
        pieces=tuple(work.pieces.values()),
        groups=tuple(groups),
        outputs=tuple(definition.outputs),
        coercivity=coercivity,
        evolution=definition.evolution,
        timed=frozenset(work.timed),
        terms=tuple(work.summaries),
        spatial_dimension=definition.setting.dimension,
        components=definition.setting.components,
        fields=definition.fields,
        fixed_stiffness=Role.STIFFNESS not in work.parametric,
        h1=h1_matrix(basis) if any(group.nonlinear for group in groups) else None,
        solver=definition.solver,
    )
    if not any(map(system.has, (Role.LOAD, Role.BOUNDARY, Role.INITIAL))):
        raise ProblemError(
            "the problem has no load, so its solution is zero: "
            "add a source with problem.rhs, or a Dirichlet value that is not zero"
        )
    return system
