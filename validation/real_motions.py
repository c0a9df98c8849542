"""The motions of real groups, beside published ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalkayotl import Fit
from kalkayotl.catalog.store import Record

from .real import RealCase


class Published(NamedTuple):
    label: str
    #: Where `Fit.kinematics` has it.
    frame: str
    column: str
    index: tuple[int, ...]
    value: str


def _gradient(axis: str, value: str) -> Published:
    index = ("xyz".index(axis),) * 2
    return Published(f"Galactic T_{axis}{axis} (m/s/pc)", "galactic", "gradient", index, value)


_GROUPS = {
    ("Hyades", "hyades_dr2_archive.csv", "isotropic"): [
        Published(
            "ICRS velocity (km/s)",
            *("icrs", "velocity", ()),
            "−6.06, 45.69, 5.54 (Gaia Collaboration 2018)",
        ),
        Published("dispersion (km/s)", "icrs", "dispersion", (), "0.37 to 0.44 (Oh & Evans 2020)"),
    ],
    ("Hyades", "hyades_dr2_archive.csv", "linear"): [_gradient("z", "−19 ± 9 (Oh & Evans 2020)")],
    ("Pleiades", "pleiades_dr3_archive.csv", "isotropic"): [
        Published(
            "U, V, W (km/s)",
            *("galactic", "velocity", ()),
            "−7.05, −28.34, −14.29 (Soubiran et al. 2018)",
        )
    ],
    ("λ Orionis", "lamori_dr2_cantat.txt", "linear"): [
        Published(
            "expansion on the sky (m/s/pc)",
            *("icrs", "sky_expansion", ()),
            "144 ± 3 along the fastest axis (Armstrong & Tan 2024)",
        ),
        Published("expansion in space (m/s/pc)", "icrs", "expansion", (), "–"),
    ],
    ("β Pictoris", "betapic_dr3.csv", "linear"): [
        _gradient("x", "51, from an age of 19.1 ± 1.0 Myr (Olivares et al. 2025)"),
        Published("expansion age (Myr)", "icrs", "expansion_age", (), "19.1 ± 1.0 (the same)"),
    ],
}


@dataclass(frozen=True)
class MotionCase(RealCase):
    def _measure(self, fit: Fit) -> Record:
        wanted = _GROUPS[self.cluster, self.path.name, self.variant]
        rows = [
            {"quantity": each.label, "ours": _phrase(fit, each), "published": each.value}
            for each in wanted
        ]
        return {"n_stars": fit.n_stars, "rows": rows}


def _phrase(fit: Fit, wanted: Published) -> str:
    table = fit.kinematics(wanted.frame)
    column = table[wanted.column][:, *wanted.index]
    statistics = list(table["statistic"])
    rows = column[[statistics.index("median"), statistics.index("std")]]
    if np.any(getattr(rows, "mask", False)):
        return "not measured"
    factor = 1000 if "m/s/pc" in wanted.label else 1
    medians, errors = factor * np.asarray(rows.value).reshape(2, -1)
    digits = np.maximum(0, 1 - np.floor(np.log10(errors))).astype(int)
    each = (f"{m:.{d}f} ± {e:.{d}f}" for m, e, d in zip(medians, errors, digits, strict=True))
    return ", ".join(each).replace("-", "−")


def motions(folder: Path) -> Iterator[MotionCase]:
    for cluster, file, model in _GROUPS:
        yield MotionCase("motions", folder / file, cluster, np.nan, model, {"velocity": model})


def real_motions(fits: pd.DataFrame) -> Iterator[dict[str, Any]]:
    for fit in fits.itertuples():
        for row in [{"ours": "failed"}] if isinstance(fit.error, str) else fit.rows:
            yield {"group": fit.cluster, "velocity": fit.variant} | row
