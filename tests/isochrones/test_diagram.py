"""The likelihood of the colour–magnitude diagram, its priors and its sampler."""

import numpy as np
import pytest
import toy_isochrones as toy
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from kalkayotl import ClusterDistance, priors, simulate_cluster
from kalkayotl.diagram import likelihood
from kalkayotl.diagram.fitting import Coupling, Curve, DiagramFit
from kalkayotl.diagram.likelihood import AGE, EXTINCTION, METALLICITY, MODULUS, ROW, DiagramStars
from kalkayotl.diagram.priors import MODULI, DiagramPrior, model_error
from kalkayotl.hyperpriors import Normal
from kalkayotl.isochrones.stages import GIANT, MAGNITUDES, STAGE

GRID = toy.grid()._grid("dr3")
FREE = dict.fromkeys((AGE, EXTINCTION, METALLICITY))
TABLE = simulate_cluster(
    priors.Gaussian(1000, 1), 120, isochrones=toy.grid(), log_age=9.2, extinction=0.5, seed=1
)
STARS = DiagramStars.of(
    ClusterDistance(TABLE)._measurements,
    np.linspace(0.6, 1, 120),
    np.zeros(120),
    np.full(120, 1e-3),
)


def plain_log_likelihood(theta, points):
    """The equations of the manual, with SciPy's distributions and optimiser."""
    curve, (dust, scatter, _, strays) = Curve.of(GRID, theta), theta[4:]
    edges = points.brightest + ROW * np.arange(len(points.row_weight) + 1)
    is_giant = (STAGE[:-1] >= GIANT)[:, None]
    count = curve.number[:-1, None] * np.where(is_giant, [1, 0, 0, 0], curve.shares)
    step = np.stack([np.diff(curve.g_mag, axis=0), np.diff(curve.bp_rp, axis=0)])
    g_mag, colour = np.stack([curve.g_mag[:-1], curve.bp_rp[:-1]]) + step / 2
    row = np.clip(np.digitize(g_mag, edges) - 1, 0, len(edges) - 2)
    cool = 0.15 * np.maximum(GRID.at(*theta[:2])[:-1, MAGNITUDES + 1, None] - 1.3, 0)
    reddening = dust * np.array([0.8, 0.42])[:, None, None]
    covariance = step * step[:, None] / 4 + reddening * reddening[:, None]
    covariance[0, 0] += np.where(is_giant, 0.12, 0.06) ** 2 + points.g_variance[row]
    covariance[1, 1] += scatter**2 + cool**2 + points.colour_variance[row]
    slope, half = covariance[0, 1] / covariance[0, 0], np.sqrt(7 * covariance[0, 0])
    in_g = stats.beta(3, 3, g_mag - half, 2 * half)
    in_colour = stats.t(5, colour, np.sqrt(covariance[1, 1] - slope * covariance[0, 1]))
    star_g, star_colour = points.g_mag[:, None, None], points.bp_rp[:, None, None]
    density = in_g.pdf(star_g) * in_colour.pdf(star_colour - slope * (star_g - g_mag))
    density = np.sum(count * density, axis=(1, 2))

    rows = np.diff(np.sum(count * in_g.cdf(edges[:, None, None]), axis=(1, 2)))
    above = rows * np.clip((points.top - edges[:-1]) / ROW, 0, 1)
    depth = edges[:-1] + ROW / 2 - edges[-1]

    def listed(x):
        factor = points.row_weight * np.exp(x[0] * depth - x[1] * np.exp(depth / 0.7))
        return factor / (factor @ (rows - above))

    def penalty(x):
        return np.sum((x / [0.15, 3.0]) ** 2) / 2

    def misfit(x):
        return penalty(x) - points.row_count @ np.log(listed(x))

    # The likelihood is taken where Newton's steps stop, which is within 0.02 of the best.
    best, slopes = np.zeros(2), np.array([depth, -np.exp(depth / 0.7)])
    for _ in range(6):
        expected = points.row_count.sum() * (rows - above) * listed(best)
        gradient = slopes @ (points.row_count - expected) - best / [0.15**2, 3.0**2]
        curvature = np.cov(slopes, aweights=expected, ddof=0) * expected.sum()
        curvature += np.diag([0.15**-2, 3.0**-2])
        loss = np.clip(np.linalg.solve(curvature, gradient)[1], -best[1], 2)
        tilt = np.clip((gradient[0] - curvature[0, 1] * loss) / curvature[0, 0], -0.3, 0.3)
        if gradient @ [tilt, loss] < 0.02:
            break
        best += tilt, loss
    least = optimize.minimize(misfit, [0.0, 0.0], bounds=[(None, None), (0, None)]).fun
    assert misfit(best) < least + 0.02
    share = points.membership * (1 - strays)
    on = density * listed(best)[np.digitize(points.g_mag, edges) - 1]
    total = points.weight @ np.log(share * on + (1 - share) * points.background) - penalty(best)

    limits = np.linspace(edges[0], points.top, 4000)
    cumulative = np.append(0, np.cumsum(above * listed(best)))
    extra = cumulative[-1] - np.interp(limits, np.minimum(edges, points.top), cumulative)
    none_brighter, cut = (1 + extra) ** -points.row_count.sum(), 0.3 * np.ptp(limits) / 10
    return total + np.log(cut * none_brighter.mean() + (1 - cut) * none_brighter[0])


