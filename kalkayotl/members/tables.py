"""From whatever holds a member list to an astropy table, with a column for each error."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, Row, Table

from .._messages import Message, Option
from ..exceptions import InputError
from .cells import (
    PLUS_MINUS,
    are_long_identifiers,
    holds_number,
    is_missing,
    parse_number,
    typed,
)
from .columns import MEASURED, find_candidates, naming
from .identifiers import read_identifiers
from .names import letters_of, match_name, split_unit, variance_power
from .values import (
    column_unit,
    is_angle_unit,
    numbers,
    parse_unit,
    per_row,
    split_mask,
    texts,
    without_placeholders,
)

_SAMPLE_CELLS = 200
_TRAILING_UNIT = re.compile(r"(?<=[\d\s])[^\W\d_]{3,}$")
# Brackets may hold an error, its last digits or a reference, and limits may differ.
_OTHER_NOTATION = re.compile(r"[+−-]?[\d.,]+ ?(?:\([\d.,]+\)|[_^+]+ ?[-+]?[\d.,]+ ?[_^/]?[-+].*)")
# SIMBAD's pm_err_maj, pm_err_min and pm_err_angle, under their other spellings too.
_ELLIPSE = [
    re.compile(f"(?:pm(?:err(?:or)?|e)|e(?:rr)?pm)(?:{part})")
    for part in ("maj(?:a|or)?(?:axis)?", "min(?:a|or)?(?:axis)?", "(?:pos)?ang(?:le)?|pa")
]


def as_table(members: Any, parallax: Any, parallax_error: Any) -> Table:
    """Anything but a file as a table. It may be the caller's own, and must not be changed."""
    if _is_coordinates(members):
        return _from_coordinates(members, parallax, parallax_error)
    if parallax is not None or parallax_error is not None:
        raise InputError(
            "`parallax=` and `parallax_error=` go with a SkyCoord. To choose among a table's "
            + Message(
                "columns, pass {columns}.", columns={"parallax": "NAME", "parallax_error": "NAME"}
            )
        )
    if hasattr(members, "get_results"):  # a job of astroquery's TAP clients
        members = members.get_results()
    if hasattr(members, "dtypes") and hasattr(members, "iloc"):
        members = from_data_frame(members)
    elif hasattr(members, "to_table"):  # a pyvo result, or a table of a VOTable
        statuses = [getattr(each, "value", None) for each in getattr(members, "infos", ())]
        is_cut = "OVERFLOW" in (getattr(members, "query_status", None), *statuses)
        members = members.to_table()
        members.meta.update({"QUERY_STATUS": "OVERFLOW"} if is_cut else {})
    elif isinstance(members, list) and all(isinstance(each, Table) for each in members):
        members = choose_table(list(members), None, "The list of tables")  # as VizieR returns them
    elif isinstance(members, Mapping | Row | np.ndarray):
        with suppress(TypeError, ValueError):
            members = Table(members)
    if not isinstance(members, Table):
        raise InputError(
            "`members` must be an astropy Table, a pandas DataFrame, named columns of one length, "
            f"the path of a file or a SkyCoord. This {type(members).__name__} is none of them."
        )
    return split_paired_cells(members)


def choose_table(tables: list[Table], wanted: int | str | None, subject: str) -> Table:
    """The table that `wanted` numbers or names, or else the only one that lists stars."""
    names = [
        str(next((each.meta[key] for key in ("name", "EXTNAME", "ID") if key in each.meta), ""))
        for each in tables
    ]
    entries = [f"{n}: {name or 'unnamed'} ({len(tables[n])} rows)" for n, name in enumerate(names)]
    if wanted is None:
        merits = [_merit(table) if len(tables) > 1 else () for table in tables]
        best = [index for index, merit in enumerate(merits) if merit == max(merits)]
    else:
        best = [n for n, name in enumerate(names) if wanted in (n, name, name.split("/")[-1])][:1]
    if len(best) == 1:
        return tables[best[0]]
    if not best:
        asked = "" if wanted is None else f" {wanted!r}"
        raise InputError(
            f"{subject} has no table{asked}. It holds: {'; '.join(entries) or 'none'}."
        )
    raise InputError(
        Message(
            "{} holds several tables{}: {}. Choose one by number or name, as in {}.",
            subject,
            " that could be the members"
            if merits[best[0]][0]
            else ", and none has known parallaxes",
            "; ".join(entries[index] for index in best),
            Option("table", 0, python="read_members(path, table=0)"),
        )
    )


def _merit(table: Table) -> tuple[bool, ...]:
    has = find_candidates(table)
    # A table of clusters has parallaxes and errors too, but no Gaia identifiers.
    identified = any(
        read_identifiers(table[:100], name).look_like_gaia for name in has["source_id"]
    )
    return bool(has["parallax"]), len(table) > 1, identified, bool(has["parallax_error"])


