"""The release, zero point, error factor and covariance that apply to a table's rows."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from .._typing import Floats
from ..exceptions import InputError
from ..gaia import error_recipes
from ..gaia.covariance import PUBLISHED, AngularCovariance, resolve_covariance
from ..gaia.releases import DR2, DR3, Release, resolve_release
from ..gaia.zero_point import FIVE_PARAMETERS, SIX_PARAMETERS, ecliptic_latitude, lindegren2021
from .applied_zero_point import Correction
from .columns import Columns
from .release_clues import detect_release
from .values import numbers, numbers_in, per_row

_ZERO_POINT_INPUTS = "phot_g_mean_mag and nu_eff_used_in_astrometry or pseudocolour"


@dataclass(frozen=True)
class Choice:
    """Values for every input row, with a phrase for people and the paper to cite."""

    values: Floats
    phrase: str
    reference: str | None = None
    #: The rows that got the global zero point in place of their own.
    fallback: np.ndarray | None = None


def is_auto(argument: Any) -> bool:
    return isinstance(argument, str) and argument.strip().lower() == "auto"


def choose_release(
    columns: Columns, requested: str, matters: bool, cautions: list[str]
) -> tuple[Release, str]:
    """The release and how it is known; `matters` says whether a default depends on it."""
    if not is_auto(requested):
        release = resolve_release(requested)
        try:
            clue = detect_release(columns)
        except InputError:
            clue = None
        if clue and clue.certain and matters and not clue.release.shares_astrometry(release):
            cautions.append(
                f"Using {release.label} as requested, although {clue.source} indicates "
                f"{clue.release.label}."
            )
        return release, f"{release.label} (as stated)"
    clue = detect_release(columns)
    if clue and clue.certain:
        return clue.release, f"{clue.release.label} (from {clue.source})"
    release = clue.release if clue else DR3
    if matters:
        basis = f"going by {clue.source}" if clue else "as nothing in the table names its release"
        cautions.append(
            f"Assuming {release.label}, {basis}. That sets the default covariance and zero "
            "point: pass `release=` to confirm or change it, and `zero_point=0` if the "
            "parallaxes are corrected already."
        )
    return release, f"{release.label} (assumed)"


def choose_covariance(requested: Any, release: Release) -> AngularCovariance | None:
    if not is_auto(requested):
        return resolve_covariance(requested)
    if release.covariance is None:
        raise InputError(
            f"No angular covariance is known for {release.label}. Choose one with `covariance=`: "
            f"an earlier release's ({', '.join(PUBLISHED)}), a function of your own, or None "
            "for independent stars."
        )
    return resolve_covariance(release.covariance)


def choose_zero_point(
    columns: Columns,
    requested: Any,
    release: Release,
    position: tuple[Floats, Floats],
    correction: Correction | None,
    cautions: list[str],
) -> Choice:
    n_rows = len(columns.table)
    if not is_auto(requested):
        choice = _requested_zero_point(columns, requested, release, position, cautions)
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
        return Choice(np.zeros(n_rows), "none (the parallaxes are already corrected)")
    if correction:
        cautions.append(
            f"Subtracting the zero point of {release.label}, but {correction.reason}. Pass "
            "`zero_point=0` if the parallaxes are corrected already."
        )
    if release.zero_point is None:
        return _unconfirmed_zero_point(columns, release, cautions)
    if release is not DR2 and _has_colours(columns) and (per_star := _lindegren(columns, position)):
        return per_star
    phrase = f"{release.zero_point:g} mas, the global value of {release.label}"
    if release is not DR2:
        phrase += " (the table lacks the inputs of the per-star value)"
    reference = "lindegren2018" if release is DR2 else "lindegren2021"
    return Choice(np.full(n_rows, release.zero_point), phrase, reference)


def _requested_zero_point(
    columns: Columns,
    requested: Any,
    release: Release,
    position: tuple[Floats, Floats],
    cautions: list[str],
) -> Choice:
    table = columns.table
    if isinstance(requested, str) and requested.strip().lower() == "lindegren2021":
        per_star = _lindegren(columns, position)
        if per_star is None:
            raise InputError(
                f"zero_point='lindegren2021' needs the columns {_ZERO_POINT_INPUTS}. Name them "
                "with `columns=`, fetch them with `kalkayotl.query.by_source_id`, or pass an angle."
            )
        _caution_unless_dr3("zero point", "lindegren2021", release, cautions)
        return per_star
    if isinstance(requested, str) and requested in table.colnames:
        values = numbers_in(table, requested, u.mas, "a zero point")
        phrase = f"per star, from column {requested!r}"
    elif requested is None or isinstance(requested, str | bool):
        raise InputError(
            f"Unknown zero_point {requested!r}. Use 'auto', 'lindegren2021', the name of a "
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
    return Choice(values, phrase)


def _unconfirmed_zero_point(columns: Columns, release: Release, cautions: list[str]) -> Choice:
    name = columns.optional("tentative_parallax_bias")
    if name is None:
        cautions.append(
            f"No zero point is known for {release.label}, and the table has no "
            "'tentative_parallax_bias', so none is subtracted. Pass `zero_point=` to choose one."
        )
        return Choice(np.zeros(len(columns.table)), f"none (unknown for {release.label})")
    cautions.append(
        f"Subtracting column {name!r} as the zero point. It comes from the draft data model of "
        f"{release.label} and is unconfirmed: check its meaning and sign, or pass `zero_point=`."
    )
    values = numbers_in(columns.table, name, u.mas, "a zero point")
    return Choice(values, f"per star, from column {name!r} (unconfirmed)")


def _input(columns: Columns, role: str, unit: u.UnitBase | None = None) -> Floats:
    """An optional column's values, all NaN if the table lacks it."""
    name = columns.optional(role, DR3.name)
    if name is None:
        return np.full(len(columns.table), np.nan)
    given = getattr(columns.table[name], "unit", None)
    convertible = unit is not None and given is not None and given.is_equivalent(unit)
    return numbers(columns.table, name) * (given.to(unit) if given and convertible else 1.0)


