"""Workloads with proper motions and radial velocities."""

import tempfile
import time

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from plain_velocities import plain_velocity_model
from timing import DATA, Figures, outcome, timed_command, timed_fit

import kalkayotl
from kalkayotl import priors, simulate_cluster
from kalkayotl.hyperpriors import Gamma, Normal


def moving_cluster(n_stars: int, seed: int = 1) -> QTable:
    """At 300 pc, expanding by 50 m/s/pc, with 10% binaries."""
    motion = kalkayotl.velocities.Linear([-6, 25, 5], 0.5, 0.05 * np.eye(3), rv_tail_fraction=0.1)
    return simulate_cluster(priors.Plummer3D(300, 3), n_stars, velocity=motion, seed=seed)


def _warm_up() -> None:
    timed_fit(moving_cluster(40, 0), "robust", velocity="isotropic")


def velocities() -> Figures:
    """1000 DR3 stars at 300 pc, `robust` with velocities"""
    _warm_up()
    members, figures = moving_cluster(1000), {}
    for model in ("isotropic", "linear"):
        figures |= outcome(model, *timed_fit(members, "robust", velocity=model))
    return figures


def velocities_baseline() -> Figures:
    """1000 stars at 300 pc, isotropic, beside the same model in plain PyMC"""
    import arviz
    import nutpie

    # Not at the top: an earlier release must be able to import this file.
    from kalkayotl.velocities import Isotropic

    _warm_up()
    center, location = SkyCoord(60, 20, unit="deg"), (300.0, 30.0)
    plain = {"wide_fraction": 0, "rv_tail_fraction": 0}
    members = simulate_cluster(
        priors.Gaussian3D(300, 3),
        1000,
        center=center,
        velocity=Isotropic([-6, 25, 5], 0.5, **plain),
        covariance=None,
        zero_point=0 * u.mas,
        seed=1,
    )
    data = {"covariance": None, "zero_point": 0 * u.mas, "motion_corrections": False}
    prior = priors.Gaussian3D(Normal(*location), Gamma(10), center=center)
    seconds, fit = timed_fit(members, prior, data, velocity=Isotropic(**plain))
    rate = min(fit.diagnostics["ess_bulk"]) / seconds

    compiled = nutpie.compile_pymc_model(plain_velocity_model(members, center, location))
    start = time.perf_counter()
    trace = nutpie.sample(compiled, draws=1000, chains=2, cores=2, seed=1, progress_bar=False)
    their_seconds = time.perf_counter() - start
    draws = np.dstack([trace.posterior[name].values for name in fit.samples.colnames])
    theirs = min(float(arviz.ess(each)) for each in np.moveaxis(draws, -1, 0)) / their_seconds
    return {
        "seconds": seconds,
        "ESS per second": rate,
        "baseline, seconds": their_seconds,
        "baseline, ESS per second": theirs,
        "ratio": rate / theirs,
    }


def velocities_first_use() -> Figures:
    """`kalkayotl fit` on 60 stars from an empty cache, and then with `--velocity`, twice"""
    with tempfile.TemporaryDirectory() as folder:
        moving_cluster(60).write(path := f"{folder}/members.ecsv")
        figures = {"no velocities, first use, seconds": timed_command(path, cache=folder)}
        first, warm = (timed_command(path, "--velocity", "linear", cache=folder) for _ in range(2))
    return figures | {"velocities, first use": first, "velocities, warm": warm}


def m4_velocities() -> Figures:
    """M4, 25,955 stars, with isotropic velocities"""
    _warm_up()
    data = {"zero_point": 0 * u.mas}
    seconds, fit = timed_fit(DATA / "m4_edr3_vasiliev.txt", "robust", data, velocity="isotropic")
    figures, table = outcome("fit", seconds, fit), fit.kinematics()
    rows = list(table["statistic"])
    for name in ("pm_ra_cosdec", "pm_dec"):
        figures[f"{name} (mas/yr)"] = float(table[name][rows.index("median")].value)
        figures[f"{name}, error"] = float(table[name][rows.index("std")].value)
    return figures
