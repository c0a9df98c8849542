"""What the isochrones measure: the age, the extinction, the metallicity and the binaries."""

from dataclasses import replace

import numpy as np

from ...diagram.verdict import BINARY_FRACTION, years
from ...gaia.photometry import EXTINCTION_PER_REDDENING
from ...isochrones.stages import LEAST_COUNTED_RATIO
from ..estimates import Estimate, Quantity
from ..view import GroupView


def _of_diagram(view: GroupView, name: str, wording: str = "{}") -> Estimate:
    """One of the isochrones' parameters."""
    said = view.posterior.findings.isochrones
    assert said is not None
    is_measured = said.describes_diagram and name not in said.unmeasured
    return Estimate(
        view.every_draw(view.posterior.named.get(name, 0.0)),
        "mag" if name == "extinction" else "",
        said.age_is_measured if name == "log_age" else is_measured,
        reason=said.unmeasured.get(name, ""),
        wording=(wording if is_measured else "{}") if said.describes_diagram else "",
        systematic_error=said.model_errors.get(name, 0.0),
    )


def age_in_years(log_age: Estimate) -> str:
    if log_age.measured:
        return years(log_age.value_and_error[0])
    return f"under {years(log_age.limit())}" if log_age.bound else str(log_age)


@Quantity(
    "Decimal logarithm of the age in years",
    "Age",
    r"\log(t/\mathrm{yr})",
    line="Age",
    is_headline=True,
    needs="has_isochrones",
    has_interval=True,
    has_statistical_error=True,
)
def log_age(view: GroupView) -> Estimate:
    found, said = _of_diagram(view, "log_age"), view.posterior.findings.isochrones
    if said is None or view.posterior.diagram is None:
        return found
    if not said.describes_diagram:
        reason = f"no {said.models} isochrone describes the diagram"
        return replace(found, measured=False, reason=reason, wording="{}")
    if said.age_is_upper_limit:
        found = replace(found, bound="upper")
        return replace(found, wording=f"{age_in_years(found)}, since {{}}")
    span = "95% interval " + " to ".join(map(years, np.quantile(found.draws, [0.025, 0.975])))
    if not found.measured:
        return replace(found, reason=found.reason or "many ages fit")
    details = "(fixed)" if "log_age" in view.posterior.fixed else f"({span}); log age {{}}"
    return replace(found, wording=f"{age_in_years(found)} {details}")


@Quantity(
    "Extinction A_V",
    "Extinction",
    "A_V",
    line="Extinction",
    needs="has_isochrones",
    has_interval=True,
    has_statistical_error=True,
)
def extinction(view: GroupView) -> Estimate:
    reddening = np.median(view.posterior.named.get("extinction", 0.0)) / EXTINCTION_PER_REDDENING
    return _of_diagram(view, "extinction", f"A_V = {{}}, so E(B - V) = {reddening:.3f}")


@Quantity(
    f"Reddening E(B-V), for R_V = {EXTINCTION_PER_REDDENING}",
    "Reddening",
    "E(B-V)",
    needs="has_isochrones",
)
def reddening(view: GroupView) -> Estimate:
    return view["extinction"].derived(view.draws("extinction") / EXTINCTION_PER_REDDENING, "mag")


@Quantity(
    "Metallicity, M/H",
    "Metallicity",
    r"[\mathrm{M/H}]",
    line="Metallicity",
    needs="has_isochrones",
    has_interval=True,
    has_statistical_error=True,
)
def metallicity(view: GroupView) -> Estimate:
    return _of_diagram(view, "metallicity", "[M/H] = {}")


@Quantity(
    f"Share of dwarfs that are unresolved binaries with a mass ratio above {LEAST_COUNTED_RATIO}",
    f"Unresolved binary fraction ($q > {LEAST_COUNTED_RATIO}$)",
    r"f_\mathrm{b}",
    line="Binaries",
    needs="has_isochrones",
    has_interval=True,
)
def unresolved_binary_fraction(view: GroupView) -> Estimate:
    wording = f"{{}} of the dwarfs, unresolved and with mass ratios above {LEAST_COUNTED_RATIO}"
    found = _of_diagram(view, BINARY_FRACTION, wording)
    # A fit that was saved in format 3 has no draws of it.
    return replace(found, measured=found.measured and BINARY_FRACTION in view.posterior.parameters)
