"""Rows of space-separated text in which a name with a space hides a blank cell.

``Star 1`` gives a row one field too many and a blank cell one too few, so the count is right, but
every value between the two is in its neighbour's column. A row is taken for one of these only if
it shows both faults: a whole number may well follow a name, and a stray space may well be typed.
"""

import re
from itertools import pairwise

from ..cells import MISSING, holds_number, parse_number
from ..columns import MEASURED
from ..names import match_name

#: How a measurement begins, and a word of a name does not: a fraction, an angle or a minus sign.
_MEASUREMENT = re.compile(r"[+−-]?\d*[.,]\d|[+−-]?\d+[: hd°]\d|[−-]\d|\d+e[+-]\d")
_MEASURED_ROLES = {*MEASURED, "ra", "dec", "phot_g_mean_mag", "bp_rp", "ruwe"}


class SpacedLayout:
    """What is usual in a table, by its header and by the text and fields of its first rows."""

    def __init__(self, header: str, names: list[str], rows: list[tuple[str, list[str]]]) -> None:
        self._header = header
        #: The columns of measurements, by their names or by most of their cells.
        self._measured = [
            index
            for index, name in enumerate(names)
            if _MEASURED_ROLES.intersection(match_name(name))
            or sum(bool(_MEASUREMENT.match(fields[index])) for _, fields in rows) > len(rows) / 2
        ]
        sound = [row for row in rows if not self._possible_names(*row)]
        self._usual_gaps = {gap for text, _ in sound for gap in self._gaps(text)}
        #: The range of each column of measurements, widened on both sides by its own width.
        self._ranges = {}
        for index in self._measured:
            numbers = (parse_number(row[index]) for _, row in sound if row[index] not in MISSING)
            if known := sorted(each for each in numbers if each is not None):
                self._ranges[index] = 2 * known[0] - known[-1], 2 * known[-1] - known[0]

    def split_name(self, text: str, fields: list[str]) -> str | None:
        """The name in a row that was read as two fields, if the row also has a blank cell."""
        for first, name in self._possible_names(text, fields).items():
            # A blank at either end of a line may leave no gap, but the values still show it.
            if (
                self._gaps(text) - self._usual_gaps
                or self._is_displaced(fields, first + 2, first + 1)
                or self._is_displaced(fields, first - 1, first)
            ):
                return name
        return None

    def _possible_names(self, text: str, fields: list[str]) -> dict[int, str]:
        """By index, the pairs of fields that could be one name, if one stands for a measurement."""
        # For speed, a cell that has a point and starts with no letter is passed at once.
        doubtful = [fields[i] for i in self._measured if "." not in fields[i] or fields[i] >= "A"]
        if not any(map(_could_be_in_name, doubtful)):
            return {}
        return {
            index: name
            for index, pair in enumerate(pairwise(fields))
            if all(map(_could_be_in_name, pair))
            and not all(map(holds_number, pair))
            and (name := " ".join(pair)) in text
        }

    def _gaps(self, text: str) -> set[int | str]:
        """Where a line may have a blank cell: below a name, or between two single spaces."""
        names = re.finditer(r"[^\s#]+", self._header) if "  " in text else ()
        gaps: set[int | str] = {n.start() for n in names if not text[n.start() : n.end()].strip()}
        if "  " not in self._header and text.split(" ").count("") == 1:
            gaps.add("one space too many")
        return gaps

    def _is_displaced(self, fields: list[str], index: int, home: int) -> bool:
        """Whether a field suits the column `home`, and neither of the two suits its own."""
        return (
            0 <= index < len(fields)
            and not self._suits(fields[home], home)
            and not self._suits(fields[index], index)
            and self._suits(fields[index], home)
        )

    def _suits(self, cell: str, column: int) -> bool:
        ends, value = self._ranges.get(column), parse_number(cell)
        return ends is not None and value is not None and ends[0] <= value <= ends[1]


def _could_be_in_name(cell: str) -> bool:
    return cell not in MISSING and not _MEASUREMENT.match(cell)
