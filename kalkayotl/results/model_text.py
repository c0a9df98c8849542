"""The lines of a printout that say how the answers were reached."""

import numpy as np

from .._typing import Floats
from ..inference.posterior.diagnostics import MAX_RHAT, MIN_ESS
from ..inference.posterior.record import Posterior
from ..members.measurements import Measurements
from ..members.motions import NO_RADIAL_VELOCITY, stated_once
from ..members.readings import reading_sentences
from ..members.selection import describe_limits
from .ages import OF_DIAGRAM, has_isochrones, isochrone_lines
from .kinematics import has_motion
from .limits import GROWING
from .parameters import scalar_parameters
from .rounding import estimate
from .view import GroupView

Lines = list[tuple[str, str]]

#: The parameters that have lines of their own, or are told among the outliers.
_OF_MOTION = (
    *("velocity", "dispersion", "dispersion_correlation", "gradient"),
    *("wide_fraction", "wide_scale", "rv_tail_fraction", "binary_scale"),
)
_OF_ROBUST = (
    *("location", "scale", "center_ra", "center_dec", "error_scale"),
    *("field_fraction", "field_location", "field_width"),
    *("tail_fraction", "tail_scale", "tail_ruwe_slope"),
)


def labelled(label: str, texts: list[str]) -> Lines:
    return [("" if number else label, text) for number, text in enumerate(texts)]


def model_lines(view: GroupView) -> Lines:
    posterior, told = view.posterior, _told_elsewhere(view.posterior)
    reason = posterior.settings.get("choice")
    lines = [("Model", model_name(posterior) + f", chosen because {reason}" * bool(reason))]
    if not view.is_overview:
        lines += labelled("Parameters", _parameters(posterior, told))
    lines += labelled("Outliers", _outliers(posterior, told))
    lines += [] if view.is_overview else isochrone_lines(posterior)
    return lines + _data_lines(view.measurements, posterior)


def _told_elsewhere(posterior: Posterior) -> set[str]:
    told = {*_OF_ROBUST * (posterior.settings["prior"] == "robust")}
    told |= {*_OF_MOTION * has_motion(posterior), *OF_DIAGRAM * has_isochrones(posterior)}
    inferred = posterior.parameters
    told |= inferred.keys() & {"center_ra", "center_dec", "error_scale"}
    if posterior.is_unbounded:
        told |= inferred.keys() & GROWING
    if "location" in inferred and inferred["location"].ndim == 2:
        told |= {"location"} if posterior.units["location"] == "pc" else set()
    return told


def _parameters(posterior: Posterior, told: set[str]) -> list[str]:
    return [
        f"{label} = {estimate(draws, unit)}"
        for label, (draws, unit) in scalar_parameters(posterior).items()
        if label.partition("[")[0] not in told
    ] + [
        f"{name} = {_fixed_value(value, posterior.units[name])} (fixed)"
        for name, value in posterior.fixed.items()
        if name not in told
    ]


def _outliers(posterior: Posterior, told: set[str]) -> list[str]:
    """The medians of the shares that make a model robust; `summary` has their intervals."""
    values = posterior.fixed | posterior.parameters
    medians = {name: float(np.median(values[name])) for name in told if name in values}
    phrases = {
        "field_fraction": "field stars",
        "tail_fraction": "with errors × {tail_scale:.1f}",
        "wide_fraction": "with dispersion × {wide_scale:.1f}",
        "rv_tail_fraction": "of radial velocities in heavy tails",
    }
    parts = [
        f"{medians[name]:.{int(not 0.01 <= medians[name] <= 0.9)}%} {phrase.format(**medians)}"
        for name, phrase in phrases.items()
        if medians.get(name)
    ]
    return [", ".join(parts)] * bool(parts)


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


def _data_lines(measurements: Measurements, posterior: Posterior) -> Lines:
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
    more = {"zero_point": reading_sentences(measurements)}
    lines = [
        line
        for key, label in labels.items()
        if key in said
        for line in labelled(label, [str(said[key]), *more.get(key, ())])
    ]
    systematics = posterior.settings.get("systematics", {}).items()
    lines += labelled("Systematics", [f"± {size:.2g} mas for {why}" for why, size in systematics])
    if has_motion(posterior) and measurements.motions is not None:
        # The line on the motion counts the members that have a radial velocity.
        notes = [n for n in measurements.motions.notes if not n.startswith(NO_RADIAL_VELOCITY)]
        lines += labelled("Motion data", stated_once(notes))
    elif posterior.settings.get("choice") and measurements.motions and measurements.motions.problem:
        lines.append(("Motion data", f"not used. {measurements.motions.problem}"))
    if measurements.limits:
        lines.append(("Selection", describe_limits(measurements.limits)))
    if cut := posterior.settings.get("kinematics", {}).get("inferred_cut"):
        lines.append(("" if measurements.limits else "Selection", f"possibly {cut}; allowed for"))
    if measurements.cone is not None:
        ra, dec, radius = measurements.cone
        lines.append(("Cone", f"{radius:g} deg around RA {ra:g}, Dec {dec:g}"))
    if count := len(measurements.rejected_rows):
        lines.append(("Left out", f"{count} row{'s' * (count != 1)} of the input"))
    return lines
