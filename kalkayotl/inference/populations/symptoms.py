"""What the data alone show against a plain model: outliers, depth, and projection."""

import numpy as np

from ...members.outliers import harmful_outliers
from .first_look import FirstLook

#: The most precise stars hold nearly all that is known of the depth, and this many are quick.
_MOST_FOR_DEPTH = 400


def evident_fault(look: FirstLook) -> str | None:
    """Why a Gaussian cannot describe the list, if that shows without a fit."""
    if look.clumps:
        return "the list holds several groups"
    if count := int(outliers(look).sum()):
        verb = "is an outlier" if count == 1 else "are outliers"
        return f"{count} of the {look.measurements.n_stars} parallaxes {verb}"
    # A bias counts from half of the distance's standard deviation.
    if (bias := projection_bias(look)) > 0.5 * look.rough.error / look.rough.positive:
        return f"projection would add {bias:.1%} to a Gaussian's distance"
    return None


def outliers(look: FirstLook) -> np.ndarray:
    """The stars whose parallaxes spoil a plain fit. Round the Sun, parallaxes rightly differ."""
    measurements = look.measurements
    if look.surroundings:
        return np.zeros(measurements.n_stars, bool)
    return harmful_outliers(measurements.corrected_parallax, measurements.parallax_error)


def likeliest_scatter(look: FirstLook, least: float, error_scale: float) -> tuple[float, float]:
    """The Gaussian scatter of the true parallaxes, from `least` up, in mas.

    Also how much higher the log likelihood is there than at `least`. It has the whole covariance,
    and the mean parallax is integrated out.
    """
    stars = look.measurements
    chosen = np.argsort(stars.parallax_error, kind="stable")[:_MOST_FOR_DEPTH]
    parallax, errors = stars.corrected_parallax[chosen], error_scale * stars.parallax_error[chosen]
    # A scatter adds to every eigenvalue alike, so one decomposition serves all the trials.
    variances, axes = np.linalg.eigh(look.sky.between(look.directions[chosen]) + np.diag(errors**2))
    offsets, ones = (parallax - parallax.mean()) @ axes, axes.sum(axis=0)
    trials = np.geomspace(least, least + np.ptp(parallax), 200)
    weights = 1 / (np.maximum(variances, 0) + trials[:, None] ** 2)
    precision = weights @ ones**2
    misfit = weights @ offsets**2 - (weights @ (offsets * ones)) ** 2 / precision
    heights = (np.log(weights).sum(axis=1) - np.log(precision) - misfit) / 2
    return float(trials[heights.argmax()]), float(heights.max() - heights[0])


def projection_bias(look: FirstLook) -> float:
    """The share by which the mean distance of a round cluster's stars exceeds its centre's."""
    if look.surroundings:
        centre = float(np.linalg.norm(look.surroundings.centre))
        return float(1000 / look.rough.mean / centre - 1)
    stars = slice(None) if look.membership is None else look.likely
    cosines = look.directions[stars] @ look.core.direction
    # Field stars are spread more widely than the members, so beside them the median is safer.
    return float(1 / max((np.median if look.specification.field else np.mean)(cosines), 0.1) - 1)
