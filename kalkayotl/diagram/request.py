"""What the user asks of the isochrones: the grid, and any known age, extinction or metallicity."""

from dataclasses import dataclass
from typing import Any, Self

import astropy.units as u
import numpy as np

from .._messages import Message, Option
from .._typing import Floats
from ..exceptions import InputError
from ..gaia.photometry import MOST_EXTINCTION
from ..hyperpriors import HyperPrior
from ..isochrones.grid import Isochrones, resolve_isochrones
from ..members.measurements import Measurements
from ..priors.parameters import Parameter
from .likelihood import AGE, EXTINCTION, METALLICITY
from .stars import has_good_colour


class Magnitude(Parameter):
    _units = (u.mag,)
    _kind = "in mag"


class _Logarithm(Parameter):
    """Its bounds are only a check, so no hyper-prior describes the excess over them."""

    _describe_excess = ()


#: Those that users can set. The oldest age is that of the Universe.
PARAMETERS = {
    AGE: _Logarithm("log_age", lower=5.0, upper=10.14),
    EXTINCTION: Magnitude("extinction", upper=MOST_EXTINCTION, includes_lower=True),
    METALLICITY: _Logarithm("metallicity", lower=-4.0, upper=1.0),
}
DIAGRAM_OPTIONS = ("isochrones", *(each.name for each in PARAMETERS.values()))


@dataclass(frozen=True)
class DiagramRequest:
    isochrones: Isochrones
    #: By the number of each of the PARAMETERS: a plain value, a hyper-prior, or None.
    given: dict[int, float | HyperPrior | None]

    @classmethod
    def of(cls, isochrones: Any = None, **values: Any) -> Self | None:
        if isochrones is None:
            if named := [Option(name) for name, value in values.items() if value is not None]:
                raise InputError(
                    Message("{} needs isochrones: add {isochrones}.", named[0], isochrones="parsec")
                )
            return None
        given = {
            number: each._strip(each._check(values.get(each.name), "the fit"))
            for number, each in PARAMETERS.items()
        }
        grid = resolve_isochrones(isochrones)
        for number, nodes in ((AGE, grid.log_ages), (METALLICITY, grid.metallicities)):
            if given[number] is not None:
                _check_within(number, given[number], nodes[[0, -1]])
        return cls(grid, given)

    def check(self, measurements: Measurements) -> None:
        """Refuse a list that has no usable photometry, or another release's."""
        has_good_colour(measurements)
        self.isochrones._grid(measurements.release)


def _check_within(number: int, given: Any, ends: Floats) -> None:
    """Refuse a value or a hyper-prior that lies wholly beyond a grid."""
    parameter, first, last = PARAMETERS[number], given, given
    if isinstance(given, HyperPrior):
        first, last = parameter._offset(given) + given._quantile(np.array([1e-4, 1 - 1e-4]))
    if first > ends[1] + 0.01 or last < ends[0] - 0.01:
        raise InputError(
            Message(
                "{} is {}, but the isochrones reach only from {:.3g} to {:.3g}. Change it, or give "
                "isochrones that hold it.",
                *(Option(parameter.name), given, *ends),
            )
        )
