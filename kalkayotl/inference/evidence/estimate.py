"""The evidence of one family, and of several side by side.

It is two integrals. That over the correlated errors is a Laplace approximation, which importance
weights correct. That over the parameters is by importance sampling or by nested sampling.
"""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special
from tqdm.auto import tqdm

from ..._libraries import one_blas_thread
from ..._messages import Message, Option, message_of
from ..._particles import StudentMixture, Weights, weigh
from ..._typing import Floats
from ...exceptions import ConvergenceWarning, InputError, ModelWarning
from ...priors import Prior
from ...velocities import VelocityModel
from ..choice.request import Choice
from ..errors import CorrelatedErrors
from ..model.marginal import Marginal
from ..model.problem import Group, Problem
from ..model.variables import find_variables
from ..posterior.findings import convergence_problems
from ..posterior.record import Posterior
from ..sampling.density import Density
from ..sampling.fitting import sample_posterior
from ..sampling.pilot import Peaks, find_peaks, prepare
from ..sampling.runs import check_choice, resolve_seed
from .result import Evidence

#: Modes with eigenvalues above this have their correlations with each other followed.
_STRONG = 0.03
_MOST_STEPS = 30
#: Newton's method stops when it expects to gain less than this.
_CLOSE_ENOUGH = 0.02
#: After a step that gains less than this, the costly curvature is not computed again.
_SAME_CURVATURE = 2.0
#: Importance sampling takes these batches of draws, until the error of ln Z is below the target.
_BATCHES, _TARGET_ERROR = [500] * 12, 0.04
#: The draws of the correlated errors when no parameter is inferred.
_FIXED_DRAWS = 1000
#: Nested sampling's live points, and the draws that correct its Laplace approximation.
_LIVE_POINTS, _CORRECTION_DRAWS = 1000, 600


class Laplace(NamedTuple):
    """The Laplace approximation to the amplitudes' posterior."""

    mean: Floats
    #: The Cholesky factor of the strong modes' precision, and the weak modes' root precision.
    strong: Floats
    weak: Floats
    log_root_determinant: float
    #: The approximation's own value of the log integral.
    log_integral: float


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
            return Laplace(amplitudes, np.empty((0, 0)), np.ones(len(amplitudes)), 0.0, height)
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
        return Laplace(amplitudes, strong, weak, penalty, height - penalty)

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
        """`Laplace.strong` and `Laplace.weak`, from the curvature of each star's log likelihood.

        Stars in a heavy tail curve the wrong way, and are left out if they spoil the matrix.
        """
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


def _is_in_order(problem: Problem, values: Floats) -> NDArray[np.bool_]:
    sign = -1 if problem.specification.in_parallax else 1
    steps = [np.diff(values[..., at["location"].ravel()]) for at in problem.layout.places]
    return np.all(sign * np.concatenate(steps, axis=-1) >= 0, axis=-1)


def _log_chance_of_order(group: Group) -> float:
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


def _evidence_of(weights: Weights, method: str) -> Evidence:
    return Evidence(weights.log_mean, weights.error, method, weights.are_reliable)


def fixed_evidence(integral: ErrorIntegral, method: str, rng: np.random.Generator) -> Evidence:
    """The marginal likelihood of a model without inferred parameters."""
    values = integral.marginal.central_values
    gaussian = integral.approximate(values)
    logs = np.array([integral.estimate(values, gaussian, rng) for _ in range(_FIXED_DRAWS)])
    return _evidence_of(Weights(logs), method)


def _prior_density(marginal: Marginal) -> Density:
    """The posterior given no stars, which is the log prior at a point with its Jacobian."""
    errors = tuple(CorrelatedErrors.independent(each.residual_variance) for each in marginal.errors)
    bare = Marginal.build(marginal.problem, errors, marginal.coordinates)
    return Density(replace(bare, model=replace(bare.model.select(slice(0)), field=None)))


