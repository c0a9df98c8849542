"""What the data measure of a group: whether they bound its distance, its depth and its motion."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ...diagram.fitting import modulus_of
from ..errors import BELOW_ZERO, CLEARLY_BELOW, rough_parallax
from ..model.problem import Group
from .record import Findings, MotionFindings, Posterior, is_resolved, parallax_of

#: A parallax under this many times its error gives only a lower limit on the distance. It is above
#: 3, as corrected parallaxes are still about 0.01 mas too large (Vasiliev & Baumgardt 2021).
LEAST_SIGNAL_TO_NOISE = 3.5
#: Below this many, other reasonable hyper-priors would move the distance by a third of its error.
_PRIOR_MATTERS = 6.0
#: The depth is the sky's while the parallaxes hold less than this share of what is known of it.
_MOSTLY = 0.5


def findings_of(group: Group, posterior: Posterior) -> Findings:
    look = group.look
    # Unless the field has taken one of a list's clumps, a single cluster describes their blend.
    is_blend = len(look.locations) == 1 and all(
        posterior.membership[each.stars].mean() > _MOSTLY for each in look.clumps
    )
    parts = [[len(each.stars), each.distance] for each in look.clumps if is_blend]
    return replace(
        _of_parallax(group, posterior),
        depth_is_from_sky=_depth_is_from_sky(group, posterior),
        blend_of=parts if parts and posterior.distance is not None else None,
        kinematics=_of_motion(group, posterior),
    )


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
