"""The cluster's parallax, and whether it bounds the distance from above."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ..._typing import Floats
from ...diagram.fitting import DistanceTerm, modulus_of
from ..errors.mean_parallax import rough_parallax
from ..errors.systematics import BELOW_ZERO, CLEARLY_BELOW
from ..model.problem import Group
from .record import Posterior

#: A parallax under this many times its error gives only a lower limit on the distance. It is above
#: 3, as corrected parallaxes are still about 0.01 mas too large (Vasiliev & Baumgardt 2021).
LEAST_SIGNAL_TO_NOISE = 3.5
#: Below this many, other reasonable hyper-priors would move the distance by a third of its error.
_PRIOR_MATTERS = 6.0


def is_below_zero(parallax: float, error: float, systematics: Collection[str]) -> bool:
    """Whether a mean parallax is clearly negative, or was before its error was widened to match."""
    return BELOW_ZERO in systematics or parallax < -CLEARLY_BELOW * error


def describe_parallax(group: Group, posterior: Posterior) -> dict[str, Any]:
    """Entries for the fit's settings."""
    if posterior.distance is None or not group.is_free("location"):
        return {}
    value, error = posterior.parallax_of_draws
    is_weak = group.look.rough.is_weak and not group.look.surroundings
    is_limit = is_weak and value < LEAST_SIGNAL_TO_NOISE * error
    strength = value / error
    if not group.photometric:
        strength = min(strength, group.look.rough.signal_to_noise)
    prior_matters = is_weak and strength < _PRIOR_MATTERS
    # The draws are positive by construction, so near zero they overstate what was measured. With
    # isochrones they also hold the diagram's distance.
    are_misleading = is_limit or (is_weak and group.photometric)
    if are_misleading and group.look.measurements.parallax_limits is None:
        value, error = _mean_of_members(group, posterior)
    elif group.photometric:
        value, error = _without_diagram(group.photometric, posterior.distance.ravel())
    look, is_cut = group.look, group.look.measurements.parallax_limits is not None
    measured = (look.rough.mean, look.rough.error) if is_cut else (value, error)
    # That shows an error of unknown size, which could as well hide a large parallax.
    is_unmeasured = is_limit and is_below_zero(*measured, look.systematics)
    return {
        "parallax": list(measured) if is_unmeasured else [value, error],
        "distance_is_lower_limit": bool(is_limit and not is_unmeasured),
        **({"distance_is_unmeasured": True} if is_unmeasured else {}),
        "location_prior_matters": bool(prior_matters and not is_unmeasured),
    }


def _without_diagram(term: DistanceTerm, distance: Floats) -> tuple[float, float]:
    weights, levels = np.exp(-term.log_likelihood(modulus_of(distance))), [0.1587, 0.5, 0.8413]
    low, middle, high = np.quantile(1000 / distance, levels, weights=weights, method="inverted_cdf")
    return float(middle), float(high - low) / 2


def _mean_of_members(group: Group, posterior: Posterior) -> tuple[float, float]:
    stars, sky = group.look.measurements, group.look.sky
    members = posterior.likely_members()
    factor = np.median((posterior.fixed | posterior.parameters).get("error_scale", 1.0))
    variance = (factor * stars.parallax_error) ** 2 + sky.at_zero - sky.shared_variance
    shared = sky.shared_variance + group.look.own_error**2
    mean = rough_parallax(stars.corrected_parallax[members], variance[members], shared)
    return mean.mean, mean.error
