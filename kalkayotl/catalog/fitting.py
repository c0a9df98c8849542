"""Many clusters in, a row for each cluster out."""

import inspect
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, overload

import numpy as np

from .._glossary import OF_CLUSTERS, OF_STARS, described
from .._messages import Message
from .._version import __version__
from ..diagram.request import DIAGRAM_OPTIONS, DiagramRequest
from ..exceptions import ConvergenceWarning, DataWarning, InputError, KalkayotlWarning
from ..inference.choice.request import checked_groups
from ..inference.parts.specification import ErrorModel
from ..members import MemberList
from ..members.readings import REMEDY, raw_probabilities
from ..priors import Prior
from ..priors.registry import AUTO, intended_prior, is_auto, resolve_prior
from ..results.estimates import check_interval
from ..results.tables import ResultTable
from ..results.text import NOT_CONVERGED
from . import earlier, records
from .jobs import Job, Mishap, Outcome, run_jobs
from .known import Known, as_options, known_values
from .page import page_path, write_page
from .repeating import Interface, exactly, shortest
from .sources import ClusterInput, Files, Source, UsableStars, of_files, of_table
from .store import Record, Store, derive_seed, fingerprint, is_failure, open_store

_DATA_OPTIONS = frozenset(inspect.signature(MemberList).parameters)
_NUMBERS = re.compile(r"[-+]?\d[\d.,]* ?")
#: Of warnings about single clusters.
_MOST_KINDS = 20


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
    known: Any = None,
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
    known : `~astropy.table.Table`, ``pandas.DataFrame`` or path, optional
        A row for each cluster of which something is known: its name, and any of ``metallicity``,
        ``extinction``, ``log_age`` and ``radial_velocity``, each with an optional ``_error``. Its
        ``distance``, ``pmra`` and ``pmdec``, or ``ra`` and ``dec``, are a hint for the search.
    stars : bool
        Whether to return the stars' distances too.
    interval : float
        The probability between each ``_lower`` and ``_upper`` column.
    output : path, optional
        A folder in which each cluster is saved as it finishes. Running again fits only the
        clusters that are missing, or whose data or settings have changed. ``report.html`` there
        shows every cluster's results and pictures.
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
    if seed is not None and not isinstance(seed, int | np.integer):
        raise InputError(Message("{seed} must be an integer; got {!r}.", seed))
    if not isinstance(by, str):
        raise InputError(Message("{by} must be the name of a column; got {!r}.", by))
    interface = options.pop("_interface", None) or _in_python(table, prior, options)
    data, errors, options = _sorted_options(options)
    files = Files.of(table)
    source = of_files(files, by, data, output is not None) if files else of_table(table, by, data)
    names = list(map(str, source.labels))
    priors = _priors(prior, names, options)
    own = dict[str, Known]()
    if known is not None:
        is_searched = "groups" in options or all(map(is_auto, priors.values()))
        uses = {"has_isochrones": "isochrones" in options, "is_searched": is_searched}
        own = known_values(known, source.by, names, **uses)
    store = None if output is None else open_store(output, files.paths if files else ())
    run = partial(run_jobs, workers=workers, client=client, progress=progress)

    clusters = {name: source.cluster(name, None) for name in names}
    clusters = dict(sorted(clusters.items(), key=lambda item: -item[1].size))
    shares = _raw_shares(clusters, run, store) if is_auto(data.get("zero_point", AUTO)) else {}
    clusters |= {name: source.cluster(name, share) for name, share in shares.items()}

    def order(name: str, seed_name: str) -> records.Order:
        settings = options | {"prior": priors[name], "seed": derive_seed(seed, seed_name)}
        return records.Order(errors, settings | own.get(name, {}), interval, stars, bool(store))

    jobs, former_names = [], earlier.former_names(names)
    for name, cluster in clusters.items():
        former = None
        # Earlier releases took every list for raw.
        if store and shares.get(name) in (None, 1):
            for saved_as in dict.fromkeys([name, former_names.get(name, name)]):
                found = store.read(saved_as), cluster.content, order(name, saved_as)
                former = former or earlier.matching_record(*found)
        today = order(name, name)
        digest = fingerprint(cluster.content, *today.facts(), shares.get(name)) if store else ""
        jobs.append(Job(name, digest, partial(_fit, cluster, today, former)))
    outcomes = run(jobs, store=store, reusable=lambda saved: not (stars and saved["stars"] is None))

    results = {}
    for name in names:
        outcome, reading = outcomes[name], clusters[name].reading
        record = records.failure(outcome.reason) if isinstance(outcome, Mishap) else outcome
        # A table's row numbers may have changed since the fit, so its records do not keep them.
        record = reading.added_to(record, stars) if isinstance(reading, UsableStars) else record
        record = records.with_messages(earlier.without_superseded(record))
        results[name] = {"seed": derive_seed(seed, name)} | record
    _warn(results)
    if store:
        calls = {
            name: _repetition(interface, source, name, shares.get(name), own.get(name, {}), result)
            for name, result in results.items()
        }
        # A run in which nothing could be fitted leaves the earlier page.
        if not ((page := page_path(store.folder.parent)).exists() and _all_failed(results)):
            write_page(page, results, calls, interface.word)

    summary, counts = records.clusters_table(results, shares, has_groups="groups" in options)
    described(_labelled(summary, source, counts, interval), OF_CLUSTERS)
    if not stars:
        return summary
    members = records.stars_table([each for each in results.values() if "listed" in each])
    sizes = [each["n_stars"] if "listed" in each else 0 for each in results.values()]
    described(_labelled(members, source, sizes, interval), OF_STARS)
    return summary, members if files else members[np.argsort(members["row"])]


