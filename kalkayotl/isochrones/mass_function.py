"""The mass function of Kroupa (2001), from the limit of hydrogen burning up. Unnormalised."""

import numpy as np

from .._typing import Floats

#: In solar masses.
LEAST_MASS, _KNEE = 0.08, 0.5
_SLOPES = 1.3, 2.3


def _integral(mass: Floats | float, moment: int) -> Floats:
    low, high = (1 + moment - slope for slope in _SLOPES)
    below = (np.clip(mass, LEAST_MASS, _KNEE) ** low - LEAST_MASS**low) / low
    return np.asarray(below + _KNEE * (np.maximum(mass, _KNEE) ** high - _KNEE**high) / high)


def number_below(mass: Floats | float) -> Floats:
    return _integral(mass, 0)


def mass_below(mass: Floats | float) -> Floats:
    return _integral(mass, 1)
