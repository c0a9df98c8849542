"""Whether a list's parallaxes are raw, or were corrected for the zero point before it was saved.

Most tables have a sign of one or the other. For the rest, both readings are weighed: raw parallaxes
follow each star's zero point with a slope near 1, and corrected ones with a slope near 0. The fit
then takes the mean of the two zero points, and their variance as an error that all the stars share.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy import special
from scipy.spatial import KDTree

from .._messages import Message, Option
from .._typing import Floats
from ..exceptions import InputError
from ..gaia.corrections import weighted_mean
from ..gaia.sky import unit_vectors
from .columns import THEIRS, Columns
from .measurements import Measurements
from .names import fold, match_name, says_corrected
from .release import is_vasiliev_baumgardt
from .values import description, in_mas, last_digit, median

#: The amounts, in mas, by which a correction raises a cluster's typical parallax.
_LEAST_CORRECTION, _MOST_CORRECTION = 0.002, 0.12
_RAW_PARALLAX = re.compile(r"(?=.*(plx|parallax))(?!.*err).*(raw|orig|uncor|old|obs).*")
#: Gaia's source tables, and the distances of Bailer-Jones et al., which repeat their parallaxes.
_GAIA_AT_VIZIER = re.compile(r"I[/_]3(45|47|50|52|55)[/_]")
_ZERO_POINT = re.compile(r"((plx|parallax)_?)?(zero_?point|zpt?)(_?(plx|parallax))?")

#: The median slope in the raw lists of 110 real clusters. Correcting a list lowers it by 1.
_RAW_SLOPE = 0.85
#: How far one cluster's slope strays from that, beyond its error; its tails are heavy.
_SLOPE_SCATTER, _DEGREES_OF_FREEDOM = 0.45, 4
#: The prior probabilities that some lists are all corrected, all raw, or a mixture. Most published
#: lists are raw, and so one alone is raw with odds of 2 to 1.
_ALL_CORRECTED, _ALL_RAW, _MIXED = 0.33, 0.66, 0.01
#: Probabilities are rounded to this, so that one more list seldom changes the others' results.
_STEP = 0.05
#: In a field, over a quarter of the precise parallaxes differ from a neighbour's by a fifth.
_FIELD_SHARE, _FIELD_CONTRAST = 0.25, 0.2
_FEWEST_STARS, _MOST_STARS = 10, 5000
ALREADY_CORRECTED = "none (the parallaxes are already corrected)"
REMEDY = Message(
    "Pass {} if they are, or {} if not.",
    Option("zero_point", 0, python="`zero_point=0`"),
    Option("zero_point", "raw", python='`zero_point="raw"`'),
)


class Correction(NamedTuple):
    """Why the parallaxes are taken to be corrected already, or why they might be."""

    reason: str
    certain: bool = True


def detect_correction(columns: Columns, parallax: Floats, error: Floats) -> Correction | None:
    """The evidence that the parallaxes (in mas) are corrected, if there is any."""
    table, name, ratio = columns.table, columns.parallax, _ratio_column(columns)
    shift = np.nan if ratio is None else _shift_from_ratio(parallax, error, columns.values(ratio))
    relation = f"{ratio!r} × {columns.parallax_error!r}"
    if _LEAST_CORRECTION < shift < _MOST_CORRECTION:
        return Correction(f"{name!r} exceeds {relation} by {shift:.3f} mas")
    # A consistent parallax_over_error proves little: it may have been recomputed afterwards.
    if columns.parallax_match.corrected:
        return Correction(f"the column is named {name!r}")
    if says_corrected(said := description(table, name)):
        return Correction(f"column {name!r} is described as {said!r}")
    if is_vasiliev_baumgardt(columns):
        return Correction(
            "the columns are those of Vasiliev & Baumgardt's 2021 catalogue, which applies it"
        )
    for other in table.colnames:
        match = match_name(other).get("parallax")
        corrected, raw = match and match.corrected, _RAW_PARALLAX.fullmatch(fold(other))
        with suppress(InputError):
            excess = median(parallax - in_mas(table, other)) if corrected or raw else np.nan
            if corrected and excess == 0:
                return Correction(f"{name!r} equals {other!r}")
            if raw and _LEAST_CORRECTION < excess < _MOST_CORRECTION:
                return Correction(f"{name!r} exceeds {other!r} by {excess:.3f} mas")
    if abs(shift) > 0:
        return Correction(
            f"{name!r} no longer equals {relation}, so one of them was changed", False
        )
    offsets = [each for each in table.colnames if _ZERO_POINT.fullmatch(fold(each))]
    if offsets and np.isnan(shift) and not _said_to_be_raw(columns):
        return Correction(f"column {offsets[0]!r} suggests that one may have been applied", False)
    return None


def seems_raw(columns: Columns) -> bool:
    """Whether a table in which no correction was detected has a sign that there was none."""
    table, name = columns.table, columns.parallax
    # It may keep a query, the archive's own description, or VizieR's name of Gaia's table.
    is_from_archive = (
        any(str(key).lower() in ("query", "query_status") for key in table.meta)
        or (name, description(table, name)) == ("parallax", "Parallax")
        or any(isinstance(v, str) and _GAIA_AT_VIZIER.match(v) for v in table.meta.values())
    )
    return bool(
        is_from_archive or _ratio_column(columns) or _said_to_be_raw(columns) or is_simulated(table)
    )


def _said_to_be_raw(columns: Columns) -> bool:
    return (
        says_corrected(description(columns.table, columns.parallax)) is False
        or any(match.corrected for match in columns.named["parallax"].values())
        or is_our_own_table(columns.table)
    )


def _ratio_column(columns: Columns) -> str | None:
    """The column of parallax over error that was made from our parallaxes."""
    matches, tag = columns.candidates["parallax_over_error"], columns.parallax_match.tag
    return next((n for n in matches if matches[n].tag == tag and columns.sides[n] != THEIRS), None)


def is_our_own_table(table: Table) -> bool:
    """Whether it is a table of members, which lists the zero point beside the raw parallaxes."""
    return {"row", "parallax", "zero_point", "error_scale"} <= set(table.colnames)


def is_simulated(table: Table) -> bool:
    """Whether it comes from `simulate_cluster`, by what survives a file or a choice of columns."""
    names = {fold(str(name)) for name in (*table.colnames, *table.meta)}
    return bool(names & {"true_parallax", "true_distance"}) or {"true_ra", "prior"} <= names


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
    shift = median((parallax - ratio * error)[precise])
    noise = rounding[precise].mean() * min(1, 4 / np.sqrt(precise.sum()))
    return shift if abs(shift) > max(noise, _LEAST_CORRECTION) else 0.0


def is_field(stars: Measurements) -> bool:
    """Whether the stars are a patch of the sky, as an archive gives it, and not chosen members."""
    precise = np.argsort(stars.parallax_error, kind="stable")[: max(stars.n_stars // 5, 30)]
    precise = precise[:: len(precise) // _MOST_STARS + 1]
    if len(precise) < _FEWEST_STARS:
        return False
    parallax, error = stars.parallax[precise], stars.parallax_error[precise]
    places = unit_vectors(stars.ra[precise], stars.dec[precise])
    other = KDTree(places).query(places, [2])[1][:, 0]
    allowed = 3 * np.hypot(error, error[other])
    allowed += _FIELD_CONTRAST * np.maximum(parallax, parallax[other])
    return bool(np.mean(np.abs(parallax - parallax[other]) > allowed) > _FIELD_SHARE)


def raw_log_odds(stars: Measurements) -> float:
    """The log of the Bayes factor for raw parallaxes; zero where the stars have one zero point."""
    if stars.n_stars < _FEWEST_STARS or np.ptp(stars.zero_point) < 1e-6:
        return 0.0
    slope, variance = _robust_slope(stars.zero_point, stars.parallax, stars.parallax_error**2)
    misfits = (slope - _RAW_SLOPE + np.array([0, 1])) ** 2 / (variance + _SLOPE_SCATTER**2)
    raw, corrected = -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(misfits / _DEGREES_OF_FREEDOM)
    return round(float(raw - corrected), 4)


def raw_probabilities(log_odds: Sequence[float]) -> list[float]:
    """The probability that each of some lists is raw, given that they probably share a source."""
    # The share of raw lists is 0, 1, or else follows Beta(2, 1).
    inner = (np.arange(100) + 0.5) / 100
    share = np.array([0.0, 1.0, *inner])[:, None]
    prior = np.array([_ALL_CORRECTED, _ALL_RAW, *(_MIXED * inner / inner.sum())])
    raw = share * np.exp(log_odds)
    either = raw + 1 - share
    posterior = special.softmax(np.log(prior) + np.log(either).sum(axis=1))
    return (np.round(posterior @ (raw / either) / _STEP) * _STEP).round(2).tolist()


def with_both_readings(stars: Measurements, raw_probability: float | None = None) -> Measurements:
    """Stars that have the whole zero point, with the share of it that the two readings give.

    The probability that they are raw is by default what they alone show.
    """
    log_odds = raw_log_odds(stars)
    share = raw_probabilities([log_odds])[0] if raw_probability is None else raw_probability
    size = abs(weighted_mean(stars.zero_point, stars.parallax_error))
    said = stars.provenance | {"raw_log_odds": log_odds, "raw_probability": share}
    if share == 0:
        said["zero_point"] = ALREADY_CORRECTED
        said.pop("zero_point_doubt", None)
    elif share < 1:
        said["zero_point"] = f"{share:.0%} of: {said['zero_point']}"
    return replace(
        stars,
        zero_point=share * stars.zero_point,
        zero_point_error=share * stars.zero_point_error,
        reading_error=size * float(np.sqrt(share * (1 - share))),
        provenance=said,
    )


def reading_sentences(stars: Measurements) -> list[str]:
    """What to tell the user, if both readings are held."""
    if not stars.reading_error or "raw_probability" not in stars.provenance:
        return []
    corrected = 1 - stars.provenance["raw_probability"]
    return [
        f"The table does not say whether its parallaxes are corrected already ({corrected:.0%} "
        f"likely), which adds ± {stars.reading_error:.2g} mas.",
        REMEDY,
    ]


def _robust_slope(x: Floats, y: Floats, variance: Floats) -> tuple[float, float]:
    """The slope of a line and its variance, under Student's t errors and an intrinsic scatter."""
    design, line = np.column_stack([np.ones(len(x)), x - x.mean()]), np.array([np.median(y), 0.0])
    scatter2, degrees = float(np.median((y - line[0]) ** 2)), _DEGREES_OF_FREEDOM
    for _ in range(20):
        total, residual2 = variance + scatter2, (y - design @ line) ** 2
        damping = (degrees + 1) / (degrees + residual2 / total)
        weighted = design.T * damping / total
        line = np.linalg.solve(weighted @ design, weighted @ y)
        scatter2 = max(float(np.average(damping * residual2 - variance, weights=total**-2)), 0.0)
    information = (degrees + 1) / (degrees + 3) * (design.T / total) @ design
    return float(line[1]), float(np.linalg.inv(information)[1, 1])
