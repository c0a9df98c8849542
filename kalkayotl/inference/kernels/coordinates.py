"""The map from the sampler's unbounded coordinates to the model's values.

It is only a change of variables, chosen to straighten the posterior. Most values depend on their
own coordinate alone. A group's place and size are *coupled*: they depend on each other.
Each group has a COORDINATES record, and all of those share the slots.
"""

import math
from typing import Any

import numpy as np
from numba import carray
from numpy.typing import NDArray

from ..._compiled import Record, as_bool, as_pointer, inline, kernel, routine
from ..._typing import Floats
from ..integral.records import doubles, integers
from .algebra import centre_direction

FIXED = -1
#: One of the values: its `coordinate` or FIXED, and then its `value`. Above `lower` it grows
#: exponentially with its coordinate, and linearly once it is past `unit`, if that is not zero.
#: Its `role` may be one of those below; the tail's share and factor are then at two places.
SLOT = doubles((), "value lower upper unit", *integers("coordinate is_coupled role share factor"))
#: The factor of a wide tail, and the width of its core. Each depends on the roles before it.
TAIL_FACTOR, CORE_WIDTH, N_ROLES = 1, 2, 3
#: The factor's coordinate is measured against this power of the core's share.
CORE_SHARE_POWER = 0.5
COORDINATES = doubles(
    (),
    # A typical star's error, in the unit of the location.
    "noise "
    # The scale's coordinate measures scale·(shape - offset)**power, over the location if solid.
    "ridge_offset ridge_power "
    # If not zero, the velocity's coordinates are what it would be at this distance for the same
    # proper motion.
    "motion_distance "
    # If not zero, a solid body's scale is what it would be at this distance.
    "scale_distance "
    # If not zero, the location's parallax is linear in its coordinate above this value. A weak
    # parallax has a normal likelihood, which is far from normal in the log of the distance.
    "parallax_unit "
    # For a few stars, in the log of the location: the mean and precision of its prior, and the
    # stars' own estimate and their number. If that is 0, the coordinate is not rescaled.
    "prior_mean prior_precision data_mean few_stars "
    # The same for the field: the prior's mean and precision, the posterior's peak, and the number
    # of stars in the list. If that is 0, the field's coordinates are not rescaled.
    "field_prior_mean field_prior_precision field_peak listed_stars",
    ("outward", np.float64, 3),
    # The addresses of a SLOT for each value, and of the directions (stars, 3) of the outermost
    # stars, which a solid body's edge must clear.
    *integers("slots n_values outline n_outline"),
    # 1 or -1 if the locations must rise or fall; 0 if components may swap and are sorted later.
    *integers("order is_solid in_parallax"),
    # Whether a mixture's components lie so far apart that each has a mean of its own.
    *integers("is_separated"),
    # Where the group's values start, or -1; and the address of the places of the coupled ones.
    *integers("location scale weights n_components shape center_offset velocity"),
    *integers("field_fraction field_location field_width coupled n_coupled"),
)

#: A list that expects fewer field stars than this may well have none.
_FEW_FIELD_STARS = 5.0
#: Towards an upper limit, a logit is this times the sinh of its coordinate over this.
_WALL = 2.0


@inline
def slots_of(coordinates: Record) -> NDArray[Any]:
    return carray(as_pointer(coordinates.slots), coordinates.n_values, SLOT)


@routine
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@routine
def _inverse_softplus(y: float) -> float:
    return y + math.log(-math.expm1(-y))


