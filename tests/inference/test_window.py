"""Lists that were chosen by a soft window in parallax, and the cautions of a failed check."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from model_helpers import QUIET, assert_covers, gaussian_members, uncorrected
from plain_likelihood import log_likelihoods
from scipy import integrate, special

from kalkayotl import ClusterDistance, Fit
from kalkayotl.inference.choice.request import Request
from kalkayotl.inference.posterior.stars import replicate

DISTANCE, DEPTH = 900.0, 4.0


def members(seed=0, n_stars=400):
    return gaussian_members(n_stars, DISTANCE, DEPTH, seed, errors=(0.015, 0.3))


def through_window(table, softness=0.03):
    """By a flat-topped window that is off the cluster's centre."""
    offset = np.abs(table["parallax"].value - (1000 / DISTANCE - 0.04))
    chance = special.ndtr((0.17 - offset) / softness)
    return table[np.random.default_rng(1).random(len(table)) < chance]


def has_window(table, **options):
    chooser = uncorrected(table, None, **options)._chooser
    return chooser.choose("auto", Request()).problem.specification.has_window


@pytest.fixture(scope="module")
def fit():
    return uncorrected(through_window(members()), None).fit(**QUIET)


def test_a_window_biases_neither_the_distance_nor_the_errors(fit):
    assert_covers(fit.samples["location"], DISTANCE)
    assert_covers(fit.samples["error_scale"], 1)
    assert_covers(fit.samples["window_offset"], -0.04)
    assert fit.depth < 2 * DEPTH * u.pc
    assert "Caution" not in str(fit)


def test_a_narrow_window_does_not_pass_for_the_tail_of_a_cluster_elsewhere():
    table = gaussian_members(260, DISTANCE, DEPTH, errors=(0.02, 0.07))
    # A zero point that is off for bright stars makes it seem that the window is far off centre.
    table["parallax"][table["parallax_error"] < 0.03 * u.mas] -= 0.015 * u.mas
    chance = special.ndtr((0.025 - np.abs(table["parallax"].value - 1000 / DISTANCE)) / 0.015)
    fit = uncorrected(table[np.random.default_rng(1).random(260) < chance], None).fit(**QUIET)
    np.testing.assert_allclose(
        np.quantile(fit.samples["location"].value, [0.025, 0.975]), DISTANCE, rtol=0.025
    )


def test_the_completeness_restores_the_stars_that_the_window_removed(fit):
    assert fit.n_stars < 350
    assert np.sum(1 / fit.stars()["completeness"]) == pytest.approx(len(members()), rel=0.05)


def test_a_saved_fit_keeps_its_window_and_tells_of_it(fit, tmp_path):
    fit.write(tmp_path / "fit.nc")
    read = Fit.read(tmp_path / "fit.nc")
    assert "Selection   a soft window in parallax" in str(read)
    assert "the selection of stars by a soft window" in read.methods()
    first, second = (each.predictive_check(seed=1).replicated for each in (fit, read))
    np.testing.assert_array_equal(first, second)


def test_replicas_follow_the_plain_likelihood(fit):
    stars = fit._posterior.stars
    model = stars.model.select(np.argsort(stars.model.stars.variance)[[0, -80, -1]])
    values = stars.values[:1].copy()
    values[0, model.layout.places[0]["field_fraction"]] = 0.2
    replicas = replicate(replace(stars, model=model, values=values), np.zeros(4000, int), 1)
    grid = np.linspace(0.8, 1.4, 61)
    for number, drawn in enumerate(replicas):
        star = model.select(np.full(len(grid), number))
        star = replace(star, stars=replace(star.stars, parallax=grid))
        density = np.exp(log_likelihoods(star, values[0], stars.amplitudes[0])[0])
        found = np.mean((drawn[:, None] > grid[0]) & (drawn[:, None] < grid[1:]), axis=0)
        # Four standard deviations of a share among these replicas.
        np.testing.assert_allclose(found, integrate.cumulative_trapezoid(density, grid), atol=0.032)


def test_only_a_list_that_shows_a_window_gets_one():
    assert has_window(through_window(members()))
    assert not has_window(through_window(members()), parallax_range=(None, None))
    assert not any(has_window(members(seed)) for seed in range(3))


def test_a_cut_through_the_precise_stars_stays_a_sharp_edge():
    table = members()
    table = table[(table["parallax"] > 1.1 * u.mas) & (table["parallax"] < 1.3 * u.mas)]
    problem = uncorrected(table, None)._chooser.choose("auto", Request()).problem
    assert problem.stars.limits is not None
    assert not problem.specification.has_window


@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.ModelWarning")
def test_a_second_group_is_no_window_and_gets_its_caution():
    table = members()
    table["parallax"][::3] -= 0.07 * u.mas
    printout = str(uncorrected(table, None).fit(**QUIET))
    assert "window" not in printout
    assert "The model does not fit, which could move the distance" in printout


@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.ModelWarning")
@pytest.mark.parametrize("factor", [0.5, 2])
def test_wrong_errors_get_their_caution(factor):
    table = members()
    table["parallax_error"] *= factor
    printout = str(uncorrected(table).fit("gaussian", **QUIET))
    assert "The model does not fit, which could move" in printout
    assert "the depth: the parallaxes" in printout


def test_a_misfit_that_moves_no_result_gets_no_caution():
    table = members()
    # These stars carry a hundredth of the weight.
    poor = table["parallax_error"] > 0.15 * u.mas
    table["parallax_error"][poor] *= 3
    fit = uncorrected(table).fit("gaussian", **QUIET)
    assert not fit.predictive_check(seed=0).passed
    assert "Caution" not in str(fit)


@pytest.mark.filterwarnings("ignore::kalkayotl.exceptions.DataWarning")
def test_an_improbably_deep_cluster_does_not_turn_a_window_into_a_cut(shared):
    cluster = ClusterDistance(shared / "lists/NGC_2360.parquet", zero_point=0)
    assert cluster._chooser.choose("auto", Request()).problem.specification.has_window
