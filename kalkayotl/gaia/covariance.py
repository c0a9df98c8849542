"""The angular covariance of Gaia's errors in parallax and in proper motion."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import astropy.units as u
import numpy as np

from .._messages import Message, Phrase
from .._typing import Floats
from ..exceptions import InputError
from .releases import Release

_MAS2_PER_UAS2 = 1e-6
MOTION_SUFFIX = "_proper_motion"


@dataclass(frozen=True)
class AngularCovariance:
    """A named function from separation in degrees to covariance in mas², or in (mas/yr)²."""

    name: str
    variance: Callable[[Floats], Floats]

    @property
    def at_zero(self) -> float:
        return float(self.variance(np.zeros(1))[0])


def _lindegren(variance: float, scale: float, theta: Floats) -> Floats:
    return variance * _MAS2_PER_UAS2 * np.exp(-theta / scale)


def _vasiliev2019(broad: float, ripple: float, theta: Floats) -> Floats:
    return _MAS2_PER_UAS2 * (broad * np.exp(-theta / 20) + ripple * np.sinc(theta / 0.5 + 0.25))


def _vasiliev2021(cusp: float, broad: float, scale: float, cutoff: float, theta: Floats) -> Floats:
    return _MAS2_PER_UAS2 * (
        cusp / (1 + theta / 0.3) + broad * np.exp(-theta / scale - (theta / cutoff) ** 2)
    )


def _maizapellaniz2021(theta: Floats) -> Floats:
    phase = -5 * np.pi / 18
    ripple = np.cos(2 * np.pi * theta / 1.05 + phase) / np.cos(phase)
    envelope = 0.94 * np.exp(-((theta / 0.35) ** 0.8)) + 0.06
    small_angles = 46.2 * (0.6 * np.exp(-theta / 1.4) + 0.4 * ripple * envelope)
    large_angles = np.select(
        [theta < 3, theta < 40, theta < 140], [60.0, 1.62 * (40 - theta), 0.0], 1.62 * (140 - theta)
    )
    return _MAS2_PER_UAS2 * (small_angles + large_angles)


PUBLISHED = {
    covariance.name: covariance
    for covariance in (
        AngularCovariance("lindegren2018", partial(_lindegren, 285, 14)),
        AngularCovariance("vasiliev2019", partial(_vasiliev2019, 300, 2000)),
        AngularCovariance("lindegren2021", partial(_lindegren, 142, 16)),
        AngularCovariance("vasiliev2021", partial(_vasiliev2021, 50, 70, 30, 50)),
        AngularCovariance("maizapellaniz2021", _maizapellaniz2021),
    )
}


#: Of each component of the proper motion, by paper. Their own names end in `MOTION_SUFFIX`, so
#: that one restored by name is never taken for the same paper's function for parallaxes.
PUBLISHED_FOR_MOTIONS = {
    paper: AngularCovariance(paper + MOTION_SUFFIX, variance)
    for paper, variance in (
        ("lindegren2018", partial(_lindegren, 800, 20)),
        ("vasiliev2019", partial(_vasiliev2019, 800, 4000)),
        ("lindegren2021", partial(_lindegren, 292, 12)),
        ("vasiliev2021", partial(_vasiliev2021, 400, 300, 12, np.inf)),
    )
}
#: The functions that were measured on DR2; the others describe EDR3 and DR3.
MEASURED_ON_DR2 = ("lindegren2018", "vasiliev2019")
_KALKAYOTL_1_SPELLINGS = {
    "lindegren+2018": "lindegren2018",
    "vasiliev+2019": "vasiliev2019",
    "lindegren+2020": "lindegren2021",
}


@dataclass(frozen=True)
class _UserFunction:
    """Strips the units from a user's function, and checks what it returns."""

    function: Callable[[u.Quantity], u.Quantity]

    def __call__(self, theta: Floats) -> Floats:
        result = self.function(theta * u.deg)
        if not isinstance(result, u.Quantity) or not result.unit.is_equivalent(u.mas**2):
            raise InputError(
                "The covariance function must return a squared angle, such as "
                "`100 * u.uas**2 * np.exp(-theta / (10 * u.deg))`; it returned "
                f"{getattr(result, 'unit', 'a number without a unit')}."
            )
        if result.shape not in ((), np.shape(theta)) or not np.isfinite(result).all():
            raise InputError(
                "The covariance function must return one finite value for each separation, "
                "zero included."
            )
        return np.broadcast_to(result.to_value(u.mas**2), np.shape(theta)).astype(float)


def resolve_covariance(
    choice: str | Callable[[u.Quantity], u.Quantity] | None,
) -> AngularCovariance | None:
    """The covariance that a name or a user's function stands for; None for independent stars."""
    if choice is None:
        return None
    if callable(choice):
        custom = AngularCovariance("custom", _UserFunction(choice))
        values = custom.variance(np.concatenate([[0.0], np.geomspace(1e-3, 180, 60)]))
        if np.abs(values).max() > values[0] * (1 + 1e-9):
            raise InputError(
                "The covariance function must be positive and largest at zero separation, "
                "where it is the variance of the correlated error."
            )
        return custom
    spelt = str(choice).strip().lower()
    if (name := _KALKAYOTL_1_SPELLINGS.get(spelt, spelt)) not in PUBLISHED:
        raise InputError(
            f"Unknown covariance {choice!r}. Use one of {', '.join(PUBLISHED)}, "
            + Message(
                "{} for independent stars.",
                Phrase("a function of the separation, or None", "or none"),
            )
        )
    return PUBLISHED[name]


def proper_motion_covariance(
    of_parallax: AngularCovariance | None, release: Release
) -> AngularCovariance | None:
    """The covariance from the same paper as the parallaxes', or else the release's default."""
    default = PUBLISHED_FOR_MOTIONS.get(release.covariance or "")
    return PUBLISHED_FOR_MOTIONS.get(of_parallax.name, default) if of_parallax else None
