"""The release, error factor and covariance that apply to a table's rows."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from .._typing import Floats
from ..exceptions import InputError
from ..gaia import error_recipes
from ..gaia.covariance import MEASURED_ON_DR2, PUBLISHED, AngularCovariance, resolve_covariance
from ..gaia.releases import DR1, DR2, DR3, DR4, WITHOUT_CORRECTIONS, Release, resolve_release
from ..gaia.zero_point import FIVE_PARAMETERS, SIX_PARAMETERS
from .columns import Columns
from .photometry import Photometry
from .placeholders import filled_rows
from .release_clues import detect_release
from .values import numbers, per_row

#: In 1/µm. The colours of stars scatter by more than this.
_WAVENUMBER_ERROR = 0.01


@dataclass(frozen=True)
class AppliedValues:
    """Values for every input row, with a phrase for people and the paper to cite."""

    values: Floats
    phrase: str
    reference: str | None = None
    #: For a zero point: how far, in mas, a cluster's own may be from it.
    doubt: float = 0.0


def is_auto(argument: Any) -> bool:
    return isinstance(argument, str) and argument.strip().lower() == "auto"


@dataclass(frozen=True)
class ReleaseChoice:
    """A release, with a phrase for people on how it is known."""

    release: Release
    phrase: str
    assumed: bool = False


def choose_release(
    columns: Columns, requested: str, matters: bool, cautions: list[str]
) -> ReleaseChoice:
    """The release of the parallaxes; `matters` says whether a default depends on it."""
    if is_auto(requested):
        choice = _detected_release(columns, matters, cautions)
    else:
        choice = _stated_release(columns, requested, matters, cautions)
    if matters and choice.release.name in WITHOUT_CORRECTIONS:
        raise InputError(
            f"The parallaxes are from {choice.phrase}, not Gaia DR2 or later, and no single set "
            "of corrections is known for them. Choose your own, as in "
            "`zero_point=0` and `covariance=None`, or fetch the stars from a recent Gaia release. "
            "If they are from one already, state `release=`."
        )
    return choice


def _stated_release(
    columns: Columns, requested: str, matters: bool, cautions: list[str]
) -> ReleaseChoice:
    key = str(requested).lower().replace("gaia", "").strip(" _")
    release = WITHOUT_CORRECTIONS.get(key) or resolve_release(requested)
    try:
        clue = detect_release(columns)
    except InputError:
        clue = None
    # The error for DR1 suggests `release=`, so overriding DR1 gets no warning.
    contradicted = clue and clue.release is not DR1 and not clue.release.shares_astrometry(release)
    if clue and clue.certain and matters and contradicted:
        cautions.append(
            f"Using {release.label} as requested, although {clue.source} indicates "
            f"{clue.release.label}."
        )
    return ReleaseChoice(release, f"{release.label} (as stated)")


def _detected_release(columns: Columns, matters: bool, cautions: list[str]) -> ReleaseChoice:
    clue = detect_release(columns)
    if clue and clue.certain:
        return ReleaseChoice(clue.release, f"{clue.release.label} (from {clue.source})")
    release = clue.release if clue else DR3
    if matters:
        subject = f"the release of {columns.parallax!r}" if columns.rivals else "its release"
        basis = f"going by {clue.source}" if clue else f"as nothing in the table names {subject}"
        cautions.append(
            f"Assuming {release.label}, {basis}. That sets the default covariance and zero "
            "point: pass `release=` to confirm or change it."
        )
    return ReleaseChoice(release, f"{release.label} (assumed)", assumed=True)


def choose_covariance(
    requested: Any, choice: ReleaseChoice, cautions: list[str]
) -> AngularCovariance | None:
    release = choice.release
    if is_auto(requested):
        if release.covariance is None:
            raise InputError(
                f"No angular covariance is known for {release.label}. Choose one with "
                f"`covariance=`: an earlier release's ({', '.join(PUBLISHED)}), a function of "
                "your own, or None for independent stars."
            )
        return resolve_covariance(release.covariance)
    covariance = resolve_covariance(requested)
    # DR4 has no published covariance, so using another release's gets no warning.
    if covariance and covariance.name in PUBLISHED and not choice.assumed and release is not DR4:
        origin = DR2 if covariance.name in MEASURED_ON_DR2 else DR3
        if not origin.shares_astrometry(release):
            cautions.append(
                f"Using the covariance {covariance.name} as requested, although it was measured "
                f"on {origin.label} and the parallaxes are from {choice.phrase}."
            )
    return covariance


def recipe_input(columns: Columns, role: str, unit: u.UnitBase | None = None) -> Floats:
    """The values of a column that DR3's recipes take; all NaN if the table lacks it."""
    for name in columns.ranked(role, DR3.name):
        if np.isfinite(values := columns.values(name)).any():
            columns.used[role] = name
            given = getattr(columns.table[name], "unit", None)
            convertible = unit is not None and given is not None and given.is_equivalent(unit)
            return values * (given.to(unit) if given and convertible else 1.0)
    return np.full(len(columns.table), np.nan)


