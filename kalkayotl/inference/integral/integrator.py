"""The way into the integral, which takes a shortcut for the stars that allow one."""

import functools
import math

from ..._compiled import Record, as_bool, as_int, call_back, clip, exp, larger, log, routine
from ...priors.profile import MAX_SHAPES
from .planning import plan_nodes, plan_points, plan_windows
from .quadrature import apply_rules, clear
from .records import INTERVAL, NOTHING, POINT, WHOLE
from .shortcuts import address_of

#: An error so large that the noise is flat, and the integral is that of the profile alone.
_FLAT_SIGMA = 1e7
_LOG_FLAT_NOISE = -math.log(_FLAT_SIGMA * math.sqrt(2 * math.pi))
#: How many σ inside a limit of an interval the noise is still bending.
_EDGE = 5.0


@routine
def load_pending(lines: Record, count: int, kind: int, work: Record) -> None:
    """Copy the first `count` of the lines listed in `work.pending` into the plan."""
    stars = work.stars
    for k in range(MAX_SHAPES):
        stars.shape[k] = lines.shape[k]
    for n in range(count):
        i = work.pending[n]
        stars.centre[n], stars.width[n] = lines.centre[i], lines.width[i]
        stars.impact[n], stars.negligible[n] = lines.impact[i], NOTHING
        if kind == POINT:
            stars.low[n] = stars.high[n] = lines.parallax[i]
            stars.sigma[n], stars.negligible[n] = lines.variance[i], lines.negligible[i]
        elif kind == INTERVAL:
            stars.low[n], stars.high[n] = lines.low[i], lines.high[i]
            stars.sigma[n] = lines.variance[i]
        else:
            stars.low[n], stars.high[n], stars.sigma[n] = 0.0, 0.0, _FLAT_SIGMA**2
    for n in range(count):
        stars.sigma[n] = math.sqrt(stars.sigma[n])


@routine
def _add_panel(term: Record, panel: Record, count: int, n_shapes: int) -> None:
    for i in range(count):
        top = larger(term.value[i], panel.value[i])
        old, new = exp(term.value[i] - top), exp(panel.value[i] - top)
        term.value[i] = top + log(old + new)
        share = new / (old + new)
        term.d_shift[i] += share * (panel.d_shift[i] - term.d_shift[i])
        term.d_variance[i] += share * (panel.d_variance[i] - term.d_variance[i])
        term.d_centre[i] += share * (panel.d_centre[i] - term.d_centre[i])
        term.d_width[i] += share * (panel.d_width[i] - term.d_width[i])
        term.d_impact[i] += share * (panel.d_impact[i] - term.d_impact[i])
    for k in range(n_shapes):
        for i in range(count):
            share = exp(panel.value[i] - term.value[i])
            term.d_shape[k, i] += share * (panel.d_shape[k, i] - term.d_shape[k, i])


@routine
def _integrate_interval(
    lines: Record, count: int, profile: Record, work: Record, term: Record
) -> None:
    """All the lines, in three panels, since the two limits can be far sharper than the profile."""
    stars = work.stars
    for i in range(count):
        stars.hermite[i], work.pending[i] = 0, i
        clear(term, i, profile.n_shapes)
    load_pending(lines, count, as_int(INTERVAL), work)
    plan_windows(work, count, profile)
    for panel in range(3):
        for i in range(count):
            start, stop = stars.start[i], larger(stars.stop[i], stars.start[i])
            inner_low = stars.low[i] + _EDGE * stars.sigma[i]
            inner_high = stars.high[i] - _EDGE * stars.sigma[i]
            if inner_high < inner_low:
                inner_low = inner_high = stop
            inner_low, inner_high = clip(inner_low, start, stop), clip(inner_high, start, stop)
            stars.first[i] = start if panel == 0 else inner_low if panel == 1 else inner_high
            stars.last[i] = inner_low if panel == 0 else inner_high if panel == 1 else stop
        plan_nodes(work, count, profile)
        apply_rules(work, count, profile, as_bool(True), work.panel)
        _add_panel(term, work.panel, count, profile.n_shapes)


def integrator(
    lines: Record, count: int, profile: Record, kind: int, work: Record, term: Record
) -> None:
    """∫ profile(x) · noise(parallax(x)) dx, times d² through a solid body."""
    for i in range(count):
        work.unserved[i] = 1.0
    if profile.quick:
        call_back(profile.quick, (lines, count, profile, kind, work, term))
    pending = 0
    for i in range(count):
        work.pending[pending] = i
        pending += work.unserved[i] > 0
    if pending == 0:
        return
    if kind == INTERVAL:
        _integrate_interval(lines, count, profile, work, term)
        return
    load_pending(lines, pending, kind, work)
    plan_points(work, pending, profile)
    apply_rules(work, pending, profile, as_bool(False), term)
    for i in range(count if kind == WHOLE else 0):
        term.value[i] -= _LOG_FLAT_NOISE
        term.d_shift[i] = term.d_variance[i] = 0.0


@functools.cache
def integrator_address() -> int:
    return address_of(integrator)
