"""Clusters that each have a file, which only their own worker reads."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from .._version import __version__
from ..exceptions import InputError
from ..inference.parts.specification import ErrorModel
from ..members import Measurements, MemberList, read_members
from ..members.files.cds import readme_files
from ..priors.registry import is_auto
from . import earlier, records
from .fingerprint import derive_seed, fingerprint
from .jobs import Job, Outcome
from .plan import Order, Plan
from .pooling import evidence_of, pooled, with_probability
from .store import Record, Store, is_record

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
        paths = [path for each in given for path in _contents(each) if not is_record(path)]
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


def plan_files(
    files: Files,
    by: str,
    order: Order,
    open_store: Callable[[], Store | None],
    run: Callable[..., dict[str, Outcome]],
) -> Plan:
    """`run` is `run_jobs`, by which the workers first look at the files where that is needed."""
    paths = dict(sorted(zip(cluster_names(files.paths), files.paths, strict=True)))
    priors, seeds = order.priors(list(paths)), {n: derive_seed(order.seed, n) for n in paths}
    names, store = sorted(paths, key=lambda name: -_size(paths[name])), open_store()
    settings = {n: order.fit_options | {"prior": priors[n], "seed": seeds[n]} for n in names}
    readers = {name: partial(_read, paths[name], files.reading, order) for name in names}

    @cache
    def descriptions(folder: Path) -> list[str]:
        return [_digest(readme) for readme in readme_files(folder)]

    @cache
    def content(name: str) -> tuple[Any, ...]:
        # A table of fixed widths is read by the ReadMe beside it.
        path = paths[name]
        return _digest(path), descriptions(path.parent), files.reading, order.data_options

    def stamp(name: str, given: dict[str, Any], *more: Any) -> str:
        return fingerprint(content(name), *order.facts(given), *more) if store else ""

    def completed(record: Record) -> Record:
        return earlier.completed(record, "", order.interval)

    former = {name: stamp(name, earlier.former_settings(settings[name])) for name in names}
    looks = []
    for name in names:
        record = store.load(name, former[name]) if store else None
        record = record and completed(record)
        if record or is_auto(order.data_options.get("zero_point", "auto")):
            work = partial(_look, readers[name], record, order.errors, settings[name])
            facts = (settings[name], record is not None, __version__)
            looks.append(Job(name, stamp(name, *facts), work))
    seen = run(looks, store=store and store.checks, title="Reading")
    found = {name: each for name, each in seen.items() if isinstance(each, dict)}
    shares = pooled({name: found[name]["evidence"] for name in paths if name in found})

    jobs = {}
    for name in names:
        share = shares.get(name)
        work = partial(_fit_file, partial(readers[name], share), order, settings[name])
        if found.get(name, {}).get("still_holds") and share in (None, 1):
            jobs[name] = Job(name, former[name], work)
        else:
            jobs[name] = Job(name, stamp(name, settings[name], share), work)

    def finish(name: str, record: Record | None) -> Record:
        assert record is not None
        return with_probability(completed(record), shares.get(name))

    return Plan(by, np.array(list(paths)), seeds, jobs, finish, _listed)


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


def _read(
    path: Path, reading: dict[str, Any], order: Order, raw_probability: float | None
) -> Measurements:
    # Not an InputError, which would be saved: the next run may reach the file.
    if not (path.is_file() and os.access(path, os.R_OK)):
        raise OSError(
            f"{path} is not a file that can be read. Check the path; on Dask, every worker must "
            "see the files at the same paths."
        )
    listing = MemberList(read_members(path, **reading), **order.data_options)
    stars = listing.measurements(raw_probability=raw_probability)
    if order.diagram:
        order.diagram.check(stars)
    return stars


def _look(
    read: Callable[[float], Measurements],
    former: Record | None,
    errors: ErrorModel,
    settings: dict[str, Any],
) -> Record:
    """What a file shows of its zero point, and whether its `former` record holds if it is raw."""
    try:
        with records.noting_warnings([]):
            stars = read(1.0)
    except InputError:
        return {"evidence": None}
    holds = bool(
        former
        and earlier.was_read_alike(former, stars)
        and earlier.still_holds(former, stars, errors, settings, knows_magnitudes=True)
    )
    return {"evidence": evidence_of(stars), "still_holds": holds}


def _fit_file(read: Callable[[], Measurements], order: Order, settings: dict[str, Any]) -> Record:
    notes: list[str] = []
    try:
        with records.noting_warnings(notes):
            stars = read()
    except InputError as error:
        return records.failure(str(error))
    record = records.fit_cluster(stars, order.errors, settings, order.interval, stars=order.stars)
    record |= {"warnings": notes + record["warnings"], "n_stars": stars.n_stars}
    if not order.stars:
        return record | {"stars": None}
    return record | {"listed": records.Listed.of(stars).as_json()}


def _listed(_: str, record: Record) -> records.Listed | None:
    return records.Listed.from_json(record["listed"]) if "listed" in record else None
