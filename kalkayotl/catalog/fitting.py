"""A table of many clusters in, a row for each cluster out."""

import inspect
import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, Literal, overload

import numpy as np

from ..diagram.request import DIAGRAM_OPTIONS, DiagramRequest
from ..exceptions import ConvergenceWarning, DataWarning, InputError, KalkayotlWarning
from ..hyperpriors import HyperPrior
from ..inference.choice.request import checked_groups
from ..inference.parts.specification import ErrorModel
from ..members import Measurements, MemberList, read_members
from ..members.measurements import MOTION_ARRAYS
from ..priors import Family, Gaussian, Prior, Robust
from ..priors.registry import AUTO, intended_prior, is_auto, resolve_prior
from ..results.statistics import check_interval
from ..results.tables import ResultTable
from . import records
from .fingerprint import derive_seed, fingerprint
from .jobs import Job, Mishap, run_jobs
from .labels import former_names, split
from .store import Record, Store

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
    table : `~astropy.table.Table`, ``pandas.DataFrame`` or path
        The members of all the clusters.
    by : str
        The column that names each star's cluster.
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
        A row per cluster, sorted by ``by``: ``n_stars``; the posterior medians of ``distance``,
        ``depth`` and the inferred parameters, each with ``_lower`` and ``_upper``;
        ``depth_is_upper_limit``; the ``model`` used; ``converged``;
        ``status`` ("ok", "not converged", or "doubtful: " or "failed: " and why);
        ``warnings``; ``seed``. With ``groups``, a row per ``group``, with its ``n_members``, ``ra``
        and ``dec``. With ``isochrones``, also ``log_age``, ``extinction``, ``metallicity``,
        ``observed_mass`` and ``total_mass``.
    stars : `~kalkayotl.results.ResultTable`
        Only if asked for, in the order of the input: ``by``, the columns of
        `~kalkayotl.Fit.stars` with ``row`` counted in the whole table, and ``converged``.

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
    if isinstance(table, str | os.PathLike):
        table = read_members(table, by=by)
    listing = MemberList(table, by=by, **data_options)
    by = str(listing.by)
    # Such as rows skipped as comments, for which a catalogue has no description to be listed in.
    for note in listing.table.meta.get("kalkayotl_notes", ()):
        warnings.warn(note, DataWarning, stacklevel=2)
    labels, rows = split(listing.table, by)
    names = [str(label) for label in labels]
    priors = _priors(prior, names, options)
    seeds = {name: derive_seed(seed, name) for name in names}

    usable: dict[str, Measurements] = {}
    notes: dict[str, list[str]] = {name: [] for name in names}
    results: dict[str, Record] = {}
    for name, taken in zip(names, rows, strict=True):
        try:
            with records.noting_warnings(notes[name]):
                measured = listing.measurements(taken)
                if diagram:
                    diagram.check(measured)
                usable[name] = measured
        except InputError as error:
            results[name] = records.failure(str(error))

    def job(name: str, saved_as: str, **changes: Any) -> Job:
        settings = options | {"prior": priors[name], "seed": derive_seed(seed, saved_as)} | changes
        inputs = usable[name], errors, settings, interval
        work = partial(records.fit_cluster, *inputs, stars=stars)
        return Job(saved_as, _fingerprint(*inputs), work)

    def completed(name: str, record: Record) -> Record:
        return records.completed(record, getattr(priors[name], "name", Gaussian.name), interval)

    def saved_job(name: str, saved_as: str, store: Store) -> Job | None:
        # A saved Gaussian fit, from Python or from the command line, serves if it would be chosen.
        gaussian: list[dict[str, Any]] = [
            {"prior": Gaussian()},
            {"prior": Gaussian(), "field": False, "space": "distance"},
        ]
        for changes in [{}, *gaussian * (is_auto(priors[name]) and "groups" not in options)]:
            found = job(name, saved_as, **changes)
            if record := store.load(saved_as, found.fingerprint):
                if records.is_current(record) and not changes:
                    return found
                record = completed(name, record)
                if records.still_holds(record, usable[name], errors, priors[name], options):
                    return found
                if not changes:
                    outdated.add(saved_as)
        return None

    outdated: set[str] = set()
    store = None if output is None else Store(Path(output) / "clusters")
    # The largest first, so that no worker is left alone with one at the end.
    jobs = {name: job(name, name) for name in sorted(usable, key=lambda n: -usable[n].n_stars)}
    spelled = former_names(names)
    for name in jobs if store else ():
        for saved_as in dict.fromkeys([spelled.get(name, name), name]):
            if store and (found := saved_job(name, saved_as, store)):
                jobs[name], seeds[name] = found, derive_seed(seed, saved_as)
                break

    outcomes = run_jobs(
        list(jobs.values()),
        store=store,
        reusable=lambda name, record: (
            name not in outdated and not (stars and record["stars"] is None)
        ),
        workers=workers,
        client=client,
        progress=progress,
    )
    for name in jobs:
        outcome = outcomes[jobs[name].name]
        record = records.failure(outcome.reason) if isinstance(outcome, Mishap) else outcome
        record = completed(name, record)
        results[name] = record | {"warnings": notes[name] + record["warnings"]}
    results = {name: results[name] for name in names}
    _warn(results)

    sizes = [usable[name].n_stars if name in usable else 0 for name in names]
    by_group = list(map(records.each_group, results.values()))
    counts = list(map(len, by_group))
    clusters = records.clusters_table(list(chain(*by_group)), np.repeat(sizes, counts).tolist())
    clusters["seed"] = np.repeat(list(seeds.values()), counts)
    if "groups" in options:
        clusters.add_column([n for count in counts for n in range(count)], name="group", index=0)
    _label(clusters, by, labels.repeat(counts), interval)
    if not stars:
        return clusters
    members = records.stars_table([results[name] for name in usable], list(usable.values()))
    _label(members, by, labels.repeat(sizes), interval)
    return clusters, members[np.argsort(members["row"])]


