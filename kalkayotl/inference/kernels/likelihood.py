"""The log likelihood of all stars, given the correlated errors' amplitudes, and its gradient."""

import functools
import math
from typing import Any

import numba
import numpy as np
from numba import carray
from numpy.typing import NDArray

from ..._compiled import (
    DOUBLES,
    Doubles,
    Record,
    as_pointer,
    c_function,
    inline,
    procedure,
    routine,
    summing,
)
from ..._typing import Floats
from ..integral.records import BATCH, NOTHING
from .records import CHANNELS, COMMON, GROWING, MODEL, record_at, records_at, total
from .weighing import (
    add_gradient,
    add_share_gradient,
    finish_gradient,
    populations_of,
    portions_of,
    prepare,
    take_up,
    weigh_tile,
)

Singles = NDArray[np.float32]

#: The rows of the details that a caller may ask for, with a column for each star. The score and
#: the bend have a row for each channel, and the chance one for each population.
LOG_LIKELIHOOD, SCORE, BEND, CHANCE = 0, 1, 1 + CHANNELS, 1 + 2 * CHANNELS


@summing
def _expand(modes: Singles, amplitudes: Floats, errors: Singles) -> None:
    whole = len(modes) // 4 * 4
    for j in range(0, whole, 4):
        a, b = np.float32(amplitudes[j]), np.float32(amplitudes[j + 1])
        c, d = np.float32(amplitudes[j + 2]), np.float32(amplitudes[j + 3])
        for i in range(modes.shape[1]):
            errors[i] += (
                a * modes[j, i] + b * modes[j + 1, i] + c * modes[j + 2, i] + d * modes[j + 3, i]
            )
    for j in range(whole, len(modes)):
        for i in range(modes.shape[1]):
            errors[i] += np.float32(amplitudes[j]) * modes[j, i]


@summing
def _project(modes: Singles, errors: Singles, amplitudes: Floats) -> None:
    # Backwards, to start with the modes that `_expand` left in the cache.
    whole = len(modes) // 4 * 4
    for j in range(whole, len(modes)):
        a = np.float32(0)
        for i in range(modes.shape[1]):
            a += modes[j, i] * errors[i]
        amplitudes[j] = a
    for j in range(whole - 4, -1, -4):
        a = b = c = d = np.float32(0)
        for i in range(modes.shape[1]):
            a, b = a + modes[j, i] * errors[i], b + modes[j + 1, i] * errors[i]
            c, d = c + modes[j + 2, i] * errors[i], d + modes[j + 3, i] * errors[i]
        amplitudes[j], amplitudes[j + 1], amplitudes[j + 2], amplitudes[j + 3] = a, b, c, d


@inline
def _modes(model: Record, channel: int) -> tuple[Singles, int]:
    """A channel's modes, and where their amplitudes start."""
    modes = model.motion_modes if channel else model.parallax_modes
    start = model.parallax_modes.rank + (channel - 1) * modes.rank if channel else 0
    return carray(as_pointer(modes.vectors), (modes.rank, modes.n_cells), np.float32), start


@routine
def _grow(model: Record, given: Floats, changed: Floats, is_reverse: np.bool_) -> None:
    """Take values from their fixed distance to their own, or carry a gradient back through that."""
    for each in records_at(model.growing, model.n_growing, GROWING):
        excess, along, d_ratio = given[each.location] / each.distance - 1, 0.0, 0.0
        for axis in range(each.size):
            along += changed[each.start + axis] * each.outward[axis]
        for axis in range(each.size):
            across = changed[each.start + axis] - along * each.outward[axis]
            changed[each.start + axis] += excess * across
            d_ratio += across * given[each.start + axis]
        changed[each.location] += d_ratio / each.distance if is_reverse else 0.0


@routine
def _add_details(work: Record, stars: Record, n_channels: int, out: Floats) -> None:
    for i in range(stars.count):
        star = stars.tile_start + stars.place[i]
        out[LOG_LIKELIHOOD, star] = record_at(work.memory, COMMON).log_total[stars.place[i]]
        out[CHANCE + stars.population, star] = work.chance[i]
        for channel in range(n_channels):
            out[SCORE + channel, star] += work.score[channel, i]
            out[BEND + channel, star] += work.bend[channel, i]


