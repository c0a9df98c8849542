"""Reading from a table which catalogue its parallaxes come from."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..exceptions import InputError
from ..gaia.releases import DR2, DR3, DR4, EDR3, HIPPARCOS, KNOWN_CATALOGUES, Release
from .astrometric_sets import OURS, THEIRS
from .columns import Columns
from .identifier_columns import identifier_columns
from .motion_columns import MAS_PER_YEAR, MotionColumns
from .names import fold, same_release
from .photometry import read_photometry
from .values import typical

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
_RATIO_SOURCE = "the errors of the proper motions, which are {:.1f} times the parallaxes'"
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


@dataclass(frozen=True)
class Clue:
    """A release, and what in the table points to it."""

    release: Release
    source: str
    certain: bool = True


def detect_release(columns: Columns) -> Clue | None:
    """The release of the chosen parallaxes, from the most direct evidence that the table has."""
    clue = _named_release(columns)
    epochs = set().union(*_epoch_columns(columns).values())
    if clue and clue.certain and (clue.release is DR2 or DR2.name not in epochs):
        return clue
    ratio = _motion_error_ratio(columns)
    if _DR2_ERROR_RATIO[0] < ratio < _DR2_ERROR_RATIO[1]:
        return Clue(DR2, _RATIO_SOURCE.format(ratio), certain=False)
    if clue is None and 0 < ratio <= _DR2_ERROR_RATIO[0]:
        # Crowding raises the floor of the errors, but leaves their ratio alone.
        return Clue(DR3, _RATIO_SOURCE.format(ratio), certain=False)
    return clue or _later_than_dr2(columns) or _error_floor_clue(columns)


def epoch_notes(columns: Columns, release: Release) -> list[str]:
    """A sentence for each column of epochs that is another release's."""
    return [
        f"Column {name!r} gives the epoch {KNOWN_CATALOGUES[other].ref_epoch} of "
        f"{KNOWN_CATALOGUES[other].label}, which is taken to apply to the positions only."
        for name, releases in _epoch_columns(columns).items()
        for other in sorted(releases)
        if not KNOWN_CATALOGUES[other].shares_astrometry(release)
    ]


def _named_release(columns: Columns) -> Clue | None:
    if clue := _first(_direct_evidence(columns), refuse_mixed=True):
        return clue
    hipparcos = _hipparcos_column(columns)
    error = columns.values(columns.parallax_error)
    typical_error = np.median(error[error > 0]) if hipparcos and (error > 0).any() else 0.0
    not_gaia = Clue(HIPPARCOS, f"column {hipparcos!r} and the size of the errors")
    # The identifiers that a cross-match attached do not make the parallaxes Gaia's.
    if _ONLY_HIPPARCOS_ERROR < typical_error < 10:
        return not_gaia
    labelled = _first(_labels(columns))
    solution = _solution_clue(columns)
    if labelled and solution:
        if labelled.release.shares_astrometry(solution.release) or (
            labelled.release is DR4 and not solution.certain
        ):
            return labelled
        return replace(
            solution, source=f"{solution.source}, against {labelled.source}", certain=False
        )
    products = _own_columns(columns, _PRODUCT_COLUMNS)
    if solution and products and products[0].release is solution.release:
        return solution if solution.certain else products[0]
    if clue := labelled or solution:
        return clue
    if products:
        return replace(products[0], certain=len(products) == 1)
    if _HIPPARCOS_ERROR < typical_error < 10 and not identifier_columns(columns):
        return not_gaia
    return _guess(columns)


def _motion_error_ratio(columns: Columns) -> float:
    """DR2 spans a shorter time, so its proper motions are less precise beside its parallaxes."""
    found, parallax_error = MotionColumns(columns, None), columns.values(columns.parallax_error)
    try:
        east, north = (found.measurement(role, MAS_PER_YEAR)[1] for role in ("pmra", "pmdec"))
    except InputError:
        return np.nan
    if east is None or north is None or columns.is_constant(east):
        return np.nan
    with np.errstate(all="ignore"):
        return typical(np.sqrt(east * north) / parallax_error)


def _later_than_dr2(columns: Columns) -> Clue | None:
    """EDR3 has no radial velocities of its own, and labels those that it takes from DR2."""
    for name, match in columns.named["radial_velocity"].items():
        if match.release == DR2.name and not columns.rivals:
            return Clue(EDR3, f"column {name!r}, which EDR3 has", certain=False)
    return None


