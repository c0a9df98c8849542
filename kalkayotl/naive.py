"""The inverse of the mean parallax, the estimate that a fit is compared with."""

from statistics import NormalDist
from typing import NamedTuple

import astropy.units as u
import numpy as np

from .exceptions import InputError
from .members.measurements import Measurements

__all__ = ["InverseMeanParallax"]


class InverseMeanParallax(NamedTuple):
    """What `~kalkayotl.ClusterDistance.inverse_mean_parallax` returns.

    The interval ignores the correlations between the stars' errors, so it is too narrow.

    Examples
    --------
    >>> naive = cluster.inverse_mean_parallax(weighted=True)  # doctest: +SKIP
    >>> naive.distance, naive.lower, naive.upper  # doctest: +SKIP
    """

    #: The inverse of ``parallax``.
    distance: u.Quantity
    #: The near end of the interval.
    lower: u.Quantity
    #: The far end of the interval; infinite if the mean parallax is compatible with zero.
    upper: u.Quantity
    #: The mean parallax, corrected for the zero point.
    parallax: u.Quantity
    #: Its standard error.
    parallax_error: u.Quantity


def inverse_mean_parallax(
    measurements: Measurements, *, weighted: bool = False, interval: float = 0.95
) -> InverseMeanParallax:
    """Appendix D of Olivares et al. 2020, with exact quantiles in place of its 1000 draws."""
    if not 0 < interval < 1:
        raise InputError(f"`interval` must lie between 0 and 1, such as 0.95; got {interval!r}.")
    parallax = measurements.corrected_parallax
    # One star has no scatter to take a standard error from.
    if weighted or measurements.n_stars == 1:
        weights = measurements.parallax_error**-2.0
        mean, error = np.average(parallax, weights=weights), weights.sum() ** -0.5
    else:
        mean, error = parallax.mean(), parallax.std(ddof=1) / np.sqrt(len(parallax))
    if mean <= 0:
        raise InputError(
            f"The mean parallax is {mean:.3g} mas, and its inverse is no distance. Fit the "
            "cluster with a hyper-prior on `location` instead."
        )
    reach = NormalDist().inv_cdf(0.5 + interval / 2) * error
    return InverseMeanParallax(
        distance=1000 / mean * u.pc,
        lower=1000 / (mean + reach) * u.pc,
        upper=(1000 / (mean - reach) if mean > reach else np.inf) * u.pc,
        parallax=mean * u.mas,
        parallax_error=error * u.mas,
    )
