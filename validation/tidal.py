"""Clusters with a tidal edge, segregation and any mass function, and the ways that lists are cut.

The profile is King's (1962) and the losses have their own forms, so none is the fitted one.
"""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from scipy import special

from kalkayotl import priors, simulate_cluster
from kalkayotl._typing import Floats
from kalkayotl.search.stars import KM_S
from kalkayotl.simulation.photometry import formal_errors

from .cases import log_uniform

SELECTIONS = (
    *("none", "cone", "off-centre half", "bright limit", "soft faint end", "no bright stars"),
    *("parallax over error", "parallax range", "motion range", "thin coverage", "crowding"),
)
#: The stars from which a cluster is drawn, and which give its true radii and mass.
_POOL = 60_000
_FAINTEST, _DISPERSION, _MOTION = 19.0, 0.5, np.array([[6.0], [-4.0]])
#: The radii at which King's profile is tabulated, over its tidal radius.
_RADII = np.geomspace(1e-4, 1, 300)


def jacobi_mass(center: SkyCoord) -> float:
    """In Msun, for a Jacobi radius of 1 pc, where the Galaxy rotates at 230 km/s."""
    return 2 * (230 / center.galactocentric.cartesian.norm().to_value(u.pc)) ** 2 / 4.301e-3


def _king(cores: Floats, tidal: float) -> tuple[Floats, Floats]:
    """By core: the density at the `_RADII`, and the share of the stars within them."""
    x, end = tidal * _RADII / cores[:, None], tidal / cores[:, None]
    density = ((1 + x**2) ** -0.5 - (1 + end**2) ** -0.5) ** 2
    inside = np.log1p(x**2) - 4 * (np.hypot(1, x) - 1) / np.hypot(1, end) + x**2 / (1 + end**2)
    return density / inside[:, -1:] / cores[:, None] ** 2, inside / inside[:, -1:]


@dataclass(frozen=True)
class TidalCluster:
    stars: Table
    #: For `ClusterDistance`.
    options: dict[str, Any]
    #: By the names of the results, in pc and Msun.
    truth: dict[str, float]

    @classmethod
    def drawn(cls, selection: str, rng: np.random.Generator) -> "TidalCluster":
        is_crowded = selection == "crowding"
        distance = log_uniform(rng, *((4000, 6000) if is_crowded else (400, 2000)))
        mass = log_uniform(rng, *((6000, 15_000) if is_crowded else (500, 3000)))
        center = SkyCoord(
            rng.uniform(0, 360) * u.deg, rng.normal(0, 5) * u.deg, distance * u.pc, frame="galactic"
        ).icrs
        slope, low_slope = rng.choice([1.7, 2.0, 2.35, 2.7]), rng.uniform(0.7, 1.6)
        pool = _population(distance, slope, low_slope, rng)
        masses = np.asarray(pool["true_mass"])
        system = masses * (1 + np.asarray(pool["true_mass_ratio"]))
        # The Galaxy's tide is known only to about a tenth.
        tide = jacobi_mass(center) * rng.lognormal(0, 0.1)
        tidal = (mass / tide) ** (1 / 3) * rng.uniform(0.9, 1.6)
        # Stars that are lighter than some mass are all spread alike.
        log_core = rng.uniform(-0.5, 0) * np.log(np.maximum(masses, rng.uniform(0.1, 0.6)))
        kinds, kind = np.unique(log_core.round(2), return_inverse=True)
        cores = np.exp(kinds) * log_uniform(rng, *((0.4, 0.8) if is_crowded else (0.8, 3)))
        density, inside = _king(cores, tidal)
        radius = rng.random(len(pool))
        for number, shares in enumerate(inside):
            radius[kind == number] = tidal * np.interp(radius[kind == number], shares, _RADII)
        stars = _observed(pool, center, radius, np.hypot(cores[kind], radius) / 2, rng)

        weight = mass / system.sum()
        order = np.argsort(radius)
        enclosed = weight * np.cumsum(system[order])
        total = enclosed[enclosed > tide * radius[order] ** 3].max()
        jacobi = (total / tide) ** (1 / 3)
        is_bright, is_kept, options = _selected(selection, stars, center, radius, weight, rng)
        counted = is_bright & (radius < jacobi)
        profile = np.bincount(kind[is_bright], minlength=len(kinds)) @ density
        truth = {
            "core_radius": tidal * np.interp(-profile[0] / 2, -profile, _RADII),
            "half_number_radius": np.median(radius[counted]),
            "jacobi_radius": jacobi,
            "total_mass": total,
            "mass_slope": slope,
            "mass_segregation": np.polyfit(np.log(masses[counted]), np.log(radius[counted]), 1)[0],
        }
        stars = stars[is_bright & is_kept & (rng.random(len(stars)) < weight)]
        if selection == "thin coverage":
            stars = _thinned_field(stars, center, tidal / distance, rng)
        truth = {name: float(each) for name, each in truth.items()}
        return cls(stars, options | {"covariance": None, "zero_point": 0}, truth)


