"""Many clusters in, a row for each cluster out."""

import inspect
import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Any, Literal, overload

import numpy as np

from .._glossary import OF_CLUSTERS, OF_STARS, described
from ..diagram.request import DIAGRAM_OPTIONS, DiagramRequest
from ..exceptions import ConvergenceWarning, DataWarning, InputError, KalkayotlWarning
from ..inference.choice.request import checked_groups
from ..inference.parts.specification import ErrorModel
from ..members import MemberList
from ..priors import Prior
from ..results.statistics import check_interval
from ..results.tables import ResultTable
from ..results.text import NOT_CONVERGED
from . import records, tables
from .jobs import Mishap, run_jobs
from .of_files import Files, plan_files
from .of_table import plan_table
from .plan import Order, Plan
from .store import Record, Store, records_folder

_DATA_OPTIONS = frozenset(inspect.signature(MemberList).parameters)


@overload
def fit_catalog(
    table: Any, by: str = ..., *, stars: Literal[False] = ..., **options: Any
) -> ResultTable: ...
@overload
def fit_catalog(
    table: Any, by: str = ..., *, stars: Literal[True], **options: Any
) -> tuple[ResultTable, ResultTable]: ...
@overload
def fit_catalog(
    table: Any, by: str = ..., *, stars: bool, **options: Any
) -> ResultTable | tuple[ResultTable, ResultTable]: ...
def fit_catalog(
    table: Any,
    by: str = "cluster",
    *,
    prior: str | Prior | Mapping[Any, str | Prior] = "auto",
    stars: bool = False,
    interval: float = 0.95,
    output: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> ResultTable | tuple[ResultTable, ResultTable]:
    """Fit every cluster of a catalogue. One that fails gets a row with the reason.

    Parameters
    ----------
    table : `~astropy.table.Table`, ``pandas.DataFrame``, path or list of paths
        The members of all the clusters. Or a folder or a list of files, each of which holds one
        cluster or its raw field, and gives it its name.
    by : str
        The column that names each star's cluster. For files, the name to give that column.
    prior : str, `~kalkayotl.priors.Prior` or dict
        The prior of every cluster, or a dictionary with the prior of each. ``"auto"`` chooses for
        each cluster, as in `~kalkayotl.ClusterDistance.fit`.
    stars : bool
        Whether to return the stars' distances too.
    interval : float
        The probability between each ``_lower`` and ``_upper`` column.
    output : path, optional
        A folder in which each cluster is saved as it finishes. Running again fits only the
        clusters that are missing, or whose data or settings have changed.
    workers : int, optional
        The number of local processes, one for each core by default. With 1 the clusters are
        fitted in this process.
    client : ``distributed.Client`` or str, optional
        A Dask client, or the address of a scheduler, to use instead of local processes.
    seed : int, optional
        Each cluster's seed is made from this and from its name, so even without it the results
        are the same in every run, with any number of workers.
    progress : bool
        Whether to show a progress bar.
    **options
        Any keyword of `~kalkayotl.ClusterDistance` or of `~kalkayotl.ClusterDistance.fit` except
        ``cores``. A value per row means per row of the whole table.

    Returns
    -------
    clusters : `~kalkayotl.results.ResultTable`
        A row per cluster, sorted by ``by``: ``n_stars``, the usable rows; the columns of
        `~kalkayotl.Fit.to_table`; the posterior medians of ``distance``, ``depth`` and the inferred
        parameters, each with ``_lower`` and ``_upper``; the ``model`` used; ``status`` ("ok", "not
        converged", or "doubtful: " or "failed: " and why); ``warnings``; ``seed``. A cluster that
        failed or did not converge has no values. With ``groups``, there is a row per ``group``.
        Lists that do not say whether their zero point was applied add ``raw_probability``.
    stars : `~kalkayotl.results.ResultTable`
        Only if asked for, in the order of the input: ``by``, the columns of
        `~kalkayotl.Fit.stars` with ``row`` counted in the table or the file, and ``converged``.

    Examples
    --------
    >>> from kalkayotl import fit_catalog
    >>> halves = members.copy()
    >>> halves["cluster"] = np.where(halves["source_id"] % 2, "odd", "even")
    >>> clusters = fit_catalog(halves, by="cluster", workers=1, progress=False)
    >>> clusters["cluster"].tolist(), clusters["status"].tolist()
    (['even', 'odd'], ['ok', 'ok'])
    """
    interval = check_interval(interval)
    if "cores" in options:
        raise InputError("Each cluster of a catalogue runs on one core. Set `workers` instead.")
    if seed is not None and not isinstance(seed, int | np.integer):
        raise InputError(f"`seed` must be an integer; got {seed!r}.")
    if not isinstance(by, str):
        raise InputError(f"`by` must be the name of a column; got {by!r}.")
    # Left out unless it is given, so that earlier catalogues keep their fingerprints.
    if (groups := checked_groups(options.pop("groups", None))) is not None:
        options["groups"] = groups
    given = {name: options.pop(name, None) for name in DIAGRAM_OPTIONS}
    if diagram := DiagramRequest.of(**given):
        options |= given | {"isochrones": diagram.isochrones}
    data_options = {name: options.pop(name) for name in _DATA_OPTIONS & set(options)}
    data_options["error_scale"], errors = ErrorModel.split(
        data_options.get("error_scale"), options.pop("error_tails", None)
    )
    order = Order(prior, data_options, errors, options, diagram, interval, stars, seed)
    files = Files.of(table)
    open_store = cache(partial(_open_store, output, files.paths if files else ()))
    run = partial(run_jobs, workers=workers, client=client, progress=progress)
    if files:
        plan = plan_files(files, by, order, open_store, run)
    else:
        plan = plan_table(table, by, order, open_store)
    outcomes = run(
        list(plan.jobs.values()),
        store=open_store(),
        reusable=lambda record: not (stars and record["stars"] is None),
    )
    results: dict[str, Record] = {}
    for name in map(str, plan.labels):
        outcome = outcomes[plan.jobs[name].name] if name in plan.jobs else None
        record = records.failure(outcome.reason) if isinstance(outcome, Mishap) else outcome
        results[name] = plan.finish(name, record)
    _warn(results)
    clusters = _clusters(plan, results, order)
    return (clusters, _stars(plan, results, interval)) if stars else clusters


def _open_store(output: str | os.PathLike[str] | None, inputs: Sequence[Path]) -> Store | None:
    if output is None:
        return None
    store = Store(folder := records_folder(output, inputs))
    if folder.name != "clusters":
        store.take_records_from(folder.with_name("clusters"))
    return store


def _clusters(plan: Plan, results: dict[str, Record], order: Order) -> ResultTable:
    by_group = list(map(records.each_group, results.values()))
    counts = list(map(len, by_group))
    clusters = tables.clusters_table(list(chain(*by_group)))
    clusters["seed"] = np.repeat(list(plan.seeds.values()), counts)
    if "groups" in order.fit_options:
        clusters.add_column([n for count in counts for n in range(count)], name="group", index=0)
    _label(clusters, plan.by, plan.labels.repeat(counts), order.interval)
    return described(clusters, OF_CLUSTERS)


def _stars(plan: Plan, results: dict[str, Record], interval: float) -> ResultTable:
    pairs = [(record, plan.listed(name, record)) for name, record in results.items()]
    members = tables.stars_table([(record, listed) for record, listed in pairs if listed])
    sizes = [len(listed.row) if listed else 0 for _, listed in pairs]
    _label(members, plan.by, plan.labels.repeat(sizes), interval)
    described(members, OF_STARS)
    return members[np.argsort(members["row"])] if plan.shares_rows else members


def _label(table: ResultTable, by: str, labels: np.ndarray, interval: float) -> None:
    # Ours keep their names if the user's column is called, say, "status".
    table.add_column(labels, name=by, index=0, rename_duplicate=True)
    table.columns[0].info.description = "Name of the cluster"
    table.meta.update(estimate="median", interval=interval)


def _warn(results: dict[str, Record]) -> None:
    """One warning of each kind for the whole catalogue."""
    names = list(results)
    status = {name: result["status"] for name, result in results.items()}
    total = f"of {len(names)} clusters"
    if failed := [name for name in names if status[name].startswith("failed")]:
        warnings.warn(
            f"{len(failed)} {total} failed; see the column `status`. {failed[0]} "
            f"{status[failed[0]]}",
            KalkayotlWarning,
            stacklevel=3,
        )
    if stuck := [name for name in names if status[name] == NOT_CONVERGED]:
        warnings.warn(
            f"{len(stuck)} {total} did not converge, such as {stuck[0]}; see the column "
            "`converged`. Fit each on its own for the diagnostics and what to do.",
            ConvergenceWarning,
            stacklevel=3,
        )
    if messages := Counter(text for result in results.values() for text in result["warnings"]):
        warned = sum(bool(result["warnings"]) for result in results.values())
        warnings.warn(
            f"{warned} {total} raised warnings; see the column `warnings`. For example: "
            f"{messages.most_common(1)[0][0]}",
            DataWarning,
            stacklevel=3,
        )
