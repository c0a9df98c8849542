"""The commands, from their arguments to their output."""

import re
import shlex
import signal
import subprocess
import sys
import warnings
from functools import partial

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table, vstack
from member_lists import make_stars
from model_helpers import two_moving_groups
from raw_fields import inject, make_field

from kalkayotl import ClusterDistance, Fit, simulate_cluster
from kalkayotl._messages import Message, Option, Phrase
from kalkayotl.cli import main
from kalkayotl.cli.display import catalog_text
from kalkayotl.exceptions import DataWarning, InputError
from kalkayotl.priors import Gaussian3D
from kalkayotl.velocities import Isotropic

STARS = make_stars(30)
STARS["ref_epoch"] = 2016.0


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command beside a file members.csv; return its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    STARS.write("members.csv")

    def run(command):
        try:
            status = main(shlex.split(command))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_groups_get_a_table_of_their_own(run, tmp_path):
    two_moving_groups().write("region.fits")
    status, out, _ = run("fit region.fits --groups auto --seed 1 --output region")
    assert (status, "2 groups among 110 stars" in out) == (0, True)
    table = QTable.read(next((tmp_path / "region").glob("groups.*")))
    assert table["distance"].value.tolist() == pytest.approx([400, 430], abs=6)
    status, _, err = run("fit region.fits --groups 21")
    assert (status, "at most 20 groups" in err) == (2, True)


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def test_fit_writes_what_the_library_gives(run, tmp_path):
    status, out, err = run("fit members.csv --seed 4 --zero-point 0 -o results/a --interval 0.5 -q")
    expected = ClusterDistance(STARS, zero_point=0).fit(seed=4, progress=False)
    assert (status, out) == (0, f"{expected}\n")
    assert err.startswith("Wrote fit.nc")
    folder = tmp_path / "results/a"
    assert names_in(folder) == [
        ".kalkayotl.json",
        "checks.png",
        "cluster.ecsv",
        "fit.nc",
        "methods.txt",
        "overview.png",
        "paper_table.ecsv",
        "references.bib",
        "rejected.ecsv",
        "stars.ecsv",
    ]
    assert Fit.read(folder / "fit.nc").distance == expected.distance
    stars = QTable.read(folder / "stars.ecsv")
    assert stars["source_id"].tolist() == STARS["source_id"].tolist()
    assert u.allclose(stars["distance_lower"], expected.stars(interval=0.5)["distance_lower"])
    assert u.allclose(QTable.read(folder / "cluster.ecsv")["scale"], expected.summary(0.5)["scale"])
    assert set(QTable.read(folder / "cluster.ecsv")["model"]) == {expected.settings["prior"]}
    assert (folder / "methods.txt").read_text("utf-8") == f"{expected.methods()}\n"
    assert (folder / "references.bib").read_text("utf-8") == expected.bibtex()
    assert (folder / "overview.png").read_bytes().startswith(b"\x89PNG")


def test_the_tables_for_a_journal(run, tmp_path):
    command = "fit members.csv --seed 4 --zero-point 0 --plot-format none -q --format"
    status, out, _ = run(f"{command} tex -o tex")
    distance = out.split(" pc")[0].removeprefix("Distance ").replace("±", r"\pm")
    assert (status, run(f"{command} mrt -o mrt")[0]) == (0, 0)
    assert f"${distance}$" in (tmp_path / "tex/paper_table.tex").read_text("utf-8")
    stars = QTable.read(tmp_path / "mrt/stars.mrt", format="ascii.mrt")
    assert stars["source_id"].tolist() == STARS["source_id"].tolist()
    assert u.allclose(stars["DEdeg"], u.Quantity(STARS["dec"], u.deg))


def test_velocities_from_a_shell(run, tmp_path):
    motion, center = Isotropic([10, 20, -5], 0.5), SkyCoord(0, 0, unit="deg")
    stars = simulate_cluster(Gaussian3D(100, 3), 50, center=center, velocity=motion, seed=1)
    stars.write("moving.ecsv")
    flags = "--format csv --plot-format none --seed 1 -o out -q"
    status, out, _ = run(f"fit moving.ecsv --velocity isotropic --frame sky {flags}")
    assert status == 0
    assert "U, V, W" in out
    median = Table.read("out/kinematics.csv")[1]
    assert [median[f"velocity_{axis}"] for axis in range(3)] == pytest.approx([20, -5, 10], abs=0.7)
    assert median["frame"] == "sky"
    assert "predicted_radial_velocity_upper" in Table.read("out/stars.csv").colnames

    assert run(f"fit moving.ecsv --prior gaussian {flags} --overwrite")[0] == 0
    assert "kinematics.csv" not in names_in(tmp_path / "out")


