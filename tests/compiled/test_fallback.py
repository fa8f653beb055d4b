"""Plain `njit` takes over where Numba's private classes are not as rbeim expects."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from kit import ROOT

from rbeim.compiled import deferred, subroutines

ANSWERS = """
import json, sys, numpy as np, rbeim
from rbeim.compiled import subroutines
steady, in_time = map(rbeim.load, sys.argv[1:])
found = []
# Between them, these two reach the single query, the lanes, Newton's method and the time steps.
rows, row = steady.parameters.sample(9, seed=1), in_time.parameters.reference
for each in (steady.solve_many(rows), in_time.solve(row)):
    found += [*each.outputs.values(), each.error, each.certified]
numbers = np.concatenate([np.ravel(each) for each in found]).tolist()
print(json.dumps([subroutines.chosen_register().__name__, numbers]))
"""


def test_this_release_of_numba_allows_the_quick_way():
    assert subroutines.chosen_register() is deferred.register


@pytest.mark.parametrize("change", ["missing", "other arguments", "other numbers"])
def test_a_changed_numba_fails_the_trial(monkeypatch, change):
    if change == "missing":
        monkeypatch.setitem(sys.modules, deferred.__name__, None)
    elif change == "other arguments":
        monkeypatch.setattr(deferred, "compile_extra", lambda context, function: None)
    else:
        compile_extra = deferred.compile_extra

        def wrong(typing, target, function, *rest):
            return compile_extra(typing, target, lambda values: 0.0, *rest)

        monkeypatch.setattr(deferred, "compile_extra", wrong)
    assert subroutines.chosen_register.__wrapped__() is subroutines.register_plainly


@pytest.mark.slow
def test_the_fallback_gives_the_same_answers(tmp_path):
    def run(preamble, **variables):
        kinds = ("affine", "transient_nonlinear")
        paths = [ROOT / "tests" / "format1" / f"{kind}.h5" for kind in kinds]
        command = [sys.executable, "-c", preamble + ANSWERS, *paths]
        return json.loads(subprocess.check_output(command, env=os.environ | variables))

    quick, expected = run("")
    hidden = "import sys; sys.modules['rbeim.compiled.deferred'] = None"
    plain, found = run(hidden, NUMBA_CACHE_DIR=str(tmp_path))
    assert (quick, plain) == ("register", "register_plainly")
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-13)
