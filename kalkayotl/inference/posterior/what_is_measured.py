"""Which parts of a result rest on the data, and which on an assumption."""

from typing import Any

import numpy as np

from ..._typing import Floats
from ..model.problem import Group
from ..parts.entries import Entry
from .parallax import describe_parallax
from .record import Posterior, is_resolved

#: The depth is the sky's while the parallaxes hold less than this share of what is known of it.
_MOSTLY = 0.5


def describe_measurement(group: Group, posterior: Posterior) -> dict[str, Any]:
    """Entries for the fit's settings."""
    found = describe_parallax(group, posterior)
    if posterior.depth is not None:
        is_bounded = not (
            found.get("distance_is_lower_limit") or found.get("distance_is_unmeasured")
        )
        found["depth_is_upper_limit"] = is_bounded and not is_resolved(posterior.depth)
        found["depth_is_from_sky"] = _depth_is_from_sky(group, posterior, posterior.depth)
    if group.look.clumps and len(group.look.locations) == 1 and posterior.distance is not None:
        # Unless the field has taken one of them, the fit describes a blend.
        shares = [posterior.membership[each.stars].mean() for each in group.look.clumps]
        if min(shares) > _MOSTLY:
            found["blend_of"] = [[len(each.stars), each.distance] for each in group.look.clumps]
    if motion := group.motion:
        dispersion = posterior.values["dispersion"]
        found["kinematics"] = {
            "n_radial_velocities": round(motion.n_radial, 1),
            "line_of_sight_is_resolved": motion.depth_is_resolved,
            "dispersion_is_upper_limit": not is_resolved(dispersion),
            "typical_error": motion.typical_error,
            "radius": motion.radius,
            "velocity_prior_widths": _prior_widths(group, "velocity"),
            "gradient_prior_widths": _prior_widths(group, "gradient"),
        }
        if motion.window and motion.window.description:
            found["kinematics"]["inferred_cut"] = motion.window.description
        elif motion.window and posterior.distance is not None:
            reach = motion.reach(float(np.median(posterior.distance)))
            found["kinematics"]["dispersion_is_cut_off"] = bool(np.median(dispersion) > reach)
    return found


def _prior_widths(group: Group, name: str) -> list[float]:
    levels = np.array([0.16, 0.84])
    entries = group.entries_of(name) or (Entry(0.0),)
    return [float(np.ptp(e.quantile(levels))) / 2 if e.is_free else 0.0 for e in entries]


def _depth_is_from_sky(group: Group, posterior: Posterior, depth: Floats) -> bool:
    """Compares what the parallaxes know of ln(depth) with what the sky, or its prior, supplies."""
    if "center_ra" not in posterior.units or "scale" not in posterior.parameters:
        return False
    if group.look.is_conditional:
        if group.look.specification.prior.parameters["scale"] is not None:
            return False
        prior_width = np.diff(np.log(group.entries_of("scale")[0].quantile(np.array([0.16, 0.84]))))
        return bool(np.log(depth).var() > _MOSTLY * (prior_width[0] / 2) ** 2)
    spread2 = (
        1000
        * np.median(depth)
        / np.median(posterior.parameters.get("location", group.look.typical_distance)) ** 2
    ) ** 2
    share = spread2 / (spread2 + group.look.measurements.parallax_error[group.look.likely] ** 2)
    if group.is_free("log_shape"):
        return bool(np.sum(share**2) < 2)
    # Each star's position measures the size along two axes, and its parallax along part of one.
    return bool(np.mean(share**2) < _MOSTLY)
