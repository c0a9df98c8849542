"""A robust mean of parallaxes, with the error that they share."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Floats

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
