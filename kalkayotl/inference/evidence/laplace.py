"""The integral over the error field, for given values of the parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._typing import Floats
from ..marginal import Marginal

#: Modes with eigenvalues above this have their correlations with each other followed.
_STRONG = 0.03
_MOST_STEPS = 30
#: Newton's method stops when it expects to gain less than this, in nats.
_CLOSE_ENOUGH = 0.02
#: After a step that gains less than this, the costly curvature is not computed again.
_SAME_CURVATURE = 2.0


@dataclass(frozen=True)
class Gaussian:
    """The Laplace approximation to the amplitudes' posterior."""

    mean: Floats
    #: The Cholesky factor of the strong modes' precision, and the weak modes' root precision.
    strong: Floats
    weak: Floats
    #: The approximation's own value of the log integral.
    log_integral: float

    @property
    def log_root_determinant(self) -> float:
        return float(np.log(np.diag(self.strong)).sum() + np.log(self.weak).sum())

    def colour(self, noise: Floats) -> Floats:
        split = len(self.strong)
        head = linalg.solve_triangular(
            self.strong, noise[:split], lower=True, trans=1, check_finite=False
        )
        return np.concatenate([head, noise[split:] / self.weak])


class FieldIntegral:
    """p(data | values) = ∫ p(data | values, amplitudes) N(amplitudes) d amplitudes."""

    def __init__(self, marginal: Marginal) -> None:
        self.marginal = marginal
        self._field, self._likelihood = marginal.field, marginal.likelihood()
        split = int(np.count_nonzero(marginal.field.eigenvalues > _STRONG))
        self._strong = marginal.field.modes[: max(split, 1)]
        self._weak_squared = marginal.field.modes[len(self._strong) :] ** 2

    def approximate(self, values: Floats, floor: float = -np.inf) -> Gaussian:
        """Find the peak by damped Newton steps; give up early on an integral below `floor`."""
        frame = self.marginal.frame
        amplitudes = frame.offset - frame.coupling * self.marginal.cluster_parallax(values)
        height, details = self._height(values, amplitudes)
        if len(amplitudes) == 0 or not np.isfinite(height):
            return Gaussian(amplitudes, np.empty((0, 0)), np.ones(len(amplitudes)), height)
        gain = np.inf
        for _ in range(_MOST_STEPS):
            gradient = self._field.project(details[0]) - amplitudes
            if gain > _SAME_CURVATURE:
                strong, weak = self._factor(details[1])
            head = linalg.cho_solve((strong, True), gradient[: len(strong)], check_finite=False)
            step = np.concatenate([head, gradient[len(strong) :] / weak**2])
            gain = gradient @ step / 2
            if gain < _CLOSE_ENOUGH or height + 3 * gain < floor:
                amplitudes, height = amplitudes + step, height + gain
                break
            for _ in range(8):
                trial, trial_details = self._height(values, amplitudes + step)
                if trial > height:
                    break
                step /= 4
            else:
                break
            amplitudes, height, details = amplitudes + step, trial, trial_details
        penalty = np.log(np.diag(strong)).sum() + np.log(weak).sum()
        return Gaussian(amplitudes, strong, weak, height - penalty)

    def estimate(self, values: Floats, gaussian: Gaussian, rng: np.random.Generator) -> float:
        """The log of an unbiased estimate, from a mirrored pair of draws of the approximation."""
        if len(gaussian.mean) == 0 or not np.isfinite(gaussian.log_integral):
            return gaussian.log_integral
        noise = rng.standard_normal(len(gaussian.mean))
        offset = gaussian.colour(noise)
        pair = [self._height(values, gaussian.mean + sign * offset, 1)[0] for sign in (1, -1)]
        return float(
            np.logaddexp(pair[0], pair[1])
            - np.log(2)
            + noise @ noise / 2
            - gaussian.log_root_determinant
        )

    def _height(self, values: Floats, amplitudes: Floats, rows: int = 2) -> tuple[float, Floats]:
        value, _, details = self._likelihood(values, self._field.shifts(amplitudes), rows)
        return value - float(amplitudes @ amplitudes) / 2, details

    def _factor(self, curvature: Floats) -> tuple[Floats, Floats]:
        """Stars in a heavy tail curve the wrong way; they are left out if they spoil the matrix."""
        for weights in (curvature, np.maximum(curvature, 0)):
            cells = self._field.cell_sums(weights).astype(np.float32)
            precision = ((self._strong * cells) @ self._strong.T).astype(float)
            precision[np.diag_indices(len(precision))] += 1
            factor, failed = linalg.lapack.dpotrf(precision, lower=True)
            if not failed and np.diag(factor).min() > 0.7:
                break
        if failed:
            factor = np.diag(np.sqrt(np.diag(precision)))
        return factor, np.sqrt(np.maximum(1 + self._weak_squared @ cells, 0.5)).astype(float)
