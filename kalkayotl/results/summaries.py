"""Estimates as tables: summaries, a paper's row, a catalogue's row, and the ranking of models."""

import math
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy.special import ndtri

from .._glossary import OF_CLUSTERS, described
from .._typing import Floats
from ..inference.model.posing import DESCRIPTIONS
from ..priors.base import FAMILIES
from .estimates import SPEED, SUMMARY_ROWS, Estimate, summarize
from .stars import COORDINATE_NAMES
from .tables import FOR_JOURNAL, ResultTable, flatten_vectors, masking_nan
from .text import status
from .view import GroupView

OF_CLUSTERS.update(
    ChainMap(DESCRIPTIONS, *(dict(each._descriptions) for each in FAMILIES.values()))
)


def model_meta(view: GroupView) -> dict[str, Any]:
    """What a saved table must say for its numbers to be read rightly."""
    meta = {"model": view.posterior.model.prior, **_limit_flags(view)}
    if view.has_cluster:
        meta["parallax"], meta["parallax_error"] = view["parallax"].value_and_error
    return meta


def _limit_flags(view: GroupView) -> dict[str, bool]:
    return {
        f"{name}_is_{side}_limit": view.has_cluster and view[name].bound == side
        for name, side in (("distance", "lower"), ("depth", "upper"))
    }


def _flags(view: GroupView) -> dict[str, bool]:
    is_beyond = bool(view.census and view.census.reaches_beyond_footprint)
    return _limit_flags(view) | {"radius_reaches_beyond_footprint": is_beyond}


def estimates_table(estimates: dict[str, Estimate], interval: float, **meta: Any) -> ResultTable:
    """A column for each estimate and a row for each statistic, masked where it is not measured."""
    table = ResultTable({"statistic": SUMMARY_ROWS}, meta={"interval": interval, **meta})
    for name, each in estimates.items():
        shape = each.draws.shape[1:]
        summary = summarize(each.draws.reshape(-1, math.prod(shape)).T, interval)
        values = np.reshape([summary[row] for row in SUMMARY_ROWS], (-1, *shape))
        table[name] = masking_nan(np.where(each.measured, values, np.nan), each.unit)
    return described(table, OF_CLUSTERS)


def summary_table(view: GroupView, interval: float) -> ResultTable:
    table = estimates_table(view.parameters, interval, **model_meta(view))
    if view.has_cluster and not view["distance"].measured:
        # The location has at most one bound, so the parallax, which is measured, joins it.
        if (location := view.parameters["location"]).bound:
            limit = location.limit(interval) * u.Unit(location.unit)
            table["location"][SUMMARY_ROWS.index(location.bound)] = limit
        value, error = view["parallax"].value_and_error
        reach = error * ndtri((1 + interval) / 2)
        rows = {"std": error, "lower": value - reach, "upper": value + reach}
        table["parallax"] = [rows.get(name, value) for name in SUMMARY_ROWS] * u.mas
    return described(table, OF_CLUSTERS)


def kinematics_table(view: GroupView, frame: str, interval: float) -> ResultTable:
    motion = view.kinematics
    estimates = motion.in_frame(frame) | {
        COORDINATE_NAMES.get(name, name): each
        for name, each in view.estimates("kinematics").items()
    }
    table = estimates_table(estimates, interval, model=view.posterior.model.prior)
    table.meta.update(frame=frame.lower(), radial_velocity_from=motion.radial_source or "none")
    if np.isfinite(limit := estimates["dispersion"].limit()).any():
        limits = np.broadcast_to(limit, table["dispersion"].shape)
        table["dispersion_upper_limit"] = masking_nan(limits, SPEED)
    if age := view.get("expansion_age"):
        table.meta["expansion_age_from"] = motion.age_rate if age.measured else "none"
    return described(table, OF_CLUSTERS)


def structure_table(view: GroupView, interval: float) -> ResultTable:
    estimates = {"n_members": view["n_members"]} | view.estimates("structure")
    table = estimates_table(estimates, interval, model=view.posterior.model.prior)
    if census := view.census:
        table.meta["share_outside_footprint"] = round(census.share_outside, 3)
        table.meta["radius_reaches_beyond_footprint"] = census.reaches_beyond_footprint
    return table


def rows_table(views: Sequence[GroupView]) -> ResultTable:
    """A row for each group: every value with its error, and then any limits."""
    rows, table = list(map(_row_estimates, views)), ResultTable()
    for name, first in rows[0].items():
        value, error = np.array([row[name].value_and_error for row in rows], float).T
        table[name] = value.astype(int) if name == "n_members" else masking_nan(value, first.unit)
        table[f"{name}_error"] = masking_nan(error, first.unit)
        if first.quantity.has_statistical_error:
            own = np.array([row[name].statistical_error for row in rows])
            table[f"{name}_error_statistical"] = masking_nan(own, first.unit)
    for name, first in rows[0].items():
        limits = np.array([row[name].limit() for row in rows])
        for side in {row[name].bound for row in rows if np.isfinite(row[name].limit())}:
            table[f"{name}_{side}_limit"] = masking_nan(limits, first.unit)
    table.update(Table([_flags(view) | {"converged": view.posterior.converged} for view in views]))
    table["status"] = list(map(status, views))
    table.meta.update(estimate="median", model=views[0].posterior.model.prior, layout=FOR_JOURNAL)
    return described(table, OF_CLUSTERS)


def _row_estimates(view: GroupView) -> dict[str, Estimate]:
    count = view["n_members"]
    found = {name: each for name, each in view.estimates().items() if each.quantity.label}
    if not view.posterior.findings.blend_of:
        return found
    # The values of a blend are those of none of its groups.
    found = {name: replace(each, measured=False, bound="") for name, each in found.items()}
    return found | {"n_members": replace(count, stated=(count.value_and_error[0], np.nan))}


