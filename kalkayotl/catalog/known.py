"""What is known of a catalogue's clusters already, as the arguments of each one's fit."""

import os
import re
import warnings
from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle
from astropy.table import Table

from .._messages import Message, Option
from .._typing import Floats
from ..diagram.request import DIAGRAM_OPTIONS
from ..exceptions import DataWarning, InputError
from ..gaia.photometry import EXTINCTION_PER_REDDENING
from ..hyperpriors import Normal
from ..members import read_members
from ..members.designations import NameIndex, suggestion
from ..members.files.delimited import NoHeaderError
from ..members.names import error_of, fold, letters_of, split_unit
from ..members.tables import as_table
from ..members.values import (
    column_unit,
    numbers,
    texts,
    unit_factor,
    unreadable_cells,
    without_placeholders,
)
from ..search.hints import Hint

#: By role: the letters of its column's name, and the unit to which its values are converted.
_VALUES = {
    "metallicity": ("metallicity|met|feh|mh", None),
    "extinction": ("extinction|av", None),
    "reddening": ("reddening|ebv", None),
    "log_age": ("log(?:10)?(?:age|t)(?:yr)?", None),
    "radial_velocity": ("radialvelocity|h?rv|vr(?:ad)?", u.km / u.s),
}
_HINTS = {
    "distance": ("dist(?:ance)?", u.pc),
    "pmra": ("pmra", u.mas / u.yr),
    "pmdec": ("pmdec?", u.mas / u.yr),
    "ra": ("ra(?:icrs|j2000|deg)?", u.deg),
    "dec": ("dec?(?:icrs|j2000|deg)?", u.deg),
}
_PATTERNS = {
    **{role: each[0] for role, each in _VALUES.items()},
    **{f"{r}_error": error_of(f"(?:{letters})") for r, (letters, _) in _VALUES.items()},
    **{role: f"(?:hint)?(?:{each[0]})" for role, each in _HINTS.items()},
}
_NAME_COLUMNS = ("cluster", "clustername", "name", "object", "target", "id")
_MOST_NAMED = 10

#: The keywords that one cluster's fit gains.
Known = dict[str, Any]


def known_values(
    given: Any, by: str, names: Sequence[str], *, has_isochrones: bool, is_searched: bool
) -> dict[str, Known]:
    """By cluster, from a table or a file with a row for each. What is not used is warned of."""
    table, label = _read(given, by)
    columns = _roles(table, label, is_searched)
    if not has_isochrones and (needy := sorted(columns.keys() & {*DIAGRAM_OPTIONS, "reddening"})):
        raise InputError(
            Message(
                "Column {!r} of {known} needs isochrones: add {isochrones}.",
                columns[needy[0]],
                isochrones="parsec",
            )
        )
    labels, index = texts(table, label), NameIndex(names)
    values = {role: _values(table, name, role, labels) for role, name in columns.items()}
    found: dict[str, Known] = {}
    strangers = []
    for row, typed in enumerate(labels):
        if not (own := _of_row({role: float(each[row]) for role, each in values.items()}, typed)):
            continue
        if not (matches := index.find(typed)):
            strangers.append(typed)
        for name in matches:
            if clash := [k for k in own if found.setdefault(name, {}).get(k, own[k]) != own[k]]:
                raise InputError(
                    Message("{known} gives {!r} two values of {}. Keep one.", name, clash[0])
                )
            found[name] |= own
    if strangers:
        listed = ", ".join(map(repr, strangers[:_MOST_NAMED]))
        listed += ", …" if len(strangers) > _MOST_NAMED else ""
        message = Message(
            "{} of the {} rows of {known} match no cluster: {}.{}",
            *(len(strangers), len(labels), listed, suggestion(strangers[0], names)),
        )
        if not found:
            raise InputError(message + f" The clusters have names such as {names[0]!r}.")
        warnings.warn(message, DataWarning, stacklevel=3)
    return found


def as_options(known: Known) -> list[Option]:
    """The same keywords, as a user would type them."""

    def typed(name: str, value: Any) -> Option:
        text = f"Normal({value.mean}, {value.std})" if isinstance(value, Normal) else repr(value)
        return Option(name, text, python=f"{name}={text}")

    return [each.option if name == "hint" else typed(name, each) for name, each in known.items()]


