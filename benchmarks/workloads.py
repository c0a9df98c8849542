"""What the benchmark measures. Each workload returns its figures by label."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable, vstack
from baseline import dense_rate
from threadpoolctl import threadpool_limits

from kalkayotl import ClusterDistance, Fit, fit_catalog, priors, simulate_cluster
from kalkayotl.exceptions import DataWarning, ModelWarning
from kalkayotl.hyperpriors import Normal

SHARED = Path(__file__).resolve().parents[2] / "shared"
SEEDS = (1, 2, 3)
Figures = dict[str, float]


def open_cluster(seed: int, n_stars: int = 1000, **options: Any) -> QTable:
    return simulate_cluster(priors.Gaussian(500 * u.pc, 10 * u.pc), n_stars, seed=seed, **options)


def timed_fit(
    members: Any, prior: Any = "gaussian", field: bool = False, **options: Any
) -> tuple[float, Fit]:
    """Building the estimator counts, as does any repeated run."""
    start = time.perf_counter()
    fit = ClusterDistance(members, **options).fit(prior, field=field, seed=1, progress=False)
    return time.perf_counter() - start, fit


def warm_up(prior: str = "gaussian") -> None:
    timed_fit(open_cluster(0, 50), prior)[1].stars()


def against_baseline(release: str) -> Figures:
    warm_up()
    tables = [open_cluster(seed, release=release) for seed in SEEDS]
    runs = [timed_fit(table) for table in tables]
    rates = [min(fit.diagnostics["ess_bulk"]) / seconds for seconds, fit in runs]
    # The baseline gets the cluster with our median rate, and one BLAS thread for each chain.
    middle = int(np.argsort(rates)[1])
    with threadpool_limits(1):
        central, offset = (
            dense_rate(ClusterDistance(tables[middle]), form) for form in (True, False)
        )
    return {
        "seconds": runs[middle][0],
        "ESS per second": rates[middle],
        "baseline, central": central,
        "baseline, non-central": offset,
        "ratio to the better baseline": rates[middle] / max(central, offset),
    }


def dr3() -> Figures:
    """1000 stars at 500 pc, Gaussian, vasiliev2021; median of three clusters"""
    return against_baseline("dr3")


def dr2() -> Figures:
    """the same with DR2 errors and vasiliev2019"""
    return against_baseline("dr2")


def families() -> Figures:
    """other models on the DR3 clusters; medians of three"""
    figures: Figures = {}
    for name, field in [("gaussian", False), ("king", False), ("eff", False), ("gaussian3d", True)]:
        warm_up(name)
        runs = [timed_fit(open_cluster(seed), name, field) for seed in SEEDS]
        label = f"{name} with a field" if field else name
        figures[f"{label}, seconds"] = seconds = np.median([run[0] for run in runs])
        figures[f"{label}, ratio"] = seconds / figures["gaussian, seconds"]
        figures[f"{label}, divergences"] = sum(fit.divergences for _, fit in runs)
    return figures


def command() -> Figures:
    """`kalkayotl fit` as a whole process, 1000 DR3 stars"""
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        open_cluster(1).write(f"{folder}/members.ecsv")
        jobs = {
            "first use, seconds": [f"{folder}/members.ecsv"],
            "warm caches, seconds": [f"{folder}/members.ecsv"],
        }
        if SHARED.is_dir():
            jobs["Ruprecht 147, warm, seconds"] = [
                SHARED / "data/ruprecht147_dr2.csv",
                "--release",
                "dr2",
            ]
        for label, arguments in jobs.items():
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "kalkayotl", "fit", *arguments],
                env={**os.environ, "NUMBA_CACHE_DIR": f"{folder}/cache"},
                capture_output=True,
                check=True,
            )
            figures[label] = time.perf_counter() - start
    return figures


def m4() -> Figures:
    """M4, 25,955 stars, as in reference.json"""
    warm_up()
    case = json.loads((SHARED / "reference.json").read_text())[-1]
    prior = priors.Gaussian(location=Normal(*case["location_prior_pc"]))
    options = {
        "zero_point": 0 * u.mas,
        "error_scale": case["error_scale"],
        "covariance": case["covariance"],
    }
    warnings.filterwarnings("ignore", "The depth", ModelWarning)
    seconds, fit = timed_fit(SHARED / "data" / case["file"], prior, **options)
    start = time.perf_counter()
    fit.stars()
    figures = {"seconds": seconds, "stars(), seconds": time.perf_counter() - start}
    for name, (mean, std) in case["expected"].items():
        figures[f"{name}: offset of the mean, in sigma"] = (
            fit.samples[name].value.mean() - mean
        ) / std
        figures[f"{name}: ratio of the widths"] = fit.samples[name].value.std() / std
    return figures


def scaling() -> Figures:
    """a globular cluster at 3 kpc, 5 pc in size; fit and stars()"""
    warm_up()
    figures: Figures = {}
    for n_stars in (10_000, 100_000):
        members = simulate_cluster(priors.Gaussian(3 * u.kpc, 5 * u.pc), n_stars, seed=1)
        start = time.perf_counter()
        timed_fit(members)[1].stars()
        figures[f"{n_stars:,} stars, seconds"] = time.perf_counter() - start
    return {
        **figures,
        "ratio": figures["100,000 stars, seconds"] / figures["10,000 stars, seconds"],
    }


def catalog() -> Figures:
    """200 DR3 clusters, 20 to 1000 stars and 200 pc to 3 kpc, both even in the logarithm"""
    warm_up()
    rng, tables = np.random.default_rng(1), []
    for number, n_stars in enumerate(np.geomspace(20, 1000, 200).round().astype(int)):
        distance = 200 * 15 ** rng.random()
        table = simulate_cluster(priors.Gaussian(distance * u.pc, 5 * u.pc), n_stars, seed=number)
        table["cluster"], table["source_id"] = (
            f"c{number:03}",
            10_000 * number + 1 + np.arange(n_stars),
        )
        table.meta.clear()
        tables.append(table)
    members, start = vstack(tables), time.perf_counter()
    result = fit_catalog(members, by="cluster", seed=1, progress=False)
    return {
        "seconds a cluster": (time.perf_counter() - start) / len(result),
        "converged": int(np.sum(result["converged"])),
    }


def compare() -> Figures:
    """`compare` over the paper's five families"""
    for name in ("uniform", "king", "eff", "gaussian"):
        warm_up(name)
    jobs = {"1000 DR3 stars, seconds": (open_cluster(1), "dr3")}
    if SHARED.is_dir():
        jobs["Ruprecht 147, seconds"] = SHARED / "data/ruprecht147_dr2.csv", "dr2"
    figures = {}
    for label, (members, release) in jobs.items():
        start = time.perf_counter()
        ClusterDistance(members, release=release).compare(seed=1, progress=False)
        figures[label] = time.perf_counter() - start
    return figures


warnings.simplefilter("ignore", DataWarning)
WORKLOADS: dict[str, Callable[[], Figures]] = {
    workload.__name__: workload
    for workload in (dr3, dr2, families, command, m4, scaling, catalog, compare)
    if workload is not m4 or SHARED.is_dir()
}