@routine
def to_value(
    x: float, lower: float, upper: float, unit: float, factor: float
) -> tuple[float, float, float]:
    """The value, the log of its derivative, and the derivative of that log."""
    if upper < np.inf:
        # A plain logit would give a posterior that presses on the limit an exponential tail.
        beyond = min(max(x, 0.0) / _WALL, 100.0)
        logit, rate = min(x, 0.0) + _WALL * math.sinh(beyond), math.cosh(beyond)
        rising, falling = _softplus(logit), _softplus(-logit)
        share = math.exp(-falling)
        log_slope = math.log((upper - lower) * rate) - rising - falling
        bend = (1 - 2 * share) * rate + math.tanh(beyond) / _WALL
        return lower + (upper - lower) * share, log_slope, bend
    if lower == -np.inf:
        return unit * x, math.log(unit), 0.0
    if unit > 0:
        rising = _softplus(x)
        return lower + unit * rising, math.log(unit) + x - rising, math.exp(-rising)
    return lower + factor * math.exp(x), math.log(factor) + x, 1.0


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
    """Convert one value; returns the log of its Jacobian."""
    slot = slots[index]
    if slot.coordinate == FIXED:
        values[index] = slot.value
        return 0.0
    lower, upper = max(limits[0], slot.lower), min(limits[1], slot.upper)
    unit, x = factor * slot.unit, point[slot.coordinate]
    if not lower < upper:
        return -np.inf
    if invert:
        excess = values[index] - lower
        if upper < np.inf:
            x = math.log(excess / (upper - values[index]))
            x = min(x, _WALL * math.asinh(max(x, 0.0) / _WALL))
        elif lower == -np.inf:
            x = values[index] / unit
        elif unit > 0:
            x = _inverse_softplus(excess / unit)
        else:
            x = math.log(excess / factor)
        point[slot.coordinate] = x
    values[index], log_slope, _ = to_value(x, lower, upper, unit, factor)
    return log_slope


@routine
def _convert_weights(coordinates: Record, point: Floats, values: Floats, invert: bool) -> float:
    """A softmax, with the last component's coordinate held at zero."""
    slots, first = slots_of(coordinates), coordinates.weights
    weights = range(first, first + coordinates.n_components if first >= 0 else first)
    if first < 0 or slots[first].coordinate == FIXED:
        for index in weights:
            values[index] = slots[index].value
        return 0.0
    last, total, log_jacobian = values[first + coordinates.n_components - 1], 0.0, 0.0
    for index in weights:
        coordinate = slots[index].coordinate
        if invert and coordinate != FIXED:
            point[coordinate] = math.log(values[index] / last)
        values[index] = 1.0 if coordinate == FIXED else math.exp(point[coordinate])
        total += values[index]
    for index in weights:
        values[index] /= total
        log_jacobian += math.log(values[index])
    return log_jacobian


@routine
def _influence(coordinates: Record, values: Floats, j: int) -> float:
    """The share of a component in the mean that the data fix best."""
    count, noise, total = coordinates.n_components, coordinates.noise, 0.0
    if coordinates.is_separated or count == 1:
        return float(1 / count)
    weights, scale = values[coordinates.weights :], values[coordinates.scale :]
    for k in range(count):
        total += weights[k] / (scale[k] ** 2 + noise**2)
    return float(weights[j] / (scale[j] ** 2 + noise**2) / total)


@routine
def mean_parallax(coordinates: Record, values: Floats) -> float:
    total = 0.0
    for j in range(coordinates.n_components):
        location = values[coordinates.location + j]
        parallax = location if coordinates.in_parallax else 1000 / location
        total += _influence(coordinates, values, j) * parallax
    return total


@routine
def _shear(coordinates: Record, point: Floats, values: Floats, sign: float) -> None:
    """Let the plain mean of the location coordinates set that mean, whatever the weights."""
    slots, count, gap = slots_of(coordinates), coordinates.n_components, 0.0
    for j in range(count):
        share = _influence(coordinates, values, j) - 1 / count
        gap += share * point[slots[coordinates.location + j].coordinate]
    for j in range(count):
        point[slots[coordinates.location + j].coordinate] += sign * gap


@routine
def _standardise(
    prior: tuple[float, float],
    data: tuple[float, float],
    x: float,
    value: float,
    invert: bool,
) -> tuple[float, float, float]:
    """A positive value whose log has a normal prior and likelihood, each a mean and a precision.

    Returns its standard normal coordinate, the value, and the log of the Jacobian.
    """
    precision = prior[1] + data[1]
    pull = prior[1] / precision
    mean = pull * prior[0] + (1 - pull) * data[0]
    if invert:
        x = (math.log(value) - mean) * math.sqrt(precision)
    logarithm = mean + x / math.sqrt(precision)
    return x, math.exp(logarithm), logarithm - 0.5 * math.log(precision)


