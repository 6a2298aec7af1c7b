"""Numba's steps from bytecode to machine code, less those that kernels do not need.

Left alone, Numba optimises a function and makes machine code of it, and then does both again inside every function
that calls it, at every level. Here a kernel that another calls is only translated, and the work is done once, for the
kernel that Python or the engine calls.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import binding
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.errors import WarningsFixer  # type: ignore[attr-defined]
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.types.functions import BaseFunction

from processbus.support.arithmetic import signature_of
from processbus.support.passes import shorten

# Numba spells a structure's type out for every overload that does not fit it, and ours are long.
numba.types.Record.__repr__ = functools.cache(numba.types.Record.__repr__)
# Tuned for a recent CPU, LLVM writes each loop out many times. Our loops are short, and often run from a cold cache.
_SMALL_CODE = '"tune-cpu"="generic"'
_LONG_INSTRUCTIONS = 400  # pasted into its caller, a longer kernel saves little, and is optimised all over again
_signatures: dict[Any, Any] = {}


class _Library(JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        """With no passes of its own, since those over the whole module do the same."""
        for function in module.functions:
            set.add(function.attributes, _SMALL_CODE)
            is_long = sum(len(block.instructions) for block in function.blocks) > _LONG_INSTRUCTIONS
            if is_long and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        parsed = binding.parse_assembly(cgutils.normalize_ir_text(str(module)))
        parsed.data_layout = self._codegen._data_layout
        self._final_module.link_in(parsed)


class _Part(_Library):
    """It is only ever linked into others."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    def finalize(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.external and not function.is_declaration:
                function.linkage = binding.Linkage.linkonce_odr
        self._finalized, self._shared_module = True, self._final_module

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


def _callees_first(library: Any, found: dict[Any, None]) -> dict[Any, None]:
    for callee in library._linking_libraries:
        if callee not in found:
            if isinstance(callee, _Part):
                _callees_first(callee, found)
            found[callee] = None
    return found


class _Whole(_Library):
    def finalize(self) -> None:
        # Callers go first, because LLVM links only what is wanted by then.
        self._linking_libraries: list[Any] = [*reversed(_callees_first(self, {}))]
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and not function.is_declaration:
                function.linkage = binding.Linkage.internal  # so that LLVM may reshape it, and drop it once pasted in
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization, tuning.slp_vectorization, tuning.loop_interleaving = True, False, False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


def _remembering(ask: Callable[..., Any]) -> Callable[..., Any]:
    def call_type(function: Any, context: Any, arguments: Any, named: Any) -> Any:
        if known := signature_of(function.typing_key, arguments, context):
            return known
        key = function, *arguments
        # What Numba makes for an array depends on whether the caller counts references.
        counts_references = ConfigStack().top().nrt and any(isinstance(kind, numba.types.Array) for kind in arguments)
        if named or counts_references:
            _signatures.pop(key, None)
            return ask(function, context, arguments, named)
        if key not in _signatures or _signatures[key][0] is not function:
            _signatures[key] = function, ask(function, context, arguments, named)
        return _signatures[key][1]

    return call_type


@contextlib.contextmanager
def _in_a_hurry(target: Any) -> Iterator[None]:
    """Numba asks the same questions for every line of every kernel, so the answers are kept meanwhile."""
    if hasattr(target.get_abi_sizeof, "cache_info"):  # for the kernel that calls this one
        yield
        return
    stand_ins = [
        (BaseFunction, "get_call_type", _remembering(BaseFunction.get_call_type)),
        (WarningsFixer, "catch_warnings", lambda *_, **__: contextlib.nullcontext()),  # it numbers their lines
        (type(target), "get_abi_sizeof", staticmethod(functools.cache(target.get_abi_sizeof))),
    ]
    with contextlib.ExitStack() as stack:
        for owner, name, stand_in in stand_ins:
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, stand_in)
        if gc.isenabled():  # it makes millions of objects, and walking them again and again takes a fifth of its time
            gc.disable()
            stack.callback(gc.enable)
        yield


class Pipeline(Compiler):
    library: type[JITCodeLibrary] = _Whole

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            shorten(pipeline)
        return pipelines

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _in_a_hurry(cpu_target.target_context):
            return super().compile_extra(function)


class PartPipeline(Pipeline):
    library = _Part