def _in_python(table: Any, prior: Any, options: dict[str, Any]) -> Interface:
    data = {
        name: value for name, value in options.items() if name in _DATA_OPTIONS | {"error_tails"}
    }
    return Interface.python(table, prior, data, {k: v for k, v in options.items() if k not in data})


def _repetition(
    interface: Interface,
    source: Source,
    name: str,
    share: float | None,
    known: Known,
    result: Record,
) -> str:
    """The call that fits one cluster as the catalogue did."""
    data = [] if source.paths else [exactly("by", source.by), exactly("cluster", name)]
    data += [] if share is None else [exactly("raw_probability", share)]
    file = shortest(source.paths[name]) if source.paths else None
    return interface.repeat(name, file, data, [*as_options(known), exactly("seed", result["seed"])])


def _all_failed(results: dict[str, Record]) -> bool:
    return all(map(is_failure, results.values()))


def _sorted_options(options: dict[str, Any]) -> tuple[dict[str, Any], ErrorModel, dict[str, Any]]:
    """The keywords of a `MemberList`, the model of the errors, and the keywords of a fit."""
    if "cores" in options:
        raise InputError(
            Message("Each cluster of a catalogue runs on one core. Set {workers} instead.")
        )
    # Left out unless they are given, since every keyword is part of a record's fingerprint.
    if (groups := checked_groups(options.pop("groups", None))) is not None:
        options["groups"] = groups
    given = {name: options.pop(name, None) for name in DIAGRAM_OPTIONS}
    if diagram := DiagramRequest.of(**given):
        options |= given | {"isochrones": diagram.isochrones}
    data = {name: options.pop(name) for name in _DATA_OPTIONS & set(options)}
    data["error_scale"], errors = ErrorModel.split(
        data.get("error_scale"), options.pop("error_tails", None)
    )
    return data, errors, options


def _priors(prior: Any, names: Sequence[str], options: dict[str, Any]) -> dict[str, Prior | str]:
    """Each cluster's family, or "auto"."""

    def resolve(choice: str | Prior) -> Prior | str:
        choice = intended_prior(choice, options) if is_auto(choice) else choice
        return AUTO if is_auto(choice) else resolve_prior(choice)

    if not isinstance(prior, Mapping):
        return dict.fromkeys(names, resolve(prior))
    by_name = {str(label).strip(): resolve(choice) for label, choice in prior.items()}
    if missing := [name for name in names if name not in by_name]:
        raise InputError(
            f"`prior` has no entry for {len(missing)} of the clusters, such as "
            f"{missing[0]!r}. Give one for each, or a single prior for all."
        )
    return by_name