@routine
def _sum_tiles(
    model: Record,
    values: Floats,
    errors: Singles,
    blocks: Floats,
    memory: Floats,
    details: Floats,
    d_values: Floats,
) -> float:
    """`errors[0]` has each channel's error in each cell, and `errors[1]` receives the gradient."""
    if not prepare(model, values, blocks, memory):
        return -np.inf
    common, portions = record_at(np.int64(memory.ctypes.data), COMMON), portions_of(model)
    populations, first, found = populations_of(model), np.int64(0), 0.0
    while first < len(portions):
        for q in range(first, portions[first].tile_end):
            work, stars = take_up(model, memory, q), portions[q]
            # Field stars do not see the shift. If they did, every way in which their distances
            # are not log-normal would be read as a common offset, and move the cluster.
            for i in range(stars.count):
                work.shift[0, i] = 0.0
            for channel in range(0 if populations[stars.population].is_field else errors.shape[1]):
                cell, error = stars.cell[min(channel, 1)], errors[0, channel]
                for i in range(stars.count):
                    work.shift[channel, i] = error[np.uint64(cell[i])]
        weigh_tile(model, memory, first)
        found += total(min(BATCH, model.n_stars - portions[first].tile_start), common.log_total)
        for q in range(first, portions[first].tile_end):
            work, stars = take_up(model, memory, q), portions[q]
            add_gradient(work)
            add_share_gradient(model, values, work, d_values)
            n_channels = 0 if populations[stars.population].is_field else errors.shape[1]
            for channel in range(n_channels):
                cell, d_error = stars.cell[min(channel, 1)], errors[1, channel]
                for i in range(stars.count):
                    d_error[np.uint64(cell[i])] += np.float32(work.score[channel, i])
            if details.size:
                _add_details(work, stars, n_channels, details)
        first = portions[first].tile_end
    finish_gradient(model, values, blocks, memory, d_values)
    if model.n_outsiders:
        found += model.n_outsiders * math.log(values[model.fraction])
        d_values[model.fraction] += model.n_outsiders / values[model.fraction]
    return found if found > 0.5 * NOTHING else -np.inf


def log_likelihood(
    model_address: int,
    n_values: int,
    given: Doubles,
    given_amplitudes: Doubles,
    details_address: int,
    result: Doubles,
    gradient: Doubles,
    amplitude_gradient: Doubles,
) -> None:
    """The amplitudes are the parallax's, then each proper motion's. Any thread may call this."""
    model = record_at(model_address, MODEL)
    rank = model.parallax_modes.rank + 2 * model.motion_modes.rank
    amplitudes, d_amplitudes = carray(given_amplitudes, rank), carray(amplitude_gradient, rank)
    values, d_values = carray(given, n_values).copy(), carray(gradient, n_values)
    for n in range(n_values):
        d_values[n] = 0.0
    _grow(model, carray(given, n_values), values, np.bool_(False))
    n_cells = max(model.parallax_modes.n_cells, model.motion_modes.n_cells)
    errors = np.zeros((2, model.n_channels, n_cells), np.float32)
    for channel in range(model.n_channels):
        modes, start = _modes(model, channel)
        _expand(modes, amplitudes[start:], errors[0, channel])
    shape = CHANCE + model.n_populations, model.n_stars if details_address else 0
    details = carray(as_pointer(details_address), shape, np.float64)
    blocks, memory = np.empty((2, model.n_sources)), np.empty(model.memory_size)
    result[0] = _sum_tiles(model, values, errors, blocks, memory, details, d_values)
    _grow(model, carray(given, n_values), d_values, np.bool_(True))
    for channel in range(model.n_channels):
        modes, start = _modes(model, channel)
        _project(modes, errors[1, channel], d_amplitudes[start:])


@functools.cache
def compiled_likelihood() -> Any:
    whole = numba.int64
    return c_function(
        log_likelihood, procedure(whole, whole, DOUBLES, DOUBLES, whole, *[DOUBLES] * 3)
    )
