"""The ways into the integral: its value, by a shortcut if possible, and draws of distances.

A shortcut has the integrator's arguments, and is compiled only when a model can take it. It fills
`term` for the stars that allow it, and clears their places in `work.unserved`; the others get a
quadrature of their own.
"""

import functools
import math
from collections.abc import Callable

import numba

from ..._compiled import (
    Record,
    as_bool,
    as_int,
    asinh,
    c_function,
    call_back,
    clip,
    exp,
    larger,
    log,
    procedure,
    routine,
    smaller,
)
from ..._typing import Floats
from ...priors.base import HERMITE, MAX_SHAPES, PLUMMER, SHARED
from .planning import plan_nodes, plan_points, plan_windows
from .plummer import draw_plummer, integrate_plummer
from .quadrature import apply_rules, clear, evaluate_nodes, sort_by_rule
from .records import (
    BATCH,
    DEPTH,
    DISTANCE,
    FIRST_LEGENDRE,
    INTERVAL,
    LANES,
    LEGENDRE_RULE,
    LINES,
    LOGARITHMIC,
    MAX_NODES,
    N_RULES,
    NODES,
    NOTHING,
    POINT,
    PROFILE,
    SOLID,
    STARTS,
    TERM,
    WEIGHTS,
    WHOLE,
    WORKSPACE,
    density_at_nodes,
    extent_at_stars,
    node_index,
    parallax_at,
)

#: Limits on ρ; on ρ·|z|, below which there is one mode; and on the integrand's skewness, whose
#: fourth power sets the error, here under 1e-5.
_DEEPEST, _MOST_MISFIT, _MOST_SKEW = 0.05, 0.25, 0.07
#: The most that the mode may still be missed by, in standard deviations.
_MOST_MISS = 0.01


def _shallow(
    lines: Record, count: int, profile: Record, kind: int, work: Record, term: Record
) -> None:
    """A normal profile whose depth is a small share of its distance, by Laplace's method.

    The integrand exp(-h(x)) is then nearly normal, and the method's first correction suffices.
    Round the mode, with t the step in x, the star's misfit in units of its error is
    z - a·t / (1 + ρ·t), where ρ is the width over the distance. The derivatives by the parameters
    follow from the moments of t.
    """
    if kind != POINT:
        return
    is_solid = profile.geometry == SOLID
    sums, volume = work.sums, 2.0 if is_solid else 0.0
    for i in range(count):
        sums.inverse_sigma[i] = 1 / math.sqrt(lines.variance[i])
        sums.parallax[i] = lines.parallax[i]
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
        by_log_width = x * (x + 2 * mean) + widening - excess * variance
        sums.by_width[i] = by_log_width * sums.inverse_width[i]
        is_close = (step * step < _MOST_MISS**2 * variance) & (skew2 < _MOST_SKEW**2)
        is_single = (ratio < _DEEPEST) & (ratio * abs(z) < _MOST_MISFIT)
        work.unserved[i] = 0.0 if is_close & is_single else 1.0
    for i in range(count):
        term.value[i], term.d_impact[i] = sums.plain[i] - 0.5 * lines.impact[i], -0.5
        term.d_shift[i], term.d_variance[i] = sums.by_shift[i], sums.by_variance[i]
        term.d_centre[i], term.d_width[i] = sums.by_centre[i], sums.by_width[i]


#: A star's mean noise factor must reach this; below it, the profile's cut tails could matter.
_SMALLEST_OVERLAP = 0.01
#: The error that any one node may cause, as a share of the profile's mass.
_NODE_TOLERANCE = 2e-8
#: How many standard deviations of the field, and of each star's noise, the field's nodes cover.
_FIELD_REACH = 5.8
#: With more nodes than this it is quicker to give each star its own.
_MOST_EVEN_NODES = 56


@routine
def _place_nodes(lines: Record, work: Record, profile: Record) -> tuple[int, float, float]:
    """Returns the number of nodes, the profile's mass, and the least σ that they resolve."""
    stars, nodes = work.stars, work.nodes
    centre, width = lines.centre[0], lines.width[0]
    for k in range(MAX_SHAPES):
        stars.shape[k] = lines.shape[k]
    stars.drop[0], stars.drop[1], stars.impact[0], stars.impact[1] = 0.5, DEPTH + 3, 0.0, 0.0
    extent_at_stars(work, 2, profile)
    origin = 1000 / centre
    stretch = 1.5 * stars.far[0] * width * origin / centre
    start = asinh((1000 / (centre + width * stars.far[1]) - origin) / stretch)
    stop = asinh((1000 / larger(centre + width * stars.near[1], 0.02 * centre) - origin) / stretch)
    if stop - start > 12 or stretch > 0.3 * origin:
        return 0, 0.0, math.inf
    size = 28 if stop - start < 6 else 40 if stop - start < 9 else 48
    first, half = STARTS[LEGENDRE_RULE[size]], 0.5 * (stop - start)
    for k in range(size):
        grown = exp(start + half * (1 + NODES[first + k]))
        nodes.parallax[k] = origin + 0.5 * stretch * (grown - 1 / grown)
        nodes.spacing[k] = 0.5 * stretch * (grown + 1 / grown) * half * WEIGHTS[first + k]
        nodes.x[k], nodes.impact[k] = (1000 / nodes.parallax[k] - centre) / width, 0.0
    density_at_nodes(work, size, profile)
    mass = least2 = 0.0
    for k in range(size):
        nodes.rate[k] = -1e-3 * nodes.parallax[k] ** 2
        nodes.weight[k] = -exp(nodes.log_density[k]) * nodes.spacing[k] / (nodes.rate[k] * width)
        mass += nodes.weight[k]
    for k in range(size):
        # Nodes a step h apart integrate a Gaussian with the error exp(-2π²σ²/h²).
        needed = log(nodes.weight[k] / (mass * _NODE_TOLERANCE)) / (2 * math.pi**2)
        least2 = larger(least2, needed * nodes.spacing[k] ** 2)
    return size, mass, math.sqrt(least2)


