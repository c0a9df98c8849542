"""Fits with isochrones: of simulated clusters, and of real fields beside published values."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kalkayotl import ClusterDistance, Fit, priors, read_members, simulate_cluster
from kalkayotl.catalog.store import Record
from kalkayotl.diagram.offsets import NODES
from kalkayotl.diagram.verdict import OF_DIAGRAM
from kalkayotl.gaia.photometry import redden

from . import other_models, scoring
from .cases import generator, log_uniform, recorded
from .knowing import Trial
from .real_fields import BOX, CONE, RealField

N_SIMULATED, N_OF_OTHER_MODELS = 200, 150
LIST = "list"
#: In pc: nearer clusters are also fitted without isochrones.
NEAR = 2000
_AGE_BINS = {"10 to 100 Myr": (7, 8), "0.1 to 1 Gyr": (8, 9), "1 to 8 Gyr": (9, 9.9)}
_AGE_BINS["8 to 12 Gyr"] = 9.9, 10.08
_RUN = {"seed": 1, "cores": 1, "progress": False}


def _quantiles(draws: Any) -> list[float]:
    """The median, the 95% interval and the standard deviation."""
    draws = np.asarray(draws)
    return [*np.quantile(draws, [0.5, 0.025, 0.975]).tolist(), float(draws.std())]


def _estimates(fit: Fit) -> Record:
    found: Record = {name: _quantiles(fit._view.draws(name)) for name in (*OF_DIAGRAM, "distance")}
    found |= {f"{name}_is_measured": bool(fit._view[name].measured) for name in OF_DIAGRAM}
    return found | {"statistical_error": fit._view["log_age"].statistical_error}


def _covered(found: Record, truth: dict[str, float]) -> dict[str, bool]:
    return {name: bool(found[name][1] <= truth[name] <= found[name][2]) for name in truth}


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
        lower, upper = (np.asarray(stars[f"mass_{end}"].value) for end in ("lower", "upper"))
        known, mass = np.isfinite(lower), table["true_mass"].value[stars["row"]]
        chance = np.ma.filled(stars["binary_probability"], 0)[known]
        is_binary = table["true_mass_ratio"][stars["row"]][known] > 0
        return scoring.convergence(fit) | {
            "covered": _covered(found, truth)
            | {"masses": float(np.mean(((lower <= mass) & (mass <= upper))[known]))},
            "age_error": found["log_age"][0] - log_age,
            "age_is_measured": found["log_age_is_measured"],
            "likely_binaries": [int(np.sum(chance > 0.5)), int(is_binary[chance > 0.5].sum())],
        }


def simulated(data: Path, count: int = N_SIMULATED) -> Iterator[SimulatedDiagram]:
    for replicate in range(count):
        yield SimulatedDiagram("ages", replicate, data.parent, replicate / count)


@dataclass(frozen=True)
class OtherModels(Trial):
    @property
    def variant(self) -> str:
        return other_models.MODELS[self.replicate % len(other_models.MODELS)]

    def run(self) -> Record:
        return recorded(self._fit)

    def _fit(self) -> Record:
        assert self.shared is not None
        rng = generator(self.experiment, {}, self.replicate)
        table, truth = other_models.drawn(self.shared / "isochrones", self.variant, rng)
        fit = ClusterDistance(table).fit("gaussian", isochrones="parsec", **_RUN)
        found = _estimates(fit)
        return (
            scoring.convergence(fit) | found | {"covered": _covered(found, truth), "truth": truth}
        )


def of_other_models(data: Path, count: int = N_OF_OTHER_MODELS) -> Iterator[OtherModels]:
    for replicate in range(count):
        yield OtherModels("models", replicate, data.parent, replicate / count)


@dataclass(frozen=True)
class RealDiagram(RealField):
    experiment: str = "diagrams"

    @property
    def labels(self) -> dict[str, Any]:
        names = "log_age", "extinction", "fe_h", "binary_fraction", "stragglers", "independent_age"
        more = {f"published_{name}": self.published.get(name, np.nan) for name in names}
        return super().labels | more | {"kind": self.published.get("kind", "open")}

    @property
    def name(self) -> str:
        return f"diagrams {self.path.name}"

    def fitted(self, **options: Any) -> Fit:
        stars = read_members(self.path)
        if self.variant == CONE:
            del stars["memberprob"]
        cluster = ClusterDistance(stars, zero_point="auto" if self.variant == BOX else 0)
        return cluster.fit(**_RUN, **options)

    def _fit(self) -> Record:
        fit = self.fitted(isochrones="parsec")
        record = scoring.convergence(fit) | _estimates(fit) | {"offsets": _offsets(fit)}
        record |= {"is_limit": fit.distance_is_lower_limit, "cautions": len(fit.settings["doubts"])}
        record["stragglers"] = int(np.sum(fit.stars()["kind"].filled() == "blue_straggler"))
        if self.variant == BOX and self.published["distance"] < NEAR:
            record["distance_without"] = _quantiles(self.fitted()._view.draws("distance"))
        return record


def _offsets(fit: Fit) -> list[float]:
    """The fitted offset at each node in colour; NaN for one beyond the members' colours."""
    said, stars = fit.settings["isochrones"], fit.stars()
    colours = np.asarray(stars["bp_rp"])[stars["kind"].filled() == "dwarf"]
    seen = redden(np.full(len(NODES), 9.0), NODES, said["preferred"]["extinction"][0])[1]
    is_within = (seen > colours.min(initial=np.inf)) & (seen < colours.max(initial=-np.inf))
    return list(np.where(is_within, said["colour_offsets"][1:], np.nan))


def real_diagrams(data: Path) -> Iterator[RealDiagram]:
    """Every box and cone, every list, and every cluster with an independent age."""
    fields, lists, ages = (
        pd.read_csv(data.parent / name).set_index("file")
        for name in ("fields/published.csv", "open_clusters.csv", "independent_ages.csv")
    )
    fields = fields.drop(columns=["log_age", "extinction"]).add_prefix("fields/", axis="index")
    ages["independent_age"] = np.log10(ages["age_myr"]) + 6
    ages = ages.groupby("file").agg({"cluster": "first", "independent_age": "mean"})
    listed = fields.combine_first(lists).combine_first(ages).fillna({"kind": "open"})
    for number, (file, published) in enumerate(listed.to_dict("index").items()):
        variant = {"cone": CONE, "box": BOX}.get(Path(file).name.split("_")[0], LIST)
        yield RealDiagram(data.parent / file, variant, published, number, number / len(listed))
