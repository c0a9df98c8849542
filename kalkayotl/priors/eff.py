"""The family of Elson, Fall & Freeman, and its Cauchy and Plummer cases."""

import math
from typing import Any

from .._compiled import Doubles, exp, log, smaller
from ..hyperpriors import Gamma
from .base import Prior
from .parameters import LOCATION, SCALE, Parameter
from .profile import Profile


def eff_formula(xp: Any, x: Any, gamma: Any) -> Any:
    return -gamma * xp.log1p(x**2)


def eff_log_density(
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


def _extent(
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
    _profile = Profile("eff", eff_formula, eff_log_density, _extent)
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
