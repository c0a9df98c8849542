"""The stars' results: their table, their draws and their coordinates."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Distance, SkyCoord
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked

from .._glossary import OF_STARS, described
from .._libraries import one_blas_thread
from .._typing import Floats, Integers
from ..diagram.masses import KINDS
from ..exceptions import InputError
from ..gaia.sky import unit_vectors
from ..inference.posterior.record import Posterior
from ..inference.posterior.star_motions import motion_blocks, predicted_radial_blocks
from ..members.measurements import MOTION_ARRAYS, Measurements
from .estimates import LEVEL, PROPER_MOTION, SPEED, summarize
from .tables import ResultTable, masking_nan
from .view import GroupView

#: The most star draws (stars times draws) handed out as one array: 400 MB.
MAX_STAR_DRAWS = 50_000_000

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

#: By the archive's name for each column of a motion, `SkyCoord`'s.
COORDINATE_NAMES = {"pmra": "pm_ra_cosdec", "pmdec": "pm_dec", "radial_velocity": "radial_velocity"}
_PREDICTED, _CARTESIAN = "predicted_radial_velocity", ("vx", "vy", "vz")


def stars_table(view: GroupView, statistic: str, interval: float) -> ResultTable:
    stars, posterior = view.measurements, view.posterior
    summary = view.stars(interval, with_mode=statistic == "mode")
    table = ResultTable(
        identifier_columns(stars), meta={"estimate": statistic, "interval": interval}
    )
    table["distance"] = Distance(summary[statistic], u.pc)
    table["distance_std"] = summary["std"] * u.pc
    table.update({f"distance_{end}": Distance(summary[end], u.pc) for end in ("lower", "upper")})
    if view.has_membership:
        table["membership"] = view.membership
    if "tail_probability" in summary:
        table["tail_probability"] = summary["tail_probability"]
    if "center_ra" in posterior.units:
        position = unit_vectors(stars.ra, stars.dec).T * summary[statistic] * u.pc
        table.update(dict(zip("xyz", position, strict=True)))
    if posterior.model.groups is not None:
        in_field = view.memberships.sum(axis=1) < 0.5
        table["group"] = MaskedColumn(view.memberships.argmax(axis=1), mask=in_field, fill_value=-1)
        table["group_probability"] = view.memberships.max(axis=1)
    table.update(magnitude_columns(table, stars.g_mag))
    for name, values in _motions(view, interval, statistic).items():
        # The radial velocity is left to `vx`, `vy` and `vz`, lest it pass for the observed one.
        if name != "radial_velocity":
            table[name] = masking_nan(values, PROPER_MOTION if name.startswith("pm_") else SPEED)
    if view.has_cluster:
        table["completeness"] = masking_nan(_completeness(view), "")
    if view.has_isochrones:
        table.update(_mass_columns(view, interval))
    if any(each.is_unbounded for each in view.posteriors):
        _show_as_limits(table, *view.unbounded_stars(interval))
    table.update(observed_columns(observed_values(stars)))
    meaning = {"distance": f"Distance of the star, as posterior {statistic}"}
    return described(table, OF_STARS | meaning)


def star_coordinates(view: GroupView, statistic: str) -> SkyCoord:
    stars, is_unbounded = view.measurements, view.unbounded_stars()[0]
    distance = np.where(is_unbounded, np.nan, view.stars(with_mode=statistic == "mode")[statistic])
    known = {} if is_unbounded.all() else {"distance": Distance(distance, u.pc)}
    if motions := _motions(view, LEVEL, statistic):
        known |= {n: u.Quantity(motions[n], PROPER_MOTION) for n in ("pm_ra_cosdec", "pm_dec")}
        if any(each["radial_velocity"].measured for each in view.every_group()):
            known["radial_velocity"] = u.Quantity(motions["radial_velocity"], SPEED)
    return SkyCoord(stars.ra * u.deg, stars.dec * u.deg, **known)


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


def _show_as_limits(stars: ResultTable, is_unbounded: np.ndarray, has_no_limit: np.ndarray) -> None:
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


def _completeness(view: GroupView) -> Floats:
    """For the view's group; or, where it stands for several, for each star's likeliest."""
    groups = view.every_group() if view.is_overview else [view]
    unknown = np.full(view.measurements.n_stars, np.nan)
    found = np.array([each.census.completeness if each.census else unknown for each in groups])
    return found[np.argmax([each.membership for each in groups], axis=0), np.arange(len(unknown))]


def _mass_columns(view: GroupView, interval: float) -> dict[str, Any]:
    """Masked for a field star; and, but for the kind, for one that is off its group's isochrone."""
    levels = {"mass": 0.5, "mass_lower": (1 - interval) / 2, "mass_upper": (1 + interval) / 2}
    units = dict.fromkeys(levels, "solMass") | {"binary_probability": "", "mass_ratio": ""}
    columns, kinds = np.split(np.full((len(units) + 1, view.measurements.n_stars), np.nan), [-1])
    for group in view.every_group():
        posterior, diagram = group.posterior, group.posterior.diagram
        if diagram and group["observed_mass"].measured:
            is_member, place = posterior.membership >= 0.5, posterior.fitted_index
            on = (diagram.on_isochrone >= 0.5) & is_member[diagram.index]
            values = [*map(diagram.masses, levels.values()), diagram.binary_probability]
            if diagram.kind is not None and diagram.mass_ratio is not None:
                kinds[0, place[is_member]] = diagram.kind[is_member]
                values.append(diagram.mass_ratio)
            columns[: len(values), place[diagram.index[on]]] = np.array(values)[:, on]
    found = {
        name: masking_nan(each, units[name]) for name, each in zip(units, columns, strict=True)
    }
    return found | {"kind": kind_column(kinds[0])}


