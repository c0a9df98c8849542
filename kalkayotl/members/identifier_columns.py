"""Choosing the column of the stars' identifiers."""

import re
from dataclasses import replace

import numpy as np
from astropy.table import Table

from .astrometric_sets import THEIRS
from .columns import Columns
from .identifiers import Identifiers, no_identifiers, read_identifiers
from .names import ARCHIVE_NAME, UCD_ONLY, Match, fold, same_release
from .position_checks import lie_where_named

# What a data frame's index is called once it has been saved.
_NAMELESS = re.compile(r"col\d|unnamed.*|index|level_0|__index_level_0__|_\d?|")


def identifier_columns(columns: Columns) -> dict[str, Match]:
    """The columns that hold Gaia's identifiers, whole or damaged, of any set of astrometry."""
    table, found = columns.table, {}
    for name, match in columns.candidates["source_id"].items():
        trusted = match.rank == ARCHIVE_NAME or "source_id" in columns.given
        if "gaia" in fold(name) and table[name].dtype.kind in "iu":
            # Simulations number their stars from 1; a flag named "Gaia" would repeat.
            trusted |= len(np.unique(table[name])) == len(table)
        if not trusted and not _holds_gaia_identifiers(table, name):
            continue
        named = columns.identifiers_in(name).releases
        found[name] = replace(match, release=min(named)) if len(named) == 1 else match
    return found


def choose_identifiers(
    columns: Columns, release: str, position: tuple[np.ndarray, np.ndarray], cautions: list[str]
) -> Identifiers:
    """The best identifiers that go with the parallaxes."""
    every = identifier_columns(columns) or _nameless_identifiers(columns, position)
    found = {
        name: match
        for name, match in every.items()
        if "source_id" in columns.given
        or columns.sides[name] != THEIRS
        or same_release(match.release, release)
    }
    tag = columns.parallax_match.tag
    found = {n: m for n, m in found.items() if tag and m.tag == tag} or found
    damaged = [name for name in found if columns.identifiers_in(name).n_damaged]

    def merit(name: str) -> tuple[int, ...]:
        match = found[name]
        other_release = _is_of_another_release(columns, name, every, release)
        text = columns.table[name].dtype.kind not in "iu" and match.rank != ARCHIVE_NAME
        return name in damaged, other_release, -columns.sides[name], text, match.rank

    chosen = next((n for n in sorted(found, key=merit) if _tells_stars_apart(columns, n)), None)
    if damaged:
        cautions.append(_damage_report(damaged, chosen))
    elif every and not found:
        name = next(iter(every))
        cautions.append(
            f"The identifiers in {name!r} go with another set of astrometry than "
            f"{columns.parallax!r}, so `source_id` is left blank. To label the stars with them "
            f"all the same, pass columns={{'source_id': {name!r}}}."
        )
    if chosen is None:
        return no_identifiers(len(columns.table))
    columns.used["source_id"] = chosen
    return columns.identifiers_in(chosen)


def _is_of_another_release(
    columns: Columns, name: str, every: dict[str, Match], release: str
) -> bool:
    """By its label; without one, by whether it repeats another release's column or ours."""
    if label := every[name].release:
        return not same_release(label, release)
    own = columns.identifiers_in(name).values
    differences: dict[bool, list[int]] = {True: [], False: []}
    for other, match in every.items():
        values = columns.identifiers_in(other).values
        if match.release and values.dtype == own.dtype:
            count = np.count_nonzero((values != own).filled(False))
            differences[same_release(match.release, release)].append(int(count))
    # A column named source_id is trusted unless it repeats another release's identifiers.
    unmatched = len(own) if every[name].rank == ARCHIVE_NAME else 0
    return min(differences[False], default=unmatched) < min(differences[True], default=0)


def _tells_stars_apart(columns: Columns, name: str) -> bool:
    present = columns.identifiers_in(name).values.compressed()
    return len(present) > 0 and not (len(present) > 2 and (present == present[0]).all())


def _holds_gaia_identifiers(table: Table, name: str) -> bool:
    sample = table[name][:: max(1, len(table) // 500)]
    return read_identifiers(Table({name: sample}), name).look_like_gaia


def _nameless_identifiers(
    columns: Columns, position: tuple[np.ndarray, np.ndarray]
) -> dict[str, Match]:
    table = columns.table
    return {
        name: Match(UCD_ONLY)
        for name in table.colnames
        if _NAMELESS.fullmatch(fold(name))
        and getattr(table[name], "dtype", np.dtype(float)).kind in "iu"
        and lie_where_named(columns.values(name), *position)
    }


def _damage_report(damaged: list[str], used: str | None) -> str:
    report = (
        f"The identifiers in {', '.join(map(repr, damaged))} were stored as floating-point "
        "numbers and have lost digits"
    )
    if used is not None and used not in damaged:
        return f"{report}; the intact ones in {used!r} are used instead."
    return (
        f"{report}, so `source_id` is left blank for them. Match stars by `row`, or save the "
        "identifiers as text or 64-bit integers."
    )
