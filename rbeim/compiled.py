"""How rbeim's hot loops are compiled, and how they reach memory by address."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.extending import intrinsic

# These let sums vectorise. The flags that assume away NaN and inf stay off: kernels test for them.
_REORDER = {"reassoc", "contract"}


@cache
def _source_stamp() -> str:
    """A digest of the kernels that call each other across files."""
    root = Path(__file__).parent
    files = [Path(__file__), *root.glob("tape/*.py"), *root.glob("online/kernels/*.py")]
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()[:10]


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    # Numba's cache watches a function's own file alone. A stamp in the name keeps it from
    # serving a kernel whose callee, in another file, has changed.
    function.__qualname__ += f"_{_source_stamp()}"
    options.update(nogil=True, error_model="numpy")
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a loop whose sums may be reordered. It releases the GIL and checks no bounds."""
    return _compile(function, fastmath=_REORDER)


def exact_kernel(function: Callable[..., Any]) -> Any:
    """Compile a loop that rounds exactly as it is written."""
    return _compile(function, fastmath=False)


@intrinsic
def pointer(context: Any, address: Any) -> Any:
    """An integer address as a pointer, for `numba.carray`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(numba.types.int64), generate
