"""The integral over the correlated errors, for given values of the parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._typing import Floats
from ..sampling.density import Density

#: Modes with eigenvalues above this have their correlations with each other followed.
_STRONG = 0.03
_MOST_STEPS = 30
#: Newton's method stops when it expects to gain less than this.
_CLOSE_ENOUGH = 0.02
#: After a step that gains less than this, the costly curvature is not computed again.
_SAME_CURVATURE = 2.0


@dataclass(frozen=True)
class Laplace:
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


class ErrorIntegral:
    """p(data | values) = ∫ p(data | values, amplitudes) N(amplitudes) d amplitudes."""

    def __init__(self, density: Density) -> None:
        self.marginal, self._likelihood = density.marginal, density.likelihood
        self._is_strong = self.marginal.eigenvalues > _STRONG
        self._channels = []
        for modes, amplitudes in self.marginal.model.channels:
            is_strong = self._is_strong[amplitudes]
            is_strong[:1] = True
            self._channels.append((modes, modes.vectors[is_strong], modes.vectors[~is_strong] ** 2))

    def approximate(self, values: Floats, floor: float = -np.inf) -> Laplace:
        """Find the peak by damped Newton steps; give up early on an integral below `floor`."""
        amplitudes, is_strong = self.marginal.typical_amplitudes(values), self._is_strong
        details = self._likelihood.details(values, amplitudes)
        height = details.value - float(amplitudes @ amplitudes) / 2
        if len(amplitudes) == 0 or not np.isfinite(height):
            return Laplace(amplitudes, np.empty((0, 0)), np.ones(len(amplitudes)), height)
        gain, step = np.inf, np.empty(len(amplitudes))
        for _ in range(_MOST_STEPS):
            gradient = details.d_amplitudes - amplitudes
            if gain > _SAME_CURVATURE:
                strong, weak = self._factor(details.curvature)
            step[is_strong] = linalg.cho_solve(
                (strong, True), gradient[is_strong], check_finite=False
            )
            step[~is_strong] = gradient[~is_strong] / weak**2
            gain = float(gradient @ step) / 2
            if gain < _CLOSE_ENOUGH or height + 3 * gain < floor:
                amplitudes, height = amplitudes + step, height + gain
                break
            for _ in range(8):
                moved = amplitudes + step
                trial = self._likelihood.details(values, moved)
                if trial.value - float(moved @ moved) / 2 > height:
                    break
                step /= 4
            else:
                break
            amplitudes, height, details = moved, trial.value - float(moved @ moved) / 2, trial
        penalty = np.log(np.diag(strong)).sum() + np.log(weak).sum()
        return Laplace(amplitudes, strong, weak, height - penalty)

    def estimate(self, values: Floats, laplace: Laplace, rng: np.random.Generator) -> float:
        """The log of an unbiased estimate, from a mirrored pair of draws of the approximation."""
        if len(laplace.mean) == 0 or not np.isfinite(laplace.log_integral):
            return laplace.log_integral
        noise, is_strong = rng.standard_normal(len(laplace.mean)), self._is_strong
        offset = np.empty(len(noise))
        offset[is_strong] = linalg.solve_triangular(
            laplace.strong, noise[is_strong], lower=True, trans=1, check_finite=False
        )
        offset[~is_strong] = noise[~is_strong] / laplace.weak
        first, second = (
            self._likelihood(values, amplitudes)[0] - amplitudes @ amplitudes / 2
            for amplitudes in (laplace.mean + offset, laplace.mean - offset)
        )
        mean = np.logaddexp(first, second) - np.log(2)
        return float(mean + noise @ noise / 2 - laplace.log_root_determinant)

    def _factor(self, curvatures: Floats) -> tuple[Floats, Floats]:
        """Stars in a heavy tail curve the wrong way; they are left out if they spoil the matrix."""
        factors, roots = [], []
        for (modes, strong, weak_squared), curvature in zip(
            self._channels, curvatures, strict=True
        ):
            if modes.rank == 0:
                continue
            for weights in (curvature, np.maximum(curvature, 0)):
                cells = modes.cell_sums(weights)
                precision = ((strong * cells) @ strong.T).astype(float)
                precision[np.diag_indices(len(precision))] += 1
                factor, failed = linalg.lapack.dpotrf(precision, lower=True)
                if not failed and np.diag(factor).min() > 0.7:
                    break
            factors.append(np.diag(np.sqrt(np.diag(precision))) if failed else factor)
            roots.append(np.sqrt(np.maximum(1 + weak_squared @ cells, 0.5)))
        whole = factors[0] if len(factors) == 1 else linalg.block_diag(*factors)
        return whole, np.concatenate(roots, dtype=float)
