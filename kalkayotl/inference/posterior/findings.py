"""Judging a finished fit: what its data measure, and the doubts of its model and of its chains."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._messages import Message, Option, Phrase
from ..._typing import Floats
from ...diagram.fitting import modulus_of
from ...exceptions import ConvergenceWarning, ModelWarning
from ...gaia.sky import separation
from ..errors import BELOW_ZERO, CLEARLY_BELOW, rough_parallax
from ..model.problem import Group
from ..parts.first_look import FirstLook
from ..populations.solid import SolidCluster
from .diagnostics import MAX_RHAT, MIN_ESS
from .record import Findings, MotionFindings, Posterior, is_resolved, parallax_of

#: A parallax under this many times its error gives only a lower limit on the distance. It is above
#: 3, as corrected parallaxes are still about 0.01 mas too large (Vasiliev & Baumgardt 2021).
LEAST_SIGNAL_TO_NOISE = 3.5
#: Below this many, other reasonable hyper-priors would move the distance by a third of its error.
_PRIOR_MATTERS = 6.0
#: The depth is the sky's while the parallaxes hold less than this share of what is known of it.
_MOSTLY = 0.5

#: How many times deeper than wide a cluster may seem before we doubt it.
_MOST_ELONGATION = 3.0
_MOST_DEPTH_VARIANCE_LOSS = 0.1
#: A list ends abruptly if a profile that is cut at its last star gains this much in log likelihood.
_ABRUPT = 5.0
_MOST_RADII = 2000
_ROBUST, _ELLIPSOID = (
    Option("prior", name, python=f'the "{name}" prior') for name in ("robust", "ellipsoid")
)


def judged(group: Group, posterior: Posterior) -> Posterior:
    """The same posterior with its findings: what it measures, and then any doubts of it."""
    look = group.look
    # Unless the field has taken one of a list's clumps, a single cluster describes their blend.
    is_blend = len(look.locations) == 1 and all(
        posterior.membership[each.stars].mean() > _MOSTLY for each in look.clumps
    )
    parts = [[len(each.stars), each.distance] for each in look.clumps if is_blend]
    found = replace(
        _of_parallax(group, posterior),
        depth_is_from_sky=_depth_is_from_sky(group, posterior),
        blend_of=parts if parts and posterior.distance is not None else None,
        kinematics=_of_motion(group, posterior),
    )
    doubts = _model_doubts(look, replace(posterior, findings=found))
    return replace(posterior, findings=replace(found, doubts=doubts))


def is_below_zero(parallax: float, error: float, systematics: Collection[str]) -> bool:
    """Whether a mean parallax is clearly negative, or was before its error was widened to match."""
    return BELOW_ZERO in systematics or parallax < -CLEARLY_BELOW * error


def _of_parallax(group: Group, posterior: Posterior) -> Findings:
    if posterior.distance is None or not group.is_free("location"):
        return Findings()
    look, distance = group.look, posterior.distance.ravel()
    value, error = parallax_of(distance)
    is_weak = look.rough.is_weak and not look.surroundings
    is_limit = is_weak and value < LEAST_SIGNAL_TO_NOISE * error
    strength = min(value / error, np.inf if group.photometric else look.rough.signal_to_noise)
    is_cut = look.measurements.parallax_limits is not None
    # The draws are positive by construction, so near zero they overstate what was measured. With
    # isochrones they also hold the diagram's distance.
    if (is_limit or (is_weak and group.photometric)) and not is_cut:
        value, error = _mean_of_members(group, posterior)
    elif group.photometric:
        without_diagram = np.exp(-group.photometric.log_likelihood(modulus_of(distance)))
        value, error = parallax_of(distance, weights=without_diagram, method="inverted_cdf")
    measured = (look.rough.mean, look.rough.error) if is_cut else (value, error)
    # A negative parallax shows an error of unknown size, which could as well hide a large one.
    if is_limit and is_below_zero(*measured, look.systematics):
        return Findings(list(measured), distance_is_unmeasured=True)
    return Findings(
        [value, error],
        distance_is_lower_limit=bool(is_limit),
        location_prior_matters=bool(is_weak and strength < _PRIOR_MATTERS),
    )


def _mean_of_members(group: Group, posterior: Posterior) -> tuple[float, float]:
    stars, sky = group.look.measurements, group.look.sky
    members = posterior.likely_members()
    factor = np.median(posterior.named.get("error_scale", 1.0))
    variance = (factor * stars.parallax_error) ** 2 + sky.at_zero - sky.shared_variance
    shared = sky.shared_variance + group.look.own_error**2
    mean = rough_parallax(stars.corrected_parallax[members], variance[members], shared)
    return mean.mean, mean.error


def _of_motion(group: Group, posterior: Posterior) -> MotionFindings | None:
    if not (motion := group.motion):
        return None
    dispersion, is_cut_off = posterior.values["dispersion"], False
    if motion.window and not motion.window.description and posterior.distance is not None:
        reach = motion.reach(float(np.median(posterior.distance)))
        is_cut_off = bool(np.median(dispersion) > reach)
    return MotionFindings(
        n_radial_velocities=round(motion.n_radial, 1),
        line_of_sight_is_resolved=motion.depth_is_resolved,
        dispersion_is_upper_limit=not is_resolved(dispersion),
        typical_error=motion.typical_error,
        radius=motion.radius,
        velocity_prior_widths=_prior_widths(group, "velocity"),
        gradient_prior_widths=_prior_widths(group, "gradient"),
        inferred_cut=(motion.window.description or None) if motion.window else None,
        dispersion_is_cut_off=is_cut_off,
    )


def _prior_widths(group: Group, name: str) -> list[float]:
    levels, entries = np.array([0.16, 0.84]), group.entries_of(name) or ()
    return [float(np.ptp(e.quantile(levels))) / 2 if e.is_free else 0.0 for e in entries] or [0.0]


def _depth_is_from_sky(group: Group, posterior: Posterior) -> bool:
    """Compares what the parallaxes know of ln(depth) with what the sky, or its prior, supplies."""
    look, depth = group.look, posterior.depth
    if depth is None or "center_ra" not in posterior.units or "scale" not in posterior.parameters:
        return False
    if look.is_conditional:
        prior_width = np.ptp(np.log(group.entries_of("scale")[0].quantile(np.array([0.16, 0.84]))))
        is_default = look.specification.prior.parameters["scale"] is None
        return is_default and bool(np.log(depth).var() > _MOSTLY * (prior_width / 2) ** 2)
    distance = np.median(posterior.parameters.get("location", look.typical_distance))
    spread2 = (1000 * np.median(depth) / distance**2) ** 2
    share = spread2 / (spread2 + look.measurements.parallax_error[look.likely] ** 2)
    if group.is_free("log_shape"):
        return bool(np.sum(share**2) < 2)
    # Each star's position measures the size along two axes, and its parallax along part of one.
    return bool(np.mean(share**2) < _MOSTLY)


def warn_about(posteriors: Sequence[Posterior], stacklevel: int) -> None:
    if problems := convergence_problems(posteriors[0]):
        message = Message.of(["The fit has not converged.", *problems], " ")
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
    for doubt in doubts_of_all([each.findings.doubts for each in posteriors]):
        warnings.warn(doubt, ModelWarning, stacklevel=stacklevel)


def doubts_of_all(by_group: Sequence[Sequence[str]]) -> list[str]:
    """Each doubt once; one that not every group has names its group."""
    found = (
        doubt if all(doubt in others for others in by_group) else f"Group {number}: " + doubt
        for number, doubts in enumerate(by_group)
        for doubt in doubts
    )
    return list(dict.fromkeys(found))


def convergence_problems(posterior: Posterior) -> list[str]:
    """What is wrong with the chains, each with its remedy."""
    problems, run = list[str](), posterior.run
    if failing := {name: row for name, row in posterior.diagnostics.items() if not row.passes}:
        rhat = max(row.rhat for row in failing.values())
        ess = min(min(row.ess_bulk, row.ess_tail) for row in failing.values())
        problems.append(
            f"The chains of {', '.join(failing)} have R-hat up to {rhat:.3f} and an effective "
            f"sample size down to {ess:.0f}; they need at most {MAX_RHAT} and at least {MIN_ESS}. "
            + Message("Raise {draws} and {tune} (now {} and {}), ", run.draws, run.tune)
            + "or fix a parameter or choose a simpler family."
        )
    if posterior.divergences:
        remedy = Message("use {parametrization}", parametrization="marginal")
        problems.append(
            Message(
                "{} of the draws had divergences, so the result may be biased. Raise "
                "{target_accept} (now {}), or {}.",
                posterior.divergences,
                run.target_accept,
                "fix a parameter" if run.parametrization == "marginal" else remedy,
            )
        )
    return problems


def _model_doubts(look: FirstLook, posterior: Posterior) -> list[str]:
    """Signs that the model does not describe the data."""
    # Several groups look like outliers, and outliers like a depth, so only the first is told.
    causes = [*_several_groups(look), *_outliers(look), *_too_deep(look, posterior)]
    return [
        *_contradicted(look, posterior),
        *causes[:1],
        *_projected(look, posterior),
        *_all_field(look, posterior),
        *_beyond_footprint(look, posterior),
        *_of_errors(look, posterior),
    ]


def _contradicted(look: FirstLook, posterior: Posterior) -> Iterator[str]:
    """The correlated error and the depth can absorb a wrong `location` without a sign."""
    # Beside a field or under a cut, the stars' mean parallax need not be the cluster's.
    if (
        look.specification.field
        or look.membership is not None
        or look.surroundings
        or look.measurements.parallax_limits is not None
        or len(look.locations) > 1
        or posterior.distance is None
        or posterior.depth is None
    ):
        return
    rough, distance = look.rough, float(np.median(posterior.distance))
    low, high = look.location_parallaxes(0.001)
    # A few stars may all lie on one side of the fitted depth.
    depth = 1000 * np.median(posterior.depth) / distance**2
    variance = 1 / np.sum(1 / (look.measurements.parallax_error**2 + depth**2))
    margin = 4 * np.sqrt(variance + look.sky.shared_variance) + rough.depth / 2
    if not low <= rough.mean <= high and abs(1000 / distance - rough.mean) >= margin:
        yield Message("The value or hyper-prior of {location} contradicts the data: ") + (
            f"it holds the distance at {distance:.4g} pc, or {1000 / distance:.3f} mas, but the "
            f"stars' mean parallax is {rough.mean:.3f} ± {rough.error:.3f} mas. Check its unit, "
            "or widen it."
        )


def _is_one_cluster(look: FirstLook) -> bool:
    return len(look.locations) <= 1 and "location" in look.specification.prior.parameters


def _several_groups(look: FirstLook) -> Iterator[str]:
    if _is_one_cluster(look) and look.clumps:
        places = ", and ".join(
            f"{len(stars)} stars near RA {ra:.1f}, Dec {dec:+.1f} and {distance:.3g} pc"
            + (" that move at ({:.1f}, {:.1f}) mas/yr".format(*motion) if motion else "")
            for stars, ra, dec, distance, motion in look.clumps
        )
        yield Message(
            "The list holds several groups, and one cluster does not describe them: {}. Fit them "
            "together with {groups}.",
            places,
            groups="auto",
        )


def _outliers(look: FirstLook) -> Iterator[str]:
    model = look.specification
    is_robust = model.field or model.tails or model.prior._allows_outliers
    is_plain = _is_one_cluster(look) and not is_robust and look.membership is None
    if is_plain and (far := look.outliers).any():
        rows = ", ".join(map(str, look.measurements.row[far][:5])) + ", ..." * int(far.sum() > 5)
        yield (
            f"Outliers among the parallaxes ({far.sum()} of {len(far)}; rows {rows}) inflate the "
            "depth and can shift the distance. "
            + Message("Allow for them with {}, or {field}.", _ROBUST, field=True)
        )


def _projected(look: FirstLook, posterior: Posterior) -> Iterator[str]:
    around = look.surroundings
    if look.is_conditional and around and np.linalg.norm(around.centre) < 1.5 * around.radius:
        yield Message(
            "The Sun lies within this group, so the robust prior, which does not use the stars' "
            "directions, places its centre poorly. Fit {}, which uses them.",
            _ELLIPSOID,
        )
    if (
        posterior.distance is None
        or isinstance(posterior.population, SolidCluster)
        or len(look.locations) > 1
        or look.clumps
        or "location" not in posterior.parameters
    ):
        return
    bias = look.projection_bias
    excess = np.median(posterior.distance) * bias / (1 + bias)
    if excess >= posterior.distance.std():
        yield (
            f"This is the stars' mean distance, which projection puts about {excess:.2g} pc beyond "
            "the centre. The default fit gives the distance of the centre."
        )


def _too_deep(look: FirstLook, posterior: Posterior) -> Iterator[str]:
    depths = posterior.depth
    if (
        depths is None
        or posterior.distance is None
        or isinstance(posterior.population, SolidCluster)
        or look.measurements.n_stars < 10
        or "scale" not in posterior.parameters
    ):
        return
    if len(look.locations) > 1:
        # Separate groups may lie far apart; it is each one's depth that the sky should match.
        location, scale, weights = (posterior.values[n] for n in ("location", "scale", "weights"))
        in_pc = 1000 / location**2 if look.specification.in_parallax else 1
        depths = np.sum(weights * scale * in_pc, axis=1)
    least, depth = np.quantile(depths, [0.025, 0.5])
    spread = np.median(posterior.distance) * np.radians(look.core.spread)
    # A depth that the data do not resolve is only its hyper-prior, and no sign of trouble.
    if is_resolved(depths) and least >= _MOST_ELONGATION * spread and look.core.spread >= 1e-7:
        yield Message(
            "The depth along the line of sight, {:.3g} pc, is far above the spread on the sky, "
            "{:.2g} pc, and may bias the distance. The usual causes are field stars and "
            "understated errors, which {} allows for, or a real elongation ({}). Declare any cut "
            "in parallax with {parallax_range}.",
            depth,
            spread,
            _ROBUST,
            _ELLIPSOID,
        )


def _all_field(look: FirstLook, posterior: Posterior) -> Iterator[str]:
    fraction, n_stars = posterior.parameters.get("field_fraction"), posterior.stars.n_stars
    if fraction is None or n_stars < 10 or look.membership is not None:
        return
    remedy = Message("Give {location} a hyper-prior near the cluster.")
    least = np.quantile(1 - fraction, 0.025)
    # A field's ripples cannot pass for a cluster that is as thin as the sky says and this rich.
    is_clear = look.is_conditional and least > max(0.05, 20 / n_stars)
    is_default = look.specification.prior.parameters["location"] is None
    if least * n_stars <= 3:
        yield (
            "The fit found no cluster: nearly every star may belong to the field, and the "
            "distance then repeats its hyper-prior. " + remedy
        )
    elif is_default and np.median(fraction) > 0.5 and not is_clear:
        yield (
            "Most of the list is field, so the default hyper-prior, which follows the bulk of the "
            "parallaxes, may have missed the cluster. " + remedy
        )


def _of_errors(look: FirstLook, posterior: Posterior) -> Iterator[str]:
    factor = posterior.parameters.get("error_scale", 1.0)
    if look.measurements.parallax_limits is None and np.quantile(factor, 0.975) <= 0.7:
        yield Message(
            "The parallaxes scatter only {:.2f} times as much as their errors, so the list was "
            "probably selected by parallax, and the stars' intervals are too narrow. Declare the "
            "cut with {parallax_range}, or fit the stars before it.",
            np.median(factor),
        )
    if posterior.model.depth_variance_loss >= _MOST_DEPTH_VARIANCE_LOSS:
        yield Message(
            "The depth's error is understated, since the list is too large and too wide for the "
            "finest angular scales of this covariance. They were treated as independent noise; "
            "check the depth with {}.",
            Phrase("`subsample(5000)`", "a list of 5000 of its stars"),
        )
    if posterior.distance_is_unmeasured:
        yield below_zero_doubt(posterior.parallax[0])
    elif BELOW_ZERO in look.systematics or look.rough.signal_to_noise < -3:
        yield below_zero_doubt(look.rough.mean)


def below_zero_doubt(parallax: float) -> str:
    return Message(
        "The mean parallax, {:.3f} mas, is clearly below zero, so the parallaxes have an error of "
        "unknown size and do not bound the distance. The members and their proper motion still "
        "hold. Check the zero point, and for crowding; {isochrones} can give a distance.",
        parallax,
    )


def tidal_radius(posterior: Posterior) -> Floats | None:
    """Draws of the radius in pc at which a King sphere ends; None for any other family."""
    values = posterior.values
    return values["scale"] * values["shape"][:, 0] if posterior.model.prior == "king3d" else None


def _beyond_footprint(look: FirstLook, posterior: Posterior) -> Iterator[str]:
    """The doubt of a tidal radius that the list cannot show."""
    population, radius = posterior.population, tidal_radius(posterior)
    if radius is None or "tidal_radius" not in posterior.parameters:
        return
    assert isinstance(population, SolidCluster)
    values = {name: np.median(draws, axis=0) for name, draws in posterior.values.items()}
    centre, distance = population.center_direction(values), values["location"]
    size, nodes = f"The tidal radius, {np.median(radius):.3g} pc,", population.footprint_directions
    places = look.directions[posterior.likely_members()] if nodes is None else nodes.T
    radii = distance * np.sin(np.radians(np.minimum(separation(places, centre), 90)))
    # The last star of a complete list lies well inside the tidal radius.
    low, high = np.quantile(radius, [0.16, 0.84])
    if (low / 2 if nodes is None else high) > radii.max():
        yield (
            f"{size} may reach beyond the list's footprint, which ends within {radii.max():.3g} pc "
            "of the centre, so it is extrapolated. Fetch a wider cone to measure it."
        )
    elif nodes is None and radii.max() > 0 and _gain_from_a_cut(radii) >= _ABRUPT:
        yield Message(
            "{} is only the edge of the list's footprint, where its stars end abruptly. Declare "
            "the cone that it was drawn from with {}.",
            size,
            Option("cone", python="cone="),
        )


def _gain_from_a_cut(radii: Floats) -> float:
    """How much a cut at the last star raises the log likelihood of the best King profile.

    The profile and its integral on the sky are those of King (1962), eqs. 14 and 18.
    """
    x = np.sort(radii)[:: -(len(radii) // _MOST_RADII + 1)] / radii.max()
    tidal, best = 1 + np.geomspace(0.005, 100, 50), []
    for core in np.geomspace(0.005, 5, 50):
        outer = 1 + (tidal / core) ** 2
        height = 2 * np.log((1 + (x[:, None] / core) ** 2) ** -0.5 - outer**-0.5).sum(axis=0)
        # The squares of the radii, in cores, at which the whole and the cut profile end.
        square = np.array([outer - 1, np.full_like(outer, core**-2)])
        mass = np.log1p(square) - 4 * (np.sqrt(1 + square) - 1) / outer**0.5 + square / outer
        best.append(np.max(height - len(x) * np.log(core**2 * mass), axis=1))
    whole, cut = np.max(best, axis=0)
    return float(cut - whole)
