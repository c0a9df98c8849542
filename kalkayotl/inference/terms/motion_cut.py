"""A cut in proper motion: a member's likelihood is divided by its chance of passing the cut.

That chance is conditional on the star's parallax, under the normal stand-in for the group's depth,
and takes the two axes to be independent. See `motion_kernel` for the names in `state`.
"""

import math

from ..._compiled import Record, exp, inline, routine
from ..integral.noise import scaled_tail
from ..integral.records import BATCH

#: It is added to each chance, so that a group cannot retreat beyond the cut and keep its stars.
LEAST_CHANCE = 1e-4
_INVERSE_ROOT_2PI = 1 / math.sqrt(2 * math.pi)


@inline
def _cumulative(z: float, height: float) -> float:
    """The normal distribution function, given exp(-z²/2)."""
    tail = height * scaled_tail(abs(z))
    return tail if z < 0 else 1 - tail


@routine
def set_chances(
    state: Record, count: int, errors: int, is_wide: int, kappa2: float, wide2: float, share: float
) -> None:
    """Add a variant's share of `kept`, and set each axis's chance and its two derivatives."""
    first = 4 * errors + 2 * is_wide
    for axis in range(2):
        for i in range(min(count, BATCH)):
            slope, pilot = state.slope[axis, i], state.pilot[i]
            variance = kappa2 * state.formal[1 + axis, i] + state.motion_residual[i]
            variance += wide2 * pilot * pilot * state.scatter[1 + axis, i]
            precision = 1 / math.sqrt(variance + slope * slope * state.pilot_variance[i])
            residual = state.data[1 + axis, i] - slope * pilot
            low = (residual + state.to_low[axis, i]) * precision
            high = (residual + state.to_high[axis, i]) * precision
            at_low, at_high = exp(-0.5 * low * low), exp(-0.5 * high * high)
            row, scale = first + axis, _INVERSE_ROOT_2PI * precision
            state.chance[row, i] = _cumulative(high, at_high) - _cumulative(low, at_low)
            state.by_residual[row, i] = scale * (at_high - at_low)
            state.by_variance[row, i] = 0.5 * scale * precision * (low * at_low - high * at_high)
    for i in range(min(count, BATCH)):
        state.kept[errors, i] += share * state.chance[first, i] * state.chance[first + 1, i]


@routine
def add_chance_gradient(state: Record, count: int, errors: int, is_wide: int, share: float) -> None:
    """Given `d_kept`, add to the variant's `share`, and to the derivatives by its predictions."""
    first = 4 * errors + 2 * is_wide
    for i in range(min(count, BATCH)):
        both = state.chance[first, i] * state.chance[first + 1, i]
        state.share[i] += state.d_kept[errors, i] * share * both
    for axis in range(2):
        row, other = first + axis, first + 1 - axis
        for i in range(min(count, BATCH)):
            d_chance = state.d_kept[errors, i] * share * state.chance[other, i]
            d_residual = d_chance * state.by_residual[row, i]
            d_variance, slope = d_chance * state.by_variance[row, i], state.slope[axis, i]
            state.d_data[1 + axis, i] += d_residual
            state.d_pilot[i] -= d_residual * slope
            state.d_slope[axis, i] += 2 * d_variance * slope * state.pilot_variance[i]
            state.d_slope[axis, i] -= d_residual * state.pilot[i]
            state.d_covariance[1 + axis, i] += d_variance
