"""What is measured on each fit, as JSON values."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from kalkayotl import ClusterDistance, Fit
from kalkayotl.catalog.store import Record
from kalkayotl.exceptions import InputError
from kalkayotl.gaia.covariance import PUBLISHED
from kalkayotl.gaia.releases import RELEASES
from kalkayotl.gaia.sky import separation_matrix, tangent_frame, unit_vectors
from kalkayotl.priors import GaussianMixture, Prior

#: The stars of a synthetic cluster come in random order, so its first ones are a fair sample.
SCORED_STARS = 100
MEMBERSHIP_BINS = np.array([0, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 1])


def convergence(fit: Fit) -> Record:
    diagnostics = fit.diagnostics
    return {
        "model": fit.settings["prior"],
        "converged": fit.converged,
        "divergences": fit.divergences,
        "rhat": float(np.max(diagnostics["rhat"], initial=1)),
        "ess": float(np.min([diagnostics["ess_bulk"], diagnostics["ess_tail"]], initial=np.inf)),
    }


def reported_distance(fit: Fit) -> Record:
    """The 95% interval or lower limit in pc, and the parallax in mas, as the tables give them."""
    draws, meta = fit.distribution("distance").distribution.to_value(u.pc), fit.summary().meta
    lower, upper = np.quantile(draws, [0.025, 0.975])
    if is_unbounded := bool(np.isnan(fit.distance)):
        # A clearly negative parallax excludes no distance.
        lower = np.nan_to_num(fit.distance_lower_limit.to_value(u.pc))
    return {
        "reported": True,
        "is_limit": is_unbounded,
        "lower": float(lower),
        "upper": float(upper),
        "parallax": meta["parallax"],
        "parallax_error": meta["parallax_error"],
    }


def depth_resolved(fit: Fit) -> bool:
    """What a user is told."""
    return not fit.settings.get("depth_is_upper_limit", False)


def true_values(truth: Prior, members: QTable, options: dict[str, Any]) -> dict[str, Any]:
    """By the names that a fit uses. The study gives every length as a plain number of pc."""
    values = truth.parameters
    if isinstance(truth, GaussianMixture):
        values["distance"] = np.dot(values["weights"], values["location"])
    elif "location" in values:
        values["distance"] = values["location"]
    if ratios := values.get("axis_ratios"):
        values["axes"] = values["scale"] * np.sort(ratios)[::-1] / np.cbrt(np.prod(ratios))
    if "field" in options:
        values |= {f"field_{name}": value for name, value in options["field"].parameters.items()}
    if "error_tails" in options:
        values |= {f"tail_{k}": value for k, value in options["error_tails"].parameters.items()}
    if "velocity" in options:
        values |= options["velocity"].parameters
    values["error_scale"] = options.get("error_scale", 1.0)
    return values | {"center_ra": members.meta["true_ra"], "center_dec": members.meta["true_dec"]}


def parameters(fit: Fit, truth: dict[str, Any]) -> Record:
    samples = fit.samples
    draws = {name: np.asarray(samples[name]) for name in samples.colnames}
    if "location" in draws:
        draws["distance"] = fit._view.draws("distance")
    if "center_ra" in draws and "center_ra" in truth:
        turn = (draws["center_ra"] - truth["center_ra"] + 180) % 360 - 180
        draws["center_ra"] = truth["center_ra"] + turn
    scores = _gradient_scores(draws.pop("gradient"), truth) if "gradient" in draws else {}
    for name, values in draws.items():
        if truth.get(name) is None or np.shape(truth[name]) != values.shape[1:]:
            continue
        if values.ndim == 1:
            scores[name] = _score(values, truth[name])
        else:
            scores |= {f"{name}[{k}]": _score(v, truth[name][k]) for k, v in enumerate(values.T)}
    return scores


def _gradient_scores(draws: np.ndarray, truth: dict[str, Any]) -> Record:
    """Along east, north and the line of sight, without the elements that the fit holds at zero."""
    frame = tangent_frame(unit_vectors(truth["center_ra"], truth["center_dec"]))
    draws, true = (frame @ np.asarray(each) @ frame.T for each in (draws, truth["gradient"]))
    return {
        f"gradient[{i},{j}]": _score(draws[:, i, j], true[i, j])
        for i, j in np.ndindex(3, 3)
        if draws[:, i, j].std() > 1e-9
    }


def _score(draws: np.ndarray, truth: float) -> Record:
    lower, upper = np.quantile(draws, [0.025, 0.975]).tolist()
    return {
        "truth": float(truth),
        "mean": float(draws.mean()),
        "std": float(draws.std()),
        "lower": lower,
        "upper": upper,
        "rank": float(np.mean(draws < truth)),
    }


def stars(fit: Fit, members: QTable) -> Record:
    rows = np.asarray(fit.members["row"][:SCORED_STARS])
    draws = fit.star_samples_for(row=rows).to_value(u.pc)
    truth = members["true_distance"][rows].to_value(u.pc)
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
    error = draws.mean(axis=1) - truth
    covered, member = (lower <= truth) & (truth <= upper), np.asarray(members["true_member"][rows])
    return {
        "covered": float(covered.mean()),
        "members_covered": float(covered[member].sum() / max(member.sum(), 1)),
        "rms": float(np.sqrt(np.mean((error / truth) ** 2))),
        "width": float(np.mean((upper - lower) / truth)),
        "correlation": float(np.corrcoef(error, truth)[0, 1]),
        # The stars of one fit share their errors, so only one may enter a rank plot.
        "first": _score(draws[0], truth[0]),
    }


def _naive(cluster: ClusterDistance, fit: Fit, members: QTable) -> Record:
    estimates: Record = {}
    for name in ("arithmetic", "weighted"):
        try:
            naive = cluster.inverse_mean_parallax(weighted=name == "weighted")
            estimates[name] = [float(length.to_value(u.pc)) for length in naive[:3]]
        except InputError:
            estimates[name] = [np.nan] * 3
    return estimates


def _floor(cluster: ClusterDistance, fit: Fit, members: QTable) -> float:
    """The standard deviation in mas of the correlated error, averaged over the stars."""
    directions = unit_vectors(members["ra"].value, members["dec"].value)
    covariance = PUBLISHED[RELEASES[members.meta["release"]].covariance]
    return float(np.sqrt(covariance.variance(separation_matrix(directions, directions)).mean()))


def _membership(cluster: ClusterDistance, fit: Fit, members: QTable) -> Record:
    """By bin of probability: the stars, the members expected, and the members found."""
    table = fit.stars()
    probability = np.asarray(table["membership"])
    member = np.asarray(members["true_member"][table["row"]], dtype=float)
    weights = {"stars": None, "expected": probability, "found": member}
    return {
        name: np.histogram(np.clip(probability, 0, 1), MEMBERSHIP_BINS, weights=w)[0].tolist()
        for name, w in weights.items()
    }


def _every_star(cluster: ClusterDistance, fit: Fit, members: QTable) -> Record:
    """As in the paper, the mode for the Galactic prior and the mean for the others."""
    table = fit.stars("mode" if fit.settings["prior"] == "edsd" else "mean")
    members = members[table["row"]]
    return {
        "truth": members["true_distance"].value.tolist(),
        "estimate": table["distance"].value.tolist(),
        "relative_error": (members["parallax_error"] / members["true_parallax"]).value.tolist(),
    }


def _evidence(cluster: ClusterDistance, fit: Fit, members: QTable) -> list[float]:
    evidence = cluster.evidence(fit.settings["prior"], seed=1, progress=False)
    return [float(evidence.log_evidence), float(evidence.log_evidence_error)]


EXTRAS = {
    "naive": _naive,
    "floor": _floor,
    "membership": _membership,
    "every_star": _every_star,
    "evidence": _evidence,
}
