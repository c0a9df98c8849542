"""The Gaussian families: a law of distances, a sphere, an ellipsoid, and a core with a halo."""

import math
from typing import Any

from .._compiled import Doubles
from ..hyperpriors import Beta, LogNormal
from .base import HERMITE, Prior, Profile, Solid, Triaxial
from .parameters import LOCATION, SCALE, Factor, Parameter


def _formula(xp: Any, x: Any) -> Any:
    return -0.5 * x**2


def _log_density(
    count: int,
    x: Doubles,
    impact: Doubles,
    shape: Doubles,
    value: Doubles,
    d_impact: Doubles,
    d_shape: Doubles,
) -> None:
    for i in range(count):
        value[i] = -0.5 * (x[i] * x[i] + impact[i])
        d_impact[i], d_shape[i] = -0.5, 0.0


def _extent(
    count: int, drop: Doubles, impact: Doubles, shape: Doubles, near: Doubles, far: Doubles
) -> None:
    for i in range(count):
        reach = math.sqrt(2 * drop[i])
        near[i], far[i] = -reach, reach


NORMAL = Profile("normal", _formula, _log_density, _extent, shortcut=HERMITE, n_shapes=0)


class Gaussian(Prior):
    """Normal distances.

    Parameters
    ----------
    location, scale : optional
        The mean and the standard deviation of the stars' distances.

    Examples
    --------
    >>> import astropy.units as u
    >>> from kalkayotl.priors import Gaussian
    >>> Gaussian(scale=5 * u.pc)  # only the location is inferred
    Gaussian(scale=5.0 pc)
    """

    name = "gaussian"
    _wording = "a Gaussian distribution"
    _profile = NORMAL


class Gaussian3D(Solid):
    """A spherical Gaussian cloud.

    Parameters
    ----------
    location, scale : optional
        The distance of the centre, and the standard deviation along any axis.
    center : `~astropy.coordinates.SkyCoord`, optional
        The direction of the centre, which is otherwise inferred.

    Examples
    --------
    >>> import astropy.units as u
    >>> from kalkayotl.priors import Gaussian3D
    >>> Gaussian3D(location=40 * u.pc, scale=8 * u.pc).sample_offsets(10, seed=1).shape
    (10, 3)
    """

    name = "gaussian3d"
    _wording = "a spherical Gaussian"
    _profile = NORMAL


class Ellipsoid(Triaxial):
    """A Gaussian cloud with three free axes and a free orientation.

    Parameters
    ----------
    location, scale : optional
        The distance of the centre, and the geometric mean of the axes' standard deviations.
    center : `~astropy.coordinates.SkyCoord`, optional
        The direction of the centre, which is otherwise inferred.
    axis_ratios : three floats, optional
        Fixes the shape, with the axes towards east, north and away from the observer.

    Examples
    --------
    >>> from kalkayotl.priors import Ellipsoid
    >>> Ellipsoid(axis_ratios=(1, 0.5, 0.5))
    Ellipsoid(axis_ratios=[1.0, 0.5, 0.5])
    """

    name = "ellipsoid"
    _wording = "a triaxial Gaussian"
    _profile = NORMAL

    def __init__(
        self,
        location: Any = None,
        scale: Any = None,
        *,
        center: Any = None,
        axis_ratios: Any = None,
    ) -> None:
        super().__init__(location, scale, axis_ratios, center=center)


HALO_FRACTION = Parameter("halo_fraction", upper=1.0, default=Beta(4, 5))
HALO_SCALE = Factor("halo_scale", lower=1.0, default=LogNormal(2.5, 0.6))


class Concentric(Triaxial):
    """Two Gaussian ellipsoids with one centre: a core, and a halo or tidal tails.

    Each has its own three axes and orientation.

    Parameters
    ----------
    location, scale : optional
        The distance of the centre, and the geometric mean of the core's standard deviations.
    halo_fraction : optional
        The halo's share of the listed members. Default: ``Beta(4, 5)``.
    halo_scale : optional
        How many times larger the halo is. Default: 1 plus ``LogNormal(2.5, 0.6)``; a ``LogNormal``
        or ``Gamma`` describes the excess over 1.
    center, axis_ratios : optional
        As for `Ellipsoid`. The ratios fix the shapes of both.

    Examples
    --------
    >>> from kalkayotl.priors import Concentric
    >>> Concentric(halo_scale=4)
    Concentric(halo_scale=4.0)
    """

    name = "concentric"
    _wording = "concentric triaxial Gaussians for a core and a halo"
    _allows_outliers = True
    _declared = (LOCATION, SCALE, HALO_FRACTION, HALO_SCALE)
    _profile = NORMAL

    def __init__(
        self,
        location: Any = None,
        scale: Any = None,
        halo_fraction: Any = None,
        halo_scale: Any = None,
        *,
        center: Any = None,
        axis_ratios: Any = None,
    ) -> None:
        halo = {"halo_fraction": halo_fraction, "halo_scale": halo_scale}
        super().__init__(location, scale, axis_ratios, center=center, **halo)

    def _components(self, values: dict[str, Any]) -> tuple[list[float], list[float]]:
        share, scale = values["halo_fraction"], values["scale"]
        return [1 - share, share], [scale, scale * values["halo_scale"]]
