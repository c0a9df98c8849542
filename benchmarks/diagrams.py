"""Workloads with isochrones."""

import resource

from hard_lists import RSS_UNIT
from timing import Figures, open_cluster, timed_fit, warm_up

_TRUTH = {"isochrones": "parsec", "log_age": 8.8, "extinction": 0.5, "extinction_spread": 0.05}


def _peak_memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * RSS_UNIT / 1e9


def isochrones() -> Figures:
    """what isochrones="parsec" adds to a Gaussian fit"""
    warm_up()
    table = open_cluster(1, **_TRUTH)
    plain, before = timed_fit(table)[0], _peak_memory()
    figures = {
        "first in a process, seconds": timed_fit(table, isochrones="parsec")[0] - plain,
        "memory (GB)": _peak_memory() - before,
    }
    for n_stars in (1000, 10_000):
        table = open_cluster(2, n_stars, **_TRUTH)
        seconds = [timed_fit(table, isochrones=grid)[0] for grid in (None, "parsec")]
        figures[f"{n_stars:,} members, seconds"] = seconds[1] - seconds[0]
    return figures
