"""The mass function, a broken power law from the limit of hydrogen burning up. Unnormalised.

Its slopes are those of Kroupa (2001), unless others are given.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from .._typing import Floats

#: In solar masses.
LEAST_MASS, KNEE = 0.08, 0.5
_SLOPES = 1.3, 2.3
#: In mag: how far a star's G scatters about its isochrone's.
_SCATTER = 0.1


def number_below(mass: Floats | float) -> Floats:
    low, high = (1 - slope for slope in _SLOPES)
    below = (np.clip(mass, LEAST_MASS, KNEE) ** low - LEAST_MASS**low) / low
    return np.asarray(below + KNEE * (np.maximum(mass, KNEE) ** high - KNEE**high) / high)


class Systems(NamedTuple):
    """Single stars and binaries of one age, by short pieces of their isochrone."""

    log_age: float
    #: By piece: the primary's initial mass and its range, Kroupa's number, and a system's mass.
    mass: Floats
    mass_range: Floats
    number: Floats
    system_mass: Floats
    #: By piece, place along it and kind of system.
    g_mag: Floats
    #: The share of each kind.
    kinds: Floats

    @classmethod
    def of(cls, log_age: float, sequence: Floats, kinds: Floats, ratios: Floats) -> Self:
        """By point, `sequence` has the mass, the number up to the next, and the G of each kind."""
        # Stars that are lighter than the models' lightest are taken to be too faint.
        light = np.geomspace(LEAST_MASS, max(sequence[0, 0], LEAST_MASS), 12)
        unseen = np.full((len(light) - 1, sequence.shape[1]), 99.0)
        unseen[:, 0], unseen[:, 1] = light[:-1], np.diff(number_below(light))
        points = np.vstack([unseen, sequence])
        first, second = points[:-1][points[:-1, 1] > 0], points[1:][points[:-1, 1] > 0]
        mass, along = np.sqrt(first[:, 0] * second[:, 0]), (np.arange(4)[:, None] + 0.5) / 4
        g_mag = first[:, None, 2:] + along * (second - first)[:, None, 2:]
        with_companion = mass * (1 + kinds @ ratios)
        return cls(log_age, mass, (second - first)[:, 0], first[:, 1], with_companion, g_mag, kinds)

    def shares(self, edges: Floats) -> Floats:
        """By piece, the share of its systems between each two edges in G."""
        brighter = ndtr((edges - self.g_mag[..., None]) / _SCATTER).mean(axis=1)
        return np.diff(self.kinds @ brighter)

    def mean_log_mass(self, shares: Floats) -> Floats:
        """For each column of the pieces' shares; one that is empty has the heaviest stars."""
        weights = shares * self.number[:, None]
        weights[-1] += 1e-12
        return np.log(self.mass) @ weights / weights.sum(axis=0)

    def numbers(self, slope: Floats, low_slope: Floats, least_mass: float) -> Floats:
        """By piece, for other slopes.

        A `slope` that is measured from a `least_mass` above the knee holds only down to there. The
        lighter stars all depart from Kroupa's law as the `low_slope` does.
        """
        pivot = max(least_mass, KNEE)
        change = np.where(self.mass < pivot, _SLOPES[0] - low_slope, _SLOPES[1] - slope)
        return self.number * np.exp(change * np.log(self.mass / pivot))
