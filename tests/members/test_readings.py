"""Lists that do not say whether their zero point was applied."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table, vstack
from hypothesis import given
from hypothesis import strategies as st
from member_lists import prepare_noting
from model_helpers import QUIET
from raw_fields import make_field

from kalkayotl import ClusterDistance, Fit, fit_catalog, read_members
from kalkayotl.cli import main
from kalkayotl.exceptions import DataWarning
from kalkayotl.members.readings import raw_probabilities

DR3 = {"release": "dr3"}
HERE = {"workers": 1, "progress": False}


def lists(n_stars=60, seed=0, error=0.02):
    """One cluster at 2 kpc, corrected and raw."""
    rng = np.random.default_rng(seed)
    corrected = Table({"ra": rng.normal(60, 0.05, n_stars), "dec": rng.normal(20, 0.05, n_stars)})
    corrected["parallax"], corrected["parallax_error"] = rng.normal(0.5, error, n_stars), error
    corrected["Gmag"], corrected["BP-RP"] = rng.uniform([9, 0], [17, 2], (n_stars, 2)).T
    raw = corrected.copy()
    raw["parallax"] += ClusterDistance(raw, zero_point="raw", **DR3).members["zero_point"].value
    return corrected, raw


def interval(fit):
    return np.quantile(fit.samples["location"].value, [0.025, 0.975])


@pytest.mark.parametrize(("prior", "options"), [("auto", {}), ("king", {"covariance": None})])
def test_the_interval_holds_both_readings_where_the_stars_cannot_tell(prior, options):
    table = lists(9)[0]
    cluster = ClusterDistance(table, **DR3, **options)
    as_raw = ClusterDistance(table, zero_point="raw", **DR3).members
    readings = [np.mean(table["parallax"]), np.mean(table["parallax"] - as_raw["zero_point"].value)]
    # Under any family the stars share the variance of the two readings, at odds of 2 to 1.
    plain = ClusterDistance(table, zero_point=0, **DR3, **options).covariance_matrix()
    added = (cluster.covariance_matrix() - plain).value
    assert added == pytest.approx(0.65 * 0.35 * np.ptp(readings) ** 2, rel=0.01)
    low, high = interval(cluster.fit(prior, **QUIET))
    assert low < 1000 / readings[1] < 1000 / readings[0] < high


def test_the_parallaxes_weigh_the_readings():
    corrected, raw = (prepare_noting(each, **DR3)[0] for each in lists(400))
    assert corrected.provenance["raw_probability"] <= 0.4
    assert raw.provenance["raw_probability"] >= 0.85
    for stars in (corrected, raw):
        assert abs(stars.corrected_parallax.mean() - 0.5) < stars.reading_error


def test_the_printout_names_what_settles_it_and_a_saved_fit_keeps_that(tmp_path, capsys):
    table = lists()[0]
    fit = ClusterDistance(table, **DR3).fit(**QUIET)
    fit.write(tmp_path / "fit.nc")
    assert '`zero_point=0` if they are, or `zero_point="raw"`' in str(fit)
    assert "does not say whether it was corrected" in fit.methods()
    assert str(Fit.read(tmp_path / "fit.nc")) == str(fit)
    again = ClusterDistance(fit.members, **DR3)._measurements
    assert again.reading_error == fit._measurements.reading_error > 0
    np.testing.assert_allclose(again.zero_point, fit._measurements.zero_point)
    table.write(tmp_path / "list.csv")
    assert main(["check", str(tmp_path / "list.csv")]) == 0
    assert "--zero-point raw if not" in capsys.readouterr().out


def with_ratio(table):
    table["parallax_over_error"] = table["parallax"] / table["parallax_error"]


def with_description(table):
    table["parallax"].description = "Parallax"


@pytest.mark.parametrize(
    "mark",
    [
        with_ratio,
        with_description,
        lambda table: table.meta.update(QUERY="SELECT * FROM gaiadr3.gaia_source"),
        lambda table: table.meta.update(name="I/355/gaiadr3"),
    ],
)
def test_an_archives_table_is_corrected_as_a_raw_one(mark):
    table = lists()[1]
    stated = prepare_noting(table, zero_point="raw", **DR3)[0]
    mark(table)
    found = prepare_noting(table, **DR3)[0]
    assert (found.reading_error, stated.reading_error) == (0, 0)
    np.testing.assert_array_equal(found.zero_point, stated.zero_point)
    assert found.corrected_parallax == pytest.approx(lists()[0]["parallax"], abs=0.002)


def test_a_patch_of_sky_is_raw_and_a_list_with_strays_or_several_clusters_need_not_be():
    field = Table(make_field(1500))["ra", "dec", "parallax", "parallax_error"]
    field.meta.clear()
    strays, other = lists(200)[0], lists(200, seed=1)[0]
    strays["parallax"][::20] = 2.0
    other["ra"], other["parallax"] = other["ra"] + 1, other["parallax"] + 1
    errors = [
        prepare_noting(each, **DR3)[0].reading_error
        for each in (field, strays, vstack([strays, other]))
    ]
    assert [error > 0 for error in errors] == [False, True, True]


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=30))
def test_pooled_probabilities_follow_the_odds(log_odds):
    found = np.array(raw_probabilities(log_odds))
    assert (np.diff(found[np.argsort(log_odds)]) >= 0).all()
    alone = 1 / (1 + 0.5 * np.exp(-log_odds[0]))
    assert raw_probabilities(log_odds[:1]) == pytest.approx([alone], abs=0.026)


@pytest.mark.parametrize("as_files", [False, True])
@pytest.mark.parametrize(("is_raw", "verdict"), [(0, "to be corrected"), (1, "to be raw")])
def test_a_catalogue_decides(tmp_path, as_files, is_raw, verdict):
    parts = [lists(100, seed, error=0.01)[is_raw] for seed in range(6)]
    for number, part in enumerate(parts):
        part.write(tmp_path / f"{number}.csv")
        part["cluster"] = number
    with pytest.warns(DataWarning, match=f"6 are found {verdict}"):
        found = fit_catalog(
            tmp_path if as_files else vstack(parts), prior="gaussian", **DR3, **HERE
        )
    assert set(found["raw_probability"]) == {is_raw}
    assert u.allclose(found["parallax"], 0.5 * u.mas, atol=0.005 * u.mas)
    assert (found["parallax_error"] < 0.012 * u.mas).all()


def test_crowding_does_not_make_edr3_pass_for_dr2():
    rng, table = np.random.default_rng(1), lists(200)[0]
    table["Gmag"] = rng.uniform(12, 18.5, 200)
    table["parallax_error"] = np.hypot(0.03, 0.1 * 10 ** (0.25 * (table["Gmag"] - 17.5)))
    assert prepare_noting(table)[0].release == "dr2"
    assert prepare_noting(Table(dict(table.columns, RVDR2=table["ra"] / 3)))[0].release == "edr3"
    for ratio, release in ((0.9, "dr3"), (1.6, "dr2")):
        for name in ("pmra", "pmdec"):
            table[name] = rng.normal(3, 0.2, 200)
            table[f"{name}_error"] = ratio * table["parallax_error"]
        assert prepare_noting(table)[0].release == release


@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.KalkayotlWarning")
def test_real_lists(shared):
    assert ClusterDistance(shared / "lists/Ruprecht_134.parquet").release != "dr2"
    m67 = read_members(shared / "lists/NGC_2682.parquet")
    low, high = interval(ClusterDistance(m67).fit("gaussian", **QUIET))
    assert low < 837 < high
