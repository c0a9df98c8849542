"""What a sampler hands to the results."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._typing import Floats

if TYPE_CHECKING:
    from .stars import StarPosterior

MAX_RHAT = 1.01
MIN_ESS = 400


def is_resolved(depth: Floats) -> bool:
    """Whether the draws put a depth clearly above zero: its square by about two sigma or more."""
    least, median = np.quantile(depth, [0.025, 0.5])
    return bool(least >= 0.4 * median)


class Diagnostic(NamedTuple):
    rhat: float
    ess_bulk: float
    ess_tail: float

    @property
    def passes(self) -> bool:
        return self.rhat <= MAX_RHAT and self.ess_bulk >= MIN_ESS and self.ess_tail >= MIN_ESS


@dataclass(frozen=True)
class Posterior:
    """Draws of one fit. Arrays of draws have the shape (chain, draw) or (chain, draw, k)."""

    #: The inferred parameters; empty when all are fixed.
    parameters: dict[str, Floats]
    #: The fixed parameters, with shape () or (k,).
    fixed: dict[str, Floats]
    #: "pc", "mas", "deg" or "" for every name in ``parameters`` and ``fixed``.
    units: dict[str, str]
    #: The cluster's distance in pc; None for a Galactic prior.
    distance: Floats | None
    #: Half the range of distances, in pc, that holds the central 68% of the cluster's stars.
    depth: Floats | None
    #: The sampler's statistics under ArviZ's names; always has ``diverging``.
    sample_stats: dict[str, NDArray[Any]]
    #: By parameter, components as ``location[0]``; ``common_offset`` if all are fixed.
    diagnostics: dict[str, Diagnostic]
    #: JSON values: ``prior`` (its name), ``prior_description``, ``hyperpriors`` (text by
    #: parameter), ``three_dimensional``, ``field``, ``space``, ``parametrization``, ``sampler``,
    #: ``draws``, ``tune``, ``chains``, ``target_accept``, ``seed``, ``sampler_options``, ``modes``,
    #: ``thin``, ``depth_variance_loss``, ``doubts`` (the warnings about the model).
    settings: dict[str, Any]
    stars: "StarPosterior"

    @property
    def divergences(self) -> int:
        return int(self.sample_stats["diverging"].sum())

    @property
    def converged(self) -> bool:
        return self.divergences == 0 and all(row.passes for row in self.diagnostics.values())
