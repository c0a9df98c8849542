"""Writing the results of some experiments, and leaving those of the others as they are."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from . import (
    census_tables,
    claims,
    default_tables,
    diagram_tables,
    field_tables,
    figures,
    group_tables,
    real_motions,
    tables,
)
from .study import EXPERIMENTS, Results

_TABLES = {
    "calibration": [tables.calibration],
    "robust": [default_tables.calibration_robust],
    "velocities": [default_tables.calibration_velocities],
    "auto": [default_tables.auto],
    "short": [field_tables.short],
    "far": [field_tables.far],
    "groups": [group_tables.groups, group_tables.group_membership],
    "pair": [group_tables.pair],
    "single": [group_tables.single],
    "structure": [group_tables.structure],
    "fields": [field_tables.fields, field_tables.each_field],
    "ages": [diagram_tables.ages],
    "models": [diagram_tables.other_models],
    "diagrams": [
        *(diagram_tables.open_clusters, diagram_tables.globulars, diagram_tables.near_distances),
        *(diagram_tables.independent_ages, diagram_tables.colour_offsets),
        diagram_tables.each_far_distance,
    ],
    "census": [census_tables.census],
    "masses": [
        census_tables.cut_boxes,
        census_tables.published_masses,
        census_tables.list_cautions,
    ],
    "crowded": [census_tables.crowded],
    "blank": [field_tables.blank],
    "injection": [default_tables.injection, default_tables.injection_membership],
    "extensions": [tables.extensions, tables.membership],
    "grid": [
        *(tables.accuracy_dr2, tables.accuracy_dr3, tables.accuracy_3d),
        *(tables.sizes, tables.resolved_sizes, tables.correlations, tables.naive),
    ],
    "priors": [tables.prior_comparison],
    "sensitivity": [tables.sensitivity],
    "cuts": [default_tables.motion_cuts],
    "lists": [default_tables.corrected_lists],
    "real": [default_tables.real],
    "motions": [real_motions.real_motions],
    "catalogue": [default_tables.catalogue],
}
_FIGURES = {
    "calibration": [figures.ranks],
    "grid": [figures.accuracy, figures.against_naive],
    "priors": [figures.star_errors],
    "catalogue": [figures.catalogue],
}


def write(results: Results, folder: Path) -> None:
    if results.fits.empty:
        return
    folder.mkdir(parents=True, exist_ok=True)
    experiments = set(results.fits["experiment"])
    overview = _merged(folder / "overview.csv", tables.overview(results), experiments)
    order = overview["experiment"].map(EXPERIMENTS.index)
    overview.iloc[order.argsort()].to_csv(folder / "overview.csv", index=False)

    failed = pd.DataFrame(tables.failures(results.fits), columns=["experiment", "fit", "reason"])
    failed = _merged(folder / "failures.csv", failed, {*experiments, "none"})
    failed = failed if len(failed) else pd.DataFrame([{"experiment": "none"}], None, failed.columns)
    failed.to_csv(folder / "failures.csv", index=False)

    if len(tested := claims.table(results)):
        _updated(folder / "claims.csv", tested).to_csv(folder / "claims.csv", index=False)

    for experiment in experiments:
        if tables.finished(fits := results.of(experiment)).empty:
            continue
        for table in _TABLES.get(experiment, ()):
            pd.DataFrame(table(fits)).to_csv(folder / f"{table.__name__}.csv", index=False)
        for draw in _FIGURES.get(experiment, ()):
            draw(fits).savefig(folder / f"{draw.__name__}.png", dpi=100)
        if experiment == "gallery":
            figures.write_gallery(tables.finished(fits), folder)


def _earlier(path: Path, like: pd.DataFrame) -> pd.DataFrame:
    return pd.read_csv(path, dtype=str, keep_default_na=False) if path.exists() else like[:0]


def _merged(path: Path, table: pd.DataFrame, replaced: Collection[str]) -> pd.DataFrame:
    """With the file's rows on the other experiments."""
    earlier = _earlier(path, table)
    kept = earlier[~earlier["experiment"].isin(replaced)]
    return pd.concat([kept.astype(str), table.astype(str)], ignore_index=True)


def _updated(path: Path, table: pd.DataFrame) -> pd.DataFrame:
    """The file's two columns, with the rows of `table` in place of those that begin alike."""
    rows = dict(_earlier(path, table).to_numpy()) | dict(table.to_numpy())
    return pd.DataFrame(rows.items(), columns=table.columns)
