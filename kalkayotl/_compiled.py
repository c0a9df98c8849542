"""Decorators and elementary functions for the code that Numba compiles.

The C library's exp and log work on one number at a time. The versions here are plain
arithmetic, good to 1e-11, so that the compiler can vectorise the loops that call them.
"""

import functools
import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Reassociation is left out: it would cancel the rounding constant in `exp`.
_FASTMATH = {"contract", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": _FASTMATH}
_DOUBLES = types.CPointer(types.float64)
_CALLBACK_SIGNATURE = types.void(types.int64, *[_DOUBLES] * 6)


@functools.cache
def _digest(folder: Path) -> str:
    sources = [Path(__file__), *(sorted(folder.glob("*.py")) if folder.name == "kernels" else ())]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]


def _keyed_on_sources(function: Function) -> Function:
    # Numba's cache watches only the function's own file, and would keep stale callees.
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    return function


def kernel(function: Function) -> Function:
    """Compile a function that Python calls; it releases the GIL and is cached on disk."""
    return cast(
        Function, numba.njit(_keyed_on_sources(function), cache=True, nogil=True, **_OPTIONS)
    )


def routine(function: Function) -> Function:
    """Compile a function that only other compiled code calls."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
    return cast(Function, numba.njit(_keyed_on_sources(function), cache=True, **options))


def summing_routine(function: Function) -> Function:
    """Like `routine`, with leave to reorder sums, which lets them vectorise."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return cast(Function, numba.njit(function, fastmath=_FASTMATH | {"reassoc"}, **options))


def inline(function: Function) -> Function:
    """Compile a small function into its callers."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
    return cast(Function, numba.njit(function, forceinline=True, **options))


@functools.cache
def _callback(function: Callable[..., None]) -> Any:
    return numba.cfunc(_CALLBACK_SIGNATURE, cache=True, **_OPTIONS)(_keyed_on_sources(function))


def callback_address(function: Callable[..., None]) -> int:
    """Compile a function of a count and six arrays, for `call_back`."""
    with numba.core.compiler_lock.global_compiler_lock:
        return int(_callback(function).address)


@intrinsic
def call_back(_: Any, address: Any, count: Any, arrays: Any) -> Any:
    """Call a compiled callback. One kernel thus serves every family without recompiling."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(
                signature.args[2],
                numba.core.cgutils.unpack_tuple(builder, arguments[2]),
                strict=True,
            )
        ]
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64), *(p.type for p in pointers)])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [arguments[1], *pointers])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, arrays), generate


@intrinsic
def _bits(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.IntType(64))

    return types.uint64(types.float64), generate


@intrinsic
def _from_bits(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType())

    return types.float64(types.uint64), generate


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
    rounded = x * (1 / _LN2) + _ROUNDER
    r = x - (rounded - _ROUNDER) * _LN2
    r2 = r * r
    low = (1 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = 1 / 40320 + r * (1 / 362880)
    series = low + r2 * r2 * (middle + r2 * r2 * high)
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
    series = (2 + s2 * (2 / 3)) + s4 * (
        (2 / 5 + s2 * (2 / 7)) + s4 * ((2 / 9 + s2 * (2 / 11)) + s4 * (2 / 13))
    )
    return k * _LN2 + s * series


@inline
def asinh(x: float) -> float:
    return math.copysign(log(abs(x) + math.sqrt(x * x + 1)), x)
