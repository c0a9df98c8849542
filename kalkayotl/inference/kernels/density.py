"""The log density that the sampler explores: a PyMC model's, seen from a convenient frame.

It is a C function, which nutpie's threads call without entering Python. Through Python, two chains
spend so long waiting for the GIL that they are slower than one.
"""

import math
from typing import Any

import numpy as np
from numba import carray, types
from numpy.typing import NDArray

from ..._compiled import (
    DOUBLES,
    Doubles,
    as_bool,
    as_pointer,
    c_function,
    call_back,
    inline,
    routine,
)
from ..._typing import Floats
from ..integral.records import doubles, integers
from .coordinates import (
    COORDINATES,
    CORE_SHARE_POWER,
    FIXED,
    N_ROLES,
    TAIL_FACTOR,
    convert,
    convert_coupled,
    mean_parallax,
    scale_across,
    slots_of,
    tail_shift,
    to_value,
)
from .records import inner, record_at, records_at

_CELLS, _REACH = 400, 4.0
_SPACING = 2 * _REACH / _CELLS
#: A *warp* is a rising map from a normal score to a place along an axis. It is given by its values
#: at these scores, its knots; it is linear between them, and runs straight on beyond them.
SCORES = np.linspace(-_REACH, _REACH, _CELLS + 1)
N_KNOTS = len(SCORES)
#: The most by which a map may amplify the forces that it fails to foresee.
_MOST_GAIN = 4.0


