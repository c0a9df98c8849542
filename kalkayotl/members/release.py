"""Which catalogue a table's parallaxes come from, by what the user and the table say."""

import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._messages import Message
from ..exceptions import InputError
from ..gaia.releases import (
    DR1,
    DR2,
    DR3,
    DR4,
    EDR3,
    HIPPARCOS,
    KNOWN_CATALOGUES,
    WITHOUT_CORRECTIONS,
    Release,
    resolve_release,
)
from .columns import OURS, THEIRS, Columns, least
from .identifiers import Identifiers, read_identifiers
from .motions import read_motion
from .names import fold, same_release
from .photometry import read_photometry
from .values import description, median, typical

_RELEASE_IN_TEXT = re.compile(r"gaia[\s_.-]*(e?dr[1-4])", re.IGNORECASE)
_EPOCH_IN_TEXT = re.compile(
    r"(?:\bep(?:och)?[\s=:]*j?|\bH_)(201[5-7](?:\.\d+)?|1991\.25)", re.IGNORECASE
)
_VIZIER_TABLES = {
    "I/239": "hipparcos", "I/311": "hipparcos", "I/337": "dr1", "I/345": "dr2", "I/350": "edr3",
    "I/355": "dr3",
}  # fmt: skip
_EPOCHS = {1991.25: "hipparcos", 2015.0: "dr1", 2015.5: "dr2", 2016.0: "dr3", 2017.5: "dr4"}
# FITS keywords that describe one column, and so say nothing of the others.
_COLUMN_KEYWORD = re.compile(r"T[A-Z]{3,4}\d+")
_HIPPARCOS_COLUMNS = re.compile(r"hip(?:[\W_]?(?:id|no|number))?|hpmag|hp_mag")
#: In mas. Gaia's typical error for stars that Hipparcos saw is well below both.
_ONLY_HIPPARCOS_ERROR, _HIPPARCOS_ERROR = 0.45, 0.2
#: In mas. In DR3 a tenth of the stars brighter than G = 15 have errors under 0.01 to 0.02.
_DR2_ERROR_FLOOR = 0.026
#: Errors of proper motions over those of parallaxes. In DR3 the ratio is at most 1.3.
_DR2_ERROR_RATIO = (1.35, 3.0)
# The member lists of 170 globular clusters; their parallaxes include Lindegren's correction.
_VASILIEV_BAUMGARDT_COLUMNS = {"plx", "plxe", "pmrae", "pmdece", "pmcorr"}
# Columns of one release's astrometric solution, and of its other products.
_SOLUTION_COLUMNS = {
    "dr4": "astrometric_params|tentative_parallax_bias|unreliable_astrometry|astrometry_origin",
    "dr2": "astrometric_pseudo_colour(_error)?|mean_varpi_factor_al|frame_rotator_object_type"
    "|astrometric_matched_observations",
    "dr1": "astrometric_delta_q",
}
_PRODUCT_COLUMNS = {
    "dr3": ".*_gspphot",
    "dr2": "(teff|a_g|e_bp_min_rp|radius|lum)_(val|percentile_(lower|upper))|(priam|flame)_flags",
}


class Clue(NamedTuple):
    """A release, and what points to it."""

    release: Release
    source: str
    certain: bool = True

    @property
    def phrase(self) -> str:
        """The release and how it is known, for people."""
        known = f"from {self.source}" if self.source else "as stated"
        return f"{self.release.label} ({known if self.certain else 'assumed'})"


