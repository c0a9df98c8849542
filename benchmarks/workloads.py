"""Workloads on distances. Each returns its figures by label."""

import json
import tempfile
import time

import astropy.units as u
import numpy as np
from astropy.table import vstack
from baseline import dense_rate
from threadpoolctl import threadpool_limits
from timing import SEEDS, SHARED, Figures, open_cluster, timed_command, timed_fit, warm_up

from kalkayotl import ClusterDistance, fit_catalog, priors, simulate_cluster
from kalkayotl.hyperpriors import Normal

#: Stated, so that every release fits the same parallaxes.
_ZERO_POINT = {"zero_point": -0.017 * u.mas}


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
        runs = [timed_fit(open_cluster(seed), name, field=field) for seed in SEEDS]
        label = f"{name} with a field" if field else name
        figures[f"{label}, seconds"] = seconds = np.median([run[0] for run in runs])
        figures[f"{label}, ratio"] = seconds / figures["gaussian, seconds"]
        figures[f"{label}, divergences"] = sum(fit.divergences for _, fit in runs)
    return figures


def command() -> Figures:
    """`kalkayotl fit` as a whole process with no options, 1000 DR3 stars"""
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
            figures[label] = timed_command(*arguments, cache=f"{folder}/cache")
    return figures


def demo() -> Figures:
    """`kalkayotl demo` from an empty cache, and again"""
    with tempfile.TemporaryDirectory() as folder:
        first, again = (timed_command(cache=folder, command="demo") for _ in range(2))
    return {"first use, seconds": first, "warm caches, seconds": again}


def later() -> Figures:
    """Gaussian fits after the first in a process; medians of three clusters"""
    warm_up()
    figures: Figures = {}
    for n_stars, release in ((100, "dr3"), (1000, "dr3"), (1000, "dr2")):
        tables = (open_cluster(seed, n_stars, release=release) for seed in SEEDS)
        times = [timed_fit(table, data=_ZERO_POINT)[0] for table in tables]
        figures[f"{n_stars} {release.upper()} stars, seconds"] = np.median(times)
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
    seconds, fit = timed_fit(SHARED / "data" / case["file"], prior, options)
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
    """200 Gaussian fits of 20 to 1000 stars at 200 pc to 3 kpc, both even in the logarithm"""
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
    result = fit_catalog(
        members, by="cluster", prior="gaussian", seed=1, progress=False, **_ZERO_POINT
    )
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
