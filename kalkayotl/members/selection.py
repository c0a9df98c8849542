"""Which rows are used and why the others are not, and how a query cut the list."""

import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Self

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._messages import Message, Option, Phrase
from .._typing import Floats, Integers
from ..exceptions import InputError
from ..gaia.sky import separation, unit_vectors
from .columns import column_ucd
from .identifiers import SMALLEST_GAIA_ID
from .values import SAME_STAR

#: The values that a list may have been cut in.
CUT_UNITS = {"parallax": u.mas, "pmra": u.mas / u.yr, "pmdec": u.mas / u.yr}
# Default limits of astroquery, the Gaia archive and VizieR's forms.
_ROW_LIMITS = (50, 2000, 9999, 50_000, 99_999, 999_999, 3_000_000)
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# A whole condition, and no part of a product or a ratio such as "parallax > 5 * parallax_error".
_CONDITION = re.compile(
    r"\b(?:where|and)[\s(]+(?:\w+\.)?(?P<name>parallax|pmra|pmdec)\s*"
    rf"(?:(?:>=?|(?P<between>between))\s*(?P<low>{_NUMBER}))?"
    rf"(?:(?(between)\s+and|<=?)\s*(?P<high>{_NUMBER}))?(?<=[\d.])(?=[\s)]*(?:$|;|and\b|order\b))"
)


class Rejections:
    """The first reason found against each of a set of rows."""

    def __init__(self, n_rows: int) -> None:
        self.kept = np.ones(n_rows, bool)
        self.reasons = np.full(n_rows, "", dtype=object)
        #: Counts by kind of the rows that the user did not ask to drop.
        self.faults: Counter[str] = Counter()

    def add(
        self, where: np.ndarray, kind: str, reasons: Any = None, *, requested: bool = False
    ) -> None:
        """Reject some rows. Their reason is its `kind`, unless each row has one in `reasons`."""
        new = where & self.kept
        self.kept &= ~new
        self.reasons[new] = kind if reasons is None else reasons[new]
        if new.any() and not requested:
            self.faults[kind] += int(new.sum())


class Cuts(NamedTuple):
    """How the list was selected: a probability, limits on its astrometry, and a cone in degrees."""

    min_membership: float | None
    #: By the names in `CUT_UNITS`, and in those units.
    limits: dict[str, tuple[float, float]]
    cone: tuple[float, float, float] | None

    @classmethod
    def from_arguments(cls, min_membership: Any, cone: Any, **ranges: Any) -> Self:
        checked = {
            name: checked_limits(ranges[name], unit, f"{name}_range")
            for name, unit in CUT_UNITS.items()
        }
        return cls(
            None if min_membership is None else _probability(min_membership),
            {name: limits for name, limits in checked.items() if limits},
            None if cone is None else checked_cone(cone, Message("{cone}")),
        )

    def with_recorded(self, table: Table, values: Mapping[str, Any], notes: list[str]) -> Self:
        """Add the limits of the table's query, unless its stars' `values` have changed since."""
        added = {
            name: (low, high)
            for name, (low, high) in _query_limits(table).items()
            if name not in self.limits
            and np.isfinite(values[name]).any()
            and not ((values[name] < low) | (values[name] > high)).any()
        }
        if added:
            notes.append(f"The query kept only {describe_limits(added)}. Fits allow for that cut.")
        return self._replace(limits=self.limits | added)

    def apply(self, rejections: Rejections, values: Mapping[str, Any], rows: Integers) -> None:
        """Reject those `rows` that are outside the cuts. The `values` are of every input row."""
        if self.min_membership is not None:
            membership = values["membership"][rows]
            rejections.add(np.isnan(membership), "no membership probability")
            # The margin keeps a single-precision 0.7 at or above 0.7.
            below = membership < self.min_membership * (1 - 1e-7)
            rejections.add(below, f"membership below {self.min_membership:g}", requested=True)
        for name, (low, high) in self.limits.items():
            own = values[name][rows]
            rejections.add(np.isnan(own), f"no {name} to compare with its range")
            reason = f"{name} outside {low:g} to {high:g} {_unit_text(name)}"
            rejections.add((own < low) | (own > high), reason, requested=True)
        if self.cone is not None:
            stars = unit_vectors(values["ra"][rows], values["dec"][rows])
            is_outside = separation(stars, unit_vectors(*self.cone[:2])) > self.cone[2]
            reason = f"outside the cone of radius {self.cone[2]:g} deg"
            rejections.add(is_outside, reason, requested=True)


