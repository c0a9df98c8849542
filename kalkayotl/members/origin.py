"""What a table reveals of its past: its release, an applied zero point, a cut-off download."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from .._typing import Floats
from ..exceptions import InputError
from ..gaia.releases import DR3, EDR3, RELEASES, Release
from .columns import Columns, column_ucd
from .names import ARCHIVE_NAME, fold
from .values import numbers

_RELEASE_IN_TEXT = re.compile(r"gaia[\s_.-]*(e?dr[1-4])", re.IGNORECASE)
_EPOCH_IN_TEXT = re.compile(r"(?:\bep(?:och)?[\s=:]*j?|\bH_)(201[5-7](?:\.\d+)?)", re.IGNORECASE)
_VIZIER_GAIA_TABLES = {"I/345": "dr2", "I/350": "edr3", "I/355": "dr3"}
_EPOCHS = {2015.0: "dr1", 2015.5: "dr2", 2016.0: "dr3", 2017.5: "dr4"}
_COLUMNS_SINCE_EDR3 = re.compile(r"nu_eff_used_in_astrometry|pseudocolour|nueff|pscol|.*_gspphot")
# The member lists of 170 globular clusters; their parallaxes include Lindegren's correction.
_VASILIEV_BAUMGARDT_COLUMNS = {"plx", "plxe", "pmrae", "pmdece", "pmcorr", "memberprob"}
_VASILIEV_BAUMGARDT = "the columns are those of Vasiliev & Baumgardt's 2021 catalogue"
#: The amounts, in mas, by which a zero-point correction raises a cluster's typical parallax.
_PLAUSIBLE_CORRECTION = (0.002, 0.12)
# Default limits of astroquery, the Gaia archive and VizieR's forms.
_ROW_LIMITS = (50, 2000, 9999, 50_000, 99_999, 999_999, 3_000_000)


@dataclass(frozen=True)
class Clue:
    """A release, and what in the table points to it."""

    release: Release
    source: str
    certain: bool = True


def detect_release(columns: Columns) -> Clue | None:
    """The release of the chosen parallaxes, from the most direct evidence that the table has."""
    for names, source, direct in _release_evidence(columns):
        astrometries = {name[-3:] for name in names}
        if direct and (len(astrometries) > 1 or astrometries == {"dr1"}):
            raise InputError(
                f"According to {source}, the table holds Gaia "
                f"{' and '.join(sorted(names)).upper()}, for which no single set of corrections "
                "is known. Fetch the stars from one of DR2, DR3 or DR4, or state `release=`."
            )
        if len(astrometries) == 1 and min(names) in RELEASES:
            return Clue(RELEASES[min(names)], source)
    labelled = {match.release for match in columns.identifier_columns().values()}
    if len(labelled) > 1 and (newest := labelled & {"dr3", "edr3"}):
        return Clue(RELEASES[min(newest)], "the newest of its identifier columns", certain=False)
    return None


def _release_evidence(columns: Columns) -> Iterator[tuple[set[str], str, bool]]:
    """Sets of release names with their source, best first; `direct` ones describe each row."""
    table, match = columns.table, columns.parallax_match
    if match.release:
        yield {match.release}, f"the name of column {columns.parallax!r}", True
    description = table[columns.parallax].info.description or ""
    yield _releases_in(description), f"the description of column {columns.parallax!r}", False

    def of_our_set(role: str) -> list[str]:
        return [name for name, m in columns.candidates[role].items() if m.tag == match.tag]

    epochs = [
        (name, {_EPOCHS[e] for e in np.unique(numbers(table, name)).tolist() if e in _EPOCHS})
        for name in of_our_set("ref_epoch")
    ]
    by_epoch = {release for _, releases in epochs for release in releases}
    for name in of_our_set("designation"):
        named = set(columns.identifiers_in(name).releases)
        # A designation names EDR3 and DR3 apart, but the epoch belongs to the astrometry itself.
        agrees = not by_epoch or {release[-3:] for release in named} == by_epoch
        if columns.candidates["designation"][name].rank == ARCHIVE_NAME and agrees:
            yield named, f"column {name!r}", True
    for name in of_our_set("solution_id"):
        # The tolerance admits identifiers that a spreadsheet rounded.
        found = np.unique(numbers(table, name))
        solved = {
            release.name
            for release in RELEASES.values()
            if release.solution_id and np.isclose(found, release.solution_id, rtol=1e-5).any()
        }
        yield solved, f"column {name!r}", True
    for name, releases in epochs:
        yield releases, f"column {name!r}", True

    stated = fold(str(table.meta.get("release", "")))
    yield {stated} & set(RELEASES), "the table's metadata", True
    positions = " ".join(
        str(table[name].info.description or "")
        for name in columns.used.values()
        if name in table.columns
    )
    yield _epochs_in(positions), "the epoch of the positions", False
    identifiers = columns.identifier_columns()
    labels = {match.release for match in identifiers.values()}
    # Beside a plain source_id, an identifier labelled with a release is only a cross-match.
    if None not in labels:
        yield set(filter(None, labels)), f"column {next(iter(identifiers), '')!r}", False
    described = " ".join(str(table[name].info.description or "") for name in identifiers)
    yield _releases_in(described), "the description of the identifiers", False
    metadata = " ".join(str(value) for value in table.meta.values())
    catalogues = {name for code, name in _VIZIER_GAIA_TABLES.items() if f"{code}/" in metadata}
    yield _releases_in(metadata) | _epochs_in(metadata) | catalogues, "the table's metadata", False
    if _is_vasiliev_baumgardt(columns):
        yield {EDR3.name}, "the layout of Vasiliev & Baumgardt's 2021 catalogue", False
    if "tentative_parallax_bias" in table.colnames:
        yield {"dr4"}, "column 'tentative_parallax_bias'", False
    for name in table.colnames:
        if _COLUMNS_SINCE_EDR3.fullmatch(fold(name)) and not match.tag:
            yield {DR3.name}, f"column {name!r}", False


def _releases_in(text: str) -> set[str]:
    return {name.lower() for name in _RELEASE_IN_TEXT.findall(text)}


def _epochs_in(text: str) -> set[str]:
    return {_EPOCHS[e] for e in map(float, _EPOCH_IN_TEXT.findall(text)) if e in _EPOCHS}


def _is_vasiliev_baumgardt(columns: Columns) -> bool:
    names = {fold(name) for name in columns.table.colnames}
    return fold(columns.parallax) == "plx" and names >= _VASILIEV_BAUMGARDT_COLUMNS


@dataclass(frozen=True)
class Correction:
    """Why the parallaxes are taken to be corrected already, or why they might be."""

    reason: str
    certain: bool


def detect_correction(columns: Columns, parallax: Floats, error: Floats) -> Correction | None:
    """Whether a zero point was applied to the parallaxes (in mas) before they were saved."""
    table, name = columns.table, columns.parallax
    doubt = None
    for ratio, match in columns.candidates["parallax_over_error"].items():
        if match.tag != columns.parallax_match.tag:
            continue
        shift = _shift_from_ratio(parallax, error, numbers(table, ratio))
        if shift == 0:
            break
        relation = f"{ratio!r} × {columns.parallax_error!r}"
        if _PLAUSIBLE_CORRECTION[0] < shift < _PLAUSIBLE_CORRECTION[1]:
            return Correction(f"{name!r} exceeds {relation} by {shift:.3f} mas", certain=True)
        if np.isfinite(shift):
            doubt = f"{name!r} no longer equals {relation}, so one of them was changed"
    if columns.parallax_match.corrected:
        return Correction(f"the column is named {name!r}", certain=True)
    description = str(table[name].info.description or "")
    if re.search(r"zero.?point|offset|bias", description, re.I) and re.search(
        r"(?<!un)(?<!not )(?<!be )corrected|(?<!not )(?<!be )(applied|subtracted)",
        description,
        re.I,
    ):
        return Correction(f"column {name!r} is described as {description!r}", certain=True)
    for other in table.colnames:
        if (
            other != name
            and re.search("plx|parallax", other, re.I)
            and re.search("raw|orig|uncor|old|obs", other, re.I)
        ):
            shift = _median(parallax - numbers(table, other))
            if _PLAUSIBLE_CORRECTION[0] < shift < _PLAUSIBLE_CORRECTION[1]:
                return Correction(f"{name!r} exceeds {other!r} by {shift:.3f} mas", certain=True)
    if _is_vasiliev_baumgardt(columns):
        return Correction(f"{_VASILIEV_BAUMGARDT}, which applies it", certain=True)
    return Correction(doubt, certain=False) if doubt else None


def _shift_from_ratio(parallax: Floats, error: Floats, ratio: Floats) -> float:
    """The typical excess of the parallax over ratio × error; 0 if rounding explains it."""
    known = np.isfinite(parallax) & np.isfinite(error) & np.isfinite(ratio) & (error > 0)
    if not known.any():
        return np.nan
    parallax, error, ratio = parallax[known], error[known], ratio[known]
    rounding = 0.5 * (
        _last_digit(parallax) + np.abs(ratio) * _last_digit(error) + error * _last_digit(ratio)
    )
    precise = rounding <= max(np.median(rounding), 1e-3)
    shift = _median((parallax - ratio * error)[precise])
    noise = rounding[precise].mean() * min(1, 4 / np.sqrt(precise.sum()))
    return shift if abs(shift) > max(noise, _PLAUSIBLE_CORRECTION[0]) else 0.0


def _last_digit(values: Floats) -> float:
    """The decimal step to which values were rounded."""
    for decimals in range(7):
        if np.allclose(values, np.round(values, decimals), rtol=2e-7, atol=0):
            return 10.0**-decimals
    return 0.0


def _median(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


def truncation_mark(table: Table, has_gaps: bool) -> str | None:
    """Why the table looks like a download that a row limit cut short."""
    meta = {str(key).lower(): str(value) for key, value in table.meta.items()}
    if meta.get("query_status", "").upper() == "OVERFLOW":
        return "the server marked it as truncated (OVERFLOW)"
    if meta.get("n_rows_found") == str(len(table)):
        return None
    limits = re.findall(r"(?:\bselect\s+top\s+|-out\.max[=:])(\d+)", " ".join(meta.values()), re.I)
    if str(len(table)) in limits:
        return f"its query asked for at most {len(table)} rows, and that is how many it has"
    if len(table) not in _ROW_LIMITS:
        return None
    archive_columns = {"solution_id", "dist", "_r", "recno", "RA_ICRS", "SOURCE_ID", "DESIGNATION"}
    if (
        has_gaps
        or archive_columns & set(table.colnames)
        or any(column_ucd(table, name) for name in table.colnames)
    ):
        return f"it has exactly {len(table)} rows, a usual limit of archive queries"
    return None
