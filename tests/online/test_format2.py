"""The stored models of format 2 give their answers."""

import json
import runpy

import numpy as np
import pytest
from kit import ROOT

import rbeim

FOLDER = ROOT / "tests" / "format2"
MAKE = runpy.run_path(str(FOLDER / "make.py"))


@pytest.mark.parametrize("kind", MAKE["KINDS"])
def test_a_stored_model_gives_its_answers(kind):
    stored = json.loads((FOLDER / f"{kind}.json").read_text())
    found = MAKE["answers"](rbeim.load(FOLDER / f"{kind}.h5"), stored["row"])
    assert stored.keys() <= found.keys()
    for name, values in stored.items():
        # An error figure is a small difference, and so keeps fewer digits between machines.
        share = 1e-6 if name.startswith("error") else 1e-10
        allowed = share * np.abs(values).max()
        np.testing.assert_allclose(found[name], values, rtol=0, atol=allowed, err_msg=name)
