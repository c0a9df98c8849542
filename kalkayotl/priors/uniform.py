"""The uniform family."""

from typing import Any

from .._compiled import Doubles
from .base import OUTSIDE, Prior, Profile


def _formula(xp: Any, x: Any) -> Any:
    return xp.where(abs(x) <= 1, 0.0, OUTSIDE)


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
        # The margin absorbs the rounding of a point that was placed on the edge.
        value[i] = 0.0 if abs(x[i]) < 1 + 1e-7 else OUTSIDE
        d_impact[i] = d_shape[i] = 0.0


def _extent(
    count: int, drop: Doubles, impact: Doubles, shape: Doubles, near: Doubles, far: Doubles
) -> None:
    for i in range(count):
        near[i], far[i] = -1.0, 1.0


class Uniform(Prior):
    """Distances spread evenly from ``location - scale`` to ``location + scale``.

    Parameters
    ----------
    location, scale : optional
        The middle of that range, and half of its length.

    Examples
    --------
    >>> import astropy.units as u
    >>> from kalkayotl.priors import Uniform
    >>> Uniform(location=300 * u.pc, scale=10 * u.pc).pdf(305 * u.pc).round(3)
    <Quantity 0.05 1 / pc>
    """

    name = "uniform"
    _wording = "a uniform distribution"
    _profile = Profile("uniform", _formula, _log_density, _extent, edge=lambda: 1.0, n_shapes=0)
