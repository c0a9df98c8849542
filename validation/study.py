"""Planning the study, running it, and gathering its results."""

from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from kalkayotl.catalog.jobs import Mishap, run_jobs
from kalkayotl.catalog.store import Record, Store

from . import (
    calibration,
    census,
    corrected_lists,
    diagrams,
    extensions,
    groups,
    knowing,
    mismatch,
    motion_cuts,
    paper,
    raw_fields,
    real,
    real_fields,
    real_motions,
    robust,
)

SYNTHETIC = (
    *("calibration", "robust", "velocities", "auto", "short", "far", "groups", "pair", "single"),
    *("cuts", "ages", "census", "extensions", "grid", "priors", "sensitivity"),
)
#: These need the real lists.
REAL = (
    *("fields", "diagrams", "blank", "injection", "structure", "real", "motions", "catalogue"),
    *("lists", "masses", "crowded", "models", "gallery"),
)
EXPERIMENTS = (*SYNTHETIC, *REAL)


class Results:
    """The finished fits of a plan. Fits that failed stay in, and count as missing the truth."""

    def __init__(self, cases: Sequence[Any], records: dict[str, Record]) -> None:
        self.planned = pd.Series([case.experiment for case in cases]).value_counts()
        #: A row per fit: its labels, and its record.
        self.fits = pd.DataFrame(
            {"name": case.name, "experiment": case.experiment, "variant": case.variant}
            | case.labels
            | {"replicate": case.replicate, "error": None}
            | records[case.name]
            for case in cases
            if case.name in records
        )

    def of(self, experiment: str) -> pd.DataFrame:
        if self.fits.empty:
            return self.fits
        return self.fits[self.fits["experiment"] == experiment]


def scores(fits: pd.DataFrame, parameter: str) -> pd.DataFrame:
    """A row per fit for one parameter, or for the first star if that is "star"."""

    def of(fit: Any) -> Record:
        if isinstance(fit.error, str):
            return {}
        return fit.stars["first"] if parameter == "star" else fit.parameters.get(parameter, {})

    columns = ["truth", "mean", "std", "lower", "upper", "rank"]
    table = pd.DataFrame(map(of, fits.itertuples()), fits.index, columns, dtype=float)
    return table.assign(
        covered=(table["lower"] <= table["truth"]) & (table["truth"] <= table["upper"]),
        error=table["mean"] / table["truth"] - 1,
        width=(table["upper"] - table["lower"]) / table["truth"],
    )


def star_scores(fits: pd.DataFrame) -> pd.DataFrame:
    rows = [fit.stars if not isinstance(fit.error, str) else {} for fit in fits.itertuples()]
    columns = ["covered", "members_covered", "rms", "width", "correlation"]
    table = pd.DataFrame(rows, fits.index, columns, dtype=float)
    return table.fillna({"covered": 0.0, "members_covered": 0.0})


def calibrated_parameters(fits: pd.DataFrame) -> list[str]:
    found = (fit.parameters for fit in fits.itertuples() if not isinstance(fit.error, str))
    names = dict.fromkeys(name for parameters in found for name in parameters)
    if "location" in names:
        del names["distance"]  # The same draws.
    return [*names, "star"]


def plan(
    experiments: Collection[str],
    *,
    count: int | None = None,
    full: bool = False,
    data: Path,
    store: Path,
) -> list[Any]:
    """``count`` is the number of clusters in each setting; a fixed design can only be shortened."""
    size = () if count is None else (count,)
    makers = {
        "calibration": partial(calibration.calibration, *size),
        "robust": partial(robust.robust, *size),
        "velocities": partial(robust.moving, *size),
        "auto": partial(mismatch.mismatches, *size),
        "extensions": extensions.extensions,
        "grid": partial(paper.grid, full=full),
        "priors": paper.prior_comparison,
        "sensitivity": partial(paper.sensitivity, *size),
        **{name: partial(knowing.trials, name, data, *size) for name in ("blank", "short", "far")},
        **{name: partial(groups.trials, name, data, *size) for name in groups.COUNTS},
        "fields": partial(real_fields.real_fields, data),
        "ages": partial(diagrams.simulated, data, *size),
        "models": partial(diagrams.of_other_models, data, *size),
        "diagrams": partial(diagrams.real_diagrams, data),
        "census": partial(census.simulated, data, *size),
        "masses": partial(census.open_clusters, data),
        "crowded": partial(census.globulars, data),
        "injection": partial(raw_fields.injections, data, *size),
        "real": partial(real.real_clusters, data),
        "motions": partial(real_motions.motions, data),
        "catalogue": partial(real.catalogue, data),
        "cuts": partial(motion_cuts.cut_lists, *size),
        "lists": partial(corrected_lists.lists, data, *size),
        "gallery": partial(real.gallery, data, store),
    }
    cases = [case for name in experiments for case in makers[name]()]
    cases = [case for case in cases if count is None or case.replicate < count]
    return sorted(cases, key=lambda case: case.position)


def run(
    folder: Path,
    *,
    only: Collection[str],
    data: Path,
    count: int | None = None,
    full: bool = False,
    fit: bool = True,
    **executor: Any,
) -> Results:
    """Gather the experiments in ``only``, after running what ``folder`` lacks if ``fit`` is true.

    The plan is complete before the first fit, so no result can change the size of an experiment.
    """
    store, cases = Store(folder), plan(only, count=count, full=full, data=data, store=folder)
    jobs = {case.name: case.job for case in cases}
    outcomes = run_jobs(list(jobs.values()), store=store, **executor) if fit else {}
    records = {}
    for name, job in jobs.items():
        outcome = outcomes.get(name) or store.load(name, job.fingerprint)
        if isinstance(outcome, Mishap):
            records[name] = {"converged": False, "error": outcome.reason, "seconds": 0.0}
        elif outcome:
            records[name] = outcome
    return Results(cases, records)
