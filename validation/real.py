"""Real member lists, beside their published distances."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from kalkayotl import ClusterDistance, priors, read_members
from kalkayotl.catalog.fingerprint import fingerprint
from kalkayotl.catalog.jobs import Job
from kalkayotl.catalog.store import Record
from kalkayotl.hyperpriors import Normal

from . import scoring
from .cases import recorded

_SEVEN = "multi7_dr2_godoyrivera_vizier.fits"
#: In pc, from Hunt & Reffert 2023.
PUBLISHED = {
    "Hyades": 47.2,
    "Coma Berenices": 85.3,
    "Pleiades": 134.8,
    "Alpha Persei": 173.6,
    "Praesepe": 183.5,
    "ASCC 108": 1152,
    "NGC 188": 1822,
    "NGC 6819": 2510,
    "NGC 1605": 2735,
}


@dataclass(frozen=True)
class RealCase:
    cluster: str
    path: Path = field(repr=False)
    #: How the fit departs from the defaults, for the reader.
    variant: str = "defaults"
    data: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)
    #: For a file of several clusters, the value in its column ``Cluster``.
    select: str | None = None
    experiment: str = "real"
    replicate: int = 0
    position: float = field(default=0.4, repr=False)

    @property
    def labels(self) -> dict[str, Any]:
        return {"cluster": self.cluster, "file": self.path.name}

    @property
    def name(self) -> str:
        return f"real {self.path.name} {self.cluster} {self.variant}"

    @property
    def job(self) -> Job:
        content = hashlib.sha256(self.path.read_bytes()).hexdigest()
        return Job(self.name, fingerprint(repr(self), content), self.run)

    def run(self) -> Record:
        return recorded(self._fit)

    def _fit(self) -> Record:
        members = read_members(self.path)
        if self.select is not None:
            members = members[_cluster_names(members) == self.select]
        cluster = ClusterDistance(members, **self.data)
        fit = cluster.fit(seed=1, cores=1, progress=False, **self.fit)
        draws, depth = (
            fit.distribution(name).distribution.to_value(u.pc) for name in ("distance", "depth")
        )
        return scoring.convergence(fit) | {
            "n_stars": cluster.n_stars,
            "interval": np.quantile(draws, [0.5, 0.025, 0.975]).tolist(),
            "depth": np.quantile(depth, [0.5, 0.95]).tolist(),
            "depth_resolved": scoring.depth_resolved(fit),
            "warned": bool(fit.settings["doubts"]),
        }


def _cluster_names(members: Any) -> np.ndarray:
    return np.char.strip(np.asarray(members["Cluster"]).astype(str))


def real_clusters(folder: Path) -> Iterator[RealCase]:
    """Each list with the defaults, and again with the options that its faults call for."""
    with_field = ("field stars", {}, {"field": True})
    solid = ("gaussian3d", {}, {"prior": "gaussian3d"})
    cut = ("its parallax cut", {"parallax_range": (5.54, 5.90)}, {})
    inferred = ("inferred errors", {"error_scale": "infer"}, {})
    lists = [
        ("Hyades", "hyades_edr3_ding.csv", solid),
        ("Coma Berenices", "comaber_dr3_tarricq.txt", solid),
        ("Pleiades", "pleiades_dr3_archive.csv", with_field),
        ("Taurus", "taurus_dr3_luhman_mrt.txt", ("gmm", {}, {"prior": "gmm"})),
        ("Alpha Persei", "alphaper_dr2_archive_binary2.vot", cut),
        ("Praesepe", "praesepe_dr3_floatids.csv", with_field),
        ("ASCC 108", "ascc108_dr2_cg20_vizier_twotables.tsv", None),
        ("NGC 188", "ngc188_dr3_upmask.csv", with_field),
        ("NGC 6819", "ngc6819_dr3_zp_applied.csv", with_field),
        ("NGC 1605", "ngc1605_edr3_members.fits", with_field),
    ]
    for cluster, file, remedy in lists:
        yield RealCase(cluster, folder / file)
        if remedy:
            yield RealCase(cluster, folder / file, *remedy)

    dr2 = {"release": "dr2"}
    yield RealCase("Ruprecht 147", folder / "ruprecht147_dr2.csv", "stated as DR2", dr2)
    for name in np.unique(_cluster_names(read_members(folder / _SEVEN))).tolist():
        yield RealCase(name, folder / _SEVEN, "stated as DR2", dr2, select=name)
    yield RealCase(
        "M4",
        folder / "m4_edr3_vasiliev.txt",
        "inferred errors, no further zero point",
        inferred[1] | {"zero_point": 0},
        position=1.0,
    )
    yield RealCase(
        "Pleiades",
        folder / "pleiades_dr3_rawcone.fits",
        "field stars, and 135 ± 15 pc as hyper-prior",
        fit={"prior": priors.Gaussian(Normal(135, 15)), "field": True},
        position=1.0,
    )
