"""Whole catalogues, with real fits."""

import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import astropy.units as u
import numpy as np
import psutil
import pytest
from astropy.table import vstack
from model_helpers import gaussian_members

from kalkayotl import ClusterDistance, fit_catalog, simulate_cluster
from kalkayotl.exceptions import ConvergenceWarning, DataWarning, InputError, KalkayotlWarning
from kalkayotl.hyperpriors import Normal
from kalkayotl.priors import Gaussian, Plummer3D
from kalkayotl.velocities import Isotropic

DISTANCES = {"../up": 200, "=1+1": 300, "M 67": 400, "α Per": 250}
HERE = {"workers": 1, "progress": False}
FORMAT_1 = Path(__file__).parent / "format_1"
# No __main__ guard, as in a user's script.
SCRIPT = """
import sys
from kalkayotl import fit_catalog
clusters = fit_catalog(sys.argv[1], output=sys.argv[2], workers=int(sys.argv[3]), progress=False)
clusters.write(sys.argv[2] + "/clusters.ecsv")
"""
HALT_AFTER_ONE_CLUSTER = """
import os, signal
from kalkayotl.catalog.store import Store
save = Store.save
Store.save = lambda *arguments: (save(*arguments), os.kill(os.getpid(), signal.SIGSTOP))
"""


@pytest.fixture(scope="module")
def catalog():
    parts = []
    for index, (name, distance) in enumerate(DISTANCES.items()):
        part = simulate_cluster(Gaussian(distance, 5), 30 - index, magnitude_limit=17, seed=index)
        part["source_id"] += 4_000_000_000_000_000_000 + 100 * index
        part["cluster"] = name
        parts.append(part)
    table = vstack(parts, metadata_conflicts="silent")
    return table[np.random.default_rng(1).permutation(len(table))]


@pytest.fixture(scope="module")
def fitted(catalog):
    return fit_catalog(catalog, stars=True, **HERE)


def assert_same(first, second):
    assert first.colnames == second.colnames
    for name in first.colnames:
        if name != "warnings":  # An empty text is read back from ECSV as masked.
            np.testing.assert_array_equal(first[name], second[name], err_msg=name)


def start_script(catalog, folder, workers, preamble):
    folder.mkdir(exist_ok=True)
    # Astropy would write in the locale's encoding, which on Windows lacks the names' letters.
    with (folder / "members.ecsv").open("w", encoding="utf-8", newline="") as file:
        catalog.write(file, format="ascii.ecsv")
    (folder / "script.py").write_text(preamble + SCRIPT)
    command = [sys.executable, folder / "script.py", folder / "members.ecsv", folder, str(workers)]
    return subprocess.Popen(command)


def wait_until(condition):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_each_row_is_the_fit_of_that_cluster_alone(catalog, fitted):
    clusters, stars = fitted
    assert clusters["cluster"].tolist() == sorted(DISTANCES)
    assert clusters["status"].tolist() == ["ok"] * 4
    assert u.allclose(clusters["distance"], list(DISTANCES.values()) * u.pc, rtol=0.02)
    assert stars["row"].tolist() == list(range(len(catalog)))
    for name in ("source_id", "cluster"):
        assert stars[name].tolist() == catalog[name].tolist()

    row, own = clusters[2], catalog["cluster"] == "M 67"
    alone = ClusterDistance(catalog[own]).fit(seed=row["seed"], cores=1, progress=False)
    summary = alone.summary()
    assert row["n_stars"] == 28
    assert u.isclose(row["distance"], alone.distance)
    assert u.isclose(row["distance_lower"], summary["location"][summary["statistic"] == "lower"])
    assert u.isclose(row["scale_upper"], summary["scale"][summary["statistic"] == "upper"])
    assert u.allclose(stars["distance"][own], alone.stars()["distance"])


def test_each_cluster_gets_its_own_model_and_says_if_its_depth_is_a_limit():
    parts = {
        "clean": gaussian_members(40),
        "far": gaussian_members(40, distance=3000),
        "outliers": gaussian_members(40, depth=12, seed=1),
    }
    parts["outliers"]["parallax"][:2] = [0.5, 8.0] * u.mas
    for name, part in parts.items():
        part["cluster"] = name
    table = vstack(list(parts.values()))
    clusters, stars = fit_catalog(table, stars=True, release="dr3", zero_point=0, **HERE)
    assert clusters["model"].tolist() == ["gaussian", "gaussian", "robust"]
    assert clusters["depth_is_upper_limit"].tolist() == [False, True, False]
    assert u.allclose(clusters["distance"], [300, 3000, 300] * u.pc, rtol=0.05)
    assert np.isnan(stars["membership"][:80]).all()
    assert np.flatnonzero(stars["membership"] < 0.5).tolist() == [80, 81]


