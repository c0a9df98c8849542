"""The zero point of lists that lack the inputs of the per-star value."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from hypothesis import given
from hypothesis import strategies as st
from member_lists import make_stars, prepare_noting
from zero_point import zpt

from kalkayotl import read_members, simulate_cluster
from kalkayotl.members import MemberList, prepare_measurements
from kalkayotl.priors import Gaussian

COLOUR_INPUTS = [
    "nu_eff_used_in_astrometry",
    "pseudocolour",
    "astrometric_params_solved",
    "ecl_lat",
]
COLOURS = ["bp_rp", "phot_bp_mean_mag", "phot_rp_mean_mag"]
LISTS = [
    "comaber_dr3_tarricq.txt",
    "pleiades_dr3_archive.csv",
    "ngc188_dr3_upmask.csv",
    "ngc6819_dr3_zp_applied.csv",
    "ngc1605_edr3_members.fits",
]


def test_each_basis_is_near_the_recipe_and_states_its_error():
    table = make_stars(parallax=2.0)
    # A Sun-like star, whose wavenumber is about 1.55 /µm.
    table["parallax_error"], table["Gmag"], table["BP-RP"] = 0.018, 13.8, 0.82
    latitude = SkyCoord(table["ra"], table["dec"], unit="deg").barycentricmeanecliptic.lat.deg
    zpt.load_tables()
    exact = zpt.get_zpt(*np.repeat([[13.8], [1.55], [1.55]], 12, axis=1), latitude, np.full(12, 31))
    for words, error in (("G and colour", 0.001), ("G", 0.002), ("the parallax error", 0.004)):
        found = prepare_measurements(table, release="dr3", zero_point="raw")
        assert found.zero_point_error == pytest.approx(error)
        assert found.zero_point == pytest.approx(exact, abs=2 * error)
        assert f"from {words} for 12 of 12 stars" in found.provenance["zero_point"]
        table.remove_column(table.colnames[-1])


def test_a_given_zero_point_has_no_error():
    found = prepare_measurements(make_stars(), release="dr3", zero_point=-0.017 * u.mas)
    assert (set(found.zero_point), found.zero_point_error) == ({-0.017}, 0)


@given(st.floats(-700, 700), st.floats(1e-3, 7), st.floats(), st.floats(), st.floats())
def test_every_usable_star_gets_a_small_value(parallax, error, g_mag, bp_rp, nu_eff):
    table = make_stars(3)
    table["parallax"][0], table["parallax_error"][0] = parallax, error
    table["Gmag"], table["bp_rp"], table["nueff"] = g_mag, bp_rp, nu_eff
    found, _ = prepare_noting(table, release="dr3")
    assert "no zero point" not in found.rejected_reasons
    assert (np.abs(found.zero_point) < 0.2).all()


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits", "vot"])
def test_a_simulated_table_keeps_the_value_it_was_made_with(tmp_path, suffix):
    table = simulate_cluster(Gaussian(location=1 * u.kpc, scale=5 * u.pc), 20, seed=1)
    path = tmp_path / f"members.{suffix}"
    table.write(path, format="votable" if suffix == "vot" else None)
    for members in (path, table[table.colnames[:6]]):
        found = prepare_measurements(members)
        assert (set(found.zero_point), found.zero_point_error) == ({-0.017}, 0)


@pytest.fixture(scope="module")
def real_tables(shared):
    names = ["ra", "dec", "parallax", "parallax_error", "phot_g_mean_mag", "Name"]
    tables = [read_members(shared / "data" / n) for n in [*LISTS, "catalog_dr3_tarricq.parquet"]]
    for table in tables:
        table.meta.clear()
    return [t[[n for n in names + COLOUR_INPUTS + COLOURS if n in t.colnames]] for t in tables]


def mean_zero_points(tables, without):
    """For each cluster: the plain mean, the weighted mean, and the stated error."""
    means = []
    for table in tables:
        names = table["Name"] if "Name" in table.colnames else np.zeros(len(table))
        kept = table[[n for n in table.colnames if n not in without]]
        listing = MemberList(kept, release="dr3", zero_point="raw")
        for name in np.unique(names):
            stars = listing.measurements(np.asarray(names == name), warn=False)
            weighted = np.average(stars.zero_point, weights=stars.parallax_error**-2)
            means.append((stars.zero_point.mean(), weighted, stars.zero_point_error))
    return np.array(means)


def test_real_lists_hardly_move_without_their_inputs(real_tables):
    exact = mean_zero_points(real_tables, [])
    for without, limit in (
        (COLOUR_INPUTS, 0.004),
        (COLOUR_INPUTS + COLOURS, 0.004),
        ([*COLOUR_INPUTS, *COLOURS, "phot_g_mean_mag"], 0.008),
    ):
        estimates = mean_zero_points(real_tables, without)
        for clusters in (slice(len(LISTS)), slice(len(LISTS), None)):
            rms = np.sqrt(np.mean((estimates - exact)[clusters, :2] ** 2, axis=0))
            assert (rms < limit).all()
        assert np.mean(np.abs(estimates - exact)[:, 1] < 2 * estimates[:, 2]) > 0.95
