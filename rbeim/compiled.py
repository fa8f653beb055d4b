"""How rbeim's hot loops are compiled."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

# These let sums vectorise. The flags that assume away NaN and inf stay off: kernels test for them.
_REORDER = {"reassoc", "contract"}


@cache
def _source_stamp() -> str:
    """A digest of the kernels that call each other across files."""
    root = Path(__file__).parent
    files = [Path(__file__), *root.glob("tape/*.py"), *root.glob("online/kernels/**/*.py")]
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


class _Deferred(JITCodeLibrary):
    """Code that is optimised only as part of the kernel that calls it."""

    attributes: tuple[str, ...] = ()

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            for attribute in self.attributes if function.blocks else ():
                function.attributes.add(attribute)
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _subroutine(fastmath: Any, *attributes: str) -> Callable[[Callable[..., Any]], Any]:
    """Makes a decorator for functions that only compiled code calls.

    Numba optimises a function together with all that it calls, so in a deep tree it does the same
    work at every level. A subroutine is optimised once. It counts no references either, and so
    may not allocate, nor hand an array back to a `kernel`, which would release it once too often.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        @cache
        def compiled(arguments: tuple[Any, ...]) -> Any:
            flags, target = Flags(), cpu_target.target_context
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            flags.no_rewrites, flags.nrt = True, False
            flags.error_model, flags.fastmath = "numpy", fastmath
            library = _Deferred(target.codegen(), function.__qualname__)
            library.attributes = attributes
            typing = cpu_target.typing_context
            return compile_extra(typing, target, function, arguments, None, flags, {}, library)

        class Typing(AbstractTemplate):
            key = function

            def generic(self, arguments: Any, keywords: Any) -> Any:
                return compiled(tuple(map(numba.types.unliteral, arguments))).signature

        infer_global(function, numba.types.Function(Typing))

        @lower_builtin(function, numba.types.VarArg(numba.types.Any))
        def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            callee = compiled(tuple(signature.args))
            context.add_linking_libs([callee.library])
            return context.call_internal(builder, callee.fndesc, signature, values)

        return function

    return decorate


# Logic is compiled for size, which is also much quicker. Loops over numbers are vectorised, and
# kept out of line so that this is done once. "exact" ones round just as they are written.
inner = _subroutine(_REORDER, "optsize")
inner_loop = _subroutine(_REORDER, "noinline")
exact_inner = _subroutine(False, "optsize")
exact_loop = _subroutine(False, "noinline")
