"""Fixed-width tables with a byte-by-byte description, in the file or in a ReadMe beside it.

Astropy parses the description. The rows are cut here, since its reader holds all of them as
strings and stops at any cell, even an unused one, that is not of the declared type.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from ...exceptions import InputError
from ..cells import MISSING, parse_number
from ..names import fold
from .content import damaged, open_content
from .conversion import Converter, as_column, as_labels, as_text, convert, typed
from .decoding import TextFile, open_text

HEADING = re.compile(
    r"^[# \t]*Byte-(?:by|per)-byte Description(?: of)?(?: files?)?:?(.*)", re.I | re.M
)
_RULE = re.compile(r"#?\s*(?:-{6,}|={6,})\s*")
_END = re.compile(r"\s*\(End\)")
# What archives and browsers add to a file's name.
_ADDITIONS = re.compile(r"\.(?:gz|bz2|xz|txt)\b| ?\(\d+\)| copy\b")
_SAMPLE_ROWS, _LARGEST_README = 50, 10**7


@dataclass(frozen=True)
class Description:
    #: The files that it is for, which may have wildcards.
    files: list[str]
    #: Astropy's records of the columns.
    columns: list[Any]

    def closeness(self, path: Path) -> int:
        """0 unless it names this file, and most if it does so exactly."""
        name = path.name.lower()
        saved_as = _ADDITIONS.sub("", name)
        scores = [0]
        for pattern in map(str.lower, self.files):
            bare = _ADDITIONS.sub("", pattern.rpartition("/")[2])
            for form in (saved_as, f"{saved_as}.dat"):
                scores += [2 * fnmatchcase(form, bare), fnmatchcase(form, f"*[_ .-]{bare}")]
            scores.append(3 * (name == pattern))
        return max(scores)

    def fits(self, lines: list[str]) -> bool:
        """Whether most lines, and the first, have numbers where they should."""
        numeric, borders = [each for each in self.columns if _is_numeric(each)], self.borders()
        good = []
        for line in lines:
            cells = [line[each.start : each.end].strip() for each in numeric]
            parsed = [parse_number(cell) is not None for cell in cells if cell not in MISSING]
            is_row = sum(parsed) > 0.7 * len(parsed) and not any(map(_is_cut, cells))
            good.append(is_row and not any(line[i : i + 1].isdigit() for i in borders))
        has_names = bool(lines) and sum(each.name in lines[0] for each in numeric) > 2
        return sum(good) > len(good) / 2 and not has_names

    def borders(self) -> list[int]:
        """The undescribed positions next to a number: a digit there shows a shifted row."""
        used = {index for each in self.columns for index in range(each.start, each.end)}
        beside = {i for c in self.columns if _is_numeric(c) for i in (c.start - 1, c.end)}
        return sorted(beside - used - {-1})


def read_described(text: TextFile, labels: str | None) -> Table | None:
    """The table below its own description; None if the rows there are laid out otherwise."""
    header: list[str] = []
    # The first lines of each stretch between two rules, by the number of the line before it.
    stretches: dict[int, list[str]] = {}
    sample: list[str] = []
    for number, line in text.lines():
        if number <= 20_000:
            header.append(line)
        if _RULE.fullmatch(line) or _END.match(line):
            sample = stretches[number] = []
        elif len(sample) < _SAMPLE_ROWS and _is_row(line):
            sample.append(line)
    subject = text.content.subject
    descriptions = _descriptions(header, subject)
    for start, sample in reversed(stretches.items()):
        fitting = [each for each in descriptions if each.fits(sample)]
        if description := _closest(fitting, text.content.path):
            return _read(text, description, start, labels)
    has_data_below = (
        any(_is_row(line) for line in stretches[max(stretches)]) if stretches else False
    )
    if header and HEADING.search("\n".join(line for line in header if line.startswith("#"))):
        return None
    if (
        any(map(_END.match, header))
        or not has_data_below
        or "readme" in fold(text.content.path.name)
    ):
        files = ", ".join(name for each in descriptions for name in each.files) or "its tables"
        raise InputError(
            f"{subject} is a CDS ReadMe, which describes {files} but holds no rows. Keep it in the "
            "folder of the data file, and give the path of that file."
        )
    raise _mismatch(subject, "its byte-by-byte description")


def readme_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("*[Rr][Ee][Aa][Dd][Mm][Ee]*"))


def descriptions_beside(path: Path) -> dict[str, list[Description]]:
    """The descriptions in each ReadMe of a file's folder. One that cannot be read has none."""
    found = {}
    with suppress(OSError):
        for readme in readme_files(path.parent):
            if readme == path or not readme.is_file() or readme.stat().st_size > _LARGEST_README:
                continue
            with suppress(InputError, OSError), open_content(readme, readme.name) as content:
                lines = [line for _, line in islice(open_text(content, None).lines(), 100_000)]
                found[readme.name] = _descriptions(lines, readme.name)
    return found


def read_beside(
    text: TextFile, nearby: dict[str, list[Description]], labels: str | None, *, by_name: bool
) -> Table | None:
    """The table under the one description that fits its rows and, if `by_name`, names it."""
    path = text.content.path
    candidates = [
        (readme, each)
        for readme, descriptions in nearby.items()
        for each in descriptions
        if each.closeness(path) or not by_name
    ]
    if not candidates:
        return None
    sample = list(islice((line for _, line in text.lines() if _is_row(line)), _SAMPLE_ROWS))
    description = _closest([each for _, each in candidates if each.fits(sample)], path)
    if description is None:
        return None
    if not by_name:
        readme = next(name for name, each in candidates if each is description)
        text.content.notes.append(
            f"The file has no header, and was read as {readme} describes "
            f"{', '.join(description.files)}, whose layout its rows have."
        )
    return _read(text, description, 0, labels)


