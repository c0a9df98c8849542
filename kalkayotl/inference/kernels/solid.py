"""Lines of sight through a three-dimensional cluster.

A `body` holds the centre c and the precision matrix P (xx, yy, zz, xy, xz, yz). The density is a
function of (r - c)ᵀ P (r - c). Along the direction n that is ((d - centre) / width)² + impact.
"""

import math

import numpy as np

from ..._compiled import inline, routine
from ..._typing import Floats
from .model import COMPONENTS, EAST, FRACTION, NORTH, STRETCH
from .workspace import BATCH, Record

BODY_SIZE = 9
Symmetric = tuple[float, float, float, float, float, float]


@inline
def _product(a: Symmetric, b: Symmetric, factor: float, identity: float) -> Symmetric:
    """factor·ab + identity·1, for matrices that commute."""
    return (
        factor * (a[0] * b[0] + a[3] * b[3] + a[4] * b[4]) + identity,
        factor * (a[3] * b[3] + a[1] * b[1] + a[5] * b[5]) + identity,
        factor * (a[4] * b[4] + a[5] * b[5] + a[2] * b[2]) + identity,
        factor * (a[0] * b[3] + a[3] * b[1] + a[4] * b[5]),
        factor * (a[0] * b[4] + a[3] * b[5] + a[4] * b[2]),
        factor * (a[3] * b[4] + a[1] * b[5] + a[5] * b[2]),
    )


@inline
def centre_direction(values: Floats) -> tuple[float, float, float]:
    east, north = math.radians(values[EAST]), math.radians(values[NORTH])
    norm = 1 / math.sqrt(1 + east * east + north * north)
    return east * norm, north * norm, norm


@routine
def fill_body(values: Floats, body: Floats) -> None:
    direction = centre_direction(values)
    for axis in range(3):
        body[axis] = values[COMPONENTS] * direction[axis]
    # P = exp(-2S) / scale², where the STRETCH values are S in an orthonormal basis.
    flat, long = values[STRETCH] / math.sqrt(2), values[STRETCH + 1] / math.sqrt(6)
    xy, xz, yz = values[STRETCH + 2], values[STRETCH + 3], values[STRETCH + 4]
    root = math.sqrt(0.5)
    stretch = (flat - long, -flat - long, 2 * long, xy * root, xz * root, yz * root)
    power = (1.0, 1.0, 1.0, 0.0, 0.0, 0.0)
    for order in range(7, 0, -1):
        power = _product(stretch, power, -2 / (64 * order), 1.0)
    for _ in range(6):
        power = _product(power, power, 1.0, 0.0)
    for entry in range(6):
        body[3 + entry] = power[entry] / values[COMPONENTS + 1] ** 2


@routine
def add_body_gradient(values: Floats, d_body: Floats, d_values: Floats) -> None:
    """Carry a gradient from the body back to the values, by central differences."""
    moved, above, below = values.copy(), np.empty(BODY_SIZE), np.empty(BODY_SIZE)
    for slot in range(EAST, COMPONENTS + 2):
        if FRACTION <= slot < COMPONENTS:
            continue
        step = 1e-5 * (values[slot] if slot >= COMPONENTS else 1.0)
        moved[slot] = values[slot] + step
        fill_body(moved, above)
        moved[slot] = values[slot] - step
        fill_body(moved, below)
        moved[slot] = values[slot]
        for entry in range(BODY_SIZE):
            d_values[slot] += d_body[entry] * (above[entry] - below[entry]) / (2 * step)


@inline
def _apply(p: Symmetric, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        p[0] * x + p[3] * y + p[4] * z,
        p[3] * x + p[1] * y + p[5] * z,
        p[4] * x + p[5] * y + p[2] * z,
    )


@routine
def load_sightlines(stars: Record, direction: Floats, start: int, count: int, body: Floats) -> None:
    cx, cy, cz = body[0], body[1], body[2]
    precision = (body[3], body[4], body[5], body[6], body[7], body[8])
    east, north, outward = direction[0, start:], direction[1, start:], direction[2, start:]
    for i in range(count):
        x, y, z = east[i], north[i], outward[i]
        px, py, pz = _apply(precision, x, y, z)
        width2 = 1 / (px * x + py * y + pz * z)
        centre = (px * cx + py * cy + pz * cz) * width2
        dx, dy, dz = cx - centre * x, cy - centre * y, cz - centre * z
        qx, qy, qz = _apply(precision, dx, dy, dz)
        stars.centre[i], stars.width[i] = centre, math.sqrt(width2)
        stars.impact[i] = qx * dx + qy * dy + qz * dz


@routine
def add_sightline_gradient(
    work: Record,
    term: Record,
    direction: Floats,
    start: int,
    count: int,
    body: Floats,
    d_body: Floats,
) -> None:
    """Add the gradient of the sum of share·(value + ln width) to `d_body`."""
    cx, cy, cz = body[0], body[1], body[2]
    precision = (body[3], body[4], body[5], body[6], body[7], body[8])
    east, north, outward = direction[0, start:], direction[1, start:], direction[2, start:]
    by_star = work.body_gradient
    for i in range(min(count, BATCH)):
        x, y, z = east[i], north[i], outward[i]
        px, py, pz = _apply(precision, x, y, z)
        width2 = 1 / (px * x + py * y + pz * z)
        centre = (px * cx + py * cy + pz * cz) * width2
        dx, dy, dz = cx - centre * x, cy - centre * y, cz - centre * z
        qx, qy, qz = _apply(precision, dx, dy, dz)
        along = term.share[i] * term.d_centre[i] * width2
        across = term.share[i] * term.d_impact[i]
        wide = -0.5 * term.share[i] * width2 * (term.d_width[i] * math.sqrt(width2) + 1)
        by_star[0, i] = along * px + 2 * across * qx
        by_star[1, i] = along * py + 2 * across * qy
        by_star[2, i] = along * pz + 2 * across * qz
        by_star[3, i] = along * x * dx + across * dx * dx + wide * x * x
        by_star[4, i] = along * y * dy + across * dy * dy + wide * y * y
        by_star[5, i] = along * z * dz + across * dz * dz + wide * z * z
        by_star[6, i] = along * (x * dy + y * dx) + 2 * (across * dx * dy + wide * x * y)
        by_star[7, i] = along * (x * dz + z * dx) + 2 * (across * dx * dz + wide * x * z)
        by_star[8, i] = along * (y * dz + z * dy) + 2 * (across * dy * dz + wide * y * z)
    for i in range(count):
        for entry in range(BODY_SIZE):
            d_body[entry] += by_star[entry, i]
