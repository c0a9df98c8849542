"""An ellipsoid with the tails of Student's t."""

import math
from typing import Any

from .._compiled import Doubles, exp, log, smaller
from ..hyperpriors import Gamma
from .base import Profile, Triaxial
from .parameters import LOCATION, SCALE, Parameter


def _formula(xp: Any, x: Any, degrees: Any) -> Any:
    return -0.5 * (degrees + 3) * xp.log1p(x**2 / degrees)


def _log_density(
    count: int,
    x: Doubles,
    impact: Doubles,
    shape: Doubles,
    value: Doubles,
    d_impact: Doubles,
    d_shape: Doubles,
) -> None:
    inverse, power = 1 / shape[0], 0.5 * (shape[0] + 3)
    for i in range(count):
        square = (x[i] * x[i] + impact[i]) * inverse
        logarithm, slope = log(1 + square), power * inverse / (1 + square)
        value[i], d_impact[i] = -power * logarithm, -slope
        d_shape[i] = slope * square - 0.5 * logarithm


def _extent(
    count: int, drop: Doubles, impact: Doubles, shape: Doubles, near: Doubles, far: Doubles
) -> None:
    # Far out, the volume element slows the fall of the mass by three powers of x.
    for i in range(count):
        near_core = smaller(drop[i], 4.0)
        growth = 2 * (near_core / (shape[0] + 2) + (drop[i] - near_core) / shape[0])
        reach = math.sqrt((shape[0] + impact[i]) * (exp(smaller(growth, 100.0)) - 1))
        near[i], far[i] = -reach, reach


class Student3D(Triaxial):
    """An ellipsoid whose density falls as Student's t does, with an inferred index.

    At the radius x, in units of the axes, the density is proportional to (1 + x²/ν) to the power
    -(ν + 3)/2. With ν = 2 that is Plummer's law, and with a large ν it is an `Ellipsoid`.

    Parameters
    ----------
    location, scale : optional
        The distance of the centre, and the geometric mean of the axes.
    degrees_of_freedom : optional
        The index ν, at least 1. Default: 1 plus ``Gamma(mean=6)``.
    center, axis_ratios : optional
        As for `Ellipsoid`.

    Examples
    --------
    >>> from kalkayotl.priors import Student3D
    >>> Student3D(degrees_of_freedom=3)
    Student3D(degrees_of_freedom=3.0)
    """

    name = "student3d"
    _wording = "a triaxial Student's t distribution"
    _descriptions = {
        "degrees_of_freedom": "Degrees of freedom of the Student-t profile",
    }
    _declared = (
        LOCATION,
        SCALE,
        Parameter("degrees_of_freedom", lower=1.0, includes_lower=True, default=Gamma(mean=6)),
    )
    _profile = Profile("student3d", _formula, _log_density, _extent)
    _allows_outliers = True
    _shape_sources = ("degrees_of_freedom",)

    def __init__(
        self,
        location: Any = None,
        scale: Any = None,
        degrees_of_freedom: Any = None,
        *,
        center: Any = None,
        axis_ratios: Any = None,
    ) -> None:
        super().__init__(
            location, scale, axis_ratios, center=center, degrees_of_freedom=degrees_of_freedom
        )
