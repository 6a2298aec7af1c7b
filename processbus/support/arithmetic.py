"""Short LLVM code for a kernel's arithmetic.

Numba's own goes through the stack, or through a call. LLVM then spends most of its time on undoing that.
"""

import functools
import math
import operator
from typing import Any

from numba import types
from numba.core import cgutils, typing
from numba.core.lowering import Lower


class ArithmeticLowering(Lower):
    def _value(self, variable: Any, kind: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _product(self, one: Any, other: Any) -> Any:
        """`one` is complex."""
        builder, (a, b) = self.builder, cgutils.unpack_tuple(self.builder, self._value(one, types.complex128), 2)
        if isinstance(self.typeof(other.name), types.Complex):
            c, d = cgutils.unpack_tuple(builder, self._value(other, types.complex128), 2)
            parts = [
                builder.fsub(builder.fmul(a, c), builder.fmul(b, d)),
                builder.fadd(builder.fmul(a, d), builder.fmul(b, c)),
            ]
        else:
            c = self._value(other, types.float64)
            parts = [builder.fmul(a, c), builder.fmul(b, c)]
        return cgutils.make_anonymous_struct(builder, parts, self.context.get_value_type(types.complex128))

    def _is_among(self, value: Any, members: Any) -> Any:
        wanted, kind = self._value(value, types.int64), types.UniTuple(types.int64, len(self.typeof(members.name)))
        given = cgutils.unpack_tuple(self.builder, self._value(members, kind))
        return functools.reduce(self.builder.or_, (self.builder.icmp_signed("==", wanted, one) for one in given))

    def lower_binop(self, result: Any, expression: Any, operation: Any) -> Any:
        signature, operands = self.fndesc.calltypes[expression], (expression.lhs, expression.rhs)
        left, right = (self.typeof(one.name) for one in operands)
        are_whole = isinstance(left, types.BaseTuple) and all(isinstance(one, types.Integer) for one in (*left, right))
        if operation is operator.contains and are_whole:
            return self._is_among(expression.rhs, expression.lhs)
        if operation is operator.pow and isinstance(left, types.Float) and right == types.literal(2):
            value = self.builder.fmul(*[self._value(expression.lhs, signature.return_type)] * 2)
        elif operation is operator.pow or not all(isinstance(kind, types.Number) for kind in signature.args):
            return super().lower_binop(result, expression, operation)
        elif operation in (operator.mul, operator.imul) and signature.return_type == types.complex128:
            complex_first = sorted(operands, key=lambda one: not isinstance(self.typeof(one.name), types.Complex))
            value = self._product(*complex_first)
        else:
            function = self.context.typing_context.resolve_value_type(operation)
            known = function.get_call_type(self.context.typing_context, signature.args, {})
            values = list(map(self._value, operands, signature.args))
            value = self.context.get_function(function, known)(self.builder, values)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def _hypot(self, given: list[Any]) -> Any:
        """The library's guards against overflow, which makes it several times slower."""
        one, other = (self.builder.fmul(*[self._value(side, types.float64)] * 2) for side in given)
        return self.builder.call(
            self.module.declare_intrinsic("llvm.sqrt", [one.type]), [self.builder.fadd(one, other)]
        )

    def _extreme(self, beating: Any, operands: list[Any], kind: Any) -> Any:
        beats = self.context.get_function(beating, typing.signature(types.boolean, kind, kind))
        return functools.reduce(
            lambda best, value: self.builder.select(beats(self.builder, (value, best)), value, best), operands
        )

    def _lower_call_normal(self, function: Any, expression: Any, signature: Any) -> Any:
        key, kind, given = getattr(function, "typing_key", None), signature.return_type, expression.args
        if key is int:
            return self._value(given[0], kind)
        if key is math.hypot and kind == types.float64:
            return self._hypot(given)
        if key is min or key is max:
            if len(given) > 1:
                operands = [self._value(one, kind) for one in given]
            else:
                operands = cgutils.unpack_tuple(
                    self.builder, self._value(given[0], types.UniTuple(kind, len(self.typeof(given[0].name))))
                )
            return self._extreme(operator.lt if key is min else operator.gt, operands, kind)
        result = super()._lower_call_normal(function, expression, signature)
        if isinstance(function, types.Dispatcher):
            self.incref(kind, result)  # the kernel that it called counts no references
        return result
