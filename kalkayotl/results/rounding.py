"""Numbers with the digits that their uncertainty warrants."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from .._typing import Floats


def error_of(draws: Floats, *, tailed: bool = False) -> float:
    """The standard deviation.

    For `tailed` draws, whose few largest would set that, it is half the central 68% range.
    """
    if np.ptp(draws) == 0:
        return 0.0
    half_range = float(np.ptp(np.quantile(draws, [0.1587, 0.8413]))) / 2 if tailed else 0.0
    return half_range or float(np.std(draws))


def estimate(draws: Floats, unit: str, *, with_interval: bool = False, tailed: bool = False) -> str:
    """The median and its error, rounded to two digits of the latter."""
    suffix = f" {unit}" if unit else ""
    median, error = float(np.median(draws)), error_of(draws, tailed=tailed)
    if not error:
        return f"{median:.6g}{suffix} (fixed)"
    text = with_error(median, error, unit)
    if with_interval:
        lower, upper = (_rounded(end, error) for end in np.quantile(draws, [0.025, 0.975]))
        text += f" (95% interval {lower} to {upper}{suffix})"
    return text


def with_error(value: float, error: float, unit: str = "") -> str:
    return f"{_rounded(value, error)} ± {_rounded(error, error)} {unit}".rstrip()


def _rounded(value: float, error: float) -> str:
    decimals = 1 - math.floor(math.log10(float(f"{error:.2g}")))
    return f"{round(float(value), decimals):z.{max(decimals, 0)}f}"


def rounded_upper_limit(limit: float) -> str:
    """Rounded up to two digits, so that the printed limit claims no more than the true one."""
    return f"{Context(2, ROUND_CEILING).create_decimal(str(limit)).normalize():f}"


def rounded_lower_limit(limit: float) -> str:
    """Rounded down to three digits, for the same reason."""
    return f"{Context(3, ROUND_FLOOR).create_decimal(str(limit)).normalize():f}"
