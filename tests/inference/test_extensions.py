"""Field stars, inferred errors, cuts and three dimensions, against formulas and simulations."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from hypothesis import example, given
from hypothesis import strategies as st
from model_helpers import (
    QUIET,
    assert_covers,
    cluster_of,
    gaussian_members,
    star_log_likelihood,
    uncorrected,
)
from scipy import integrate, stats

from kalkayotl import priors
from kalkayotl.exceptions import DataWarning, InputError, ModelWarning
from kalkayotl.hyperpriors import Normal
from kalkayotl.inference.posterior.stars import replicate

CLUSTER = priors.Gaussian(300, 5)
FIELD = priors.Field(fraction=0.3, location=400, width=0.5)
PARALLAX, ERROR = np.array([3.33, 3.2, 3.0, 1.0, -0.3]), np.array([0.02, 0.1, 0.1, 0.05, 0.5])
DISTANCE = np.geomspace(10, 3e4, 100_000)


def joint_densities():
    """For each star and distance, the density as a member and as a field star."""
    noise = stats.norm.pdf(PARALLAX[:, None], 1000 / DISTANCE, ERROR[:, None])
    return noise * stats.norm.pdf(DISTANCE, 300, 5), noise * stats.lognorm.pdf(
        DISTANCE, 0.5, scale=400
    )


@pytest.mark.parametrize("listed", [None, [0.9, 1.0, np.nan, 0.5, 0.0]])
def test_field_likelihood_membership_and_draws(listed):
    table = QTable(
        {"ra": 60 + PARALLAX, "dec": ERROR, "parallax": PARALLAX, "parallax_error": ERROR}
    )
    if listed:
        table["membership"] = listed
    prior = np.nan_to_num(listed, nan=0.7) if listed else np.full(5, 0.7)
    cluster, field = (
        uncorrected(table, covariance=None),
        FIELD.with_parameters(use_membership=bool(listed)),
    )
    member, stranger = joint_densities()
    mixture = prior[:, None] * member + (1 - prior[:, None]) * stranger
    total = integrate.trapezoid(mixture, DISTANCE)
    assert star_log_likelihood(cluster, CLUSTER, field) == pytest.approx(
        np.log(total).sum(), abs=1e-4
    )

    fit = cluster.fit(CLUSTER, field=field, **QUIET)
    expected = prior * integrate.trapezoid(member, DISTANCE) / total
    np.testing.assert_allclose(fit.stars()["membership"], expected, atol=1e-4)
    for draws, density, mass in zip(fit.star_samples.pc, mixture, total, strict=True):
        cumulative = integrate.cumulative_trapezoid(density, DISTANCE, initial=0) / mass
        assert stats.kstest(np.interp(draws, DISTANCE, cumulative), "uniform").pvalue > 0.001


@example(width=0.2, error=0.25, signal=1.0)
@example(width=0.7, error=0.1, signal=-2.0)
@given(width=st.floats(0.2, 2.5), error=st.floats(0.03, 10), signal=st.floats(-3, 3))
def test_the_fields_integral_matches_dense_quadrature(width, error, signal):
    """Stars with like errors, which share their nodes, all through the field."""
    errors = error * np.linspace(1, 2, 9)
    parallax = 2.5 * np.exp(width * np.linspace(-3, 1, 9)) + signal * errors
    table = QTable({"ra": errors, "dec": errors, "parallax": parallax * u.mas})
    table["parallax_error"] = errors * u.mas
    table["membership"] = 0.0
    x = np.linspace(-9, 9, 200_001)
    noise = stats.norm.pdf(parallax[:, None], 2.5 * np.exp(width * x), errors[:, None])
    expected = np.log(integrate.trapezoid(noise * stats.norm.pdf(x), x)).sum()
    field = FIELD.with_parameters(width=width, use_membership=True)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        cluster = uncorrected(table, covariance=None)
    assert star_log_likelihood(cluster, CLUSTER, field) == pytest.approx(expected, abs=3e-4)


def test_field_stars_take_the_correlated_error_as_independent_noise():
    field = FIELD.with_parameters(use_membership=True)
    table = QTable({"ra": 60 + ERROR, "dec": ERROR, "parallax": PARALLAX, "parallax_error": ERROR})
    table["membership"] = 0.0
    evidence = uncorrected(table, "vasiliev2019").evidence(CLUSTER, field=field, **QUIET)
    error = np.hypot(ERROR, np.sqrt(2100.6e-6))
    noise = stats.norm.pdf(PARALLAX[:, None], 1000 / DISTANCE, error[:, None])
    each = integrate.trapezoid(noise * stats.lognorm.pdf(DISTANCE, 0.5, scale=400), DISTANCE)
    assert evidence.log_evidence == pytest.approx(np.log(each).sum(), abs=1e-3)


def test_a_field_that_is_not_log_normal_leaves_the_distance_alone():
    rng = np.random.default_rng(1)
    parallax = np.concatenate([np.full(150, 0.4), rng.uniform(0.1, 0.9, 300)])
    ra, dec = rng.normal([[60], [20]], 0.1, (2, 450))
    cluster = cluster_of(rng.normal(parallax, 0.015), 0.015, ra, dec, covariance="vasiliev2021")
    fit = cluster.fit(priors.Gaussian(Normal(2500, 400)), field=True, **QUIET)
    draws = 1000 / fit.samples["location"].pc
    # No offset was added, and only its prior, of about 0.01 mas, can limit it.
    assert draws.mean() == pytest.approx(0.4, abs=0.005)
    assert draws.std() == pytest.approx(0.01, rel=0.15)


def test_under_a_cut_each_population_is_normalised_on_its_own():
    parallax = np.linspace(3.2, 3.5, 41)
    densities = [
        np.exp(
            star_log_likelihood(
                cluster_of(value, 0.08, parallax_range=(3.2, 3.5) * u.mas), CLUSTER, FIELD
            )
        )
        for value in parallax
    ]
    assert integrate.simpson(densities, x=parallax) == pytest.approx(1, abs=1e-4)


def test_replicated_parallaxes_respect_the_cut_and_the_populations():
    cluster = cluster_of(np.linspace(3.1, 3.5, 40), 0.02, parallax_range=(2.5, 4.0) * u.mas)
    fit = cluster.fit(CLUSTER, field=FIELD, **QUIET)
    replicated = replicate(fit._posterior.stars, np.arange(100), 1)
    assert 2.5 < replicated.min() < replicated.max() < 4.0
    field = stats.lognorm(0.5, scale=2.5)
    expected = 0.3 * (field.cdf(3.0) - field.cdf(2.5)) / (field.cdf(4.0) - field.cdf(2.5))
    assert np.mean(replicated < 3.0) == pytest.approx(expected, abs=0.02)


def test_a_list_without_a_cluster_says_so():
    rng = np.random.default_rng(1)
    cluster = cluster_of(rng.lognormal(0, 0.4, 60), 0.01)
    with pytest.warns(ModelWarning, match="found no cluster"):
        cluster.fit(priors.Gaussian(Normal(100, 5)), field=True, **QUIET)


def test_a_list_that_is_mostly_field_asks_for_a_location():
    rng = np.random.default_rng(1)
    parallax = np.concatenate([rng.normal(2, 0.02, 40), rng.lognormal(np.log(2), 0.5, 80)])
    cluster = cluster_of(parallax, 0.01)
    with pytest.warns(ModelWarning, match="Most of the list is field"):
        cluster.fit(field=True, **QUIET)
    assert_covers(
        cluster.fit(priors.Gaussian(Normal(480, 40)), field=True, **QUIET).samples["location"], 500
    )


def test_understated_errors_are_inferred():
    members = gaussian_members(300, depth=3, errors=(0.02, 0.4))
    members["parallax_error"] /= 1.5
    fit = uncorrected(members, covariance=None, error_scale="infer").fit(**QUIET)
    assert_covers(fit.samples["error_scale"], 1.5)
    assert fit.samples["error_scale"].std() < 0.12
    assert_covers(fit.samples["scale"], 3)


def test_a_declared_cut_removes_its_bias():
    members = gaussian_members(300, depth=10, errors=(0.02, 0.05))
    members = members[members["parallax"] > 3.3 * u.mas]
    biased = uncorrected(members, covariance=None).fit(**QUIET)
    assert biased.samples["location"].max() < 298 * u.pc
    fit = uncorrected(members, covariance=None, parallax_range=(3.3 * u.mas, None)).fit(**QUIET)
    assert_covers(fit.samples["location"], 300)
    assert_covers(fit.samples["scale"], 10)


def body(distance, axes, n_stars, error, dec=0.0):
    """Stars of a tilted Gaussian body at RA 0, and the direction of its first axis."""
    rng = np.random.default_rng(3)
    rotation = stats.special_ortho_group.rvs(3, random_state=rng)
    center = SkyCoord(0 * u.deg, dec * u.deg, distance * u.pc)
    points = center.cartesian.xyz.value + rng.normal(0, axes, (n_stars, 3)) @ rotation
    stars = SkyCoord(*points.T, unit="pc", representation_type="cartesian").spherical
    table = QTable(
        {"ra": stars.lon, "dec": stars.lat, "parallax_error": rng.uniform(1, 2, n_stars) * error}
    )
    table["parallax"] = rng.normal(1000 / stars.distance.value, table["parallax_error"])
    return table, center, rotation[0]


def test_a_near_sphere_has_no_projection_bias():
    members, center, _ = body(40, 8, 800, 0.03, dec=85)
    cluster = uncorrected(members, covariance=None)
    with pytest.warns(ModelWarning, match="projection puts about 1.[4-8] pc beyond"):
        location = cluster.fit("gaussian", **QUIET).samples["location"].value
    assert location.mean() == pytest.approx(np.mean(1000 / members["parallax"]), abs=0.05)
    assert location.mean() - 3 * location.std() > 40.2
    fit = cluster.fit("gaussian3d", **QUIET)
    assert_covers(fit.samples["location"], 40)
    assert_covers(fit.samples["scale"], 8)
    assert fit.center.separation(center) < 1.5 * u.deg


def test_a_group_round_the_sun_has_its_centre_nearer_than_its_stars():
    members = body(10, 20, 100, 0.1)[0]
    fit = uncorrected(members, covariance=None).fit("gaussian3d", **QUIET)
    # The parallaxes are all but exact, so the stars' centroid is the estimate.
    stars = SkyCoord(members["ra"], members["dec"], 1000 * u.pc / members["parallax"].value)
    centroid = np.linalg.norm(stars.cartesian.xyz.value.mean(axis=1))
    assert fit.distance.pc == pytest.approx(centroid, abs=1)
    assert_covers(fit.samples["scale"], 20)


def test_a_size_at_5_kpc():
    fit = uncorrected(body(5000, 10, 500, 0.05)[0], covariance=None).fit("gaussian3d", **QUIET)
    assert np.median(fit.samples["scale"].value) == pytest.approx(10, rel=0.1)
    assert fit.samples["center_ra"].std() < 0.1 * u.deg


def test_an_ellipsoids_axes_are_recovered():
    members, _, major = body(100, [9, 4, 2], 400, 0.02)
    samples = uncorrected(members, covariance=None).fit("ellipsoid", **QUIET).samples
    assert_covers(samples["axes"], [9, 4, 2])
    found = SkyCoord(np.median(samples["major_axis_ra"]), np.median(samples["major_axis_dec"]))
    assert abs(found.cartesian.xyz.value @ major) > np.cos(np.radians(5))


@pytest.mark.parametrize("name", ["gaussian3d", "plummer3d", "king3d", "ellipsoid"])
def test_the_cone_holds_the_share_that_draws_put_in_it(name):
    center, axis = SkyCoord(60, 0, unit="deg"), SkyCoord(60.8, 0.5, unit="deg")
    prior = {
        "gaussian3d": priors.Gaussian3D(300, 8),
        "plummer3d": priors.Plummer3D(300, 8),
        "king3d": priors.King3D(300, 4, tidal_radius=9),
        "ellipsoid": priors.Ellipsoid(300, 8, axis_ratios=(1, 1.5, 3)),
    }[name].with_parameters(center=center)
    east, north, outward = prior.sample_offsets(400_000, seed=1).value.T
    lon, lat = np.arctan2(east, 300 + outward), np.arctan2(north, np.hypot(east, 300 + outward))
    share = np.mean(SkyCoord(lon + np.radians(60), lat, unit="rad").separation(axis) < 2 * u.deg)
    stars = {
        "parallax": [3.3, 3.35, 3.4],
        "error": 0.05,
        "ra": [60, 60.7, 59.5],
        "dec": [0.6, 0, -0.4],
    }
    gain = star_log_likelihood(cluster_of(**stars, cone=(axis, 2 * u.deg)), prior)
    gain -= star_log_likelihood(cluster_of(**stars), prior)
    assert np.exp(-gain / 3) == pytest.approx(share, rel=0.005)


def test_three_dimensions_need_a_spread_on_the_sky():
    with pytest.raises(InputError, match="three stars at different positions"):
        cluster_of([3.3, 3.4, 3.5], 0.1).fit("gaussian3d")
