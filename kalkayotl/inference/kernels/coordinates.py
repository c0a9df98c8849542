"""The map from the sampler's unbounded coordinates to the model's values, and their log prior."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._compiled import as_int, kernel, routine
from ..._typing import Floats
from .model import COMPONENTS, SHAPE
from .solid import centre_direction
from .workspace import Record

FIXED, NORMAL, LOGNORMAL, GAMMA, UNIFORM, BETA, DIRICHLET = range(7)

#: One entry of `values`. `a` and `b` are its hyper-prior's arguments (`a` is the value itself if
#: it is fixed, and a gamma distribution starts at `b`). Above `lower` the value grows
#: exponentially with its coordinate, and linearly once it is past `unit`, if that is not zero.
SLOT = np.dtype(
    [("kind", np.int64), ("coordinate", np.int64)]
    + [(name, np.float64) for name in ("a", "b", "lower", "upper", "unit")],
    align=True,
)


class Coordinates(NamedTuple):
    slots: NDArray[Any]
    #: 1 or -1 if the locations must rise or fall; 0 if components may swap and are sorted later.
    order: int
    #: A typical star's error, in the unit of the location.
    noise: float
    #: The scale's coordinate measures scale·(shape - offset)**power, over the location if solid.
    ridge_offset: float
    ridge_power: float
    is_solid: bool
    #: Directions, shape (stars, 3), of the outermost stars, which a solid body's edge must clear.
    outline: Floats


@routine
def _log_prior(slot: Record, value: float) -> float:
    if slot.kind == NORMAL:
        return -0.5 * ((value - slot.a) / slot.b) ** 2
    if slot.kind == LOGNORMAL:
        return -0.5 * (math.log(value / slot.a) / slot.b) ** 2 - math.log(value)
    if slot.kind == GAMMA:
        return math.log(value - slot.b) - 2 * (value - slot.b) / slot.a
    if slot.kind == BETA:
        return (slot.a - 1) * math.log(value) + (slot.b - 1) * math.log1p(-value)
    return 0.0


@routine
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@routine
def _convert(
    slots: NDArray[Any],
    index: int,
    limits: tuple[float, float],
    factor: float,
    point: Floats,
    values: Floats,
    invert: bool,
) -> float:
    """Convert one value; returns its log prior with the Jacobian."""
    slot = slots[index]
    if slot.kind == FIXED:
        values[index] = slot.a
        return 0.0
    lower, upper = max(limits[0], slot.lower), min(limits[1], slot.upper)
    unit, x = factor * slot.unit, point[slot.coordinate]
    if not lower < upper:
        return -np.inf
    if invert:
        excess = values[index] - lower
        if upper < np.inf:
            x = math.log(excess / (upper - values[index]))
        elif lower == -np.inf:
            x = values[index] / unit
        elif unit > 0:
            x = excess / unit + math.log(-math.expm1(-excess / unit))
        else:
            x = math.log(excess / factor)
        point[slot.coordinate] = x
    if upper < np.inf:
        value = lower + (upper - lower) * math.exp(-_softplus(-x))
        jacobian = math.log(upper - lower) - _softplus(x) - _softplus(-x)
    elif lower == -np.inf:
        value, jacobian = unit * x, math.log(unit)
    elif unit > 0:
        value, jacobian = lower + unit * _softplus(x), math.log(unit) - _softplus(-x)
    else:
        value, jacobian = lower + factor * math.exp(x), math.log(factor) + x
    values[index] = value
    return _log_prior(slot, value) + jacobian


@routine
def _convert_weights(slots: NDArray[Any], point: Floats, values: Floats, invert: bool) -> float:
    """A softmax, with the last component's coordinate held at zero."""
    last = len(slots) - 1
    total = log_prior = 0.0
    for index in range(COMPONENTS + 2, len(slots), 3):
        slot = slots[index]
        if slot.kind == FIXED:
            values[index] = slot.a
        elif index == last:
            values[index] = 1.0
        else:
            if invert:
                point[slot.coordinate] = math.log(values[index] / values[last])
            values[index] = math.exp(point[slot.coordinate])
        total += values[index]
    for index in range(COMPONENTS + 2, len(slots), 3):
        values[index] /= total
        if slots[index].kind == DIRICHLET:
            log_prior += slots[index].a * math.log(values[index])
    return log_prior


