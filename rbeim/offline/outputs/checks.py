"""Hold a finished cell's outputs against full solutions that the build has already paid for."""

from contextlib import suppress

import numpy as np

from rbeim.errors import RbeimError
from rbeim.fem.system import System, at
from rbeim.offline.bases.reducer import Reducer
from rbeim.offline.running import snapshots
from rbeim.online.engine import Engine
from rbeim.online.kernels.data.layout import ESTIMATE, Slot

_MOST_ROWS = 32


def _last_outputs(system: System, row: np.ndarray, u: np.ndarray) -> np.ndarray:
    if (evolution := system.evolution) is None:
        return system.output_series(row, u)[:, 0]
    rate = (u[-1] - u[-2]) / evolution.step
    return system.outputs_at(at(row, (len(u) - 1) * evolution.step), u[-1], rate)


def _joined(names: tuple[str, ...], checks: np.ndarray) -> np.ndarray:
    """A name that comes twice is a real and an imaginary part. Their figures add in squares."""
    if len(set(names)) == len(names):
        return checks
    phases = [1j if name in names[:index] else 1 for index, name in enumerate(names)]
    joined = (checks * phases) @ np.equal.outer(names, list(dict.fromkeys(names)))
    joined[:, 2] = np.abs(joined[:, 2])
    return np.asarray(joined)


def output_checks(reducer: Reducer, engine: Engine, solved: np.ndarray) -> tuple[np.ndarray, bool]:
    """The full solve's values, the engine's and their figures, as (rows, 3, outputs).

    The flag tells whether the rows are fresh: those `solved` for the final check. A certified build
    has none, and gives its snapshots. Only the latest rows are taken, which are still in memory.
    In time, the values are those of the last step.
    """
    system, seen = reducer.fom.system, {row.tobytes() for row in reducer.rows}
    fresh = solved[[row.tobytes() not in seen for row in solved]]
    held = snapshots.MEMORY_BYTES // (8 * system.size * (reducer.fom.frame.steps + 1))
    count = min(_MOST_ROWS, held // 2) if system.outputs else 0
    rows, found = (fresh if len(fresh) else reducer.rows)[::-1][:count], []
    if len(rows):
        results = engine.many(rows, ESTIMATE)
        for row, u, result in zip(rows, reducer.solutions(rows), results, strict=True):
            if not result[Slot.STATUS]:
                with suppress(
                    RbeimError
                ):  # an output without a value there must not cost the build
                    reduced = (engine.section(result, section)[:, -1] for section in (0, 1))
                    found.append([_last_outputs(system, row, u), *reduced])
    checks = np.reshape(found, (len(found), 3, len(system.outputs)))
    return _joined(system.outputs, checks[np.isfinite(checks).all(axis=(1, 2))]), len(fresh) > 0
