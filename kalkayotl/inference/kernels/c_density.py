"""The log density as a C function, which nutpie's threads call without entering Python.

Through Python, two chains spend so long waiting for the GIL that they are slower than one.
"""

import ctypes
from typing import Any

import numpy as np
from numba import carray, types

from ..._compiled import as_pointer, c_function, inline
from ..._typing import Floats
from .coordinates import SLOT, Coordinates
from .density import Frame, log_density
from .model import COMPONENTS, StarModel
from .workspace import PROFILE, TERM, WORKSPACE

_DOUBLES = types.CPointer(types.float64)
_DENSITY = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
_COPY = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
_N_FIELDS = len(StarModel._fields) + len(Coordinates._fields) + len(Frame._fields)
#: nutpie's code for a point where the density is zero.
_OUTSIDE = 4


@inline
def _vector(table: Any, n: int) -> Any:
    return carray(as_pointer(table[n, 0]), table[n, 1], np.float64)


@inline
def _matrix(table: Any, n: int) -> Any:
    return carray(as_pointer(table[n, 0]), (table[n, 1], table[n, 2]), np.float64)


def _density(size: int, position: Any, gradient: Any, value: Any, user_data: Any) -> int:
    """`user_data` has a row for each field of the three tuples: its address and its shape."""
    table = carray(user_data, (_N_FIELDS, 3), np.int64)
    # Plain numbers would have the helpers compiled once for each.
    row = np.arange(_N_FIELDS)
    model = StarModel(
        _vector(table, row[0]),
        _vector(table, row[1]),
        _vector(table, row[2]),
        _matrix(table, row[3]),
        _matrix(table, row[4]),
        _vector(table, row[5]),
        _matrix(table, row[6]),
        _vector(table, row[7])[0],
        _vector(table, row[8])[0],
        carray(as_pointer(table[9, 0]), table[9, 1], PROFILE),
    )
    coordinates = Coordinates(
        carray(as_pointer(table[10, 0]), table[10, 1], SLOT),
        int(_vector(table, row[11])[0]),
        _vector(table, row[12])[0],
        _vector(table, row[13])[0],
        _vector(table, row[14])[0],
        _vector(table, row[15])[0] != 0,
        _matrix(table, row[16]),
    )
    frame = Frame(
        _vector(table, row[17]),
        _matrix(table, row[18]),
        _vector(table, row[19]),
        _vector(table, row[20]),
        _vector(table, row[21]),
        carray(as_pointer(table[22, 0]), (table[22, 1], table[22, 2]), np.float32),
        carray(as_pointer(table[23, 0]), table[23, 1], np.int64),
    )
    # Chains share `user_data`, so each call brings its own scratch memory.
    workspace = np.empty(1, WORKSPACE)
    terms = np.empty(((len(coordinates.slots) - COMPONENTS) // 3 + 1, 3), TERM)
    here, slope = carray(position, size), carray(gradient, size)
    value[0] = log_density(model, coordinates, frame, workspace, terms, here, slope)
    return 0 if value[0] > -np.inf else _OUTSIDE


def _copy(size: int, _: int, position: Any, out: Any, user_data: Any) -> int:
    for n in range(size):
        out[n] = position[n]
    return 0


class CompiledDensity:
    """The log posterior and its gradient at a position. Any number of threads may call it."""

    def __init__(self, model: StarModel, coordinates: Coordinates, frame: Frame) -> None:
        self.size = len(frame.origin) + len(frame.modes)
        self.function, self.copy_function = c_function(_density, _DENSITY), c_function(_copy, _COPY)
        self._arrays = [
            np.ascontiguousarray(field)
            if isinstance(field, np.ndarray)
            else np.array([field], float)
            for field in (*model, *coordinates, *frame)
        ]
        self.user_data = np.array(
            [(a.ctypes.data, len(a), a.shape[-1]) for a in self._arrays], np.int64
        )
        prototype = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
        self._call = prototype(self.function.address)

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        position, out = np.ascontiguousarray(position, float), np.empty(self.size + 1)
        start = out.ctypes.data
        self._call(self.size, position.ctypes.data, start + 8, start, self.user_data.ctypes.data)
        return float(out[0]), out[1:]
