"""Choosing, among a table's columns, one consistent set, and reading each in its usual unit.

A *role* is what a column may hold, under the Gaia archive's name for it. A cross-match can have
several sets of astrometry, so every column also has a *side*: that of the chosen parallaxes, or
that of their rivals.
"""

import copy
import re
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import Any, NoReturn, Self

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._messages import Message, Option
from .._typing import Floats
from ..exceptions import InputError
from .names import (
    ARCHIVE_NAME,
    ROLES,
    UCD_ONLY,
    Match,
    fold,
    is_greek,
    match_name,
    match_ucd,
    same_release,
)
from .values import (
    KM_PER_SECOND,
    MAS_PER_YEAR,
    check_numbers,
    column_unit,
    may_be_in,
    numbers,
    texts,
    typical,
    unit_factor,
    without_placeholders,
)

#: What is fitted: each role's unit, and the range of a column's typical size. Outside that range, a
#: column without a unit is refused.
MEASURED = {
    "parallax": (u.mas, 0, 800),
    "parallax_error": (u.mas, 0, 8),
    "pmra": (MAS_PER_YEAR, 0, 5000),
    "pmdec": (MAS_PER_YEAR, 0, 5000),
    "pmra_error": (MAS_PER_YEAR, 1e-3, 10),
    "pmdec_error": (MAS_PER_YEAR, 1e-3, 10),
    "radial_velocity": (KM_PER_SECOND, 0, 900),
    "radial_velocity_error": (KM_PER_SECOND, 0, 90),
}
#: What is welcome, but never a cause for refusal: each role's unit, and the range outside which a
#: value counts as missing. The ranges are wide on purpose, to keep noisy values.
AUXILIARY = {
    "phot_g_mean_mag": (None, 0, 25),
    "phot_bp_mean_mag": (None, 0, 26),
    "phot_rp_mean_mag": (None, 0, 26),
    "bp_rp": (None, -3, 9.9),
    "bp_g": (None, -9, 9.9),
    "g_rp": (None, -9, 9.9),
    "phot_bp_rp_excess_factor": (None, 0, np.inf),
    "ruwe": (None, 0, np.inf),
    "nu_eff_used_in_astrometry": (u.um**-1, 0, 5),
    "pseudocolour": (u.um**-1, 0, 5),
    "ecl_lat": (u.deg, -90, 90),
    "astrometric_params_solved": (None, 0, np.inf),
    "grvs_mag": (None, 0, 17),
    "rv_template_teff": (None, 1000, 60000),
}
_MEANINGS = {
    "parallax": ("parallax", "parallax, Plx"),
    "parallax_error": ("parallax error", "parallax_error, e_Plx"),
    "ra": ("right ascension", "ra, RA_ICRS, RAdeg, or Galactic l and b"),
    "dec": ("declination", "dec, DE_ICRS, DEdeg, or Galactic l and b"),
    "membership": ("membership probability", "membership, Prob, Pmemb"),
    "phot_g_mean_mag": ("G magnitude", "phot_g_mean_mag, Gmag"),
}
_DISTANCE = re.compile(r"distance|dist_?k?pc|r_?(med|est|geo)", re.IGNORECASE)
#: The two sides. A column whose side is not known has 0.
OURS, THEIRS = 1, -1
#: Two copies of one measurement differ by no more than rounding to two decimals.
_ROUNDING = 0.0051


def naming(role: str, name: str = "NAME") -> Option:
    """The argument that chooses a role's column, for a message."""
    return Option("columns", {role: name})


def are_copies(first: Floats, second: Floats) -> bool:
    """Whether two columns hold the same measurements, perhaps rounded."""
    difference = np.abs(first - second)
    difference = difference[np.isfinite(difference)]
    return len(difference) > 0 and bool(np.quantile(difference, 0.75) <= _ROUNDING)


def column_ucd(table: Table, name: str) -> str:
    return str((table[name].info.meta or {}).get("ucd") or "")


