"""The whole default fit, on clusters injected into real fields."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from kalkayotl import ClusterDistance
from kalkayotl.catalog.jobs import Job
from kalkayotl.catalog.store import Record, fingerprint
from kalkayotl.exceptions import NoClusterError
from kalkayotl.members import prepare_measurements, take

from . import scoring
from .cases import generator, recorded
from .injection import OPTIONS, field_stars, random_injection
from .real import RAW_FIELDS, digest

INJECTED = "injected"
#: Enough field for the 5000 stars among which 50 members are 1%.
_MOST_ROWS, _MOST_MEMBERS = 8000, 150


@cache
def _field(path: Path) -> Table:
    measurements = prepare_measurements(path)
    chosen = np.random.default_rng(0).permutation(measurements.n_stars)[:_MOST_ROWS]
    return field_stars(take(measurements, np.sort(chosen)))


@dataclass(frozen=True)
class FieldCase:
    path: Path = field(repr=False)
    variant: str
    replicate: int
    position: float = field(default=0.0, repr=False)
    experiment: str = "injection"

    @property
    def labels(self) -> dict[str, Any]:
        return {"cluster": RAW_FIELDS[self.path.name][0]}

    @property
    def name(self) -> str:
        return f"injection {self.path.name} {self.replicate} {self.variant}"

    @property
    def job(self) -> Job:
        return Job(self.name, fingerprint(repr(self), digest(self.path)), self.run)

    def run(self) -> Record:
        return recorded(lambda: fit_and_score(self._table()))

    def _table(self) -> Table:
        stars = _field(self.path)
        rng = generator(self.experiment, self.labels | {"variant": self.variant}, self.replicate)
        return random_injection(stars, rng, most_members=_MOST_MEMBERS)


def fit_and_score(table: Table) -> Record:
    """A cluster is found if most of the probable members are injected ones."""
    try:
        fit = ClusterDistance(table, **OPTIONS).fit(seed=1, cores=1, progress=False)
    except NoClusterError:
        return {"converged": True, "reported": False, "found": False}
    record = scoring.convergence(fit) | {"reported": True, "found": False}
    if "membership" not in (stars := fit.stars()).colnames:
        return record
    probable = table["true_member"][stars["row"][stars["membership"] > 0.5]]
    if 2 * probable.sum() <= len(probable):
        return record
    return record | {
        "found": True,
        "parameters": scoring.parameters(fit, {"distance": table.meta["true_distance"]}),
        "membership": scoring.EXTRAS["membership"](None, fit, table),
    }


def injections(folder: Path, count: int = 50) -> Iterator[FieldCase]:
    for replicate in range(count):
        for file in RAW_FIELDS:
            yield FieldCase(folder / file, INJECTED, replicate, replicate / count)
