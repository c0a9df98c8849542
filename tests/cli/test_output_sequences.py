"""Random sequences of commands, formats, flags and failures in one folder lose nothing.

The fits and the archive are stand-ins that write their run's number into every file. What a folder
should hold is worked out from those numbers, and never from the folder's manifest.
"""

import errno
import itertools
import os
import random
import re
import shutil
import sys
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest
from astropy.table import Table

from kalkayotl.cli import commands, display, download, main
from kalkayotl.exceptions import InputError

FORMATS = ("ecsv", "csv", "fits", "vot", "html", "tex")
PLOTS = ("png", "pdf", "svg", "none")
STEMS = ("cluster", "stars", "rejected", "kinematics", "members", "comparison", "clusters")
FAILURES = ("refused", "interrupted", "all failed", "disk full", "rename", "killed")
NUISANCES = ("closed stdout", "rival")


class Killed(BaseException):
    """From the moment that this is first raised, nothing more changes on disk."""


class BrokenPipe:
    def write(self, _):
        raise BrokenPipeError

    def flush(self):
        raise BrokenPipeError

    def fileno(self):
        raise OSError


class StandIn:
    """Plays the estimator, the fit, the catalogue and the archive in one run."""

    def __init__(self, number, trouble, countdown, moving):
        self.tag, self.trouble, self.countdown = f"run{number}x", trouble, countdown
        self.settings, self.download = {"velocity": moving}, None
        self.rejected = self.table("row", "reason")

    def install(self, patch):
        patch.setattr(commands, "ClusterDistance", lambda *_, **__: self)
        for name in ("beside_the_truth", "comparison_text", "catalog_text"):
            patch.setattr(display, name, lambda *_: "result")
        patch.setattr(commands, "fit_catalog", self.fit_catalog)
        patch.setattr(commands, "simulate_cluster", lambda *_, **__: self.table())
        figure = SimpleNamespace(savefig=self.write, dpi=1, get_layout_engine=lambda: None)
        page = SimpleNamespace(draw=lambda *_: figure)
        for name in ("overview", "checks"):
            patch.setattr(f"kalkayotl.plots.Page.{name}", lambda _: page)
        patch.setattr(download, "fetch", self.fetch)
        if self.trouble == "closed stdout":
            patch.setattr(sys, "stdout", BrokenPipe())
        # Waiting for the disk would take most of the test's time.
        patch.setattr(os, "fsync", self.failing(lambda _: None, "disk full"))
        patch.setattr(Path, "rename", self.failing(Path.rename, "rename", "killed"))
        for owner, name in ((Path, "unlink"), (Path, "rmdir"), (shutil, "rmtree")):
            patch.setattr(owner, name, self.failing(getattr(owner, name)))

    def failing(self, function, *troubles):
        def call(*arguments, **keywords):
            self.countdown -= self.trouble in troubles
            if self.trouble == "killed" and self.countdown < 0:
                raise Killed
            if self.trouble in troubles and self.countdown == -1:
                raise OSError(errno.ENOSPC, "No space left on device")
            return function(*arguments, **keywords)

        return call

    def table(self, *names, **columns):
        meta = (
            {"model": "gaussian", "depth_is_upper_limit": False, "distance_is_lower_limit": False}
            if "statistic" in names
            else {}
        )
        return Table({name: [1.0] for name in (self.tag, *names)} | columns, meta=meta)

    def fetch(self, arguments, data, run, keep, terminal):
        path = keep(self.table())
        self.download = path, path.read_bytes()
        return None, "", ""

    def fit(self, *_, **__):
        if self.trouble == "refused":
            raise InputError("No fit.")
        if self.trouble == "interrupted":
            raise KeyboardInterrupt
        if self.trouble == "rival":
            self.trouble = None
            assert main(["demo", "-o", "out", "--overwrite"]) == 2
        return self

    def compare(self, *_, **__):
        self.fit()
        evidence = float("nan") if self.trouble == "all failed" else 1.0
        return self.table("log_bayes_factor", log_evidence=[evidence])

    def fit_catalog(self, *_, output, stars, **__):
        (output / "clusters").mkdir(exist_ok=True)
        self.fit()
        status = "failed: why" if self.trouble == "all failed" else "ok"
        clusters = self.table("n_stars", "converged", status=[status])
        clusters._messages = {"status": [status], "warnings": [""]}
        return (clusters, self.stars()) if stars else clusters

    def summary(self, *_):
        return self.table("statistic")

    def stars(self, *_):
        return self.table("row", "distance_std")

    def kinematics(self, *_):
        return self.table("statistic", "frame")

    def methods(self):
        return self.tag

    bibtex = methods

    def write(self, path, **_):
        path.write_text(self.methods())


