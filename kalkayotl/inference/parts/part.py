"""The base of populations and terms, and how they declare their values.

A value is declared once. The kernel's record, the PyMC variables, the columns of the results and
the saved file all follow from that declaration.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numba
import numpy as np

from ..._compiled import c_function, procedure
from ..._typing import Floats
from ...priors.parameters import Parameter
from ..kernels.records import PART, WORK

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


#: One group's values by their declared names, the shared ones included. Draws lead each shape.
Named = Mapping[str, Any]
NO_RECORD = np.dtype([])


class Reported(NamedTuple):
    """A column of the results."""

    draws: Floats
    unit: str
    is_free: bool


def per_star(**options: Any) -> Any:
    """A dataclass field for an array, or None, with the stars along its last axis."""
    return field(metadata={"per_star": True}, **options)


@dataclass(frozen=True, kw_only=True, eq=False)
class OfStars:
    def select(self, index: Any) -> Self:
        """The same for some of the stars."""
        changes = {}
        for each in fields(self):
            value = getattr(self, each.name)
            if isinstance(value, OfStars):
                changes[each.name] = value.select(index)
            elif each.metadata.get("per_star") and value is not None:
                changes[each.name] = value[..., index]
        return replace(self, **changes)


@dataclass(frozen=True, kw_only=True, eq=False)
class Part(OfStars):
    """Its fields are all that it takes, beside the stars and the values, to evaluate it.

    They are saved under their own names, so those are part of the file format.
    """

    kind: ClassVar[str]
    #: The values of its block, in order. It may repeat those of its population, to share them.
    declared: ClassVar[tuple[Declared, ...]] = ()
    #: Called as `kernel(stage, part, work)`; see `kernels.records`.
    kernel: ClassVar[Callable[..., None]]
    #: The records of its `columns` and `settings`, and of the memory that it keeps between stages.
    columns_type: ClassVar[np.dtype[Any]] = NO_RECORD
    settings_type: ClassVar[np.dtype[Any]] = NO_RECORD
    state_type: ClassVar[np.dtype[Any]] = NO_RECORD

    #: Its words in the printout's name for a model, and after "The likelihood allows for".
    label: ClassVar[str] = ""
    allows_for: ClassVar[str] = ""
    #: By name, what its parameters and `derived` columns mean, in ASCII.
    descriptions: ClassVar[Mapping[str, str]] = {}
    #: By each share of outliers: its words in the printout, which may use the other medians.
    outliers: ClassVar[Mapping[str, str]] = {}
    #: Whether the printout lists its parameters, and has no lines of their own for them.
    is_listed: ClassVar[bool] = True
    #: The names of the axes of its vectors and tensors.
    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    #: Its parameters that grow with the distance, and so are not measured unless that is.
    growing: ClassVar[tuple[str, ...]] = ()

    @classmethod
    @functools.cache
    def kernel_address(cls) -> int:
        """A kernel is compiled when a model first has such a part."""
        return int(c_function(cls.kernel, procedure(numba.int64, PART, WORK)).address)

    def columns(self, stars: Any) -> dict[str, Floats]:
        """Arrays with the `ObservedStars` along their last axis."""
        return {}

    def settings(self) -> dict[str, Any]:
        return {}

    def derived(self, values: Named, is_free: Callable[[str], bool]) -> dict[str, Reported]:
        """Further columns of the results, or other forms of the declared ones."""
        return {}
