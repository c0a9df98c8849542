"""King's profile, as a law of distances and as a sphere."""

import math
from typing import Any

from .._compiled import Doubles, exp, inline, larger, log
from ..hyperpriors import Gamma
from .base import OUTSIDE, Prior, Profile, Solid
from .parameters import LOCATION, SCALE, Parameter

TIDAL_RADIUS = Parameter("tidal_radius", lower=1.0, includes_lower=True, default=Gamma(mean=10))


def _formula(xp: Any, x: Any, tidal_radius: Any) -> Any:
    excess = 1 / xp.sqrt(1 + x**2) - 1 / xp.sqrt(1 + tidal_radius**2)
    return xp.where(excess > 0, 2 * xp.log(xp.maximum(excess, 1e-150)), OUTSIDE)


def _log_density(
    count: int,
    x: Doubles,
    impact: Doubles,
    shape: Doubles,
    value: Doubles,
    d_impact: Doubles,
    d_shape: Doubles,
) -> None:
    floor = 1 / math.sqrt(1 + shape[0] ** 2)
    d_floor = -shape[0] * floor**3
    for i in range(count):
        root = math.sqrt(1 + x[i] * x[i])
        inside = 1 - floor * root
        inverse = 1 / (larger(inside, 1e-30) * root)
        value[i] = 2 * log(inside * inside * inverse) if inside > 0 else OUTSIDE
        d_impact[i], d_shape[i] = 0.0, -2 * d_floor * root * root * inverse


def _extent(
    count: int, drop: Doubles, impact: Doubles, shape: Doubles, near: Doubles, far: Doubles
) -> None:
    floor = 1 / math.sqrt(1 + shape[0] ** 2)
    for i in range(count):
        base = 1 + impact[i]
        top = larger(1 / math.sqrt(base) - floor, 0.0)
        level = floor + (top * exp(-0.5 * drop[i]) if drop[i] < 10 else 0.0)
        reach = math.sqrt(larger(1 / (level * level) - base, 0.0))
        near[i], far[i] = -reach, reach


class King(Prior):
    """King's (1962) profile, used as a law for distances.

    King's formula describes a cluster's image, not its depth, so these parameters are not its
    core and tidal radii. `King3D` gives those.

    Parameters
    ----------
    location : optional
        The distance at the peak.
    scale : optional
        The width of the peak along the line of sight. It exceeds the physical core radius.
    tidal_radius : optional
        Where the density reaches zero, in units of ``scale``. Default: 1 plus ``Gamma(mean=10)``.

    Examples
    --------
    >>> import astropy.units as u
    >>> from kalkayotl.hyperpriors import Normal
    >>> from kalkayotl.priors import King
    >>> King(location=Normal(305 * u.pc, 30 * u.pc), tidal_radius=5)
    King(location=Normal(mean=305.0 pc, std=30.0 pc), tidal_radius=5.0)
    """

    name = "king"
    _wording = "the profile of {king}"
    _declared = (LOCATION, SCALE, TIDAL_RADIUS)
    _profile = Profile("king", _formula, _log_density, _extent, edge=lambda radius: radius)
    _shape_sources = ("tidal_radius",)
    _ridge = (0.0, 0.7)

    def __init__(self, location: Any = None, scale: Any = None, tidal_radius: Any = None) -> None:
        super().__init__(location, scale, tidal_radius=tidal_radius)


def _sphere_formula(xp: Any, x: Any, tidal_radius: Any) -> Any:
    z = xp.sqrt(xp.minimum((1 + x**2) / (1 + tidal_radius**2), 1.0))
    density = (xp.arccos(z) / z - xp.sqrt(1 - z**2)) / z**2
    return xp.where(density > 0, xp.log(xp.maximum(density, 1e-300)), OUTSIDE)


@inline
def _angle(sine: float, cosine: float) -> float:
    """An angle of the first quadrant, from the series for the arctangent of a quarter of it."""
    half = sine / (1 + cosine)
    t = half / (1 + math.sqrt(1 + half * half))
    s = t * t
    tail = 1 / 13 - s * (1 / 15 - s * (1 / 17 - s * (1 / 19 - s * (1 / 21 - s / 26))))
    return (
        4
        * t
        * (1 - s * (1 / 3 - s * (1 / 5 - s * (1 / 7 - s * (1 / 9 - s * (1 / 11 - s * tail))))))
    )


def _sphere_log_density(
    count: int,
    x: Doubles,
    impact: Doubles,
    shape: Doubles,
    value: Doubles,
    d_impact: Doubles,
    d_shape: Doubles,
) -> None:
    inverse_outer = 1 / (1 + shape[0] ** 2)
    d_outer = -2 * shape[0] * inverse_outer
    for i in range(count):
        base = 1 + x[i] * x[i] + impact[i]
        z2 = base * inverse_outer
        sine2 = larger(1 - z2, 1e-30)
        sine, z = math.sqrt(sine2), math.sqrt(z2)
        # At the edge the two terms cancel, and their series takes over.
        near_edge = sine * sine2 * (2 / 3 + sine2 * (1 / 5 + sine2 * 3 / 28))
        core = near_edge if sine2 < 1e-3 else _angle(sine, z) - sine * z
        value[i] = log(core / (z2 * z)) if z2 < 1 else OUTSIDE
        d_log_z2 = -sine * z / core - 1.5 if z2 < 1 else 0.0
        d_impact[i], d_shape[i] = d_log_z2 / base, d_log_z2 * d_outer


class King3D(Solid):
    """The sphere whose projection on the sky is King's (1962) profile.

    Parameters
    ----------
    location : optional
        The distance of the centre.
    scale : optional
        The core radius.
    tidal_radius : optional
        The edge, in units of ``scale``. Default: 1 plus ``Gamma(mean=10)``.
    center : `~astropy.coordinates.SkyCoord`, optional
        The direction of the centre, which is otherwise inferred.

    Examples
    --------
    >>> from kalkayotl.priors import King3D
    >>> King3D(tidal_radius=10)
    King3D(tidal_radius=10.0)
    """

    name = "king3d"
    _wording = "a King sphere {king:()}"
    _declared = (LOCATION, SCALE, TIDAL_RADIUS)
    _profile = Profile(
        "king3d", _sphere_formula, _sphere_log_density, _extent, edge=lambda radius: radius
    )
    _shape_sources = ("tidal_radius",)

    def __init__(
        self,
        location: Any = None,
        scale: Any = None,
        tidal_radius: Any = None,
        *,
        center: Any = None,
    ) -> None:
        super().__init__(location, scale, center=center, tidal_radius=tidal_radius)
