"""What a fit did, as a paragraph for a paper."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..gaia.releases import KNOWN_CATALOGUES
from ..inference.posterior.record import Posterior
from ..inference.terms.motion import Motion
from ..members.measurements import Measurements
from ..members.selection import describe_limits
from .ages import diagram_methods
from .citations import cite, evidence_methods, named
from .kinematics import Kinematics, has_motion
from .limits import limit_text, lower_limit
from .motion_text import count_radial
from .rounding import estimate, with_error
from .view import GroupView

#: What each family takes the stars to follow. A user's own is called by its name.
_FAMILIES = {
    "uniform": "a uniform distribution",
    "gaussian": "a Gaussian distribution",
    "king": f"the profile of {named('king')}",
    "eff": f"the profile of {named('eff')}",
    "cauchy": "a Cauchy distribution",
    "plummer": f"the profile of {named('plummer')}",
    "gmm": "a mixture of Gaussians",
    "gaussian3d": "a spherical Gaussian",
    "plummer3d": f"a Plummer sphere{cite('plummer')}",
    "king3d": f"a King sphere{cite('king')}",
    "ellipsoid": "a triaxial Gaussian",
    "student3d": "a triaxial Student's t distribution",
    "concentric": "concentric triaxial Gaussians for a core and a halo",
    "robust": f"a Plummer sphere{cite('plummer')}, normalised along each star's line of sight",
    "edsd": f"the exponentially decreasing space density prior of {named('edsd')}",
    "ggd": f"the generalised gamma prior of {named('ggd')}",
}
_ERROR_RECIPES = ("elbadry2021", "maizapellaniz2022")


def methods_paragraph(view: GroupView, version: str, evidence: Any) -> str:
    measurements, posterior = view.measurements, view.posterior
    release = KNOWN_CATALOGUES[measurements.release]
    papers = cite(*["gaia"] * (release.name != "hipparcos"), release.name)
    stars = f"{measurements.n_stars:,} star{'s' * (measurements.n_stars != 1)}"
    sentences = [
        f"We analysed the {release.label} astrometry{papers} of {stars} with kalkayotl {version}, "
        f"an independent implementation of the Bayesian hierarchical model of {named('method')} "
        f"that builds on Astropy{cite('astropy')}.",
        *_zero_point(measurements, posterior),
        *_errors(measurements, posterior),
        *_model(view),
        *(_velocities(measurements, posterior) if has_motion(posterior) else []),
        *_weak_parallax(posterior),
    ]
    if view.sky:
        sentences.append(
            "We measured the size and shape on the sky by fitting an elliptical "
            f"{named('eff')} profile to the members, within the area that the data cover."
        )
    sentences += diagram_methods(posterior) + _sampling(posterior)
    methods = evidence_methods(evidence)
    if "importance" in methods:
        sentences.append("We estimated the Bayesian evidence by importance sampling.")
    if "nested" in methods:
        sentences.append(
            "We computed the Bayesian evidence by nested sampling with "
            f"dynesty{cite('dynesty', 'dynesty_code')}."
        )
    return " ".join(sentences)


def _listed(phrases: Sequence[str]) -> str:
    *others, last = phrases
    return f"{', '.join(others)} and {last}" if others else last


def _zero_point(measurements: Measurements, posterior: Posterior) -> list[str]:
    values, said = 1000 * measurements.zero_point, str(measurements.provenance.get("zero_point"))
    sentences = ["We applied no zero-point correction to the parallaxes."]
    share = measurements.provenance.get("raw_probability", 1.0)
    if values.any():
        # The zero point's paper is the first of the references, if it has one.
        paper = next(iter(measurements.provenance.get("references", ())), "")
        is_published = bool(paper) and ("global value" in said or paper.split("_")[0] in said)
        source = f" following {named(paper)}" * is_published
        value = f"{np.median(values) / share:.0f} µas"
        sentences = [f"We corrected the parallaxes for a global zero point of {value}{source}."]
        if np.ptp(values) > 0:
            sentences = [
                f"We corrected each parallax for its zero point{source}; the median zero point is "
                f"{value}."
            ]
        if "estimated" in said:
            sentences.append(
                "Where the catalogue lacks the inputs of that correction, we estimated it from the "
                "other columns and propagated its uncertainty."
            )
    if 0 < share < 1:
        sentences.append(
            "The list does not say whether it was corrected already, which we found to be "
            f"{1 - share:.0%} likely, so we applied {share:.0%} of that correction."
        )
    causes = {"the zero point": posterior.settings.get("zero_point_doubt")}
    causes["an earlier correction"] = measurements.reading_error
    causes |= posterior.settings.get("systematics", {})
    if shared := [f"{1000 * size:.0f} µas for {cause}" for cause, size in causes.items() if size]:
        sentences.append(f"We included an error of {_listed(shared)}, common to all stars.")
    return sentences


def _errors(measurements: Measurements, posterior: Posterior) -> list[str]:
    covariance, factors = measurements.covariance, measurements.error_scale
    sentences = ["We treated the errors of different stars as independent."]
    if covariance is not None:
        source = f"the angular covariance function of {named(covariance.name)}"
        source = source if named(covariance.name) else "an angular covariance function of our own"
        sentences = [f"We modelled the spatial correlations of the parallax errors with {source}."]
    if (factors != 1).any():
        recipes = [n for n in measurements.provenance.get("references", ()) if n in _ERROR_RECIPES]
        factor = f"a {'median ' * bool(np.ptp(factors) > 0)}factor of {np.median(factors):.3g}"
        source = f", following {named(*recipes)}" * bool(recipes)
        sentences.append(f"We multiplied the formal errors by {factor}{source}.")
    if "error_scale" in posterior.parameters:
        factor = estimate(posterior.parameters["error_scale"], "")
        sentences.append(f"We left a common factor on the errors free, and found {factor}.")
    return sentences


def _model(view: GroupView) -> list[str]:
    measurements, posterior = view.measurements, view.posterior
    settings, sentences, n_groups = posterior.settings, [], len(view.posteriors)
    space = "position, parallax and proper motion"
    space = space if has_motion(posterior) else "position and parallax"
    if n_groups > 1:
        how = ", a number chosen by penalised likelihood" * (settings["groups"] == "auto")
        sentences.append(
            f"We identified {n_groups} groups in {space}{how}, and fitted them together, so that "
            "they share the correlated errors."
        )
    elif posterior.outsiders is not None:
        sentences.append(f"We identified the cluster as an overdensity in {space}.")
    family = _FAMILIES.get(settings["prior"], f"our '{settings['prior']}' profile")
    what = "positions" if settings.get("three_dimensional") else f"{settings['space']}s"
    sentences.append(f"We assumed that the stars' true {what} follow {family}.")
    if settings.get("choice") and posterior.outsiders is None and not has_motion(posterior):
        sentences.append(f"We adopted this model because {settings['choice']}.")
    allowances = [
        *["contamination by field stars"] * bool(settings["field"]),
        *["a fraction of members with underestimated errors"] * bool(settings.get("error_tails")),
        *[f"the selection of stars with {describe_limits(measurements.limits)}"]
        * bool(measurements.limits),
    ]
    if allowances:
        sentences.append(f"The likelihood allows for {_listed(allowances)}.")
    if settings["field"] and not view.is_overview:
        count = round(posterior.membership.sum())
        sentences.append(f"The membership probabilities add up to {count:,} members.")
    if added := settings.get("added"):
        sentences.append(f"We added these terms to the model: {', '.join(added)}.")
    return sentences


def _weak_parallax(posterior: Posterior) -> list[str]:
    if posterior.distance_is_unmeasured:
        return [
            f"The cluster's mean parallax, {posterior.parallax[0]:.3f} mas, is significantly "
            "negative, which shows a systematic error of unknown size, so we derive no distance."
        ]
    if not posterior.settings.get("location_prior_matters"):
        return []
    prior = posterior.settings["hyperpriors"]["location"]
    sentences = [f"For the cluster's location we adopted the hyper-prior {prior}."]
    if posterior.distance_is_lower_limit:
        sentences.append(
            f"The cluster's parallax, {with_error(*posterior.parallax, 'mas')}, only places it "
            f"at {limit_text(lower_limit(posterior))}."
        )
    return sentences


def _velocities(measurements: Measurements, posterior: Posterior) -> list[str]:
    kinematics, motions = Kinematics(posterior), measurements.motions
    assert motions is not None
    data = "proper motions"
    if len(posterior.stars.model.groups) > 1:
        data += " and radial velocities" * bool(np.isfinite(motions.radial_velocity).any())
    elif kinematics.n_radial >= 0.5:
        count = count_radial(posterior)
        data += f" and {count:,} radial velocit{'ies' if count != 1 else 'y'}"
    parts = ["a mean velocity", *["a linear velocity gradient"] * kinematics.has_gradient]
    parts.append(f"an {'an' * kinematics.is_anisotropic}isotropic dispersion")
    sentences = [
        f"We fitted the members' {data} jointly with the parallaxes, using {_listed(parts)}."
    ]
    outliers = {
        "wide_scale": "a broader component for kinematic outliers",
        "binary_scale": "heavy tails in radial velocity for unresolved binaries",
    }
    if included := [text for name, text in outliers.items() if name in posterior.units]:
        sentences.append(f"We included {_listed(included)}.")
    if cut := posterior.settings["kinematics"].get("inferred_cut"):
        sentences.append(f"We allowed for a possible selection of stars with {cut}.")
    if posterior.population.term(Motion).has_given_radial:
        prior = posterior.settings["hyperpriors"].get("center_radial_velocity")
        given = prior or f"{posterior.values['center_radial_velocity'][0]:g} km/s"
        sentences.append(f"For the cluster's radial velocity we adopted {given}.")
    if kinematics.age and kinematics.age.draws is not None:
        sentences.append(
            f"The expansion age is the inverse of the rate {kinematics.age.directions}, and its "
            "error includes any disagreement between directions."
        )
    if kinematics.lacks_depth:
        sentences.append("We fixed the gradient along the unresolved line of sight at zero.")
    return sentences + _motion_corrections(motions.references)


def _motion_corrections(references: Sequence[str]) -> list[str]:
    templates = {
        ("cantatgaudin2021",): "removed the spin of the bright reference frame{}",
        ("katz2023", "blomme2023"): "corrected the radial velocities for their known biases{}",
        ("babusiaux2023",): "rescaled the radial velocities' errors{}",
    }
    done = [
        template.format(papers)
        for works, template in templates.items()
        if (papers := cite(*(name for name in works if name in references)))
    ]
    sentences = [f"We {_listed(done)}."] if done else []
    if source := named(*(n for n in references if not any(n in works for works in templates))):
        sentences.append(f"The angular covariance of the proper motions is that of {source}.")
    return sentences


def _sampling(posterior: Posterior) -> list[str]:
    chains, draws = posterior.sample_stats["diverging"].shape
    is_nutpie = posterior.settings.get("sampler") == "nutpie"
    sampler = f"the No-U-Turn sampler of nutpie{cite('nutpie')}"
    sentences = [
        f"We wrote the model in PyMC{cite('pymc')} and sampled its posterior with "
        f"{sampler if is_nutpie else 'the No-U-Turn sampler'}, in {chains} "
        f"chain{'s' * (chains != 1)} of {draws:,} draws."
    ]
    if posterior.diagnostics:
        rhat, *ess = np.array(list(posterior.diagnostics.values())).T
        count = posterior.divergences
        sentences.append(
            f"As computed with ArviZ{cite('arviz')}, all parameters have an R-hat of at most "
            f"{rhat.max():.3f} and an effective sample size of at least {np.min(ess):.0f}, and "
            f"there {'was' if count == 1 else 'were'} {count or 'no'} "
            f"divergence{'s' * (count != 1)}."
        )
    return sentences + ["THE CHAINS DID NOT CONVERGE."] * (not posterior.converged)
