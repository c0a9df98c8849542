"""A core and a halo round one centre."""

from typing import Any

from ..hyperpriors import Beta, LogNormal
from .gaussian import NORMAL
from .parameters import LOCATION, SCALE, Factor, Parameter
from .solid import Triaxial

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