def files_in(folder, pattern="*"):
    return {path: path.read_bytes() for path in folder.glob(pattern) if path.is_file()}


class History:
    """One folder, and everything that must never be lost from it."""

    def __init__(self, seed):
        self.random, self.numbers = random.Random(seed), itertools.count()
        self.folder, self.outcomes = Path("out"), Counter()
        self.downloads, self.users_contents, self.former_inputs = {}, set(), set()

    def results(self):
        """By name, the run that each result comes from."""
        return {
            path.name: found[0]
            for path, content in files_in(self.folder).items()
            if path not in self.downloads
            and content not in self.former_inputs
            and (found := re.search(rb"run\d+x", content))
        }

    def make_file(self, path):
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"mine{next(self.numbers)}x")
        self.users_contents.add(path.read_bytes())

    def free_name(self, suffix):
        """A path that a result could have and no file has; failing that, any free path."""
        names = [f"{stem}.{suffix}" for stem in STEMS] + ["overview.pdf", "methods.txt"]
        path = self.folder / self.random.choice(names)
        self.folder.mkdir(exist_ok=True)
        return path.with_name(f"list{next(self.numbers)}.csv") if os.path.lexists(path) else path

    def user_acts(self):
        action = self.random.choice(["make", "edit", "delete", "lose the manifest"])
        results = [self.folder / name for name in sorted(self.results())]
        if action == "make":
            self.make_file(self.free_name(self.random.choice(FORMATS)))
        elif action in ("edit", "delete") and results:
            path = self.random.choice(results)
            self.users_contents.discard(content := path.read_bytes())
            path.unlink()
            if action == "edit":
                path.write_bytes(content + f"edit{next(self.numbers)}".encode())
                self.users_contents.add(path.read_bytes())
        elif action == "lose the manifest":
            (self.folder / ".kalkayotl.json").unlink(missing_ok=True)
            # Nothing now tells the results from the user's own files, so none may be lost.
            self.former_inputs |= {path.read_bytes() for path in results}
            self.users_contents |= {path.read_bytes() for path in results}

    def choose_input(self, suffix):
        kinds = ["outside"] * 4 + ["inside", "symlink", "hard link", "link inside", "own file"]
        kind, outside = self.random.choice(kinds), Path(f"list{next(self.numbers)}.csv")
        own = sorted([*self.downloads, *self.folder.glob("members.*")])
        if kind == "own file" and own:
            return self.random.choice(own)
        if kind in ("outside", "own file") or sys.platform == "win32":
            self.make_file(outside)
            return outside
        inside = self.free_name(suffix)
        self.make_file(outside if kind == "link inside" else inside)
        if kind == "inside":
            return self.folder / ".." / inside
        if kind == "hard link":
            outside.hardlink_to(inside)
        elif kind == "symlink":
            outside.symlink_to(inside)
        else:
            inside.symlink_to(outside.absolute())
        return outside

    def choose_command(self):
        """Its words, its input, and the files that it should write."""
        choose = self.random.choice
        command = choose(["fit", "fit", "download", "demo", "compare", "catalog", "catalog"])
        suffix, plot, stars = choose(FORMATS + ("csv",) * 4), choose(PLOTS), choose([0, 1])
        source = None if command in ("download", "demo") else self.choose_input(suffix)
        words = ["fit", "--name", "M67"] if command == "download" else [command]
        words += [str(source)] * bool(source) + ["--format", suffix, "-q"]
        words += ["-o", choose(["out", "./out/", "absent/../out", str(self.folder.absolute())])]
        words += ["--overwrite"] * choose([0, 1, 1, 1])
        if command == "compare":
            return words, source, {f"comparison.{suffix}"}
        if command == "catalog":
            names = {f"{stem}.{suffix}" for stem in ["clusters"] + ["stars"] * stars}
            return words + ["--stars"] * stars, source, names
        stems = [*STEMS[:3], *(["members"] if command == "demo" else choose([[], ["kinematics"]]))]
        figures = [f"overview.{plot}", f"checks.{plot}"] * (plot != "none")
        names = {"fit.nc", "methods.txt", "references.bib", *figures}
        return [*words, "--plot-format", plot], source, names | {f"{s}.{suffix}" for s in stems}

    def run_command(self):
        trouble = self.random.choice([None] * 8 + [*FAILURES, *NUISANCES])
        words, source, expected = self.choose_command()
        moving = any(name.startswith("kinematics") for name in expected)
        run = StandIn(next(self.numbers), trouble, self.random.randrange(12), moving)
        given, former_inputs = source and source.read_bytes(), self.former_inputs
        # A result that is given as the input becomes the user's, if the run succeeds.
        self.former_inputs = former_inputs | {given}
        before, earlier = self.files(), self.results()
        with pytest.MonkeyPatch.context() as patch:
            run.install(patch)
            try:
                status = main(words)
            except Killed:
                status = "killed"
        self.outcomes[status] += 1
        if run.download:
            self.downloads[self.folder / run.download[0].name] = run.download[1]
        story = f"{' '.join(words)}, with {trouble}, gave {status}"

        assert source is None or source.read_bytes() == given, story
        self.check_folder(story)
        if status == "killed":
            # Even a command that is refused puts the folder in order.
            assert main(["fit", "absent.csv", "-o", "out"]) == 2
            self.check_folder(story)
        written = {name for name, tag in self.results().items() if tag == run.tag.encode()}
        if status == 0 or written:
            assert written == expected, story
            assert status == 0 or (trouble == "all failed" and not earlier), story
            assert "--overwrite" in words or not earlier or words[0] == "catalog", story
            return
        assert self.files() == before, story
        if trouble in (None, *NUISANCES) and "--overwrite" in words:
            # The only ground for refusing is an input that has a name which the run may use.
            names = expected | {f"kinematics.{words[words.index('--format') + 1]}"}
            assert any(before.get(self.folder / name) == given for name in names), story
        self.former_inputs = former_inputs

    def files(self):
        found = files_in(self.folder).items()
        return {path: content for path, content in found if path not in self.downloads}

    def check_folder(self, story):
        assert {path: path.read_bytes() for path in self.downloads} == self.downloads, story
        assert self.users_contents <= set(files_in(Path(), "**/*").values()), story
        assert len(set(self.results().values())) <= 1, story


@pytest.mark.parametrize(
    "seeds", [range(10), pytest.param(range(10, 200), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_no_sequence_of_commands_loses_a_file_or_mixes_two_runs(seeds, tmp_path, monkeypatch):
    outcomes = Counter()
    for seed in seeds:
        (home := tmp_path / str(seed)).mkdir()
        monkeypatch.chdir(home)
        history = History(seed)
        for _ in range(30):
            if history.random.random() < 0.3:
                history.user_acts()
            history.run_command()
        outcomes += history.outcomes
    assert set(outcomes) == {0, 1, 2, 130, "killed"}
    assert outcomes[0] > outcomes.total() / 3