def _solution_codes(columns: Columns) -> Floats:
    if columns.candidates["astrometric_params_solved"]:
        return _input(columns, "astrometric_params_solved")
    # Only six-parameter solutions have a pseudocolour.
    six = np.isfinite(_input(columns, "pseudocolour"))
    return np.where(six, float(SIX_PARAMETERS), float(FIVE_PARAMETERS))


def _has_colours(columns: Columns) -> bool:
    """Whether any row has the colour that its own zero point depends on."""
    return any(
        np.isfinite(numbers(columns.table, name)).any()
        for role in ("nu_eff_used_in_astrometry", "pseudocolour")
        for name in columns.candidates[role]
    )


def _lindegren(columns: Columns, position: tuple[Floats, Floats]) -> Choice | None:
    has = columns.candidates
    if not has["phot_g_mean_mag"] or not (has["nu_eff_used_in_astrometry"] or has["pseudocolour"]):
        return None
    latitude = _input(columns, "ecl_lat", u.deg)
    values = lindegren2021(
        _input(columns, "phot_g_mean_mag"),
        _input(columns, "nu_eff_used_in_astrometry", u.um**-1),
        _input(columns, "pseudocolour", u.um**-1),
        np.where(np.abs(latitude) <= 90, latitude, ecliptic_latitude(*position)),
        _solution_codes(columns),
    )
    fallback = np.isnan(values)
    values[fallback] = DR3.zero_point
    return Choice(values, "per star (lindegren2021)", "lindegren2021_zero_point", fallback)


def choose_error_scale(
    columns: Columns, requested: Any, release: Release, cautions: list[str]
) -> Choice:
    table = columns.table
    if not isinstance(requested, str):
        values = per_row(requested, len(table), u.one, "error_scale")
        if (values <= 0).any() or not np.isfinite(values).any():
            raise InputError(
                "`error_scale` must be positive and finite; 1 keeps the formal errors."
            )
        return Choice(values, "per star, as given" if np.ndim(requested) else f"{values[0]:g}")
    recipe = requested.strip().lower()
    if recipe not in error_recipes.RECIPES:
        if requested in table.colnames:
            return Choice(numbers(table, requested), f"per star, from column {requested!r}")
        raise InputError(
            f"Unknown error_scale {requested!r}. Use a number, one per row, the name of a "
            f"column, or one of {', '.join(error_recipes.RECIPES)}, infer."
        )
    columns.required("phot_g_mean_mag", f"error_scale={recipe!r}")
    g_mag = _input(columns, "phot_g_mean_mag")
    g_mag[~((g_mag > 0) & (g_mag < 25))] = np.nan
    _caution_unless_dr3("error recipe", recipe, release, cautions)
    if recipe == "elbadry2021":
        return Choice(error_recipes.elbadry2021(g_mag), f"per star ({recipe})", recipe)
    has = columns.candidates
    if not has["ruwe"]:
        cautions.append(f"The table has no 'ruwe', so {recipe} takes every RUWE to be below 1.4.")
    if not has["astrometric_params_solved"] and not has["pseudocolour"]:
        cautions.append(
            f"The table has no 'astrometric_params_solved', so {recipe} takes every solution to "
            "have five parameters."
        )
    six = _solution_codes(columns) == SIX_PARAMETERS
    values = error_recipes.maizapellaniz2022(g_mag, six, _input(columns, "ruwe"))
    return Choice(values, f"per star ({recipe})", recipe)


def _caution_unless_dr3(kind: str, name: str, release: Release, cautions: list[str]) -> None:
    if not release.shares_astrometry(DR3):
        cautions.append(
            f"The {kind} {name} was calibrated on Gaia EDR3 and DR3, not on {release.label}."
        )
