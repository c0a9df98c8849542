"""Evidences against closed forms, and the comparison of families."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from model_helpers import QUIET, cluster_of, gaussian_members, star_log_likelihood, uncorrected
from scipy import integrate, special, stats

from kalkayotl import ClusterDistance, priors, simulate_cluster
from kalkayotl.exceptions import ConvergenceWarning, InputError, ModelWarning
from kalkayotl.hyperpriors import Beta, Dirichlet, Gamma, Normal
from kalkayotl.inference.evidence import estimate
from kalkayotl.inference.evidence.result import Evidence

slow = pytest.mark.slow
both_methods = pytest.mark.parametrize("method", ["importance", "nested"])


@pytest.fixture(scope="module")
def cluster():
    return uncorrected(gaussian_members(40), covariance="vasiliev2019")


def assert_matches(evidence, method, expected):
    assert (evidence.method, evidence.reliable) == (method, True)
    assert evidence.log_evidence_error < 0.15
    assert evidence.log_evidence == pytest.approx(
        expected, abs=3.5 * evidence.log_evidence_error + 0.01
    )


def gaussian_closed_form(cluster, scale, location_std):
    covariance = (
        cluster.covariance_matrix().value + scale**2 * np.eye(cluster.n_stars) + location_std**2
    )
    return stats.multivariate_normal.logpdf(cluster.members["parallax"].value - 3.3, cov=covariance)


def gaussian_with_free_scale(cluster):
    scales = np.linspace(0, 0.4, 200)
    likelihood = np.exp([gaussian_closed_form(cluster, scale, 0.2) for scale in scales])
    expected = np.log(
        integrate.simpson(likelihood * stats.gamma.pdf(scales, 2, scale=0.05), x=scales)
    )
    return priors.Gaussian(Normal(3.3, 0.2), Gamma(0.1)), expected


@pytest.mark.parametrize("method", ["importance", pytest.param("nested", marks=slow)])
def test_a_gaussian_in_parallax_space(cluster, method):
    prior, expected = gaussian_with_free_scale(cluster)
    assert_matches(
        cluster.evidence(prior, method=method, space="parallax", **QUIET), method, expected
    )


@both_methods
def test_with_all_fixed_it_is_the_marginal_likelihood(cluster, method):
    evidence = cluster.evidence(
        priors.Gaussian(3.3, 0.07), method=method, space="parallax", **QUIET
    )
    assert_matches(evidence, method, gaussian_closed_form(cluster, 0.07, 0))


def test_the_galactic_prior_has_a_marginal_likelihood():
    cluster = cluster_of([0.8, -0.1], 0.3)
    distance = np.geomspace(10, 1e5, 5000)
    density = stats.gamma.pdf(distance, 3, scale=1350) * stats.norm.pdf(
        [[0.8], [-0.1]], 1000 / distance, 0.3
    )
    expected = np.log(integrate.simpson(density, x=distance)).sum()
    assert cluster.evidence("edsd", **QUIET).log_evidence == pytest.approx(expected, abs=1e-4)


GROUPS = np.array([5.02, 4.95, 5.08, 4.0, 4.06, 3.93, 4.03, 3.98])


@both_methods
def test_a_mixture_with_known_components(method):
    """The groups are far apart, so the weights' integral is a beta function."""
    prior = priors.GaussianMixture(2, [5, 4], 0.04, Dirichlet([2, 3]))
    expected = (
        stats.norm.logpdf(GROUPS, GROUPS.round(), 0.05).sum()
        + special.betaln(5, 8)
        - special.betaln(2, 3)
    )
    evidence = cluster_of(GROUPS, 0.03).evidence(prior, method=method, space="parallax", **QUIET)
    assert_matches(evidence, method, expected)


@pytest.mark.parametrize("method", ["importance", pytest.param("nested", marks=slow)])
@pytest.mark.parametrize("means", [(4.5, 4.5), (4.7, 4.4)])
def test_a_mixtures_orderings_are_counted(method, means):
    """With one hyper-prior the order has the chance 1/2; with two it is a normal tail."""
    prior = priors.GaussianMixture(2, [Normal(mean, 0.5) for mean in means], 0.04, [0.5, 0.5])
    expected = 8 * np.log(0.5) - stats.norm.logcdf((means[0] - means[1]) / (0.5 * np.sqrt(2)))
    for group, mean in zip((GROUPS[:3], GROUPS[3:]), means, strict=True):
        expected += stats.multivariate_normal.logpdf(
            group - mean, cov=0.05**2 * np.eye(len(group)) + 0.25
        )
    evidence = cluster_of(GROUPS, 0.03).evidence(prior, method=method, space="parallax", **QUIET)
    assert_matches(evidence, method, expected)


def test_field_and_three_dimensions_have_an_evidence():
    cluster = uncorrected(gaussian_members(25), covariance=None)
    field = priors.Field(fraction=0.1, location=300, width=0.5)
    center = SkyCoord(60, 0, unit="deg")
    scales = np.linspace(2, 14, 61)
    likelihood = np.exp(
        [
            star_log_likelihood(cluster, priors.Gaussian3D(300, s, center=center), field)
            for s in scales
        ]
    )
    expected = np.log(integrate.simpson(likelihood * stats.gamma.pdf(scales, 2, scale=5), x=scales))
    evidence = cluster.evidence(
        priors.Gaussian3D(300, Gamma(10), center=center), field=field, **QUIET
    )
    assert_matches(evidence, "importance", expected)


