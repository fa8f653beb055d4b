"""The real form of a complex system: twice the dofs, with the real and the imaginary part in turn.

Each complex entry a + ib of a matrix becomes the block [[a, −b], [b, a]]. So the transpose is the
adjoint, Euclid's product is the real part of the Hermitian one, and a Galerkin projection
conjugates its test vectors. A real vector viewed as complex is the solution, with no copy.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from rbeim.fem.groups import OUTPUT_ROLES, Group, Role
from rbeim.fem.integrand import Integrand
from rbeim.fem.motions import Motions
from rbeim.fem.norms import InnerProduct
from rbeim.fem.space.places import interleaved
from rbeim.fem.system import Piece, System
from rbeim.fem.terms.jets import CellJets, TensorIntegrand
from rbeim.fem.terms.summands import Summands
from rbeim.linalg.factor import complex_matrix

Part = TypeVar("Part", Piece, Group)

_ONE = np.eye(2)


def _block(phase: complex) -> np.ndarray:
    return np.array([[phase.real, -phase.imag], [phase.imag, phase.real]], dtype=float)


def doubled(matrix: Any, phase: complex = 1) -> sparse.csr_array:
    """The real form of `phase` times a real matrix."""
    return sparse.csr_array(sparse.kron(matrix, sparse.csr_array(_block(phase)), format="csr"))


def times_i(rows: np.ndarray) -> np.ndarray:
    """Of vectors in the real form."""
    return (1j * np.ascontiguousarray(rows).view(complex)).view(float)


def _integrand(integrand: Integrand, block: np.ndarray) -> Integrand:
    """`block` is 2 × 2 for a bilinear form, and a pair for a linear one."""
    dofs, size = interleaved(integrand.dofs), 2 * integrand.size
    if isinstance(integrand, TensorIntegrand):
        jets = CellJets(np.kron(integrand.jets.values, _ONE), dofs, size, integrand.jets.measure)
        return TensorIntegrand.of(jets, np.kron(integrand.entries, block))
    return Integrand(np.kron(integrand.local, block[..., None, None]), dofs, size)


def _joined(part: Piece | Group, block: np.ndarray, output: int = 0) -> Any:
    """Over the real form's dofs."""
    if isinstance(part, Group):
        return replace(part, integrand=_integrand(part.integrand, block), output=output, phase=1)
    return replace(
        part,
        value=doubled(part.value, part.phase) if block.ndim == 2 else np.kron(part.value, block),
        sign=part.sign if part.phase == 1 else 0,
        output=output,
        summands=Summands(),
        magnitude=None if part.magnitude is None else np.kron(part.magnitude, np.abs(block)),
        phase=1,
    )


def _reads_both_parts(part: Piece | Group, size: int) -> bool:
    """Whether it is over the real form's dofs already, as a function of w.u is."""
    return (part.integrand.size if isinstance(part, Group) else part.value.shape[0]) > size


def _real_parts(part: Part, size: int, firsts: np.ndarray) -> Iterator[Part]:
    """`firsts` has the place of each output's real part."""
    block = _block(part.phase)
    if part.role not in OUTPUT_ROLES:
        yield _joined(part, block if part.role is Role.STIFFNESS else block[:, 0])
        return
    first = int(firsts[part.output])
    if _reads_both_parts(part, size):
        yield replace(part, output=first + (part.phase == 1j), phase=1)
    elif part.role is Role.CONSTANT:
        yield _joined(part, block[:, 0], first + (part.phase == 1j))
    else:
        yield from (_joined(part, block[row], first + row) for row in range(2))


def _merged(pieces: list[Piece]) -> tuple[Piece, ...]:
    """The real and the imaginary piece that share a factor θ are one."""
    found: dict[tuple[Role, int, int], Piece] = {}
    for piece in pieces:
        key = piece.role, piece.factor, piece.output
        if old := found.get(key):
            sizes = [abs(e.value) if e.magnitude is None else e.magnitude for e in (old, piece)]
            magnitude = None if old.magnitude is piece.magnitude is None else sizes[0] + sizes[1]
            piece = replace(old, value=old.value + piece.value, sign=0, magnitude=magnitude)
        found[key] = piece
    return tuple(found.values())


@dataclass(frozen=True)
class _ComplexSolver:
    """Hands a user's solver the complex system."""

    solver: Callable[..., Any]

    def __call__(self, matrix: Any, load: np.ndarray) -> np.ndarray:
        solution = self.solver(sparse.csr_matrix(complex_matrix(matrix)), load.view(complex))
        return np.ascontiguousarray(solution, dtype=complex).view(float)


def real_form(halves: System) -> System:
    size, free = halves.size, interleaved(halves.free)
    parts: list[Piece | Group] = [*halves.pieces, *halves.groups]
    counts = np.ones(len(halves.outputs), dtype=np.int64)
    for part in parts:
        if part.role in OUTPUT_ROLES and (part.phase != 1 or not _reads_both_parts(part, size)):
            counts[part.output] = 2
    firsts = counts.cumsum() - counts
    return replace(
        halves,
        size=2 * size,
        free=free,
        pieces=_merged([e for each in halves.pieces for e in _real_parts(each, size, firsts)]),
        groups=tuple(e for each in halves.groups for e in _real_parts(each, size, firsts)),
        outputs=tuple(
            name for name, n in zip(halves.outputs, counts, strict=True) for _ in range(n)
        ),
        components=2 * halves.components,
        fields=tuple(replace(each, dofs=interleaved(each.dofs)) for each in halves.fields),
        motions=Motions((), free, 2 * size),
        h1=None,
        solver=halves.solver and _ComplexSolver(halves.solver),
        halves=halves,
    )


def real_product(product: InnerProduct, system: System) -> InnerProduct:
    """The real part of the Hermitian product with the same real matrix."""
    matrix = doubled(product.matrix)
    return InnerProduct(matrix, system.free, product.kind, None, system.labels, system.motions)
