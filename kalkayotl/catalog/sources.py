"""Where a catalogue's clusters come from: the rows of one table, or a file for each."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from astropy.table import Table

from .._messages import Message, message_of
from .._typing import Integers
from ..exceptions import DataWarning, InputError
from ..members import Measurements, MemberList, read_members
from ..members.files.cds import readme_files
from ..results.atomic import checksum
from .page import is_page
from .records import listed, noting_warnings
from .store import Record, is_record

_COMPRESSED = (".gz", ".bz2", ".xz", ".zip", ".z", ".zst")


class UsableStars(NamedTuple):
    """A cluster's usable stars and the warnings about them, or else the reason why it has none."""

    stars: Measurements | Message
    notes: list[Message]

    @classmethod
    def of(cls, read: Callable[[], Measurements]) -> Self:
        notes: list[Message] = []
        try:
            with noting_warnings(notes):
                return cls(read(), notes)
        except InputError as error:
            return cls(message_of(error), [])

    def added_to(self, record: Record, with_stars: bool) -> Record:
        """The record of a fit, with what its row and its stars' rows take from the input."""
        if isinstance(self.stars, Message):
            return record
        known = {"warnings": self.notes + record["warnings"], "n_stars": self.stars.n_stars}
        return record | known | ({"listed": listed(self.stars)} if with_stars else {"stars": None})


@dataclass(frozen=True)
class ClusterInput:
    """The input of one fit, as it is sent to a worker."""

    #: In stars or in bytes. The largest cluster starts first.
    size: int
    #: For a fingerprint: all that the stars depend on.
    content: Any
    #: A table's rows have been read already. A file is read only by its worker, with this function.
    reading: UsableStars | Callable[[], Measurements]

    def read(self) -> UsableStars:
        return (
            self.reading if isinstance(self.reading, UsableStars) else UsableStars.of(self.reading)
        )


class Source(NamedTuple):
    """A catalogue's clusters, each of which is named by its label as text."""

    #: The name of the column of labels, and the labels in the order of the results.
    by: str
    labels: np.ndarray
    #: A cluster from its name and the probability that its parallaxes are raw, if that is known.
    cluster: Callable[[str, float | None], ClusterInput]
    #: By name, if each cluster has a file of its own.
    paths: dict[str, Path] | None = None


def of_table(table: Any, by: str, data_options: dict[str, Any]) -> Source:
    """The clusters of one table, whose columns and corrections are worked out once."""
    if isinstance(table, str | os.PathLike):
        table = read_members(table, by=by)
    listing = MemberList(table, by=by, **data_options)
    # A catalogue prints no description, so the reader's notes, as of skipped rows, become warnings.
    for note in listing.table.meta.get("kalkayotl_notes", ()):
        warnings.warn(note, DataWarning, stacklevel=3)
    labels, rows = _split(listing.table, str(listing.by))
    rows_of = dict(zip(map(str, labels), rows, strict=True))

    def cluster(name: str, share: float | None) -> ClusterInput:
        reading = UsableStars.of(
            partial(listing.measurements, rows_of[name], raw_probability=share)
        )
        return ClusterInput(len(rows_of[name]), reading.stars, reading)

    return Source(str(listing.by), labels, cluster)


def _split(table: Table, by: str) -> tuple[np.ndarray, list[Integers]]:
    """The clusters' labels, sorted, and the rows of each."""
    labels = np.asarray(table[by])
    if labels.ndim != 1:
        raise InputError(f"Column {by!r} must hold one name or number per row.")
    missing = getattr(table[by], "mask", False) | pd.isna(labels)
    if labels.dtype.kind == "S":
        labels = np.char.decode(labels, "utf-8", "backslashreplace")
    if labels.dtype.kind in "OU":
        labels = np.char.strip(labels.astype(str))
        missing |= labels == ""

    if missing.all():
        raise InputError(
            Message("No row has a cluster in column {!r}. Check the table, and {by}.", by)
        )
    if missing.any():
        warnings.warn(
            f"{missing.sum()} of {len(table)} rows have no cluster in column {by!r} and are left "
            f"out; the first is row {missing.argmax()}.",
            DataWarning,
            stacklevel=4,
        )
    rows = np.flatnonzero(~missing)
    rows = rows[np.argsort(labels[rows], kind="stable")]
    distinct, starts = np.unique(labels[rows], return_index=True)
    return distinct, np.split(rows, starts[1:])


