"""What the astrometry measures: the place, the members, the depth and the motions."""

from dataclasses import replace

import numpy as np

from ..._messages import Message, Option
from ..._typing import Floats
from ...inference.populations.solid import SCALE_WIDTH
from ...inference.posterior.record import is_resolved
from ..estimates import PROPER_MOTION, RATE, SPEED, Estimate, Quantity, counted, error_of, estimate
from ..kinematics import FEWEST_AGREEING
from ..view import GroupView

# The position, the members and the distance.


@Quantity("Right ascension of the centre, ICRS", "Right ascension (ICRS)", r"\alpha")
def ra(view: GroupView) -> Estimate:
    draws = view.center[0]
    return coordinate(draws - 360 * np.floor(np.median(draws) / 360))


@Quantity("Declination of the centre, ICRS", "Declination (ICRS)", r"\delta", line="Centre")
def dec(view: GroupView) -> Estimate:
    ra, dec = view.draws("ra"), view.center[1]
    if np.ptp(ra) > 0:
        return coordinate(dec, f"RA {estimate(ra, '')}, Dec {{}}")
    is_given = "center_ra" in view.posterior.fixed
    return coordinate(dec, f"RA {ra[0]:.3f}, Dec {dec[0]:+.3f} deg" if is_given else "")


def coordinate(draws: Floats, wording: str = "") -> Estimate:
    """One that was not inferred has an unknown error, and not one of zero."""
    stated = float(np.median(draws)), error_of(draws) or np.nan
    return Estimate(draws, "deg", wording=wording, stated=stated)


@Quantity(
    "Number of members in the list, as the sum of their probabilities",
    "Members",
    "N",
    line="Members",
    is_headline=True,
    table="structure",
)
def n_members(view: GroupView) -> Estimate:
    posterior, chances = view.posterior, view.membership
    noise = np.random.default_rng(0).standard_normal(posterior.stars.n_draws)
    count, doubt = round(chances.sum()), chances @ (1 - chances)
    # The doubtful stars also leave the members' share in doubt, which moves them all together.
    draws = chances.sum() + np.sqrt(doubt + doubt**2 / (chances @ chances + 1)) * noise
    # A searched list has its count in the headline.
    is_told = bool(posterior.model.field) and posterior.outsiders is None
    wording = f"{count:,}, the sum of the stars' probabilities" if is_told else ""
    return Estimate(draws, wording=wording, stated=(count, error_of(draws)))


@Quantity(
    "Parallax of the cluster, corrected for the zero point",
    "Parallax",
    r"\varpi",
    line="Parallax",
    is_headline=True,
)
def parallax(view: GroupView) -> Estimate:
    posterior, found, remark = view.posterior, view.posterior.findings, ""
    if found.distance_is_unmeasured:
        remark = ": no true parallax is negative, so this bounds neither distance nor size"
    elif found.distance_is_lower_limit:
        remark = ", too weak to bound the distance, or the size, from above"
    elif found.isochrones and found.isochrones.bears_on_distance:
        remark = " from the astrometry alone; the distance rests on the isochrone too"
    prior = posterior.model.hyperpriors.get("location")
    note = f"the result depends on the hyper-prior of location, {prior}"
    return Estimate(
        1000 / view.draws("distance"),
        "mas",
        wording="{}" + remark if "location" in posterior.parameters and not view.is_mixture else "",
        notes=(note,) if found.location_prior_matters else (),
        stated=posterior.parallax,
    )


@Quantity("Distance of the cluster", "Distance", "d", line="Mean", has_interval=True)
def distance(view: GroupView) -> Estimate:
    posterior = view.posterior
    # The headline has the distance, unless it is only the mean of several.
    is_mean = view.is_mixture or bool(posterior.findings.blend_of)
    is_limit, measured = posterior.distance_is_lower_limit, not posterior.is_unbounded
    reason = "the parallax is too weak" if is_limit else "the mean parallax is clearly negative"
    draws, wording = view.every_draw(posterior.distance), "{}" if is_mean and measured else ""
    return Estimate(
        draws, "pc", measured, "lower" if is_limit else "", reason, wording, with_interval=True
    )


# The motion of the centre.


@Quantity(
    "Proper motion of the centre in right ascension, times cos(dec)",
    "Proper motion in RA",
    r"\mu_{\alpha*}",
    table="kinematics",
)
def pmra(view: GroupView) -> Estimate:
    return _proper_motion(view, 0)


