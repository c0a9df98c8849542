"""What the default prior chooses and says, and what a named one warns of."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable, vstack
from model_helpers import QUIET, assert_covers, cluster_of, gaussian_members, uncorrected
from scipy import integrate, optimize, stats

from kalkayotl import ClusterDistance, priors, simulate_cluster
from kalkayotl.exceptions import InputError, ModelWarning
from kalkayotl.inference.choice.automatic import likeliest_scatter
from kalkayotl.inference.choice.request import Request


def sphere(distance, radius, n_stars, seed=1):
    """A Gaussian ball with precise parallaxes."""
    rng = np.random.default_rng(seed)
    points = rng.normal([distance, 0, 0], radius, (n_stars, 3))
    stars = SkyCoord(*points.T, unit="pc", representation_type="cartesian").spherical
    table = QTable({"ra": stars.lon, "dec": stars.lat, "parallax_error": np.full(n_stars, 0.03)})
    table["parallax"] = rng.normal(1000 / stars.distance.value, 0.03)
    return table


def with_outliers():
    members = gaussian_members()
    members["parallax"][:3] = [0.5, 1.2, 8.0] * u.mas
    return members


def too_deep():
    members = gaussian_members(depth=2, errors=(0.02, 0.1))
    members["parallax_error"] /= 2
    return members


def with_tails():
    members = gaussian_members(200, errors=(0.1, 0.2))
    members["parallax"][:24] += np.tile([3.8, -3.8], 12) * members["parallax_error"][:24]
    members["ra"] = 60 * u.deg + 1.6 * (members["ra"] - 60 * u.deg)
    members["dec"] *= 1.6
    return members


def far_apart():
    first, second = gaussian_members(60), gaussian_members(40, 340, seed=1)
    second["ra"] += 106 * u.deg
    return vstack([first, second])


@pytest.mark.parametrize(
    ("make", "family", "reason"),
    [
        (gaussian_members, "gaussian", "passes its checks"),
        (lambda: gaussian_members(5), "gaussian", "so few stars"),
        (with_outliers, "robust", "3 of the 60 parallaxes are outliers"),
        (too_deep, "robust", "times deeper than it is wide"),
        (with_tails, "robust", "clearly better than a Gaussian"),
        (lambda: sphere(45, 5, 200), "robust", "projection would add 1."),
        (far_apart, "robust", "several groups"),
        (lambda: sphere(14, 18, 60), "ellipsoid", "surround the Sun"),
    ],
)
def test_the_choice_and_its_reason(make, family, reason):
    choice = uncorrected(make())._chooser.choose("auto", Request())
    assert choice.problem.prior.name == family
    assert reason in choice.reason


def compact_in_dr2(scatter, n_stars=230):
    """The correlated error differs between its stars by more than their own errors."""
    members = simulate_cluster(
        priors.Gaussian3D(1100, 3), n_stars, release="dr2", parallax_error=0.03 * u.mas, seed=1
    )
    members["parallax"] += np.random.default_rng(1).normal(0, scatter, n_stars) * u.mas
    return ClusterDistance(members)


@pytest.mark.parametrize("scatter", [0, 0.025])
def test_correlated_errors_neither_hide_an_excess_depth_nor_pass_for_one(scatter):
    choice = compact_in_dr2(scatter)._chooser.choose("auto", Request())
    assert ("times deeper than it is wide" in choice.reason) == (scatter > 0)


def test_the_likeliest_scatter_is_that_of_the_dense_normal():
    cluster = compact_in_dr2(0.05, 30)
    look = cluster._chooser.choose("gaussian", Request()).problem.groups[0].look
    parallax, matrix = look.measurements.corrected_parallax, cluster.covariance_matrix().value

    def height(scatter):
        normal = stats.multivariate_normal(parallax, matrix + scatter**2 * np.eye(30))
        means = np.linspace(0.4, 1.4, 501)
        return np.log(integrate.simpson(normal.pdf(np.outer(means, np.ones(30))), x=means))

    best = optimize.minimize_scalar(lambda each: -height(each), bounds=(0.004, 0.2))
    scatter, gain = likeliest_scatter(look, 0.004, 1.0)
    assert scatter == pytest.approx(best.x, rel=0.02)
    assert gain == pytest.approx(-best.fun - height(0.004), abs=0.01)


def test_a_clean_list_gets_the_papers_gaussian_and_its_columns():
    cluster = uncorrected(gaussian_members())
    chosen, named = cluster.fit(**QUIET), cluster.fit("gaussian", **QUIET)
    assert chosen.settings["prior"] == "gaussian"
    assert chosen.stars().colnames == named.stars().colnames
    np.testing.assert_array_equal(chosen.star_samples, named.star_samples)
    assert "gaussian prior, chosen because the list passes" in chosen.details()
    assert "chosen because" not in str(named)


def test_outliers_mislead_a_named_gaussian_but_not_the_default():
    cluster = uncorrected(with_outliers())
    with pytest.warns(ModelWarning, match=r"Outliers .*\(3 of 60; rows 0, 1, 2\).*robust"):
        named = cluster.fit("gaussian", **QUIET)
    fit = cluster.fit(**QUIET)
    assert named.depth > 50 * u.pc
    assert u.isclose(fit.depth, 6 * u.pc, rtol=0.3)
    assert_covers(fit.samples["location"], 300)
    assert list(np.flatnonzero(fit.stars()["membership"] < 0.5)) == [0, 1, 2]


@pytest.mark.parametrize("option", [{"field": True}, {"field": False}, {"space": "parallax"}])
@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.KalkayotlWarning")
def test_an_option_of_the_model_means_the_gaussian(option):
    cluster = uncorrected(too_deep())
    settings = cluster.fit(draws=20, **option, **QUIET).settings
    assert (settings["prior"], settings["choice"]) == ("gaussian", None)
    with pytest.raises(InputError, match="`hint` guides"):
        cluster.fit(hint=300 * u.pc, **option)


@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.KalkayotlWarning")
def test_an_options_default_value_leaves_the_choice_on():
    cluster = uncorrected(too_deep())
    fit = cluster.fit(space="distance", parametrization="marginal", draws=20, **QUIET)
    assert fit.settings["prior"] == "robust"
    assert (
        cluster._chooser.choose("auto", Request(parametrization="central")).problem.prior.name
        == "gaussian"
    )


def test_the_evidence_and_the_ranking_know_the_chosen_model():
    cluster = uncorrected(with_outliers())
    chosen, named = (cluster.evidence(prior, **QUIET) for prior in ("auto", "robust"))
    assert chosen.log_evidence == named.log_evidence
    ranking = cluster.compare(["gaussian", "auto"], **QUIET)
    assert list(ranking["prior"]) == ["robust", "gaussian"]


def test_the_default_has_no_projection_bias():
    members = sphere(45, 5, 400)
    centroid = np.mean(np.cos(members["ra"]) * np.cos(members["dec"]) * 1000 / members["parallax"])
    cluster = uncorrected(members, None)
    with pytest.warns(ModelWarning, match=r"projection puts about 0\.[56]\d? pc beyond"):
        assert cluster.fit("gaussian", **QUIET).distance.pc > centroid + 0.4
    assert cluster.fit(**QUIET).distance.pc == pytest.approx(centroid.value, abs=0.3)


@pytest.mark.parametrize("prior", ["auto", "gaussian"])
def test_two_clusters_far_apart_on_the_sky_are_noticed(prior):
    with pytest.warns(ModelWarning, match=r"several groups.*60 stars near RA 60.*40 .* RA 16[56]"):
        fit = uncorrected(far_apart()).fit(prior, **QUIET)
    assert "several groups" in str(fit)
    if prior == "auto":
        assert_covers(fit.samples["location"], 300)


def test_a_group_round_the_sun_gets_its_centre_and_no_warning():
    members = sphere(14, 18, 60)
    stars = SkyCoord(members["ra"], members["dec"], 1000 * u.pc / members["parallax"])
    centroid = np.linalg.norm(stars.cartesian.xyz.value.mean(axis=1))
    assert uncorrected(members).fit(**QUIET).distance.pc == pytest.approx(centroid, abs=1)


def test_a_depth_that_parallaxes_cannot_resolve_is_said_to_be_the_skys():
    far, near = (
        uncorrected(gaussian_members(60, distance), None).fit("robust", **QUIET)
        for distance in (3000, 100)
    )
    assert (far.settings["depth_is_from_sky"], near.settings["depth_is_from_sky"]) == (True, False)
    assert "on the sky" in str(far)
    assert u.isclose(far.depth, 6 * u.pc, rtol=0.5)


def test_a_mixtures_printout_leads_with_its_components():
    parallax = np.random.default_rng(1).normal([4, 4, 4, 2.5] * 10, 0.02)
    prior = priors.GaussianMixture(2, [250, 400], 1)
    headline = str(cluster_of(parallax, 0.02).fit(prior, **QUIET)).splitlines()[0]
    assert headline == "Groups at 250 pc (fixed) (70%) and 400 pc (fixed) (30%) from 40 stars"


def test_one_star_at_10_mas_converges():
    fit = cluster_of(10.0, 0.02, covariance="vasiliev2021").fit(**QUIET)
    assert fit.converged
    assert fit.stars()["distance"].pc == pytest.approx([100], abs=0.1)
