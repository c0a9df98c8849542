"""Noticing stars that lie far outside the rest."""

import numpy as np

from .._typing import Floats

_FEWEST_STARS = 8
#: An outlier is this many times the combined depth and error from the median.
_FAR = 5.0
#: Outliers are worth a warning when they multiply the apparent depth by this much.
_INFLATION = 1.5


def harmful_outliers(parallax: Floats, error: Floats) -> np.ndarray:
    """Which stars are far from the rest, provided that they inflate the cluster's depth."""
    none = np.zeros(len(parallax), bool)
    if len(parallax) < _FEWEST_STARS:
        return none
    offset = parallax - np.median(parallax)
    depths = np.concatenate([[0], np.geomspace(0.03, 1e3, 48) * np.median(error)])
    # The robust depth is the one at which half of the stars lie within 0.674 sigma.
    within = [np.mean(np.abs(offset) < 0.6745 * np.hypot(error, depth)) for depth in depths]
    core = depths[min(int(np.searchsorted(within, 0.5)), len(depths) - 1)]
    # The median deviation of a few stars is itself uncertain.
    far = np.abs(offset) > _FAR * (1 + 8 / len(parallax)) * np.hypot(error, core)
    if not far.any() or far.all():
        return none
    with_them = _likeliest_depth(offset, error, depths)
    without = _likeliest_depth(offset[~far], error[~far], depths)
    return far if with_them > _INFLATION * max(without, depths[1]) else none


def _likeliest_depth(offset: Floats, error: Floats, depths: Floats) -> float:
    def misfit(depth: float) -> float:
        variance = error**2 + depth**2
        return float(np.sum(offset**2 / variance + np.log(variance)))

    return float(min(depths, key=misfit))
