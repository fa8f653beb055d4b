"""Stand-ins for numbers and arrays that record what NumPy code does to them."""

import dis
import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from rbeim.errors import ProblemError
from rbeim.symbolic.expression import Node, constant, node, parts
from rbeim.symbolic.functions.complex_rules import RULES, angle, joined, where
from rbeim.symbolic.functions.determinants import determinant, inverse
from rbeim.symbolic.functions.rules import FALSE, TRUE, counted, truth
from rbeim.tape import Op
from rbeim.tape.externals import untruncated

_WRAP = 'wrap the function: rbeim.external("name", f)'
_REDUCTIONS = ("reduce", "accumulate", "outer")


@dataclass(frozen=True)
class Sampled:
    """The key of data that are given as numbers at the points, in an array (cells, points or 1).

    Equal numbers make equal keys, so two traces differ exactly if an array has changed.
    """

    digest: bytes
    shape: tuple[int, ...]
    values: np.ndarray = field(compare=False, repr=False)

    @classmethod
    def of(cls, values: np.ndarray) -> "Sampled":
        values = np.array(values, dtype=float, order="C")
        return cls(hashlib.sha256(values.data).digest(), values.shape, values)


@dataclass
class _Recording:
    shape: tuple[int, int] | None
    operations: int


_RECORDING: ContextVar[_Recording | None] = ContextVar("recording", default=None)


@contextmanager
def recording(shape: tuple[int, int] | None, operations: int) -> Iterator[None]:
    """Inside, an array whose last axes are `shape` = (cells, points) is data at one point.

    Tracing stops after so many `operations`: it has then met such an array entry by entry.
    """
    token = _RECORDING.set(_Recording(shape, operations))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _RECORDING.reset(token)


def as_data(value: Any) -> Any:
    """Tracers of shape (..., 1, 1) for numbers over the points; anything else as it is."""
    current = _RECORDING.get()
    if current is None or current.shape is None or not isinstance(value, np.ndarray):
        return value
    cells, points = current.shape
    fits = value.shape[-2:] in ((cells, points), (cells, 1)) and value.shape[-2:] != (1, 1)
    if not fits or value.dtype.kind not in "fiubc":
        return value
    if value.dtype.kind == "c":
        return elementwise(joined, np.asarray(value).real, np.asarray(value).imag)
    keys = [Sampled.of(each) for each in np.asarray(value).reshape(-1, *value.shape[-2:])]
    result = traced(Op.DATA, keys, (*value.shape[:-2], 1, 1))
    return result > 0.5 if value.dtype == bool else result


def as_node(value: Any) -> Node:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Scalar):
        return value.node
    if isinstance(value, bool | np.bool_):
        return TRUE if value else FALSE
    if isinstance(value, Real):
        return constant(float(value))
    if isinstance(value, complex | np.complexfloating):
        return joined(constant(float(value.real)), constant(float(value.imag)))
    raise ProblemError(f"it gives {value!r:.60}, which is not a number")


def _objects(value: Any) -> np.ndarray:
    return np.asarray(as_data(value), dtype=object)


def _wrapped(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Traced) if value.ndim else value.item()
    return value


def _lifted(rule: Callable[..., Node], arity: int) -> np.ufunc:
    return np.frompyfunc(lambda *values: Scalar(rule(*map(as_node, values))), arity, 1)


def elementwise(rule: Callable[..., Node], *values: Any) -> Any:
    arrays = list(map(_objects, values))
    if (current := _RECORDING.get()) is not None:
        current.operations -= np.broadcast(*arrays).size
        if current.operations < 0:
            raise ProblemError(
                "it takes too many operations to trace, as when it meets an array over the mesh "
                "entry by entry; pass such data through problem.field"
            )
    with np.errstate(all="ignore"):
        return _wrapped(_lifted(rule, len(values))(*arrays))


def _is_condition(entry: Any) -> bool:
    if isinstance(entry, Scalar):
        return truth(entry.node) is entry.node
    return isinstance(entry, bool | np.bool_)


def _odd(value: Node) -> Node:
    return truth(node(Op.REMAINDER, value, constant(2)))


def _typed(
    result: Any,
    function: Callable[..., Any],
    arguments: Any,
    options: Mapping[str, Any],
    rule: Callable[[Node], Node] = truth,
) -> Any:
    """The result as conditions, by `rule`, or as numbers: whichever NumPy makes of such arguments.

    Its code for objects counts conditions, while `np.dot` of truth values is their "or". Calling
    the function on plain arrays of the same kinds and shapes tells which is meant.
    """
    kinds: list[bool] = []

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(plain, value))
        if not isinstance(value, np.ndarray) or value.dtype != object:
            return value
        kinds.append(all(map(_is_condition, value.flat)))
        return np.ones(value.shape, bool if kinds[-1] else float)

    arguments = plain(arguments)
    if not any(kinds) or not isinstance(result, Scalar | np.ndarray) or not is_traced(result):
        return result
    try:
        with np.errstate(all="ignore"):
            wanted = np.asarray(function(*arguments, **options)).dtype == bool
    except (TypeError, ValueError):  # the check on numbers will say what is wrong
        return result
    if all(_is_condition(entry) == wanted for entry in _objects(result).flat):
        return result  # it may be a view
    return elementwise(rule if wanted else counted, result)


