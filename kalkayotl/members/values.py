"""From a table's column, of any type, to a plain array in a known unit, without placeholders."""

import re
from functools import lru_cache
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy import special

from .._messages import Message, Option
from .._typing import Floats, Integers
from ..exceptions import InputError
from .cells import is_missing, parse_number
from .names import fold, letters_of, match_name, split_unit

MAS_PER_YEAR, KM_PER_SECOND = u.mas / u.yr, u.km / u.s
_UNIT_SPELLINGS = {
    u.mas: r"mas|milli-?arc-?sec(ond)?s?|angle\[mas\]",
    u.uas: r"[uμ]as|muas|[uμ]arcsec|micro-?arc-?sec(ond)?s?",
    u.arcsec: r"arcsec(ond)?s?|as|\"|''|′′",
    u.deg: r"deg(ree)?s?|°|d|\"?d:?m:?s\"?|dd:mm:ss(\.s+)?|angle\[deg\]",
    u.hourangle: r"h|hr|hours?|hourangle|\"?h:?m:?s\"?|hh:mm:ss(\.s+)?",
    u.rad: r"rad(ian)?s?",
    u.percent: r"%|per ?cent",
}
#: Without their punctuation. Under a motion's name, a bare angle is taken to be per year.
_RATE_SPELLINGS = {
    MAS_PER_YEAR: r"(mas|milliarcsec(onds?)?)(per)?(yr|years?|y|a)?1?",
    u.uas / u.yr: r"(uas|μas|muas|microarcsec(onds?)?)(per)?(yr|years?|y|a)?1?",
    u.arcsec / u.yr: r"arcsec(onds?)?(per)?(yr|years?|y|a)?1?",
    KM_PER_SECOND: r"km(p|per)?s(ec)?1?",
}
_ANY_ANGLE = re.compile("|".join(p for unit, p in _UNIT_SPELLINGS.items() if unit != u.percent))
# What stands in brackets after a name without being its unit: a frame, an epoch or a footnote.
_REMARK = re.compile(
    r"(?<![\w.^*/-])(?:in|icrs|fk5|gaia|e?dr\d|ep(?:och)?|eq(?:uinox)?|at|j?20\d\d(?:\.\d*)?"
    r"|(?:zp.?)?(?:un)?corr(?:ected)?|raw|obs(?:erved)?|decimal|value|error)(?![\w/])|^[1-9*]$|[,;=]"
)
#: For each angle, the names that can mean nothing else.
_PLAIN_NAMES = {
    "parallax": "plx|parallax",
    "parallax_error": "plx|parallax",
    "ra": r"^_?r\.?a|ascension",
    "dec": "^_?de(?!lta)",
    "l": "lon",
    "b": "lat",
}

_NINES = re.compile(r"99+\.(?:9*|0)|1e\+\d\d")
#: A filled value is at least this many times as common as any other value near it.
_EXCESS = 4
#: The probability below which rounding does not explain a value's repeats.
_CHANCE = 1e-6
#: Rows this close on the sky, in degrees, may be one star at two epochs, or rounded.
SAME_STAR = 10 / 3600


def is_angle_unit(text: str) -> bool:
    """Whether a word is beyond doubt the name of an angular unit."""
    return (len(text) > 2 or text == "°") and _ANY_ANGLE.fullmatch(fold(text)) is not None


@lru_cache(maxsize=1024)
def parse_unit(text: str) -> u.UnitBase | None:
    """The unit that a label spells; None if it is blank."""
    folded = fold(text)
    if not _ANY_ANGLE.fullmatch(folded) and (bare := _REMARK.sub("", folded).strip()) != folded:
        text = folded = bare
    if is_missing(folded):
        return None
    spelt = [unit for unit, pattern in _UNIT_SPELLINGS.items() if re.fullmatch(pattern, folded)]
    return spelt[0] if spelt else u.Unit(text.strip(), parse_strict="silent")


def column_unit(table: Table, name: str) -> u.UnitBase | None:
    """A column's own unit, or else the one written in its name. A mislabel is passed over."""
    own, named = _stated_units(table, name)
    return named if own is None or _is_mislabel(own, name) else own


def may_be_in(table: Table, name: str, target: u.UnitBase) -> bool:
    """Whether a column's unit is like `target`, or is not known."""
    unit = column_unit(table, name)
    return isinstance(unit, u.UnrecognizedUnit | None) or target.is_equivalent(unit)


