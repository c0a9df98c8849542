"""What a fit did, as a paragraph for a paper."""

from typing import Any

import numpy as np

from ..gaia.releases import KNOWN_CATALOGUES
from ..inference.posterior.record import Posterior
from ..members.measurements import Measurements
from ..members.selection import describe_limits
from .ages import diagram_methods
from .citations import cite, evidence_methods
from .kinematics import Kinematics, has_motion
from .limits import limit_text, lower_limit
from .rounding import estimate, with_error
from .text import count_members


def methods_paragraph(
    measurements: Measurements, posterior: Posterior, version: str, evidence: Any
) -> str:
    release = KNOWN_CATALOGUES[measurements.release]
    papers = cite(*["gaia"] * (release.name != "hipparcos"), release.name)
    opening = (
        f"We inferred distances from the {release.label}{papers} astrometry of "
        f"{measurements.n_stars:,} stars with kalkayotl {version}, an independent implementation "
        f"of a Bayesian hierarchical model{cite('method')} built on Astropy{cite('astropy')}."
    )
    sentences = [opening, *_corrections(measurements, posterior), *_model(measurements, posterior)]
    sentences += _weak_parallax(posterior)
    if has_motion(posterior):
        sentences += _velocities(measurements, posterior)
    if posterior.distance is not None:
        sentences.append(
            f"Sizes on the sky are those of an elliptical profile{cite('eff')}, fitted to the "
            "members within the footprint of the list."
        )
    sentences += diagram_methods(posterior) + _sampling(posterior)
    methods = evidence_methods(evidence)
    if "importance" in methods:
        sentences.append("Evidences were estimated by importance sampling.")
    if "nested" in methods:
        sentences.append(
            f"Nested sampling with dynesty{cite('dynesty', 'dynesty_code')} gave the evidence."
        )
    return " ".join(sentences)


def _corrections(measurements: Measurements, posterior: Posterior) -> list[str]:
    covariance, zero_point = measurements.covariance, 1000 * measurements.zero_point
    sentences = ["No parallax zero point was subtracted."]
    if zero_point.any():
        kind = "for each star, with a median " * bool(np.ptp(zero_point) > 0)
        value = f"{np.median(zero_point):.0f} µas"
        sentences = [f"We subtracted a parallax zero point {kind}of {value}."]
        if "estimated" in str(measurements.provenance.get("zero_point")):
            sentences.append("Where its inputs were missing it was estimated, with an uncertainty.")
    if doubt := posterior.settings.get("zero_point_doubt"):
        sentences.append(f"We allowed it an error of {1000 * doubt:g} µas, shared by all stars.")
    for cause, error in posterior.settings.get("systematics", {}).items():
        sentences.append(f"A shared error of {1000 * error:.0f} µas allowed for {cause}.")
    if (measurements.error_scale != 1).any():
        varies = "a median of " * bool(np.ptp(measurements.error_scale) > 0)
        factor = f"{varies}{np.median(measurements.error_scale):.3g}"
        sentences.append(f"The formal errors were multiplied by {factor}.")
    name = covariance.name if covariance else None
    if papers := cite(*(n for n in measurements.provenance.get("references", ()) if n != name)):
        sentences.append(f"In this we followed published work{papers}.")
    if "error_scale" in posterior.parameters:
        factor = estimate(posterior.parameters["error_scale"], "")
        sentences.append(f"A common factor on the errors was inferred to be {factor}.")
    if name is None:
        return [*sentences, "The stars' errors were taken to be independent."]
    source = cite(name) or ", with a function of our own"
    return [*sentences, f"We included the angular covariance of the parallax errors{source}."]


