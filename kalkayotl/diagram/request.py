"""The arguments of a fit that concern the diagram."""

from dataclasses import dataclass
from typing import Any, Self

from .._messages import Message, Option
from ..exceptions import InputError
from ..hyperpriors import HyperPrior
from ..isochrones.grid import Isochrones, resolve_isochrones
from ..members.measurements import Measurements
from .likelihood import AGE, METALLICITY, has_good_colour
from .priors import PARAMETERS, check_within

DIAGRAM_OPTIONS = ("isochrones", *(each.name for each in PARAMETERS.values()))


@dataclass(frozen=True)
class DiagramRequest:
    isochrones: Isochrones
    #: By the number of each of the PARAMETERS: a plain value, a hyper-prior, or None.
    given: dict[int, float | HyperPrior | None]

    @classmethod
    def of(cls, isochrones: Any = None, **values: Any) -> Self | None:
        if isochrones is None:
            if named := [name for name, value in values.items() if value is not None]:
                problem = "{} needs isochrones: add {isochrones}."
                raise InputError(Message(problem, Option(named[0]), isochrones="parsec"))
            return None
        given = {}
        for number, parameter in PARAMETERS.items():
            value = values.get(parameter.name)
            if value is not None:
                value = parameter._strip(parameter._check(value, "the fit"))
            given[number] = value
        grid = resolve_isochrones(isochrones)
        for number, nodes in ((AGE, grid.log_ages), (METALLICITY, grid.metallicities)):
            if given[number] is not None:
                check_within(number, given[number], nodes[[0, -1]])
        return cls(grid, given)

    def check(self, measurements: Measurements) -> None:
        """Refuse a list that has no usable photometry, or another release's."""
        has_good_colour(measurements)
        self.isochrones._grid(measurements.release)
