"""Choosing, among a table's columns, one consistent set."""

import re
from collections.abc import Mapping
from itertools import product
from typing import Any, NoReturn

import numpy as np
from astropy.table import Table

from .._typing import Floats
from ..exceptions import InputError
from .astrometric_sets import OURS, THEIRS, are_copies, column_sides
from .identifiers import Identifiers, read_identifiers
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
from .positions import degrees
from .values import cannot_be_angle, numbers, texts

_MEANINGS = {
    "parallax": ("parallax", "parallax, Plx"),
    "parallax_error": ("parallax error", "parallax_error, e_Plx"),
    "ra": ("right ascension", "ra, RA_ICRS, RAdeg, or Galactic l and b"),
    "dec": ("declination", "dec, DE_ICRS, DEdeg, or Galactic l and b"),
    "membership": ("membership probability", "membership, Prob, Pmemb"),
    "phot_g_mean_mag": ("G magnitude", "phot_g_mean_mag, Gmag"),
}
_DISTANCE = re.compile(r"distance|dist_?k?pc|r_?(med|est|geo)", re.IGNORECASE)
# Removing this from the names of a pair of coordinates leaves the same prefix and suffix.
_COORDINATE = re.compile(
    r"right.?ascension|declination|decl|delta|de(?!g)c?|alpha|ra|[αδ]|lon(gitude)?|lat(itude)?"
    r"|[lb](?![a-z])|[lb]ii"
)
# Two sets of positions this close are one set at two epochs, and either will do.
_SAME_POSITION_DEG = 1 / 60


def column_ucd(table: Table, name: str) -> str:
    return str((table[name].info.meta or {}).get("ucd") or "")


def find_candidates(table: Table) -> dict[str, dict[str, Match]]:
    """For each role, the columns whose name or UCD suits it."""
    candidates: dict[str, dict[str, Match]] = {role: {} for role in ROLES}
    for name in table.colnames:
        # Times, coordinates and spectra are not what any role stands for.
        if not hasattr(table[name], "dtype") or table[name].ndim != 1:
            continue
        ucd = column_ucd(table, name)
        for role, match in ((match_ucd(ucd) if ucd else {}) | match_name(name)).items():
            candidates[role][name] = match
    for role in ("parallax", "parallax_error", "ra", "dec", "l", "b"):
        angles = {n: m for n, m in candidates[role].items() if not cannot_be_angle(table, n)}
        candidates[role] = angles or candidates[role]
    greek = {role: [n for n in candidates[role] if is_greek(n, role)] for role in ("ra", "dec")}
    if not all(greek.values()):
        for role, names in greek.items():
            for name in names:
                del candidates[role][name]
    return candidates


def find_column(table: Table, name: str, argument: str) -> str:
    """The table's own spelling of a name that the user gave."""
    if name in table.colnames:
        return name
    alike = [each for each in table.colnames if fold(each) == fold(str(name))]
    if len(alike) != 1:
        raise InputError(f"{argument} names {name!r}, which is not a column. {_listing(table)}")
    return alike[0]


def _listing(table: Table) -> str:
    names = table.colnames
    if len(names) > 30:
        likely = [name for name in names if re.search(r"plx|parallax|^_?ra|^_?de", name, re.I)]
        return f"Its {len(names)} columns include: {', '.join((likely or names)[:30])}."
    return f"The table has: {', '.join(names)}."


def _hint(table: Table) -> str:
    """What the reader saw that may be the real cause of a missing or doubled column."""
    return f" {table.meta.get('kalkayotl_hint', '')}".rstrip()


