"""Real clusters against independent results: reference.json, and published distances."""

import json
import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from model_helpers import QUIET

from kalkayotl import ClusterDistance, read_members
from kalkayotl.exceptions import ModelWarning
from kalkayotl.hyperpriors import Normal
from kalkayotl.priors import Gaussian
from kalkayotl.priors.registry import resolve_prior

# Real lists have stray rows and unrelated faults; convergence warnings still fail these tests.
pytestmark = pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.DataWarning")
slow = pytest.mark.slow
SMALL_CASES, FEW_CASES, M4 = range(14), (0, 7, 11), 14


def load_case(shared, number):
    cases = json.loads((shared / "reference.json").read_text())
    assert len(cases) == M4 + 1
    case = cases[number]
    table = read_members(shared / "data" / case["file"])
    table = Table({name: table[column] for name, column in case["columns"].items()})
    for name, (low, high) in case["keep"].items():
        table = table[(table[name] > low) & (table[name] < high)]
    cluster = ClusterDistance(
        table,
        zero_point=case["zero_point_mas"] * u.mas,
        error_scale=case["error_scale"],
        covariance=case["covariance"],
    )
    assert cluster.n_stars == case["n_stars"]
    location = Normal(*(case["location_prior_pc"] * u.pc))
    return cluster, resolve_prior(case["prior"]).with_parameters(location=location), case


@pytest.mark.parametrize("number", [*SMALL_CASES, pytest.param(M4, marks=slow)])
def test_reference_posteriors(shared, number):
    cluster, prior, case = load_case(shared, number)
    with warnings.catch_warnings():
        # The reference values are the stars' mean distances, as this warning says.
        warnings.filterwarnings("ignore", "This is the stars' mean distance", ModelWarning)
        if number == M4:
            warnings.filterwarnings("ignore", "The depth", ModelWarning)
        fit = cluster.fit(prior, **QUIET)
    for name, (mean, std) in case["expected"].items():
        draws = u.Quantity(fit.samples[name]).value
        assert draws.mean() == pytest.approx(mean, abs=0.2 * std), name
        assert draws.std() == pytest.approx(std, rel=0.15), name


def test_reference_stars(shared):
    cluster = ClusterDistance(shared / "data/ruprecht147_dr2.csv", release="dr2", zero_point="raw")
    stars = cluster.fit(Gaussian(Normal(305 * u.pc, 30 * u.pc)), **QUIET).stars("mean")
    reference = Table.read(shared / "reference_stars.csv")
    reference.sort("source_id")
    stars.sort("source_id")
    np.testing.assert_array_equal(stars["source_id"], reference["source_id"])
    np.testing.assert_array_less(
        abs(stars["distance"].pc - reference["mean_pc"]), 0.2 * reference["std_pc"]
    )
    np.testing.assert_allclose(stars["distance_std"].value, reference["std_pc"], rtol=0.15)


@pytest.mark.parametrize(
    ("number", "method"),
    [
        *(pytest.param(n, "importance", marks=() if n in FEW_CASES else slow) for n in SMALL_CASES),
        *(pytest.param(n, "nested", marks=slow) for n in FEW_CASES),
    ],
)
def test_reference_evidence(shared, number, method):
    cluster, prior, case = load_case(shared, number)
    evidence = cluster.evidence(prior, method=method, **QUIET)
    assert evidence.method == method
    assert evidence.log_evidence == pytest.approx(case["log_evidence"], abs=0.3)


def test_taurus_has_a_narrow_and_a_broad_group(shared):
    fit = ClusterDistance(shared / "data/taurus_dr3_luhman_mrt.txt").fit("gmm", chains=2, **QUIET)
    location, scale = (np.median(fit.samples[name].value, axis=0) for name in ("location", "scale"))
    np.testing.assert_allclose(location, [129, 151], atol=2)
    assert scale[0] < 4 < 10 < scale[1]


@slow
@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.KalkayotlWarning")
def test_ngc6819_is_not_moved_by_the_shape_of_its_field(shared):
    fit = ClusterDistance(shared / "data/ngc6819_dr3_zp_applied.csv").fit(field=True, **QUIET)
    assert fit.converged
    assert fit.distance.pc == pytest.approx(2510, abs=60)  # the correlated error, at one sigma


def test_the_pleiades_need_a_field(shared):
    cluster = ClusterDistance(shared / "data/pleiades_dr3_archive.csv")
    assert "utlier" in str(cluster)
    with pytest.warns(ModelWarning, match="Outliers among the parallaxes.*field=True"):
        cluster.fit("gaussian", **QUIET)
    fit = cluster.fit(field=True, **QUIET)
    assert fit.distance.pc == pytest.approx(134.8, abs=1)
    assert fit.depth < 5 * u.pc


