"""What users add to the PyMC model, and what they get back."""

import astropy.units as u
import numpy as np
import pytest
from model_helpers import QUIET, gaussian_members, uncorrected
from scipy import stats

from kalkayotl import ClusterDistance, Fit, priors, simulate_cluster
from kalkayotl._libraries import import_quietly
from kalkayotl.exceptions import InputError
from kalkayotl.hyperpriors import Normal
from kalkayotl.inference.graph import compiled
from kalkayotl.inference.sampling import target
from kalkayotl.velocities import Isotropic

pm = import_quietly("pymc")
PRIOR = priors.Gaussian(Normal(3.2, 0.3), scale=0.06 * u.mas)


@pytest.fixture(scope="module")
def cluster():
    return uncorrected(gaussian_members(40), covariance="vasiliev2019")


def assert_normal(draws, mean, variance):
    draws = u.Quantity(draws).value
    assert draws.mean() == pytest.approx(mean, abs=0.12 * np.sqrt(variance))
    assert draws.std() == pytest.approx(np.sqrt(variance), rel=0.09)


@pytest.mark.filterwarnings("ignore:This is the stars' mean distance")
def test_the_default_fit_samples_the_density_of_a_pymc_model(cluster, monkeypatch):
    """With a term added to that model, the default fit gives another posterior."""
    before, build, models = cluster.fit(**QUIET), compiled.reusable_model, []

    def with_a_term():
        reusable = build()
        with reusable.model as model:
            # The first of the normal hyper-priors is the location's.
            pm.Normal("outside", model["Normal"][0], 0.01, observed=295.0)
        models.append(model)
        return reusable

    monkeypatch.setattr(compiled, "reusable_model", with_a_term)
    monkeypatch.setattr(target, "compile_reusable", target.compile_reusable.__wrapped__)
    monkeypatch.setattr(target, "generated_c_function", compile_once())
    after = cluster.fit(**QUIET)
    assert isinstance(models[0], pm.Model)
    assert before.samples["location"].std() > 1 * u.pc
    assert_normal(after.samples["location"], 295, 0.01**2)


def compile_once():
    """Compiles without the cache on disk, which must not keep an altered model."""
    generate, functions = target.generated_c_function, []

    def uncached(entry, signature, key):
        if not functions:
            functions.append(generate(entry, signature, None))
        return functions[0]

    return uncached


def with_outside_measurement(cluster, **options):
    """A measurement of the location, with an unknown bias of its own."""
    with cluster.model(PRIOR, space="parallax") as model:
        bias = pm.Normal("bias", 0, 0.01)
        pm.Normal("eclipsing_binary", model["location"] + bias, 0.015, observed=3.39)
        pm.Deterministic("modulus", 5 * np.log10(100 / model["location"]))
        pm.HalfNormal("unrelated", [1.0, 3.0])
    return cluster.fit(model, **options, **QUIET)


def assert_closed_form(cluster, fit):
    """The location, the bias, the true parallaxes and the data are jointly normal."""
    n = cluster.n_stars
    prior = np.diag([0.3**2, 0.01**2, *[0.06**2] * n])
    design = np.block([[np.ones((n, 1)), np.zeros((n, 1)), np.eye(n)], [1, 1, np.zeros(n)]])
    noise = np.pad(cluster.covariance_matrix().value, (0, 1))
    noise[n, n] = 0.015**2
    gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T + noise)
    mean = gain @ (np.append(cluster.members["parallax"].value, 3.39) - 3.2)
    covariance = prior - gain @ design @ prior
    assert_normal(fit.samples["location"], 3.2 + mean[0], covariance[0, 0])
    assert_normal(fit.samples["bias"], mean[1], covariance[1, 1])
    for star, draws in zip(design[:5], 1000 / fit.star_samples.pc, strict=False):
        assert_normal(draws, 3.2 + star @ mean, star @ covariance @ star)
    for draws, scale in zip(fit.samples["unrelated"].T, (1, 3), strict=True):
        assert_normal(draws, *stats.halfnorm(scale=scale).stats())


@pytest.fixture(scope="module")
def extended(cluster):
    return with_outside_measurement(cluster)


def test_an_outside_measurement_moves_the_posterior_as_the_closed_form_says(cluster, extended):
    assert_closed_form(cluster, extended)
    alone = cluster.fit(PRIOR, space="parallax", **QUIET).samples["location"]
    assert extended.samples["location"].mean() > alone.mean() + alone.std()


@pytest.mark.slow
def test_pymcs_own_sampler_gives_that_posterior_too(cluster):
    fit = with_outside_measurement(cluster, sampler="pymc")
    assert fit.settings["sampler"] == "pymc"
    assert_closed_form(cluster, fit)


def test_the_users_variables_reach_the_results_and_the_file(extended, tmp_path):
    extended.write(tmp_path / "fit.nc")
    for fit in (extended, Fit.read(tmp_path / "fit.nc")):
        samples = fit.samples
        assert set(samples.colnames) == {"location", "bias", "modulus", "unrelated"}
        expected = 5 * np.log10(100 / samples["location"].value)
        np.testing.assert_allclose(samples["modulus"], expected)
        np.testing.assert_array_equal(samples["bias"], extended.samples["bias"])
        assert fit.idata.posterior["unrelated"].shape == (2, 1000, 2)
        assert {"bias", "unrelated[1]"} < set(fit.diagnostics["parameter"])
        assert "eclipsing_binary" in str(fit)


def test_models_that_cannot_be_fitted_are_refused(cluster):
    model = cluster.model()
    with pytest.raises(InputError, match="another ClusterDistance"):
        cluster.subsample(10, seed=1).fit(model)
    with pytest.raises(InputError, match="fitted as it is"):
        cluster.fit(model, field=True)
    with pm.Model() as foreign:
        pm.Normal("location")
    with pytest.raises(InputError, match=r"not the one that `cluster\.model"):
        cluster.fit(foreign)
    with model:
        pm.Bernoulli("is_binary", 0.5)
    with pytest.raises(InputError, match='discrete variable; use sampler="pymc"'):
        cluster.fit(model)


@pytest.mark.parametrize("name", ["distance", "gradient", "weights", "field_fraction", "chain"])
def test_a_variable_cannot_pass_for_one_of_the_results(cluster, name):
    with cluster.model() as model:
        pm.Normal(name)
    with pytest.raises(InputError, match=f"'{name}' has a name that the results use"):
        cluster.fit(model)


@pytest.mark.slow
def test_a_term_can_be_added_to_a_model_of_velocities():
    motion = Isotropic([10, -20, 5], 0.5)
    members = simulate_cluster(priors.Plummer3D(150, 3), 50, velocity=motion, seed=1)
    cluster = ClusterDistance(members)
    alone = cluster.fit(velocity="isotropic", **QUIET).samples["velocity"][:, 0].value
    outside = alone.mean() + 2 * alone.std()
    with cluster.model(velocity="isotropic") as model:
        pm.Normal("spectra", model["velocity"][0], alone.std(), observed=outside)
    weights = stats.norm.pdf(outside, alone, alone.std())
    draws = cluster.fit(model, **QUIET).samples["velocity"][:, 0].value
    assert draws.mean() == pytest.approx(np.average(alone, weights=weights), abs=0.15 * alone.std())
