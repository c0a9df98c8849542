"""A moving cluster as a plain PyMC model, with one distance for each star and none of our code.

It is ``Gaussian3D`` at a fixed direction with ``Isotropic(wide_fraction=0, rv_tail_fraction=0)``,
for stars whose errors are independent of each other's and need no correction.
"""

from typing import Any

import astropy.units as u
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from astropy.coordinates import SkyCoord
from astropy.table import Table

#: A velocity in km/s is this times a proper motion in mas/yr over a parallax in mas.
A = (1 * u.au / u.yr).to_value(u.km / u.s)


def plain_velocity_model(
    members: Table, center: SkyCoord, location: tuple[float, float], mean_scale: float = 10.0
) -> pm.Model:
    """The model of a table with the archive's columns; every star needs a proper motion.

    The hyper-priors are ``Normal(*location)`` and ``Gamma(mean_scale)`` in pc, and the defaults of
    ``velocity`` and ``dispersion``. The stars' distances are the variable ``distances``.
    """
    members = Table(members)

    def column(name: str) -> np.ndarray:
        return np.ma.filled(np.ma.array(members[name], dtype=float), np.nan).view(np.ndarray)

    ra, dec = np.radians(column("ra")), np.radians(column("dec"))
    outward = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]).T
    east = np.array([-np.sin(ra), np.cos(ra), 0 * ra]).T
    north = np.cross(outward, east)
    cosine = outward @ center.icrs.represent_as("unitspherical").to_cartesian().xyz.value
    parallax, error = column("parallax"), column("parallax_error")
    pmra, pmdec, radial = column("pmra"), column("pmdec"), column("radial_velocity")
    has_radial = np.isfinite(radial)

    speeds = A * (pmra[:, None] * east + pmdec[:, None] * north) / np.median(parallax)
    start = np.median(speeds, axis=0) + np.median((radial[:, None] * outward)[has_radial], axis=0)
    width = location[0] * np.sqrt(np.mean(1 - cosine**2) / 2)

    with pm.Model() as model:
        centre = pm.Normal("location", *location)
        scale = pm.Gamma("scale", 2, 2 / mean_scale, initval=width)
        velocity = pm.Normal("velocity", 0, 200, shape=3, initval=np.nan_to_num(start))
        dispersion = pm.Gamma("dispersion", 2, 1)

        # Distances are sampled as they are where parallaxes resolve the depth, else as offsets.
        if np.median(error) < width * 1000 / location[0] ** 2:
            distance = pm.HalfFlat("distances", shape=len(ra), initval=1000 / parallax)
        else:
            offsets = pm.Flat("offsets", shape=len(ra))
            distance = pm.Deterministic("distances", centre * cosine + scale * offsets)
            pm.Potential("jacobian", len(ra) * pt.log(scale))
        radius2 = distance**2 + centre**2 - 2 * distance * centre * cosine
        pm.Potential("sphere", pt.sum(pt.log(distance**2 / scale**3) - radius2 / (2 * scale**2)))

        true = 1000 / distance
        pm.Normal("parallax", true, error, observed=parallax)

        def given_parallax(name: str, axis: np.ndarray) -> tuple[Any, Any, np.ndarray]:
            """A proper motion's mean and variance, and the part of its error that is explained."""
            shared = column(f"parallax_{name}_corr") * column(f"{name}_error")
            mean = true * (axis * velocity).sum(axis=1) / A + shared * (parallax - true) / error
            own = column(f"{name}_error") ** 2 - shared**2
            return mean, own + (dispersion * true / A) ** 2, shared

        first, first_variance, first_shared = given_parallax("pmra", east)
        second, second_variance, second_shared = given_parallax("pmdec", north)
        between = column("pmra_pmdec_corr") * column("pmra_error") * column("pmdec_error")
        between -= first_shared * second_shared
        pm.Normal("pmra", first, pt.sqrt(first_variance), observed=pmra)
        second += between / first_variance * (pmra - first)
        second_variance -= between**2 / first_variance
        pm.Normal("pmdec", second, pt.sqrt(second_variance), observed=pmdec)
        pm.Normal(
            "radial_velocity",
            (outward[has_radial] * velocity).sum(axis=1),
            pt.sqrt(column("radial_velocity_error")[has_radial] ** 2 + dispersion**2),
            observed=radial[has_radial],
        )
    return model
