"""The likelihood of the colour–magnitude diagram, its priors and its sampler."""

import numpy as np
import pytest
import toy_isochrones as toy
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from kalkayotl import ClusterDistance, priors, simulate_cluster
from kalkayotl.diagram import likelihood, offsets
from kalkayotl.diagram.fitting import Coupling, DiagramFit
from kalkayotl.diagram.likelihood import AGE, EXTINCTION, KNOTS, METALLICITY, MODULUS
from kalkayotl.diagram.priors import MODULI, DiagramPrior, model_error, modulus_errors
from kalkayotl.diagram.stars import ROW, DiagramStars
from kalkayotl.gaia.photometry import redden
from kalkayotl.hyperpriors import Normal
from kalkayotl.isochrones.mass_function import number_below
from kalkayotl.isochrones.stages import GIANT, GIANTNESS, STAGE, TURN_OFF, kind_shares

NONE = np.empty((0, 0, 0))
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


def plain_points(theta):
    """By point of the isochrone and then of its stragglers: the table, and its widths."""
    age, metallicity, _, _, _, scatter, spread, stragglers, depth = theta[:9]
    table = GRID.at(age, metallicity)
    by_age = (GRID.at(age + spread, metallicity) - GRID.at(age - spread, metallicity))[:, 2:4] / 2
    width = scatter * (1 + 1.5 * np.maximum(table[:, 3] - 1, 0))
    (mass, _, top, *_), bluest = table[TURN_OFF], table[:TURN_OFF, 3].min()
    along = np.linspace(0, 1, 9)
    g_mag = top + 1 - 3.5 * along
    edge = np.minimum(
        np.interp(g_mag, *GRID.at(age - 1.5, metallicity)[TURN_OFF - 1 :: -1, 2:4].T), bluest - 0.03
    )
    number = stragglers * np.diff(number_below(mass * np.array([0.75, 1.0])))
    track = [mass * (1 + along), number * likelihood._STRAGGLING]
    track += [g_mag, edge + depth * (bluest - edge)] * 4
    table, by_age = np.vstack([table, np.transpose(track)]), np.pad(by_age, [(0, 9), (0, 0)])
    return table, by_age.T, np.append(width, scatter + 0.8 * depth * (bluest - edge))


def plain_log_likelihood(theta, points):
    """The equations of the manual, with SciPy's distributions and optimiser."""
    (table, by_age, width), (extinction, modulus, dust) = plain_points(theta), theta[2:5]
    binaries, strays, of_giants = theta[9:12]
    intrinsic = table[:, 3::2] + np.interp(table[:, 3::2], KNOTS, theta[12:])
    intrinsic += of_giants * np.pad(GIANTNESS, (0, 9))[:, None]
    # A binary has the extinction law of its primary.
    primary = table[:, [2]] + 0 * intrinsic
    laws = np.array(redden(primary, intrinsic, extinction)) - [primary, intrinsic]
    seen = np.array([table[:, 2::2] + modulus, intrinsic]) + laws
    edges = points.brightest + ROW * np.arange(len(points.row_weight) + 1)
    is_giant = (np.append(STAGE, [GIANT] * 8) >= GIANT)[:, None]
    count = table[:-1, [1]] * np.where(is_giant, [1, 0, 0, 0], kind_shares(binaries))
    step = np.diff(seen, axis=1)
    g_mag, colour = seen[:, :-1] + step / 2
    row = np.clip(np.digitize(g_mag, edges) - 1, 0, len(edges) - 2)
    spreads = step / 2, dust * laws[:, :-1, :1] / extinction, by_age[:, :-1, None]
    covariance = sum(each * each[:, None] for each in spreads)
    covariance[0, 0] += np.where(is_giant, 0.12, 0.05) ** 2 + points.g_variance[row]
    covariance[1, 1] += width[:-1, None] ** 2 + points.colour_variance[row]
    slope, half = covariance[0, 1] / covariance[0, 0], np.sqrt(7 * covariance[0, 0])
    in_g = stats.beta(3, 3, g_mag - half, 2 * half)
    in_colour = stats.t(5, colour, np.sqrt(covariance[1, 1] - slope * covariance[0, 1]))
    star_g, star_colour = points.g_mag[:, None, None], points.bp_rp[:, None, None]
    density = in_g.pdf(star_g) * in_colour.pdf(star_colour - slope * (star_g - g_mag))
    density = np.sum(count * density, axis=(1, 2))

    bluer = stats.t.cdf(
        points.bluest, 4, colour, np.sqrt(covariance[1, 1] - 0.3 * slope * covariance[0, 1])
    )
    whole, rows = (
        np.diff(np.sum(each * in_g.cdf(edges[:, None, None]), axis=(1, 2)))
        for each in (count, count * (1 - bluer))
    )
    too_bright = np.clip((points.top - edges[:-1]) / ROW, 0, 1)
    above = rows * too_bright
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

    def none_brighter(above, also_lacking):
        limits = np.linspace(edges[0], points.top, 4000)
        cumulative = np.append(0, np.cumsum(above * listed(best)))
        extra = cumulative[-1] - np.interp(limits, np.minimum(edges, points.top), cumulative)
        by_luck = (1 + extra + also_lacking) ** -points.row_count.sum()
        cut = 0.3 * np.ptp(limits) / 10
        return cut * by_luck.mean() + (1 - cut) * by_luck[0]

    too_blue = (whole - rows) * (1 - too_bright) @ listed(best)
    if_cut = 0.05 * points.blue_gap * none_brighter(above, 0)
    return total + np.log(none_brighter(whole * too_bright, too_blue) + if_cut)