@routine
def _convert_funnel(coordinates: Record, point: Floats, values: Floats, invert: bool) -> float:
    """A few stars fix the location only as well as the scale allows, so measure it in that unit."""
    n = slots_of(coordinates)[coordinates.location].coordinate
    variance = (values[coordinates.scale] ** 2 + coordinates.noise**2) / math.exp(
        2 * coordinates.data_mean
    )
    prior = coordinates.prior_mean, coordinates.prior_precision
    data = coordinates.data_mean, coordinates.few_stars / variance
    point[n], values[coordinates.location], log_slope = _standardise(
        prior, data, point[n], values[coordinates.location], invert
    )
    return log_slope


@routine
def _convert_field(coordinates: Record, point: Floats, values: Floats, invert: bool) -> float:
    """A field without stars is free; one that takes the cluster's halo is narrow and pinned down.

    So measure its width and location in the units that the fraction allows. The fraction's odds
    are linear in their coordinate above a few stars, which keeps the two cases close together.
    """
    slots, count = slots_of(coordinates), coordinates.listed_stars
    n, unit = slots[coordinates.field_fraction].coordinate, 0.5 * _FEW_FIELD_STARS / count
    if invert:
        point[n] = _inverse_softplus(
            values[coordinates.field_fraction] / (1 - values[coordinates.field_fraction]) / unit
        )
    odds, log_slope, _ = to_value(point[n], 0.0, np.inf, unit, 1.0)
    values[coordinates.field_fraction] = odds / (1 + odds)
    total = log_slope - 2 * math.log1p(odds)

    expected = count * values[coordinates.field_fraction]
    certain = expected**3 / (expected**2 + _FEW_FIELD_STARS**2)
    narrowing, anywhere = 1 / (1 + certain / 2), (-np.inf, np.inf)
    total += _convert(slots, coordinates.field_width, anywhere, narrowing, point, values, invert)

    n = slots[coordinates.field_location].coordinate
    prior = coordinates.field_prior_mean, coordinates.field_prior_precision
    data = coordinates.field_peak, certain / values[coordinates.field_width] ** 2
    point[n], values[coordinates.field_location], log_slope = _standardise(
        prior, data, point[n], values[coordinates.field_location], invert
    )
    return total + log_slope


@routine
def _convert_parallax(coordinates: Record, point: Floats, values: Floats, invert: bool) -> float:
    n, unit = slots_of(coordinates)[coordinates.location].coordinate, coordinates.parallax_unit
    if invert:
        point[n] = _inverse_softplus(1000 / values[coordinates.location] / unit)
    parallax, log_slope, _ = to_value(max(point[n], -200.0), 0.0, np.inf, unit, 1.0)
    values[coordinates.location] = 1000 / parallax
    return log_slope + math.log(values[coordinates.location] / parallax)


@routine
def _convert_locations(coordinates: Record, point: Floats, values: Floats, invert: bool) -> float:
    if coordinates.parallax_unit:
        return _convert_parallax(coordinates, point, values, invert)
    if coordinates.few_stars:
        return _convert_funnel(coordinates, point, values, invert)
    slots, order, count = slots_of(coordinates), coordinates.order, coordinates.n_components
    first, step = (coordinates.location + count - 1, -1) if order < 0 else (coordinates.location, 1)
    if order == 0 and not invert:
        _shear(coordinates, point, values, -1.0)
    log_jacobian, lower = 0.0, 0.0
    for n in range(count):
        index, upper = first + n * step, np.inf
        for later in range(count - 1, n, -1):
            if slots[first + later * step].coordinate == FIXED:
                upper = slots[first + later * step].value
        log_jacobian += _convert(slots, index, (lower, upper), 1.0, point, values, invert)
        lower = values[index] if order else 0.0
    if order == 0:
        _shear(coordinates, point, values, 1.0)
    return log_jacobian


@routine
def _outermost_sine(coordinates: Record, values: Floats) -> float:
    """How far the outermost line of sight passes from the centre, over the centre's distance."""
    outline = carray(as_pointer(coordinates.outline), (coordinates.n_outline, 3), np.float64)
    x, y, z = centre_direction(values[coordinates.center_offset :])
    chord2 = 0.0
    for n in range(len(outline)):
        chord2 = max(
            chord2, (outline[n, 0] - x) ** 2 + (outline[n, 1] - y) ** 2 + (outline[n, 2] - z) ** 2
        )
    return math.sqrt(chord2 * (1 - chord2 / 4)) if chord2 < 2 else 1.0


