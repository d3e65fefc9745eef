"""Functions that kernels call, which get no machine code of their own.

Numba would optimise and assemble each, with a wrapper for Python, and then do so again inside every caller.
Here a part is only translated, and the kernel that Python calls optimises all its parts once.
"""

import inspect
from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any

from llvmlite.binding import llvm_version_info
from numba import extending
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target

# Older ones leave some loops scalar, unless each part has been optimised before it is linked.
_FIRST_SINGLE_PASS_LLVM = 20


class Part:
    """Python calls `plain`. For a kernel, `definition` gives a signature and code, as an intrinsic's does."""

    def __init__(self, plain: Callable[..., Any], definition: Callable[..., Any]) -> None:
        update_wrapper(self, definition)
        self.plain = plain
        self.definition = definition

    def __call__(self, *arguments: Any) -> Any:
        return self.plain(*arguments)

    @cached_property
    def _numba_type_(self) -> Any:
        """Numba asks for this when a kernel names the part."""
        declared = extending.intrinsic(self.definition)
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(declared)


class _Unfinished(JITCodeLibrary):
    """Code that is only ever linked into another library."""

    def _optimize_final_module(self) -> None:
        if llvm_version_info[0] < _FIRST_SINGLE_PASS_LLVM:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        self._finalized = True


def definition_of(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    """Return the definition of a part that is written in Python, under Numba's `options`."""

    def definition(typing_context: Any, *types: Any) -> Any:
        flags: Any = compiler.Flags()
        cpu_target.options.parse_as_flags(flags, {**options, "nopython": True})
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        target = cpu_target.target_context
        library = _Unfinished(target.codegen(), function.__qualname__)
        part = compiler.compile_extra(typing_context, target, function, types, None, flags, {}, library)

        def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
            context.add_linking_libs([library])
            return context.call_internal(builder, part.fndesc, signature, operands)

        return part.signature, generate

    # Numba reads the arguments' number from the signature.
    first = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    signature = inspect.Signature([first, *inspect.signature(function).parameters.values()])
    update_wrapper(definition, function).__signature__ = signature  # type: ignore[attr-defined]
    return definition
