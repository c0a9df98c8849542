"""What the isochrones give, for a catalogue's records."""

from ..inference.posterior.record import Posterior
from .quantities import of_diagram
from .rounding import Estimate
from .view import GroupView


def has_isochrones(posterior: Posterior) -> bool:
    return posterior.findings.isochrones is not None


def diagram_estimates(posterior: Posterior) -> dict[str, Estimate]:
    return {name: of_diagram(posterior, name) for name in ("log_age", "extinction", "metallicity")}


def mass_estimates(view: GroupView) -> dict[str, Estimate]:
    return {name: view[name] for name in ("observed_mass", "total_mass")}