@given(
    st.tuples(
        *(st.floats(8.9, 9.4), st.floats(-0.3, 0.3), st.floats(0.3, 0.8), st.floats(9.7, 10.3)),
        *(st.floats(0, 0.2), st.floats(0.01, 0.1), st.floats(0.05, 0.6), st.floats(0.01, 0.3)),
    )
)
def test_the_compiled_likelihood_is_the_plain_one(theta):
    theta, found = np.array(theta), np.empty(1)
    tables = GRID.table, GRID.log_ages, GRID.metallicities
    likelihood.evaluate(tables, STARS.everyone, theta[None], found, np.empty((0, 0, 0)))
    assert found[0] == pytest.approx(plain_log_likelihood(theta, STARS.everyone), abs=1e-3)


def test_an_isochrone_far_from_every_star_leaves_them_to_the_background():
    points, found = STARS.everyone, np.empty(1)
    theta = np.array([[9.2, 0.0, 19.0, 24.0, 0.1, 0.02, 0.3, 0.1]])
    tables = GRID.table, GRID.log_ages, GRID.metallicities
    likelihood.evaluate(tables, points, theta, found, np.empty((0, 0, 0)))
    assert found[0] <= points.weight @ np.log((1 - 0.9 * points.membership) * points.background)
    assert np.isfinite(found[0])


def test_a_hyperprior_and_the_models_error_combine_as_two_normals():
    grid, rng = toy.grid(metallicities=(-3.5, -2.0, 0.0))._grid("dr3"), np.random.default_rng(1)
    given = FREE | {METALLICITY: Normal(-2.0, 0.1)}
    prior = DiagramPrior(grid, given, stats.norm.pdf(MODULI, 10, 0.1), 0.5)
    points, floor = prior.draw(8000, rng), model_error(METALLICITY, -2.0)
    assert points[:, METALLICITY].std() == pytest.approx(np.hypot(0.1, floor), rel=0.03)
    points[:, METALLICITY] = -1.7
    true, share = prior.true_values(points, rng)[METALLICITY], 0.1**2 / (0.1**2 + floor**2)
    assert true.mean() == pytest.approx(-2.0 + 0.3 * share, abs=0.005)
    assert true.std() == pytest.approx(floor * share**0.5, rel=0.03)


@pytest.mark.parametrize("error", [0.02, 0.15, 1.0])
def test_the_term_in_the_distance_gives_the_product_of_two_normals(error):
    """With a diagram that fixes the models' modulus, and a parallax of this error in mag."""
    before = stats.norm.pdf(MODULI, 10, error)
    prior, rng = DiagramPrior(GRID, FREE, before, 0.5), np.random.default_rng(1)
    points, floor = prior.draw(600, rng), model_error(MODULUS, 0.0)
    points[:, MODULUS], points[:, EXTINCTION] = rng.normal(10.1, 0.001, 600), 0.0
    term = DiagramFit(GRID, STARS, prior, points, np.zeros(600), Coupling(1, 1)).distance_term()
    after = special.softmax(np.log(before + 1e-300) + term.log_likelihood(MODULI))
    share = error**2 / (error**2 + floor**2)
    low, middle, high = np.interp([0.1587, 0.5, 0.8413], np.cumsum(after) - after / 2, MODULI)
    assert middle == pytest.approx(10 + 0.1 * share, abs=0.1 * floor * share**0.5)
    assert (high - low) / 2 == pytest.approx(floor * share**0.5, rel=0.1)
