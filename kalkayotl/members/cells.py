"""Numbers and missing values as people and spreadsheets write them, and columns of such cells."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, takewhile

import numpy as np

MISSING = frozenset(
    spelling
    for word in (
        "", "-", "--", "---", "–", "—", "−", ".", "..", "...", "…", "?", "*", "~", "nan", "-nan",
        "na", "n/a", "n.a.", "n.d.", "#n/a", "#na", "<na>", "null", "(null)", "none", "nil",
        "missing", "masked", "indef", "\\n", "\\nodata", "\\ldots", "#value!", "#div/0!", "#num!",
        "#ref!", "#null!",
    )
    for spelling in (word, word.upper(), word.title(), word.replace("nan", "NaN"))
)  # fmt: skip
# Full-width characters and dashes, with their plain forms.
_TYPOGRAPHY = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | str.maketrans("−–‐‑", "----")
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?)", re.ASCII | re.IGNORECASE
)
_GROUPED = re.compile(r"[+-]?\d{1,3}([,.' \u00a0\u202f])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+", re.ASCII)
_SEXAGESIMAL = re.compile(r"[+−-]?\d+[: hd°]\s*\d+[: m'′]\s*[\d.,]+\D{0,2}")
_LONG_IDENTIFIER = re.compile(r"(?:gaia[\w ]*?)?\d{13,19}(?:\.0)?|\d\.\d+e\+1[5-8]", re.I)
PLUS_MINUS = re.compile(r"\s*(?:Â?±|\+/?[-−]|\$?\\pm\$?|&plusmn;)\s*")
_CELLS_PER_BATCH = 100_000


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING


def unwrap(text: str) -> str:
    """Remove the spaces, and the marks that keep a spreadsheet from touching a value."""
    plain = text if text.isascii() else text.translate(_TYPOGRAPHY)
    return plain.strip().removeprefix("=").strip("\"'").strip()


def parse_number(text: str) -> float | None:
    """The number in a cell: NaN if it is missing, None if it holds something else."""
    text = unwrap(text).removeprefix("±").lstrip()
    if _NUMBER.fullmatch(number := text.removesuffix("%").rstrip()):
        value = float(number.lower().replace(",", ".").replace("d", "e"))
        return value if number == text else value / 100
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    return math.nan if is_missing(text) else None


def holds_number(text: str) -> bool:
    """Whether a cell is a number or an angle, with or without its error."""
    value = PLUS_MINUS.split(text)[0] or text
    is_number = parse_number(value) is not None or _SEXAGESIMAL.fullmatch(value) is not None
    return is_number and not is_missing(value)


def are_long_identifiers(cells: Sequence[str]) -> bool:
    """Whether most cells look like Gaia's identifiers, whole or rounded."""
    return sum(bool(_LONG_IDENTIFIER.fullmatch(cell)) for cell in cells) > len(cells) / 2


def by_column(rows: Iterator[list[str]], width: int) -> Iterator[list[str]]:
    """The cells of each column in turn. The others wait as joined text, to spare the memory."""
    pieces: list[list[str]] = [[] for _ in range(width)]
    while batch := list(islice(rows, 1 + _CELLS_PER_BATCH // width)):
        for piece, cells in zip(pieces, zip(*batch, strict=True), strict=True):
            piece.append("\0".join(cells))
    while pieces:
        piece = pieces.pop(0)
        yield "\0".join(piece).split("\0") if piece else []


def as_text(cells: Sequence[str]) -> np.ma.MaskedArray:
    """Cells as they are, masked where missing. In a column of signs, a dash is not missing."""
    signs = set(cells) <= {"+", "-", ""}
    return np.ma.array(cells, mask=[cell in MISSING and not (signs and cell) for cell in cells])


def typed(cells: Sequence[str], is_label: bool = False) -> np.ma.MaskedArray:
    """Cells as integers if they all are, or else as floats, or else as text.

    Labels become numbers only if each is then spelled as it was written: 1.10 and 007 are names.
    """
    present, mask = cells, np.zeros(len(cells), bool)
    if not MISSING.isdisjoint(cells):
        present = [cell for cell in cells if cell not in MISSING]
        mask = np.array([cell in MISSING for cell in cells])
    values = _as_numbers(present)
    if values is None or (is_label and list(map(str, values.tolist())) != list(present)):
        return as_text(cells)
    data = np.full(len(cells), np.nan if values.dtype.kind == "f" else 0)
    data[~mask] = values
    return np.ma.array(data, mask=mask | np.isnan(data))


def _as_numbers(cells: Sequence[str]) -> np.ndarray | None:
    """None for words, and for what a float would damage: long identifiers, and codes like 007."""
    joined = "\n".join(("", *cells, ""))
    others = joined.encode().translate(None, b"0123456789+-\n")
    if not others and re.search(r"\n-?0\d", joined):
        return None
    with suppress(ValueError, OverflowError):
        # An integer would lose the sign of a declination's "-0" degrees.
        if not others and "\n-0\n" not in joined:
            return np.array(cells, dtype=np.int64)
        if re.match(r"\n\d{16,}[.,]0+\n", joined):
            # Identifiers written with ".0" are exact if their digits show that no float held them.
            whole = [int(re.sub(r"[.,]0+$", "", cell)) for cell in cells]
            is_exact = any(value % 10 and int(float(value)) != value for value in whole)
            return np.array(whole, np.int64) if is_exact else None
        if not others.translate(None, b".,eE") and not re.search(r"\n[+-]?\d{16,}\n", joined):
            return np.array([c.replace(",", ".") for c in cells] if "," in joined else cells, float)
    values = list(takewhile(lambda value: value is not None, map(parse_number, cells)))
    is_text = len(values) < len(cells) or re.search(r"\d{16}", re.sub(r"[.,]\d+", "", joined))
    return None if is_text else np.array(values)
