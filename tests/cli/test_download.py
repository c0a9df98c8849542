"""From a name or a cone to a fit and its figure, against servers on loopback."""

import shlex

import astropy.units as u
import numpy as np
import pytest
from archive_samples import OBJECTS
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from raw_fields import inject, make_field
from tap_server import TapServer

from kalkayotl import Fit, read_members, simulate_cluster
from kalkayotl.cli import main
from kalkayotl.exceptions import InputError
from kalkayotl.priors import Gaussian

M67 = SkyCoord(132.85, 11.81, unit="deg")
NEAR = Table(simulate_cluster(Gaussian(850, 1), 40, center=M67, magnitude_limit=16, seed=1))
# Outside the cone of 0.4 degrees that SIMBAD's size gives.
FAR = NEAR[:5].copy()
FAR["source_id"] += 1000
FAR["dec"] += 0.8
RAW_FIELD = inject(make_field(1000, ra=132.85, dec=11.81, radius=0.39), 850, 60, seed=1)
RAW_FIELD["source_id"], RAW_FIELD["ref_epoch"] = 5000 + np.arange(len(RAW_FIELD)), 2016.0
IMPOSTOR = RAW_FIELD.copy()
for name, listed in (("pmra", -11.0), ("pmdec", -2.9)):
    RAW_FIELD[name] += listed - np.median(RAW_FIELD[name][RAW_FIELD["true_member"]])
RESULTS = ["cluster.ecsv", "fit.nc", "gaia.fits", "kinematics.ecsv", "methods.txt", "overview.png"]
RESULTS = [".kalkayotl.json", "checks.png", *RESULTS, "paper_table.ecsv"]
RESULTS += ["references.bib", "rejected.ecsv", "stars.ecsv"]


@pytest.fixture
def archive(request):
    stars = vstack([getattr(request, "param", NEAR), FAR], metadata_conflicts="silent")
    with TapServer(stars) as server:
        yield server
    assert server.jobs_left == []


