"""The largest input that is accepted."""

from ...exceptions import InputError

MAX_FILE_BYTES = 8 * 10**9
MAX_ROWS = 20_000_000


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
