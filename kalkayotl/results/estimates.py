"""From draws to numbers: the record of a result, and the statistics of many sets of draws.

An `Estimate` has its draws, its errors, and whether it is measured, a limit or neither.
`quantities` declares the results. Whatever shows one takes its number and its words from here,
with the digits that the uncertainty warrants.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from numbers import Real
from typing import Any

import numpy as np

from .._glossary import OF_CLUSTERS
from .._typing import Floats
from ..exceptions import InputError

SPEED, RATE, PROPER_MOTION = "km / s", "km / (pc s)", "mas / yr"
#: The probability of a limit, and of an interval unless the user chooses another.
LEVEL = 0.95
_IN_TEXT = {SPEED: "km/s", RATE: "m/s/pc", PROPER_MOTION: "mas/yr", "solMass": "Msun"}
_SIDES = {"lower": "over", "upper": "under"}

POINT_STATISTICS = ("mean", "median", "mode")
SUMMARY_ROWS = (*POINT_STATISTICS, "std", "lower", "upper")

_MODE_BINS = 64
_PEAK_SHARE = 0.2
_MODE_WINDOW = 8  # in widths of the peak


@dataclass(frozen=True)
class Quantity:
    """What holds of a result in every fit. As a decorator, it declares a function to give it."""

    #: For tables and machine-readable files, so in ASCII.
    description: str = ""
    #: Its name and symbol in a journal's table, in LaTeX. Without them it is in no row.
    label: str = ""
    symbol: str = ""
    #: The label of its line in the printout, of up to 11 letters; without one it is not printed.
    line: str = ""
    #: Whether that line also heads the overview figure.
    is_headline: bool = False
    #: The table that also summarises it: "structure" or "kinematics".
    table: str = ""
    #: The property of a `GroupView` without which a fit does not have it.
    needs: str = "has_cluster"
    #: Whether a catalogue gives its interval too.
    has_interval: bool = False
    #: Whether a row also gives its error without the models'.
    has_statistical_error: bool = False
    #: Whether a few draws would set the standard deviation, so that the error is half the central
    #: 68% range instead.
    is_tailed: bool = False
    #: Whether it is extrapolated when the profile on the sky reaches beyond the list's footprint.
    follows_profile: bool = False

    def __call__(self, find: "Finder") -> "Finder":
        name = find.__name__
        QUANTITIES[name], FINDERS[name], OF_CLUSTERS[name] = self, find, self.description
        if self.is_tailed:
            OF_CLUSTERS[f"{name}_error"] = f"Half the central 68% range of {name}"
        return find


@dataclass(frozen=True, eq=False)
class Estimate:
    """A result of one fit. As a string it is its value and error, its limit, or "not measured"."""

    #: Along the first axis. For a vector, `measured` and `bound` may have the shape of one draw.
    draws: Floats
    unit: str = ""
    measured: Any = True
    #: "lower" or "upper" if the data give that limit where they give no value.
    bound: Any = ""
    #: Why it is not measured. Without a reason, it is then left out of the printout.
    reason: str = ""
    #: Its line in the printout, with ``{}`` for the number; and lines that follow a value.
    wording: str = "{}"
    notes: tuple[str, ...] = ()
    with_interval: bool = False
    #: A caution about it, for the printout and the status.
    doubt: str = ""
    #: A sentence for the methods paragraph, in which ``{king}`` names and cites that work.
    method: str = ""
    #: The part of the error that comes from the models. The draws include it.
    systematic_error: float = 0.0
    #: The value and the error, where they are not the median and the spread of the draws.
    stated: tuple[float, float] | None = None
    quantity: Quantity = Quantity()

    @property
    def value_and_error(self) -> tuple[float, float]:
        """Of a scalar; NaN unless it is measured."""
        if not self.measured:
            return np.nan, np.nan
        return self.stated or (
            float(np.median(self.draws)),
            error_of(self.draws, tailed=self.quantity.is_tailed),
        )

    @property
    def statistical_error(self) -> float:
        """NaN for a fit saved in format 3 whose prior was narrower than the models' error."""
        variance = self.value_and_error[1] ** 2 - self.systematic_error**2
        return math.sqrt(variance) if variance >= 0 else math.nan

    def limit(self, level: float = LEVEL) -> Any:
        """The one-sided limit with this probability; NaN where there is a value, or nothing."""
        side = np.where(self.measured, "", self.bound)
        limits = np.quantile(self.draws, [1 - level, level], axis=0)
        return np.select([side == "lower", side == "upper"], list(limits), np.nan)[()]

    def derived(self, draws: Floats, unit: str) -> "Estimate":
        """An increasing function of it, which is therefore measured or a limit as it is."""
        return Estimate(draws, unit, self.measured, self.bound, self.reason)

    def scalars(self, name: str = "") -> Iterator[tuple[str, "Estimate"]]:
        """Each component of a vector, labelled as in ``gradient[0, 2]``; or the scalar itself."""
        shape = self.draws.shape[1:]
        for index in np.ndindex(shape):
            measured, bound = (
                np.broadcast_to(each, shape)[index].item() for each in (self.measured, self.bound)
            )
            part = replace(self, draws=self.draws[:, *index], measured=measured, bound=bound)
            yield name + str(list(index)) * bool(index), part

    def number(self) -> str:
        """The string without its unit, for a column whose heading has that."""
        if not np.all(self.measured):
            return f"{_SIDES[self.bound]} {self._rounded_limit}" if self.bound else "not measured"
        if self.draws.ndim > 1:
            return f"({', '.join(part.number() for _, part in self.scalars())})"
        return with_error(*np.multiply(self.value_and_error, self._factor))

    def __str__(self) -> str:
        text = self.number() + self._suffix
        if not np.all(self.measured):
            return f"{text} ({LEVEL:.0%} {self.bound} limit)" if self.bound else self.number()
        if not np.ptp(self.draws, axis=0).any():
            return f"{text} (fixed)"
        if self.with_interval:
            ends = self._factor * np.quantile(self.draws, [0.025, 0.975])
            lower, upper = (_rounded(end, self._factor * self.value_and_error[1]) for end in ends)
            text += f" (95% interval {lower} to {upper}{self._suffix})"
        return text

    def sentences(self) -> list[str]:
        """Its lines in the printout."""
        own = self.systematic_error and self.measured and self.statistical_error
        apart = f" (statistical {_rounded(own, self.value_and_error[1])})" if own > 0 else ""
        line = self.wording.replace("{}", str(self) + apart)
        if np.all(self.measured):
            return [line, *self.notes] if line else []
        if line and self.bound == "upper":
            advice = f"quote only the upper limit, {self._rounded_limit}{self._suffix} (95%)"
            return [f"{self.wording.replace('{}', self.reason)}: {advice}", *self.notes]
        return [line + ": " + self.reason] if line and self.reason else []

    @property
    def _factor(self) -> int:
        """Text gives a rate in m/s/pc."""
        return 1000 if self.unit == RATE else 1

    @property
    def _suffix(self) -> str:
        return f" {_IN_TEXT.get(self.unit, self.unit)}".rstrip()

    @property
    def _rounded_limit(self) -> str:
        rounded = rounded_lower_limit if self.bound == "lower" else rounded_upper_limit
        return rounded(self._factor * self.limit())


