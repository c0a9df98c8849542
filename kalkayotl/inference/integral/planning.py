"""Where each star's integrand matters, and how many nodes it needs."""

import math

from ..._compiled import Record, asinh, clip, exp, inline, larger, log, routine, smaller
from ...priors.base import CAREFUL, HERMITE
from .records import (
    DEPTH,
    LEGENDRE_RULE,
    LOGARITHMIC,
    MAX_NODES,
    NOTHING,
    PARALLAX,
    SOLID,
    density_at_nodes,
    density_at_stars,
    extent_at_stars,
    parallax_at,
    parallax_rate,
    position_at,
)

_ZOOM_CELLS = 64


@routine
def plan_hermite(stars: Record, count: int, geometry: int) -> int:
    """Put a few Gauss–Hermite nodes round the mode, where a normal profile allows it.

    Returns how many stars need `plan_windows`: those whose integrand is skewed, or may have a
    second mode.
    """
    curving = 0.0 if geometry == PARALLAX else 1.0
    # The integrand is log-concave wherever the observed parallax is under `concave` times the true.
    concave, most_skew = (2.0, 0.11) if geometry == LOGARITHMIC else (1.5, 0.06)
    for i in range(count):
        stars.middle[i] = 0.0
    for _ in range(3):
        for i in range(count):
            x = stars.middle[i]
            parallax = parallax_at(geometry, stars.centre[i] + stars.width[i] * x)
            inverse_sigma = 1 / stars.sigma[i]
            slope = stars.width[i] * parallax_rate(geometry, parallax) * inverse_sigma
            z = (stars.low[i] - parallax) * inverse_sigma
            # Gauss–Newton, with the step taken in parallax: a precise star lands in one.
            step = (z * slope - x) / (1 + slope * slope)
            target = larger(parallax + step * slope * stars.sigma[i], 0.05 * parallax)
            stars.middle[i] = (position_at(geometry, target) - stars.centre[i]) / stars.width[i]
    remaining = 0
    for i in range(count):
        x, y, width = stars.middle[i], stars.low[i], stars.width[i]
        parallax = parallax_at(geometry, stars.centre[i] + width * x)
        inverse_sigma = 1 / stars.sigma[i]
        rate = width * parallax_rate(geometry, parallax)
        slope, z = rate * inverse_sigma, (y - parallax) * inverse_sigma
        bend = (1.0 if geometry == LOGARITHMIC else 2.0) * curving * slope * rate / parallax
        plain = 1 + slope * slope
        curvature = larger(plain - z * bend, 1e-6)
        spread = 1 / math.sqrt(curvature)
        step = (z * slope - x) / curvature
        stars.middle[i], stars.half[i] = x + step, spread

        signal = y * inverse_sigma
        pull = signal * width * parallax_rate(geometry, y) / y
        gap = signal * (1 - 1 / concave)
        single = (
            (curving == 0)
            | (y < concave * parallax_at(geometry, stars.centre[i]))
            | (pull * pull < 4)
            | ((y < 1.4 * parallax) & (gap * gap > x * x + z * z + 2 * DEPTH))
        )
        # The width as a share of the distance, and the share of it that the parallax sets.
        relative = abs(rate) * spread / parallax
        skew = curving * relative * math.sqrt((slope * slope + abs(z * bend)) / curvature)
        usable = single & (abs(step) < 0.2 * spread) & (curvature > 0.6 * plain)
        usable &= (skew < most_skew) & (relative < (0.5 if geometry == LOGARITHMIC else 0.11))
        stars.hermite[i] = usable
        stars.rule[i] = (skew > 0.003) + (skew > 0.012) + (skew > 0.03)
        remaining += not usable
    return remaining


@inline
def _miss(stars: Record, i: int, low: float, high: float) -> float:
    """The least misfit, ½z², of any parallax between two limits."""
    z = larger(larger(stars.low[i] - high, low - stars.high[i]), 0.0) / stars.sigma[i]
    return 0.5 * z * z


