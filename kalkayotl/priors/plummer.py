"""The families with Plummer's power law: Elson, Fall & Freeman's, the sphere and the robust one."""

import math
from typing import Any

from .._compiled import Doubles, exp, log, smaller
from ..hyperpriors import Gamma, LogitNormal, LogNormal
from .base import PLUMMER, Prior, Profile, Solid
from .parameters import LOCATION, SCALE, Parameter


def _formula(xp: Any, x: Any, gamma: Any) -> Any:
    return -gamma * xp.log1p(x**2)


def _log_density(
    count: int,
    x: Doubles,
    impact: Doubles,
    shape: Doubles,
    value: Doubles,
    d_impact: Doubles,
    d_shape: Doubles,
) -> None:
    gamma = shape[0]
    for i in range(count):
        base = 1 + x[i] * x[i] + impact[i]
        logarithm = log(base)
        value[i], d_impact[i], d_shape[i] = -gamma * logarithm, -gamma / base, -logarithm


def _eff_extent(
    count: int, drop: Doubles, impact: Doubles, shape: Doubles, near: Doubles, far: Doubles
) -> None:
    # The mass beyond x falls one power of x more slowly than the density.
    rate = 1 / (shape[0] - 0.5)
    for i in range(count):
        reach = math.sqrt(exp(smaller(drop[i] * rate, 100.0)) - 1)
        near[i], far[i] = -reach, reach


class EFF(Prior):
    """The profile of Elson, Fall & Freeman (1987), used as a law for distances.

    The density is proportional to (1 + x²) to the power ``-gamma``, where x is the offset from
    ``location`` in units of ``scale``.

    Parameters
    ----------
    location : optional
        The distance at the peak.
    scale : optional
        The width of the peak along the line of sight.
    gamma : optional
        The slope. The literature writes the power as -γ/2, so this is half of its γ. Default: 1
        plus ``Gamma(mean=2)``.

    Examples
    --------
    >>> from kalkayotl.priors import EFF
    >>> EFF(gamma=3)
    EFF(gamma=3.0)
    """

    name = "eff"
    _wording = "the profile of {eff}"
    _descriptions = {
        "gamma": "Slope of the EFF profile",
    }
    _declared = (
        LOCATION,
        SCALE,
        Parameter("gamma", lower=1.0, includes_lower=True, default=Gamma(mean=2)),
    )
    _profile = Profile("eff", _formula, _log_density, _eff_extent)
    _shape_sources = ("gamma",)
    _ridge = (0.5, -0.5)

    def __init__(self, location: Any = None, scale: Any = None, gamma: Any = None) -> None:
        super().__init__(location, scale, gamma=gamma)


class _FixedSlope(EFF):
    _gamma: float

    def __init__(self, location: Any = None, scale: Any = None) -> None:
        super().__init__(location, scale, self._gamma)

    def _arguments(self) -> dict[str, Any]:
        return {name: self._values[name] for name in ("location", "scale")}


class Cauchy(_FixedSlope):
    """`EFF` with ``gamma`` fixed at 1.

    Parameters
    ----------
    location, scale : optional
        The distance at the peak, and the half-width at half of its height.

    Examples
    --------
    >>> from kalkayotl.priors import Cauchy
    >>> Cauchy().parameters["gamma"]
    1.0
    """

    name = "cauchy"
    _wording = "a Cauchy distribution"
    _gamma = 1.0


class Plummer(_FixedSlope):
    """`EFF` with ``gamma`` fixed at 5/2.

    Parameters
    ----------
    location : optional
        The distance at the peak.
    scale : optional
        The width of the peak along the line of sight. It is not the Plummer radius, but about 1.8
        times that. `Robust` and `Plummer3D` give the radius.

    Examples
    --------
    >>> from kalkayotl.priors import Plummer
    >>> Plummer().parameters["gamma"]
    2.5
    """

    name = "plummer"
    _wording = "the profile of {plummer}"
    _gamma = 2.5


def _sphere_extent(
    count: int, drop: Doubles, impact: Doubles, shape: Doubles, near: Doubles, far: Doubles
) -> None:
    # Through a solid body the volume element slows the fall of the mass to x⁻².
    for i in range(count):
        growth = 0.45 * drop[i] if drop[i] < 10 else drop[i] - 5.5
        reach = math.sqrt((1 + impact[i]) * (exp(smaller(growth, 100.0)) - 1))
        near[i], far[i] = -reach, reach


PLUMMER_SPHERE = Profile("plummer3d", _formula, _log_density, _sphere_extent, shortcut=PLUMMER)


class Plummer3D(Solid):
    """Plummer's (1911) sphere, with a density proportional to (1 + r²/scale²) to the power -5/2.

    Parameters
    ----------
    location : optional
        The distance of the centre.
    scale : optional
        The Plummer radius, which holds half of the stars as seen on the sky.
    center : `~astropy.coordinates.SkyCoord`, optional
        The direction of the centre, which is otherwise inferred.

    Examples
    --------
    >>> import astropy.units as u
    >>> from kalkayotl.priors import Plummer3D
    >>> Plummer3D(scale=3 * u.pc)
    Plummer3D(scale=3.0 pc)
    """

    name = "plummer3d"
    _wording = "a Plummer sphere {plummer:()}"
    _profile = PLUMMER_SPHERE
    _shape_sources = (2.5,)


#: The hyper-priors that the robust family brings with it.
ROBUST_FIELD_FRACTION = LogitNormal(-2.0, 2.0)
ROBUST_ERROR_SCALE = LogNormal(1.105, 0.2)


class Robust(Solid):
    """A Plummer sphere seen along each star's own line of sight, for lists as people have them.

    It describes each star's distance given its direction, so the list need not be complete on
    the sky, and outer stars have a wider range of depth. Unless you set them yourself, it also
    turns on field stars, `ErrorTails`, and an inferred factor on the errors.

    Parameters
    ----------
    location : optional
        The distance of the centre.
    scale : optional
        The Plummer radius. Default: log-normal round the stars' median radius on the sky, which
        thus supplies the depth where parallaxes cannot resolve it.
    center : `~astropy.coordinates.SkyCoord`, optional
        The direction of the centre. By default it is taken from the stars' positions.

    Examples
    --------
    >>> import astropy.units as u
    >>> from kalkayotl.priors import Robust
    >>> Robust(scale=3 * u.pc)
    Robust(scale=3.0 pc)
    """

    name = "robust"
    _wording = "a Plummer sphere {plummer:()}, normalised along each star's line of sight"
    three_dimensional, _is_robust = False, True
    _profile = PLUMMER_SPHERE
    _shape_sources = (2.5,)
