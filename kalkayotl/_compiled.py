"""Decorators and elementary functions for the code that Numba compiles.

The C library's exp and log work on one number at a time. The versions here are plain
arithmetic, good to 1e-11, so that the compiler can vectorise the loops that call them.
"""

import functools
import math
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numba.extending
import numpy as np
from llvmlite import ir
from numba import types

from ._cache import DiskCache, optional_caching, source_digest
from ._linking import link_only_options, linking_only

Function = TypeVar("Function", bound=Callable[..., Any])
#: One element of a structured array, as compiled code sees it.
Record: TypeAlias = Any
#: A C array of doubles.
Doubles: TypeAlias = Any

DOUBLES = types.CPointer(types.float64)

# No fast-math: a routine is optimised anew in each caller, and which copy runs depends on what the
# cache held. Strict rounding gives the same draws on first use as later.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}


def _if_known(option: str) -> dict[str, Any]:
    """Set an undocumented option that only saves time, unless Numba no longer has it."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {option: True} if hasattr(CPUTargetOptions, option) else {}


_OUTER = _OPTIONS | _if_known("no_cfunc_wrapper")
_INNER = _OUTER | _if_known("no_cpython_wrapper") | link_only_options()

try:
    from numba.core.compiler_lock import global_compiler_lock as _compiler_lock
except ImportError:
    _compiler_lock = threading.RLock()  # type: ignore[assignment, unused-ignore]

#: Numba compiles a function again for each literal argument; these make a constant a variable.
as_int = cast(Callable[[int], int], np.int64)
as_bool = cast(Callable[[bool], bool], np.bool_)

# An intrinsic is called without its first argument, which the annotations cannot say.
_intrinsic: Callable[[Any], Any] = numba.extending.intrinsic


def _versioned(function: Function) -> Function:
    # The name is part of the machine code's symbols, which must differ between versions too.
    digest = source_digest(Path(function.__code__.co_filename))
    function.__qualname__ = f"{function.__name__}_{digest}"
    return function


def _cache_for(function: Callable[..., Any]) -> DiskCache:
    return DiskCache(f"{function.__module__}.{_versioned(function).__qualname__}")


def kernel(function: Function) -> Function:
    """Compile a function that Python calls; it releases the GIL and is cached on disk."""
    cache = _cache_for(function)
    dispatcher: Any = numba.njit(function, nogil=True, **_OUTER)
    cache.install(dispatcher)
    return cast(Function, dispatcher)


def routine(function: Function) -> Function:
    """Compile a function that only other compiled code calls."""
    return cast(Function, numba.njit(_versioned(function), **_INNER))


def summing(function: Function) -> Function:
    """Like `inline`, with leave to reorder sums, which lets them vectorise.

    Use it only directly within a function that no other calls, so that it has a single copy.
    """
    options: dict[str, Any] = {**_INNER, "fastmath": {"reassoc", "contract", "nsz"}}
    return cast(Function, numba.njit(function, forceinline=True, **options))


def inline(function: Function) -> Function:
    """Compile a small function into its callers."""
    return cast(Function, numba.njit(function, forceinline=True, **_INNER))


@functools.cache
def procedure(*arguments: Any) -> Any:
    """The signature of a `c_function` that returns nothing; a dtype stands for a record."""
    return types.void(*(numba.from_dtype(a) if isinstance(a, np.dtype) else a for a in arguments))


def _through_cache(function: Callable[..., Any], signature: Any, cache: DiskCache) -> Any:
    from numba.core.ccallback import CFunc

    compiled: Any = CFunc(function, (signature.args, signature.return_type), {}, _OPTIONS)
    cache.install(compiled)
    with linking_only():
        compiled.compile()
    return compiled


def _compile_c_function(
    function: Callable[..., Any], signature: Any, cache: DiskCache | None
) -> Any:
    if cache:
        with optional_caching():
            return _through_cache(function, signature, cache)
    return numba.cfunc(signature, **_OPTIONS)(function)


@functools.cache
def _c_function(function: Callable[..., Any], signature: Any) -> Any:
    # A closure may hold a user's code, which no digest of ours would follow.
    cache = None if function.__closure__ else _cache_for(function)
    return _compile_c_function(function, signature, cache)


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function that is called by its `address`."""
    with _compiler_lock:
        return _c_function(function, signature)


