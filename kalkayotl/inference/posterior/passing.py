"""The share of a group's members that its list's cuts and windows in astrometry let through."""

import numpy as np
from scipy.special import ndtr
from scipy.stats import truncnorm

from ..._typing import Floats
from ...members.measurements import Measurements
from ..terms.motion import A, Motion
from ..terms.motion_window import chance_within
from ..terms.window import SoftWindow, window_variance
from .record import Posterior


def chance_of_passing(posterior: Posterior, stars: Measurements) -> Floats:
    """For a member with each star's errors, taking the group to be normal in depth and velocity."""
    assert posterior.distance is not None
    assert posterior.depth is not None
    values = {name: np.median(draws, axis=0) for name, draws in posterior.values.items()}
    parallax, chance = 1000 / np.median(posterior.distance), np.ones(stars.n_stars)
    depth = parallax**2 * np.median(posterior.depth) / 1000
    variance = (values["error_scale"] * stars.parallax_error) ** 2 + depth**2
    if posterior.population.term(SoftWindow):
        own = window_variance(values["window_width"], stars.parallax_error**2)
        offset2 = values["window_offset"] ** 2
        chance *= _flat_topped(own / (own + variance)) * np.exp(-offset2 / (own + variance) / 2)
    if stars.parallax_limits is not None:
        chance *= np.diff(ndtr((stars.parallax_limits - parallax) / np.sqrt(variance)), axis=0)[0]
    term = posterior.population.term(Motion)
    if stars.motions and term and term.limits is not None:
        errors = values["error_scale"] * np.array(
            [stars.motions.pmra_error, stars.motions.pmdec_error]
        )
        spread = values["dispersion"] * parallax / A
        # Medians, since the term lacks the stars of a raw field that were not fitted.
        mean, blur = np.median([term.expected_motion, term.depth_scatter], axis=-1, keepdims=True)
        if term.cut_offset is not None:
            mean = mean + term.cut_offset[:, None]
        chance *= chance_within(term.limits, mean, errors**2 + spread**2 + blur)
    return chance


def _flat_topped(narrowing: Floats) -> Floats:
    """The share of a normal that passes the central cut which multiplies its variance by so much.

    The parallaxes show only that narrowing. Real windows have a flat top, and so achieve it with a
    smaller loss than the fitted Gaussian one would.
    """
    reach = np.linspace(0.01, 4, 40)
    return np.interp(narrowing, truncnorm.var(-reach, reach), 2 * ndtr(reach) - 1)
