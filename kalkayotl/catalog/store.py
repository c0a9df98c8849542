"""A folder with one JSON file for each finished job."""

import hashlib
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..exceptions import InputError
from ..results.atomic import atomic_path
from ..results.tables import naming_failure

FORMAT = 1

#: A job's result: JSON values and plain arrays, which are read back as lists.
Record = dict[str, Any]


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

    def take_records_from(self, folder: Path) -> None:
        """Move in the records that an earlier release wrote among the inputs."""
        for path in filter(is_record, list(folder.glob("*.json"))):
            if not (self.folder / path.name).exists():
                path.rename(self.folder / path.name)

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
