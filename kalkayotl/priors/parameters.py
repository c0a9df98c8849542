"""How a family declares its parameters, and the checks on what users give for them."""

from dataclasses import dataclass
from typing import Any, Self

import astropy.units as u
import numpy as np

from ..exceptions import InputError
from ..hyperpriors import Beta, Dirichlet, Gamma, HyperPrior


@dataclass(frozen=True)
class Parameter:
    name: str
    #: A length (an angle in parallax space), or else a pure number.
    is_length: bool = False
    lower: float = 0.0
    upper: float = np.inf
    #: Whether a fixed value may equal the lower limit.
    includes_lower: bool = False
    #: None where the default hyper-prior depends on the data.
    default: HyperPrior | None = None

    def check(self, value: Any, owner: str) -> Any:
        """A hyper-prior, a float, a Quantity or None that this parameter can take."""
        label = f"`{self.name}` of {owner}"
        if value is None:
            return None
        if isinstance(value, HyperPrior):
            self._check_unit(value._unit, label)
            if isinstance(value, Dirichlet) or (isinstance(value, Beta) and self.upper != 1):
                raise InputError(f"{value!r} does not suit {label}; use Normal, Gamma or Uniform.")
            limits = np.array([self.lower, self.upper]) - isinstance(value, Gamma) * self.lower
            if np.diff(value._in_unit(value._unit)._cdf(limits))[0] < 1e-6:
                raise InputError(f"{value!r} leaves out the values of {label}: {self._range}.")
            return value
        try:
            quantity = u.Quantity(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"{label} takes a value, a hyper-prior from kalkayotl.hyperpriors or None, "
                f"not {value!r}."
            ) from None
        self._check_unit(quantity.unit, label)
        if not self.is_length:
            quantity = quantity.to(u.one)
        if quantity.ndim:
            raise InputError(f"{label} takes one value, not {quantity.size}.")
        number = float(quantity.value)
        if not (self.lower < number < self.upper or (self.includes_lower and number == self.lower)):
            raise InputError(f"{label} cannot be {value}: it must be {self._range}.")
        return number if quantity.unit == u.one else quantity

    @property
    def _range(self) -> str:
        lower = f"{'at least' if self.includes_lower else 'above'} {self.lower:g}"
        return f"{lower} and below {self.upper:g}" if np.isfinite(self.upper) else f"{lower}"

    def _check_unit(self, unit: u.UnitBase, label: str) -> None:
        if not unit.is_equivalent((u.one, u.pc, u.mas) if self.is_length else u.one):
            wanted = (
                "a length, or an angle in parallax space" if self.is_length else "a pure number"
            )
            raise InputError(f"{label} must be {wanted}, but has the unit {unit}.")

    def strip(self, value: Any, length_unit: u.UnitBase) -> Any:
        """A checked value or hyper-prior in plain numbers."""
        unit = length_unit if self.is_length else u.one
        try:
            if isinstance(value, HyperPrior):
                return value._in_unit(unit)
            return float(value.to_value(unit)) if isinstance(value, u.Quantity) else value
        except u.UnitsError:
            raise InputError(
                f"`{self.name}` is {value}, but must convert to {unit} here. Lengths go with "
                'space="distance", and angles with space="parallax".'
            ) from None


LOCATION = Parameter("location", is_length=True)
SCALE = Parameter("scale", is_length=True)


class Parameterised:
    """An immutable set of keyword arguments, which prints and compares as it was written."""

    _declared: tuple[Parameter, ...] = ()

    def __init__(self, **values: Any) -> None:
        self._values = {
            parameter.name: parameter.check(values[parameter.name], type(self).__name__)
            for parameter in self._declared
        }

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's hyper-prior or fixed value; None where the default is used."""
        return dict(self._values)

    def _arguments(self) -> dict[str, Any]:
        return self.parameters

    def with_parameters(self, **values: Any) -> Self:
        """A copy with some parameters replaced."""
        arguments = self._arguments()
        if unknown := sorted(set(values) - set(arguments)):
            raise InputError(
                f"{type(self).__name__} has no parameter {unknown[0]!r}; "
                f"it takes {', '.join(arguments)}."
            )
        return type(self)(**(arguments | values))

    def __repr__(self) -> str:
        given = (f"{k}={self._show(v)}" for k, v in self._arguments().items() if v is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    def _show(self, value: Any) -> str:
        return f"[{', '.join(map(str, value))}]" if isinstance(value, tuple) else str(value)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))
