"""What a catalogue's lists show together of a zero point that may have been applied already."""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from ..exceptions import DataWarning
from ..members import Measurements
from ..members.readings import REMEDY, raw_probabilities
from .store import Record


def evidence_of(stars: Measurements) -> list[Any] | None:
    """As JSON values: what marks a list's source, and its odds; None if the list has a sign."""
    if "raw_log_odds" not in stars.provenance:
        return None
    # Lists with the same columns have probably been through the same hands.
    source = f"{stars.release[-3:]} {sorted(stars.provenance['columns'].items())}"
    return [source, stars.provenance["raw_log_odds"]]


def pooled(evidence: Mapping[str, list[Any] | None]) -> dict[str, float]:
    """By name, the probability that a list without a sign is raw."""
    by_source: dict[str, dict[str, float]] = defaultdict(dict)
    for name, found in evidence.items():
        if found:
            by_source[found[0]][name] = found[1]
    shares: dict[str, float] = {}
    for odds in by_source.values():
        shares.update(zip(odds, raw_probabilities(list(odds.values())), strict=True))
    if shares:
        warnings.warn(_verdict(list(shares.values())), DataWarning, stacklevel=4)
    return shares


def with_probability(record: Record, share: float | None) -> Record:
    if share is None:
        return record
    groups = [record, *record.get("further_groups", ())]
    first, *others = (
        g | {"values": g["values"] | {"raw_probability": [share, ""]}} for g in groups
    )
    return first | ({"further_groups": others} if others else {})


def _verdict(shares: list[float]) -> str:
    counts = {
        "are found to be corrected, so none is subtracted": shares.count(0),
        "are found to be raw, so it is subtracted": shares.count(1),
        "could be either, so their intervals allow for both": sum(0 < s < 1 for s in shares),
    }
    findings = "; ".join(f"{count} {what}" for what, count in counts.items() if count)
    return (
        f"Nothing says whether the parallaxes of {len(shares)} of the clusters are corrected for "
        f"the zero point already. {REMEDY} From the parallaxes of all, {findings}."
    )
