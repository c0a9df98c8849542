"""Noticing that a table's parallaxes were corrected for the zero point before it was saved."""

import re
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._typing import Floats
from ..exceptions import InputError
from .astrometric_sets import THEIRS
from .columns import Columns
from .descriptions import says_corrected
from .names import fold, match_name
from .release_clues import is_vasiliev_baumgardt
from .values import last_digit, numbers, numbers_in

#: The amounts, in mas, by which a correction raises a cluster's typical parallax.
_PLAUSIBLE_CORRECTION = (0.002, 0.12)
_RAW_PARALLAX = re.compile(r"(?=.*(plx|parallax))(?!.*err).*(raw|orig|uncor|old|obs).*")
#: Gaia's source tables, and the distances of Bailer-Jones et al., which repeat their parallaxes.
_GAIA_AT_VIZIER = re.compile(r"I[/_]3(45|47|50|52|55)[/_]")
_ZERO_POINT = re.compile(r"((plx|parallax)_?)?(zero_?point|zpt?)(_?(plx|parallax))?")


@dataclass(frozen=True)
class Correction:
    """Why the parallaxes are taken to be corrected already, or why they might be."""

    reason: str
    certain: bool


def detect_correction(columns: Columns, parallax: Floats, error: Floats) -> Correction | None:
    """The evidence that the parallaxes (in mas) are corrected, if there is any."""
    table, name, ratio = columns.table, columns.parallax, _ratio_column(columns)
    shift = np.nan if ratio is None else _shift_from_ratio(parallax, error, numbers(table, ratio))
    relation = f"{ratio!r} × {columns.parallax_error!r}"
    if _is_plausible(shift):
        return Correction(f"{name!r} exceeds {relation} by {shift:.3f} mas", certain=True)
    # A consistent parallax_over_error proves little: it may have been recomputed afterwards.
    if reason := _stated_correction(columns) or _compared_with_namesakes(columns, parallax):
        return Correction(reason, certain=True)
    if abs(shift) > 0:
        reason = f"{name!r} no longer equals {relation}, so one of them was changed"
        return Correction(reason, certain=False)
    offsets = [each for each in table.colnames if _ZERO_POINT.fullmatch(fold(each))]
    if offsets and np.isnan(shift) and not _said_to_be_raw(columns):
        reason = f"column {offsets[0]!r} suggests that one may have been applied"
        return Correction(reason, certain=False)
    return None


def seems_raw(columns: Columns) -> bool:
    """Whether a table in which no correction was detected has a sign that there was none."""
    return (
        _ratio_column(columns) is not None
        or _said_to_be_raw(columns)
        or is_simulated(columns.table)
        or _is_from_archive(columns)
    )


def _is_from_archive(columns: Columns) -> bool:
    """Whether it keeps a query, the archive's own description, or VizieR's name of Gaia's table."""
    table, name = columns.table, columns.parallax
    return (
        any(str(key).lower() in ("query", "query_status") for key in table.meta)
        or (name, table[name].info.description) == ("parallax", "Parallax")
        or any(isinstance(v, str) and _GAIA_AT_VIZIER.match(v) for v in table.meta.values())
    )


def _said_to_be_raw(columns: Columns) -> bool:
    description = str(columns.table[columns.parallax].info.description or "")
    has_corrected_copy = any(match.corrected for match in columns.named["parallax"].values())
    return (
        says_corrected(description) is False
        or has_corrected_copy
        or is_our_own_table(columns.table)
    )


def _ratio_column(columns: Columns) -> str | None:
    for name, match in columns.candidates["parallax_over_error"].items():
        if match.tag == columns.parallax_match.tag and columns.sides[name] != THEIRS:
            return name
    return None


def is_our_own_table(table: Table) -> bool:
    """Whether it is a table of members, which lists the zero point beside the raw parallaxes."""
    return {"row", "parallax", "zero_point", "error_scale"} <= set(table.colnames)


def is_simulated(table: Table) -> bool:
    """Whether it comes from `simulate_cluster`, by what survives a file or a choice of columns."""
    names = {fold(str(name)) for name in (*table.colnames, *table.meta)}
    return bool(names & {"true_parallax", "true_distance"}) or {"true_ra", "prior"} <= names


def _stated_correction(columns: Columns) -> str | None:
    name = columns.parallax
    description = str(columns.table[name].info.description or "")
    if columns.parallax_match.corrected:
        return f"the column is named {name!r}"
    if says_corrected(description):
        return f"column {name!r} is described as {description!r}"
    if is_vasiliev_baumgardt(columns):
        return "the columns are those of Vasiliev & Baumgardt's 2021 catalogue, which applies it"
    return None


def _compared_with_namesakes(columns: Columns, parallax: Floats) -> str | None:
    for other in columns.table.colnames:
        match = match_name(other).get("parallax")
        corrected, raw = match and match.corrected, _RAW_PARALLAX.fullmatch(fold(other))
        if other == columns.parallax or not (corrected or raw):
            continue
        try:
            shift = _median(parallax - numbers_in(columns.table, other, u.mas, "a parallax"))
        except InputError:
            continue
        if corrected and shift == 0:
            return f"{columns.parallax!r} equals {other!r}"
        if raw and _is_plausible(shift):
            return f"{columns.parallax!r} exceeds {other!r} by {shift:.3f} mas"
    return None


def _is_plausible(shift: float) -> bool:
    return _PLAUSIBLE_CORRECTION[0] < shift < _PLAUSIBLE_CORRECTION[1]


def _shift_from_ratio(parallax: Floats, error: Floats, ratio: Floats) -> float:
    """The typical excess of the parallax over ratio × error; 0 if rounding explains it."""
    known = np.isfinite(parallax) & np.isfinite(error) & np.isfinite(ratio) & (error > 0)
    if not known.any():
        return np.nan
    parallax, error, ratio = parallax[known], error[known], ratio[known]
    rounding = 0.5 * (
        last_digit(parallax) + np.abs(ratio) * last_digit(error) + error * last_digit(ratio)
    )
    precise = rounding <= max(np.median(rounding), 1e-3)
    shift = _median((parallax - ratio * error)[precise])
    noise = rounding[precise].mean() * min(1, 4 / np.sqrt(precise.sum()))
    return shift if abs(shift) > max(noise, _PLAUSIBLE_CORRECTION[0]) else 0.0


def _median(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan
