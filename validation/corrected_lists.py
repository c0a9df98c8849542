"""Real lists that are corrected for the zero point and do not say so, as they are and made raw."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from kalkayotl import ClusterDistance, read_members
from kalkayotl.catalog.jobs import Job
from kalkayotl.catalog.store import Record, fingerprint
from kalkayotl.exceptions import DataWarning

from . import scoring
from .cases import recorded
from .real import digest

STATED, CORRECTED, UNDONE = "zero_point=0", "as published", "correction undone"


def undone(stars: Table) -> Table:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        used = ClusterDistance(stars, zero_point="raw").members
    stars = stars[used["row"]]
    stars["Plx"] += used["zero_point"].value
    return stars


@dataclass(frozen=True)
class CorrectedList:
    path: Path = field(repr=False)
    variant: str
    replicate: int
    position: float = field(default=0.0, repr=False)
    experiment: str = "lists"

    @property
    def labels(self) -> dict[str, Any]:
        return {"cluster": self.path.stem}

    @property
    def name(self) -> str:
        return f"lists {self.path.stem} {self.variant}"

    @property
    def job(self) -> Job:
        return Job(self.name, fingerprint(repr(self), digest(self.path)), self.run)

    def run(self) -> Record:
        return recorded(self._fit)

    def _fit(self) -> Record:
        stars = read_members(self.path)
        stars = undone(stars) if self.variant == UNDONE else stars
        cluster = ClusterDistance(stars, zero_point=0 if self.variant == STATED else "auto")
        fit = cluster.fit(seed=1, cores=1, progress=False)
        draws = fit.samples["location"].value
        return scoring.convergence(fit) | {
            **dict(
                zip(
                    ("lower", "median", "upper"),
                    np.quantile(draws, [0.025, 0.5, 0.975]),
                    strict=True,
                )
            ),
            "sigma": float(draws.std()),
            "log_odds": fit.settings["data"].get("raw_log_odds", 0.0),
            "has_motion": bool(fit.settings["velocity"]),
        }


def lists(data: Path, count: int = 20) -> Iterator[CorrectedList]:
    """The first by name, since a few of the 120 take many minutes each."""
    paths = sorted((data.parent / "lists").glob("*.parquet"))[:count]
    for number, path in enumerate(paths):
        for variant in (STATED, CORRECTED, UNDONE):
            yield CorrectedList(path, variant, number, number / len(paths))
