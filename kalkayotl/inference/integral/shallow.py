"""A normal profile whose depth is a small share of its distance, in closed form.

The integrand exp(-h(x)) is then nearly normal too, so Laplace's method serves, with its first
correction. Round the mode, with t the step in x, the star's misfit in units of its error is
z - a·t / (1 + ρ·t), where ρ is the width over the distance. The derivatives by the parameters
follow from the moments of t.
"""

import math

from ..._compiled import Record, larger, log, routine
from .records import BATCH

#: Limits on ρ; on ρ·|z|, below which there is one mode; and on the integrand's skewness, whose
#: fourth power sets the error, here under 1e-5.
_DEEPEST, _MOST_MISFIT, _MOST_SKEW = 0.05, 0.25, 0.07
#: The most that the mode may still be missed by, in standard deviations.
_MOST_MISS = 0.01


@routine
def integrate_shallow(lines: Record, count: int, is_solid: bool, work: Record, term: Record) -> int:
    """Fill `term`; returns how many stars need a quadrature after all, listed in `pending`."""
    sums, volume = work.sums, 2.0 if is_solid else 0.0
    for i in range(count):
        sums.inverse_sigma[i], sums.parallax[i] = (
            1 / math.sqrt(lines.variance[i]),
            lines.parallax[i],
        )
        sums.centre[i], sums.width[i] = larger(lines.centre[i], 1e-30), lines.width[i]
    for i in range(min(count, BATCH)):
        sums.mode[i], sums.inverse_width[i] = 0.0, 1 / sums.width[i]
        sums.fitted[i] = 1000 / sums.centre[i]
    for _ in range(2):
        for i in range(min(count, BATCH)):
            # Gauss–Newton, with the step taken in parallax: a precise star lands in one.
            parallax, ratio = sums.fitted[i], 1e-3 * sums.width[i] * sums.fitted[i]
            a = -ratio * parallax * sums.inverse_sigma[i]
            z = (sums.parallax[i] - parallax) * sums.inverse_sigma[i]
            step = (z * a - sums.mode[i] + volume * ratio) / (1 + a * a)
            sums.fitted[i] = parallax * larger(1 - ratio * step, 0.05)
            sums.mode[i] = (1000 / sums.fitted[i] - sums.centre[i]) * sums.inverse_width[i]
    for i in range(min(count, BATCH)):
        x, parallax, inverse_sigma = sums.mode[i], sums.fitted[i], sums.inverse_sigma[i]
        ratio, z = 1e-3 * sums.width[i] * parallax, (sums.parallax[i] - parallax) * inverse_sigma
        a = -ratio * parallax * inverse_sigma
        # The derivatives of h; the second is 1 + `excess`.
        first, bent = x - z * a - volume * ratio, z * a * ratio
        excess = a * a + 2 * bent + volume * ratio * ratio
        third = -6 * ratio * (a * a + bent) - 2 * volume * ratio * ratio * ratio
        fourth = 12 * ratio * ratio * (3 * a * a + 2 * bent)
        variance = 1 / larger(1 + excess, 1e-6)
        step, skew_shift = -first * variance, third * variance * variance
        skew2, kurtosis = skew_shift * third * variance, fourth * variance * variance
        mean = step - 0.5 * skew_shift
        widening = variance * (1.25 * skew2 - 0.5 * kurtosis) - 2 * step * skew_shift + step * step
        second, cubed = variance + widening, variance * (3 * step - 2.5 * skew_shift)
        moved = a * (ratio * second - mean - ratio * ratio * cubed)
        scatter = a * a * (second - 2 * ratio * cubed + 9 * (ratio * variance) ** 2)
        area = 1000 / (parallax * parallax) * 1000 if is_solid else 1.0
        sums.plain[i] = 0.5 * (
            log(variance * (area * inverse_sigma) ** 2)
            - (x * x + z * z + first * step + step * third * variance)
            + (5 / 12 * skew2 - 0.25 * kurtosis)
        )
        sums.by_shift[i] = (z + moved) * inverse_sigma
        sums.by_variance[i] = 0.5 * (z * (z + 2 * moved) + scatter - 1) * inverse_sigma**2
        sums.by_centre[i] = (x + mean) * sums.inverse_width[i]
        sums.by_width[i] = (x * (x + 2 * mean) + widening - excess * variance) * sums.inverse_width[
            i
        ]
        is_close = (step * step < _MOST_MISS**2 * variance) & (skew2 < _MOST_SKEW**2)
        is_single = (ratio < _DEEPEST) & (ratio * abs(z) < _MOST_MISFIT)
        sums.threshold[i] = 0.0 if is_close & is_single else 1.0
    for i in range(count):
        term.value[i], term.d_impact[i] = sums.plain[i] - 0.5 * lines.impact[i], -0.5
        term.d_shift[i], term.d_variance[i] = sums.by_shift[i], sums.by_variance[i]
        term.d_centre[i], term.d_width[i] = sums.by_centre[i], sums.by_width[i]
    pending = 0
    for i in range(count):
        work.pending[pending] = i
        pending += sums.threshold[i] > 0
    return pending