def choose_release(
    columns: Columns, identifiers: dict[str, Identifiers], stated: str, matters: bool
) -> Clue:
    """The release that is `stated`, or else the table's. It `matters` if a default needs it."""
    evidence = _Evidence(columns, identifiers)
    if stated == "auto":
        subject = f"the release of {columns.parallax!r}" if columns.rivals else "its release"
        chosen = evidence.best_clue() or Clue(DR3, "", certain=False)
        if matters and not chosen.certain:
            nothing = f"as nothing in the table names {subject}"
            columns.cautions.append(
                f"Assuming {chosen.release.label}, "
                f"{f'going by {chosen.source}' if chosen.source else nothing}. That sets the "
                + Message(
                    "default covariance and zero point: pass {release} to confirm or change it."
                )
            )
    else:
        chosen, clue = Clue(resolve_release(stated, KNOWN_CATALOGUES), ""), None
        with suppress(InputError):
            clue = evidence.best_clue() if matters else None
        # The error for DR1 suggests stating the release, so overriding DR1 gets no warning.
        is_firm = clue and clue.certain and clue.release is not DR1
        if clue and is_firm and not clue.release.shares_astrometry(chosen.release):
            columns.cautions.append(
                f"Using {chosen.release.label} as requested, although {clue.source} indicates "
                f"{clue.release.label}."
            )
    if matters and chosen.release.name in WITHOUT_CORRECTIONS:
        raise InputError(
            Message(
                "The parallaxes are from {}, not Gaia DR2 or later, and no single set of "
                "corrections is known for them. Choose your own, as in {zero_point} and "
                "{covariance}, or fetch the stars from a recent Gaia release. If they are from "
                "one already, state {release}.",
                chosen.phrase,
                zero_point=0,
                covariance=None,
            )
        )
    columns.notes += [
        f"Column {name!r} gives the epoch {other.ref_epoch} of {other.label}, which is taken to "
        "apply to the positions only."
        for name, releases in evidence.epochs.items()
        for other in (KNOWN_CATALOGUES[each] for each in sorted(releases))
        if not other.shares_astrometry(chosen.release)
    ]
    return chosen


