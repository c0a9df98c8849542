"""Which directions give an expansion age, and what their disagreement does to it."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from kalkayotl.results.kinematics import age_in_space, age_on_sky

PC_PER_MYR, VERTICAL_FREQUENCY = 1.022712, 2 * np.pi / 84
AXES = Rotation.from_rotvec([0.3, -1.0, 0.5]).as_matrix()


def gradients(rates, error=0.002):
    noise = np.random.default_rng(1).normal(0, error, (4000, 3, 3))
    return AXES.T @ (np.diag(rates) + noise - noise.mean(axis=0)) @ AXES


def in_the_disc(age):
    """The rates of a group that has coasted in the plane, and oscillated across it."""
    vertical = VERTICAL_FREQUENCY / np.tan(VERTICAL_FREQUENCY * age)
    return np.array([1 / age, 1 / age, vertical]) / PC_PER_MYR


@pytest.mark.parametrize("age", [3, 12, 20, 35])
def test_the_discs_pull_does_not_change_the_age(age):
    gradient = gradients(in_the_disc(age))
    in_space = age_in_space(gradient, AXES, has_vertical=True)
    on_sky = age_on_sky(gradient, np.array([[0.6, 0, 0.8], [-0.8, 0, 0.6]]) @ AXES, AXES[2])
    for found in (in_space, on_sky):
        assert np.median(found.draws) == pytest.approx(age, rel=0.02)
    assert ("Z" in in_space.directions) == (age == 3)


def test_directions_that_agree_are_averaged():
    found = age_in_space(gradients([0.05, 0.05, 0]), AXES, has_vertical=True)
    assert np.std(1 / (PC_PER_MYR * found.draws)) == pytest.approx(0.002 / np.sqrt(2), rel=0.05)
    assert not found.is_widened


@pytest.mark.parametrize("turn", [0, 0.8])
def test_the_interval_holds_the_ages_of_directions_that_disagree(turn):
    sky = Rotation.from_rotvec([0, 0, turn]).as_matrix()[:2] @ AXES
    found = age_on_sky(gradients([0.125, 0.16, 0]), sky, AXES[1])
    lower, upper = np.quantile(found.draws, [0.025, 0.975])
    assert lower < 1 / (PC_PER_MYR * 0.16) < 1 / (PC_PER_MYR * 0.125) < upper
    assert found.is_widened
