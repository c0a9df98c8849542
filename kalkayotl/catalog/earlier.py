"""The records of earlier releases: how to find one, and whether it still holds.

One that holds takes the place of a new fit, and is saved again under today's fingerprint.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from scipy.special import ndtri

from .._typing import Floats
from ..exceptions import InputError
from ..gaia.covariance import AngularCovariance
from ..hyperpriors import HyperPrior
from ..inference.choice.request import MODEL_OPTIONS, Chooser, Request
from ..inference.model.problem import Problem
from ..inference.posterior.record import LEAST_RESOLVED
from ..members import Measurements
from ..members.cells import parse_number
from ..members.measurements import MOTION_ARRAYS
from ..priors import Gaussian, Robust
from ..priors.registry import is_auto
from .records import DISTANCE, METHOD, Order, each_group, noting_warnings
from .store import SEPARATIONS, Joined, Record, family_facts, fingerprint

_MEASURED = (
    *("ra", "dec", "parallax", "parallax_error", "error_scale", "zero_point", "membership"),
    *("covariance", "parallax_range", "cone"),
)
#: Above this ratio of parallax to error, the first method's hyper-prior gave the same distance.
_UNCHANGED_ABOVE = 10.0
#: Where the shared error dominates, a fit's error is within this share of the first estimate's.
_ERROR_AGREEMENT = 0.15
#: How the names begin of the columns that earlier releases took from another profile on the sky.
_SUPERSEDED = ("half_number_", "ellipticity", "position_angle", "observed_mass", "total_mass")


def former_names(names: Sequence[str]) -> dict[str, str]:
    """What the first release called the clusters whose names it read as decimal numbers.

    Its folders hold ``1.10`` as ``1.1``, and ``2`` beside it as ``2.0``.
    """
    numbers = [parse_number(name) for name in names]
    if None in numbers:
        return {}
    spelled = dict(zip(names, map(str, numbers), strict=True))
    uses = Counter(spelled.values())
    return {name: old for name, old in spelled.items() if old != name and uses[old] == 1}


def matching_record(saved: dict[str, Any], content: Any, order: Order) -> Record | None:
    """The record in a `saved` file, completed, if an earlier release made it for this input.

    `content` is the stars of a table's cluster, or the digests of a cluster's own file.
    """
    record, prior = saved.get("result"), order.settings["prior"]
    if not record or record.get("method") == METHOD or (order.stars and record["stars"] is None):
        return None
    if isinstance(content, Measurements):
        known = [_table_fingerprint(content, order, {})]
        if is_auto(prior) and "groups" not in order.settings:
            # The first release's default was the Gaussian, which the automatic choice may be too.
            for stated in ({}, {"field": False, "space": "distance"}):
                known.append(_table_fingerprint(content, order, {"prior": Gaussian(), **stated}))
    else:
        known = [fingerprint(content, *order.facts())]
    if saved.get("fingerprint") not in known:
        return None
    origin = {"seed": order.settings["seed"], "fitted_by": saved["kalkayotl"]}
    return _completed(record, getattr(prior, "name", Gaussian.name), order.interval) | origin


def _table_fingerprint(stars: Measurements, order: Order, changes: dict[str, Any]) -> str:
    """Of a table's cluster, up to release 0.3.0. It left out G."""
    settings, errors = order.stable_settings() | changes, order.errors
    prior, further = settings["prior"], list[Any]()
    if is_auto(prior) or isinstance(prior, Robust) or errors.tails:
        further += [errors.scale is None, errors.tails, stars.ruwe]
    if (is_auto(prior) or settings.get("velocity") or settings.get("groups")) and stars.motions:
        further += [getattr(stars.motions, name) for name in MOTION_ARRAYS]
        further.append(_tabulated(stars.motions.covariance))
    further += family_facts(prior)
    data: list[Any] = [[getattr(stars, name) for name in _MEASURED]]
    if stars.pmra_range or stars.pmdec_range:
        data.append([stars.pmra_range, stars.pmdec_range])
    if stars.min_parallax_over_error is not None:
        data.append(stars.min_parallax_over_error)
    inferred = errors.scale if isinstance(errors.scale, HyperPrior) else None
    return fingerprint(Joined(data), inferred, settings, order.interval, *further)


