"""A rising map from a normal score to a place along an axis, linear between its knots."""

import math

import numpy as np

from ..._compiled import routine
from ..._typing import Floats

_CELLS, _REACH = 400, 4.0
_SPACING = 2 * _REACH / _CELLS
#: A map is given by its values here, and runs straight on beyond them.
SCORES = np.linspace(-_REACH, _REACH, _CELLS + 1)
N_KNOTS = len(SCORES)
#: The most by which a map may amplify the forces that it fails to foresee.
_MOST_GAIN = 4.0


def warp_draws(knots: Floats, scores: Floats) -> Floats:
    """The places at `scores`, whose last axis runs over the rows of `knots`."""
    cell = np.clip((scores + _REACH) // _SPACING, 0, _CELLS - 1).astype(int)
    low, high = (knots[np.arange(len(knots)), at] for at in (cell, cell + 1))
    return np.asarray(low + (high - low) * (scores - SCORES[cell]) / _SPACING)


@routine
def _cell(score: float) -> int:
    return min(int(min(max((score + _REACH) / _SPACING, 0.0), _CELLS)), _CELLS - 1)


@routine
def warp(knots: Floats, score: float) -> tuple[float, float]:
    """The place, and the log of its derivative."""
    cell = _cell(score)
    slope = (knots[cell + 1] - knots[cell]) / _SPACING
    return knots[cell] + slope * (score + _REACH - cell * _SPACING), math.log(slope)


@routine
def warp_force(knots: Floats, score: float, d_place: float) -> float:
    """The smoothed gradient by the score, from that by the place.

    The leapfrog is exact for any force, so long as the density itself is. Across a valley between
    two peaks the map is very steep, and the true gradient there would only fling the chain away.
    """
    cell = _cell(score)
    slope = (knots[cell + 1] - knots[cell]) / _SPACING
    if not 0 < cell < _CELLS - 1:
        return float(d_place * slope)
    bend = math.log((knots[cell + 2] - knots[cell + 1]) / (knots[cell] - knots[cell - 1]))
    unforeseen = d_place * slope + bend / (2 * _SPACING) + score
    return float(unforeseen * min(1.0, _MOST_GAIN / slope) - score)
