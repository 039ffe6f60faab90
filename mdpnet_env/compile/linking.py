"""Shortens numba's compiling, by leaving out work that would not make the code faster.

- numba optimises each function and makes machine code of it, and then does both again in every caller, up the whole
  chain of calls. Only a kernel's machine code ever runs, so the others need only be kept for linking.
- Most loops here are a few steps long. Unrolling them doubles the compiling and slows the code, unless their lengths
  are constants.
- The wrapper that unpacks a kernel's arguments is often larger than the kernel, and need not be optimised if the kernel
  then runs long.
- Large tuples are passed by reference, as `references.py` explains.

This reaches into numba, so other versions than those in `_TESTED` compile in numba's own way.
"""

from collections.abc import Hashable
from typing import Any, cast

import numba
import numpy as np
from llvmlite import binding
from numba.core import codegen, compiler

from mdpnet_env.compile import references

_TESTED = ((0, 68), (0, 68))  # The first and the last.


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    unrolls = False

    def add_ir_module(self, module: Any) -> None:
        references.mark_constant(module)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """A light first pass. The kernel's full one comes once everything is linked."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager(opt=1)
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization, options.slp_vectorization = True, self.unrolls
        options.loop_unrolling, options.loop_interleaving = self.unrolls, False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _Unrolled(_Library):
    unrolls = True

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions if module.name != "wrapper" else ():
            for argument in () if function.is_declaration else function.args:
                if argument.type.is_pointer:
                    argument.attributes.add("noalias")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        """Twice, since some lengths are seen to be constant only after the first pass has inlined and simplified."""
        super()._optimize_final_module()
        super()._optimize_final_module()


class _LinkedOnly(_Library):
    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for module, linkage in ((self._shared_module, "linkonce_odr"), (self._final_module, "available_externally")):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage
        passes = binding.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()  # Or the code generator would still prepare each function.
        options = binding.create_pipeline_tuning_options()
        passes.run(self._final_module, binding.create_pass_builder(self._codegen._tm, options))


class _PlainWrapper(_Library):
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions if module.name == "wrapper" else ():
            if not function.is_declaration:
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)


def _outline(value: Any) -> Hashable:
    """All that a value's numba type depends on, which is far quicker to find than the type."""
    if isinstance(value, tuple):
        return type(value), *map(_outline, value)
    if type(value) is np.ndarray:
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return cast(Hashable, numba.typeof(value))


class Style:
    """A way to compile: a `pipeline_class` for `numba.njit`, and whether large tuples are passed by reference."""

    def __init__(self, pipeline: Any, *, by_reference: bool) -> None:
        self.pipeline, self._by_reference = pipeline, by_reference
        self._signatures: dict[Hashable, tuple[Any, ...]] = {}

    def signature(self, examples: tuple[Any, ...]) -> tuple[Any, ...]:
        """The types by which a kernel takes such arguments."""
        if (outline := _outline(examples)) not in self._signatures:
            kinds = map(numba.typeof, examples)
            self._signatures[outline] = tuple(map(references.referring, kinds) if self._by_reference else kinds)
        return self._signatures[outline]


def _style(library: type, *, cached: bool = True, by_reference: bool = True) -> Style:
    class Compiler(compiler.Compiler):  # type: ignore[misc]
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            if cached:
                self.state.library.enable_object_caching()
            return super().compile_extra(function)

    tested = _TESTED[0] <= numba.version_info.short <= _TESTED[1]
    return Style(Compiler, by_reference=by_reference) if tested else PLAIN


PLAIN = Style(compiler.Compiler, by_reference=False)
HELPER = _style(_LinkedOnly, cached=False)
KERNEL = _style(_Library)
LONG_KERNEL = _style(_PlainWrapper)
UNROLLED_KERNEL = _style(_Unrolled, by_reference=False)
