"""Short LLVM code for a kernel's arithmetic.

Numba's own goes through the stack, or through a call. LLVM then spends most of its time on undoing that.
"""

import cmath
import functools
import math
import operator
from typing import Any

from numba import types
from numba.core import cgutils, typing

from processbus.support.control_flow import ControlFlowLowering

_operations: dict[Any, Any] = {}


def signature_of(function: Any, given: Any, context: Any) -> Any:
    """Of a call that is lowered here. To learn it, Numba would compile its own version first."""
    kinds = [types.unliteral(kind) for kind in given]
    if function is int and len(kinds) == 1 and isinstance(kinds[0], types.Integer | types.Float | types.Boolean):
        return typing.signature(kinds[0] if isinstance(kinds[0], types.Integer) else types.intp, *kinds)
    if function is min or function is max:
        members = kinds[0] if len(kinds) == 1 and isinstance(kinds[0], types.BaseTuple) else kinds
        if all(isinstance(kind, types.Integer | types.Float) for kind in members):
            return typing.signature(context.unify_types(*members), *kinds)
    return None


class ArithmeticLowering(ControlFlowLowering):
    def _value(self, variable: Any, kind: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _parts(self, number: Any) -> list[Any]:
        """Real and imaginary, or real alone."""
        if isinstance(self.typeof(number.name), types.Complex):
            return cgutils.unpack_tuple(self.builder, self._value(number, types.complex128), 2)
        return [self._value(number, types.float64)]

    def _complex(self, parts: list[Any]) -> Any:
        return cgutils.make_anonymous_struct(self.builder, parts, self.context.get_value_type(types.complex128))

    def _product(self, one: list[Any], other: list[Any]) -> list[Any]:
        builder, (shorter, longer) = self.builder, sorted((one, other), key=len)
        if len(shorter) == 1:
            return [builder.fmul(part, shorter[0]) for part in longer]
        (a, b), (c, d) = one, other
        return [
            builder.fsub(builder.fmul(a, c), builder.fmul(b, d)),
            builder.fadd(builder.fmul(a, d), builder.fmul(b, c)),
        ]

    def _squared(self, parts: list[Any]) -> Any:
        return functools.reduce(self.builder.fadd, (self.builder.fmul(part, part) for part in parts))

    def _quotient(self, one: list[Any], other: list[Any]) -> list[Any]:
        """Numba's would raise an error for a divisor of zero."""
        if len(other) == 2:
            one, other = self._product(one, [other[0], self.builder.fneg(other[1])]), [self._squared(other)]
        return [self.builder.fdiv(part, other[0]) for part in one]

    def _of_float(self, name: str, value: Any) -> Any:
        return self.builder.call(self.module.declare_intrinsic(f"llvm.{name}", [value.type]), [value])

    def _polar(self, size: Any, angle: Any) -> Any:
        return self._complex(self._product([size], [self._of_float("cos", angle), self._of_float("sin", angle)]))

    def _is_among(self, value: Any, members: Any) -> Any:
        wanted, kind = self._value(value, types.int64), types.UniTuple(types.int64, len(self.typeof(members.name)))
        given = cgutils.unpack_tuple(self.builder, self._value(members, kind))
        return functools.reduce(self.builder.or_, (self.builder.icmp_signed("==", wanted, one) for one in given))

    def _operation(self, operation: Any, kinds: Any) -> Any:
        """Numba's code for one on plain numbers. Finding it takes longer than using it."""
        key, typing_context = (operation, *kinds), self.context.typing_context
        if key not in _operations:
            function = typing_context.resolve_value_type(operation)
            _operations[key] = self.context.get_function(function, function.get_call_type(typing_context, kinds, {}))
        return _operations[key]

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
            value = self._complex(self._product(*map(self._parts, operands)))
        elif operation in (operator.truediv, operator.itruediv) and signature.return_type == types.complex128:
            value = self._complex(self._quotient(*map(self._parts, operands)))
        else:
            values = list(map(self._value, operands, signature.args))
            value = self._operation(operation, signature.args)(self.builder, values)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def _extreme(self, beating: Any, operands: list[Any], kind: Any) -> Any:
        beats = self._operation(beating, (kind, kind))
        return functools.reduce(
            lambda best, value: self.builder.select(beats(self.builder, (value, best)), value, best), operands
        )

    def _lower_call_normal(self, function: Any, expression: Any, signature: Any) -> Any:
        key, kind, given = getattr(function, "typing_key", None), signature.return_type, expression.args
        if key is int:
            return self._value(given[0], kind)
        if key is math.hypot and kind == types.float64:
            # The library's guards against overflow, which makes it several times slower.
            return self._of_float("sqrt", self._squared([self._value(side, kind) for side in given]))
        if key is abs and signature.args == (types.complex128,):
            return self._of_float("sqrt", self._squared(self._parts(given[0])))
        if key is cmath.rect:
            return self._polar(*(self._value(one, types.float64) for one in given))
        if key is cmath.exp and self.typeof(given[0].name) == types.complex128:
            growth, angle = self._parts(given[0])
            return self._polar(self._of_float("exp", growth), angle)
        if key is min or key is max:
            if len(given) > 1:
                operands = [self._value(one, kind) for one in given]
            else:
                operands = cgutils.unpack_tuple(
                    self.builder, self._value(given[0], types.UniTuple(kind, len(self.typeof(given[0].name))))
                )
            return self._extreme(operator.lt if key is min else operator.gt, operands, kind)
        return super()._lower_call_normal(function, expression, signature)
