"""The zero point, error factor and covariance that apply to a table's rows."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from .._messages import Message, Option, Phrase
from .._typing import Floats, Integers
from ..exceptions import InputError
from ..gaia import corrections as published
from ..gaia.corrections import FIVE_PARAMETERS, SIX_PARAMETERS
from ..gaia.covariance import MEASURED_ON_DR2, PUBLISHED, AngularCovariance, resolve_covariance
from ..gaia.releases import DR2, DR3, DR4, Release
from .astrometry import Astrometry
from .columns import Columns
from .readings import ALREADY_CORRECTED, REMEDY, Correction, is_our_own_table, is_simulated
from .release import Clue
from .values import filled_rows, in_mas, numbers, per_row, texts

#: The colours of solutions with five and with six parameters.
_COLOURS = ("nu_eff_used_in_astrometry", "pseudocolour")
#: In 1/µm. The colours of stars scatter by more than this.
_WAVENUMBER_ERROR = 0.01
#: DR2's -0.029 mas is the quasars'. Schönrich, McMillan & Eyer 2019 find -0.054 for bright stars.
_DR2_DOUBT = 0.025
_STARS_IN_BIN, _MOST_BINS = 50, 20
#: In mas: the least error of a bias that is taken from other stars; and the error where none of
#: them is from the same pipeline, which is the size of the earlier releases' whole zero point.
_LEAST_ERROR, _UNCALIBRATED = 0.004, 0.05


class AppliedValues(NamedTuple):
    """Values for every input row, with a phrase for people and the paper to cite."""

    values: Floats
    phrase: str
    reference: str | None = None
    #: For a zero point: how far, in mas, a cluster's own may be from it.
    doubt: float = 0.0
    #: If some are estimates: their rows by what they are from, and each row's error, which all the
    #: estimates share.
    estimates: tuple[dict[str, np.ndarray], Floats] | None = None

    def summary(self, rows: Integers, parallax_error: Floats) -> tuple[str, float]:
        """A phrase for the zero points of some rows, and the error in mas that they share."""
        bases, errors = self.estimates or ({}, self.values)
        counts = {words: int(where[rows].sum()) for words, where in bases.items()}
        sources = " and ".join(f"from {words} for {n}" for words, n in counts.items() if n)
        if not sources:
            return self.phrase, 0.0
        error = published.weighted_mean(errors[rows], parallax_error)
        shared = f" to ±{error:.2g} mas" if error >= 1e-4 else ""
        return f"{self.phrase}, estimated{shared} {sources} of {len(rows)} stars", error


def keyword(argument: Any) -> str | None:
    """An argument in lower case, if it is text such as "auto"."""
    return argument.strip().lower() if isinstance(argument, str) else None


def choose_covariance(columns: Columns, requested: Any, clue: Clue) -> AngularCovariance | None:
    release = clue.release
    if keyword(requested) == "auto":
        if release.covariance is None:
            raise InputError(
                Message(
                    "No angular covariance is known for {}. Choose one with {covariance}: an "
                    "earlier release's ({}), {} for independent stars.",
                    release.label,
                    ", ".join(PUBLISHED),
                    Phrase("a function of your own, or None", "or none"),
                )
            )
        return PUBLISHED[release.covariance]
    covariance = resolve_covariance(requested)
    # DR4 has no published covariance, so using another release's gets no warning.
    name = covariance.name if covariance and clue.certain and release is not DR4 else None
    origin = DR2 if name in MEASURED_ON_DR2 else DR3
    if name in PUBLISHED and not origin.shares_astrometry(release):
        columns.cautions.append(
            f"Using the covariance {name} as requested, although it was measured on "
            f"{origin.label} and the parallaxes are from {clue.phrase}."
        )
    return covariance


class Corrector:
    """Finds the zero point and the error factor of every row of a table."""

    def __init__(
        self, columns: Columns, release: Release, stars: Astrometry, photometry: dict[str, Floats]
    ) -> None:
        self._columns, self._table, self._release = columns, columns.table, release
        self._stars, self._photometry = stars, photometry

    def zero_point(self, requested: Any, applied: Correction | None) -> AppliedValues:
        """What to subtract, given any evidence that a zero point was `applied` already."""
        cautions, word = self._columns.cautions, keyword(requested)
        if word == "auto" and applied and applied.certain:
            cautions.append(
                Message(
                    "The parallaxes are already corrected for the zero point ({}), so none is "
                    "subtracted. Pass {zero_point} to confirm this, or another value to apply.",
                    applied.reason,
                    zero_point=0,
                )
            )
            return AppliedValues(np.zeros(len(self._table)), ALREADY_CORRECTED)
        if word == "auto" and is_our_own_table(self._table):
            return self._as_given("zero_point")
        if word == "auto" and applied:
            cautions.append(f"The parallaxes may be corrected already: {applied.reason}. " + REMEDY)
        if word == "lindegren2021":
            has = self._columns.candidates
            if not has["phot_g_mean_mag"] or not any(has[role] for role in _COLOURS):
                raise InputError(
                    Message(
                        "{} needs the columns phot_g_mean_mag and {}. Name them with {columns}, "
                        "fetch them with `kalkayotl.query.by_source_id`, or leave {zero_point} "
                        "out for an estimate.",
                        Option("zero_point", word),
                        " or ".join(_COLOURS),
                    )
                )
            self._caution_unless_dr3("zero point lindegren2021")
            choice = self._lindegren()
        else:
            choice = self._of_release() if word in ("auto", "raw") else self._as_given(requested)
        if applied and applied.certain and np.nan_to_num(choice.values).any():
            cautions.append(
                "Subtracting the requested zero point, although the parallaxes seem to be "
                f"corrected already: {applied.reason}."
            )
        return choice

    def _of_release(self) -> AppliedValues:
        columns, release, simulated = self._columns, self._release, is_simulated(self._table)
        if release.zero_point is None:
            return self._unconfirmed()
        values = np.full(len(self._table), release.zero_point)
        phrase = f"{release.zero_point:g} mas, the global value of {release.label}"
        if release is DR2:
            return AppliedValues(values, phrase, "lindegren2018", 0.0 if simulated else _DR2_DOUBT)
        colours = [name for role in _COLOURS for name in columns.candidates[role]]
        if simulated and not any(map(columns.is_filled, colours)):
            return AppliedValues(values, f"{phrase} (the table is simulated)", "lindegren2021")
        return self._lindegren()

    def _as_given(self, requested: Any) -> AppliedValues:
        if isinstance(requested, str) and requested in self._table.colnames:
            values, phrase = in_mas(self._table, requested), f"per star, from column {requested!r}"
        elif isinstance(requested, str | bool | None):
            raise InputError(
                Message(
                    "Unknown zero_point {!r}. Use 'auto', 'raw', 'lindegren2021', the name of a "
                    "column, an angle such as {}, or 0 for none.",
                    requested,
                    Phrase("-0.017 * u.mas", "-0.017mas"),
                )
            )
        else:
            values = per_row(requested, len(self._table), u.mas, "zero_point")
            phrase = "per star, as given" if np.ndim(requested) else f"{values[0]:g} mas, as given"
        known = values[np.isfinite(values)]
        if not len(known):
            raise InputError(Message("{zero_point} must be finite; use 0 for none."))
        if np.median(np.abs(known)) > 1 and getattr(requested, "unit", None) is None:
            raise InputError(
                f"A zero point of {np.median(known):g} mas is far beyond Gaia's. If it is in µas, "
                + Message("attach the unit, as in {}.", Phrase("-17 * u.uas", "-17uas"))
            )
        return AppliedValues(values, phrase)

    def _unconfirmed(self) -> AppliedValues:
        """DR4's own column of biases, with its gaps filled from similar stars."""
        columns, label, zeros = self._columns, self._release.label, np.zeros(len(self._table))
        if (name := columns.optional("tentative_parallax_bias")) is None:
            columns.cautions.append(
                f"No zero point is known for {label}, and the table has no "
                "'tentative_parallax_bias', so none is subtracted. "
                + Message("Pass {zero_point} to choose one.")
            )
            return AppliedValues(zeros, f"none (unknown for {label})")
        columns.cautions.append(
            f"Subtracting column {name!r} as the zero point. It comes from the draft data model of "
            + Message(
                "{} and is unconfirmed: check its meaning and sign, or pass {zero_point}.", label
            )
        )
        values, precision = in_mas(self._table, name), self._stars.parallax_error
        is_lacking, errors = ~np.isfinite(values), zeros.copy()
        if is_lacking.all():
            return AppliedValues(zeros, f"none (column {name!r} is empty)")
        # DR4 mixes the solutions of several pipelines, and each has a bias of its own.
        origin = columns.optional("astrometry_origin")
        pipelines = np.array(texts(self._table, origin)) if origin else zeros
        for pipeline in np.unique(pipelines[is_lacking]):
            gaps = is_lacking & (pipelines == pipeline)
            known = ~is_lacking & (pipelines == pipeline)
            errors[gaps] = (
                max(np.std(values[known]), _LEAST_ERROR) if known.any() else _UNCALIBRATED
            )
            known = known if known.any() else ~is_lacking
            values[gaps] = _typical(values[known], precision[known], precision[gaps])
        phrase = f"per star, from column {name!r} (unconfirmed)"
        return AppliedValues(
            values, phrase, estimates=({"stars of like precision": is_lacking}, errors)
        )

    def _lindegren(self) -> AppliedValues:
        stars, unknown = self._stars, np.full(len(self._table), np.nan)
        latitude = self._columns.auxiliary("ecl_lat")
        latitude = np.where(
            np.isnan(latitude), published.ecliptic_latitude(stars.ra, stars.dec), latitude
        )
        nu_eff, pseudocolour, solved = self._solutions()
        values, bases = published.estimate_zero_point(
            parallax=stars.parallax,
            parallax_error=stars.parallax_error,
            ecl_lat=latitude,
            g_mag=self._photometry.get("g_mag", unknown),
            bp_rp=self._photometry.get("bp_rp", unknown),
            nu_eff=nu_eff,
            pseudocolour=pseudocolour,
            solved=solved,
        )
        errors = np.select(list(bases.values()), list(published.COMMON_ERRORS.values()))
        return AppliedValues(
            values,
            "per star (lindegren2021)",
            "lindegren2021_zero_point",
            estimates=(bases, errors),
        )

    def _solutions(self) -> tuple[Floats, Floats, Floats]:
        """The two `_COLOURS`, and each solution's code of parameters; NaN where nothing tells."""
        nu_eff, pseudocolour = (
            np.where(filled_rows(values, np.full(len(values), _WAVENUMBER_ERROR)), np.nan, values)
            for values in map(self._columns.auxiliary, _COLOURS)
        )
        stated = self._columns.auxiliary("astrometric_params_solved")
        is_stated = np.isin(stated, (FIVE_PARAMETERS, SIX_PARAMETERS))
        # Each kind of solution has a colour that the other lacks.
        cases = [is_stated, np.isfinite(pseudocolour), np.isfinite(nu_eff)]
        return (
            nu_eff,
            pseudocolour,
            np.select(cases, [stated, SIX_PARAMETERS, FIVE_PARAMETERS], np.nan),
        )

    def error_scale(self, requested: Any) -> AppliedValues:
        columns, table, recipe = self._columns, self._table, keyword(requested)
        if recipe is None:
            values = per_row(requested, len(table), u.one, "error_scale")
            if (values <= 0).any() or not np.isfinite(values).any():
                raise InputError(
                    Message("{error_scale} must be positive and finite; 1 keeps the formal errors.")
                )
            return AppliedValues(
                values, "per star, as given" if np.ndim(requested) else f"{values[0]:g}"
            )
        if recipe not in published.ERROR_RECIPES and requested in table.colnames:
            return AppliedValues(numbers(table, requested), f"per star, from column {requested!r}")
        if recipe not in published.ERROR_RECIPES:
            raise InputError(
                f"Unknown error_scale {requested!r}. Use a number, one per row, the name of a "
                f"column, or one of {', '.join(published.ERROR_RECIPES)}, infer."
            )
        if (g_mag := self._photometry.get("g_mag")) is None:
            columns.refuse_missing(
                "phot_g_mean_mag", Message(", which {error_scale} needs", error_scale=recipe)
            )
        self._caution_unless_dr3(f"error recipe {recipe}")
        if recipe == "elbadry2021":
            return AppliedValues(published.elbadry2021(g_mag), f"per star ({recipe})", recipe)
        if "ruwe" not in self._photometry:
            columns.cautions.append(
                f"The table has no 'ruwe', so {recipe} takes every RUWE to be below 1.4."
            )
        if not any(columns.candidates[r] for r in ("astrometric_params_solved", "pseudocolour")):
            columns.cautions.append(
                f"The table has no 'astrometric_params_solved', so {recipe} takes every solution "
                "to have five parameters."
            )
        ruwe = self._photometry.get("ruwe", np.ones(len(table)))
        values = published.maizapellaniz2022(g_mag, self._solutions()[2] == SIX_PARAMETERS, ruwe)
        return AppliedValues(values, f"per star ({recipe})", recipe)

    def _caution_unless_dr3(self, what: str) -> None:
        if not self._release.shares_astrometry(DR3):
            self._columns.cautions.append(
                f"The {what} was calibrated on Gaia EDR3 and DR3, not on {self._release.label}."
            )


def _typical(values: Floats, parallax_error: Floats, wanted: Floats) -> Floats:
    """The median of the values of the stars whose errors are about those that are `wanted`."""
    order = np.argsort(parallax_error, kind="stable")
    bins = np.array_split(order, min(len(order) // _STARS_IN_BIN + 1, _MOST_BINS))
    place = np.searchsorted([parallax_error[each[0]] for each in bins[1:]], wanted, side="right")
    return np.array([np.median(values[each]) for each in bins])[place]
