"""What the commands do to the files that are there already, and to streams that fail."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from astropy.table import Table
from filelock import FileLock
from member_lists import make_stars

from kalkayotl import Fit
from kalkayotl.cli import main
from kalkayotl.cli.output import OutputFolder
from kalkayotl.exceptions import InputError

STARS = make_stars(30)
STARS["ref_epoch"], STARS["cluster"] = 2016.0, "a"
QUICK = "--prior gaussian --zero-point 0 --seed 1 -q"
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs links or POSIX descriptors")


@pytest.fixture(autouse=True)
def _beside_members(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    STARS.write("members.csv")
    Path("out").mkdir()


def run(command):
    return main(shlex.split(command))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "catalog out/clusters.fits -o out --format fits",
        "fit out/cluster.csv -o out --format csv",
        "fit out/kinematics.csv -o new/../out --format csv --overwrite",
        "compare out/comparison.ecsv -o out --overwrite",
    ],
)
def test_an_input_with_a_results_name_is_refused_and_overwrite_is_not_advised(command, capsys):
    STARS.write(command.split()[1])
    Path("out/clusters").mkdir()
    before = contents("out")
    assert run(command) == 2
    message = capsys.readouterr().err
    assert "is an input" in message
    assert "--overwrite" not in message
    assert contents("out") == before


@posix_only
def test_a_readme_beside_the_input_is_an_input_too(capsys):
    Path("out/methods.txt").write_text("Byte-by-byte Description of file: table1.dat\n")
    Path("ReadMe").symlink_to("out/methods.txt")
    assert run("fit members.csv -o out --overwrite") == 2
    assert "methods.txt is an input" in capsys.readouterr().err


def test_results_that_no_manifest_lists_are_the_users():
    command = "compare members.csv --priors gaussian --seed 1 -q -o out"
    assert (run(command), run(f"{command} --format csv --overwrite")) == (0, 0)
    Path("out/.kalkayotl.json").unlink()
    earlier = contents("out")
    assert run(f"{command} --format csv") == 2
    assert run(f"{command} --format csv --overwrite") == 0
    assert contents("out/set_aside") == earlier


def test_a_catalogue_keeps_its_fits_and_drops_its_stale_tables(monkeypatch, capsys):
    command = f"catalog members.csv {QUICK} --workers 1 -o out"
    assert run(f"{command} --stars --format csv") == 0
    first, records = contents("out"), contents("out/clusters")
    assert run(f"{command} --target-accept 2") == 1
    assert (contents("out"), contents("out/clusters")) == (first, records)

    monkeypatch.setattr("kalkayotl.catalog.records.ClusterDistance", None)  # Nothing is refitted.
    assert run(f"{command} --stars") == 0
    assert run(command) == 0
    assert "Removed the earlier run's stars.ecsv" in capsys.readouterr().err
    assert set(contents("out")) == {".kalkayotl.json", "clusters.ecsv", "report.html"}
    assert run(f"{command} --stars --format csv") == 0
    assert contents("out") == first


def test_another_process_is_refused_while_a_new_folder_is_in_use():
    command = [sys.executable, "-m", "kalkayotl", "fit", "members.csv", "-o", "new", "--overwrite"]
    with OutputFolder("new", [], overwrite=False):
        done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert "Another run is writing in new" in done.stderr
    assert not Path("new").exists()


def test_without_locks_the_later_of_two_runs_fails(monkeypatch):
    def no_locks(_):
        raise NotImplementedError

    monkeypatch.setattr(FileLock, "acquire", no_locks)
    first, second = (OutputFolder("new", ["a.csv"], overwrite=False) for _ in range(2))
    with first, second:
        first.write({"a.csv": Table({"run": [1]})})
        with pytest.raises(InputError, match="already exist"):
            second.write({"a.csv": Table({"run": [2]})})
    assert Table.read("new/a.csv")["run"][0] == 1


def test_a_folders_own_records_cannot_reach_outside_it():
    with OutputFolder("out", [], overwrite=True) as folder:
        folder.write({"a.csv": lambda path: shutil.copy("members.csv", path)})
    manifest = Path("out/.kalkayotl.json")
    manifest.write_text(manifest.read_text().replace("a.csv", "../members.csv"))
    with OutputFolder("out", [], overwrite=True) as folder:
        folder.write({})
    Path("out/.kalkayotl.partial").mkdir()
    Path("out/.kalkayotl.partial/journal.json").write_text(json.dumps([["b", "../members.csv"]]))
    assert run("fit members.csv -o out") == 1
    assert len(Table.read("members.csv")) == 30


@pytest.fixture
def broken_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as stream:
        yield stream


@posix_only
def test_a_fit_is_saved_when_nobody_reads_either_stream(broken_pipe):
    flags = "members.csv --prior gaussian --seed 1 -o out --plot-format none"
    command = [sys.executable, "-m", "kalkayotl", "fit", *flags.split()]
    done = subprocess.run(command, stdout=broken_pipe, preexec_fn=lambda: os.close(2))
    assert done.returncode == 0
    assert Fit.read("out/fit.nc").distance.value == pytest.approx(135, rel=0.02)


@posix_only
def test_progress_survives_a_broken_standard_error(broken_pipe, monkeypatch):
    monkeypatch.setattr(sys, "stderr", broken_pipe)
    assert run("catalog members.csv --prior gaussian --workers 1 -o out") == 0
    assert Table.read("out/clusters.ecsv")["status"].tolist() == ["ok"]


@pytest.mark.skipif(sys.platform != "linux", reason="writes to /dev/full")
def test_results_that_reach_nobody_are_a_failure(capsys, monkeypatch):
    with open("/dev/full", "w") as full:
        monkeypatch.setattr(sys, "stdout", full)
        assert run("check members.csv") == 1
    assert "could not be printed" in capsys.readouterr().err
