"""What importance weights say, and whether to believe them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._libraries import import_quietly
from ..._typing import Floats
from ..model.problem import Group, Problem

_FEWEST_EFFECTIVE = 100
#: Beyond this Pareto shape the weights' tail is too heavy to trust (Vehtari et al. 2024).
_LARGEST_PARETO_K = 0.7


class LogIntegral(NamedTuple):
    value: float
    error: float
    reliable: bool


def _pareto_k(log_weights: Floats) -> float:
    finite, arviz = log_weights[np.isfinite(log_weights)], import_quietly("arviz")
    if arviz.__version__.startswith("0."):
        return float(arviz.psislw(finite)[1])
    # This generation takes the log likelihood, which is minus the log of the weight.
    return float(import_quietly("arviz_stats.base").array_stats.psislw(-finite)[1])


def log_mean_weight(log_weights: Floats) -> LogIntegral:
    """The log of the mean weight. It is unreliable where a few weights carry the sum."""
    top = log_weights.max()
    if not np.isfinite(top):
        return LogIntegral(-np.inf, np.inf, False)
    weights = np.exp(log_weights - top)
    total = weights.sum()
    effective = total**2 / np.sum(weights**2)
    # Weights that are all but equal have no tail to fit.
    reliable = effective > 0.8 * len(weights) or (
        effective > _FEWEST_EFFECTIVE and _pareto_k(log_weights) < _LARGEST_PARETO_K
    )
    error = weights.std() * math.sqrt(len(weights)) / total
    return LogIntegral(top + math.log(weights.mean()), float(error), bool(reliable))


def is_in_order(problem: Problem, values: Floats) -> NDArray[np.bool_]:
    sign = -1 if problem.specification.in_parallax else 1
    steps = [np.diff(values[..., at["location"].ravel()]) for at in problem.layout.places]
    return np.all(sign * np.concatenate(steps, axis=-1) >= 0, axis=-1)


def log_chance_of_order(group: Group) -> float:
    """The log probability that independent draws of the locations come nearest first.

    A mixture's prior is its hyper-priors cut to that order, and so is divided by this chance.
    """
    entries = group.look.locations[:: -1 if group.look.specification.in_parallax else 1]
    if group.is_exchangeable or len(entries) == 1:
        return -math.lgamma(len(entries) + 1)
    levels = (np.arange(20_000) + 0.5) / 20_000
    previous, chance = np.zeros(1), np.ones(1)
    for entry in entries:
        locations = entry.quantile(levels if entry.is_free else np.array([0.5]))
        running = np.concatenate([[0.0], np.cumsum(chance)]) / len(chance)
        chance = running[np.searchsorted(previous, locations, side="right")]
        previous = locations
    return math.log(max(chance.mean(), 1e-300))