def wavenumbers(columns: Columns, role: str) -> Floats:
    values = recipe_input(columns, role, u.um**-1)
    # These limits are wide on purpose: they reject placeholders and keep noisy values.
    known = (values > 0) & (values < 5)
    filled = filled_rows(values, np.where(known, _WAVENUMBER_ERROR, np.nan))
    return np.where(known & ~filled, values, np.nan)


def solution_codes(columns: Columns) -> Floats:
    """Whether each solution has five or six parameters; NaN where nothing tells."""
    stated = recipe_input(columns, "astrometric_params_solved")
    # Each kind of solution has a colour that the other lacks.
    has = [
        np.isfinite(wavenumbers(columns, r)) for r in ("pseudocolour", "nu_eff_used_in_astrometry")
    ]
    derived = np.select(has, [SIX_PARAMETERS, FIVE_PARAMETERS], np.nan)
    return np.where(np.isin(stated, (FIVE_PARAMETERS, SIX_PARAMETERS)), stated, derived)


def choose_error_scale(
    columns: Columns, requested: Any, release: Release, photometry: Photometry, cautions: list[str]
) -> AppliedValues:
    table = columns.table
    if not isinstance(requested, str):
        values = per_row(requested, len(table), u.one, "error_scale")
        if (values <= 0).any() or not np.isfinite(values).any():
            raise InputError(
                "`error_scale` must be positive and finite; 1 keeps the formal errors."
            )
        return AppliedValues(
            values, "per star, as given" if np.ndim(requested) else f"{values[0]:g}"
        )
    recipe = requested.strip().lower()
    if recipe not in error_recipes.RECIPES:
        if requested in table.colnames:
            return AppliedValues(numbers(table, requested), f"per star, from column {requested!r}")
        raise InputError(
            f"Unknown error_scale {requested!r}. Use a number, one per row, the name of a "
            f"column, or one of {', '.join(error_recipes.RECIPES)}, infer."
        )
    if (g_mag := photometry.g_mag) is None:
        columns.refuse_missing("phot_g_mean_mag", f", which error_scale={recipe!r} needs")
    caution_unless_dr3("error recipe", recipe, release, cautions)
    if recipe == "elbadry2021":
        return AppliedValues(error_recipes.elbadry2021(g_mag), f"per star ({recipe})", recipe)
    has = columns.candidates
    if photometry.ruwe is None:
        cautions.append(f"The table has no 'ruwe', so {recipe} takes every RUWE to be below 1.4.")
    if not has["astrometric_params_solved"] and not has["pseudocolour"]:
        cautions.append(
            f"The table has no 'astrometric_params_solved', so {recipe} takes every solution to "
            "have five parameters."
        )
    six = solution_codes(columns) == SIX_PARAMETERS
    ruwe = np.ones(len(table)) if photometry.ruwe is None else photometry.ruwe
    values = error_recipes.maizapellaniz2022(g_mag, six, ruwe)
    return AppliedValues(values, f"per star ({recipe})", recipe)


def caution_unless_dr3(kind: str, name: str, release: Release, cautions: list[str]) -> None:
    if not release.shares_astrometry(DR3):
        cautions.append(
            f"The {kind} {name} was calibrated on Gaia EDR3 and DR3, not on {release.label}."
        )
