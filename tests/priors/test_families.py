"""One suite for every family, against densities written out from their published formulas."""

import pickle
import warnings
from itertools import pairwise

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from hypothesis import example, given
from hypothesis import strategies as st
from model_helpers import (
    QUIET,
    STATED_ERRORS,
    assert_gradient,
    cluster_of,
    gaussian_members,
    prepared,
    star_log_likelihood,
    uncorrected,
)
from scipy import integrate, special, stats
from user_families import Fuzzy, Lopsided, lopsided

from kalkayotl import priors
from kalkayotl.priors.registry import PRIOR_NAMES, resolve_prior

LOCATION, SCALE = 400.0, 8.0
CENTER = SkyCoord(60, 20, unit="deg")
#: The 3D families are seen along a line that passes about one scale from their centre.
OFFSET = 1.2


def king(x, radius):
    edge = np.hypot(1, radius)
    mass = 2 * (radius / edge**2 - 2 * np.arcsinh(radius) / edge + np.arctan(radius))
    return np.maximum(1 / np.hypot(1, x) - 1 / edge, 0) ** 2 / mass


def eff(x, gamma):
    return special.gamma(gamma) / special.gamma(gamma - 0.5) / np.sqrt(np.pi) * (1 + x**2) ** -gamma


def normal(x):
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


def king_sphere(r, radius=6.0):
    z = np.minimum(np.hypot(1, r) / np.hypot(1, radius), 1)
    return (np.arccos(z) / z - np.sqrt(1 - z * z)) / z**2


KING_SPHERE_MASS = integrate.quad(lambda r: 4 * np.pi * r * r * king_sphere(r), 0, 6)[0]


def fuzzy_sphere(r):
    return np.exp(-((1 + r * r) ** 0.7))


FUZZY_MASS = integrate.quad(lambda r: 4 * np.pi * r * r * fuzzy_sphere(r), 0, 50)[0]


def along_line(standard):
    behind = integrate.quad(standard, -np.inf, -LOCATION / SCALE)[0]
    return lambda d: standard((d - LOCATION) / SCALE) / SCALE / (1 - behind)


def through_body(standard, axes=(1, 1, 1)):
    """Stars per pc and steradian, along the line OFFSET degrees north of the centre."""
    angle, (_, north, outward) = np.radians(OFFSET), SCALE * np.array(axes)

    def density(d):
        r = np.hypot(d * np.sin(angle) / north, (d * np.cos(angle) - LOCATION) / outward)
        return d * d * standard(r) / SCALE**3

    return density


def normal_sphere(r):
    return normal(r) / (2 * np.pi)


def given_direction():
    """The robust family's distances, normalised along that same line."""
    along, across = LOCATION * np.cos(np.radians(OFFSET)), LOCATION * np.sin(np.radians(OFFSET))

    def density(d):
        return d * d * (1 + (d - along) ** 2 / (SCALE**2 + across**2)) ** -2.5

    mass = sum(integrate.quad(density, *ends)[0] for ends in pairwise([0, 300, 500, np.inf]))
    return lambda d: density(d) / mass


