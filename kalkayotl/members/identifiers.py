"""The stars' identifiers, kept exact or not at all, and the rows that repeat a star."""

import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from .._messages import Message
from .._typing import Floats, Integers
from ..gaia.sky import separation, unit_vectors
from .cells import is_missing, parse_number, unwrap
from .columns import THEIRS, Columns, least, naming
from .names import ARCHIVE_NAME, UCD_ONLY, Match, fold, same_release
from .values import SAME_STAR, split_mask, texts

_GAIA_ID = re.compile(r"(?:gaia[\s_-]*)?(?:(e?dr[1-4])[\s_-]+)?(-?[0-9]{1,19})", re.I)
_DIGIT_GROUPS = re.compile(r"\d{1,3}(?:[,.' \u00a0\u202f]\d{3}){3,6}", re.ASCII)
#: The smallest identifier in Gaia's catalogues is above this; row numbers are below it.
_SMALLEST_GAIA_ID = 2**32
_LARGEST = np.iinfo(np.int64).max
# What a data frame's index is called once it has been saved.
_NAMELESS = re.compile(r"col\d|unnamed.*|index|level_0|__index_level_0__|_\d?|")
# A Gaia identifier starts with the star's nested HEALPix cell at level 12.
_PER_CELL, _NSIDE = 2**35, 4096
#: In degrees: the distance from their cells within which stars count as in place.
IN_PLACE = 3.0


class Identifiers(NamedTuple):
    """One column's identifiers, masked where they are missing or have lost digits."""

    values: np.ma.MaskedArray
    n_damaged: int = 0
    #: The releases named by text such as ``Gaia DR3 123``.
    releases: frozenset[str] = frozenset()
    #: What the column's name says, with the release that its name or its cells give.
    match: Match = Match(UCD_ONLY)

    @property
    def look_like_gaia(self) -> bool:
        known = self.values.compressed()
        large = np.count_nonzero(known >= _SMALLEST_GAIA_ID) if known.dtype.kind == "i" else 0
        return bool(self.releases or large + self.n_damaged > len(known) / 2)


def read_identifiers(table: Table, name: str) -> Identifiers:
    data, mask = split_mask(table[name], name)
    if data.dtype.kind in "iu":
        return _from_integers(data.astype(np.int64), mask)
    if data.dtype.kind == "f":
        present = ~mask & np.isfinite(data) & (data >= 0)
        limit = 2.0 ** (np.finfo(data.dtype).nmant + 1)
        exact = present & (data < min(limit, 1e15)) & (data == np.floor(data))
        values = np.where(exact, data, 0).astype(np.int64)
        return _from_integers(values, ~exact, n_damaged=int((present & ~exact).sum()))
    return _from_text(texts(table, name))


def _from_text(cells: list[str]) -> Identifiers:
    values, mask = np.zeros(len(cells), np.int64), np.ones(len(cells), bool)
    releases, n_damaged, n_names = set(), 0, 0
    for row, cell in enumerate(map(unwrap, cells)):
        if _DIGIT_GROUPS.fullmatch(cell):
            cell = re.sub(r"\D", "", cell)
        if (found := _GAIA_ID.fullmatch(cell)) and abs(int(found[2])) <= _LARGEST + 1:
            values[row], mask[row] = min(int(found[2]), _LARGEST), False
            releases.add((found[1] or "").lower())
        elif not is_missing(cell):
            n_damaged += parse_number(cell) is not None
            n_names += parse_number(cell) is None
    if n_names > np.count_nonzero(~mask) + n_damaged:
        return Identifiers(np.ma.array(cells, mask=[is_missing(cell) for cell in cells]))
    return _from_integers(values, mask, n_damaged, frozenset(releases - {""}))


def _from_integers(
    values: np.ndarray, mask: np.ndarray, n_damaged: int = 0, releases: frozenset[str] = frozenset()
) -> Identifiers:
    mask = mask | (values < 0) | (values == _LARGEST)
    if (values[~mask] >= _SMALLEST_GAIA_ID).any() or np.count_nonzero(values[~mask] == 0) > 1:
        mask |= np.isin(values, (0, 999999))
    rounded = np.isin(values, _rounded(np.unique(values[~mask & (values >= 10**15)]))) & ~mask
    mask, n_damaged = mask | rounded, n_damaged + int(rounded.sum())
    return Identifiers(np.ma.array(np.where(mask, 0, values), mask=mask), n_damaged, releases)


