"""The programs in online/ that use an exported model."""

import re
import runpy

import numpy as np
import pytest
from export_kit import compile_c, run
from kit import ROOT

import rbeim

pytestmark = pytest.mark.slow


def test_the_fmu_runs_and_the_c_loop_holds_its_set_point(tmp_path, monkeypatch):
    pytest.importorskip("fmpy")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "online")
    names = runpy.run_path(str(ROOT / "online" / "simulate_fmu.py"))
    model, heater = rbeim.load("unsteady_block.h5"), names["heater"]
    stepper, powers = model.stepper(), np.interp(model.times[:-1], heater["time"], heater["power"])
    steps = [stepper.step([0.2, 0.55, 0.55, 0.55, power]) for power in powers]
    assert names["run"]["centre"][1:] == pytest.approx(
        [s.outputs["centre"] for s in steps], rel=1e-9
    )
    assert names["run"]["error"][1:] == pytest.approx([s.error for s in steps], rel=1e-6)

    model.export("block.c")
    said = run(compile_c(tmp_path, "block.c", ROOT / "online" / "control_loop.c", flags=["-O2"]))
    centre, target = map(float, re.search(rb"ticks: (\S+), for (\S+)", said).groups())
    assert centre == pytest.approx(target, rel=0.02) and b"certified: yes" in said
