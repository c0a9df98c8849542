"""Real member lists, raw fields and a catalogue, beside their published distances."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
import pandas as pd

from kalkayotl import ClusterDistance, Fit, read_members
from kalkayotl.catalog.jobs import Job
from kalkayotl.catalog.store import Record, fingerprint

from . import scoring
from .cases import recorded

PRIORS = ("auto", "gaussian")
_CATALOGUE = "catalog_dr3_tarricq.parquet"
#: The cluster in each file, and its distance in pc by Hunt & Reffert 2023.
_MEMBER_LISTS = {
    "hyades_edr3_ding.csv": ("Hyades", 47.2),
    "hyades_dr2_archive.csv": ("Hyades", 47.2),
    "comaber_dr3_tarricq.txt": ("Coma Berenices", 85.3),
    "pleiades_dr3_archive.csv": ("Pleiades", 134.8),
    "alphaper_dr2_archive_binary2.vot": ("α Persei", 173.6),
    "praesepe_dr3_floatids.csv": ("Praesepe", 183.5),
    "lamori_dr2_cantat.txt": ("λ Orionis", 394),
    "ascc108_dr2_cg20_vizier_twotables.tsv": ("ASCC 108", 1152),
    "ngc188_dr3_upmask.csv": ("NGC 188", 1822),
    "ngc6819_dr3_zp_applied.csv": ("NGC 6819", 2510),
    "ngc1605_edr3_members.fits": ("NGC 1605", 2735),
}
RAW_FIELDS = {
    "ngc2447_edr3_rawfield.dat": ("NGC 2447", 971),
    "pleiades_dr3_rawcone.fits": ("Pleiades", 134.8),
}
#: The fits that the manual shows, by the names of their figures.
_SHOWN = {
    "near": ("pleiades_dr3_archive.csv", {}),
    "far": ("ngc188_dr3_upmask.csv", {}),
    "raw": ("ngc2447_edr3_rawfield.dat", {"isochrones": "parsec"}),
    "expanding": ("lamori_dr2_cantat.txt", {"velocity": "linear"}),
}


@cache
def digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


@cache
def _catalogue(path: Path) -> Any:
    return read_members(path, by="Name")


@dataclass(frozen=True)
class RealCase:
    experiment: str
    path: Path = field(repr=False)
    cluster: str
    published: float
    variant: str
    fit: dict[str, Any]
    #: Where to save the whole fit, if anywhere.
    saved: Path | None = None
    replicate: int = 0
    position: float = field(default=0.4, repr=False)

    @property
    def labels(self) -> dict[str, Any]:
        return {"cluster": self.cluster, "file": self.path.name, "published": self.published}

    @property
    def name(self) -> str:
        return f"{self.experiment} {self.path.name} {self.cluster} {self.variant}"

    @property
    def job(self) -> Job:
        return Job(self.name, fingerprint(repr(self), digest(self.path)), self.run)

    def run(self) -> Record:
        return recorded(self._fit)

    def _fit(self) -> Record:
        members: Any = self.path
        if self.experiment == "catalogue":
            members = _catalogue(self.path)
            members = members[np.asarray(members["Name"]).astype(str) == self.cluster]
        fit = ClusterDistance(members).fit(seed=1, cores=1, progress=False, **self.fit)
        if self.saved:
            self.saved.parent.mkdir(parents=True, exist_ok=True)
            fit.write(self.saved, overwrite=True)
        return scoring.convergence(fit) | self._measure(fit)

    def _measure(self, fit: Fit) -> Record:
        draws = fit.distribution("distance").distribution.to_value(u.pc)
        return {
            "n_stars": fit.n_stars,
            "median": float(np.median(draws)),
            "sigma": float(draws.std()),
            "warned": bool(fit.settings["doubts"]),
            "saved": self.saved and str(self.saved),
        }


def real_clusters(folder: Path) -> Iterator[RealCase]:
    """Each list with no options, and each list of members with the paper's Gaussian too."""
    for file, cluster in (_MEMBER_LISTS | RAW_FIELDS).items():
        for prior in ("auto",) if file in RAW_FIELDS else PRIORS:
            yield RealCase("real", folder / file, *cluster, prior, {"prior": prior})


def catalogue(folder: Path) -> Iterator[RealCase]:
    published = pd.read_csv(folder.parent / "catalog_published.csv")
    for number, row in enumerate(published.itertuples()):
        for prior in PRIORS:
            yield RealCase(
                "catalogue",
                folder / _CATALOGUE,
                row.Name,
                row.distance_pc,
                prior,
                {"prior": prior},
                replicate=number,
                position=number / len(published),
            )


def gallery(folder: Path, store: Path) -> Iterator[RealCase]:
    """The fits are saved whole, so that their figures can be drawn again without sampling."""
    for name, (file, options) in _SHOWN.items():
        cluster, saved = (_MEMBER_LISTS | RAW_FIELDS)[file], store / "gallery" / f"{name}.nc"
        yield RealCase("gallery", folder / file, *cluster, name, options, saved)
