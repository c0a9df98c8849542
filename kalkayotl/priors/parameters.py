"""How a family declares its parameters, and the checks on what users give for them."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import astropy.units as u
import numpy as np

from .._messages import Message, Option
from ..exceptions import InputError
from ..hyperpriors import Beta, Dirichlet, Gamma, HyperPrior, LogitNormal, LogNormal


@dataclass(frozen=True)
class Parameter:
    """A shape parameter of a `Family`: a pure number within a range.

    Parameters
    ----------
    name : str
        Its keyword, and its column in the results.
    lower, upper : float
        Its range; by default, every positive number.
    includes_lower : bool
        Whether a fixed value may equal ``lower``.
    default : `~kalkayotl.hyperpriors.HyperPrior`
        Its hyper-prior when the user gives none. A ``Gamma`` describes the excess over ``lower``.

    Examples
    --------
    >>> from kalkayotl.hyperpriors import Gamma
    >>> from kalkayotl.priors import Parameter
    >>> Parameter("power", lower=1, default=Gamma(mean=2)).name
    'power'
    """

    name: str
    _: KW_ONLY
    lower: float = 0.0
    upper: float = np.inf
    includes_lower: bool = False
    default: HyperPrior | None = None

    #: The hyper-priors that describe the excess over `lower`, not the value itself.
    _describe_excess: ClassVar[tuple[type, ...]] = (Gamma,)
    #: The unit of a plain number, then any other that is accepted; and their description.
    _units: ClassVar[tuple[u.UnitBase, ...]] = (u.one,)
    _kind: ClassVar[str] = "a pure number"

    def _offset(self, value: Any) -> float:
        """Where a hyper-prior's own zero lies."""
        is_shifted = isinstance(value, self._describe_excess) and np.isfinite(self.lower)
        return self.lower if is_shifted else 0.0

    def _check(self, value: Any, owner: str) -> Any:
        """A hyper-prior, a float, a Quantity or None that this parameter can take."""
        if value is None:
            return None
        label = Message("{} of {}", Option(self.name), owner)
        if isinstance(value, HyperPrior):
            self._check_unit(value._unit, label)
            is_fraction = (self.lower, self.upper) == (0, 1)
            if isinstance(value, Dirichlet) or (
                isinstance(value, Beta | LogitNormal) and not is_fraction
            ):
                raise InputError(
                    f"{value!r} does not suit " + label + "; use Normal, Gamma or Uniform."
                )
            limits = np.array([self.lower, self.upper]) - self._offset(value)
            if np.diff(value._in_unit(value._unit)._cdf(limits))[0] < 1e-6:
                raise InputError(
                    f"{value!r} leaves out the values of " + label + f": {self._range}."
                )
            return value
        try:
            quantity = u.Quantity(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                label + " takes a value, a hyper-prior from kalkayotl.hyperpriors or None, "
                f"not {value!r}."
            ) from None
        self._check_unit(quantity.unit, label)
        if self._units == (u.one,):
            quantity = quantity.to(u.one)
        if quantity.ndim:
            raise InputError(label + f" takes one value, not {quantity.size}.")
        number = float(quantity.value)
        if not (self.lower < number < self.upper or (self.includes_lower and number == self.lower)):
            raise InputError(label + f" cannot be {value}: it must be {self._range}.")
        return number if quantity.unit == u.one else quantity

    @property
    def _range(self) -> str:
        lower = f"{'at least' if self.includes_lower else 'above'} {self.lower:g}"
        return f"{lower} and below {self.upper:g}" if np.isfinite(self.upper) else lower

    def _check_unit(self, unit: u.UnitBase, label: str) -> None:
        if not unit.is_equivalent((u.one, *self._units)):
            raise InputError(label + f" must be {self._kind}, but has the unit {unit}.")

    def _strip(self, value: Any, length_unit: u.UnitBase = u.pc) -> Any:
        """A checked value or hyper-prior, or nested lists of them, in plain numbers."""
        if isinstance(value, tuple):
            return [self._strip(entry, length_unit) for entry in value]
        unit = length_unit if isinstance(self, Length) else self._units[0]
        try:
            if isinstance(value, HyperPrior):
                return value._in_unit(unit)
            return float(value.to_value(unit)) if isinstance(value, u.Quantity) else value
        except u.UnitsError:
            raise InputError(
                Message("{} is {}, but must convert to {} here. ", Option(self.name), value, unit)
                + Message("Lengths go with {space}, ", space="distance")
                + Message("and angles with {space}.", space="parallax")
            ) from None


class Length(Parameter):
    _units = (u.pc, u.mas)
    _kind = "a length, or an angle in parallax space"


class Factor(Parameter):
    """How many times wider one component is than another."""

    _describe_excess = (Gamma, LogNormal)


LOCATION = Length("location")
SCALE = Length("scale")


class Parameterised:
    """An immutable set of keyword arguments, which prints and compares as it was written."""

    _declared: tuple[Parameter, ...] = ()

    def __init__(self, **values: Any) -> None:
        self._values = {
            parameter.name: parameter._check(values[parameter.name], type(self).__name__)
            for parameter in self._declared
        }

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's hyper-prior or fixed value; None where the default is used."""
        return dict(self._values)

    def _arguments(self) -> dict[str, Any]:
        return self.parameters

    def with_parameters(self, **values: Any) -> Self:
        """A copy with some parameters replaced.

        Parameters
        ----------
        **values
            The new values or hyper-priors, by name.
        """
        arguments = self._arguments()
        if unknown := sorted(set(values) - set(arguments)):
            raise InputError(
                f"{type(self).__name__} has no parameter {unknown[0]!r}; "
                f"it takes {', '.join(arguments)}."
            )
        return type(self)(**(arguments | values))

    def _plain(self, name: str) -> Any:
        """A parameter's value or hyper-prior in plain numbers, with lengths in pc."""
        return next(each for each in self._declared if each.name == name)._strip(self._values[name])

    def _true_values(self, **defaults: Any) -> dict[str, Any]:
        """The plain values for a simulation, with `defaults` for those that were left out."""
        given = {name: self._plain(name) for name, each in self._values.items() if each is not None}
        for name, value in given.items():
            if any(isinstance(entry, HyperPrior) for entry in np.ravel(value)):
                raise InputError(
                    f"A simulation needs values in `{type(self).__name__}(...)`, not hyper-priors: "
                    f"give `{name}` one."
                )
        return defaults | given

    def __repr__(self) -> str:
        given = (f"{k}={self._show(v)}" for k, v in self._arguments().items() if v is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    def _show(self, value: Any) -> str:
        return f"[{', '.join(map(self._show, value))}]" if isinstance(value, tuple) else str(value)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))
