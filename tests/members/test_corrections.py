"""The release, and the zero point, covariance and error factor that follow from it."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table
from member_lists import make_stars, prepare_noting

from kalkayotl.exceptions import InputError
from kalkayotl.members import describe, members_table, prepare_measurements

IDS = make_stars()["source_id"].data
ANCHORS = [-0.042135, -0.026963]

AS_RAW = {"zero_point": "raw"}


def stars(meta=None, without=(), **columns):
    table = Table(make_stars(), meta=meta)
    table.remove_columns(without)
    for name, values in columns.items():
        table[name] = values
    return table


def with_inputs():
    """Five- and six-parameter stars in turn, at the published anchors."""
    ecliptic = SkyCoord(
        np.linspace(40, 41, 12), [10, -30] * 6, unit="deg", frame="barycentricmeanecliptic"
    )
    five = np.arange(12) % 2 == 0
    return stars(
        ra=ecliptic.icrs.ra.deg,
        dec=ecliptic.icrs.dec.deg,
        ref_epoch=2016.0,
        phot_g_mean_mag=MaskedColumn([15.0, 18.0] * 6),
        # Plausible numbers lie under the masks, as they may in a real table.
        nu_eff_used_in_astrometry=MaskedColumn([1.5] * 12, mask=~five),
        pseudocolour=MaskedColumn([1.4] * 12, mask=five),
        ecl_lat=[10.0, -30.0] * 6,
        astrometric_params_solved=[31, 95] * 6,
    )


@pytest.mark.parametrize(
    ("table", "release"),
    [
        (stars(designation=[f"Gaia DR2 {i}" for i in IDS]), "dr2"),
        (stars(DESIGNATION=[f"Gaia EDR3 {i}" for i in IDS], ref_epoch=2016.0), "edr3"),
        (stars(source_id=[f"Gaia DR2 {i}" for i in IDS]), "dr2"),
        (stars(ref_epoch=2015.5), "dr2"),
        (stars(ref_epoch=2016.0, dr2_source_id=IDS), "dr3"),
        (stars(ref_epoch=2016.0, designation=[f"Gaia DR2 {i}" for i in IDS]), "dr3"),
        (stars(solution_id=1635721458409799680), "dr2"),
        (stars(solution_id=1.63604e18), "edr3"),
        (stars(without=["source_id"], GaiaDR2=IDS), "dr2"),
        (stars(without=["source_id"], GaiaEDR3=IDS), "edr3"),
        (stars(without=["parallax"], plx_dr2=make_stars()["parallax"], ref_epoch=2016.0), "dr2"),
        (stars({"query": "SELECT * FROM gaiadr2.gaia_source"}), "dr2"),
        (stars({"name": "I/355/gaiadr3"}), "dr3"),
        (stars({"release": "dr2"}), "dr2"),
    ],
)
def test_release_is_read_and_sets_the_defaults(table, release):
    measurements = prepare_measurements(table, **AS_RAW)
    assert measurements.release == release
    assert (set(measurements.zero_point) == {-0.029}) == (release == "dr2")
    assert measurements.covariance.name == ("vasiliev2019" if release == "dr2" else "vasiliev2021")


@pytest.mark.parametrize(
    "table",
    [
        stars(),
        stars(dr2_source_id=IDS),
        stars(without=["source_id"], dr2_source_id=IDS, dr3_source_id=IDS),
        stars(designation=[f"J0439+{i}" for i in range(12)]),
    ],
)
def test_dr3_is_assumed_with_a_warning(table):
    measurements, (warning,) = prepare_noting(table)
    assert measurements.release == "dr3"
    assert "Assuming Gaia DR3" in warning
    assert "assumed" in describe(measurements)


@pytest.mark.parametrize("epochs", [2015.0, [2015.5, 2016.0] * 6])
def test_dr1_and_mixed_releases_are_refused_unless_stated(epochs):
    with pytest.raises(InputError, match="no single set of corrections"):
        prepare_measurements(stars(ref_epoch=epochs))
    assert prepare_measurements(stars(ref_epoch=epochs), release="dr2").release == "dr2"


def test_a_stated_release_wins_over_the_table():
    measurements, (warning,) = prepare_noting(with_inputs(), release="DR2", **AS_RAW)
    assert set(measurements.zero_point) == {-0.029}
    assert "indicates Gaia DR3" in warning


@pytest.mark.parametrize("absent", [[], ["ecl_lat"], ["astrometric_params_solved"]])
def test_per_star_zero_points(absent):
    table = with_inputs()
    table.remove_columns(absent)
    assert prepare_measurements(table, **AS_RAW).zero_point == pytest.approx(ANCHORS * 6, abs=1e-6)


def test_per_star_inputs_under_vizier_names_and_other_units():
    table = with_inputs()
    table["ecl_lat"] = np.radians(table["ecl_lat"]) * u.rad
    table["pseudocolour"] = MaskedColumn(table["pseudocolour"] / 1000, unit="1/nm")
    table.rename_columns(table.colnames[-5:], ["Gmag", "nueff", "pscol", "ELAT", "Solved"])
    table["gmag"] = 12.0
    assert prepare_measurements(table, **AS_RAW).zero_point == pytest.approx(ANCHORS * 6, abs=1e-6)


def test_stars_without_an_input_are_estimated_one_by_one():
    table = with_inputs()
    table["phot_g_mean_mag"][0] = np.ma.masked
    table["nu_eff_used_in_astrometry"][2] = -999
    table["astrometric_params_solved"][4] = 3
    measurements = prepare_measurements(table, **AS_RAW)
    assert measurements.zero_point[3:] == pytest.approx((ANCHORS * 6)[3:], abs=1e-6)
    assert measurements.zero_point[:3] == pytest.approx((ANCHORS * 2)[:3], abs=0.015)
    assert 0 < measurements.zero_point_error < 0.002
    assert "from G for 1 and from the parallax error for 1 of 12" in describe(measurements).replace(
        "\n" + " " * 14, ""
    )


def corrected(decimals=None, shift=0.03):
    table = with_inputs()
    table["parallax_over_error"] = table["parallax"] / table["parallax_error"]
    table["parallax"] += shift
    if decimals:
        for name in ("parallax", "parallax_error", "parallax_over_error"):
            table[name] = table[name].round(decimals)
    return table


RAW = make_stars()["parallax"]
DESCRIBED = stars(ref_epoch=2016.0)
DESCRIBED["parallax"].description = "Parallax, corrected for the zero-point offset"


@pytest.mark.parametrize(
    "table",
    [
        corrected(),
        corrected(decimals=4),
        corrected()[:1],
        stars(without=["parallax"], plx_corr=RAW, ref_epoch=2016.0),
        stars(parallax_raw=RAW - 0.03, ref_epoch=2016.0),
        stars(parallax_corrected=RAW, ref_epoch=2016.0),
        DESCRIBED,
    ],
)
def test_a_corrected_table_is_not_corrected_again(table):
    measurements, (warning,) = prepare_noting(table)
    assert not measurements.zero_point.any()
    assert "already corrected" in warning
    assert not prepare_measurements(table, zero_point=0).zero_point.any()


def test_an_explicit_zero_point_is_honoured_on_a_corrected_table():
    measurements, (warning,) = prepare_noting(corrected(), zero_point="lindegren2021")
    assert measurements.zero_point == pytest.approx(ANCHORS * 6, abs=1e-6)
    assert "corrected already" in warning


@pytest.mark.parametrize("decimals", [2, 3, 4])
@pytest.mark.parametrize("parallax", [0.4, 7.4, 21.0])
def test_rounding_is_not_mistaken_for_a_correction(decimals, parallax):
    for seed in range(10):
        table = make_stars(3 + 10 * seed, seed=seed, parallax=parallax)
        table["parallax_error"] *= 1.0123456
        table["RPlx"] = table["parallax"] / table["parallax_error"]
        for name in ("parallax", "parallax_error", "RPlx"):
            table[name] = table[name].round(decimals)
        assert set(prepare_measurements(table, release="dr2").zero_point) == {-0.029}


def test_doubt_is_voiced_and_the_zero_point_still_applied():
    inflated = corrected(shift=0)
    inflated["parallax_error"] *= 1.2
    for table in (inflated, stars(ref_epoch=2016.0, zpt=-0.03)):
        measurements, (warning,) = prepare_noting(table)
        assert measurements.zero_point.all()
        assert "zero_point=0" in warning


def test_a_corrected_copy_leaves_the_raw_parallaxes_in_use():
    measurements = prepare_measurements(stars(parallax_corr=RAW + 0.03, zpt=-0.03), release="dr2")
    assert measurements.corrected_parallax == pytest.approx(RAW.data + 0.029)


@pytest.mark.parametrize("options", [{"release": "dr2"}, {}, {"zero_point": 0}])
def test_our_own_table_of_members_can_be_read_again(options):
    first = prepare_measurements(
        with_inputs() if not options else stars(ref_epoch=2015.5), **options
    )
    again = prepare_measurements(members_table(first))
    assert again.corrected_parallax.tolist() == first.corrected_parallax.tolist()


def test_values_per_row_follow_the_input_rows():
    values = np.arange(12.0)
    table = stars(offset=-values * u.uas, k=1 + values)
    table["parallax"][1] = np.nan
    for options in (
        {"zero_point": -values * u.uas, "error_scale": 1 + values},
        {"zero_point": "offset", "error_scale": "k"},
    ):
        found, _ = prepare_noting(table, release="dr3", **options)
        assert found.zero_point == pytest.approx(-found.row / 1000)
        assert found.parallax_error == pytest.approx(
            table["parallax_error"].data[found.row] * (1 + found.row)
        )


def test_error_recipes_use_each_stars_own_values():
    table = with_inputs()
    table["ruwe"] = [2.0] + [1.0] * 11
    found = prepare_measurements(table, error_scale="maizapellaniz2022")
    assert found.error_scale[:3] == pytest.approx([1.295 * 2.33, 1.12 * 1.25, 1.295])
    table["phot_g_mean_mag"][0] = np.ma.masked
    found, _ = prepare_noting(table, error_scale="elbadry2021")
    assert found.rejected_rows.tolist() == [0]
    assert found.error_scale[0] == pytest.approx(1.141 + 0.072 - 0.20088)
    assert "elbadry2021" in found.provenance["references"]


def test_a_recipe_says_what_it_lacks():
    warnings = prepare_noting(stars(Gmag=15.0), release="dr2", error_scale="maizapellaniz2022")[1]
    for warning, fact in zip(warnings, ["not on Gaia DR2", "ruwe", "five parameters"], strict=True):
        assert fact in warning


def test_nothing_is_invented_for_dr4():
    with pytest.raises(InputError, match="No angular covariance is known for Gaia DR4"):
        prepare_measurements(stars(ref_epoch=2017.5))
    found, (warning,) = prepare_noting(stars(ref_epoch=2017.5), covariance=None)
    assert not found.zero_point.any()
    assert "No zero point is known" in warning
    found, (warning,) = prepare_noting(
        stars(tentative_parallax_bias=-0.005), covariance="vasiliev2021", **AS_RAW
    )
    assert (found.release, set(found.zero_point)) == ("dr4", {-0.005})
    assert "unconfirmed" in warning


@pytest.mark.parametrize(("origins", "error"), [(["main"] * 2, 0.004), (["main", "crowded"], 0.05)])
def test_a_dr4_star_without_a_bias_gets_that_of_its_pipeline_and_an_error(origins, error):
    bias = MaskedColumn([-0.005] * 12, mask=[False, True] * 6)
    table = stars(tentative_parallax_bias=bias, astrometry_origin=origins * 6, parallax_error=0.05)
    found = prepare_noting(table, covariance="vasiliev2021", **AS_RAW)[0]
    assert (found.n_stars, set(found.zero_point)) == (12, {-0.005})
    assert found.zero_point_error == pytest.approx(error / 2)
    assert ("several pipelines (main: 6; crowded: 6)" in describe(found)) == (error == 0.05)


def test_a_dr4_magnitude_that_is_flagged_is_not_used():
    table = stars(phot_g_mean_mag=15.0, unreliable_g_photometry=[True, False] * 6)
    found = prepare_measurements(table, release="dr4", zero_point=0, covariance=None)
    assert np.isnan(found.g_mag).tolist() == [True, False] * 6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"release": "dr5"}, "dr2, edr3, dr3, dr4"),
        ({"zero_point": "lindegren"}, "Unknown zero_point"),
        ({"zero_point": None}, "0 for none"),
        ({"zero_point": "lindegren2021"}, "needs the columns"),
        ({"zero_point": -17}, "in µas"),
        ({"zero_point": 1 * u.pc}, "must be an angle"),
        ({"zero_point": np.nan}, "must be finite"),
        ({"zero_point": [0, 0]}, "12 rows"),
        ({"error_scale": 0}, "must be positive"),
        ({"error_scale": 1 * u.mas}, "plain number"),
        ({"error_scale": "large"}, "elbadry2021"),
        ({"error_scale": "elbadry2021"}, "no G magnitude column"),
    ],
)
def test_refusals_name_the_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        prepare_measurements(stars(ref_epoch=2016.0), **options)
