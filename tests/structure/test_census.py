"""The census: its sums against SciPy, and its results against simulated and real clusters."""

from dataclasses import replace
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.constants import G
from astropy.coordinates import SkyCoord
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from model_helpers import QUIET, cluster_of
from scipy import integrate, stats

from kalkayotl import ClusterDistance, Fit, plots, priors, simulate_cluster, velocities
from kalkayotl.gaia.sky import unit_vectors
from kalkayotl.structure import process
from kalkayotl.structure.census import Census, tidal_mass
from kalkayotl.structure.counts import Counts
from kalkayotl.structure.selection import Selection
from validation.census import cut_box
from validation.tidal import SELECTIONS, TidalCluster

pytestmark = pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.KalkayotlWarning")
DISTANCE = np.full(600, 1000.0)


def plummer(count, radius, rng):
    """Places in degrees; half of them lie within the radius."""
    return radius * rng.normal(size=(2, count)) / np.sqrt(rng.chisquare(2, count))


def selection_of(places, is_field=False, **changes):
    stars = cluster_of(1 + 0 * places[0], 0.1, ra=places[0] % 360, dec=places[1])._measurements
    is_field = np.broadcast_to(is_field, stars.n_stars)
    return Selection.of(replace(stars, **changes), is_field, np.ones(stars.n_stars))


def holds(draws, truth):
    return np.quantile(draws, 0.005) < truth < np.quantile(draws, 0.995)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(0.1, 3), st.floats(1.5, 5), st.floats(1, 30))
def test_a_profile_is_summed_as_scipy_does(core, index, edge):
    point = np.zeros((1, process.SLOPE))
    point[0, [process.LOG_INDEX, process.LOG_EDGE]] = np.log([index, edge])

    def ring(r):
        return 2 * np.pi * r * (1 + (r / core) ** 2) ** (-index / 2) * np.exp(-((r / edge) ** 2))

    found = process.within(point, np.array([[core]]))[0, 0]
    assert found[-1] == pytest.approx(integrate.quad(ring, 0, 3 * edge, points=[core])[0], rel=2e-3)
    assert found[30] == pytest.approx(
        integrate.quad(ring, 0, edge * process.RADII[30])[0], rel=0.025
    )


@pytest.mark.parametrize("cut", [0.5, 1, 4])
def test_the_cells_of_a_cone_hold_its_area_and_plummers_share(cut):
    places = plummer(3000, 0.1, np.random.default_rng(1))
    places = places[:, np.hypot(*places) < 0.1 * cut]
    counts = Counts.of(selection_of(places, cone=(0, 0, 0.1 * cut)), np.ones(places.shape[1]))
    unit = np.degrees(counts.size) / 0.1
    assert counts.area.sum() * unit**2 == pytest.approx(np.pi * cut**2, rel=2e-3)
    assert counts.in_cell.sum() == places.shape[1]
    x, y = counts.frame[:2] @ unit_vectors(0, 0) / counts.size
    square = unit**2 * np.array([1, 1, 0, -2 * x, -2 * y, x * x + y * y]) @ counts.moments
    share = unit**2 * counts.area @ (1 + square) ** -2 / np.pi
    assert share == pytest.approx(cut**2 / (1 + cut**2), rel=0.01)


def test_the_tide_near_the_sun_is_the_published_one():
    assert 0.35 < tidal_mass(np.zeros(3)) < 0.38


@pytest.mark.parametrize(("in_field", "in_members"), [(0.1, 0.1), (0.4, 0.4), (0.1, 1)])
def test_a_thin_side_keeps_the_radius_whether_or_not_it_thins_the_members(in_field, in_members):
    """The last is a cluster in front of a dark cloud."""
    rng = np.random.default_rng(1)
    places = np.hstack([plummer(1500, 0.15, rng), rng.uniform(-0.6, 0.6, (2, 10_000))])
    is_field = np.arange(11_500) >= 1500
    chance = np.where(places[1] > 0.08, np.where(is_field, in_field, in_members), 1)
    kept = (rng.random(11_500) < chance) & (np.abs(places) < 0.6).all(axis=0)
    places, is_field = places[:, kept], is_field[kept]
    census = Census.of(selection_of(places, is_field), 1.0 * ~is_field, DISTANCE, 1)
    assert holds(np.degrees(census.radius), 0.15)
    assert np.median(census.completeness[places[1] > 0.2]) == pytest.approx(in_members, rel=0.3)
    assert np.median(census.completeness[places[1] < 0]) > 0.9


