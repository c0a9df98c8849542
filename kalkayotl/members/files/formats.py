"""Recognising a file's format by its content, and handing it to its reader."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from astropy.table import Table

from ...exceptions import InputError
from ..cells import MISSING
from . import cds
from .binary import read_fits, read_hdf5, read_parquet
from .content import PADDING, Content, TemporaryFolderError, damaged
from .decoding import TextFile, open_text, opening, read_document
from .delimited import read_delimited, read_grids
from .foreign import refuse_foreign_bytes, refuse_foreign_text
from .html import html_grids, is_html
from .latex import is_latex, latex_grids
from .layout import NoHeaderError
from .vizier import read_vizier
from .votable import read_votable
from .workbook import read_workbook

_SELF_DESCRIBING: tuple[tuple[bytes, str, Callable[[Content], list[Table]]], ...] = (
    (b"SIMPLE  =", "FITS", read_fits),
    (b"PAR1", "parquet", read_parquet),
    (b"\x89HDF\r\n\x1a\n", "HDF5", read_hdf5),
)
_IPAC_TYPES = re.compile(r"^\|.*\|\s*\n\|\s*(char|double|int|long|float|real|[cdilfr])\s*\|", re.M)


def read_tables(content: Content, encoding: str | None, labels: str | None) -> list[Table]:
    """Every table of a file. The column named by `labels` keeps its spelling."""
    head, subject = content.head, content.subject
    if not head.strip(PADDING + b"\xef\xbb\xbf\xff\xfe") and len(head) < 1 << 16:
        raise InputError(f"{subject} is empty.")
    for mark, name, reader in _SELF_DESCRIBING:
        if head.startswith(mark):
            with _parsing(subject, name):
                return reader(content)
    refuse_foreign_bytes(head, subject)
    if head.startswith(b"PK\x03\x04"):
        with _parsing(subject, "workbook or zip"):
            return read_workbook(content, labels)
    if re.search(rb"<(\w+:)?VOTABLE\b", head.replace(b"\0", b"")):
        with _parsing(subject, "VOTable"):
            return read_votable(content)
    start = opening(content, encoding)
    if is_html(start):
        with _parsing(subject, "HTML"):
            grids = html_grids(read_document(content, encoding), subject)
        if tables := read_grids(grids, subject, labels):
            return tables
        raise InputError(
            f"{subject} is a web page without a table of numbers under column names. If a "
            "download failed, fetch the raw file again."
        )
    refuse_foreign_text(start, subject)
    if is_latex(start):
        grids = latex_grids(read_document(content, encoding), subject)
        if tables := read_grids(grids, subject, labels):
            return tables
        raise InputError(
            f"{subject} is LaTeX without a table of numbers under column names. Give the file "
            "that holds both the header and the rows."
        )
    return _read_lines(open_text(content, encoding), labels)


@contextmanager
def _parsing(subject: str, name: str) -> Iterator[None]:
    """Silence complaints about columns that may never be used, and name what is damaged."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError, ImportError, TemporaryFolderError):
        raise
    except Exception as error:  # the parsers raise many types for a damaged file
        raise damaged(subject, name, str(error)) from error


def _read_lines(text: TextFile, labels: str | None) -> list[Table]:
    subject = text.content.subject
    start = "\n".join(line[:10_000] for _, line in islice(text.lines(), 1000)).lstrip()
    if re.match(r"#\s*%ECSV", start):
        missing = [(word, "0") for word in ("", "null", "NULL")]
        header_end = next((n for n, line in text.lines() if line[:1] not in ("", "#")), 0)
        return _with_astropy(text, "ecsv", header_end, fill_values=missing)
    if _IPAC_TYPES.search(start):
        header_end = max(n for n, line in islice(text.lines(), 1010) if line.startswith("|"))
        return _with_astropy(text, "ipac", header_end)
    if re.search(r"^#(Column|RESOURCE|Table)[\t=]", start, re.MULTILINE):
        return read_vizier(text, labels)
    if cds.HEADING.search(start) and (table := cds.read_described(text, labels)) is not None:
        return [table]
    nearby = cds.descriptions_beside(text.content.path)
    if (table := cds.read_beside(text, nearby, labels, by_name=True)) is not None:
        return [table]
    try:
        return [read_delimited(text.lines, subject, labels, on_header=text.check_rows_below)]
    except NoHeaderError:
        if (table := cds.read_beside(text, nearby, labels, by_name=False)) is not None:
            return [table]
        cds.explain_missing_header(text, nearby)
        raise


def _with_astropy(text: TextFile, name: str, header_end: int, **options: Any) -> list[Table]:
    from astropy.io import ascii

    text.check_rows_below(header_end)
    lines = [line for _, line in text.lines() if line.strip()]
    with _parsing(text.content.subject, name.upper()):
        try:
            return [ascii.read(lines, format=name, guess=False, **options)]
        except ValueError:
            # Words such as NA are masked only on this second try, since they may be real names.
            missing = [(word, "0") for word in MISSING]
            return [ascii.read(lines, format=name, guess=False, fill_values=missing)]
