"""The noise at each node: the density of a parallax, or its chance of falling in an interval."""

import math

from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from ..._compiled import Record, exp, fma, inline, larger, log, routine
from ..._typing import Floats
from .records import LANES, node_index

_INVERSE_ROOT_2PI = 1 / math.sqrt(2 * math.pi)


def _tail_to_fit(v: Floats) -> Floats:
    """`scaled_tail` over t, as a function of v, in which it is close to a polynomial."""
    t = (v + 1) / 2
    return 0.5 * erfcx(4 * (1 / t - 1) / math.sqrt(2)) / t


_TAIL = tuple(Chebyshev.interpolate(_tail_to_fit, 15).convert(kind=Polynomial).coef[::-1])


@inline
def scaled_tail(z: float) -> float:
    """The normal tail beyond z ≥ 0, times exp(z²/2)."""
    t = 4 / (4 + z)
    v = 2 * t - 1
    c = _TAIL
    total = fma(fma(fma(fma(fma(c[0], v, c[1]), v, c[2]), v, c[3]), v, c[4]), v, c[5])
    total = fma(fma(fma(fma(fma(total, v, c[6]), v, c[7]), v, c[8]), v, c[9]), v, c[10])
    return t * fma(fma(fma(fma(fma(total, v, c[11]), v, c[12]), v, c[13]), v, c[14]), v, c[15])


@routine
def fill_noise(work: Record, size: int, interval: bool) -> None:
    if interval:
        _interval_noise(work, size)
        return
    lanes, nodes = work.lanes, work.nodes
    for k in range(size):
        for i in range(LANES):
            n = node_index(k, i)
            inverse_sigma = lanes.inverse_sigma[i]
            z = (lanes.low[i] - nodes.parallax[n]) * inverse_sigma
            nodes.log_noise[n] = -0.5 * z * z
            nodes.weight[n] *= inverse_sigma * _INVERSE_ROOT_2PI
            nodes.d_shift[n] = z * inverse_sigma
            nodes.d_variance[n] = 0.5 * (z * z - 1) * inverse_sigma * inverse_sigma


@routine
def _interval_noise(work: Record, size: int) -> None:
    lanes, nodes = work.lanes, work.nodes
    for k in range(size):
        for i in range(LANES):
            n = node_index(k, i)
            inverse_sigma = lanes.inverse_sigma[i]
            below = (lanes.low[i] - nodes.parallax[n]) * inverse_sigma
            above = (lanes.high[i] - nodes.parallax[n]) * inverse_sigma
            # Mirrored, if need be, so that the lower limit is the closer one.
            mirrored = below + above < 0
            close, distant = (-above, -below) if mirrored else (below, above)
            factored_out = 0.5 * larger(close, 0.0) ** 2
            at_close = exp(factored_out - 0.5 * close * close)
            at_distant = exp(larger(factored_out - 0.5 * distant * distant, -200.0))
            close_tail = at_close * scaled_tail(abs(close))
            chance = close_tail if close > 0 else 1 - close_tail
            chance = larger(chance - at_distant * scaled_tail(distant), 1e-30)
            nodes.log_noise[n] = log(chance) - factored_out
            scale = _INVERSE_ROOT_2PI * inverse_sigma / chance
            nodes.d_shift[n] = (-scale if mirrored else scale) * (at_close - at_distant)
            bend = close * at_close - distant * at_distant
            nodes.d_variance[n] = 0.5 * scale * inverse_sigma * bend
