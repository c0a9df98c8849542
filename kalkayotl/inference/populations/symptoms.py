"""What the data alone show against a plain model: outliers, and projection."""

import numpy as np
from numpy.typing import NDArray

from ...members.outliers import harmful_outliers
from .first_look import FirstLook


def outliers(look: FirstLook) -> NDArray[np.bool_]:
    """The stars whose parallaxes spoil a plain fit. Round the Sun, parallaxes rightly differ."""
    measurements = look.measurements
    if look.surroundings:
        return np.zeros(measurements.n_stars, bool)
    return harmful_outliers(measurements.corrected_parallax, measurements.parallax_error)


def projection_bias(look: FirstLook) -> float:
    """The share by which the mean distance of a round cluster's stars exceeds its centre's."""
    if look.surroundings:
        centre = float(np.linalg.norm(look.surroundings.centre))
        return float(1000 / look.rough.mean / centre - 1)
    stars = slice(None) if look.membership is None else look.likely
    cosines = look.directions[stars] @ look.core.direction
    # Field stars are spread more widely than the members, so beside them the median is safer.
    return float(1 / max((np.median if look.specification.field else np.mean)(cosines), 0.1) - 1)
