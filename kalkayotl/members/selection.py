"""How a list was cut: as the user declares, as its query records, or as its stars show.

They may show sharp edges, or a soft window in parallax, whose centre and width are then fitted.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Self

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy.special import log_ndtr, ndtri

from .._messages import Message, Option, Phrase
from .._typing import Floats, Integers
from ..exceptions import InputError
from ..gaia.sky import separation, unit_vectors
from .columns import column_ucd
from .measurements import Measurements

#: The values that a list may have been cut in.
CUT_UNITS = {"parallax": u.mas, "pmra": u.mas / u.yr, "pmdec": u.mas / u.yr}
# Default limits of astroquery, the Gaia archive and VizieR's forms.
_ROW_LIMITS = (50, 2000, 9999, 50_000, 99_999, 999_999, 3_000_000)
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# A whole condition, and no part of a product or a ratio such as "parallax > 5 * parallax_error".
_CONDITION = re.compile(
    r"\b(?:where|and)[\s(]+(?:\w+\.)?(?P<name>parallax|pmra|pmdec|phot_g_mean_mag)\s*"
    rf"(?:(?:>=?|(?P<between>between))\s*(?P<low>{_NUMBER}))?"
    rf"(?:(?(between)\s+and|<=?)\s*(?P<high>{_NUMBER}))?(?<=[\d.])(?=[\s)]*(?:$|;|and\b|order\b))"
)
#: How unlikely an edge must be without a cut, in the main test and in the one that supports it.
_CHANCE, _SUPPORTING_CHANCE = 1e-5, 0.01
#: In standard deviations. Closer values may be ties from rounding.
_RESOLUTION = 0.03
#: In log likelihood. Two idle parameters gain more in 3% of lists.
_LEAST_WINDOW_GAIN = 3.5
#: In mag. A table that ends further above its query's limit in G has been cut again since.
_NEAR_LIMIT = 0.1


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
            if name in CUT_UNITS
            and name not in self.limits
            and np.isfinite(values[name]).any()
            and not ((values[name] < low) | (values[name] > high)).any()
        }
        if added:
            notes.append(f"The query kept only {describe_limits(added)}. Fits allow for that cut.")
        return self._replace(limits=self.limits | added)

    def tests(
        self, values: Mapping[str, Any], rows: Integers
    ) -> Iterator[tuple[str, np.ndarray, bool]]:
        """Each reason to reject some `rows`, where it holds, and whether the user asked for it.

        The `values` are those of every input row.
        """
        if self.min_membership is not None:
            membership = values["membership"][rows]
            yield "no membership probability", np.isnan(membership), False
            # The margin keeps a single-precision 0.7 at or above 0.7.
            below = membership < self.min_membership * (1 - 1e-7)
            yield f"membership below {self.min_membership:g}", below, True
        for name, (low, high) in self.limits.items():
            own = values[name][rows]
            yield f"no {name} to compare with its range", np.isnan(own), False
            reason = f"{name} outside {low:g} to {high:g} {_unit_text(name)}"
            yield reason, (own < low) | (own > high), True
        if self.cone is not None:
            stars = unit_vectors(values["ra"][rows], values["dec"][rows])
            is_outside = separation(stars, unit_vectors(*self.cone[:2])) > self.cone[2]
            yield f"outside the cone of radius {self.cone[2]:g} deg", is_outside, True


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
    """The limits on the parallax, the proper motion and G in the query that the table records."""
    query = next((str(v) for k, v in table.meta.items() if str(k).lower() == "query"), "").lower()
    limits: dict[str, tuple[float, float]] = {}
    for cut in _CONDITION.finditer(query):
        low, high = limits.get(cut["name"], (-np.inf, np.inf))
        limits[cut["name"]] = (
            max(low, float(cut["low"] or "-inf")),
            min(high, float(cut["high"] or "inf")),
        )
    return {} if re.search(r"\bor\b", query) else limits


def recorded_faint_limit(table: Table, g_mag: Floats | None) -> float | None:
    """The limit in G of the table's query, if its stars still end there."""
    limit = _query_limits(table).get("phot_g_mean_mag", (-np.inf, np.inf))[1]
    faintest = np.nanmax(g_mag, initial=-np.inf) if g_mag is not None else -np.inf
    return limit if -1e-4 < limit - faintest < _NEAR_LIMIT else None


