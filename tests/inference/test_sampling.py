"""What makes the sampler quick must leave its posterior as it was."""

import numpy as np
import pytest
from model_helpers import QUIET, gaussian_members, uncorrected
from raw_fields import OPTIONS, inject, make_field
from scipy import special, stats

from kalkayotl import ClusterDistance, priors, simulate_cluster
from kalkayotl.hyperpriors import Normal
from kalkayotl.inference.choice.request import Request
from kalkayotl.inference.kernels.warp import SCORES
from kalkayotl.inference.model.likelihood import Likelihood
from kalkayotl.inference.posterior.summary import Draws
from kalkayotl.inference.sampling import pilot
from kalkayotl.inference.sampling.carried import carried_model
from kalkayotl.inference.sampling.peaks import find_peaks
from kalkayotl.inference.sampling.runs import Run
from kalkayotl.inference.sampling.warps import slice_quantiles, warped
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
    carried = carried_model(warped(pilot.prepare(peaks.problem, peaks.values[0])))
    fit = raw_field.fit(**QUIET)
    stars = fit._posterior.stars
    is_left_out = np.isinf(carried.groups[0].log_factor)
    assert is_left_out.sum() > 0.1 * stars.n_stars
    assert 0 < stars.membership[is_left_out].sum() < 0.1
    # Reweighting the draws by these would move no parameter by more of its width than their spread.
    whole, part = Likelihood(stars.model), Likelihood(carried)
    draws = zip(stars.values[::10], stars.amplitudes[::10], strict=True)
    assert np.std([whole(*draw)[0] - part(*draw)[0] for draw in draws]) < 0.05
    assert fit.converged
    assert fit.diagnostics["ess_bulk"][0] >= 800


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


def test_a_short_run_is_added_to_once_and_then_gives_way_to_whole_trajectories():
    short = RUN.for_normal_posterior(30, is_costly=True)
    assert short.sampler_arguments()["maxdepth"] == 2
    longer = short.harder(False, 1.3)
    assert (longer.adds_to_last, longer.thin, longer.second_half().thin) == (True, 2, 1)
    assert longer.second_half().seed != short.seed
    for whole in (longer.harder(False, 1.3), short.harder(True, 0.5), short.harder(False, 9)):
        assert (whole.adds_to_last, whole.thin, whole.target_accept) == (False, 1, 0.85)
        assert whole.sampler_arguments()["maxdepth"] == 4


def test_the_maps_are_given_up_when_the_chains_diverge_or_crawl():
    warped = RUN.for_normal_posterior(3, is_costly=False)
    assert warped.harder(False, 9, steps=6).is_warped
    for diverged, steps, step in ((True, 6, 0.95), (False, 15, 0.85)):
        plain = warped.harder(diverged, 9, steps)
        assert (plain.is_warped, plain.tune, plain.target_accept) == (False, 300, step)
        assert "maxdepth" not in plain.sampler_arguments()


def test_added_draws_keep_every_divergence():
    def draws(start, diverging):
        values = np.arange(start, start + 4.0).reshape(1, 4, 1)
        return Draws(values, values, {"diverging": np.array([diverging], bool)}, {})

    both = draws(0, [1, 0, 0, 0]).followed_by(draws(4, [0, 0, 0, 1]))
    assert both.values.ravel().tolist() == [1, 3, 5, 7]
    assert both.statistics["diverging"].tolist() == [[True, False, False, True]]
