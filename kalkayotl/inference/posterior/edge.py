"""Whether a family's edge, such as King's tidal radius, is one that the list can show."""

import numpy as np

from ..._typing import Floats
from ...gaia.sky import separation
from ..populations.first_look import FirstLook
from ..populations.solid import SolidCluster
from .record import Posterior

#: A list ends abruptly if a profile that is cut at its last star gains this in log likelihood.
_ABRUPT = 5.0
_MOST_RADII = 2000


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
    size, nodes = f"The tidal radius, {np.median(radius):.3g} pc,", population.footprint_directions
    places = look.directions[posterior.likely_members()] if nodes is None else nodes.T
    radii = distance * np.sin(np.radians(np.minimum(separation(places, centre), 90)))
    # The last star of a complete list lies well inside the tidal radius.
    low, high = np.quantile(radius, [0.16, 0.84])
    if (low / 2 if nodes is None else high) > radii.max():
        return (
            f"{size} may reach beyond the list's footprint, which ends within {radii.max():.3g} pc "
            "of the centre, so it is extrapolated. Fetch a wider cone to measure it."
        )
    if nodes is not None or radii.max() == 0 or _gain_from_a_cut(radii) < _ABRUPT:
        return None
    return (
        f"{size} is only the edge of the list's footprint, where its stars end abruptly. Declare "
        "the cone that it was drawn from with cone=."
    )


def _gain_from_a_cut(radii: Floats) -> float:
    """In the log likelihood of the best King profile on the sky (King 1962, eqs. 14 and 18)."""
    x = np.sort(radii)[:: -(len(radii) // _MOST_RADII + 1)] / radii.max()
    tidal = 1 + np.geomspace(0.005, 100, 50)
    whole: list[Floats] = []
    cut: list[Floats] = []
    for core in np.geomspace(0.005, 5, 50):
        outer = 1 + (tidal / core) ** 2
        height = 2 * np.log((1 + (x[:, None] / core) ** 2) ** -0.5 - outer**-0.5).sum(axis=0)
        for found, square in ((whole, outer - 1), (cut, core**-2)):
            mass = np.log1p(square) - 4 * (np.sqrt(1 + square) - 1) / outer**0.5 + square / outer
            found.append(height - len(x) * np.log(core**2 * mass))
    return float(np.max(cut) - np.max(whole))
