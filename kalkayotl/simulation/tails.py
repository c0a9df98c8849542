"""Members whose astrometric errors are far larger than stated, and the RUWE that hints at it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from .._typing import Floats
from ..exceptions import InputError
from ..priors import ErrorTails
from ..priors.error_tails import ruwe_excess
from . import options

# Like the Pleiades and Praesepe in DR3: a median of 1.03, and 15% of the stars above 1.3.
_RUWE_CENTER, _RUWE_WIDTH = 1.01, 0.055
_RAISED_SHARE, _RAISED_LOG_MEAN = 0.25, 0.6


class TrueTails(NamedTuple):
    fraction: float = 0.1
    scale: float = 3.0
    ruwe_slope: float = 0.0

    def draw(self, member: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The column ``true_tail``, and ``ruwe`` if it has a bearing on that."""
        columns, log_odds = {}, logit(self.fraction)
        if self.ruwe_slope:
            columns["ruwe"] = _draw_ruwe(len(member), rng)
            log_odds = log_odds + self.ruwe_slope * ruwe_excess(columns["ruwe"])
        return columns | {"true_tail": member & (rng.random(len(member)) < expit(log_odds))}


def resolve_tails(error_tails: Any) -> TrueTails | None:
    if error_tails is False or error_tails is None:
        return None
    if error_tails is True:
        return TrueTails()
    if not isinstance(error_tails, ErrorTails):
        raise InputError(
            "`error_tails` must be True, False or, for example, `ErrorTails(fraction=0.2)`."
        )
    return TrueTails(**options.given_values("ErrorTails", error_tails.parameters))


def _draw_ruwe(n_stars: int, rng: np.random.Generator) -> Floats:
    raised = rng.random(n_stars) < _RAISED_SHARE
    excess = raised * rng.exponential(_RAISED_LOG_MEAN, n_stars)
    return rng.lognormal(np.log(_RUWE_CENTER) + excess, _RUWE_WIDTH)
