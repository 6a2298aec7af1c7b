"""Short LLVM code for a kernel's access to arrays and structures, on top of that for its arithmetic.

No index or slice counts from the end, which spares a test at every use. With bounds checks, a negative one is an error.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.ir import SetAttr

from processbus.support.arithmetic import ArithmeticLowering


class KernelLowering(ArithmeticLowering):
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

    def _cast_var(self, variable: Any, kind: Any) -> Any:
        """An array field is passed as any other array is."""
        is_field = isinstance(self.typeof(variable.name), types.NestedArray) and isinstance(kind, types.Array)
        return self.loadvar(variable.name) if is_field else super()._cast_var(variable, kind)

    def lower_expr(self, result: Any, expression: Any) -> Any:
        if expression.op == "getattr" and (field := self._scalar_field(expression.value, expression.attr)):
            return self.context.cast(self.builder, self._load(*field), field[1], result)
        if expression.op == "getattr" and isinstance(result, types.NestedArray):
            record = self.typeof(expression.value.name)
            if isinstance(record, types.Record) and record.typeof(expression.attr) == result:
                return self._field(expression.value, expression.attr)
        return super().lower_expr(result, expression)
