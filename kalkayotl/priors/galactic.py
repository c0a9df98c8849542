"""Priors for the stars of the Galaxy at large. They are fixed, and give star distances only."""

import math
from typing import Any

import astropy.units as u
import numpy as np
from scipy import special

from .._compiled import Doubles, exp, log
from .._typing import Floats
from ..exceptions import InputError
from ..hyperpriors import HyperPrior
from .base import Prior, Profile
from .parameters import SCALE, Parameter, Parameterised


def _formula(xp: Any, x: Any, power: Any) -> Any:
    """The density of x = ln(g / power), where g has a gamma distribution of shape `power`."""
    return power * (1 + x - xp.exp(x))


def _log_density(
    count: int,
    x: Doubles,
    impact: Doubles,
    shape: Doubles,
    value: Doubles,
    d_impact: Doubles,
    d_shape: Doubles,
) -> None:
    power = shape[0]
    for i in range(count):
        value[i] = power * (1 + x[i] - exp(x[i]))
        d_impact[i] = d_shape[i] = 0.0


def _extent(
    count: int, drop: Doubles, impact: Doubles, shape: Doubles, near: Doubles, far: Doubles
) -> None:
    for i in range(count):
        fall = drop[i] / shape[0]
        root = math.sqrt(2 * fall)
        near[i], far[i] = -root - fall, log(1 + root + fall)


class GGD(Prior):
    """The generalised gamma law of Bailer-Jones et al. (2021).

    The density is proportional to ``d**beta * exp(-(d / scale)**alpha)``. Their values change
    across the sky; those left out here are the ones of `EDSD`.

    Parameters
    ----------
    scale : length
        The Galaxy's length scale in this direction, not a cluster's size.
    alpha, beta : float
        The powers of the fall at large distances, and of the rise at small ones.

    Examples
    --------
    >>> import astropy.units as u
    >>> from kalkayotl.priors import GGD
    >>> GGD(scale=500 * u.pc, alpha=0.8, beta=1.5)
    GGD(scale=500.0 pc, alpha=0.8, beta=1.5)
    """

    name = "ggd"
    _wording = "the generalised gamma prior of {ggd}"
    _descriptions = {
        "alpha": "Exponent alpha of the generalised gamma prior",
        "beta": "Exponent beta of the generalised gamma prior",
    }
    _declared = (SCALE, Parameter("alpha"), Parameter("beta", lower=-1.0))
    _profile = Profile("log-gamma", _formula, _log_density, _extent)

    def __init__(self, scale: Any = 1350 * u.pc, alpha: Any = 1.0, beta: Any = 2.0) -> None:
        Parameterised.__init__(self, scale=scale, alpha=alpha, beta=beta)
        for name, value in self._values.items():
            if value is None or isinstance(value, HyperPrior):
                raise InputError(
                    f"`{name}` of {type(self).__name__} needs a value: one cluster cannot tell "
                    "the shape of the Galaxy."
                )
        self._fixed()

    def _standard_form(self) -> tuple[float, float, float]:
        """The distance at x = 0, the change of ln d per unit of x, and the profile's shape."""
        scale, alpha, beta = self._fixed().values()
        power = (beta + 1) / alpha
        return scale * power ** (1 / alpha), 1 / alpha, power

    def _pdf(self, distance: Floats) -> Floats:
        scale, alpha, beta = self._fixed().values()
        ratio = distance / scale
        log_norm = special.gammaln((beta + 1) / alpha) + np.log(scale / alpha)
        return np.exp(beta * np.log(ratio) - ratio**alpha - log_norm)

    def _sample(self, size: int, rng: np.random.Generator) -> Floats:
        scale, alpha, beta = self._fixed().values()
        return scale * rng.gamma((beta + 1) / alpha, size=size) ** (1 / alpha)


class EDSD(GGD):
    """The exponentially decreasing space density of Bailer-Jones (2015).

    The density is proportional to ``d**2 * exp(-d / scale)``.

    Parameters
    ----------
    scale : length
        The Galaxy's length scale in this direction, not a cluster's size.

    Examples
    --------
    >>> from kalkayotl.priors import EDSD
    >>> EDSD()
    EDSD(scale=1350.0 pc)
    """

    name = "edsd"
    _wording = "the exponentially decreasing space density prior of {edsd}"

    def __init__(self, scale: Any = 1350 * u.pc) -> None:
        super().__init__(scale)

    def _arguments(self) -> dict[str, Any]:
        return {"scale": self._values["scale"]}
