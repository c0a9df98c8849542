"""The Gaussian families in three dimensions."""

from typing import Any

from .gaussian import NORMAL
from .solid import Solid, Triaxial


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
