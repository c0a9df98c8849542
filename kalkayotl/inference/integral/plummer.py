"""Lines of sight through a Plummer sphere, without quadrature in distance.

With w² = width²·(1 + impact) and R² = centre² + w², the density of the true parallax ω on a line
is ω·(1 + u²)^(-5/2), where u = (ω - mode) / spread, mode = 1000·centre / R² and
spread = 1000·w / R². The second factor is a sum of Gaussians in u, and each of those meets the
noise in closed form.

That sum is the trapezoid rule for ∫ λ^(5/2) exp(-λ(1 + u²)) d ln λ / Γ(5/2), which errs by 1e-4. A
star's error cannot tell apart the Gaussians that are narrower than itself, so three stand for all
of those: the nodes of the Gauss rule for their variances. That adds an error of at most 3e-5.
"""

import math

import numpy as np

from ..._compiled import Record, clip, exp, fma, inline, larger, log, routine, scaled_tail, smaller
from ..._typing import Floats
from .records import BATCH, DEPTH, INTERVAL, LANES, WHOLE, node_index

_N_TERMS = 64
_STEP, _FASTEST = 0.65, 12.0
#: Gaussians are merged up to this share of the error's variance.
_MERGED_SHARE = 0.5
_N_MERGED, _MOST_MERGED = 3, 20
#: The first term after which a sum may end; the merged ones are not in the order of their heights.
_FIRST_STOP = _N_MERGED - 1
#: The share of a star's likelihood that the Gaussians left out, or negative parallaxes, may hold.
_TOLERANCE = 3e-5
_ALLOWANCE = DEPTH + math.log(_TOLERANCE)
#: Stars are summed in groups, each until all its stars are done.
_GROUP = 32
_ROOT_2PI = math.sqrt(2 * math.pi)
#: The most Gaussians from which a distance is drawn, and the share of its posterior left out.
_MOST_TERMS, _DRAW_TOLERANCE = 48, 1e-4
#: The factor ω only shifts a Gaussian that is narrower than this share of its mean.
_NARROW = 0.15
#: All but 2e-4 of the profile is in Gaussians narrower than so many of its units.
_WIDEST = 5.0


def _gauss_rule(variances: Floats, weights: Floats) -> tuple[Floats, Floats]:
    powers = np.vander(variances / variances[-1], _N_MERGED, increasing=True)
    basis = np.linalg.qr(np.sqrt(weights)[:, None] * powers)[0]
    nodes, vectors = np.linalg.eigh((basis.T * variances) @ basis)
    return nodes, weights.sum() * vectors[0] ** 2


def _tabulate() -> Floats:
    rates = _FASTEST * np.exp(-_STEP * np.arange(_N_TERMS + _MOST_MERGED))
    variances = 0.5 / rates
    terms = np.array([variances, _STEP * rates**2.5 * np.exp(-rates) * np.sqrt(variances)])
    terms[1] /= math.gamma(2.5)
    rules = [
        np.hstack([_gauss_rule(*terms[:, :count]), terms[:, count:]])[:, :_N_TERMS]
        for count in range(_N_MERGED, _MOST_MERGED + 1)
    ]
    return np.ascontiguousarray(np.swapaxes(rules, 0, 1))


#: A row for each rule. The first merges nothing, and each further one takes in another Gaussian.
_VARIANCES, _WEIGHTS = _tabulate()
#: The sum of the weights after each term.
_RESTS = np.ascontiguousarray(np.cumsum(_WEIGHTS[:, ::-1], axis=1)[:, ::-1] - _WEIGHTS)


@routine
def _rule_for(thickness: Floats, start: int, stop: int) -> int:
    """The row of the tables for some stars; `thickness` is the square of spread over error."""
    thickest = 1e-12
    for i in range(start, stop):
        thickest = larger(thickness[i], thickest)
    count = 1 + math.log(2 * _FASTEST * _MERGED_SHARE / min(thickest, 1e12)) / _STEP
    return min(max(int(count), _N_MERGED), _MOST_MERGED) - _N_MERGED


@routine
def _whole_plummer(lines: Record, count: int, work: Record, term: Record) -> None:
    for i in range(count):
        centre, width, base = lines.centre[i], lines.width[i], 1 + lines.impact[i]
        w2 = width * width * base
        radius = math.sqrt(centre * centre + w2)
        gap = w2 / (radius + centre) if centre > 0 else radius - centre
        by_w2 = -1 / (radius * gap)
        term.value[i] = 2 * log(width * width / gap) - math.log(3)
        term.d_centre[i], term.d_impact[i] = 2 / radius, by_w2 * width * width
        term.d_width[i] = 4 / width + 2 * by_w2 * width * base
        term.d_shift[i] = term.d_variance[i] = term.d_shape[0, i] = work.unserved[i] = 0.0


@routine
def _sum_gaussians(start: int, stop: int, sums: Record) -> None:
    rule = _rule_for(sums.thickness, start, stop)
    for k in range(_N_TERMS):
        weight, variance, later = _WEIGHTS[rule, k], _VARIANCES[rule, k], _RESTS[rule, k]
        unfinished = 0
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
        if k >= _FIRST_STOP and unfinished == 0:
            return


@routine
def _sum_intervals(start: int, stop: int, sums: Record) -> None:
    """The same sums, integrated over the observed parallax from `low` to `high`."""
    rule = _rule_for(sums.thickness, start, stop)
    for k in range(_N_TERMS):
        weight, variance, later = _WEIGHTS[rule, k], _VARIANCES[rule, k], _RESTS[rule, k]
        unfinished = 0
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
        if k >= _FIRST_STOP and unfinished == 0:
            return


def integrate_plummer(
    lines: Record, count: int, profile: Record, kind: int, work: Record, term: Record
) -> None:
    """The shortcut for a Plummer sphere. It serves no star whose parallax may be near zero."""
    if kind == WHOLE:
        _whole_plummer(lines, count, work, term)
        return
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
        work.unserved[i] = behind - larger(_TOLERANCE * sums.weighted[i], sums.threshold[i])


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
        weight, variance, later, unfinished = _WEIGHTS[0, k], _VARIANCES[0, k], _RESTS[0, k], 0
        for i in range(LANES):
            residual, own = lanes.low[i] - lanes.centre[i], variance * lanes.width[i]
            precision = 1 / (lanes.sigma[i] + own)
            root, mean = math.sqrt(precision), lanes.centre[i] + residual * own * precision
            height = exp(larger(-0.5 * residual * residual * precision, -200.0))
            lanes.total[i] += weight * root * height * larger(mean, 0.0)
            nodes.running_mass[node_index(k, i)] = lanes.total[i]
            rest = later * root * larger(lanes.centre[i], lanes.low[i])
            unfinished += rest > _DRAW_TOLERANCE * lanes.total[i]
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
        lanes.stretch[i] = _VARIANCES[0, 0]
    for k in range(1, size):
        variance = _VARIANCES[0, k]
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
    """Draw those of the lines in `work.pending` that allow it; returns how many stay listed.

    A star's posterior is a sum of Gaussians in parallax. One uniform number chooses among them,
    and what is left of it gives the place within the chosen one.
    """
    sums, lanes, order, n_drawn, n_left = work.sums, work.lanes, work.stars.order, 0, 0
    for n in range(count):
        i = work.pending[n]
        centre, w2 = lines.centre[i], lines.width[i] ** 2 * (1 + lines.impact[i])
        inverse = 1 / (centre * centre + w2)
        parallax, variance = lines.parallax[i], lines.variance[i]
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
