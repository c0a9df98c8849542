"""What a fit keeps of a diagram: each star's kind and mass, and the curves to draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._typing import Floats, Integers
from ..isochrones.stages import DWARF, MASS_RATIOS, RATIO_EDGES, STAGE
from .fitting import DiagramFit
from .likelihood import AGE, EVOLVED, EXTINCTION, MODULUS, STRAGGLER
from .priors import OLD, binary_shares, mass_error

#: The stars' masses are kept as quantiles at these many standard deviations of a normal.
SCORES = np.linspace(-3, 3, 13)
KINDS = ("dwarf", "binary", "giant", "blue_straggler", "white_dwarf", "bad_colour", "other")
_DWARF, _BINARY, _GIANT, _BLUE_STRAGGLER, _WHITE_DWARF, _BAD_COLOUR, _OTHER = range(len(KINDS))
N_DRAWS, _BLOCK = 200, 25


@dataclass(frozen=True)
class DiagramResult:
    #: The places, among the fitted stars, of the members in the diagram.
    index: Integers
    #: Of each of those: the chance of lying on the isochrone; and given that, the initial mass at
    #: the SCORES in solar masses, and the chance of a companion that shows.
    on_isochrone: Floats
    mass_quantiles: Floats
    binary_probability: Floats
    #: For each of the fit's draws, in solar masses: that of the listed members.
    observed_mass: Floats
    #: By point of the median isochrone: the initial mass, Kroupa's number of stars up to the next
    #: point, and the G of a single star and of each kind of binary.
    sequence: Floats
    #: Shape (curves, points, 2): G and BP - RP at the group's centre, with NaN between the stages.
    #: The first is the best fit, and the others are draws of the posterior.
    curves: Floats
    # A fit that was saved in format 3 lacks the rest.
    #: The best fit without its own offset in colour.
    plain_curve: Floats | None = None
    #: For each fitted star, as a member: its place among the KINDS.
    kind: Integers | None = None
    #: For each star in the diagram: the median mass ratio, which is 0 if no companion shows, and
    #: NaN for a giant.
    mass_ratio: Floats | None = None

    def masses(self, level: float) -> Floats:
        place = np.interp(special.ndtri(level), SCORES, np.arange(len(SCORES)))
        low, high = self.mass_quantiles[:, [int(np.floor(place)), int(np.ceil(place))]].T
        return np.asarray(low + place % 1 * (high - low))


def of_stars(
    fit: DiagramFit, points: Floats, g_mag: Floats, bp_rp: Floats, rng: np.random.Generator
) -> dict[str, Any]:
    """The fields of a `DiagramResult` that describe the stars, given every fitted star's bands."""
    index = fit.stars.index
    kind, mass, on = np.empty((3, len(points), len(index)), np.float32)
    for start in range(0, len(points), _BLOCK):
        part = slice(start, start + _BLOCK)
        kind[part], mass[part], on[part] = fit.star_draws(fit.stars.everyone, points[part], rng)
    mass *= np.exp(rng.normal(0, mass_error(points[:, [AGE]])))
    weights = on.astype(float) * (kind != STRAGGLER) + 1e-30
    chances = np.array([np.average(kind == k, axis=0, weights=weights) for k in range(STRAGGLER)])
    levels = special.ndtr(SCORES)
    quantiles = np.quantile(mass, levels, axis=0, weights=weights, method="inverted_cdf").T
    # A giant outshines its companion, so the diagram adds nothing to the share of binaries.
    share = binary_shares(points).mean()
    on_isochrone = weights.mean(axis=0)
    is_on, is_giant = on_isochrone >= 0.5, chances[EVOLVED] > 0.5
    below = np.cumsum(chances[:EVOLVED], axis=0) + 1e-12
    ratio = np.array([np.interp(each[-1] / 2, each, RATIO_EDGES, left=0) for each in below.T])
    (curve,) = fit.curves(np.median(points, axis=0, keepdims=True))
    modulus, dust, log_age = np.median(points[:, [MODULUS, EXTINCTION, AGE]], axis=0)
    absolute, colour = g_mag - modulus - dust, bp_rp - 0.5 * dust
    is_blue = np.abs(fit.stars.everyone.g_mag - curve.turn_off + 0.75) < 2.25
    is_blue &= bp_rp[index] < curve.bp_rp[STAGE == DWARF, 0].min()
    if log_age > OLD:
        is_blue &= ~_is_on_horizontal_branch(absolute, colour)[index]
    kinds = np.full(len(g_mag), _BAD_COLOUR, np.int8)
    kinds[index] = np.select(
        [~is_on & is_blue, ~is_on, is_giant, ratio > 0],
        [_BLUE_STRAGGLER, _OTHER, _GIANT, _BINARY],
        _DWARF,
    )
    kinds[(kinds >= _BAD_COLOUR) & _is_white_dwarf(absolute, colour)] = _WHITE_DWARF
    return {
        "on_isochrone": on_isochrone,
        "mass_quantiles": quantiles,
        "binary_probability": chances[1:EVOLVED].sum(axis=0) + share * chances[EVOLVED],
        "kind": kinds,
        "mass_ratio": np.where(is_giant, np.nan, ratio),
    }


def _is_white_dwarf(absolute: Floats, colour: Floats) -> np.ndarray:
    """Whether a star lies within a magnitude or two of their cooling track, at 0.6 solar masses."""
    return np.asarray((absolute > 10 + 4 * colour) & (np.abs(colour - 0.1) < 0.9))


def _is_on_horizontal_branch(absolute: Floats, colour: Floats) -> np.ndarray:
    """A globular cluster's is brighter than its blue stragglers, and its faint tail is hotter."""
    return np.asarray((absolute < 1.2) | (colour < 0.1))


def listed_mass(fit: DiagramFit, points: Floats, g_mag: Floats, membership: Floats) -> Floats:
    """At each point, the listed members' mass, with the companions that show.

    A member's mass is a dwarf's of its G, and at most the turn-off's, so it needs no colour.
    """
    known = np.isfinite(g_mag) & (membership > 0.01)
    # In order, since interpolation is then far quicker.
    order = np.argsort(-g_mag[known])
    brightness, weights = -g_mag[known][order], membership[known][order]
    weights, observed = weights * membership.sum() / weights.sum(), np.empty(len(points))
    for number, curve in enumerate(fit.curves(points)):
        mass, sequences = curve.mass[STAGE == DWARF], -curve.g_mag[STAGE == DWARF]
        by_kind = [np.interp(brightness, each, mass) for each in np.maximum.accumulate(sequences).T]
        observed[number] = (curve.shares * (1 + MASS_RATIOS)) @ by_kind @ weights
    return observed
