"""What the isochrones measure: the age, the extinction and the metallicity."""

from dataclasses import replace

import numpy as np

from ...diagram.verdict import years
from ..estimates import Estimate, Quantity
from ..view import GroupView


def _of_diagram(view: GroupView, name: str, wording: str = "{}") -> Estimate:
    """One of the isochrones' parameters."""
    said = view.posterior.findings.isochrones
    assert said is not None
    return Estimate(
        view.every_draw(view.posterior.named.get(name, 0.0)),
        "mag" if name == "extinction" else "",
        said.age_is_measured if name == "log_age" else said.describes_diagram,
        wording=wording if said.describes_diagram else "",
        systematic_error=said.model_errors.get(name, 0.0),
    )


def age_in_years(log_age: Estimate) -> str:
    return years(log_age.value_and_error[0]) if log_age.measured else str(log_age)


@Quantity(
    "Decimal logarithm of the age in years",
    "Age",
    r"\log(t/\mathrm{yr})",
    line="Age",
    is_headline=True,
    needs="has_isochrones",
    has_interval=True,
)
def log_age(view: GroupView) -> Estimate:
    found, said = _of_diagram(view, "log_age"), view.posterior.findings.isochrones
    if said is None or view.posterior.diagram is None:
        return found
    if not said.describes_diagram:
        reason = f"no {said.models} isochrone describes the diagram"
        return replace(found, measured=False, reason=reason, wording="{}")
    span = "95% interval " + " to ".join(map(years, np.quantile(found.draws, [0.025, 0.975])))
    if not found.measured:
        return replace(found, reason=span)
    details = "(fixed)" if "log_age" in view.posterior.fixed else f"({span}); log age {{}}"
    return replace(found, wording=f"{age_in_years(found)} {details}")


@Quantity(
    "Extinction A_V",
    "Extinction",
    "A_V",
    line="Extinction",
    needs="has_isochrones",
    has_interval=True,
)
def extinction(view: GroupView) -> Estimate:
    return _of_diagram(view, "extinction", "A_V = {}")


@Quantity(
    "Metallicity, M/H",
    "Metallicity",
    r"[\mathrm{M/H}]",
    line="Metallicity",
    needs="has_isochrones",
    has_interval=True,
)
def metallicity(view: GroupView) -> Estimate:
    return _of_diagram(view, "metallicity", "[M/H] = {}")
