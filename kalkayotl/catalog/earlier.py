"""The records of earlier releases: how to find them, and whether they still hold."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from scipy.special import ndtri

from ..exceptions import InputError
from ..hyperpriors import HyperPrior
from ..inference.choice.request import MODEL_OPTIONS, Chooser, Request
from ..inference.model.problem import Problem
from ..inference.parts.specification import ErrorModel
from ..inference.posterior.record import LEAST_RESOLVED
from ..members import Measurements
from ..members.cells import parse_number
from ..members.measurements import MOTION_ARRAYS
from ..priors import Robust
from ..priors.registry import is_auto
from ..velocities import VelocityModel
from . import records
from .fingerprint import Joined, family_facts, fingerprint
from .store import Record

_MEASURED = (
    *("ra", "dec", "parallax", "parallax_error", "error_scale", "zero_point", "membership"),
    *("covariance", "parallax_range", "cone"),
)
_FORMER, _PRESENT = "binary_fraction", "rv_tail_fraction"
#: Above this ratio of parallax to error, the first method's hyper-prior gave the same distance.
_UNCHANGED_ABOVE = 10.0
#: Where the shared error dominates, a fit's error is within this share of the first estimate's.
_ERROR_AGREEMENT = 0.15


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


@dataclass(frozen=True, repr=False)
class _AsItWas:
    model: VelocityModel

    def __repr__(self) -> str:
        return repr(self.model).replace(_PRESENT, _FORMER)


def former_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """For a fingerprint, with a velocity model under its former names."""
    is_model = isinstance(velocity := settings.get("velocity"), VelocityModel)
    return settings | {"velocity": _AsItWas(velocity)} if is_model else settings  # type: ignore[arg-type]


def former_fingerprint(
    stars: Measurements, errors: ErrorModel, settings: dict[str, Any], interval: float
) -> str:
    """Of a table's cluster, up to release 0.3.0. It left out G, unless there were isochrones."""
    prior, further = settings["prior"], list[Any]()
    if is_auto(prior) or isinstance(prior, Robust) or errors.tails:
        further += [errors.scale is None, errors.tails, stars.ruwe]
    if (is_auto(prior) or settings.get("velocity") or settings.get("groups")) and stars.motions:
        further += [getattr(stars.motions, name) for name in (*MOTION_ARRAYS, "covariance")]
    further += family_facts(prior)
    if isochrones := settings.get("isochrones"):
        settings = settings | {"isochrones": isochrones._digest}
        further += [stars.g_mag, stars.bp_rp, stars.flux_excess]
    data: list[Any] = [[getattr(stars, name) for name in _MEASURED]]
    if stars.pmra_range or stars.pmdec_range:
        data.append([stars.pmra_range, stars.pmdec_range])
    if stars.min_parallax_over_error is not None:
        data.append(stars.min_parallax_over_error)
    inferred = errors.scale if isinstance(errors.scale, HyperPrior) else None
    return fingerprint(Joined(data), inferred, former_settings(settings), interval, *further)


def completed(record: Record, model: str, interval: float) -> Record:
    """Under today's names, and with what earlier releases did not save, from their intervals."""
    if records.is_current(record):
        return record
    values = _renamed(record["values"])
    if others := record.get("further_groups"):
        others = [each | {"values": _renamed(each["values"])} for each in others]
        record = record | {"further_groups": others}
    if "distance" in values and "parallax" not in values:
        middle, near, far = (1000 / values[name][0] for name in records.DISTANCE)
        error = (near - far) / (2 * ndtri((1 + interval) / 2))
        values = values | {"parallax": [middle, "mas"], "parallax_error": [error, "mas"]}
    if "model" in record or not values:
        return record | {"values": values}
    depth, lower = (values.get(name, [0.0])[0] for name in ("depth", "depth_lower"))
    is_limit = lower < LEAST_RESOLVED * depth
    return record | {"values": values, "model": model, "depth_is_upper_limit": is_limit}


def _renamed(values: dict[str, Any]) -> dict[str, Any]:
    return {name.replace(_FORMER, _PRESENT): each for name, each in values.items()}


def still_holds(
    record: Record,
    stars: Measurements,
    errors: ErrorModel,
    settings: dict[str, Any],
    *,
    knows_magnitudes: bool = False,
) -> bool:
    """Whether a `completed` record is what would be fitted today.

    `knows_magnitudes` says whether its fingerprint shows that G is still the same.
    """
    if not record["values"] or stars.reading_error:
        return False
    try:
        with records.noting_warnings([]):
            request = Request(*map(settings.get, MODEL_OPTIONS))
            choice = Chooser(stars, errors).choose(settings["prior"], request)
            problem = choice.problem
    except InputError:
        return False
    if problem.specification.velocity:
        return False
    look, groups = problem.groups[0].look, records.each_group(record)
    is_first_method = "method" not in record
    if is_first_method and (
        problem.is_searched or look.systematics or look.rough.signal_to_noise < _UNCHANGED_ABOVE
    ):
        return False
    uses_magnitudes = is_auto(settings["prior"]) or isinstance(problem.prior, Robust)
    knows_magnitudes |= bool(settings.get("isochrones")) or not uses_magnitudes
    return (
        record.get("model") == problem.prior.name
        and all(map(_limit_holds, groups))
        and (knows_magnitudes or _shared_error_holds(record, problem))
    )


def was_read_alike(record: Record, stars: Measurements) -> bool:
    """Whether a file gives the stars and the release that it gave for its record."""
    took_for_dr2 = any("Assuming Gaia DR2" in each for each in record["warnings"])
    return record.get("n_stars") == stars.n_stars and (stars.release == "dr2" or not took_for_dr2)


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
