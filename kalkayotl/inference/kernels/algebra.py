"""Three-vectors and symmetric matrices as tuples, which the compiler keeps in registers."""

import math

from ..._compiled import inline, routine
from ..._typing import Floats

Vector = tuple[float, float, float]
#: The entries xx, yy, zz, xy, xz, yz.
Symmetric = tuple[float, float, float, float, float, float]


@inline
def vector_at(rows: Floats, i: int) -> Vector:
    return rows[0, i], rows[1, i], rows[2, i]


@inline
def symmetric_at(rows: Floats, i: int) -> Symmetric:
    return rows[0, i], rows[1, i], rows[2, i], rows[3, i], rows[4, i], rows[5, i]


@inline
def put_vector(rows: Floats, i: int, a: Vector) -> None:
    rows[0, i], rows[1, i], rows[2, i] = a


@inline
def put_symmetric(rows: Floats, i: int, m: Symmetric) -> None:
    rows[0, i], rows[1, i], rows[2, i], rows[3, i], rows[4, i], rows[5, i] = m


@inline
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def combine(x: float, a: Vector, y: float, b: Vector) -> Vector:
    """x·a + y·b."""
    return x * a[0] + y * b[0], x * a[1] + y * b[1], x * a[2] + y * b[2]


@inline
def apply(m: Symmetric, a: Vector) -> Vector:
    return (
        m[0] * a[0] + m[3] * a[1] + m[4] * a[2],
        m[3] * a[0] + m[1] * a[1] + m[5] * a[2],
        m[4] * a[0] + m[5] * a[1] + m[2] * a[2],
    )


@inline
def add_form(m: Symmetric, a: Vector, b: Vector) -> Symmetric:
    """`m` plus the derivatives of aᵀMb by the six entries of a symmetric M."""
    return (
        m[0] + a[0] * b[0],
        m[1] + a[1] * b[1],
        m[2] + a[2] * b[2],
        m[3] + a[0] * b[1] + a[1] * b[0],
        m[4] + a[0] * b[2] + a[2] * b[0],
        m[5] + a[1] * b[2] + a[2] * b[1],
    )


@inline
def invert(m: Symmetric) -> tuple[Symmetric, float]:
    """The inverse, and its determinant."""
    xx, xy, xz = m[1] * m[2] - m[5] * m[5], m[4] * m[5] - m[3] * m[2], m[3] * m[5] - m[4] * m[1]
    yy, zz, yz = m[0] * m[2] - m[4] * m[4], m[0] * m[1] - m[3] * m[3], m[3] * m[4] - m[0] * m[5]
    scale = 1 / (m[0] * xx + m[3] * xy + m[4] * xz)
    return (xx * scale, yy * scale, zz * scale, xy * scale, xz * scale, yz * scale), scale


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
def centre_direction(offset: Floats) -> Vector:
    """The unit vector at an offset east and north on the tangent plane, in degrees."""
    east, north = math.radians(offset[0]), math.radians(offset[1])
    norm = 1 / math.sqrt(1 + east * east + north * north)
    return east * norm, north * norm, norm


@inline
def add_centre_gradient(
    offset: Floats, distance: float, d_centre: Vector, d_offset: Floats
) -> float:
    """Carry a gradient back from distance·`centre_direction`; returns that by the distance."""
    direction = centre_direction(offset)
    along = dot(d_centre, direction)
    for axis in range(2):
        across = d_centre[axis] - along * direction[axis]
        d_offset[axis] += math.radians(distance * direction[2] * across)
    return along


@routine
def axes_power(log_shape: Floats, power: float) -> Symmetric:
    """exp(power·S), for the traceless S with these five components in an orthonormal basis."""
    flat, long, root = log_shape[0] / math.sqrt(2), log_shape[1] / math.sqrt(6), math.sqrt(0.5)
    xy, xz, yz = log_shape[2] * root, log_shape[3] * root, log_shape[4] * root
    result = (1.0, 1.0, 1.0, 0.0, 0.0, 0.0)
    if flat == 0 and long == 0 and xy == 0 and xz == 0 and yz == 0:
        return result
    for order in range(7, 0, -1):
        step = power / (64 * order)
        result = _product((flat - long, -flat - long, 2 * long, xy, xz, yz), result, step, 1.0)
    for _ in range(6):
        result = _product(result, result, 1.0, 0.0)
    return result


@routine
def add_axes_gradient(
    log_shape: Floats, power: float, d_matrix: Symmetric, factor: float, d_log_shape: Floats
) -> None:
    """Carry a gradient back through factor·`axes_power`, by central differences."""
    moved = log_shape.copy()
    for n in range(5):
        moved[n] = log_shape[n] + 1e-5
        above = axes_power(moved, power)
        moved[n] = log_shape[n] - 1e-5
        below = axes_power(moved, power)
        moved[n] = log_shape[n]
        for entry in range(6):
            d_log_shape[n] += factor * d_matrix[entry] * (above[entry] - below[entry]) / 2e-5
