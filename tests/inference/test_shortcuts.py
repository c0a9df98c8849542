"""The closed forms of a star's integral and of its draws, against plain quadrature."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import integrate, special

from kalkayotl import priors
from kalkayotl.inference.errors import CorrelatedErrors, Modes
from kalkayotl.inference.model.likelihood import Likelihood
from kalkayotl.inference.model.problem import StarModel
from kalkayotl.inference.parts.part import ObservedStars
from kalkayotl.inference.populations.line import LineCluster
from kalkayotl.inference.populations.solid import SolidCluster
from kalkayotl.inference.posterior.stars import draw_stars
from kalkayotl.inference.terms.cut import Cut
from kalkayotl.inference.terms.noise import Noise

DISTANCE, ONE = 1000.0, np.ones(1)
#: The log of a family's depth over its distance, and of the star's error in mas.
depths, errors = st.floats(-9, -2.5).map(np.exp), st.floats(-6, -0.5).map(np.exp)
scores = st.floats(-7, 7)


def one_star(family, depth, parallax, error, limits=None):
    """A model and its values, with one mode that shifts the parallax by its amplitude."""
    stars = ObservedStars(
        parallax=parallax * ONE,
        variance=error**2 * ONE,
        residual_variance=0 * ONE,
        direction=np.array([[0.0], [0.0], [1.0]]),
        limits=None if limits is None else np.outer(limits, ONE),
    )
    common = {"log_factor": 0 * ONE, "terms": (Noise(), *[Cut()] * (limits is not None))}
    if family == "gaussian":
        group = LineCluster(profile=priors.Gaussian._profile, space="distance", **common)
    else:
        profile = {"plummer": priors.Robust, "gaussian3d": priors.Gaussian3D}[family]._profile
        group = SolidCluster(profile=profile, sky_frame=np.eye(3), is_conditional=True, **common)
    modes = Modes(np.ones((1, 1), np.float32), np.zeros(1, int))
    model = StarModel.of(stars, (group,), None, (CorrelatedErrors(modes, 0 * ONE, ONE),))
    values, places = np.zeros(model.layout.size), model.layout.places[0]
    for name, declared in model.layout.declared[0].items():
        values[places[name]] = declared.neutral
    values[places["location"]], values[places["scale"]] = DISTANCE, depth * DISTANCE
    values[places["shape"]] = 2.5
    if "weights" in places:
        values[places["weights"]] = 1.0
    return model, values


def plain(family, depth, parallax, error, limits=None, distance=DISTANCE):
    """A fine grid of distances, the posterior on it, and the log likelihood."""
    scale = depth * DISTANCE
    near_cluster = distance + scale * np.sinh(np.linspace(-12, 12, 20_001))
    near_star = 1000 / (parallax + error * np.linspace(-12, 12, 4001)).clip(1e-3)
    d = np.unique(np.concatenate([near_cluster, near_star, np.geomspace(1, 1e6, 4000)]).clip(1))
    x = (d - distance) / scale
    prior = (1 + x**2) ** -2.5 if family == "plummer" else np.exp(-0.5 * x**2)
    prior *= 1 if family == "gaussian" else d**2
    joint = (
        prior * np.exp(-0.5 * ((parallax - 1000 / d) / error) ** 2) / (error * np.sqrt(2 * np.pi))
    )
    if limits is not None:
        prior *= np.diff(special.ndtr((np.c_[limits].T - 1000 / d) / error), axis=0)[0]
    total = integrate.trapezoid(joint, d)
    return d, joint / total, np.log(total / integrate.trapezoid(prior, d))


def assert_value_and_slopes(family, depth, parallax, error, limits=None, *, tolerance):
    model, values = one_star(family, depth, parallax, error, limits)
    value, by_values, by_shift = Likelihood(model)(values, np.zeros(1))
    places, width = model.layout.places[0], np.hypot(error, depth)

    def expected(shift=0.0, deeper=0.0, wider=0.0, farther=0.0):
        cut = limits and (limits[0] - shift * width, limits[1] - shift * width)
        star = parallax - shift * width, error * (1 + wider)
        return plain(family, depth * (1 + deeper), *star, cut, DISTANCE * (1 + farther * width))[2]

    assert value == pytest.approx(expected(), abs=tolerance)
    found = {
        "shift": by_shift[0] * width,
        "deeper": by_values[places["scale"]].item() * depth * DISTANCE,
        "wider": by_values[places["error_scale"]].item(),
        "farther": by_values[places["location"]].item() * DISTANCE * width,
    }
    for name, slope in found.items():
        difference = (expected(**{name: 1e-3}) - expected(**{name: -1e-3})) / 2e-3
        assert slope == pytest.approx(difference, abs=20 * tolerance, rel=20 * tolerance), name


@pytest.mark.parametrize("family", ["gaussian", "gaussian3d"])
@given(depths, errors, scores)
def test_a_shallow_normal_profile(family, depth, error, score):
    parallax = 1 + score * np.hypot(error, depth)
    assert_value_and_slopes(family, depth, parallax, error, tolerance=1e-4)


@given(depths, errors, scores)
def test_a_plummer_sphere_of_any_thickness(depth, error, score):
    parallax = 1 + score * np.hypot(error, depth)
    assert_value_and_slopes("plummer", depth, parallax, error, tolerance=3e-4)


@given(depths, errors, st.floats(-6, 4), st.floats(0.5, 20), st.floats(0, 1))
def test_a_plummer_sphere_within_a_cut(depth, error, low, length, place):
    width = np.hypot(error, depth)
    limits = 1 + low * width, 1 + (low + length) * width
    parallax = limits[0] + place * min(length, 3) * width
    assert_value_and_slopes("plummer", depth, parallax, error, limits, tolerance=3e-4)


@given(depths, errors, scores)
def test_draws_through_a_plummer_sphere_follow_the_posterior(depth, error, score):
    star, count = (1 + score * np.hypot(error, depth), error), 4000
    # The shortcut serves precise stars and thin clusters. The others are drawn by quadrature.
    assume(error < 0.15 * min(star[0], 1) or (depth < 0.03 and abs(star[0] - 1) < 4 * error))
    model, values = one_star("plummer", depth, *star)
    levels = ((np.arange(count) + 0.5) / count).reshape(-1, 1, 1)
    drawn = draw_stars(model, np.tile(values, (count, 1)), 0 * levels, levels).distances[:, 0]
    d, posterior, _ = plain("plummer", depth, *star)
    below = np.interp(np.sort(drawn), d, integrate.cumulative_trapezoid(posterior, d, initial=0))
    np.testing.assert_allclose(below, levels.ravel(), atol=5e-3)
