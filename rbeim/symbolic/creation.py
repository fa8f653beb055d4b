"""Stand-ins for NumPy's array constructors, whose arrays can hold traced numbers.

NumPy asks no tracer before `np.zeros` or `np.array` makes an array. So a copy of the user's
function gets these under their names, if it cannot be traced as it is.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rbeim.symbolic.tracing import Traced, as_data

_FILLING: tuple[Callable[..., Any], ...] = (
    np.zeros,
    np.ones,
    np.empty,
    np.full,
    np.eye,
    np.identity,
)
_CONVERTING: tuple[Callable[..., Any], ...] = (np.array, np.asarray, np.diag)
_INEXACT = float, np.float64, complex, np.complex128


def _made(constructor: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    if constructor in _CONVERTING and options.get("dtype") in _INEXACT:
        plain = constructor(*arguments, **options | {"dtype": None})
        array = plain if plain.dtype == object else plain.astype(options["dtype"])
    else:
        array = (np.zeros if constructor is np.empty else constructor)(*arguments, **options)
    if constructor in _FILLING and array.dtype in _INEXACT:
        array = as_data(array).astype(object)
    return array.view(Traced) if array.dtype == object else array


class _NumPy:
    def __getattr__(self, name: str) -> Any:
        return tracing_constructor(getattr(np, name))


def tracing_constructor(value: Any) -> Any:
    """The stand-in for NumPy itself or for one of its constructors; anything else as it is."""
    if value is np:
        return _NumPy()
    return partial(_made, value) if any(value is f for f in (*_FILLING, *_CONVERTING)) else value
