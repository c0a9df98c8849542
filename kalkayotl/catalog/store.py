"""A folder with one JSON file for each finished job, and the fingerprints that tell if it holds.

A fingerprint is a digest of data and settings that is the same in every process.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..exceptions import InputError
from ..gaia.covariance import MOTION_SUFFIX, PUBLISHED, AngularCovariance
from ..members.measurements import Measurements, Motions
from ..priors import Family
from ..results.atomic import atomic_path, naming_failure

FORMAT = 1

#: A job's result: JSON values and plain arrays, which are read back as lists.
Record = dict[str, Any]

#: The fields, and the entries of a provenance, that only name or describe things. A change to
#: another cluster would move the row numbers. Everything else counts, whatever is added later.
_ONLY_LABELS = frozenset(("source_id", "row", "rejected_rows", "rejected_reasons"))
_ONLY_WORDS = frozenset(("notes", "references", "cautions", "file", "columns", "motion_columns"))
_PHRASES = frozenset(("release", "zero_point", "error_scale", "covariance"))
SEPARATIONS = np.append(0.0, np.geomspace(1e-5, 180, 500))


def file_name(name: str) -> str:
    """A name that is safe on any file system, and differs for names that differ only in case."""
    readable = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40] or "cluster"
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()
    return f"{readable}-{digest[:16]}.json"


def is_record(path: Path) -> bool:
    """Whether a file is one that a store has written."""
    if not (re.fullmatch(r"\w+-[0-9a-f]{16}\.json", path.name) and path.is_file()):
        return False
    with path.open("rb") as file:
        return re.match(rb'{"format": \d+, "kalkayotl": ', file.read(40)) is not None


def records_folder(output: str | os.PathLike[str], inputs: Iterable[Path] = ()) -> Path:
    """``clusters`` within the output, unless the clusters' own files are there."""
    usual, other = (Path(output).expanduser() / name for name in ("clusters", "clusters.records"))
    holds_inputs = usual.resolve() in {path.parent.resolve() for path in inputs}
    return other if holds_inputs or other.is_dir() else usual


def is_failure(result: Record) -> bool:
    return str(result.get("status")).startswith("failed")


class Store:
    """Results by name, each with the fingerprint of what it was computed from."""

    def __init__(self, folder: str | os.PathLike[str], suffix: str = ".json") -> None:
        self.folder, self._suffix = Path(folder).expanduser(), suffix
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot make the folder {self.folder} ({error.strerror}). Choose another output."
            ) from None
        if not os.access(self.folder, os.W_OK):
            raise InputError(f"Cannot write to {self.folder}. Choose another output.")

    def _path(self, name: str) -> Path:
        return (self.folder / file_name(name)).with_suffix(self._suffix)

    def read(self, name: str) -> dict[str, Any]:
        """All that was saved under a name; empty if the file is missing or damaged."""
        path = self._path(name)
        try:
            saved = json.loads(path.read_bytes())
            if saved["format"] <= FORMAT:
                return saved if isinstance(saved["result"], dict) else {}
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return {}
        raise InputError(
            f"{path} has format {saved['format']}, and this kalkayotl reads up to {FORMAT}. "
            "Upgrade kalkayotl, or choose another output folder."
        )

    def load(self, name: str, fingerprint: str) -> Record | None:
        """The saved result, unless it is missing, damaged, or from other data or settings."""
        saved = self.read(name)
        return saved["result"] if saved.get("fingerprint") == fingerprint else None

    def save(self, name: str, fingerprint: str, result: Record) -> None:
        """Save a result. A failure, as from a mistyped setting, never replaces a success."""
        if is_failure(result) and not is_failure(self.read(name).get("result", result)):
            return
        saved = {
            "format": FORMAT,
            "kalkayotl": __version__,
            "name": name,
            "fingerprint": fingerprint,
            "result": result,
        }
        path = self._path(name)
        with naming_failure(path), atomic_path(path, overwrite=True) as temporary:
            temporary.write_text(json.dumps(saved, default=np.ndarray.tolist), encoding="ascii")


class Joined(list[Any]):
    """Values that count as one."""


def open_store(output: str | os.PathLike[str], inputs: Iterable[Path]) -> Store:
    """A catalogue's store. Records that an earlier release wrote among the inputs are moved in."""
    store = Store(records_folder(output, inputs))
    if store.folder.name != "clusters":
        for path in filter(is_record, list(store.folder.with_name("clusters").glob("*.json"))):
            if not (store.folder / path.name).exists():
                path.rename(store.folder / path.name)
    return store


def fingerprint(*values: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(values):
        digest.update(len(part).to_bytes(8, "little") + part)
    return digest.hexdigest()


def derive_seed(seed: int | None, name: str) -> int:
    """A seed for one named job that does not depend on the others."""
    return int(fingerprint(seed, name)[:8], 16) >> 1


def family_facts(prior: Any) -> list[Any]:
    """What tells a user's family from an edited one of the same name."""
    if not isinstance(prior, Family):
        return []
    return [prior.shape_parameters, prior._profile.probe(prior._profile.typical_shape)]


def _parts(value: Any) -> Iterator[bytes]:
    if isinstance(value, Measurements | Motions):
        given = {k: v for k, v in vars(value).items() if k not in _ONLY_LABELS | _ONLY_WORDS}
        facts = given.pop("provenance", {}).items()
        yield from _parts([given, {k: v for k, v in facts if k not in _ONLY_WORDS | _PHRASES}])
    elif isinstance(value, AngularCovariance):
        # By name where possible, since the last bits of the values depend on the processor.
        is_published = value.name.removesuffix(MOTION_SUFFIX) in PUBLISHED
        yield from _parts(value.name if is_published else value.variance(SEPARATIONS))
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield f"{value.shape} {getattr(value, 'unit', '')}".encode()
        yield np.asarray(value, dtype="<f8").tobytes()
    elif isinstance(value, Mapping):
        yield from _parts(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        if not isinstance(value, Joined):
            yield b"%d items" % len(value)
        for item in value:
            yield from _parts(item)
    else:
        # An object without a stable repr only costs a refit.
        plain = value.item() if isinstance(value, np.generic) else value
        yield repr(plain).encode(errors="backslashreplace")
