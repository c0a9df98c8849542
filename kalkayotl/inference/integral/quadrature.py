"""The quadrature itself: each star's nodes, and the sums over them.

Derivatives are taken under the integral at fixed x, so a profile's hard edge adds no term.
"""

import math

from ..._compiled import Record, as_int, asinh, exp, inline, larger, log, routine, scaled_tail
from ..._typing import Floats
from ...priors.base import MAX_SHAPES
from .records import (
    FIRST_LEGENDRE,
    LANES,
    LEGENDRE_RULE,
    N_RULES,
    NODES,
    NOTHING,
    PARALLAX,
    SOLID,
    STARTS,
    WEIGHTS,
    density_at_nodes,
    extent_at_stars,
    node_index,
    parallax_at,
    parallax_rate,
    position_at,
)

INVERSE_ROOT_2PI = 1 / math.sqrt(2 * math.pi)


@routine
def fill_noise(work: Record, size: int, interval: bool) -> None:
    if interval:
        _interval_noise(work, size)
        return
    lanes, nodes = work.lanes, work.nodes
    for k in range(size):
        for i in range(LANES):
            n = node_index(k, i)
            inverse_sigma = lanes.inverse_sigma[i]
            z = (lanes.low[i] - nodes.parallax[n]) * inverse_sigma
            nodes.log_noise[n] = -0.5 * z * z
            nodes.weight[n] *= inverse_sigma * INVERSE_ROOT_2PI
            nodes.d_shift[n] = z * inverse_sigma
            nodes.d_variance[n] = 0.5 * (z * z - 1) * inverse_sigma * inverse_sigma


@routine
def _interval_noise(work: Record, size: int) -> None:
    lanes, nodes = work.lanes, work.nodes
    for k in range(size):
        for i in range(LANES):
            n = node_index(k, i)
            inverse_sigma = lanes.inverse_sigma[i]
            below = (lanes.low[i] - nodes.parallax[n]) * inverse_sigma
            above = (lanes.high[i] - nodes.parallax[n]) * inverse_sigma
            # Mirrored, if need be, so that the lower limit is the closer one.
            mirrored = below + above < 0
            close, distant = (-above, -below) if mirrored else (below, above)
            factored_out = 0.5 * larger(close, 0.0) ** 2
            at_close = exp(factored_out - 0.5 * close * close)
            at_distant = exp(larger(factored_out - 0.5 * distant * distant, -200.0))
            close_tail = at_close * scaled_tail(abs(close))
            chance = close_tail if close > 0 else 1 - close_tail
            chance = larger(chance - at_distant * scaled_tail(distant), 1e-30)
            nodes.log_noise[n] = log(chance) - factored_out
            scale = INVERSE_ROOT_2PI * inverse_sigma / chance
            nodes.d_shift[n] = (-scale if mirrored else scale) * (at_close - at_distant)
            bend = close * at_close - distant * at_distant
            nodes.d_variance[n] = 0.5 * scale * inverse_sigma * bend


@routine
def sort_by_rule(work: Record, count: int) -> tuple[int, int]:
    """Order the stars that have a rule; returns where the Hermite ones end, and the others."""
    stars, counts = work.stars, work.counts
    for rule in range(N_RULES + 1):
        counts[rule] = 0
    for i in range(count):
        if stars.rule[i] >= 0:
            counts[stars.rule[i] + 1] += 1
    for rule in range(N_RULES):
        counts[rule + 1] += counts[rule]
    ends = counts[FIRST_LEGENDRE], counts[N_RULES]
    for i in range(count):
        if stars.rule[i] >= 0:
            stars.order[counts[stars.rule[i]]] = i
            counts[stars.rule[i]] += 1
    return ends