def catalog_row(view: GroupView, interval: float) -> dict[str, Any]:
    """A group's part of a catalogue's record, as JSON values.

    It has the ``status``, the flags, and in ``values`` a number and its unit by column: those of
    `rows_table`, with the intervals of the parameters, the motion and some of the estimates.
    """
    values, limit, tables = {}, {}, [summary_table(view, interval)]
    if view.has_cluster:
        values = {k: [v[0], unit] for k, (v, unit) in plain_columns(rows_table([view])).items()}
        found = {k: each for k, each in _row_estimates(view).items() if each.quantity.has_interval}
        # A King sphere's parameter `tidal_radius` is in cores, and the estimate in pc.
        tables[0].remove_columns(found.keys() & tables[0].colnames)
        # An unresolved depth keeps its interval, and its flag tells how to read that.
        found["depth"] = replace(found["depth"], measured=found["distance"].measured)
        tables.insert(0, estimates_table(found, interval))
        if found["distance"].bound:
            limit = {"distance_lower": [float(found["distance"].limit(interval)), "pc"]}
    if view.has_motion:
        tables.append(kinematics_table(view, "icrs", interval))
    ends = {SUMMARY_ROWS.index("lower"): "_lower", SUMMARY_ROWS.index("upper"): "_upper"}
    for table in tables:
        for name, (numbers, unit) in plain_columns(table).items():
            values[name] = [numbers[SUMMARY_ROWS.index("median")], unit]
            if name != "parallax" and "_upper_limit" not in name:
                values |= {name + end: [numbers[row], unit] for row, end in ends.items()}
    flags = _flags(view) if view.has_cluster else {}
    return {"status": status(view), "values": values | limit, **flags}


def plain_columns(table: Table) -> dict[str, tuple[list[Floats], str]]:
    """The values and the unit of each column of numbers, with NaN for what is masked."""
    return {
        name: (np.ma.filled(column.astype(float), np.nan).tolist(), str(column.unit or ""))
        for name, column in Table(flatten_vectors(table)).items()
        if column.dtype.kind in "fi"
    }


#: Jeffreys's scale as in Olivares et al. 2020: the least Bayes factor for each word.
JEFFREYS_SCALE = {"weak": 3.0, "moderate": 12.0, "strong": 150.0}
_COLUMNS = {
    "prior": "Family that was fitted",
    "velocity": "Model of the velocities",
    "log_evidence": "Natural logarithm of the Bayesian evidence",
    "log_bayes_factor": "That, less the best model's",
    "probability": "Probability of the model, if all were equally likely beforehand",
    "strength": "Evidence against the model and for the best, on Jeffreys's scale",
    "method": "How the evidence was computed",
}


def comparison_table(rows: Sequence[Mapping[str, Any]]) -> ResultTable:
    """Rank families, best first and failed ones last.

    Each row has ``prior``, perhaps ``velocity``, ``log_evidence``, ``log_evidence_error``,
    ``method``, ``status`` and ``distance`` (draws in pc, or None). ``strength`` is the evidence
    against that row's model and for the best; ``probability`` takes the models that did not fail as
    equally likely a priori.
    """
    rows = sorted(rows, key=lambda row: -np.nan_to_num(row["log_evidence"], nan=-np.inf))
    log_evidence = np.array([row["log_evidence"] for row in rows], dtype=float)
    error = np.array([row["log_evidence_error"] for row in rows], dtype=float)
    log_factor = np.where(np.isfinite(log_evidence), log_evidence - log_evidence[:1], np.nan)
    probability = np.exp(log_factor) / (np.nansum(np.exp(log_factor)) or 1)
    strength = [
        "failed" if np.isnan(factor) else _strength(-factor, math.hypot(own, error[0]), rank)
        for rank, (factor, own) in enumerate(zip(log_factor, error, strict=True))
    ]
    median, lower, upper = np.reshape([_distance(row) for row in rows], (-1, 3)).T
    names = ["prior", "velocity"] if rows and "velocity" in rows[0] else ["prior"]
    table = ResultTable(
        {
            **{name: [row[name] for row in rows] for name in names},
            "log_evidence": log_evidence,
            "log_evidence_error": error,
            "log_bayes_factor": log_factor,
            "probability": probability,
            "strength": strength,
            "distance": median * u.pc,
            "distance_lower": lower * u.pc,
            "distance_upper": upper * u.pc,
            "distance_is_lower_limit": [row.get("distance_is_lower_limit", False) for row in rows],
            "method": [row["method"] for row in rows],
            "status": [row["status"] for row in rows],
        },
        meta={"interval": 0.95},
    )
    # A column of text loses the options that a status names, which the command needs.
    table._messages = {"status": [row["status"] for row in rows]}
    return described(table, OF_CLUSTERS | _COLUMNS)


def _strength(log_factor: float, error: float, rank: int) -> str:
    reached = [word for word, factor in JEFFREYS_SCALE.items() if log_factor >= math.log(factor)]
    against = reached[-1] if reached and log_factor > error else "inconclusive"
    return against if rank else "best"


def _distance(row: Mapping[str, Any]) -> Any:
    if (draws := row["distance"]) is None:
        return [np.nan] * 3
    if row.get("distance_is_lower_limit"):
        return [np.nan, Estimate(np.ravel(draws), "pc", False, "lower").limit(), np.nan]
    return np.quantile(draws, [0.5, 0.025, 0.975])
