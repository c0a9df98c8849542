"""Fits against closed forms and grids, and the sampler's behaviour."""

import os
import re
import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from model_helpers import QUIET, cluster_of, gaussian_members, uncorrected
from scipy import special, stats

from kalkayotl import ClusterDistance, estimator, priors, simulate_cluster
from kalkayotl.exceptions import ConvergenceWarning, InputError, ModelWarning
from kalkayotl.hyperpriors import Gamma, Normal, Uniform
from kalkayotl.inference.posterior import stars
from kalkayotl.inference.sampling import backends


def assert_moments(draws, mean, std):
    draws = u.Quantity(draws).value
    np.testing.assert_array_less(np.abs(draws.mean(axis=-1) - mean), 0.12 * std)
    np.testing.assert_allclose(draws.std(axis=-1), std, rtol=0.09)


def grid_moments(grid, weights):
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


@pytest.fixture(scope="module")
def cluster():
    return uncorrected(gaussian_members(), covariance="vasiliev2019")


def test_parallax_space_matches_the_closed_form(cluster):
    """With a fixed scale everything is jointly normal: the location, and each true parallax."""
    fit = cluster.fit(
        priors.Gaussian(Normal(3.2, 0.3), scale=0.06 * u.mas), space="parallax", **QUIET
    )
    n, observed = cluster.n_stars, cluster.members["parallax"].value
    prior = np.full((n + 1, n + 1), 0.3**2) + np.diag([0, *[0.06**2] * n])
    gain = prior[:, 1:] @ np.linalg.inv(prior[1:, 1:] + cluster.covariance_matrix().value)
    mean, std = 3.2 + gain @ (observed - 3.2), np.sqrt(np.diag(prior - gain @ prior[1:]))
    assert fit.samples.colnames == ["location"]
    assert_moments(fit.samples["location"].to(u.mas), mean[0], std[0])
    assert_moments(1000 / fit.star_samples.value, mean[1:], std[1:])
    assert fit.distance.pc == pytest.approx(1000 / mean[0], rel=1e-3)
    # The stars' draws are joint with the cluster's.
    correlation = np.corrcoef(fit.samples["location"].value, 1000 / fit.star_samples.value)[0, 1:]
    np.testing.assert_allclose(
        correlation, (prior - gain @ prior[1:])[0, 1:] / std[0] / std[1:], atol=0.09
    )


@pytest.mark.parametrize("parallax", [[3.3], [3.3, 3.2], [1.0, -0.4, 0.6, 0.9]])
def test_a_few_stars_match_a_grid(parallax):
    error = 0.05 if parallax[0] > 2 else 0.4
    typical = 1000 / parallax[0]
    prior = priors.Gaussian(Normal(typical, 0.1 * typical), Gamma(20))
    cluster = cluster_of(parallax, error)
    fit = cluster.fit(prior, draws=2500, **QUIET)
    location, scale = np.meshgrid(
        typical * np.linspace(0.5, 1.5, 160), np.arange(0.5, 140), indexing="ij"
    )
    x = np.linspace(-5, 5, 400)
    distance = np.maximum(location[..., None] + scale[..., None] * x, 1e-9)
    weights = stats.norm.pdf(location, typical, 0.1 * typical) * stats.gamma.pdf(scale, 2, scale=10)
    for value in parallax:
        integrand = np.exp(-0.5 * (x**2 + ((value - 1000 / distance) / error) ** 2))
        weights *= integrand.sum(axis=-1) / special.ndtr(location / scale)
    assert cluster.n_stars == len(parallax)
    assert_moments(fit.samples["location"], *grid_moments(location, weights))
    assert_moments(fit.samples["scale"], *grid_moments(scale, weights))


def test_with_all_fixed_only_the_stars_are_inferred(cluster):
    fit = cluster.fit(priors.King(300 * u.pc, 3 * u.pc, tidal_radius=5), **QUIET)
    assert fit.samples.colnames == []
    assert fit.converged
    assert fit.distance == 300 * u.pc
    assert 285 <= fit.star_samples.pc.min() < fit.star_samples.pc.max() <= 315


