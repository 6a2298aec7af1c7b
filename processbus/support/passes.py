"""Numba's passes, cut down to what a kernel needs."""

from typing import Any

from numba.core import typed_passes, untyped_passes
from numba.core.compiler_machinery import register_pass
from numba.core.interpreter import Interpreter
from numba.core.ir_utils import build_definitions
from numba.core.rewrites.static_binop import DetectStaticBinops
from numba.core.rewrites.static_getitem import RewriteConstGetitems
from numba.core.ssa import reconstruct_ssa

from processbus.support.lowering import KernelLowering

# For what kernels never have: closures, `with`, array expressions, literal unrolling, exceptions, parallel loops, and
# branches on a type. LLVM does the inlining.
_NEEDLESS_PASSES = {
    "InlineClosureLikes", "MakeFunctionToJitFunction", "WithLifting", "NopythonRewrites", "FindLiterallyCalls",
    "LiteralUnroll", "LiteralPropagationSubPipelinePass", "RewriteDynamicRaises", "DumpParforDiagnostics",
    "NoPythonSupportedFeatureValidation", "DeadBranchPrune", "RewriteSemanticConstants",
    "IRProcessing", "InlineInlinables", "InlineOverloads",
}  # fmt: skip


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


@register_pass(mutates_CFG=True, analysis_only=False)
class _Translation(untyped_passes.TranslateByteCode):
    _name = "kernel_translation"

    def run_pass(self, state: Any) -> bool:
        interpreter: Any = Interpreter(state.func_id)
        interpreter.post_process = lambda _, code: code  # that is for `with`, dictionaries and starred arguments
        state.func_ir = interpreter.interpret(state.bc)
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
class _ConstantOperands(untyped_passes.GenericRewrites):
    """Of Numba's rewrites, those for a constant index or exponent."""

    _name = "kernel_constant_operands"

    def run_pass(self, state: Any) -> bool:
        code = state.func_ir
        for rewrite in (RewriteConstGetitems(state), DetectStaticBinops(state)):
            for label in code.blocks:
                while rewrite.match(code, code.blocks[label], None, None):
                    code.blocks[label] = rewrite.apply()
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
class _SingleAssignment(untyped_passes.ReconstructSSA):
    """Without working out where each variable lives."""

    _name = "kernel_single_assignment"

    def run_pass(self, state: Any) -> bool:
        state.func_ir = reconstruct_ssa(state.func_ir)
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True


_REPLACED = {
    untyped_passes.TranslateByteCode: _Translation,
    untyped_passes.GenericRewrites: _ConstantOperands,
    untyped_passes.ReconstructSSA: _SingleAssignment,
    typed_passes.NopythonTypeInference: _Typing,
    typed_passes.PreLowerStripPhis: _StripPhis,
    typed_passes.IRLegalization: _ReleaseVariables,
    typed_passes.NativeLowering: _Lowering,
}


def shorten(pipeline: Any) -> None:
    kept = [step for step in pipeline.passes if step[0].__name__ not in _NEEDLESS_PASSES]
    pipeline.passes[:] = [(_REPLACED.get(step, step), words) for step, words in kept]
    pipeline._runPass = lambda _, step, state: step.run_pass(state)  # with no timing, and no checks after it
