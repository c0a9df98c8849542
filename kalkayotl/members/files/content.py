"""A file's bytes and text, and the limits on their size."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from xopen import xopen

from ..._messages import Message
from ...exceptions import InputError
from .progress import report

#: The largest input that is accepted, and the refusal of a larger one.
LIMITS = {
    "bytes": (
        8 * 10**9,
        "is larger than the limit of 8 GB, uncompressed. Keep only the rows and columns that are "
        "needed, or split it by cluster.",
    ),
    "document": (
        250 * 10**6,
        "is larger than the limit of 250 MB for a workbook, HTML, LaTeX or a pipe. Save the table "
        "in a CSV, FITS or parquet file.",
    ),
    "rows": (
        20_000_000,
        "has more rows than the limit of 20,000,000. Keep only the members, or split it by "
        "cluster.",
    ),
    "columns": (
        20_000,
        "has more columns than the limit of 20,000. Each star needs a row of its own, and each "
        "quantity a column.",
    ),
    "isochrones": (
        10**9,
        "is larger than the limit of 1 GB for isochrones, uncompressed. Download fewer ages, "
        "metallicities or bands.",
    ),
    "line": (
        10_000_000,
        "has a line longer than the limit of 10 million bytes. Each star needs a line of its own.",
    ),
}
#: What editors, terminals and transfers leave at the end of a file.
PADDING = b"\0\x04\x1a \t\r\n\f"
_BLOCK = 1 << 20
_INVISIBLE = "\0\x1a\ufeff\u200b\u200e\u200f"


def check_limit(kind: str, size: float, subject: str) -> None:
    """Refuse a size beyond one of the `LIMITS`."""
    limit, refusal = LIMITS[kind]
    if size > limit:
        raise InputError(f"{subject} {refusal}")


@contextmanager
def parsing(subject: str, kind: str) -> Iterator[None]:
    """Report a library's failure as a damaged file."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # the libraries raise many types for a damaged file
        raise InputError(
            f"{subject} is a damaged or incomplete {kind} file, or has other bytes after its end "
            f"({' '.join(str(error).split())[:300]}). Download or save it again."
        ) from error


def decode(data: bytes) -> tuple[str, str]:
    """Text and its encoding: that of a byte-order mark, or else UTF-8, or else Windows-1252."""
    if data.isascii():
        return data.decode(), "ascii"
    from bs4 import UnicodeDammit

    # Every code page agrees on digits and plain names, so a wrong one cannot change a number.
    found = UnicodeDammit(data, user_encodings=["utf-8", "cp1252", "latin-1"])
    return found.unicode_markup or "", found.original_encoding or ""


class Content:
    """What a file or a pipe holds, unpacked as it is read.

    `subject` names it in messages, and `labels` names a column that must keep its spelling.
    """

    def __init__(
        self, path: Path, subject: str, encoding: str | None = None, labels: str | None = None
    ) -> None:
        self.path, self.subject, self._encoding, self.labels = path, subject, encoding, labels
        #: What was assumed or passed over, for the description of the list.
        self.notes: list[str] = []
        self._piped = None
        check_limit("bytes", path.stat().st_size, subject)
        if not path.is_file():
            # A pipe gives its bytes only once.
            with path.open("rb") as pipe:
                self._piped = pipe.read(LIMITS["document"][0] + 1)
            check_limit("document", len(self._piped), subject)
        with self.open() as stream, parsing(subject, "compressed"):
            self.head = stream.read(1 << 16)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked bytes, as a stream to be read once from its start."""
        # Given a file with a name, xopen would go by its suffix instead of its content.
        with (
            open(os.open(self.path, os.O_RDONLY), "rb")
            if self._piped is None
            else io.BytesIO(self._piped) as file,
            xopen(file, "rb", threads=0) as stream,
        ):
            self._is_plain = stream is file and self._piped is None
            yield stream

    def blocks(self, limit: str = "bytes") -> Iterator[bytes]:
        """The unpacked bytes in pieces. They are refused as soon as they pass the limit."""
        with self.open() as stream, parsing(self.subject, "compressed"):
            while block := stream.read(_BLOCK):
                check_limit(limit, stream.tell(), self.subject)
                report(f"Reading the file: {stream.tell() / 1e6:.0f} MB")
                yield block

    def read(self) -> bytes:
        """All the unpacked bytes. Go over the `blocks` first, which applies the limit."""
        with self.open() as stream:
            return stream.read()

    def seekable(self, limit: str = "bytes") -> IO[bytes]:
        """A stream for a reader that jumps about. A compressed file is unpacked in memory."""
        size = self.path.stat().st_size if self._is_plain else sum(map(len, self.blocks(limit)))
        check_limit(limit, size, self.subject)
        return self.path.open("rb") if self._is_plain else io.BytesIO(self.read())

    def document(self, row_mark: bytes) -> str:
        """The text of an HTML or LaTeX file, in which each row has a `row_mark`."""
        n_rows = sum(block.lower().count(row_mark) for block in self.blocks("document"))
        check_limit("rows", n_rows - 1, self.subject)
        return self._text()

    def lines(self) -> list[str]:
        """The lines of a text file, which are counted before any is kept."""
        n_filled = n_breaks = length = 0
        last = b"\n"
        for block in self.blocks():
            codes = np.frombuffer(last + block.replace(b"\0", b""), np.uint8)
            is_break = (codes == ord("\n")) | (codes == ord("\r"))
            n_filled += int(np.sum(is_break[:-1] & ~is_break[1:] & (codes[1:] != ord("#"))))
            n_breaks += int(np.count_nonzero(is_break))
            length = 0 if is_break.any() else length + len(block)
            last = codes[-1:].tobytes()
            # The header is no row. Comments and empty lines may be several times as many as rows.
            check_limit("rows", max(n_filled - 1, n_breaks // 6 - 5000), self.subject)
            check_limit("line", length, self.subject)
        return self._text().split("\n")

    def _text(self) -> str:
        """All the text, with line feeds for line ends, and without invisible characters."""
        data, stated = self.read(), self._encoding
        try:
            text, encoding = (data.decode(stated), "") if stated else decode(data)
        except (LookupError, UnicodeError) as error:
            raise InputError(
                f"{self.subject} cannot be read as {stated!r} ({error}). "
                + Message("Give another {encoding}, such as utf-8 or cp1252.")
            ) from None
        # Nulls alone are UTF-16 without its mark. With other control characters they are no text.
        if "\0" in text and re.search("[\x01-\x03\x05-\x08\x0e-\x19]", text):
            raise InputError(
                f"{self.subject} is not a table in a known format. Save it as CSV, ECSV, FITS, "
                + Message("VOTable or parquet. If it is UTF-16 text, give its {encoding}.")
            )
        if encoding in ("cp1252", "latin-1") and "\0" not in text:
            self.notes.append(
                f"The file is not UTF-8 and was read as {encoding}. Numbers are unaffected; if "
                "names look wrong, state its encoding."
            )
        for character in _INVISIBLE:
            text = text.replace(character, "")
        return text.replace("\r\n", "\n").replace("\r", "\n")
