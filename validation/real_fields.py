"""The default fit of real archive queries, near and far, beside published values."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
import pandas as pd

from kalkayotl import ClusterDistance, Fit, read_members
from kalkayotl.catalog.jobs import Job
from kalkayotl.catalog.store import Record, fingerprint
from kalkayotl.exceptions import NoClusterError
from kalkayotl.search import find_cluster

from . import scoring
from .cases import recorded
from .real import digest

BOX, CONE, CONE_WITH_PROBABILITIES, OTHER = "box", "cone", "cone with probabilities", "other"
_MAS_YR = u.mas / u.yr
#: The fields that published.csv does not list. A blank one has no distance.
_OTHERS: dict[str, dict[str, Any]] = {
    "blanco1_dr2.csv.gz": {"cluster": "Blanco 1", "distance": 234},
    "m67_no_motions.csv.gz": {"cluster": "M67", "distance": 837},
    "ngc2659_cut.csv.gz": {"cluster": "NGC 2659", "distance": 1979, "pmra": -5.30, "pmdec": 5.08},
    "ruprecht152.dat.gz": {"cluster": "Ruprecht 152", "distance": 7875},
    "fsr1758_first_2000.csv.gz": {
        "cluster": "FSR 1758", "distance": 9610, "pmra": -2.88, "pmdec": 2.52,
    },
    "sculptor.csv.gz": {"cluster": "Sculptor", "distance": 84_000},
    "blank_healpix.csv.gz": {"cluster": "blank cell"},
    "blank_two_patches.csv.gz": {"cluster": "blank patches"},
}  # fmt: skip
_PUBLISHED = ("distance", "distance_error", "pmra", "pmdec", "members")


@dataclass(frozen=True)
class RealField:
    path: Path = field(repr=False)
    variant: str
    published: dict[str, Any]
    replicate: int
    position: float = field(default=0.0, repr=False)
    experiment: str = "fields"

    @property
    def labels(self) -> dict[str, Any]:
        values = {f"published_{name}": self.published.get(name, np.nan) for name in _PUBLISHED}
        return {"cluster": self.published["cluster"].replace("_", " "), **values}

    @property
    def name(self) -> str:
        return f"fields {self.path.name} {self.variant}"

    @property
    def job(self) -> Job:
        return Job(self.name, fingerprint(repr(self), digest(self.path)), self.run)

    def run(self) -> Record:
        return recorded(self._fit)

    def _fit(self) -> Record:
        stars = read_members(self.path)
        if self.variant == CONE:
            del stars["memberprob"]
        is_corrected = self.variant in (CONE, CONE_WITH_PROBABILITIES)
        cluster = ClusterDistance(stars, zero_point=0 if is_corrected else "auto")
        try:
            fit = cluster.fit(seed=1, cores=1, progress=False)
        except NoClusterError:
            return {"converged": True, "reported": False}
        record = scoring.convergence(fit) | scoring.reported_distance(fit) | _members(fit)
        if self.variant == BOX:
            record["hint_agrees"] = self._hint_agrees(cluster, fit)
        return record

    def _hint_agrees(self, cluster: ClusterDistance, fit: Fit) -> bool:
        """The search is the only part of a fit that sees a hint."""
        known = self.published
        hint = [known["distance"] * u.pc, (known["pmra"], known["pmdec"]) * _MAS_YR]
        survey, blind = find_cluster(cluster._measurements, hint), fit.settings["search"]
        return (survey and survey.cluster.parallax) == (blind and blind["cluster"]["parallax"])


def _members(fit: Fit) -> Record:
    """Their number and motion, and the share of them that plainly move otherwise."""
    probable = np.asarray(fit.stars().columns.get("membership", np.ones(fit.n_stars))) > 0.5
    record: Record = {"members": int(probable.sum())}
    if not fit.settings["velocity"]:
        return record
    center, motions = fit.center, fit._measurements.motions
    assert motions is not None
    pmra, pmdec = center.pm_ra_cosdec.to_value(_MAS_YR), center.pm_dec.to_value(_MAS_YR)
    east, north = motions.pmra - pmra, motions.pmdec - pmdec
    in_errors = np.hypot(east / motions.pmra_error, north / motions.pmdec_error)
    strays = (np.hypot(east, north) > 2) & (in_errors > 5)
    return record | {"pmra": pmra, "pmdec": pmdec, "strays": float(strays[probable].mean())}


def real_fields(data: Path) -> Iterator[RealField]:
    folder = data.parent / "fields"
    listed = pd.read_csv(folder / "published.csv").set_index("file").to_dict("index")
    for number, (file, published) in enumerate((_OTHERS | listed).items()):
        kinds = {"box": [BOX], "cone": [CONE, CONE_WITH_PROBABILITIES]}
        for variant in kinds.get(file.partition("_")[0], [OTHER]):
            yield RealField(folder / file, variant, published, number, number / len(listed))
