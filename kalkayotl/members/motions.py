"""The proper motions and radial velocities of every input row, checked and corrected.

A `MotionList` neither raises nor warns: only a fit that uses motions is concerned, so what it must
say or refuse is kept in `Motions`. A fault in the proper motions leaves the radial velocities as
they are, and the reverse.
"""

import re
from collections.abc import Sequence

import astropy.units as u
import numpy as np
from scipy import special

from .._messages import Message, Option, Phrase, message_of
from .._typing import Floats, Integers
from ..exceptions import InputError
from ..gaia import corrections as published
from ..gaia.covariance import MOTION_SUFFIX, AngularCovariance, proper_motion_covariance
from ..gaia.releases import DR3, Release
from .astrometry import Astrometry
from .columns import MEASURED, THEIRS, Columns, are_copies, naming
from .measurements import MOTION_ARRAYS, Motions
from .names import fold, lacks_cosine, other_frame, same_release
from .values import (
    KM_PER_SECOND,
    MAS_PER_YEAR,
    column_unit,
    description,
    filled_rows,
    typical,
    unreadable_cells,
)

_CORRELATIONS = ("parallax_pmra_corr", "parallax_pmdec_corr", "pmra_pmdec_corr")
NO_RADIAL_VELOCITY = "No radial velocity is known"
_AS_GIVEN = Option("motion_corrections", False, python="`motion_corrections=False`")
_UNDO = Message("; {} keeps them as given.", _AS_GIVEN)
_SMALLEST_DETERMINANT = 1e-6
#: No star is this fast, in km/s and in mas/yr.
_FASTEST, _FASTEST_ON_SKY = 3000.0, 11000.0
#: The typical star of a list crosses the sky faster than this, in km/s.
_SLOWEST = 0.1
#: Values are suspect if they scatter by less than this share of their errors, beyond this chance.
_LEAST_SCATTER, _CHANCE = 0.2, 1e-5
_GAIA_VELOCITY = re.compile(r"radial.?velocity")
_GALACTOCENTRIC = re.compile(r"v_?(phi|φ|theta|z)")


def read_motion(columns: Columns, role: str) -> tuple[Floats | None, Floats | None]:
    """The stars' own values of a motion, and their errors; None for what the table lacks."""
    table, names = columns.table, _filled(columns, role)
    if role not in columns.given:
        names = [name for name in names if _is_a_stars_motion(columns, name)]
        # A radial velocity is no part of an astrometric solution, so any set's will do.
        ours = [n for n in names if role == "radial_velocity" or columns.side(role, n) != THEIRS]
        if names and not ours:
            raise InputError(
                f"The proper motions in {names[0]!r} belong to another set of astrometry than "
                f"the parallaxes in {columns.parallax!r}. Choose that set's parallaxes with "
                + Message(
                    "{}, or accept the mixture with {columns}.",
                    naming("parallax"),
                    columns={"pmra": "NAME", "pmdec": "NAME"},
                )
            )
        frames = {name: other_frame(f"{name}; {description(table, name)}") for name in ours}
        names = [name for name in ours if not frames[name]]
        if ours and not names:
            raise InputError(
                f"Column {ours[0]!r} is not heliocentric: its name or description says "
                f"{frames[ours[0]]!r}. "
                + Message("Convert it, or use it as it is with {}.", naming(role, ours[0]))
            )
    if (name := columns.pick(role, names)) is None:
        return None, None
    values, error_role = columns.measured(role), f"{role}_error"
    error = columns.pick(error_role, columns.errors_of(role, name, _filled(columns, error_role)))
    return values, None if error is None else columns.measured(error_role)


def _filled(columns: Columns, role: str) -> list[str]:
    """A role's candidates that are not empty, best first."""
    return [
        name
        for name in columns.ranked(role)
        if columns.is_filled(name) or unreadable_cells(columns.table, name, columns.values(name))
    ]


def _is_a_stars_motion(columns: Columns, name: str) -> bool:
    if re.fullmatch(r"v\W*_?r([\W_].*)?", fold(name)):
        # V-R is a colour, and vR or a v_r beside v_phi is Galactocentric.
        cylindrical = any(_GALACTOCENTRIC.match(fold(n)) for n in columns.table.colnames)
        if cylindrical or not re.match(r"[Vv]_?r", name):
            return False
    return not columns.is_constant(columns.values(name))


