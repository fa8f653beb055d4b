"""What external functions return. No look at their code could tell all that they depend on."""

import hashlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rbeim.errors import InputError, SolveError
from rbeim.fem.groups import OUTPUT_ROLES, Role
from rbeim.fem.system import System, at
from rbeim.tape import Externals, Op

_SAMPLE_ROWS = 8
_SAMPLE_VALUES = 4096


class _Serialised:
    def __init__(self, function: Callable[..., Any], guard: "_PicklableLock") -> None:
        self.function, self.guard = function, guard

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        with self.guard.lock:
            return np.array(self.function(*arguments))  # it may reuse its buffer


class _PicklableLock:
    def __init__(self) -> None:
        self.lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _PicklableLock, ()


def with_serial_externals(system: System) -> System:
    """External functions may hold state, so only one thread of a build calls them at a time."""
    guard = _PicklableLock()
    functions = {
        name: _Serialised(each, guard) for name, each in system.externals.functions.items()
    }
    return replace(system, externals=Externals(functions))


def _values(
    system: System, point: np.ndarray, u: np.ndarray, outputs: bool
) -> Iterator[np.ndarray]:
    """The coefficients that may pass through an external function, at one state."""
    wanted = [role for role in Role if outputs or role not in OUTPUT_ROLES]
    factors = [piece.factor for piece in system.pieces if piece.role in wanted]
    yield system.factors.values(point, system.externals)[factors, 0]
    for group in system.groups:
        if group.role in wanted and (group.tape.code[:, 0] == Op.EXTERNAL).any():
            yield group.weight(point, system.externals, u)


def external_digest(system: System, row: np.ndarray, u: np.ndarray) -> str | None:
    """A digest of those coefficients at a solution, or None if a function fails there.

    While it stays the same, so does the residual of the solution, which is therefore still one.
    """
    digest = hashlib.sha256()
    times = system.evolution.times if system.evolution else [0.0]
    try:
        for time, state in zip(times, np.atleast_2d(u), strict=True):
            if system.externals.functions:
                for values in _values(system, at(row, time), state, outputs=False):
                    digest.update(values.tobytes())
    except SolveError:
        return None
    return digest.hexdigest()


def _samples(system: System) -> list[np.ndarray]:
    generator, samples = np.random.default_rng(0), []
    end = system.evolution.end if system.evolution else 0.0
    for index, row in enumerate(system.space.box.random(_SAMPLE_ROWS, generator)):
        u = generator.random(system.size) * 10.0 ** (index // 2 - 1) * (-1) ** index
        try:
            found = list(_values(system, at(row, end * generator.random()), u, outputs=True))
        except SolveError:  # a made-up state may be outside a function's domain
            continue
        samples += [values[:: 1 + len(values) // _SAMPLE_VALUES].copy() for values in found]
    return samples


def _compare(system: System, expected: list[np.ndarray]) -> None:
    found = _samples(system) if expected else []
    if len(found) != len(expected) or not all(
        np.allclose(a, b, 1e-10, 1e-13 * np.abs(b[np.isfinite(b)]).max(initial=0), equal_nan=True)
        for a, b in zip(found, expected, strict=True)
    ):
        names = ", ".join(map(repr, system.externals.functions))
        raise InputError(
            f"an external function ({names}) gives other values in a worker than here. A worker "
            "imports its module afresh, so it sees neither changes to that module's variables nor "
            "files of this machine: pass such data in a closure."
        )


def agreement_check(system: System) -> Callable[[], None]:
    """A check to pickle with the system: its functions must act in a worker as they do here."""
    return partial(_compare, system, _samples(system) if system.externals.functions else [])