@routine
def convert_coupled(coordinates: Record, point: Floats, values: Floats, invert: bool) -> float:
    slots, anywhere, shape = slots_of(coordinates), (-np.inf, np.inf), coordinates.shape
    total = _convert_weights(coordinates, point, values, invert)
    if coordinates.listed_stars:
        total += _convert_field(coordinates, point, values, invert)
    for index in range(
        coordinates.center_offset, coordinates.center_offset + 2 * coordinates.is_solid
    ):
        total += _convert(slots, index, anywhere, 1.0, point, values, invert)
    # A solid body's scale depends on its location; a mixture's locations depend on its scales.
    if coordinates.is_solid:
        total += _convert_locations(coordinates, point, values, invert)
    distance = (
        coordinates.scale_distance if coordinates.scale_distance else values[coordinates.location]
    )
    reach = distance * _outermost_sine(coordinates, values) if coordinates.n_outline else 0.0
    shape_clears_stars = reach > 0 and slots[shape].coordinate != FIXED
    factor, smallest = distance if coordinates.is_solid else 1.0, 0.0
    if not shape_clears_stars:
        total += _convert(slots, shape, anywhere, 1.0, point, values, invert)
        if coordinates.ridge_power:
            factor /= (values[shape] - coordinates.ridge_offset) ** coordinates.ridge_power
        smallest = reach / values[shape] if reach > 0 else 0.0
    for index in range(coordinates.scale, coordinates.scale + coordinates.n_components):
        total += _convert(slots, index, (smallest, np.inf), factor, point, values, invert)
    if shape_clears_stars:
        limits = (reach / values[coordinates.scale], np.inf)
        total += _convert(slots, shape, limits, 1.0, point, values, invert)
    if not coordinates.is_solid:
        total += _convert_locations(coordinates, point, values, invert)
    return total


@routine
def scale_across(coordinates: Record, vector: Floats, factor: float) -> None:
    """Multiply the part of a vector that is across the line of sight."""
    outward = coordinates.outward
    along = vector[0] * outward[0] + vector[1] * outward[1] + vector[2] * outward[2]
    for axis in range(3):
        vector[axis] = factor * vector[axis] + (1 - factor) * along * outward[axis]


@inline
def tail_shift(slot: Record, values: Floats) -> float:
    """What is added to a coordinate to straighten its curved ridge with the share of a tail.

    The data fix the mean log width of core and tail, and not the core's own. They also bound the
    kurtosis, which a given factor raises most where the share is a half.
    """
    if slot.role == TAIL_FACTOR:
        return -CORE_SHARE_POWER * math.log1p(-values[slot.share])
    return -values[slot.share] * math.log(values[slot.factor]) if slot.role else 0.0


@routine
def convert(groups: NDArray[Any], point: Floats, values: Floats, invert: bool) -> float:
    """Fill `values` from `point`, or the reverse. Returns the log of the Jacobian."""
    slots, total = slots_of(groups[0]), 0.0
    for group in groups:
        if invert and group.motion_distance:
            ratio = group.motion_distance / values[group.location]
            scale_across(group, values[group.velocity :], ratio)
        total += convert_coupled(group, point, values, invert)
    for role in range(N_ROLES):
        for index in range(len(slots)):
            slot = slots[index]
            if slot.is_coupled or slot.role != role:
                continue
            if slot.coordinate == FIXED:
                values[index] = slot.value
                continue
            before, shift = point[slot.coordinate], tail_shift(slot, values)
            point[slot.coordinate] += shift
            total += _convert(slots, index, (-np.inf, np.inf), 1.0, point, values, invert)
            point[slot.coordinate] = point[slot.coordinate] - shift if invert else before
    for group in groups:
        if group.motion_distance:
            ratio = values[group.location] / group.motion_distance
            scale_across(group, values[group.velocity :], ratio)
            total += 2 * math.log(ratio)
    return total


@kernel
def convert_rows(groups: NDArray[Any], points: Floats, values: Floats, invert: bool) -> None:
    for n in range(len(points)):
        convert(groups, points[n], values[n], as_bool(invert))


def compile_conversion() -> None:
    convert_rows(np.zeros(0, COORDINATES), np.empty((0, 1)), np.empty((0, 1)), False)