def find_candidates(table: Table) -> dict[str, dict[str, Match]]:
    """For each role, the columns whose name or UCD suits it."""
    candidates: dict[str, dict[str, Match]] = {role: {} for role in ROLES}
    for name in table.colnames:
        # Times, coordinates and spectra are not what any role stands for.
        if hasattr(table[name], "dtype") and table[name].ndim == 1:
            for role, match in (match_ucd(column_ucd(table, name)) | match_name(name)).items():
                candidates[role][name] = match
    for role in ("parallax", "parallax_error", "ra", "dec", "l", "b"):
        # A unit may show that a column holds something else, as for a B in mag.
        angles = {n: m for n, m in candidates[role].items() if may_be_in(table, n, u.deg)}
        candidates[role] = angles or candidates[role]
    # Alpha and delta are coordinates only together.
    if not all(any(is_greek(name, role) for name in candidates[role]) for role in ("ra", "dec")):
        for role in ("ra", "dec"):
            candidates[role] = {n: m for n, m in candidates[role].items() if not is_greek(n, role)}
    return candidates


def find_column(table: Table, name: str, argument: Option) -> str:
    """The table's own spelling of a name that the user gave."""
    alike = [each for each in table.colnames if fold(each) == fold(str(name))]
    if name not in alike and len(alike) != 1:
        raise InputError(
            Message("{} names {!r}, which is not a column. {}", argument, name, _listing(table))
        )
    return name if name in alike else alike[0]


def _listing(table: Table) -> str:
    names = table.colnames
    likely = [name for name in names if re.search(r"plx|parallax|^_?ra|^_?de", name, re.I)]
    if len(names) > 30:
        return f"Its {len(names)} columns include: {', '.join((likely or names)[:30])}."
    return f"The table has: {', '.join(names)}."


