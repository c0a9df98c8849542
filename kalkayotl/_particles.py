"""The particle sampler of the evidence, the census and the diagram.

Draws from a first distribution, the start, are weighted by the ratio of the target density to the
start's. If the start is close to the target, that is all (`weigh`). If it is not, sequential Monte
Carlo raises the ratio's power from 0 to 1 (Del Moral et al. 2006) and moves the particles by
differential evolution (ter Braak 2006), which keeps rival solutions, and by Crank–Nicolson steps
(`temper`). `near_peak` makes a start for a smooth density.
"""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from ._libraries import import_quietly
from ._typing import Floats, Integers

#: In units of the given widths: the step of a finite difference, and a start's least precision.
_STEP, _FLATTEST = 1e-3, 0.2
#: Tempering's first draws, its particles, and the effective share of those that each step keeps.
_FIRST_DRAWS, _N_PARTICLES, _KEPT = 4800, 600, 0.55
#: After each step in temperature, the particles move until their log ratios keep no more than the
#: first of these correlations with those before, or the second after the last step.
_MEMORY, _LAST_MEMORY = 0.45, 0.3
#: The fewest and the most moves that this may take.
_FEWEST_MOVES, _MOST_MOVES = 4, 32
#: Weights are reliable with this many effective draws, and a Pareto shape below this (Vehtari et
#: al. 2024).
_FEWEST_EFFECTIVE, _LARGEST_PARETO_K = 100, 0.7
#: Of the Student's t in a `StudentMixture`.
_DEGREES = 6


class Start(Protocol):
    """A distribution of points, which are rows."""

    def draw(self, size: int, rng: np.random.Generator) -> Floats: ...
    def log_density(self, points: Floats) -> Floats: ...