def with_plain_cuts(measurements: Measurements, declared: set[str]) -> Measurements:
    """Add the cuts that the stars plainly show, in the values that are not `declared`."""
    parallax, error = measurements.parallax, measurements.formal_error
    changes: dict[str, Any] = {}
    for name in ("parallax", "pmra", "pmdec") if measurements.motions else ("parallax",):
        values = (parallax, error) if name == "parallax" else (getattr(measurements.motions, name),)
        if name not in declared and np.isfinite(ends := sharp_edges(*values)).any():
            changes[f"{name}_range"] = ends
    if "parallax" not in declared:
        # A cut in parallax leaves an edge in this ratio too, among the least precise stars.
        ratio, lowest = parallax / error, changes.get("parallax_range", (-np.inf,))[0]
        ratio = ratio[ratio.min() * error > lowest]
        if (least := sharp_edges(ratio, np.ones(len(ratio)))[0]) > 0:
            changes["min_parallax_over_error"] = least
    if not changes:
        return measurements
    cut = replace(measurements, **changes)
    seen = {name: ends for name, ends in cut.limits.items() if name not in measurements.limits}
    note = f"The list has plainly been cut to {describe_limits(seen)}. Fits allow for that cut."
    notes = [*measurements.provenance.get("notes", ()), note]
    return replace(cut, provenance=cut.provenance | {"notes": notes})


def without_plain_cuts(measurements: Measurements) -> Measurements:
    """The same stars, with only those cuts in parallax that were declared."""
    if measurements.parallax_cut_is_stated:
        return measurements
    return replace(measurements, parallax_range=None, min_parallax_over_error=None)


def may_have_window(measurements: Measurements) -> bool:
    """Whether the least precise quarter of the stars scatter clearly less than their errors.

    A window with inflated errors can also imitate a depth or a second group, which fail this test.
    """
    error = measurements.parallax_error
    poor = np.argsort(-error, kind="stable")[: len(error) // 4]
    if measurements.parallax_cut_is_stated or len(poor) < 2:
        return False
    parallax, weights = measurements.corrected_parallax[poor], error[poor] ** -2
    count = len(poor) - 1
    ratio = weights @ (parallax - np.average(parallax, weights=weights)) ** 2 / count
    return bool(0 < ratio < 1 and count / 2 * (ratio - 1 - np.log(ratio)) > _LEAST_WINDOW_GAIN)


def prefers_window(gain: float, lead: float) -> bool:
    """Whether a soft window stands for a list's selection in parallax, in place of any plain cut.

    The logs `gain` and `lead` say how much better it does than no selection, and than that cut. An
    edge is dearer to fit, so it must be as unlikely under the window as it had to be without one.
    """
    return bool(gain > _LEAST_WINDOW_GAIN and lead > np.log(_CHANCE))


def sharp_edges(values: Floats, errors: Floats | None = None) -> tuple[float, float]:
    """The lowest and the highest value where these are plainly cuts, and else infinite.

    Without a cut, values thin out towards their extremes no faster than a normal distribution does.
    An edge must be sharper than any ``errors`` allow, since a cluster may have an edge of its own.
    """
    known = np.isfinite(values)
    values, errors = values[known], None if errors is None else errors[known]
    if len(values) < 8 or (width := np.ptp(np.quantile(values, [0.16, 0.84])) / 2) == 0:
        return -np.inf, np.inf
    extreme = -float(ndtri(1 / (len(values) + 1)))

    def is_cut(gaps: Floats) -> bool:
        # With two groups the overall width is too large, so the tail's own width is estimated.
        tail_width = max(np.quantile(gaps, 0.25) / (extreme + ndtri(0.25)), _RESOLUTION * width)
        main, supporting = (width, tail_width) if errors is None else (errors, width)
        return (
            _chance(gaps / main, extreme) < _CHANCE
            and _chance(gaps / supporting, extreme) < _SUPPORTING_CHANCE
        )

    low, high = float(values.min()), float(values.max())
    return low if is_cut(values - low) else -np.inf, high if is_cut(high - values) else np.inf


def _chance(gaps: Floats, extreme: float) -> float:
    """The probability that an uncut normal sample crowds this closely against its extreme."""
    gaps = np.clip(np.sort(gaps)[1 : len(gaps) // 2], _RESOLUTION, extreme)
    falls_short = -np.expm1(log_ndtr(-extreme) - log_ndtr(gaps - extreme))
    return float(np.exp(np.min(np.arange(1, len(gaps) + 1) * np.log(falls_short))))
