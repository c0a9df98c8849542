"""The evidence of one family, and of several side by side."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from ..._libraries import one_blas_thread
from ..._messages import Message, Option, message_of
from ...exceptions import ConvergenceWarning, InputError, ModelWarning
from ...priors import Prior
from ...velocities import VelocityModel
from ..choice.record import Choice
from ..posterior.findings import convergence_problems
from ..posterior.record import Posterior
from ..sampling import pilot
from ..sampling.fitting import sample_posterior
from ..sampling.peaks import Peaks, find_peaks
from ..sampling.runs import check_choice, resolve_seed
from .integrals import ErrorIntegral, fixed_evidence, importance_evidence, nested_evidence
from .result import Evidence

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
        message = (
            "The list holds more groups than {}. The field describes the rest at no cost, so do "
            "not compare this evidence with that of another number of groups. {groups} chooses "
            "the number."
        )
        warnings.warn(Message(message, choice.groups, groups="auto"), ModelWarning, stacklevel=3)
    return evidence


@one_blas_thread()
def _evidence(
    choice: Choice, peaks: Peaks, posterior: Posterior | None, seed: int, progress: bool
) -> Evidence:
    """By importance sampling round a posterior's draws; if none, or if that fails, nested."""
    integral = ErrorIntegral(pilot.prepare(peaks.problem, peaks.values[0], _TOLERANCE))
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