STUDENT_PEAK = stats.multivariate_t(np.zeros(3), df=3.5).pdf(np.zeros(3))
SIZE = {"location": LOCATION, "scale": SCALE}
BODY = {**SIZE, "center": CENTER}
CASES = {
    "uniform": (priors.Uniform(**SIZE), along_line(lambda x: 0.5 * (np.abs(x) <= 1))),
    "gaussian": (priors.Gaussian(**SIZE), along_line(normal)),
    "king": (priors.King(**SIZE, tidal_radius=6), along_line(lambda x: king(x, 6.0))),
    "eff": (priors.EFF(**SIZE, gamma=3.7), along_line(lambda x: eff(x, 3.7))),
    "cauchy": (priors.Cauchy(**SIZE), along_line(lambda x: eff(x, 1.0))),
    "plummer": (priors.Plummer(**SIZE), along_line(lambda x: eff(x, 2.5))),
    "gmm": (
        priors.GaussianMixture(2, [LOCATION, 440], [SCALE, 2 * SCALE], [0.7, 0.3]),
        along_line(lambda x: 0.7 * normal(x) + 0.15 * normal((x - 5) / 2)),
    ),
    "edsd": (priors.EDSD(200 * u.pc), lambda d: d * d * np.exp(-d / 200) / (2 * 200**3)),
    "ggd": (
        priors.GGD(150, alpha=0.7, beta=1.1),
        lambda d: 0.7 / 300 * (d / 150) ** 1.1 * np.exp(-((d / 150) ** 0.7)),
    ),
    "robust": (priors.Robust(**BODY), given_direction()),
    "gaussian3d": (priors.Gaussian3D(**BODY), through_body(normal_sphere)),
    "plummer3d": (
        priors.Plummer3D(**BODY),
        through_body(lambda r: 3 / (4 * np.pi) * (1 + r * r) ** -2.5),
    ),
    "king3d": (
        priors.King3D(**BODY, tidal_radius=6),
        through_body(lambda r: king_sphere(r) / KING_SPHERE_MASS),
    ),
    "ellipsoid": (
        priors.Ellipsoid(**BODY, axis_ratios=(1, 4, 16)),
        through_body(normal_sphere, (0.25, 1, 4)),
    ),
    "student3d": (
        priors.Student3D(**BODY, degrees_of_freedom=3.5, axis_ratios=(1, 1, 1)),
        through_body(lambda r: STUDENT_PEAK * (1 + r * r / 3.5) ** -3.25),
    ),
    "concentric": (
        priors.Concentric(**BODY, halo_fraction=0.3, halo_scale=3, axis_ratios=(1, 1, 1)),
        through_body(lambda r: 0.7 * normal_sphere(r) + 0.3 * normal_sphere(r / 3) / 27),
    ),
    "lopsided": (Lopsided(**SIZE, near=0.6, far=2.5), along_line(lambda x: lopsided(x, 0.6, 2.5))),
    "fuzzy": (Fuzzy(**BODY, power=1.4), through_body(lambda r: fuzzy_sphere(r) / FUZZY_MASS)),
}
every_family = pytest.mark.parametrize("name", CASES)


def breakpoints(name, parallax=None, error=None):
    """Distances between which an integrand is smooth."""
    edge = SCALE * np.sqrt(36 - (LOCATION * np.sin(np.radians(OFFSET)) / SCALE) ** 2)
    points = [
        1e-6,
        1e12,
        *(LOCATION + SCALE * np.array([-30, -12, -6, -3, -1, 0, 1, 3, 6, 12, 30])),
    ]
    points += [*np.geomspace(0.1, 1e7, 9)]
    if name == "king3d":
        points += [LOCATION * np.cos(np.radians(OFFSET)) + side * edge for side in (-1, 1)]
    if parallax is not None:
        near = parallax + error * np.array([-8, -4, -2, 0, 2, 4, 8])
        points += [*(1000 / near[near > 0])]
    return np.unique(points)


def quad(function, points):
    with warnings.catch_warnings():
        # Pieces that hold nothing cannot reach a relative tolerance.
        warnings.simplefilter("ignore", integrate.IntegrationWarning)
        return sum(
            integrate.quad(function, a, b, epsabs=0, epsrel=1e-7, limit=20)[0]
            for a, b in pairwise(points)
        )


def one_star(name, parallax, error, **options):
    """The kernels' log likelihood of one star; a 3D family needs two more to set its frame."""
    prior = CASES[name][0]
    if not prior.three_dimensional:
        star = cluster_of(parallax, error, dec=20 + OFFSET, **STATED_ERRORS, **options)
        return star_log_likelihood(star, prior)
    dec = 20 + np.array([OFFSET, 0.1, -0.2, 0.3])
    parallaxes, errors = np.array([parallax, 2.5, 2.49, 2.52]), np.array([error] * 4)
    with_star = star_log_likelihood(cluster_of(parallaxes, errors, dec=dec, **options), prior)
    return with_star - star_log_likelihood(
        cluster_of(parallaxes[1:], errors[1:], dec=dec[1:], **options), prior
    )


def test_the_suite_covers_every_family():
    assert set(CASES) == {*PRIOR_NAMES, Lopsided.name, Fuzzy.name}


