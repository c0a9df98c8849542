"""Evidence by importance sampling, from a mixture of Student's t fitted to the posterior."""

import math

import numpy as np
from scipy import special

from ..._typing import Floats
from ..graph.variables import log_kept_mass
from ..sampling.density import Density
from .laplace import ErrorIntegral
from .weights import LogIntegral, is_in_order, log_chance_of_order, log_mean_weight

_DEGREES = 6
_BATCH = 500
_MOST_DRAWS = 6000
_TARGET_ERROR = 0.04


class _Proposal:
    """Clumps found by expectation–maximisation, and a wide one for what the chains missed."""

    def __init__(self, points: Floats, rng: np.random.Generator) -> None:
        size = points.shape[1]
        whole = np.atleast_2d(np.cov(points.T))
        # Each clump needs draws enough for its covariance.
        count = int(np.clip(min(size - 1, len(points) // (20 * size)), 1, 6))
        self._means = points[rng.choice(len(points), count, replace=False)]
        self._roots = np.array([np.linalg.cholesky(whole)] * count)
        self._weights = np.full(count, 1 / count)
        for _ in range(25 if count > 1 else 1):
            shares = special.softmax(self._log_clumps(points), axis=0)
            totals = shares.sum(axis=1) + 1e-9
            self._weights, self._means = totals / totals.sum(), shares @ points / totals[:, None]
            for j, offsets in enumerate(points - self._means[:, None]):
                scatter = (shares[j] * offsets.T) @ offsets
                self._roots[j] = np.linalg.cholesky((scatter + whole) / (totals[j] + 1))
        self._weights = np.append(0.9 * self._weights, 0.1)
        self._means = np.vstack([self._means, points.mean(axis=0)])
        self._roots = np.concatenate([self._roots, [1.5 * np.linalg.cholesky(whole)]])

    def _log_clumps(self, points: Floats) -> Floats:
        size = points.shape[1]
        white = (points - self._means[:, None]) @ np.linalg.inv(self._roots).transpose(0, 2, 1)
        log_norm = math.lgamma((_DEGREES + size) / 2) - math.lgamma(_DEGREES / 2)
        log_norm -= size / 2 * math.log(_DEGREES * math.pi)
        heights = np.log(self._weights) - np.linalg.slogdet(self._roots)[1] + log_norm
        return heights[:, None] - (_DEGREES + size) / 2 * np.log1p(np.sum(white**2, -1) / _DEGREES)

    def log_density(self, points: Floats) -> Floats:
        return special.logsumexp(self._log_clumps(points), axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        clump = rng.choice(len(self._weights), count, p=self._weights)
        noise = rng.standard_normal((count, self._means.shape[1]))
        noise /= np.sqrt(rng.chisquare(_DEGREES, (count, 1)) / _DEGREES)
        return self._means[clump] + np.einsum("nij,nj->ni", self._roots[clump], noise)


def fixed_evidence(integral: ErrorIntegral, rng: np.random.Generator) -> LogIntegral:
    """The marginal likelihood of a model without inferred parameters."""
    values = integral.marginal.central_values
    gaussian = integral.approximate(values)
    return log_mean_weight(
        np.array([integral.estimate(values, gaussian, rng) for _ in range(2 * _BATCH)])
    )


def importance_evidence(
    integral: ErrorIntegral, draws: Floats, rng: np.random.Generator
) -> LogIntegral:
    """`draws` are posterior values, with a mixture's components in order."""
    marginal = integral.marginal
    if marginal.n_parameters == 0:
        return fixed_evidence(integral, rng)
    problem = marginal.problem
    points, prior = marginal.coordinates.points_of(draws), Density.of_prior(marginal)
    proposal = _Proposal(points[np.isfinite(points).all(axis=1)], rng)
    constant = -log_kept_mass(problem) - sum(map(log_chance_of_order, problem.groups))
    log_weights, best = np.empty(0), -np.inf
    while True:
        points = proposal.draw(_BATCH, rng)
        values = marginal.coordinates.values_of(points)
        log_prior = np.array([prior(point)[0] for point in points])
        batch = constant + log_prior - proposal.log_density(points)
        batch[~(is_in_order(problem, values) & np.isfinite(batch))] = -np.inf
        for n in np.flatnonzero(np.isfinite(batch)):
            gaussian = integral.approximate(values[n], floor=best - batch[n] - 20)
            batch[n] += integral.estimate(values[n], gaussian, rng)
            best = max(best, batch[n])
        log_weights = np.concatenate([log_weights, batch])
        estimate = log_mean_weight(log_weights)
        if (estimate.reliable and estimate.error < _TARGET_ERROR) or len(
            log_weights
        ) >= _MOST_DRAWS:
            return estimate
