"""One cluster's fit as JSON values."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._typing import Floats, Integers
from ..estimator import ClusterDistance
from ..exceptions import ConvergenceWarning, InputError, KalkayotlWarning
from ..inference.parts.specification import ErrorModel
from ..members import Measurements
from ..results import Fit
from ..results.ages import diagram_estimates, has_isochrones, mass_estimates
from ..results.kinematics import has_motion
from ..results.limits import lower_limit
from ..results.parameters import estimates_table
from ..results.stars import OBSERVED_UNITS, observed_values
from ..results.tables import flatten_vectors
from ..results.text import DOUBTFUL, OK, status
from .store import Record

#: Counts the changes of method that can change a result. Records of the first have no such entry.
_METHOD = 3
DISTANCE = ("distance", "distance_lower", "distance_upper")
FLAGS = ("distance_is_lower_limit", "depth_is_upper_limit", "radius_reaches_beyond_footprint")
_SUFFIXES = {"median": "", "lower": "_lower", "upper": "_upper"}


class Listed(NamedTuple):
    """What the table of stars takes from a cluster's input."""

    source_id: np.ndarray
    row: Integers
    observed: dict[str, Floats]

    @classmethod
    def of(cls, stars: Measurements) -> Self:
        return cls(stars.source_id, stars.row, observed_values(stars))

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        source_id = np.ma.array(saved["source_id"], mask=saved["is_missing"])
        observed = {name: np.array(values) for name, values in saved["observed"].items()}
        return cls(source_id, np.array(saved["row"]), observed)

    def as_json(self) -> dict[str, Any]:
        source_id = np.ma.getdata(self.source_id)
        return {
            "source_id": source_id.astype(str if source_id.dtype.kind == "S" else object).tolist(),
            "is_missing": np.ma.getmaskarray(self.source_id).tolist(),
            "row": self.row.tolist(),
            "observed": {name: values.tolist() for name, values in self.observed.items()},
        }


def failure(reason: str) -> Record:
    status = "failed: " + " ".join(reason.split())
    return {"method": _METHOD, "status": status, "warnings": [], "values": {}, "stars": {}}


@contextmanager
def noting_warnings(notes: list[str]) -> Iterator[None]:
    """Add this package's warnings to ``notes``, except those that ``converged`` stands for."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KalkayotlWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield
    ours = (str(item.message) for item in caught if issubclass(item.category, KalkayotlWarning))
    notes.extend(" ".join(text.split()) for text in dict.fromkeys(ours))


def fit_cluster(
    measurements: Measurements,
    errors: ErrorModel,
    options: dict[str, Any],
    interval: float,
    *,
    stars: bool,
) -> Record:
    notes: list[str] = []
    try:
        with noting_warnings(notes):
            cluster = ClusterDistance._from_measurements(measurements, errors)
            fit = cluster.fit(**options, cores=1, progress=False)
    except InputError as error:
        return failure(str(error))
    first, *others = (
        _group_record(fit.group(n), interval) for n in range(len(fit._view.posteriors))
    )
    record = first | {"method": _METHOD, "warnings": notes, "model": fit.settings["prior"]}
    record["stars"] = _star_values(fit, interval) if stars else None
    return record | ({"further_groups": others} if others else {})


def _group_record(fit: Fit, interval: float) -> Record:
    record: Record = {"status": status(fit._view), "values": _cluster_values(fit, interval)}
    if fit._posterior.distance is None:
        return record
    row = fit.to_table()
    numbers = _plain_columns(row, *FLAGS, "converged", "status")
    record["values"] = {k: [v[0], unit] for k, (v, unit) in numbers.items()} | record["values"]
    return record | {name: bool(fit.settings.get(name, row[name][0])) for name in FLAGS}


def each_group(record: Record) -> list[Record]:
    """A record for each row of the table of clusters."""
    return [record, *(record | other for other in record.get("further_groups", ()))]


def has_converged(record: Record) -> bool:
    return record["status"].startswith((OK, DOUBTFUL))


def is_current(record: Record) -> bool:
    return record.get("method") == _METHOD


def _cluster_values(fit: Fit, interval: float) -> dict[str, list[Any]]:
    """A pair of value and unit by column."""
    values: dict[str, list[Any]] = {}
    for name in ("distance", "depth"):
        try:
            draws = fit.distribution(name).distribution.to_value(u.pc)
        except InputError:  # A Galactic prior has neither.
            continue
        quantiles = np.quantile(draws, [0.5, (1 - interval) / 2, (1 + interval) / 2])
        if fit.distance_is_lower_limit and name == "distance":
            quantiles[1] = lower_limit(fit._posterior, interval)
        for suffix, value in zip(_SUFFIXES.values(), quantiles, strict=True):
            values[name + suffix] = [float(value), "pc"]
    if values:
        values["parallax"], values["parallax_error"] = ([v, "mas"] for v in fit._posterior.parallax)
    tables = [fit.summary(interval)]
    if has_motion(fit._posterior):
        tables.append(fit.kinematics(interval=interval))
    if has_isochrones(fit._posterior):
        estimates = diagram_estimates(fit._posterior) | mass_estimates(fit._view)
        tables.append(estimates_table(estimates, interval))
    for table in tables:
        rows = list(table["statistic"])
        for name, (numbers, unit) in _plain_columns(table, "statistic", "parallax").items():
            suffixes = {"median": ""} if "_upper_limit" in name else _SUFFIXES
            for statistic, suffix in suffixes.items():
                values[name + suffix] = [numbers[rows.index(statistic)], unit]
    return values


def _plain_columns(table: Table, *left_out: str) -> dict[str, list[Any]]:
    """A pair of values and unit by column, with NaN for what is masked."""
    return {
        name: [np.ma.filled(column.astype(float), np.nan).tolist(), str(column.unit or "")]
        for name, column in Table(flatten_vectors(table)).items()
        if not name.startswith(left_out)
    }


def _star_values(fit: Fit, interval: float) -> dict[str, list[Any]]:
    """Without the columns that `stars_table` makes from the input and the distances."""
    derived = "source_id", "row", "distance_modulus", "absolute_magnitude", "distance_is_"
    stars = fit.stars(interval=interval)
    stars.remove_columns(set(stars.colnames) & set(OBSERVED_UNITS))
    return _plain_columns(stars, *derived)
