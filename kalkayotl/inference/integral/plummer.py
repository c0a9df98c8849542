"""Lines of sight through a Plummer sphere, without quadrature in distance.

With w² = width²·(1 + impact) and R² = centre² + w², the density of the true parallax ω on a line
is ω·(1 + u²)^(-5/2), where u = (ω - mode) / spread, mode = 1000·centre / R² and
spread = 1000·w / R². The second factor is a sum of Gaussians, and each of those meets the noise in
closed form.
"""

import math

import numpy as np

from ..._compiled import Record, clip, exp, larger, log, routine, smaller
from .noise import scaled_tail
from .plummer_terms import FIRST_STOP, N_TERMS, RESTS, VARIANCES, WEIGHTS, rule_for
from .records import BATCH, DEPTH, INTERVAL

#: The share of a star's likelihood that the Gaussians left out, or negative parallaxes, may hold.
_TOLERANCE = 3e-5
_ALLOWANCE = DEPTH + math.log(_TOLERANCE)
#: Stars are summed in groups, each until all its stars are done.
_GROUP = 32
_ROOT_2PI = math.sqrt(2 * math.pi)


@routine
def whole_plummer(lines: Record, count: int, term: Record) -> None:
    for i in range(count):
        centre, width, base = lines.centre[i], lines.width[i], 1 + lines.impact[i]
        w2 = width * width * base
        radius = math.sqrt(centre * centre + w2)
        gap = w2 / (radius + centre) if centre > 0 else radius - centre
        by_w2 = -1 / (radius * gap)
        term.value[i] = 2 * log(width * width / gap) - math.log(3)
        term.d_centre[i], term.d_impact[i] = 2 / radius, by_w2 * width * width
        term.d_width[i] = 4 / width + 2 * by_w2 * width * base
        term.d_shift[i] = term.d_variance[i] = term.d_shape[0, i] = 0.0


@routine
def _sum_gaussians(start: int, stop: int, sums: Record) -> None:
    rule = rule_for(sums.thickness, start, stop)
    for k in range(N_TERMS):
        weight, variance, later, unfinished = (
            WEIGHTS[rule, k],
            VARIANCES[rule, k],
            RESTS[rule, k],
            0,
        )
        for i in range(np.uint64(start), np.uint64(min(stop, BATCH))):
            residual, noise = sums.residual[i], sums.variance[i]
            root = 1 / math.sqrt(noise + variance * sums.spread2[i])
            precision = root * root
            pull, shrink = residual * precision, noise * precision
            part = weight * root * exp(larger(-0.5 * residual * pull, -200.0))
            mean = sums.parallax[i] - residual * shrink
            by_total = part * (0.5 * (pull * pull - precision) * mean + pull * shrink)
            sums.plain[i] += part
            sums.weighted[i] += part * mean
            sums.by_mode[i] += part * (pull * mean + shrink)
            sums.by_spread[i] += by_total * variance
            sums.by_variance[i] += by_total - part * pull
            # The later Gaussians are wider, and so lower for their weight.
            rest = later * root * larger(abs(mean), abs(sums.parallax[i]))
            unfinished += rest > larger(_TOLERANCE * sums.weighted[i], sums.threshold[i])
        if k >= FIRST_STOP and unfinished == 0:
            return


@routine
def _sum_intervals(start: int, stop: int, sums: Record) -> None:
    """The same sums, integrated over the observed parallax from `low` to `high`."""
    rule = rule_for(sums.thickness, start, stop)
    for k in range(N_TERMS):
        weight, variance, later, unfinished = (
            WEIGHTS[rule, k],
            VARIANCES[rule, k],
            RESTS[rule, k],
            0,
        )
        for i in range(np.uint64(start), np.uint64(min(stop, BATCH))):
            mode, own = sums.mode[i], variance * sums.spread2[i]
            root = 1 / math.sqrt(sums.variance[i] + own)
            a = clip((sums.low[i] - mode) * root, -30.0, 30.0)
            b = clip((sums.high[i] - mode) * root, -30.0, 30.0)
            at_a, at_b = exp(-0.5 * a * a), exp(-0.5 * b * b)
            chance = math.copysign(at_a * scaled_tail(abs(a)), a)
            chance -= math.copysign(at_b * scaled_tail(abs(b)), b)
            chance = _ROOT_2PI * (chance + 0.5 * (math.copysign(1.0, b) - math.copysign(1.0, a)))
            # The chance's first three derivatives by the mode.
            first, second = (at_a - at_b) * root, (a * at_a - b * at_b) * root * root
            third = ((a * a - 1) * at_a - (b * b - 1) * at_b) * root * root * root
            by_total = 0.5 * (mode * second + own * third)
            sums.plain[i] += weight * chance
            sums.weighted[i] += weight * (mode * chance + own * first)
            sums.by_mode[i] += weight * (chance + mode * first + own * second)
            sums.by_spread[i] += weight * variance * (by_total + first)
            sums.by_variance[i] += weight * by_total
            rest = later * _ROOT_2PI * (abs(mode) + own * root)
            unfinished += rest > _TOLERANCE * sums.weighted[i]
        if k >= FIRST_STOP and unfinished == 0:
            return