def _population(distance: float, slope: float, low: float, rng: np.random.Generator) -> Table:
    """Stars of Kroupa's mass function, drawn again for other slopes."""
    pool = simulate_cluster(
        priors.Gaussian(distance, 1e-3),
        _POOL,
        isochrones="parsec",
        log_age=rng.uniform(7.5, 9.2),
        extinction=log_uniform(rng, 0.1, 1.5),
        metallicity=rng.uniform(-0.2, 0.1),
        magnitude_limit=40,
        covariance=None,
        seed=rng,
    )["phot_g_mean_mag", "bp_rp", "true_mass", "true_mass_ratio"]
    pool = Table({name: np.asarray(column) for name, column in pool.columns.items()})
    relative = pool["true_mass"] / 0.5
    weights = relative ** np.where(relative < 1, 1.3 - low, 2.3 - slope)
    return pool[rng.choice(_POOL, _POOL, p=weights / weights.sum())]


def _observed(
    pool: Table, center: SkyCoord, radius: Floats, depth: Floats, rng: np.random.Generator
) -> Table:
    stars, count, distance = pool.copy(), len(pool), center.distance.pc
    turn = rng.uniform(0, 360, count) * u.deg
    places = center.directional_offset_by(turn, radius / distance * u.rad)
    parallax = 1000 / rng.normal(distance, depth)
    stars["phot_g_mean_mag"] += 5 * np.log10(1000 / parallax / distance)
    motion = rng.normal(_MOTION * distance / 1000, _DISPERSION / KM_S, (2, count)) * parallax
    return _with_astrometry(stars, places, parallax, motion, rng)


def _with_astrometry(
    stars: Table, places: SkyCoord, parallax: Floats, motion: Floats, rng: np.random.Generator
) -> Table:
    g_mag = np.minimum(stars["phot_g_mean_mag"], 21)
    error = np.asarray(formal_errors(g_mag, "dr3")) * rng.lognormal(0, 0.15, len(stars))
    stars["ra"], stars["dec"], stars["ref_epoch"] = places.ra.deg, places.dec.deg, 2016.0
    for name, values in zip(("parallax", "pmra", "pmdec"), (parallax, *motion), strict=True):
        stars[name], stars[f"{name}_error"] = rng.normal(values, error), error
    return stars


def _selected(
    selection: str,
    stars: Table,
    center: SkyCoord,
    radius: Floats,
    weight: float,
    rng: np.random.Generator,
) -> tuple[Any, Any, dict[str, Any]]:
    """Which stars are bright enough, which pass the other cuts, and what the user declares."""
    g_mag, chance = np.asarray(stars["phot_g_mean_mag"]), rng.random(len(stars))
    is_bright, distance = g_mag < _FAINTEST, center.distance.pc
    usual_radius, usual_g = np.median(radius[is_bright]), np.median(g_mag[is_bright])
    match selection:
        case "cone":
            return is_bright, radius < usual_radius * rng.uniform(0.7, 2), {}
        case "off-centre half":
            edge = np.degrees(usual_radius / distance) * rng.uniform(-0.5, 0.1)
            return is_bright, stars["dec"] > center.dec.deg + edge, {}
        case "bright limit":
            return g_mag < usual_g, True, {}
        case "soft faint end":
            return is_bright & (chance < special.expit((17.5 - g_mag) / 0.5)), True, {}
        case "no bright stars":
            return is_bright & (g_mag > np.quantile(g_mag[is_bright], 0.15)), True, {}
        case "parallax over error":
            ratio = stars["parallax"] / stars["parallax_error"]
            return is_bright & (ratio > np.quantile(ratio[is_bright], 0.3).round()), True, {}
        case "parallax range" | "motion range":
            name = "parallax" if "parallax" in selection else "pmra"
            low, high = np.quantile(stars[name][is_bright], [0.1, 0.85])
            is_within = (stars[name] > low) & (stars[name] < high)
            return is_bright, is_within, {f"{name}_range": (low, high)}
        case "crowding":
            # The limit grows brighter with the number of stars in a square arcmin.
            angles = np.sort(60 * np.degrees(radius[is_bright] / distance))[::100]
            density = 100 * weight / (np.pi * np.diff(angles**2))
            local = np.interp(60 * np.degrees(radius / distance), angles[1:], density)
            limit = _FAINTEST + 1 - 3 * np.log10(1 + local / 50)
            return is_bright, chance < special.expit((limit - g_mag) / 0.6), {}
    return is_bright, True, {}


def _thinned_field(stars: Table, center: SkyCoord, reach: float, rng: np.random.Generator) -> Table:
    """With field stars, and with most of all the stars on one side lost."""
    count = 3000
    places = center.directional_offset_by(
        rng.uniform(0, 360, count) * u.deg, reach * np.sqrt(rng.random(count)) * u.rad
    )
    field = Table({"phot_g_mean_mag": _FAINTEST - rng.exponential(1.5, count)})
    field["bp_rp"] = rng.normal(1.3, 0.3, count)
    parallax, motion = rng.lognormal(-0.8, 0.6, count), rng.normal(0, 4, (2, count))
    stars = vstack([stars, _with_astrometry(field, places, parallax, motion, rng)])
    is_covered = stars["dec"] < center.dec.deg + np.degrees(reach) * rng.uniform(0, 0.2)
    return stars[is_covered | (rng.random(len(stars)) < rng.uniform(0.1, 0.5))]