def unit_caution(table: Table, name: str) -> str | None:
    """Which unit was believed, if a column's unit contradicts its name."""
    own, named = _stated_units(table, name)
    if own is not None and _is_mislabel(own, name):
        assumed = named or ("mas" if re.search("plx|parallax", fold(name)) else "degrees")
        return (
            f"Column {name!r} has the unit {str(own)!r}, which contradicts its name, and is read "
            f"in {assumed}. "
            + Message("If it holds something else, choose another with {columns}.")
        )
    if own is not None and named is not None and named != own and named.is_equivalent(own):
        return (
            f"Column {name!r} is read in its unit, {own}, although its name says {named}. If "
            "the name is right, correct the unit."
        )
    return None


def _is_mislabel(unit: u.UnitBase, name: str) -> bool:
    """Whether a unit was evidently copied from a neighbouring column, as mas/yr for ``Plx``.

    A length or a percentage is not: the column may really hold distances, or relative errors.
    """
    is_angle = any(
        re.search(_PLAIN_NAMES[r], fold(name)) for r in match_name(name) if r in _PLAIN_NAMES
    )
    return is_angle and any(
        each.is_equivalent(unit) for each in (MAS_PER_YEAR, u.mag, KM_PER_SECOND)
    )


def _stated_units(table: Table, name: str) -> tuple[u.UnitBase | None, u.UnitBase | None]:
    """A column's own unit, and the one in its name."""
    own, label = getattr(table[name], "unit", None), split_unit(name)[1]
    if isinstance(own, u.UnrecognizedUnit) or own == u.hour:
        own = parse_unit(str(own))
    return None if own == u.one else own, parse_unit(label) if label else None


def unit_factor(table: Table, name: str, target: u.UnitBase) -> float:
    """The factor from a column's unit to `target`, which is assumed where it has none."""
    if (unit := column_unit(table, name)) is None:
        return 1.0
    spelt = letters_of(fold(str(unit)))
    rates = [rate for rate, pattern in _RATE_SPELLINGS.items() if re.fullmatch(pattern, spelt)]
    for each in (unit, *rates):
        if isinstance(each, u.UnitBase) and each.is_equivalent(target):
            return float(each.to(target))
    raise InputError(
        f"Column {name!r} has the unit {str(unit)!r}, but needs one like {target}. "
        + Message("Correct the unit, or choose another column with {columns}.")
    )


def description(table: Table, name: str) -> str:
    return str(table[name].info.description or "")


def split_mask(column: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A column's bare values, and where they are masked."""
    data = np.asarray(getattr(column, "unmasked", column))
    if data.ndim != 1:
        raise InputError(f"Column {name!r} must hold one value per row, not shape {data.shape}.")
    return data, np.broadcast_to(np.asarray(getattr(column, "mask", False), bool), data.shape)


def texts(table: Table, name: str) -> list[str]:
    """A column's cells as stripped text, empty where masked."""
    data, mask = split_mask(table[name], name)
    return [
        "" if masked else (v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v)).strip()
        for v, masked in zip(data.tolist(), mask.tolist(), strict=True)
    ]


def numbers(table: Table, name: str) -> Floats:
    """A column's numbers, NaN where a cell is missing or holds something else."""
    data, mask = split_mask(table[name], name)
    if data.dtype.kind in "fiub":
        return finite(np.where(mask, np.nan, data.astype(float)))
    return finite(np.array([parse_number(text) for text in texts(table, name)], dtype=float))


def in_mas(table: Table, name: str) -> Floats:
    return numbers(table, name) * unit_factor(table, name, u.mas)


def finite(values: Floats) -> Floats:
    """NaN in place of infinity, and of the huge numbers that stand in for it."""
    return np.where(np.abs(values) < 1e30, values, np.nan)


def typical(values: Floats) -> float:
    """The median size of the values that are known."""
    return median(np.abs(values))


def median(values: Floats) -> float:
    """Of the finite values; NaN if there are none."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


def last_digit(values: Floats, origin: float = 0.0) -> float:
    """The decimal step to which values, counted from `origin`, were rounded; 0 if none."""
    # The tolerance admits single precision.
    offsets, tolerance = values - origin, 2e-7 * (np.abs(values) + abs(origin))
    for decimals in range(7):
        if (np.abs(offsets - np.round(offsets, decimals)) <= tolerance).all():
            return 10.0**-decimals
    return 0.0


def unreadable_cells(table: Table, name: str, values: Floats) -> dict[int, str]:
    """The cells, by row, that gave no value although they are not blank."""
    is_text = split_mask(table[name], name)[0].dtype.kind not in "fiub"
    cells = enumerate(texts(table, name) if is_text else ())
    return {row: cell for row, cell in cells if np.isnan(values[row]) and not is_missing(cell)}


def check_numbers(table: Table, name: str, values: Floats) -> Floats:
    """A column's `values`, unless most of its cells hold something else than a number."""
    cells = unreadable_cells(table, name, values)
    if len(cells) > np.isfinite(values).sum():
        row, text = next(iter(cells.items()))
        raise InputError(
            f"Column {name!r} does not hold numbers: row {row} has {text[:40]!r}. "
            + Message("Correct it, or choose another column with {columns}.")
        )
    return values


