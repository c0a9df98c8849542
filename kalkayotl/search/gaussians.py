"""The density of the stars' parallaxes and proper motions under a sum of Gaussians, compiled.

Each Gaussian is convolved with the star's own errors, and normalised within the list's limits.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._compiled import clip, exp, inline, kernel, log, normal_below
from .._typing import Floats, Integers
from .stars import LEAST_KEPT, Stars

#: This many stars' values stay in the processor's cache while every Gaussian is added.
_BLOCK = 256


class Gaussians(NamedTuple):
    """The first axis of each array runs over the Gaussians."""

    #: The share of the stars of each grade.
    shares: Floats
    #: The mean, less the stars' own expected values; and the intrinsic covariance.
    means: Floats
    shapes: Floats
    #: The factors on the covariance of the errors, and on the variance of the depth.
    noise_factors: Floats
    depth_factors: Floats

    def log_density(self, stars: Stars, expected: Floats, depth2: Floats) -> Floats:
        """A star's `expected` values scale together, with the relative variance `depth2`."""
        found = np.empty(len(stars))
        by_star = stars.values, stars.noise, stars.limits, stars.has_motion, expected, depth2
        # One type for each argument, so that the kernel is compiled only once.
        arrays: list[Any] = [np.ascontiguousarray(each, float) for each in (*self, *by_star)]
        arrays += [np.array(each, np.int64) for each in (stars.grade, stars.cut_axes)]
        _log_density(*arrays, found=found)  # type: ignore[misc]
        return found


@inline
def _normal(
    xx: float, yy: float, zz: float, xy: float, xz: float, yz: float, x: float, y: float, z: float
) -> float:
    """The density at an offset (x, y, z), given the covariance. Its cofactors give the inverse."""
    a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    form = a * x * x + (xx * zz - xz * xz) * y * y + (xx * yy - xy * xy) * z * z
    form += 2 * (x * (b * y + c * z) + (xy * xz - xx * yz) * y * z)
    inverse = 1 / (xx * a + xy * b + xz * c)
    return math.sqrt(inverse / (2 * math.pi) ** 3) * exp(-0.5 * form * inverse)


@kernel
def _log_density(
    shares: Floats,
    means: Floats,
    shapes: Floats,
    noise_factors: Floats,
    depth_factors: Floats,
    values: Floats,
    noise: Floats,
    limits: Floats,
    has_motion: Floats,
    expected: Floats,
    depth2: Floats,
    grade: Integers,
    cut_axes: Integers,
    found: Floats,
) -> None:
    total, part, factor = np.empty(_BLOCK), np.empty(_BLOCK), np.empty((3, _BLOCK))
    for start in range(0, len(found), _BLOCK):
        first, count = np.uint64(start), np.uint64(min(_BLOCK, len(found) - start))
        for j in range(count):
            total[j] = 0.0
        for k in range(len(means)):
            mean, shape, own, deep = means[k], shapes[k], noise_factors[k], depth_factors[k]
            for j in range(count):
                part[j] = shares[k, np.uint64(grade[first + j])]
                # The error that stands for a missing motion is not scaled.
                factor[0, j] = own
                factor[1, j] = factor[2, j] = 1 + (own - 1) * has_motion[first + j]
            for axis in cut_axes:
                for j in range(count):
                    i = first + j
                    variance = factor[axis, j] * noise[axis, axis, i] + shape[axis, axis]
                    scale = 1 / math.sqrt(variance + deep * depth2[i] * expected[axis, i] ** 2)
                    centre = expected[axis, i] + mean[axis]
                    low = clip((limits[0, axis, i] - centre) * scale, -30.0, 30.0)
                    high = clip((limits[1, axis, i] - centre) * scale, -30.0, 30.0)
                    part[j] /= normal_below(high) - normal_below(low) + LEAST_KEPT
            for j in range(count):
                i = first + j
                x, y, z = expected[0, i], expected[1, i], expected[2, i]
                depth, other = deep * depth2[i], factor[1, j]
                total[j] += part[j] * _normal(
                    own * noise[0, 0, i] + shape[0, 0] + depth * x * x,
                    other * noise[1, 1, i] + shape[1, 1] + depth * y * y,
                    other * noise[2, 2, i] + shape[2, 2] + depth * z * z,
                    other * noise[0, 1, i] + shape[0, 1] + depth * x * y,
                    other * noise[0, 2, i] + shape[0, 2] + depth * x * z,
                    other * noise[1, 2, i] + shape[1, 2] + depth * y * z,
                    values[0, i] - x - mean[0],
                    values[1, i] - y - mean[1],
                    values[2, i] - z - mean[2],
                )
        for j in range(count):
            found[first + j] = log(total[j])
