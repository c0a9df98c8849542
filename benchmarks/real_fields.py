"""Workloads on the real member lists and archive queries in ../shared."""

import json
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from timing import FIELDS, SEEDS, SHARED, Figures, timed_command

from kalkayotl import ClusterDistance, fit_catalog
from kalkayotl.exceptions import NoClusterError

BOXES, LISTS = sorted(FIELDS.glob("box_*")), sorted(SHARED.glob("lists/*.parquet"))
#: A fit is compared with the median of this many others, which are the nearest in size.
_PEERS = 45


class Timed(NamedTuple):
    name: str
    seed: int
    n_stars: int
    #: CPU seconds of reading, `fit()` and `stars()`.
    seconds: float
    converged: bool


def _timed(paths: list[Path], seeds: tuple[int, ...], **options: Any) -> Iterator[Timed]:
    def fitted(path: Path, seed: int) -> Timed:
        is_corrected, start = path in LISTS or path.name.startswith("cone"), time.process_time()
        data: dict[str, Any] = {"zero_point": 0} if is_corrected else {}
        cluster = ClusterDistance(path, **data, release="dr2" if "dr2" in path.name else "auto")
        fit = cluster.fit(seed=seed, progress=False, **options)
        fit.stars()
        name = path.name.partition(".")[0]
        return Timed(name, seed, fit.n_stars, time.process_time() - start, fit.converged)

    # These two load every kernel that the others need.
    fitted(FIELDS / "box_NGC3680.parquet", 0), fitted(LISTS[0], 0)
    for path in paths:
        with suppress(NoClusterError):
            yield from (fitted(path, seed) for seed in seeds)


def _summary(fits: list[Timed]) -> Figures:
    sizes, seconds = np.log([fit.n_stars for fit in fits]), np.array([fit.seconds for fit in fits])
    peers = np.argsort(np.abs(sizes - sizes[:, None]), kind="stable")[:, :_PEERS]
    ratios = seconds / np.median(seconds[peers], axis=1)
    return {
        "fits": len(fits),
        "not converged": sum(not fit.converged for fit in fits),
        "in all, CPU seconds": seconds.sum(),
        "median, CPU seconds": np.median(seconds),
        "slowest, CPU seconds": seconds.max(),
        **{
            f"over its peers: {fits[n].name} at seed {fits[n].seed}": ratios[n]
            for n in np.argsort(-ratios)[:5]
        },
    }


def lists() -> Figures:
    """the 120 member lists at three seeds"""
    return _summary(list(_timed(LISTS, SEEDS)))


def fields() -> Figures:
    """the boxes, the cones and the other fields at three seeds"""
    paths = sorted([*FIELDS.glob("*.parquet"), *FIELDS.glob("*.gz")])
    return _summary(list(_timed(paths, SEEDS)))


def boxes() -> Figures:
    """the 42 boxes with isochrones, at three seeds"""
    fits = list(_timed(BOXES, SEEDS, isochrones="parsec"))
    return _summary(fits) | {
        f"at seed {seed}, CPU seconds": sum(f.seconds for f in fits if f.seed == seed)
        for seed in SEEDS
    }


def box_command() -> Figures:
    """`kalkayotl fit` on a box, with isochrones and output; the median of five warm runs"""
    with tempfile.TemporaryDirectory() as folder:
        flags = "--isochrones", "parsec", "--seed", "1", "--output", f"{folder}/out", "--overwrite"
        box = FIELDS / "box_NGC1245.parquet"
        first, *warm = (timed_command(box, *flags, cache=folder) for _ in range(6))
        return {
            "first use, seconds": first,
            "warm caches, seconds": np.median(warm),
            "fit.nc (MB)": Path(folder, "out/fit.nc").stat().st_size / 1e6,
        }


def survey_page() -> Figures:
    """what the pictures and the page add to a catalogue of 30 lists with isochrones"""
    options = {"isochrones": "parsec", "zero_point": 0, "workers": 1, "progress": False}
    seconds = {"without": 0.0, "with": 0.0}
    with tempfile.TemporaryDirectory() as folder:
        fit_catalog(LISTS[1:2], output=folder, **options)
        # In turns, so that a change in the machine's speed falls on both alike.
        for path, (kind, output) in product(LISTS[::4], {"without": None, "with": folder}.items()):
            start = time.process_time()
            fit_catalog([path], output=output, **options)
            seconds[kind] += time.process_time() - start
        opening = _opening_seconds(Path(folder), 5000)
    figures = {f"{kind} output, CPU seconds": each for kind, each in seconds.items()}
    return figures | {"opening a page of 5000 in Chromium, seconds": opening}


def _opening_seconds(output: Path, count: int) -> float:
    """The median of three, for a page with copies of a folder's clusters; NaN with no browser."""
    from playwright.sync_api import sync_playwright

    from kalkayotl.catalog.page import write_page

    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        return np.nan
    saved = [json.loads(path.read_bytes())["result"] for path in output.glob("clusters/*.json")]
    records, seconds = {f"cluster {n}": saved[n % len(saved)] for n in range(count)}, []
    write_page(path := output / "large.html", records, dict.fromkeys(records, ""), str)
    with sync_playwright() as driver, driver.chromium.launch(executable_path=program) as browser:
        for _ in range(3):
            with browser.new_page() as tab:
                start = time.perf_counter()
                tab.goto(path.as_uri())
                tab.wait_for_selector("tbody canvas")
                seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


def _catalogue(copies: int, **where: Any) -> Figures:
    """The time, and the resident memory of all the processes early and late in the run."""
    samples, is_done, process = [], threading.Event(), psutil.Process()

    def watch() -> None:
        while not is_done.wait(1):
            with suppress(psutil.NoSuchProcess):
                samples.append(sum(p.memory_info().rss for p in (process, *process.children())))

    with tempfile.TemporaryDirectory() as folder:
        paths = [shutil.copy(p, f"{folder}/{n}_{p.name}") for p in LISTS for n in range(copies)]
        threading.Thread(target=watch, daemon=True).start()
        start = time.perf_counter()
        table = fit_catalog(paths, zero_point=0, seed=1, progress=False, **where)
        seconds = time.perf_counter() - start
        is_done.set()
    tenths = [part.max() / 1e9 for part in np.array_split(np.array(samples), 10)]
    return {
        "seconds": seconds,
        "not converged": int(np.sum(~table["converged"])),
        "memory in the first tenth (GB)": tenths[0],
        "memory in the last tenth (GB)": tenths[-1],
    }


def survey_on_one() -> Figures:
    """`fit_catalog` on ten copies of the lists, with one worker"""
    return _catalogue(10, workers=1)


def survey_on_two() -> Figures:
    """the same with two workers"""
    return _catalogue(10, workers=2)


def survey_on_dask() -> Figures:
    """one copy of the lists, on two local workers of Dask"""
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        return _catalogue(1, client=client)