@slow
def test_ngc188_with_a_field(shared):
    fit = ClusterDistance(shared / "data/ngc188_dr3_upmask.csv").fit(field=True, **QUIET)
    assert fit.distance.pc == pytest.approx(1822, abs=45)
    assert fit.depth < 60 * u.pc


def test_a_field_leaves_a_clean_list_alone(shared):
    fit = ClusterDistance(shared / "data/ngc1605_edr3_members.fits").fit(field=True, **QUIET)
    assert np.mean(fit.stars()["membership"] > 0.5) > 0.95


@slow
def test_m4_with_inferred_errors(shared):
    cluster = ClusterDistance(
        shared / "data/m4_edr3_vasiliev.txt", zero_point=0 * u.mas, error_scale="infer"
    )
    with pytest.warns(ModelWarning, match="The depth"):
        fit = cluster.fit("gaussian", **QUIET)
    assert fit.distance.pc == pytest.approx(1800, abs=80)


def test_the_hyades_centre(shared):
    fit = ClusterDistance(shared / "data/hyades_edr3_ding.csv").fit("king3d", **QUIET)
    assert fit.distance.pc == pytest.approx(47.2, abs=0.6)


#: Hunt & Reffert 2023, in pc.
PUBLISHED = {
    "comaber_dr3_tarricq.txt": 85.3,
    "ngc1605_edr3_members.fits": 2735,
    "ngc6819_dr3_zp_applied.csv": 2510,
    "hyades_edr3_ding.csv": 47.2,
    "hyades_dr2_archive.csv": 47.2,
    "pleiades_dr3_archive.csv": 134.8,
    "alphaper_dr2_archive_binary2.vot": 173.6,
    "praesepe_dr3_floatids.csv": 183.5,
    "ascc108_dr2_cg20_vizier_twotables.tsv": 1152,
    "ngc188_dr3_upmask.csv": 1822,
    "lamori_dr2_cantat.txt": 394,
}


@pytest.mark.filterwarnings("ignore:The parallaxes scatter only")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=slow if n > 2 else ()) for n, name in enumerate(PUBLISHED)]
)
def test_real_lists_need_no_options(shared, name):
    fit = ClusterDistance(shared / "data" / name).fit(**QUIET)
    assert fit.converged
    error = fit.samples["location"].std().value
    assert fit.distance.pc == pytest.approx(PUBLISHED[name], abs=2.5 * error)


@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.ModelWarning")
@pytest.mark.parametrize("name", ["UPK_65", "UPK_452", pytest.param("NGC_2099", marks=slow)])
def test_a_list_cut_in_motion_keeps_its_distance_and_mean_motion(shared, name):
    table = read_members(shared / "data/catalog_dr3_tarricq.parquet", by="Name")
    cluster = ClusterDistance(stars := table[table["Name"] == name])
    fit, without = cluster.fit(**QUIET), cluster.fit(velocity=False, **QUIET)
    assert fit.converged
    assert abs(fit.distance - without.distance) < without.samples["location"].std()
    low, high = np.quantile(stars["pmdec"].value, [0.2, 0.8])
    assert low < fit.center.pm_dec.value < high


def test_a_window_as_narrow_as_the_best_errors_keeps_the_distance(shared):
    table = read_members(shared / "data/catalog_dr3_tarricq.parquet", by="Name")
    published = Table.read(shared / "catalog_published.csv")
    expected = published["distance_pc"][published["Name"] == "NGC_6416"].item()
    fit = ClusterDistance(table[table["Name"] == "NGC_6416"]).fit(**QUIET)
    assert "soft window in parallax" in str(fit)
    assert fit.distance.pc == pytest.approx(expected, rel=0.02)
    assert fit.samples["location"].std() < 0.02 * fit.distance


@slow
@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.ModelWarning")
@pytest.mark.parametrize("name", ["NGC_2281", "NGC_5460"])
def test_a_halo_that_could_be_a_field_needs_no_second_run(shared, name):
    table = read_members(shared / "data/catalog_dr3_tarricq.parquet", by="Name")
    cluster = ClusterDistance(table[table["Name"] == name], error_scale="infer")
    fit = cluster.fit("plummer3d", field=True, **QUIET)
    assert fit.converged
    assert fit.settings["discarded_runs"] == []
