"""The clusters of one table, which a column names."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ..exceptions import DataWarning, InputError
from ..members import Measurements, MemberList, read_members
from ..priors import Gaussian
from ..priors.registry import is_auto
from . import earlier, records
from .fingerprint import derive_seed, fingerprint
from .jobs import Job
from .labels import split
from .plan import Order, Plan
from .pooling import evidence_of, pooled, with_probability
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

    shares = pooled({name: evidence_of(stars) for name, stars in usable.items()})
    for name, taken in zip(names, rows, strict=True):
        if name in shares:
            usable[name] = listing.measurements(taken, warn=False, raw_probability=shares[name])

    def settings(name: str, saved_as: str) -> dict[str, Any]:
        return options | {"prior": priors[name], "seed": derive_seed(order.seed, saved_as)}

    def job(name: str, saved_as: str) -> Job:
        given = settings(name, saved_as)
        inputs = usable[name], order.errors, given, order.interval
        work = partial(records.fit_cluster, *inputs, stars=order.stars)
        return Job(saved_as, fingerprint(usable[name], *order.facts(given)), work)

    def completed(name: str, record: Record) -> Record:
        model = getattr(priors[name], "name", Gaussian.name)
        return earlier.completed(record, model, order.interval)

    def saved_job(name: str, saved_as: str, store: Store) -> Job | None:
        """The job under the fingerprint of a record that holds, if there is one."""
        found, given, stars = job(name, saved_as), settings(name, saved_as), usable[name]
        if store.load(saved_as, found.fingerprint):
            return found
        # The first release's default was the Gaussian, which the automatic choice may be too.
        gaussian: list[dict[str, Any]] = [
            {"prior": Gaussian()},
            {"prior": Gaussian(), "field": False, "space": "distance"},
        ]
        for changes in [{}, *gaussian * (is_auto(priors[name]) and "groups" not in options)]:
            former = earlier.former_fingerprint(
                stars, order.errors, given | changes, order.interval
            )
            if not (record := store.load(saved_as, former)):
                continue
            # Once it has been checked, the record is tied to all of the data that it held for.
            if checked := store.checks.load(saved_as, former):
                holds = checked["held_for"] == found.fingerprint
            elif holds := earlier.still_holds(completed(name, record), stars, order.errors, given):
                store.checks.save(saved_as, former, {"held_for": found.fingerprint})
            if holds:
                return replace(found, fingerprint=former)
        return None

    store, spelled = open_store(), earlier.former_names(names)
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
        return with_probability(completed(name, record), shares.get(name)) | known

    def listed(name: str, _: Record) -> records.Listed | None:
        return records.Listed.of(usable[name]) if name in usable else None

    return Plan(str(listing.by), labels, seeds, jobs, finish, listed, shares_rows=True)
