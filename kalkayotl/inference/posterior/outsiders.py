"""The stars of a raw field that cannot be members, and so were counted but not fitted."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..._typing import Floats, Integers
from ..integral.records import BATCH
from .stars import FIELD_SCORES, Block, StarPosterior, field_log_quantiles

#: An outsider is summarised from even quantiles.
_SUMMARY_SCORES = special.ndtri((np.arange(400) + 0.5) / 400)


@dataclass(frozen=True)
class Outsiders:
    """Their distances follow from their own parallaxes and the field's fixed log-normal."""

    #: Their positions among all the stars.
    index: Integers
    parallax: Floats
    variance: Floats


@dataclass(frozen=True)
class AllStars:
    """The fitted stars and the outsiders together, in the order of the input."""

    fitted: StarPosterior
    outsiders: Outsiders

    @property
    def n_stars(self) -> int:
        return self.fitted.n_stars + len(self.outsiders.index)

    @cached_property
    def fitted_index(self) -> Integers:
        return np.delete(np.arange(self.n_stars), self.outsiders.index)

    def distances(self, index: Any) -> Floats:
        index = np.arange(self.n_stars)[index]
        result, outside = (
            np.empty((len(index), self.fitted.n_draws)),
            np.isin(index, self.outsiders.index),
        )
        result[~outside] = self.fitted.distances(
            np.searchsorted(self.fitted_index, index[~outside])
        )
        rows = np.flatnonzero(outside)
        for part in (rows[start : start + BATCH] for start in range(0, len(rows), BATCH)):
            table = self._log_quantiles(np.searchsorted(self.outsiders.index, index[part]))
            for row, logs in zip(part, table, strict=True):
                rng = np.random.default_rng([self.fitted.seed, 1, index[row]])
                result[row] = np.exp(
                    np.interp(rng.standard_normal(len(result.T)), FIELD_SCORES, logs)
                )
        return result

    def blocks(self) -> Iterator[Block]:
        """For summaries: an outsider's values are quantiles, and not joint with any other's."""
        chances: dict[str, Floats] = {}
        for block, distances, chances in self.fitted.blocks():
            yield self.fitted_index[block], distances, chances
        weights = np.array(
            [np.interp(_SUMMARY_SCORES, FIELD_SCORES, unit) for unit in np.eye(len(FIELD_SCORES))]
        )
        for start in range(0, len(self.outsiders.index), BATCH):
            block = slice(start, start + BATCH)
            distances = np.exp(self._log_quantiles(block) @ weights)
            yield (
                self.outsiders.index[block],
                distances,
                {k: np.zeros((len(distances), *v.shape[1:])) for k, v in chances.items()},
            )

    def _log_quantiles(self, chosen: Any) -> Floats:
        parallax, variance = self.outsiders.parallax[chosen], self.outsiders.variance[chosen]
        return field_log_quantiles(self.fitted.model, self.fitted.values[0], parallax, variance)
