"""Cuts that a list does not declare, recognised by the sharp edges that they leave.

Without a cut, values thin out towards their extremes no faster than a normal distribution does.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri

from .._typing import Floats
from .measurements import Measurements
from .selection import describe_limits

#: How unlikely an edge must be without a cut, in the main test and in the one that supports it.
_CHANCE, _SUPPORTING_CHANCE = 1e-5, 0.01
#: In standard deviations. Closer values may be ties from rounding.
_RESOLUTION = 0.03


def with_plain_cuts(measurements: Measurements, declared: set[str]) -> Measurements:
    """Add the cuts that the stars plainly show, in the values that are not `declared`."""
    parallax, error = measurements.parallax, measurements.formal_error
    changes: dict[str, Any] = {}
    for name in ("parallax", "pmra", "pmdec") if measurements.motions else ("parallax",):
        values = (parallax, error) if name == "parallax" else (getattr(measurements.motions, name),)
        if name not in declared and np.isfinite(ends := sharp_edges(*values)).any():
            changes[f"{name}_range"] = ends
    if "parallax" not in declared:
        # A cut in parallax leaves an edge in this ratio too, among the least precise stars.
        ratio, lowest = parallax / error, changes.get("parallax_range", (-np.inf,))[0]
        ratio = ratio[ratio.min() * error > lowest]
        if (least := sharp_edges(ratio, np.ones(len(ratio)))[0]) > 0:
            changes["min_parallax_over_error"] = least
    if not changes:
        return measurements
    cut = replace(measurements, **changes)
    seen = {name: ends for name, ends in cut.limits.items() if name not in measurements.limits}
    note = f"The list has plainly been cut to {describe_limits(seen)}. Fits allow for that cut."
    notes = [*measurements.provenance.get("notes", ()), note]
    return replace(cut, provenance=cut.provenance | {"notes": notes, "plain_cuts": list(changes)})


def without_plain_cuts(measurements: Measurements) -> Measurements:
    """The same stars, with only the cuts that were declared."""
    changes: dict[str, Any] = dict.fromkeys(measurements.provenance.get("plain_cuts", ()))
    return replace(measurements, **changes) if changes else measurements


def sharp_edges(values: Floats, errors: Floats | None = None) -> tuple[float, float]:
    """The lowest and the highest value where these are plainly cuts, and else infinite.

    An edge must be sharper than any ``errors`` allow, since a cluster may have an edge of its own.
    """
    known = np.isfinite(values)
    values, errors = values[known], None if errors is None else errors[known]
    if len(values) < 8 or (width := np.ptp(np.quantile(values, [0.16, 0.84])) / 2) == 0:
        return -np.inf, np.inf
    extreme = -float(ndtri(1 / (len(values) + 1)))

    def is_cut(gaps: Floats) -> bool:
        # With two groups the overall width is too large, so the tail's own width is estimated.
        tail_width = max(np.quantile(gaps, 0.25) / (extreme + ndtri(0.25)), _RESOLUTION * width)
        main, supporting = (width, tail_width) if errors is None else (errors, width)
        return (
            _chance(gaps / main, extreme) < _CHANCE
            and _chance(gaps / supporting, extreme) < _SUPPORTING_CHANCE
        )

    low, high = float(values.min()), float(values.max())
    return low if is_cut(values - low) else -np.inf, high if is_cut(high - values) else np.inf


def _chance(gaps: Floats, extreme: float) -> float:
    """The probability that an uncut normal sample crowds this closely against its extreme."""
    gaps = np.clip(np.sort(gaps)[1 : len(gaps) // 2], _RESOLUTION, extreme)
    falls_short = -np.expm1(log_ndtr(-extreme) - log_ndtr(gaps - extreme))
    return float(np.exp(np.min(np.arange(1, len(gaps) + 1) * np.log(falls_short))))
