"""What families and hyper-priors accept and refuse."""

import astropy.units as u
import numpy as np
import pytest
from model_helpers import cluster_of
from scipy import integrate, stats

from kalkayotl import hyperpriors as hyper
from kalkayotl import priors
from kalkayotl.exceptions import InputError
from kalkayotl.inference.parts.part import Entry
from kalkayotl.priors.registry import resolve_prior


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: priors.Gaussian(scale=-1 * u.pc), "`scale`.*above 0"),
        (lambda: priors.Gaussian(location=0), "`location`.*above 0"),
        (lambda: priors.Gaussian(location=np.nan), "`location`"),
        (lambda: priors.Gaussian(location=3 * u.kg), "a length"),
        (lambda: priors.Gaussian(location="near"), "takes a value"),
        (lambda: priors.Gaussian(location=[1, 2]), "one value"),
        (lambda: priors.Gaussian(location=hyper.Normal(-50, 1)), "leaves out"),
        (lambda: priors.Gaussian(scale=hyper.Beta(1, 1)), "does not suit"),
        (lambda: priors.King(tidal_radius=0.5), "at least 1"),
        (lambda: priors.King(tidal_radius=5 * u.pc), "pure number"),
        (lambda: priors.EFF(gamma=0.4), "at least 1"),
        (lambda: priors.EDSD(hyper.Gamma(1000)), "needs a value"),
        (lambda: priors.GGD(beta=-1), "above -1"),
        (lambda: priors.GaussianMixture(0), "whole number"),
        (lambda: priors.GaussianMixture(2, location=[1, 2, 3]), "3 entries for 2"),
        (lambda: priors.GaussianMixture(2, location=[200, 100] * u.pc), "nearest"),
        (lambda: priors.GaussianMixture(2, weights=[0.5, 0.6]), "add up to 1"),
        (lambda: priors.Gaussian3D(center=(1, 2)), "SkyCoord"),
        (lambda: priors.Ellipsoid(axis_ratios=(1, 2)), "three positive"),
        (lambda: priors.Field(fraction=1.2), "below 1"),
        (lambda: priors.Field(width=0.01), "at least 0.2"),
        (lambda: priors.Gaussian().with_parameters(gamma=2), "no parameter 'gamma'"),
        (lambda: priors.Gaussian(300).sample(3), "no value for scale"),
        (lambda: hyper.Normal(300 * u.pc, 0 * u.pc), "positive"),
        (lambda: hyper.Normal(300 * u.pc, 30), "units of one kind"),
        (lambda: hyper.Uniform(2, 1), "must exceed"),
        (lambda: hyper.Gamma(np.inf), "finite"),
        (lambda: resolve_prior("gauss"), "Unknown prior 'gauss'.*gaussian.*king"),
    ],
)
def test_impossible_arguments_are_refused_with_the_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_units_convert_and_must_suit_the_space():
    cluster = cluster_of([3.3, 3.4], 0.1)
    prior = priors.Gaussian(hyper.Normal(0.3 * u.kpc, 30 * u.pc), scale=0.01 * u.kpc)
    problem = cluster._chooser.problem(prior, False, "distance")
    (location,), (scale,) = (
        problem.groups[0].entries_of("location"),
        problem.groups[0].entries_of("scale"),
    )
    assert (location.source, scale.source) == (hyper.Normal(300, 30), 10)
    with pytest.raises(InputError, match="must convert to mas"):
        cluster.fit(prior, space="parallax")


@pytest.mark.parametrize(
    ("source", "reference"),
    [
        (hyper.Normal(1.5, 2), stats.truncnorm(-0.25, np.inf, 1.5, 2)),
        (hyper.Gamma(10), stats.gamma(2, loc=1, scale=5)),
        (hyper.Uniform(0, 4), stats.uniform(1, 3)),
    ],
)
def test_hyperpriors_are_cut_to_the_parameter(source, reference):
    levels = np.array([0.01, 0.4, 0.95])
    entry = Entry.of(priors.Parameter("shape", lower=1), source)
    np.testing.assert_allclose(entry.quantile(levels), reference.ppf(levels))


@pytest.mark.parametrize(
    ("source", "reference"),
    [
        (hyper.Normal(2 * u.kpc, 100 * u.pc), stats.norm(2, 0.1)),
        (hyper.LogNormal(3, 0.5), stats.lognorm(0.5, scale=3)),
        (hyper.Gamma(100 * u.pc), stats.gamma(2, scale=50)),
        (hyper.Uniform(1, 5), stats.uniform(1, 4)),
        (hyper.Beta(2, 5), stats.beta(2, 5)),
    ],
)
def test_hyperprior_draws(source, reference):
    assert stats.kstest(source.sample(5000, seed=1).value, reference.cdf).pvalue > 0.01


def test_king_sphere_projects_to_kings_profile():
    offsets = priors.King3D(100, 1, tidal_radius=8).sample_offsets(20_000, seed=1).value
    radius = np.linspace(0, 8, 2000)
    surface = (1 / np.hypot(1, radius) - 1 / np.hypot(1, 8)) ** 2
    cumulative = integrate.cumulative_trapezoid(surface * radius, radius, initial=0)
    levels = np.interp(np.hypot(*offsets.T[:2]), radius, cumulative / cumulative[-1])
    assert stats.kstest(levels, "uniform").pvalue > 0.01
