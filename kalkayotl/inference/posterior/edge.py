"""Whether a family's edge, such as King's tidal radius, is one that the list can show."""

import numpy as np

from ..._typing import Floats
from ...gaia.sky import separation
from ..populations.first_look import FirstLook
from ..populations.solid import SolidCluster
from .record import Posterior

#: The share of the outermost star's angle from which the rim of a list is counted.
_RIM = 0.8
#: A list ends abruptly if its rim has this many standard deviations more stars than the fit.
_EXCESS = 3.5


def tidal_radius(posterior: Posterior) -> Floats | None:
    """Draws of the radius in pc at which a body in space ends, if it has an edge."""
    if posterior.settings["prior"] != "king3d":
        return None
    return posterior.values["scale"] * posterior.values["shape"][:, 0]


def beyond_footprint(look: FirstLook, posterior: Posterior) -> str | None:
    population, radius = posterior.population, tidal_radius(posterior)
    if radius is None or "tidal_radius" not in posterior.parameters:
        return None
    assert isinstance(population, SolidCluster)
    values = {name: np.median(draws, axis=0) for name, draws in posterior.values.items()}
    centre, distance = population.center_direction(values), values["location"]
    size = f"The tidal radius, {np.median(radius):.3g} pc,"
    if (nodes := population.footprint_directions) is not None:
        reach = distance * np.sin(np.radians(min(separation(nodes.T, centre).max(), 90)))
        if np.quantile(radius, 0.84) < reach:
            return None
        return (
            f"{size} may reach beyond the list's footprint, which ends within {reach:.3g} pc of "
            "the centre, so it is extrapolated. Fetch a wider cone to measure it."
        )
    members = look.directions[posterior.likely_members()]
    radii = distance * np.sin(np.radians(np.minimum(separation(members, centre), 90)))
    inner = _king_within(
        np.array([_RIM * radii.max(), np.inf]) / values["scale"], values["shape"][0]
    )
    expected = len(radii) * (1 - inner[0] / inner[1])
    if np.sum(radii > _RIM * radii.max()) - expected < _EXCESS * np.sqrt(expected + 1):
        return None
    return (
        f"{size} is only the edge of the list's footprint, where its stars end abruptly. Declare "
        "the cone that it was drawn from with cone=."
    )


def _king_within(radius: Floats, tidal: float) -> Floats:
    """In proportion to the stars within a radius on the sky, in core radii (King 1962, eq. 18)."""
    square, outer = np.minimum(radius, tidal) ** 2, 1 + tidal**2
    return np.log1p(square) - 4 * (np.sqrt(1 + square) - 1) / np.sqrt(outer) + square / outer
