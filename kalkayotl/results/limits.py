"""A distance that the data bound only from below, and what else is then not measured."""

from collections.abc import Sequence

import numpy as np

from .._typing import Floats
from ..inference.posterior.record import Posterior
from .rounding import rounded_lower_limit

#: The distance, the parameters that grow with it, and one whose hyper-prior is centred on it.
GROWING = ("location", "scale", "axes", "velocity", "dispersion", "field_location")
DEFAULT_LEVEL = 0.95


def lower_limit(posterior: Posterior, level: float = DEFAULT_LEVEL) -> float:
    """The distance in pc that the cluster's exceeds with this probability; NaN if it has none."""
    assert posterior.distance is not None
    if posterior.distance_is_unmeasured:
        return np.nan
    return float(np.quantile(posterior.distance, 1 - level))


def limit_text(limit: float, level: float = DEFAULT_LEVEL) -> str:
    if np.isnan(limit):
        return "not measured"
    return f"over {rounded_lower_limit(limit)} pc ({100 * level:g}% lower limit)"


def unbounded_stars(
    posteriors: Sequence[Posterior], memberships: Floats, interval: float
) -> tuple[np.ndarray, np.ndarray]:
    """Which stars' intervals have no upper end, and which have no lower end either.

    They are the stars that are likely enough to be members of such groups.
    """
    unbounded = [each.group for each in posteriors if each.is_unbounded]
    unmeasured = [each.group for each in posteriors if each.distance_is_unmeasured]
    tail = (1 - interval) / 2
    return memberships[:, unbounded].sum(axis=1) > tail, memberships[:, unmeasured].sum(1) > tail