RAW = "--release dr3 --zero-point 0 --covariance none --no-motion-corrections --seed 1 -q"


def test_a_raw_field_prints_the_flags_that_select_another_cluster(run):
    lesser = inject(make_field(1000), 1500, 50, seed=1)
    greater = inject(make_field(1000), 600, 70, n_stars=70, seed=2)
    vstack([lesser, greater], metadata_conflicts="silent").write("raw.ecsv")
    status, out, _ = run(f"fit raw.ecsv {RAW}")
    assert status == 0
    assert float(out.split()[1]) == pytest.approx(600, rel=0.02)
    flags = re.search(r"Also found .*: (--hint-distance \S+ --hint-motion \S+ \S+)\n", out)[1]
    status, out, _ = run(f"fit raw.ecsv {RAW} {flags}")
    assert status == 0
    assert float(out.split()[1]) == pytest.approx(1500, rel=0.05)


def test_a_field_with_no_cluster_gets_no_distance_and_no_folder(run, tmp_path):
    make_field(1000).write("raw.ecsv")
    status, out, err = run(f"fit raw.ecsv {RAW} -o out")
    assert (status, out) == (2, "")
    assert re.search("no significant overdensity.* --hint-distance.* --prior robust", err)
    assert not (tmp_path / "out").exists()


def test_earlier_results_are_replaced_only_when_asked(run, tmp_path):
    earlier = tmp_path / "stars.csv"
    earlier.write_text("mine")
    command = "fit members.csv --seed 1 -o . --format csv --plot-format none"
    status, out, err = run(command)
    assert (status, out, earlier.read_text()) == (2, "", "mine")
    assert "--overwrite" in err
    assert run(f"{command} --overwrite")[0] == 0
    assert len(Table.read(earlier)) == 30
    assert (tmp_path / "set_aside/stars.csv").read_text() == "mine"


def test_warnings_go_to_standard_error_as_sentences(run):
    STARS["source_id", "ra", "dec", "parallax", "parallax_error"].write("bare.csv")
    status, out, err = run("fit bare.csv --seed 1 --draws 30 --tune 100 -q")
    assert status == 0
    assert "NOT CONVERGED" in out
    assert "warning" not in out
    first, *others = err.splitlines()
    assert first.startswith("kalkayotl: warning: Assuming Gaia DR3")
    assert "--release" in first
    assert others
    assert all(line.startswith("kalkayotl: warning: ") for line in others)