@inline
def _x_at(stars: Record, i: int, geometry: int, parallax: float) -> float:
    return (position_at(geometry, parallax) - stars.centre[i]) / stars.width[i]


@inline
def _squeeze(stars: Record, i: int, geometry: int, parallax: float) -> float:
    """How far the log Jacobian from parallax to the profile's mass lies below that at the core."""
    of_line = 0 if geometry == PARALLAX else 1 if geometry == LOGARITHMIC else 2
    return (4 if geometry == SOLID else of_line) * log(larger(parallax / stars.core[i], 1.0))


@routine
def _log_density_at(work: Record, count: int, profile: Record, parallax: Record) -> None:
    stars, geometry = work.stars, profile.geometry
    for i in range(count):
        stars.x[i] = _x_at(stars, i, geometry, parallax[i])
    density_at_stars(work, count, profile)


@routine
def _find_extent(work: Record, count: int, profile: Record) -> None:
    """Set `first` and `last` to the parallaxes between which the profile falls by `drop`."""
    extent_at_stars(work, count, profile)
    stars, geometry = work.stars, profile.geometry
    for i in range(count):
        near = parallax_at(geometry, stars.centre[i] + stars.width[i] * stars.near[i])
        far = parallax_at(geometry, stars.centre[i] + stars.width[i] * stars.far[i])
        stars.first[i], stars.last[i] = smaller(near, far), larger(near, far)


@routine
def _choose_map(work: Record, count: int, profile: Record) -> None:
    """Centre the sinh map on the profile's core, and pick three likely places for the peak."""
    stars, geometry = work.stars, profile.geometry
    for i in range(count):
        stars.drop[i] = 0.5
    _find_extent(work, count, profile)
    for i in range(count):
        centre = stars.centre[i]
        core = larger(0.5 * (stars.far[i] - stars.near[i]), 1e-9) * stars.width[i]
        inverse = 1000 / (centre * centre + 2.25 * core * core)
        origin, stretch = centre * inverse, 1.5 * core * inverse
        if geometry == PARALLAX:
            origin, stretch = centre, 1.5 * core
        if geometry == LOGARITHMIC:
            origin, stretch = parallax_at(geometry, centre), parallax_at(geometry, centre) * core
        stars.origin[i], stars.stretch[i], stars.drop[i] = origin, stretch, 600.0
        # Looking away from a body's centre, its mass lies where the volume outgrows the profile.
        ahead = 4 * core * core / (math.sqrt(centre * centre + 8 * core * core) + abs(centre))
        stars.core[i] = parallax_at(geometry, centre if origin > 0 else ahead)
    _find_extent(work, count, profile)
    for i in range(count):
        first, last, sigma = stars.first[i], stars.last[i], stars.sigma[i]
        if stars.origin[i] <= 0:
            stars.core[i] = larger(stars.core[i], 2 * first)
        core, spread = stars.core[i], stars.stretch[i] / 1.5
        y = clip(core, stars.low[i], stars.high[i])
        # Outside a bounded profile the integrand peaks just within the edge.
        outside = larger(larger(first - y, y - last), 0.0)
        inset = smaller(sigma * sigma / (outside + sigma), 0.5 * (last - first))
        between = core + (y - core) * spread * spread / (spread * spread + sigma * sigma)
        stars.observed[i] = clip(y, first + inset, last - inset)
        stars.between[i] = clip(between, first + inset, last - inset)


@routine
def _lower_level(work: Record, count: int, profile: Record, parallax: Record) -> None:
    _log_density_at(work, count, profile, parallax)
    stars, geometry = work.stars, profile.geometry
    for i in range(count):
        level = stars.peak[i] - stars.log_density[i] + _miss(stars, i, parallax[i], parallax[i])
        stars.level[i] = smaller(stars.level[i], level + _squeeze(stars, i, geometry, parallax[i]))


