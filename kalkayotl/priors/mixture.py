"""The Gaussian mixture."""

from numbers import Integral
from typing import Any

import astropy.units as u
import numpy as np

from .._messages import Message, Option
from .._typing import Floats
from ..exceptions import InputError
from ..hyperpriors import Dirichlet, HyperPrior
from .base import Prior
from .gaussian import NORMAL, Gaussian
from .parameters import LOCATION, SCALE, Parameter


class GaussianMixture(Prior):
    """A sum of Gaussians, numbered from the nearest.

    Parameters
    ----------
    components : int
        How many Gaussians.
    location, scale : optional
        One value or hyper-prior for all components, or a list with one entry for each.
    weights : optional
        One value for each component, adding up to 1, or a `~kalkayotl.hyperpriors.Dirichlet`.

    Examples
    --------
    >>> import astropy.units as u
    >>> from kalkayotl.priors import GaussianMixture
    >>> GaussianMixture(components=2, location=[130 * u.pc, None])
    GaussianMixture(components=2, location=[130.0 pc, None])
    """

    name = "gmm"
    _wording = "a mixture of Gaussians"
    _profile = NORMAL

    def __init__(
        self, components: int = 2, location: Any = None, scale: Any = None, weights: Any = None
    ) -> None:
        if not isinstance(components, Integral) or components < 1:
            raise InputError(
                Message("{components} must be a whole number from 1, not {!r}.", components)
            )
        self._components: int = int(components)
        self._values = {
            "location": self._check_each(LOCATION, location),
            "scale": self._check_each(SCALE, scale),
            "weights": self._check_weights(weights),
        }
        fixed = [
            v for v in self._each("location") if v is not None and not isinstance(v, HyperPrior)
        ]
        in_parallax = any(u.Quantity(value).unit.is_equivalent(u.mas) for value in fixed)
        plain = [LOCATION._strip(value, u.mas if in_parallax else u.pc) for value in fixed]
        if any(isinstance(value, u.Quantity) for value in fixed):
            check_nearest_first(plain, in_parallax)

    @property
    def components(self) -> int:
        """The number of Gaussians."""
        return self._components

    def _arguments(self) -> dict[str, Any]:
        return {"components": self.components, **self._values}

    def _check_each(self, parameter: Parameter, value: Any) -> Any:
        if not isinstance(value, list | tuple) and np.ndim(value) == 0:
            return parameter._check(value, "GaussianMixture")
        self._check_count(parameter.name, len(value))
        return tuple(parameter._check(entry, "GaussianMixture") for entry in value)

    def _check_count(self, name: str, count: int) -> None:
        if count != self.components:
            raise InputError(
                Message(
                    "{} has {} entries for {} components. ", Option(name), count, self.components
                )
                + Message("Give one for each, or set {components}.", components=count)
            )

    def _check_weights(self, weights: Any) -> Any:
        if isinstance(weights, Dirichlet) and np.ndim(weights.concentration):
            self._check_count("weights", len(weights.concentration))
        if weights is None or isinstance(weights, Dirichlet):
            return weights
        try:
            values = u.Quantity(weights, u.one, ndmin=1, dtype=float).value
        except (TypeError, ValueError):
            raise InputError(f"`weights` takes numbers or a Dirichlet, not {weights!r}.") from None
        self._check_count("weights", len(values))
        if not (values.ndim == 1 and (values > 0).all() and abs(values.sum() - 1) < 1e-6):
            raise InputError(f"`weights` must be positive and add up to 1, unlike {weights}.")
        return tuple(values.tolist())

    def _each(self, name: str) -> tuple[Any, ...]:
        value = self._values[name]
        return value if isinstance(value, tuple) else (value,) * self.components

    def _parts(self) -> tuple[Floats, list[Gaussian]]:
        weights = (1.0,) if self.components == 1 else self._values["weights"]
        self._require_fixed([] if isinstance(weights, tuple) else ["weights"])
        pairs = zip(self._each("location"), self._each("scale"), strict=True)
        return np.array(weights) / sum(weights), [Gaussian(*pair) for pair in pairs]

    def _fixed_distance(self) -> float:
        weights, parts = self._parts()
        return float(np.dot(weights, [part._fixed_distance() for part in parts]))

    def _pdf(self, distance: Floats) -> Floats:
        weights, parts = self._parts()
        return np.tensordot(weights, [part._pdf(distance) for part in parts], axes=1)

    def _sample(self, size: int, rng: np.random.Generator) -> Floats:
        weights, parts = self._parts()
        draws = np.array([part._sample(size, rng) for part in parts])
        return draws[rng.choice(self.components, size, p=weights), np.arange(size)]


def check_nearest_first(locations: list[float], in_parallax: bool) -> None:
    if (np.diff(locations) * (-1 if in_parallax else 1) < 0).any():
        raise InputError(
            f"A mixture's components are numbered from the nearest, but the fixed locations are "
            f"{locations}. Reorder them, with their scales and weights."
        )