class Columns:
    """Finds the column for each role when it is first needed, and records the choice."""

    def __init__(
        self, table: Table, given: Mapping[str, str] | None, clusters: np.ndarray | None
    ) -> None:
        self.table = table
        self.candidates = find_candidates(table)
        #: The candidates before the user's choices replaced them.
        self.named = {role: dict(matches) for role, matches in self.candidates.items()}
        self._numbers: dict[str, Floats] = {}
        self.used: dict[str, str] = {}
        self.given: dict[str, str] = {}
        self._clusters = np.zeros(len(table), int) if clusters is None else clusters
        self._identifiers: dict[str, Identifiers] = {}
        if given is not None and not isinstance(given, Mapping):
            raise InputError("`columns` must be a dict, such as {'parallax': 'Plx_1'}.")
        for role, name in (given or {}).items():
            if role not in ROLES:
                raise InputError(
                    f"`columns` has the unknown key {role!r}. Use: {', '.join(ROLES)}."
                )
            self.given[role] = name = find_column(table, name, f"columns[{role!r}]")
            for others in self.candidates.values():
                others.pop(name, None)
        for role, name in self.given.items():
            match = match_name(name).get(role, Match(UCD_ONLY))
            self.candidates[role] = {name: match}
        self.parallax = self._choose_parallax()
        self.parallax_match = self.candidates["parallax"][self.parallax]
        #: The other columns of the stars' parallaxes, each from another set of astrometry.
        self.rivals = self._find_rivals()
        #: For every column, whether it was measured with our parallaxes or with a rival's.
        self.sides = column_sides(
            table.colnames, self.named, (self.parallax, self.parallax_match), self.rivals
        )
        self.parallax_error = self._choose_error()

    def flags(self, name: str) -> np.ndarray:
        """Where a column says yes, as a number or in words."""
        words = np.isin(np.strings.lower(texts(self.table, name)), ("true", "t", "yes", "y"))
        return np.asarray(words | (self.values(name) > 0))

    def values(self, name: str) -> Floats:
        """A column's numbers, read once and not to be changed; NaN where it has none."""
        if name not in self._numbers:
            try:
                with np.errstate(all="ignore"):
                    self._numbers[name] = numbers(self.table, name)
            except InputError:
                self._numbers[name] = np.full(len(self.table), np.nan)
        return self._numbers[name]

    def _find_rivals(self) -> list[str]:
        # A parallax that the user corrected or renamed may stem from any of the others.
        if self.parallax_match.corrected or self.parallax_match.rank == UCD_ONLY:
            return []
        return [
            name
            for name, match in self.named["parallax"].items()
            if name != self.parallax
            and not match.corrected
            and np.isfinite(self.values(name)).any()
            and not self.is_constant(self.values(name))
            and not are_copies(self.values(name), self.values(self.parallax))
            and not self._shares_our_errors(match)
        ]

    def _shares_our_errors(self, other: Match) -> bool:
        """Whether a parallax has errors of its own that equal ours, so that it is only shifted."""
        errors = self.named["parallax_error"]
        ours, theirs = (_partners(errors, match) for match in (self.parallax_match, other))
        return any(
            a != b and are_copies(self.values(a), self.values(b)) for a in ours for b in theirs
        )

    def side(self, role: str, name: str, release: str | None = None) -> int:
        """Whether a candidate was measured with our parallaxes, which are from `release`."""
        if role in self.given:
            return OURS
        label = self.candidates[role][name].release
        if label and release:
            return OURS if same_release(label, release) else THEIRS
        return self.sides[name]

    def merit(self, role: str, name: str, release: str | None) -> tuple[int, ...]:
        """How well a candidate suits our parallaxes; lower is better."""
        match, ours = self.candidates[role][name], self.parallax_match
        return (
            -self.side(role, name, release),
            match.corrected,
            not (ours.tag and match.tag == ours.tag),
            not (match.rank == ARCHIVE_NAME and match.archive_style),
            not same_release(match.release, release),
            match.rank,
            match.preference,
            # VizieR's Gmag is Gaia's band; its gmag is another survey's.
            name != "Gmag",
        )

    def ranked(self, role: str, release: str | None) -> list[str]:
        """A role's candidates, best first."""
        return sorted(self.candidates[role], key=lambda name: self.merit(role, name, release))

    def is_constant(self, values: Floats) -> bool:
        """Whether values never vary within a cluster, over enough stars to tell."""
        known = np.isfinite(values)
        values, clusters = values[known], self._clusters[known]
        labels, first, inverse = np.unique(clusters, return_index=True, return_inverse=True)
        return len(values) - len(labels) >= 2 and bool((values == values[first][inverse]).all())

    def _of_stars(self, role: str) -> dict[str, Match]:
        """The candidates that are not empty, and not a cluster's mean repeated on every row."""
        candidates = self.candidates[role]
        if role in self.given:
            return candidates
        read = {name: self._values(name, role) for name in candidates}
        filled = {n: m for n, m in candidates.items() if np.isfinite(read[n]).any()} or candidates
        varying = {n: m for n, m in filled.items() if not self.is_constant(read[n])}
        return varying or {n: m for n, m in filled.items() if m.rank == ARCHIVE_NAME}

    def _values(self, name: str, role: str) -> Floats:
        try:
            if role in ("ra", "dec", "l", "b"):
                return degrees(self.table, name, role)
            return numbers(self.table, name)
        except InputError:
            # The fault is reported if the column is chosen, and is harmless otherwise.
            return np.arange(len(self.table), dtype=float)

    def _choose_parallax(self) -> str:
        candidates = self._of_stars("parallax")
        if "parallax_error" in self.given:
            (error,) = self.candidates["parallax_error"].values()
            candidates = _partners(candidates, error) or candidates
        raw = {name: match for name, match in candidates.items() if not match.corrected}
        return self._the_one("parallax", _surest(raw or candidates))

    def _choose_error(self) -> str:
        role = "parallax_error"
        if role in self.given:
            return self._the_one(role, list(self.candidates[role]))
        # An error column that belongs to another parallax column is not ours to take, unless
        # ours may have been derived from that one.
        ours = self.parallax_match
        derived = ours.corrected or ours.rank == UCD_ONLY
        rivals = [
            match
            for name, match in self.named["parallax"].items()
            if name != self.parallax and not (derived or match.corrected)
        ]
        free = {
            name: match
            for name, match in self.candidates[role].items()
            if (_same_set(match, ours) or not any(_same_set(match, rival) for rival in rivals))
            and (_same_set(match, ours) or self.sides[name] != THEIRS)
            and not self._is_a_difference(name, match)
        }
        candidates = _partners(free, ours) or free
        varying = {n: m for n, m in candidates.items() if n in self._of_stars(role)}
        return self._the_one(role, _surest(varying or candidates))

    def _is_a_difference(self, name: str, match: Match) -> bool:
        """Whether a name like dplx stands for an offset: an error is never negative."""
        values = self.values(name)
        # One negative number, however often, may be the mark of a missing value.
        negative = np.unique(values[(values < 0) & (values > -9)])
        placeholders = len(negative) == 0 or negative.tolist() == [-1]
        return fold(name).startswith("d") and match.rank != ARCHIVE_NAME and not placeholders

    def position(self, longitude: str, latitude: str) -> tuple[str, str] | None:
        """The pair of columns for two coordinates, or None if either is absent."""
        candidates = [self._of_stars(longitude), self._of_stars(latitude)]
        if not all(candidates):
            return None
        for index, options in enumerate(candidates):
            best = max(self.sides[name] for name in options)
            ours = {name: match for name, match in options.items() if self.sides[name] == best}
            candidates[index] = self._with_our_tag(ours)

        def merit(pair: tuple[str, ...]) -> tuple[Any, ...]:
            matches = [options[name] for options, name in zip(candidates, pair, strict=True)]
            first, second = (_COORDINATE.sub("", fold(name), count=1) for name in pair)
            sureness = sorted(((m.rank, m.preference) for m in matches), reverse=True)
            return first != second, sureness, pair[0].islower() != pair[1].islower()

        # Both coordinates come from one pair, and a table's own copy is often the rounded one.
        pairs = sorted(product(*candidates), key=lambda pair: pair != (longitude, latitude))
        least = min(map(merit, pairs))
        pairs = [pair for pair in pairs if merit(pair) == least]
        chosen = []
        for role, column in zip((longitude, latitude), zip(*pairs, strict=True), strict=True):
            names = list(dict.fromkeys(column))
            first = self._values(names[0], role)
            if not any(
                (abs(self._values(n, role) - first) > _SAME_POSITION_DEG).any() for n in names
            ):
                names = names[:1]
            chosen.append(self._the_one(role, names))
        return chosen[0], chosen[1]

    def optional(self, role: str) -> str | None:
        """The column for a role that a table may lack; several equal candidates are refused."""
        candidates = self.candidates[role]
        if role not in self.given:
            candidates = {
                name: match
                for name, match in candidates.items()
                if np.isfinite(self._values(name, role)).any() or match.rank == ARCHIVE_NAME
            }
        return self._the_one(role, _surest(self._with_our_tag(candidates))) if candidates else None

    def identifiers_in(self, name: str) -> Identifiers:
        if name not in self._identifiers:
            self._identifiers[name] = read_identifiers(self.table, name)
        return self._identifiers[name]

    def _with_our_tag(self, candidates: dict[str, Match]) -> dict[str, Match]:
        tag = self.parallax_match.tag
        return {n: m for n, m in candidates.items() if tag and m.tag == tag} or candidates

    def _the_one(self, role: str, names: list[str]) -> str:
        if not names:
            self.refuse_missing(role)
        if len(names) > 1:
            raise InputError(
                f"Several columns could be the {_MEANINGS.get(role, (role,))[0]}: "
                f"{', '.join(map(repr, names))}. Choose one, as in "
                f"columns={{{role!r}: {names[0]!r}}}.{_hint(self.table)}"
            )
        self.used[role] = names[0]
        return names[0]

    def refuse_missing(self, role: str, reason: str = "") -> NoReturn:
        meaning, usual = _MEANINGS.get(role, (role, role))
        message = f"The table has no {meaning} column ({usual}){reason}.{_hint(self.table)}"
        if passed_over := ", ".join(map(repr, self.candidates[role])):
            message += (
                f" {passed_over} cannot serve: it is the same for every star of a cluster, "
                "belongs to another set of columns, or has impossible values."
            )
        message += f" If it has another name, pass columns={{{role!r}: NAME}}."
        if role == "parallax" and (distances := list(filter(_DISTANCE.match, self.table.colnames))):
            message += (
                f" {distances[0]!r} cannot replace it: distances are what is inferred, from the "
                "measured parallaxes, which `kalkayotl.query.by_source_id` fetches."
            )
        elif role == "parallax_error" and (ratios := list(self.candidates["parallax_over_error"])):
            message += (
                f" The errors are {self.parallax!r} divided by {ratios[0]!r}: add that column."
            )
        elif role == "parallax_error":
            message += (
                " Distances cannot be inferred without errors: "
                "`kalkayotl.query.by_source_id` fetches them from the Gaia archive."
            )
        raise InputError(f"{message} {_listing(self.table)}")


def _surest(candidates: dict[str, Match]) -> list[str]:
    order = {name: (match.rank, match.preference) for name, match in candidates.items()}
    return [name for name in order if order[name] == min(order.values())]


def _same_set(first: Match, second: Match) -> bool:
    return first.tag == second.tag and (first.rank == ARCHIVE_NAME) == (second.rank == ARCHIVE_NAME)


def _partners(candidates: dict[str, Match], other: Match) -> dict[str, Match]:
    if other.rank == UCD_ONLY or (other.corrected and not other.tag):
        return {}
    return {name: match for name, match in candidates.items() if _same_set(match, other)}