@routine
def _zoom(work: Record, i: int, profile: Record) -> None:
    """Narrow one outlier's window. Each factor has one mode, which bounds it on every cell."""
    stars, nodes, geometry = work.stars, work.nodes, profile.geometry
    origin, stretch = stars.origin[i], stars.stretch[i]
    for _ in range(8):
        start = asinh((stars.start[i] - origin) / stretch)
        step = (asinh((stars.stop[i] - origin) / stretch) - start) / _ZOOM_CELLS
        for k in range(_ZOOM_CELLS + 1):
            grown = exp(start + k * step)
            parallax = origin + 0.5 * stretch * (grown - 1 / grown)
            nodes.parallax[k] = clip(parallax, stars.start[i], stars.stop[i])
            nodes.x[k] = _x_at(stars, i, geometry, nodes.parallax[k])
            nodes.impact[k] = stars.impact[i]
        density_at_nodes(work, _ZOOM_CELLS + 1, profile)
        level = stars.level[i]
        for k in range(_ZOOM_CELLS + 1):
            miss = _miss(stars, i, nodes.parallax[k], nodes.parallax[k])
            miss += _squeeze(stars, i, geometry, nodes.parallax[k])
            level = smaller(level, stars.peak[i] - nodes.log_density[k] + miss)
        stars.level[i] = level
        first, last = _ZOOM_CELLS, 0
        for k in range(_ZOOM_CELLS):
            best = larger(nodes.log_density[k], nodes.log_density[k + 1])
            fall = 0.0 if nodes.x[k] * nodes.x[k + 1] <= 0 else stars.peak[i] - best
            # Far out, a cell holds more of the profile than its density suggests.
            fall -= log(1 + larger(abs(nodes.x[k]), abs(nodes.x[k + 1])))
            if fall + _miss(stars, i, nodes.parallax[k], nodes.parallax[k + 1]) < level + DEPTH:
                first, last = min(first, k), k + 1
        if last <= first:
            return
        stars.start[i], stars.stop[i] = nodes.parallax[first], nodes.parallax[last]
        if last - first > 0.7 * _ZOOM_CELLS:
            return


@routine
def plan_windows(work: Record, count: int, profile: Record) -> None:
    """Bound the parallaxes where the integrand is within `DEPTH` of its peak, in the log.

    The integrand is the profile times the noise. Any point gives a `level` that the peak
    reaches, and neither factor alone may fall further than that level and `DEPTH` more.
    """
    stars, geometry = work.stars, profile.geometry
    _choose_map(work, count, profile)
    # The profile's peak on a line may lie behind the observer, and is then no candidate.
    for i in range(count):
        stars.x[i] = 0.0
        miss = _miss(stars, i, stars.core[i], stars.core[i])
        stars.level[i] = miss if stars.origin[i] > 0 else -NOTHING
    density_at_stars(work, count, profile)
    for i in range(count):
        stars.peak[i] = stars.log_density[i]
    if geometry == SOLID:
        _lower_level(work, count, profile, stars.core)
    _lower_level(work, count, profile, stars.observed)
    _lower_level(work, count, profile, stars.between)
    for i in range(count):
        # Generous bounds on the noise's density and the volume element, should they count.
        ceiling = stars.peak[i] + larger(-log(stars.sigma[i]), 0.0) + 3
        if geometry == SOLID:
            ceiling += 2 * log(abs(stars.centre[i]) + 3 * stars.width[i])
        stars.drop[i] = clip(ceiling - stars.negligible[i], 0.0, stars.level[i] + DEPTH)
    _find_extent(work, count, profile)
    for i in range(count):
        reach = math.sqrt(2 * stars.drop[i]) * stars.sigma[i]
        start = larger(stars.first[i], stars.low[i] - reach)
        stop = smaller(stars.last[i], stars.high[i] + reach)
        # Next to the observer a solid body has no volume, and a line holds next to nothing.
        nearest = (300.0 if geometry == SOLID else 1e7) * (abs(stars.origin[i]) + stars.stretch[i])
        stars.start[i], stars.stop[i] = start, smaller(stop, larger(nearest, 3 * stars.low[i]))
        if geometry == LOGARITHMIC:
            stars.origin[i], stars.stretch[i] = 0.0, start
    for i in range(count):
        if stars.level[i] > DEPTH and stars.stop[i] > stars.start[i] and not stars.hermite[i]:
            _zoom(work, i, profile)


