"""What ArviZ can do with a fit, under either of its generations."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from matplotlib import pyplot
from model_helpers import QUIET, cluster_of, gaussian_members, uncorrected
from scipy import integrate, special, stats

from kalkayotl import priors
from kalkayotl._libraries import import_quietly
from kalkayotl.hyperpriors import Normal

arviz = import_quietly("arviz")


@pytest.fixture(scope="module")
def correlated():
    fit = uncorrected(gaussian_members(30), "vasiliev2019").fit("gaussian", **QUIET)
    return fit, fit.to_arviz()


def test_each_stars_log_likelihood_matches_quadrature(correlated):
    fit, idata = correlated
    stars, members = fit._posterior.stars, fit.members
    found = idata.log_likelihood["parallax"].values.reshape(-1, 30)
    error = np.sqrt(members["parallax_error"].value ** 2 + stars.model.stars.residual_variance)
    d = np.linspace(240, 360, 4000)[:, None]
    for draw in (0, 700, 1999):
        location, scale = (fit.samples[name][draw].value for name in ("location", "scale"))
        shift = stars.model.shifts(stars.amplitudes[draw])[0]
        noise = stats.norm.pdf(members["parallax"].value, 1000 / d + shift, error)
        expected = integrate.trapezoid(stats.norm.pdf(d, location, scale) * noise, d, axis=0)
        np.testing.assert_allclose(found[draw], np.log(expected), atol=2e-4)


def test_loo_matches_leaving_each_star_out():
    """In parallax space with a fixed scale, a star given all the others is normal."""
    cluster = uncorrected(gaussian_members(30), "lindegren2018")
    fit = cluster.fit(priors.Gaussian(Normal(3.3, 0.3), 0.07 * u.mas), space="parallax", **QUIET)
    precision = np.linalg.inv(cluster.covariance_matrix().value + 0.07**2 * np.eye(30) + 0.3**2)
    residual = precision @ (cluster.members["parallax"].value - 3.3) / np.diag(precision)
    expected = stats.norm.logpdf(residual, scale=np.diag(precision) ** -0.5)
    loo = arviz.loo(fit.to_arviz(), pointwise=True)
    found = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    np.testing.assert_allclose(found, expected, atol=0.05)


def test_the_predictive_plot_shows_replicas_like_the_data(correlated):
    _, idata = correlated
    observed, replicas = idata.observed_data["parallax"], idata.posterior_predictive["parallax"]
    assert replicas.dims == ("chain", "draw", "row")
    assert float(replicas.mean()) == pytest.approx(float(observed.mean()), abs=0.03)
    assert float(replicas.std()) == pytest.approx(float(observed.std()), rel=0.3)
    with warnings.catch_warnings():
        # ArviZ's own use of Matplotlib is not ours to judge.
        warnings.simplefilter("ignore", DeprecationWarning)
        if hasattr(arviz, "plot_ppc_dist"):
            arviz.plot_ppc_dist(idata, num_samples=10, backend="matplotlib")
        else:
            arviz.plot_ppc(idata, num_pp_samples=10, random_seed=1)
    assert len(pyplot.gcf().axes[0].lines) > 10
    pyplot.close("all")


def test_field_stars_replicas_lack_the_shared_shift():
    """An error that all share is 0.3 mas here, and the members show it to be about that much."""

    def covariance(theta):
        return 0.09 * u.mas**2 * np.ones(theta.shape)

    rng = np.random.default_rng(1)
    parallax = np.append(rng.normal(10.3, 0.01, 30), rng.lognormal(0, 0.2, 30))
    field = priors.Field(fraction=0.5, location=1000, width=0.2)
    cluster = cluster_of(parallax, 0.01, covariance=covariance)
    fit = cluster.fit(priors.Gaussian(100, 0.1), field=field, **QUIET)
    replicas = fit.to_arviz().posterior_predictive["parallax"].values
    members, strangers = replicas[replicas > 6], replicas[replicas < 6]
    assert (members.mean(), members.std()) == pytest.approx((10.3, 0.014), abs=0.005)
    assert strangers.mean() == pytest.approx(np.exp(0.02), abs=0.01)
    assert strangers.var() == pytest.approx(0.09 + np.exp(0.04) * special.expm1(0.04), rel=0.05)