def warp_draws(knots: Floats, scores: Floats) -> Floats:
    """The places at `scores`, whose last axis runs over the rows of `knots`."""
    cell = np.clip((scores + _REACH) // _SPACING, 0, _CELLS - 1).astype(int)
    low, high = (knots[np.arange(len(knots)), at] for at in (cell, cell + 1))
    return np.asarray(low + (high - low) * (scores - SCORES[cell]) / _SPACING)


@routine
def _cell(score: float) -> int:
    return min(int(min(max((score + _REACH) / _SPACING, 0.0), _CELLS)), _CELLS - 1)


@routine
def warp(knots: Floats, score: float) -> tuple[float, float]:
    """The place, and the log of its derivative."""
    cell = _cell(score)
    slope = (knots[cell + 1] - knots[cell]) / _SPACING
    return knots[cell] + slope * (score + _REACH - cell * _SPACING), math.log(slope)


@routine
def warp_force(knots: Floats, score: float, d_place: float) -> float:
    """The smoothed gradient by the score, from that by the place.

    The leapfrog is exact for any force, so long as the density itself is. Across a valley between
    two peaks the map is very steep, and the true gradient there would only fling the chain away.
    """
    cell = _cell(score)
    slope = (knots[cell + 1] - knots[cell]) / _SPACING
    if not 0 < cell < _CELLS - 1:
        return float(d_place * slope)
    bend = math.log((knots[cell + 2] - knots[cell + 1]) / (knots[cell] - knots[cell - 1]))
    unforeseen = d_place * slope + bend / (2 * _SPACING) + score
    return float(unforeseen * min(1.0, _MOST_GAIN / slope) - score)


_STEP = 1e-5
#: nutpie's code for a point where the density is zero.
_OUTSIDE = 4

#: A compiled PyMC model, and one cluster's data for it; `sampling.target` has the meanings. It is
#: called with this record, its variables, and room for the log density and then the gradient.
TARGET = np.dtype(
    integers(
        "function template n_values free n_free first_arguments second_arguments edges handle "
        "n_amplitudes n_extra n_photometric photometric centres widths"
    ),
    align=True,
)
#: A position holds the parameters' coordinates, as `origin + axes @ position`; then a number z for
#: each mode of the correlated errors, whose amplitude is `offset - (the groups' parallaxes) @
#: coupling + spread·z + response @ point`; then the user's variables. The arrays are given by their
#: addresses, and the two large ones transposed too, so that every product vectorises. With `warps`,
#: the knots of a map for each parameter, the position is put through those first. The
#: gradient is multiplied by `stiffness`.
DENSITY = doubles(
    (),
    "stiffness",
    *integers("coordinates n_groups target n_parameters origin offset coupling spread"),
    *integers("axes axes_transposed response response_transposed warps"),
)


@inline
def _vector(address: int, size: int) -> Floats:
    return carray(as_pointer(address), size, np.float64)


@routine
def _add_rows(weights: Floats, address: int, out: Floats) -> None:
    """out += weights @ matrix, unless the matrix has no address."""
    for row in range(len(weights) if address else 0):
        entries, weight = _vector(address + 8 * row * len(out), len(out)), weights[row]
        for column in range(len(out)):
            out[column] += weight * entries[column]


@routine
def _pull_back(
    groups: NDArray[Any],
    point: Floats,
    values: Floats,
    d_values: Floats,
    d_parallaxes: Floats,
    d_point: Floats,
) -> None:
    """The gradient by the coordinates, that of the log Jacobian included."""
    slots, forward, moved = slots_of(groups[0]), as_bool(False), values.copy()
    for g in range(len(groups)):
        group = groups[g]
        if group.motion_distance:
            distance, outward = values[group.location], group.outward
            velocity, d_velocity = values[group.velocity :], d_values[group.velocity :]
            both = along = d_along = 0.0
            for axis in range(3):
                both += velocity[axis] * d_velocity[axis]
                along += velocity[axis] * outward[axis]
                d_along += d_velocity[axis] * outward[axis]
            d_values[group.location] += (both - along * d_along + 2) / distance
            scale_across(group, d_velocity, distance / group.motion_distance)
        # The coupled map is cheap and smooth, so central differences serve for its Jacobian.
        coupled = records_at(group.coupled, group.n_coupled, np.int64)
        for index in coupled:
            n = slots[index].coordinate
            if n == FIXED:
                continue
            d_point[n] = 0.0
            for sign in (1.0, -1.0):
                point[n] += sign * _STEP
                change = convert_coupled(group, point, moved, forward)
                point[n] -= sign * _STEP
                change += d_parallaxes[g] * mean_parallax(group, moved)
                for other in coupled:
                    change += d_values[other] * (moved[other] - values[other])
                d_point[n] += sign * change / (2 * _STEP)
    for role in range(N_ROLES - 1, -1, -1):
        for index in range(len(slots)):
            slot, n = slots[index], slots[index].coordinate
            if n == FIXED or slot.is_coupled or slot.role != role:
                continue
            x = point[n] + tail_shift(slot, values)
            _, log_slope, bend = to_value(x, slot.lower, slot.upper, slot.unit, 1.0)
            d_point[n] = d_values[index] * math.exp(log_slope) + bend
            if role == TAIL_FACTOR:
                d_values[slot.share] += d_point[n] * CORE_SHARE_POWER / (1 - values[slot.share])
            elif role:
                d_values[slot.share] -= d_point[n] * math.log(values[slot.factor])
                d_values[slot.factor] -= d_point[n] * values[slot.share] / values[slot.factor]


def _density(size: int, here: Doubles, slope: Doubles, result: Doubles, user_data: Any) -> int:
    frame = carray(user_data, 1, DENSITY)[0]
    groups = records_at(frame.coordinates, frame.n_groups, COORDINATES)
    target = record_at(frame.target, TARGET)
    position, gradient = carray(here, size), carray(slope, size)
    n, rank, n_free = frame.n_parameters, target.n_amplitudes, target.n_free
    offset, spread = _vector(frame.offset, rank), _vector(frame.spread, rank)
    template = _vector(target.template, target.n_values)
    free = records_at(target.free, n_free, np.int64)

    point, values = _vector(frame.origin, n).copy(), np.zeros(target.n_values)
    places, log_jacobian = position[:n].copy(), 0.0
    warps = carray(as_pointer(frame.warps), (n if frame.warps else 0, N_KNOTS), np.float64)
    for k in range(len(warps)):
        places[k], log_slope = warp(warps[k], position[k])
        log_jacobian += log_slope
    _add_rows(places, frame.axes_transposed, point)
    for k in range(len(gradient)):
        gradient[k] = 0.0
    result[0] = -np.inf
    log_jacobian += convert(groups, point, values, as_bool(False))
    if not abs(log_jacobian) < 1e100:
        return _OUTSIDE

    variables, by_group = np.empty(n_free + rank + target.n_extra), np.empty(len(groups))
    for k in range(n_free):
        variables[k] = values[free[k]] - template[free[k]]
    for j in range(rank):
        variables[n_free + j] = offset[j] + spread[j] * position[n + j]
    for g in range(len(groups)):
        by_group[g] = -mean_parallax(groups[g], values)
    _add_rows(by_group, frame.coupling, variables[n_free : n_free + rank])
    _add_rows(point, frame.response_transposed, variables[n_free : n_free + rank])
    for k in range(target.n_extra):
        variables[n_free + rank + k] = position[n + rank + k]
    found = np.empty(1 + len(variables))
    call_back(target.function, (target, variables, found))

    d_values, d_point = np.zeros(len(values)), np.empty(n)
    for k in range(len(variables)):
        if k < n_free:
            d_values[free[k]] = found[1 + k]
        else:
            gradient[n + k - n_free] = found[1 + k]
    for g in range(len(groups)):
        by_group[g] = -inner(rank, _vector(frame.coupling + 8 * g * rank, rank), gradient[n:])
    _pull_back(groups, point, values, d_values, by_group, d_point)
    _add_rows(gradient[n : n + rank], frame.response, d_point)
    for j in range(rank):
        gradient[n + j] *= spread[j]
    _add_rows(d_point, frame.axes, gradient[:n])
    for k in range(len(warps)):
        gradient[k] = warp_force(warps[k], position[k], gradient[k])
    for k in range(len(gradient)):
        gradient[k] *= frame.stiffness
        if not abs(gradient[k]) < 1e100:
            return _OUTSIDE
    if not abs(found[0]) < np.inf:
        return _OUTSIDE
    result[0] = found[0] + log_jacobian
    return 0


def _copy(size: int, _: int, position: Doubles, out: Doubles, user_data: Any) -> int:
    for n in range(size):
        out[n] = position[n]
    return 0


def compiled_density() -> tuple[Any, Any]:
    """The two C functions that nutpie asks for: the density, and one that records a draw."""
    size, status = types.uint64, types.int64
    return (
        c_function(_density, status(size, DOUBLES, DOUBLES, DOUBLES, types.voidptr)),
        c_function(_copy, status(size, size, DOUBLES, DOUBLES, types.voidptr)),
    )
