"""Per-star results, computed block by block so that memory stays bounded."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Distance
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked

from .._typing import Floats, Integers
from ..exceptions import InputError
from ..gaia.sky import unit_vectors
from ..inference.posterior.record import Posterior
from ..members.measurements import MOTION_ARRAYS, Measurements
from .kinematics import PROPER_MOTION, SPEED, has_motion
from .parameters import masking_nan
from .star_motions import summarize_motions
from .statistics import summarize
from .tables import ResultTable

#: The most star draws (stars times draws) handed out as one array: 400 MB.
MAX_STAR_DRAWS = 50_000_000
DEFAULT_INTERVAL = 0.95
#: The probabilities that some models give for each star.
CHANCES = ("membership", "tail_probability")

_ASTROMETRY = {"ra": "deg", "dec": "deg", "parallax": "mas", "parallax_error": "mas"}
OBSERVED_UNITS = {
    **_ASTROMETRY,
    **dict.fromkeys(("pmra", "pmra_error", "pmdec", "pmdec_error"), PROPER_MOTION),
    **dict.fromkeys(("radial_velocity", "radial_velocity_error"), SPEED),
    **dict.fromkeys(("phot_g_mean_mag", "bp_rp"), "mag"),
}

_NEED_A_DISTANCE = (
    "distance", "distance_std", "distance_upper", "x", "y", "z", "vx", "vy", "vz",
    "vx_std", "vy_std", "vz_std",
    "distance_modulus", "absolute_magnitude", "absolute_magnitude_lower",
)  # fmt: skip
_LIMITS = ("distance_lower", "absolute_magnitude_upper")

StarSummary = dict[str, Floats]


class StarSummaries:
    """Remembers the summaries of a fit's stars, which all its groups share."""

    def __init__(self, measurements: Measurements, posteriors: Sequence[Posterior]) -> None:
        self._measurements, self._posteriors = measurements, posteriors
        #: By interval. Here ``membership`` has a column for each group of the model.
        self.known: dict[float, StarSummary] = {}
        self._motions: dict[tuple[float, str], dict[str, Floats]] = {}

    def of_all(self, interval: float = DEFAULT_INTERVAL, statistic: str = "median") -> StarSummary:
        """Arrays in pc by statistic, ``statistic`` among them, and the stars' chances."""
        if statistic not in self.known.get(interval, {}):
            self.known[interval] = self._compute(interval, with_mode=statistic == "mode")
        return self.known[interval]

    def of_group(
        self, group: int, interval: float = DEFAULT_INTERVAL, statistic: str = "median"
    ) -> StarSummary:
        """The same, with the membership of one group."""
        summary = self.of_all(interval, statistic)
        return summary | {name: summary[name][:, group] for name in summary.keys() & {"membership"}}

    @property
    def memberships(self) -> Floats:
        """Shape (stars, groups), in the model's order."""
        if len(self._posteriors[0].stars.model.populations) == 1:
            return np.ones((self._measurements.n_stars, 1))
        return (next(iter(self.known.values()), None) or self.of_all())["membership"]

    def motions(self, interval: float, statistic: str) -> dict[str, Floats]:
        """Empty for a fit without velocities."""
        if has_motion(self._posteriors[0]) and (interval, statistic) not in self._motions:
            given = self._measurements, self._posteriors, self.memberships
            self._motions[interval, statistic] = summarize_motions(*given, interval, statistic)
        return self._motions.get((interval, statistic), {})

    def _compute(self, interval: float, *, with_mode: bool) -> StarSummary:
        stars = self._posteriors[0].all_stars
        summary: StarSummary = {}
        for block, distances, chances in stars.blocks():
            part = summarize(np.asarray(distances, dtype=float), interval, with_mode=with_mode)
            for name, values in (part | chances).items():
                summary.setdefault(name, np.empty((stars.n_stars, *values.shape[1:])))[block] = (
                    values
                )
        return summary


def group_columns(memberships: Floats) -> dict[str, Any]:
    """From each star's probabilities of the groups, in their final order."""
    in_field = memberships.sum(axis=1) < 0.5
    return {
        "group": MaskedColumn(memberships.argmax(axis=1), mask=in_field, fill_value=-1),
        "group_probability": memberships.max(axis=1),
    }


def identifier_columns(measurements: Measurements) -> dict[str, Any]:
    source_id = measurements.source_id
    return {
        "source_id": source_id if np.ma.is_masked(source_id) else np.ma.getdata(source_id),
        "row": measurements.row,
    }


def observed_values(measurements: Measurements) -> dict[str, Floats]:
    """By column, what was measured of each star; a column without any value is left out."""
    found = {name: getattr(measurements, name) for name in _ASTROMETRY}
    if (motions := measurements.motions) is not None:
        found |= {name: getattr(motions, name) for name in OBSERVED_UNITS if name in MOTION_ARRAYS}
    found |= {"phot_g_mean_mag": measurements.g_mag, "bp_rp": measurements.bp_rp}
    return {
        name: values
        for name, values in found.items()
        if values is not None and np.isfinite(values).any()
    }


