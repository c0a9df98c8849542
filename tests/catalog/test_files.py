"""Catalogues in which each cluster has a file."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table

from kalkayotl import ClusterDistance, fit_catalog, simulate_cluster
from kalkayotl.catalog import sources
from kalkayotl.cli import main
from kalkayotl.exceptions import InputError, KalkayotlWarning
from kalkayotl.priors import Gaussian

HERE = {"workers": 1, "progress": False}
FILES = {"near.ecsv": (200, 20), "NGC 1.5.fits": (400, 200), "mid.vot": (300, 40)}


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "fields").mkdir()
    for name, (distance, count) in FILES.items():
        table = simulate_cluster(Gaussian(distance, 5), count, seed=distance)
        table.write(folder / name, format="votable" if name.endswith("vot") else None)
    return folder


def test_each_file_gives_the_row_and_the_stars_of_its_own_fit(folder):
    (folder / "broken.csv").write_bytes(b"\0\1\2")
    (folder / ".hidden").write_text("not a cluster")
    (folder / "more").mkdir()
    with pytest.warns(KalkayotlWarning, match="1 of 4 clusters failed"):
        clusters, stars = fit_catalog(folder, stars=True, **HERE)
    assert clusters["cluster"].tolist() == ["NGC 1.5", "broken", "mid", "near"]
    assert clusters["n_stars"].tolist() == [200, 0, 40, 20]
    assert clusters["status"][1].startswith("failed: File")
    assert np.isnan(clusters["distance"][1])
    assert u.allclose(clusters["distance"][[0, 2, 3]], [400, 300, 200] * u.pc, rtol=0.03)

    fit = ClusterDistance(folder / "mid.vot").fit(seed=int(clusters["seed"][2]), progress=False)
    row, own = fit.to_table()[0], stars[stars["cluster"] == "mid"]
    for name in ("ra", "dec", "n_members", "distance", "distance_error", "half_number_radius"):
        assert u.isclose(clusters[name][2], row[name], rtol=1e-6)
    for name in ("source_id", "row", "distance", "absolute_magnitude"):
        assert u.allclose(own[name], fit.stars()[name], rtol=1e-6)


def test_large_files_start_first_and_a_rerun_fits_what_changed(folder, fits_run, tmp_path):
    fit_catalog(folder, output=tmp_path / "out", **HERE)
    assert fits_run[0] == 200
    assert sorted(fits_run) == [20, 40, 200]
    fits_run.clear()
    Table.read(folder / "near.ecsv")[1:].write(folder / "near.ecsv", overwrite=True)
    moved = folder.rename(tmp_path / "moved")
    clusters = fit_catalog(sorted(moved.iterdir()), output=tmp_path / "out", **HERE)
    assert fits_run == [19]
    assert clusters["n_stars"].tolist() == [200, 40, 19]
    fit_catalog(moved, output=tmp_path / "out", error_scale=1.1, **HERE)
    assert len(fits_run) == 4


def test_a_missing_file_gets_a_row_and_is_tried_again(folder, fits_run, tmp_path):
    paths, out = [folder / "near.ecsv", folder / "late.ecsv"], tmp_path / "out"
    with pytest.warns(KalkayotlWarning, match="late.ecsv is not a file that can be read"):
        fit_catalog(paths, output=out, **HERE)
    paths[1].write_bytes(paths[0].read_bytes())
    assert fit_catalog(paths, output=out, **HERE)["status"].tolist() == ["ok", "ok"]
    assert fits_run == [20, 20]


def test_only_the_workers_read_the_files(folder, dask_cluster, monkeypatch):
    monkeypatch.setattr(sources, "read_members", lambda *_, **__: pytest.fail("Read here."))
    clusters = fit_catalog(folder, client=dask_cluster.scheduler_address, progress=False)
    assert u.allclose(clusters["distance"], [400, 300, 200] * u.pc, rtol=0.03)


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        (["/a/M 67.csv.gz", "/a/ESO_96.1.fits", "/a/bare"], ["M 67", "ESO_96.1", "bare"]),
        (["/a/x.csv", "/a/x.fits", "/a/y.csv"], ["x.csv", "x.fits", "y"]),
        (["/a/b/x.csv", "/c/b/x.csv", "/d/x.csv"], ["a/b/x.csv", "c/b/x.csv", "d/x.csv"]),
    ],
)
def test_no_two_files_share_a_name(paths, names):
    assert sources.cluster_names([Path(path) for path in paths]) == names


def test_nothing_to_fit_is_refused(tmp_path):
    for nothing in (tmp_path, []):
        with pytest.raises(InputError, match="holds no files"):
            fit_catalog(nothing, **HERE)


def test_the_command_takes_a_folder_or_several_files(folder, tmp_path, capsys):
    out, common = tmp_path / "out", ["--workers", "1", "--quiet"]
    assert main(["catalog", str(folder), "-o", str(out), "--by", "name", *common]) == 0
    assert Table.read(out / "clusters.ecsv")["name"].tolist() == ["NGC 1.5", "mid", "near"]
    capsys.readouterr()
    files = [str(folder / name) for name in ("near.ecsv", "mid.vot")]
    assert main(["catalog", *files, "-o", str(out), *common]) == 0
    assert [line.split()[:3] for line in capsys.readouterr().out.splitlines()[1:3]] == [
        ["mid", "40", "40"],
        ["near", "20", "20"],
    ]
    assert main(["catalog", str(folder), "-o", str(folder), *common]) == 2
    assert sorted(path.name for path in folder.iterdir()) == sorted(FILES)
