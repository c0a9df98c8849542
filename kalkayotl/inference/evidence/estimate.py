"""The evidence of one family, and of several side by side."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...exceptions import ConvergenceWarning, InputError, ModelWarning
from ...priors import Prior
from .. import compat, pilot
from ..checks import convergence_problems
from ..posterior import Posterior
from ..problem import Problem
from ..runs import resolve_seed
from ..sampling import check_choice, sample_posterior
from .importance import importance_evidence
from .laplace import FieldIntegral
from .nested import nested_evidence

METHODS = ("importance", "nested")
#: Dropping t nats of the error field moves ln Z by about √(2t), so nearly all modes are kept.
_TOLERANCE = 2e-5


@dataclass(frozen=True)
class Evidence:
    """The evidence of a family, for parallaxes in mas.

    Examples
    --------
    >>> evidence = cluster.evidence("gaussian", seed=1, progress=False)
    >>> evidence.method, evidence.reliable
    ('importance', True)
    """

    #: The natural logarithm of the evidence.
    log_evidence: float
    #: Its standard error.
    log_evidence_error: float
    #: The method that gave it, after any fallback.
    method: str
    #: False if the method's own checks failed; the error is then understated.
    reliable: bool

    def __float__(self) -> float:
        return self.log_evidence

    def __str__(self) -> str:
        doubt = "" if self.reliable else ", unreliable"
        return (
            f"ln Z = {self.log_evidence:.2f} ± {self.log_evidence_error:.2f} ({self.method}{doubt})"
        )


def estimate_evidence(problem: Problem, method: str, seed: Any, progress: bool) -> Evidence:
    check_choice("method", method, METHODS)
    seed = resolve_seed(seed)
    posterior = (
        sample_posterior(problem, seed=seed, progress=progress) if method == "importance" else None
    )
    evidence = _evidence(problem, posterior, seed, progress)
    if not evidence.reliable:
        warnings.warn(
            f"The evidence of {problem.prior!r} is unreliable: a few draws carry its weights. "
            "Fix a parameter, or choose a family with softer edges.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return evidence


@compat.one_blas_thread()
def _evidence(problem: Problem, posterior: Posterior | None, seed: int, progress: bool) -> Evidence:
    """By importance sampling round a posterior's draws if there is one, or else nested."""
    marginal = pilot.prepare(problem, pilot.find_peaks(problem), _TOLERANCE)
    integral, rng = FieldIntegral(marginal), np.random.default_rng([seed, 1])
    method, result = "importance", None
    if posterior is not None and all(row.rhat < 1.05 for row in posterior.diagnostics.values()):
        result = importance_evidence(integral, posterior.stars.values, rng)
    if result is None or not (result.reliable or marginal.n_parameters == 0):
        method, result = "nested", nested_evidence(integral, rng, progress)
    error = math.sqrt(result.error**2 + 2 * marginal.field.cell_loss)
    return Evidence(float(result.value), error, method, bool(result.reliable))


def compare_families(
    priors: Sequence[Prior],
    pose: Callable[[Prior], Problem],
    method: str,
    seed: Any,
    progress: bool,
) -> list[dict[str, Any]]:
    """One row for each family, for `results.comparison.comparison_table`."""
    from tqdm.auto import tqdm

    check_choice("method", method, METHODS)
    if not priors:
        raise InputError(
            "`priors` is empty. Name the families, or leave it out for the paper's five."
        )
    if len({prior.three_dimensional for prior in priors}) > 1:
        raise InputError(
            "Three-dimensional families explain the sky positions as well as the parallaxes, and "
            "the others only the parallaxes. Their evidences describe different data and cannot "
            "be compared: call `compare` once for each kind."
        )
    seed, names = resolve_seed(seed), Counter(prior.name for prior in priors)
    rows, errors = [], []
    for prior in tqdm(priors, desc="Families", disable=None if progress else True, leave=False):
        row: dict[str, Any] = {
            "prior": prior.name if names[prior.name] == 1 else repr(prior),
            **{"log_evidence": np.nan, "log_evidence_error": np.nan},
            **{"method": method, "distance": None},
        }
        try:
            row |= _measure(pose(prior), method, seed)
        except Exception as error:  # one family's failure must not lose the others
            errors.append(error)
            row["status"] = f"failed: {error}"
        rows.append(row)
    if len(errors) == len(rows):
        raise errors[0]
    if doubtful := [row["prior"] for row in rows if row["status"] != "ok"]:
        message = (
            f"The comparison is incomplete or doubtful for {', '.join(doubtful)}; see `status`."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    best = max((row for row in rows if "doubts" in row), key=lambda row: row["log_evidence"])
    for doubt in best["doubts"]:
        message = f"Even the best family, {best['prior']}, is doubtful. {doubt}"
        warnings.warn(message, ModelWarning, stacklevel=3)
    return rows


def _measure(problem: Problem, method: str, seed: int) -> dict[str, Any]:
    posterior = sample_posterior(problem, seed=seed)
    evidence = _evidence(
        problem, posterior if method == "importance" else None, seed, progress=False
    )
    doubts = [] if evidence.reliable else ["unreliable evidence: a few draws carry its weights."]
    doubts += [f"distance not converged: {text}" for text in convergence_problems(posterior)]
    return {
        "log_evidence": evidence.log_evidence,
        "log_evidence_error": evidence.log_evidence_error,
        "method": evidence.method,
        "distance": posterior.distance,
        "doubts": posterior.settings["doubts"],
        "status": " ".join(doubts) or "ok",
    }