def _error_floor_clue(columns: Columns) -> Clue | None:
    """The errors of bright stars level off about twice as high in DR2 as in DR3."""
    g_mag, error = read_photometry(columns, DR2.name).g_mag, columns.values(columns.parallax_error)
    if g_mag is None:
        return None
    bright, faint = (error[(error > 0) & chosen] for chosen in (g_mag < 15, g_mag > 16.5))
    if min(len(bright), len(faint)) < 15:
        return None
    floor, typical = np.quantile(bright, [0.1, 0.5])
    if _DR2_ERROR_FLOOR < floor < typical < min(0.08, np.median(faint) / 2):
        return Clue(DR2, "the size of the bright stars' errors", certain=False)
    return None


def _first(evidence: Iterator[tuple[set[str], str]], refuse_mixed: bool = False) -> Clue | None:
    for names, source in evidence:
        astrometries = {name[-3:] for name in names}
        if len(astrometries) > 1 and refuse_mixed:
            raise InputError(
                f"According to {source}, the table holds Gaia "
                f"{' and '.join(sorted(names)).upper()}, for which no single set of corrections "
                "is known. Fetch the stars from one of DR2, DR3 or DR4, or state `release=`."
            )
        if len(astrometries) == 1 and min(names) in KNOWN_CATALOGUES:
            return Clue(KNOWN_CATALOGUES[min(names)], source)
    return None


def _direct_evidence(columns: Columns) -> Iterator[tuple[set[str], str]]:
    """Sets of release names with their source, best first, from what describes each row."""
    table, match = columns.table, columns.parallax_match
    if match.release:
        yield {match.release}, f"the name of column {columns.parallax!r}"
    description = str(table[columns.parallax].info.description or "")
    named = _releases_in(description)
    if not named and re.search("hipparcos|tgas", description, re.IGNORECASE):
        named = {"dr1" if re.search("gaia|tgas", description, re.IGNORECASE) else "hipparcos"}
    if len({name[-3:] for name in named}) == 1:
        yield named, f"the description of column {columns.parallax!r}"
    epochs = {n: e for n, e in _epoch_columns(columns).items() if _is_reference_epoch(columns, n)}
    by_epoch = set().union(*epochs.values())
    for name in _of_our_set(columns, "designation"):
        yield _unless_outdated(columns.identifiers_in(name).releases, by_epoch), f"column {name!r}"
    for name in _of_our_set(columns, "solution_id"):
        # The tolerance admits identifiers that a spreadsheet rounded.
        found = np.unique(columns.values(name))
        solved = {
            release.name
            for release in KNOWN_CATALOGUES.values()
            if release.solution_id and np.isclose(found, release.solution_id, rtol=1e-5).any()
        }
        yield solved, f"column {name!r}"
    # A join keeps the metadata of one table, or of both.
    if not columns.rivals:
        stated = {fold(str(v)) for k, v in table.meta.items() if str(k).lower() == "release"}
        yield _unless_outdated(stated, by_epoch), "the table's metadata"
    for name, releases in epochs.items():
        yield releases, f"column {name!r}"


def _unless_outdated(named: Collection[str], by_epoch: set[str]) -> set[str]:
    """The named releases, unless an epoch is that of a later one.

    An old name is often carried along when the astrometry is updated. An earlier epoch only shows
    that the positions were moved, to match an older catalogue.
    """
    is_outdated = any(epoch[-3:] > name[-3:] for epoch in by_epoch for name in named)
    return set() if is_outdated else set(named)


def _of_our_set(columns: Columns, role: str) -> list[str]:
    tags = (columns.parallax_match.tag, "")
    return [
        name
        for name, match in columns.candidates[role].items()
        if role in columns.given
        or (columns.sides[name] == OURS and (columns.rivals or match.tag in tags))
    ]


def _epoch_columns(columns: Columns) -> dict[str, set[str]]:
    """For each column of epochs, the releases that have them."""
    return {
        name: {_EPOCHS[e] for e in np.unique(columns.values(name)).tolist() if e in _EPOCHS}
        for name in _of_our_set(columns, "ref_epoch")
    }


def _is_reference_epoch(columns: Columns, name: str) -> bool:
    """Whether it is the epoch of the astrometric solution, and not just of the positions."""
    return "ref_epoch" in columns.given or columns.candidates["ref_epoch"][name].archive_style


