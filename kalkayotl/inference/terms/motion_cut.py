"""A cut in proper motion: a member's likelihood is divided by its chance of passing the cut.

That chance follows the dispersion and the errors alone. The star's expected motion, and the scatter
that the group's depth adds to it, stay at their first estimates. They are approximate, and over a
thousand stars a fit would move its distance to exploit that. The two axes count as independent.
See `motion_kernel` for the names in `state`.
"""

import math

from ..._compiled import Record, exp, inline, routine
from ..integral.noise import scaled_tail
from ..integral.records import BATCH

#: It is added to each chance, whose rounding errors would otherwise count for a huge dispersion.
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
    """Add a variant's share of `kept`, and set each axis's chance and its derivative."""
    first = 4 * errors + 2 * is_wide
    for axis in range(2):
        for i in range(min(count, BATCH)):
            variance = kappa2 * state.formal[1 + axis, i] + state.motion_residual[i]
            variance += wide2 * state.pilot[i] ** 2 * state.scatter[1 + axis, i]
            precision = 1 / math.sqrt(variance + state.depth_scatter[axis, i])
            low, high = state.to_low[axis, i] * precision, state.to_high[axis, i] * precision
            at_low, at_high = exp(-0.5 * low * low), exp(-0.5 * high * high)
            row, scale = first + axis, 0.5 * _INVERSE_ROOT_2PI * precision * precision
            state.chance[row, i] = _cumulative(high, at_high) - _cumulative(low, at_low)
            state.by_variance[row, i] = scale * (low * at_low - high * at_high)
    for i in range(min(count, BATCH)):
        state.kept[errors, i] += share * state.chance[first, i] * state.chance[first + 1, i]


@routine
def add_chance_gradient(state: Record, count: int, errors: int, is_wide: int, share: float) -> None:
    """Given `d_kept`, add to the variant's `share`, and to the derivatives by its variances."""
    first = 4 * errors + 2 * is_wide
    for i in range(min(count, BATCH)):
        both = state.chance[first, i] * state.chance[first + 1, i]
        state.share[i] += state.d_kept[errors, i] * share * both
    for axis in range(2):
        row, other = first + axis, first + 1 - axis
        for i in range(min(count, BATCH)):
            d_chance = state.d_kept[errors, i] * share * state.chance[other, i]
            state.d_covariance[1 + axis, i] += d_chance * state.by_variance[row, i]