def importance_evidence(
    integral: ErrorIntegral, draws: Floats, rng: np.random.Generator
) -> Evidence:
    """From a start fitted to posterior `draws`, which have a mixture's components in order."""
    problem, coordinates = integral.marginal.problem, integral.marginal.coordinates
    points, prior = coordinates.points_of(draws), _prior_density(integral.marginal)
    start = StudentMixture.fitted(points[np.isfinite(points).all(axis=1)], rng)
    kept = sum(variable.log_kept_mass for variable in find_variables(problem))
    kept += sum(map(_log_chance_of_order, problem.groups))

    def log_ratio(points: Floats) -> Floats:
        values, best = coordinates.values_of(points), -np.inf
        logs = np.array([prior(point)[0] for point in points]) - kept - start.log_density(points)
        logs[~(_is_in_order(problem, values) & np.isfinite(logs))] = -np.inf
        for n in np.flatnonzero(np.isfinite(logs)):
            gaussian = integral.approximate(values[n], floor=best - logs[n] - 20)
            logs[n] += integral.estimate(values[n], gaussian, rng)
            best = max(best, logs[n])
        return logs

    def are_enough(weights: Weights) -> bool:
        return weights.error < _TARGET_ERROR and weights.are_reliable

    return _evidence_of(weigh(start, log_ratio, rng, _BATCHES, are_enough)[1], "importance")


def _from_unit_cube(problem: Problem, cube: Floats) -> Floats:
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
        remaining = 1.0
        weights = places["weights"] if group.is_free("weights") else np.empty(0, int)
        for slot in weights:
            later = sum(entries[n].source.concentration for n in weights if n > slot)
            own = entries[slot].source.concentration
            share = special.betaincinv(own, later, levels[slot]) if later else 1.0
            values[slot], remaining = remaining * share, remaining * (1 - share)
    return problem.to_own_distance(values)


def nested_evidence(integral: ErrorIntegral, rng: np.random.Generator, progress: bool) -> Evidence:
    """dynesty sees the errors' Laplace approximation; importance weights then remove its error."""
    import dynesty

    problem, size = integral.marginal.problem, integral.marginal.n_parameters
    # Far below the peak only a rough value is needed.
    floor = integral.approximate(integral.marginal.central_values).log_integral - 30 - size

    def log_likelihood(cube: Floats) -> float:
        values = _from_unit_cube(problem, cube)
        if not _is_in_order(problem, values):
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
        values = _from_unit_cube(problem, cube)
        gaussian = integral.approximate(values, floor)
        ratios.append(integral.estimate(values, gaussian, rng) - gaussian.log_integral)
    correction = Weights(np.array(ratios))
    order = sum(_log_chance_of_order(each) for each in problem.groups if not each.is_exchangeable)
    error = math.hypot(results.logzerr[-1], correction.error)
    value = float(results.logz[-1] + correction.log_mean - order)
    return Evidence(value, error, "nested", correction.are_reliable)


METHODS = ("importance", "nested")
#: Dropping an amount t of the correlated errors' information moves ln Z by about √(2t), so nearly
#: all modes are kept.
_TOLERANCE = 2e-5


class Contender(NamedTuple):
    """One model of a comparison. It is posed late, so that its failure loses no other."""

    prior: Prior
    motion: VelocityModel | None
    pose: Callable[[], Choice]
    is_searched: bool = False

    @classmethod
    def posed(cls, choice: Choice) -> "Contender":
        problem = choice.problem
        return cls(
            problem.prior, problem.specification.velocity, lambda: choice, problem.is_searched
        )


def estimate_evidence(choice: Choice, method: str, seed: Any, progress: bool) -> Evidence:
    check_choice("method", method, METHODS)
    seed = resolve_seed(seed)
    problem, posterior = choice.problem, None
    peaks = choice.peaks or find_peaks(problem)
    if method == "importance":
        posterior = sample_posterior(problem, peaks=peaks, seed=seed, progress=progress)[0]
    evidence = _evidence(choice, peaks, posterior, seed, progress)
    if not evidence.reliable:
        warnings.warn(
            f"The evidence of {problem.prior!r} is unreliable: a few draws carry its weights. "
            "Fix a parameter, or choose a family with softer edges.",
            ConvergenceWarning,
            stacklevel=3,
        )
    if isinstance(choice.groups, int) and choice.survey and choice.survey.others:
        message = Message(
            "The list holds more groups than {}. The field describes the rest at no cost, so do "
            "not compare this evidence with that of another number of groups. {groups} chooses "
            "the number.",
            choice.groups,
            groups="auto",
        )
        warnings.warn(message, ModelWarning, stacklevel=3)
    return evidence