def _labels(columns: Columns) -> Iterator[tuple[set[str], str]]:
    """Like `_direct_evidence`, from labels that an update of the parallaxes may have outlived."""
    table = columns.table

    def described(names: list[str]) -> str:
        ours = [name for name in names if columns.sides.get(name) == OURS]
        return " ".join(str(table[name].info.description or "") for name in ours)

    by_epoch = _epochs_in(described(list(columns.used.values())))
    identifiers = {n: m for n, m in identifier_columns(columns).items() if columns.sides[n] == OURS}
    tag = columns.parallax_match.tag
    identifiers = {n: m for n, m in identifiers.items() if tag and m.tag == tag} or identifiers
    labels = {match.release for match in identifiers.values()}
    # Beside a plain source_id, an identifier labelled with a release is only a cross-match.
    if None not in labels:
        named = _unless_outdated(set(filter(None, labels)), by_epoch)
        yield named, f"column {next(iter(identifiers), '')!r}"
    named = _unless_outdated(_releases_in(described(list(identifiers))), by_epoch)
    yield named, "the description of the identifiers"
    yield by_epoch, "the epoch of the positions"
    if clue := _first(
        ((releases, f"column {name!r}") for name, releases in _epoch_columns(columns).items()),
        refuse_mixed=True,
    ):
        yield {clue.release.name}, clue.source
    if not columns.rivals:
        text = " ".join(
            str(v) for k, v in table.meta.items() if not _COLUMN_KEYWORD.fullmatch(str(k))
        )
        catalogues = {
            name for code, name in _VIZIER_TABLES.items() if re.search(rf"\b{code}/", text)
        }
        yield _releases_in(text) | _epochs_in(text) | catalogues, "the table's metadata"
    if is_vasiliev_baumgardt(columns):
        yield {EDR3.name}, "the layout of Vasiliev & Baumgardt's 2021 catalogue"


def _solution_clue(columns: Columns) -> Clue | None:
    """What the columns that come with an astrometric solution say of its release."""
    if own := _own_columns(columns, _SOLUTION_COLUMNS):
        return own[0]

    def ours(*roles: str) -> list[str]:
        names = (name for role in roles for name in columns.candidates[role])
        return [name for name in names if columns.sides[name] == OURS]

    if colours := ours("nu_eff_used_in_astrometry", "pseudocolour"):
        # DR2 has no colours of this kind, and DR4 keeps them but renames the solution's code.
        if codes := ours("astrometric_params_solved"):
            return Clue(DR3, f"columns {colours[0]!r} and {codes[0]!r}")
        return Clue(DR3, f"column {colours[0]!r}, which DR4 has too", certain=False)
    return None


def _own_columns(columns: Columns, patterns: dict[str, str]) -> list[Clue]:
    """A clue for each release that has one of its own columns beside our parallaxes."""
    ours = [name for name in columns.table.colnames if columns.sides[name] == OURS]
    clues = []
    for release, pattern in patterns.items():
        if names := [
            name
            for name in ours
            if re.fullmatch(rf"(?:{pattern})(_[\dxy])?", fold(name).replace(" ", "_"))
        ]:
            clues.append(Clue(KNOWN_CATALOGUES[release], f"column {names[0]!r}"))
    return clues


def _hipparcos_column(columns: Columns) -> str | None:
    for name in columns.table.colnames:
        if _HIPPARCOS_COLUMNS.fullmatch(fold(name)) and columns.sides[name] != THEIRS:
            present = np.count_nonzero(columns.values(name) > 0)
            if present > 0.9 * len(columns.table):
                return name
    return None


def _guess(columns: Columns) -> Clue | None:
    labels = {name: match.release for name, match in identifier_columns(columns).items()}
    theirs = {name: label for name, label in labels.items() if columns.sides[name] == THEIRS}
    theirs |= {name: columns.named["parallax"][name].release for name in columns.rivals}
    if other := next((n for n, label in theirs.items() if same_release(label, DR3.name)), None):
        return Clue(DR2, f"{other!r} marking the table's other astrometry as DR3", certain=False)
    labelled = {label or "" for label in labels.values()}
    if len(labelled) > 1 and (newest := labelled & {"dr3", "edr3"}):
        release = KNOWN_CATALOGUES[min(newest)]
        return Clue(release, "the newest of its identifier columns", certain=False)
    return None


def _releases_in(text: str) -> set[str]:
    return {name.lower() for name in _RELEASE_IN_TEXT.findall(text)}


def _epochs_in(text: str) -> set[str]:
    return {_EPOCHS[e] for e in map(float, _EPOCH_IN_TEXT.findall(text)) if e in _EPOCHS}


def is_vasiliev_baumgardt(columns: Columns) -> bool:
    names = {fold(name) for name in columns.table.colnames}
    is_theirs = names >= _VASILIEV_BAUMGARDT_COLUMNS and bool(names & {"memberprob", "qflag"})
    return fold(columns.parallax) == "plx" and is_theirs
