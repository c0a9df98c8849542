"""Draws of each star's distance from its one-dimensional conditional posterior."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._compiled import as_bool, as_int, clip, exp, kernel, larger, log, routine
from ..._typing import Floats
from .model import ERROR_SCALE, StarModel
from .populations import (
    OBSERVED,
    PART_SIZE,
    load_geometry,
    load_noise,
    prepare_parts,
    weigh_populations,
)
from .quadrature import evaluate_nodes, plan_points, sort_by_rule
from .rules import FIRST_LEGENDRE, N_RULES, NODES, STARTS, WEIGHTS
from .solid import BODY_SIZE
from .workspace import LANES, NOTHING, Record, node_index, parallax_at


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
            nodes.rate[n], nodes.log_noise[n] = slope, lanes.total[i]


@routine
def _draw_batch(work: Record, count: int, profile: Record, uniform: Floats, out: Floats) -> None:
    """Draw the distance of every star that has a rule, by inverting its running mass."""
    stars, lanes, nodes = work.stars, work.lanes, work.nodes
    hermite_end, end = sort_by_rule(work, count)
    start = as_int(0)
    while start < end:
        stop = min(start + LANES, hermite_end if start < hermite_end else end)
        rule = stars.rule[stars.order[stop - 1]] + N_RULES
        size = evaluate_nodes(work, profile, start, stop, rule, as_bool(False))
        _accumulate_cells(work, size)
        for lane in range(stop - start):
            i = stars.order[start + lane]
            target, cell = uniform[i] * lanes.total[lane], 0
            for k in range(size - 1):
                cell += nodes.log_noise[node_index(k, lane)] < target
            below = nodes.log_noise[node_index(cell - 1, lane)] if cell else 0.0
            within = (target - below) / (nodes.log_noise[node_index(cell, lane)] - below)
            slope = nodes.rate[node_index(cell, lane)]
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
            out[i] = 1000 / parallax
        start = stop


@kernel
def draw_distances(
    model: StarModel,
    values: Floats,
    shifts: Floats,
    uniforms: Floats,
    workspace: NDArray[Any],
    terms: NDArray[Any],
    distances: Floats,
    membership: Floats,
) -> None:
    """For at most BATCH stars, fill `distances` (draws, stars) and the mean `membership`.

    `uniforms` (draws, 3, stars) choose the distance, the component and the population; with one
    component and no field, the first row is enough.
    """
    work, components, count = workspace[0], len(terms) - 1, shifts.shape[1]
    has_field, first = len(model.profiles) > 1, as_int(0)
    parts, bodies = np.zeros((components + 1, PART_SIZE)), np.zeros((2, BODY_SIZE))
    chosen = np.zeros(count, np.int64)
    for draw in range(len(values)):
        value, shift = values[draw], shifts[draw]
        prepare_parts(model, value, work, terms[0, 0], parts, bodies)
        if components > 1 or has_field:
            weigh_populations(model, value, shift, first, count, work, terms, parts, bodies[0])
            for i in range(count):
                member = work.batch.cluster[i] if has_field else 1.0
                membership[i] += member / len(values)
                remaining, chosen[i] = uniforms[draw, 1, i] * member, 0
                for j in range(components - 1):
                    remaining -= terms[j, OBSERVED].share[i]
                    chosen[i] += remaining > 0
                if uniforms[draw, 2, i] >= member:
                    chosen[i] = components
        for j in range(components + has_field):
            is_field, factor = j == components, value[ERROR_SCALE]
            profile = model.profiles[1 if is_field else 0]
            load_noise(model, work.stars, first, count, factor, shift, as_bool(False), is_field)
            load_geometry(model, work.stars, first, count, parts, j, bodies[0])
            for i in range(count):
                work.stars.negligible[i] = NOTHING if chosen[i] == j else -NOTHING
            plan_points(work, count, profile)
            for i in range(count):
                if chosen[i] != j:
                    work.stars.rule[i] = -1
            _draw_batch(work, count, profile, uniforms[draw, 0], distances[draw])