@routine
def evaluate_nodes(
    work: Record, profile: Record, start: int, stop: int, rule: int, interval: bool
) -> int:
    """Fill the nodes of the stars `order[start:stop]`; returns the number for each star."""
    stars, lanes, nodes, geometry = work.stars, work.lanes, work.nodes, profile.geometry
    for lane in range(LANES):
        i = stars.order[min(start + lane, stop - 1)]
        lanes.low[lane], lanes.high[lane] = stars.low[i], stars.high[i]
        lanes.sigma[lane], lanes.impact[lane] = stars.sigma[i], stars.impact[i]
        lanes.centre[lane], lanes.width[lane] = stars.centre[i], stars.width[i]
        lanes.origin[lane], lanes.stretch[lane] = stars.origin[i], stars.stretch[i]
        lanes.middle[lane], lanes.half[lane] = stars.middle[i], stars.half[i]
    for i in range(LANES):
        lanes.inverse_sigma[i] = 1 / lanes.sigma[i]
        lanes.inverse_width[i] = 1 / lanes.width[i]
    size = STARTS[rule + 1] - STARTS[rule]
    for k in range(size):
        node, weight = NODES[STARTS[rule] + k], WEIGHTS[STARTS[rule] + k]
        if rule % N_RULES < FIRST_LEGENDRE:
            for i in range(LANES):
                n = node_index(k, i)
                x = lanes.middle[i] + lanes.half[i] * node
                position = lanes.centre[i] + lanes.width[i] * x
                parallax = parallax_at(geometry, position)
                volume = position * position if geometry == SOLID else 1.0
                nodes.x[n], nodes.parallax[n], nodes.impact[n] = x, parallax, lanes.impact[i]
                nodes.rate[n] = parallax_rate(geometry, parallax)
                nodes.weight[n] = weight * lanes.half[i] * volume
        else:
            for i in range(LANES):
                n = node_index(k, i)
                grown = exp(lanes.middle[i] + lanes.half[i] * node)
                shrunk, stretch = 1 / grown, 0.5 * lanes.stretch[i]
                parallax = larger(lanes.origin[i] + stretch * (grown - shrunk), 1e-30)
                position, rate = position_at(geometry, parallax), parallax_rate(geometry, parallax)
                volume = position * position if geometry == SOLID else 1.0
                nodes.x[n] = (position - lanes.centre[i]) * lanes.inverse_width[i]
                nodes.parallax[n], nodes.rate[n], nodes.impact[n] = parallax, rate, lanes.impact[i]
                step = weight * lanes.half[i] * stretch * (grown + shrunk)
                nodes.weight[n] = step * lanes.inverse_width[i] * volume / abs(rate)
    density_at_nodes(work, size * LANES, profile)
    fill_noise(work, size, interval)
    for i in range(LANES):
        lanes.peak[i] = NOTHING
    for k in range(size):
        for i in range(LANES):
            n = node_index(k, i)
            nodes.log_density[n] += nodes.log_noise[n]
            lanes.peak[i] = larger(lanes.peak[i], nodes.log_density[n])
    return int(size)


@routine
def _sum_nodes(work: Record, size: int, profile: Record) -> None:
    lanes, nodes = work.lanes, work.nodes
    volume_rate = 2e-3 if profile.geometry == SOLID else 0.0
    for i in range(LANES):
        lanes.total[i] = lanes.d_shift[i] = lanes.d_variance[i] = lanes.d_centre[i] = 0.0
        lanes.d_width[i] = lanes.d_impact[i] = 0.0
    for k in range(size):
        for i in range(LANES):
            n = node_index(k, i)
            mass = nodes.weight[n] * exp(larger(nodes.log_density[n] - lanes.peak[i], -200.0))
            moved = mass * (nodes.d_shift[n] * nodes.rate[n] + volume_rate * nodes.parallax[n])
            lanes.total[i] += mass
            lanes.d_shift[i] += mass * nodes.d_shift[n]
            lanes.d_variance[i] += mass * nodes.d_variance[n]
            lanes.d_centre[i] += moved
            lanes.d_width[i] += moved * nodes.x[n]
            lanes.d_impact[i] += mass * nodes.d_impact[n]
            nodes.mass[n] = mass
    for shape in range(profile.n_shapes):
        sums, derivatives = lanes.d_shape[shape], nodes.d_shape[shape]
        for i in range(LANES):
            sums[i] = 0.0
        for k in range(size):
            for i in range(LANES):
                sums[i] += nodes.mass[node_index(k, i)] * derivatives[node_index(k, i)]
    for i in range(LANES):
        lanes.peak[i] += log(lanes.total[i])
        lanes.inverse_total[i] = 1 / larger(lanes.total[i], 1e-300)


