"""One variant's density of each star's motions, its chance of passing a cut, and their derivatives.

`motion` explains the names in `state`. Every loop reads and writes that one record, so that it
vectorises.

The chance of passing a cut in proper motion follows the dispersion and the errors alone, and the
two axes count as independent. The star's expected motion, and the scatter that the group's depth
adds to it, stay at their first estimates. They are approximate, and over a thousand stars a fit
would move its distance to exploit that.
"""

import math

from ..._compiled import Record, exp, inline, larger, log, normal_below, routine
from ..integral.quadrature import INVERSE_ROOT_2PI
from ..integral.records import BATCH
from ..kernels.algebra import (
    Vector,
    add_form,
    apply,
    combine,
    dot,
    invert,
    put_symmetric,
    put_vector,
    symmetric_at,
    vector_at,
)

_LOG_2PI = math.log(2 * math.pi)


@inline
def _slope(state: Record, i: int) -> Vector:
    return 1.0, state.slope[0, i], state.slope[1, i]


@routine
def combine_astrometry(state: Record, count: int, kappa2: float, wide2: float) -> None:
    """Set the `inverse` covariance, and the `parallax`, `variance` and `log_weight` it implies."""
    for i in range(min(count, BATCH)):
        formal, spread = symmetric_at(state.formal, i), wide2 * state.pilot[i] ** 2
        inverse, determinant = invert(
            (
                kappa2 * formal[0] + state.residual[i],
                kappa2 * formal[1] + state.motion_residual[i] + spread * state.scatter[1, i],
                kappa2 * formal[2] + state.motion_residual[i] + spread * state.scatter[2, i],
                kappa2 * formal[3],
                kappa2 * formal[4],
                kappa2 * formal[5] + spread * state.scatter[5, i],
            )
        )
        put_symmetric(state.inverse, i, inverse)
        slope, data = _slope(state, i), vector_at(state.data, i)
        pulled, residual = apply(inverse, slope), combine(1.0, data, -data[0], slope)
        variance, lever = 1 / dot(pulled, slope), dot(pulled, residual)
        misfit = dot(apply(inverse, residual), residual) - lever * lever * variance
        state.parallax[i], state.variance[i] = data[0] + lever * variance, variance
        state.log_weight[i] = 0.5 * (log(determinant * variance) - misfit) - _LOG_2PI


@routine
def set_astrometry_gradient(state: Record, count: int) -> None:
    """Set `d_covariance`, and add to `d_data`, `d_slope` and `bend`, from the moments."""
    for i in range(min(count, BATCH)):
        inverse, slope, mean = symmetric_at(state.inverse, i), _slope(state, i), state.parallax[i]
        share, first, second = state.share[i], state.moment1[i], state.moment2[i]
        pulled = apply(inverse, slope)
        error = apply(inverse, combine(1.0, vector_at(state.data, i), -mean, slope))
        force = combine(share, error, -first, pulled)
        torque = combine(first, error, -second, pulled)
        put_vector(state.d_data, i, combine(1.0, vector_at(state.d_data, i), -1.0, force))
        state.d_slope[0, i] += mean * force[1] + torque[1]
        state.d_slope[1, i] += mean * force[2] + torque[2]
        xx, yy, zz, xy, xz, yz = inverse
        half = -0.5 * share
        d_covariance = half * xx, half * yy, half * zz, -share * xy, -share * xz, -share * yz
        d_covariance = add_form(d_covariance, error, combine(0.5, force, 0.0, force))
        d_covariance = add_form(d_covariance, pulled, combine(-0.5, torque, 0.0, torque))
        put_symmetric(state.d_covariance, i, d_covariance)
        diagonal = d_covariance[0], d_covariance[1], d_covariance[2]
        put_vector(state.bend, i, combine(1.0, vector_at(state.bend, i), 2.0, diagonal))
        state.d_wide2[i] = 0.0


@inline
def _condition(state: Record, i: int, wide2: float) -> tuple[float, float, float, Vector, Vector]:
    """The radial velocity's residual and variance given the astrometry, and its rate by ω.

    Then the astrometry's residual, and its covariance with the radial velocity, each times the
    inverse of its own covariance.
    """
    inverse, slope, depth2 = symmetric_at(state.inverse, i), _slope(state, i), state.depth2[i]
    pilot, prior, pulled = state.pilot[i], state.prior_parallax[i], apply(inverse, slope)
    distance = 1000 / pilot
    rate = -state.stretch[i] * distance / pilot
    tangential = 0.0, state.scatter[3, i], state.scatter[4, i]
    cross = combine(depth2 * rate, slope, wide2 * pilot, tangential)
    residual = combine(1.0, vector_at(state.data, i), -prior, slope)
    shrink = depth2 / (1 + depth2 * dot(pulled, slope))
    error = combine(1.0, apply(inverse, residual), -shrink * dot(pulled, residual), pulled)
    gain = combine(1.0, apply(inverse, cross), -shrink * dot(pulled, cross), pulled)
    mean = state.stretch[i] * distance + rate * (prior - pilot) + dot(gain, residual)
    intrinsic = depth2 * rate * rate + wide2 * state.scatter[0, i] - dot(gain, cross)
    variance = larger(intrinsic, 0.0) + state.radial_variance[i]
    return state.radial[i] - mean, variance, rate, error, gain


