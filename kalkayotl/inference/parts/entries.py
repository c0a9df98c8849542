"""A model's values: each is fixed, or inferred under a hyper-prior cut to the value's range."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import astropy.units as u
import numpy as np

from ... import hyperpriors
from ..._typing import Floats
from ...hyperpriors import Normal
from ...priors.parameters import Parameter


@dataclass(frozen=True)
class Entry:
    #: A number, or a hyper-prior in plain numbers. For a weight, its own Dirichlet concentration.
    source: Any
    lower: float = 0.0
    upper: float = np.inf
    #: Where the hyper-prior's own zero lies.
    offset: float = 0.0
    #: For one of a profile's shape parameters, the name that its family gives it.
    name: str | None = None

    @classmethod
    def of(cls, parameter: Parameter, value: Any, length_unit: u.UnitBase = u.pc) -> Self:
        value = parameter._strip(parameter.default if value is None else value, length_unit)
        return cls(value, parameter.lower, parameter.upper, parameter._offset(value))

    @property
    def is_free(self) -> bool:
        return isinstance(self.source, hyperpriors.HyperPrior)

    @property
    def is_weight(self) -> bool:
        return isinstance(self.source, hyperpriors.Dirichlet)

    @property
    def limits(self) -> tuple[float, float]:
        """The range that both the parameter and its hyper-prior allow."""
        match self.source:
            case hyperpriors.Uniform(lower, upper):
                return max(self.lower, lower), min(self.upper, upper)
            case hyperpriors.Gamma() | hyperpriors.LogNormal():
                return max(self.lower, self.offset), self.upper
        return self.lower, self.upper

    @cached_property
    def probability_range(self) -> Floats:
        return self.source._cdf(np.array([self.lower, self.upper]) - self.offset)

    def quantile(self, probability: Any) -> Any:
        if not self.is_free:
            return self.source + 0 * probability
        low, high = self.probability_range
        return self.offset + self.source._quantile(low + probability * (high - low))

    def __str__(self) -> str:
        return f"{self.offset:g} + " * bool(self.is_free and self.offset) + repr(self.source)


#: By declared name: an entry for a single number, and a tuple for a vector.
Entries = Mapping[str, Entry | tuple[Entry, ...]]


def each_entry(entries: Entry | tuple[Entry, ...]) -> tuple[Entry, ...]:
    return entries if isinstance(entries, tuple) else (entries,)


def unbounded(source: Any) -> Entry:
    return Entry(source, -np.inf)


#: An orthonormal basis of the traceless symmetric matrices.
_BASIS = np.array(
    [
        np.diag([1, -1, 0]) / np.sqrt(2),
        np.diag([-1, -1, 2]) / np.sqrt(6),
        np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]) / np.sqrt(2),
        np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]]) / np.sqrt(2),
        np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]]) / np.sqrt(2),
    ]
)


def log_shape_entries(axes: Floats | None, width: float) -> tuple[Entry, ...]:
    """For axes that are fixed along the frame's own, or else free."""
    if axes is None:
        return (unbounded(Normal(0.0, width)),) * len(_BASIS)
    return tuple(unbounded(float(np.diag(basis) @ np.log(axes))) for basis in _BASIS)


def principal_axes(log_shape: Floats) -> tuple[Floats, Floats]:
    """The axes, shortest first and with a product of 1, and their directions as columns."""
    logs, directions = np.linalg.eigh(np.tensordot(log_shape, _BASIS, axes=1))
    return np.exp(logs), directions


def axes_matrix(log_shape: Floats, power: float) -> Floats:
    axes, directions = principal_axes(log_shape)
    return (directions * axes[..., None, :] ** power) @ np.swapaxes(directions, -1, -2)