def _rounded(values: np.ndarray) -> np.ndarray:
    """Those of some distinct long integers that are too round for chance: a float held them."""
    digits = np.searchsorted(10 ** np.arange(19), values, side="right")
    # A double keeps 53 bits. It is printed with 16 or 17 digits, or by a spreadsheet with 15.
    steps = [10 ** np.maximum(digits - kept, 0) for kept in (15, 16, 17)]
    steps.append(np.maximum(np.spacing(values.astype(float)), 1).astype(np.int64))
    # Most true identifiers are multiples of 128.
    are_round = any(
        np.log(step // np.gcd(step, 128)).sum() > log_odds and not (values % step).any()
        for step, log_odds in zip(steps, (9, 12, 14, 14), strict=True)
    )
    # It may also be printed as the shortest decimal that gives the same double.
    sample = slice(None, None, 1 + len(values) // 500)
    are_shortest = all(int(Decimal(repr(float(each)))) == each for each in values[sample].tolist())
    if are_round or (are_shortest and np.log(steps[-1][sample]).sum() > 14):
        return values
    # In stacked lists only some may have been through a spreadsheet.
    chance = np.gcd(steps[0], 128) / steps[0]
    suspects = (values % steps[0] == 0) & (chance < 0.01)
    are_many = suspects.sum() > 4 + 10 * chance[chance < 0.01].sum()
    return values[suspects & are_many]


def offset_from_cells(columns: Columns, name: str, ra: Floats, dec: Floats) -> float:
    """The typical angle in degrees between stars and the cells that a column of identifiers names.

    It is NaN unless the column could hold Gaia's. Those that lost their last digits still serve.
    """
    rows = np.flatnonzero(np.isfinite(ra) & np.isfinite(dec))[:: 1 + len(ra) // 2000]
    numbers = columns.values(name)[rows]
    if not columns.is_filled(name):
        read = read_identifiers(Table({name: columns.table[name][rows]}), name).values
        numbers = np.ma.filled(read.astype(float), np.nan) if read.dtype.kind == "i" else numbers
    valid = (numbers >= _PER_CELL) & (numbers < 12 * _NSIDE**2 * _PER_CELL)
    if not valid.any():
        return np.nan
    from astropy_healpix import healpix_to_lonlat

    cells = (numbers[valid] // _PER_CELL).astype(np.int64)
    lon, lat = healpix_to_lonlat(cells, _NSIDE, order="nested")
    stars = unit_vectors(ra[rows[valid]], dec[rows[valid]])
    return float(np.median(separation(unit_vectors(lon.deg, lat.deg), stars)))


def identifier_columns(columns: Columns) -> dict[str, Identifiers]:
    """The columns that hold Gaia's identifiers, whole or damaged, of any set of astrometry."""
    table, found = columns.table, {}
    for name, match in columns.candidates["source_id"].items():
        trusted = match.rank == ARCHIVE_NAME or "source_id" in columns.given
        if "gaia" in fold(name) and table[name].dtype.kind in "iu":
            # Simulations number their stars from 1; a flag named "Gaia" would repeat.
            trusted |= len(np.unique(table[name])) == len(table)
        sample = Table({name: table[name][:: max(1, len(table) // 500)]})
        if trusted or read_identifiers(sample, name).look_like_gaia:
            read = read_identifiers(table, name)
            release = min(read.releases) if len(read.releases) == 1 else match.release
            found[name] = read._replace(match=match._replace(release=release))
    return found


def choose_identifiers(
    columns: Columns, every: dict[str, Identifiers], ra: Floats, dec: Floats
) -> Identifiers:
    """The best of the `identifier_columns` that go with the parallaxes, or else of an index."""
    table = columns.table
    every = every or {
        name: read_identifiers(table, name)
        for name in table.colnames
        if _NAMELESS.fullmatch(fold(name))
        and getattr(table[name], "dtype", np.dtype(float)).kind in "iu"
        and offset_from_cells(columns, name, ra, dec) < IN_PLACE
    }
    ours = [
        name
        for name, read in every.items()
        if "source_id" in columns.given
        or columns.sides[name] != THEIRS
        or same_release(read.match.release, columns.release)
    ]
    ours = least(ours, lambda name: not columns.has_our_tag(every[name].match))
    damaged = [name for name in ours if every[name].n_damaged]

    def merit(name: str) -> tuple[int, ...]:
        rank = every[name].match.rank
        other_release = _is_of_another_release(name, every, columns.release)
        is_text = table[name].dtype.kind not in "iu" and rank != ARCHIVE_NAME
        return name in damaged, other_release, -columns.sides[name], is_text, rank

    def tells_stars_apart(name: str) -> bool:
        present = every[name].values.compressed()
        return len(present) > 0 and not (len(present) > 2 and (present == present[0]).all())

    chosen = min(filter(tells_stars_apart, ours), key=merit, default=None)
    lost = (
        f"The identifiers in {', '.join(map(repr, damaged))} were stored as floating-point "
        "numbers and have lost digits"
    )
    if damaged and chosen not in (None, *damaged):
        columns.cautions.append(f"{lost}; the intact ones in {chosen!r} are used instead.")
    elif damaged:
        columns.cautions.append(
            f"{lost}, so `source_id` is left blank for them. Match stars by `row`, or save the "
            "identifiers as text or 64-bit integers."
        )
    elif every and not ours:
        columns.cautions.append(
            f"The identifiers in {min(every)!r} go with another set of astrometry than "
            f"{columns.parallax!r}, so `source_id` is left blank. To label the stars with them "
            + Message("all the same, pass {}.", naming("source_id", min(every)))
        )
    if chosen is None:
        return Identifiers(np.ma.array(np.zeros(len(table), np.int64), mask=True))
    columns.used["source_id"] = chosen
    return every[chosen]


def _is_of_another_release(name: str, every: dict[str, Identifiers], release: str | None) -> bool:
    """By its label; without one, by whether it repeats another release's column or ours."""
    own, values = every[name].match, every[name].values
    if own.release:
        return not same_release(own.release, release)
    differences: dict[bool, list[int]] = {True: [], False: []}
    for read in every.values():
        if (label := read.match.release) and read.values.dtype == values.dtype:
            count = np.count_nonzero((read.values != values).filled(False))
            differences[same_release(label, release)].append(int(count))
    # A column named source_id is trusted unless it repeats another release's identifiers.
    unmatched = len(values) if own.rank == ARCHIVE_NAME else 0
    return min(differences[False], default=unmatched) < min(differences[True], default=0)


def find_repeats(
    rows: Integers, source_id: np.ma.MaskedArray, values: Floats, kept: np.ndarray
) -> np.ndarray:
    """For each kept entry, the row that it repeats by its identifier or, lacking one, its `values`.

    The `values` start with the right ascension, the declination and the parallax. The result is a
    reason for each entry, which is empty if it repeats none.
    """
    is_named, original = ~np.ma.getmaskarray(source_id), np.arange(len(rows))
    named, nameless = np.flatnonzero(kept & is_named), np.flatnonzero(kept & ~is_named)
    original[named] = _first_copies(named, source_id.data[named])
    later = named[original[named] != named]
    if len(later) and source_id.dtype.kind == "i":
        # Stacked lists may each number their stars from 1.
        own, first = values[later], values[original[later]]
        apart = separation(unit_vectors(*own[:, :2].T), unit_vectors(*first[:, :2].T)) > SAME_STAR
        others = later[(source_id.data[later] < _SMALLEST_GAIA_ID) & apart & (own != first)[:, 2]]
        keys = np.column_stack([source_id.data[others], values[others]])
        original[others] = _first_copies(others, keys)
    if len(nameless):
        # Rows with an identifier come first, so that they are the ones that stay.
        index = np.concatenate([named, nameless])
        original[nameless] = _first_copies(index, values[index])[len(named) :]
    reasons = np.full(len(rows), "", object)
    for each in np.flatnonzero(original != np.arange(len(rows))):
        same = "source_id" if is_named[each] else "position and parallax"
        reasons[each] = f"duplicate of row {rows[original[each]]} (same {same})"
    return reasons


def _first_copies(index: Integers, keys: np.ndarray) -> Integers:
    """For each entry of `index`, the first one that has the same key."""
    axis = 0 if keys.ndim > 1 else None
    _, first, inverse = np.unique(keys, axis=axis, return_index=True, return_inverse=True)
    return index[first[inverse.ravel()]]
