"""Synthetic clusters against SciPy's distributions and Astropy's geometry."""

import tracemalloc

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from kalkayotl import simulate_cluster
from kalkayotl.exceptions import InputError
from kalkayotl.gaia.covariance import PUBLISHED
from kalkayotl.hyperpriors import Beta, Normal
from kalkayotl.members import prepare_measurements
from kalkayotl.priors import (
    EDSD,
    EFF,
    Ellipsoid,
    Field,
    Gaussian,
    Gaussian3D,
    GaussianMixture,
    Uniform,
)

CLUSTER = Gaussian(500 * u.pc, 10 * u.pc)
# Here outward, east and north are the x, y and z of ICRS.
ORIGIN = SkyCoord(0 * u.deg, 0 * u.deg)
LAWS = [
    (Gaussian(100, 10), stats.norm(100, 10)),
    (Uniform(0.1 * u.kpc, 10 * u.pc), stats.uniform(90, 20)),
    (EFF(100, 10, gamma=3), stats.t(5, 100, 10 / np.sqrt(5))),
]


def independent(prior=CLUSTER, n_stars=4000, **options):
    return simulate_cluster(prior, n_stars, **{"covariance": None, "seed": 1} | options)


def coordinates(table):
    return SkyCoord(table["ra"], table["dec"], table["true_distance"])


def follows(values, cdf):
    return stats.kstest(np.asarray(values), cdf).pvalue > 0.001


@pytest.mark.parametrize(("prior", "law"), [*LAWS, (EDSD(), stats.gamma(3, scale=1350))])
def test_line_of_sight_distances_follow_the_family_wherever_the_star_is(prior, law):
    table = independent(prior, center=ORIGIN)
    assert follows(table["true_distance"], law.cdf)
    off_axis = coordinates(table).separation(ORIGIN).deg
    assert stats.spearmanr(off_axis, table["true_distance"].value).pvalue > 0.001


@pytest.mark.parametrize(("prior", "law"), LAWS)
def test_a_spherical_cluster_projects_to_the_family_on_any_axis(prior, law):
    positions = coordinates(independent(prior, center=ORIGIN, geometry="spherical")).cartesian
    offsets = positions.xyz.value.T - [100, 0, 0]
    for axis in (*np.eye(3), np.ones(3) / np.sqrt(3)):
        assert follows(100 + offsets @ axis, law.cdf)


def test_a_spherical_mixture_has_round_components():
    prior = GaussianMixture(2, [100, 200], [2, 6], [0.25, 0.75])
    x, y, _ = coordinates(independent(prior, center=ORIGIN, geometry="spherical")).cartesian.xyz
    near = x < 150 * u.pc
    assert near.mean() == pytest.approx(0.25, abs=0.025)
    assert follows(y[near], stats.norm(0, 2).cdf)
    assert follows(y[~near], stats.norm(0, 6).cdf)


def test_a_near_cluster_shows_the_projection_bias():
    table = independent(Gaussian3D(40, 8), 40_000)
    assert table["true_distance"].value.mean() == pytest.approx(40 + 8**2 / 40, abs=0.15)


def test_an_ellipsoid_has_its_axes_towards_east_north_and_outward():
    table = independent(Ellipsoid(300, 4, center=ORIGIN, axis_ratios=(1, 0.5, 0.25)))
    np.testing.assert_allclose(coordinates(table).cartesian.xyz.value.std(1), [2, 8, 4], rtol=0.05)


@settings(max_examples=10)
@given(st.floats(0, 360), st.floats(-90, 90))
@example(0, 90)
@example(359.99, -89.9)
def test_a_cluster_is_as_wide_as_it_is_deep_anywhere_on_the_sky(ra, dec):
    center = SkyCoord(ra * u.deg, dec * u.deg)
    table = independent(n_stars=2000, center=center.galactic)
    angles = coordinates(table).separation(center).rad
    assert np.sqrt(np.mean(angles**2) / 2) == pytest.approx(10 / 500, rel=0.08)
    recorded = SkyCoord(table.meta["true_ra"], table.meta["true_dec"], unit="deg")
    assert recorded.separation(center) < 1 * u.mas