def _tabulated(covariance: AngularCovariance | None) -> Floats | None:
    """Its last bits depend on the processor, so a folder from another kind may be refitted."""
    return covariance.variance(SEPARATIONS) if covariance else None


def _completed(record: Record, model: str, interval: float) -> Record:
    """With what earlier releases did not save, worked out from their intervals."""
    values = record["values"]
    if "distance" in values and "parallax" not in values:
        middle, near, far = (1000 / values[name][0] for name in DISTANCE)
        error = (near - far) / (2 * ndtri((1 + interval) / 2))
        values = values | {"parallax": [middle, "mas"], "parallax_error": [error, "mas"]}
    is_limit = _number(record, "depth_lower") < LEAST_RESOLVED * _number(record, "depth")
    return {"model": model, "depth_is_upper_limit": is_limit} | record | {"values": values}


def still_holds(record: Record, stars: Measurements, order: Order) -> bool:
    """Whether a `matching_record` is what would be fitted today.

    None with a velocity model or isochrones is, since their models have changed. Nor is a King
    sphere's, whose tidal radius was in core radii, or that of a list with a soft window.
    """
    values, settings = record["values"], order.settings
    took_for_dr2 = any("Assuming Gaia DR2" in each for each in record["warnings"])
    was_read_alike = record.get("n_stars", stars.n_stars) == stars.n_stars and (
        stars.release == "dr2" or not took_for_dr2
    )
    is_outdated = "pm_dec" in values or "isochrones" in settings
    if not values or is_outdated or stars.reading_error or not was_read_alike:
        return False
    try:
        with noting_warnings([]):
            request = Request(*map(settings.get, MODEL_OPTIONS))
            problem = Chooser(stars, order.errors).choose(settings["prior"], request).problem
    except InputError:
        return False
    look = problem.groups[0].look
    if "method" not in record and (
        problem.is_searched or look.systematics or look.rough.signal_to_noise < _UNCHANGED_ABOVE
    ):
        return False
    uses_magnitudes = is_auto(settings["prior"]) or isinstance(problem.prior, Robust)
    # Only the record of a file has `n_stars`, and a file's digest covers G.
    has_same_magnitudes = "n_stars" in record
    return (
        record["model"] == problem.prior.name != "king3d"
        and not (problem.specification.velocity or problem.specification.has_window)
        and all(map(_limit_holds, each_group(record)))
        and (has_same_magnitudes or not uses_magnitudes or _shared_error_holds(record, problem))
    )


def without_superseded(record: Record) -> Record:
    """A record as it is reported: an earlier release's radii and masses stay only in its file."""
    kept = {k: v for k, v in record["values"].items() if not k.startswith(_SUPERSEDED)}
    if record.get("method") == METHOD or kept.keys() == record["values"].keys():
        return record
    note = (
        "The size, shape and masses that an earlier release found are left out, since they are now "
        "measured otherwise. For them, fit into a new output folder."
    )
    return record | {
        "values": kept,
        "radius_reaches_beyond_footprint": False,
        "warnings": [*record["warnings"], note],
        "further_groups": [
            without_superseded(each | {"warnings": record["warnings"]})
            for each in record.get("further_groups", ())
        ],
    }


def _number(record: Record, name: str) -> float:
    return float(record["values"].get(name, [math.nan])[0])


def _limit_holds(record: Record) -> bool:
    """A negative parallax may now give no limit."""
    return not (record.get("distance_is_lower_limit") and _number(record, "parallax") < 0)


def _shared_error_holds(record: Record, problem: Problem) -> bool:
    """G sets the error that faint stars share, so another G would show in the parallax's error."""
    look = problem.groups[0].look
    is_dominant = problem.sky.shared_variance > look.rough.error**2 / 2
    if problem.measurements.g_mag is None or not (is_dominant and look.locations[0].is_free):
        return True
    return abs(_number(record, "parallax_error") / look.rough.error - 1) < _ERROR_AGREEMENT