@routine
def _place_field_nodes(lines: Record, work: Record, count: int) -> tuple[int, float, float]:
    """The same for a log-normal: the trapezoid rule in t, for a parallax of unit·ln(1 + eᵗ).

    The nodes are then even in the parallax where the noise is the sharper factor, and even in
    its logarithm where the profile is.
    """
    nodes, centre, width = work.nodes, lines.centre[0], lines.width[0]
    bottom, top, spacing = 1000 * exp(-centre - _FIELD_REACH * width), 0.0, math.inf
    for i in range(count):
        top = larger(top, lines.parallax[i] + _FIELD_REACH * work.sums.sigma[i])
        spacing = smaller(spacing, work.sums.sigma[i])
    top = smaller(top, 1000 * exp(_FIELD_REACH * width - centre))
    spacing = larger(spacing, top / _MOST_EVEN_NODES)
    step = smaller(0.7 * width, 0.5)
    unit = spacing / step
    start = math.log(math.expm1(bottom / unit))
    steps = (math.log(math.expm1(top / unit)) - start) / step
    if not 1 < steps < MAX_NODES - 2:
        return 0, 0.0, math.inf
    size = int(steps) + 2
    for k in range(size):
        grown = exp(start + k * step)
        parallax = unit * math.log1p(grown)
        x = (log(1000 / parallax) - centre) / width
        nodes.x[k], nodes.parallax[k], nodes.rate[k] = x, parallax, -parallax
        nodes.weight[k] = exp(-0.5 * x * x) * spacing * grown / ((1 + grown) * parallax * width)
    return size, math.sqrt(2 * math.pi), 0.999 * spacing


def _shared(
    lines: Record, count: int, profile: Record, kind: int, work: Record, term: Record
) -> None:
    """One set of nodes for all the stars whose errors exceed the profile's detail.

    The profile is then evaluated only once, and nothing needs planning.
    """
    if kind != POINT:
        return
    nodes, sums = work.nodes, work.sums
    for i in range(count):
        sums.sigma[i] = math.sqrt(lines.variance[i])
        sums.inverse_sigma[i], sums.parallax[i] = 1 / sums.sigma[i], lines.parallax[i]
    if profile.geometry == LOGARITHMIC:
        size, mass, least_sigma = _place_field_nodes(lines, work, count)
    else:
        size, mass, least_sigma = _place_nodes(lines, work, profile)
    resolved = 0
    for i in range(count):
        resolved += sums.sigma[i] > least_sigma
    if resolved < 0.4 * count:
        return
    for i in range(count):
        sums.plain[i] = sums.by_shift[i] = sums.by_variance[i] = 0.0
        sums.by_centre[i] = sums.by_width[i] = sums.by_shape[i] = 0.0
    for k in range(size):
        parallax, weight, rate = nodes.parallax[k], nodes.weight[k], nodes.rate[k]
        moment, d_shape = rate * nodes.x[k], nodes.d_shape[0, k] if profile.n_shapes else 0.0
        for i in range(min(count, BATCH)):
            z = (sums.parallax[i] - parallax) * sums.inverse_sigma[i]
            part = weight * exp(larger(-0.5 * z * z, -200.0))
            sums.plain[i] += part
            sums.by_shift[i] += part * z
            sums.by_variance[i] += part * z * z
            sums.by_centre[i] += part * z * rate
            sums.by_width[i] += part * z * moment
            sums.by_shape[i] += part * d_shape
    for i in range(count):
        inverse, inverse_sigma = 1 / sums.plain[i], sums.inverse_sigma[i]
        per_sigma = inverse * inverse_sigma
        term.value[i] = log(sums.plain[i] * inverse_sigma / math.sqrt(2 * math.pi))
        term.d_shift[i] = sums.by_shift[i] * per_sigma
        term.d_variance[i] = 0.5 * (sums.by_variance[i] * inverse - 1) * inverse_sigma**2
        term.d_centre[i] = sums.by_centre[i] * per_sigma
        term.d_width[i] = sums.by_width[i] * per_sigma
        term.d_impact[i], term.d_shape[0, i] = 0.0, sums.by_shape[i] * inverse
        work.unserved[i] = (sums.sigma[i] <= least_sigma) | (
            sums.plain[i] < _SMALLEST_OVERLAP * mass
        )


#: By a profile's `shortcut` and the geometry.
SHORTCUTS: dict[tuple[int, int], Callable[..., None]] = {
    (PLUMMER, SOLID): integrate_plummer,
    (HERMITE, DISTANCE): _shallow,
    (HERMITE, SOLID): _shallow,
    (HERMITE, LOGARITHMIC): _shared,
    (SHARED, DISTANCE): _shared,
}


@functools.cache
def address_of(function: Callable[..., None]) -> int:
    """Of the `integrator`, or of a shortcut, which takes the same arguments."""
    signature = procedure(LINES, numba.int64, PROFILE, numba.int64, WORKSPACE, TERM)
    return int(c_function(function, signature).address)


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