def _label(table: ResultTable, by: str, labels: np.ndarray, interval: float) -> None:
    # Ours keep their names if the user's column is called, say, "status".
    table.add_column(labels, name=by, index=0, rename_duplicate=True)
    table.meta.update(estimate="median", interval=interval)


def _fingerprint(
    measurements: Measurements, errors: ErrorModel, settings: dict[str, Any], interval: float
) -> str:
    """What a model does not use is left out, so that folders from earlier releases resume."""
    prior = settings["prior"]
    further: list[Any] = []
    if is_auto(prior) or isinstance(prior, Robust) or errors.tails:
        further += [errors.scale is None, errors.tails, measurements.ruwe]
    if (
        is_auto(prior) or settings.get("velocity") or settings.get("groups")
    ) and measurements.motions:
        further += [getattr(measurements.motions, name) for name in (*MOTION_ARRAYS, "covariance")]
    if isinstance(prior, Family):
        further += [prior.shape_parameters, prior._profile.probe(prior._profile.typical_shape)]
    if isochrones := settings.get("isochrones"):
        settings = settings | {"isochrones": isochrones._digest}
        further += [measurements.g_mag, measurements.bp_rp, measurements.flux_excess]
    inferred = errors.scale if isinstance(errors.scale, HyperPrior) else None
    return fingerprint(measurements, inferred, settings, interval, *further)


def _priors(
    prior: str | Prior | Mapping[Any, str | Prior], names: Sequence[str], options: dict[str, Any]
) -> dict[str, Prior | str]:
    def resolve(choice: str | Prior) -> Prior | str:
        choice = intended_prior(choice, options) if is_auto(choice) else choice
        return AUTO if is_auto(choice) else resolve_prior(choice)

    if not isinstance(prior, Mapping):
        return dict.fromkeys(names, resolve(prior))
    by_name = {str(label).strip(): resolve(choice) for label, choice in prior.items()}
    if missing := [name for name in names if name not in by_name]:
        raise InputError(
            f"`prior` has no entry for {len(missing)} of the clusters, such as {missing[0]!r}. "
            "Give one for each, or a single prior for all."
        )
    return by_name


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
    if stuck := [name for name in names if status[name] == records.NOT_CONVERGED]:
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
