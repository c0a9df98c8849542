"""Whether a header that is one name short leaves out the row labels, as R and pandas do.

The missing name could as well be the last, and then every column would be taken for its
neighbour. So the labels must show themselves, by their typography or by the values beside them.
"""

import re
from collections.abc import Sequence

from ..cells import are_long_identifiers, holds_number, is_missing, parse_number
from ..names import match_name

_RANGES = {
    "ra": (-360, 360),
    "l": (-360, 360),
    "dec": (-90, 90),
    "b": (-90, 90),
    "parallax": (-1e6, 1e6),
    "parallax_error": (0, 1e6),
}
_QUOTED_NUMBER_THEN_BARE = re.compile(r'\s*"\d+"(?:[^"\d]*+"[^"]*+")*+[^"\d]*+\d')


def has_row_labels(names: list[str], rows: list[list[str]], lines: list[str]) -> bool:
    """`rows` have a field more than `names`; `lines` are the text of the header and of each."""
    labels, *columns = zip(*rows, strict=True)
    if not names[0] or not any(columns[-1]) or len(set(labels)) < len(labels):
        return False
    if _has_fractions(labels) and not lines[1].startswith('"'):
        return False
    measured = [(i, role) for i, name in enumerate(names) if (role := _measured_role(name))]
    if not all(_suits(columns[index], role) for index, role in measured):
        return False
    if _is_set_apart(labels, lines):
        return True
    roles = match_name(names[0])
    if (
        "source_id" in roles
        and are_long_identifiers(columns[0])
        and not are_long_identifiers(labels)
    ):
        return True
    if not measured:
        return False
    index, role = measured[0]
    unshifted = (labels, *columns)[index]
    return not _suits(unshifted, role) or (
        all(cell.isdecimal() for cell in unshifted)
        and not all(cell.isdecimal() for cell in columns[index])
    )


def _measured_role(name: str) -> str | None:
    # A capital "B" is as likely to be a magnitude as a Galactic latitude.
    roles = match_name(name) if 1 < len(name) < 60 or name.islower() else {}
    return next((role for role in roles if role in _RANGES), None)


def _suits(cells: Sequence[str], role: str) -> bool:
    low, high = _RANGES[role]
    present = [cell for cell in cells if not is_missing(cell)]
    fitting = [
        holds_number(cell) if (value := parse_number(cell)) is None else low <= value <= high
        for cell in present
    ]
    return sum(fitting) >= 0.8 * len(present)


def _has_fractions(cells: Sequence[str]) -> bool:
    return any(holds_number(cell) and not cell.isdecimal() for cell in cells)


def _is_set_apart(labels: Sequence[str], lines: list[str]) -> bool:
    """R quotes its row numbers but no other number, and a printed table leaves them a margin."""
    header, *rows = lines
    if all(map(_QUOTED_NUMBER_THEN_BARE.match, rows)) and not are_long_identifiers(labels):
        return True
    margin = len(header) - len(header.lstrip(" "))
    is_aligned = len({len(line.rstrip()) for line in lines}) == 1
    return is_aligned and all(
        0 <= row.find(label) < margin - len(label) for label, row in zip(labels, rows, strict=True)
    )
