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
from numba.core import cgutils, typed_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.ir_utils import build_definitions
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.types.functions import BaseFunction

from processbus.support.lowering import KernelLowering

# For what kernels never have: closures, `with`, array expressions, literal unrolling, exceptions, parallel loops, and
# branches on a type. LLVM does the inlining.
_NEEDLESS_PASSES = {
    "InlineClosureLikes", "MakeFunctionToJitFunction", "WithLifting", "NopythonRewrites", "FindLiterallyCalls",
    "LiteralUnroll", "LiteralPropagationSubPipelinePass", "RewriteDynamicRaises", "DumpParforDiagnostics",
    "NoPythonSupportedFeatureValidation", "DeadBranchPrune", "RewriteSemanticConstants",
    "IRProcessing", "InlineInlinables",
}  # fmt: skip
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


@register_pass(mutates_CFG=True, analysis_only=False)
class _Typing(typed_passes.NopythonTypeInference):
    """A kernel may return a view to another without counting references, since neither allocates."""

    _name = "kernel_typing"

    def run_pass(self, state: Any) -> bool:
        target, state.targetctx = state.targetctx, state.targetctx.subtarget(enable_nrt=True)
        super().run_pass(state)
        state.targetctx = target
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _StripPhis(typed_passes.PreLowerStripPhis):
    """Without working out again where each variable lives."""

    _name = "kernel_strip_phis"

    def run_pass(self, state: Any) -> bool:
        state.func_ir = self._strip_phi_nodes(state.func_ir)
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True


@register_pass(mutates_CFG=False, analysis_only=True)
class _ReleaseVariables(typed_passes.IRLegalization):
    """Only where references are counted."""

    _name = "kernel_release_variables"

    def run_pass(self, state: Any) -> bool:
        return bool(state.flags.nrt and super().run_pass(state))


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = "kernel_lowering", KernelLowering


_REPLACED = {
    typed_passes.NopythonTypeInference: _Typing,
    typed_passes.PreLowerStripPhis: _StripPhis,
    typed_passes.IRLegalization: _ReleaseVariables,
    typed_passes.NativeLowering: _Lowering,
}


def _remembering(ask: Callable[..., Any]) -> Callable[..., Any]:
    def call_type(function: Any, context: Any, arguments: Any, named: Any) -> Any:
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
    ask, collecting = BaseFunction.get_call_type, gc.isenabled()
    BaseFunction.get_call_type = _remembering(ask)  # type: ignore[method-assign, assignment]
    target.get_abi_sizeof = functools.cache(target.get_abi_sizeof)
    gc.disable()  # it makes millions of objects, and walking them again and again takes a fifth of its time
    try:
        yield
    finally:
        BaseFunction.get_call_type = ask  # type: ignore[method-assign]
        del target.get_abi_sizeof
        if collecting:
            gc.enable()


class Pipeline(Compiler):
    library: type[JITCodeLibrary] = _Whole

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline._ENFORCING = False  # it would check the whole function after each pass
            kept = [step for step in pipeline.passes if step[0].__name__ not in _NEEDLESS_PASSES]
            pipeline.passes[:] = [(_REPLACED.get(step, step), words) for step, words in kept]
        return pipelines

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _in_a_hurry(cpu_target.target_context):
            return super().compile_extra(function)


class PartPipeline(Pipeline):
    library = _Part
