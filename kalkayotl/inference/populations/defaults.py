"""The default hyper-priors of the location and the scale."""

import numpy as np

from ...hyperpriors import Gamma, LogNormal, Normal
from ...priors.outliers import MIN_WIDTH
from ..errors.systematics import RoughParallax

#: The default location prior is at least this many times wider than the data's own error, so
#: that using the data twice narrows an interval by at most 2%.
_WIDENING = 5.0
#: The location prior for a weak parallax, in pc or in mas. It owes nothing to the data, and from
#: 10 to 200 kpc it is nearly flat in parallax, so that limits and intervals keep their coverage.
WEAK_DISTANCE, WEAK_PARALLAX = LogNormal(1000.0, 2.0), LogNormal(1.0, 2.0)
_SCALE_MEAN_PC = 100.0
#: The least width of a field beside the robust family, whose own tails reach far.
_BESIDE_HALO = 0.4


def default_location(
    rough: RoughParallax, in_parallax: bool, is_mixture: bool, angular_size: float
) -> Normal | LogNormal:
    """`angular_size` is in radians: a wide body's centre is nearer than the stars."""
    if rough.is_weak:
        return WEAK_PARALLAX if in_parallax else WEAK_DISTANCE
    ends = np.maximum(rough.span, rough.mean / 5)
    mean, ends = (rough.mean, ends) if in_parallax else (1000 / rough.mean, 1000 / ends)
    std = mean * max(0.1, _WIDENING * rough.error / rough.mean, angular_size)
    return Normal(mean, max(std, np.abs(ends - mean).max()) if is_mixture else std)


def default_scale(distance: float, in_parallax: bool, has_field: bool) -> Gamma:
    """Beside a field the cluster must stay narrow, or the two could trade places."""
    mean = min(_SCALE_MEAN_PC, 0.1 * distance) if has_field else _SCALE_MEAN_PC
    return Gamma(1000 * mean / distance**2 if in_parallax else mean)


def least_field_width(spread: float, has_halo: bool) -> float:
    """For a cluster whose spread on the sky, and so whose relative depth, is this many degrees.

    A field barely wider than the cluster could take its halo, which gives the posterior a second
    peak and calls members field stars.
    """
    least = _BESIDE_HALO if has_halo else MIN_WIDTH
    return float(np.clip(np.round(5 * np.radians(spread), 2), least, 1.0))
