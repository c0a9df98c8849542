"""What a compiled PyMC model calls.

Loading cached code imports the module of each function in it, so these lie apart from PyMC.
"""

import numba
import numpy as np
from numba import carray

from ..._compiled import Doubles, Record, as_pointer, call_back, inline
from ..._typing import Floats, Integers


@inline
def hand_over(results: tuple[Floats, Floats], found: Doubles) -> None:
    found[0] = results[0].item()
    for k in range(len(results[1])):
        found[1 + k] = results[1][k]


@inline
def of_kind(target: Record, flat: Floats, n: int) -> tuple[Floats, Floats, Floats]:
    """The variables that have the nth kind of distribution, and its two arguments for each."""
    edges = carray(as_pointer(target.edges), n + 2, np.int64)
    first = carray(as_pointer(target.first_arguments), target.n_free, np.float64)
    second = carray(as_pointer(target.second_arguments), target.n_free, np.float64)
    start, stop = edges[n], edges[n + 1]
    return flat[start:stop], first[start:stop], second[start:stop]


@numba.njit
def likelihood_by_address(
    handle: Integers, given: Floats, given_amplitudes: Floats
) -> tuple[Floats, Floats, Floats]:
    values, amplitudes = np.ascontiguousarray(given), np.ascontiguousarray(given_amplitudes)
    results = np.zeros(()), np.empty(len(values)), np.empty(len(amplitudes))
    call_back(handle[0], (handle[1], len(values), values, amplitudes, 0, *results))
    return results