@pytest.fixture
def run(archive, tmp_path, monkeypatch, capsys):
    """Run ``fit`` with the loopback addresses; return its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(flags):
        words = ["fit", "--archive-url", archive.url, *shlex.split(flags)]
        with TapServer(objects=OBJECTS) as simbad:
            try:
                status = main([*words, "--simbad-url", simbad.url])
            except SystemExit as stop:
                status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def no_fit(monkeypatch):
    """Refuses every fit, and lists the options that the stars were read with."""
    seen = []

    def refuse(members, **options):
        seen.append(options)
        raise InputError("No fit.")

    monkeypatch.setattr("kalkayotl.cli.commands.ClusterDistance", refuse)
    return seen


@pytest.mark.parametrize(
    ("flags", "folder"),
    [("--name 'M 67'", "M_67"), ("--query-cone 08:51:24 +11:48:36 24arcmin -o out", "out")],
)
@pytest.mark.parametrize("archive", [RAW_FIELD], ids=["raw field"], indirect=True)
def test_one_command_queries_finds_the_cluster_and_plots(run, tmp_path, flags, folder):
    status, out, err = run(f"{flags} --seed 1")
    assert status == 0, err
    assert "--cone 132.85 11.81 0.4" in err
    folder = tmp_path / folder
    assert sorted(path.name for path in folder.iterdir()) == RESULTS
    assert (folder / "overview.png").read_bytes().startswith(b"\x89PNG")
    kept = read_members(folder / "gaia.fits")
    for name in ("source_id", "parallax"):
        np.testing.assert_array_equal(kept[name], RAW_FIELD[name])
    fit = Fit.read(folder / "fit.nc")
    assert out.splitlines()[:5] == str(fit).splitlines()[:5]
    assert u.isclose(fit.distance, 850 * u.pc, rtol=0.03)
    membership = fit.stars()["membership"]
    assert membership[RAW_FIELD["true_member"]].mean() > 0.85
    assert membership[~RAW_FIELD["true_member"]].sum() < 5
    assert main(["check", str(folder / "gaia.fits"), "--cone", "132.85", "11.81", "0.4"]) == 0


@pytest.mark.parametrize("archive", [IMPOSTOR], ids=["another cluster"], indirect=True)
def test_a_cluster_that_moves_otherwise_does_not_get_the_name(run, tmp_path):
    status, out, err = run("--name M67 -q")
    assert (status, out) == (2, "")
    assert "SIMBAD's distance and motion of NGC 2682 were the hint" in err
    assert "--hint-motion" in err
    assert [path.name for path in (tmp_path / "M67").iterdir()] == ["gaia.fits"]


def test_the_download_outlives_a_failed_fit_and_is_not_replaced(run, archive, no_fit, tmp_path):
    status, _, err = run("--name ngc 2682 --radius 2 -q")
    assert (status, err.splitlines()[-1]) == (2, "kalkayotl: error: No fit.")
    assert len(read_members(tmp_path / "ngc_2682/gaia.fits")) == 45
    center, radius = no_fit[0]["cone"]
    assert (center.separation(M67).deg, radius) == (0, 2 * u.deg)

    archive.queries.clear()
    assert "--overwrite" in run("--name ngc 2682")[2]
    assert archive.queries == []


def test_the_release_and_the_parallax_range_reach_the_query(run, archive, no_fit, tmp_path):
    _, _, err = run("--query-cone 132.85 11.81 0.4 --release dr2 --parallax-range 1.15 none")
    kept = read_members(tmp_path / "cone_132.85_+11.81_0.4/gaia.fits")
    assert 0 < len(kept) == np.sum(NEAR["parallax"] >= 1.15) < 40
    assert "gaiadr2.gaia_source" in archive.queries[-1]
    assert no_fit[0]["parallax_range"] == (1.15 * u.mas, None)
    assert "--parallax-range 1.15 none" in err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "one of FILE"),
        ("members.csv --name M67", "one of FILE"),
        ("members.csv", "--archive-url does not go with FILE"),
        ("--name M67 --cone 1 2 3", "--cone does not go with --name"),
        ("--query-cone 1 2 3 --radius 1", "--radius does not go with --query-cone"),
        (
            "--name Pleaides",
            "Did you mean Pleiades? You can also fetch a cluster with --query-cone",
        ),
        ("--name ../../up", "does not know"),
        ("--name ''", "--name must be"),
        ("--name M67 --radius 0", "--radius needs"),
        ("--name M67 --radius 5pc", "--radius needs"),
        ("--name M67 --timeout 0", "--timeout must be"),
        ("--name M67 --prior kink", "gaussian"),
        ("--name M67 --release dr4", "Choose one with --covariance"),
        ("--name M67 --covariance nobody2020", "covariance"),
        ("--name M67 --zero-point nobody2020", "Unknown zero_point"),
        ("--name M67 --error-scale 0", "--error-scale must be positive"),
        ("--name M67 --column parallax=Plx", "'Plx'"),
        ("--name M67 --pmra-range 2 1", "low < high"),
        ("--name M67 --hint-distance -5", "must be positive"),
        ("--name M67 --hint-distance 800 --prior king", "only the default fit"),
        ("--name M67 --prior king --velocity linear", "Velocities need a centre"),
        ("--name M67 --use-membership", "leave out --use-membership"),
        ("--name M67 --draws 0", "--draws must be"),
        ("--name M67 --target-accept 2", "--target-accept must lie"),
        ("--name M67 --parametrization central --field", "without field stars"),
        ("--query-cone 10 -100 1", "--query-cone needs"),
        ("--query-cone 10 -10 1 --release dr9", "Unknown release"),
        ("--query-cone 10 -10 1 --archive-url nowhere", "--archive-url"),
    ],
)
def test_bad_flags_are_refused_before_the_download(run, archive, tmp_path, flags, cause):
    status, out, err = run(f"{flags} -q")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err
    assert archive.queries == list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "flags",
    [
        "--release dr4 --covariance vasiliev2021 --zero-point tentative_parallax_bias",
        "--release edr3 --zero-point lindegren2021 --error-scale maizapellaniz2022",
        "--release DR2 --error-scale ruwe --no-motion-corrections --velocity linear",
        "--error-scale infer --tail-scale 3 --column parallax=parallax --draws 10",
        "--parametrization central",
    ],
)
def test_good_flags_get_as_far_as_the_fit(run, no_fit, flags):
    _, _, err = run(f"--name M67 {flags}")
    assert len(no_fit) == 1, err


def test_an_empty_cone_and_an_archive_that_is_down(run, archive, tmp_path):
    status, _, err = run("--query-cone 10 -10 1 -q")
    assert (status, err.count("\n")) == (2, 1)
    assert "no such star within 1 deg of RA 10, Dec -10" in err
    archive.faults = ["html"]
    status, _, err = run("--name M67 -q")
    assert (status, err.count("\n")) == (1, 1)
    assert "maintenance" in err
    assert list(tmp_path.iterdir()) == []