def _ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    target = options.pop("out", (None,))[0]
    name = ufunc.__name__
    if name in ("matmul", "vecdot", "matvec", "vecmat"):
        arrays = list(map(_objects, inputs))
        result = _typed(ufunc(*arrays), ufunc, arrays, options)
    elif name not in RULES:
        raise ProblemError(f"the function {name} cannot be traced; {_WRAP}")
    elif options.get("where", True) is not True:
        raise ProblemError(f"{name}(..., where=...) cannot be traced; write np.where")
    elif isinstance(options.get("initial"), Real) or method not in ("__call__", *_REDUCTIONS):
        raise ProblemError(f"this use of {name}.{method} cannot be traced; {_WRAP}")
    elif method == "__call__":
        result = elementwise(RULES[name], *inputs)
    else:
        arrays = list(map(_objects, inputs))
        kept = {key: options[key] for key in ("axis", "keepdims") if key in options}
        if kept.get("axis", 0) is None:
            arrays, kept["axis"] = [arrays[0].ravel()], 0
        if name in ("add", "multiply") and method != "outer":
            # Unlike "+" and "*", a sum and a product take conditions for numbers.
            arrays = [_objects(elementwise(counted, arrays[0]))]
        result = getattr(_lifted(RULES[name], 2), method)(*arrays, **kept)
        if name.startswith("logical") or options.get("dtype") in (bool, np.bool_):
            result = elementwise(truth, result)
    if isinstance(target, Traced):
        target[...] = result
        return target
    return _wrapped(result)


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    if any(isinstance(entry, Scalar) for entry in _objects(xp).flat):
        raise ProblemError("np.interp needs constant abscissae; scale its first argument")
    xp, fp = np.asarray(xp, dtype=float), _objects(fp)
    if xp.ndim != 1 or fp.shape != xp.shape or not len(xp) or not (np.diff(xp) >= 0).all():
        raise ProblemError("np.interp needs a table of equal lengths with increasing abscissae")

    def look_up(values: np.ndarray) -> Any:
        if any(map(np.iscomplexobj, values)):
            values = values.astype(complex)
            return elementwise(joined, look_up(values.real), look_up(values.imag))
        table = (*xp.tolist(), *map(float, values))
        return elementwise(partial(node, Op.INTERPOLATE, payload=table), x)

    if any(isinstance(entry, Scalar) for entry in fp):
        result = sum(value * look_up(hat) for value, hat in zip(fp, np.eye(len(xp)), strict=True))
    else:
        result = look_up(fp)
    result = result if left is None else _where(x < xp[0], left, result)
    return result if right is None else _where(x > xp[-1], right, result)


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return elementwise(where, condition, chosen, otherwise)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = a_min if min is None else min, a_max if max is None else max
    a = a if low is None else elementwise(RULES["maximum"], a, low)
    return a if high is None else elementwise(RULES["minimum"], a, high)


def _real(val: Any) -> Any:
    return elementwise(lambda value: parts(value)[0], val)


def _imag(val: Any) -> Any:
    return elementwise(lambda value: parts(value)[1], val)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x, options = _objects(x).view(Traced), {"axis": axis, "keepdims": keepdims}
    if ord in (None, "fro") or (ord == 2 and (x.ndim == 1 or axis is not None)):
        return np.sqrt(np.add.reduce(_real(x * np.conjugate(x)), **options))
    if ord == np.inf:
        return np.maximum.reduce(abs(x), **options)
    return np.add.reduce(abs(x) ** ord, **options) ** (1 / ord)


def _filled(like: Any, fill_value: Any, dtype: Any = None) -> Any:
    def entry(model: Node, value: Node) -> Node:
        is_condition = truth(model) is model if dtype is None else np.dtype(dtype) == bool
        return truth(value) if is_condition else counted(value)

    return elementwise(entry, like, fill_value)


def _sinc(x: Any) -> Any:
    return _where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x))


def _polyval(p: Any, x: Any) -> Any:
    result = 0.0
    for factor in p:
        result = result * x + factor
    return result


_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.interp: _interp,
    np.linalg.norm: _norm,
    np.linalg.det: determinant,
    np.linalg.inv: inverse,
    np.polyval: _polyval,
    np.sinc: _sinc,
    np.real: _real,
    np.imag: _imag,
    np.angle: lambda z, deg=False: elementwise(angle, z) * (180 / np.pi if deg else 1.0),
    np.full_like: _filled,
    np.ones_like: lambda like, dtype=None: _filled(like, 1.0, dtype),
    np.zeros_like: lambda like, dtype=None: _filled(like, 0.0, dtype),
    np.empty_like: lambda like, dtype=None: _filled(like, 0.0, dtype),
    np.count_nonzero: lambda a, axis=None: np.add.reduce(a != 0, axis=axis),
    np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    np.round: lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals,
}


def _plain(value: Any) -> Any:
    """Without dispatch, so that NumPy's own code for arrays of objects can run."""
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return _objects(value) if isinstance(value, Scalar) else as_data(value)


