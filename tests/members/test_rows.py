"""Which rows are used, and what is said about them."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, QTable, Table, vstack
from member_lists import PLAIN, assert_same_stars, make_stars, prepare_noting

from kalkayotl._messages import reworded
from kalkayotl.exceptions import InputError
from kalkayotl.members import describe, members_table, prepare_measurements, rejected_table, take


@pytest.fixture
def stars():
    return make_stars()


@pytest.mark.parametrize("container", [Table, QTable, Table.to_pandas])
def test_bad_rows_are_rejected_with_one_warning(stars, container):
    stars["parallax"] = MaskedColumn(stars["parallax"], mask=np.arange(12) == 1, unit="mas")
    stars["parallax_error"][[2, 3, 4]] = 0, -0.1, np.inf
    stars["ra"][5], stars["dec"][6] = np.nan, 91
    before = pickle.dumps(stars)
    measurements, (warning,) = prepare_noting(container(stars), **PLAIN)
    assert warning.startswith("6 of 12 rows are rejected")
    rejected = rejected_table(measurements)
    assert rejected["row"].tolist() == [1, 2, 3, 4, 5, 6]
    causes = ["parallax", *["parallax_error"] * 3, "position", "position"]
    assert [reason.split()[0] for reason in rejected["reason"]] == causes
    assert_same_stars(measurements, stars[[0, 7, 8, 9, 10, 11]])
    assert pickle.dumps(stars) == before


def test_negative_parallaxes_are_kept():
    stars = make_stars(parallax=0.0)
    assert (stars["parallax"] < 0).any()
    assert_same_stars(prepare_measurements(stars, **PLAIN), stars)


@pytest.mark.parametrize("identified", [True, False])
def test_a_repeated_star_counts_once(stars, identified):
    table = stars[[*range(12), 3]]
    if not identified:
        del table["source_id"]
    measurements, (warning,) = prepare_noting(table, **PLAIN)
    assert "duplicate" in warning
    assert measurements.rejected_reasons[0].startswith("duplicate of row 3")
    assert_same_stars(measurements, stars, ids=identified)


def test_stacked_lists_that_each_count_from_one_lose_no_star():
    parts = [make_stars(seed=seed, ra=56.6 + 3 * seed) for seed in range(3)]
    for part in parts:
        part["source_id"] = np.arange(1, 13)
    table = vstack(parts)
    measurements, warnings = prepare_noting(table[[*range(36), 3, 15, 27]], **PLAIN)
    assert_same_stars(measurements, table)
    assert [reason.split()[3] for reason in measurements.rejected_reasons] == ["3", "15", "27"]
    assert warnings[1].startswith("24 of 36 stars have the `source_id` of an earlier row")


@pytest.mark.parametrize(("first_id", "shift"), [(1, 1 / 3600), (2**40, 1.0)])
def test_a_star_measured_twice_counts_once(stars, first_id, shift):
    stars["source_id"] = first_id + np.arange(12)
    table = stars[[*range(12), 3]]
    table["dec"][-1] += shift
    table["parallax"][-1] += 0.01
    assert_same_stars(prepare_noting(table, **PLAIN)[0], stars)


def test_the_usable_copy_of_a_star_is_the_one_kept(stars):
    table = stars[[0, *range(12)]]
    table["parallax"][0] = np.nan
    assert_same_stars(prepare_noting(table, **PLAIN)[0], stars)


@pytest.mark.parametrize("placeholder", [np.iinfo(np.int64).min, -1, 0, 999999])
def test_stars_without_identifiers_are_not_repeats(stars, placeholder):
    stars["source_id"][:3] = placeholder
    assert prepare_measurements(stars, **PLAIN).source_id.tolist()[:4] == [None] * 3 + [
        stars["source_id"][3]
    ]


@pytest.mark.parametrize("name", ["membership", "Prob", "PMemb", "proba", "hdbscan_prob"])
@pytest.mark.parametrize("scale", [1, 100])
def test_min_membership(stars, name, scale):
    stars[name] = np.array([0.69, 0.7, 0.1] + [0.95] * 9, np.float32) * scale
    stars["classprob_dsc_combmod_star"] = 0.0
    measurements = prepare_measurements(stars, min_membership=0.7, **PLAIN)
    assert measurements.rejected_rows.tolist() == [0, 2]
    assert measurements.membership[0] == pytest.approx(0.7)


def test_one_wild_probability_does_not_rescale_the_rest(stars):
    stars["Prob"] = [99, -1] + [0.8] * 10
    np.testing.assert_equal(
        prepare_measurements(stars, **PLAIN).membership, [np.nan] * 2 + [0.8] * 10
    )


def test_doubtful_probabilities_are_refused_only_when_needed(stars):
    with pytest.raises(InputError, match="no membership probability column"):
        prepare_measurements(stars, min_membership=0.5, **PLAIN)
    stars["gmm_prob"] = stars["upmask_prob"] = 0.9
    assert prepare_measurements(stars, **PLAIN).membership is None
    with pytest.raises(InputError, match="'gmm_prob', 'upmask_prob'"):
        prepare_measurements(stars, min_membership=0.5, **PLAIN)


@pytest.mark.parametrize("limits", [(7.4, None), (7400 * u.uas, np.inf), [7.4, np.inf] * u.mas])
def test_parallax_range_applies_to_the_parallax_as_given(stars, limits):
    measurements = prepare_measurements(
        stars, parallax_range=limits, zero_point=-0.5, covariance=None
    )
    assert measurements.parallax_range == pytest.approx((7.4, np.inf))
    assert 0 < measurements.n_stars < 12
    assert_same_stars(measurements, stars[stars["parallax"] >= 7.4])


def test_cone_across_ra_zero():
    stars, centre = make_stars(40, ra=0.0), SkyCoord(0, 24.1, unit="deg")
    measurements = prepare_measurements(stars, cone=(centre.galactic, 20 * u.arcmin), **PLAIN)
    inside = SkyCoord(stars["ra"], stars["dec"], unit="deg").separation(centre) < 20 * u.arcmin
    assert 0 < inside.sum() < 40
    assert_same_stars(measurements, stars[inside])
    assert set(measurements.rejected_reasons) == {"outside the cone of radius 0.333333 deg"}


@pytest.mark.parametrize(
    "option",
    [
        {"min_membership": 70},
        {"parallax_range": (8, 7)},
        {"parallax_range": (1 * u.pc, 2 * u.pc)},
        {"parallax_range": 5},
        {"cone": (SkyCoord(0, 0, unit="deg"), 2)},
        {"cone": (SkyCoord([0, 1], [0, 1], unit="deg"), 2 * u.deg)},
    ],
)
def test_impossible_selections(stars, option):
    with pytest.raises(InputError, match=f"`{next(iter(option))}` must be"):
        prepare_measurements(stars, **option)


def test_outliers_are_kept_and_listed():
    stars = make_stars(200)
    stars["parallax"][[5, 9]] = 1.0, 12.0
    measurements = prepare_measurements(stars, **PLAIN)
    assert measurements.n_stars == 200
    assert "2 of 200 stars, at 1 to 12 mas (rows 5, 9)" in describe(measurements)


def test_a_single_outlier_is_named_alone():
    stars = make_stars(200)
    stars["parallax"][5] = 1.0
    assert "at 1 mas (row 5)" in describe(prepare_measurements(stars, **PLAIN))


@pytest.mark.parametrize(
    ("condition", "limits"),
    [
        ("g.parallax BETWEEN 7.3 AND 7.5", {"parallax": (7.3, 7.5)}),
        ("parallax>=73e-1 AND (parallax < 9) ORDER BY ra", {"parallax": (7.3, 9)}),
        (
            "ruwe < 1.4 AND g.pmra >= -5 AND g.pmdec <= 0",
            {"pmra": (-5, np.inf), "pmdec": (-np.inf, 0)},
        ),
        ("parallax > 7.4 * parallax_error", {}),
        ("50 / g.parallax < 7.4", {}),
        ("parallax > 7.3 OR ruwe < 1.4", {}),
        # The stars break this limit, so they are no longer what the query returned.
        ("parallax > 7.4", {}),
    ],
)
def test_the_cuts_of_a_recorded_query_are_declared(condition, limits):
    stars = make_stars(200)
    stars = stars[np.abs(stars["parallax"] - 7.4) < 0.1]
    stars["pmra"], stars["pmdec"] = np.linspace([19, -46], [21, -44], len(stars)).T
    stars.meta["QUERY"] = f"SELECT * FROM gaia_source AS g WHERE {condition}"
    measurements, warnings = prepare_noting(stars, **PLAIN)
    assert (measurements.limits, measurements.n_stars, warnings) == (limits, len(stars), [])
    assert ("The query kept only" in describe(measurements)) == bool(limits)
    assert prepare_measurements(stars, parallax_range=(7, 8), **PLAIN).parallax_range == (7, 8)


def test_rows_outside_a_declared_range_of_motions_are_rejected(stars):
    stars["pmra"], stars["pmdec"] = np.arange(12.0), np.arange(12.0) - 20
    measurements = prepare_measurements(
        stars, pmra_range=(1.5, None), pmdec_range=(-30, -11.5) * u.mas / u.yr, **PLAIN
    )
    assert measurements.row.tolist() == [2, 3, 4, 5, 6, 7, 8]
    assert measurements.rejected_reasons[-1] == "pmdec outside -30 to -11.5 mas/yr"
    assert "pmra above 1.5 mas/yr" in describe(measurements)


def test_a_subsample_does_not_claim_the_counts_of_the_whole_list(stars):
    stars["phot_g_mean_mag"], stars["nu_eff_used_in_astrometry"] = [np.nan] + [15.0] * 11, 1.5
    stars["zpt"] = -0.03
    whole, _ = prepare_noting(stars, release="dr3")
    part = take(take(whole, slice(1, 6)), slice(3)).provenance
    assert part["zero_point"].endswith("for 1 of 12 stars before subsampling")
    assert part["notes"] == [f"Before subsampling: {whole.provenance['notes'][0]}"]
    assert take(whole, slice(None)).provenance == whole.provenance


@pytest.mark.parametrize("n", [8, 20, 300])
@pytest.mark.parametrize("parallax", [0.3, 20.0])
def test_clean_clusters_raise_no_alarm(n, parallax):
    for seed in range(15):
        assert prepare_noting(make_stars(n, seed=seed, parallax=parallax), **PLAIN)[1] == []


def test_precise_stars_in_a_deep_cluster_are_no_outliers():
    rng = np.random.default_rng(0)
    for _ in range(30):
        stars = make_stars(200)
        stars["parallax_error"] = error = np.geomspace(0.01, 1.0, 200)
        stars["parallax"] = rng.normal(2, np.hypot(0.04, error))
        assert prepare_noting(stars, **PLAIN)[1] == []


def test_several_clusters_taken_as_one_are_warned_about(stars):
    table = vstack([stars, make_stars(seed=1, parallax=2.0)])
    table["Cluster"] = ["A"] * 12 + ["B"] * 12
    (warning,) = prepare_noting(table, **PLAIN)[1]
    assert "names 2 clusters" in warning
    assert "by='Cluster'" in warning


@pytest.mark.parametrize(
    ("n", "column", "meta", "warned"),
    [
        (50, "dist", {}, True),
        (2000, "solution_id", {}, True),
        (30, "x", {"query": "SELECT TOP 30 * FROM t"}, True),
        (29, "x", {"query": "SELECT TOP 30 * FROM t"}, False),
        (50, "x", {}, False),
        (51, "dist", {}, False),
    ],
)
def test_marks_of_truncation(n, column, meta, warned):
    stars = Table(make_stars(n), meta=meta)
    stars[column] = 1
    assert ["truncated" in each for each in prepare_noting(stars, **PLAIN)[1]] == [True] * warned


def test_remedies_in_notes_stay_data_in_a_subsample(stars):
    found = take(prepare_noting(stars)[0], slice(5))
    text = describe(found, lambda entry: reworded(entry, lambda option: f"--{option.name}"))
    assert "pass --release to confirm" in " ".join(text.split())
    assert "Pass --zero_point if they are" in text


def test_tables_description_and_subsample(stars):
    stars["Prob"], stars["parallax"][4] = 0.9, np.nan
    stars.rename_column("parallax", "Plx")
    measurements, _ = prepare_noting(stars, release="dr2", zero_point="raw", error_scale=2)
    table = members_table(measurements)
    assert table["parallax"][0] == stars["Plx"][0] * u.mas
    assert table["parallax_error"][0] == 2 * stars["parallax_error"][0] * u.mas
    assert (table["zero_point"][0], table["membership"][0]) == (-0.029 * u.mas, 0.9)
    for fact in (
        "11 stars of 12 rows",
        "parallax=Plx",
        "Gaia DR2",
        "-0.029 mas",
        "vasiliev2019",
        "1: parallax missing",
    ):
        assert fact in describe(measurements)

    part = take(measurements, np.array([5, 0]))
    assert part.row.tolist() == [0, 6]
    assert part.parallax.tolist() == stars["Plx"][[0, 6]].tolist()
    assert sorted([*part.row, *part.rejected_rows]) == list(range(12))
    assert dict(rejected_table(part).iterrows())[4].startswith("parallax missing")
