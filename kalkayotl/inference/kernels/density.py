"""The log posterior density that the sampler explores."""

from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from ..._compiled import as_bool, kernel, routine, summing
from ..._typing import Floats, Integers
from .coordinates import Coordinates, convert, influence
from .likelihood import log_likelihood
from .model import COMPONENTS, StarModel
from .workspace import PARALLAX

_STEP = 1e-5


class Frame(NamedTuple):
    """An affine frame in which the posterior is near a standard normal.

    A position holds the parameters' coordinates, as `origin + axes @ position`, and then one
    number z for each mode of the error field, whose amplitude is
    `offset - coupling·(the cluster's parallax) + spread·z`.
    """

    origin: Floats
    axes: Floats
    offset: Floats
    coupling: Floats
    spread: Floats
    #: Shape (modes, cells). Single precision halves the memory traffic, which is the cost.
    modes: NDArray[np.float32]
    cell: Integers


@summing
def _expand(modes: NDArray[np.float32], amplitudes: Floats, field: NDArray[np.float32]) -> None:
    whole = len(modes) // 4 * 4
    for j in range(0, whole, 4):
        a, b = np.float32(amplitudes[j]), np.float32(amplitudes[j + 1])
        c, d = np.float32(amplitudes[j + 2]), np.float32(amplitudes[j + 3])
        for i in range(len(field)):
            field[i] += (
                a * modes[j, i] + b * modes[j + 1, i] + c * modes[j + 2, i] + d * modes[j + 3, i]
            )
    for j in range(whole, len(modes)):
        for i in range(len(field)):
            field[i] += np.float32(amplitudes[j]) * modes[j, i]


@summing
def _project(modes: NDArray[np.float32], field: NDArray[np.float32], amplitudes: Floats) -> None:
    # Backwards, to start with the modes that `_expand` left in the cache.
    for j in range(len(modes) - 1, -1, -1):
        total = np.float32(0)
        for i in range(len(field)):
            total += modes[j, i] * field[i]
        amplitudes[j] = total


@routine
def _mean_parallax(values: Floats, geometry: int, noise: float) -> float:
    total = 0.0
    for index in range(COMPONENTS, len(values), 3):
        parallax = values[index] if geometry == PARALLAX else 1000 / values[index]
        total += influence(values, index, noise) * parallax
    return total


@numba.njit(inline="always")
def log_density(
    model: StarModel,
    coordinates: Coordinates,
    frame: Frame,
    workspace: NDArray[Any],
    terms: NDArray[Any],
    position: Floats,
    gradient: Floats,
) -> float:
    """The unnormalised log posterior at a position; fills its gradient."""
    size, rank, geometry = len(frame.origin), len(frame.modes), model.profiles[0].geometry
    forward, n_values = as_bool(False), len(coordinates.slots)
    point, values, d_values = frame.origin.copy(), np.zeros(n_values), np.zeros(n_values)
    for row in range(size):
        for column in range(size):
            point[row] += frame.axes[row, column] * position[column]
    for n in range(len(gradient)):
        gradient[n] = 0.0
    total = convert(coordinates, point, values, forward)
    if not abs(total) < 1e100:
        return -np.inf

    parallax = _mean_parallax(values, geometry, coordinates.noise)
    amplitudes, field = np.empty(rank), np.zeros(frame.modes.shape[1], np.float32)
    for j in range(rank):
        amplitudes[j] = frame.offset[j] - frame.coupling[j] * parallax
        amplitudes[j] += frame.spread[j] * position[size + j]
        total -= 0.5 * amplitudes[j] ** 2
    _expand(frame.modes, amplitudes, field)
    shift, scores = np.empty(len(frame.cell)), np.empty((1, len(frame.cell)))
    for i in range(len(shift)):
        shift[i] = field[np.uint64(frame.cell[i])]
    total += log_likelihood(model, values, shift, workspace, terms, d_values, scores)
    for i in range(len(field)):
        field[i] = 0
    for i in range(len(shift)):
        field[np.uint64(frame.cell[i])] += np.float32(scores[0, i])
    d_amplitudes, d_parallax = gradient[size:], 0.0
    _project(frame.modes, field, d_amplitudes)
    for j in range(rank):
        d_amplitudes[j] -= amplitudes[j]
        d_parallax -= frame.coupling[j] * d_amplitudes[j]
        d_amplitudes[j] *= frame.spread[j]

    # The map to the values is cheap and smooth, so central differences serve for its Jacobian.
    moved = np.zeros(n_values)
    for row in range(size):
        slope = 0.0
        for sign in (1.0, -1.0):
            point[row] += sign * _STEP
            change = convert(coordinates, point, moved, forward)
            point[row] -= sign * _STEP
            change += d_parallax * (_mean_parallax(moved, geometry, coordinates.noise) - parallax)
            for index in range(n_values):
                change += d_values[index] * (moved[index] - values[index])
            slope += sign * change / (2 * _STEP)
        for column in range(size):
            gradient[column] += slope * frame.axes[row, column]
    for n in range(len(gradient)):
        if not abs(gradient[n]) < 1e100:
            return -np.inf
    return total if total == total else -np.inf


@kernel
def decode(coordinates: Coordinates, points: Floats, values: Floats, log_prior: Floats) -> None:
    for n in range(len(points)):
        log_prior[n] = convert(coordinates, points[n], values[n], as_bool(False))