class Files(NamedTuple):
    """Files that each hold one cluster."""

    paths: tuple[Path, ...]
    #: The keywords of `read_members`.
    reading: dict[str, Any]

    @classmethod
    def of(cls, given: Any, **reading: Any) -> Self | None:
        """For a folder, or a sequence of paths; None for anything else."""
        if isinstance(given, cls):
            return given
        if isinstance(given, str | os.PathLike):
            return cls.of([given], **reading) if os.path.isdir(os.path.expanduser(given)) else None
        if not (
            isinstance(given, Sequence) and all(isinstance(p, str | os.PathLike) for p in given)
        ):
            return None
        paths = [path for each in given for path in _contents(each) if not _is_ours(path)]
        if not paths:
            where = f"The folder {os.fspath(given[0])!r} holds" if given else "The list holds"
            raise InputError(f"{where} no files. Give the files of the clusters, one for each.")
        return cls(tuple(dict.fromkeys(paths)), reading)


def _is_ours(path: Path) -> bool:
    """A catalogue's output folder may be that of its clusters."""
    return is_record(path) or is_page(path)


def _contents(given: str | os.PathLike[str]) -> list[Path]:
    """A folder's files, without hidden ones and subfolders; or else the path itself."""
    path = Path(os.path.abspath(os.path.expanduser(given)))
    if not os.path.isdir(path):
        return [path]
    try:
        return sorted(p for p in path.iterdir() if not (p.name.startswith(".") or p.is_dir()))
    except OSError as error:
        raise InputError(f"The folder {path} cannot be read: {error.strerror}.") from None


def cluster_names(paths: Sequence[Path]) -> list[str]:
    """Each file's name without its extension, or as much of its path as tells it from another."""
    names = [(p.with_suffix("") if p.suffix.lower() in _COMPRESSED else p).stem for p in paths]
    for n_parts in range(1, max(len(path.parts) for path in paths) + 1):
        uses = Counter(names)
        names = [
            Path(*path.parts[-n_parts:]).as_posix() if uses[name] > 1 else name
            for name, path in zip(names, paths, strict=True)
        ]
    # A name that is not valid Unicode could not be written in a table.
    return [os.fsencode(name).decode(errors="backslashreplace") for name in names]


def of_files(files: Files, by: str, data_options: dict[str, Any], resumable: bool) -> Source:
    """A cluster for each file. Only a run that is `resumable` needs the files' digests."""
    paths = dict(sorted(zip(cluster_names(files.paths), files.paths, strict=True)))
    digest, readmes = cache(_digest), cache(readme_files)

    def cluster(name: str, share: float | None) -> ClusterInput:
        path, content = paths[name], None
        if resumable:
            # A table of fixed widths is read by the ReadMe beside it.
            descriptions = list(map(digest, readmes(path.parent)))
            content = digest(path), descriptions, files.reading, data_options
        size = os.path.getsize(path) if os.path.isfile(path) else 0
        return ClusterInput(size, content, partial(_read, path, files.reading, data_options, share))

    return Source(by, np.array(list(paths)), cluster, paths)


def _digest(path: Path) -> str:
    # A pipe would wait for ever.
    with suppress(OSError):
        return checksum(path) if path.is_file() else ""
    return ""


def _read(
    path: Path, reading: dict[str, Any], data_options: dict[str, Any], share: float | None
) -> Measurements:
    # Not an InputError, which would be saved: the next run may reach the file.
    if not (path.is_file() and os.access(path, os.R_OK)):
        raise OSError(
            f"{path} is not a file that can be read. Check the path; on Dask, every worker must "
            "see the files at the same paths."
        )
    listing = MemberList(read_members(path, **reading), **data_options)
    return listing.measurements(raw_probability=share)
