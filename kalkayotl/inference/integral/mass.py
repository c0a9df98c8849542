"""The integral of a profile over all that it may cover."""

import math

from ..._compiled import Record, asinh, exp, larger, log, routine
from ..._typing import Floats
from ...priors.profile import MAX_SHAPES
from .calls import density_at_nodes, extent_at_stars
from .geometry import SOLID
from .records import LEGENDRE_RULE, NODES, STARTS, WEIGHTS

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
