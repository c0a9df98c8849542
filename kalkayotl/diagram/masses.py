"""The masses of a group's stars and of the group, and what a fit keeps of its diagram."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._typing import Floats, Integers
from ..isochrones.mass_function import mass_below
from ..isochrones.stages import DWARF, MASS_RATIOS, STAGE, SUBGIANT
from .fitting import Curve, DiagramFit, log_likelihood
from .likelihood import BINARIES
from .priors import to_thetas

#: The stars' masses are kept as quantiles at these many standard deviations of a normal.
SCORES = np.linspace(-3, 3, 13)


@dataclass(frozen=True)
class DiagramResult:
    #: The places, among the fitted stars, of the members in the diagram.
    index: Integers
    #: Of each of those: the chance of lying on the isochrone; and given that, the initial mass at
    #: the SCORES in solar masses, and the chance of a companion that shows.
    on_isochrone: Floats
    mass_quantiles: Floats
    binary_probability: Floats
    #: For each of the fit's draws, in solar masses: of the listed members, and of all the stars
    #: within the footprint.
    observed_mass: Floats
    footprint_mass: Floats
    #: Shape (curves, points, 2): G and BP - RP at the group's centre, with NaN between the stages.
    #: The first is the best fit, and the others scatter with the error of the age.
    curves: Floats

    def masses(self, level: float) -> Floats:
        place = np.interp(special.ndtri(level), SCORES, np.arange(len(SCORES)))
        low, high = self.mass_quantiles[:, [int(np.floor(place)), int(np.ceil(place))]].T
        return np.asarray(low + place % 1 * (high - low))


N_DRAWS = 200
#: The relative error of the models' masses, which all the stars share. It is assumed.
MASS_ERROR = 0.05
_BLOCK = 25
#: The list is taken to be complete down to this many mag above its faintest stars in the diagram.
_MARGIN = 1.0


def star_masses(
    fit: DiagramFit, points: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """By star: its chance of lying on the isochrone, its mass's quantiles, its binary chance."""
    n_stars = len(fit.stars.index)
    kind, mass, on = np.empty((3, len(points), n_stars), np.float32)
    for start in range(0, len(points), _BLOCK):
        part = slice(start, start + _BLOCK)
        shape = len(points[part]), n_stars
        draws = np.dstack([rng.random(shape), rng.standard_normal(shape), np.zeros(shape)])
        log_likelihood(fit.grid, fit.stars.everyone, points[part], draws)
        kind[part], mass[part], on[part] = np.moveaxis(draws, -1, 0)
    mass *= np.exp(MASS_ERROR * rng.standard_normal((len(points), 1)))
    weights = on.astype(float) + 1e-30
    levels = special.ndtr(SCORES)
    quantiles = np.quantile(mass, levels, axis=0, weights=weights, method="inverted_cdf").T
    # A giant outshines its companion, so the diagram adds nothing to the share of binaries.
    is_binary = np.where(kind < 0, to_thetas(points)[:, BINARIES, None], kind > 0)
    return on.mean(axis=0), quantiles, np.average(is_binary, axis=0, weights=weights)


def group_masses(
    fit: DiagramFit, points: Floats, g_mag: Floats, membership: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draws of the listed members' mass, and of the mass of all the stars within the footprint.

    Both count the companions that show. A member's mass is a dwarf's of its G, and at most the
    turn-off's, so it needs no colour.
    """
    in_diagram = fit.stars.everyone.g_mag
    complete = max(np.quantile(in_diagram, 0.98) - _MARGIN, np.quantile(in_diagram, 0.4))
    known = np.isfinite(g_mag) & (membership > 0.01)
    count = membership[known] @ (g_mag[known] <= complete)
    observed, total = np.empty((2, len(points)))
    for number, theta in enumerate(to_thetas(points)):
        curve = Curve.of(fit.grid, theta)
        with_companion = curve.shares * (1 + MASS_RATIOS)
        by_kind = [
            np.interp(-g_mag[known], np.maximum.accumulate(-each), curve.mass[STAGE == DWARF])
            for each in curve.g_mag[STAGE == DWARF].T
        ]
        mean = np.average(with_companion @ by_kind, weights=membership[known])
        observed[number] = mean * membership.sum()
        whole = mass_below(curve.mass[STAGE == SUBGIANT].max()) * with_companion.sum()
        total[number] = rng.gamma(count + 0.5) * whole / curve.number_brighter(complete)
    error = np.exp(MASS_ERROR * rng.standard_normal(len(points)))
    return observed * error, np.maximum(total, observed) * error
