"""A cluster's mean parallax, and the errors that its stars share beyond the published ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ..._typing import Floats
from ...gaia.covariance import AngularCovariance
from ...gaia.sky import unit_vectors
from ...members.measurements import Measurements
from ...members.membership import likely_members
from .covariance import SkyCovariance

#: A parallax under this many times its error is weak. There, the two default location priors give
#: medians that differ by less than a tenth of the error.
_STRONG_SIGNAL_TO_NOISE = 20.0


@dataclass(frozen=True)
class RoughParallax:
    """A robust first look at the parallaxes, in mas."""

    mean: float
    error: float
    #: The stars' intrinsic scatter.
    depth: float
    #: The lowest and highest parallaxes that more than a stray star clearly reaches.
    span: tuple[float, float]

    @property
    def signal_to_noise(self) -> float:
        return self.mean / self.error

    @property
    def is_weak(self) -> bool:
        return self.signal_to_noise < _STRONG_SIGNAL_TO_NOISE

    @property
    def positive(self) -> float:
        """A plausible true parallax."""
        return max(self.mean, self.error)


def rough_parallax(parallax: Floats, variance: Floats, shared_variance: float) -> RoughParallax:
    """Fit a Student's t with three degrees of freedom, which outliers hardly move."""
    precise = variance <= np.median(variance)
    mean = float(np.median(parallax[precise]))
    depth2 = float(np.median((parallax[precise] - mean) ** 2))
    for _ in range(20):
        total, residual2 = variance + depth2, (parallax - mean) ** 2
        damping = 4 / (3 + residual2 / total)
        mean = float(np.average(parallax, weights=damping / total))
        depth2 = max(float(np.average(damping * residual2 - variance, weights=total**-2)), 0.0)
    error = np.sqrt(1 / np.sum(1 / (variance + depth2)) + shared_variance)
    margin = 2 * np.sqrt(variance)
    low, high = np.quantile(parallax + margin, 0.02), np.quantile(parallax - margin, 0.98)
    return RoughParallax(mean, float(error), depth2**0.5, (min(low, mean), max(high, mean)))


BELOW_ZERO = "a mean parallax below zero"
#: A mean parallax is clearly negative from this many times its error.
CLEARLY_BELOW = 2.0
_FAINT_STARS = "faint stars"
#: An allowance that would add less than this share to the variance of the mean is left out.
_NEGLIGIBLE = 0.1
#: Vasiliev & Baumgardt 2021 multiply a pair's covariance by G minus this, of the brighter star.
_FAINT = 17.0
_NEIGHBOURS = 20
#: The most stars that Gaia sees in a square arcminute, and the share of their excess error that
#: they then have in common. That is fitted to globular clusters of known distance.
_MOST_CROWDED, _CROWDING_BIAS = 300.0, 0.3


def sky_covariance(
    measurements: Measurements,
    *,
    doubts_zero_point: bool = False,
    systematics: dict[str, float] | None = None,
) -> SkyCovariance:
    """The published covariance, plus for every pair the variances of some further errors.

    Those are the `systematics`, and the error of a global zero point if that is doubted.
    """
    doubt, systematics = measurements.zero_point_doubt * doubts_zero_point, systematics or {}
    common = math.hypot(measurements.zero_point_error, doubt, *systematics.values())
    # Independent stars share none of Gaia's errors, but they do share their list's history.
    common = math.hypot(common if measurements.covariance else 0.0, measurements.reading_error)
    angular = measurements.covariance
    if common:
        published = angular or AngularCovariance("none", np.zeros_like)
        angular = AngularCovariance(published.name, partial(_plus, published.variance, common**2))
    directions = unit_vectors(measurements.ra, measurements.dec)
    return SkyCovariance(directions, measurements.parallax_error, angular, doubt, systematics)


def _plus(variance: Callable[[Floats], Floats], constant: float, angles: Floats) -> Floats:
    return variance(angles) + constant


