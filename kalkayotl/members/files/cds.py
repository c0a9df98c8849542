"""The text files of CDS: VizieR's downloads, and fixed-width tables with their description.

A byte-by-byte description is in the file, or in a ReadMe beside it, and astropy parses it. The rows
are cut here, since its reader stops at any cell, even an unused one, that is not of its type.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import islice, pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import ascii
from astropy.table import Table

from ...exceptions import InputError
from ..cells import MISSING, by_column, parse_number, typed
from ..names import fold
from ..tables import as_column
from .content import Content, parsing
from .delimited import NoHeaderError, read_delimited

HEADING = re.compile(
    r"^[# \t]*Byte-(?:by|per)-byte Description(?: of)?(?: files?)?:?(.*)", re.I | re.M
)
_RULE = re.compile(r"#?\s*(?:-{6,}|={6,})\s*|\s*\(End\).*")
# What archives and browsers add to a file's name.
_ADDITIONS = re.compile(r"\.(?:gz|bz2|xz|txt)\b| ?\(\d+\)| copy\b")
# A cell that holds parts of two numbers.
_MISCUT = re.compile(r"\d[ ,;|\t]+[-+\d]|[,;|\t]")
_SAMPLE_ROWS, _HEADER_LINES, _LARGEST_README = 50, 20_000, 10**7
_MISMATCH = (
    "does not have its numbers at the bytes given by its byte-by-byte description. Copying or "
    "editing can change the spacing: download the table and its description again."
)
_VIZIER_COLUMN = re.compile(
    r"#Column\t(?P<name>[^\t]+)\t[^\t]*\t(?P<text>[^\t]*)\s*(\[ucd=(?P<ucd>.*)\])?"
)


def read_vizier(content: Content, lines: list[str]) -> list[Table]:
    """VizieR's delimited tables, one after another, each described in comments."""
    starts = [index for index, line in enumerate(lines) if line.startswith("#Table")]
    common = lines[: starts[0]] if starts else []
    tables = []
    for start, end in pairwise([0, *starts, len(lines)]):
        section = lines[start:end]
        if any(line.strip() and line[0] != "#" for line in section):
            # The empty lines keep the numbers of the others, for messages.
            tables.append(read_delimited(content, [""] * start + section))
            _annotate(tables[-1], [line for line in common + section if line.startswith("#")])
    return tables


def _annotate(table: Table, comments: list[str]) -> None:
    table.meta["comments"] = [line[1:] for line in comments if not line.startswith("#Column")]
    for line in comments:
        if line.startswith("#Name:"):
            table.meta["name"] = line.removeprefix("#Name:").strip()
        elif re.match(r"#INFO.*(OVERFLOW|truncated)", line, re.IGNORECASE):
            table.meta["QUERY_STATUS"] = "OVERFLOW"
        elif (found := _VIZIER_COLUMN.match(line)) and found["name"] in table.colnames:
            table[found["name"]].description = found["text"]
            table[found["name"]].meta.update({"ucd": found["ucd"]} if found["ucd"] else {})


class Description(NamedTuple):
    """The layout of a fixed-width table."""

    #: The files that it is for, which may have wildcards.
    files: list[str]
    #: Astropy's records of the columns.
    columns: list[Any]
    #: The undescribed positions next to a number: a digit there shows a shifted row.
    borders: set[int]

    def closeness(self, path: Path) -> int:
        """0 unless it names this file, and most if it does so exactly."""
        patterns, saved_as = list(map(str.lower, self.files)), _ADDITIONS.sub("", path.name.lower())
        bare = [_ADDITIONS.sub("", pattern.rpartition("/")[2]) for pattern in patterns]
        scores = [
            2 * fnmatchcase(name, pattern) or fnmatchcase(name, f"*[_ .-]{pattern}")
            for name, pattern in product((saved_as, f"{saved_as}.dat"), bare)
        ]
        return 3 if path.name.lower() in patterns else max(scores, default=0)

    def is_shifted(self, line: str) -> bool:
        return any(line[index : index + 1].isdigit() for index in self.borders)

    def fits(self, lines: list[str]) -> bool:
        """Whether most lines have numbers where they should, and the first is no header."""
        numeric = [each for each in self.columns if _is_numeric(each)]
        n_good = 0
        for line in lines:
            cells = [line[each.start : each.end].strip() for each in numeric]
            parsed = [parse_number(cell) is not None for cell in cells if cell not in MISSING]
            is_miscut = any(map(_MISCUT.search, cells)) or self.is_shifted(line)
            n_good += sum(parsed) > 0.7 * len(parsed) and not is_miscut
        return n_good > len(lines) / 2 and sum(each.name in lines[0] for each in numeric) <= 2


def readme_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("*[Rr][Ee][Aa][Dd][Mm][Ee]*"))


def descriptions_beside(path: Path) -> dict[str, list[Description]]:
    """The descriptions in each ReadMe of a file's folder. One that cannot be read has none."""
    found = {}
    for readme in readme_files(path.parent):
        with suppress(InputError, OSError), warnings.catch_warnings(action="ignore"):
            if readme != path and readme.is_file() and readme.stat().st_size <= _LARGEST_README:
                found[readme.name] = _descriptions(
                    Content(readme, readme.name).lines(), readme.name
                )
    return found


