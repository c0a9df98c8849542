"""Many clusters' records as tables."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Distance
from astropy.table import MaskedColumn

from ..results.stars import magnitude_columns, observed_columns
from ..results.tables import ResultTable
from .records import DISTANCE, FLAGS, Listed, each_group, has_converged
from .store import Record


def _with_unit(name: str, values: Any, unit: str) -> Any:
    values = np.asarray(values, dtype=float)
    if name in ("group", "n_members"):
        return MaskedColumn(np.nan_to_num(values).astype(int), mask=np.isnan(values), fill_value=-1)
    if name in DISTANCE:
        return Distance(values, unit)
    return values * u.Unit(unit) if unit else values


def _units(columns: Sequence[dict[str, list[Any]]]) -> dict[str, str]:
    """Every column that any record has, the distance always among them."""
    found = {name: unit for values in columns for name, (_, unit) in values.items()}
    return found or dict.fromkeys(DISTANCE, "pc")


def _measured(record: Record, key: str) -> dict[str, list[Any]]:
    """Chains that did not converge have measured nothing."""
    return record[key] if has_converged(record) else {}


def clusters_table(records: Sequence[Record]) -> ResultTable:
    table = ResultTable({"n_stars": [record.get("n_stars", 0) for record in records]})
    for name, unit in _units([record["values"] for record in records]).items():
        values = [_measured(record, "values").get(name, [np.nan])[0] for record in records]
        table[name] = _with_unit(name, values, unit)
    for name in FLAGS:
        table[name] = [bool(record.get(name) and has_converged(record)) for record in records]
    table["model"] = np.array([record.get("model", "") for record in records], dtype=str)
    table["converged"] = list(map(has_converged, records))
    table["status"] = [record["status"] for record in records]
    table["warnings"] = [" ".join(record["warnings"]) for record in records]
    return table


def stars_table(pairs: Sequence[tuple[Record, Listed]]) -> ResultTable:
    """Cluster after cluster; the stars of one that failed or did not converge have no distances."""
    records, clusters = [record for record, _ in pairs], [listed for _, listed in pairs]
    sizes = [len(cluster.row) for cluster in clusters]
    nothing = np.empty(0, dtype=np.int64)
    identifiers = [cluster.source_id for cluster in clusters]
    source_id = np.ma.concatenate(identifiers) if clusters else nothing
    table = ResultTable()
    table["source_id"] = source_id if np.ma.is_masked(source_id) else np.ma.getdata(source_id)
    table["row"] = np.concatenate([nothing, *(cluster.row for cluster in clusters)])
    for name, unit in _units([record["stars"] for record in records]).items():
        parts = (
            _measured(record, "stars").get(name, [np.full(size, np.nan)])[0]
            for record, size in zip(records, sizes, strict=True)
        )
        table[name] = _with_unit(name, np.concatenate([nothing, *parts]), unit)
    if any(
        each.get("distance_is_lower_limit") for record in records for each in each_group(record)
    ):
        is_limit = np.isnan(table["distance"]) & np.isfinite(table["distance_lower"])
        table["distance_is_lower_limit"] = is_limit
    converged = np.array(list(map(has_converged, records)), dtype=bool)
    table["converged"] = converged.repeat(sizes)
    observed = {
        name: np.concatenate(
            [each.observed.get(name, np.full(len(each.row), np.nan)) for each in clusters]
        )
        for name in {name for each in clusters for name in each.observed}
    }
    table.update(magnitude_columns(table, observed.get("phot_g_mean_mag")))
    table.update(observed_columns(observed))
    return table
