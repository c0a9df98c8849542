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

import numba.extending
import numpy as np
from llvmlite import ir
from numba import types
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from ._cache import DiskCache, cached_c_function, link_only_options, optional_caching, source_digest
from ._typing import Floats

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
    known = getattr(getattr(numba.core, "cpu", None), "CPUTargetOptions", None)
    return {option: True} if hasattr(known, option) else {}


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


def _cache_key(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{_versioned(function).__qualname__}"


def kernel(function: Function) -> Function:
    """Compile a function that Python calls; it releases the GIL and is cached on disk."""
    dispatcher: Any = numba.njit(_versioned(function), nogil=True, **_OUTER)
    DiskCache(_cache_key(function)).install(dispatcher)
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


@functools.cache
def _c_function(function: Callable[..., Any], signature: Any) -> Any:
    # A closure may hold a user's code, which no digest of ours would follow.
    key = None if function.__closure__ else _cache_key(function)
    return generated_c_function(lambda: function, signature, key)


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
                return cached_c_function(generate, signature, key, _OPTIONS)
        return numba.cfunc(signature, **_OPTIONS)(generate())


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
def _recast(_: Any, value: Any) -> Any:
    """A double's bits as an unsigned integer, or the reverse."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return (types.uint64 if value == types.float64 else types.float64)(value), generate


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
    return _recast(_recast(series) + (_recast(rounded) << numba.uint64(52)))


@inline
def log(x: float) -> float:
    """The logarithm, with its argument held above 1e-300."""
    # Adding this offset splits x into 2**k times a mantissa between √½ and √2.
    shifted = _recast(larger(x, 1e-300)) + numba.uint64(0x95F619980C433)
    k = _recast((shifted >> numba.uint64(52)) | numba.uint64(0x4330000000000000))
    k -= 2.0**52 + 1023
    m = _recast((shifted & numba.uint64(0xFFFFFFFFFFFFF)) + numba.uint64(0x3FE6A09E667F3BCD))
    s = (m - 1) / (m + 1)
    s2 = s * s
    s4 = s2 * s2
    high = fma(s4, fma(s4, 2 / 13, fma(s2, 2 / 11, 2 / 9)), fma(s2, 2 / 7, 2 / 5))
    return fma(k, _LN2, s * fma(s4, high, fma(s2, 2 / 3, 2.0)))


@inline
def asinh(x: float) -> float:
    return math.copysign(log(abs(x) + math.sqrt(x * x + 1)), x)


def _tail_to_fit(v: Floats) -> Floats:
    """`scaled_tail` over t, as a function of v, in which it is close to a polynomial."""
    t = (v + 1) / 2
    return 0.5 * erfcx(4 * (1 / t - 1) / math.sqrt(2)) / t


_TAIL = tuple(Chebyshev.interpolate(_tail_to_fit, 15).convert(kind=Polynomial).coef[::-1])


@inline
def scaled_tail(z: float) -> float:
    """The normal tail beyond z ≥ 0, times exp(z²/2)."""
    t = 4 / (4 + z)
    v = 2 * t - 1
    c = _TAIL
    total = fma(fma(fma(fma(fma(c[0], v, c[1]), v, c[2]), v, c[3]), v, c[4]), v, c[5])
    total = fma(fma(fma(fma(fma(total, v, c[6]), v, c[7]), v, c[8]), v, c[9]), v, c[10])
    return t * fma(fma(fma(fma(fma(total, v, c[11]), v, c[12]), v, c[13]), v, c[14]), v, c[15])


@inline
def normal_below(z: float) -> float:
    """The normal distribution function."""
    tail = exp(-0.5 * z * z) * scaled_tail(abs(z))
    return tail if z < 0 else 1 - tail
