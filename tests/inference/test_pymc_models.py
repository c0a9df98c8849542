"""The PyMC models: the marginal one, and the paper's with one distance per star."""

import astropy.units as u
import numpy as np
import pytest
from model_helpers import QUIET, gaussian_members, prepared, uncorrected
from scipy import special

from kalkayotl import hyperpriors as hyper
from kalkayotl import priors


@pytest.fixture(scope="module")
def cluster():
    return uncorrected(gaussian_members(30, depth=10, errors=(0.04, 0.12)), "lindegren2018")


def test_pymc_and_the_kernels_define_one_posterior(cluster):
    """Hyper-priors with their normalisations, the field, the likelihood, and the gradient."""
    prior = priors.King(hyper.Normal(50, 200), hyper.LogNormal(5, 1), hyper.Gamma(8))
    field = priors.Field(width=hyper.Uniform(0, 2))
    marginal, model = prepared(cluster, prior, field), cluster.model(prior, field=field)
    position = np.random.default_rng(1).normal(0, 0.5, marginal.size)
    values = marginal.decode(position[None, None])[0][0, 0]
    shape, fraction, field_location, width, location, scale = values[marginal.problem.free_slots]
    point = {
        "tidal_radius_excess_log__": np.log(shape - 1),
        "field_fraction_logodds__": special.logit(fraction),
        "field_location_log__": np.log(field_location),
        "field_width_interval__": special.logit((width - 0.2) / 1.8),
        "location_interval__": np.log(location),
        "scale_log__": np.log(scale),
        "field_modes": position[6:],
    }
    outputs = [model.logp(jacobian=False), model.dlogp(model["field_modes"])]
    found, gradient = model.compile_fn(outputs, mode="FAST_COMPILE")(point)

    origin, steps = marginal.points_at(position), 1e-6 * np.eye(6)
    moved = marginal.values_of(origin + steps)[0] - marginal.values_of(origin - steps)[0]
    log_jacobian = np.linalg.slogdet(moved[:, marginal.problem.free_slots] / 2e-6)[1]
    kernel, kernel_gradient = marginal.density()(position)
    constant = marginal.problem.log_prior_normalisation()
    constant += np.log(marginal.frame.spread / np.sqrt(2 * np.pi)).sum()
    assert found == pytest.approx(kernel + constant - log_jacobian, abs=1e-4)
    np.testing.assert_allclose(gradient, kernel_gradient[6:], atol=1e-4)


def assert_fits_agree(first, second):
    pairs = [(first.samples[name].T, second.samples[name].T) for name in first.samples.colnames]
    for ours, theirs in [*pairs, (first.star_samples, second.star_samples)]:
        ours, theirs = u.Quantity(ours).value, u.Quantity(theirs).value
        np.testing.assert_array_less(np.abs(ours.mean(-1) - theirs.mean(-1)), 0.2 * ours.std(-1))
        np.testing.assert_allclose(theirs.std(-1), ours.std(-1), rtol=0.15)


slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("prior", "options"),
    [
        ("gaussian", {"parametrization": "central"}),
        ("gaussian", {"parametrization": "non-central"}),
        pytest.param("gaussian", {"sampler": "pymc"}, marks=slow),
        pytest.param(
            "gaussian", {"parametrization": "non-central", "init": "advi+adapt_diag"}, marks=slow
        ),
        pytest.param("king", {"parametrization": "central"}, marks=slow),
        pytest.param("uniform", {"parametrization": "non-central"}, marks=slow),
        pytest.param("plummer", {"parametrization": "non-central"}, marks=slow),
        pytest.param("edsd", {"parametrization": "central"}, marks=slow),
        pytest.param(priors.GaussianMixture(scale=5), {"parametrization": "central"}, marks=slow),
    ],
    ids=str,
)
def test_every_route_gives_the_same_posterior(cluster, prior, options):
    assert_fits_agree(
        cluster.fit(prior, draws=2000, **QUIET), cluster.fit(prior, **options, **QUIET)
    )


@slow
def test_the_dense_model_in_parallax_space(cluster):
    options = {"space": "parallax", **QUIET}
    assert_fits_agree(cluster.fit(**options), cluster.fit(parametrization="central", **options))
