"""Reading member lists from files, whose format is recognised by their content."""

import os
import re
import warnings
from pathlib import Path

from astropy.io import ascii
from astropy.table import Table

from ...exceptions import InputError
from ..cells import MISSING
from ..tables import choose_table, split_paired_cells
from .binary import read_fits, read_hdf5, read_parquet, read_votable
from .cds import HEADING, read_described, read_plain, read_vizier
from .content import PADDING, Content, check_limit, parsing
from .documents import HTML_START, LATEX_START, read_html, read_latex, read_workbook
from .progress import working

_UNPACK = "Unpack it, and give the path of the table."
_SAVE_SHEET = "Save the sheet as CSV or .xlsx."
#: How the files that are not read begin, what each is, and what to do about it.
_FOREIGN = (
    (rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis", "an OpenDocument file", _SAVE_SHEET),
    (rb"\xd0\xcf\x11\xe0", "an old .xls workbook, or one with a password", _SAVE_SHEET),
    (rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a|\x1f\x9d", "a 7z, RAR or .Z archive", _UNPACK),
    (rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", "compressed twice", _UNPACK),
    (rb"%PDF-", "a PDF document", "Download the table in machine-readable form."),
    (rb"\x93NUMPY", "a NumPy array", "Load it with numpy.load, and pass it with named columns."),
    (rb"ARROW1|FEA1", "a Feather file", "Load it with pandas, or save it as parquet."),
    (rb"\x80[\x02-\x05]", "a pickle, which can run code when read", "Save it as CSV or parquet."),
    (rb"SQLite format 3", "an SQLite database", "Export the table as CSV."),
    (rb"\{\\rtf", "a rich-text document", "Save it as plain text."),
    (rb'\[?\s*\{\s*"', "JSON, which is not read", "Download it as CSV or VOTable."),
    (rb"version https://git-lfs", "a Git LFS pointer, not the table", "Run `git lfs pull`."),
    (
        rb"<\?xml(?!.*(VOTABLE|(?i:<html|<table)))",
        "XML, but not a VOTable",
        "Download it again as VOTable or CSV.",
    ),
)
#: The formats that are not lines of text, by a pattern in their first bytes.
_FORMATS = (
    (rb"^PK\x03\x04", "workbook or zip", read_workbook),
    (rb"^SIMPLE  =", "FITS", read_fits),
    (rb"^PAR1", "parquet", read_parquet),
    (rb"^\x89HDF\r\n\x1a\n", "HDF5", read_hdf5),
    (rb"<(\w+:)?VOTABLE\b", "VOTable", read_votable),
    (HTML_START, "HTML", read_html),
    (LATEX_START, "LaTeX", read_latex),
)
_BYTE_ORDER_MARKS = b"\xef\xbb\xbf\xff\xfe"
_IPAC_TYPES = re.compile(r"^\|.*\|\s*\n\|\s*(char|double|int|long|float|real|[cdilfr])\s*\|", re.M)


def read_members(
    path: str | os.PathLike[str],
    *,
    table: int | str | None = None,
    encoding: str | None = None,
    by: str | None = None,
) -> Table:
    """Read a member list from a file, whose format is recognised by its content.

    FITS, VOTable, ECSV, parquet, HDF5, CDS and AAS machine-readable tables, IPAC tables, VizieR
    downloads, delimited text, Excel workbooks (``.xlsx``), HTML and LaTeX are read, compressed or
    not. The file may be up to 8 GB and 20 million rows. On a terminal, a long read shows its
    progress.

    Parameters
    ----------
    path : str or path-like
        A local file.
    table : int or str, optional
        The number (from 0) or name of the table or sheet, in a file that holds several. By
        default, the one that lists stars with parallaxes.
    encoding : str, optional
        The encoding of a text file. By default it is that of a byte-order mark, or else UTF-8,
        or else Windows-1252.
    by : str, optional
        The column that names each star's cluster. A text file's names are then kept as they are
        written, so that ``1.1`` and ``1.10``, or ``7`` and ``007``, stay apart.

    Returns
    -------
    `~astropy.table.Table`
        Every column and row of the file, under the file's names, with missing values masked.
        A column of ``value ± error`` cells becomes two.

    Raises
    ------
    ~kalkayotl.exceptions.InputError
        If the file is absent, too large, damaged or not a table.

    Examples
    --------
    >>> from kalkayotl import ClusterDistance, read_members
    >>> members = read_members("pleiades.csv")  # doctest: +SKIP
    >>> cluster = ClusterDistance(members[members["ruwe"] < 1.4])  # doctest: +SKIP
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path of a file is needed, not {type(path).__name__}.")
    file, subject = Path(os.path.expanduser(path)), f"File {os.fspath(path)!r}"
    try:
        if file.is_dir():
            raise InputError(f"{subject} is a folder. Give the path of the member list itself.")
        if not file.exists():
            raise InputError(f"{subject} does not exist. Give the path of a local file.")
        # Libraries warn about columns that may never be used.
        with working("Reading the file"), warnings.catch_warnings(action="ignore"):
            content = Content(file, subject, encoding, by)
            tables = [split_paired_cells(each) for each in _read_tables(content)]
    except OSError as error:
        raise InputError(f"{subject} cannot be read: {error.strerror or error}.") from None
    chosen = choose_table(tables, table, subject)
    check_limit("rows", len(chosen), subject)
    if content.notes:
        chosen.meta["kalkayotl_notes"] = [*chosen.meta.get("kalkayotl_notes", ()), *content.notes]
    return chosen


def _read_tables(content: Content) -> list[Table]:
    # Without its nulls, the markup of UTF-16 text looks like that of any other.
    start = content.head.replace(b"\0", b"").lstrip(_BYTE_ORDER_MARKS + PADDING)
    if not start and len(content.head) < 1 << 16:
        raise InputError(f"{content.subject} is empty.")
    for pattern, kind, remedy in _FOREIGN:
        if any(re.match(pattern, each, re.DOTALL) for each in (content.head, start)):
            raise InputError(f"{content.subject} is {kind}. {remedy}")
    for pattern, kind, reader in _FORMATS:
        if re.search(pattern, start):
            with parsing(content.subject, kind):
                return reader(content)
    lines = content.lines()
    opening = "\n".join(line[:10_000] for line in lines[:1000]).lstrip()
    if re.match(r"#\s*%ECSV", opening):
        missing = [(word, "0") for word in ("", "null", "NULL")]
        return [_with_astropy(lines, content.subject, "ecsv", fill_values=missing)]
    if _IPAC_TYPES.search(opening):
        return [_with_astropy(lines, content.subject, "ipac")]
    if re.search(r"^#(Column|RESOURCE|Table)[\t=]", opening, re.MULTILINE):
        return read_vizier(content, lines)
    return [
        read_described(content, lines) if HEADING.search(opening) else read_plain(content, lines)
    ]


def _with_astropy(lines: list[str], subject: str, name: str, **options: object) -> Table:
    lines = [line for line in lines if line.strip()]
    with parsing(subject, name.upper()):
        try:
            return ascii.read(lines, format=name, guess=False, **options)
        except ValueError:
            # Words such as NA are masked only on this second try, since they may be real names.
            missing = [(word, "0") for word in MISSING]
            return ascii.read(lines, format=name, guess=False, fill_values=missing)