def _model(measurements: Measurements, posterior: Posterior) -> list[str]:
    settings, sentences = posterior.settings, []
    if (count := count_members(posterior)) is not None:
        space = "proper motion, parallax" if has_motion(posterior) else "parallax"
        sentences.append(
            f"The cluster was found as an overdensity in {space} and position, and has "
            f"{count:,} members."
        )
        if (n_groups := len(posterior.stars.model.groups)) > 1:
            how = (
                "a number that a penalised likelihood chose"
                if settings["groups"] == "auto"
                else "as specified"
            )
            sentences[-1] = (
                f"We fitted {n_groups} groups together ({how}), which were found in {space} and "
                "position and share the correlated errors."
            )
    if settings["prior"] == "robust":
        family = f"a Plummer sphere{cite('plummer')}, normalised along each star's line of sight"
    else:
        family = f"the '{settings['prior']}' family{cite(settings['prior'].removesuffix('3d'))}"
    what = "positions" if settings.get("three_dimensional") else f"{settings['space']}s"
    sentences.append(f"The stars' true {what} were taken to follow {family}.")
    if settings.get("choice") and count is None:
        sentences.append(f"That model was chosen automatically, because {settings['choice']}.")
    if settings["field"]:
        sentences.append("A broad population accounted for field stars.")
    if settings.get("error_tails"):
        sentences.append("A share of the members was allowed much larger errors.")
    if measurements.limits:
        cut = describe_limits(measurements.limits)
        sentences.append(f"The likelihood allowed for the selection of stars with {cut}.")
    if added := settings.get("added"):
        sentences.append(f"We added these terms to the model: {', '.join(added)}.")
    return sentences


def _weak_parallax(posterior: Posterior) -> list[str]:
    if not posterior.settings.get("location_prior_matters"):
        return []
    prior = posterior.settings["hyperpriors"]["location"]
    sentences = [f"The hyper-prior of the cluster's location was {prior}."]
    if posterior.distance_is_lower_limit:
        sentences.append(
            f"Its parallax, {with_error(*posterior.parallax, 'mas')}, only places it "
            f"at {limit_text(lower_limit(posterior))}."
        )
    return sentences


def _velocities(measurements: Measurements, posterior: Posterior) -> list[str]:
    kinematics, motions = Kinematics(posterior), measurements.motions
    assert motions is not None
    count = int(np.isfinite(motions.radial_velocity[posterior.fitted_index]).sum())
    data = "The proper motions" + f" and {count:,} radial velocities" * bool(count)
    parts = ["a mean velocity", *["a linear velocity gradient"] * kinematics.has_gradient]
    parts.append(f"an {'an' * kinematics.is_anisotropic}isotropic dispersion")
    parts += ["a wider dispersion for some members"] * ("wide_scale" in posterior.units)
    parts += ["heavy tails in radial velocity"] * ("binary_scale" in posterior.units)
    sentences = [f"{data} were fitted jointly, with {', '.join(parts[:-1])} and {parts[-1]}."]
    if kinematics.lacks_depth:
        sentences.append("The gradient along the unresolved line of sight was fixed at zero.")
    if papers := cite(*motions.references):
        sentences.append(f"We allowed for the motions' published systematic errors{papers}.")
    return sentences


def _sampling(posterior: Posterior) -> list[str]:
    chains, draws = posterior.sample_stats["diverging"].shape
    is_nutpie = posterior.settings.get("sampler") == "nutpie"
    sampler = (
        f"nutpie's No-U-Turn sampler{cite('nutpie')}" if is_nutpie else "its No-U-Turn sampler"
    )
    sentences = [
        f"The model was written in PyMC{cite('pymc')} and sampled with {sampler}, in {chains} "
        f"chain{'s' * (chains != 1)} of {draws:,} draws."
    ]
    if posterior.diagnostics:
        rhat, *ess = np.array(list(posterior.diagnostics.values())).T
        count = posterior.divergences
        sentences.append(
            f"ArviZ{cite('arviz')} gave R-hat up to {rhat.max():.3f} and effective sample sizes "
            f"from {np.min(ess):.0f}, with {count or 'no'} divergence{'s' * (count != 1)}."
        )
    return sentences + ["THE CHAINS DID NOT CONVERGE."] * (not posterior.converged)
