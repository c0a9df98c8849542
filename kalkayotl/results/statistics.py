"""Summaries of many sets of draws at once; each row of an array is one set."""

from numbers import Real

import numpy as np

from .._typing import Floats
from ..exceptions import InputError

POINT_STATISTICS = ("mean", "median", "mode")
SUMMARY_ROWS = (*POINT_STATISTICS, "std", "lower", "upper")

_MODE_BINS = 64
_PEAK_SHARE = 0.2
_MODE_WINDOW = 8  # in widths of the peak


def check_interval(interval: float) -> float:
    if not isinstance(interval, Real) or not 0 < interval < 1:
        raise InputError(
            f"interval must be a probability between 0 and 1, such as 0.95; got {interval!r}."
        )
    return float(interval)


def check_statistic(statistic: str) -> str:
    if statistic not in POINT_STATISTICS:
        raise InputError(
            f"Unknown statistic {statistic!r}. Use one of {', '.join(POINT_STATISTICS)}."
        )
    return statistic


def summarize(draws: Floats, interval: float, *, with_mode: bool = True) -> dict[str, Floats]:
    """The statistics in ``SUMMARY_ROWS`` of each row; the interval is equal-tailed."""
    # A fixed memory order makes the sums, and so a saved fit's summary, exactly repeatable.
    ordered = np.array(draws, order="C")
    ordered.sort(axis=1)
    summary = {
        "mean": ordered.mean(axis=1),
        "median": sorted_quantile(ordered, 0.5),
        "std": ordered.std(axis=1, ddof=min(1, ordered.shape[1] - 1)),
        "lower": sorted_quantile(ordered, (1 - interval) / 2),
        "upper": sorted_quantile(ordered, (1 + interval) / 2),
    }
    if with_mode:
        summary["mode"] = _mode(ordered)
    return summary


def sorted_quantile(ordered: Floats, probability: float) -> Floats:
    """`numpy.quantile` along the last axis of an array that is already sorted along it."""
    last = ordered.shape[-1] - 1
    below, fraction = divmod(probability * last, 1)
    low, high = ordered[..., int(below)], ordered[..., min(int(below) + 1, last)]
    return low + fraction * (high - low)


def _mode(ordered: Floats) -> Floats:
    """The peak of a Gaussian kernel density estimate.

    The kernel follows the width of the densest fifth of the draws, not their standard deviation,
    which for a doubtful member is set by a long tail and would smooth the peak away.
    """
    n_rows, n_draws = ordered.shape
    rows = np.arange(n_rows)
    span = int(_PEAK_SHARE * n_draws)
    widths = ordered[:, span:] - ordered[:, : n_draws - span]
    densest = widths.argmin(axis=1)
    width = widths[rows, densest]
    step = np.where(width > 0, width, 1.0) * (_MODE_WINDOW / _MODE_BINS)
    start = ordered[rows, densest] + width / 2 - step * _MODE_BINS / 2

    # The two outer bins collect the draws beyond the window.
    bins = np.clip((ordered - start[:, None]) / step[:, None] + 1, 0, _MODE_BINS + 1).astype(int)
    bins += (_MODE_BINS + 2) * rows[:, None]
    counts = np.bincount(bins.ravel(), minlength=n_rows * (_MODE_BINS + 2)).reshape(n_rows, -1)
    bandwidth = 1.6 * n_draws ** (-1 / 7) * _MODE_BINS / _MODE_WINDOW
    centres = np.arange(_MODE_BINS)
    density = counts[:, 1:-1] @ np.exp(-0.5 * ((centres[:, None] - centres) / bandwidth) ** 2)

    peak = density[:, 1:-1].argmax(axis=1) + 1
    left, top, right = (density[rows, peak + shift] for shift in (-1, 0, 1))
    vertex = 0.5 * (right - left) / np.maximum(2 * top - left - right, 1e-12)
    mode = start + step * (peak + 0.5 + np.clip(vertex, -0.5, 0.5))
    mode = np.clip(mode, ordered[:, 0], ordered[:, -1])
    return np.where(width > 0, mode, ordered[rows, densest])
