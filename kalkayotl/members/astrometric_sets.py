"""Which of a cross-match's columns were measured with the chosen parallaxes."""

from collections.abc import Mapping

import numpy as np

from .._typing import Floats
from .names import UCD_ONLY, Match, same_release

OURS, UNKNOWN, THEIRS = 1, 0, -1
#: Two copies of one measurement differ by no more than rounding to two decimals.
_ROUNDING = 0.0051

Candidates = Mapping[str, Mapping[str, Match]]


def are_copies(first: Floats, second: Floats) -> bool:
    """Whether two columns hold the same measurements, perhaps rounded."""
    difference = np.abs(first - second)
    difference = difference[np.isfinite(difference)]
    return len(difference) > 0 and bool(np.quantile(difference, 0.75) <= _ROUNDING)


def column_sides(
    order: list[str], candidates: Candidates, parallax: tuple[str, Match], rivals: list[str]
) -> dict[str, int]:
    """For each candidate, whether it goes with `parallax` or with one of the rival parallaxes.

    A column goes by its tag, else by the spelling that sets it apart from a namesake, else by its
    spelling and its place together, since a join puts one table's columns before the other's.
    """
    place = {name: index for index, name in enumerate(order)}
    verdicts = [
        _against(place, candidates, parallax, (rival, candidates["parallax"][rival]))
        for rival in rivals
    ]
    return {
        name: min((each.get(name, UNKNOWN) for each in verdicts), default=OURS) for name in order
    }


def _against(
    place: dict[str, int],
    candidates: Candidates,
    parallax: tuple[str, Match],
    rival: tuple[str, Match],
) -> dict[str, int]:
    ours, theirs = parallax[1], rival[1]
    sides = {parallax[0]: OURS, rival[0]: THEIRS}
    undecided = {}
    for namesakes in candidates.values():
        for name, match in namesakes.items():
            if side := _by_name(match, list(namesakes.values()), ours, theirs):
                sides.setdefault(name, side)
            else:
                undecided[name] = match
    # Of the columns that play no role, the archive's are in lower case.
    undecided = {name: Match(UCD_ONLY, archive_style=name.islower()) for name in place} | undecided
    spans = {side: [place[n] for n in sides if sides[n] == side] for side in (OURS, THEIRS)}
    left, right = sorted(spans, key=lambda side: min(spans[side]))
    in_blocks = max(spans[left]) < min(spans[right])
    for name, match in undecided.items():
        votes = _vote(match.archive_style, ours.archive_style, theirs.archive_style)
        if in_blocks:
            votes += left * (place[name] < max(spans[left]))
            votes += right * (place[name] > min(spans[right]))
        if not votes and name in candidates["parallax_error"]:
            # Tables put an error next to its value, so it goes with the nearer parallax column.
            votes = abs(place[name] - place[rival[0]]) - abs(place[name] - place[parallax[0]])
        sides.setdefault(name, int(np.sign(votes)))
    return sides


def _by_name(match: Match, namesakes: list[Match], ours: Match, theirs: Match) -> int:
    if match.release and (ours.release or theirs.release):
        if side := _vote(True, *(same_release(match.release, m.release) for m in (ours, theirs))):
            return side
        if ours.release and not same_release(match.release, ours.release):
            return THEIRS
    # A join adds suffixes only to shared names, so a unique plain name may be from either table.
    tags = {each.tag for each in namesakes if each.stem == match.stem}
    marked = match.tag or tags & {ours.tag, theirs.tag} - {""}
    if marked and (side := _vote(match.tag, ours.tag, theirs.tag)):
        return side
    if any(each.archive_style != match.archive_style for each in namesakes):
        return _vote(match.archive_style, ours.archive_style, theirs.archive_style)
    return UNKNOWN


def _vote(trait: object, ours: object, theirs: object) -> int:
    return (trait == ours) - (trait == theirs)
