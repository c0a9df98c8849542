"""The parallax zero point of every input row."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from .._typing import Floats, Integers
from ..exceptions import InputError
from ..gaia.releases import DR2, Release
from ..gaia.zero_point import ecliptic_latitude
from ..gaia.zero_point_estimate import COMMON_ERROR, Basis, common_error, estimate_zero_point
from .applied_zero_point import Correction, is_our_own_table, is_simulated
from .astrometry import Astrometry
from .columns import Columns
from .corrections import (
    AppliedValues,
    caution_unless_dr3,
    is_auto,
    recipe_input,
    solution_codes,
    wavenumbers,
)
from .photometry import Photometry
from .readings import REMEDY
from .values import numbers_in, per_row, texts

_INPUTS = "phot_g_mean_mag and nu_eff_used_in_astrometry or pseudocolour"
#: DR2's -0.029 mas is the quasars'. Schönrich, McMillan & Eyer 2019 find -0.054 for bright stars.
_DR2_DOUBT = 0.025
_ESTIMATED_FROM = {
    Basis.G_AND_COLOUR: "G and colour",
    Basis.G_ALONE: "G",
    Basis.PARALLAX_ERROR: "the parallax error",
    Basis.SIMILAR_STARS: "stars of like precision",
}
_STARS_IN_BIN, _MOST_BINS = 50, 20
#: In mas: the least error of a bias that is taken from other stars; and the error where none of
#: them is from the same pipeline, which is the size of the earlier releases' whole zero point.
_LEAST_ERROR, _UNCALIBRATED = 0.004, 0.05


@dataclass(frozen=True, kw_only=True)
class PerStar(AppliedValues):
    """Published values, of which some may be estimates."""

    #: What each row's value was computed from.
    basis: Integers
    #: The error of each estimate, which all the estimates share.
    errors: Floats


def summarise(choice: AppliedValues, rows: Integers, parallax_error: Floats) -> tuple[str, float]:
    """A phrase for the zero points of some rows, and the error in mas that they share."""
    if not isinstance(choice, PerStar) or not (basis := choice.basis[rows]).any():
        return choice.phrase, 0.0
    error = common_error(choice.errors[rows], parallax_error)
    counts = {words: int((basis == each).sum()) for each, words in _ESTIMATED_FROM.items()}
    sources = " and ".join(f"from {words} for {count}" for words, count in counts.items() if count)
    shared = f" to ±{error:.2g} mas" if error >= 1e-4 else ""
    return f"{choice.phrase}, estimated{shared} {sources} of {len(rows)} stars", error


def choose_zero_point(
    columns: Columns,
    requested: Any,
    release: Release,
    stars: Astrometry,
    photometry: Photometry,
    correction: Correction | None,
    cautions: list[str],
) -> AppliedValues:
    table = columns.table
    if not is_auto(requested):
        if says_raw(requested):
            choice = _of_release(columns, release, stars, photometry, cautions)
        elif isinstance(requested, str) and requested.strip().lower() == "lindegren2021":
            choice = _lindegren_on_request(columns, stars, photometry)
            caution_unless_dr3("zero point", "lindegren2021", release, cautions)
        else:
            choice = _requested_zero_point(columns, requested)
        if correction and correction.certain and np.nan_to_num(choice.values).any():
            cautions.append(
                "Subtracting the requested zero point, although the parallaxes seem to be "
                f"corrected already: {correction.reason}."
            )
        return choice
    if correction and correction.certain:
        cautions.append(
            f"The parallaxes are already corrected for the zero point ({correction.reason}), so "
            "none is subtracted. Pass `zero_point=0` to confirm this, or another value to apply."
        )
        return AppliedValues(np.zeros(len(table)), "none (the parallaxes are already corrected)")
    if is_our_own_table(table):
        return _requested_zero_point(columns, "zero_point")
    if correction:
        cautions.append(f"The parallaxes may be corrected already: {correction.reason}. {REMEDY}")
    return _of_release(columns, release, stars, photometry, cautions)


def says_raw(requested: Any) -> bool:
    return isinstance(requested, str) and requested.strip().lower() == "raw"


def _of_release(
    columns: Columns,
    release: Release,
    stars: Astrometry,
    photometry: Photometry,
    cautions: list[str],
) -> AppliedValues:
    table = columns.table
    if release.zero_point is None:
        return _unconfirmed_zero_point(columns, release, stars, cautions)
    values = np.full(len(table), release.zero_point)
    phrase = f"{release.zero_point:g} mas, the global value of {release.label}"
    if release is DR2:
        return AppliedValues(
            values, phrase, "lindegren2018", 0.0 if is_simulated(table) else _DR2_DOUBT
        )
    if is_simulated(table) and not _has_colours(columns):
        return AppliedValues(values, f"{phrase} (the table is simulated)", "lindegren2021")
    return _lindegren(columns, stars, photometry)


def _requested_zero_point(columns: Columns, requested: Any) -> AppliedValues:
    table = columns.table
    if isinstance(requested, str) and requested in table.colnames:
        values = numbers_in(table, requested, u.mas, "a zero point")
        phrase = f"per star, from column {requested!r}"
    elif requested is None or isinstance(requested, str | bool):
        raise InputError(
            f"Unknown zero_point {requested!r}. Use 'auto', 'raw', 'lindegren2021', the name of a "
            "column, an angle such as -0.017 * u.mas, or 0 for none."
        )
    else:
        values = per_row(requested, len(table), u.mas, "zero_point")
        phrase = "per star, as given" if np.ndim(requested) else f"{values[0]:g} mas, as given"
    known = values[np.isfinite(values)]
    if not len(known):
        raise InputError("`zero_point` must be finite; use 0 for none.")
    if np.median(np.abs(known)) > 1 and getattr(requested, "unit", None) is None:
        raise InputError(
            f"A zero point of {np.median(known):g} mas is far beyond Gaia's. If it is in µas, "
            "attach the unit, as in -17 * u.uas."
        )
    return AppliedValues(values, phrase)


def _unconfirmed_zero_point(
    columns: Columns, release: Release, stars: Astrometry, cautions: list[str]
) -> AppliedValues:
    name = columns.optional("tentative_parallax_bias")
    if name is None:
        cautions.append(
            f"No zero point is known for {release.label}, and the table has no "
            "'tentative_parallax_bias', so none is subtracted. Pass `zero_point=` to choose one."
        )
        return AppliedValues(np.zeros(len(columns.table)), f"none (unknown for {release.label})")
    cautions.append(
        f"Subtracting column {name!r} as the zero point. It comes from the draft data model of "
        f"{release.label} and is unconfirmed: check its meaning and sign, or pass `zero_point=`."
    )
    values = numbers_in(columns.table, name, u.mas, "a zero point")
    is_lacking, errors = ~np.isfinite(values), np.zeros(len(values))
    if is_lacking.all():
        return AppliedValues(np.zeros(len(values)), f"none (column {name!r} is empty)")
    # DR4 mixes the solutions of several pipelines, and each has a bias of its own.
    origin = columns.optional("astrometry_origin")
    pipelines = np.array(texts(columns.table, origin)) if origin else np.zeros(len(values))
    filled = values.copy()
    for pipeline in np.unique(pipelines[is_lacking]):
        gaps, known = (is_lacking & (pipelines == pipeline)), ~is_lacking & (pipelines == pipeline)
        errors[gaps] = max(np.std(values[known]), _LEAST_ERROR) if known.any() else _UNCALIBRATED
        known = known if known.any() else ~is_lacking
        filled[gaps] = _typical(values[known], *(stars.parallax_error[i] for i in (known, gaps)))
    phrase = f"per star, from column {name!r} (unconfirmed)"
    return PerStar(filled, phrase, basis=is_lacking * Basis.SIMILAR_STARS, errors=errors)


def _typical(values: Floats, parallax_error: Floats, wanted: Floats) -> Floats:
    """The median of the values of the stars whose errors are about those that are `wanted`."""
    order = np.argsort(parallax_error, kind="stable")
    bins = np.array_split(order, min(len(order) // _STARS_IN_BIN + 1, _MOST_BINS))
    place = np.searchsorted([parallax_error[each[0]] for each in bins[1:]], wanted, side="right")
    return np.array([np.median(values[each]) for each in bins])[place]


def _has_colours(columns: Columns) -> bool:
    """Whether any row has the colour that its own zero point depends on."""
    return any(
        np.isfinite(columns.values(name)).any()
        for role in ("nu_eff_used_in_astrometry", "pseudocolour")
        for name in columns.candidates[role]
    )


def _lindegren_on_request(
    columns: Columns, stars: Astrometry, photometry: Photometry
) -> AppliedValues:
    has = columns.candidates
    if not has["phot_g_mean_mag"] or not (has["nu_eff_used_in_astrometry"] or has["pseudocolour"]):
        raise InputError(
            f"zero_point='lindegren2021' needs the columns {_INPUTS}. Name them with `columns=`, "
            "fetch them with `kalkayotl.query.by_source_id`, or leave `zero_point` out for an "
            "estimate."
        )
    return _lindegren(columns, stars, photometry)


def _lindegren(columns: Columns, stars: Astrometry, photometry: Photometry) -> AppliedValues:
    unknown = np.full(len(columns.table), np.nan)
    latitude = recipe_input(columns, "ecl_lat", u.deg)
    latitude = np.where(np.abs(latitude) <= 90, latitude, ecliptic_latitude(stars.ra, stars.dec))
    values, basis = estimate_zero_point(
        parallax=stars.parallax,
        parallax_error=stars.parallax_error,
        ecl_lat=latitude,
        g_mag=unknown if photometry.g_mag is None else photometry.g_mag,
        bp_rp=unknown if photometry.bp_rp is None else photometry.bp_rp,
        nu_eff=wavenumbers(columns, "nu_eff_used_in_astrometry"),
        pseudocolour=wavenumbers(columns, "pseudocolour"),
        solved=solution_codes(columns),
    )
    phrase, paper = "per star (lindegren2021)", "lindegren2021_zero_point"
    return PerStar(values, phrase, paper, basis=basis, errors=COMMON_ERROR[basis])
