"""Clusters simulated from other stellar models than PARSEC, with uneven dust and stragglers."""

import gzip
import re
from functools import cache
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Table, vstack

from kalkayotl import Isochrones, priors, simulate_cluster
from kalkayotl.isochrones.files import DR3, split

from .cases import log_uniform

MODELS = ("MIST", "BaSTI", "Baraffe")
#: Stragglers appear from this log age on, and are drawn from the zero-age main sequence.
_OLD = 8.8


@cache
def grid(folder: Path, models: str) -> Isochrones:
    if models != "Baraffe":
        return Isochrones.read(sorted(folder.glob("mist_gaia*" if models == "MIST" else "basti*")))
    text, tables = gzip.decompress((folder / "baraffe_2015.GAIA.gz").read_bytes()).decode(), []
    for age, block in re.findall(r"(?s)t \(Gyr\) = +(\S+)(.*?)\n\s*\n", text):
        rows = np.loadtxt(block.splitlines(), comments="!")
        # Its heaviest star has 1.4 solar masses, so only the contracting stars tell its age.
        if 0.002 <= float(age) <= 0.05:
            tables.append(np.insert(rows[:, [0, -3, -2, -1]], 0, np.log10(float(age)) + 9, axis=1))
    log_age, mass, *bands = np.vstack(tables).T
    stage = np.zeros(len(mass), int)
    return Isochrones(models, split(log_age, 0 * mass, mass, stage, {DR3: np.array(bands)}))


def drawn(folder: Path, models: str, rng: np.random.Generator) -> tuple[Table, dict[str, float]]:
    """The stars and the truth. The age is one of the grid's own, so nothing is interpolated."""
    source = grid(folder, models)
    log_age, extinction = float(rng.choice(source.log_ages)), log_uniform(rng, 0.05, 2.5)
    distance = log_uniform(rng, 130, 500 if models == "Baraffe" else 2500)
    cluster, size = priors.Gaussian(distance, 3), round(log_uniform(rng, 100, 600))
    options = {
        "extinction": extinction,
        "extinction_spread": rng.uniform(0.05, 0.25) * extinction,
        "binary_fraction": rng.uniform(0.1, 0.45),
        "magnitude_limit": rng.uniform(18, 20),
        "seed": rng,
    }
    stars = simulate_cluster(cluster, size, isochrones=source, log_age=log_age, **options)
    if log_age > _OLD:
        young = simulate_cluster(cluster, 20 * size, isochrones="parsec", log_age=8.2, **options)
        mass, top = young["true_mass"].to_value(u.solMass), stars["true_mass"].max().value
        count = round(rng.uniform(0.03, 0.3) * np.sum(stars["true_mass"].value > 0.75 * top))
        stars = vstack(
            [stars, young[(mass > 1.1 * top) & (mass < 2 * top)][:count]],
            metadata_conflicts="silent",
        )
        stars["source_id"] = np.arange(len(stars))
    return stars, {"log_age": log_age, "extinction": extinction, "distance": distance}
