"""What importance weights say, and whether to believe them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._typing import Floats
from ..kernels.model import COMPONENTS
from ..problem import Problem

_FEWEST_EFFECTIVE = 100
_LARGEST_SHARE = 0.05


class Estimate(NamedTuple):
    value: float
    error: float
    reliable: bool


def log_mean_weight(log_weights: Floats) -> Estimate:
    """The log of the mean weight. It is unreliable where a few weights carry the sum."""
    top = log_weights.max()
    if not np.isfinite(top):
        return Estimate(-np.inf, np.inf, False)
    weights = np.exp(log_weights - top)
    total = weights.sum()
    reliable = total**2 / np.sum(weights**2) > _FEWEST_EFFECTIVE and 1 / total < _LARGEST_SHARE
    error = weights.std() * math.sqrt(len(weights)) / total
    return Estimate(top + math.log(weights.mean()), float(error), bool(reliable))


def is_in_order(problem: Problem, values: Floats) -> NDArray[np.bool_]:
    steps = np.diff(values[..., COMPONENTS::3]) * (-1 if problem.in_parallax else 1)
    return np.all(steps >= 0, axis=-1)


def log_chance_of_order(problem: Problem) -> float:
    """The log probability that independent draws of the locations come nearest first.

    A mixture's prior is its hyper-priors cut to that order, and so is divided by this chance.
    """
    if problem.exchangeable:
        return -math.lgamma(problem.n_components + 1)
    entries = problem.entries[COMPONENTS::3][:: -1 if problem.in_parallax else 1]
    levels = (np.arange(20_000) + 0.5) / 20_000
    previous, chance = np.zeros(1), np.ones(1)
    for entry in entries:
        locations = entry.quantile(levels if entry.is_free else np.array([0.5]))
        running = np.concatenate([[0.0], np.cumsum(chance)]) / len(chance)
        chance = running[np.searchsorted(previous, locations, side="right")]
        previous = locations
    return math.log(max(chance.mean(), 1e-300))
