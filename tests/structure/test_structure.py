"""A group's size and shape on the sky."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from model_helpers import QUIET, assert_covers, cluster_of

from kalkayotl import ClusterDistance, priors, read_members, simulate_cluster, velocities
from kalkayotl.exceptions import ModelWarning

CENTER = SkyCoord(60, 20, unit="deg")


def within_interval(table, name, truth):
    lower, upper = np.asarray(table[name])[4:]
    return lower < truth < upper


@pytest.mark.parametrize("angle", [5, 70, 140])
def test_an_ellipse_that_a_box_cuts_keeps_its_size_and_shape(angle):
    """Plummer's law with a radius of 0.3°, or 2.62 pc, and axes in the ratio 2 : 1."""
    rng, turn = np.random.default_rng(angle), np.radians(angle)
    long, short = 0.3 * rng.normal(size=(2, 900)) / np.sqrt(rng.chisquare(2, 900) * [[0.5], [2]])
    east, north = (
        np.sin(turn) * long + np.cos(turn) * short,
        np.cos(turn) * long - np.sin(turn) * short,
    )
    kept = (np.abs(east - 0.15) < 0.5) & (np.abs(north) < 0.5)
    parallax = rng.normal(2, 0.05, kept.sum())
    fit = cluster_of(parallax, 0.05, ra=60 + east[kept], dec=north[kept]).fit("gaussian", **QUIET)
    table = fit.structure(0.99)
    for name, truth in {"half_number_radius": 2.62, "ellipticity": 0.5}.items():
        assert within_interval(table, name, truth)
    assert table["position_angle"][1].value == pytest.approx(angle, abs=8)
    assert table["half_number_radius"][3] < 0.6 * u.pc
    assert table.meta["share_outside_footprint"] == pytest.approx(1 - kept.mean(), abs=0.12)
    assert "east of north" in str(fit)


def test_a_radius_beyond_the_footprint_is_said_to_be():
    cone = CENTER, 0.5 * u.deg
    members = simulate_cluster(priors.Plummer3D(400, 4), 1500, cone=cone, covariance=None, seed=1)
    fit = ClusterDistance(members, cone=cone, covariance=None).fit("gaussian", **QUIET)
    assert fit.to_table()["radius_reaches_beyond_footprint"][0]
    assert "reaches beyond the list's footprint" in str(fit)


@pytest.mark.filterwarnings("ignore:The depth along the line of sight")
def test_a_radius_far_beyond_the_footprint_is_a_limit():
    cone = CENTER, 0.2 * u.deg
    members = simulate_cluster(priors.Plummer3D(400, 4), 300, cone=cone, seed=1)
    row = ClusterDistance(members, cone=cone).fit("gaussian", **QUIET).to_table()[0]
    assert row["half_number_radius"].mask
    assert 0.5 * u.pc < row["half_number_radius_lower_limit"] < 4 * u.pc


@pytest.mark.slow
def test_a_thinned_side_changes_neither_the_radius_nor_the_total_mass():
    whole = simulate_cluster(
        priors.Plummer3D(400, 2),
        6000,
        center=CENTER,
        cone=(CENTER, 1 * u.deg),
        field=priors.Field(fraction=0.85),
        velocity=velocities.Isotropic([-6, 25, 5], 0.5),
        isochrones="parsec",
        log_age=8.5,
        seed=1,
    )
    is_kept = (whole["dec"] < 20.15 * u.deg) | (np.random.default_rng(1).random(6000) < 0.1)
    even, thinned = (
        ClusterDistance(stars).fit(isochrones="parsec", **QUIET).structure(0.99)
        for stars in (whole, whole[is_kept])
    )
    assert within_interval(thinned, "half_number_radius", 2)
    assert thinned["observed_mass"][1] < 0.85 * even["observed_mass"][1]
    assert u.isclose(thinned["total_mass"][1], even["total_mass"][1], rtol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.DataWarning")
def test_a_truncated_download_gives_the_radius_of_a_whole_list_in_that_cone(shared):
    listed = read_members(shared / "data" / "pleiades_dr3_archive.csv")
    cone = SkyCoord(56.75, 24.12, unit="deg"), 1.5 * u.deg
    whole = ClusterDistance(listed, cone=cone).fit(**QUIET).structure()["half_number_radius"][1]
    cut = ClusterDistance(shared / "data" / "pleiades_dr3_rawcone.fits").fit(**QUIET)
    assert within_interval(cut.structure(), "half_number_radius", whole.value)


def test_a_few_stars_have_no_profile():
    fit = cluster_of([2.0, 2.1, 1.9], 0.1, ra=np.array([60, 60.1, 60.3])).fit("gaussian", **QUIET)
    assert fit.structure()["half_number_radius"].mask.all()
    assert "half-number" not in str(fit)


@pytest.mark.parametrize(
    ("radius", "is_declared", "doubt"),
    [(1.4, False, "only the edge"), (1.4, True, "reach beyond"), (6, True, None), (6, False, None)],
)
def test_a_tidal_radius_is_doubted_unless_the_list_shows_it(radius, is_declared, doubt, recwarn):
    cone = CENTER, radius * u.deg
    members = simulate_cluster(priors.King3D(300, 1.5, tidal_radius=10), 500, cone=cone, seed=1)
    fit = ClusterDistance(members, cone=cone if is_declared else None).fit("king3d", **QUIET)
    doubts = [str(each.message) for each in recwarn if each.category is ModelWarning]
    assert [doubt in each for each in doubts] == [True] * bool(doubt)
    # An edge that is taken for the cluster's own gives a radius that is surely too small.
    assert within_interval(fit.structure(0.99), "tidal_radius", 15) == (doubt != "only the edge")
    assert "tidal radius" in str(fit)


@pytest.mark.parametrize(
    ("truth", "name"),
    [
        (priors.Student3D(150, 2, 3, axis_ratios=(1, 1, 2)), "degrees_of_freedom"),
        (priors.Concentric(150, 2, 0.4, 4, axis_ratios=(1, 1, 2)), "halo_scale"),
    ],
)
def test_a_halos_parameters_are_recovered(truth, name):
    fit = ClusterDistance(simulate_cluster(truth, 250, seed=1)).fit(truth.name, **QUIET)
    assert fit.converged
    for each in ("location", "scale", name):
        assert_covers(fit.samples[each], truth.parameters[each])
    assert str(fit).startswith("Distance 1")


@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.KalkayotlWarning")
def test_the_core_of_the_hyades_is_found_among_its_tails(shared):
    fit = ClusterDistance(shared / "data/hyades_edr3_tails.dat").fit("concentric", **QUIET)
    assert fit.converged
    assert fit.distance.pc == pytest.approx(47.2, abs=0.6)
