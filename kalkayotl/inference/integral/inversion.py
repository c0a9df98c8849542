"""Draws of a star's distance, by inverting the running mass of its integrand."""

import math

from ..._compiled import Record, as_bool, as_int, clip, exp, larger, log, routine
from ..._typing import Floats
from ...priors.profile import PLUMMER
from .geometry import parallax_at
from .integrator import load_pending
from .planning import plan_points
from .plummer import draw_plummer
from .quadrature import evaluate_nodes, sort_by_rule
from .records import FIRST_LEGENDRE, LANES, N_RULES, NODES, POINT, STARTS, WEIGHTS, node_index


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
