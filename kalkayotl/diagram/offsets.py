"""The prior of the models' error in colour: a smooth offset, by a star's intrinsic BP - RP.

It is a Gaussian process whose scale grows towards cool stars, young ages and much dust. So the M
dwarfs, which no model describes well, cannot set the age or the extinction.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import interpolate, linalg

from .._typing import Floats
from .likelihood import KNOTS

#: The sampler holds the giants' further offset, and then the offsets at these colours.
NODES = np.array([-0.4, 0.0, 0.3, 0.6, 0.9, 1.3, 1.7, 2.1, 2.6, 3.2, 4.0])
N_OFFSETS = 1 + len(NODES)
#: From those to the likelihood's finer table.
TO_KNOTS = linalg.block_diag(1.0, interpolate.CubicSpline(NODES, np.eye(len(NODES)))(KNOTS).T)

# The correlation is a constant plus a Matérn function, which reaches further among cool stars.
_APART = np.abs(np.subtract.outer(*[np.log(NODES + 1.4)] * 2)) / 0.25
_ROOT = linalg.block_diag(1.0, np.linalg.cholesky(0.3 + 0.7 * (1 + _APART) * np.exp(-_APART)))
_WHITENING = np.linalg.inv(_ROOT).T


def _by_colour(colours: list[float], errors: list[float]) -> Floats:
    return np.append(0.0, np.interp(NODES, colours, errors))


#: In mag, the parts of the scale beside the grid's own: of giants; for each mag of extinction,
#: whose law errs; of cool stars; and of those that still contract.
_GIANTS, _PER_EXTINCTION = 0.035 * (np.arange(N_OFFSETS) == 0), 0.01
_COOL = _by_colour([0.6, 1.3, 2.0, 3.0], [0.0, 0.025, 0.08, 0.15])
_CONTRACTING = _by_colour([0.0, 1.3, 3.0], [0.0, 0.12, 0.2])
#: Discs, spots and the treatment of convection also move all of the youngest cool stars together.
_HAYASHI = _by_colour([0.2, 1.0], [0.0, 0.25])
#: Some models suit a cluster far better than others, so the scale has one of these factors.
_FACTORS = np.array([0.5, 1.0, 2.0, 4.0])[:, None, None]


class OffsetPrior(NamedTuple):
    """For each of some points of the sampler."""

    #: Shape (factors, points, offsets).
    scales: Floats
    #: Shape (points, offsets): one standard deviation of a further, common shift.
    shift: Floats

    @classmethod
    def of(cls, log_age: Floats, extinction: Floats, grid_error: float) -> Self:
        young, youngest = (np.interp(log_age[:, None], [6.8, end], [1, 0]) for end in (8.0, 7.5))
        warm = _FACTORS * grid_error**2 + _GIANTS**2 + (_PER_EXTINCTION * extinction[:, None]) ** 2
        cool = _FACTORS**2 * (_COOL**2 + (young * _CONTRACTING) ** 2)
        return cls(np.sqrt(warm + cool), youngest * _HAYASHI)

    def draw(self, rng: np.random.Generator) -> Floats:
        size = len(self.shift)
        scales = self.scales[rng.integers(len(_FACTORS), size=size), np.arange(size)]
        smooth = scales * (rng.standard_normal(scales.shape) @ _ROOT.T)
        return np.asarray(smooth + self.shift * rng.standard_normal((size, 1)))

    def scores(self, offsets: Floats) -> Floats:
        """In standard deviations for usual models; but 0 for the coolest stars, which all miss."""
        return np.asarray(offsets * (_COOL < 0.03) / np.hypot(self.scales[1], self.shift))

    def log_density(self, offsets: Floats) -> Floats:
        """Up to a constant. The shift is integrated out by the Sherman–Morrison formula."""
        white, shift = (each / self.scales @ _WHITENING for each in (offsets, self.shift))
        wider = 1 + np.vecdot(shift, shift)
        misfit = np.vecdot(white, white) - np.vecdot(white, shift) ** 2 / wider
        return np.logaddexp.reduce(-(misfit + np.log(wider * self.scales.prod(axis=2) ** 2)) / 2)
