"""The clusters of one table, which a column names."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from ..exceptions import DataWarning, InputError
from ..hyperpriors import HyperPrior
from ..inference.parts.specification import ErrorModel
from ..members import Measurements, MemberList, read_members
from ..members.measurements import MOTION_ARRAYS
from ..priors import Gaussian, Robust
from ..priors.registry import is_auto
from . import records
from .fingerprint import derive_seed, family_facts, fingerprint
from .jobs import Job
from .labels import former_names, split
from .plan import Order, Plan
from .store import Record, Store


def plan_table(table: Any, by: str, order: Order, open_store: Callable[[], Store | None]) -> Plan:
    """The store is opened only once the input has been checked."""
    if isinstance(table, str | os.PathLike):
        table = read_members(table, by=by)
    listing = MemberList(table, by=by, **order.data_options)
    # A catalogue prints no description, so the reader's notes, as of skipped rows, become warnings.
    for note in listing.table.meta.get("kalkayotl_notes", ()):
        warnings.warn(note, DataWarning, stacklevel=3)
    labels, rows = split(listing.table, str(listing.by))
    names, options = [str(label) for label in labels], order.fit_options
    priors = order.priors(names)
    seeds = {name: derive_seed(order.seed, name) for name in names}

    usable: dict[str, Measurements] = {}
    notes: dict[str, list[str]] = {name: [] for name in names}
    refused: dict[str, Record] = {}
    for name, taken in zip(names, rows, strict=True):
        try:
            with records.noting_warnings(notes[name]):
                measured = listing.measurements(taken)
                if order.diagram:
                    order.diagram.check(measured)
                usable[name] = measured
        except InputError as error:
            refused[name] = records.failure(str(error))

    def job(name: str, saved_as: str, **changes: Any) -> Job:
        own = {"prior": priors[name], "seed": derive_seed(order.seed, saved_as)}
        inputs = usable[name], order.errors, options | own | changes, order.interval
        work = partial(records.fit_cluster, *inputs, stars=order.stars)
        return Job(saved_as, _fingerprint(*inputs), work)

    def completed(name: str, record: Record) -> Record:
        model = getattr(priors[name], "name", Gaussian.name)
        return records.completed(record, model, order.interval)

    def saved_job(name: str, saved_as: str, store: Store) -> Job | None:
        # A saved Gaussian fit is reused if the automatic choice would be Gaussian too.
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
                if records.still_holds(record, usable[name], order.errors, priors[name], options):
                    return found
                if not changes:
                    outdated.add(saved_as)
        return None

    outdated: set[str] = set()
    store, spelled = open_store(), former_names(names)
    jobs = {name: job(name, name) for name in sorted(usable, key=lambda n: -usable[n].n_stars)}
    for name in jobs if store else ():
        for saved_as in dict.fromkeys([spelled.get(name, name), name]):
            if store and (found := saved_job(name, saved_as, store)):
                jobs[name], seeds[name] = found, derive_seed(order.seed, saved_as)
                break

    def finish(name: str, record: Record | None) -> Record:
        if record is None:
            return refused[name]
        known = {"warnings": notes[name] + record["warnings"], "n_stars": usable[name].n_stars}
        return completed(name, record) | known

    def listed(name: str, _: Record) -> records.Listed | None:
        return records.Listed.of(usable[name]) if name in usable else None

    return Plan(str(listing.by), labels, seeds, jobs, finish, listed, outdated, shares_rows=True)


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
    further += family_facts(prior)
    if isochrones := settings.get("isochrones"):
        settings = settings | {"isochrones": isochrones._digest}
        further += [measurements.g_mag, measurements.bp_rp, measurements.flux_excess]
    inferred = errors.scale if isinstance(errors.scale, HyperPrior) else None
    return fingerprint(measurements, inferred, settings, interval, *further)
