"""What makes the sampler quick must leave its posterior as it was."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from model_helpers import QUIET, gaussian_members, uncorrected
from raw_fields import OPTIONS, inject, make_field
from scipy import special, stats

from kalkayotl import ClusterDistance, priors, simulate_cluster
from kalkayotl.exceptions import ConvergenceWarning
from kalkayotl.hyperpriors import Normal
from kalkayotl.inference.choice.request import Request
from kalkayotl.inference.kernels.density import SCORES
from kalkayotl.inference.model.likelihood import Likelihood
from kalkayotl.inference.posterior import diagnostics
from kalkayotl.inference.posterior.diagnostics import Diagnostic
from kalkayotl.inference.posterior.summary import Draws
from kalkayotl.inference.sampling import backends, fitting, pilot
from kalkayotl.inference.sampling.pilot import find_peaks
from kalkayotl.inference.sampling.runs import Run
from kalkayotl.inference.sampling.warps import slice_quantiles, warped, with_fewer_stars
from kalkayotl.velocities import Isotropic

NONE = np.empty(0)
RUN = Run(1000, 300, 2, 1, 0.85, 1, False, {})


def normal_mixture(weights, means, widths):
    def along(place):
        parts = np.log(weights) + stats.norm.logpdf(place, means, widths)
        return special.logsumexp(parts), special.softmax(parts) @ ((means - place) / widths**2)

    return along, lambda places: stats.norm.cdf(places[:, None], means, widths) @ weights


@pytest.mark.parametrize(
    ("weights", "means", "widths", "landmarks"),
    [
        ([1.0], [0.3], [1.4], NONE),
        ([0.7, 0.3], [0, 5], [1, 40], NONE),
        ([0.5, 0.4, 0.1], [0, 90, 0], [1, 1.5, 60], np.array([89.0])),
    ],
)
def test_a_slice_gives_the_quantiles_of_its_density(weights, means, widths, landmarks):
    along, below = normal_mixture(*map(np.array, (weights, means, widths)))
    quantiles, is_trusted = slice_quantiles(along, landmarks, NONE), np.abs(SCORES) < 2
    assert (np.diff(quantiles) > 0).all()
    np.testing.assert_allclose(
        below(quantiles[is_trusted]), special.ndtr(SCORES[is_trusted]), atol=0.01
    )


@pytest.fixture(scope="module")
def raw_field():
    table = inject(make_field(1500), 1500.0, 80, seed=1)
    return ClusterDistance(table, **OPTIONS)


def test_a_warp_is_only_a_change_of_variables(raw_field):
    peaks = find_peaks(raw_field._chooser.choose("auto", Request()).problem)
    density = warped(pilot.prepare(peaks.problem, peaks.values[0]))
    plain = density.reframed()
    for scores in np.random.default_rng(0).normal(0, 2, (5, density.size)):
        slopes = (density.unwarped(scores + 1e-7) - density.unwarped(scores)) / 1e-7
        expected = plain(density.unwarped(scores))[0] + np.log(slopes).sum()
        assert density(scores)[0] == pytest.approx(expected, abs=1e-4)


def test_the_stars_that_are_not_carried_would_not_move_the_posterior(raw_field):
    peaks = find_peaks(raw_field._chooser.choose("auto", Request()).problem)
    density = warped(pilot.prepare(peaks.problem, peaks.values[0]))
    carried = with_fewer_stars(density).marginal.model
    fit = raw_field.fit(**QUIET)
    stars = fit._posterior.stars
    is_left_out = np.isinf(carried.groups[0].log_factor)
    assert is_left_out.sum() > 0.1 * stars.n_stars
    assert 0 < stars.membership[is_left_out].max() < 0.02
    # The stars that stand for them make up the expected number of members.
    weights = np.exp(carried.groups[0].log_factor - stars.model.groups[0].log_factor)
    lost = stars.membership[is_left_out].sum()
    assert weights @ stars.membership[:, 0] == pytest.approx(stars.membership.sum(), abs=lost / 2)
    # Reweighting the draws by these would move no parameter by more of its width than their spread.
    whole, part = Likelihood(stars.model), Likelihood(carried)
    draws = zip(stars.values[::10], stars.amplitudes[::10], strict=True)
    assert np.std([whole(*draw)[0] - part(*draw)[0] for draw in draws]) < 0.05
    assert fit.converged
    assert fit.diagnostics["ess_bulk"][0] >= 800


def test_a_slight_tail_of_errors_in_many_stars_gives_no_divergence(shared):
    fit = ClusterDistance(shared / "fields/sculptor.csv.gz", zero_point="raw").fit(**QUIET)
    assert fit.converged
    assert not any(run["divergences"] for run in fit.settings["discarded_runs"])
    # The chains reach the large shares, where the ridge with the factor bends.
    assert fit.samples["tail_fraction"].max() > 0.3


def test_two_discordant_radial_velocities_each_get_their_peak_in_one_run():
    motion = Isotropic([-6, 25, 5], 0.5)
    members = simulate_cluster(priors.Plummer3D(2000, 2), 60, velocity=motion, seed=2)
    unit = members["radial_velocity"].unit
    members["radial_velocity"] = np.r_[-20, 20, np.full(58, np.nan)] * unit
    members["radial_velocity_error"] = np.r_[1, 1, np.full(58, np.nan)] * unit
    # Under the default hyper-prior, a list's would be left out.
    model = Isotropic(Normal(0, 200))
    fit = ClusterDistance(members).fit("robust", velocity=model, field=False, **QUIET)
    assert fit.converged
    assert fit.settings["discarded_runs"] == []

    # Given the other values, the radial velocity's posterior is one-dimensional.
    stars, outward = fit._posterior.stars, fit._posterior.population.sky_frame[2]
    likelihood, at = Likelihood(stars.model), stars.model.layout.places[0]["velocity"]
    grid, below = np.arange(-60, 60, 0.5), np.zeros(240)
    for values, amplitudes in zip(stars.values[::40], stars.amplitudes[::40], strict=True):
        moved = np.tile(values, (len(grid), 1))
        moved[:, at] += np.outer(grid - values[at] @ outward, outward)
        heights = [likelihood(each, amplitudes)[0] for each in moved]
        below += np.cumsum(special.softmax(heights + stats.norm.logpdf(grid, 0, 200))) / 50
    drawn = np.mean(stars.values[:, at] @ outward < grid[:, None] + 0.25, axis=1)
    assert 0.2 < below[120] < 0.8
    np.testing.assert_allclose(drawn, below, atol=0.07)


def test_explicit_draws_and_tuning_are_obeyed():
    fit = uncorrected(gaussian_members()).fit("gaussian", draws=700, tune=333, **QUIET)
    assert [fit.settings[name] for name in ("draws", "tune", "thin")] == [700, 333, 1]
    assert fit._posterior.distance.shape == (2, 700)


def care(run):
    return run.sampler_arguments().get("maxdepth"), run.target_accept, run.tune, run.thin


def test_a_sound_run_is_lengthened_until_the_limit():
    run, thinning = RUN.for_normal_posterior(30, is_costly=True), []
    while run := run.successor(diverged=False, shortfall=1.3):
        assert care(run)[:3] == (2, 0.7, 120)
        thinning.append(run.thin)
    assert thinning == [*range(2, 33)]
    assert care(RUN.successor(diverged=False, shortfall=9)) == (None, 0.85, 300, 2)


def test_a_run_that_diverges_is_replaced_by_one_with_smaller_steps():
    run, levels = replace(RUN.for_normal_posterior(30, is_costly=True), thin=2), []
    while run := run.successor(diverged=True, shortfall=0.5):
        levels.append(care(run))
    assert levels[:2] == [(3, 0.8, 120, 1), (4, 0.85, 120, 1)]
    assert levels[2:] == [(None, step, 300, 1) for step in (0.95, 0.99, 0.998)]


def test_the_maps_are_given_up_when_whole_trajectories_fall_far_short():
    longer = RUN.for_normal_posterior(30, is_costly=True).successor(diverged=False, shortfall=9)
    assert care(longer) == (3, 0.8, 120, 1)
    whole = longer.successor(diverged=False, shortfall=9)
    assert care(whole) == (4, 0.85, 120, 1)
    assert care(whole.successor(diverged=False, shortfall=9)) == (None, 0.85, 300, 1)


def test_the_maps_are_given_up_at_once_when_a_chain_stands_still():
    run = RUN.for_normal_posterior(30, is_costly=True)
    assert care(run.successor(diverged=False, shortfall=200)) == (None, 0.85, 300, 1)


def test_a_thousand_dr2_stars_need_only_one_short_run():
    members = simulate_cluster(priors.Gaussian(500, 10), 1000, release="dr2", seed=1)
    fit = ClusterDistance(members).fit("gaussian", **QUIET)
    assert fit.converged
    assert (fit.settings["thin"], fit.settings["discarded_runs"]) == (1, [])


def test_only_settings_left_to_us_are_raised():
    def planned(**given):
        defaults = {"draws": 1000, "tune": 300, "chains": 2, "target_accept": 0.85}
        run = Run.plan(defaults, given, seed=1, progress=False, options={})
        return run.for_normal_posterior(3, is_costly=False)

    assert planned(draws=100).successor(diverged=False, shortfall=4) is None
    assert planned(target_accept=0.8).successor(diverged=True, shortfall=0.5) is None
    assert care(planned(tune=50).successor(diverged=True, shortfall=0.5)) == (None, 0.95, 50, 1)


@pytest.mark.parametrize(
    ("divergences", "steps_left", "goes_on"),
    [(0, 20_000, True), (0, 19_000, False), (1, 40_000, True), (1, 39_000, False)],
)
def test_no_run_starts_without_the_steps_that_it_needs(divergences, steps_left, goes_on):
    posterior = SimpleNamespace(
        diagnostics={"scale": Diagnostic(1.0, 300, 300)},
        sample_stats={"n_steps": np.full((2, 1000), 10)},
        converged=False,
        divergences=divergences,
    )
    assert bool(fitting._next_run(RUN, posterior, steps_left, is_dense=False)) == goes_on


def test_a_fit_that_never_converges_ends_within_its_steps(raw_field, monkeypatch):
    steps, sample = [], backends.sample_density

    def counted(*arguments, **options):
        positions, statistics = sample(*arguments, **options)
        steps.append(statistics["n_steps"].sum())
        return positions, statistics

    monkeypatch.setattr(backends, "sample_density", counted)
    monkeypatch.setattr(fitting, "_STEP_LIMITS", (40_000, 40_000))
    monkeypatch.setattr(diagnostics, "MIN_ESS", 1e5)
    with pytest.warns(ConvergenceWarning):
        assert not raw_field.fit(**QUIET).converged
    assert len(steps) > 1
    assert sum(steps) <= 40_000


def test_a_stiffer_force_leaves_the_posterior_as_it_is(raw_field):
    peaks = find_peaks(raw_field._chooser.choose("auto", Request()).problem)
    density = warped(pilot.prepare(peaks.problem, peaks.values[0]))
    settings = {"draws": 3000, "tune": 200, "chains": 2, "seed": 1, "progress": False}
    plain, stiff = (
        backends.sample_density(each, lambda _: np.zeros(density.size), **settings, maxdepth=3)[0]
        for each in (density, density.stiffened(1.15))
    )
    # Were the density stiffened too, this ratio would be 1.15.
    assert np.mean(plain**2) / np.mean(stiff**2) == pytest.approx(1, abs=0.04)


def test_a_peak_beyond_the_trusted_scores_keeps_its_own_width():
    along, below = normal_mixture(np.array([0.0225, 0.9775]), np.array([-90, 0]), np.ones(2))
    quantiles = slice_quantiles(along, np.array([-90.0]), NONE)
    outer = np.flatnonzero((SCORES > -3) & (SCORES < -2.2))
    np.testing.assert_allclose(below(quantiles[outer]), special.ndtr(SCORES[outer]), atol=0.01)


def test_added_draws_keep_every_divergence():
    def draws(start, diverging):
        values = np.arange(start, start + 4.0).reshape(1, 4, 1)
        return Draws(values, values, {"diverging": np.array([diverging], bool)}, {})

    both = Draws.joined([draws(0, [1, 0, 0, 0]), draws(4, [0, 0, 0, 1])], 2)
    assert both.values.ravel().tolist() == [1, 3, 5, 7]
    assert both.statistics["diverging"].tolist() == [[True, False, False, True]]