def test_masses_follow_chabrier_when_every_star_is_visible():
    masses = independent(Gaussian(30, 1))["true_mass"].value
    log_mass = np.linspace(np.log10(0.08), np.log10(5.4), 2000)
    # Chabrier 2005 gives each branch its own constant.
    density = np.where(
        log_mass < 0,
        0.093 * np.exp(-((log_mass - np.log10(0.2)) ** 2) / (2 * 0.55**2)),
        0.041 * 10 ** (-1.35 * log_mass),
    )
    cdf = integrate.cumulative_trapezoid(density, log_mass, initial=0)
    assert follows(np.log10(masses), lambda x: np.interp(x, log_mass, cdf / cdf[-1]))


def test_a_sun_has_the_suns_magnitude_and_no_star_passes_the_limit():
    table = independent(Gaussian(3000, 10), magnitude_limit=19)
    assert 18.9 < table["phot_g_mean_mag"].value.max() <= 19
    sun = table[np.argmin(np.abs(table["true_mass"].value - 1))]
    modulus = 5 * np.log10(sun["true_distance"].value / 10)
    assert sun["phot_g_mean_mag"].value - modulus == pytest.approx(4.65, abs=0.05)


@pytest.mark.parametrize(("release", "error"), [("dr3", 0.0295), ("dr4", 0.0221), ("dr2", 0.0475)])
def test_errors_at_fifteenth_magnitude(release, error):
    table = independent(
        Gaussian(1000, 1e-3),
        20,
        release=release,
        zero_point=0,
        main_sequence=lambda mass: np.where(mass > 1 * u.solMass, 5.0, np.nan),
    )
    assert (table["true_mass"] > 1 * u.solMass).all()
    np.testing.assert_allclose(table["parallax_error"].to_value(u.mas), error, atol=1e-4)


@pytest.mark.parametrize(
    ("release", "zero_point", "covariance"),
    [("dr2", -0.029, "vasiliev2019"), ("dr3", -0.017, "vasiliev2021")],
)
def test_the_table_is_read_as_it_was_made(release, zero_point, covariance):
    table = simulate_cluster(CLUSTER, 400, release=release, parallax_error=5 * u.uas, seed=1)
    stars = prepare_measurements(table)
    assert (stars.release, stars.covariance.name) == (release, covariance)
    np.testing.assert_array_equal(stars.zero_point, zero_point)

    positions = SkyCoord(table["ra"], table["dec"])
    total = PUBLISHED[covariance].variance(positions[:, None].separation(positions).deg)
    total += np.diag(stars.parallax_error**2)
    residuals = stars.corrected_parallax - table["true_parallax"].value
    assert follows(np.linalg.solve(np.linalg.cholesky(total), residuals), stats.norm.cdf)


@pytest.mark.parametrize(("zero_point", "offset"), [("auto", -0.017), (50 * u.uas, 0.05)])
def test_zero_point_and_understated_errors(zero_point, offset):
    table = independent(zero_point=zero_point, error_scale=1.3)
    residuals = table["parallax"] - table["true_parallax"] - offset * u.mas
    assert follows(residuals / table["parallax_error"], stats.norm(0, 1.3).cdf)


def test_field_stars_fill_the_cone():
    field = Field(fraction=0.4, location=1 * u.kpc, width=0.3)
    table = independent(field=field, cone=(ORIGIN, 10 * u.deg))
    others = table[~table["true_member"]]
    assert len(others) / len(table) == pytest.approx(0.4, abs=0.03)
    assert follows(others["true_distance"], stats.lognorm(0.3, scale=1000).cdf)
    cosines = np.cos(coordinates(others).separation(ORIGIN))
    assert follows((1 - cosines) / (1 - np.cos(10 * u.deg)), stats.uniform.cdf)


def test_cuts_truncate_and_leave_the_requested_number():
    table = independent(
        Gaussian(500, 1e-3),
        zero_point=0,
        parallax_error=0.1 * u.mas,
        parallax_range=(1.9 * u.mas, None),
        angular_size=1 * u.deg,
        cone=(ORIGIN, 1 * u.deg),
    )
    assert len(table) == 4000
    assert 0.99 < coordinates(table).separation(ORIGIN).deg.max() < 1
    assert follows(table["parallax"], stats.truncnorm(-1, np.inf, 2, 0.1).cdf)


