"""Hands kernels to Numba, with a cache that can be trusted.

Only this module, `pipeline`, `passes` and the three lowering modules reach past its documented interfaces.
"""

import contextlib
import functools
import hashlib
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, typing
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.extending import intrinsic

from processbus.support.kernel import Array, Kernel
from processbus.support.pipeline import PartPipeline, Pipeline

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
    waiting = [path, Path(__file__).resolve()]
    seen = set(waiting)
    while waiting:
        fresh = set(_imports(waiting.pop())) - seen
        seen |= fresh
        waiting += fresh
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(seen))).hexdigest()


class _Cache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _source_hash(Path(function.__code__.co_filename).resolve())

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), _BOUNDS_CHECKS)

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # Numba would import its whole compiler here, which a cached kernel does not need
        loaded = self._load_overload(signature, context)
        if loaded is None and (prepare := Kernel.before_compiling):
            Kernel.before_compiling = None
            prepare()
            loaded = self._load_overload(signature, context)
        return loaded

    def save_overload(self, signature: Any, data: Any) -> None:
        try:
            super().save_overload(signature, data)
        except OSError:
            return  # a full or read-only disk costs a compilation at the next start, no more


def entry_of(function: Callable[..., Any]) -> Any:
    returns_view = function.__annotations__.get("return") is Array  # Python needs Numba's runtime to take one
    compiled = numba.njit(function, _nrt=returns_view, pipeline_class=Pipeline, **_OPTIONS)
    with contextlib.suppress(RuntimeError):  # there is no writable cache folder at all
        compiled._cache = _Cache(function)
    return compiled


def _general(kind: Any) -> Any:
    """Or Numba compiles a kernel anew for every constant that it is called with, and every size of array field."""
    if isinstance(kind, numba.types.NestedArray) and kind.ndim == 1:
        return numba.types.Array(kind.dtype, 1, "C")
    return numba.types.unliteral(kind)


@functools.cache
def _part(function: Callable[..., Any], is_inlined: bool) -> Any:
    compiled = numba.njit(
        function, _nrt=False, forceinline=is_inlined, pipeline_class=PartPipeline, no_cpython_wrapper=True, **_OPTIONS
    )
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda arguments, named: resolve([*map(_general, arguments)], named)
    return compiled


def part_of(function: Callable[..., Any], is_inlined: bool) -> Any:
    return numba.typeof(_part(function, is_inlined))


@functools.cache
def callback_of(function: Callable[..., Any]) -> Any:
    kinds = [kind for name, kind in function.__annotations__.items() if name != "return"]
    options = _OPTIONS | {"_nrt": False, "no_cfunc_wrapper": False}
    signature = tuple(numba.from_dtype(kind.dtype) for kind in kinds), numba.void
    callback: Any = CFunc(function, signature, {}, options, Pipeline)
    with contextlib.suppress(RuntimeError):
        callback._cache = _Cache(function)
    callback.compile()
    return callback


def is_cached(function: Callable[..., Any]) -> bool:
    """For some arguments, as its source is now."""
    with contextlib.suppress(RuntimeError):
        magic = cpu_target.target_context.codegen().magic_tuple()
        return any(key[1] == magic and key[-1] == _BOUNDS_CHECKS for key in _Cache(function)._cache_file._load_index())
    return True  # nothing can be kept, so nothing is gained by compiling ahead


def compile_for(entry: Any, arguments: Sequence[Any]) -> None:
    entry.compile(tuple(map(numba.typeof, arguments)))


@intrinsic
def _call(_: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        is_address = isinstance(first, numba.types.Integer)
        arguments = [builder.inttoptr(values[1], values[2].type) if is_address else values[1], *values[2:]]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)

    return numba.void(address, first, second, third), generate


@intrinsic
def _copy(_: Any, target: Any, source: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        cgutils.raw_memcpy(builder, *values, context.get_constant(numba.intp, target.size), 1)

    return (numba.void(target, source), generate) if target == source else None


@intrinsic
def _prefetch(_: Any, structure: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = builder.gep(builder.bitcast(values[0], cgutils.voidptr_t), [values[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        for_writing, to_keep, as_data = map(cgutils.int32_t, (1, 3, 1))
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [place, for_writing, to_keep, as_data],
        )

    return numba.void(structure, offset), generate


def _fence(ordering: str) -> Any:
    def typed(_: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            builder.fence(ordering)

        return numba.void(), generate

    return intrinsic(typed)


_PRIMITIVES = {
    "call": _call,
    "copy": _copy,
    "prefetch": _prefetch,
    "release": _fence("release"),
    "acquire": _fence("acquire"),
}


def primitive(name: str, signature: str) -> Any:
    if signature:
        return numba.types.ExternalFunction(
            name, typing.signature(*(getattr(numba.types, kind) for kind in signature.split()))
        )
    context = cpu_target.typing_context
    context.refresh()
    return context.resolve_value_type(_PRIMITIVES[name])