class MotionList:
    """A table's motions, found once for all of its rows. `problem` is any that is known already."""

    def __init__(
        self,
        columns: Columns,
        stars: Astrometry,
        g_mag: Floats,
        release: Release,
        covariance: AngularCovariance | None,
        *,
        correct: bool,
        problem: str | None,
    ) -> None:
        self._columns, self._stars, self._problem = columns.apart(release.name), stars, problem
        #: The columns read, by their archive names.
        self.used = self._columns.used
        self._values: dict[str, Floats] = {}
        self._notes: list[tuple[str, np.ndarray | None, str | None, bool]] = []
        self._covariance = proper_motion_covariance(covariance, release)
        with np.errstate(all="ignore"):
            try:
                self._read_proper_motions(release, covariance)
            except InputError as error:
                self._problem = problem or message_of(error)
                self._values, self._notes = {}, []
            unknown = np.full(len(g_mag), np.nan)
            #: The proper motions before any correction, which are what a query selects by.
            self.as_given = {role: self._values.get(role, unknown) for role in ("pmra", "pmdec")}
            if correct and "pmra" in self._values and release.shares_astrometry(DR3):
                self._remove_spin(g_mag)
            try:
                self._read_radial_velocities()
            except InputError as error:
                self._note("The radial velocities are not used. " + message_of(error), warn=True)
            if correct and "radial_velocity" in self._values and self._are_from_dr3():
                self._correct_radial_velocities()

    def of_rows(self, rows: Integers, error_scale: Floats) -> Motions | None:
        """The motions of some rows, whose astrometric errors are multiplied by `error_scale`."""
        if not (self.used or self._problem):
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
        for text, where, reference, is_caution in self._notes:
            if where is not None:
                if not (count := np.count_nonzero(where[rows])):
                    continue
                text = text.replace("{}", f"{count} of {len(rows)} stars", 1)
            notes.append(text + _UNDO if reference else text)
            cautions += [text] if is_caution else []
            references += [reference] if reference else []
        problem = self._problem
        if not problem and np.isnan([values["pmra"], values["radial_velocity"]]).all():
            problem = Message(
                "No star has a proper motion, or a radial velocity with an error. Fetch them "
                "with `kalkayotl.query.by_source_id`, or name their columns with {columns}.{}",
                Message.of(["", *cautions], " "),
            )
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

    def _note(
        self, text: str, rows: np.ndarray | None = None, cite: str | None = None, warn: bool = False
    ) -> None:
        """Keep a sentence for the user. If it is about some `rows`, ``{}`` stands for their number.

        `cite` is the paper of a correction that it reports, and `warn` makes it a caution too.
        """
        self._notes.append((text, rows, cite, warn))

    def _has_unit(self, role: str) -> bool:
        return column_unit(self._columns.table, self.used[role]) is not None

    def _measured(self, role: str, values: Floats, errors: Floats) -> np.ndarray:
        """The rows that were not filled in. Their values must scatter as their errors require."""
        name = self.used[role]
        filled = filled_rows(values, errors, np.column_stack([self._stars.ra, self._stars.dec]))
        constants = " or ".join(f"{each:g}" for each in np.unique(values[filled])[:3])
        self._note(
            f"For {{}}, column {name!r} has the identical value {constants}, which is taken to "
            "fill a gap and is not used.",
            filled,
            warn=True,
        )
        known = np.isfinite(values) & (errors > 0) & ~filled
        if scatter := _impossible_scatter(values[known], errors[known]):
            other = "" if role == "radial_velocity" else ", such as arcsec / yr"
            doubt = (
                f"The values of column {name!r} scatter far less than their errors ({scatter:.2g} "
                "times as much), so they or the errors seem to be in another unit than "
                f"{MEASURED[role][0]}{other}. Set the right unit on both columns."
            )
            if not self._has_unit(role):
                raise InputError(doubt)
            self._note(doubt, warn=True)
        return known

    def _read_proper_motions(self, release: Release, of_parallax: AngularCovariance | None) -> None:
        stars, roles = self._stars, ("pmra", "pmdec")
        (east, north), given = zip(*(read_motion(self._columns, r) for r in roles), strict=True)
        if east is None and north is None:
            self._note("The list has no proper motions.")
            return
        if east is None or north is None:
            has, lacks = roles if north is None else roles[::-1]
            raise InputError(
                f"The table has {self.used[has]!r} but no {lacks} column with the stars' own "
                + Message("values. If it has another name, pass {}.", naming(lacks))
            )
        errors = np.array([np.full(len(east), np.nan) if each is None else each for each in given])
        east, errors[0] = self._with_cosine(east, errors[0])
        has_errors, size = (errors > 0).all(axis=0), np.hypot(east, north)
        known = (size < _FASTEST_ON_SKY) & (has_errors | (size != 0))
        ratios = release.motion_error_ratios or (np.nan, np.nan)
        errors = np.where(errors > 0, errors, np.outer(ratios, stars.parallax_error))
        motions = np.where(known, [east, north], np.nan)
        for role, values, error in zip(roles, motions, errors, strict=True):
            known &= self._measured(role, values, error)
        distance = u.kpc / (np.abs(stars.parallax) + stars.parallax_error)
        speed = typical((size * MAS_PER_YEAR * distance / u.rad).to_value(KM_PER_SECOND)[known])
        if not self._has_unit("pmra") and (speed < _SLOWEST or speed > _FASTEST):
            raise InputError(
                f"Columns {self.used['pmra']!r} and {self.used['pmdec']!r} have no unit, and in "
                f"mas / yr the typical star would cross the sky at {speed:.2g} km/s. Set their "
                f"unit, which may be {'arcsec' if speed < _SLOWEST else 'uas'} / yr."
            )
        self._values.update(
            zip(MOTION_ARRAYS, np.where(known, [*motions, *errors], np.nan), strict=False)
        )
        self._note("No proper motion is known for {}.", ~known)
        self._note(
            "The proper motions of {} have no errors, so these are estimated as "
            f"{ratios[0]:g} (RA) and {ratios[1]:g} (Dec) times the parallax's error, as is usual "
            f"in {release.label}. They may be off by a quarter, and so distort a small dispersion.",
            known & ~has_errors,
        )
        self._read_correlations(known)
        paper = self._covariance and self._covariance.name.removesuffix(MOTION_SUFFIX)
        if of_parallax and not paper:
            self._note(
                f"No angular covariance of proper motions is known for {release.label}, so the "
                "error of the cluster's motion is understated."
            )
        elif of_parallax and paper != of_parallax.name:
            self._note(
                f"The {of_parallax.name} covariance describes parallaxes only, so the proper "
                f"motions take {paper}."
            )

    def _of_our_set(self, role: str) -> list[str]:
        return [n for n in _filled(self._columns, role) if self._columns.side(role, n) != THEIRS]

    def _with_cosine(self, east: Floats, error: Floats) -> tuple[Floats, Floats]:
        """The motion in right ascension and its error, times cos δ if they are said to lack it."""
        columns, name = self._columns, self.used["pmra"]
        if lacks_cosine(said := description(columns.table, name)):
            self._note(
                f"Column {name!r} is multiplied by cos δ, because it is described as {said!r}. "
                "If it has that factor already, correct the description.",
                warn=True,
            )
            cosine, error_name = np.cos(np.radians(self._stars.dec)), self.used.get("pmra_error")
            has_it = error_name and lacks_cosine(description(columns.table, error_name)) is False
            return east * cosine, error if has_it else error * cosine
        named = (each for each in self._of_our_set("pmra") if "cos" in fold(each))
        others = [n for n in named if not are_copies(columns.values(n), columns.values(name))]
        if others:
            self._note(
                f"Column {name!r} is taken to include cos δ, as Gaia's does, although it "
                + Message(
                    "differs from {!r}. To use that, pass {}.", others[0], naming("pmra", others[0])
                ),
                warn=True,
            )
        return east, error

    def _read_correlations(self, known: np.ndarray) -> None:
        names = {role: self._columns.pick(role, self._of_our_set(role)) for role in _CORRELATIONS}
        if absent := ", ".join(role for role, name in names.items() if name is None):
            self._note(f"The list lacks {absent}: missing correlations are taken to be zero.")
        zeros = np.zeros(len(known))
        matrix = np.array([self._columns.values(n) if n else zeros for n in names.values()])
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

    def _remove_spin(self, g_mag: Floats) -> None:
        match = self._columns.candidates["pmra"][self.used["pmra"]]
        if match.corrected:
            self._note(f"Going by its name, {self.used['pmra']!r} is corrected already.")
        if match.corrected or not same_release(match.release or DR3.name, DR3.name):
            return
        known = np.isfinite(self._values["pmra"])
        spin = published.frame_spin(self._stars.ra, self._stars.dec, g_mag)
        for (role, given), correction in zip(self.as_given.items(), spin, strict=True):
            self._values[role] = given - correction
        self._note(
            "The spin of Gaia DR3's bright frame is removed from the proper motions of {} "
            "(Cantat-Gaudin & Brandt 2021)",
            known & (g_mag < 13),
            published.SPIN_REFERENCE,
        )
        self._note(
            "The spin of the bright frame, up to 0.09 mas/yr, is left in {} for want of a G "
            "magnitude.",
            known & np.isnan(g_mag),
        )

    def _read_radial_velocities(self) -> None:
        velocity, error = read_motion(self._columns, "radial_velocity")
        if velocity is None:
            self._note("The list has no radial velocities.")
        elif error is None:
            self._note(
                f"The radial velocities in {self.used['radial_velocity']!r} have no errors, and "
                + Message("are not used. Name the errors with {}", naming("radial_velocity_error"))
                + Message("{}.", Phrase(", or pass `radial_velocity_error=` with a SkyCoord"))
            )
        else:
            stated = (np.abs(velocity) < _FASTEST) & ((velocity != 0) | (error > 0))
            known = self._measured("radial_velocity", np.where(stated, velocity, np.nan), error)
            self._note(NO_RADIAL_VELOCITY + " for {}.", ~stated)
            self._note(
                "The radial velocities of {} have no error, and are not used.",
                stated & ~(error > 0),
            )
            self._values["radial_velocity"] = np.where(known, velocity, np.nan)
            self._values["radial_velocity_error"] = np.where(known, error, np.nan)

    def _are_from_dr3(self) -> bool:
        """Whether the radial velocities are as Gaia DR3 published them, for all that names tell."""
        columns, name = self._columns, self.used["radial_velocity"]
        match = columns.candidates["radial_velocity"][name]
        if match.corrected or not same_release(match.release or columns.release, DR3.name):
            return False
        # RV is VizieR's name for Gaia's, but beside the archive's column it is another survey's.
        beside = any(_GAIA_VELOCITY.search(fold(each)) for each in columns.named["radial_velocity"])
        is_viziers = not beside and re.fullmatch(r"(gaia.?)?rv([\W_].*)?", fold(name))
        return bool(match.release or _GAIA_VELOCITY.search(fold(name)) or is_viziers)

    def _correct_radial_velocities(self) -> None:
        known = np.isfinite(self._values["radial_velocity"])
        inputs = [self._columns.auxiliary(role) for role in ("grvs_mag", "rv_template_teff")]
        grvs, teff = np.where(known, inputs, np.nan)
        for recipe, authors in (
            (published.katz2023, "Katz et al. 2023"),
            (published.blomme2023, "Blomme et al. 2023"),
        ):
            bias = recipe(grvs, teff)
            self._values["radial_velocity"] -= bias
            self._note(
                f"The radial velocities of {{}} are corrected as in {authors}",
                bias != 0,
                recipe.__name__,
            )
        factor = published.babusiaux2023(grvs)
        self._values["radial_velocity_error"] *= factor
        self._note(
            "The radial velocity errors of {} are scaled as in Babusiaux et al. 2023",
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
    stated = [note.removesuffix(_UNDO) + "." if note.endswith(_UNDO) else note for note in notes]
    if corrections:
        stated.insert(corrections[-1] + 1, Message("{} keeps the motions as given.", _AS_GIVEN))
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