def observed_columns(values: dict[str, Floats]) -> dict[str, Any]:
    return {
        name: masking_nan(values[name], unit)
        for name, unit in OBSERVED_UNITS.items()
        if name in values
    }


def stars_table(
    measurements: Measurements, summary: StarSummary, statistic: str, *, cartesian: bool
) -> ResultTable:
    table = ResultTable(identifier_columns(measurements))
    table["distance"] = Distance(summary[statistic], u.pc)
    table["distance_std"] = summary["std"] * u.pc
    table["distance_lower"] = Distance(summary["lower"], u.pc)
    table["distance_upper"] = Distance(summary["upper"], u.pc)
    for name in CHANCES:
        if name in summary:
            table[name] = summary[name]
    if cartesian:
        directions = unit_vectors(measurements.ra, measurements.dec)
        for axis, component in zip("xyz", directions.T, strict=True):
            table[axis] = component * summary[statistic] * u.pc
    return table


def show_as_limits(stars: ResultTable, is_unbounded: np.ndarray, has_no_limit: np.ndarray) -> None:
    """Mask whatever these stars' lower limits do not give, and flag those that have one."""
    masks = dict.fromkeys(_NEED_A_DISTANCE, is_unbounded) | dict.fromkeys(_LIMITS, has_no_limit)
    for name, mask in masks.items():
        if name in stars.colnames and mask.any():
            column = Masked(stars[name])
            values = np.where(column.mask | mask, np.nan, column.unmasked.value)
            stars[name] = masking_nan(values, str(column.unit))
    stars["distance_is_lower_limit"] = is_unbounded & ~has_no_limit


def magnitude_columns(stars: ResultTable, g_mag: Floats | None) -> dict[str, Any]:
    """What follows from a table's distances. The absolute G has no extinction taken out."""
    modulus, near, far = (
        5 * np.log10(stars[f"distance{end}"].to_value(u.pc) / 10)
        for end in ("", "_lower", "_upper")
    )
    columns = {"distance_modulus": modulus}
    if g_mag is not None:
        ends = {"": modulus, "_lower": far, "_upper": near}
        columns |= {f"absolute_magnitude{end}": g_mag - each for end, each in ends.items()}
    return {name: masking_nan(values, "mag") for name, values in columns.items()}


def motion_columns(motions: dict[str, Floats]) -> dict[str, Any]:
    # The radial velocity is left to `vx`, `vy` and `vz`, lest it pass for the observed one.
    return {
        name: masking_nan(values, PROPER_MOTION if name.startswith("pm_") else SPEED)
        for name, values in motions.items()
        if name != "radial_velocity"
    }


def star_draws(posterior: Posterior, index: Integers) -> Distance:
    n_draws = posterior.stars.n_draws
    if len(index) * n_draws > MAX_STAR_DRAWS:
        raise InputError(
            f"{len(index):,} stars by {n_draws:,} draws would take "
            f"{len(index) * n_draws * 8 / 1e9:.1f} GB; the limit is {MAX_STAR_DRAWS:,} values. Use "
            "fit.stars() for summaries, or fit.star_samples_for(row=...) for up to "
            f"{MAX_STAR_DRAWS // n_draws:,} chosen stars at a time."
        )
    draws = np.empty((len(index), n_draws))
    block = max(1, 2_000_000 // n_draws)
    for start in range(0, len(index), block):
        draws[start : start + block] = posterior.all_stars.distances(index[start : start + block])
    return Distance(draws, u.pc, copy=False)


def find_stars(measurements: Measurements, *, source_id: Any = None, row: Any = None) -> Integers:
    """Positions among the fitted stars, with the shape of whichever argument is given."""
    if (source_id is None) == (row is None):
        raise InputError("Choose the stars with either source_id= or row=.")
    name, wanted = ("row", row) if source_id is None else ("source_id", source_id)
    if np.ma.is_masked(wanted):
        raise InputError(f"Some of the given {name} values are masked. Choose these stars by row=.")
    wanted = np.asarray(wanted)
    if wanted.size and wanted.dtype.kind not in "iuUSO":
        raise InputError(
            f"{name} must be integers{' or text' if name == 'source_id' else ''}, not "
            f"{wanted.dtype}: take the values from fit.members[{name!r}]."
        )
    known = np.ma.asarray(getattr(measurements, name))
    present = np.flatnonzero(~np.ma.getmaskarray(known))
    labels = known.data[present].astype(str)
    positions = dict(zip(labels, present, strict=True))
    keys = wanted.astype(str).ravel()
    missing = [key for key in keys if key not in positions]
    if missing:
        raise InputError(
            f"No fitted star has {name} {', '.join(missing[:5])}{', ...' * (len(missing) > 5)}. "
            "fit.members lists the stars used, and fit.rejected the rows left out."
        )
    distinct, counts = np.unique(labels, return_counts=True)
    if len(shared := np.intersect1d(keys, distinct[counts > 1])):
        raise InputError(f"Several stars have {name} {shared[0]}. Choose among them by row=.")
    return np.array([positions[key] for key in keys], dtype=np.int64).reshape(wanted.shape)