@Quantity(
    "Proper motion of the centre in declination",
    "Proper motion in Dec",
    r"\mu_\delta",
    table="kinematics",
)
def pmdec(view: GroupView) -> Estimate:
    return _proper_motion(view, 1)


def _proper_motion(view: GroupView, axis: int) -> Estimate:
    draws = view.kinematics.center_motion[:, axis] if view.has_motion else view.every_draw(0.0)
    return Estimate(draws, PROPER_MOTION, view.has_motion)


@Quantity("Proper motion of the centre", line="Motion", is_headline=True, needs="has_motion")
def proper_motion(view: GroupView) -> Estimate:
    return Estimate(view.kinematics.center_motion[:, :2], PROPER_MOTION, wording="proper motion {}")


@Quantity(
    "Radial velocity of the centre", "Radial velocity", "v_r", line="Motion", table="kinematics"
)
def radial_velocity(view: GroupView) -> Estimate:
    if not view.has_motion:
        return Estimate(view.every_draw(0.0), SPEED, False)
    motion = view.kinematics
    draws, has_some = motion.center_motion[:, 2], motion.n_radial >= 0.5
    if motion.radial_source is None:
        are_poor = has_some or motion.radial_velocities_are_left_out
        why = "the few that members have are too uncertain, or disagree; " if are_poor else ""
        if motion.is_contradicted:
            why = Message(
                "the members' own disagree with perspective, as if the group expands; use "
                "{velocity}, or ",
                velocity="linear",
            )
        remedy = Message("give one with {}", Option("radial_velocity", python="`radial_velocity=`"))
        return Estimate(draws, SPEED, False, reason=why + remedy, wording="radial velocity {}")
    stars = counted(motion.count_radial, "star")
    source = {
        "radial velocities": stars,
        "perspective": "perspective alone"
        + ", if the group does not expand" * (not motion.may_expand),
        "your prior": "your prior" + f" and {stars}" * has_some,
    }[motion.radial_source]
    wording = "radial velocity {}" + f", from {source}" * bool(np.ptp(draws))
    return Estimate(draws, SPEED, wording=wording)


@Quantity("Heliocentric Cartesian velocity of the centre", line="Motion", needs="has_motion")
def velocity(view: GroupView) -> Estimate:
    return replace(view.kinematics.velocity("galactic"), wording="U, V, W = {}, heliocentric")


@Quantity(
    "Half the range of distances that holds the central 68% of the members",
    r"Half-depth (68\%)",
    r"\Delta d",
    line="Depth",
    has_interval=True,
)
def depth(view: GroupView) -> Estimate:
    posterior, draws = view.posterior, view.every_draw(view.posterior.depth)
    source = "mostly from the spread on the sky, taking the cluster to be round"
    is_from_sky = posterior.findings.depth_is_from_sky
    notes = (source,) if is_from_sky else ()
    is_limit = posterior.depth_is_upper_limit
    if is_from_sky and posterior.model.prior == "robust" and view.census and view.census.is_cut:
        # Its hyper-prior had the listed stars' radius. The depth follows that to the whole
        # cluster's by the share of the hyper-prior's variance which the parallaxes have left.
        growth = np.maximum(view.census.radius / view.census.counts.size, 1)
        draws = draws * growth ** min(np.log(draws).var() / SCALE_WIDTH**2, 1)
        is_limit = is_limit or not (posterior.is_unbounded or is_resolved(draws))
    if is_limit:
        return Estimate(draws, "pc", False, "upper", "not resolved", notes=notes)
    wording = "{}, half the range of the central 68% of the stars"
    return Estimate(draws, "pc", view["distance"].measured, wording=wording, notes=notes)


# The internal motions.


def _dispersion(view: GroupView, axis: int, name: str | None = None) -> Estimate | None:
    """Along one of the sky's axes, which is named for an anisotropic model and only then."""
    if view.kinematics.is_anisotropic != bool(name):
        return None
    _, found = list(view.kinematics.dispersion("sky").scalars())[axis]
    if found.bound:
        reason = "below the errors"
    elif not view["distance"].measured:
        reason = "a speed in km/s needs a distance"
    elif view.kinematics.facts.dispersion_is_cut_off:
        reason = "it is wider than the cut in proper motion, so widen that"
    else:
        reason = "too few precise radial velocities"
    wording = f"{name}: {{}}" if name else "{}" + " along one axis" * found.measured
    return replace(found, reason=reason, wording=wording)