def read_described(content: Content, lines: list[str]) -> Table:
    """The table below its own byte-by-byte description."""
    header, subject = lines[:_HEADER_LINES], content.subject
    descriptions = _descriptions(header, subject)
    rules = [index for index, line in enumerate(lines) if _RULE.fullmatch(line)]
    for start, end in reversed(list(pairwise([*rules, len(lines)]))):
        if description := _fitting(descriptions, lines[start:end], content.path):
            return _read(content, lines, start, description)
    # A description may be kept as a comment above rows that were converted.
    if any(line.startswith("#") and HEADING.match(line) for line in header):
        return read_plain(content, lines)
    has_rows = rules and any(map(_is_row, lines[rules[-1] :]))
    if has_rows and "(End)" not in lines[rules[-1]] and "readme" not in fold(content.path.name):
        raise InputError(f"{subject} {_MISMATCH}")
    raise InputError(
        f"{subject} is a CDS ReadMe, which describes {_files(descriptions) or 'its tables'} but "
        "holds no rows. Keep it in the folder of the data file, and give the path of that file."
    )


def read_plain(content: Content, lines: list[str]) -> Table:
    """Text that does not describe itself: by a ReadMe that names it, its header, or any ReadMe."""
    path, subject = content.path, content.subject
    every = [each for found in descriptions_beside(path).values() for each in found]
    named = [each for each in every if each.closeness(path)]
    if description := _fitting(named, lines, path):
        return _read(content, lines, 0, description)
    try:
        return read_delimited(content, lines)
    except NoHeaderError:
        if not every and ".dat" not in path.name.lower():
            raise
    if description := _fitting(every, lines, path):
        content.notes.append(
            "The file has no header, and was read as the ReadMe describes "
            f"{_files([description])}, whose layout its rows have."
        )
        return _read(content, lines, 0, description)
    if named:
        raise InputError(f"{subject} {_MISMATCH}")
    raise InputError(
        f"{subject} is not a table with a header. If it is a CDS table, save the catalogue's "
        "ReadMe in the same folder, and keep the file's name. "
        + (f"The one there describes {_files(every)}. " if every else "")
        + "Otherwise add a line of column names."
    )


def _files(descriptions: list[Description]) -> str:
    return ", ".join(name for each in descriptions for name in each.files)


def _fitting(descriptions: list[Description], lines: list[str], path: Path) -> Description | None:
    """Of those that fit the rows, the one that names the file best, unless its equals disagree."""
    sample = list(islice(filter(_is_row, lines), _SAMPLE_ROWS))
    fitting = [each for each in descriptions if each.fits(sample)]
    best = max((each.closeness(path) for each in fitting), default=0)
    layouts = {
        tuple((c.name, c.start, c.end, str(c.unit)) for c in each.columns): each
        for each in fitting
        if each.closeness(path) == best
    }
    return layouts.popitem()[1] if len(layouts) == 1 else None


def _descriptions(lines: list[str], subject: str) -> list[Description]:
    descriptions = []
    for index, heading in enumerate(map(HEADING.match, lines)):
        following = lines[index + 1 : index + 3000] if heading else []
        below = [each.removeprefix("#").strip() for each in following]
        rules = [number for number, each in enumerate(below) if _RULE.fullmatch(each)]
        if heading is None or len(rules) < 2:
            continue
        # A long list of files runs on to further lines.
        files = " ".join([heading[1], *(each for each in below[: rules[0]] if ".dat" in each)])
        body = filter(None, below[rules[1] + 1 : rules[2] if len(rules) > 2 else None])
        reader = ascii.get_reader(reader_cls=ascii.Cds)
        reader.header.data = reader.data
        rule = "-" * 80
        with parsing(subject, "CDS"):
            reader.header.get_cols(["Byte-by-byte Description", rule, "", rule, *body, rule])
        # A wrapped explanation that opens with a number can pass for a column.
        columns = [c for c in reader.header.cols if re.match(r"\d*[AIFE]\d", c.raw_type, re.I)]
        used = {byte for each in columns for byte in range(each.start, each.end)}
        beside = {byte for c in columns if _is_numeric(c) for byte in (c.start - 1, c.end)}
        descriptions.append(
            Description(re.findall(r"[^\s,]+", files), columns, beside - used - {-1})
        )
    return descriptions


def _is_numeric(column: Any) -> bool:
    return column.raw_type[0] in "IFEife"


def _is_row(line: str) -> bool:
    return bool(line.strip()) and not (line.startswith(("# ", "#-")) or _RULE.fullmatch(line))


def _read(content: Content, lines: list[str], start: int, description: Description) -> Table:
    columns, subject, labels = description.columns, content.subject, content.labels

    def rows() -> Iterator[list[str]]:
        for number, line in enumerate(lines[start:], start + 1):
            if _is_row(line) or (line.startswith("#") and description.fits([line])):
                if description.is_shifted(line):
                    raise InputError(f"{subject}, line {number}, {_MISMATCH}")
                yield [line[each.start : each.end].strip() for each in columns]

    table = Table()
    for each, cells in zip(columns, by_column(rows(), len(columns)), strict=True):
        is_label = labels is not None and fold(each.name) == fold(labels)
        array = _declared(each, cells, is_label)
        column = as_column(array, each.name, unit=each.unit, description=each.description)
        table.add_column(column, rename_duplicate=True, copy=False)
    return table


def _declared(column: Any, cells: list[str], is_label: bool) -> np.ma.MaskedArray:
    """Cells as numbers if they are declared so and allow it, with the declared null masked."""
    null = getattr(column, "null", "")
    if not _is_numeric(column):
        return np.ma.array(cells, mask=[cell in ("", null) for cell in cells])
    text = "\n".join("" if cell == null or not cell.strip("-*") else cell for cell in cells)
    # Leading zeros only fill the field's width here, and mark no code.
    text = text if is_label else re.sub(r"(?m)^([+-]?)0+(?=\d)", r"\1", text)
    values = typed(text.split("\n")[: len(cells)], is_label)
    return (
        values
        if values.dtype.kind == "U"
        else np.ma.masked_where(values.data == parse_number(null), values)
    )