def test_robust_with_its_tails_and_field_has_an_evidence():
    """The radius and the share in the tails are free, and all else is fixed."""
    members = gaussian_members(25)
    members["parallax"][:3] += 4 * members["parallax_error"][:3]
    members["parallax"][3] = 1 * u.mas
    center = SkyCoord(60, 0, unit="deg")
    field = priors.Field(fraction=0.05, location=600, width=0.5)
    angle = SkyCoord(members["ra"], members["dec"]).separation(center).rad[:, None]
    parallax, error = (members[name].value[:, None] for name in ("parallax", "parallax_error"))
    d = np.geomspace(50, 5000, 12_000)
    core, tail = (stats.norm.pdf(parallax, 1000 / d, factor * error) for factor in (1, 3))
    stranger = integrate.trapezoid(core * stats.lognorm.pdf(d, 0.5, scale=600), d)
    scales, shares = np.linspace(0.25, 30, 80), np.linspace(0, 1, 101)[:, None]
    heights = []
    for scale in scales:
        width2 = scale**2 + (300 * np.sin(angle)) ** 2
        density = d * d * (1 + (d - 300 * np.cos(angle)) ** 2 / width2) ** -2.5
        mass, usual, wild = (integrate.trapezoid(density * each, d) for each in (1, core, tail))
        stars = 0.95 * ((1 - shares) * usual + shares * wild) / mass + 0.05 * stranger
        joint = stars.prod(axis=1) * stats.beta.pdf(shares[:, 0], 2, 8)
        heights.append(integrate.simpson(joint, x=shares[:, 0]))
    expected = np.log(integrate.simpson(heights * stats.gamma.pdf(scales, 2, scale=5), x=scales))

    tails = priors.ErrorTails(fraction=Beta(2, 8), scale=3)
    cluster = uncorrected(members, None, error_scale=1.0, error_tails=tails)
    prior = priors.Robust(300, Gamma(10), center=center)
    evidence = cluster.evidence(prior, field=field, **QUIET)
    assert_matches(evidence, "importance", expected)


def test_unreliable_weights_fall_back_to_nested_sampling(monkeypatch):
    monkeypatch.setattr(
        estimate, "importance_evidence", lambda *_: Evidence(0.0, 1.0, "importance", False)
    )
    evidence = cluster_of(3.3, 0.1).evidence(
        priors.Gaussian(Normal(3.2, 0.1), 0.1), space="parallax", **QUIET
    )
    assert_matches(evidence, "nested", stats.norm.logpdf(3.3, 3.2, np.sqrt(0.03)))


def test_compare_ranks_and_survives_a_failure(cluster):
    broken = priors.Gaussian(location=3.3 * u.mas)
    with pytest.warns(ConvergenceWarning, match="see `status`"):
        table = cluster.compare(["edsd", broken, "uniform"], **QUIET)
    assert list(table["prior"]) == ["uniform", "edsd", "gaussian"]
    assert table["log_evidence"][0] == cluster.evidence("uniform", **QUIET).log_evidence
    assert table["distance_lower"][0] < 300 * u.pc < table["distance_upper"][0]
    assert "must convert to pc" in table["status"][2]


def test_compare_passes_on_doubts_about_the_best_family(cluster):
    with pytest.warns(ModelWarning, match="best family, gaussian.*contradicts"):
        cluster.compare([priors.Gaussian(250, 20)], **QUIET)


def test_compare_refuses_what_cannot_be_compared(cluster):
    with pytest.raises(InputError, match="different data"):
        cluster.compare(["gaussian", "gaussian3d"])
    with pytest.raises(InputError, match="importance, nested"):
        cluster.compare(method="harmonic")


def test_a_subsample_is_seeded_and_keeps_its_rows(cluster):
    first, second = (cluster.subsample(10, seed=4).members for _ in range(2))
    assert len(first) == 10
    np.testing.assert_array_equal(first["row"], second["row"])
    np.testing.assert_array_equal(first["parallax"], cluster.members["parallax"][first["row"]])


@slow
def test_the_reported_error_is_the_scatter_over_seeds(cluster):
    runs = [cluster.evidence("king", seed=seed, progress=False) for seed in range(10)]
    scatter = np.std([run.log_evidence for run in runs], ddof=1)
    assert 0.5 < scatter / np.mean([run.log_evidence_error for run in runs]) < 2


TRUTHS = {
    "uniform": priors.Uniform(200, 10),
    "gaussian": priors.Gaussian(200, 10),
    "plummer": priors.Plummer(200, 10),
    "gmm": priors.GaussianMixture(2, [200, 220], [10, 20], [0.5, 0.5]),
}


@slow
@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.KalkayotlWarning")
@pytest.mark.parametrize("name", TRUTHS)
def test_the_true_family_wins_or_ties(name):
    table = ClusterDistance(simulate_cluster(TRUTHS[name], 500, seed=1)).compare(TRUTHS, **QUIET)
    assert abs(table["log_bayes_factor"][table["prior"] == name][0]) < np.log(3)
