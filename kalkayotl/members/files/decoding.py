"""From a text file's bytes to its lines."""

import codecs
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ...exceptions import InputError

# UTF-32 comes first, since one of its marks begins like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Every code page agrees on digits and plain names, so a wrong guess cannot change a number.
LEGACY_ENCODINGS = ("cp1252", "latin-1")
_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\u200e\u200f")


@dataclass(frozen=True)
class TextFile:
    path: Path
    encoding: str

    def lines(self) -> Iterator[tuple[int, str]]:
        """Each line with its number, from 1, and without its ending."""
        with self.path.open(encoding=self.encoding) as stream:
            for number, line in enumerate(stream, start=1):
                visible = line if line.isascii() else line.translate(_INVISIBLE)
                yield number, visible.rstrip("\n\x1a").replace("\0", "")


def open_text(path: Path, head: bytes, subject: str, encoding: str | None) -> TextFile:
    """The file with the first encoding that decodes all of it."""
    candidates = [encoding] if encoding else _likely_encodings(head, subject)
    for candidate in candidates:
        try:
            with path.open(encoding=candidate) as stream:
                while stream.read(1 << 22):
                    pass
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"Unknown encoding {encoding!r}; try 'utf-8' or 'cp1252'.") from None
        return TextFile(path, candidate)
    raise InputError(
        f"{subject} is not valid {candidates[0]} text. Save it as UTF-8, or pass its `encoding=` "
        "to read_members."
    )


def _likely_encodings(head: bytes, subject: str) -> list[str]:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return [encoding]
    content = head.rstrip(b"\0")
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        high, low = content[start::2], content[1 - start :: 2]
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.1 * len(low):
            return [encoding]
    if sum(byte < 9 for byte in content) > 0.02 * len(content):
        raise InputError(
            f"{subject} is not a table in a known format. Save it as CSV, ECSV, FITS, VOTable "
            "or parquet."
        )
    return ["utf-8", *LEGACY_ENCODINGS]