@routine
def influence(values: Floats, index: int, noise: float) -> float:
    """The share of the component at `index` in the mean that the data fix best."""
    total = 0.0
    for other in range(COMPONENTS, len(values), 3):
        total += values[other + 2] / (values[other + 1] ** 2 + noise**2)
    return values[index + 2] / (values[index + 1] ** 2 + noise**2) / total


@routine
def _shear(coordinates: Coordinates, point: Floats, values: Floats, sign: float) -> None:
    """Let the plain mean of the location coordinates set that mean, whatever the weights."""
    slots, gap = coordinates.slots, 0.0
    for index in range(COMPONENTS, len(slots), 3):
        share = influence(values, index, coordinates.noise) - 3 / (len(slots) - COMPONENTS)
        gap += share * point[slots[index].coordinate]
    for index in range(COMPONENTS, len(slots), 3):
        point[slots[index].coordinate] += sign * gap


@routine
def _convert_locations(
    coordinates: Coordinates, point: Floats, values: Floats, invert: bool
) -> float:
    slots, order = coordinates.slots, coordinates.order
    count = (len(slots) - COMPONENTS) // 3
    first, step = (len(slots) - 3, -3) if order < 0 else (COMPONENTS, 3)
    if order == 0 and not invert:
        _shear(coordinates, point, values, -1.0)
    log_prior, lower = 0.0, 0.0
    for n in range(count):
        index, upper = first + n * step, np.inf
        for later in range(count - 1, n, -1):
            if slots[first + later * step].kind == FIXED:
                upper = slots[first + later * step].a
        log_prior += _convert(slots, index, (lower, upper), 1.0, point, values, invert)
        lower = values[index] if order else 0.0
    if order == 0:
        _shear(coordinates, point, values, 1.0)
    return log_prior


@routine
def _outermost_radius(outline: Floats, values: Floats) -> float:
    """How far the outermost line of sight passes from the centre, in pc."""
    x, y, z = centre_direction(values)
    chord2 = 0.0
    for n in range(len(outline)):
        chord2 = max(
            chord2, (outline[n, 0] - x) ** 2 + (outline[n, 1] - y) ** 2 + (outline[n, 2] - z) ** 2
        )
    return values[COMPONENTS] * (math.sqrt(chord2 * (1 - chord2 / 4)) if chord2 < 2 else 1.0)


@kernel
def convert(coordinates: Coordinates, point: Floats, values: Floats, invert: bool) -> float:
    """Fill `values` from `point`, or the reverse. Returns the unnormalised log prior of `point`."""
    slots, anywhere = coordinates.slots, (-np.inf, np.inf)
    shape = as_int(SHAPE)
    log_prior = _convert_weights(slots, point, values, invert)
    # A solid body's scale depends on its location; a mixture's locations depend on its scales.
    if coordinates.is_solid:
        log_prior += _convert_locations(coordinates, point, values, invert)
    for index in range(SHAPE + 1, COMPONENTS):
        log_prior += _convert(slots, index, anywhere, 1.0, point, values, invert)
    reach = _outermost_radius(coordinates.outline, values)
    shape_clears_stars = reach > 0 and slots[SHAPE].kind != FIXED
    factor, smallest = values[COMPONENTS] if coordinates.is_solid else 1.0, 0.0
    if not shape_clears_stars:
        log_prior += _convert(slots, shape, anywhere, 1.0, point, values, invert)
        factor /= (values[SHAPE] - coordinates.ridge_offset) ** coordinates.ridge_power
        smallest = reach / values[SHAPE] if reach > 0 else 0.0
    for index in range(COMPONENTS + 1, len(slots), 3):
        log_prior += _convert(slots, index, (smallest, np.inf), factor, point, values, invert)
    if shape_clears_stars:
        limits = (reach / values[COMPONENTS + 1], np.inf)
        log_prior += _convert(slots, shape, limits, 1.0, point, values, invert)
    if not coordinates.is_solid:
        log_prior += _convert_locations(coordinates, point, values, invert)
    return log_prior
