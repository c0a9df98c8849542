"""A fit in words."""

from collections.abc import Sequence

import numpy as np

from .._typing import Floats
from ..inference.posterior.diagnostics import MAX_RHAT, MIN_ESS
from ..inference.posterior.record import Posterior, is_resolved
from ..members.measurements import Measurements
from ..members.selection import describe_limits
from .ages import OF_DIAGRAM, age_text, diagram_estimates, diagram_lines, has_isochrones
from .kinematics import Kinematics, center_position, has_motion
from .limits import GROWING, limit_text, lower_limit, rounded_limit
from .motion_text import motion_lines
from .parameters import scalar_parameters
from .rounding import estimate, two_digits, with_error
from .structure import center_draws, half_number_radius, radius_texts
from .view import GroupView

#: The parameters that have lines of their own, or are told among the outliers.
_OF_MOTION: tuple[str, ...] = ("velocity", "dispersion", "dispersion_correlation", "gradient")
_OF_MOTION += ("wide_fraction", "wide_scale", "binary_fraction", "binary_scale")
_OF_ROBUST: tuple[str, ...] = (
    "location",
    "scale",
    "center_ra",
    "center_dec",
    "field_fraction",
    "field_location",
)
_OF_ROBUST += ("field_width", "error_scale", "tail_fraction", "tail_scale", "tail_ruwe_slope")
_MOST_OTHERS = 10


def headline(view: GroupView) -> str:
    posterior, n_stars = view.posterior, view.measurements.n_stars
    stars = f"{n_stars} star{'s' * (n_stars != 1)}"
    if view.is_overview:
        return f"{len(view.posteriors)} groups among {n_stars:,} stars"
    if (count := count_members(posterior)) is not None:
        stars = f"{count:,} members of {n_stars:,} stars"
    if posterior.distance is None:
        return f"Distances of {stars} under a Galactic prior; no cluster distance"
    if parts := posterior.settings.get("blend_of"):
        places = " and ".join(f"{count:,} near {distance:.3g} pc" for count, distance in parts)
        return f"No one distance: several groups among {stars}, {places}"
    if posterior.distance_is_lower_limit:
        return f"Distance {limit_text(lower_limit(posterior))} from {stars}"
    if "weights" in posterior.units and (groups := _components(posterior)):
        return f"Groups at {groups} from {stars}"
    return f"Distance {estimate(posterior.distance, 'pc', with_interval=True)} from {stars}"


def count_members(posterior: Posterior) -> int | None:
    """In a list that was searched, the sum of the stars' probabilities of membership."""
    return None if posterior.outsiders is None else round(posterior.membership.sum())


def _components(posterior: Posterior) -> str | None:
    """A mixture's distances and shares; its mean distance may be where no star lies."""
    values, shape = (
        posterior.parameters | posterior.fixed,
        posterior.sample_stats["diverging"].shape,
    )
    location, weights = (
        np.broadcast_to(values[name], (*shape, np.shape(values[name])[-1]))
        for name in ("location", "weights")
    )
    if location.shape[-1] == 1:
        return None
    distance = 1000 / location if posterior.units["location"] == "mas" else location
    return " and ".join(
        f"{estimate(distance[..., j], 'pc')} ({np.median(weights[..., j]):.0%})"
        for j in range(distance.shape[-1])
    )


def details(view: GroupView, doubts: Sequence[str]) -> list[tuple[str, str]]:
    """The lines under the headline, as labels and texts."""
    measurements, posterior = view.measurements, view.posterior
    told: tuple[str, ...] = _OF_ROBUST * (posterior.settings["prior"] == "robust")
    told += _OF_MOTION * has_motion(posterior) + OF_DIAGRAM * has_isochrones(posterior)
    if posterior.distance_is_lower_limit:
        told += tuple(name for name in GROWING if name in posterior.parameters)
    lines = _group_lines(view) if view.is_overview else _own_lines(view)
    lines += _other_overdensities(posterior)
    reason = posterior.settings.get("choice")
    lines.append(("Model", model_name(posterior) + f", chosen because {reason}" * bool(reason)))
    parameters = [
        f"{label} = {estimate(draws, unit)}"
        for label, (draws, unit) in scalar_parameters(posterior).items()
        if label.partition("[")[0] not in told
    ] + [
        f"{name} = {_fixed_value(value, posterior.units[name])} (fixed)"
        for name, value in posterior.fixed.items()
        if name not in told
    ]
    lines += _labelled("Parameters", [] if view.is_overview else parameters)
    lines += _labelled("Outliers", _outliers(posterior, told))
    lines += [*_data_lines(measurements, posterior), ("Sampling", convergence(posterior))]
    return lines + [("Caution", first_sentence(doubt)) for doubt in doubts]