def _function(self: Any, function: Any, _: Any, arguments: Any, options: Any) -> Any:
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*arguments, **options)
    array, arguments = _objects(self).view(Traced), _plain(arguments)
    result = np.ndarray.__array_function__(array, function, (Traced,), arguments, options)
    # Differences of conditions are "exclusive or", so those of a higher order count modulo 2.
    rule = _odd if function is np.diff else truth
    return _wrapped(_typed(result, function, arguments, options, rule))


def _no_branch(_: Any) -> NoReturn:
    raise ProblemError(
        "a Python `if`, `and`, `or`, `min` or `max` cannot be traced; write "
        "np.where(condition, a, b), `&`, `|`, np.minimum or np.maximum"
    )


def _no_number(_: Any) -> NoReturn:
    raise ProblemError(
        "a traced value cannot become a plain number, as math.exp, float() or an index need; "
        f"write np.exp and its like, or {_WRAP}"
    )


class Scalar(NDArrayOperatorsMixin):
    """One traced number."""

    shape: tuple[int, ...] = ()
    ndim, size = 0, 1
    grad: Any

    def __init__(self, value: Node) -> None:
        self.node = value

    __array_ufunc__ = _ufunc
    __array_function__ = _function
    __bool__ = _no_branch
    __float__ = __int__ = __index__ = __complex__ = _no_number

    def __add__(self, other: Any) -> Any:
        # NumPy sums a plain list of tracers by this method too, and that counts conditions.
        # Only the caller's instruction tells such a call from a written "+".
        if isinstance(other, Scalar) and truth(self.node) is self.node:
            caller = sys._getframe(1)
            if "CALL" in dis.opname[caller.f_code.co_code[caller.f_lasti]]:
                return np.add(Scalar(counted(self.node)), other)
        return super().__add__(other)

    real, imag = property(_real), property(_imag)

    def conj(self) -> Any:
        return np.conjugate(self)

    def copy(self) -> "Scalar":
        return self

    def astype(self, kind: Any) -> "Scalar":
        if np.dtype(kind).kind == "b":
            return Scalar(truth(self.node))
        if np.dtype(kind).kind in "iu":
            return np.trunc(self)  # type: ignore[return-value]
        if np.dtype(kind).kind == "c":
            return Scalar(joined(*parts(counted(self.node))))
        return Scalar(counted(self.node))

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return _clip(self, min, max)

    def __getattr__(self, name: str) -> Any:
        # On a plain array of objects, np.exp looks for a method `exp` on each.
        if name in RULES:
            return lambda *others: elementwise(RULES[name], self, *others)
        raise AttributeError(f"a traced number has no attribute {name!r}")


def _is_mask(index: Any, array: np.ndarray) -> bool:
    """Whether an index is one traced condition, over the axes for cells and points."""
    if not isinstance(index, Traced) or not index.shape == array.shape == (1, 1):
        return False
    return truth(as_node(index)) is as_node(index)


class Traced(np.ndarray):
    """An array of traced numbers. Slices, sums and products are NumPy's own."""

    grad: Any
    __array_ufunc__ = _ufunc  # type: ignore[assignment]
    __array_function__ = _function  # type: ignore[assignment]
    real, imag = property(_real), property(_imag)  # type: ignore[assignment]

    def __getitem__(self, index: Any) -> Any:
        # What a mask picks is the point itself. It is left out when it is assigned, if need be.
        return self.copy() if _is_mask(index, self) else super().__getitem__(index)

    def __setitem__(self, index: Any, value: Any) -> None:
        if _is_mask(index, self):
            index, value = ..., _where(index, value, self)
        super().__setitem__(index, as_data(value))

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)

    @property
    def value(self) -> "Traced":
        """scikit-fem's older spelling of a field's values."""
        return self

    def astype(self, kind: Any, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        if np.dtype(kind) == object:
            return self.copy()
        return elementwise(lambda value: Scalar(value).astype(kind).node, self)


def traced(op: Op, payloads: Any, shape: tuple[int, ...]) -> Any:
    """Inputs of one kind, one per payload, as a number or an array of that shape."""
    values = np.empty(len(payloads), dtype=object)
    for index, payload in enumerate(payloads):
        values[index] = Scalar(node(op, payload=payload))
    return _wrapped(values.reshape(shape))


def external(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a vectorised function of scalars that tracing cannot follow.

    The model file keeps only the name: `load(path, functions={name: function})` supplies the
    function again. Queries then call into Python, which is slower.
    """
    if not isinstance(name, str) or not name or not callable(function):
        raise ProblemError("external takes a name and a function")

    def call(*arguments: Any) -> Any:
        if any(map(is_traced, arguments)):
            return elementwise(partial(node, Op.EXTERNAL, payload=(name, function)), *arguments)
        arrays = np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in arguments))
        values = untruncated(function, np.array([array.ravel() for array in arrays]))
        return np.reshape(values, arrays[0].shape)[()]

    return call


def is_traced(value: Any) -> bool:
    array = np.asarray(value)
    return array.dtype == object and any(isinstance(entry, Scalar) for entry in array.flat)