def from_data_frame(frame: Any) -> Table:
    """A DataFrame's columns, after those levels of its index that hold something of their own."""
    names = [str(name) for name in frame.columns]
    columns = [frame.iloc[:, position] for position in range(len(names))]
    for level, label in reversed(list(enumerate(frame.index.names))):
        values = frame.index.get_level_values(level).to_series()
        name = name_for_index(values.iloc[:200].tolist(), names) if label is None else str(label)
        if name is not None and name not in names:
            names, columns = [name, *names], [values, *columns]
    table = Table()
    for name, series in zip(numbered(names), columns, strict=True):
        # The usual conversion turns nullable integers into floats.
        dtype = getattr(series.dtype, "numpy_dtype", np.dtype(object))
        data = series.to_numpy(dtype, na_value=0) if dtype.kind in "iuf" else series.to_numpy()
        missing = series.isna().to_numpy()
        # FITS cannot hold objects. But in an array of text every cell is as wide as the longest,
        # and loses its trailing nulls.
        if data.dtype == object and all(
            isinstance(cell, str) and len(cell) <= 200 and not cell.endswith("\0")
            for cell in data[~missing]
        ):
            data = np.where(missing, "", data).astype(str)
        table.add_column(as_column(np.ma.array(data, mask=missing), name), rename_duplicate=True)
    return table


def as_column(array: np.ma.MaskedArray, name: str, **attributes: Any) -> Column:
    """A column that is masked only if some value is."""
    if np.ma.is_masked(array):
        return MaskedColumn(array, name, copy=False, **attributes)
    return Column(array.data, name, copy=False, **attributes)


def numbered(names: list[str]) -> list[str]:
    """Names in which namesakes are all numbered, so that none is favoured."""
    totals = Counter(names)
    return [
        f"{name}_{names[: index + 1].count(name)}" if totals[name] > 1 else name
        for index, name in enumerate(names)
    ]


def name_for_index(labels: Sequence[Any], taken: Collection[str]) -> str | None:
    """A name for row labels that have none, if they are Gaia identifiers."""
    is_gaia = are_long_identifiers([str(n) for n in labels[:200] if not is_missing(str(n))])
    return next((name for name in ("id", "star_id") if is_gaia and name not in taken), None)


def _is_coordinates(value: Any) -> bool:
    return hasattr(type(value), "transform_to")


def _from_coordinates(coordinates: Any, parallax: Any, parallax_error: Any) -> Table:
    from astropy.coordinates import SkyCoord

    coordinates = SkyCoord(coordinates)
    spherical = coordinates.icrs.reshape(-1).represent_as("spherical")
    if parallax is None and spherical.distance.unit.is_equivalent(u.pc):
        with np.errstate(divide="ignore"):
            parallax = 1000 / spherical.distance.to_value(u.pc)
    table = Table({"ra": spherical.lon.deg, "dec": spherical.lat.deg})
    for name, value in (("parallax", parallax), ("parallax_error", parallax_error)):
        if value is None:
            raise InputError(f"A SkyCoord needs `{name}=`: an angle for each star.")
        table[name] = _argument_column(value, len(table), name)
    if np.ndim(parallax) == 0 and len(table) > 1:
        raise InputError("`parallax` must have one value for each star of the SkyCoord.")
    if coordinates.obstime is not None and coordinates.obstime.isscalar:
        table["ref_epoch"] = round(float(coordinates.obstime.jyear), 2)
    return table


def _argument_column(value: Any, n_rows: int, role: str) -> Column:
    """Bare numbers get no unit, so that their size is checked like that of a table's."""
    unit, has_unit = MEASURED[role][0], getattr(value, "unit", None) is not None
    return Column(per_row(value, n_rows, unit, role), unit=unit if has_unit else None)


def coordinate_motions(table: Table, members: Any, errors: dict[str, Any]) -> dict[str, Column]:
    """The motions of `members` or of the table's own column, if either is a SkyCoord.

    `errors` are the user's arguments, by the names of the columns that they become.
    """
    errors = {name: value for name, value in errors.items() if value is not None}
    coordinates = next(filter(_is_coordinates, [members, *table.itercols()]), None)
    if coordinates is None and errors:
        raise InputError(
            f"`{min(errors)}=` goes with a SkyCoord. "
            + Message("To choose among a table's columns, pass {}.", naming(min(errors)))
        )
    motions = {}
    if (
        coordinates is not None
        and (velocity := coordinates.data.differentials.get("s")) is not None
    ):
        from astropy import coordinates as astropy

        icrs = astropy.SkyCoord(coordinates).icrs.reshape(-1)
        # A change of frame fills in zeros for what was never given, so the original decides.
        on_sky = astropy.UnitSphericalDifferential | astropy.UnitSphericalCosLatDifferential
        if not isinstance(velocity, astropy.RadialDifferential):
            rates = icrs.represent_as("spherical", "sphericalcoslat").differentials["s"]
            motions = {"pmra": rates.d_lon_coslat, "pmdec": rates.d_lat}
        if not isinstance(velocity, on_sky):
            motions["radial_velocity"] = rates.d_distance if motions else icrs.radial_velocity
    added = {name: value for name, value in motions.items() if name not in table.colnames} | errors
    return {name: _argument_column(value, len(table), name) for name, value in added.items()}