@pytest.mark.slow
def test_motions_are_fitted_here_and_on_dask_alike(dask_cluster, tmp_path):
    velocities, parts = np.array([[10, -20, 5], [-5, 8, 30]]), []
    for index, velocity in enumerate(velocities):
        motion = Isotropic(velocity, 0.5)
        parts.append(
            simulate_cluster(Plummer3D(150, 3), 30, velocity=motion, magnitude_limit=15, seed=index)
        )
        parts[-1]["cluster"] = index
        parts[-1]["source_id"] += 100 * index
    table, options = vstack(parts, metadata_conflicts="silent"), {"velocity": "isotropic"}
    clusters, stars = fit_catalog(table, stars=True, **options, **HERE)
    assert (set(clusters["model"]), set(clusters["status"])) == ({"robust"}, {"ok"})
    for axis, truth in enumerate(velocities.T):
        assert u.allclose(clusters[f"velocity_{axis}"], truth * u.km / u.s, atol=1 * u.km / u.s)

    options |= {"stars": True, "output": tmp_path, "progress": False}
    remote = fit_catalog(table, client=dask_cluster.scheduler_address, **options)
    resumed = fit_catalog(table, client=dask_cluster.scheduler_address, **options)
    for found in (remote, resumed):
        assert_same(found[0], clusters)
        assert_same(found[1], stars)


def test_failures_get_a_row_and_the_rest_go_on(catalog, fitted):
    table = catalog[catalog["cluster"] != "α Per"]
    table["parallax"][table["cluster"] == "../up"] = np.nan * u.mas
    table["ra"][table["cluster"] == "=1+1"] = np.nan * u.deg
    with pytest.warns(KalkayotlWarning, match="2 of 3 clusters failed"):
        clusters, stars = fit_catalog(table, stars=True, **HERE)
    assert "No usable star" in clusters["status"][0]
    assert "position" in clusters["status"][1]
    assert clusters["converged"].tolist() == [False, False, True]
    assert np.isnan(clusters["distance"][:2]).all()
    assert clusters["distance"][2] == fitted[0]["distance"][2]
    assert set(stars["cluster"]) == {"M 67"}


def test_options_and_priors_reach_their_clusters(catalog, fitted):
    table = catalog[np.isin(catalog["cluster"], ["../up", "M 67"])]
    priors = {"../up": "edsd", "M 67": Gaussian(Normal(400, 100), scale=5)}
    zero_point = np.where(table["cluster"] == "M 67", 0.483, 0) * u.mas
    clusters = fit_catalog(table, prior=priors, zero_point=zero_point, **HERE)
    assert "scale" not in clusters.colnames
    assert np.isnan(clusters["distance"][0])
    assert u.isclose(clusters["distance"][1], 500 * u.pc, rtol=0.03)


def test_chains_that_did_not_converge_give_no_values(catalog):
    table = catalog[catalog["cluster"] == "M 67"]
    with pytest.warns(ConvergenceWarning, match="1 of 1 clusters did not converge"):
        clusters, stars = fit_catalog(table, draws=60, stars=True, **HERE)
    assert clusters["status"].tolist() == ["not converged"]
    assert clusters["n_stars"].tolist() == [len(table)]
    assert clusters["n_members"].mask.all()
    for name in ("distance", "distance_lower", "distance_error", "parallax", "scale", "ra"):
        assert np.isnan(clusters[name]).all()
    assert np.isnan(stars["distance"]).all()


def test_a_rerun_fits_only_what_changed(catalog, fits_run, tmp_path):
    def refitted(table, **options):
        fits_run.clear()
        fit_catalog(table, output=tmp_path, **options, **HERE)
        return fits_run

    everything = [30, 29, 28, 27]
    assert refitted(catalog) == everything
    assert [path.parent.name for path in tmp_path.rglob("*.json")] == ["clusters"] * 4
    assert refitted(catalog.to_pandas()) == []
    shorter = catalog.copy()
    shorter.remove_row(int(np.argmax(catalog["cluster"] == "α Per")))
    assert refitted(shorter) == [26]
    assert refitted(catalog, stars=True) == everything
    assert refitted(catalog) == []
    options = {}
    for change in (
        {"seed": 1},
        {"prior": Gaussian(scale=5)},
        {"prior": Gaussian(scale=6)},
        {"interval": 0.68},
        {"error_scale": "infer"},
        {"zero_point": 0},
        {"draws": 500},
        {"covariance": lambda theta: 100 * u.uas**2 / (1 + theta / u.deg)},
        {"covariance": lambda theta: 100 * u.uas**2 / (1 + 2 * theta / u.deg)},
    ):
        options |= change
        assert refitted(catalog, **options) == everything, change
        assert refitted(catalog, **options) == [], change


def test_a_folder_of_format_1_resumes_for_good(fits_run, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "released")
    clusters, stars = fit_catalog(
        folder / "members.csv", output=folder, stars=True, zero_point=-0.017, **HERE
    )
    assert fits_run == []
    assert u.isclose(clusters["distance"][0], 200 * u.pc, rtol=0.02)
    assert u.allclose(stars["distance"], 200 * u.pc, rtol=0.05)


