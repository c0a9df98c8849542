"""One cluster's fit as a record that can be saved, and many clusters' records as tables."""

import json
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import Distance
from astropy.table import MaskedColumn

from .._messages import Message, Option, Phrase, Piece, message_of
from ..diagram.masses import KINDS
from ..estimator import ClusterDistance
from ..exceptions import ConvergenceWarning, InputError, KalkayotlWarning
from ..inference.parts.specification import ErrorModel
from ..members import Measurements
from ..results import Fit
from ..results.stars import (
    OBSERVED_UNITS,
    kind_column,
    magnitude_columns,
    observed_columns,
    observed_values,
)
from ..results.summaries import catalog_row, plain_columns
from ..results.tables import ResultTable
from ..results.text import DOUBTFUL, OK
from .store import Record, family_facts

#: Counts the changes of method that can change a result. Records of the first have no such entry.
METHOD = 3
DISTANCE = ("distance", "distance_lower", "distance_upper")
_FLAGS = ("distance_is_lower_limit", "depth_is_upper_limit", "radius_reaches_beyond_footprint")


class Order(NamedTuple):
    """How one cluster is to be fitted, and what its record should hold."""

    errors: ErrorModel
    #: The keywords of `~kalkayotl.ClusterDistance.fit`, the prior and the seed among them.
    settings: dict[str, Any]
    interval: float
    stars: bool
    #: They are kept only for the page in an output folder.
    pictures: bool = False

    def stable_settings(self) -> dict[str, Any]:
        """The settings for a fingerprint, in which a digest stands for any isochrones."""
        grid = self.settings.get("isochrones")
        return self.settings | {"isochrones": grid._digest} if grid else self.settings

    def facts(self) -> tuple[Any, float]:
        """For a fingerprint: all that the fit depends on, apart from the data."""
        errors, family = self.errors, family_facts(self.settings["prior"])
        return (errors.scale, errors.tails, self.stable_settings(), *family), self.interval


def fit_cluster(measurements: Measurements, order: Order) -> Record:
    notes: list[Message] = []
    try:
        with noting_warnings(notes):
            cluster = ClusterDistance._from_measurements(measurements, order.errors)
            fit = cluster.fit(**order.settings, cores=1, progress=False)
    except InputError as error:
        return failure(error)
    found = results_of(fit, order.interval, order.stars, order.pictures)
    return found | {"method": METHOD, "warnings": notes}


def results_of(fit: Fit, interval: float, stars: bool, pictures: bool = False) -> Record:
    """All that a record takes from a fit. A column is a pair of its values and its unit."""
    groups = [catalog_row(view, interval) for view in fit._view.every_group()]
    if pictures:
        from ..results.figures.sketches import sketches

        for number, group in enumerate(groups):
            group["pictures"] = sketches(fit.group(number))
    record = groups[0] | {"model": fit._posterior.model.prior, "stars": None}
    if stars:
        # `stars_table` makes these columns from the input and the distances.
        derived = "source_id", "row", "distance_modulus", "absolute_magnitude", "distance_is_"
        table = fit.stars(interval=interval)
        table.remove_columns(set(table.colnames) & set(OBSERVED_UNITS))
        if "kind" in table.colnames:
            codes = {name: code for code, name in enumerate(KINDS)}
            table["kind"] = [codes.get(name, np.nan) for name in table["kind"].filled()]
        record["stars"] = {
            k: v for k, v in plain_columns(table).items() if not k.startswith(derived)
        }
    return record | ({"further_groups": groups[1:]} if groups[1:] else {})


def listed(stars: Measurements) -> Record:
    """What the table of stars takes from a cluster's input."""
    source_id = np.ma.getdata(stars.source_id)
    return {
        "source_id": source_id.astype(str) if source_id.dtype.kind == "S" else source_id,
        "is_missing": np.ma.getmaskarray(stars.source_id),
        "row": stars.row,
        "observed": observed_values(stars),
    }


def failure(reason: Exception | str) -> Record:
    status = "failed: " + _one_line(reason)
    return {"method": METHOD, "status": status, "warnings": [], "values": {}, "stars": {}}


@contextmanager
def noting_warnings(notes: list[Message]) -> Iterator[None]:
    """Add this package's warnings to ``notes``, except those that ``converged`` stands for."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KalkayotlWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield
    ours = (item.message for item in caught if issubclass(item.category, KalkayotlWarning))
    notes.extend(dict.fromkeys(map(_one_line, ours)))


def _one_line(source: Any) -> Message:
    pieces = message_of(source).pieces
    return Message.of(re.sub(r"\s+", " ", p) if isinstance(p, str) else p for p in pieces)


def with_pieces(record: Record) -> Record:
    """Add the options that the statuses and warnings name, which JSON's strings would lose."""
    texts = [*record["warnings"], *(each["status"] for each in each_group(record))]
    pieces = {
        str(text): list(map(_as_json, text.pieces))
        for text in map(message_of, texts)
        if not all(isinstance(piece, str) for piece in text.pieces)
    }
    return record | {"pieces": pieces} if pieces else record


def _as_json(piece: Piece) -> Any:
    if not isinstance(piece, Option):
        return piece._asdict() if isinstance(piece, Phrase) else piece
    value = (
        {} if piece.value is ... else {"value": json.loads(json.dumps(piece.value, default=str))}
    )
    return {"name": piece.name, "python": str(piece), **value}