class _Evidence:
    """What a table says of the release of its chosen parallaxes."""

    def __init__(self, columns: Columns, identifiers: dict[str, Identifiers]) -> None:
        self.columns, self.table, self.identifiers = columns, columns.table, identifiers
        self.ours = [name for name in self.table.colnames if columns.sides[name] == OURS]
        self.error = columns.values(columns.parallax_error)
        #: For each column of epochs, the releases that have them.
        self.epochs = {
            name: _with_epochs(np.unique(columns.values(name)).tolist())
            for name in self._of_our_set("ref_epoch")
        }

    def best_clue(self) -> Clue | None:
        """The most direct evidence that the table has."""
        clue = _first(self._direct(), refuse_mixed=True) or self._indirect()
        has_dr2_epoch = any(DR2.name in releases for releases in self.epochs.values())
        if clue and clue.certain and (clue.release is DR2 or not has_dr2_epoch):
            return clue
        ratio = self._motion_error_ratio()
        source = f"the errors of the proper motions, which are {ratio:.1f} times the parallaxes'"
        if _DR2_ERROR_RATIO[0] < ratio < _DR2_ERROR_RATIO[1]:
            return Clue(DR2, source, certain=False)
        if clue is None and 0 < ratio <= _DR2_ERROR_RATIO[0]:
            # Crowding raises the floor of the errors, but leaves their ratio alone.
            return Clue(DR3, source, certain=False)
        return clue or self._last_resort()

    def _of_our_set(self, role: str) -> list[str]:
        columns = self.columns
        return [
            name
            for name, match in columns.candidates[role].items()
            if role in columns.given
            or (
                name in self.ours
                and (columns.rivals or not match.tag or columns.has_our_tag(match))
            )
        ]

    def _direct(self) -> Iterator[tuple[set[str], str]]:
        """Sets of release names with their source, best first, from what describes each row."""
        columns, parallax = self.columns, self.columns.parallax
        if label := columns.parallax_match.release:
            yield {label}, f"the name of column {parallax!r}"
        named = _releases_in(said := description(self.table, parallax))
        if not named and re.search("hipparcos|tgas", said, re.IGNORECASE):
            named = {"dr1" if re.search("gaia|tgas", said, re.IGNORECASE) else "hipparcos"}
        if len({name[-3:] for name in named}) == 1:
            yield named, f"the description of column {parallax!r}"
        # Only the archive's ref_epoch is that of the solution, and not just of the positions.
        epochs = {
            name: releases
            for name, releases in self.epochs.items()
            if "ref_epoch" in columns.given or columns.candidates["ref_epoch"][name].archive_style
        }
        by_epoch = set().union(*epochs.values())
        for name in self._of_our_set("designation"):
            read = self.identifiers.get(name) or read_identifiers(self.table, name)
            yield _unless_outdated(read.releases, by_epoch), f"column {name!r}"
        for name in self._of_our_set("solution_id"):
            found = np.unique(columns.values(name))
            solved = {
                release.name
                for release in KNOWN_CATALOGUES.values()
                # The tolerance admits identifiers that a spreadsheet rounded.
                if release.solution_id and np.isclose(found, release.solution_id, rtol=1e-5).any()
            }
            yield solved, f"column {name!r}"
        # A join keeps the metadata of one table, or of both.
        if not columns.rivals:
            meta = {fold(str(v)) for k, v in self.table.meta.items() if str(k).lower() == "release"}
            yield _unless_outdated(meta, by_epoch), "the table's metadata"
        yield from ((releases, f"column {name!r}") for name, releases in epochs.items())

    def _labels(self) -> Iterator[tuple[set[str], str]]:
        """Like `_direct`, from labels that an update of the parallaxes may have outlived."""

        def described(names: Iterable[str]) -> str:
            return " ".join(description(self.table, name) for name in names if name in self.ours)

        columns = self.columns
        by_epoch = _with_epochs(_EPOCH_IN_TEXT.findall(described(columns.used.values())))
        matches = {name: each.match for name, each in self.identifiers.items() if name in self.ours}
        names = least(matches, lambda name: not columns.has_our_tag(matches[name]))
        labels = {matches[name].release or "" for name in names}
        # Beside a plain source_id, an identifier labelled with a release is only a cross-match.
        if labels and all(labels):
            yield _unless_outdated(labels, by_epoch), f"column {names[0]!r}"
        named = _unless_outdated(_releases_in(described(names)), by_epoch)
        yield named, "the description of the identifiers"
        yield by_epoch, "the epoch of the positions"
        by_column = ((releases, f"column {name!r}") for name, releases in self.epochs.items())
        if clue := _first(by_column, refuse_mixed=True):
            yield {clue.release.name}, clue.source
        if not columns.rivals:
            text = " ".join(
                str(v) for k, v in self.table.meta.items() if not _COLUMN_KEYWORD.fullmatch(str(k))
            )
            codes = {
                name for code, name in _VIZIER_TABLES.items() if re.search(rf"\b{code}/", text)
            }
            yield (
                _releases_in(text) | _with_epochs(_EPOCH_IN_TEXT.findall(text)) | codes,
                "the table's metadata",
            )
        if is_vasiliev_baumgardt(columns):
            yield {EDR3.name}, "the layout of Vasiliev & Baumgardt's 2021 catalogue"

    def _indirect(self) -> Clue | None:
        """From the labels, weighed against the columns that only some releases have."""
        columns = self.columns
        hipparcos = [
            Clue(HIPPARCOS, f"column {name!r} and the size of the errors")
            for name in self.table.colnames
            if _HIPPARCOS_COLUMNS.fullmatch(fold(name))
            and columns.sides[name] != THEIRS
            and np.mean(columns.values(name) > 0) > 0.9
        ]
        error = median(self.error[self.error > 0]) if hipparcos else 0.0
        # The identifiers that a cross-match attached do not make the parallaxes Gaia's.
        if _ONLY_HIPPARCOS_ERROR < error < 10:
            return hipparcos[0]
        labelled, solution = _first(self._labels()), self._solution_clue()
        products = self._own_columns(_PRODUCT_COLUMNS)
        if labelled and solution:
            could_be_dr4 = labelled.release is DR4 and not solution.certain
            if could_be_dr4 or labelled.release.shares_astrometry(solution.release):
                return labelled
            return Clue(solution.release, f"{solution.source}, against {labelled.source}", False)
        # A solution that is DR3's or DR4's is settled by a product of DR3.
        is_settled = solution and not solution.certain and products and products[0].release is DR3
        if labelled or (solution and not is_settled):
            return labelled or solution
        if products:
            return products[0]._replace(certain=bool(is_settled) or len(products) == 1)
        if _HIPPARCOS_ERROR < error < 10 and not self.identifiers:
            return hipparcos[0]
        # A cross-match that marks its other astrometry as DR3 has probably kept DR2's.
        others = {n: e.match for n, e in self.identifiers.items() if columns.sides[n] == THEIRS}
        others |= {name: columns.named["parallax"][name] for name in columns.rivals}
        if other := next((n for n, m in others.items() if same_release(m.release, DR3.name)), None):
            return Clue(
                DR2, f"{other!r} marking the table's other astrometry as DR3", certain=False
            )
        labels = {each.match.release or "" for each in self.identifiers.values()}
        newest = sorted(labels & {"dr3", "edr3"}) if len(labels) > 1 else []
        return (
            Clue(KNOWN_CATALOGUES[newest[0]], "the newest of its identifier columns", False)
            if newest
            else None
        )

    def _solution_clue(self) -> Clue | None:
        """What the columns that come with an astrometric solution say of its release."""
        if own := self._own_columns(_SOLUTION_COLUMNS):
            return own[0]
        has = self.columns.candidates
        colours = [
            n for n in (*has["nu_eff_used_in_astrometry"], *has["pseudocolour"]) if n in self.ours
        ]
        codes = [name for name in has["astrometric_params_solved"] if name in self.ours]
        # DR2 has no colours of this kind, and DR4 keeps them but renames the solution's code.
        if colours and codes:
            return Clue(DR3, f"columns {colours[0]!r} and {codes[0]!r}")
        return Clue(DR3, f"column {colours[0]!r}, which DR4 has too", False) if colours else None

    def _own_columns(self, patterns: dict[str, str]) -> list[Clue]:
        """A clue for each release that has one of its own columns beside our parallaxes."""
        plain = {name: re.sub(r"_[\dxy]$", "", fold(name).replace(" ", "_")) for name in self.ours}
        return [
            Clue(KNOWN_CATALOGUES[release], f"column {names[0]!r}")
            for release, pattern in patterns.items()
            if (names := [name for name in plain if re.fullmatch(pattern, plain[name])])
        ]

    def _motion_error_ratio(self) -> float:
        """The motions' errors over the parallaxes'. DR2 spans a shorter time, so it is higher."""
        trial = self.columns.apart(None)
        with suppress(InputError), np.errstate(all="ignore"):
            east, north = (read_motion(trial, role)[1] for role in ("pmra", "pmdec"))
            if east is not None and north is not None and not trial.is_constant(east):
                return typical(np.sqrt(east * north) / self.error)
        return np.nan

    def _last_resort(self) -> Clue | None:
        # EDR3 has no radial velocities of its own, and labels those that it takes from DR2.
        for name, match in self.columns.named["radial_velocity"].items():
            if match.release == DR2.name and not self.columns.rivals:
                return Clue(EDR3, f"column {name!r}, which EDR3 has", certain=False)
        # The errors of bright stars level off about twice as high in DR2 as in DR3.
        g_mag = read_photometry(self.columns.apart(DR2.name)).get("g_mag", np.nan)
        bright, faint = (self.error[(self.error > 0) & each] for each in (g_mag < 15, g_mag > 16.5))
        if min(len(bright), len(faint)) >= 15:
            floor, usual = np.quantile(bright, [0.1, 0.5])
            if _DR2_ERROR_FLOOR < floor < usual < min(0.08, np.median(faint) / 2):
                return Clue(DR2, "the size of the bright stars' errors", certain=False)
        return None


