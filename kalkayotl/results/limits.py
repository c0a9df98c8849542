"""The distance's limit, for a catalogue's records."""

from ..inference.posterior.record import Posterior
from .quantities import distance_of


def lower_limit(posterior: Posterior, level: float) -> float:
    return float(distance_of(posterior).limit(level))
