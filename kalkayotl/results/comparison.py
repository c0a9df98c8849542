"""The table that ranks prior families by their evidence."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import astropy.units as u
import numpy as np

from .._glossary import OF_CLUSTERS, described
from .estimates import Estimate
from .tables import ResultTable

#: Jeffreys's scale as in Olivares et al. 2020: the least Bayes factor for each word.
JEFFREYS_SCALE = {"weak": 3.0, "moderate": 12.0, "strong": 150.0}
_COLUMNS = {
    "prior": "Family that was fitted",
    "velocity": "Model of the velocities",
    "log_evidence": "Natural logarithm of the Bayesian evidence",
    "log_bayes_factor": "That, less the best model's",
    "probability": "Probability of the model, if all were equally likely beforehand",
    "strength": "Evidence against the model and for the best, on Jeffreys's scale",
    "method": "How the evidence was computed",
}


def comparison_table(rows: Sequence[Mapping[str, Any]]) -> ResultTable:
    """Rank families, best first and failed ones last.

    Each row has ``prior``, perhaps ``velocity``, ``log_evidence``, ``log_evidence_error``,
    ``method``, ``status`` and ``distance`` (draws in pc, or None). ``strength`` is the evidence
    against that row's model and for the best; ``probability`` takes the models that did not fail as
    equally likely a priori.
    """
    rows = sorted(rows, key=lambda row: -np.nan_to_num(row["log_evidence"], nan=-np.inf))
    log_evidence = np.array([row["log_evidence"] for row in rows], dtype=float)
    error = np.array([row["log_evidence_error"] for row in rows], dtype=float)
    log_factor = np.where(np.isfinite(log_evidence), log_evidence - log_evidence[:1], np.nan)
    probability = np.exp(log_factor) / (np.nansum(np.exp(log_factor)) or 1)
    strength = [
        "failed" if np.isnan(factor) else _strength(-factor, math.hypot(own, error[0]), rank)
        for rank, (factor, own) in enumerate(zip(log_factor, error, strict=True))
    ]
    median, lower, upper = np.reshape([_distance(row) for row in rows], (-1, 3)).T
    table = ResultTable(
        {
            "prior": [row["prior"] for row in rows],
            **{
                name: [row[name] for row in rows]
                for name in ("velocity",)
                if rows and name in rows[0]
            },
            "log_evidence": log_evidence,
            "log_evidence_error": error,
            "log_bayes_factor": log_factor,
            "probability": probability,
            "strength": strength,
            "distance": median * u.pc,
            "distance_lower": lower * u.pc,
            "distance_upper": upper * u.pc,
            "distance_is_lower_limit": [row.get("distance_is_lower_limit", False) for row in rows],
            "method": [row["method"] for row in rows],
            "status": [row["status"] for row in rows],
        },
        meta={"interval": 0.95},
    )
    return described(table, OF_CLUSTERS | _COLUMNS)


def _strength(log_factor: float, error: float, rank: int) -> str:
    reached = [word for word, factor in JEFFREYS_SCALE.items() if log_factor >= math.log(factor)]
    against = reached[-1] if reached and log_factor > error else "inconclusive"
    return against if rank else "best"


def _distance(row: Mapping[str, Any]) -> Any:
    if (draws := row["distance"]) is None:
        return [np.nan] * 3
    if row.get("distance_is_lower_limit"):
        return [np.nan, Estimate(np.ravel(draws), "pc", False, "lower").limit(), np.nan]
    return np.quantile(draws, [0.5, 0.025, 0.975])
