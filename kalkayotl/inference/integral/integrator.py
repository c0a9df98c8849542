"""The ways into the integral: its value, by a shortcut if possible, and draws of distances."""

import functools
import math

from ..._compiled import Record, as_bool, as_int, call_back, clip, exp, larger, log, routine
from ..._typing import Floats
from ...priors.profile import MAX_SHAPES, PLUMMER
from .planning import plan_nodes, plan_points, plan_windows
from .plummer import draw_plummer
from .quadrature import apply_rules, clear, evaluate_nodes, sort_by_rule
from .records import (
    FIRST_LEGENDRE,
    INTERVAL,
    LANES,
    N_RULES,
    NODES,
    NOTHING,
    POINT,
    STARTS,
    WEIGHTS,
    WHOLE,
    node_index,
    parallax_at,
)
from .shortcuts import address_of

#: An error so large that the noise is flat, and the integral is that of the profile alone.
_FLAT_SIGMA = 1e7
_LOG_FLAT_NOISE = -math.log(_FLAT_SIGMA * math.sqrt(2 * math.pi))
#: How many σ inside a limit of an interval the noise is still bending.
_EDGE = 5.0


@routine
def load_pending(lines: Record, count: int, kind: int, work: Record) -> None:
    """Copy the first `count` of the lines listed in `work.pending` into the plan."""
    stars = work.stars
    for k in range(MAX_SHAPES):
        stars.shape[k] = lines.shape[k]
    for n in range(count):
        i = work.pending[n]
        stars.centre[n], stars.width[n] = lines.centre[i], lines.width[i]
        stars.impact[n], stars.negligible[n] = lines.impact[i], NOTHING
        if kind == POINT:
            stars.low[n] = stars.high[n] = lines.parallax[i]
            stars.sigma[n], stars.negligible[n] = lines.variance[i], lines.negligible[i]
        elif kind == INTERVAL:
            stars.low[n], stars.high[n] = lines.low[i], lines.high[i]
            stars.sigma[n] = lines.variance[i]
        else:
            stars.low[n], stars.high[n], stars.sigma[n] = 0.0, 0.0, _FLAT_SIGMA**2
    for n in range(count):
        stars.sigma[n] = math.sqrt(stars.sigma[n])


@routine
def _add_panel(term: Record, panel: Record, count: int, n_shapes: int) -> None:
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
    for k in range(n_shapes):
        for i in range(count):
            share = exp(panel.value[i] - term.value[i])
            term.d_shape[k, i] += share * (panel.d_shape[k, i] - term.d_shape[k, i])


@routine
def _integrate_interval(
    lines: Record, count: int, profile: Record, work: Record, term: Record
) -> None:
    """All the lines, in three panels, since the two limits can be far sharper than the profile."""
    stars = work.stars
    for i in range(count):
        stars.hermite[i], work.pending[i] = 0, i
        clear(term, i, profile.n_shapes)
    load_pending(lines, count, as_int(INTERVAL), work)
    plan_windows(work, count, profile)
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
        plan_nodes(work, count, profile)
        apply_rules(work, count, profile, as_bool(True), work.panel)
        _add_panel(term, work.panel, count, profile.n_shapes)


def integrator(
    lines: Record, count: int, profile: Record, kind: int, work: Record, term: Record
) -> None:
    """∫ profile(x) · noise(parallax(x)) dx, times d² through a solid body."""
    for i in range(count):
        work.unserved[i] = 1.0
    if profile.quick:
        call_back(profile.quick, (lines, count, profile, kind, work, term))
    pending = 0
    for i in range(count):
        work.pending[pending] = i
        pending += work.unserved[i] > 0
    if pending == 0:
        return
    if kind == INTERVAL:
        _integrate_interval(lines, count, profile, work, term)
        return
    load_pending(lines, pending, kind, work)
    plan_points(work, pending, profile)
    apply_rules(work, pending, profile, as_bool(False), term)
    for i in range(count if kind == WHOLE else 0):
        term.value[i] -= _LOG_FLAT_NOISE
        term.d_shift[i] = term.d_variance[i] = 0.0


@functools.cache
def integrator_address() -> int:
    return address_of(integrator)


@routine
def _accumulate_cells(work: Record, size: int) -> None:
    """Treat the density as an exponential within each cell; leave slopes and running masses.

    Unlike flat or linear cells, these keep a normal density's variance.
    """
    lanes, nodes = work.lanes, work.nodes
    for k in range(size):
        for i in range(LANES):
            n = node_index(k, i)
            nodes.weight[n] *= exp(larger(nodes.log_density[n] - lanes.peak[i], -200.0))
    for i in range(LANES):
        lanes.total[i] = 0.0
    for k in range(size):
        before, after = max(k - 1, 0), min(k + 1, size - 1)
        for i in range(LANES):
            n = node_index(k, i)
            ratio = nodes.weight[node_index(after, i)] / nodes.weight[node_index(before, i)]
            slope = clip(log(ratio) / (after - before), -4.0, 4.0)
            lanes.total[i] += nodes.weight[n] * (1 + slope**2 * (1 / 24 + slope**2 / 1920))
            nodes.slope[n], nodes.running_mass[n] = slope, lanes.total[i]


@routine
def draw_pending(
    lines: Record, count: int, profile: Record, work: Record, uniform: Floats, out: Floats
) -> None:
    """Draw the distances of the first `count` lines in `work.pending`, into their own places."""
    stars, lanes, nodes = work.stars, work.lanes, work.nodes
    if profile.shortcut == PLUMMER:
        count = draw_plummer(lines, count, work, uniform, out)
    if count == 0:
        return
    load_pending(lines, count, as_int(POINT), work)
    plan_points(work, count, profile)
    hermite_end, end = sort_by_rule(work, count)
    start = as_int(0)
    while start < end:
        stop = min(start + LANES, hermite_end if start < hermite_end else end)
        rule = stars.rule[stars.order[stop - 1]] + N_RULES
        size = evaluate_nodes(work, profile, start, stop, rule, as_bool(False))
        _accumulate_cells(work, size)
        for lane in range(stop - start):
            i = stars.order[start + lane]
            target, cell = uniform[work.pending[i]] * lanes.total[lane], 0
            for k in range(size - 1):
                cell += nodes.running_mass[node_index(k, lane)] < target
            below = nodes.running_mass[node_index(cell - 1, lane)] if cell else 0.0
            within = (target - below) / (nodes.running_mass[node_index(cell, lane)] - below)
            slope = nodes.slope[node_index(cell, lane)]
            if abs(slope) > 1e-4:
                within = log(1 + within * (exp(slope) - 1)) / slope
            node = NODES[STARTS[rule] + cell] + WEIGHTS[STARTS[rule]] * (
                clip(within, 0.0, 1.0) - 0.5
            )
            mapped = stars.middle[i] + stars.half[i] * node
            if rule - N_RULES < FIRST_LEGENDRE:
                parallax = parallax_at(profile.geometry, stars.centre[i] + stars.width[i] * mapped)
            else:
                parallax = larger(stars.origin[i] + stars.stretch[i] * math.sinh(mapped), 1e-30)
            out[work.pending[i]] = 1000 / parallax
        start = stop
