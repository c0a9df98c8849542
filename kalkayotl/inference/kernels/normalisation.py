"""The integral of a profile over all that it may cover."""

import math

from ..._compiled import as_bool, asinh, call_back, exp, larger, log, routine
from ..._typing import Floats
from .model import FLAT_SIGMA
from .quadrature import integrate
from .rules import LEGENDRE_RULE, NODES, STARTS, WEIGHTS
from .solid import BODY_SIZE, add_sightline_gradient, load_sightlines
from .workspace import BATCH, NOTHING, SOLID, Record

_SIZE = 48
_START = int(STARTS[LEGENDRE_RULE[_SIZE]])
LOG_FLAT_NOISE = -math.log(FLAT_SIGMA * math.sqrt(2 * math.pi))


@routine
def profile_mass(work: Record, profile: Record, lower: float) -> tuple[float, float, float]:
    """The log of the mass above x = `lower`, and its derivatives by `lower` and by the shape.

    For a solid body it is the mass of the whole sphere.
    """
    stars, nodes = work.stars, work.nodes
    stars.drop[0], stars.impact[0] = 30.0, 0.0
    arrays = (stars.drop, stars.impact, stars.shape, stars.near, stars.far, stars.spare)
    call_back(profile.extent, 1, arrays)
    start = larger(stars.near[0], lower)
    for side in range(2):
        half = 0.5 * asinh(stars.far[0] if side else start)
        for k in range(_SIZE):
            grown = exp(half * (1 + NODES[_START + k]))
            n = side * _SIZE + k
            nodes.x[n], nodes.impact[n] = 0.5 * (grown - 1 / grown), 0.0
            nodes.weight[n] = 0.5 * abs(half) * WEIGHTS[_START + k] * (grown + 1 / grown)
    nodes.x[2 * _SIZE], nodes.impact[2 * _SIZE] = start, 0.0
    arrays = (nodes.x, nodes.impact, stars.shape, nodes.log_density, nodes.d_impact, nodes.d_shape)
    call_back(profile.log_density, 2 * _SIZE + 1, arrays)
    for n in range(2 * _SIZE):
        volume = 2 * math.pi * nodes.x[n] ** 2 if profile.geometry == SOLID else 1.0
        nodes.weight[n] *= volume * exp(nodes.log_density[n])
    total = d_shape = 0.0
    for n in range(2 * _SIZE):
        total += nodes.weight[n]
        d_shape += nodes.weight[n] * nodes.d_shape[n]
    at_edge = exp(nodes.log_density[2 * _SIZE]) if start == lower else 0.0
    return log(total), -at_edge / total, d_shape / total


@routine
def load_flat_noise(stars: Record, count: int) -> None:
    for i in range(count):
        stars.low[i] = stars.high[i] = 0.0
        stars.sigma[i], stars.negligible[i] = FLAT_SIGMA, NOTHING


@routine
def cone_mass(
    work: Record, profile: Record, cone: Floats, body: Floats, term: Record, d_body: Floats
) -> tuple[float, float]:
    """The log of a solid body's mass within a cone, and its derivative by the shape.

    `d_body` receives the derivatives by the body.
    """
    stars = work.stars
    total = d_shape = 0.0
    for start in range(0, cone.shape[1], BATCH):
        count = min(BATCH, cone.shape[1] - start)
        load_flat_noise(stars, count)
        load_sightlines(stars, cone, start, count, body)
        integrate(work, count, profile, as_bool(False), term)
        for i in range(count):
            mass = stars.width[i] * exp(term.value[i] - LOG_FLAT_NOISE + cone[3, start + i])
            term.share[i] = mass
            total += mass
            d_shape += mass * term.d_shape[i]
        add_sightline_gradient(work, term, cone, start, count, body, d_body)
    for entry in range(BODY_SIZE):
        d_body[entry] /= total
    return log(total), d_shape / total
