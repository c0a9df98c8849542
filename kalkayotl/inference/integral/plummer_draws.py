"""Draws of a star's distance through a Plummer sphere, without quadrature.

The posterior of the true parallax is a sum of Gaussians, as in `plummer`. One uniform number
chooses among them, and what is left of it gives the place within the chosen one.
"""

import math

from ..._compiled import Record, clip, exp, fma, inline, larger, log, routine, smaller
from ..._typing import Floats
from .plummer_terms import RESTS, VARIANCES, WEIGHTS
from .records import LANES, node_index

_MOST_TERMS, _TOLERANCE = 48, 1e-4
#: The factor ω only shifts a Gaussian that is narrower than this share of its mean.
_NARROW = 0.15
#: All but 2e-4 of the profile is in Gaussians narrower than so many of its units.
_WIDEST = 5.0


@inline
def _normal_score(share: float) -> float:
    """Abramowitz & Stegun's 26.2.23, which errs by under 5e-4."""
    t = math.sqrt(-2 * log(larger(smaller(share, 1 - share), 1e-12)))
    above = fma(fma(0.010328, t, 0.802853), t, 2.515517)
    below = fma(fma(fma(0.001308, t, 0.189269), t, 1.432788), t, 1.0)
    return math.copysign(t - above / below, share - 0.5)


@routine
def _accumulate(work: Record) -> int:
    """Leave each lane's running mass in the nodes; returns the number of Gaussians."""
    lanes, nodes = work.lanes, work.nodes
    for i in range(LANES):
        lanes.total[i] = 0.0
    for k in range(_MOST_TERMS):
        weight, variance, later, unfinished = WEIGHTS[0, k], VARIANCES[0, k], RESTS[0, k], 0
        for i in range(LANES):
            residual, own = lanes.low[i] - lanes.centre[i], variance * lanes.width[i]
            precision = 1 / (lanes.sigma[i] + own)
            root, mean = math.sqrt(precision), lanes.centre[i] + residual * own * precision
            height = exp(larger(-0.5 * residual * residual * precision, -200.0))
            lanes.total[i] += weight * root * height * larger(mean, 0.0)
            nodes.running_mass[node_index(k, i)] = lanes.total[i]
            rest = later * root * larger(lanes.centre[i], lanes.low[i])
            unfinished += rest > _TOLERANCE * lanes.total[i]
        if unfinished == 0:
            return k + 1
    return _MOST_TERMS


@routine
def _draw_lanes(work: Record) -> None:
    """Take the lanes' uniform numbers in `middle` to distances in `half`.

    The lanes hold the parallax in `low` and its variance in `sigma`; and the profile's mode in
    `centre` and the square of its unit in `width`.
    """
    lanes, nodes, size = work.lanes, work.nodes, _accumulate(work)
    for i in range(LANES):
        lanes.middle[i] *= lanes.total[i]
        lanes.origin[i], lanes.peak[i] = 0.0, nodes.running_mass[node_index(0, i)]
        lanes.stretch[i] = VARIANCES[0, 0]
    for k in range(1, size):
        variance = VARIANCES[0, k]
        for i in range(LANES):
            is_later = lanes.peak[i] < lanes.middle[i]
            mass, below, chosen = (
                nodes.running_mass[node_index(k, i)],
                lanes.origin[i],
                lanes.stretch[i],
            )
            lanes.origin[i] = lanes.peak[i] if is_later else below
            lanes.peak[i] = mass if is_later else lanes.peak[i]
            lanes.stretch[i] = variance if is_later else chosen
    for i in range(LANES):
        share = (lanes.middle[i] - lanes.origin[i]) / larger(
            lanes.peak[i] - lanes.origin[i], 1e-300
        )
        own = lanes.stretch[i] * lanes.width[i]
        gain = own / (lanes.sigma[i] + own)
        mean = larger(lanes.centre[i] + gain * (lanes.low[i] - lanes.centre[i]), 1e-30)
        width2 = smaller(gain * lanes.sigma[i] / (mean * mean), 0.25)
        offset = width2 + math.sqrt(width2 * (1 - width2)) * _normal_score(clip(share, 0.0, 1.0))
        lanes.half[i] = 1000 / (mean * larger(1 + offset, 0.05))


@routine
def draw_plummer(lines: Record, count: int, work: Record, uniform: Floats, out: Floats) -> int:
    """Draw those of the lines in `work.pending` that allow it; returns how many stay listed."""
    sums, lanes, order, n_drawn, n_left = work.sums, work.lanes, work.stars.order, 0, 0
    for n in range(count):
        i = work.pending[n]
        centre, w2 = lines.centre[i], lines.width[i] ** 2 * (1 + lines.impact[i])
        inverse, parallax, variance = (
            1 / (centre * centre + w2),
            lines.parallax[i],
            lines.variance[i],
        )
        mode, spread2 = 1000 * centre * inverse, 1e6 * w2 * inverse * inverse
        sums.mode[i], sums.spread2[i] = mode, spread2
        is_precise = variance < (_NARROW * larger(smaller(parallax, mode), 0.0)) ** 2
        is_thin = _WIDEST**2 * spread2 < (_NARROW * larger(mode, 0.0)) ** 2
        if is_precise or (is_thin and (parallax - mode) ** 2 < 16 * variance):
            order[n_drawn], n_drawn = i, n_drawn + 1
        else:
            work.pending[n_left], n_left = i, n_left + 1
    for start in range(0, n_drawn, LANES):
        for lane in range(LANES):
            i = order[min(start + lane, n_drawn - 1)]
            lanes.low[lane], lanes.sigma[lane] = lines.parallax[i], lines.variance[i]
            lanes.centre[lane], lanes.width[lane] = sums.mode[i], sums.spread2[i]
            lanes.middle[lane] = uniform[i]
        _draw_lanes(work)
        for lane in range(min(LANES, n_drawn - start)):
            out[order[start + lane]] = lanes.half[lane]
    return n_left