@every_family
def test_density_integrates_to_one_and_draws_follow_it(name):
    prior, published = CASES[name]
    prior = priors.Ellipsoid(**SIZE, axis_ratios=(2, 2, 2)) if name == "ellipsoid" else prior
    edges = np.unique([*(LOCATION + SCALE * np.sinh(np.linspace(-4.6, 18, 40_000))), 0, 392, 408])
    middles = (edges[1:] + edges[:-1]) / 2
    density = prior.pdf(middles * u.pc).to_value(1 / u.pc)
    cumulative = np.cumsum(density * np.diff(edges))
    assert cumulative[-1] == pytest.approx(1, abs=1e-4)
    if "center" not in prior.parameters:
        np.testing.assert_allclose(density, published(middles), rtol=1e-6, atol=1e-200)
    draws = prior.sample(20_000, seed=1).to_value(u.pc)
    assert draws.min() > 0
    assert stats.kstest(draws, lambda d: np.interp(d, edges[1:], cumulative)).pvalue > 0.01


def test_ellipsoid_draws_have_its_axes():
    offsets = CASES["ellipsoid"][0].sample_offsets(20_000, seed=1).to_value(u.pc)
    np.testing.assert_allclose(offsets.std(axis=0), [2, 8, 32], rtol=0.02)


@every_family
@pytest.mark.parametrize("ratio", [1e-3, 0.1, 1, 10, 1e3])
def test_star_integral_matches_quadrature(name, ratio):
    """`ratio` is the error over the depth; the stars lie up to 12 widths from the centre."""
    depth = 1000 * SCALE / LOCATION**2
    error = ratio * depth
    bounded_edge = {"uniform": 1, "king": 6, "king3d": 5.9}.get(name)
    for widths in (0.3, -2, 12, -12):
        parallax = 1000 / LOCATION + widths * np.hypot(error, depth)
        if bounded_edge and abs(widths) * depth > bounded_edge * depth + 12 * error:
            # As far outside the edge as the quadrature's floats can follow.
            side = np.sign(widths)
            parallax = 1000 / (LOCATION - side * bounded_edge * SCALE) + side * 12 * error

        def integrand(d, parallax=parallax):
            return CASES[name][1](d) * normal((parallax - 1000 / d) / error) / error

        expected = np.log(quad(integrand, breakpoints(name, parallax, error)))
        assert one_star(name, parallax, error) == pytest.approx(expected, abs=2e-4), widths


@pytest.mark.parametrize("name", ["gaussian3d", "plummer3d", "king3d"])
@pytest.mark.parametrize("angle", [85, 110, 170])
def test_a_body_round_the_sun_is_integrated_in_every_direction(name, angle):
    prior = CASES[name][0].with_parameters(location=2.5 * SCALE)
    standard = {
        "gaussian3d": normal_sphere,
        "plummer3d": lambda r: 3 / (4 * np.pi) * (1 + r * r) ** -2.5,
        "king3d": lambda r: king_sphere(r) / KING_SPHERE_MASS,
    }[name]
    x = np.geomspace(1e-4, 1e5, 100_000)
    density = x * x * standard(np.sqrt(x * x + 6.25 - 5 * x * np.cos(np.radians(angle))))
    star = CENTER.directional_offset_by(0 * u.deg, angle * u.deg)
    ra, dec = [star.ra.deg, 60, 60, 60], [star.dec.deg, 20, 20.1, 19.9]
    others = star_log_likelihood(cluster_of([50, 51, 49], 1, ra[1:], dec[1:]), prior)
    for parallax, error in [(300, 1), (60, 1), (100, 20), (100, 500)]:
        noise = stats.norm.pdf(parallax, 1000 / (SCALE * x), error)
        cluster = cluster_of([parallax, 50, 51, 49], [error, 1, 1, 1], ra, dec)
        assert star_log_likelihood(cluster, prior) - others == pytest.approx(
            np.log(integrate.simpson(density * noise, x=x)), abs=5e-4
        )


@every_family
@pytest.mark.parametrize(("low", "high", "error"), [(2.45, 2.55, 0.004), (2.4, np.inf, 0.2)])
def test_a_cut_is_normalised(name, low, high, error):
    density, points = CASES[name][1], breakpoints(name, low, error)
    points = np.unique([*points, *breakpoints(name, min(high, 50), error)])

    def passing(d):
        return density(d) * (
            special.ndtr((high - 1000 / d) / error) - special.ndtr((low - 1000 / d) / error)
        )

    chance = quad(passing, points) / quad(density, points)
    cut = one_star(name, 2.51, error, parallax_range=(low, high) * u.mas)
    assert cut == pytest.approx(one_star(name, 2.51, error) - np.log(chance), abs=1e-4)


