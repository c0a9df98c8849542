"""Plummer's sphere, and the robust family that is built on it."""

import math

from .._compiled import Doubles, exp, smaller
from ..hyperpriors import LogitNormal, LogNormal
from .base import Solid
from .eff import eff_formula, eff_log_density
from .profile import PLUMMER, Profile


def _extent(
    count: int, drop: Doubles, impact: Doubles, shape: Doubles, near: Doubles, far: Doubles
) -> None:
    # Through a solid body the volume element slows the fall of the mass to x⁻².
    for i in range(count):
        growth = 0.45 * drop[i] if drop[i] < 10 else drop[i] - 5.5
        reach = math.sqrt((1 + impact[i]) * (exp(smaller(growth, 100.0)) - 1))
        near[i], far[i] = -reach, reach


PLUMMER_SPHERE = Profile("plummer3d", eff_formula, eff_log_density, _extent, shortcut=PLUMMER)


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
