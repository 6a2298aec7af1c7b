"""Short LLVM code for a kernel's variables, loops and calls. Numba's own keeps nearly every value on the stack."""

from collections import Counter
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.analysis import compute_cfg_from_blocks, compute_use_defs, must_use_alloca
from numba.core.ir import Assign
from numba.core.lowering import Lower


class ControlFlowLowering(Lower):
    def _find_singly_assigned_variable(self) -> None:
        """Those that need no place on the stack: set once, before all their uses."""
        if self.context.enable_nrt:
            return super()._find_singly_assigned_variable()
        blocks = self.func_ir.blocks
        places = [(one.target.name, label) for label, block in blocks.items() for one in block.find_insts(Assign)]
        counts, set_in = Counter(name for name, _ in places), dict(places)
        kept = {name for name, count in counts.items() if count == 1} - must_use_alloca(blocks)
        dominators = compute_cfg_from_blocks(blocks).dominators()
        for label, used in compute_use_defs(blocks).usemap.items():  # blocks are lowered in the order of their labels
            kept -= {name for name in used & kept if set_in[name] >= label or set_in[name] not in dominators[label]}
        self._singly_assigned_vars: set[str] = kept
        self._blk_local_varmap: dict[str, Any] = {}
        return None

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if self.context.enable_nrt:
            super().storevar(value, name, argidx)
        elif name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def lower_block(self, block: Any) -> None:
        """Kernels have no `try` to look for, and an error's place is worked out only if there is one."""
        try:
            for instruction in block.body:
                self.loc = instruction.loc
                self.lower_inst(instruction)
        except Exception as error:
            error.add_note(self.loc.strformat())
            raise

    def _start_range(self, result: Any, given: Any) -> Any:
        """Numba's iterator: where the next value is, the stop, the step, and where the number that are left is."""
        builder, (start, stop, step) = self.builder, cgutils.unpack_tuple(self.builder, given, 3)
        zero, one = step.type(0), step.type(1)
        towards = builder.select(builder.icmp_signed("<", step, zero), step.type(-1), one)
        size = builder.mul(step, towards)
        with cgutils.if_unlikely(builder, builder.icmp_signed("==", step, zero)):
            self.context.call_conv.return_user_exc(builder, ValueError, ("range() arg 3 must not be zero",))
        count = builder.sdiv(builder.add(builder.mul(builder.sub(stop, start), towards), builder.sub(size, one)), size)
        places = [cgutils.alloca_once(builder, step.type) for _ in range(2)]
        builder.store(start, places[0])
        builder.store(count, places[1])
        members = [places[0], stop, step, places[1]]
        return cgutils.make_anonymous_struct(builder, members, self.context.get_value_type(result))

    def _next_in_range(self, result: Any, iterator: Any) -> Any:
        builder = self.builder
        place, step, left = (builder.extract_value(iterator, member) for member in (0, 2, 3))
        value, count = builder.load(place), builder.load(left)
        builder.store(builder.add(value, step), place)
        builder.store(builder.sub(count, count.type(1), flags=["nsw"]), left)
        pair = [value, builder.icmp_signed(">", count, count.type(0))]
        return cgutils.make_anonymous_struct(builder, pair, self.context.get_value_type(result))

    def lower_expr(self, result: Any, expression: Any) -> Any:
        if expression.op in ("getiter", "iternext", "pair_first", "pair_second"):
            kind, given = self.typeof(expression.value.name), self.loadvar(expression.value.name)
            if kind == types.range_state64_type:
                return self._start_range(result, given)
            if kind == types.range_iter64_type and expression.op == "iternext":
                return self._next_in_range(result, given)
            if kind == types.Pair(types.int64, types.boolean):
                return self.builder.extract_value(given, int(expression.op == "pair_second"))
        return super().lower_expr(result, expression)

    def _call_kernel(self, function: Any, expression: Any, signature: Any) -> Any:
        """An error, which only a check raises, is handed up as it came."""
        context, builder, convention = self.context, self.builder, self.context.call_conv
        callee = function.dispatcher.overloads[signature.args]
        given = self.fold_call_args(function, signature, expression.args, expression.vararg, expression.kws)
        arguments = convention._get_arg_packer(signature.args).as_arguments(builder, given)
        result = cgutils.alloca_once(builder, convention.get_return_type(signature.return_type).pointee)
        error = convention._get_excinfo_argument(builder.function)
        code = builder.call(context.declare_function(builder.module, callee.fndesc), [result, error, *arguments])
        with builder.if_then(cgutils.is_not_null(builder, code)):
            builder.ret(code)
        context.add_linking_libs([callee.library])
        return context.get_returned_value(builder, signature.return_type, builder.load(result))

    def _lower_call_normal(self, function: Any, expression: Any, signature: Any) -> Any:
        if not isinstance(function, types.Dispatcher):
            return super()._lower_call_normal(function, expression, signature)
        result = self._call_kernel(function, expression, signature)
        self.incref(signature.return_type, result)  # the kernel that it called counts no references
        return result
