"""The stars that a family does not describe: field stars, and members with far larger errors."""

from typing import Any

import numpy as np
from scipy import special

from .._typing import Floats
from ..exceptions import InputError
from ..hyperpriors import Beta, Gamma, LogitNormal, LogNormal, Normal
from .parameters import LOCATION, Factor, Parameter, Parameterised

#: A narrower field could pass for the cluster itself.
MIN_WIDTH = 0.2


class Field(Parameterised):
    """Field stars, with log-normal distances and an even spread on the sky.

    Parameters
    ----------
    fraction : optional
        The share of the listed stars that belong to the field. Default: ``Beta(1, 4)``, or with
        `Robust` ``LogitNormal(-2, 2)``.
    location : optional
        Their median distance, in either space. Default: within a factor of e of the cluster's.
    width : optional
        The standard deviation of the logarithm of their distances, at least 0.2. Default:
        ``Gamma(mean=0.6)`` above 0.2, or above 0.4 with `Robust`, or above five times the cluster's
        spread on the sky in radians (up to 1) if that is more.
    use_membership : bool
        Take each star's prior probability of membership from the table's ``membership`` column.
        ``fraction`` then serves only the stars without one.

    Examples
    --------
    >>> from kalkayotl.priors import Field
    >>> Field(fraction=0.1)
    Field(fraction=0.1, use_membership=False)
    """

    _declared = (
        Parameter("fraction", upper=1.0, default=Beta(1, 4)),
        LOCATION,
        Parameter("width", lower=MIN_WIDTH, includes_lower=True, default=Gamma(mean=0.6)),
    )

    def __init__(
        self,
        *,
        fraction: Any = None,
        location: Any = None,
        width: Any = None,
        use_membership: bool = False,
    ) -> None:
        super().__init__(fraction=fraction, location=location, width=width)
        self._use_membership = bool(use_membership)

    def _arguments(self) -> dict[str, Any]:
        return {**self._values, "use_membership": self._use_membership}


#: Up to this RUWE a star's astrometric solution is taken as ordinary.
ORDINARY_RUWE = 1.1


class ErrorTails(Parameterised):
    """A share of the members, such as binaries, whose errors are several times larger.

    Parameters
    ----------
    fraction : optional
        That share, among the stars with an ordinary RUWE. Default: ``LogitNormal(-2.5, 1)``.
    scale : optional
        How many times larger their errors are. Default: 1 plus ``LogNormal(2, 0.5)``; a
        ``LogNormal`` or ``Gamma`` describes the excess over 1.
    ruwe_slope : optional
        How much the log odds of being such a star grow with ln(RUWE / 1.1), which is held between
        0 and 1. Default: ``Normal(4, 2.5)``. With 0, RUWE is not used.

    Examples
    --------
    >>> from kalkayotl.priors import ErrorTails
    >>> ErrorTails(fraction=0.1, scale=3)
    ErrorTails(fraction=0.1, scale=3.0)
    """

    _declared = (
        Parameter("fraction", upper=1.0, default=LogitNormal(-2.5, 1.0)),
        Factor("scale", lower=1.0, default=LogNormal(2.0, 0.5)),
        Parameter("ruwe_slope", lower=-np.inf, default=Normal(4.0, 2.5)),
    )

    def __init__(self, *, fraction: Any = None, scale: Any = None, ruwe_slope: Any = None) -> None:
        super().__init__(fraction=fraction, scale=scale, ruwe_slope=ruwe_slope)

    def _simulate(
        self, member: np.ndarray, rng: np.random.Generator
    ) -> tuple[Floats, dict[str, Any]]:
        """The factor on each star's errors, and the columns that tell of it."""
        true, columns = self._true_values(fraction=0.1, scale=3.0, ruwe_slope=0.0), {}
        log_odds = special.logit(true["fraction"])
        if true["ruwe_slope"]:
            # Like the Pleiades and Praesepe in DR3: a median of 1.03, and 15% of stars above 1.3.
            raised = (rng.random(len(member)) < 0.25) * rng.exponential(0.6, len(member))
            columns["ruwe"] = rng.lognormal(np.log(1.01) + raised, 0.055)
            log_odds = log_odds + true["ruwe_slope"] * ruwe_excess(columns["ruwe"])
        columns["true_tail"] = member & (rng.random(len(member)) < special.expit(log_odds))
        return np.where(columns["true_tail"], true["scale"], 1.0), columns


def ruwe_excess(ruwe: Floats) -> Floats:
    """What `ruwe_slope` multiplies; zero where RUWE is missing."""
    return np.log(np.clip(np.nan_to_num(ruwe, nan=1.0) / ORDINARY_RUWE, 1.0, np.e))


def switched(name: str, value: Any, kind: type) -> Any:
    """An object of this kind, with its defaults for True; else False, or None if not said."""
    if isinstance(value, bool | np.bool_):
        return kind() if value else False
    if value is not None and not isinstance(value, kind):
        raise InputError(
            f"`{name}` takes True, False or a kalkayotl.priors.{kind.__name__}, not {value!r}."
        )
    return value
