"""Reading the Gaia release from a table."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..exceptions import InputError
from ..gaia.releases import DR3, EDR3, RELEASES, Release
from .columns import Columns
from .names import fold
from .values import numbers

_RELEASE_IN_TEXT = re.compile(r"gaia[\s_.-]*(e?dr[1-4])", re.IGNORECASE)
_EPOCH_IN_TEXT = re.compile(r"(?:\bep(?:och)?[\s=:]*j?|\bH_)(201[5-7](?:\.\d+)?)", re.IGNORECASE)
_VIZIER_GAIA_TABLES = {"I/345": "dr2", "I/350": "edr3", "I/355": "dr3"}
_EPOCHS = {2015.0: "dr1", 2015.5: "dr2", 2016.0: "dr3", 2017.5: "dr4"}
_COLUMNS_SINCE_EDR3 = re.compile(r"nu_eff_used_in_astrometry|pseudocolour|nueff|pscol|.*_gspphot")
# The member lists of 170 globular clusters; their parallaxes include Lindegren's correction.
_VASILIEV_BAUMGARDT_COLUMNS = {"plx", "plxe", "pmrae", "pmdece", "pmcorr", "memberprob"}


@dataclass(frozen=True)
class Clue:
    """A release, and what in the table points to it."""

    release: Release
    source: str
    certain: bool = True


def detect_release(columns: Columns) -> Clue | None:
    """The release of the chosen parallaxes, from the most direct evidence that the table has."""
    for names, source, direct in _release_evidence(columns):
        astrometries = {name[-3:] for name in names}
        if direct and (len(astrometries) > 1 or astrometries == {"dr1"}):
            raise InputError(
                f"According to {source}, the table holds Gaia "
                f"{' and '.join(sorted(names)).upper()}, for which no single set of corrections "
                "is known. Fetch the stars from one of DR2, DR3 or DR4, or state `release=`."
            )
        if len(astrometries) == 1 and min(names) in RELEASES:
            return Clue(RELEASES[min(names)], source)
    labelled = {match.release or "" for match in columns.identifier_columns().values()}
    if len(labelled) > 1 and (newest := labelled & {"dr3", "edr3"}):
        return Clue(RELEASES[min(newest)], "the newest of its identifier columns", certain=False)
    return None


def _release_evidence(columns: Columns) -> Iterator[tuple[set[str], str, bool]]:
    """Sets of release names with their source, best first; `direct` ones describe each row."""
    table, match = columns.table, columns.parallax_match
    if match.release:
        yield {match.release}, f"the name of column {columns.parallax!r}", True
    description = table[columns.parallax].info.description or ""
    yield _releases_in(description), f"the description of column {columns.parallax!r}", False

    def of_our_set(role: str) -> list[str]:
        return [name for name, m in columns.candidates[role].items() if m.tag == match.tag]

    epochs = [
        (name, {_EPOCHS[e] for e in np.unique(numbers(table, name)).tolist() if e in _EPOCHS})
        for name in of_our_set("ref_epoch")
    ]
    by_epoch = {release for _, releases in epochs for release in releases}
    for name in of_our_set("designation"):
        named = set(columns.identifiers_in(name).releases)
        # A designation names EDR3 and DR3 apart, but the epoch belongs to the astrometry itself.
        if not by_epoch or {release[-3:] for release in named} == by_epoch:
            yield named, f"column {name!r}", True
    for name in of_our_set("solution_id"):
        # The tolerance admits identifiers that a spreadsheet rounded.
        found = np.unique(numbers(table, name))
        solved = {
            release.name
            for release in RELEASES.values()
            if release.solution_id and np.isclose(found, release.solution_id, rtol=1e-5).any()
        }
        yield solved, f"column {name!r}", True
    for name, releases in epochs:
        yield releases, f"column {name!r}", True

    stated = fold(str(table.meta.get("release", "")))
    yield {stated} & set(RELEASES), "the table's metadata", True
    positions = " ".join(
        str(table[name].info.description or "")
        for name in columns.used.values()
        if name in table.columns
    )
    yield _epochs_in(positions), "the epoch of the positions", False
    identifiers = columns.identifier_columns()
    labels = {match.release for match in identifiers.values()}
    # Beside a plain source_id, an identifier labelled with a release is only a cross-match.
    if None not in labels:
        yield set(filter(None, labels)), f"column {next(iter(identifiers), '')!r}", False
    described = " ".join(str(table[name].info.description or "") for name in identifiers)
    yield _releases_in(described), "the description of the identifiers", False
    metadata = " ".join(str(value) for value in table.meta.values())
    catalogues = {name for code, name in _VIZIER_GAIA_TABLES.items() if f"{code}/" in metadata}
    yield _releases_in(metadata) | _epochs_in(metadata) | catalogues, "the table's metadata", False
    if is_vasiliev_baumgardt(columns):
        yield {EDR3.name}, "the layout of Vasiliev & Baumgardt's 2021 catalogue", False
    if "tentative_parallax_bias" in table.colnames:
        yield {"dr4"}, "column 'tentative_parallax_bias'", False
    for name in table.colnames:
        if _COLUMNS_SINCE_EDR3.fullmatch(fold(name)) and not match.tag:
            yield {DR3.name}, f"column {name!r}", False


def _releases_in(text: str) -> set[str]:
    return {name.lower() for name in _RELEASE_IN_TEXT.findall(text)}


def _epochs_in(text: str) -> set[str]:
    return {_EPOCHS[e] for e in map(float, _EPOCH_IN_TEXT.findall(text)) if e in _EPOCHS}


def is_vasiliev_baumgardt(columns: Columns) -> bool:
    names = {fold(name) for name in columns.table.colnames}
    return fold(columns.parallax) == "plx" and names >= _VASILIEV_BAUMGARDT_COLUMNS
