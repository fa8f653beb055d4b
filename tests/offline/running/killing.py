"""Kill a build at a random moment, and resume it.

From tests/, `python -m offline.running.killing 10` runs ten trials.
"""

import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from offline.running import cases

import rbeim

# The keywords, and how many solves may be running or on their way to the disk at one moment.
WAYS = {
    "alone": (cases.POD | {"training": 40}, 1),
    "solves": (cases.POD | {"training": 40, "workers": 2}, 4),
    "cells": (cases.HP | {"workers": 2}, 2),
}
_PAUSE = 0.02


@dataclass(frozen=True)
class Trial:
    needed: int
    before: int
    repeated: int
    under_way: int
    orphans: int
    differences: list[str]


def build(folder, way, **changes):
    problem = cases.blocks(solver=cases.logging_solver(Path(folder, "log"), _PAUSE))
    return rbeim.build(problem, **WAYS[way][0] | {"cache": Path(folder, "cache")} | changes)


def _running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def trial(folder, way, generator):
    log = Path(folder, "log")
    unbroken = build(folder, way, cache=None, workers=1)
    needed = len(set(cases.logged(log)[1]))
    log.unlink()
    moment = generator.integers(2, 4 * needed // 5)
    code = f"from offline.running.killing import build; build({str(folder)!r}, {way!r})"
    command = [sys.executable, "-c", code]
    with subprocess.Popen(command, env=cases.environment(), stderr=subprocess.DEVNULL) as child:
        try:
            while len(cases.logged(log)[1]) < moment:
                assert child.poll() is None, "the build ended before it could be killed"
                time.sleep(0.002)
            family = psutil.Process(child.pid).children(recursive=True)
            time.sleep(generator.uniform(0, 2 * _PAUSE))
        finally:
            child.kill()
    deadline = time.monotonic() + 60
    while (orphans := list(filter(_running, family))) and time.monotonic() < deadline:
        time.sleep(0.05)
    for orphan in orphans:
        orphan.kill()
    check, *before = cases.logged(log)[1]  # every build starts with a check of its solver
    log.unlink()
    resumed = build(folder, way)
    repeated = set(before) & set(cases.logged(log)[1]) - {check}
    found = cases.differences(resumed, unbroken)
    return Trial(needed, len(set(before)), len(repeated), WAYS[way][1], len(orphans), found)


if __name__ == "__main__":
    for number in range(int(sys.argv[1])):
        way = list(WAYS)[number % len(WAYS)]
        with tempfile.TemporaryDirectory() as folder:
            print(way, trial(folder, way, np.random.default_rng()), flush=True)
