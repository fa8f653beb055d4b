"""A saddle point's error figures do not depend on its units."""

import numpy as np
import pytest
from export_kit import Exported, assert_agrees
from flow_kit import CONSTRAINT, FIELDS, VISCOUS, assert_fields, lid_driven, rectangle
from skfem import BilinearForm, LinearForm

import rbeim
from rbeim import Range


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_an_estimate_beyond_the_box_is_near_its_error(unit, tmp_path):
    def cavity(highest):
        def viscosity(x, mu):
            return unit * np.where(x[0] < 0.5, mu.a, 1)

        return lid_driven(rectangle(6, 6), {"a": (0.2, highest)}, viscosity)

    model, wider = rbeim.build(cavity(5), 1e-3), cavity(8)
    answer, u = model.solve([7], extrapolate=True), wider.solve([7])
    assert model.solve([5]).certified and not answer.certified
    for name, figure in answer.field_errors.items():
        assert 0.5 < figure / wider.norm(answer.field() - u, name) < 100
    assert_agrees(Exported(model, tmp_path), np.array([[0.1], [7.0]]), extrapolate=True)


def test_a_confined_rubber_of_changing_shape_is_certified():
    """Only the penalty fixes the mean pressure, and its factor is 1e-22 of the shear modulus."""
    ranges = {"G": Range(1e7, 1e8), "K": Range(1e12, 1e14, scale="log"), "s": (0.7, 1.5)}
    problem = rbeim.Problem(rectangle(4, 3), ranges, fields=FIELDS)
    problem.lhs(VISCOUS, lambda mu: mu.G)
    problem.lhs(CONSTRAINT)
    problem.lhs(BilinearForm(lambda u, p, v, q, w: -p * q / w.mu.K))
    problem.rhs(LinearForm(lambda v, q, w: 1e4 * v[1] * (w.x[1] < 0.3) + 1e4 * v[0] * w.x[1]))
    problem.deform(lambda x, mu: [x[0] + (mu.s - 1) * np.minimum(x[0], 0.5), x[1]])
    problem.dirichlet(field="velocity")
    assert_fields(problem, rbeim.build(problem, 1e-3), certified=True)
