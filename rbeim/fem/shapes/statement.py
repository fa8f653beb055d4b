"""Check the arguments of `deform`, and make its term."""

from typing import Any

from rbeim.errors import ProblemError
from rbeim.fem.definition import Definition, Moving, Term
from rbeim.fem.groups import Role
from rbeim.fem.shapes.pull_back import families_of
from rbeim.fem.space import catalogue
from rbeim.fem.space.periodic import is_periodic
from rbeim.fem.space.regions import select
from rbeim.fem.terms.statement import need_mesh, shown


def deform(definition: Definition, position: Any, boundary: Any, sliding: Any) -> Term:
    need_mesh(definition, "deform", "give the matrices' dependence on the shape as coefficients")
    basis, earlier = definition.basis, [term.moving for term in definition.terms if term.moving]
    if not callable(position):
        raise ProblemError(f"deform needs a function position(x, mu), not {position!r:.60}")
    if boundary is None and sliding is not None:
        raise ProblemError("sliding goes with a boundary that moves: a map of all nodes needs none")
    if earlier and (boundary is None or earlier[0].facets is None):
        raise ProblemError(
            "deform takes one map of the whole mesh, or any number of moving boundaries, but not "
            "both; compose the maps in one function"
        )
    if catalogue.has_own_mapping(basis) or len(basis.mesh.p) != basis.mesh.dim():
        raise ProblemError("deform needs a basis whose cells lie where its mesh says")
    if boundary is not None and is_periodic(basis.mesh):
        raise ProblemError("on a periodic mesh, deform needs a map of all nodes and no boundary")
    families_of(basis)
    facets, slides = (
        None if tags is None else select(basis.mesh, "boundary", tags, fixing=True)
        for tags in (boundary, sliding)
    )
    label = "the map" + ("" if boundary is None else f" of {shown(boundary)}")
    return Term(Role.SHAPE, label, position, moving=Moving(facets, slides))
