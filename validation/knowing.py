"""Whether the default fit knows when it cannot know: blank fields, short lists, far clusters."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from kalkayotl import ClusterDistance, simulate_cluster
from kalkayotl.catalog.jobs import Job
from kalkayotl.catalog.store import Record, fingerprint
from kalkayotl.exceptions import NoClusterError
from kalkayotl.priors import Gaussian3D
from kalkayotl.search import find_cluster
from kalkayotl.velocities import Isotropic

from . import scoring
from .blank import blank_field
from .cases import generator, log_uniform, recorded
from .injection import OPTIONS

NEAREST, FARTHEST = 3000.0, 150_000.0
WITH_MOTIONS, WITHOUT_MOTIONS = "with motions", "without motions"


@dataclass(frozen=True)
class Trial:
    """Even replicates have proper motions."""

    experiment: str
    replicate: int
    shared: Path | None = field(default=None, repr=False)
    position: float = field(default=0.0, repr=False)
    labels: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def variant(self) -> str:
        return WITHOUT_MOTIONS if self.replicate % 2 else WITH_MOTIONS

    @property
    def name(self) -> str:
        return f"{self.experiment} {self.replicate} {self.variant}"

    @property
    def job(self) -> Job:
        return Job(self.name, fingerprint(repr(self)), self.run)

    def run(self) -> Record:
        work = {"blank": self._blank, "short": self._short, "far": self._far}
        return recorded(work[self.experiment])

    def _blank(self) -> Record:
        assert self.shared is not None
        table = blank_field(self.shared, self.replicate)
        return _searched(ClusterDistance(table, **OPTIONS)) | {"cut": table.meta["cut"]}

    def _short(self) -> Record:
        rng = generator(self.experiment, {}, self.replicate)
        distance, n_stars = log_uniform(rng, 40, 5000), int(rng.integers(8, 51))
        return _searched(ClusterDistance(self._members(rng, distance, n_stars, (1, 12))))

    def _far(self) -> Record:
        rng = generator(self.experiment, {}, self.replicate)
        distance, n_stars = log_uniform(rng, NEAREST, FARTHEST), round(log_uniform(rng, 30, 300))
        cluster = ClusterDistance(self._members(rng, distance, n_stars, (3, 20)))
        fit = cluster.fit(seed=1, cores=1, progress=False)
        return scoring.convergence(fit) | scoring.reported_distance(fit) | {"truth": distance}

    def _members(
        self, rng: np.random.Generator, distance: float, n_stars: int, sizes: tuple[float, float]
    ) -> Table:
        truth = Gaussian3D(distance * u.pc, log_uniform(rng, *sizes) * u.pc)
        velocity = rng.normal(0, 20 if distance < NEAREST else 100, 3)
        motion = Isotropic(velocity=list(velocity), dispersion=log_uniform(rng, 0.3, 3))
        moves = self.variant == WITH_MOTIONS
        return simulate_cluster(truth, n_stars, velocity=motion if moves else None, seed=rng)


def _searched(cluster: ClusterDistance) -> Record:
    """The search alone settles whether a fit gives a distance."""
    try:
        find_cluster(cluster._measurements)
    except NoClusterError:
        return {"converged": True, "reported": False}
    return {"converged": True, "reported": True}


def trials(experiment: str, data: Path, count: int = 400) -> Iterator[Trial]:
    for replicate in range(count):
        yield Trial(experiment, replicate, data.parent, replicate / count)
