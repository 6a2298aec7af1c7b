"""Short LLVM code for what kernels do on every line.

Numba's own goes through the stack, or through a call. LLVM then spends most of its time on undoing that.
No index or slice counts from the end, which spares a test at every use. With bounds checks, a negative one is an error.
"""

import functools
import math
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, typing
from numba.core.ir import SetAttr
from numba.core.lowering import Lower


class KernelLowering(Lower):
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

    def _indices(self, array: Any, index: Any) -> list[tuple[Any, Any]]:
        """Each with its type; or none, to leave it to Numba."""
        kind, index_kind, given = self.typeof(array.name), self.typeof(index.name), self.loadvar(index.name)
        if not (isinstance(kind, types.Array) and kind.aligned):
            return []
        if isinstance(index_kind, types.BaseTuple):
            return list(zip(cgutils.unpack_tuple(self.builder, given), index_kind, strict=True))
        return [(given, index_kind)]

    def _member(self, array: Any, name: str) -> Any:
        return self.context.data_model_manager[self.typeof(array.name)].get(
            self.builder, self.loadvar(array.name), name
        )

    def _pointer(self, array: Any, indices: list[tuple[Any, Any]]) -> Any:
        """To the element or row that these whole numbers name."""
        context, builder, layout = self.context, self.builder, self.typeof(array.name).layout
        shape = cgutils.unpack_tuple(builder, self._member(array, "shape"))
        strides = cgutils.unpack_tuple(builder, self._member(array, "strides")) if layout == "A" else ()
        places = [context.cast(builder, value, kind, types.intp) for value, kind in indices]
        places += [context.get_constant(types.intp, 0)] * (len(shape) - len(places))
        data, checked = self._member(array, "data"), context.enable_boundscheck
        return cgutils.get_item_pointer2(context, builder, data, shape, strides, layout, places, boundscheck=checked)

    def _place(self, array: Any, index: Any) -> Any:
        """Of one number or structure in an array; or None, to leave it to Numba."""
        indices = self._indices(array, index)
        if not indices or len(indices) != self.typeof(array.name).ndim:
            return None
        return self._pointer(array, indices) if all(isinstance(kind, types.Integer) for _, kind in indices) else None

    def _within(self, end: Any, length: Any) -> Any:
        """An end of a slice."""
        builder, zero = self.builder, length.type(0)
        if self.context.enable_boundscheck:
            with builder.if_then(cgutils.is_neg_int(builder, end), likely=False):
                self.context.call_conv.return_user_exc(builder, IndexError, ("a slice counts from the end",))
        end = builder.select(builder.icmp_signed("<", end, length), end, length)
        return builder.select(builder.icmp_signed("<", end, zero), zero, end)

    def _stretch(self, result: Any, array: Any, index: Any) -> Any:
        """A row, or a slice of one; or None, to leave it to Numba."""
        builder, kind, indices = self.builder, self.typeof(array.name), self._indices(array, index)
        is_row = isinstance(result, types.Array) and result.ndim == 1 and result.layout == "C"
        if not (is_row and indices and kind.layout == "C") or self.context.enable_nrt:
            return None
        ends = indices.pop()[0] if indices[-1][1] == types.slice2_type else None
        if len(indices) != kind.ndim - 1 or not all(isinstance(own, types.Integer) for _, own in indices):
            return None
        data = self._pointer(array, indices) if indices else self._member(array, "data")
        count, size = builder.extract_value(self._member(array, "shape"), len(indices)), self._member(array, "itemsize")
        if ends:
            stop = self._within(builder.extract_value(ends, 1), count)
            start = self._within(builder.extract_value(ends, 0), stop)
            data, count = builder.gep(data, [start]), builder.sub(stop, start)
        owners = [self._member(array, name) for name in ("meminfo", "parent")]
        members = [*owners, count, size, data, *(cgutils.pack_array(builder, [one]) for one in (count, size))]
        return cgutils.make_anonymous_struct(builder, members, self.context.get_value_type(result))

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (place := self._place(array, index)) is None:
            stretch = self._stretch(result, array, index)
            return stretch or super().lower_getitem(result, expression, array, index, signature)
        element = self.typeof(array.name).dtype
        if isinstance(element, types.Number):
            return self.context.cast(self.builder, self._load(place, element, f"[{element}]"), element, result)
        return self.context.cast(self.builder, self.context.unpack_value(self.builder, element, place), element, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        element = getattr(self.typeof(array.name), "dtype", None)
        if not isinstance(element, types.Number) or (place := self._place(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        return self._store(place, element, f"[{element}]", value)

    def _mark(self, access: Any, name: str) -> Any:
        """Fields of different names never overlap, nor do arrays of different types. So LLVM need not read again."""
        add, zero = self.module.add_metadata, cgutils.intp_t(0)
        kind = add([name, add(["kernel"]), zero])
        access.set_metadata("tbaa", add([kind, kind, zero]))
        return access

    def _load(self, place: Any, kind: Any, name: str) -> Any:
        return self.context.data_model_manager[kind].from_data(self.builder, self._mark(self.builder.load(place), name))

    def _store(self, place: Any, kind: Any, name: str, variable: Any) -> None:
        value = self.context.data_model_manager[kind].as_data(self.builder, self._value(variable, kind))
        self._mark(self.builder.store(value, place), name)

    def _scalar_field(self, structure: Any, name: str) -> tuple[Any, Any, str] | None:
        """Its place, its type and its name."""
        record = self.typeof(structure.name)
        kind = record.typeof(name) if isinstance(record, types.Record) and name in record.fields else None
        if not isinstance(kind, types.Number | types.Boolean):
            return None
        whole = self.loadvar(structure.name)
        place = cgutils.get_record_member(self.builder, whole, record.offset(name), self.context.get_data_type(kind))
        return place, kind, name

    def lower_inst(self, instruction: Any) -> Any:
        if isinstance(instruction, SetAttr) and (field := self._scalar_field(instruction.target, instruction.attr)):
            return self._store(*field, instruction.value)
        return super().lower_inst(instruction)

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
        if expression.op == "getattr" and (field := self._scalar_field(expression.value, expression.attr)):
            return self.context.cast(self.builder, self._load(*field), field[1], result)
        if expression.op == "getattr" and isinstance(result, types.NestedArray):
            record = self.typeof(expression.value.name)
            if isinstance(record, types.Record) and record.typeof(expression.attr) == result:
                return self._field(expression.value, expression.attr)
        return super().lower_expr(result, expression)
