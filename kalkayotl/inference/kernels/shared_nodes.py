"""A shortcut for stars whose errors exceed the profile's detail: they share one set of nodes.

The profile is then evaluated once for all of them, and nothing needs planning.
"""

import math

from ..._compiled import asinh, call_back, exp, larger, log, routine, smaller
from .rules import LEGENDRE_RULE, NODES, STARTS, WEIGHTS
from .workspace import BATCH, DEPTH, LOGARITHMIC, MAX_NODES, Record

#: A star's mean noise factor must reach this; below it, the profile's cut tails could matter.
_SMALLEST_OVERLAP = 0.01
#: The error that any one node may cause, as a share of the profile's mass.
_NODE_TOLERANCE = 2e-8
#: How many standard deviations of the field, and of each star's noise, the field's nodes cover.
_FIELD_REACH = 5.8
#: With more nodes than this it is quicker to give each star its own.
_MOST_EVEN_NODES = 56


@routine
def _place_nodes(work: Record, profile: Record) -> tuple[int, float, float]:
    """Returns the number of nodes, the profile's mass, and the least σ that they resolve."""
    stars, nodes = work.stars, work.nodes
    centre, width = stars.centre[0], stars.width[0]
    stars.drop[0], stars.drop[1], stars.spare[0], stars.spare[1] = 0.5, DEPTH + 3, 0.0, 0.0
    call_back(
        profile.extent,
        2,
        (stars.drop, stars.spare, stars.shape, stars.near, stars.far, stars.spare2),
    )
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
        nodes.log_noise[k] = 0.5 * stretch * (grown + 1 / grown) * half * WEIGHTS[first + k]
        nodes.x[k], nodes.impact[k] = (1000 / nodes.parallax[k] - centre) / width, 0.0
    arrays = (nodes.x, nodes.impact, stars.shape, nodes.log_density, nodes.d_impact, nodes.d_shape)
    call_back(profile.log_density, size, arrays)
    mass = least2 = 0.0
    for k in range(size):
        nodes.rate[k] = -1e-3 * nodes.parallax[k] ** 2
        nodes.weight[k] = -exp(nodes.log_density[k]) * nodes.log_noise[k] / (nodes.rate[k] * width)
        mass += nodes.weight[k]
    for k in range(size):
        # Nodes a step h apart integrate a Gaussian with the error exp(-2π²σ²/h²).
        needed = log(nodes.weight[k] / (mass * _NODE_TOLERANCE)) / (2 * math.pi**2)
        least2 = larger(least2, needed * nodes.log_noise[k] ** 2)
    return size, mass, math.sqrt(least2)


@routine
def _place_field_nodes(work: Record, count: int) -> tuple[int, float, float]:
    """The same for a log-normal: the trapezoid rule in t, for a parallax of unit·ln(1 + eᵗ).

    The nodes are then even in the parallax where the noise is the sharper factor, and even in
    its logarithm where the profile is.
    """
    stars, nodes = work.stars, work.nodes
    centre, width = stars.centre[0], stars.width[0]
    bottom, top, spacing = 1000 * exp(-centre - _FIELD_REACH * width), 0.0, stars.sigma[0]
    for i in range(count):
        top = larger(top, stars.low[i] + _FIELD_REACH * stars.sigma[i])
        spacing = smaller(spacing, stars.sigma[i])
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
        nodes.x[k], nodes.parallax[k], nodes.rate[k], nodes.d_shape[k] = x, parallax, -parallax, 0.0
        nodes.weight[k] = exp(-0.5 * x * x) * spacing * grown / ((1 + grown) * parallax * width)
    return size, math.sqrt(2 * math.pi), 0.999 * spacing


@routine
def integrate_shared(work: Record, count: int, profile: Record, term: Record) -> int:
    """Fill `term` for the stars that allow it; returns how many do not, listed in `pending`."""
    stars, nodes = work.stars, work.nodes
    if profile.geometry == LOGARITHMIC:
        size, mass, least_sigma = _place_field_nodes(work, count)
    else:
        size, mass, least_sigma = _place_nodes(work, profile)
    resolved = 0
    for i in range(count):
        resolved += stars.sigma[i] > least_sigma
    if resolved < 0.4 * count:
        return count
    sums = work.panel
    for i in range(count):
        stars.spare[i] = 1 / stars.sigma[i]
        sums.value[i] = sums.d_shift[i] = sums.d_variance[i] = 0.0
        sums.d_centre[i] = sums.d_width[i] = sums.d_shape[i] = 0.0
    for k in range(size):
        parallax, weight, rate = nodes.parallax[k], nodes.weight[k], nodes.rate[k]
        moment, d_shape = rate * nodes.x[k], nodes.d_shape[k]
        for i in range(min(count, BATCH)):
            z = (stars.low[i] - parallax) * stars.spare[i]
            part = weight * exp(larger(-0.5 * z * z, -200.0))
            sums.value[i] += part
            sums.d_shift[i] += part * z
            sums.d_variance[i] += part * z * z
            sums.d_centre[i] += part * z * rate
            sums.d_width[i] += part * z * moment
            sums.d_shape[i] += part * d_shape
    for i in range(count):
        inverse = 1 / sums.value[i]
        per_sigma = inverse * stars.spare[i]
        term.value[i] = log(sums.value[i] * stars.spare[i] / math.sqrt(2 * math.pi))
        term.d_shift[i], term.d_centre[i] = (
            sums.d_shift[i] * per_sigma,
            sums.d_centre[i] * per_sigma,
        )
        term.d_variance[i] = 0.5 * (sums.d_variance[i] * inverse - 1) * stars.spare[i] ** 2
        term.d_width[i], term.d_shape[i] = sums.d_width[i] * per_sigma, sums.d_shape[i] * inverse
        term.d_impact[i] = 0.0
    pending = 0
    for i in range(count):
        if stars.sigma[i] <= least_sigma or sums.value[i] < _SMALLEST_OVERLAP * mass:
            stars.pending[pending] = i
            pending += 1
    return pending