def _raw_shares(
    clusters: dict[str, ClusterInput], run: Callable[..., dict[str, Outcome]], store: Store | None
) -> dict[str, float]:
    """For each list that does not say whether it is corrected, the probability that it is raw.

    The lists of one origin are weighed together. Files are read for this by the workers.
    """
    unread = {name: each for name, each in clusters.items() if callable(each.reading)}
    jobs = [
        Job(name, fingerprint(each.content, __version__), partial(_zero_point_evidence, each))
        for name, each in unread.items()
    ]
    checks = Store(store.folder / ".checks", ".check") if store and jobs else None
    seen = run(jobs, store=checks, title="Reading")
    by_origin: dict[str, dict[str, float]] = defaultdict(dict)
    for name in sorted(clusters):
        found = seen[name] if name in unread else _zero_point_evidence(clusters[name])
        if isinstance(found, dict) and found:
            by_origin[found["origin"]][name] = found["log_odds"]
    shares: dict[str, float] = {}
    for odds in by_origin.values():
        shares.update(zip(odds, raw_probabilities(list(odds.values())), strict=True))
    if shares:
        warnings.warn(_verdict(list(shares.values())), DataWarning, stacklevel=3)
    return shares


def _zero_point_evidence(cluster: ClusterInput) -> Record:
    """A list's origin, and the log odds that it is raw; empty if the list says which it is."""
    stars = cluster.read().stars
    if isinstance(stars, Message) or "raw_log_odds" not in stars.provenance:
        return {}
    # Lists with the same columns have probably been through the same hands.
    origin = f"{stars.release[-3:]} {sorted(stars.provenance['columns'].items())}"
    return {"origin": origin, "log_odds": stars.provenance["raw_log_odds"]}


def _verdict(shares: list[float]) -> Message:
    counts = {
        "are found to be corrected, so none is subtracted": shares.count(0),
        "are found to be raw, so it is subtracted": shares.count(1),
        "could be either, so their intervals allow for both": sum(0 < s < 1 for s in shares),
    }
    findings = "; ".join(f"{count} {what}" for what, count in counts.items() if count)
    return Message(
        "Nothing says whether the parallaxes of {} of the clusters are corrected for the zero "
        "point already. {} From the parallaxes of all, {}.",
        len(shares),
        REMEDY,
        findings,
    )


def _fit(cluster: ClusterInput, order: records.Order, former: Record | None) -> Record:
    """A worker's job: an earlier release's record if it still holds, or else a new fit."""
    reading = cluster.read()
    if isinstance(reading.stars, Message):
        return records.with_pieces(records.failure(reading.stars))
    if former and earlier.still_holds(former, reading.stars, order):
        return former
    record = records.fit_cluster(reading.stars, order)
    if callable(cluster.reading):
        record = reading.added_to(record, order.stars)
    return records.with_pieces(record)


def _labelled(
    table: ResultTable, source: Source, counts: list[int], interval: float
) -> ResultTable:
    """The same table, in which each cluster's label now heads its `counts` of rows."""
    # Ours keep their names if the user's column is called, say, "status".
    table.add_column(source.labels.repeat(counts), name=source.by, index=0, rename_duplicate=True)
    table.columns[0].info.description = "Name of the cluster"
    table.meta.update(estimate="median", interval=interval)
    return table


def _warn(results: dict[str, Record]) -> None:
    """One warning of each kind for the whole catalogue."""
    total = f"of {len(results)} clusters"
    if failed := [name for name, result in results.items() if is_failure(result)]:
        warnings.warn(
            f"{len(failed)} {total} failed; see the column `status`. {failed[0]} "
            + results[failed[0]]["status"],
            KalkayotlWarning,
            stacklevel=3,
        )
    if stuck := [name for name, result in results.items() if result["status"] == NOT_CONVERGED]:
        warnings.warn(
            f"{len(stuck)} {total} did not converge, such as {stuck[0]}; see the column "
            "`converged`. Fit each on its own for the diagnostics and what to do.",
            ConvergenceWarning,
            stacklevel=3,
        )
    # Warnings that differ only in their numbers are of one kind.
    kinds = defaultdict[str, dict[str, str]](dict)
    for name, result in results.items():
        for text in result["warnings"]:
            kinds[_NUMBERS.sub("", text)].setdefault(name, text)
    for texts in sorted(kinds.values(), key=len, reverse=True)[:_MOST_KINDS]:
        name, text = next(iter(texts.items()))
        others = f"{len(texts)} {total} have a warning like that of " if len(texts) > 1 else ""
        warnings.warn(f"{others}{name}: " + text, DataWarning, stacklevel=3)
    if len(kinds) > _MOST_KINDS:
        warnings.warn("The column `warnings` has further kinds.", DataWarning, stacklevel=3)
