"""Numba kernels with a cache that can be trusted, and the structures that hold their state.

A kernel's state is a `Struct`: a class whose annotations become a NumPy structured dtype. Numba passes such a
record as one pointer, caches the functions that take it, and it can live in shared memory. Python reads and
writes the same fields by name.

Only this module reaches past Numba's documented interfaces: for its cache, and to compile without its runtime.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.runtime import rtsys
from numba.extending import intrinsic
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])
_Struct = TypeVar("_Struct", bound="Struct")

_ROOT = Path(__file__).resolve().parents[2]
_IMPORT = re.compile(r"^from ((?:processbus|ied|sv_publisher)[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_BOUNDS_CHECKS = os.environ.get("NUMBA_BOUNDSCHECK", "0")
# Reordering sums lets them use vector instructions; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}


def _is_settings(path: Path) -> bool:
    """Settings reach a kernel only as data, so an edit to them needs no compiling. These two hold its constants."""
    return path.parent.name == "settings" and path.stem not in ("limits", "logic")


@functools.cache
def _imports(path: Path) -> list[Path]:
    found = []
    for module, names in _IMPORT.findall(path.read_text(encoding="utf-8")):
        base = _ROOT.joinpath(*module.split("."))
        found += [base.with_suffix(".py"), base / "__init__.py"]
        found += [base / f"{name}.py" for name in re.findall(r"\w+", names)]
    return [candidate for candidate in found if candidate.is_file() and not _is_settings(candidate)]


@functools.cache
def _source_hash(path: Path) -> str:
    """Hash a module with all it imports: Numba's own stamp misses an edit to a callee in another file."""
    seen, waiting = {path}, [path]
    while waiting:
        fresh = set(_imports(waiting.pop())) - seen
        seen |= fresh
        waiting += fresh
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(seen))).hexdigest()


class _Cache(FunctionCache):
    notify: Callable[[], None] | None = None

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _source_hash(Path(function.__code__.co_filename).resolve())

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), _BOUNDS_CHECKS)

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # Numba would import its whole compiler here, which a cached kernel does not need
        loaded = self._load_overload(signature, context)
        if loaded is None and _Cache.notify:
            _Cache.notify()
        return loaded

    def save_overload(self, signature: Any, data: Any) -> None:
        try:
            super().save_overload(signature, data)
        except OSError:
            return  # a full or read-only disk costs a compilation at the next start, no more


def kernel(function: _Function) -> _Function:
    """Compile on first use. Kernels allocate nothing and release the GIL; division by zero gives inf or NaN."""
    # Without Numba's runtime a kernel cannot allocate, but nor can it return a view.
    compiled = numba.njit(_nrt=function.__annotations__.get("return") is Array, **_OPTIONS)(function)
    # Or Numba compiles a kernel anew for every constant that it is called with.
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda arguments, named: resolve([numba.types.unliteral(a) for a in arguments], named)
    with contextlib.suppress(RuntimeError):  # there is no writable cache folder at all
        compiled._cache = _Cache(function)
    return cast(_Function, compiled)


def inlined(function: _Function) -> _Function:
    """A kernel pasted into its caller. That spares a call, and a level at which all below it is optimised again."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


@functools.cache
def _entry(function: Any) -> Any:
    source = function.py_func
    arguments = tuple(numba.from_dtype(kind.dtype) for name, kind in source.__annotations__.items() if name != "return")
    entry: Any = CFunc(source, (arguments, numba.void), {}, _OPTIONS | {"_nrt": False, "no_cfunc_wrapper": False})
    with contextlib.suppress(RuntimeError):
        entry._cache = _Cache(source)
    entry.compile()
    return entry


def address_of(function: Any) -> int:
    """Compile a kernel of three `Struct`s on its own, for `call`. Its caller then need not be compiled with it."""
    return _entry(function).address


@intrinsic
def _call(_: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arguments = [builder.inttoptr(values[1], values[2].type), *values[2:]]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)

    return numba.void(address, first, second, third), generate


# call(address, first, second, third), in a kernel. The first structure is given by its address, so it may be any.
call = cast(Callable[[int, int, "Struct", "Struct"], None], _call)


@intrinsic
def _copy(_: Any, target: Any, source: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        cgutils.raw_memcpy(builder, *values, context.get_constant(numba.intp, target.size), 1)

    return (numba.void(target, source), generate) if target == source else None


# copy(target, source), in a kernel. Assigning one structure to another moves it byte by byte.
copy = cast(Callable[["Struct", "Struct"], None], _copy)


def _fence(ordering: str) -> Callable[[], None]:
    def typed(_: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            builder.fence(ordering)

        return numba.void(), generate

    return cast(Callable[[], None], intrinsic(typed))


# In a kernel. Another process that sees a write made after `release_fence` sees all before it too, if it reads that
# write before its own `acquire_fence` and the rest after. An x86 keeps that order anyway; an ARM does not.
release_fence, acquire_fence = _fence("release"), _fence("acquire")


def constants_of(function: Any) -> Iterator[Any]:
    """The global values that a kernel names, and those that the kernels under it name."""
    scope, names = function.py_func.__globals__, function.py_func.__code__.co_names
    modules = [vars(scope[name]) for name in names if inspect.ismodule(scope.get(name))]
    for value in [within[name] for name in names for within in (scope, *modules) if name in within]:
        if value is not function:
            yield from constants_of(value) if hasattr(value, "py_func") else [value]


def compile_for(function: Any, *arguments: Any) -> None:
    """Compile a kernel for such arguments, or load it, without running it."""
    function.compile(tuple(map(numba.typeof, arguments)))


def on_first_compilation(notify: Callable[[], None]) -> None:
    """Call `notify` once if a kernel is not in the cache."""
    _Cache.notify = functools.cache(notify)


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


class Struct:
    """Base of every kernel state. Subclasses only declare fields; `new` makes a zeroed instance."""

    dtype: np.dtype[Any]

    def __init_subclass__(cls) -> None:
        fields = []
        for name, kind in inspect.get_annotations(cls).items():
            if hasattr(np.record, name):
                raise TypeError(f"{cls.__name__}.{name} would be hidden by the NumPy attribute of that name")
            fields.append((name, _dtype(vars(cls).get(name, kind))))
        cls.dtype = np.dtype(fields, align=True)

    @classmethod
    def new(cls: type[_Struct]) -> _Struct:
        return cast(_Struct, cls.zeros(1)[0])

    @classmethod
    def zeros(cls, count: int) -> Array:
        return cls.over(np.zeros(count * cls.dtype.itemsize, np.uint8))

    @classmethod
    def over(cls, memory: Any) -> Array:
        """An array of these structures in existing memory."""
        return np.frombuffer(memory, cls.dtype).view((np.record, cls.dtype))
