"""What the workloads share. It uses only what every release has, so that those can be timed."""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import astropy.units as u
from astropy.table import QTable

from kalkayotl import ClusterDistance, Fit, priors, simulate_cluster
from kalkayotl.exceptions import DataWarning, ModelWarning

SHARED = Path(__file__).resolve().parents[2] / "shared"
DATA, FIELDS = SHARED / "data", SHARED / "fields"
SEEDS = (1, 2, 3)
Figures = dict[str, float]

for category in (DataWarning, ModelWarning):
    warnings.simplefilter("ignore", category)


def open_cluster(seed: int, n_stars: int = 1000, **options: Any) -> QTable:
    return simulate_cluster(priors.Gaussian(500 * u.pc, 10 * u.pc), n_stars, seed=seed, **options)


def timed_fit(
    members: Any, prior: Any = "gaussian", data: dict[str, Any] | None = None, **options: Any
) -> tuple[float, Fit]:
    """Building the estimator, with the options in `data`, counts, as does any repeated run."""
    start = time.perf_counter()
    fit = ClusterDistance(members, **data or {}).fit(prior, seed=1, progress=False, **options)
    return time.perf_counter() - start, fit


def costly_fit(label: str, *arguments: Any, **options: Any) -> tuple[Figures, Fit]:
    """The `outcome` of a `timed_fit`, and its CPU time."""
    start = time.process_time()
    seconds, fit = timed_fit(*arguments, **options)
    return outcome(label, seconds, fit) | {
        f"{label}, CPU seconds": time.process_time() - start
    }, fit


def warm_up(prior: str = "gaussian") -> None:
    timed_fit(open_cluster(0, 50), prior)[1].stars()


def outcome(label: str, seconds: float, fit: Fit) -> Figures:
    return {f"{label}, seconds": seconds, f"{label}, converged": int(fit.converged)}


def timed_command(*arguments: Any, cache: str | None = None, command: str = "fit") -> float:
    """The command as a whole process, with its compiled code in `cache` if that is given."""
    environment = dict(os.environ)
    if cache:
        flags = f"{environment.get('PYTENSOR_FLAGS', '')},base_compiledir={cache}/pytensor"
        environment |= {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": flags.lstrip(",")}
    start = time.perf_counter()
    subprocess.run(
        # -P: a checkout in the current folder must not stand in for the one that is being timed.
        [sys.executable, "-P", "-m", "kalkayotl", command, *arguments],
        env=environment,
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - start