def _own_lines(view: GroupView) -> list[tuple[str, str]]:
    posterior = view.posterior
    lines = _parallax_lines(posterior) + diagram_lines(view)
    if posterior.settings["prior"] == "robust":
        ra, dec = center_position(posterior)
        lines.append(("Centre", f"RA {ra % 360:.3f}, Dec {dec:+.3f} deg"))
    if not posterior.settings.get("blend_of"):
        lines += _labelled("Radius", radius_texts(view))
    if not posterior.distance_is_lower_limit:
        lines += _size_lines(posterior)
    return lines + (motion_lines(Kinematics(posterior)) if has_motion(posterior) else [])


def _group_lines(view: GroupView) -> list[tuple[str, str]]:
    """A line for each group; ``print(fit.group(i))`` has the rest."""
    titles = "members", "distance [pc]", "age", "log age", "A_V [mag]", "RA, Dec [deg]"
    rows: list[tuple[str, ...]] = [(*titles, "proper motion [mas/yr]", "radius [pc]")]
    for each in view.every_group():
        posterior, sky = each.posterior, each.sky
        assert posterior.distance is not None
        distance, motion, radius = estimate(posterior.distance, ""), "", ""
        if posterior.distance_is_lower_limit:
            distance = f"over {rounded_limit(lower_limit(posterior))}"
        elif sky:
            radius = estimate(half_number_radius(each), "", tailed=True)
            radius += ", extrapolated beyond the footprint" * sky.reaches_beyond_footprint
        if has_motion(posterior):
            east, north, _ = Kinematics(posterior).center_motion().values()
            motion = f"{np.median(east.draws):.2f}, {np.median(north.draws):.2f}"
        ra, dec = (np.median(draws) for draws in center_draws(each))
        count = f"{count_members(posterior):,}"
        age = age_text(posterior) if has_isochrones(posterior) else ""
        found = map(diagram_estimates(posterior).get, ("log_age", "extinction"))
        of_diagram = (estimate(one.draws, "") if one and one.measured else "" for one in found)
        place = f"{ra % 360:.2f}, {dec:+.2f}"
        rows.append((count, distance, age, *of_diagram, place, motion, radius))
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    cells = [[text.ljust(max(map(len, column))) for text in column] for column in columns]
    labels = ["Group", *map(str, range(len(view.posteriors)))]
    return [(label, "  ".join(row).rstrip()) for label, *row in zip(labels, *cells, strict=True)]


def first_sentence(doubt: str) -> str:
    """What is wrong, without the remedies that the warning gives."""
    return doubt.partition(". ")[0].rstrip(".")


def _parallax_lines(posterior: Posterior) -> list[tuple[str, str]]:
    if "location" not in posterior.parameters or _is_mixture(posterior):
        return []
    texts = [with_error(*posterior.parallax, "mas")]
    if posterior.distance_is_lower_limit:
        texts[0] += ", too weak to bound the distance, or the size, from above"
    elif posterior.settings.get("isochrones", {}).get("bears_on_distance"):
        texts[0] += " from the astrometry alone; the distance rests on the isochrone too"
    if posterior.settings.get("location_prior_matters"):
        prior = posterior.settings["hyperpriors"]["location"]
        texts.append(f"the result depends on the hyper-prior of location, {prior}")
    return _labelled("Parallax", texts)


def _is_mixture(posterior: Posterior) -> bool:
    return "weights" in posterior.units and bool(_components(posterior))


def _size_lines(posterior: Posterior) -> list[tuple[str, str]]:
    lines = []
    if posterior.distance is not None and (
        _is_mixture(posterior) or posterior.settings.get("blend_of")
    ):
        lines.append(("Mean", estimate(posterior.distance, "pc", with_interval=True)))
    if posterior.depth is not None:
        varies = np.ptp(posterior.depth) > 0
        depth = estimate(posterior.depth, "pc") if varies else f"{posterior.depth.max():.3g} pc"
        lines.append(("Depth", f"{depth}, half the range of the central 68% of the stars"))
        if posterior.settings.get("depth_is_from_sky"):
            lines.append(("", "mostly from the spread on the sky, taking the cluster to be round"))
        if not is_resolved(posterior.depth):
            limit = two_digits(np.quantile(posterior.depth, 0.95))
            lines.append(("", f"not resolved: quote only the upper limit, {limit} pc (95%)"))
    return lines


def _labelled(label: str, texts: list[str]) -> list[tuple[str, str]]:
    return [("" if number else label, text) for number, text in enumerate(texts)]