def explain_missing_header(text: TextFile, nearby: dict[str, list[Description]]) -> None:
    """Refuse a file without column names that looks like a CDS table."""
    path, subject = text.content.path, text.content.subject
    for readme, descriptions in nearby.items():
        if any(each.closeness(path) for each in descriptions):
            raise _mismatch(subject, f"one description in {readme}")
    if ".dat" in path.name.lower() or any(nearby.values()):
        files = [name for found in nearby.values() for each in found for name in each.files]
        described = f" The one there describes {', '.join(files)}." if files else ""
        raise InputError(
            f"{subject} is not a table with a header. If it is a CDS table, save the catalogue's "
            f"ReadMe in the same folder, and keep the file's name.{described} Otherwise add a "
            "line of column names."
        )


def _mismatch(subject: str, description: str) -> InputError:
    return InputError(
        f"{subject} does not have its numbers at the bytes given by {description}. Copying or "
        "editing can change the spacing: download the table and its description again."
    )


def _closest(descriptions: list[Description], path: Path) -> Description | None:
    """The description that names a file best, unless an equally good one disagrees with it."""
    best = max((each.closeness(path) for each in descriptions), default=0)
    layouts = {
        tuple((c.name, c.start, c.end, str(c.unit)) for c in each.columns): each
        for each in descriptions
        if each.closeness(path) == best
    }
    return layouts.popitem()[1] if len(layouts) == 1 else None


def _descriptions(lines: list[str], subject: str) -> list[Description]:
    from astropy.io import ascii

    descriptions = []
    for index, line in enumerate(lines):
        if not (heading := HEADING.match(line)):
            continue
        below = [each.removeprefix("#") for each in lines[index + 1 : index + 3000]]
        below = [each.strip() for each in below if each.strip()]
        rules = [number for number, each in enumerate(below) if _RULE.fullmatch(each)][:3]
        if len(rules) < 2:
            continue
        # A long list of files runs on to further lines.
        files = " ".join([heading[1], *(each for each in below[: rules[0]] if ".dat" in each)])
        body = below[rules[1] + 1 : rules[2] if len(rules) > 2 else None]
        reader = ascii.get_reader(reader_cls=ascii.Cds)
        reader.header.data = reader.data
        rule = "-" * 80
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                reader.header.get_cols(["Byte-by-byte Description", rule, "", rule, *body, rule])
        except ValueError as error:
            raise damaged(subject, "CDS", str(error)) from None
        # A wrapped explanation that opens with a number can pass for a column.
        columns = [c for c in reader.header.cols if re.match(r"\d*[AIFE]\d", c.raw_type, re.I)]
        descriptions.append(Description(re.findall(r"[^\s,]+", files), columns))
    return descriptions


def _is_numeric(column: Any) -> bool:
    return re.match(r"[IFE]", column.raw_type, re.IGNORECASE) is not None


def _is_cut(cell: str) -> bool:
    return re.search(r"\d[ ,;|\t]+[-+\d]|[,;|\t]", cell) is not None


def _is_row(line: str) -> bool:
    return bool(line.strip()) and not (
        line.startswith(("# ", "#-")) or _RULE.fullmatch(line) or _END.match(line)
    )


def _read(text: TextFile, description: Description, start: int, labels: str | None) -> Table:
    text.check_rows_below(start)
    columns, borders = description.columns, description.borders()

    def open_rows() -> Iterator[list[str]]:
        for number, line in islice(text.lines(), start, None):
            if not _is_row(line) and not (line.startswith("#") and description.fits([line])):
                continue
            if any(line[index : index + 1].isdigit() for index in borders):
                subject = f"{text.content.subject}, line {number},"
                raise _mismatch(subject, "the byte-by-byte description")
            yield [line[each.start : each.end].strip() for each in columns]

    is_label = [labels is not None and fold(each.name) == fold(labels) for each in columns]
    converters: list[Converter] = [
        as_text if label else partial(_declared, each)
        for each, label in zip(columns, is_label, strict=True)
    ]
    table = Table()
    for each, label, array in zip(columns, is_label, convert(open_rows, converters), strict=True):
        array = as_labels(array) if label and _is_numeric(each) else array
        column = as_column(array, each.name, unit=each.unit, description=each.description)
        table.add_column(column, rename_duplicate=True, copy=False)
    return table


def _declared(column: Any, cells: Sequence[str]) -> np.ma.MaskedArray:
    """Cells as the declared type if they allow it, with the declared null value masked."""
    null = getattr(column, "null", "")
    if not _is_numeric(column):
        return np.ma.array(cells, mask=[cell in ("", null) for cell in cells])
    mask = np.array([cell in MISSING or cell == null or not cell.strip("-*") for cell in cells])
    plain = ["0" if blank else cell for cell, blank in zip(cells, mask, strict=True)]
    # An integer would lose the sign of a declination's "-00" degrees.
    is_integer = column.raw_type[0] in "Ii" and {"-0", "-00"}.isdisjoint(plain)
    try:
        values = np.array(plain, dtype=np.int64 if is_integer else float)
    except (ValueError, OverflowError):
        return typed(["" if blank else cell for cell, blank in zip(cells, mask, strict=True)])
    return np.ma.array(values, mask=mask | (values == parse_number(null)))
