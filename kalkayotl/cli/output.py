"""A command's output folder, which holds the results of one run.

An input or a download is never touched. A file is deleted only if its checksum shows that it is
an earlier result, and only once the new results are complete; any other in the way is set aside.
Old files are exchanged for new ones by renaming, under a journal from which the next run undoes an
exchange that was cut short.
"""

import json
import os
import shutil
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from astropy.table import Table
from filelock import FileLock, Timeout

from ..exceptions import InputError
from ..results.atomic import atomic_path, checksum, flush_to_disk, free_path, naming_failure
from ..results.tables import write_table

#: Lists the files of the folder's last run, with their checksums.
_MANIFEST = ".kalkayotl.json"
_LOCK, _SET_ASIDE = ".kalkayotl.lock", "set_aside"

#: By file name, a table or a function that writes the file.
Contents = Mapping[str, Table | Callable[[Path], object]]


class OutputFolder:
    """Locked and checked on entry, so that no fit is lost for want of a place to write it.

    `names` are the files that the run may write. Without `overwrite`, earlier results are
    replaced only if all their names have stems in `resumes`.
    """

    def __init__(
        self,
        path: str,
        names: Sequence[str],
        *,
        overwrite: bool,
        inputs: Sequence[Path] = (),
        resumes: Collection[str] = (),
    ) -> None:
        self._shown = Path(path).expanduser()
        # Resolved now, since "new/../old" names an existing folder only once "new" is made.
        self.path = Path(os.path.realpath(self._shown))
        self._names, self._inputs = names, inputs
        self._overwrite, self._resumes = overwrite, resumes
        self._work = self.path / ".kalkayotl.partial"
        self._journal = self._work / "journal.json"

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            self._make(cleanup)
            self._lock(cleanup)
            self._recover()
            self._check_names()
            self._check_earlier_results()
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def keep(self, name: str, stars: Table) -> Path:
        """Save a download at once, under a name that is free, and return its path."""
        path = free_path(self.path / name)
        write_table(stars, path)
        shown = self._shown / path.name
        return shown if shown.exists() else path

    def earlier_results(self) -> dict[str, bool]:
        """The last run's files by name, and whether each is still as it was written.

        One that serves as an input, as the demo's members may, has become the user's.
        """
        try:
            listed = json.loads((self.path / _MANIFEST).read_bytes())["sha256"].items()
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            return {}
        present = {path.name for path in self.path.iterdir() if path.is_file()}
        return {
            name: checksum(self.path / name) == written
            for name, written in listed
            if name in present and not self._is_input(name)
        }

    def write(self, contents: Contents) -> str:
        """Replace the earlier results with these, and say what was done."""
        try:
            self._stage(contents)
            # On a file system without locks, another run may have finished meanwhile.
            earlier = self._check_earlier_results()
            intact = [name for name, is_intact in earlier.items() if is_intact]
            others = sorted({*earlier, *self._present(contents)} - set(intact))
            subfolder = free_path(self.path / _SET_ASIDE)
            with naming_failure(self._shown):
                self._exchange([*self._present([_MANIFEST]), *intact], others, subfolder)
        finally:
            self._recover()
        report = f"Wrote {', '.join(contents)} in {self._shown}"
        if removed := [name for name in intact if name not in contents]:
            report += f"\nRemoved the earlier run's {', '.join(removed)}"
        if others:
            report += f"\nMoved the earlier {', '.join(others)} to {self._shown / subfolder.name}"
        return report

    def _stage(self, contents: Contents) -> None:
        """Write the new files and their manifest in the working folder."""
        new = self._work / "new"
        with naming_failure(self._shown):
            for name in ("new", "old", "aside"):
                (self._work / name).mkdir(parents=True)
        for name, content in contents.items():
            with naming_failure(self._shown / name):
                if isinstance(content, Table):
                    write_table(content, new / name)
                else:
                    content(new / name)
        manifest = {"sha256": {name: checksum(new / name) for name in contents}}
        with naming_failure(self._shown):
            (new / _MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n", "ascii")

    def _exchange(self, delete: Sequence[str], set_aside: Sequence[str], subfolder: Path) -> None:
        # Every old file leaves before any new one arrives, so two runs are never seen together.
        moves = [(self.path / name, self._work / "aside" / name) for name in set_aside]
        moves += [(self._work / "aside", subfolder)] if set_aside else []
        moves += [(self.path / name, self._work / "old" / name) for name in reversed(delete)]
        for path in sorted((self._work / "new").iterdir()):
            flush_to_disk(path)
            moves.append((path, self.path / path.name))
        with atomic_path(self._journal) as temporary:
            relative = [[str(path.relative_to(self.path)) for path in move] for move in moves]
            temporary.write_text(json.dumps(relative), "ascii")
        for source, target in moves:
            source.rename(target)
        self._journal.unlink()

    def _recover(self) -> None:
        """Undo an incomplete exchange, and clear away the working folder."""
        if self._journal.exists():
            for move in reversed(json.loads(self._journal.read_bytes())):
                source, target = (self.path / each for each in move)
                if not all(p.parent.resolve().is_relative_to(self.path) for p in (source, target)):
                    raise OSError(f"{self._journal} is damaged. Choose another --output.")
                if os.path.lexists(target) and not os.path.lexists(source):
                    target.rename(source)
            self._journal.unlink()
        if any(self._work.glob("aside/*")):
            # The user has since made other files of these names.
            (self._work / "aside").rename(free_path(self.path / _SET_ASIDE))
        shutil.rmtree(self._work, ignore_errors=True)

    def _make(self, cleanup: ExitStack) -> None:
        ancestry = (self.path, *self.path.parents)
        missing = [folder for folder in ancestry if not os.path.lexists(folder)]
        existing = ancestry[len(missing)]
        if not existing.is_dir():
            raise InputError(f"--output needs a folder, but {existing} is a file.")
        if not os.access(existing, os.W_OK | os.X_OK):
            raise InputError(f"Nothing can be written in {existing}. Choose another --output.")
        for folder in reversed(missing):
            cleanup.callback(_quietly, folder.rmdir)  # This fails unless it stayed empty.
        with naming_failure(self._shown):
            self.path.mkdir(parents=True, exist_ok=True)

    def _lock(self, cleanup: ExitStack) -> None:
        lock = FileLock(self.path / _LOCK, timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"Another run is writing in {self._shown}. Wait for it, or choose another --output."
            ) from None
        except (NotImplementedError, OSError):
            pass  # Some network file systems have no locks.
        cleanup.callback(lock.release)
        # While it is held, or another run could lock the file just before it goes.
        cleanup.callback(_quietly, (self.path / _LOCK).unlink)

    def _check_names(self) -> None:
        earlier = self.earlier_results()
        for name in self._present(self._names):
            shown = self._shown / name
            if self._is_input(name):
                raise InputError(
                    f"{shown} is an input of this run, and a result would take its place. "
                    "Choose another --output or --format."
                )
            if (self.path / name).is_dir():
                raise InputError(f"{shown} is a folder. Choose another --output.")
            if name not in earlier and not self._overwrite:
                raise InputError(
                    f"{shown} already exists. Choose another --output, or add --overwrite, which "
                    "keeps that file too."
                )

    def _check_earlier_results(self) -> dict[str, bool]:
        earlier = self.earlier_results()
        if not self._overwrite and any(Path(name).stem not in self._resumes for name in earlier):
            raise InputError(
                f"A run's results already exist in {self._shown}: {', '.join(earlier)}. Choose "
                "another --output, or add --overwrite to replace them all."
            )
        return earlier

    def _present(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if os.path.lexists(self.path / name)]

    def _is_input(self, name: str) -> bool:
        for source in self._inputs:
            with suppress(OSError, ValueError):
                if source.samefile(self.path / name):
                    return True
        return False


def _quietly(remove: Callable[[], None]) -> None:
    with suppress(OSError):
        remove()
