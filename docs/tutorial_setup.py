"""Prepares the interpreter for each tutorial that the build runs."""

import atexit
import functools
import textwrap
import warnings
from contextlib import ExitStack
from typing import Any

import astropy.units as u
from astropy.coordinates import SkyCoord
from tap_server import TapServer

from kalkayotl import query, simulate_cluster
from kalkayotl.exceptions import ConvergenceWarning, KalkayotlWarning
from kalkayotl.priors import Field, Gaussian
from kalkayotl.velocities import Isotropic

_MAS_YR = u.mas / u.yr


def before_each(*_: Any) -> None:
    """Fail on any warning but those about data and models, which the pages show."""
    _stand_in_for_the_archives()
    warnings.simplefilter("error")
    warnings.simplefilter("always", KalkayotlWarning)
    warnings.simplefilter("error", ConvergenceWarning)
    # galpy reports its choices as warnings, which it hides unless they are made errors.
    warnings.filterwarnings("ignore", "Using C implementation", module="galpy")
    warnings.formatwarning = _without_path


@functools.cache
def _stand_in_for_the_archives() -> None:
    """Make a server on loopback, with a simulated M67, the default address of every query."""
    center, motion = SkyCoord(132.85 * u.deg, 11.81 * u.deg), {"pmra": -11.0, "pmdec": -2.9}
    speeds = {"pm_ra_cosdec": motion["pmra"] * _MAS_YR, "pm_dec": motion["pmdec"] * _MAS_YR}
    moving = SkyCoord(center.ra, center.dec, 850 * u.pc, radial_velocity=34 * u.km / u.s, **speeds)
    stars = simulate_cluster(
        Gaussian(850 * u.pc, 2 * u.pc),
        1200,
        center=center,
        cone=(center, 25 * u.arcmin),
        field=Field(fraction=0.85),
        velocity=Isotropic(moving.velocity.d_xyz, 0.6),
        seed=2,
    )
    stars["membership"], stars["ruwe"] = 1.0, 1.0
    members = stars[stars["true_member"]]
    m67 = {"ids": ["NGC 2682", "M 67"], "otype": "OpC", "galdim_majaxis": 25.0, "plx_value": 1.15}
    m67 |= {"ra": center.ra.deg, "dec": center.dec.deg, **motion}

    running = ExitStack()
    atexit.register(running.close)
    server = running.enter_context(TapServer(stars, clusters={"NGC_2682": members}, objects=[m67]))
    for function in (query.by_cone, query.by_name, query.by_source_id, query.resolve_name):
        function.__kwdefaults__["url"] = server.url


def _without_path(message: Any, category: type, *_: Any, **__: Any) -> str:
    return textwrap.fill(f"{category.__name__}: {message}", 100) + "\n"