class StudentMixture(NamedTuple):
    """A start made of multivariate Student's t, whose tails keep the weights bounded."""

    weights: Floats
    means: Floats
    #: The Cholesky factors of the components' scale matrices.
    roots: NDArray[np.floating]

    @classmethod
    def fitted(cls, points: Floats, rng: np.random.Generator) -> Self:
        """Components found by expectation–maximisation, and a wide one for what the points miss."""
        size, whole = points.shape[1], np.atleast_2d(np.cov(points.T))
        # Each component needs points enough for its covariance.
        count = int(np.clip(min(size - 1, len(points) // (20 * size)), 1, 6))
        means = points[rng.choice(len(points), count, replace=False)]
        found = cls(np.full(count, 1 / count), means, np.linalg.cholesky([whole] * count))
        for _ in range(25 if count > 1 else 1):
            shares = special.softmax(found._log_components(points), axis=0)
            totals = shares.sum(axis=1)[:, None] + 1e-9
            means = shares @ points / totals
            offsets = points - means[:, None]
            scatter = (shares[..., None] * offsets).mT @ offsets
            roots = np.linalg.cholesky((scatter + whole) / (totals[..., None] + 1))
            found = cls(totals[:, 0] / totals.sum(), means, roots)
        return cls(
            np.append(0.9 * found.weights, 0.1),
            np.vstack([found.means, points.mean(axis=0)]),
            np.concatenate([found.roots, [1.5 * np.linalg.cholesky(whole)]]),
        )

    def _log_components(self, points: Floats) -> Floats:
        size = points.shape[1]
        white = (points - self.means[:, None]) @ np.linalg.inv(self.roots).mT
        log_norm = math.log(special.poch(_DEGREES / 2, size / 2)) - np.linalg.slogdet(self.roots)[1]
        heights = np.log(self.weights) + log_norm - size / 2 * math.log(_DEGREES * math.pi)
        return heights[:, None] - (_DEGREES + size) / 2 * np.log1p(np.sum(white**2, -1) / _DEGREES)

    def log_density(self, points: Floats) -> Floats:
        return np.logaddexp.reduce(self._log_components(points), axis=0)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        component = rng.choice(len(self.weights), size, p=self.weights)
        noise = rng.standard_normal((size, self.means.shape[1]))
        noise /= np.sqrt(rng.chisquare(_DEGREES, (size, 1)) / _DEGREES)
        return self.means[component] + np.einsum("nij,nj->ni", self.roots[component], noise)


class Weights(NamedTuple):
    """Importance weights. Their mean estimates the integral of the target density."""

    logs: Floats

    @property
    def log_mean(self) -> float:
        return float(special.logsumexp(self.logs) - math.log(len(self.logs)))

    @property
    def effective(self) -> float:
        """The number of equally weighted draws that they are worth."""
        weights = np.exp(self.logs - self.logs.max(initial=-1e300))
        return float(weights.sum() ** 2 / max(np.sum(weights**2), 1))

    @property
    def error(self) -> float:
        """The standard error of `log_mean`."""
        effective = self.effective
        return math.sqrt(max(1 / effective - 1 / len(self.logs), 0)) if effective else math.inf

    @property
    def pareto_k(self) -> float:
        """The shape of the weights' upper tail; their variance is infinite from 0.5."""
        finite, arviz = self.logs[np.isfinite(self.logs)], import_quietly("arviz")
        if arviz.__version__.startswith("0."):
            return float(arviz.psislw(finite)[1])
        # This generation takes the log likelihood, which is minus the log of the weight.
        return float(import_quietly("arviz_stats.base").array_stats.psislw(-finite)[1])

    @property
    def are_reliable(self) -> bool:
        """False if a few carry the sum. Weights that are all but equal have no tail to fit."""
        return self.effective > 0.8 * len(self.logs) or (
            self.effective > _FEWEST_EFFECTIVE and self.pareto_k < _LARGEST_PARETO_K
        )

    def resample(self, size: int, rng: np.random.Generator) -> Integers:
        """The places of equally weighted draws, by systematic resampling, in a random order."""
        cumulative = np.cumsum(np.exp(self.logs - self.logs.max()))
        levels = (rng.random() + rng.permutation(size)) / size
        return np.searchsorted(cumulative, levels * cumulative[-1])


def weigh(
    start: Start,
    log_ratio: Callable[[Floats], Floats],
    rng: np.random.Generator,
    batches: Iterable[int],
    are_enough: Callable[[Weights], bool],
) -> tuple[Floats, Weights]:
    """Draws of the start and their weights, in batches of these sizes until they are enough.

    `log_ratio` gives the log of the target density over the start's, at rows of points.
    """
    drawn, logs = [], np.empty(0)
    for size in batches:
        drawn.append(start.draw(size, rng))
        logs = np.append(logs, log_ratio(drawn[-1]))
        if are_enough(Weights(logs)):
            break
    return np.vstack(drawn), Weights(logs)


def near_peak(
    log_density: Callable[[Floats], Floats], guess: Floats, widths: Floats
) -> StudentMixture:
    """A start from a smooth density's peak and its curvature, and not much over `widths` wide.

    The derivatives are finite differences, from one call with many rows of points.
    """
    unit = _STEP * np.eye(len(widths))
    first, second = np.triu_indices(len(widths))
    moves = np.vstack([0 * unit[0], unit, -unit, unit[first] + unit[second]])

    @lru_cache(1)
    def expansion(*place: float) -> tuple[float, Floats, Floats]:
        depths = -log_density((place + moves) * widths)
        here, ahead, behind, pairs = np.split(depths, 1 + len(widths) * np.arange(3))
        bend = np.empty_like(unit)
        bend[first, second] = bend[second, first] = pairs - ahead[first] - ahead[second] + here
        return here[0], (ahead - behind) / (2 * _STEP), bend / _STEP**2

    peak = optimize.minimize(
        lambda place: expansion(*place)[:2],
        guess / widths,
        method="trust-exact",
        jac=True,
        hess=lambda place: expansion(*place)[2],
        options={"gtol": 0.1, "maxiter": 40},
    ).x
    precisions, axes = np.linalg.eigh(expansion(*peak)[2])
    root = np.linalg.cholesky(axes / np.maximum(precisions, _FLATTEST) @ axes.T)
    return StudentMixture(np.ones(1), (peak * widths)[None], (widths[:, None] * root)[None])


def temper(
    start: Start, log_ratio: Callable[[Floats], Floats], rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Equally weighted draws of the target, from any start; and the log ratio at each."""
    points = start.draw(_FIRST_DRAWS, rng)
    heights, power, reaches = log_ratio(points), 0.0, [0.6, 0.4]
    while power < 1:
        step = _next_step(heights, 1 - power)
        power = 1.0 if step == 1 - power else power + step
        chosen = Weights(step * heights).resample(_N_PARTICLES, rng)
        points, heights = points[chosen], heights[chosen]
        starts = start.log_density(points)
        before, memory = _ranks(heights), _MEMORY if power < 1 else _LAST_MEMORY
        for move in range(_MOST_MOVES):
            kind = int(move % 4 == 1)
            factors = reaches[kind] * np.exp(0.6 * rng.standard_normal((_N_PARTICLES, 1)))
            trials, log_odds = (_crank_nicolson, _differential)[kind](points, factors, rng)
            trial_starts, trial_heights = start.log_density(trials), np.zeros(_N_PARTICLES)
            allowed = np.isfinite(trial_starts)
            trial_heights[allowed] = log_ratio(trials[allowed])
            gain = trial_starts - starts + power * (trial_heights - heights) + log_odds
            moved = gain > -rng.exponential(size=_N_PARTICLES)
            points[moved], starts[moved] = trials[moved], trial_starts[moved]
            heights[moved] = trial_heights[moved]
            reaches[kind] = min(reaches[kind] * np.exp(moved.mean() - 0.28), 1.5)
            if move + 1 >= _FEWEST_MOVES and np.corrcoef(before, _ranks(heights))[0, 1] < memory:
                break
    return points, heights


def _ranks(values: Floats) -> Integers:
    return np.argsort(np.argsort(values))


def _differential(
    points: Floats, factors: Floats, rng: np.random.Generator
) -> tuple[Floats, float]:
    first, second = points[rng.integers(len(points), size=(2, len(points)))]
    return points + (first - second) * factors, 0.0


def _crank_nicolson(
    points: Floats, factors: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Trials that leave a Student's t with the points' moments unchanged, and their Hastings term.

    Their steps need not shrink as the dimensions grow.
    """
    mean, size = points.mean(axis=0), points.shape[1]
    variances, axes = np.linalg.eigh(np.cov(points.T) * (_DEGREES - 2) / _DEGREES)
    # A fixed parameter has no variance.
    free = variances > 1e-14 * variances.max()
    scales, axes, size = np.sqrt(variances[free]), axes[:, free], free.sum()
    white, factors = (points - mean) @ axes / scales, np.minimum(factors, 1.0)
    before = _DEGREES + np.sum(white**2, axis=1, keepdims=True)
    noise = rng.standard_normal(white.shape)
    noise *= np.sqrt(before / rng.chisquare(_DEGREES + size, before.shape))
    moved = np.sqrt(1 - factors**2) * white + factors * noise
    after = _DEGREES + np.sum(moved**2, axis=1)
    log_odds = (_DEGREES + size) / 2 * np.log(after / before[:, 0])
    return points + (moved - white) * scales @ axes.T, log_odds


def _next_step(heights: Floats, most: float) -> float:
    """The largest rise in the ratio's power that keeps enough effective particles."""

    def surplus(step: float) -> float:
        return Weights(step * heights).effective - _KEPT * _N_PARTICLES

    return most if surplus(most) >= 0 else float(optimize.brentq(surplus, 1e-300, most))
