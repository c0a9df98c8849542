"""The field of a list that was searched: its density at each star is known, and held fixed."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._typing import Floats
from ...hyperpriors import LogitNormal
from ...priors import Field
from ..parts.entries import Entry
from ..parts.observed import ObservedMotions
from ..terms.motion_estimate import MotionEstimate
from .field import DECLARED, FieldPopulation, radial_log_density

#: Any share of a searched list may be members.
_FRACTION = LogitNormal(2.0, 3.0)
#: The shares of its radial velocities by their widths in km/s, round their median.
_RADIAL_SHARES = {40.0: 0.9, 200.0: 0.1}


@dataclass(frozen=True, kw_only=True, eq=False)
class TabulatedField(FieldPopulation):
    """Its log-normal only gives field stars their distances."""

    kind, is_integrated = "tabulated_field", False
    declared = (DECLARED[0], *(replace(each, is_reported=False) for each in DECLARED[1:]))

    #: How many further stars can only be field.
    n_outsiders: int = 0

    @staticmethod
    def entries(field: Field, location: float, width: float) -> dict[str, Entry]:
        fraction = replace(field._declared[0], default=_FRACTION)
        values = Entry.of(fraction, field.parameters["fraction"]), Entry(location), Entry(width)
        return {each.name: entry for each, entry in zip(DECLARED, values, strict=True)}

    def beside(self, cluster: MotionEstimate) -> Self:
        return self


def field_radial_density(stars: ObservedMotions) -> Floats:
    """The log density of each star's radial velocity, were it a field star."""
    known = stars.radial_velocity[stars.has_radial]
    return radial_log_density(stars, np.median(known) if len(known) else 0.0, _RADIAL_SHARES)