def describe_limits(limits: Mapping[str, tuple[float, float]]) -> str:
    """A phrase such as "parallax from 1 to 2 mas and pmra below 5 mas/yr"."""
    phrases = []
    for name, (low, high) in limits.items():
        side = f"below {high:g}" if np.isinf(low) else f"above {low:g}"
        span = side if np.isinf(high - low) else f"from {low:g} to {high:g}"
        phrases.append(f"{name} {span} {_unit_text(name)}".rstrip())
    return " and ".join(phrases)


def _unit_text(name: str) -> str:
    return str(CUT_UNITS.get(name, "")).replace(" ", "")


def _probability(value: Any) -> float:
    with suppress(TypeError, ValueError):
        if 0 <= (probability := float(u.Quantity(value).to_value(u.one))) <= 1:
            return probability
    raise InputError(
        Message("{min_membership} must be a probability from 0 to 1, not {!r}.", value)
    )


def checked_limits(value: Any, unit: u.UnitBase, argument: str) -> tuple[float, float] | None:
    """A pair of limits in `unit`, infinite where open; None if there are none."""
    if value is None:
        return None
    with suppress(TypeError, ValueError):
        low, high = (
            default if limit is None else float(u.Quantity(limit, unit).value)
            for limit, default in zip(value, (-np.inf, np.inf), strict=True)
        )
        if low < high and not isinstance(value, str):
            return None if np.isinf(low) and np.isinf(high) else (low, high)
    form = Phrase(
        f"as quantities or in {unit}, with None for an open side; got {value!r}",
        f"in {unit}, with none for an open side",
    )
    raise InputError(Message("{} must be (low, high) with low < high, {}.", Option(argument), form))


def checked_cone(value: Any, subject: str) -> tuple[float, float, float]:
    """The ICRS centre and the radius of a cone, in degrees. `subject` names it in a refusal."""
    with suppress(AttributeError, TypeError, ValueError):
        centre, radius = value
        direction = centre.icrs.represent_as("unitspherical")
        cone = (direction.lon.deg.item(), direction.lat.deg.item(), radius.to_value(u.deg))
        if np.isfinite(cone).all() and 0 < cone[2] <= 180:
            return float(cone[0]), float(cone[1]), float(cone[2])
    raise InputError(
        Message(
            "{} must be {} and a positive angle of at most 180°{}.",
            subject,
            Phrase("one SkyCoord", "a position"),
            Phrase(", as in (SkyCoord(56.6, 24.1, unit='deg'), 2 * u.deg)"),
        )
    )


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
        others = later[(source_id.data[later] < SMALLEST_GAIA_ID) & apart & (own != first)[:, 2]]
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


def truncation_mark(table: Table, parallax: Floats, has_gaia_ids: bool) -> str | None:
    """Why the table looks like a download that a row limit cut short."""
    meta = {str(key).lower(): str(value) for key, value in table.meta.items()}
    if meta.get("query_status", "").upper() == "OVERFLOW":
        return "the server marked it as truncated (OVERFLOW)"
    if meta.get("n_found") == str(len(table)):
        return None
    limits = re.findall(r"(?:\bselect\s+top\s+|-out\.max[=:])(\d+)", " ".join(meta.values()), re.I)
    if str(len(table)) in limits:
        return f"its query asked for at most {len(table)} rows, and that is how many it has"
    archive_columns = {"solution_id", "dist", "_r", "recno", "RA_ICRS", "SOURCE_ID", "DESIGNATION"}
    if len(table) in _ROW_LIMITS and (
        np.isnan(parallax).mean() > 0.05
        # A list of members may well have 50 stars, but hardly a round number of thousands.
        or (has_gaia_ids and len(table) > _ROW_LIMITS[0])
        or archive_columns & set(table.colnames)
        or any(column_ucd(table, name) for name in table.colnames)
    ):
        return f"it has exactly {len(table)} rows, a usual limit of archive queries"
    return None


def _query_limits(table: Table) -> dict[str, tuple[float, float]]:
    """The limits on the parallax and the proper motion in the query that the table records."""
    query = next((str(v) for k, v in table.meta.items() if str(k).lower() == "query"), "").lower()
    limits: dict[str, tuple[float, float]] = {}
    for cut in _CONDITION.finditer(query):
        low, high = limits.get(cut["name"], (-np.inf, np.inf))
        limits[cut["name"]] = (
            max(low, float(cut["low"] or "-inf")),
            min(high, float(cut["high"] or "inf")),
        )
    return {} if re.search(r"\bor\b", query) else limits
