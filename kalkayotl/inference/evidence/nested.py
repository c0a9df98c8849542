"""Evidence by nested sampling over the parameters, with dynesty."""

import math
import warnings

import numpy as np
from scipy import special

from ..._typing import Floats
from ..model.problem import Problem
from .importance import fixed_evidence
from .laplace import ErrorIntegral
from .weights import LogIntegral, is_in_order, log_chance_of_order, log_mean_weight

_LIVE_POINTS = 1000
_CORRECTION_DRAWS = 600


def from_unit_cube(problem: Problem, cube: Floats) -> Floats:
    """Values that follow the hyper-priors. Exchangeable components come out in order."""
    entries = problem.entries
    levels = np.full(len(entries), 0.5)
    levels[problem.coordinate_places] = cube
    for group, places in zip(problem.groups, problem.layout.places, strict=True):
        if group.is_exchangeable:
            # The order statistics of k uniform numbers, from the largest down.
            at = places["location"]
            falling = np.cumprod(levels[at] ** (1 / np.arange(len(at), 0, -1)))
            levels[at] = falling if problem.specification.in_parallax else falling[::-1]
    values = np.array(
        [0.0 if e.is_weight else e.quantile(levels[n]) for n, e in enumerate(entries)]
    )
    for group, places in zip(problem.groups, problem.layout.places, strict=True):
        remaining, weights = (
            1.0,
            places["weights"] if group.is_free("weights") else np.empty(0, int),
        )
        for slot in weights:
            later = sum(entries[n].source.concentration for n in weights if n > slot)
            own = entries[slot].source.concentration
            share = special.betaincinv(own, later, levels[slot]) if later else 1.0
            values[slot], remaining = remaining * share, remaining * (1 - share)
    return problem.to_own_distance(values)


def nested_evidence(
    integral: ErrorIntegral, rng: np.random.Generator, progress: bool
) -> LogIntegral:
    """dynesty sees the errors' Laplace approximation; importance weights then remove its error."""
    import dynesty

    problem, size = integral.marginal.problem, integral.marginal.n_parameters
    if size == 0:
        return fixed_evidence(integral, rng)
    # Far below the peak only a rough value is needed.
    floor = integral.approximate(integral.marginal.central_values).log_integral - 30 - size

    def log_likelihood(cube: Floats) -> float:
        values = from_unit_cube(problem, cube)
        if not is_in_order(problem, values):
            return -np.inf
        return integral.approximate(values, floor).log_integral

    with warnings.catch_warnings():
        # dynesty advises on its own efficiency; the user has no setting to change.
        warnings.filterwarnings("ignore", category=UserWarning, module="dynesty")
        sampler = dynesty.NestedSampler(
            log_likelihood,
            np.array,
            size,
            nlive=_LIVE_POINTS,
            rstate=rng,
            sample="unif" if size < 8 else "rslice",
            bootstrap=0,
            enlarge=1.5,
            first_update={"min_eff": 50},
        )
        sampler.run_nested(dlogz=0.5, print_progress=progress)
    results = sampler.results
    ratios = []
    for cube in rng.choice(results.samples, _CORRECTION_DRAWS, p=results.importance_weights()):
        values = from_unit_cube(problem, cube)
        gaussian = integral.approximate(values, floor)
        ratios.append(integral.estimate(values, gaussian, rng) - gaussian.log_integral)
    correction = log_mean_weight(np.array(ratios))
    order = sum(log_chance_of_order(each) for each in problem.groups if not each.is_exchangeable)
    error = math.hypot(results.logzerr[-1], correction.error)
    return LogIntegral(results.logz[-1] + correction.value - order, error, correction.reliable)
