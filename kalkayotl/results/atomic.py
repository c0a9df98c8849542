"""Writing a file so that it is either whole or absent, and telling whether it has changed since."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, count
from pathlib import Path

from .._messages import Message
from ..exceptions import InputError


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and move it to ``path`` on success."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise InputError(f"The folder {target.parent} does not exist. Create it first.")
    if target.exists() and not overwrite:
        raise already_exists(target)
    temporary = target.with_name(f".partial-{uuid.uuid4().hex}{target.suffix}")
    try:
        yield temporary
        flush_to_disk(temporary)
        if overwrite:
            temporary.replace(target)
        else:
            _move_unless_taken(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def naming_failure(path: str | os.PathLike[str]) -> Iterator[None]:
    """Say which file could not be written, which the system's own error often does not."""
    try:
        yield
    except FileExistsError:
        raise
    except OSError as error:
        cause: BaseException = error
        while isinstance(cause.__cause__, OSError):
            cause = cause.__cause__
        reason = str(getattr(cause, "strerror", None) or cause).rstrip(".")
        raise OSError(f"Cannot write {os.fspath(path)}: {reason}.") from error


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def flush_to_disk(path: Path) -> None:
    with path.open("r+b") as written:
        os.fsync(written.fileno())


def free_path(path: Path) -> Path:
    """The first of ``name.ext``, ``name-2.ext`` and so on that does not exist."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    return next(each for each in chain([path], numbered) if not os.path.lexists(each))


def _move_unless_taken(temporary: Path, target: Path) -> None:
    # Unlike a rename, a link fails if another process has made the file meanwhile.
    try:
        os.link(temporary, target)
    except OSError:
        if target.exists():
            raise already_exists(target) from None
        temporary.replace(target)  # The file system has no hard links.


def already_exists(target: Path | str) -> FileExistsError:
    return FileExistsError(
        Message("{} already exists. Pass {overwrite} to replace it.", target, overwrite=True)
    )