class Columns:
    """Finds the column for each role when it is first needed, and records the choice."""

    def __init__(
        self,
        table: Table,
        given: Mapping[str, str] | None,
        clusters: np.ndarray | None,
        notes: list[str],
    ) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError(Message("{columns} must be a dict, as in {}.", naming("parallax")))
        self.table = table
        #: The columns whose names suit each role.
        self.named = find_candidates(table)
        #: The columns that the user chose, and those that have been taken so far, by role.
        self.given: dict[str, str] = {}
        self.used: dict[str, str] = {}
        #: What to tell the user about the table, and what to warn of.
        self.notes = notes
        self.cautions: list[str] = []
        #: The name of the parallaxes' release, once that is known.
        self.release: str | None = None
        self._numbers: dict[str, Floats] = {}
        self._clusters = np.zeros(len(table), int) if clusters is None else clusters
        # What the reader saw that may be the real cause of a missing or doubled column.
        self._hint = f" {table.meta.get('kalkayotl_hint', '')}".rstrip()
        for role, name in (given or {}).items():
            if role not in ROLES:
                raise InputError(
                    Message("{columns} has the unknown key {!r}. Use: {}.", role, ", ".join(ROLES))
                )
            self.given[role] = find_column(table, name, naming(role, name))
        #: Like `named`, after the user's choices.
        self.candidates = {
            role: {name: m for name, m in matches.items() if name not in self.given.values()}
            for role, matches in self.named.items()
        }
        for role, name in self.given.items():
            self.candidates[role] = {name: match_name(name).get(role, Match(UCD_ONLY))}

        self.parallax = self._choose_parallax()
        self.parallax_match = self.candidates["parallax"][self.parallax]
        #: The other columns of the stars' parallaxes, each from another set of astrometry.
        self.rivals = list(filter(self._is_rival, self.named["parallax"]))
        verdicts = [self._sides_against(rival) for rival in self.rivals]
        #: For every column, whether it was measured with our parallaxes or with a rival's.
        self.sides = {
            name: min((each[name] for each in verdicts), default=OURS) for name in table.colnames
        }
        errors = [name for name in self.candidates["parallax_error"] if not self._is_offset(name)]
        error = self.pick("parallax_error", self.errors_of("parallax", self.parallax, errors))
        self.parallax_error = error or self.refuse_missing("parallax_error")

    def apart(self, release: str | None) -> Self:
        """A copy that keeps its own record of the columns `used`, and assumes a release."""
        other = copy.copy(self)
        other.used, other.release = {}, release
        return other

    def values(self, name: str) -> Floats:
        """A column's numbers, read once and not to be changed; NaN where it has none."""
        if name not in self._numbers:
            with np.errstate(all="ignore"):
                is_plain = hasattr(self.table[name], "dtype") and self.table[name].ndim == 1
                self._numbers[name] = (
                    numbers(self.table, name) if is_plain else np.full(len(self.table), np.nan)
                )
        return self._numbers[name]

    def flags(self, name: str) -> np.ndarray:
        """Where a column says yes, as a number or in words."""
        words = np.isin(np.strings.lower(texts(self.table, name)), ("true", "t", "yes", "y"))
        return np.asarray(words | (self.values(name) > 0))

    def measured(self, role: str) -> Floats:
        """The values of the column that was taken for one of the `MEASURED` roles."""
        name = self.used[role]
        unit, low, high = MEASURED[role]
        values = check_numbers(self.table, name, self.values(name))
        factor = unit_factor(self.table, name, unit)
        if role.startswith("parallax"):  # where 999 µas is a likely value, and no placeholder
            values, factor = values * factor, 1.0
        values = without_placeholders(values) * factor
        size = typical(values[values != 0])
        if column_unit(self.table, name) is None and (size < low or size > high):
            raise InputError(
                f"Column {name!r} has no unit, and its typical value of {size:g} is too "
                f"{'small' if size < low else 'large'} to be in {unit}. Set its unit, or add that "
                "to its name in brackets."
            )
        return values

    def auxiliary(self, role: str, suits: Callable[[str], bool] = bool) -> Floats:
        """The best column that has values for an `AUXILIARY` role; all NaN if none has."""
        unit, low, high = AUXILIARY[role]
        for name in self.ranked(role):
            values = without_placeholders(self.values(name))
            own = getattr(self.table[name], "unit", None)
            if unit is not None and own is not None and own.is_equivalent(unit):
                values = values * own.to(unit)
            is_valid = (values > low) & (values < high)
            if is_valid.any() and (role in self.given or suits(name)):
                self.used[role] = name
                return np.where(is_valid, values, np.nan)
        return np.full(len(self.table), np.nan)

    def side(self, role: str, name: str) -> int:
        """Whether a candidate was measured with our parallaxes."""
        if role in self.given:
            return OURS
        if (label := self.candidates[role][name].release) and self.release:
            return OURS if same_release(label, self.release) else THEIRS
        return self.sides[name]

    def has_our_tag(self, match: Match) -> bool:
        """Whether a name has the mark, such as ``_2``, that sets our parallaxes apart."""
        return bool(match.tag) and match.tag == self.parallax_match.tag

    def merit(self, role: str, name: str) -> tuple[int, ...]:
        """How well a candidate suits our parallaxes; lower is better."""
        match = self.candidates[role][name]
        return (
            -self.side(role, name),
            match.corrected,
            not self.has_our_tag(match),
            not (match.rank == ARCHIVE_NAME and match.archive_style),
            not same_release(match.release, self.release),
            *match.sureness,
            # VizieR's Gmag is Gaia's band; its gmag is another survey's.
            name != "Gmag",
        )

    def ranked(self, role: str) -> list[str]:
        """A role's candidates, best first."""
        return sorted(self.candidates[role], key=lambda name: self.merit(role, name))

    def pick(
        self, role: str, names: Iterable[str], key: Callable[[str], Any] | None = None
    ) -> str | None:
        """Take the best of some columns for a role, by their `merit` unless a key is given.

        Equally good ones are refused, except copies of a motion, which cross-matches often have.
        """
        best = least(names, key or (lambda name: self.merit(role, name)))
        if re.search("pm|radial", role):
            best[1:] = [n for n in best[1:] if not are_copies(self.values(n), self.values(best[0]))]
        if len(best) > 1:
            raise InputError(
                f"Several columns could be the {_MEANINGS.get(role, (role,))[0]}: "
                f"{', '.join(map(repr, best))}. "
                + Message("Choose one, as in {}.{}", naming(role, best[0]), self._hint)
            )
        self.used.update((role, name) for name in best)
        return self.used.get(role)

    def optional(self, role: str) -> str | None:
        """The column for a role that a table may lack, and that is no part of the astrometry."""
        matches = self.candidates[role]
        names = [
            name
            for name, match in matches.items()
            if self.is_filled(name) or match.rank == ARCHIVE_NAME or role in self.given
        ]
        return self.pick(
            role, names, lambda n: (not self.has_our_tag(matches[n]), matches[n].sureness)
        )

    def is_filled(self, name: str) -> bool:
        return bool(np.isfinite(self.values(name)).any())

    def is_constant(self, values: Floats) -> bool:
        """Whether values never vary within a cluster, over enough stars to tell."""
        known = np.isfinite(values)
        values, clusters = values[known], self._clusters[known]
        labels, first, inverse = np.unique(clusters, return_index=True, return_inverse=True)
        return len(values) - len(labels) >= 2 and bool((values == values[first][inverse]).all())

    def of_stars(self, role: str, read: Callable[[str], Floats]) -> list[str]:
        """The candidates that are not empty, and not a cluster's mean repeated on every row."""
        matches = self.candidates[role]
        values = {name: read(name) for name in matches}
        filled = [name for name in matches if np.isfinite(values[name]).any()] or list(matches)
        varying = [name for name in filled if not self.is_constant(values[name])]
        return varying or [
            n for n in filled if role in self.given or matches[n].rank == ARCHIVE_NAME
        ]

    def errors_of(self, role: str, chosen: str, errors: list[str]) -> list[str]:
        """The `errors` that go with the `chosen` column or a copy of it, not with a namesake."""
        error_role, own = f"{role}_error", self.candidates[role][chosen]
        if error_role in self.given:
            return errors
        namesakes = {n: m for n, m in self.named[role].items() if not m.corrected} | {chosen: own}
        # Values that the user corrected, or parallaxes under any name, may stem from a namesake.
        is_renamed = role == "parallax" and (
            own.rank == UCD_ONLY or (own.corrected and not own.tag)
        )

        def unlikeness(error: str, name: str) -> tuple[bool, ...]:
            return _unlikeness(self.candidates[error_role][error], namesakes[name])

        def is_ours(error: str) -> bool:
            # A radial velocity is no part of an astrometric solution, so any set's will do.
            is_theirs = self.side(error_role, error) == THEIRS != self.sides[chosen]
            if is_theirs and role != "radial_velocity":
                return False
            owners = least(namesakes, lambda name: unlikeness(error, name))
            return (own.corrected or is_renamed or chosen in owners) or any(
                are_copies(self.values(name), self.values(chosen)) for name in owners
            )

        def faults(error: str) -> tuple[Any, ...]:
            # Catalogues often repeat the error of a cluster's mean motion on every row.
            is_constant = self.is_constant(self.values(error))
            by_name = () if is_renamed else unlikeness(error, chosen)
            return (
                not self.is_filled(error),
                is_constant and role != "parallax",
                by_name,
                is_constant,
            )

        return least(filter(is_ours, errors), faults)

    def _choose_parallax(self) -> str:
        matches, names = self.candidates["parallax"], self.of_stars("parallax", self.values)
        if given := self.given.get("parallax_error"):
            error = self.candidates["parallax_error"][given]
            names = [name for name in names if _are_partners(error, matches[name])] or names
        chosen = self.pick("parallax", names, lambda n: (matches[n].corrected, matches[n].sureness))
        return chosen or self.refuse_missing("parallax")

    def _is_offset(self, name: str) -> bool:
        """Whether a name like dplx stands for a difference: an error is never negative."""
        values, is_doubtful = self.values(name), "parallax_error" not in self.given
        # A -1, or a large negative number, may be the mark of a missing value.
        has_negatives = ((values < 0) & (values > -9) & (values != -1)).any()
        return bool(is_doubtful and has_negatives and fold(name).startswith("d"))

    def _is_rival(self, name: str) -> bool:
        ours, other, values = self.parallax_match, self.named["parallax"][name], self.values(name)
        # A parallax that the user corrected or renamed may stem from any of the others.
        if name == self.parallax or ours.corrected or other.corrected or ours.rank == UCD_ONLY:
            return False
        # One whose errors equal ours is only shifted.
        errors = [
            [each for each, m in self.named["parallax_error"].items() if _are_partners(m, match)]
            for match in (ours, other)
        ]
        pairs = [(self.parallax, name), *product(*errors)]
        is_copy = any(a != b and are_copies(self.values(a), self.values(b)) for a, b in pairs)
        return self.is_filled(name) and not self.is_constant(values) and not is_copy

    def _sides_against(self, rival: str) -> dict[str, int]:
        """For each column, whether it goes with our parallaxes or with a rival column.

        A column goes by its tag, else by the spelling that sets it apart from a namesake, else by
        its spelling and its place together, since a join puts one table's columns first.
        """
        place = {name: index for index, name in enumerate(self.table.colnames)}
        ours, theirs = self.parallax_match, self.named["parallax"][rival]
        sides = {self.parallax: OURS, rival: THEIRS}
        # Of the columns that play no role, the archive's are in lower case.
        archive_style = {name: name.islower() for name in place}
        for namesakes in self.named.values():
            for name, match in namesakes.items():
                archive_style[name] = match.archive_style
                if side := _side_by_name(match, list(namesakes.values()), ours, theirs):
                    sides.setdefault(name, side)
        spans = {side: [place[n] for n in sides if sides[n] == side] for side in (OURS, THEIRS)}
        left, right = sorted(spans, key=lambda side: min(spans[side]))
        left_end, right_start = max(spans[left]), min(spans[right])
        for name, index in place.items():
            votes = _vote(archive_style[name], ours.archive_style, theirs.archive_style)
            if left_end < right_start:
                votes += left * (index < left_end) + right * (index > right_start)
            if not votes and name in self.named["parallax_error"]:
                # Tables put an error next to its value, so it goes with the nearer parallax column.
                votes = abs(index - place[rival]) - abs(index - place[self.parallax])
            sides.setdefault(name, int(np.sign(votes)))
        return sides

    def refuse_missing(self, role: str, reason: str = "") -> NoReturn:
        """Stop for want of a column, and say what the table has instead."""
        meaning, usual = _MEANINGS.get(role, (role, role))
        message = Message(
            "The table has no {} column ({}){}.{}", meaning, usual, reason, self._hint
        )
        if passed_over := ", ".join(map(repr, self.candidates[role])):
            message += (
                f" {passed_over} cannot serve: it is the same for every star of a cluster, "
                "belongs to another set of columns, or has impossible values."
            )
        message += Message(" If it has another name, pass {}.", naming(role))
        if role == "parallax" and (distances := list(filter(_DISTANCE.match, self.table.colnames))):
            message += (
                f" {distances[0]!r} cannot replace it: distances are what is inferred, from the "
                "measured parallaxes, which `kalkayotl.query.by_source_id` fetches."
            )
        elif role == "parallax_error":
            ratio = next(iter(self.candidates["parallax_over_error"]), None)
            message += (
                f" The errors are {self.parallax!r} divided by {ratio!r}: add that column."
                if ratio
                else " Distances cannot be inferred without errors: "
                "`kalkayotl.query.by_source_id` fetches them from the Gaia archive."
            )
        raise InputError(message + f" {_listing(self.table)}")


