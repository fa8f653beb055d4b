"""A digest of a user's function: its code, and the values and functions that the code names."""

import hashlib
import io
import pickle
import sys
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any


def _release(module: str | None) -> str | None:
    """The version of an installed module's package, or None for the user's own code."""
    top = (module or "").partition(".")[0]
    if top in sys.stdlib_module_names:
        return sys.version
    package = sys.modules.get(top)
    folders = Path(getattr(package, "__file__", None) or "").parts
    if top == "rbeim" or (top != "__main__" and {"site-packages", "dist-packages"} & set(folders)):
        return str(getattr(package, "__version__", ""))
    return None


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _named(space: dict[str, Any], names: list[str], entered: tuple[Any, ...] = ()) -> list[Any]:
    """The values that the names may reach, also as members of the user's modules."""
    found = [(name, space[name]) for name in names if name in space]
    return found + [
        _named(vars(value), names, (*entered, value))
        for _, value in found
        if isinstance(value, ModuleType) and not _release(value.__name__) and value not in entered
    ]


class _Describer(pickle.Pickler):
    """Pickles code by its content, where pickle would take its name. Nothing loads the result."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=5)
        self.seen: dict[Any, int] = {}

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            return [value.__name__, _release(value.__name__)]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        if isinstance(value, set | frozenset):  # their order differs from run to run
            return sorted(value, key=repr)
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property | cached_property):
            return [value.fget if isinstance(value, property) else value.func]
        if not isinstance(value, FunctionType | type):
            # A library's wrapper, such as a JIT's or a cache's, stands for what it wraps.
            wrapped = getattr(value, "__dict__", {}).get("__wrapped__")
            return (
                None if wrapped is None or _release(type(value).__module__) is None else [wrapped]
            )
        if value in self.seen:
            return [self.seen[value]]
        self.seen[value] = len(self.seen)
        release = _release(value.__module__)
        if isinstance(value, type):
            if release is not None:
                return [value.__module__, value.__qualname__, release]
            members = vars(value).items()
            return [
                value.__bases__,
                [(k, v) for k, v in members if callable(v) or not k.startswith(("__", "_abc_"))],
            ]
        cells = {
            name: cell.cell_contents
            for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        }
        if release is not None:  # a library's closure may still hold the user's settings
            return [
                value.__module__,
                value.__qualname__,
                release,
                "<" in value.__qualname__ and cells,
            ]
        names = sorted({*_names(value.__code__), *cells})
        reached = _named(value.__globals__ | cells, names)
        return [value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), reached]


def code_digest(function: Any) -> str | None:
    """None if the function holds something that cannot be described, such as an open file."""
    file = io.BytesIO()
    try:
        _Describer(file).dump([function])
    except Exception:  # pickling runs the code of any object that the function holds
        return None
    return hashlib.sha256(file.getbuffer()).hexdigest()
