"""The cluster's parameters as quantities and tables."""

import math
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Distance
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked
from scipy.special import ndtri

from .._glossary import OF_CLUSTERS, described
from .._typing import Floats
from ..inference.posterior.diagnostics import scalars
from ..inference.posterior.record import Posterior, is_resolved
from .kinematics import SPEED, Estimate, Kinematics, has_motion
from .limits import GROWING
from .statistics import SUMMARY_ROWS, summarize
from .tables import ResultTable


def pooled(draws: Floats) -> Floats:
    """Draws of shape (chain, draw, ...) laid end to end, chain by chain."""
    return draws.reshape(-1, *draws.shape[2:])


def with_unit(values: Floats, unit: str) -> u.Quantity | Floats:
    """A copy that is a `Distance` for lengths, and a plain array for pure numbers."""
    if unit == "pc":
        return Distance(values, u.pc, allow_negative=True)
    return u.Quantity(values, unit) if unit else np.array(values)


def masking_nan(values: Floats, unit: str) -> Any:
    """A column that has a mask if any of the values is NaN."""
    missing, column = np.isnan(values), values * u.Unit(unit) if unit else values
    if not missing.any():
        return column
    return Masked(column, mask=missing) if unit else MaskedColumn(column, mask=missing)


def scalar_parameters(posterior: Posterior) -> dict[str, tuple[Floats, str]]:
    """Draws (chain, draw) and unit by label, with components apart as ``location[0]``."""
    return {
        label: (each, posterior.units[name])
        for name, draws in posterior.parameters.items()
        for label, each in scalars(name, draws)
    }


def unmeasured_labels(posterior: Posterior) -> set[str]:
    """Those of `scalar_parameters` whose draws owe more to an assumption than to the data."""
    return {
        label
        for name, known in _measured(posterior).items()
        for label, each in scalars(name, np.asarray(known)[None, None])
        if not each.all()
    }


def _measured(posterior: Posterior) -> dict[str, Any]:
    measured = Kinematics(posterior).measured_parameters() if has_motion(posterior) else {}
    for name in GROWING if posterior.is_unbounded else ():
        if name in posterior.parameters:
            measured[name] = np.zeros(posterior.parameters[name].shape[2:], bool)
    by_diagram = measured_by_diagram(posterior).items()
    return measured | {name: known for name, known in by_diagram if name in posterior.parameters}


def measured_by_diagram(posterior: Posterior) -> dict[str, bool]:
    """Whether the isochrones have measured each of their parameters; empty without them."""
    if (said := posterior.settings.get("isochrones")) is None:
        return {}
    found = dict.fromkeys(("extinction", "metallicity"), bool(said.get("describes_diagram")))
    return {"log_age": bool(said.get("age_is_measured"))} | found


def samples_table(posterior: Posterior) -> ResultTable:
    columns = {
        name: with_unit(pooled(draws), posterior.units[name])
        for name, draws in posterior.parameters.items()
    }
    return described(ResultTable(columns), OF_CLUSTERS)


def model_meta(posterior: Posterior) -> dict[str, Any]:
    """What a saved table must say for its numbers to be read rightly."""
    is_bounded = not posterior.is_unbounded
    is_thin = posterior.depth is not None and not is_resolved(posterior.depth)
    meta = {
        "model": posterior.settings["prior"],
        "depth_is_upper_limit": is_thin and is_bounded,
        "distance_is_lower_limit": posterior.distance_is_lower_limit,
    }
    if posterior.distance is not None:
        meta["parallax"], meta["parallax_error"] = posterior.parallax
    return meta


def estimates_table(estimates: dict[str, Estimate], interval: float) -> ResultTable:
    table = ResultTable({"statistic": SUMMARY_ROWS}, meta={"interval": interval})
    for name, (draws, unit, measured) in estimates.items():
        summary = summarize(draws.reshape(-1, math.prod(draws.shape[1:])).T, interval)
        values = np.array([summary[row] for row in SUMMARY_ROWS]).reshape(-1, *draws.shape[1:])
        table[name] = masking_nan(np.where(measured, values, np.nan), unit)
    return described(table, OF_CLUSTERS)


def summary_table(posterior: Posterior, interval: float) -> ResultTable:
    measured = _measured(posterior)
    estimates = {
        name: Estimate(pooled(draws), posterior.units[name], measured.get(name, True))
        for name, draws in posterior.parameters.items()
    }
    table = estimates_table(estimates, interval)
    if posterior.is_unbounded:
        _add_limit(table, posterior, interval)
    table.meta.update(model_meta(posterior))
    return described(table, OF_CLUSTERS)


def _add_limit(table: ResultTable, posterior: Posterior, interval: float) -> None:
    """Give `location` its one bound, if it has that, and add the parallax, which is measured."""
    draws, unit = pooled(posterior.parameters["location"]), posterior.units["location"]
    row, level = ("lower", 1 - interval) if unit == "pc" else ("upper", interval)
    if posterior.distance_is_lower_limit:
        bound = np.quantile(draws, level, axis=0) * u.Unit(unit)
        table["location"][SUMMARY_ROWS.index(row)] = bound
    value, error = posterior.parallax
    reach = error * ndtri((1 + interval) / 2)
    rows = {"std": error, "lower": value - reach, "upper": value + reach}
    table["parallax"] = [rows.get(name, value) for name in SUMMARY_ROWS] * u.mas


def kinematics_table(posterior: Posterior, frame: str, interval: float) -> ResultTable:
    kinematics = Kinematics(posterior)
    estimates = kinematics.estimates(frame)
    table = estimates_table(estimates | kinematics.center_motion(), interval)
    limit = np.broadcast_to(kinematics.dispersion_limit(frame), table["dispersion"].shape)
    if np.isfinite(limit).any():
        table["dispersion_upper_limit"] = masking_nan(limit, SPEED)
    table.meta.update(model=posterior.settings["prior"])
    table.meta.update(frame=frame.lower(), radial_velocity_from=kinematics.radial_source or "none")
    if kinematics.has_gradient:
        has_age = estimates["expansion_age"].measured
        table.meta["expansion_age_from"] = kinematics.age_rate if has_age else "none"
    return described(table, OF_CLUSTERS)


def diagnostics_table(posterior: Posterior) -> ResultTable:
    values = np.array(list(posterior.diagnostics.values()), dtype=float).reshape(-1, 3)
    return ResultTable(
        [np.array(list(posterior.diagnostics), dtype=str), *values.T],
        names=("parameter", "rhat", "ess_bulk", "ess_tail"),
        descriptions=(
            "Name of the parameter",
            "Rank-normalised split R-hat",
            "Effective sample size for the bulk of the posterior",
            "Effective sample size for its tails",
        ),
    )
