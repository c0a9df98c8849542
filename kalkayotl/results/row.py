"""A group as one row of a paper's table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._glossary import OF_CLUSTERS, TAILED, described
from ..inference.posterior.record import Posterior
from .ages import diagram_estimates
from .kinematics import PROPER_MOTION, SPEED, Estimate, Kinematics, has_motion
from .limits import DEFAULT_LEVEL, lower_limit
from .parameters import masking_nan, model_meta
from .rounding import error_of
from .structure import center_draws, structure_estimates
from .tables import FOR_JOURNAL, ResultTable
from .text import status
from .view import GroupView

_MOTIONS = {"pmra": PROPER_MOTION, "pmdec": PROPER_MOTION, "radial_velocity": SPEED}
_DISPERSIONS = ("dispersion_east", "dispersion_north", "dispersion_radial")


class _Number(NamedTuple):
    """NaN stands for what is not measured."""

    value: float
    error: float
    unit: str


def rows_table(views: Sequence[GroupView]) -> ResultTable:
    """A row for each group. What it has not measured is masked."""
    posteriors, table = [view.posterior for view in views], ResultTable()
    rows, limits = list(map(_numbers, views)), list(map(_limits, posteriors))
    for name, (*_, unit) in rows[0].items():
        value, error = np.array([row[name][:2] for row in rows], float).T
        table[name] = value.round().astype(int) if name == "n_members" else masking_nan(value, unit)
        table[f"{name}_error"] = masking_nan(error, unit)
    for name in limits[0]:
        if np.isfinite(values := np.array([each[name] for each in limits])).any():
            table[name] = masking_nan(values, SPEED if name.startswith("dispersion") else "pc")
    for name in ("distance_is_lower_limit", "depth_is_upper_limit"):
        table[name] = [model_meta(each)[name] for each in posteriors]
    table["radius_reaches_beyond_footprint"] = [
        bool(v.sky and v.sky.reaches_beyond_footprint) for v in views
    ]
    table["converged"] = [bool(each.converged) for each in posteriors]
    table["status"] = list(map(status, views))
    table.meta.update(estimate="median", model=posteriors[0].settings["prior"], layout=FOR_JOURNAL)
    return described(table, OF_CLUSTERS)


def _numbers(view: GroupView) -> dict[str, _Number]:
    posterior, structure = view.posterior, structure_estimates(view)
    is_bounded, (ra, dec) = not posterior.is_unbounded, center_draws(view)
    has_depth = is_bounded and not model_meta(posterior)["depth_is_upper_limit"]
    motions = [Estimate(np.zeros(1), unit, False) for unit in _MOTIONS.values()]
    if has_motion(posterior):
        motions = list(Kinematics(posterior).center_motion().values())
    estimates = {
        "ra": Estimate(ra, "deg"),
        "dec": Estimate(dec, "deg"),
        "n_members": structure.pop("n_members"),
        "parallax": Estimate(np.zeros(1), "mas"),
        "distance": Estimate(view.draws("distance"), "pc", is_bounded),
        **dict(zip(_MOTIONS, motions, strict=True)),
        **structure,
        "depth": Estimate(view.draws("depth"), "pc", has_depth),
        **_internal_motions(posterior),
        **diagram_estimates(posterior),
    }
    found = {
        name: _Number(float(np.median(draws)), error_of(draws, tailed=name in TAILED), unit)
        if measured
        else _Number(np.nan, np.nan, unit)
        for name, (draws, unit, measured) in estimates.items()
    }
    found["ra"] = _Number(found["ra"].value % 360, found["ra"].error or np.nan, "deg")
    found["dec"] = found["dec"]._replace(error=found["dec"].error or np.nan)
    found["parallax"] = _Number(*posterior.parallax, "mas")
    if posterior.settings.get("blend_of"):
        # The values of a blend are those of none of its groups.
        found = {name: _Number(np.nan, np.nan, each.unit) for name, each in found.items()}
    found["n_members"] = found["n_members"]._replace(value=view.membership.sum())
    return found


def _internal_motions(posterior: Posterior) -> dict[str, Estimate]:
    if not has_motion(posterior):
        return {}
    found = Kinematics(posterior).estimates("sky")
    draws, unit, measured = found["dispersion"]
    dispersions = {"dispersion": found["dispersion"]}
    if draws.ndim > 1:
        dispersions = {
            name: Estimate(draws[:, n], unit, measured[n]) for n, name in enumerate(_DISPERSIONS)
        }
    rates = ("sky_expansion", "expansion", "expansion_age")
    return dispersions | {name: found[name] for name in rates if name in found}


def _limits(posterior: Posterior) -> dict[str, float]:
    """NaN where a quantity has a value instead, or nothing at all."""
    found = dict.fromkeys(("distance_lower_limit", "depth_upper_limit"), np.nan)
    if posterior.distance_is_lower_limit:
        found["distance_lower_limit"] = lower_limit(posterior)
    if posterior.depth is not None and model_meta(posterior)["depth_is_upper_limit"]:
        found["depth_upper_limit"] = float(np.quantile(posterior.depth, DEFAULT_LEVEL))
    if has_motion(posterior):
        limits = np.atleast_1d(Kinematics(posterior).dispersion_limit("sky"))
        names = _DISPERSIONS if len(limits) > 1 else ("dispersion",)
        found |= {f"{name}_upper_limit": each for name, each in zip(names, limits, strict=True)}
    return found