#: Takes a `GroupView`, and returns None if that fit has no such quantity.
Finder = Callable[[Any], Estimate | None]
#: By name, in the order of their declaration.
QUANTITIES: dict[str, Quantity] = {}
FINDERS: dict[str, Finder] = {}


def error_of(draws: Floats, *, tailed: bool = False) -> float:
    """The standard deviation; for `tailed` draws, half the central 68% range."""
    half_range = float(np.ptp(np.quantile(draws, [0.1587, 0.8413]))) / 2 if tailed else 0.0
    return half_range or (float(np.std(draws)) if np.ptp(draws) else 0.0)


def estimate(draws: Floats, unit: str) -> str:
    """The median of any draws, with their standard deviation."""
    return str(Estimate(np.ravel(draws), unit))


def unit_in_text(unit: str) -> str:
    """The short spelling of a table's unit."""
    return "km/s/pc" if unit == RATE else _IN_TEXT.get(unit, unit)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def with_error(value: float, error: float) -> str:
    """Rounded to two digits of the error; a value without an error has six digits."""
    return f"{_rounded(value, error)} ± {_rounded(error, error)}" if error > 0 else f"{value:z.6g}"


def _rounded(value: float, error: float) -> str:
    decimals = 1 - math.floor(math.log10(float(f"{error:.2g}")))
    return f"{round(float(value), decimals):z.{max(decimals, 0)}f}"


def rounded_upper_limit(limit: float) -> str:
    """Rounded up to two digits, so that the printed limit claims no more than the true one."""
    return f"{Context(2, ROUND_CEILING).create_decimal(str(limit)).normalize():f}"


def rounded_lower_limit(limit: float) -> str:
    """Rounded down to three digits, for the same reason."""
    return f"{Context(3, ROUND_FLOOR).create_decimal(str(limit)).normalize():f}"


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
    """The statistics in ``SUMMARY_ROWS`` of each row of draws; the interval is equal-tailed."""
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