def test_a_crowded_core_keeps_the_radius():
    """A star is lost if a brighter one lies within 2.4 arcsec."""
    rng = np.random.default_rng(1)
    places, g_mag = plummer(6000, 1 / 60, rng), np.sort(19 - rng.exponential(1.4, 6000))
    near = stats.rankdata(g_mag)[:, None] > np.arange(1, 6001)
    near &= np.hypot(*(places[:, None] - places[..., None]).astype(np.float32)) < 2.4 / 3600
    kept = ~near.any(axis=1)
    assert np.median(np.hypot(*places[:, kept])) > 1.5 / 60
    selection = selection_of(places[:, kept], g_mag=g_mag[kept])
    census = Census.of(selection, np.ones(kept.sum()), 8 * DISTANCE, 1)
    assert np.degrees(np.median(census.radius)) == pytest.approx(1 / 60, rel=0.12)
    assert np.sum(1 / census.completeness) == pytest.approx(6000, rel=0.2)


@pytest.mark.parametrize("hole", [0, 0.06])
def test_a_hole_in_a_member_list_gets_a_caution(hole):
    places = plummer(1000, 0.1, np.random.default_rng(4))
    ra, dec = places[:, np.hypot(*places) > hole]
    parallax = np.random.default_rng(5).normal(1, 0.1, len(ra))
    fit = cluster_of(parallax, 0.1, ra=ra % 360, dec=dec).fit("gaussian", **QUIET)
    assert ("The list has gaps or clumps" in str(fit)) == bool(hole)


def test_a_blend_of_two_clusters_has_no_size_or_mass():
    pair = [priors.Plummer3D(200, 2), priors.Plummer3D(360, 2)]
    options = {"isochrones": "parsec", "log_age": 8, "magnitude_limit": 17, "seed": 1}
    centres = SkyCoord([100, 104], [20, 20], unit="deg")
    stars = simulate_cluster(pair, [80, 80], center=list(centres), **options)
    fit = ClusterDistance(stars).fit("gaussian", isochrones="parsec", **QUIET)
    assert str(fit).startswith("No one distance")
    assert "Msun" not in str(fit)
    assert fit.structure()["half_number_radius"].mask.all()