def _read(given: Any, by: str) -> tuple[Table, str]:
    """The table, and its column of names."""
    is_file = isinstance(given, str | os.PathLike)
    try:
        table = read_members(given) if is_file else as_table(given, None, None)
    except NoHeaderError:
        raise InputError(
            Message(
                "{known} needs a line of column names, such as 'cluster,metallicity', and under it "
                "a line for each cluster. If names have spaces, part the columns with commas."
            )
        ) from None
    except InputError as error:
        cause = error.args[0]
        raise InputError(Message("{known} must be a table or its file. {}", cause)) from None
    spelt = {letters_of(fold(name)): name for name in reversed(table.colnames)}
    others = [name for name in table.colnames if not _role(name)]
    named = [spelt[each] for each in (letters_of(fold(by)), *_NAME_COLUMNS) if each in spelt]
    if not (named or others):
        raise InputError(Message("{known} has no column of names. Add one called {!r}.", by))
    label = (named or others)[0]
    # Read again, so that names such as 1.10 stay as they were written.
    return read_members(given, by=label) if is_file else table, label


def _role(name: str) -> str | None:
    # The brackets of e_[Fe/H] and E(B-V) hold no unit, so the whole name is tried first.
    for letters in map(letters_of, (fold(name), split_unit(name)[0])):
        for role, pattern in _PATTERNS.items():
            if re.fullmatch(pattern, letters):
                return role
    return None


def _roles(table: Table, label: str, is_searched: bool) -> dict[str, str]:
    """The column for each role that the table has."""
    columns: dict[str, str] = {}
    for name in table.colnames:
        role = _role(name)
        if role and (is_searched or role not in _HINTS) and columns.setdefault(role, name) != name:
            twice = "Columns {!r} and {!r} of {known} both give the {}. Keep one."
            raise InputError(Message(twice, columns[role], name, role))
    partners = {"ra": "dec", "dec": "ra", "pmra": "pmdec", "pmdec": "pmra"}
    columns = {
        role: name
        for role, name in columns.items()
        if partners.get(role, role.removesuffix("_error")) in columns
    }
    unused = ", ".join(
        repr(name) for name in table.colnames if name not in (label, *columns.values())
    )
    meanings = Message(
        "It takes {}, each with an optional _error; and, where the field is searched, distance, "
        "pmra with pmdec, and ra with dec as a hint.",
        ", ".join(_VALUES),
    )
    if not columns:
        raise InputError(Message("{known} has no column that can be used. {}", meanings))
    if unused:
        used = ", ".join(map(repr, columns.values()))
        warnings.warn(
            Message(
                "Of the columns of {known}, {} are used and {} are not. {}", used, unused, meanings
            ),
            DataWarning,
            stacklevel=4,
        )
    return columns


def _values(table: Table, name: str, role: str, labels: list[str]) -> Floats:
    """A column in its role's unit, NaN where it is blank."""
    values, unit = numbers(table, name), (_VALUES | _HINTS)[role.removesuffix("_error")][1]
    try:
        values = without_placeholders(values) * (unit_factor(table, name, unit) if unit else 1)
    except InputError:
        raise InputError(
            Message(
                "Column {!r} of {known} is in {}, but needs a unit like {}.",
                *(name, str(column_unit(table, name)), str(unit)),
            )
        ) from None
    for row, cell in unreadable_cells(table, name, numbers(table, name)).items():
        try:
            values[row] = Angle(cell, {"ra": u.hourangle, "dec": u.deg}[role]).deg
        except (KeyError, ValueError):
            raise InputError(
                Message(
                    "Column {!r} of {known} has {!r} for {!r}. Give a number, or leave it blank.",
                    *(name, cell[:40], labels[row]),
                )
            ) from None
    return values


def _of_row(row: dict[str, float], name: str) -> Known:
    """A value with an error is a normal hyper-prior, and one without is fixed."""
    row, known = {role: value for role, value in row.items() if np.isfinite(value)}, Known()
    for role in filter(row.__contains__, _VALUES):
        factor = EXTINCTION_PER_REDDENING if role == "reddening" else 1
        value, error = factor * row[role], factor * row.get(f"{role}_error", 0)
        if error < 0:
            raise InputError(
                Message("{known} gives {!r} a negative error of its {}. Correct it.", name, role)
            )
        # Where a row has both, the extinction itself comes first.
        known.setdefault(
            "extinction" if role == "reddening" else role, Normal(value, error) if error else value
        )
    motion, center = (
        (row[first], row[second]) if {first, second} <= row.keys() else None
        for first, second in (("pmra", "pmdec"), ("ra", "dec"))
    )
    if row.get("distance", 1) <= 0:
        raise InputError(Message("{known} gives {!r} a distance that is not positive.", name))
    hint = Hint(row.get("distance"), motion, center)
    return known | {"hint": hint} if hint else known
