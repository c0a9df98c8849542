"""The time since a group was smallest, from its rates of expansion along several directions."""

from typing import NamedTuple

import numpy as np

from .._typing import Floats

#: A speed of 1 km/s, in pc/Myr.
_PC_PER_MYR = 1.022712
#: In Myr: a tenth of the period of vertical oscillation near the Sun. By this age the disc has
#: slowed the expansion along Z by 13%, and from 20 Myr on it reverses it.
_COASTING_VERTICALLY = 8.4
#: An age needs a rate whose 99% interval is positive.
_DOUBT = 0.005


class ExpansionAge(NamedTuple):
    #: In Myr; None if the rate is not clearly above zero.
    draws: Floats | None
    #: The directions that it rests on, in words.
    directions: str
    #: Whether their disagreement is most of its error.
    is_widened: bool


def age_in_space(gradient: Floats, galactic: Floats, has_vertical: bool) -> ExpansionAge:
    """`gradient` has draws of the ICRS tensor, and the rows of `galactic` are X, Y and Z."""
    rates = _along(gradient, galactic)
    if has_vertical and _still_coasts(_combined(rates[:2], 1)[0], 1.0):
        return _age(*_combined(rates, 2), "along Galactic X, Y and Z")
    return _age(*_combined(rates[:2], 1), "along Galactic X and Y")


def age_on_sky(gradient: Floats, sky: Floats, pole: Floats) -> ExpansionAge:
    """The rows of `sky` point east and north, and `pole` to the Galaxy's."""
    upward = sky @ pole
    angle = np.arctan2(upward[1], upward[0])
    (level,) = _along(gradient, np.array([[-np.sin(angle), np.cos(angle)]]) @ sky)
    if not _still_coasts(level, float(np.linalg.norm(upward))):
        return _age(level, False, "along Galactic longitude")
    mean = sky @ gradient.mean(axis=0) @ sky.T
    principal = np.linalg.eigh(mean + mean.T)[1].T @ sky
    # The axes are fitted too, which gives their difference a second degree of freedom.
    return _age(*_combined(_along(gradient, principal), 2), "on the sky")


def _along(gradient: Floats, directions: Floats) -> Floats:
    return np.einsum("ia,dab,ib->id", directions, gradient, directions)


def _still_coasts(level_rate: Floats, vertical_part: float) -> bool:
    """Whether the disc has yet to slow the expansion along a direction with this part along Z."""
    return bool(vertical_part < _COASTING_VERTICALLY * _PC_PER_MYR * np.median(level_rate))


def _combined(rates: Floats, degrees_of_freedom: int) -> tuple[Floats, bool]:
    """Draws of the directions' common rate, and whether their disagreement dominates its error.

    The part of their differences that the errors do not explain is added as scatter. Each direction
    is weighted by its relative precision, since one that has hardly expanded mostly shows the
    group's size at birth.
    """
    means, variances = rates.mean(axis=1), rates.var(axis=1) + 1e-20
    common = np.average(means, weights=1 / variances)
    misfit = float(np.sum((means - common) ** 2 / variances))
    real_share = 1 - degrees_of_freedom / max(misfit, degrees_of_freedom)
    weights = (np.maximum(common + real_share * (means - common), 0) ** 2 + 1e-20) / variances
    rate = np.average(rates, axis=0, weights=weights)
    scatter = np.sqrt(real_share * np.average((means - rate.mean()) ** 2, weights=weights))
    noise = np.random.default_rng(0).standard_normal(len(rate))
    return rate + scatter * noise, bool(scatter > rate.std())


def _age(rate: Floats, is_widened: bool, directions: str) -> ExpansionAge:
    is_clear = np.quantile(rate, _DOUBT) > 0
    draws = 1 / (_PC_PER_MYR * rate[rate > 0]) if is_clear else None
    return ExpansionAge(draws, directions, is_widened)