@pytest.mark.parametrize(
    ("prior", "half_range"),
    [
        (priors.Gaussian(300, 5), 5),
        (priors.Uniform(300, 5), 5 * 0.68269),
        (priors.Plummer(300, 5), 5 * stats.t(4).ppf(0.841345) / 2),
        (priors.GaussianMixture(2, [280, 320], 2, [0.5, 0.5]), 20 + 2 * stats.norm.ppf(0.68269)),
        (
            priors.Plummer3D(300, 5, center=SkyCoord(60, 20, unit="deg")),
            5 * 0.68269 / np.sqrt(1 - 0.68269**2),
        ),
        (priors.Ellipsoid(300, 5, center=SkyCoord(60, 20, unit="deg"), axis_ratios=(1, 1, 8)), 20),
    ],
)
def test_depth_holds_the_central_68_percent(prior, half_range):
    fit = cluster_of([3.3, 3.35, 3.34], 0.1, dec=[20, 20.1, 19.8]).fit(prior, **QUIET)
    assert fit.depth.to_value(u.pc) == pytest.approx(half_range, rel=2e-3)


def test_the_same_seed_gives_the_same_result_on_any_cores(cluster):
    first, second = (cluster.fit(cores=cores, **QUIET) for cores in (1, 2))
    np.testing.assert_array_equal(first.samples["scale"], second.samples["scale"])
    np.testing.assert_array_equal(first.star_samples, second.star_samples)
    unseeded = cluster.fit(progress=False, seed=np.random.default_rng(3))
    assert unseeded.distance != first.distance
    assert cluster.fit(progress=False, seed=unseeded.settings["seed"]).distance == unseeded.distance


def test_nutpies_two_routes_give_the_same_draws(cluster, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(backends, "_python_model")
        native = cluster.fit(**QUIET)
    monkeypatch.setattr(backends, "_native_model", lambda *_: None)
    np.testing.assert_array_equal(cluster.fit(**QUIET).samples["scale"], native.samples["scale"])


def test_stars_drawn_on_demand_equal_the_kept_ones(monkeypatch):
    cluster, prior = uncorrected(gaussian_members(300), covariance=None), priors.Gaussian(300, 6)
    kept = cluster.fit(prior, draws=50, **QUIET).star_samples
    monkeypatch.setattr(stars, "MAX_KEPT_DRAWS", 0)
    np.testing.assert_array_equal(
        cluster.fit(prior, draws=50, **QUIET).star_samples_for(row=[290, 3]), kept[[290, 3]]
    )


@pytest.mark.parametrize("location", [270, Uniform(200, 280), Normal(250, 1)], ids=str)
def test_a_location_that_contradicts_the_data_is_flagged(cluster, location):
    with pytest.warns(ModelWarning, match="contradicts the data"):
        fit = cluster.fit(priors.Gaussian(location, scale=20), **QUIET)
    assert "contradicts" in str(fit)


def test_a_depth_far_below_the_errors_is_printed_as_an_upper_limit(cluster):
    assert "not resolved" not in str(cluster.fit(**QUIET))
    fit = uncorrected(gaussian_members(distance=3000), covariance=None).fit(**QUIET)
    limit = float(re.search(r"not resolved: .* upper limit, (\d+) pc", str(fit))[1])
    assert limit > 6
    assert limit - 1 < np.quantile(fit.distribution("depth").distribution.value, 0.95) <= limit


def test_short_chains_warn_and_say_what_to_do(cluster):
    with pytest.warns(ConvergenceWarning, match="Raise `draws`"):
        fit = cluster.fit(draws=40, **QUIET)
    assert not fit.converged
    assert len(fit.samples) == 80


# Chains that hardly move understate the error, so that a slight bias may look significant.
@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.ModelWarning")
def test_divergences_warn(cluster):
    with pytest.warns(ConvergenceWarning, match="divergences.*target_accept"):
        fit = cluster.fit("king", draws=200, target_accept=0.05, max_energy_error=1.0, **QUIET)
    assert fit.divergences > 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"prior": "normal"}, "Unknown prior"),
        ({"space": "metres"}, "`space`"),
        ({"prior": "edsd", "space": "parallax"}, "law of distances"),
        ({"prior": "edsd", "field": True}, "field already"),
        ({"field": "yes"}, "`field` takes"),
        ({"parametrization": "centred"}, "non-central"),
        ({"parametrization": "central", "field": True}, "marginal"),
        ({"parametrization": "non-central", "prior": "gmm"}, "no non-central form"),
        ({"sampler": "emcee"}, "nutpie, pymc"),
        ({"draws": 0}, "`draws`"),
        ({"target_accept": 1.5}, "between 0 and 1"),
        ({"seed": -1}, "`seed`"),
        ({"zero_point": 0}, "belong to ClusterDistance"),
        ({"prior": priors.King3D(300, 0.1, tidal_radius=2)}, "wholly outside"),
        ({"field": priors.Field(use_membership=True)}, "membership probabilities"),
    ],
)
def test_bad_options_are_refused(cluster, options, cause):
    with pytest.raises(InputError, match=cause):
        cluster.fit(**{**QUIET, **options})