def test_a_cut_does_not_select_the_correlated_error():
    """The common offset must keep its own law, however many stars it pushes out of the range."""
    options = {
        "covariance": lambda theta: 0.01 * u.mas**2,
        "parallax_error": 0.2,
        "zero_point": 0,
        "parallax_range": (2, None),
    }
    prior = Gaussian(500, 1e-3)
    means = [simulate_cluster(prior, 30, seed=s, **options)["parallax"].mean() for s in range(150)]
    excess = u.Quantity(means).value - 2
    offsets = stats.norm(0, 0.1).ppf(np.linspace(0.0005, 0.9995, 1000))
    expected = np.mean(
        offsets + 0.2 * stats.norm.pdf(offsets / 0.2) / stats.norm.cdf(offsets / 0.2)
    )
    assert excess.mean() == pytest.approx(expected, abs=3 * stats.sem(excess))


def test_a_seed_gives_one_table_which_survives_fits(tmp_path):
    first, again, other = (simulate_cluster("edsd", 20, seed=seed) for seed in (1, 1, 2))
    first.write(tmp_path / "cluster.fits")
    assert all(QTable.read(tmp_path / "cluster.fits") == again)
    assert all(first["parallax"] != other["parallax"])


@pytest.mark.slow
def test_a_hundred_thousand_stars_need_little_memory():
    tracemalloc.start()
    table = simulate_cluster(CLUSTER, 100_000, parallax_error=0.1 * u.uas, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    errors = (table["parallax"] - table["true_parallax"]).value
    positions = SkyCoord(table["ra"], table["dec"])
    neighbour, angle, _ = positions.match_to_catalog_sky(positions, nthneighbor=2)
    variance = PUBLISHED["vasiliev2021"].variance
    # Close pairs on either side of a patch's edge are where the approximation is worst.
    at_zero = variance(0.0)
    between_neighbours = at_zero - np.mean((errors - errors[neighbour]) ** 2) / 2
    assert between_neighbours == pytest.approx(variance(angle.deg).mean(), abs=0.01 * at_zero)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prior": "gaussian"}, "no value for location, scale"),
        ({"prior": Gaussian(Normal(500, 5), 10)}, "no value for location"),
        ({"prior": Ellipsoid(500, 10)}, "no value for axis_ratios"),
        ({"prior": Gaussian(2 * u.mas, 0.1 * u.mas)}, "must convert to pc"),
        ({"prior": Gaussian(1 * u.Mpc, 10)}, "No star is brighter"),
        ({"prior": "edsd", "geometry": "spherical"}, "no spherical form"),
        ({"prior": Gaussian3D(50, 1, center=ORIGIN), "center": ORIGIN}, "given twice"),
        ({"n_stars": 0}, "n_stars"),
        ({"n_stars": 10**9}, "1,000,000"),
        ({"center": (10, 20)}, "one SkyCoord"),
        ({"geometry": "cube"}, "geometry"),
        ({"geometry": "spherical", "angular_size": 1 * u.deg}, "line-of-sight geometry only"),
        ({"release": "dr1"}, "Unknown release"),
        ({"release": "dr4"}, "No default `covariance`"),
        ({"zero_point": 1 * u.pc}, "zero_point"),
        ({"error_scale": -1}, "error_scale"),
        ({"parallax_error": [1, 2] * u.mas}, "each of the 10 stars"),
        ({"main_sequence": lambda mass: 5.0}, "main_sequence"),
        ({"field": 0.3}, "Field"),
        ({"field": Field(fraction=Beta(1, 2))}, "not hyper-priors"),
        ({"parallax_range": (3, 2)}, "low < high"),
        ({"parallax_range": (30, 40)}, "pass the cuts"),
        ({"cone": (ORIGIN, 5)}, "positive angle"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate_cluster(**{"prior": CLUSTER, "n_stars": 10, "seed": 1} | arguments)
