"""Sequential Monte Carlo, which needs no starting values and keeps rival solutions.

Particles drawn from the prior are tempered towards the posterior (Del Moral et al. 2006), and moved
by differential evolution (ter Braak 2006).
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from .._typing import Floats

N_PARTICLES = 600
#: The first draw from the prior is this many times larger.
_FIRST_DRAW = 8
#: The effective share of the particles that each step in temperature keeps.
_KEPT = 0.55
_MOVES, _LAST_MOVES = 7, 12

LogDensity = Callable[[Floats], Floats]


def sample(
    draw_prior: Callable[[int, np.random.Generator], Floats],
    log_prior: LogDensity,
    log_likelihood: LogDensity,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Equally weighted draws (particle, parameter), and their log likelihoods."""
    points = draw_prior(_FIRST_DRAW * N_PARTICLES, rng)
    heights, power, reach = log_likelihood(points), 0.0, 0.4
    while power < 1:
        step = _next_step(heights, 1 - power)
        power = 1.0 if step == 1 - power else power + step
        cumulative = np.cumsum(np.exp(step * (heights - heights.max())))
        levels = (rng.random() + rng.permutation(N_PARTICLES)) / N_PARTICLES
        chosen = np.searchsorted(cumulative, levels * cumulative[-1])
        points, heights = points[chosen], heights[chosen]
        priors = log_prior(points)
        for _ in range(_MOVES if power < 1 else _LAST_MOVES):
            trials = points + _jumps(points, reach, rng)
            trial_priors, trial_heights = log_prior(trials), np.zeros(N_PARTICLES)
            allowed = np.isfinite(trial_priors)
            trial_heights[allowed] = log_likelihood(trials[allowed])
            gain = trial_priors - priors + power * (trial_heights - heights)
            moved = gain > -rng.exponential(size=N_PARTICLES)
            points[moved], priors[moved] = trials[moved], trial_priors[moved]
            heights[moved] = trial_heights[moved]
            reach = min(reach * np.exp(moved.mean() - 0.25), 1.0)
    return points, heights


def _next_step(heights: Floats, most: float) -> float:
    def surplus(step: float) -> float:
        weights = np.exp(step * (heights - heights.max()))
        return float(weights.sum() ** 2 / np.sum(weights**2) - _KEPT * N_PARTICLES)

    return most if surplus(most) >= 0 else float(optimize.brentq(surplus, 0, most))


def _jumps(points: Floats, reach: float, rng: np.random.Generator) -> Floats:
    """Multiples of the difference of two particles, in the isochrone's place or in everything."""
    first, second = rng.integers(len(points), size=(2, len(points)))
    factor = reach * np.exp(0.6 * rng.standard_normal(len(points)))
    return (points[first] - points[second]) * factor[:, None]
