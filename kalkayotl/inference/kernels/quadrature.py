"""Each star's integral along its line of sight, with its derivatives.

The integral is ∫ profile(x) · noise(parallax(x)) dx, times d² through a solid body. Derivatives
are taken under the integral at fixed x, so a profile's hard edge adds no term.
"""

import numba

from ..._compiled import as_int, c_function, call_back, clip, exp, inline, larger, log, routine
from .noise import interval_noise, point_noise
from .planning import plan_hermite, plan_nodes, plan_windows
from .rules import FIRST_LEGENDRE, N_RULES, NODES, STARTS, WEIGHTS
from .shared_nodes import integrate_shared
from .workspace import (
    DISTANCE,
    LANES,
    LOGARITHMIC,
    NOTHING,
    PARALLAX,
    PROFILE,
    SOLID,
    TERM,
    WORKSPACE,
    Record,
    node_index,
    parallax_at,
    parallax_rate,
    position_at,
)

#: How many σ inside a limit of an interval the noise is still bending.
_EDGE = 5.0


@routine
def plan_points(work: Record, count: int, profile: Record) -> None:
    """Choose a rule for each star whose observed parallax is a point."""
    stars = work.stars
    if not profile.is_normal:
        for i in range(count):
            stars.hermite[i] = 0
    elif plan_hermite(stars, count, profile.geometry) == 0:
        return
    plan_windows(work, count, profile)
    for i in range(count):
        stars.first[i], stars.last[i] = stars.start[i], stars.stop[i]
    plan_nodes(stars, count, profile)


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
        lanes.inverse_sigma[lane], lanes.impact[lane] = stars.sigma[i], stars.impact[i]
        lanes.centre[lane], lanes.width[lane] = stars.centre[i], stars.width[i]
        lanes.origin[lane], lanes.stretch[lane] = stars.origin[i], stars.stretch[i]
        lanes.middle[lane], lanes.half[lane] = stars.middle[i], stars.half[i]
    for i in range(LANES):
        lanes.inverse_sigma[i] = 1 / lanes.inverse_sigma[i]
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
    arrays = (nodes.x, nodes.impact, stars.shape, nodes.log_density, nodes.d_impact, nodes.d_shape)
    call_back(profile.log_density, size * LANES, arrays)
    if interval:
        interval_noise(work, size)
    else:
        point_noise(work, size)
    for i in range(LANES):
        lanes.peak[i] = NOTHING
    for k in range(size):
        for i in range(LANES):
            n = node_index(k, i)
            nodes.log_density[n] += nodes.log_noise[n]
            lanes.peak[i] = larger(lanes.peak[i], nodes.log_density[n])
    return int(size)


@routine
def _sum_nodes(work: Record, size: int, geometry: int) -> None:
    lanes, nodes = work.lanes, work.nodes
    volume_rate = 2e-3 if geometry == SOLID else 0.0
    for i in range(LANES):
        lanes.total[i] = lanes.d_shift[i] = lanes.d_variance[i] = lanes.d_centre[i] = 0.0
        lanes.d_width[i] = lanes.d_impact[i] = lanes.d_shape[i] = 0.0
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
            lanes.d_shape[i] += mass * nodes.d_shape[n]
    for i in range(LANES):
        lanes.peak[i] += log(lanes.total[i])
        lanes.total[i] = 1 / larger(lanes.total[i], 1e-300)


@routine
def _add_zero_parallax_edge(work: Record, profile: Record, interval: bool) -> None:
    """In parallax space the profile is cut at zero, and that edge moves with the parameters."""
    lanes, nodes = work.lanes, work.nodes
    for i in range(LANES):
        nodes.x[i] = -lanes.centre[i] * lanes.inverse_width[i]
        nodes.parallax[i], nodes.weight[i] = 0.0, 1.0
    arrays = (nodes.x, nodes.impact, work.stars.shape, nodes.log_density, nodes.rate, nodes.d_shape)
    call_back(profile.log_density, LANES, arrays)
    if interval:
        interval_noise(work, as_int(1))
    else:
        point_noise(work, as_int(1))
    for i in range(LANES):
        if nodes.log_density[i] > -600:
            edge = exp(nodes.log_density[i] + nodes.log_noise[i] - lanes.peak[i])
            edge *= nodes.weight[i] * lanes.inverse_width[i] / lanes.total[i]
            lanes.d_centre[i] += edge
            lanes.d_width[i] += edge * nodes.x[i]


@routine
def _clear(term: Record, count: int) -> None:
    for i in range(count):
        term.value[i] = NOTHING
        term.d_shift[i] = term.d_variance[i] = term.d_centre[i] = 0.0
        term.d_width[i] = term.d_impact[i] = term.d_shape[i] = 0.0