@given(
    st.tuples(
        *(st.floats(8.9, 9.4), st.floats(-0.3, 0.3), st.floats(0.3, 0.8), st.floats(9.7, 10.3)),
        *(st.floats(0, 0.2), st.floats(0.01, 0.1), st.floats(0, 0.1), st.floats(0, 0.3)),
        *(st.floats(0, 0.6), st.floats(0.05, 0.6), st.floats(0.01, 0.3)),
        *([st.floats(-0.05, 0.05)] * 3),
    )
)
def test_the_compiled_likelihood_is_the_plain_one(theta):
    theta, found = np.append(theta[:12], theta[12] + theta[13] * np.sin(3 * KNOTS)), np.empty(1)
    likelihood.evaluate(GRID.arrays, STARS.everyone, theta[None], found, NONE, NONE)
    assert found[0] == pytest.approx(plain_log_likelihood(theta, STARS.everyone), abs=1e-3)


def test_an_isochrone_far_from_every_star_leaves_them_to_the_background():
    points, found = STARS.everyone, np.empty(1)
    theta = np.array(
        [[9.2, 0.0, 19.0, 24.0, 0.1, 0.02, 0.02, 0.01, 0.2, 0.3, 0.1, 0.0, *0 * KNOTS]]
    )
    likelihood.evaluate(GRID.arrays, points, theta, found, NONE, NONE)
    assert found[0] <= points.weight @ np.log((1 - 0.9 * points.membership) * points.background)
    assert np.isfinite(found[0])


def test_a_hyperprior_and_the_models_error_combine_as_two_normals():
    grid, rng = toy.grid(metallicities=(-3.5, -2.0, 0.0))._grid("dr3"), np.random.default_rng(1)
    given = FREE | {METALLICITY: Normal(-2.0, 0.1)}
    prior = DiagramPrior(grid, given, stats.norm.pdf(MODULI, 10, 0.1), 0.5)
    points, floor = prior.draw(8000, rng), model_error(grid, METALLICITY, -2.0)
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
    points = prior.draw(600, rng)
    points[:, MODULUS], points[:, EXTINCTION] = rng.normal(10.1, 0.001, 600), 0.0
    points[:, AGE] = 10.1
    floor = modulus_errors(points)[0]
    term = DiagramFit(GRID, STARS, prior, points, np.zeros(600), Coupling(1, 1)).distance_term()
    after = special.softmax(np.log(before + 1e-300) + term.log_likelihood(MODULI))
    share = error**2 / (error**2 + floor**2)
    low, middle, high = np.interp([0.1587, 0.5, 0.8413], np.cumsum(after) - after / 2, MODULI)
    assert middle == pytest.approx(10 + 0.1 * share, abs=0.1 * floor * share**0.5)
    assert (high - low) / 2 == pytest.approx(floor * share**0.5, rel=0.1)


def test_the_offsets_density_is_a_mixture_of_normals_with_the_covariance_of_its_draws():
    size, rng = 100_000, np.random.default_rng(1)
    prior = offsets.OffsetPrior.of(np.full(size, 6.9), np.full(size, 1.5), 0.02)
    correlation, shift = offsets._ROOT @ offsets._ROOT.T, np.outer(prior.shift[0], prior.shift[0])
    covariances = [np.outer(each, each) * correlation + shift for each in prior.scales[:, 0]]
    draws, expected = prior.draw(rng), np.mean(covariances, axis=0)
    scale = np.sqrt(np.outer(*[np.diag(expected)] * 2))
    assert np.cov(draws.T) / scale == pytest.approx(expected / scale, abs=0.03)
    plain = special.logsumexp(
        [stats.multivariate_normal.logpdf(draws, cov=c) for c in covariances], 0
    )
    assert np.ptp(prior.log_density(draws) - plain) < 1e-6


def test_the_diagrams_share_of_the_precision_is_that_of_two_normals():
    prior, rng = (
        DiagramPrior(GRID, FREE, stats.norm.pdf(MODULI, 10, 0.1), 0.5),
        np.random.default_rng(1),
    )
    points = prior.draw(8000, rng)
    points[:, AGE], points[:, METALLICITY] = 9.0, -0.03
    shares = prior.diagram_shares(points, prior.true_values(points, rng))
    assert shares[AGE] == pytest.approx(1, abs=0.05)
    assert shares[METALLICITY] == pytest.approx(0.15**2 / (0.15**2 + 0.09**2), abs=0.05)
    assert shares[likelihood.BINARIES] == pytest.approx(0, abs=0.05)


def test_giants_have_an_extinction_law_of_their_own():
    """ESA's dwarfs' law would make them too red by these amounts."""
    colours = np.array([1.8, 2.5])
    giant, dwarf = (redden(np.full(2, g_mag), colours, 3.0)[1] for g_mag in (0.0, 8.0))
    assert dwarf - giant == pytest.approx([0.05, 0.17], abs=0.01)
