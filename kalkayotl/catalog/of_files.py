"""Clusters that each have a file, which only their own worker reads."""

import hashlib
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..exceptions import InputError
from ..members import prepare_measurements, read_members
from ..members.files.cds import readme_files
from . import records
from .fingerprint import derive_seed, family_facts, fingerprint
from .jobs import Job
from .plan import Order, Plan
from .store import Record

_COMPRESSED = (".gz", ".bz2", ".xz", ".zip", ".z", ".zst")


@dataclass(frozen=True)
class Files:
    paths: tuple[Path, ...]
    #: The keywords of `read_members`.
    reading: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any, **reading: Any) -> Self | None:
        """For a folder, or a sequence of paths; None for anything else."""
        if isinstance(given, cls):
            return given
        if isinstance(given, str | os.PathLike):
            return cls.of([given], **reading) if _is_folder(given) else None
        if not isinstance(given, Sequence) or not all(map(_is_path, given)):
            return None
        paths = [path for each in given for path in _contents(each)]
        if not paths:
            where = f"The folder {os.fspath(given[0])!r} holds" if given else "The list holds"
            raise InputError(f"{where} no files. Give the files of the clusters, one for each.")
        return cls(tuple(dict.fromkeys(paths)), reading)


def _is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _is_folder(path: str | os.PathLike[str]) -> bool:
    return os.path.isdir(os.path.expanduser(path))


def _contents(given: str | os.PathLike[str]) -> list[Path]:
    """A folder's files, without hidden ones and subfolders; or else the path itself."""
    path = Path(os.path.abspath(os.path.expanduser(given)))
    if not _is_folder(path):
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


def plan_files(files: Files, by: str, order: Order, is_saved: bool) -> Plan:
    paths = dict(sorted(zip(cluster_names(files.paths), files.paths, strict=True)))
    priors = order.priors(list(paths))
    seeds = {name: derive_seed(order.seed, name) for name in paths}

    @cache
    def descriptions(folder: Path) -> list[str]:
        return [_digest(readme) for readme in readme_files(folder)]

    def job(name: str) -> Job:
        path, settings = paths[name], order.fit_options | {"prior": priors[name]}
        settings["seed"] = seeds[name]
        work = partial(_fit_file, path, files.reading, order, settings)
        if not is_saved:
            return Job(name, "", work)
        if order.diagram:
            settings = settings | {"isochrones": order.diagram.isochrones._digest}
        # A table of fixed widths is read by the ReadMe beside it.
        content = _digest(path), descriptions(path.parent), files.reading, order.data_options
        model = order.errors.scale, order.errors.tails, settings, *family_facts(priors[name])
        return Job(name, fingerprint(content, model, order.interval), work)

    jobs = {name: job(name) for name in sorted(paths, key=lambda name: -_size(paths[name]))}
    return Plan(by, np.array(list(paths)), seeds, jobs, _finish, _listed)


def _size(path: Path) -> int:
    with suppress(OSError):
        return path.stat().st_size
    return 0


def _digest(path: Path) -> str:
    # A pipe would wait for ever.
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def _fit_file(
    path: Path, reading: dict[str, Any], order: Order, settings: dict[str, Any]
) -> Record:
    # Not an InputError, which would be saved: the next run may reach the file.
    if not (path.is_file() and os.access(path, os.R_OK)):
        raise OSError(
            f"{path} is not a file that can be read. Check the path; on Dask, every worker must "
            "see the files at the same paths."
        )
    notes: list[str] = []
    try:
        with records.noting_warnings(notes):
            stars = prepare_measurements(read_members(path, **reading), **order.data_options)
            if order.diagram:
                order.diagram.check(stars)
    except InputError as error:
        return records.failure(str(error))
    record = records.fit_cluster(stars, order.errors, settings, order.interval, stars=order.stars)
    record |= {"warnings": notes + record["warnings"], "n_stars": stars.n_stars}
    if not order.stars:
        return record | {"stars": None}
    return record | {"listed": records.Listed.of(stars).as_json()}


def _finish(_: str, record: Record | None) -> Record:
    assert record is not None
    return record


def _listed(_: str, record: Record) -> records.Listed | None:
    return records.Listed.from_json(record["listed"]) if "listed" in record else None
