"""A Plummer sphere's profile on a line, (1 + u²)^(-5/2), as a sum of Gaussians in u.

It is ∫ λ^(5/2) exp(-λ(1 + u²)) d ln λ / Γ(5/2), on which the trapezoid rule errs by 1e-4. A star's
error cannot tell apart the Gaussians that are narrower than itself, so three stand for all of
those: the nodes of the Gauss rule for their variances. That adds an error of at most 3e-5.
"""

import math

import numpy as np

from ..._compiled import larger, routine
from ..._typing import Floats

N_TERMS = 64
_STEP, _FASTEST = 0.65, 12.0
#: Gaussians are merged up to this share of the error's variance.
_MERGED_SHARE = 0.5
_N_MERGED, _MOST_MERGED = 3, 20
#: The first term after which a sum may end; the merged ones are not in the order of their heights.
FIRST_STOP = _N_MERGED - 1


def _gauss_rule(variances: Floats, weights: Floats) -> tuple[Floats, Floats]:
    powers = np.vander(variances / variances[-1], _N_MERGED, increasing=True)
    basis = np.linalg.qr(np.sqrt(weights)[:, None] * powers)[0]
    nodes, vectors = np.linalg.eigh((basis.T * variances) @ basis)
    return nodes, weights.sum() * vectors[0] ** 2


def _tabulate() -> Floats:
    rates = _FASTEST * np.exp(-_STEP * np.arange(N_TERMS + _MOST_MERGED))
    variances = 0.5 / rates
    terms = np.array([variances, _STEP * rates**2.5 * np.exp(-rates) * np.sqrt(variances)])
    terms[1] /= math.gamma(2.5)
    rules = [
        np.hstack([_gauss_rule(*terms[:, :count]), terms[:, count:]])[:, :N_TERMS]
        for count in range(_N_MERGED, _MOST_MERGED + 1)
    ]
    return np.ascontiguousarray(np.swapaxes(rules, 0, 1))


#: A row for each rule. The first merges nothing, and each further one takes in another Gaussian.
VARIANCES, WEIGHTS = _tabulate()
#: The sum of the weights after each term.
RESTS = np.ascontiguousarray(np.cumsum(WEIGHTS[:, ::-1], axis=1)[:, ::-1] - WEIGHTS)


@routine
def rule_for(thickness: Floats, start: int, stop: int) -> int:
    """For some stars, from the square of the profile's unit over each one's error."""
    thickest = 1e-12
    for i in range(start, stop):
        thickest = larger(thickness[i], thickest)
    count = 1 + math.log(2 * _FASTEST * _MERGED_SHARE / min(thickest, 1e12)) / _STEP
    return min(max(int(count), _N_MERGED), _MOST_MERGED) - _N_MERGED
