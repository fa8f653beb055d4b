"""The full-order model: the assembled system with its norm and its stability constants."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rbeim.errors import RbeimWarning
from rbeim.fem.groups import MATRIX_ROLES, Role
from rbeim.fem.norms import InnerProduct, Unfactorised
from rbeim.fem.system import Piece, System, at
from rbeim.fem.waves.resonance import may_resonate
from rbeim.linalg.orthogonal import OrthonormalRows
from rbeim.linalg.symmetry import is_symmetric
from rbeim.memory import TooLargeError
from rbeim.offline.certification.bounds import NoProofError
from rbeim.offline.certification.coercivity import NO_BOUND
from rbeim.offline.certification.coupling import Constants, block_norms, constants
from rbeim.offline.certification.enclosures.patches import Enclosures
from rbeim.offline.certification.round_off import RoundOff
from rbeim.offline.flows.brezzi import saddle_constants
from rbeim.offline.flows.natural_norm import NaturalNorm
from rbeim.offline.options import Options
from rbeim.offline.waves.complex_basis import ComplexRows
from rbeim.offline.waves.inf_sup import inf_sup_constants
from rbeim.online.engine import Engine, Reduced
from rbeim.online.kernels.data.layout import Cell, Dual, Frame, Stability, no_inf_sup
from rbeim.parameters import Partition

SKETCH_ROWS = 32


@dataclass(frozen=True, eq=False)
class FullOrderModel:
    """What every cell of a build is reduced from. It goes to each worker once.

    `norm` is the problem's inner product. `frame` and `stabilities` are the parts of the reduced
    model that all cells share, as are the `quadratic_norms` of the outputs' quadratic pieces.
    A certified saddle point measures the residual of its constraint in a `natural` norm.
    `no_proof` says why there is no bound, if that is known. `drawn` are sketches that were drawn
    beforehand, of which the first is in use. With `enclosures` its constants are proven although it
    has groups, and each cell is proven once it has been trained on a sketch.
    """

    system: System
    norm: InnerProduct
    round_off: RoundOff
    options: Options
    frame: Frame
    stabilities: tuple[Stability, ...]
    quadratic_norms: np.ndarray
    natural: NaturalNorm | None
    no_proof: str = ""
    drawn: tuple[np.ndarray, ...] = ()
    enclosures: Enclosures | None = None

    @property
    def has_whole_residual(self) -> bool:
        """Whether a projection measures the residual's dual norm itself, and not a sketch."""
        return bool(self.frame.exact) and self.enclosures is None

    def span(self) -> OrthonormalRows:
        """An empty basis over the free dofs."""
        return (ComplexRows if self.system.halves else OrthonormalRows)(self.product.restricted)

    @property
    def product(self) -> InnerProduct:
        """The norm without any coupling between fields. Bases and residuals are measured in it."""
        return self.norm.decoupled

    def engine(self, cell: Cell, duals: tuple[Dual, ...] = ()) -> Engine:
        reduced = Reduced(self.frame, self.stabilities, (cell,), (duals,))
        return Engine(reduced, self.system.externals)

    def reduced(
        self, partition: Partition, cells: list[Cell], duals: list[tuple[Dual, ...]]
    ) -> Reduced:
        frame = replace(self.frame, nodes=partition.nodes, thresholds=partition.thresholds)
        return Reduced(frame, self.stabilities, tuple(cells), tuple(duals) if any(duals) else ())

    @cached_property
    def masks(self) -> np.ndarray:
        """Which free dofs belong to each field, as (fields, free dofs)."""
        return self.norm.labels[self.system.free] == np.arange(self.norm.fields)[:, None]

    def fields_of(self, rows: np.ndarray) -> np.ndarray:
        """The field of each row over the free dofs, for rows that lie in one field each."""
        return self.norm.labels[self.system.free[np.abs(rows).argmax(axis=1)]]

    def draw_sketches(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Each has, for each field, Gaussian rows S with E‖Sr‖² = ‖r_f‖² in the dual norm."""
        noise = self.product.factor.white_noise(count * SKETCH_ROWS, generator).T
        return tuple(
            self.system.gauges.centred(np.vstack([rows * mask for mask in self.masks]))
            for rows in np.split(noise / np.sqrt(SKETCH_ROWS), count)
        )

    @cached_property
    def sketch(self) -> np.ndarray:
        """The rows that a model without a proof tests its residual with."""
        generator = np.random.default_rng([self.options.seed, 1])
        return (self.drawn or self.draw_sketches(1, generator))[0]

    def redrawn(self, generator: np.random.Generator) -> "FullOrderModel":
        """The same with a new sketch; but itself, if it has no factor and none left in `drawn`."""
        if len(self.drawn) > 1:
            return replace(self, drawn=self.drawn[1:])
        if isinstance(self.product.factor, Unfactorised):
            return self
        return replace(self, drawn=self.draw_sketches(1, generator))

    @cached_property
    def excesses(self) -> np.ndarray:
        """For each field, how many times its dual norm a residual may measure."""
        found = np.ones(self.norm.fields)
        if self.natural:
            found[self.natural.field] = self.natural.excess
        return found

    def tests(self, basis: np.ndarray) -> np.ndarray:
        """What the equations are tested with, for a basis as rows over all dofs.

        Under a gauge a multiplier's test functions have no mean, so that they see no net flux.
        """
        if not self.system.gauges:
            return basis
        tests = basis.copy()
        tests[:, self.system.free] = self.system.gauges.centred(basis[:, self.system.free])
        return tests

    def mean_terms(self, means: np.ndarray, trial: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """In place of that net flux, the equation of each gauge, as (means, trial, basis).

        All three are rows over all dofs.
        """
        terms = np.zeros((len(means), len(trial), len(basis)))
        for each in self.system.gauges.members:
            integrals = each.stiffness * means[:, each.dofs] @ trial[:, each.dofs].T
            terms += np.multiply.outer(integrals, basis[:, each.dofs] @ each.weights)
        return terms

    def evaluated_states(
        self, row: np.ndarray, u: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """The points and the states of a solution at which the equation is evaluated.

        Backward Euler never evaluates it at the initial state.
        """
        evolution = self.system.evolution
        if evolution is None:
            return [(at(row), u)]
        steps = [(at(row, time), state) for time, state in zip(evolution.times, u, strict=True)]
        return steps[evolution.implicitness == 1 :]

    def homogeneous(self, u: np.ndarray) -> np.ndarray:
        """The free dofs of a solution, less its harmonic lifting: one row per step from 1 on."""
        states = u[1:] if u.ndim == 2 else u[None]
        free = self.system.free
        if not self.system.has(Role.BOUNDARY):
            return states[:, free]
        return states[:, free] - self.product.lifted(states)[:, free]


def _ratio(product: InnerProduct, left: Piece, right: Piece) -> float | None:
    """κ with left = κ·right on the free dofs, if there is one.

    Units must not matter, so each entry is scaled by the norm and each field is held by itself.
    """
    scales, labels = product.restricted.diagonal() ** -0.5, product.labels[product.free]
    a, b = scales * left.value[product.free], scales * right.value[product.free]
    ratio = a @ b / (b @ b) if b.any() else 0.0
    gaps, sizes = np.zeros((2, product.fields))
    np.maximum.at(gaps, labels, np.abs(a - ratio * b))
    np.maximum.at(sizes, labels, np.abs(a))
    return float(ratio) if (gaps <= 1e-14 * sizes).all() else None


def _is_compliant(system: System, product: InnerProduct, output: int) -> bool:
    """Whether the output is a multiple of the load at every parameter."""
    loads = {piece.factor: piece for piece in system.of(Role.LOAD)}
    terms = {piece.factor: piece for piece in system.of(Role.OUTPUT) if piece.output == output}
    others = (*system.of(Role.CONSTANT), *system.of(Role.RATE), *system.of(Role.QUADRATIC))
    if not loads or system.has(Role.BOUNDARY) or any(each.output == output for each in others):
        return False
    first = next(iter(loads.values()))
    if all(_ratio(product, each, first) is not None for each in (*loads.values(), *terms.values())):
        return True
    if loads.keys() != terms.keys():
        return False
    ratios = np.array([_ratio(product, terms[key], loads[key]) for key in loads], dtype=float)
    return bool(np.ptp(ratios) <= 1e-14 * np.abs(ratios).max())


def _is_symmetric(system: System) -> bool:
    forms = [group.integrand for group in system.groups if group.role in MATRIX_ROLES]
    return (
        not (system.nonlinear or system.gauges)
        and all(is_symmetric(piece.value) for piece in system.pieces if piece.role in MATRIX_ROLES)
        and all(form.is_symmetric() for form in forms)
    )


def frame_of(system: System, product: InnerProduct, proof: Constants | None) -> Frame:
    exact, fields = proof is not None, len(system.fields)
    tapes = [system.factors, *(group.tape for group in system.groups)]
    ends = np.cumsum([[0, 0], *([len(t.code), len(t.constants)] for t in tapes)], axis=0)
    evolution, box, whole = system.evolution, system.space.box, Partition()
    symmetric = _is_symmetric(system)
    outputs = range(len(system.outputs))
    saddle: dict[str, Any] = {
        "inf_sup": 0.0,
        "level_weight": 0.0,
        "penalties": np.zeros((2, 0)),
        "mean_rows": np.zeros((0, 0)),
        **dict.fromkeys(("saddle", "penalty_factors", "mean_factors"), np.zeros(0, np.int64)),
    }
    waves: dict[str, Any] = no_inf_sup() | {"resonant": int(not exact and may_resonate(system))}
    has_energy = exact and symmetric and not system.multipliers
    return Frame(
        **saddle | waves | ((proof and proof.frame) or {}),
        parts=system.parts,
        constrained=np.isin(
            range(fields), list(system.multipliers) or range(fields), invert=True
        ).astype(np.int64),
        imaginary=system.imaginary,
        quadratic=int(bool(system.trilinears)),
        nonlinear=sum(group.nonlinear for group in system.groups),
        stateful=sum(group.stateful for group in system.groups),
        blockwise=int(proof is not None and proof.blockwise),
        symmetric=int(symmetric),
        exact=int(exact),
        steps=evolution.steps if evolution else 0,
        step=evolution.step if evolution else 0.0,
        implicitness=evolution.implicitness if evolution else 1.0,
        timed=int(bool(system.timed)),
        timed_stiffness=int(Role.STIFFNESS in system.timed),
        low=box.low,
        high=box.high,
        logarithmic=box.logarithmic.astype(np.int64),
        nodes=whole.nodes,
        thresholds=whole.thresholds,
        code=np.vstack([tape.code for tape in tapes]),
        constants=np.concatenate([tape.constants for tape in tapes]),
        tapes=np.column_stack([ends[:-1, 0], ends[1:, 0], ends[:-1, 1], ends[1:, 1]]),
        factors=system.factors.results,
        compliant=np.array(
            [has_energy and _is_compliant(system, product, i) for i in outputs], np.int64
        ),
        components=np.array([len(group.tape.results) for group in system.groups], np.int64),
        peaks=np.array([group.role is Role.PEAK for group in system.groups], np.int64),
        couplings=proof.couplings if proof else np.zeros((0, fields, fields)),
        coupling_factors=np.array(
            [piece.factor for piece in system.of(Role.STIFFNESS) if exact], np.int64
        ),
    )


def _quadratic_norms(system: System, product: InnerProduct, round_off: RoundOff) -> np.ndarray:
    """Where no factor can prove them, the far coarser bounds from the entries' sizes serve."""
    pieces = system.of(Role.QUADRATIC)
    try:
        norms = [block_norms(piece.value, product, diagonal=True) for piece in pieces]
    except TooLargeError:
        norms = [round_off.block_norms(piece.value) for piece in pieces]
    return np.reshape(norms, (-1, product.fields, product.fields))


def _proof(
    system: System, norm: InnerProduct, round_off: RoundOff, generator: np.random.Generator
) -> Constants | None:
    """Raises NoProofError where a wave problem has none."""
    proof = None
    if system.halves is None:
        proof = saddle_constants(system, norm.decoupled, round_off, generator)
        proof = proof or constants(system, norm, round_off, generator)
    if proof is None and (system.halves or may_resonate(system)):
        return inf_sup_constants(system, norm, round_off, generator)
    return proof


def prepare(system: System, norm: InnerProduct, options: Options) -> FullOrderModel:
    """Find the constants of a proven bound, if the problem is of a kind that can have one."""
    evolution, product, proof, no_proof = system.evolution, norm.decoupled, None, ""
    provable = not (system.groups or system.trilinears)
    provable &= evolution is None or evolution.implicitness == 1
    generator = np.random.default_rng([options.seed, 0])
    if not provable and (system.halves or may_resonate(system)):
        no_proof = f"{system.groups[0].label} is not affine in the parameters"
    try:
        round_off = RoundOff(product, proven=provable)
        proof = _proof(system, norm, round_off, generator) if provable else None
    except NoProofError as reason:
        no_proof = str(reason)
    except TooLargeError as refusal:
        if not provable:
            raise
        message = f"the model will give estimates, since its proof needs a factor: {refusal}"
        warnings.warn(message, RbeimWarning, stacklevel=3)
        round_off, no_proof = RoundOff(product, proven=False), "its proof needs too large a factor"
    stabilities = proof.stabilities if proof else (NO_BOUND, NO_BOUND)
    frame, norms = frame_of(system, product, proof), _quadratic_norms(system, product, round_off)
    natural = proof.natural if proof else None
    no_proof = "the given constant is too large" if frame.unproven else no_proof
    fom = FullOrderModel(
        system, norm, round_off, options, frame, stabilities, norms, natural, no_proof
    )
    if proof is None and isinstance(product.factor, Unfactorised):
        # They need the mesh, which no worker has: one for training, and one for the final check.
        fom = replace(fom, drawn=fom.draw_sketches(2, np.random.default_rng([options.seed, 1])))
    return fom
