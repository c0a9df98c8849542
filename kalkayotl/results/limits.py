"""A distance that the data bound only from below, and what else is then not measured."""

from collections.abc import Sequence

import numpy as np

from .._typing import Floats
from ..inference.posterior.record import Posterior
from .rounding import rounded_lower_limit

#: The parameters that grow with the distance, or that are the distance.
GROWING = ("location", "scale", "velocity", "dispersion")
DEFAULT_LEVEL = 0.95


def lower_limit(posterior: Posterior, level: float = DEFAULT_LEVEL) -> float:
    """The distance in pc that the cluster's exceeds with this probability."""
    assert posterior.distance is not None
    return float(np.quantile(posterior.distance, 1 - level))


def limit_text(limit: float, level: float = DEFAULT_LEVEL) -> str:
    return f"over {rounded_lower_limit(limit)} pc ({100 * level:g}% lower limit)"


def unbounded_stars(
    posteriors: Sequence[Posterior], memberships: Floats, interval: float
) -> np.ndarray:
    """Which stars are likely enough members of such groups for their intervals to have no end."""
    unbounded = [each.group for each in posteriors if each.distance_is_lower_limit]
    return np.asarray(memberships[:, unbounded].sum(axis=1) > (1 - interval) / 2)