@pytest.mark.parametrize(
    "labels",
    [
        np.array([b"7 ", b"10", b" 7", b""]),
        np.ma.array([7, 10, 7, 0], mask=[0, 0, 0, 1]),
        np.array([7, 10, 7, np.nan]),
        np.array(["7", "10", "7", None], dtype=object),
    ],
)
def test_rows_without_a_cluster_are_reported(catalog, fits_run, labels):
    table = catalog[catalog["cluster"] == "M 67"][:4]
    table["Group"] = labels
    with pytest.warns(DataWarning, match="1 of 4 rows have no cluster"):
        clusters = fit_catalog(table, by="group", **HERE)
    assert dict(zip(clusters["Group"].astype(int), clusters["n_stars"], strict=True)) == {
        7: 2,
        10: 1,
    }


def test_a_clusters_warnings_name_rows_of_the_whole_table(catalog):
    table = catalog.copy()
    row = np.flatnonzero(table["cluster"] == "M 67")[-1]
    table["parallax"][row] = 0.5 * u.mas
    with pytest.warns(DataWarning, match="^M 67: .*rows"):
        clusters = fit_catalog(table, prior="gaussian", **HERE)
    assert f"rows {row})" in clusters["warnings"][2]
    assert fit_catalog(table, **HERE)["warnings"].tolist() == [""] * 4


def test_warnings_that_differ_only_in_their_numbers_are_given_once(catalog):
    table = catalog.copy()
    for count, name in enumerate(sorted(set(table["cluster"]))[:3], 2):
        table["parallax"][np.flatnonzero(table["cluster"] == name)[:count]] = np.nan
    with pytest.warns(DataWarning) as caught:
        fit_catalog(table, prior="gaussian", **HERE)
    assert sum("3 of 4 clusters have a warning" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "nome"}, "nome"),
        ({"by": None}, "name of a column"),
        ({"prior": "gauss"}, "Unknown prior"),
        ({"prior": {"M 67": "king"}}, "no entry for 3"),
        ({"interval": 95}, "probability"),
        ({"cores": 2}, "workers"),
        ({"seed": 0.5}, "integer"),
        ({"covariance": "none at all"}, "Unknown covariance"),
    ],
)
def test_bad_arguments_are_refused_before_any_fit(catalog, fits_run, options, message):
    with pytest.raises(InputError, match=message):
        fit_catalog(catalog, **options, **HERE)
    assert fits_run == []


def test_a_script_killed_midway_resumes_to_the_same_table(catalog, fitted, tmp_path):
    with start_script(catalog, tmp_path, 2, HALT_AFTER_ONE_CLUSTER) as script:
        wait_until(lambda: any(tmp_path.glob("clusters/[!.]*")) or script.poll() is not None)
        workers = psutil.Process(script.pid).children()
        script.kill()
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("clusters/[!.]*")}
    assert len(saved) == 1

    assert_same(fit_catalog(tmp_path / "members.ecsv", output=tmp_path, **HERE), fitted[0])
    assert saved == {path: path.stat().st_mtime_ns for path in saved}

    def has_ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert len(workers) >= 2
    wait_until(lambda: all(map(has_ended, workers)))


@pytest.mark.slow
def test_losing_a_dask_worker_loses_no_cluster(catalog, fitted, dask_cluster):
    lost = []

    def kill_a_busy_worker(client):
        wait_until(lambda: all(client.processing().values()))
        lost.append(dask_cluster.workers[0].pid)
        psutil.Process(lost[0]).kill()

    with dask_cluster.get_client() as client:
        killer = threading.Thread(target=kill_a_busy_worker, args=[client], daemon=True)
        killer.start()
        clusters, stars = fit_catalog(catalog, stars=True, client=client, progress=False)
    assert lost
    assert_same(clusters, fitted[0])
    assert_same(stars, fitted[1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.DataWarning")
def test_the_seven_clusters_of_a_vizier_catalogue(shared):
    path = shared / "data" / "multi7_dr2_godoyrivera_vizier.fits"
    clusters = fit_catalog(path, by="Cluster", release="dr2", progress=False)
    status = dict(zip(clusters["Cluster"], clusters["status"], strict=True))
    # Two dozen of its listed stars move together, 5 mas/yr away from the cluster.
    assert status.pop("NGC2547").startswith("doubtful: The list holds several groups")
    # Its parallaxes lean to the far side, by enough to matter so near.
    assert status.pop("Pleiades").startswith("doubtful: The model does not fit, which could move")
    # Its parallaxes scatter beyond their errors, which must not pass for the cluster's depth.
    assert clusters["depth_upper"][clusters["Cluster"] == "NGC6811"] < 10 * u.pc
    # Its stars were observed by K2, whose detectors leave gaps.
    assert status.pop("Praesepe").startswith("doubtful: The list has gaps or clumps")
    assert list(status.values()) == ["ok"] * 4
    by_name = dict(zip(clusters["Cluster"], clusters["distance"], strict=True))
    assert u.isclose(by_name["Pleiades"], 134.8 * u.pc, rtol=0.02)
    assert u.isclose(by_name["Praesepe"], 183.5 * u.pc, rtol=0.02)
