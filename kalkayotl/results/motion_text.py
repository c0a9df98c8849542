"""A cluster's motion in words; what is not measured is said to be so, with the reason."""

import numpy as np

from ..inference.posterior.record import Posterior
from .kinematics import FEWEST_AGREEING, Estimate, Kinematics
from .rounding import estimate, rounded_upper_limit

Lines = list[tuple[str, str]]
_NO_DEPTH = "the parallaxes do not resolve the depth"
_SKY_AXES = ("east", "north", "line of sight")


def count_radial(posterior: Posterior) -> int:
    """Of the members with a radial velocity, in a fit that has used some."""
    motions = posterior.stars.model.stars.motions
    assert motions is not None
    return max(1, round(posterior.membership[motions.has_radial].sum()))


def motion_lines(posterior: Posterior) -> Lines:
    kinematics = Kinematics(posterior)
    galactic, sky = kinematics.estimates("galactic"), kinematics.estimates("sky")
    groups = {"Motion": _motion(kinematics, galactic, count_radial(posterior))}
    groups["Dispersion"] = _dispersion(kinematics)
    if kinematics.has_gradient:
        groups["Expansion"] = _expansion(kinematics, galactic)
        groups["Rotation"] = [_rotation(galactic["rotation"], sky["rotation"])]
    return [("" if n else label, t) for label, texts in groups.items() for n, t in enumerate(texts)]


def _vector(draws: np.ndarray, unit: str) -> str:
    parts = [estimate(column, "").removesuffix(" (fixed)") for column in draws.T]
    return f"({', '.join(parts)}) {unit}" + " (fixed)" * bool(np.ptp(draws, axis=0).max() == 0)


def _rate(draws: np.ndarray) -> str:
    return estimate(1000 * draws, "m/s/pc")


def _motion(kinematics: Kinematics, galactic: dict[str, Estimate], count: int) -> list[str]:
    east, north, outward = (each.draws for each in kinematics.center_motion().values())
    lines = [f"proper motion {_vector(np.column_stack([east, north]), 'mas/yr')}"]
    if kinematics.radial_source is None:
        has_some = kinematics.n_radial >= 0.5 or kinematics.radial_velocities_are_left_out
        why = ": the few that members have are too uncertain, or disagree" * has_some
        return [*lines, f"radial velocity not measured{why}; give one with `radial_velocity=`"]
    stars = f"{count:,} star{'s' * (count != 1)}"
    source = {
        "radial velocities": stars,
        "perspective": "perspective alone: an expansion would bias it",
        "your prior": "your prior" + f" and {stars}" * (kinematics.n_radial >= 0.5),
    }[kinematics.radial_source]
    return [
        *lines,
        f"radial velocity {estimate(outward, 'km/s')}" + f", from {source}" * bool(np.ptp(outward)),
        *[f"U, V, W = {_vector(galactic['velocity'].draws, 'km/s')}, heliocentric"]
        * (not kinematics.is_unbounded),
    ]


def _dispersion(kinematics: Kinematics) -> list[str]:
    def describe(draws: np.ndarray, measured: bool, limit: float) -> str:
        if measured:
            return estimate(draws, "km/s")
        if kinematics.is_unbounded:
            return "not measured in km/s, for want of a distance"
        if kinematics.dispersion_is_cut_off:
            return "not measured: it is wider than the cut in proper motion, so widen that"
        if np.isnan(limit):
            return "not measured, for want of precise radial velocities"
        shown = rounded_upper_limit(limit)
        return f"below the errors: quote only the upper limit, {shown} km/s (95%)"

    draws, _, measured = kinematics.estimates("sky")["dispersion"]
    limit = kinematics.dispersion_limit("sky")
    if not kinematics.is_anisotropic:
        return [describe(draws, measured, float(limit)) + " along one axis" * bool(measured)]
    each = zip(_SKY_AXES, draws.T, measured, limit, strict=True)
    return [f"{axis}: {describe(*facts)}" for axis, *facts in each]


def _expansion(kinematics: Kinematics, galactic: dict[str, Estimate]) -> list[str]:
    if kinematics.age_rate is None and kinematics.radial_source is None:
        return ["not measured: without radial velocities, approaching looks like expanding"]
    if kinematics.age_rate is None and not kinematics.radial_is_secure:
        return [
            "not measured, so no age: approaching looks like expanding, and fewer than "
            f"{FEWEST_AGREEING} radial velocities agree"
        ]
    on_sky, in_space = galactic["sky_expansion"], galactic["expansion"]
    why = _NO_DEPTH if kinematics.lacks_depth else "too few precise radial velocities"
    lines = [
        f"{_rate(on_sky.draws)} on the sky" if on_sky.measured else "not measured on the sky",
        f"{_rate(in_space.draws)} in three dimensions"
        if in_space.measured
        else f"not measured in three dimensions: {why}",
    ]
    if kinematics.is_wide and in_space.measured:
        del lines[0]
    if np.diagonal(galactic["gradient"].measured).all():
        diagonal = 1000 * np.diagonal(galactic["gradient"].draws, axis1=1, axis2=2)
        lines.append(f"{_vector(diagonal, 'm/s/pc')} along Galactic X, Y, Z")
    if (age := kinematics.age) and age.draws is not None:
        years = estimate(age.draws, "Myr", with_interval=True, tailed=True)
        lines.append(f"age {years}, from the expansion {age.directions}")
        lines += ["most of that error is the disagreement between the directions"] * age.is_widened
    elif age:
        lines.append(f"no age: the rate {age.directions} is not clearly above zero")
    return lines


def _rotation(galactic: Estimate, sky: Estimate) -> str:
    if galactic.measured.all():
        return f"{_vector(1000 * galactic.draws, 'm/s/pc')} about Galactic X, Y, Z"
    if sky.measured[2]:
        about = "about the line of sight (east to north); not measured about other axes"
        return f"{_rate(sky.draws[:, 2])} {about}"
    return "not measured"