@Quantity(
    "Velocity dispersion along one axis",
    "Velocity dispersion (1D)",
    r"\sigma_v",
    line="Dispersion",
    needs="has_motion",
)
def dispersion(view: GroupView) -> Estimate | None:
    return _dispersion(view, 0)


@Quantity(
    "Velocity dispersion towards the east",
    "Dispersion in RA",
    r"\sigma_\alpha",
    line="Dispersion",
    needs="has_motion",
)
def dispersion_east(view: GroupView) -> Estimate | None:
    return _dispersion(view, 0, "east")


@Quantity(
    "Velocity dispersion towards the north",
    "Dispersion in Dec",
    r"\sigma_\delta",
    line="Dispersion",
    needs="has_motion",
)
def dispersion_north(view: GroupView) -> Estimate | None:
    return _dispersion(view, 1, "north")


@Quantity(
    "Velocity dispersion along the line of sight",
    "Dispersion in radial velocity",
    r"\sigma_r",
    line="Dispersion",
    needs="has_motion",
)
def dispersion_radial(view: GroupView) -> Estimate | None:
    return _dispersion(view, 2, "line of sight")


@Quantity(
    "Rate of expansion in the plane of the sky",
    "Expansion on the sky",
    r"\kappa_\mathrm{sky}",
    line="Expansion",
    table="kinematics",
    needs="has_gradient",
)
def sky_expansion(view: GroupView) -> Estimate:
    motion, found = view.kinematics, view.kinematics.sky_expansion
    reason = "approaching looks like expanding"
    if motion.lacks_radial and motion.radial_source is None and motion.n_radial < 0.5:
        return replace(found, reason=f"without radial velocities, {reason}")
    if motion.lacks_radial:
        reason += f", and fewer than {FEWEST_AGREEING} radial velocities agree"
        return replace(found, reason=reason, wording="{}, so no age")
    is_told = not (motion.is_wide and view["expansion"].measured)
    return replace(found, reason="it follows its prior", wording="{} on the sky" if is_told else "")


@Quantity(
    "Rate of expansion in three dimensions",
    "Expansion in 3D",
    r"\kappa",
    line="Expansion",
    table="kinematics",
    needs="has_gradient",
)
def expansion(view: GroupView) -> Estimate:
    motion, no_depth = view.kinematics, "the parallaxes do not resolve the depth"
    return replace(
        motion.of_gradient(np.eye(3) / 3),
        reason=no_depth if motion.lacks_depth else "too few precise radial velocities",
        wording="" if motion.lacks_radial else "{} in three dimensions",
    )


@Quantity("Rate of expansion along each Galactic axis", line="Expansion", needs="has_gradient")
def axis_expansion(view: GroupView) -> Estimate:
    found = view.kinematics.gradient("galactic")
    draws, measured = np.diagonal(found.draws, axis1=1, axis2=2), np.diagonal(found.measured)
    return Estimate(draws, RATE, measured, wording="{} along Galactic X, Y, Z")


@Quantity(
    "Inverse of the rate of expansion, along Z only if the group is young",
    "Expansion age",
    r"\kappa^{-1}",
    line="Expansion",
    table="kinematics",
    needs="has_gradient",
    is_tailed=True,
)
def expansion_age(view: GroupView) -> Estimate:
    age = view.kinematics.age
    if age is None or age.draws is None:
        reason = f"the rate {age.directions} is not clearly above zero" if age else ""
        return Estimate(view.every_draw(0.0), "Myr", False, reason=reason, wording="no age")
    note = "most of that error is the disagreement between the directions"
    return Estimate(
        age.draws,
        "Myr",
        wording=f"age {{}}, from the expansion {age.directions}",
        notes=(note,) if age.is_widened else (),
        with_interval=True,
        method=f"The expansion age is the inverse of the rate {age.directions}, and its error "
        "includes any disagreement between directions.",
    )


@Quantity("Angular velocity about each axis", line="Rotation", needs="has_gradient")
def rotation(view: GroupView) -> Estimate:
    found = view.kinematics.rotation("galactic")
    if found.measured.all():
        return replace(found, wording="{} about Galactic X, Y, Z")
    *_, (_, found) = view.kinematics.rotation("sky").scalars()
    about = " about the line of sight (east to north); not measured about other axes"
    return replace(found, reason="it follows its prior", wording="{}" + about * found.measured)
