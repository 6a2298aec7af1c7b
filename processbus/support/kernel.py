"""Kernels, and the structures that hold their state. Numba is not imported until a kernel runs.

A kernel's state is a `Struct`: a class whose annotations become a NumPy structured dtype. Numba passes such a
record as one pointer, caches the functions that take it, and it can live in shared memory. Python reads and
writes the same fields by name.
"""

import functools
import importlib
import inspect
import mmap
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])
_Struct = TypeVar("_Struct", bound="Struct")


def _compiler() -> ModuleType:
    return importlib.import_module("processbus.support.compiler")


class Kernel:
    """Python calls it through `entry`, which is cached. Another kernel takes it in as a part of itself."""

    before_compiling: ClassVar[Callable[[], None] | None] = None

    def __init__(self, function: Callable[..., Any], is_inlined: bool = False) -> None:
        functools.update_wrapper(self, function)
        self.py_func, self._is_inlined = function, is_inlined

    @functools.cached_property
    def entry(self) -> Any:
        return _compiler().entry_of(self.py_func)

    @functools.cached_property
    def address(self) -> int:
        return int(_compiler().callback_of(self.py_func).address)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        return _compiler().part_of(self.py_func, self._is_inlined)

    def __call__(self, *arguments: Any) -> Any:
        return self.entry(*arguments)


class _Primitive:
    """One that the compiler has, for use in kernels alone."""

    def __init__(self, name: str, signature: str = "") -> None:
        self._name, self._signature = name, signature

    @property
    def _numba_type_(self) -> Any:
        return _compiler().primitive(self._name, self._signature)


def kernel(function: _Function) -> _Function:
    """Compile on first use. Kernels allocate nothing and release the GIL; division by zero gives inf or NaN."""
    return cast(_Function, Kernel(function))


def inlined(function: _Function) -> _Function:
    """A kernel that is always pasted into its caller, which spares a call."""
    return cast(_Function, Kernel(function, is_inlined=True))


def external(name: str, signature: str) -> Callable[..., int]:
    """A function of the C library, for kernels. `signature` is the type of its result, then of each argument."""
    return cast(Callable[..., int], _Primitive(name, signature))


def is_cached(function: Any) -> bool:
    return bool(_compiler().is_cached(function.py_func))


def address_of(function: Any) -> int:
    """Compile a kernel of three `Struct`s on its own, for `call`. Its caller then need not be compiled with it."""
    return function.address


# call(address, first, second, third). The first structure may be given by its address, and so be any.
call = cast(Callable[[int, "int | Struct", "Struct", "Struct"], None], _Primitive("call"))
# copy(target, source). Assigning one structure to another moves it byte by byte.
copy = cast(Callable[["Struct", "Struct"], None], _Primitive("copy"))
# prefetch(structure, offset) asks for that byte's line of the cache, to be written soon.
prefetch = cast(Callable[["Struct", int], None], _Primitive("prefetch"))
# Another process that sees a write made after `release_fence` sees all before it too, if it reads that write before its
# own `acquire_fence` and the rest after. An x86 keeps that order anyway; an ARM does not.
release_fence, acquire_fence = (cast(Callable[[], None], _Primitive(name)) for name in ("release", "acquire"))


def constants_of(function: Any) -> Iterator[Any]:
    """The global values that a kernel names, and those that the kernels under it name."""
    scope, names = function.py_func.__globals__, function.py_func.__code__.co_names
    modules = [vars(scope[name]) for name in names if inspect.ismodule(scope.get(name))]
    for value in [within[name] for name in names for within in (scope, *modules) if name in within]:
        if value is not function:
            yield from constants_of(value) if hasattr(value, "py_func") else [value]


def compile_for(function: Any, *arguments: Any) -> None:
    """Compile a kernel for such arguments, or load it, without running it."""
    _compiler().compile_for(function.entry, arguments)


def on_first_compilation(prepare: Callable[[], None]) -> None:
    """Call `prepare` once, if a kernel is not in the cache. It may put it there."""
    Kernel.before_compiling = prepare


def array(element: Any, *shape: int) -> Any:
    """Declare a fixed-size array field of a `Struct`."""
    return np.dtype((_dtype(element), shape))


def narrow(kind: type) -> Any:
    """Declare a number field of a `Struct` that takes fewer than eight bytes."""
    return np.dtype(kind)


def _dtype(kind: Any) -> np.dtype[Any]:
    if isinstance(kind, type) and issubclass(kind, Struct):
        return kind.dtype
    return np.dtype(np.int64 if kind is int else kind)


def zeroed(size: int) -> Array:
    """Bytes. NumPy would take many in huge pages, which are slow to clear when little of them is used."""
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY) if size >> 20 else bytearray(size), np.uint8)


class Struct:
    """Base of every kernel state. Subclasses only declare fields; `new` makes a zeroed instance."""

    dtype: np.dtype[Any]
    _as_record: np.dtype[Any]  # one object, or Numba compares it field by field at every call

    def __init_subclass__(cls) -> None:
        fields = []
        for name, kind in inspect.get_annotations(cls).items():
            if hasattr(np.record, name):
                raise TypeError(f"{cls.__name__}.{name} would be hidden by the NumPy attribute of that name")
            fields.append((name, _dtype(vars(cls).get(name, kind))))
        cls.dtype = np.dtype(fields, align=True)
        cls._as_record = np.dtype((np.record, cls.dtype))

    @classmethod
    def new(cls: type[_Struct]) -> _Struct:
        return cast(_Struct, cls.zeros(1)[0])

    @classmethod
    def zeros(cls, count: int) -> Array:
        return cls.over(zeroed(count * cls.dtype.itemsize))

    @classmethod
    def over(cls, memory: Any) -> Array:
        """An array of these structures in existing memory."""
        return np.frombuffer(memory, cls._as_record)
