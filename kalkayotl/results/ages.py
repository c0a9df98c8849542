"""What the isochrones add to a fit's tables and text."""

from typing import Any

import numpy as np

from .._typing import Floats
from ..diagram.priors import PARAMETERS
from ..diagram.verdict import years
from ..inference.posterior.record import Posterior
from .citations import cite, named
from .kinematics import Estimate
from .parameters import masking_nan, measured_by_diagram
from .rounding import estimate
from .view import GroupView

#: The names of the parameters that the diagram measures.
OF_DIAGRAM = tuple(each.name for each in PARAMETERS.values())
_UNITS = {each.name: str(each._units[0]) for each in PARAMETERS.values()}
_ERROR_TEXTS = {
    "log_age": "{:.2f} dex in age",
    "extinction": "{:.2f} mag in A_V",
    "metallicity": "{:.2f} in [M/H]",
    "modulus": "{:.2f} mag in distance modulus",
}


def has_isochrones(posterior: Posterior) -> bool:
    return "isochrones" in posterior.settings


def _has_age(posterior: Posterior) -> bool:
    return measured_by_diagram(posterior)["log_age"]


def _describes(posterior: Posterior) -> bool:
    return measured_by_diagram(posterior)["extinction"]


def _draws(posterior: Posterior, name: str) -> Floats:
    found = (posterior.fixed | posterior.parameters).get(name, 0.0)
    return np.broadcast_to(np.ravel(found), posterior.stars.n_draws)


def diagram_estimates(posterior: Posterior) -> dict[str, Estimate]:
    return {
        name: Estimate(_draws(posterior, name), _UNITS[name], is_measured)
        for name, is_measured in measured_by_diagram(posterior).items()
    }


def mass_estimates(view: GroupView) -> dict[str, Estimate]:
    posterior = view.posterior
    if not has_isochrones(posterior):
        return {}
    observed = total = np.zeros(posterior.stars.n_draws)
    if diagram := posterior.diagram:
        observed, total = diagram.observed_mass, diagram.footprint_mass
        if view.sky:
            # The share outside includes the listed members of thinly covered places.
            counted = view.membership_within_footprint.sum() / view.membership.sum()
            total = total * counted / (1 - view.sky.share_outside)
    is_known = _describes(posterior) and not posterior.is_unbounded
    return {
        "observed_mass": Estimate(observed, "solMass", is_known),
        "total_mass": Estimate(total, "solMass", is_known),
    }


def mass_columns(view: GroupView, interval: float) -> dict[str, Any]:
    """Masked for a star that is on the isochrone of none of the groups."""
    if not has_isochrones(view.posterior):
        return {}
    levels = {"mass": 0.5, "mass_lower": (1 - interval) / 2, "mass_upper": (1 + interval) / 2}
    columns = np.full((len(levels) + 1, view.measurements.n_stars), np.nan)
    for posterior in view.posteriors:
        diagram = posterior.diagram
        if diagram and _describes(posterior) and not posterior.is_unbounded:
            on = (diagram.on_isochrone >= 0.5) & (posterior.membership[diagram.index] >= 0.5)
            values = np.array([*map(diagram.masses, levels.values()), diagram.binary_probability])
            columns[:, posterior.fitted_index[diagram.index[on]]] = values[:, on]
    units = dict.fromkeys(levels, "solMass") | {"binary_probability": ""}
    return {name: masking_nan(each, units[name]) for name, each in zip(units, columns, strict=True)}


def age_text(posterior: Posterior) -> str:
    """In brief."""
    if posterior.diagram is None or not _has_age(posterior):
        return "not measured"
    return years(float(np.median(_draws(posterior, "log_age"))))


def age_lines(view: GroupView) -> list[tuple[str, str]]:
    posterior = view.posterior
    if not has_isochrones(posterior) or posterior.diagram is None:
        return []
    said, log_age = posterior.settings["isochrones"], _draws(posterior, "log_age")
    if not _describes(posterior):
        return [("Age", f"not measured: no {said['models']} isochrone describes the diagram")]
    span = " to ".join(map(years, np.quantile(log_age, [0.025, 0.975])))
    age = f"{age_text(posterior)} (95% interval {span})"
    if "log_age" in posterior.fixed:
        age = f"{age_text(posterior)} (fixed)"
    elif _has_age(posterior):
        age += f"; log age {estimate(log_age, '')}"
    lines = [
        ("Age", age),
        ("Extinction", f"A_V = {estimate(_draws(posterior, 'extinction'), 'mag')}"),
        ("Metallicity", f"[M/H] = {estimate(_draws(posterior, 'metallicity'), '')}"),
    ]
    observed, total = mass_estimates(view).values()
    if observed.measured:
        listed, whole = (estimate(each.draws, "Msun", tailed=True) for each in (observed, total))
        lines.append(("Mass", f"{listed} in the list; {whole} in all, for Kroupa's mass function"))
    return lines


def isochrone_lines(posterior: Posterior) -> list[tuple[str, str]]:
    if not has_isochrones(posterior) or posterior.diagram is None or not _describes(posterior):
        return []
    said = posterior.settings["isochrones"]
    stars = f"{said['n_stars']:,} members, with {said['n_rejected']:,} off the isochrone"
    if unused := np.sum(posterior.membership > 0.5) - said["n_stars"]:
        stars += f"; {unused:,} more have no good colour"
    return [
        ("Isochrones", f"{said['models']}, fitted to {stars}"),
        ("", f"the intervals include the models' errors: {_model_errors(said)}"),
    ]


def _model_errors(said: dict[str, Any]) -> str:
    return ", ".join(_ERROR_TEXTS[name].format(each) for name, each in said["model_errors"].items())


def diagram_methods(posterior: Posterior) -> list[str]:
    if not has_isochrones(posterior) or posterior.diagram is None:
        return []
    said = posterior.settings["isochrones"]
    sentences = [
        f"We fitted {said['models']} isochrones{cite(said['models'])} to the colour–magnitude "
        f"diagram of the {said['n_stars']:,} members with good colours, using the extinction law "
        f"of {named('fitzpatrick2019')}, and allowed for unresolved binaries, differential "
        "reddening and stars off the isochrone.",
    ]
    if not _describes(posterior):
        return [*sentences, "No isochrone described the diagram, so we took nothing from it."]
    if said["bears_on_distance"]:
        sentences.append("The distance combines the constraints of the diagram and the parallaxes.")
    sentences.append(
        f"Our uncertainties include systematic errors of the models of {_model_errors(said)}."
    )
    if given := [f"{name} = {value}" for name, value in said["hyperpriors"].items()]:
        sentences.append(f"We assumed {' and '.join(given)}.")
    return [*sentences, f"The total mass assumes the mass function of {named('kroupa2001')}."]
