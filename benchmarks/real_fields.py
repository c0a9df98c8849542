"""Workloads on the real archive queries in ../shared/fields."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from timing import FIELDS, Figures

from kalkayotl import ClusterDistance, fit_catalog
from kalkayotl.exceptions import NoClusterError

#: A small box, which loads every kernel that the others need.
_FIRST = "box_NGC3680.parquet"


def _boxes() -> list[Path]:
    return sorted(FIELDS.glob("box_*"))


def _each(paths: list[Path], *, only_searched: bool) -> Figures:
    ClusterDistance(FIELDS / _FIRST).fit(seed=1, progress=False).stars()
    figures: Figures = {}
    per_star, sizes, unconverged = [], [], 0
    for path in paths:
        start = time.process_time()
        try:
            fit = ClusterDistance(path).fit(seed=1, progress=False)
        except NoClusterError:
            continue
        fit.stars()
        seconds = time.process_time() - start
        if fit.settings.get("search") or not only_searched:
            figures[f"{path.name.partition('.')[0]}, seconds"] = seconds
        per_star.append(1000 * seconds / fit._posterior.stars.n_stars)
        sizes.append(fit.diagnostics["ess_bulk"][0])
        unconverged += not fit.converged
    return figures | {
        "ms for each star fitted, median": np.median(per_star),
        "ms for each star fitted, most": max(per_star),
        "least bulk ESS of a distance": min(sizes),
        "not converged": unconverged,
    }


def boxes() -> Figures:
    """CPU time of `fit()` and `stars()` on real boxes; those that are searched are listed"""
    return _each(_boxes(), only_searched=True)


def cones() -> Figures:
    """the same on the real cones, and on the other real fields"""
    return _each(
        [*sorted(FIELDS.glob("cone_*")), *sorted(FIELDS.glob("*.gz"))], only_searched=False
    )


def survey() -> Figures:
    """`fit_catalog` on all the boxes, with one worker and with two, locally and on Dask"""
    from distributed import Client, LocalCluster

    def seconds(**where: Any) -> float:
        start = time.perf_counter()
        fit_catalog(_boxes(), seed=1, progress=False, **where)
        return time.perf_counter() - start

    def on_dask(count: int) -> float:
        local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with LocalCluster(n_workers=count, **local) as cluster, Client(cluster) as client:
            return seconds(client=client)

    figures: Figures = {}
    for place, run in {"local": lambda count: seconds(workers=count), "Dask": on_dask}.items():
        one, two = run(1), run(2)
        figures |= {f"{place}, one worker, seconds": one, f"{place}, two workers, seconds": two}
        figures[f"{place}, gain"] = one / two
    return figures