@example(depth=0.75, error=2.0, offset=5.5)
@given(
    depth=st.floats(0.002, 0.9),
    error=st.floats(-2.5, 2),
    offset=st.floats(-8, 8),
)
def test_gaussian_integral_holds_for_deep_clusters(depth, error, offset):
    scale, error = depth * LOCATION, 2.5 * depth * 10**error
    parallax = 2.5 + offset * np.hypot(error, 2.5 * depth)
    ends = np.concatenate(
        [LOCATION + scale * np.linspace(-40, 40, 81), np.geomspace(1e-3, 1e5, 200)]
    )
    near = parallax + error * np.linspace(-40, 40, 81)
    ends = np.unique([*ends[ends > 0], *(1000 / near[near > 1e-3])])
    nodes, weights = np.polynomial.legendre.leggauss(60)
    half = np.diff(ends)[:, None] / 2
    d = ends[:-1, None] + half * (1 + nodes)
    log_integrand = stats.norm.logpdf(d, LOCATION, scale) + stats.norm.logpdf(
        parallax, 1000 / d, error
    )
    expected = special.logsumexp(log_integrand, b=half * weights) - special.log_ndtr(1 / depth)
    found = star_log_likelihood(cluster_of(parallax, error), priors.Gaussian(LOCATION, scale))
    assert found == pytest.approx(expected, abs=1e-4, rel=1e-7)


@every_family
def test_star_draws_follow_their_conditional(name):
    prior, density = CASES[name]
    parallax, error = np.array([2.56, 2.3, 2.5]), np.array([0.01, 0.3, 0.05])
    dec = 20 + np.array([OFFSET, OFFSET, -OFFSET])
    cluster = cluster_of(parallax, error, dec=dec, **STATED_ERRORS)
    draws = cluster.fit(prior, field=False, draws=5000, chains=2, **QUIET).star_samples
    d = np.linspace(1, 1500, 300_000)
    for star in range(3):
        cumulative = np.cumsum(density(d) * normal((parallax[star] - 1000 / d) / error[star]))
        levels = np.interp(draws[star].value, d, cumulative / cumulative[-1])
        assert stats.kstest(levels, "uniform").pvalue > 0.001


@pytest.mark.parametrize("name", [name for name in CASES if not CASES[name][0].three_dimensional])
def test_stars_integrated_together_equal_stars_integrated_alone(name):
    """A batch mixes rules, shares nodes, and sets its outliers aside."""
    rng = np.random.default_rng(1)
    error = 10 ** rng.uniform(-2.5, 0, 20)
    parallax = rng.normal(2.5, np.hypot(2 * error, 0.05))
    alone = sum(one_star(name, *star) for star in zip(parallax, error, strict=True))
    together = cluster_of(parallax, error, dec=20 + OFFSET, **STATED_ERRORS)
    # Its curvature jumps at the peak, for which `Family` promises less.
    tolerance = 1e-3 if name == "lopsided" else 2e-4
    assert star_log_likelihood(together, CASES[name][0]) == pytest.approx(alone, abs=tolerance)


@every_family
def test_gradients_match_finite_differences(name):
    members, prior = gaussian_members(40), resolve_prior(name)
    assert_gradient(prepared(uncorrected(members), prior))
    if isinstance(prior, priors.GGD):
        return
    if "center" not in prior.parameters:
        # Near zero, so that the edge of the positive parallaxes counts.
        shallow = cluster_of(np.linspace(0.02, 0.5, 15), 0.1)
        assert_gradient(prepared(shallow, prior, space="parallax"))
    members["ruwe"] = np.random.default_rng(1).lognormal(0.1, 0.2, 40)
    everything = uncorrected(
        members,
        error_scale="infer",
        error_tails=True,
        parallax_range=(members["parallax"].min(), members["parallax"].max()),
        cone=(SkyCoord(60, 0, unit="deg"), 4 * u.deg),
    )
    assert_gradient(prepared(everything, prior, field=True))


@every_family
def test_families_pickle(name):
    prior = CASES[name][0]
    assert pickle.loads(pickle.dumps(prior)) == prior != resolve_prior(name)
