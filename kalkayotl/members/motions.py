"""The proper motions and radial velocities of every input row, checked and corrected.

Nothing here raises or warns: only a fit that uses motions is concerned, so what it must say or
refuse is kept in `Motions`. A fault in the proper motions leaves the radial velocities as they
are, and the reverse.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from scipy import special

from .._typing import Floats, Integers
from ..exceptions import InputError
from ..gaia import motion_corrections
from ..gaia.covariance import MOTION_SUFFIX, AngularCovariance, proper_motion_covariance
from ..gaia.releases import DR3, Release
from .astrometry import Astrometry
from .columns import Columns
from .descriptions import lacks_cosine
from .measurements import MOTION_ARRAYS, Motions
from .motion_columns import KM_PER_SECOND, MAS_PER_YEAR, MotionColumns
from .names import fold, same_release
from .placeholders import filled_rows
from .values import typical

_CORRELATIONS = ("parallax_pmra_corr", "parallax_pmdec_corr", "pmra_pmdec_corr")
NO_RADIAL_VELOCITY = "No radial velocity is known"
_UNDO = "`motion_corrections=False` keeps them as given."
_SMALLEST_DETERMINANT = 1e-6
#: No star is this fast, in km/s and in mas/yr.
_FASTEST, _FASTEST_ON_SKY = 3000.0, 11000.0
#: The typical star of a list crosses the sky faster than this, in km/s.
_SLOWEST = 0.1
#: Values are suspect if they scatter by less than this share of their errors, beyond this chance.
_LEAST_SCATTER, _CHANCE = 0.2, 1e-5
_GAIA_VELOCITY = re.compile(r"radial.?velocity")


@dataclass(frozen=True)
class _Note:
    """A sentence about some rows; ``{}`` in it stands for how many of the stars they are."""

    text: str
    rows: np.ndarray | None = None
    reference: str | None = None
    is_caution: bool = False


class MotionList:
    """A table's motions, found once for all of its rows."""

    def __init__(self, n_rows: int, problem: str | None = None) -> None:
        self.problem = problem
        #: The columns read, by their archive names.
        self.used: dict[str, str] = {}
        #: The proper motions before any correction, which are what a query selects by.
        self.as_given = dict.fromkeys(("pmra", "pmdec"), np.full(n_rows, np.nan))
        self._n_rows = n_rows
        self._values: dict[str, Floats] = {}
        self._notes: list[_Note] = []
        self._covariance: AngularCovariance | None = None

    def read(
        self,
        columns: Columns,
        stars: Astrometry,
        g_mag: Floats | None,
        release: Release,
        covariance: AngularCovariance | None,
        *,
        correct: bool,
    ) -> None:
        found = MotionColumns(columns, release.name)
        self._covariance = proper_motion_covariance(covariance, release)
        with np.errstate(all="ignore"):
            try:
                if self._read_proper_motions(found, stars, release):
                    self._read_correlations(found)
                    self._note_covariance(covariance, release)
                    if correct and release.shares_astrometry(DR3):
                        self._remove_spin(found, stars, g_mag)
            except InputError as error:
                self.problem = self.problem or str(error)
                self._values, self._notes = {}, []
            try:
                has_velocities = self._read_radial_velocities(found, stars)
                if has_velocities and correct and _are_from_dr3(found, columns, release):
                    self._correct_radial_velocities(found)
            except InputError as error:
                self._values.pop("radial_velocity", None)
                self._values.pop("radial_velocity_error", None)
                self._caution(f"The radial velocities are not used. {error}")
        self.used = found.used

    def of_rows(self, rows: Integers, error_scale: Floats) -> Motions | None:
        """The motions of some rows, whose astrometric errors are multiplied by `error_scale`."""
        if not (self.used or self.problem):
            return None
        values = {
            name: self._values[name][rows]
            if name in self._values
            else np.full(len(rows), 0.0 if name in _CORRELATIONS else np.nan)
            for name in MOTION_ARRAYS
        }
        with np.errstate(over="ignore"):
            values["pmra_error"] *= error_scale
            values["pmdec_error"] *= error_scale
        notes, cautions, references = [], [], []
        for note in self._notes:
            text = note.text
            if note.rows is not None:
                if not (count := np.count_nonzero(note.rows[rows])):
                    continue
                text = text.replace("{}", f"{count} of {len(rows)} stars", 1)
            notes.append(text)
            cautions += [text] * note.is_caution
            references += [note.reference] if note.reference else []
        problem = self.problem
        if not problem and np.isnan([values["pmra"], values["radial_velocity"]]).all():
            absent = (
                "No star has a proper motion, or a radial velocity with an error. Fetch them "
                "with `kalkayotl.query.by_source_id`, or name their columns with `columns=`."
            )
            problem = " ".join([absent, *cautions])
        if self._covariance is not None and "pmra" in self._values:
            references.append(self._covariance.name.removesuffix(MOTION_SUFFIX))
        return Motions(
            **values,
            covariance=self._covariance,
            notes=tuple(notes),
            references=tuple(references),
            problem=problem,
            cautions=tuple(cautions),
        )

    def _note(self, text: str, rows: np.ndarray | None = None, cite: str | None = None) -> None:
        self._notes.append(_Note(text, rows, cite))

    def _caution(self, text: str, rows: np.ndarray | None = None) -> None:
        self._notes.append(_Note(text, rows, is_caution=True))

    def _measured(
        self, found: MotionColumns, role: str, values: Floats, errors: Floats, stars: Astrometry
    ) -> np.ndarray:
        """The rows that were not filled in. Their values must scatter as their errors require."""
        name = found.used[role]
        filled = filled_rows(values, errors, np.column_stack([stars.ra, stars.dec]))
        constants = " or ".join(f"{each:g}" for each in np.unique(values[filled])[:3])
        self._caution(
            f"For {{}}, column {name!r} has the identical value {constants}, which is taken to "
            "fill a gap and is not used.",
            filled,
        )
        known = np.isfinite(values) & (errors > 0) & ~filled
        if scatter := _impossible_scatter(values[known], errors[known]):
            unit = KM_PER_SECOND if role == "radial_velocity" else MAS_PER_YEAR
            other = "" if role == "radial_velocity" else ", such as arcsec / yr"
            doubt = (
                f"The values of column {name!r} scatter far less than their errors ({scatter:.2g} "
                f"times as much), so they or the errors seem to be in another unit than {unit}"
                f"{other}. Set the right unit on both columns."
            )
            if not found.has_unit(role):
                raise InputError(doubt)
            self._caution(doubt)
        return known

    def _read_proper_motions(
        self, found: MotionColumns, stars: Astrometry, release: Release
    ) -> bool:
        east, east_error = found.measurement("pmra", MAS_PER_YEAR)
        north, north_error = found.measurement("pmdec", MAS_PER_YEAR)
        if east is None and north is None:
            self._note("The list has no proper motions.")
            return False
        if east is None or north is None:
            has, lacks = ("pmra", "pmdec") if north is None else ("pmdec", "pmra")
            raise InputError(
                f"The table has {found.used[has]!r} but no {lacks} column with the stars' own "
                f"values. If it has another name, pass columns={{{lacks!r}: NAME}}."
            )
        errors = [
            np.full(self._n_rows, np.nan) if e is None else e for e in (east_error, north_error)
        ]
        east, errors[0] = self._with_cosine(found, east, errors[0], stars.dec)
        measured = (errors[0] > 0) & (errors[1] > 0)
        known = (np.hypot(east, north) < _FASTEST_ON_SKY) & (measured | (east != 0) | (north != 0))
        ratios = release.motion_error_ratios or (np.nan, np.nan)
        read = {
            role: (np.where(known, values, np.nan), np.where(e > 0, e, r * stars.parallax_error))
            for role, values, e, r in zip(
                ("pmra", "pmdec"), (east, north), errors, ratios, strict=True
            )
        }
        for role, (values, error) in read.items():
            known &= self._measured(found, role, values, error, stars)
        _check_speed(found, np.where(known, np.hypot(east, north), np.nan), stars)
        self._note("No proper motion is known for {}.", ~known)
        for role, (values, error) in read.items():
            self._values[role] = np.where(known, values, np.nan)
            self._values[f"{role}_error"] = np.where(known, error, np.nan)
            self.as_given[role] = self._values[role].copy()
        self._note(
            "The proper motions of {} have no errors, so these are estimated as "
            f"{ratios[0]:g} (RA) and {ratios[1]:g} (Dec) times the parallax's error, as is usual "
            f"in {release.label}. They may be off by a quarter, and so distort a small dispersion.",
            known & ~measured,
        )
        return True

    def _with_cosine(
        self, found: MotionColumns, east: Floats, error: Floats, dec: Floats
    ) -> tuple[Floats, Floats]:
        name, description = found.used["pmra"], found.description("pmra")
        if not lacks_cosine(description):
            if other := found.named_with_cosine():
                self._caution(
                    f"Column {name!r} is taken to include cos δ, as Gaia's does, although it "
                    f"differs from {other!r}. To use that, pass columns={{'pmra': {other!r}}}."
                )
            return east, error
        self._caution(
            f"Column {name!r} is multiplied by cos δ, because it is described as {description!r}. "
            "If it has that factor already, correct the description."
        )
        cosine = np.cos(np.radians(dec))
        error_has_it = lacks_cosine(found.description("pmra_error")) is False
        return east * cosine, error if error_has_it else error * cosine

    def _read_correlations(self, found: MotionColumns) -> None:
        known = np.isfinite(self._values["pmra"])
        read = {role: found.correlation(role) for role in _CORRELATIONS}
        if absent := [role for role, values in read.items() if values is None]:
            self._note(
                f"The list lacks {', '.join(absent)}: missing correlations are taken to be zero."
            )
        matrix = np.array([np.zeros(self._n_rows) if v is None else v for v in read.values()])
        blank = ~(np.abs(matrix) < 1)
        matrix[blank] = 0.0
        determinant = 1 + 2 * matrix.prod(axis=0) - (matrix**2).sum(axis=0)
        impossible = determinant < _SMALLEST_DETERMINANT
        matrix[:, impossible | ~known] = 0.0
        self._note(
            "Missing or impossible correlations are taken to be zero for {}.",
            known & (blank.any(axis=0) | impossible),
        )
        self._values.update(zip(_CORRELATIONS, matrix, strict=True))

    def _note_covariance(self, of_parallax: AngularCovariance | None, release: Release) -> None:
        if of_parallax is None:
            return
        if self._covariance is None:
            self._note(
                f"No angular covariance of proper motions is known for {release.label}, so the "
                "error of the cluster's motion is understated."
            )
        elif (paper := self._covariance.name.removesuffix(MOTION_SUFFIX)) != of_parallax.name:
            self._note(
                f"The {of_parallax.name} covariance describes parallaxes only, so the proper "
                f"motions take {paper}."
            )

    def _remove_spin(self, found: MotionColumns, stars: Astrometry, g_mag: Floats | None) -> None:
        match = found.match("pmra")
        if match.release and not same_release(match.release, DR3.name):
            return
        if match.corrected:
            self._note(f"Going by its name, {found.used['pmra']!r} is corrected already.")
            return
        g_mag = np.full(self._n_rows, np.nan) if g_mag is None else g_mag
        known = np.isfinite(self._values["pmra"])
        east, north = motion_corrections.frame_spin(stars.ra, stars.dec, g_mag)
        self._values["pmra"] -= east
        self._values["pmdec"] -= north
        self._note(
            "The spin of Gaia DR3's bright frame is removed from the proper motions of {} "
            f"(Cantat-Gaudin & Brandt 2021); {_UNDO}",
            known & (g_mag < 13),
            motion_corrections.SPIN_REFERENCE,
        )
        self._note(
            "The spin of the bright frame, up to 0.09 mas/yr, is left in {} for want of a G "
            "magnitude.",
            known & np.isnan(g_mag),
        )

    def _read_radial_velocities(self, found: MotionColumns, stars: Astrometry) -> bool:
        velocity, error = found.measurement("radial_velocity", KM_PER_SECOND)
        if velocity is None:
            self._note("The list has no radial velocities.")
            return False
        if error is None:
            self._note(
                f"The radial velocities in {found.used['radial_velocity']!r} have no errors, and "
                "are not used. Name the errors with columns={'radial_velocity_error': NAME}, or "
                "pass `radial_velocity_error=` with a SkyCoord."
            )
            return False
        stated = (np.abs(velocity) < _FASTEST) & ((velocity != 0) | (error > 0))
        velocity = np.where(stated, velocity, np.nan)
        known = self._measured(found, "radial_velocity", velocity, error, stars)
        self._note(NO_RADIAL_VELOCITY + " for {}.", ~stated)
        self._note(
            "The radial velocities of {} have no error, and are not used.", stated & ~(error > 0)
        )
        self._values["radial_velocity"] = np.where(known, velocity, np.nan)
        self._values["radial_velocity_error"] = np.where(known, error, np.nan)
        return True

    def _correct_radial_velocities(self, found: MotionColumns) -> None:
        known = np.isfinite(self._values["radial_velocity"])
        grvs, teff = (
            np.full(self._n_rows, np.nan)
            if (values := found.correction_input(role)) is None
            else np.where(known & (values > low) & (values < high), values, np.nan)
            for role, low, high in (("grvs_mag", 0, 17), ("rv_template_teff", 1000, 60000))
        )
        for recipe, authors in (
            (motion_corrections.katz2023, "Katz et al. 2023"),
            (motion_corrections.blomme2023, "Blomme et al. 2023"),
        ):
            bias = recipe(grvs, teff)
            self._values["radial_velocity"] -= bias
            text = f"The radial velocities of {{}} are corrected as in {authors}; {_UNDO}"
            self._note(text, bias != 0, recipe.__name__)
        factor = motion_corrections.babusiaux2023(grvs)
        self._values["radial_velocity_error"] *= factor
        self._note(
            f"The radial velocity errors of {{}} are scaled as in Babusiaux et al. 2023; {_UNDO}",
            factor != 1,
            "babusiaux2023",
        )
        self._note(
            "The radial velocities of {} are used as given: Gaia DR3's corrections need grvs_mag "
            "and rv_template_teff.",
            known & np.isnan(grvs + teff),
        )


