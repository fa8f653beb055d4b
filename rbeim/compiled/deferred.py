"""Subroutines that are optimised once, as part of their kernel. This uses Numba's private classes.

Numba optimises a function together with all that it calls, so in a deep tree it does the same
work at every level. Deferring that work cuts the compile time to about a third.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


class _Deferred(JITCodeLibrary):
    """Code that is optimised only as part of the kernel that calls it."""

    attribute: str

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.blocks:
                function.attributes.add(self.attribute)
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def register(function: Callable[..., Any], fastmath: set[str] | bool, attribute: str) -> None:
    """Let compiled code call the function, which gets this LLVM attribute."""

    @cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        flags, target = Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        # Numba's rewrites take time. Only a test of `ndim` needs them, to drop its dead branch.
        flags.no_rewrites, flags.nrt = "ndim" not in function.__code__.co_names, False
        flags.error_model, flags.fastmath = "numpy", fastmath
        library = _Deferred(target.codegen(), function.__qualname__)
        library.attribute = attribute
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
