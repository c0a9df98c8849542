"""A fit in words: the answers, the cautions, and then how it was made."""

import numpy as np

from ..inference.posterior.record import Posterior, is_resolved
from .ages import age_lines, age_text, diagram_estimates, has_isochrones
from .kinematics import Kinematics, has_motion
from .limits import DEFAULT_LEVEL, limit_text, lower_limit
from .model_text import Lines, convergence, labelled, model_lines
from .motion_text import motion_lines
from .rounding import estimate, rounded_lower_limit, rounded_upper_limit, with_error
from .structure import center_draws, half_number_radius, radius_texts
from .view import GroupView

OK, NOT_CONVERGED, DOUBTFUL = "ok", "not converged", "doubtful: "
_MOST_OTHERS = 10


def report(view: GroupView) -> str:
    return "\n".join([headline(view), *(f"  {label:<12}{text}" for label, text in details(view))])


def details(view: GroupView) -> Lines:
    """The lines under the headline, as labels and texts."""
    sampling = [("Sampling", convergence(view.posterior))] * view.posterior.converged
    found = answers(view) + _other_overdensities(view.posterior)
    return found + cautions(view) + model_lines(view) + sampling


def cautions(view: GroupView) -> Lines:
    lines = [("Sampling", convergence(view.posterior))] * (not view.posterior.converged)
    return lines + [("Caution", first_sentence(doubt)) for doubt in view.doubts]


def status(view: GroupView) -> str:
    """The cautions, as a cell of a table."""
    if not view.posterior.converged:
        return NOT_CONVERGED
    return DOUBTFUL + "; ".join(map(first_sentence, view.doubts)) if view.doubts else OK


def headline(view: GroupView) -> str:
    posterior, n_stars = view.posterior, view.measurements.n_stars
    stars = f"{n_stars:,} star{'s' * (n_stars != 1)}"
    if view.is_overview:
        return f"{len(view.posteriors)} groups among {n_stars:,} stars"
    if (count := count_members(posterior)) is not None:
        stars = f"{count:,} members of {n_stars:,} stars"
    if posterior.distance is None:
        return f"Distances of {stars} under a Galactic prior; no cluster distance"
    if parts := posterior.settings.get("blend_of"):
        places = " and ".join(f"{count:,} near {distance:.3g} pc" for count, distance in parts)
        return f"No one distance: several groups among {stars}, {places}"
    if posterior.is_unbounded:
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


def answers(view: GroupView) -> Lines:
    if view.is_overview:
        return _group_lines(view)
    posterior, lines = view.posterior, []
    if posterior.settings["field"] and count_members(posterior) is None:
        count = round(posterior.membership.sum())
        lines.append(("Members", f"{count:,}, the sum of the stars' probabilities"))
    lines += _parallax_lines(posterior)
    if posterior.distance is not None and not posterior.settings.get("blend_of"):
        lines += _center_lines(view) + labelled("Radius", radius_texts(view))
    if not posterior.is_unbounded:
        lines += _size_lines(posterior)
    return lines + (motion_lines(posterior) if has_motion(posterior) else []) + age_lines(view)


def _center_lines(view: GroupView) -> Lines:
    ra, dec = center_draws(view)
    ra = ra - 360 * np.floor(np.median(ra) / 360)
    if np.ptp(ra) > 0:
        return [("Centre", f"RA {estimate(ra, '')}, Dec {estimate(dec, 'deg')}")]
    is_models = view.posterior.settings["prior"] == "robust"
    return [("Centre", f"RA {ra[0]:.3f}, Dec {dec[0]:+.3f} deg")] * is_models


def _group_lines(view: GroupView) -> Lines:
    """A line for each group; ``print(fit.group(i))`` has the rest."""
    titles = "members", "distance [pc]", "age", "log age", "A_V [mag]", "RA, Dec [deg]"
    rows: list[tuple[str, ...]] = [(*titles, "proper motion [mas/yr]", "radius [pc]")]
    for each in view.every_group():
        posterior, sky = each.posterior, each.sky
        assert posterior.distance is not None
        distance, motion, radius = estimate(posterior.distance, ""), "", ""
        if posterior.distance_is_unmeasured:
            distance = "not measured"
        elif posterior.distance_is_lower_limit:
            distance = f"over {rounded_lower_limit(lower_limit(posterior))}"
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


def _parallax_lines(posterior: Posterior) -> Lines:
    if "location" not in posterior.parameters or _is_mixture(posterior):
        return []
    texts = [with_error(*posterior.parallax, "mas")]
    if posterior.distance_is_unmeasured:
        texts[0] += ": no true parallax is negative, so this bounds neither distance nor size"
    elif posterior.distance_is_lower_limit:
        texts[0] += ", too weak to bound the distance, or the size, from above"
    elif posterior.settings.get("isochrones", {}).get("bears_on_distance"):
        texts[0] += " from the astrometry alone; the distance rests on the isochrone too"
    if posterior.settings.get("location_prior_matters"):
        prior = posterior.settings["hyperpriors"]["location"]
        texts.append(f"the result depends on the hyper-prior of location, {prior}")
    return labelled("Parallax", texts)


def _is_mixture(posterior: Posterior) -> bool:
    return "weights" in posterior.units and bool(_components(posterior))


def _size_lines(posterior: Posterior) -> Lines:
    lines = []
    if posterior.distance is not None and (
        _is_mixture(posterior) or posterior.settings.get("blend_of")
    ):
        lines.append(("Mean", estimate(posterior.distance, "pc", with_interval=True)))
    if posterior.depth is None:
        return lines
    varies = np.ptp(posterior.depth) > 0
    depth = estimate(posterior.depth, "pc") if varies else f"{posterior.depth.max():.3g} pc"
    texts = [f"{depth}, half the range of the central 68% of the stars"]
    if not is_resolved(posterior.depth):
        limit = rounded_upper_limit(np.quantile(posterior.depth, DEFAULT_LEVEL))
        texts = [f"not resolved: quote only the upper limit, {limit} pc (95%)"]
    if posterior.settings.get("depth_is_from_sky"):
        texts.append("mostly from the spread on the sky, taking the cluster to be round")
    return lines + labelled("Depth", texts)


def _other_overdensities(posterior: Posterior) -> Lines:
    others = (posterior.settings.get("search") or {}).get("others", [])
    texts = [
        f"{other['n_members']:,} stars ({other['significance']:.0f} sigma): {other['selector']}"
        for other in others[:_MOST_OTHERS]
    ]
    if len(others) > _MOST_OTHERS:
        texts.append(f"and {len(others) - _MOST_OTHERS} weaker ones, in the fit's settings")
    return labelled("Also found", texts)
