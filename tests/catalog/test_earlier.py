"""Folders that release 0.3.0 wrote, and what a record's fingerprint covers. Never remake them."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from kalkayotl import ClusterDistance, fit_catalog, simulate_cluster
from kalkayotl.catalog import earlier
from kalkayotl.catalog.store import fingerprint
from kalkayotl.cli import main
from kalkayotl.exceptions import DataWarning
from kalkayotl.gaia.covariance import PUBLISHED_FOR_MOTIONS
from kalkayotl.priors import Gaussian3D
from kalkayotl.velocities import Isotropic

pytestmark = pytest.mark.filterwarnings("ignore:.*an earlier release found are left out")
OPTIONS = {"zero_point": 0, "release": "dr3", "workers": 1, "progress": False}
MOVING, STILL = 21, 20


@pytest.fixture
def released(tmp_path, monkeypatch):
    folder, tabulated = Path(__file__).parent / "third_release", earlier._tabulated

    def as_on_the_processor_that_wrote_it(covariance):
        saved = np.loadtxt(folder / "motion_variances.txt")
        np.testing.assert_allclose(tabulated(covariance), saved, rtol=1e-12)
        return saved

    monkeypatch.setattr(earlier, "_tabulated", as_on_the_processor_that_wrote_it)
    return shutil.copytree(folder, tmp_path / "released")


def test_a_fingerprint_does_not_depend_on_how_a_processor_rounds_the_covariance():
    published = PUBLISHED_FOR_MOTIONS["vasiliev2021"]
    rounded = dataclasses.replace(published, variance=lambda x: published.variance(x) * (1 + 1e-15))
    assert fingerprint(rounded) == fingerprint(published)
    assert fingerprint(dataclasses.replace(rounded, name="mine")) != fingerprint(published)


@pytest.mark.parametrize(("source", "output"), [("members.csv", "table"), ("lists", "files")])
def test_only_the_list_that_now_gets_a_motion_is_refitted(released, fits_run, source, output):
    for refitted in ([MOVING], []):
        fits_run.clear()
        found = fit_catalog(released / source, output=released / output, **OPTIONS)
        assert fits_run == refitted
        assert found["distance"][1].value == pytest.approx(2050.578, abs=0.001)


@pytest.mark.parametrize(("was_resumed", "change"), [(False, 6.0), (True, 0.1)])
def test_a_corrected_magnitude_is_refitted(released, fits_run, was_resumed, change):
    table = Table.read(released / "members.csv")
    if was_resumed:
        fit_catalog(table, output=released / "table", **OPTIONS)
    assert STILL not in fits_run
    table["phot_g_mean_mag"] += change
    fit_catalog(table, output=released / "table", **OPTIONS)
    assert STILL in fits_run


def test_a_record_that_holds_keeps_its_values_and_its_release(released, fits_run):
    (path,) = (released / "table/clusters").glob("still-*")
    before = json.loads(path.read_bytes())
    fit_catalog(released / "members.csv", output=released / "table", **OPTIONS)
    after = json.loads(path.read_bytes())["result"]
    assert json.dumps(after["values"]) == json.dumps(before["result"]["values"])
    assert (after["fitted_by"], after["method"]) == (before["kalkayotl"], 2)


def test_a_former_radius_is_not_reported(released, fits_run):
    for _ in range(2):
        with pytest.warns(DataWarning, match="^still: .*an earlier release found"):
            found = fit_catalog(released / "members.csv", output=released / "table", **OPTIONS)
        assert not {"half_number_radius", "half_number_angle_error"} & set(found.colnames)
        assert np.isfinite(found["distance"][1])


def test_a_record_with_a_velocity_model_is_refitted(released, fits_run):
    """That release let the wide component take more than a quarter of the members."""
    options = {"velocity": Isotropic(rv_tail_fraction=0.1), "pmra_range": (None, None)}
    fit_catalog([released / "lists/moving.csv"], output=released / "velocity", **options, **OPTIONS)
    assert fits_run == [MOVING]


def test_every_number_that_a_model_is_given_is_in_the_fingerprint():
    table = simulate_cluster(Gaussian3D(300, 3), 10, velocity=Isotropic([1, 2, 3], 1), seed=1)
    stars = ClusterDistance(table)._measurements
    labels = {"source_id", "row", "rejected_rows", "rejected_reasons", "provenance"}
    words, changed = {"notes", "references", "cautions"}, np.arange(10.0)
    for name in {each.name for each in dataclasses.fields(stars)} - labels:
        assert fingerprint(dataclasses.replace(stars, **{name: changed})) != fingerprint(stars), (
            name
        )
    for name in {each.name for each in dataclasses.fields(stars.motions)} - words:
        motions = dataclasses.replace(stars.motions, **{name: changed})
        assert fingerprint(dataclasses.replace(stars, motions=motions)) != fingerprint(stars), name
    assert fingerprint(dataclasses.replace(stars, row=stars.row + 5)) == fingerprint(stars)


@pytest.mark.parametrize("has_earlier_records", [False, True])
def test_records_are_not_kept_among_the_inputs(
    released, fits_run, monkeypatch, has_earlier_records
):
    monkeypatch.chdir(released)
    inputs = Path("lists").rename("clusters")
    if has_earlier_records:
        shutil.copytree("files/clusters", inputs, dirs_exist_ok=True)
    given = {"output": ".", **OPTIONS}
    assert fit_catalog("clusters", **given)["cluster"].tolist() == ["moving", "still"]
    assert fits_run == [MOVING, *[STILL] * (not has_earlier_records)]
    flags = ["--zero-point", "0", "--release", "dr3", "--workers", "1", "-q"]
    for _ in range(2):
        assert main(["catalog", "clusters", "--output", ".", *flags]) == 0
        assert Table.read("clusters.ecsv")["cluster"].tolist() == ["moving", "still"]
    assert sorted(path.name for path in inputs.iterdir()) == ["moving.csv", "still.csv"]


def test_no_earlier_fit_with_isochrones_holds(released, monkeypatch):
    seen, still_holds = [], earlier.still_holds
    monkeypatch.setattr(earlier, "still_holds", lambda *given: seen.append(given) or True)
    fit_catalog(released / "members.csv", output=released / "table", **OPTIONS)
    record, stars, order = next(each for each in seen if each[1].n_stars == STILL)
    assert still_holds(record, stars, order)
    order.settings["isochrones"] = "parsec"
    assert not still_holds(record, stars, order)