def kind_column(codes: Floats) -> MaskedColumn:
    """The names of some places among the KINDS; masked for NaN."""
    names = np.array([*KINDS, ""])[np.nan_to_num(codes, nan=-1).astype(int)]
    return MaskedColumn(names, mask=np.isnan(codes), fill_value="")


def _motions(view: GroupView, interval: float, statistic: str) -> dict[str, Floats]:
    """Arrays by column, in mas/yr and km/s, with NaN for what is not measured."""
    return view.once(
        ("motions", interval, statistic),
        lambda: _summarize_motions(view, interval, statistic) if view.has_motion else {},
        is_shared=True,
    )


@one_blas_thread()
def _summarize_motions(view: GroupView, interval: float, statistic: str) -> dict[str, Floats]:
    posterior, observed, memberships = view.posterior, view.measurements.motions, view.memberships
    assert observed is not None
    # The stars of a raw field that were never fitted keep what was observed.
    columns = {key: getattr(observed, name).copy() for name, key in COORDINATE_NAMES.items()}
    ends = {name: ["std"] for name in _CARTESIAN} | {_PREDICTED: ["std", "lower", "upper"]}
    columns |= {
        label: np.full(len(memberships), np.nan)
        for name, own in ends.items()
        for label in (name, *(f"{name}_{end}" for end in own))
    }

    def fill(name: str, block: Any, draws: Floats) -> None:
        summary = summarize(draws, interval, with_mode=statistic == "mode")
        labels = {statistic: name} | {end: f"{name}_{end}" for end in ends.get(name, ())}
        for key, label in labels.items():
            columns[label][posterior.fitted_index[block]] = summary[key]

    for block, found in motion_blocks(posterior.stars):
        for name, draws in found.items():
            fill(name, block, draws)
    is_member = memberships.sum(axis=1) >= 0.5
    knows_radial = np.array([each["radial_velocity"].measured for each in view.every_group()])
    is_predicted = is_member & knows_radial[memberships.argmax(axis=1)]
    members = np.flatnonzero(is_predicted[posterior.fitted_index])
    for index, draws in predicted_radial_blocks(posterior.stars, members):
        fill(_PREDICTED, index, draws)

    has_motion = is_member | np.isfinite(observed.pmra)
    is_used = not view.kinematics.radial_velocities_are_left_out
    has_radial = is_predicted | np.isfinite(observed.radial_velocity) & is_used
    for label, column in columns.items():
        if label.startswith(("pm_", *_CARTESIAN)):
            column[~has_motion] = np.nan
        if label.startswith(_CARTESIAN):
            column[~has_radial] = np.nan
    columns["radial_velocity"][~has_radial] = observed.radial_velocity[~has_radial]
    return columns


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
    if missing := [key for key in keys if key not in positions]:
        raise InputError(
            f"No fitted star has {name} {', '.join(missing[:5])}{', ...' * (len(missing) > 5)}. "
            "fit.members lists the stars used, and fit.rejected the rows left out."
        )
    distinct, counts = np.unique(labels, return_counts=True)
    if len(shared := np.intersect1d(keys, distinct[counts > 1])):
        raise InputError(f"Several stars have {name} {shared[0]}. Choose among them by row=.")
    return np.array([positions[key] for key in keys], dtype=np.int64).reshape(wanted.shape)