def _first(evidence: Iterator[tuple[set[str], str]], refuse_mixed: bool = False) -> Clue | None:
    """The first source that names one release."""
    for names, source in evidence:
        astrometries = {name[-3:] for name in names}
        if len(astrometries) > 1 and refuse_mixed:
            raise InputError(
                f"According to {source}, the table holds Gaia "
                f"{' and '.join(sorted(names)).upper()}, for which no single set of corrections "
                + Message(
                    "is known. Fetch the stars from one of DR2, DR3 or DR4, or state {release}."
                )
            )
        if len(astrometries) == 1 and min(names) in KNOWN_CATALOGUES:
            return Clue(KNOWN_CATALOGUES[min(names)], source)
    return None


def _unless_outdated(named: Collection[str], by_epoch: set[str]) -> set[str]:
    """The named releases, unless an epoch is that of a later one.

    An old name is often carried along when the astrometry is updated. An earlier epoch only shows
    that the positions were moved, to match an older catalogue.
    """
    is_outdated = any(epoch[-3:] > name[-3:] for epoch in by_epoch for name in named)
    return set() if is_outdated else set(named)


def _releases_in(text: str) -> set[str]:
    return {name.lower() for name in _RELEASE_IN_TEXT.findall(text)}


def _with_epochs(epochs: Iterable[float | str]) -> set[str]:
    """The releases that have some epochs."""
    return {_EPOCHS[epoch] for epoch in map(float, epochs) if epoch in _EPOCHS}


def is_vasiliev_baumgardt(columns: Columns) -> bool:
    names = {fold(name) for name in columns.table.colnames}
    is_theirs = names >= _VASILIEV_BAUMGARDT_COLUMNS and bool(names & {"memberprob", "qflag"})
    return fold(columns.parallax) == "plx" and is_theirs
