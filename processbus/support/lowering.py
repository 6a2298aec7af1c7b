"""Short LLVM code for what kernels do on every line.

Numba's own goes through the stack, or through a call. LLVM then spends most of its time on undoing that.
"""

import functools
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, typing
from numba.core.lowering import Lower


def _parts(builder: Any, value: Any) -> list[Any]:
    return [builder.extract_value(value, at) for at in range(2)]


def _filled(builder: Any, kind: Any, members: list[Any]) -> Any:
    whole = ir.Constant(kind, ir.Undefined)
    for at, member in enumerate(members):
        whole = builder.insert_value(whole, member, at)
    return whole


class KernelLowering(Lower):
    def _value(self, variable: Any, kind: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _product(self, one: Any, other: Any) -> Any:
        """`one` is complex."""
        builder, (a, b) = self.builder, _parts(self.builder, self._value(one, types.complex128))
        if isinstance(self.typeof(other.name), types.Complex):
            c, d = _parts(builder, self._value(other, types.complex128))
            parts = [
                builder.fsub(builder.fmul(a, c), builder.fmul(b, d)),
                builder.fadd(builder.fmul(a, d), builder.fmul(b, c)),
            ]
        else:
            c = self._value(other, types.float64)
            parts = [builder.fmul(a, c), builder.fmul(b, c)]
        return _filled(builder, self.context.get_value_type(types.complex128), parts)

    def lower_binop(self, result: Any, expression: Any, operation: Any) -> Any:
        signature, operands = self.fndesc.calltypes[expression], (expression.lhs, expression.rhs)
        if operation is operator.pow or not all(isinstance(kind, types.Number) for kind in signature.args):
            return super().lower_binop(result, expression, operation)
        if operation is operator.mul and signature.return_type == types.complex128:
            complex_first = sorted(operands, key=lambda one: not isinstance(self.typeof(one.name), types.Complex))
            value = self._product(*complex_first)
        else:
            function = self.context.typing_context.resolve_value_type(operation)
            known = function.get_call_type(self.context.typing_context, signature.args, {})
            values = list(map(self._value, operands, signature.args))
            value = self.context.get_function(function, known)(self.builder, values)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def _extreme(self, beating: Any, operands: list[Any], kind: Any) -> Any:
        beats = self.context.get_function(beating, typing.signature(types.boolean, kind, kind))
        return functools.reduce(
            lambda best, value: self.builder.select(beats(self.builder, (value, best)), value, best), operands
        )

    def _lower_call_normal(self, function: Any, expression: Any, signature: Any) -> Any:
        key, kind, given = getattr(function, "typing_key", None), signature.return_type, expression.args
        if key is int:
            return self._value(given[0], kind)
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

    def _place(self, array: Any, index: Any) -> Any:
        """Of one number or structure in an array; or None, to leave it to Numba."""
        builder, kind, index_kind = self.builder, self.typeof(array.name), self.typeof(index.name)
        kinds = list(index_kind) if isinstance(index_kind, types.BaseTuple) else [index_kind]
        plain = isinstance(kind, types.Array) and kind.aligned and not self.context.enable_boundscheck
        if not (plain and len(kinds) == kind.ndim and all(isinstance(one, types.Integer) for one in kinds)):
            return None
        model, whole, given = self.context.data_model_manager[kind], self.loadvar(array.name), self.loadvar(index.name)
        values = cgutils.unpack_tuple(builder, given) if isinstance(index_kind, types.BaseTuple) else [given]
        shape = cgutils.unpack_tuple(builder, model.get(builder, whole, "shape"))
        indices = []
        for value, own, length in zip(values, kinds, shape, strict=True):
            at = self.context.cast(builder, value, own, types.intp)
            if own.signed:
                at = builder.select(cgutils.is_neg_int(builder, at), builder.add(at, length), at)
            indices.append(at)
        strides = cgutils.unpack_tuple(builder, model.get(builder, whole, "strides")) if kind.layout == "A" else ()
        data = model.get(builder, whole, "data")
        return cgutils.get_item_pointer2(self.context, builder, data, shape, strides, kind.layout, indices)

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (place := self._place(array, index)) is None:
            return super().lower_getitem(result, expression, array, index, signature)
        element = self.typeof(array.name).dtype
        return self.context.cast(self.builder, self.context.unpack_value(self.builder, element, place), element, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        element = getattr(self.typeof(array.name), "dtype", None)
        if not isinstance(element, types.Number) or (place := self._place(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        return self.context.pack_value(self.builder, element, self._value(value, element), place)

    def _field(self, structure: Any, name: str) -> Any:
        """One that is an array."""
        builder, record = self.builder, self.typeof(structure.name)
        kind, number = record.typeof(name), functools.partial(self.context.get_constant, types.intp)
        layout = self.context.get_value_type(kind)
        data = cgutils.get_record_member(
            builder, self.loadvar(structure.name), record.offset(name), self.context.get_data_type(kind.dtype)
        )
        members = [
            layout.elements[0](None), layout.elements[1](None), number(kind.nitems), number(kind.strides[-1]),
            ir.Constant(layout.elements[4], None), layout.elements[5](list(kind.shape)),
            layout.elements[6](list(kind.strides)),
        ]  # fmt: skip
        return builder.insert_value(ir.Constant(layout, members), data, 4)

    def lower_expr(self, result: Any, expression: Any) -> Any:
        if expression.op == "getattr" and isinstance(result, types.NestedArray):
            record = self.typeof(expression.value.name)
            if isinstance(record, types.Record) and record.typeof(expression.attr) == result:
                return self._field(expression.value, expression.attr)
        return super().lower_expr(result, expression)
