"""Real fields with no cluster in them, cut up in the ways that users' lists are.

Clusters are removed by their published motions, so the search has no part in making these lists.
"""

import csv
from functools import cache
from pathlib import Path

import numpy as np
from astropy.table import Table

from kalkayotl.gaia.sky import tangent_frame, unit_vectors
from kalkayotl.members import prepare_measurements

from .injection import plain_table

#: Deep fields, each with the motions of its known clusters and the radius removed round them.
_DEEP = {
    "data/pleiades_dr3_rawcone.fits": [(19.96, -45.46, 10.0)],
    "fields/blanco1_dr2.csv.gz": [(18.7, 2.6, 4.0)],
    "fields/blank_healpix.csv.gz": [],
    "fields/ruprecht152.dat.gz": [(-1.3, 2.2, 0.2), (-2.43, 0.85, 0.4)],
}
#: Boxes in which a second cluster lies beside the published one.
_CROWDED = ("NGC2158", "M36", "Berkeley_30", "NGC1980")
_CUTS = ("none", "none", "parallax", "signal to noise", "brightness", "motion")
_FEWEST_STARS = 100


@cache
def _sources(shared: Path) -> dict[str, list[tuple[float, float, float]]]:
    with (shared / "fields/published.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["kind"] == "open"]
    return _DEEP | {
        f"fields/{row['file']}": [
            (float(row["pmra"]), float(row["pmdec"]), 0.3 + 0.5 * float(row["parallax"]))
        ]
        for row in rows
        if not any(name in row["file"] for name in _CROWDED)
    }


@cache
def _without_clusters(shared: Path, file: str) -> Table:
    table = plain_table(prepare_measurements(shared / file))
    for pmra, pmdec, radius in _sources(shared)[file]:
        error = np.maximum(table["pmra_error"], table["pmdec_error"])
        reach = np.hypot(radius, np.minimum(4 * error, 1))
        table = table[np.hypot(table["pmra"] - pmra, table["pmdec"] - pmdec) > reach]
    return table


def whole_field(shared: Path, rng: np.random.Generator) -> Table:
    """One of the cones and boxes, uncut."""
    files = [file for file in _sources(shared) if "healpix" not in file]
    return _without_clusters(shared, str(rng.choice(files)))


def blank_field(shared: Path, replicate: int) -> Table:
    """A patch with holes and perhaps a cut; odd replicates have no motions."""
    rng = np.random.default_rng([2, replicate])
    files = list(_sources(shared))
    while True:
        file = rng.choice(list(_DEEP) if rng.random() < 0.5 else files[len(_DEEP) :])
        cut = rng.choice(_CUTS)
        table = _cut(_patch(_without_clusters(shared, file), rng), cut, rng)
        if len(table) >= _FEWEST_STARS:
            break
    table.meta.update(file=str(file), cut=str(cut))
    return table[[name for name in table.colnames if not (replicate % 2 and "pm" in name)]]


def _patch(table: Table, rng: np.random.Generator) -> Table:
    directions = unit_vectors(table["ra"].data, table["dec"].data)
    offsets = (directions @ tangent_frame(rng.choice(directions))[:2].T).T
    reach = np.abs(offsets).max(axis=0) if rng.random() < 0.5 else np.hypot(*offsets)
    size = round(np.exp(rng.uniform(np.log(200), np.log(5000))))
    rows = np.argsort(reach)[:size]
    radius = reach[rows].max()
    for _ in range(rng.integers(4)):
        hole = offsets[:, [rng.choice(rows)]]
        rows = rows[np.hypot(*(offsets[:, rows] - hole)) > rng.uniform(0.1, 0.3) * radius]
    return table[np.sort(rows)]


def _cut(table: Table, kind: str, rng: np.random.Generator) -> Table:
    parallax, error = table["parallax"], table["parallax_error"]
    if kind == "parallax":
        low = np.quantile(parallax, rng.uniform(0.2, 0.7))
        high = rng.choice([np.inf, low + rng.uniform(0.3, 1)])
        return table[(parallax > low) & (parallax < high)]
    if kind == "signal to noise":
        return table[parallax > rng.choice([3, 5, 10]) * error]
    if kind == "brightness":
        return table[error < np.quantile(error, rng.uniform(0.3, 0.7))]
    if kind == "motion":
        middle, half = table[rng.integers(len(table))], rng.uniform(1, 5)
        offsets = [np.abs(table[name] - middle[name]) for name in ("pmra", "pmdec")]
        return table[np.maximum(*offsets) < half]
    return table
