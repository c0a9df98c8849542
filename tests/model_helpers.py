"""Small clusters, and the package's internals laid open for comparison with plain formulas."""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from kalkayotl import ClusterDistance, priors, simulate_cluster
from kalkayotl.inference.errors import CorrelatedErrors
from kalkayotl.inference.model.likelihood import Likelihood
from kalkayotl.inference.model.marginal import Coordinates, Marginal
from kalkayotl.inference.sampling import pilot
from kalkayotl.inference.sampling.pilot import find_peaks
from kalkayotl.velocities import Isotropic

QUIET = {"seed": 1, "progress": False}
#: Keeps the robust family from inferring a factor on the errors, and their tails.
STATED_ERRORS = {"error_scale": 1.0, "error_tails": False}


def cluster_of(parallax, error, ra=60.0, dec=20.0, covariance=None, **options):
    """An estimator for exactly these numbers, with no correction."""
    columns = np.broadcast_arrays(np.atleast_1d(parallax).astype(float), error, ra, dec)
    positions = SkyCoord(columns[2], columns[3], unit="deg")
    return ClusterDistance(
        positions,
        parallax=columns[0] * u.mas,
        parallax_error=columns[1] * u.mas,
        zero_point=0 * u.mas,
        covariance=covariance,
        **options,
    )


def gaussian_members(n_stars=60, distance=300.0, depth=6.0, seed=0, errors=(0.02, 0.2)):
    """A round cluster with independent errors, made without the package."""
    rng = np.random.default_rng(seed)
    true_distance = rng.normal(distance, depth, n_stars)
    error = np.exp(rng.uniform(*np.log(errors), n_stars))
    spread = np.degrees(depth / distance)
    return QTable(
        {
            "ra": rng.normal(60, spread, n_stars) * u.deg,
            "dec": rng.normal(0, spread, n_stars) * u.deg,
            "parallax": rng.normal(1000 / true_distance, error) * u.mas,
            "parallax_error": error * u.mas,
            "true_distance": true_distance * u.pc,
        }
    )


def two_moving_groups(sizes=(70, 40), seed=3, speed=6, **options):
    """At 400 and 430 pc in one direction, and `speed` km/s apart."""
    return simulate_cluster(
        [priors.Plummer3D(400, 2), priors.Plummer3D(430, 2)],
        list(sizes),
        center=SkyCoord(60, 20, unit="deg"),
        velocity=[Isotropic([10, -5, 3], 0.4), Isotropic([10, -5, 3 + speed], 0.4)],
        seed=seed,
        **options,
    )


def uncorrected(members, covariance="vasiliev2021", **options):
    return ClusterDistance(members, zero_point=0 * u.mas, covariance=covariance, **options)


def star_log_likelihood(cluster, prior, field=False, space="distance"):
    """The kernels' log likelihood of independent stars, under a prior with everything fixed."""
    problem = cluster._chooser.problem(prior, field, space)
    errors = CorrelatedErrors.independent(np.zeros(cluster.n_stars))
    marginal = Marginal.build(problem, (errors,), Coordinates.of(problem))
    return Likelihood(marginal.model)(marginal.central_values, np.empty(0))[0]


def star_log_likelihoods(cluster, prior, velocity=None):
    """The same for each star, without a field, and with any velocity model fixed too."""
    return find_peaks(cluster._chooser.problem(prior, False, "distance", velocity)).log_likelihood


def prepared(cluster, prior, field=False, space="distance", velocity=None):
    """The log posterior that a fit samples."""
    peaks = find_peaks(cluster._chooser.problem(prior, field, space, velocity))
    return pilot.prepare(peaks.problem, peaks.values[0])


def assert_gradient(density):
    """Against central differences, in a frame where the posterior is about 1 wide."""
    position = np.random.default_rng(0).normal(0, 0.5, density.size)
    steps = 1e-3 * np.eye(density.size)
    differences = [
        (density(position + step)[0] - density(position - step)[0]) / 2e-3 for step in steps
    ]
    value, gradient = density(position)
    assert np.abs(gradient).max() > 0.05
    np.testing.assert_allclose(gradient, differences, atol=5e-3)
    # Scratch memory is never cleared, so what another call left in it must not matter.
    density(np.full(density.size, np.nan))
    density(position + 3)
    np.testing.assert_equal(density(position), (value, gradient))


def assert_covers(draws, truth):
    low, high = np.quantile(u.Quantity(draws).value, [0.005, 0.995], axis=0)
    np.testing.assert_array_less(low, truth)
    np.testing.assert_array_less(truth, high)
