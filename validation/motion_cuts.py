"""The dispersion of simulated lists that were cut in proper motion, by the default fit."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from kalkayotl import ClusterDistance, simulate_cluster
from kalkayotl.catalog.jobs import Job
from kalkayotl.catalog.store import Record, fingerprint
from kalkayotl.priors import Gaussian3D
from kalkayotl.velocities import Isotropic

from . import scoring
from .cases import generator, log_uniform, recorded

CUTS = DECLARED, BOX, CIRCLE, SOFT, UNCUT = "declared box", "box", "circle", "soft circle", "none"
#: In dispersions: half the side of a box, or the radius of a circle.
_REACHES = (1.5, 2.0, 2.5, 3.0)
#: The blur of a soft circle's edge, in radii.
_BLUR = 0.3
_KM_S = 4.740470446


@dataclass(frozen=True)
class CutList:
    variant: str
    replicate: int
    position: float = field(default=0.0, repr=False)
    experiment: str = "cuts"

    @property
    def labels(self) -> dict[str, Any]:
        return {"reach": _REACHES[self.replicate % len(_REACHES)]}

    @property
    def name(self) -> str:
        return f"cuts {self.replicate} {self.variant}"

    @property
    def job(self) -> Job:
        return Job(self.name, fingerprint(repr(self)), self.run)

    def run(self) -> Record:
        return recorded(self._fit)

    def _fit(self) -> Record:
        rng = generator(self.experiment, {"cut": self.variant}, self.replicate)
        distance, dispersion = log_uniform(rng, 150, 1500), log_uniform(rng, 0.4, 1.5)
        motion = Isotropic(list(rng.normal(0, 15, 3)), dispersion)
        count = round(log_uniform(rng, 80, 500))
        stars = simulate_cluster(
            Gaussian3D(distance, 2), count, velocity=motion, magnitude_limit=18, seed=rng
        )
        stars, options = self._cut(stars, 1000 * dispersion / (_KM_S * distance), rng)
        fit = ClusterDistance(stars, **options).fit(seed=1, cores=1, progress=False)
        lower, median, upper = np.quantile(fit.samples["dispersion"].value, [0.025, 0.5, 0.975])
        return scoring.convergence(fit) | {
            "covered": bool(lower <= dispersion <= upper),
            "ratio": float(median / dispersion),
            "is_inferred": "inferred_cut" in fit.settings["kinematics"],
        }

    def _cut(
        self, stars: QTable, dispersion: float, rng: np.random.Generator
    ) -> tuple[QTable, dict[str, Any]]:
        motion = np.array([stars[name].to_value(u.mas / u.yr) for name in ("pmra", "pmdec")])
        centre, reach = np.median(motion, axis=1), self.labels["reach"] * dispersion
        is_round = self.variant in (CIRCLE, SOFT)
        offset = np.linalg.norm(motion.T - centre, 2 if is_round else np.inf, axis=1)
        if self.variant == SOFT:
            offset += rng.normal(0, _BLUR * reach, len(offset))
        ranges = dict(
            zip(("pmra_range", "pmdec_range"), np.add.outer(centre, [-reach, reach]), strict=True)
        )
        kept = (offset < reach) | (self.variant == UNCUT)
        return stars[kept], ranges if self.variant == DECLARED else {}


def cut_lists(count: int = 100) -> Iterator[CutList]:
    for replicate, variant in product(range(count), CUTS):
        yield CutList(variant, replicate, replicate / count)