@routine
def _apply_rules(work: Record, count: int, profile: Record, interval: bool, term: Record) -> None:
    stars, lanes = work.stars, work.lanes
    hermite_end, end = sort_by_rule(work, count)
    if end < count:
        _clear(term, count)
    start = as_int(0)
    while start < end:
        stop = min(start + LANES, hermite_end if start < hermite_end else end)
        rule = stars.rule[stars.order[stop - 1]]
        _sum_nodes(
            work, evaluate_nodes(work, profile, start, stop, rule, interval), profile.geometry
        )
        if profile.geometry == PARALLAX:
            _add_zero_parallax_edge(work, profile, interval)
        for lane in range(stop - start):
            i, inverse = stars.order[start + lane], lanes.total[lane]
            term.value[i] = lanes.peak[lane]
            term.d_shift[i] = lanes.d_shift[lane] * inverse
            term.d_variance[i] = lanes.d_variance[lane] * inverse
            term.d_centre[i] = lanes.d_centre[lane] * inverse
            term.d_width[i] = lanes.d_width[lane] * inverse
            term.d_impact[i] = lanes.d_impact[lane] * inverse
            term.d_shape[i] = lanes.d_shape[lane] * inverse
        start = stop


@routine
def _add_panel(term: Record, panel: Record, count: int) -> None:
    for i in range(count):
        top = larger(term.value[i], panel.value[i])
        old, new = exp(term.value[i] - top), exp(panel.value[i] - top)
        term.value[i] = top + log(old + new)
        share = new / (old + new)
        term.d_shift[i] += share * (panel.d_shift[i] - term.d_shift[i])
        term.d_variance[i] += share * (panel.d_variance[i] - term.d_variance[i])
        term.d_centre[i] += share * (panel.d_centre[i] - term.d_centre[i])
        term.d_width[i] += share * (panel.d_width[i] - term.d_width[i])
        term.d_impact[i] += share * (panel.d_impact[i] - term.d_impact[i])
        term.d_shape[i] += share * (panel.d_shape[i] - term.d_shape[i])


@inline
def _copy_entry(source: Record, n: int, term: Record, i: int) -> None:
    term.value[i], term.d_shape[i] = source.value[n], source.d_shape[n]
    term.d_shift[i], term.d_variance[i] = source.d_shift[n], source.d_variance[n]
    term.d_centre[i], term.d_width[i] = source.d_centre[n], source.d_width[n]


@inline
def integrate(work: Record, count: int, profile: Record, interval: bool, term: Record) -> None:
    call_back(profile.integrator, count, (work, profile, as_int(interval), term))


def integrator_address() -> int:
    work, profile, term = (numba.from_dtype(kind) for kind in (WORKSPACE, PROFILE, TERM))
    signature = numba.void(numba.int64, work, profile, numba.int64, term)
    return int(c_function(integrator, signature).address)


def integrator(count: int, work: Record, profile: Record, is_interval: int, term: Record) -> None:
    """Integrate the first `count` of `work.stars` into `term`.

    The stars' noise may be overwritten, unless the profile is that of a mixture's components.
    An interval takes three panels, since its two limits can be far sharper than the profile.
    """
    stars, interval = work.stars, is_interval != 0
    if not interval:
        pending = count
        if profile.geometry == (LOGARITHMIC if profile.is_normal else DISTANCE):
            pending = integrate_shared(work, count, profile, term)
        for n in range(pending if pending < count else 0):
            i = stars.pending[n]
            stars.low[n], stars.high[n], stars.sigma[n] = (
                stars.low[i],
                stars.high[i],
                stars.sigma[i],
            )
            stars.negligible[n] = stars.negligible[i]
        if pending:
            plan_points(work, pending, profile)
            _apply_rules(work, pending, profile, interval, work.panel if pending < count else term)
        for n in range(pending if pending < count else 0):
            _copy_entry(work.panel, n, term, stars.pending[n])
        return
    for i in range(count):
        stars.hermite[i] = 0
    plan_windows(work, count, profile)
    _clear(term, count)
    for panel in range(3):
        for i in range(count):
            start, stop = stars.start[i], larger(stars.stop[i], stars.start[i])
            inner_low = stars.low[i] + _EDGE * stars.sigma[i]
            inner_high = stars.high[i] - _EDGE * stars.sigma[i]
            if inner_high < inner_low:
                inner_low = inner_high = stop
            inner_low, inner_high = clip(inner_low, start, stop), clip(inner_high, start, stop)
            stars.first[i] = start if panel == 0 else inner_low if panel == 1 else inner_high
            stars.last[i] = inner_low if panel == 0 else inner_high if panel == 1 else stop
        plan_nodes(stars, count, profile)
        _apply_rules(work, count, profile, interval, work.panel)
        _add_panel(term, work.panel, count)
