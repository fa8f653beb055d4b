"""The rows of `benchmark.py` for exported C."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from measuring import (
    agree,
    latencies,
    pymor_asker,
    pymor_block,
    seconds,
    timed,
    versus,
    with_basis_of,
)

ROWS, PASSES, ROUNDS, STARTS = 400, 100, 25, 200
PROGRAM = Path(__file__).with_name("benchmark_export.c")


def compiled(folder, name, *flags):
    command = ["cc", "-std=c99", *flags, "-I.", "block.c", PROGRAM, "-o", name, "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    return Path(folder, name)


def in_c(program, rows, passes):
    """The seconds of a query in the median pass, and each row's output and bound."""
    command, given = [program, str(passes)], rows.tobytes()
    found = np.frombuffer(subprocess.run(command, input=given, capture_output=True).stdout)
    return np.median(found[:passes]), found[passes:].reshape(-1, 2).T


@contextmanager
def on_one_core():
    """For this process and its children, since a virtual machine's cores drift apart in speed."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def exported_block(model, cells):
    """For a model of the thermal block on that many cells a side."""
    if not shutil.which("cc"):
        raise SystemExit("the rows for exported C need a compiler named cc")
    reduced = with_basis_of(model, pymor_block(cells))
    ask, rows = pymor_asker(reduced), model.parameters.sample(ROWS, seed=2)
    parsed = [reduced.parameters.parse({"k": row}) for row in rows]
    outputs, bounds = np.transpose([np.hstack(ask(mu)) for mu in parsed])
    with tempfile.TemporaryDirectory() as folder:
        model.export(Path(folder, "block.c"))
        for flags in ("-O3 -march=native", "-O2"):
            program = compiled(folder, "block", *flags.split())
            found = in_c(program, rows, 1)[1]
            agree(found[0], outputs, 1e-10, "the outputs")
            agree(found[1], bounds, 1e-5, "the bounds")
            with on_one_core():
                turns = [
                    (in_c(program, rows, PASSES)[0], np.median(latencies(ask, parsed)))
                    for _ in range(ROUNDS)
                ]
            ours, theirs = sorted(turns, key=lambda turn: turn[1] / turn[0])[ROUNDS // 2]
            work = f"Thermal block, size {model.size}, in C under `{flags}`: output and bound"
            yield versus(work, ours, "pyMOR", theirs)
        starts = [timed(lambda: in_c(program, rows[:1], 1))[0] for _ in range(STARTS)]
        size = f"a program of {program.stat().st_size / 1e3:.0f} kB"
        yield "From starting that process to its first answer", seconds(np.median(starts)), size