def covariance_with_systematics(
    measurements: Measurements,
    membership: Floats | None = None,
    whole_list: Measurements | None = None,
) -> SkyCovariance:
    """For one group: with a doubted zero point, and the further errors that its stars share."""
    sky = sky_covariance(measurements, doubts_zero_point=True)
    membership = np.ones(measurements.n_stars) if membership is None else membership
    found = _shared_errors(measurements, membership, sky, whole_list or measurements)
    return sky_covariance(measurements, doubts_zero_point=True, systematics=found) if found else sky


def covariance_of_groups(
    stars: Measurements, memberships: list[Floats], whole_list: Measurements
) -> tuple[SkyCovariance, list[dict[str, float]]]:
    """What all the groups share, and each one's own further errors."""
    if len(memberships) == 1:
        return covariance_with_systematics(stars, memberships[0], whole_list), [{}]
    sky = sky_covariance(stars, doubts_zero_point=True)
    errors = [_shared_errors(stars, membership, sky, whole_list) for membership in memberships]
    # Faint stars have more of the same correlated error, so the groups share the least one's.
    if not (common := min(each.get(_FAINT_STARS, 0.0) for each in errors)):
        return sky, errors
    for each in errors:
        if own := math.sqrt(each.pop(_FAINT_STARS) ** 2 - common**2):
            each[_FAINT_STARS] = own
    return sky_covariance(stars, doubts_zero_point=True, systematics={_FAINT_STARS: common}), errors


def _shared_errors(
    stars: Measurements, membership: Floats, sky: SkyCovariance, whole_list: Measurements
) -> dict[str, float]:
    """A group's further errors in mas, by their causes.

    `whole_list` has every star, if `stars` has only some.
    """
    if stars.covariance is None:
        return {}
    likely = likely_members(membership)
    variance = stars.parallax_error[likely] ** 2 + sky.at_zero - sky.shared_variance
    mean = rough_parallax(stars.corrected_parallax[likely], variance, sky.shared_variance)
    weights = 1 / (variance + mean.depth**2)
    weights /= weights.sum()

    density = _star_density(stars.ra[likely], stars.dec[likely], whole_list)
    excess = _excess_scatter((stars.corrected_parallax[likely] - mean.mean) / np.sqrt(variance))
    bias = _CROWDING_BIAS * np.minimum(density / _MOST_CROWDED, 1) * excess * np.sqrt(variance)
    variances = {"crowding": float(weights @ bias) ** 2}
    if stars.g_mag is not None and stars.covariance.name == "vasiliev2021":
        factor = _faintness_factor(stars.g_mag[likely], weights)
        variances[_FAINT_STARS] = (factor - 1) * sky.shared_variance
    # No parallax is truly negative, so one that plainly is has a larger error than we knew of.
    known = mean.error**2 + sum(variances.values())
    variances[BELOW_ZERO] = min(mean.mean, 0.0) ** 2 - CLEARLY_BELOW**2 * known
    least = _NEGLIGIBLE * mean.error**2
    return {cause: float(f"{v**0.5:.2g}") for cause, v in variances.items() if v > least}


def _excess_scatter(residuals: Floats) -> float:
    """How much further error the stars clearly have, as a share of their own, up to 1."""
    variance = np.mean(np.minimum(residuals**2, 9))
    return float(np.sqrt(np.clip(variance - 1 - 2 * np.sqrt(2 / len(residuals)), 0, 1)))


def _faintness_factor(g_mag: Floats, weights: Floats) -> float:
    """The weighted mean, over all pairs of stars, of the factor of the brighter one."""
    factors = np.fmax(g_mag - _FAINT, 1.0)
    order = np.argsort(factors)
    as_faint = np.append(np.cumsum(weights[order][::-1])[::-1], 0.0)
    return float(factors[order] @ -np.diff(as_faint**2))


def _star_density(ra: Floats, dec: Floats, among: Measurements) -> Floats:
    """Per square arcminute round these places. A list that was cut understates it."""
    places = np.unique(unit_vectors(among.ra, among.dec), axis=0)
    if len(places) <= _NEIGHBOURS:
        return np.zeros(len(ra))
    reach = KDTree(places).query(unit_vectors(ra, dec), [_NEIGHBOURS + 1])[0][:, 0]
    return _NEIGHBOURS / (np.pi * (60 * np.degrees(reach)) ** 2)