def test_an_interruption_while_writing_leaves_no_file(run, tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("kalkayotl.plots.Page.draw", interrupt)
    status, _, err = run("fit members.csv --seed 1 -o results -q")
    assert (status, err.strip()) == (130, "kalkayotl: interrupted")
    assert names_in(tmp_path) == ["members.csv"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_while_sampling(run, tmp_path):
    STARS["source_id", "ra", "dec", "parallax", "parallax_error"].write("bare.csv")
    command = [
        sys.executable,
        "-m",
        "kalkayotl",
        "fit",
        "bare.csv",
        "-o",
        "out",
        "--tune",
        "2000000",
    ]
    # A shell's background jobs ignore the signal, and their children would too.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, preexec_fn=listen, **pipes) as process:
        assert b"Assuming" in process.stderr.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(20)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=60)
    assert (process.returncode, out) == (130, b"")
    assert b"Traceback" not in err
    assert not (tmp_path / "out").exists()


def test_check_says_what_would_be_used(run):
    table = STARS.copy()
    table.rename_column("parallax", "w\x1b[2J")
    table["parallax_error"][3] = 0
    table.write("odd.csv")
    status, out, err = run("check odd.csv --column 'parallax=w\x1b[2J' --error-scale infer")
    assert (status, err) == (0, "")
    for fact in (
        "29 stars of 30 rows",
        r"parallax=w\x1b[2J",
        "Gaia DR3",
        "per star (lindegren2021)",
        "inferred",
        "1: parallax_error not positive",
    ):
        assert fact in out


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fit absent.csv", "does not exist"),
        ("fit members.csv --prior kink", "gaussian"),
        ("fit members.csv --gamma 2", "--gamma is not a parameter of gaussian"),
        ("fit members.csv --location -5", "cannot be"),
        ("fit members.csv --location 5km/s", "--location needs"),
        ("fit members.csv --location 'Normal(5)'", "Normal(MEAN, STD)"),
        ("fit members.csv --location 'Normal(2kpc, 100)'", "every length"),
        ("fit members.csv --location 'print(5)'", "unknown hyper-prior"),
        ("fit members.csv --column parallax", "ROLE=NAME"),
        ("fit members.csv --zero-point -17", "-17uas"),
        ("fit members.csv --cone 10 100 1", "--cone needs"),
        ("fit members.csv --parallax-range 8 7", "--parallax-range must"),
        ("fit members.csv --min-membership 0.5", "--column membership=NAME"),
        ("fit members.csv --draws 0", "--draws"),
        ("fit members.csv --draws many", "--draws"),
        ("fit members.csv --draws 100000000", "limit is 10,000,000. Lower --draws"),
        ("fit members.csv --seed -1", "--seed"),
        ("fit members.csv --interval 95", "interval"),
        ("fit members.csv -o members.csv/x", "is a file"),
        ("fit members.csv --velocity fast", "isotropic"),
        ("fit members.csv --velocity linear", "--column pmra=NAME"),
        ("fit members.csv --prior king --hint-distance 100", "--hint-center guides"),
        ("fit members.csv --colour red", "--colour"),
        ("check members.csv --table 3", "no table 3"),
        ("check members.csv --encoding morse", "Give another --encoding"),
        ("compare members.csv --priors gaussian,gaussian3d", "different data"),
        ("compare members.csv --priors 'gaussian, gaussian3d,'", "different data"),
        ("compare members.csv --priors ,", "--priors"),
        ("compare members.csv --subsample 0", "--subsample"),
        ("fit members.csv --parallax-range 9 8", "in mas, with none for an open side."),
        ("check members.csv --release dr4", "or none for independent stars"),
        ("catalog members.csv --by name", "not a column"),
        ("catalog members.csv --stars", "--output"),
    ],
)
def test_bad_input_gives_one_message(run, tmp_path, command, cause):
    status, out, err = run(command)
    assert (status, out) == (2, "")
    (message,) = err.splitlines()
    assert message.startswith("kalkayotl: error: ")
    assert cause in message
    assert names_in(tmp_path) == ["members.csv"]


def test_demo_recovers_its_truth(run):
    status, out, _ = run("demo -q")
    assert status == 0
    for label in ("distance", "size"):
        found = re.search(rf"^{label} +(\S+) pc +(\S+) ± (\S+) pc", out, re.MULTILINE)
        truth, value, error = map(float, found.groups())
        assert abs(value - truth) < 3 * error < 5


def test_compare_prints_and_writes_the_ranking(run):
    status, out, _ = run("compare members.csv --priors edsd,gaussian --seed 1 -o . -q")
    table = QTable.read("comparison.ecsv")
    assert status == 0
    assert table["prior"].tolist() == ["gaussian", "edsd"]
    for line, row in zip(out.splitlines()[1:], table, strict=True):
        assert line.split()[:2] == [row["prior"], f"{row['log_evidence']:.2f}"]


def test_catalog_goes_on_past_a_failure_and_resumes(run):
    parts = {"=1+1": STARS, "far": make_stars(20, seed=1, parallax=2.5), "void": STARS[:3].copy()}
    parts["void"]["parallax_error"] = 0.0
    parts["far"]["parallax"][0] = float("nan")
    table = vstack([Table(part) for part in parts.values()])
    table["Name"] = [name for name, part in parts.items() for _ in part]
    table.write("all.ecsv")
    command = "catalog all.ecsv --by name --workers 1 --stars -o out --format csv -q"
    status, out, err = run(command)
    assert status == 0
    assert "1 of 3 clusters failed" in err
    assert "warning: far: 1 of 20 rows are rejected" in err
    clusters = Table.read("out/clusters.csv")
    assert clusters["Name"].tolist() == ["'=1+1", "far", "void"]
    assert clusters["distance"][:2].tolist() == pytest.approx([135, 397], rel=0.02)
    assert len(Table.read("out/stars.csv")) == 49
    assert re.search(r"^void +0 .*failed", out, re.MULTILINE)
    assert run(command)[:2] == (0, out)