def standard_errors(table: Table, notes: list[str]) -> dict[str, Column]:
    """Standard deviations for the errors that are variances, inverse variances or an ellipse."""
    columns = {}
    for name in table.colnames:
        if (power := variance_power(name)) and table[name].ndim == 1:
            values, unit = numbers(table, name), column_unit(table, name)
            unit = unit if isinstance(unit, u.UnrecognizedUnit | None) else unit**power
            columns[name] = Column(np.where(values > 0, values, np.nan) ** power, unit=unit)
            notes.append(f"Column {name!r} holds {'inverse ' if power < 0 else ''}variances.")
    return columns | _from_ellipse(table, notes)


def _from_ellipse(table: Table, notes: list[str]) -> dict[str, Column]:
    letters = {letters_of(split_unit(name)[0]): name for name in table.colnames}
    major, minor, angle = (
        next((name for key, name in letters.items() if pattern.fullmatch(key)), None)
        for pattern in _ELLIPSE
    )
    if not (major and minor) or find_candidates(table)["pmra_error"]:
        return {}
    unit = column_unit(table, major)
    major2, minor2 = (without_placeholders(numbers(table, name)) ** 2 for name in (major, minor))
    # The major axis's position angle is east of north. Without one, the ellipse is taken as round.
    twice = np.full(len(table), np.nan) if angle is None else 2 * numbers(table, angle)
    twice = twice if angle and column_unit(table, angle) == u.rad else np.radians(twice)
    cosine, sine = np.nan_to_num([np.cos(twice), np.sin(twice)]) * (major2 - minor2) / 2
    east, north = (np.sqrt((major2 + minor2) / 2 + sign * cosine) for sign in (-1, 1))
    notes.append(f"The errors of the proper motions are from the ellipse in {major!r}, {minor!r}.")
    return {
        "pmra_error": Column(east, unit=unit),
        "pmdec_error": Column(north, unit=unit),
        "pmra_pmdec_corr": Column(sine / np.where(east * north > 0, east * north, np.nan)),
    }


def split_paired_cells(table: Table) -> Table:
    """The table with each column of cells like ``2.41 ± 0.021`` as two. It is not changed."""
    for name in table.colnames:
        if getattr(table[name], "dtype", np.dtype(int)).kind not in "USO" or table[name].ndim != 1:
            continue
        present = np.flatnonzero(~split_mask(table[name], name)[1])
        some = Table({name: table[name][present[:: max(1, len(present) // _SAMPLE_CELLS)]]})
        sample = [cell for cell in texts(some, name) if not is_missing(cell)]
        n_pairs = sum(_pair(cell) is not None for cell in sample)
        odd = next(filter(_OTHER_NOTATION.fullmatch, sample), None)
        # Some values may lack their error, but in a column of words a pair is only a remark.
        if n_pairs and n_pairs > sum(not holds_number(cell) for cell in sample):
            table = _with_pair_split(table, name)
        elif odd and "parallax" in match_name(name):
            hint = (
                f"Column {name!r} has cells like {odd!r}, which can be read in several ways. "
                "Write them as 'value ± error', or give the errors a column of their own."
            )
            table = Table(table, copy=False, meta={**table.meta, "kalkayotl_hint": hint})
    return table


def _pair(cell: str) -> tuple[str, str, str] | None:
    """The value, the error and the unit after them, if the cell is such a pair."""
    parts = PLUS_MINUS.split(cell.strip("$"))
    # In "2.41 ± 1%" the error is relative.
    if len(parts) != 2 or not parts[0] or "%" in cell:
        return None
    value, error, unit = *parts, ""
    if (found := _TRAILING_UNIT.search(error)) and is_angle_unit(found[0]):
        error, unit = error[: found.start()], found[0]
    # In "2.41 ± 0.02e-3" the power may be shared.
    shares_power = "e" not in value.lower() and re.match(r"\s*0[.,].*[eE]", error)
    is_clear = not shares_power and None not in (parse_number(value), parse_number(error))
    return (value, error, unit) if is_clear else None


def _with_pair_split(table: Table, name: str) -> Table:
    pairs = [_pair(cell) or (cell, "", "") for cell in texts(table, name)]
    values, errors, labels = zip(*pairs, strict=True)
    units = {parse_unit(label) for label in set(labels) - {""}}
    # "Plx ± error (mas)" becomes "Plx (mas)".
    bare = re.sub(rf"(?<=.){PLUS_MINUS.pattern}.*?(?=\s*[(\[].*[)\]]$|$)", "", name, count=1)
    error_name = f"{bare}_error" if bare.isalpha() else f"e_{bare}"
    if len(units) > 1 or {bare, error_name} & (set(table.colnames) - {name}):
        return table
    info, place = table[name].info, table.colnames.index(name)
    unit = units.pop() if units else info.unit
    value = as_column(typed(values), bare, unit=unit, description=info.description, meta=info.meta)
    table = Table(table, copy=False)
    table.remove_column(name)
    table.add_columns([value, as_column(typed(errors), error_name, unit=unit)], [place, place])
    return table
