"""Workloads with several groups."""

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from timing import DATA, Figures, costly_fit, timed_fit

import kalkayotl
from kalkayotl import priors, simulate_cluster


def region(n_groups: int, n_stars: int) -> QTable:
    """Groups round 400 pc that are some 25 pc and 9 km/s apart."""
    rng = np.random.default_rng(n_groups)
    return simulate_cluster(
        [priors.Plummer3D(each, 2) for each in rng.normal(400, 10, n_groups)],
        n_stars,
        center=list(SkyCoord(*rng.normal([60, 20], 1.5, (n_groups, 2)).T, unit="deg")),
        velocity=[
            kalkayotl.velocities.Isotropic(list(each), 0.5)
            for each in rng.normal([-6, 25, 5], 4, (n_groups, 3))
        ],
        seed=1,
    )


def groups() -> Figures:
    """2 and 12 groups of 1000 stars in all, and 12 of 10,000, with motions"""
    timed_fit(region(2, 100), "auto", groups="auto")
    figures = {}
    for n_groups, n_stars in ((2, 1000), (12, 1000), (12, 10_000)):
        label = f"{n_groups} groups, {n_stars} stars"
        times, fit = costly_fit(label, region(n_groups, n_stars), "auto", groups="auto")
        figures |= times | {f"{label}, found": len(fit.groups())}
    return figures


def taurus() -> Figures:
    """The 417 stars of Taurus; the number of groups is found"""
    timed_fit(region(2, 100), "auto", groups="auto")
    times, fit = costly_fit("Taurus", DATA / "taurus_dr3_luhman_mrt.txt", "auto", groups="auto")
    return times | {"groups": len(fit.groups())}