@routine
def integrate_plummer(lines: Record, count: int, kind: int, work: Record, term: Record) -> int:
    """Fill `term`; returns how many stars need a quadrature after all, listed in `pending`."""
    sums = work.sums
    for i in range(count):
        centre, base = lines.centre[i], 1 + lines.impact[i]
        w2 = lines.width[i] ** 2 * base
        inverse = 1 / (centre * centre + w2)
        sums.mode[i], sums.spread2[i] = 1000 * centre * inverse, 1e6 * w2 * inverse * inverse
        sums.residual[i] = lines.parallax[i] - sums.mode[i]
        term.value[i] = log(1e-3 / (base * base * inverse * math.sqrt(inverse)))
        sums.threshold[i] = exp(smaller(lines.negligible[i] + _ALLOWANCE - term.value[i], 300.0))
        sums.thickness[i] = sums.spread2[i] / lines.variance[i]
    for i in range(count):
        sums.plain[i] = sums.weighted[i] = sums.by_mode[i] = 0.0
        sums.by_spread[i] = sums.by_variance[i] = 0.0
        sums.parallax[i], sums.variance[i] = lines.parallax[i], lines.variance[i]
    for i in range(count if kind == INTERVAL else 0):
        sums.parallax[i], sums.threshold[i] = lines.low[i], 0.0
        sums.low[i], sums.high[i] = lines.low[i], lines.high[i]
    for start in range(0, count, _GROUP):
        if kind == INTERVAL:
            _sum_intervals(start, min(start + _GROUP, count), sums)
        else:
            _sum_gaussians(start, min(start + _GROUP, count), sums)
    for i in range(count):
        centre, width, base = lines.centre[i], lines.width[i], 1 + lines.impact[i]
        w2 = width * width * base
        inverse = 1 / (centre * centre + w2)
        total = larger(sums.weighted[i], 1e-200)
        per_total = 1 / total if total > 1e-200 else 0.0
        by_mode = sums.by_mode[i] * per_total
        by_spread = sums.by_spread[i] * sums.spread2[i] * per_total
        by_w2 = inverse * (1.5 - by_mode * sums.mode[i] - 2 * by_spread) + by_spread / w2
        term.value[i] += log(total)
        term.d_shift[i] = by_mode - sums.plain[i] * per_total
        term.d_variance[i] = sums.by_variance[i] * per_total
        term.d_centre[i] = inverse * (
            centre * (3 - 4 * by_spread) + by_mode * (1000 - 2 * centre * sums.mode[i])
        )
        term.d_width[i] = 2 * by_w2 * width * base
        term.d_impact[i], term.d_shape[0, i] = by_w2 * width * width - 2 / base, 0.0
    for i in range(min(count, BATCH)):
        # A bound on what the sum wrongly takes from negative parallaxes.
        mode, spread2, precision = sums.mode[i], sums.spread2[i], 1 / sums.variance[i]
        size, closest = math.sqrt(mode * mode + spread2), larger(sums.parallax[i], 0.0)
        behind = spread2 * spread2 / (3 * size * (size + mode) ** 2)
        behind *= exp(larger(-0.5 * closest * closest * precision, -400.0))
        behind *= 1.0 if kind == INTERVAL else math.sqrt(precision) / _ROOT_2PI
        sums.residual[i] = behind - larger(_TOLERANCE * sums.weighted[i], sums.threshold[i])
    pending = 0
    for i in range(count):
        work.pending[pending] = i
        pending += sums.residual[i] > 0
    return pending
