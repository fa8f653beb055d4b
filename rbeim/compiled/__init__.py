"""How rbeim's hot loops are compiled: kernels for Python to call, and subroutines for kernels."""

from rbeim.compiled.kernels import exact_kernel, kernel, object_kernel
from rbeim.compiled.subroutines import exact_inner, exact_loop, inner, inner_loop, inner_short

__all__ = [
    "exact_inner",
    "exact_kernel",
    "exact_loop",
    "inner",
    "inner_loop",
    "inner_short",
    "kernel",
    "object_kernel",
]