def generated_c_function(
    generate: Callable[[], Callable[..., Any]], signature: Any, key: str | None
) -> Any:
    """Like `c_function`; `generate` is called only if the cache has nothing under `key`."""
    with _compiler_lock:
        if key:
            with optional_caching():
                from numba.core.registry import cpu_target

                cache = DiskCache(key)
                if found := cache.load_overload(signature, cpu_target.target_context):
                    cache.load_overload = lambda *_: found  # type: ignore[method-assign]
                    return _through_cache(generate, signature, cache)
        return _compile_c_function(generate(), signature, DiskCache(key) if key else None)


@_intrinsic
def call_back(_: Any, address: Any, arguments: Any) -> Any:
    """Call a `procedure` with a tuple of arrays, records or numbers.

    One kernel thus serves every family, and the callee is not optimised again in each caller.
    """

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        passed = []
        for n, kind in enumerate(signature.args[1]):
            value = builder.extract_value(given[1], n)
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            passed.append(value)
        callee = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(builder.inttoptr(given[0], callee.as_pointer()), passed)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), generate


@_intrinsic
def as_pointer(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


@_intrinsic
def _bits(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.IntType(64))

    return types.uint64(types.float64), generate


@_intrinsic
def _from_bits(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType())

    return types.float64(types.uint64), generate


@_intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, in one instruction where the processor has it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        kind = ir.FunctionType(double, [double] * 3)
        return builder.call(
            builder.module.declare_intrinsic("llvm.fmuladd", [double], kind), arguments
        )

    return types.float64(types.float64, types.float64, types.float64), generate


_LN2 = math.log(2)
_ROUNDER = 1.5 * 2.0**52


@inline
def larger(a: float, b: float) -> float:
    return a if a > b else b


@inline
def smaller(a: float, b: float) -> float:
    return a if a < b else b


@inline
def clip(value: float, low: float, high: float) -> float:
    return smaller(larger(value, low), high)


@inline
def exp(x: float) -> float:
    """The exponential, with its argument held within ±600."""
    x = clip(x, -600.0, 600.0)
    rounded = fma(x, 1 / _LN2, _ROUNDER)
    r = fma(rounded - _ROUNDER, -_LN2, x)
    r2 = r * r
    low = fma(r2, fma(r, 1 / 6, 1 / 2), 1 + r)
    middle = fma(r2, fma(r, 1 / 5040, 1 / 720), fma(r, 1 / 120, 1 / 24))
    series = fma(r2 * r2, fma(r2 * r2, fma(r, 1 / 362880, 1 / 40320), middle), low)
    return _from_bits(_bits(series) + (_bits(rounded) << numba.uint64(52)))


@inline
def log(x: float) -> float:
    """The logarithm, with its argument held above 1e-300."""
    # Adding this offset splits x into 2**k times a mantissa between √½ and √2.
    shifted = _bits(larger(x, 1e-300)) + numba.uint64(0x95F619980C433)
    k = _from_bits((shifted >> numba.uint64(52)) | numba.uint64(0x4330000000000000))
    k -= 2.0**52 + 1023
    m = _from_bits((shifted & numba.uint64(0xFFFFFFFFFFFFF)) + numba.uint64(0x3FE6A09E667F3BCD))
    s = (m - 1) / (m + 1)
    s2 = s * s
    s4 = s2 * s2
    high = fma(s4, fma(s4, 2 / 13, fma(s2, 2 / 11, 2 / 9)), fma(s2, 2 / 7, 2 / 5))
    return fma(k, _LN2, s * fma(s4, high, fma(s2, 2 / 3, 2.0)))


@inline
def asinh(x: float) -> float:
    return math.copysign(log(abs(x) + math.sqrt(x * x + 1)), x)