@routine
def _add_zero_parallax_edge(work: Record, profile: Record, interval: bool) -> None:
    """In parallax space the profile is cut at zero, and that edge moves with the parameters."""
    lanes, nodes = work.lanes, work.nodes
    for i in range(LANES):
        nodes.x[i] = -lanes.centre[i] * lanes.inverse_width[i]
        nodes.parallax[i], nodes.weight[i] = 0.0, 1.0
    density_at_nodes(work, LANES, profile)
    fill_noise(work, as_int(1), interval)
    for i in range(LANES):
        if nodes.log_density[i] > -600:
            edge = exp(nodes.log_density[i] + nodes.log_noise[i] - lanes.peak[i])
            edge *= nodes.weight[i] * lanes.inverse_width[i] / lanes.inverse_total[i]
            lanes.d_centre[i] += edge
            lanes.d_width[i] += edge * nodes.x[i]


@inline
def clear(term: Record, i: int, n_shapes: int) -> None:
    """Give one line an integral of zero."""
    term.value[i] = NOTHING
    term.d_shift[i] = term.d_variance[i] = term.d_centre[i] = 0.0
    term.d_width[i] = term.d_impact[i] = 0.0
    for shape in range(n_shapes):
        term.d_shape[shape, i] = 0.0


@routine
def apply_rules(work: Record, count: int, profile: Record, interval: bool, term: Record) -> None:
    """Integrate the planned stars, into the places of `term` that `work.pending` lists."""
    stars, lanes = work.stars, work.lanes
    hermite_end, end = sort_by_rule(work, count)
    for n in range(count if end < count else 0):
        clear(term, work.pending[n], profile.n_shapes)
    start = as_int(0)
    while start < end:
        stop = min(start + LANES, hermite_end if start < hermite_end else end)
        rule = stars.rule[stars.order[stop - 1]]
        _sum_nodes(work, evaluate_nodes(work, profile, start, stop, rule, interval), profile)
        if profile.geometry == PARALLAX:
            _add_zero_parallax_edge(work, profile, interval)
        for lane in range(stop - start):
            i, inverse = work.pending[stars.order[start + lane]], lanes.inverse_total[lane]
            term.value[i] = lanes.peak[lane]
            term.d_shift[i] = lanes.d_shift[lane] * inverse
            term.d_variance[i] = lanes.d_variance[lane] * inverse
            term.d_centre[i] = lanes.d_centre[lane] * inverse
            term.d_width[i] = lanes.d_width[lane] * inverse
            term.d_impact[i] = lanes.d_impact[lane] * inverse
            for shape in range(profile.n_shapes):
                term.d_shape[shape, i] = lanes.d_shape[shape, lane] * inverse
        start = stop


_SIZE = 48
_START = int(STARTS[LEGENDRE_RULE[_SIZE]])


@routine
def profile_mass(
    work: Record, profile: Record, shape: Floats, lower: float, d_shape: Floats
) -> tuple[float, float]:
    """The log of the mass above x = `lower`, and its derivative by `lower`; fills `d_shape`.

    For a solid body it is the mass of the whole sphere.
    """
    stars, nodes = work.stars, work.nodes
    for k in range(MAX_SHAPES):
        stars.shape[k], d_shape[k] = shape[k], 0.0
    stars.drop[0], stars.impact[0] = 30.0, 0.0
    extent_at_stars(work, 1, profile)
    start = larger(stars.near[0], lower)
    for side in range(2):
        half = 0.5 * asinh(stars.far[0] if side else start)
        for k in range(_SIZE):
            grown = exp(half * (1 + NODES[_START + k]))
            n = side * _SIZE + k
            nodes.x[n], nodes.impact[n] = 0.5 * (grown - 1 / grown), 0.0
            nodes.weight[n] = 0.5 * abs(half) * WEIGHTS[_START + k] * (grown + 1 / grown)
    nodes.x[2 * _SIZE], nodes.impact[2 * _SIZE] = start, 0.0
    density_at_nodes(work, 2 * _SIZE + 1, profile)
    for n in range(2 * _SIZE):
        volume = 2 * math.pi * nodes.x[n] ** 2 if profile.geometry == SOLID else 1.0
        nodes.mass[n] = nodes.weight[n] * volume * exp(nodes.log_density[n])
    total = 0.0
    for n in range(2 * _SIZE):
        total += nodes.mass[n]
    for k in range(profile.n_shapes):
        for n in range(2 * _SIZE):
            d_shape[k] += nodes.mass[n] * nodes.d_shape[k, n]
        d_shape[k] /= total
    at_edge = exp(nodes.log_density[2 * _SIZE]) if start == lower else 0.0
    return log(total), -at_edge / total
