"""What a fit keeps of a group's diagram, beside its parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._typing import Floats, Integers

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