def test_a_catalogues_saved_remedies_are_shown_as_flags(run, monkeypatch):
    remedy = Message(
        "Give {zero_point}, {draws} or {}{}.",
        Option("hint", {"motion": (1.5, -2.0)}, python="a hint"),
        Phrase(" in Python"),
        zero_point="raw",
    )

    def refuse(*_, **__):
        raise InputError(remedy)

    def warn(cluster, *arguments, **options):
        warnings.warn(remedy, DataWarning, stacklevel=1)
        return fit(cluster, *arguments, **options)

    table, fit = STARS.copy(), ClusterDistance.fit
    table["cluster"] = "a"
    table.write("all.ecsv")
    flags = "Give --zero-point raw, --draws or --hint-motion 1.5 -2."
    for folder, column, stand_in in (("failed", "status", refuse), ("warned", "warnings", warn)):
        # The second run can only read the record.
        for patched in (stand_in, None):
            monkeypatch.setattr(ClusterDistance, "fit", patched)
            _, out, err = run(f"catalog all.ecsv --zero-point 0 --workers 1 -q -o {folder}")
            assert f"failed: {flags}" in out if column == "status" else f"a: {flags}" in err
            assert str(remedy) in Table.read(f"{folder}/clusters.ecsv")[column][0]


def test_catalog_shows_each_result_as_a_value_a_limit_or_nothing():
    table = QTable({"name": list("abc"), "n_stars": [9] * 3, "model": ["robust"] * 3})
    table["total_mass"] = [812.3, np.nan, np.nan] * u.Msun
    table["total_mass_error"] = [54.3, np.nan, np.nan] * u.Msun
    table["total_mass_lower_limit"] = [np.nan, 328, np.nan] * u.Msun
    table["log_age"], table.meta["interval"] = np.nan, 0.95
    lines = catalog_text(table, ["ok"] * 3).splitlines()
    cells = [re.split(r" {2,}", line)[5] for line in lines]
    assert cells == ["mass [Msun]", "812 ± 54", "> 328", "-"]


@pytest.mark.slow
def test_catalog_on_a_scheduler(run):
    distributed = pytest.importorskip("distributed")
    table = STARS.copy()
    table["cluster"] = ["a", "b"] * 15
    table.write("all.ecsv")
    local = run("catalog all.ecsv --workers 1 -q")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        remote = run(f"catalog all.ecsv --scheduler {cluster.scheduler_address} -q")
    assert remote[:2] == local[:2]
    assert remote[0] == 0


def test_ruprecht_147(run, shared):
    status, out, _ = run(
        f"fit '{shared}/data/ruprecht147_dr2.csv' --release dr2 --zero-point raw --prior gaussian "
        "--seed 1"
    )
    distance, error = map(float, re.match(r"Distance (\S+) ± (\S+) pc", out).groups())
    assert status == 0
    assert distance == pytest.approx(305, abs=0.5)
    assert error == pytest.approx(1.7, rel=0.15)


SMALL_FILES_ONLY = """
import resource, sys
from kalkayotl._messages import Message, Option, Phrase
from kalkayotl.cli import main
sys.dont_write_bytecode = True  # Python would leave truncated files in its cache.
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_failed_write_gives_a_plain_error_and_leaves_no_folder(run, tmp_path):
    (tmp_path / "mine").mkdir()
    flags = "fit members.csv --prior gaussian --zero-point 0 --seed 1 -q -o mine/new/results"
    command = [sys.executable, "-c", SMALL_FILES_ONLY, *flags.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert re.fullmatch(r"kalkayotl: error: .*mine/new/results/fit\.nc.*\n", done.stderr)
    assert "File too large" in done.stderr
    assert done.stdout.startswith("Distance")
    assert names_in(tmp_path / "mine") == []