def _other_overdensities(posterior: Posterior) -> list[tuple[str, str]]:
    others = (posterior.settings.get("search") or {}).get("others", [])
    texts = [
        f"{other['n_members']:,} stars ({other['significance']:.0f} sigma): {other['selector']}"
        for other in others[:_MOST_OTHERS]
    ]
    if len(others) > _MOST_OTHERS:
        texts.append(f"and {len(others) - _MOST_OTHERS} weaker ones, in the fit's settings")
    return _labelled("Also found", texts)


def _outliers(posterior: Posterior, told: tuple[str, ...]) -> list[str]:
    """The medians of the shares that make a model robust; `summary` has their intervals."""
    values = posterior.fixed | posterior.parameters
    medians = {name: float(np.median(values[name])) for name in told if name in values}
    phrases = {
        "field_fraction": "field stars",
        "tail_fraction": "with errors × {tail_scale:.1f}",
        "wide_fraction": "with dispersion × {wide_scale:.1f}",
        "binary_fraction": "of radial velocities in heavy tails",
    }
    parts = [
        f"{medians[name]:.{int(not 0.01 <= medians[name] <= 0.9)}%} {phrase.format(**medians)}"
        for name, phrase in phrases.items()
        if medians.get(name)
    ]
    return [", ".join(parts)] * bool(parts)


def report(view: GroupView) -> str:
    lines = [f"  {label:<12}{text}" for label, text in details(view, view.doubts)]
    return "\n".join([headline(view), *lines])


def model_name(posterior: Posterior) -> str:
    settings = posterior.settings
    name = f"{settings['prior']} prior"
    parts = [
        *["field stars"] * bool(settings["field"]),
        *["error tails"] * bool(settings.get("error_tails")),
    ] * (settings["prior"] != "robust" or not (settings["field"] and settings["error_tails"]))
    parts += [f"{settings.get('velocity')} velocities"] * bool(settings.get("velocity"))
    if parts:
        name += f" with {' and '.join(parts)}"
    if added := settings.get("added"):
        name += f", plus your {', '.join(added)}"
    if settings["space"] != "distance":
        name += f", in {settings['space']} space"
    return name


def convergence(posterior: Posterior) -> str:
    chains, draws = posterior.sample_stats["diverging"].shape
    facts = []
    if posterior.diagnostics:
        rhat, *ess = np.array(list(posterior.diagnostics.values())).T
        facts.append(f"R-hat {rhat.max():.3f}" + _unless(rhat.max() <= MAX_RHAT, MAX_RHAT))
        facts.append(f"ESS {np.min(ess):.0f}" + _unless(np.min(ess) >= MIN_ESS, MIN_ESS))
    count = posterior.divergences
    facts.append(f"{count or 'no'} divergence{'s' * (count != 1)}")
    verdict = "converged" if posterior.converged else "NOT CONVERGED, do not use"
    return f"{verdict}: {', '.join(facts)}; {chains} × {draws} draws"


def _unless(passes: bool | np.bool_, limit: float) -> str:
    return "" if passes else f" (limit {limit})"


def _fixed_value(value: Floats, unit: str) -> str:
    numbers = ", ".join(f"{number:.6g}" for number in np.ravel(value))
    return f"{numbers} {unit}".strip()


def _data_lines(measurements: Measurements, posterior: Posterior) -> list[tuple[str, str]]:
    said = dict(measurements.provenance)
    if "error_scale" in posterior.parameters:
        said["error_scale"] = f"{estimate(posterior.parameters['error_scale'], '')}, inferred"
    if doubt := posterior.settings.get("zero_point_doubt"):
        said["zero_point"] += f"; taken as uncertain by ± {doubt:g} mas"
    labels = {
        "release": "Release",
        "zero_point": "Zero point",
        "error_scale": "Error scale",
        "covariance": "Covariance",
    }
    lines = [(label, str(said[key])) for key, label in labels.items() if key in said]
    systematics = posterior.settings.get("systematics", {}).items()
    lines += _labelled("Systematics", [f"± {size:.2g} mas for {why}" for why, size in systematics])
    if has_motion(posterior) and measurements.motions is not None:
        lines += _labelled("Motion data", list(measurements.motions.notes))
    if measurements.limits:
        lines.append(("Selection", describe_limits(measurements.limits)))
    if measurements.cone is not None:
        ra, dec, radius = measurements.cone
        lines.append(("Cone", f"{radius:g} deg around RA {ra:g}, Dec {dec:g}"))
    if count := len(measurements.rejected_rows):
        lines.append(("Left out", f"{count} row{'s' * (count != 1)} of the input"))
    return lines
