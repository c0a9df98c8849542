"""Radii and masses: of simulated clusters, of cut boxes, and beside published ones."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from astropy.coordinates import SkyCoord
from astropy.table import Table

from kalkayotl import ClusterDistance, Fit
from kalkayotl.catalog.jobs import Job
from kalkayotl.catalog.store import Record, fingerprint

from . import scoring
from .cases import generator, recorded
from .knowing import Trial
from .real import digest
from .tidal import SELECTIONS, TidalCluster

N_SIMULATED, N_CUT_BOXES = 12 * len(SELECTIONS), 16
WHOLE, RESEEDED = "whole", "another seed"
CUTS_ON_SKY = ("half-width cone", "quarter-width cone", "northern half")
CUTS = (*CUTS_ON_SKY, "G < 16.5", "parallax over error > 5")
_NAMES = (
    *("distance", "depth", "half_number_angle", "half_number_radius", "core_radius"),
    *("jacobi_radius", "total_mass", "mass_slope", "mass_segregation", "virial_mass"),
)


def _fitted(stars: Any, seed: int = 1, **options: Any) -> Fit:
    cluster = ClusterDistance(stars, **options)
    return cluster.fit(isochrones="parsec", seed=seed, cores=1, progress=False)


def _record(fit: Fit) -> Record:
    """Each value and its error, which are NaN unless it is measured; and any lower limit."""
    row, found = fit.to_table()[0], {"status": str(fit.to_table()["status"][0])}
    for name in _NAMES:
        value, error = fit._view[name].value_and_error
        limit = float(fit._view[name].limit()) if fit._view[name].bound == "lower" else np.nan
        found |= {name: value, f"{name}_error": error, f"{name}_limit": limit}
    return scoring.convergence(fit) | found | {"n_members": int(row["n_members"])}


@dataclass(frozen=True)
class SimulatedCensus(Trial):
    @property
    def variant(self) -> str:
        return SELECTIONS[self.replicate % len(SELECTIONS)]

    def run(self) -> Record:
        return recorded(self._fit)

    def _fit(self) -> Record:
        drawn = TidalCluster.drawn(self.variant, generator(self.experiment, {}, self.replicate))
        fit = _fitted(drawn.stars, **drawn.options)
        table, covered = fit.structure(), {}
        for name, truth in drawn.truth.items():
            if fit._view[name].measured:
                lower, upper = np.asarray(table[name])[4:]
                covered[name] = bool(lower <= truth <= upper)
        return _record(fit) | {"covered": covered, "truth": drawn.truth}


def simulated(data: Path, count: int = N_SIMULATED) -> Iterator[SimulatedCensus]:
    for replicate in range(count):
        yield SimulatedCensus("census", replicate, data.parent, replicate / count)


def cut_box(stars: Table, cut: str) -> Table:
    ra, dec = np.asarray(stars["ra"]), np.asarray(stars["dec"])
    middle = SkyCoord((ra.min() + ra.max()) / 2, (dec.min() + dec.max()) / 2, unit="deg")
    widths = middle.separation(SkyCoord(ra, dec, unit="deg")).deg / np.ptp(dec)
    kept = (
        *(widths < 1 / 4, widths < 1 / 8, dec > middle.dec.deg),
        np.ma.filled(stars["phot_g_mean_mag"] < 16.5, False),
        np.ma.filled(stars["parallax_over_error"] > 5, False),
    )
    return stars[kept[CUTS.index(cut)]]


@dataclass(frozen=True)
class RealCensus:
    experiment: str
    path: Path = field(repr=False)
    variant: str
    published: dict[str, Any] = field(repr=False)
    replicate: int
    position: float = field(default=0.0, repr=False)

    @property
    def labels(self) -> dict[str, Any]:
        published = {f"published_{name}": each for name, each in self.published.items()}
        return published | {"cluster": self.path.stem, "folder": self.path.parent.name}

    @property
    def name(self) -> str:
        return f"{self.experiment} {self.path.stem} {self.variant}"

    @property
    def job(self) -> Job:
        return Job(self.name, fingerprint(repr(self), digest(self.path)), self.run)

    def run(self) -> Record:
        return recorded(self._fit)

    def _fit(self) -> Record:
        stars = Table.read(self.path)
        stars = cut_box(stars, self.variant) if self.variant in CUTS else stars
        zero_point = "auto" if self.path.name.startswith("box") else 0
        return _record(_fitted(stars, 1 + (self.variant == RESEEDED), zero_point=zero_point))


def _published(data: Path, name: str) -> dict[Path, dict[str, Any]]:
    rows = pd.read_csv(data.parent / name).set_index("file").to_dict("index")
    return {data.parent / file: row for file, row in rows.items()}


def open_clusters(data: Path) -> Iterator[RealCensus]:
    """Every list and box; and every other box from the nearest, cut and fitted again."""
    listed = _published(data, "open_clusters.csv")
    boxes = [path for path in listed if path.name.startswith("box")]
    cut = sorted(boxes, key=lambda path: listed[path]["distance"])[::2][:N_CUT_BOXES]
    for number, (path, published) in enumerate(listed.items()):
        for variant in (WHOLE, *CUTS, RESEEDED) if path in cut else (WHOLE,):
            yield RealCensus("masses", path, variant, published, number, number / len(listed))


def globulars(data: Path) -> Iterator[RealCensus]:
    listed = _published(data, "globulars.csv")
    for number, (path, published) in enumerate(listed.items()):
        yield RealCensus("crowded", path, WHOLE, published, number, number / len(listed))