@routine
def plan_nodes(work: Record, count: int, profile: Record) -> None:
    """Choose a Gauss–Legendre rule for the parallaxes from `first` to `last`; -1 if none.

    The number of nodes follows how far each factor falls towards the ends, and the length of the
    window in the mapped variable. The coefficients were tuned against dense quadrature.
    """
    stars = work.stars
    for i in range(count):
        origin, stretch = stars.origin[i], stars.stretch[i]
        start = asinh((stars.first[i] - origin) / stretch)
        stop = asinh((stars.last[i] - origin) / stretch)
        middle, half = 0.5 * (start + stop), 0.5 * (stop - start)
        # Just inside the ends, since a bounded profile is zero on them.
        low, high = exp(middle - 0.95 * half), exp(middle + 0.95 * half)
        stars.first_inside[i] = larger(origin + 0.5 * stretch * (low - 1 / low), 1e-30)
        stars.last_inside[i] = larger(origin + 0.5 * stretch * (high - 1 / high), 1e-30)
        stars.inner[i] = clip(stars.core[i], stars.first_inside[i], stars.last_inside[i])
        stars.middle[i] = stars.middle[i] if stars.hermite[i] else middle
        stars.half[i] = stars.half[i] if stars.hermite[i] else half
    _log_density_at(work, count, profile, stars.inner)
    for i in range(count):
        stars.inner_density[i] = stars.log_density[i]
    _log_density_at(work, count, profile, stars.first_inside)
    for i in range(count):
        stars.first_fall[i] = larger(stars.inner_density[i] - stars.log_density[i], 0.0)
    _log_density_at(work, count, profile, stars.last_inside)
    margin = 2.0 if profile.shortcut == CAREFUL else 1.0
    fewest = 11.0 if profile.geometry == LOGARITHMIC else 6.6
    for i in range(count):
        first, last, length = stars.first[i], stars.last[i], 2 * stars.half[i]
        fall_first = stars.first_fall[i]
        fall_last = larger(stars.inner_density[i] - stars.log_density[i], 0.0)
        least = _miss(stars, i, first, last)
        # The noise of an interval also bends for a few σ inside each limit.
        bend = 0.4 * smaller((last - first) / stars.sigma[i], 10.0) * (stars.high[i] > stars.low[i])
        miss_first = larger(math.sqrt(larger(_miss(stars, i, first, first) - least, 0.0)), bend)
        miss_last = larger(math.sqrt(larger(_miss(stars, i, last, last) - least, 0.0)), bend)
        fall = math.sqrt(fall_first) + math.sqrt(fall_last)
        peak = math.sqrt(1.3 * (miss_first + miss_last) ** 2 + 1.5 * fall * fall)
        # Far from the core the map squeezes the noise into a wall, where the tail still counts.
        walls = miss_first / (1 + fall_first**2 / 90) + miss_last / (1 + fall_last**2 / 90)
        tails = length * (0.1 + 0.45 * walls + 0.12 * length) + 4 * larger(length - 8.5, 0.0)
        stars.n_nodes[i] = margin * (fewest + peak + tails)
    for i in range(count):
        if not stars.hermite[i]:
            wanted = int(clip(stars.n_nodes[i], 0.0, MAX_NODES))
            stars.rule[i] = LEGENDRE_RULE[wanted] if stars.last[i] > stars.first[i] else -1


@routine
def plan_points(work: Record, count: int, profile: Record) -> None:
    """Choose a rule for each star whose observed parallax is a point."""
    stars = work.stars
    if profile.shortcut != HERMITE:
        for i in range(count):
            stars.hermite[i] = 0
    elif plan_hermite(stars, count, profile.geometry) == 0:
        return
    plan_windows(work, count, profile)
    for i in range(count):
        stars.first[i], stars.last[i] = stars.start[i], stars.stop[i]
    plan_nodes(work, count, profile)