@one_blas_thread()
def _evidence(
    choice: Choice, peaks: Peaks, posterior: Posterior | None, seed: int, progress: bool
) -> Evidence:
    """By importance sampling round a posterior's draws; if none, or if that fails, nested."""
    integral = ErrorIntegral(prepare(peaks.problem, peaks.values[0], _TOLERANCE))
    rng, found = np.random.default_rng([seed, 1]), None
    if integral.marginal.n_parameters == 0:
        found = fixed_evidence(integral, "nested" if posterior is None else "importance", rng)
    elif posterior is not None and all(row.rhat < 1.05 for row in posterior.diagnostics.values()):
        found = importance_evidence(integral, posterior.stars.values, rng)
    if found is None or (integral.marginal.n_parameters and not found.reliable):
        found = nested_evidence(integral, rng, progress)
    of_cells = 2 * sum(each.cell_loss for each in integral.marginal.errors)
    return replace(
        found,
        log_evidence=found.log_evidence + choice.outsiders_log_density,
        log_evidence_error=math.sqrt(found.log_evidence_error**2 + of_cells),
    )


def compare_families(
    models: Sequence[Contender],
    method: str,
    seed: Any,
    progress: bool,
) -> list[dict[str, Any]]:
    """One row for each model, for `results.summaries.comparison_table`."""
    check_choice("method", method, METHODS)
    priors, velocities = [each.prior for each in models], [each.motion for each in models]
    if not models:
        raise InputError(
            Message("{priors} is empty. Name the families, or leave it out for the paper's five.")
        )
    if len({each.is_searched for each in models}) > 1:
        raise InputError(
            Message(
                "In this list {} parts a cluster from its field, and its evidence is of other "
                "data than a named family's. Give {groups}, with which every family is fitted to "
                "what the search has found.",
                Option("prior", "auto", python='"auto"'),
            )
        )
    if len({prior.three_dimensional for prior in priors}) > 1:
        raise InputError(
            "Three-dimensional families explain the sky positions as well as the parallaxes, and "
            "the others only the parallaxes. Their evidences describe different data and cannot "
            "be compared: call `compare` once for each kind."
        )
    if len({motion is None for motion in velocities}) > 1:
        raise InputError(
            "A velocity model explains the motions as well, so its evidence cannot be compared "
            'with that of a model without one. The plainest velocity model is "isotropic".'
        )
    seed, names = resolve_seed(seed), Counter(prior.name for prior in set(priors))
    labels = Counter(motion._label for motion in set(velocities) if motion)
    rows, errors = [], []
    for prior, motion, pose, _ in tqdm(
        models, desc="Models", disable=None if progress else True, leave=False
    ):
        row: dict[str, Any] = {
            "prior": prior.name if names[prior.name] == 1 else repr(prior),
            "log_evidence": np.nan,
            "log_evidence_error": np.nan,
            "method": method,
            "distance": None,
        }
        if motion:
            row["velocity"] = motion._label if labels[motion._label] == 1 else repr(motion)
        try:
            row |= _measure(pose(), method, seed)
        except Exception as error:  # one family's failure must not lose the others
            errors.append(error)
            row["status"] = "failed: " + message_of(error)
        rows.append(row)
    if len(errors) == len(rows):
        raise errors[0]
    if doubtful := [_title(row) for row in rows if row["status"] != "ok"]:
        message = (
            f"The comparison is incomplete or doubtful for {', '.join(doubtful)}; see `status`."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    best = max((row for row in rows if "doubts" in row), key=lambda row: row["log_evidence"])
    for doubt in best["doubts"]:
        message = Message("Even the best family, {}, is doubtful. {}", _title(best), doubt)
        warnings.warn(message, ModelWarning, stacklevel=3)
    return rows


def _title(row: dict[str, Any]) -> str:
    return f"{row['prior']} with {row['velocity']}" if "velocity" in row else str(row["prior"])


def _measure(choice: Choice, method: str, seed: int) -> dict[str, Any]:
    peaks = choice.peaks or find_peaks(choice.problem)
    posterior = choice.complete(sample_posterior(choice.problem, peaks=peaks, seed=seed))[0]
    evidence = _evidence(
        choice, peaks, posterior if method == "importance" else None, seed, progress=False
    )
    doubts = [] if evidence.reliable else ["unreliable evidence: a few draws carry its weights."]
    doubts += ["distance not converged: " + text for text in convergence_problems(posterior)]
    return {
        "log_evidence": evidence.log_evidence,
        "log_evidence_error": evidence.log_evidence_error,
        "method": evidence.method,
        "distance": None if posterior.distance_is_unmeasured else posterior.distance,
        "distance_is_lower_limit": posterior.distance_is_lower_limit,
        "doubts": posterior.findings.doubts,
        "status": Message.of(doubts, " ") or "ok",
    }
