"""Ages and extinctions of real clusters, and of the shared diagrams that are easily misread."""

import numpy as np
import pytest
from astropy.table import Table
from model_helpers import QUIET, assert_covers

from kalkayotl import ClusterDistance
from kalkayotl.exceptions import InputError

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.KalkayotlWarning"),
]


def fitted(stars, zero_point=0, **options):
    cluster = ClusterDistance(stars, zero_point=zero_point)
    return cluster.fit(**{"isochrones": "parsec"} | QUIET | options)


@pytest.mark.parametrize(
    ("name", "log_age"),
    [
        ("m_dwarfs_redder_than_models", 8.85),
        ("blue_stragglers", 9.6),
        ("turn_off_without_giants", 9.0),
        ("g_rp_colour_taken_for_rp", 8.9),
    ],
)
def test_a_misleading_diagram_gives_its_age(shared, name, log_age):
    row = fitted(shared / "inputs" / "diagrams" / f"{name}.csv", "auto").to_table()[0]
    assert row["log_age"] == pytest.approx(log_age, abs=0.1)


def test_young_dusty_diagrams_claim_no_more_than_they_show(shared):
    folder = shared / "inputs" / "diagrams"
    assert_covers(fitted(folder / "young_dusty_called_clear.csv").samples["extinction"], 2.0)
    fit = fitted(folder / "young_dusty_too_massive.csv")
    assert_covers(fit.samples["extinction"], 1.9)
    assert_covers(fit._view.draws("observed_mass"), 75)


def test_faint_red_field_stars_are_not_taken_for_young_stars(shared):
    """Two fifths of this list are field. Its red clump gives the published age."""
    ages = fitted(shared / "lists" / "BH_211.parquet").samples["log_age"]
    assert np.median(ages) == pytest.approx(8.82, abs=0.2)


def test_absolute_magnitudes_are_refused(shared):
    with pytest.raises(InputError, match="absolute magnitudes"):
        fitted(shared / "inputs" / "diagrams" / "absolute_magnitude.ecsv")


def test_the_pleiades_keep_their_dust_and_masses_without_their_bright_stars(shared):
    stars = Table.read(shared / "lists" / "Melotte_22.parquet")
    is_faint = stars["Gmag"] > 13
    whole, cut = fitted(stars), fitted(stars[is_faint])
    assert_covers(whole.samples["log_age"], np.log10(118e6))
    assert whole.to_table()["log_age_error"][0] < 0.12
    assert cut.to_table()["log_age"].mask.all()
    assert_covers(cut.samples["extinction"], 0.12)
    ratios = (cut.stars()["mass"] / whole.stars()["mass"][is_faint]).filled(np.nan)
    assert np.nanmedian(ratios.value) == pytest.approx(1, abs=0.08)


def test_praesepes_cut_list_has_only_a_limit(shared):
    fit = fitted(shared / "data" / "praesepe_dr3_floatids.csv", "auto")
    assert fit.to_table()["log_age_upper_limit"][0] > 8.85


@pytest.mark.parametrize("pattern", ["basti*", "mist_gaia*", "parsec_cmd34*", "parsec_grid*"])
def test_the_hyades_get_their_age_and_no_dust_from_any_grid(shared, pattern):
    grid = sorted((shared / "isochrones").glob(pattern))
    fit = fitted(shared / "lists" / "Melotte_25.parquet", isochrones=grid)
    assert fit.to_table()["log_age"][0] == pytest.approx(np.log10(650e6), abs=0.15)
    assert fit.to_table()["extinction"][0].value < 0.1


@pytest.mark.parametrize("name", ["NGC_2682", "NGC_2360"])
def test_two_halves_of_a_cluster_agree_in_age(shared, name):
    stars = Table.read(shared / "lists" / f"{name}.parquet")
    stars["pmRA"][::2] += 8
    fit = fitted(stars, groups=2)
    difference = fit.group(0).samples["log_age"] - fit.group(1).samples["log_age"]
    assert np.std(difference) < 0.07
    assert_covers(difference, 0)


def test_a_reddened_cluster_without_its_brightest_stars_is_not_called_young(shared):
    stars = Table.read(shared / "lists" / "NGC_6451.parquet")
    fit = fitted(stars[np.argsort(stars["Gmag"])[8:]], seed=3)
    assert fit.to_table()["log_age_upper_limit"][0] > 8.0


def test_a_handful_of_giants_gets_no_masses_of_o_stars(shared):
    stars = Table.read(shared / "lists" / "NGC_6451.parquet")
    fit = fitted(stars[(stars["Gmag"] < 14.5) & (stars["BPmag"] - stars["RPmag"] > 1.9)])
    assert not np.any(fit.stars()["mass"].filled(0).value > 10)
