"""The largest input that is accepted."""

from pathlib import Path

from ...exceptions import InputError

MAX_FILE_BYTES = 8 * 10**9
MAX_ROWS = 20_000_000
_HEADER_LINES = 1000


def check_file_size(n_bytes: int, subject: str) -> None:
    if n_bytes > MAX_FILE_BYTES:
        raise InputError(
            f"{subject} is larger than the limit of {MAX_FILE_BYTES / 1e9:g} GB. Keep only the "
            "rows and columns that are needed, or split it by cluster."
        )


def check_row_count(n_rows: int, subject: str) -> None:
    if n_rows > MAX_ROWS:
        raise InputError(
            f"{subject} has more rows than the limit of {MAX_ROWS:,}. Keep only the members, or "
            "split it by cluster."
        )


def check_line_count(path: Path, subject: str) -> None:
    """Refuse a text file with too many lines before any of them is parsed."""
    if path.stat().st_size <= MAX_ROWS:
        return
    n_lines = 0
    with path.open("rb") as stream:
        while block := stream.read(1 << 24):
            n_lines += block.count(b"\n")
            check_row_count(n_lines - _HEADER_LINES, subject)
