"""Fits with isochrones: of simulated clusters, and of real fields beside published values."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kalkayotl import ClusterDistance, Fit, priors, read_members, simulate_cluster
from kalkayotl.catalog.store import Record

from . import scoring
from .cases import generator, log_uniform, recorded
from .knowing import Trial
from .real_fields import BOX, CONE, OTHER, RealField

N_SIMULATED = 200
#: In pc: nearer clusters are also fitted without isochrones.
NEAR = 2000
_AGE_BINS = {"10 to 100 Myr": (7, 8), "0.1 to 1 Gyr": (8, 9), "1 to 8 Gyr": (9, 9.9)}
_AGE_BINS["8 to 12 Gyr"] = 9.9, 10.08
_OF_DIAGRAM = "log_age", "extinction", "metallicity"
_RUN = {"seed": 1, "cores": 1, "progress": False}
_PLEIADES = {"cluster": "Pleiades", "distance": 134.8, "kind": "list"}


def _quantiles(draws: Any) -> list[float]:
    """The median, the 95% interval and the standard deviation."""
    draws = np.asarray(draws)
    return [*np.quantile(draws, [0.5, 0.025, 0.975]).tolist(), float(draws.std())]


def _estimates(fit: Fit) -> Record:
    found = {name: _quantiles(fit.samples[name]) for name in _OF_DIAGRAM}
    found["distance"] = _quantiles(fit._view.draws("distance"))
    return found | {"age_is_measured": fit.settings["isochrones"]["age_is_measured"]}


@dataclass(frozen=True)
class SimulatedDiagram(Trial):
    @property
    def variant(self) -> str:
        return list(_AGE_BINS)[self.replicate % len(_AGE_BINS)]

    def run(self) -> Record:
        return recorded(lambda: self._fit(generator(self.experiment, {}, self.replicate)))

    def _fit(self, rng: np.random.Generator) -> Record:
        log_age, extinction = rng.uniform(*_AGE_BINS[self.variant]), log_uniform(rng, 0.05, 3)
        is_globular = log_age > 9.9
        truth = {
            "log_age": log_age,
            "extinction": extinction,
            "metallicity": rng.uniform(-2, -0.5) if is_globular else rng.uniform(-0.3, 0.2),
        }
        distance = log_uniform(rng, *((3000, 20_000) if is_globular else (150, 4000)))
        table = simulate_cluster(
            priors.Gaussian(distance, 3),
            round(log_uniform(rng, 60, 600)),
            isochrones="parsec",
            extinction_spread=rng.uniform(0, 0.15) * extinction,
            binary_fraction=rng.uniform(0.1, 0.45),
            magnitude_limit=rng.uniform(18, 20.5),
            seed=rng,
            **truth,
        )
        fit = ClusterDistance(table).fit("gaussian", isochrones="parsec", **_RUN)
        found, stars = _estimates(fit), fit.stars()
        truth["distance"] = distance
        covered = {n: bool(found[n][1] <= truth[n] <= found[n][2]) for n in truth if n in found}
        lower, upper = (np.asarray(stars[f"mass_{end}"].value) for end in ("lower", "upper"))
        known, mass = np.isfinite(lower), table["true_mass"].value[stars["row"]]
        chance = np.ma.filled(stars["binary_probability"], 0)[known]
        is_binary = table["true_mass_ratio"][stars["row"]][known] > 0
        return scoring.convergence(fit) | {
            "covered": covered
            | {"masses": float(np.mean(((lower <= mass) & (mass <= upper))[known]))},
            "age_error": found["log_age"][0] - log_age,
            "age_is_measured": found["age_is_measured"],
            "likely_binaries": [int(np.sum(chance > 0.5)), int(is_binary[chance > 0.5].sum())],
        }


def simulated(data: Path, count: int = N_SIMULATED) -> Iterator[SimulatedDiagram]:
    for replicate in range(count):
        yield SimulatedDiagram("ages", replicate, data.parent, replicate / count)


@dataclass(frozen=True)
class RealDiagram(RealField):
    experiment: str = "diagrams"

    @property
    def labels(self) -> dict[str, Any]:
        more = {f"published_{n}": self.published.get(n, np.nan) for n in ("log_age", "extinction")}
        return super().labels | more | {"kind": self.published["kind"]}

    @property
    def name(self) -> str:
        return f"diagrams {self.path.name}"

    def _fit(self) -> Record:
        stars = read_members(self.path)
        if self.variant == CONE:
            del stars["memberprob"]
        cluster = ClusterDistance(stars, zero_point=0 if self.variant == CONE else "auto")
        fit = cluster.fit(isochrones="parsec", **_RUN)
        said = fit.settings["isochrones"]
        record = scoring.convergence(fit) | _estimates(fit)
        record |= {"is_limit": fit.distance_is_lower_limit, "cautions": len(fit.settings["doubts"])}
        record |= {"preferred": said["preferred"], "parallax": list(fit._posterior.parallax)}
        if self.published["distance"] < NEAR:
            plain = cluster.fit(**_RUN)._view.draws("distance")
            record["distance_without"] = _quantiles(plain)
        return record


def real_diagrams(data: Path) -> Iterator[RealDiagram]:
    """Their numbers follow the published list, which is in order of distance."""
    folder = data.parent / "fields"
    listed = pd.read_csv(folder / "published.csv").set_index("file").to_dict("index")
    for number, (file, published) in enumerate(listed.items()):
        variant = CONE if file.startswith("cone") else BOX
        yield RealDiagram(folder / file, variant, published, number, number / len(listed))
    yield RealDiagram(data / "pleiades_dr3_archive.csv", OTHER, _PLEIADES, len(listed))