def test_size_limits_refuse_at_once(monkeypatch):
    large = uncorrected(gaussian_members(estimator.MAX_MATRIX_STARS + 1))
    with pytest.raises(InputError, match="at most 10,000"):
        large.covariance_matrix()
    with pytest.raises(InputError, match=r"at most 3,000.*marginal"):
        large.fit(parametrization="central")
    for module in ("estimator", "inference.choice.request"):
        monkeypatch.setattr(f"kalkayotl.{module}.MAX_STARS", 5000)
    with pytest.raises(InputError, match=r"at most 5,000.*subsample"):
        large.fit()


def test_a_mixture_converges_on_two_groups_at_2_kpc():
    truth = priors.GaussianMixture(2, [2000, 2200], [10, 20], [0.5, 0.5])
    fit = ClusterDistance(simulate_cluster(truth, 150, seed=2)).fit("gmm", **QUIET)
    locations = fit.samples["location"].value
    assert fit.converged
    assert (np.diff(locations) > 0).all()
    low, high = np.quantile(locations, [0.005, 0.995], axis=0)
    assert (low < [2000, 2200]).all()
    assert (high > [2000, 2200]).all()


def test_mixture_components_keep_their_order_round_a_fixed_one():
    cluster = cluster_of(np.random.default_rng(1).normal([5, 4, 3] * 12, 0.03), 0.03)
    fit = cluster.fit(priors.GaussianMixture(3, [None, 250, None], scale=2), chains=2, **QUIET)
    np.testing.assert_allclose(
        np.median(fit.samples["location"].value, axis=0), [200, 250, 333.3], rtol=0.01
    )
    assert "location[1]" not in fit.diagnostics["parameter"]


def test_a_plain_script_needs_no_main_guard(tmp_path):
    gaussian_members().write(tmp_path / "members.ecsv")
    script = tmp_path / "script.py"
    script.write_text(
        "from kalkayotl import ClusterDistance\n"
        "print(ClusterDistance('members.ecsv', release='dr3').fit(seed=1).distance.value)\n"
    )
    done = subprocess.run(
        [sys.executable, script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert float(done.stdout) == pytest.approx(300, abs=5)


SAME_SEED_SCRIPT = """
import hashlib
from kalkayotl import ClusterDistance, priors, simulate_cluster

members = simulate_cluster(priors.Gaussian(300, 6), 70, seed=1)
for name, cut in [("gaussian", None), ("king", None), ("gmm", None), ("plummer3d", (3.0, 3.7))]:
    cluster = ClusterDistance(members, parallax_range=cut)
    fit = cluster.fit(name, field=cut is not None, draws=30, tune=60, seed=1, progress=False)
    print(hashlib.sha256(fit.star_samples.value.tobytes()).hexdigest())
"""


@pytest.mark.slow
def test_the_first_use_gives_the_same_result_as_later_ones(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", SAME_SEED_SCRIPT]
    first, second = (
        subprocess.run(command, env=environment, capture_output=True, check=True) for _ in range(2)
    )
    assert len(set(first.stdout.split())) == 4
    assert first.stdout.split() == second.stdout.split()
