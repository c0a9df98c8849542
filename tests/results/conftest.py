"""Real fits, made once and shared."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, vstack
from model_helpers import two_moving_groups
from raw_fields import OPTIONS, inject, make_field

from kalkayotl import ClusterDistance, simulate_cluster
from kalkayotl.exceptions import DataWarning, KalkayotlWarning, ModelWarning
from kalkayotl.priors import Field, Gaussian, Gaussian3D
from kalkayotl.velocities import Isotropic, Linear

FIRST_ID = 4087025832715331841
ACROSS_RA_ZERO = SkyCoord(0 * u.deg, 20 * u.deg)


def fit_quietly(cluster, prior="gaussian", **options):
    return cluster.fit(prior, seed=1, progress=False, **options)


def own_covariance(theta):
    return 100 * u.uas**2 * np.exp(-theta / (5 * u.deg))


@pytest.fixture(scope="session")
def gaussian_members():
    """At 300 pc and 5 pc deep. Row 2 has no parallax, and row 5 no identifier."""
    prior = Gaussian(location=300 * u.pc, scale=5 * u.pc)
    members = simulate_cluster(prior, 121, center=ACROSS_RA_ZERO, seed=1)
    members["source_id"] = MaskedColumn(FIRST_ID + np.arange(121), mask=np.arange(121) == 5)
    members["parallax"][2] = np.nan
    return members


@pytest.fixture(scope="session")
def gaussian_cluster(gaussian_members):
    with pytest.warns(DataWarning):
        return ClusterDistance(gaussian_members, zero_point=-0.017 * u.mas)


@pytest.fixture(scope="session")
def gaussian_fit(gaussian_cluster):
    return fit_quietly(gaussian_cluster)


@pytest.fixture(scope="session")
def galactic_fit(gaussian_cluster):
    return fit_quietly(gaussian_cluster, "edsd")


@pytest.fixture(scope="session")
def two_groups():
    """Groups at 130 and 160 pc, with text for identifiers and a user's own covariance."""
    groups = [
        simulate_cluster(
            Gaussian(location=distance * u.pc, scale=2 * u.pc), n, center=ACROSS_RA_ZERO, seed=n
        )
        for distance, n in ((130, 90), (160, 30))
    ]
    members = vstack(groups, metadata_conflicts="silent")
    members["source_id"] = [f"χ ${number}^$" for number in range(120)]
    return ClusterDistance(members, zero_point=-0.017 * u.mas, covariance=own_covariance)


@pytest.fixture(scope="session")
def mixture_fit(two_groups):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The depth along the line of sight", ModelWarning)
        return fit_quietly(two_groups, "gmm")


@pytest.fixture(scope="session")
def unconverged_fit(two_groups):
    """A single Gaussian over two groups, with too few draws."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KalkayotlWarning)
        return fit_quietly(two_groups, draws=100, chains=2)


@pytest.fixture(scope="session")
def solid_members():
    prior = Gaussian3D(location=150 * u.pc, scale=3 * u.pc)
    cone = ACROSS_RA_ZERO, 5 * u.deg
    return simulate_cluster(prior, 120, cone=cone, field=Field(fraction=0.2), seed=3)


@pytest.fixture(scope="session")
def solid_fit(solid_members):
    """Three dimensions, field stars and a cone."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        cluster = ClusterDistance(solid_members, cone=(ACROSS_RA_ZERO, 5 * u.deg))
    return fit_quietly(cluster, "gaussian3d", field=True)


def moving_members_at(distance, n_stars, motion, **options):
    prior = Gaussian3D(location=distance * u.pc, scale=5 * u.pc)
    return simulate_cluster(prior, n_stars, center=ACROSS_RA_ZERO, velocity=motion, **options)


def fit_motion(members, velocity):
    return fit_quietly(ClusterDistance(members), "auto", velocity=velocity)


@pytest.fixture(scope="session")
def true_motion():
    """ICRS velocity and gradient: an expansion of 0.1 km/s/pc, and a rotation of 0.05 about z."""
    return np.array([12.0, 20.0, -8.0]), np.array([[0.1, -0.05, 0], [0.05, 0.1, 0], [0, 0, 0.1]])


@pytest.fixture(scope="session")
def expanding_members(true_motion):
    """At 60 pc, with a resolved depth, and radial velocities for about half of the stars."""
    motion = Linear(true_motion[0], 0.3, true_motion[1], rv_tail_fraction=0.1)
    return moving_members_at(60, 120, motion, magnitude_limit=16, radial_velocity_limit=13, seed=1)


@pytest.fixture(scope="session")
def expanding_fit(expanding_members):
    return fit_motion(expanding_members, "linear")


@pytest.fixture(scope="session")
def unresolved_fit(true_motion):
    """At 900 pc, with radial velocities, but with no depth that the parallaxes resolve."""
    motion = Linear(true_motion[0], 0.5, true_motion[1])
    options = {"magnitude_limit": 15, "radial_velocity_limit": np.inf}
    return fit_motion(moving_members_at(900, 80, motion, **options, seed=2), "linear")


@pytest.fixture(scope="session")
def cold_fit(true_motion):
    """At 2 kpc, with no radial velocities, and a dispersion far below the errors."""
    motion = Isotropic(true_motion[0], 0.02)
    members = moving_members_at(2000, 60, motion, radial_velocity_limit=-np.inf, seed=3)
    return fit_motion(members, Linear(anisotropic=True))


@pytest.fixture(scope="session")
def raw_field():
    """Clusters at 600 and 1500 pc in a field, with colours that tell the nearer one's stars."""
    lesser = inject(make_field(1000), 1500, 50, seed=1)
    lesser["true_member"] = False
    greater = inject(make_field(1000), 600, 70, n_stars=70, seed=2)
    table = vstack([lesser, greater], metadata_conflicts="silent")
    table["phot_g_mean_mag"] = np.linspace(10, 19, len(table))
    table["bp_rp"] = np.where(table["true_member"], 2.0, 1.0)
    return table


@pytest.fixture(scope="session")
def raw_fit(raw_field):
    return fit_quietly(ClusterDistance(raw_field, **OPTIONS), "auto")


@pytest.fixture(scope="session")
def groups_fit():
    return fit_quietly(ClusterDistance(two_moving_groups()), "auto", groups="auto")


@pytest.fixture(params=["unresolved_fit", "cold_fit", "raw_fit"])
def moving_fit(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["gaussian_fit", "galactic_fit", "mixture_fit", "solid_fit"])
def any_fit(request):
    return request.getfixturevalue(request.param)