def per_row(value: Any, n_rows: int, unit: u.UnitBase, argument: str) -> Floats:
    """An argument that is one value or one per input row; bare numbers are taken in `unit`."""
    try:
        if isinstance(value, list | tuple) and any(isinstance(v, u.Quantity) for v in value):
            value = u.Quantity(value)
        given_unit = getattr(value, "unit", None)
        factor = 1.0 if given_unit is None else given_unit.to(unit)
        data = np.asarray(getattr(value, "unmasked", value), dtype=float) * factor
    except (TypeError, ValueError) as error:
        what = "an angle" if unit == u.mas else "a velocity"
        kind = "a plain number" if unit == u.one else f"{what} (in {unit} if it has no unit)"
        raise InputError(
            Message("{} must be {}, or one per row: {}", Option(argument), kind, str(error))
        ) from None
    if data.shape not in ((), (n_rows,)):
        raise InputError(
            Message(
                "{} has shape {}, but the input has {} rows.", Option(argument), data.shape, n_rows
            )
            + " Give one value, or one for each row, rejected rows included."
        )
    mask = getattr(value, "mask", False)
    return np.broadcast_to(np.where(False if callable(mask) else mask, np.nan, data), n_rows).copy()


def without_placeholders(values: Floats) -> Floats:
    """Blank the likes of -999 and 99.99."""
    size = np.abs(values)
    # Single precision turns 99.99 into 99.98999786.
    nines = [n for n in np.unique(size[size >= 99]) if _NINES.fullmatch(repr(float(f"{n:.7g}")))]
    placeholder = np.isin(size, nines)
    if nines and not typical(values[~placeholder]) < 50:
        placeholder &= (values < 0) | (values >= 999)
    return np.where(placeholder, np.nan, values)


def filled_rows(values: Floats, errors: Floats, positions: Floats | None = None) -> np.ndarray:
    """Which rows hold a constant, such as 0 or the column's mean, in place of a measurement.

    Rounding repeats values too, but repeats their neighbours as well, and cannot give one value to
    more stars than their errors allow. With `positions`, shape (n, 2), a star's rows count once.
    """
    known = np.isfinite(values) & (errors > 0)
    filled = np.zeros(len(values), bool)
    distinct, counts = np.unique(values[known], return_counts=True)
    if len(distinct) < 2:
        return filled
    # Differences keep their last digit when a zero point is subtracted after the rounding.
    step = last_digit(distinct, origin=distinct[0])
    groups = np.flatnonzero(known)[np.argsort(values[known])]
    starts = np.cumsum(counts) - counts
    typical_errors = np.add.reduceat(errors[groups], starts) / counts
    # For speed, most values of a large rounded list are cleared by the next one alone.
    is_near = np.diff(distinct, append=np.inf) < 3 * typical_errors
    for index in np.flatnonzero(counts >= _EXCESS * np.where(is_near, np.roll(counts, -1), 1)):
        value, error = distinct[index], typical_errors[index]
        rows = groups[starts[index] : starts[index] + counts[index]]
        # In a list of mixed precision, the neighbours of 15.0 include 14.0 and 16.0.
        reach = max(3 * error, 1.01 * step, 1.01 * last_digit(np.array([value])))
        near = np.arange(*np.searchsorted(distinct, [value - reach, value + reach]))
        near = near[near != index]
        count, least = len(rows), _EXCESS * counts[near].max(initial=1)
        if count >= least and positions is not None:
            count = len(np.unique(np.round(positions[rows] / SAME_STAR), axis=0))
        if count >= least:
            rounding = _rounding_of(int(index), distinct, counts, step)
            share = special.erf(rounding / (np.sqrt(8) * error))
            filled[rows] = special.bdtrc(count - 2, count - 1 + counts[near].sum(), share) < _CHANCE
    return filled


def _rounding_of(index: int, distinct: Floats, counts: Integers, step: float) -> float:
    """A value's rounding: the column's `step`, or a coarser one that many other values have too."""
    for decimals in range(4):
        coarse = 10.0**-decimals
        on_grid = np.isclose(distinct, distinct.round(decimals), rtol=2e-7, atol=0)
        if coarse > step and on_grid[index]:
            on_grid[index] = False
            # The commonest of them is left out, since it may be a second constant.
            count = np.sort(counts[on_grid])[:-1].sum()
            total = count + counts[~on_grid].sum() - counts[index]
            if special.bdtrc(count - 1, total, step / coarse) < _CHANCE:
                return coarse
    return step
