"""A part's values, each declared once.

The kernel's record, the PyMC variables, the results' columns and the saved file follow from it.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from ...priors.parameters import Parameter

#: As a shape: one number for each of a population's components. Such values end their block.
PER_COMPONENT = (-1,)


@dataclass(frozen=True)
class Declared:
    name: str
    _: KW_ONLY
    shape: tuple[int, ...] = ()
    unit: str = ""
    #: Its value in a model that gives it no entry.
    neutral: float = 0.0
    #: Whether all the groups have one value.
    is_shared: bool = False
    #: Whether results show it as it is; if not, its part may derive something from it.
    is_reported: bool = True
    #: The name of its one random variable, or one for each number. By default each number has a
    #: variable that is named after it.
    variables: str | tuple[str, ...] | None = None

    @classmethod
    def of(cls, parameter: Parameter, prefix: str = "", **options: Any) -> Self:
        """For a parameter that users can set."""
        return cls(prefix + parameter.name, unit=str(parameter._units[0]), **options)


def record_type(*declared: Declared) -> np.dtype[Any]:
    """The record in which a kernel finds these values, or one component's."""
    return np.dtype(
        [(d.name, np.float64, () if d.shape == PER_COMPONENT else d.shape) for d in declared]
    )