def test_the_completeness_has_the_chance_of_passing_a_cut_and_a_subsample():
    rng = np.random.default_rng(1)
    ra, dec = plummer(1000, 0.01, rng)
    cut = {"parallax_range": (1.9, 2.2), "ra": ra % 360, "dec": dec}
    cluster = cluster_of(rng.normal(2, 0.1, 1000), 0.1, **cut)
    fit = cluster.subsample(cluster.n_stars // 2, seed=1).fit(priors.Gaussian(500, 0.1), **QUIET)
    expected = np.ptp(stats.norm.cdf([-1, 2])) / 2
    np.testing.assert_allclose(fit.stars()["completeness"], expected, rtol=0.01)


def test_a_cut_in_ruwe_lowers_the_completeness_and_a_whole_list_has_none():
    rng = np.random.default_rng(1)
    stars = simulate_cluster(priors.Gaussian(250, 1), 600, magnitude_limit=14, seed=1)
    # A fifth of them exceed 1.4, as in real clusters at this distance.
    stars["ruwe"] = 1 + 0.4 * (rng.random(600) / 0.2) ** (-1 / 0.75)
    for listed in (stars, stars[stars["ruwe"] < 1.4]):
        found = ClusterDistance(listed).fit("gaussian", **QUIET).stars()["completeness"]
        assert np.median(found) == pytest.approx(len(listed) / 600, abs=0.035)


def fitted(stars, **options):
    return ClusterDistance(stars, **options).fit(isochrones="parsec", draws=300, **QUIET)


@pytest.fixture(scope="module")
def tidal():
    drawn = TidalCluster.drawn("off-centre half", np.random.default_rng(3))
    return drawn, fitted(drawn.stars, **drawn.options)


def assert_covered(drawn, fit):
    table = fit.structure(0.99)
    for name, truth in drawn.truth.items():
        lower, upper = np.asarray(table[name])[4:]
        assert lower < truth < upper, name


def test_half_of_a_tidal_cluster_gives_its_radii_mass_slope_and_segregation(tidal):
    assert_covered(*tidal)
    row = tidal[1].to_table()[0]
    assert row["total_mass"] > 1.5 * row["observed_mass"]
    assert row["total_mass_error"] < 0.4 * row["total_mass"]
    assert "within the Jacobi radius" in str(tidal[1])


@pytest.mark.slow
def test_every_selection_is_allowed_for():
    """So many 99% intervals will miss a few truths; but not many, and none by far."""
    missed = []
    for seed, selection in enumerate(SELECTIONS):
        drawn = TidalCluster.drawn(selection, np.random.default_rng(seed))
        fit = fitted(drawn.stars, **drawn.options)
        for name, truth in drawn.truth.items():
            _, median, _, _, lower, upper = np.asarray(fit.structure(0.99)[name])
            assert 1.5 * (lower - median) < truth - median < 1.5 * (upper - median), (
                selection,
                name,
            )
            missed.append(not lower < truth < upper)
    assert stats.binom.sf(sum(missed) - 1, len(missed), 0.01) > 0.01


def test_the_dynamics_follow_their_formulae(tidal):
    view = tidal[1]._view
    masses, row = view.census.masses, tidal[1].to_table()[0]
    mass, count = row["total_mass"], np.median(masses.n_stars)
    radius = np.median(masses.half_mass_radius) * row["distance"]
    relaxation = 0.138 * count / np.log(0.11 * count) * np.sqrt((1.305 * radius) ** 3 / (G * mass))
    assert u.isclose(row["relaxation_time"], relaxation, rtol=0.05)
    assert u.isclose(row["virial_mass"], 10.2 * row["dispersion"] ** 2 * radius / G, rtol=0.05)
    assert 0.3 < mass.value / count < 1.2


def test_a_saved_fit_has_the_same_census(tidal, tmp_path):
    tidal[1].write(tmp_path / "fit.nc")
    assert str(Fit.read(tmp_path / "fit.nc")) == str(tidal[1])


def test_the_figure_of_the_mass_function_has_the_true_slope(tidal):
    ax = plots.mass_function(tidal[1], ax=Figure().add_subplot())
    listed, completed = (np.array(each.lines[0].get_data()) for each in ax.containers)
    assert (completed[1] > 1.3 * listed[1]).all()
    slope = -np.polyfit(*np.log(completed[:, completed[0] > 0.5]), 1)[0]
    assert slope == pytest.approx(tidal[0].truth["mass_slope"], abs=0.4)


def test_the_figure_of_the_profile_counts_rightly_at_a_boxs_edge():
    rng = np.random.default_rng(1)
    ra, dec = rng.uniform(-0.1, 0.1, (2, 4000))
    fit = cluster_of(rng.normal(2, 0.05, 4000), 0.05, ra=60 + ra, dec=dec).fit("gaussian", **QUIET)
    points = plots.radial_profile(fit, ax=Figure().add_subplot()).containers[0].lines[0]
    density = 4000 / (np.radians(0.2) * fit.distance.pc) ** 2
    np.testing.assert_allclose(points.get_ydata()[-3:], density, rtol=0.2)


def aged(radius, count, dispersion):
    motion = velocities.Isotropic([5, 20, -10], dispersion)
    center = SkyCoord(60, 20, unit="deg")
    options = {"isochrones": "parsec", "log_age": 8, "velocity": motion, "center": center}
    return fitted(simulate_cluster(priors.Plummer3D(400, radius), count, seed=1, **options))


def test_a_loose_association_has_no_jacobi_radius_and_keeps_its_own_size():
    fit = aged(15, 150, 0.5)
    row = fit.to_table()[0]
    assert all(row[name].mask for name in ("jacobi_radius", "relaxation_time", "virial_mass"))
    assert abs(row["half_number_radius"] - 15 * u.pc) < 2.5 * row["half_number_radius_error"]
    assert u.isclose(row["total_mass"], row["observed_mass"], rtol=0.3)
    assert "does not bind" in str(fit)


def test_a_virial_mass_far_above_the_counted_one_is_doubted(tidal):
    assert "virial mass is" in str(aged(2, 200, 2.0))
    assert "virial mass is" not in str(tidal[1])


def test_a_raw_field_that_is_cut_in_motion_has_a_completeness_for_every_star():
    options = {"velocity": velocities.Isotropic([5, -10, 8], 0.5), "magnitude_limit": 17}
    field = priors.Field(fraction=0.7)
    stars = simulate_cluster(priors.Plummer3D(800, 2), 700, field=field, seed=1, **options)
    middle = np.median(stars["pmra"][stars["true_member"]].value)
    fit = ClusterDistance(stars, pmra_range=(middle - 0.1, None)).fit(**QUIET)
    assert len(fit._posterior.fitted_index) < fit.n_stars
    # The cut lies 0.76 dispersions below the mean.
    assert np.median(fit.stars()["completeness"]) == pytest.approx(stats.norm.cdf(0.76), abs=0.06)


def test_the_depth_of_a_far_cluster_is_not_that_of_its_small_cone():
    centre = SkyCoord(100, 20, unit="deg")
    stars = simulate_cluster(priors.Plummer3D(2500, 4), 1500, center=centre, seed=1)
    fit = ClusterDistance(stars, cone=(centre, 2 * u.arcmin)).fit("robust", **QUIET)
    # Along one axis a Plummer sphere is Student's t with four degrees of freedom.
    depth = 4 * stats.t.ppf(0.8413, 4) / 2
    assert np.quantile(fit.samples["scale"].value, 0.95) < 4
    assert fit.to_table()["depth_upper_limit"][0].value > depth


def test_a_small_cone_of_a_real_cluster_gives_only_limits_that_hold(shared):
    stars = Table.read(shared / "fields" / "box_M36.parquet")
    whole, cone = (
        fitted(each).to_table()[0] for each in (stars, cut_box(stars, "quarter-width cone"))
    )
    assert 900 < whole["total_mass"].value < 1700
    for name in ("total_mass", "half_number_radius"):
        assert cone[name].mask
        assert whole[name] / 10 < cone[f"{name}_lower_limit"] < whole[name]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "radius"), [("M2", 0.9), ("NGC362", 0.86)])
def test_a_crowded_globular_has_its_published_radius(shared, name, radius):
    row = fitted(shared / "fields" / f"box_{name}.parquet").to_table()[0]
    assert row["half_number_angle"].value == pytest.approx(radius, rel=0.3)


def test_a_fit_of_format_3_gets_a_census_from_its_stars_masses():
    """Never remake this file. It had these values, and is of a Plummer sphere of 1 pc."""
    row = Fit.read(Path(__file__).parents[1] / "results/data/format_3_isochrones.nc").to_table()[0]
    assert row["observed_mass"].value == pytest.approx(102.8144)
    assert row["log_age"] == pytest.approx(8.237449)
    assert row["total_mass"].value == pytest.approx(222.9, abs=row["total_mass_error"].value)
    assert row["mass_slope"] == pytest.approx(2.3, abs=2 * row["mass_slope_error"])