def stated_once(notes: Sequence[str]) -> list[str]:
    """The notes, with the way to undo the corrections after the last of them only."""
    corrections = [number for number, note in enumerate(notes) if note.endswith(_UNDO)]
    stated = [
        note.removesuffix(f"; {_UNDO}") + "." if number in corrections else note
        for number, note in enumerate(notes)
    ]
    if corrections:
        stated.insert(corrections[-1] + 1, "`motion_corrections=False` keeps the motions as given.")
    return stated


def _impossible_scatter(values: Floats, errors: Floats) -> float | None:
    """The values' scatter in units of their errors, if it is too small for any cluster."""
    if len(values) < 3:
        return None
    # The cap keeps a few fast stars from hiding the rest.
    squares = np.minimum(((values - np.median(values)) / errors) ** 2, 1)
    scatter = float(np.sqrt(squares.mean()))
    is_chance = special.chdtr(len(values) - 1, squares.sum()) > _CHANCE
    return None if is_chance or scatter > _LEAST_SCATTER else scatter


def _check_speed(found: MotionColumns, motion: Floats, stars: Astrometry) -> None:
    """Refuse proper motions without a unit that the parallaxes rule out in mas/yr."""
    distance = u.kpc / (np.abs(stars.parallax) + stars.parallax_error)
    speed = typical((motion * MAS_PER_YEAR * distance / u.rad).to_value(KM_PER_SECOND))
    if not found.has_unit("pmra") and (speed < _SLOWEST or speed > _FASTEST):
        raise InputError(
            f"Columns {found.used['pmra']!r} and {found.used['pmdec']!r} have no unit, and in "
            f"mas / yr the typical star would cross the sky at {speed:.2g} km/s. Set their unit, "
            f"which may be {'arcsec' if speed < _SLOWEST else 'uas'} / yr."
        )


def _are_from_dr3(found: MotionColumns, columns: Columns, release: Release) -> bool:
    """Whether the radial velocities are as Gaia DR3 published them, for all that names tell."""
    match, name = found.match("radial_velocity"), fold(found.used["radial_velocity"])
    if match.corrected or not same_release(match.release or release.name, DR3.name):
        return False
    if match.release or _GAIA_VELOCITY.search(name):
        return True
    # RV is VizieR's name for Gaia's, but beside the archive's column it is another survey's.
    beside = any(_GAIA_VELOCITY.search(fold(other)) for other in columns.named["radial_velocity"])
    return not beside and re.fullmatch(r"(gaia.?)?rv([\W_].*)?", name) is not None
