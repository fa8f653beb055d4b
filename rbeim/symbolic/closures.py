"""The outer variables that a user's function reads: name them, or stand others in for them."""

import dis
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

_LIBRARIES = ("numpy", "scipy", "skfem.helpers", "rbeim.symbolic")  # hold none of the user's data
_MAX_ENTRIES = 1024  # a longer list or dict is a table of numbers


def _global_reads(code: CodeType) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        yield from _global_reads(constant) if isinstance(constant, CodeType) else ()


@lru_cache(256)
def _globals_of(code: CodeType) -> frozenset[str]:
    return frozenset(_global_reads(code))


def _is_users(value: object) -> bool:
    return isinstance(value, FunctionType) and not str(value.__module__).startswith(_LIBRARIES)


def _outer(function: FunctionType) -> dict[str, Any]:
    code, scope = function.__code__, function.__globals__
    values = {name: scope[name] for name in _globals_of(code) if name in scope}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not bound yet
            values[name] = cell.cell_contents
    return values


def captured(*functions: object) -> dict[str, Any]:
    """The outer variables of these functions and of the user's functions that they call."""
    found: dict[str, Any] = {}
    waiting, seen = list(functions), set()
    while waiting:
        function: Any = waiting.pop()
        if _is_users(function) and function not in seen:
            seen.add(function)
            found = _outer(function) | found
            waiting += _outer(function).values()
    return {k: v for k, v in found.items() if not isinstance(v, ModuleType | FunctionType)}


def rebound(value: Any, convert: Callable[[Any], Any], seen: dict[int, Any] | None = None) -> Any:
    """A copy of a function that reads `convert(v)` for each outer variable and default v.

    It follows functions, lists, tuples and dicts. What does not change is returned itself.
    """
    seen = {} if seen is None else seen
    if id(value) not in seen:
        seen[id(value)] = value, value  # for a function that calls itself
        seen[id(value)] = (
            value,
            _rebound(value, convert, partial(rebound, convert=convert, seen=seen)),
        )
    return seen[id(value)][1]


def _rebound(value: Any, convert: Callable[[Any], Any], inner: Callable[[Any], Any]) -> Any:
    if type(value) in (list, tuple, dict) and len(value) <= _MAX_ENTRIES:
        old = list(value.values() if isinstance(value, dict) else value)
        new = list(map(inner, old))
        if all(a is b for a, b in zip(old, new, strict=True)):
            return value
        return dict(zip(value, new, strict=True)) if isinstance(value, dict) else type(value)(new)
    if isinstance(value, partial):
        given = [value.func, value.args, value.keywords]
        changed = inner(given)
        return value if changed is given else partial(changed[0], *changed[1], **changed[2])
    if not _is_users(value):
        return convert(value)
    given = [_outer(value), value.__defaults__, value.__kwdefaults__]
    if (changed := inner(given)) is given:
        return value
    outer, code = changed[0], value.__code__
    cells = zip(code.co_freevars, value.__closure__ or (), strict=True)
    closure = tuple(CellType(outer[name]) if name in outer else cell for name, cell in cells)
    scope = value.__globals__ | {k: v for k, v in outer.items() if k not in code.co_freevars}
    copy = FunctionType(code, scope, value.__name__, changed[1], closure)
    copy.__kwdefaults__ = changed[2]
    return copy
