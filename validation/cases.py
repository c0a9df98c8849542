"""One fit of one synthetic cluster, scored against the truth."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from kalkayotl import ClusterDistance, simulate_cluster
from kalkayotl.catalog.jobs import Job
from kalkayotl.catalog.store import Record, derive_seed, fingerprint
from kalkayotl.exceptions import KalkayotlWarning
from kalkayotl.priors import Prior

from . import scoring


@dataclass(frozen=True)
class Case:
    """Cases that differ only in ``variant`` see the same stars."""

    experiment: str
    #: What identifies the cluster within the experiment, apart from ``replicate``.
    labels: dict[str, Any]
    replicate: int
    truth: Prior
    n_stars: int
    #: The prior to fit, or a callable that makes it from the `ClusterDistance`.
    prior: Prior | str | Callable[[ClusterDistance], Prior]
    variant: str = "default"
    simulate: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)
    #: What the table says of the errors, if not those with which it is simulated.
    stated_errors: u.Quantity | None = None
    #: Names in `scoring.EXTRAS`.
    extras: tuple[str, ...] = ()
    #: Cases run in the order of this, from 0 to 1, so that a run cut short is still balanced.
    position: float = field(default=0.0, repr=False)

    @property
    def name(self) -> str:
        return f"{cluster_name(self.experiment, self.labels, self.replicate)} {self.variant}"

    @property
    def seed(self) -> int:
        return derive_seed(0, cluster_name(self.experiment, self.labels, self.replicate))

    @property
    def job(self) -> Job:
        return Job(self.name, fingerprint(repr(self)), self.run)

    def members(self) -> QTable:
        table = simulate_cluster(self.truth, self.n_stars, seed=self.seed, **self.simulate)
        if self.stated_errors is not None:
            table["parallax_error"] = self.stated_errors
        return table

    def run(self) -> Record:
        return recorded(self._fit_and_score)

    def _fit_and_score(self) -> Record:
        members = self.members()
        cluster = ClusterDistance(members, **self.data)
        prior = self.prior(cluster) if callable(self.prior) else self.prior
        fit = cluster.fit(prior, seed=self.seed + 1, cores=1, progress=False, **self.fit)
        truth = scoring.true_values(self.truth, members, self.simulate)
        record = scoring.convergence(fit) | {
            "parameters": scoring.parameters(fit, truth),
            "stars": scoring.stars(fit, members),
            "depth_resolved": scoring.depth_resolved(fit),
        }
        for name in self.extras:
            record[name] = scoring.EXTRAS[name](cluster, fit, members)
        return record


def cluster_name(experiment: str, labels: dict[str, Any], replicate: int) -> str:
    return " ".join(map(str, [experiment, *labels.values(), replicate]))


def generator(experiment: str, labels: dict[str, Any], replicate: int) -> np.random.Generator:
    """For what is drawn before a cluster is simulated; a stream apart from the simulation's."""
    return np.random.default_rng(derive_seed(1, cluster_name(experiment, labels, replicate)))


def spread(replicate: int, replicates: int, name: str) -> float:
    """A position that scatters the settings of one replicate evenly over its share of the run."""
    return (replicate + derive_seed(2, name) / 2**31) / replicates


def recorded(work: Callable[[], Record]) -> Record:
    """The result of a fit. An exception is a result too: it is saved, and counts as a failure."""
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KalkayotlWarning)
        try:
            record = work()
        except Exception as error:
            record = {"converged": False, "error": f"{type(error).__name__}: {error}"}
    return record | {"seconds": time.process_time() - start}


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def list_length(rng: np.random.Generator) -> int:
    return int(rng.integers(60, 151))


def spread_of_errors(n_stars: int, rng: np.random.Generator) -> u.Quantity:
    """Errors that tell nothing about the distances, as the model assumes."""
    return np.exp(rng.uniform(np.log(0.015), np.log(0.3), n_stars)) * u.mas
