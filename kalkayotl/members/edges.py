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
    found, motions = {}, measurements.motions
    parallax, error = measurements.parallax, measurements.formal_error
    if "parallax" not in declared:
        found["parallax_range"] = sharp_edges(parallax, error)
        ratio = parallax / error
        # A cut in parallax leaves an edge in this ratio too, among the least precise stars.
        is_binding = ratio.min() * error > found["parallax_range"][0]
        least = sharp_edges(ratio[is_binding], np.ones(is_binding.sum()))[0]
    for name in ("pmra", "pmdec") if motions else ():
        if name not in declared:
            found[f"{name}_range"] = sharp_edges(getattr(motions, name))
    changes: dict[str, Any] = {
        name: ends for name, ends in found.items() if np.isfinite(ends).any()
    }
    if "parallax" not in declared and least > 0:
        changes["min_parallax_over_error"] = least
    if not changes:
        return measurements
    cut = replace(measurements, **changes)
    seen = {name: ends for name, ends in cut.limits.items() if name not in measurements.limits}
    note = f"The list has plainly been cut to {describe_limits(seen)}. Fits allow for that cut."
    notes = [*measurements.provenance.get("notes", ()), note]
    return replace(cut, provenance=cut.provenance | {"notes": notes, "plain_cuts": list(changes)})


def without_plain_cuts(measurements: Measurements) -> Measurements:
    """With only the cuts that were declared."""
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