def with_messages(record: Record) -> Record:
    """The reverse of `with_pieces`: the status and the warnings as messages with options."""

    def restored(text: str) -> Message:
        saved = record.get("pieces", {}).get(text, [text])
        return Message.of(
            p if isinstance(p, str) else Option(**p) if "name" in p else Phrase(**p) for p in saved
        )

    notes = list(map(restored, record["warnings"]))
    return record | {"status": restored(record["status"]), "warnings": notes}


def each_group(record: Record) -> list[Record]:
    """A record for each row of the table of clusters."""
    return [record, *(record | other for other in record.get("further_groups", ()))]


def _has_converged(record: Record) -> bool:
    return record["status"].startswith((OK, DOUBTFUL))


def _with_unit(name: str, values: Any, unit: str) -> Any:
    values = np.asarray(values, dtype=float)
    if name in ("group", "n_members"):
        return MaskedColumn(np.nan_to_num(values).astype(int), mask=np.isnan(values), fill_value=-1)
    if name == "kind":
        return kind_column(values)
    if name in DISTANCE:
        return Distance(values, unit)
    return values * u.Unit(unit) if unit else values


def _units(columns: Sequence[dict[str, list[Any]]]) -> dict[str, str]:
    """Every column that any record has, the distance always among them."""
    found = {name: unit for values in columns for name, (_, unit) in values.items()}
    return found or dict.fromkeys(DISTANCE, "pc")


def _measured(record: Record, key: str) -> dict[str, list[Any]]:
    """Chains that did not converge have measured nothing."""
    return record[key] if _has_converged(record) else {}


def measured_values(record: Record) -> dict[str, float]:
    """A group's numbers and flags by column, without their units."""
    values = {name: value for name, (value, _) in _measured(record, "values").items()}
    return values and values | {name: record.get(name, False) for name in _FLAGS}


def clusters_table(
    results: dict[str, Record], shares: dict[str, float], *, has_groups: bool
) -> tuple[ResultTable, list[int]]:
    """A row for each group of each cluster, and each cluster's number of rows.

    `shares` are the probabilities that lists are raw. The table's ``_messages`` are its texts with
    their options, by column.
    """
    rows, counts = [], []
    for name, record in results.items():
        raw = {"raw_probability": [shares[name], ""]} if name in shares else {}
        groups = list(map(with_messages, each_group(record)))
        rows += [group | {"values": group["values"] | raw} for group in groups]
        counts.append(len(groups))
    table = ResultTable({"n_stars": [row.get("n_stars", 0) for row in rows]})
    for name, unit in _units([row["values"] for row in rows]).items():
        values = [_measured(row, "values").get(name, [np.nan])[0] for row in rows]
        table[name] = _with_unit(name, values, unit)
    for name in _FLAGS:
        table[name] = [bool(row.get(name) and _has_converged(row)) for row in rows]
    table["model"] = np.array([row.get("model", "") for row in rows], dtype=str)
    table["converged"] = list(map(_has_converged, rows))
    table._messages = {"status": [row["status"] for row in rows]}
    table["status"] = [str(row["status"]) for row in rows]
    table["warnings"] = [" ".join(row["warnings"]) for row in rows]
    table["seed"] = [row["seed"] for row in rows]
    if has_groups:
        table.add_column([n for count in counts for n in range(count)], name="group", index=0)
    return table, counts


def stars_table(records: Sequence[Record]) -> ResultTable:
    """The `listed` stars of each record. A fit that failed or did not converge gives them NaN."""
    lists = [record["listed"] for record in records]
    sizes = [len(each["row"]) for each in lists]
    nothing = np.empty(0, dtype=np.int64)

    def joined(parts: list[Any]) -> np.ndarray:
        """One column from each cluster's part of it; NaN for a cluster that has none."""
        pairs = zip(parts, sizes, strict=True)
        return np.concatenate(
            [nothing, *(np.full(n, np.nan) if p is None else p for p, n in pairs)]
        )

    identifiers = [np.ma.array(each["source_id"], mask=each["is_missing"]) for each in lists]
    source_id = np.ma.concatenate(identifiers) if identifiers else nothing
    table = ResultTable()
    table["source_id"] = source_id if np.ma.is_masked(source_id) else np.ma.getdata(source_id)
    table["row"] = joined([each["row"] for each in lists])
    for name, unit in _units([record["stars"] for record in records]).items():
        parts = [_measured(record, "stars").get(name, [None])[0] for record in records]
        table[name] = _with_unit(name, joined(parts), unit)
    if any(row.get("distance_is_lower_limit") for record in records for row in each_group(record)):
        is_limit = np.isnan(table["distance"]) & np.isfinite(table["distance_lower"])
        table["distance_is_lower_limit"] = is_limit
    table["converged"] = np.array(list(map(_has_converged, records)), dtype=bool).repeat(sizes)
    names = {name for each in lists for name in each["observed"]}
    observed = {name: joined([each["observed"].get(name) for each in lists]) for name in names}
    table.update(magnitude_columns(table, observed.get("phot_g_mean_mag")))
    table.update(observed_columns(observed))
    return table
