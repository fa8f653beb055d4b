"""The first few random problems. `make soak` runs a thousand."""

import pytest
from soak.problems import draw
from soak.promises import check

QUICK, SLOW = 14, 30


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.slow] * (s >= QUICK)) for s in range(SLOW)]
)
def test_a_random_problem_keeps_every_promise(seed):
    case = draw(seed)
    assert not check(case).faults, case.description


def test_a_problem_that_was_stated_wrongly_is_noticed():
    case = draw(0)
    case.plain.terms.append(next(term for term in case.plain.terms if term.kind == "stiffness"))
    assert any("problem.solve is off" in fault for fault in check(case).faults)
