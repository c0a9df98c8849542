"""Noticing stars that lie far outside the rest."""

import numpy as np

from .._typing import Floats

_FEWEST_STARS = 8
#: An outlier is this many times the combined depth and error from the median.
_FAR = 5.5
#: Outliers are worth a warning when they multiply the apparent depth by this much.
_INFLATION = 1.5
#: Student's t with these degrees of freedom ignores outliers, yet weighs stars by their errors.
_ROBUST, _GAUSSIAN = 2.0, 1e9


def harmful_outliers(parallax: Floats, error: Floats) -> np.ndarray:
    """Which stars are far from the rest, provided that they inflate the cluster's depth."""
    if len(parallax) < _FEWEST_STARS:
        return np.zeros(len(parallax), bool)
    offset = parallax - np.median(parallax)
    depths = np.geomspace(0.03, 1e3, 48) * np.median(error)
    core = _likeliest_depth(offset, error, depths, _ROBUST)
    # The depth of a few stars is itself uncertain.
    far = np.abs(offset) > _FAR * (1 + 12 / len(parallax)) * np.hypot(error, core)
    if not far.any() or far.all():
        return np.zeros_like(far)
    with_them = _likeliest_depth(offset, error, depths, _GAUSSIAN)
    without = _likeliest_depth(offset[~far], error[~far], depths, _GAUSSIAN)
    return far if with_them > _INFLATION * without else np.zeros_like(far)


def _likeliest_depth(offset: Floats, error: Floats, depths: Floats, freedom: float) -> float:
    def misfit(depth: float) -> float:
        variance = error**2 + depth**2
        tails = (freedom + 1) * np.log1p(offset**2 / (freedom * variance))
        return float(np.sum(tails + np.log(variance)))

    return float(min(depths, key=misfit))