def least(items: Iterable[Any], key: Callable[[Any], Any]) -> list[Any]:
    """All the items whose key is the lowest."""
    keys = {item: key(item) for item in items}
    return [item for item in keys if keys[item] == min(keys.values())]


def _unlikeness(error: Match, value: Match) -> tuple[bool, ...]:
    """How an error's name differs from a value's, with the gravest difference first."""
    other_tag = error.tag != value.tag
    return other_tag and bool(error.tag), error.archive_style != value.archive_style, other_tag


def _are_partners(error: Match, value: Match) -> bool:
    """Whether an error and a value are named as one table would name them."""
    return UCD_ONLY not in (error.rank, value.rank) and not any(_unlikeness(error, value))


def _side_by_name(match: Match, namesakes: list[Match], ours: Match, theirs: Match) -> int:
    if side := _vote(True, *(same_release(match.release, m.release) for m in (ours, theirs))):
        return side
    if match.release and ours.release and not same_release(match.release, ours.release):
        return THEIRS
    # A join adds suffixes only to shared names, so a unique plain name may be from either table.
    tags = {each.tag for each in namesakes if each.stem == match.stem}
    marked = match.tag or tags & {ours.tag, theirs.tag} - {""}
    if marked and (side := _vote(match.tag, ours.tag, theirs.tag)):
        return side
    is_spelt_apart = any(each.archive_style != match.archive_style for each in namesakes)
    side = _vote(match.archive_style, ours.archive_style, theirs.archive_style)
    return side if is_spelt_apart else 0


def _vote(trait: object, ours: object, theirs: object) -> int:
    """The side that alone has a trait."""
    return (trait == ours) - (trait == theirs)
