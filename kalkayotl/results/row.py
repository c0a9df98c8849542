"""A group as one row of a paper's table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._typing import Floats
from .ages import diagram_estimates
from .kinematics import PROPER_MOTION, SPEED, Estimate, Kinematics, has_motion
from .limits import lower_limit
from .parameters import masking_nan, model_meta
from .structure import center_draws, structure_estimates
from .tables import ResultTable
from .view import GroupView

_MOTIONS = {"pmra": PROPER_MOTION, "pmdec": PROPER_MOTION, "radial_velocity": SPEED}


def rows_table(views: Sequence[GroupView]) -> ResultTable:
    """A row for each group. What it has not measured is masked."""
    rows, table = [_numbers(view) for view in views], ResultTable()
    for name, (*_, unit) in rows[0].items():
        value, error = np.array([row[name][:2] for row in rows], float).T
        table[name] = value.round().astype(int) if name == "n_members" else masking_nan(value, unit)
        table[f"{name}_error"] = masking_nan(error, unit)
    posteriors = [view.posterior for view in views]
    limits = [lower_limit(each) if each.distance_is_lower_limit else np.nan for each in posteriors]
    if np.isfinite(limits).any():
        table["distance_lower_limit"] = masking_nan(np.array(limits), "pc")
    for name in ("distance_is_lower_limit", "depth_is_upper_limit"):
        table[name] = [model_meta(each)[name] for each in posteriors]
    table["radius_reaches_beyond_footprint"] = [
        bool(v.sky and v.sky.reaches_beyond_footprint) for v in views
    ]
    table["converged"] = [bool(each.converged) for each in posteriors]
    table.meta.update(estimate="median", model=posteriors[0].settings["prior"])
    return table


def _numbers(view: GroupView) -> dict[str, tuple[float, float, str]]:
    """By column: the value, its error and its unit."""
    posterior, structure = view.posterior, structure_estimates(view)
    is_bounded, (ra, dec) = not posterior.distance_is_lower_limit, center_draws(view)
    motions = [Estimate(np.zeros(1), unit, False) for unit in _MOTIONS.values()]
    further: dict[str, Any] = {}
    if has_motion(posterior):
        kinematics = Kinematics(posterior)
        motions = list(kinematics.center_motion().values())
        if not kinematics.is_anisotropic:
            further["dispersion"] = kinematics.estimates()["dispersion"]
    estimates = {
        "ra": Estimate(ra, "deg"),
        "dec": Estimate(dec, "deg"),
        "n_members": structure.pop("n_members"),
        "parallax": Estimate(np.zeros(1), "mas"),
        "distance": Estimate(view.draws("distance"), "pc", is_bounded),
        **dict(zip(_MOTIONS, motions, strict=True)),
        **structure,
        "depth": Estimate(view.draws("depth"), "pc", is_bounded),
        **further,
        **diagram_estimates(posterior),
    }
    found = {
        name: (*(_median_and_error(draws) if measured else (np.nan, np.nan)), unit)
        for name, (draws, unit, measured) in estimates.items()
    }
    found["ra"] = found["ra"][0] % 360, found["ra"][1] or np.nan, "deg"
    found["dec"] = found["dec"][0], found["dec"][1] or np.nan, "deg"
    found["n_members"] = view.membership.sum(), *found["n_members"][1:]
    return found | {"parallax": (*posterior.parallax, "mas")}


def _median_and_error(draws: Floats) -> tuple[float, float]:
    low, middle, high = np.quantile(draws, [0.1587, 0.5, 0.8413])
    return float(middle), float(high - low) / 2
