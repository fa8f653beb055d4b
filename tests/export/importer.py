"""FMPy, in a process that cannot import rbeim. Its jobs and its results are JSON."""

import json
import os
import sys
from functools import partial

sys.modules.update(dict.fromkeys(["rbeim", "numba", "h5py"]))

import fmpy  # noqa: E402
import numpy as np  # noqa: E402
from fmpy.fmi1 import FMICallException  # noqa: E402
from fmpy.validation import validate_fmu  # noqa: E402

EPOCH = 1.7e9  # a test rig's clock may count the seconds since 1970


def describe(path):
    found = fmpy.read_model_description(path)
    members = "name", "causality", "unit", "min", "max", "start"
    variables = [{key: getattr(each, key) for key in members} for each in found.modelVariables]
    direct = [each.dependencies != [] for each in found.outputs]  # None stands for all inputs
    return {"problems": validate_fmu(path), "variables": variables, "direct": direct}


def simulate(path, signal=None, **options):
    """`signal` has a list for each column. The result has too, and the `log` and any `failure`."""
    if signal:
        options["input"] = np.rec.fromarrays(list(signal.values()), names=list(signal))
    log = []
    try:
        table = fmpy.simulate_fmu(path, logger=lambda *m: log.append(m[-1].decode()), **options)
    except FMICallException as error:
        return {"failure": str(error), "log": log}
    return {name: table[name].tolist() for name in table.dtype.names} | {"log": log}


def branch(path, step, first, second):
    """Two steps at `first`; and from there, by each way back, three at `second` or at `first`."""
    found = fmpy.read_model_description(path)
    folder = fmpy.extract(path, os.path.abspath("unpacked"))
    # FMPy keeps one logger for the whole process, and that of an earlier simulation is gone.
    one, other = (fmpy.instantiate_fmu(folder, found, "CoSimulation", logger=print) for _ in "ab")
    reals = [each.valueReference for each in found.modelVariables if each.type == "Real"]

    def go(fmu, row, start, count):
        fmu.setReal(range(len(row)), row)
        fmu.doStep(start * step, count * step)
        return fmu.getReal(reals)

    def restart(time):
        one.reset()
        one.setupExperiment(startTime=time)
        one.enterInitializationMode()
        one.exitInitializationMode()

    def fails(call):
        try:
            call()
        except FMICallException:
            return True
        return False

    for fmu in (one, other):
        fmu.setupExperiment(startTime=0.0)
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()
    results = {"saved": go(one, first, 0, 2)}
    state = one.getFMUState()
    data = one.serializeFMUState(state)
    results["onward"], results["goes_back"] = (
        go(one, second, 2, 3),
        not fails(lambda: one.doStep(0, step)),
    )
    one.setFMUState(state)
    results["restored"], results["aside"] = one.getReal(reals), go(one, first, 2, 3)
    one.setFMUState(state)
    results["again"] = go(one, second, 2, 3)
    other.setFMUState(other.deserializeFMUState(data))
    results["elsewhere"] = go(other, second, 2, 3)
    damaged = [data[:i] + bytes([data[i] ^ 1]) + data[i + 1 :] for i in range(len(data))]
    results["takes_rubbish"] = not all(
        fails(partial(other.deserializeFMUState, each)) for each in (data[:-1], *damaged)
    )
    one.freeFMUState(state)
    one.reset()
    results["steps_too_soon"] = not fails(lambda: one.doStep(0, step))
    restart(7 * step)
    results["later"] = go(one, first, 7, 2)

    restart(0)
    before = one.getReal(reals[len(first) :])
    one.setReal([0], [1e9])
    results["follows_at_once"] = one.getReal(reals[len(first) :]) != before

    restart(EPOCH)
    results["clock"] = []
    for i in range(40):
        one.doStep(EPOCH + i * step, step)
        results["clock"] += one.getReal(reals[-1:])
    restart(1e6 * EPOCH)
    results["steps_blindly"] = not fails(lambda: one.doStep(1e6 * EPOCH, step))
    return results


if __name__ == "__main__":
    jobs = json.load(sys.stdin)
    done = {name: globals()[job.pop("call")](**job) for name, job in jobs.items()}
    with open(sys.argv[1], "w") as file:
        json.dump(done, file)