@inline
def _single_and_binary(
    offset: float, variance: float, scale2: float, fraction: float
) -> tuple[float, float]:
    """The log density of a normal plus a Student's t of two degrees, and the latter's share."""
    width2 = variance + scale2
    base = 2 * width2 + offset * offset
    single = log((1 - fraction) / math.sqrt(2 * math.pi * variance)) - 0.5 * offset**2 / variance
    binary = log(fraction * width2 / (base * math.sqrt(base)))
    rest = exp(larger(-abs(single - binary), -200.0))
    return larger(single, binary) + log(1 + rest), (1.0 if binary > single else rest) / (1 + rest)


@routine
def add_radial(state: Record, count: int, wide2: float, fraction: float, scale: float) -> None:
    for i in range(min(count, BATCH)):
        offset, variance, _, _, _ = _condition(state, i, wide2)
        log_density = _single_and_binary(offset, variance, scale * scale, fraction)[0]
        state.log_weight[i] += state.has_radial[i] * log_density


@routine
def add_radial_gradient(
    state: Record, count: int, wide2: float, fraction: float, scale: float
) -> None:
    per_binary, per_single = 1 / fraction if fraction > 0 else 0.0, 1 / (1 - fraction)
    for i in range(min(count, BATCH)):
        offset, variance, rate, error, gain = _condition(state, i, wide2)
        share = state.share[i] * state.has_radial[i]
        binary = share * _single_and_binary(offset, variance, scale * scale, fraction)[1]
        single, width2 = share - binary, variance + scale * scale
        base, pull = 2 * width2 + offset * offset, offset / variance
        d_width2 = binary * (1 / width2 - 3 / base)
        d_mean = single * pull + 3 * binary * offset / base
        d_variance = 0.5 * single * (pull * pull - 1 / variance) + d_width2
        state.d_rv_tail_fraction[i] += binary * per_binary - single * per_single
        state.d_binary_scale2[i] += d_width2

        slope, depth2 = _slope(state, i), state.depth2[i]
        pilot, prior = state.pilot[i], state.prior_parallax[i]
        d_cross, mixed = combine(d_mean, error, -2 * d_variance, gain), dot(gain, slope)
        d_covariance = symmetric_at(state.d_covariance, i)
        d_covariance = add_form(d_covariance, gain, combine(-d_mean, error, d_variance, gain))
        put_symmetric(state.d_covariance, i, d_covariance)
        put_vector(state.d_data, i, combine(1.0, vector_at(state.d_data, i), d_mean, gain))
        on_gain = -d_mean * (prior + depth2 * dot(error, slope))
        d_slope = combine(on_gain, gain, depth2 * (rate - mixed), d_cross)
        state.d_slope[0, i] += d_slope[1]
        state.d_slope[1, i] += d_slope[2]
        d_rate = depth2 * (dot(slope, d_cross) + 2 * rate * d_variance) + d_mean * (prior - pilot)
        tangential = d_cross[1] * state.scatter[3, i] + d_cross[2] * state.scatter[4, i]
        state.d_radial[i] -= d_mean
        state.d_stretch[i] += 1000 / pilot * (d_mean - d_rate / pilot)
        state.d_prior_parallax[i] += d_mean * (rate - mixed)
        state.d_pilot[i] += wide2 * tangential - 2 * d_rate * rate / pilot
        state.d_wide2[i] = pilot * tangential + d_variance * state.scatter[0, i]
        state.d_scatter[0, i] += wide2 * d_variance
        state.d_scatter[3, i] += wide2 * pilot * d_cross[1]
        state.d_scatter[4, i] += wide2 * pilot * d_cross[2]


@routine
def gather_covariance_gradient(state: Record, count: int, wide2: float) -> None:
    """Carry `d_covariance` back to what the covariance is made of."""
    for i in range(min(count, BATCH)):
        d, formal = symmetric_at(state.d_covariance, i), symmetric_at(state.formal, i)
        state.d_kappa2[i] = (d[0] * formal[0] + d[1] * formal[1] + d[2] * formal[2]) + (
            d[3] * formal[3] + d[4] * formal[4] + d[5] * formal[5]
        )
        pilot = state.pilot[i]
        d_spread = d[1] * state.scatter[1, i] + d[2] * state.scatter[2, i]
        d_spread += d[5] * state.scatter[5, i]
        state.d_wide2[i] += pilot * pilot * d_spread
        state.d_pilot[i] += 2 * wide2 * pilot * d_spread
        state.d_scatter[1, i] += wide2 * pilot * pilot * d[1]
        state.d_scatter[2, i] += wide2 * pilot * pilot * d[2]
        state.d_scatter[5, i] += wide2 * pilot * pilot * d[5]


#: It is added to each chance, whose rounding errors would otherwise count for a huge dispersion.
LEAST_CHANCE = 1e-4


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
            row, scale = first + axis, 0.5 * INVERSE_ROOT_2PI * precision * precision
            state.chance[row, i] = normal_below(high) - normal_below(low)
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
