"""Which stars are members: the list's probabilities, and stars that lie far outside the rest."""

import re

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._messages import Message, message_of
from .._typing import Floats
from ..exceptions import InputError
from .columns import Columns, naming
from .names import is_vague_probability, letters_of
from .values import check_numbers, column_unit, description, may_be_in, numbers

_ALMOST_ONE = 1 + 1e-6
_DESCRIBED_AS_ANOTHER = re.compile(
    r"non.?memb|^(?!.*(memb|cluster)).*(field|binar|variab|quasar|galax|contamin|proper.motion)",
    re.IGNORECASE | re.DOTALL,
)
_FEWEST_STARS = 8
#: An outlier is this many times the combined depth and error from the median.
_FAR = 5.5
#: Outliers are worth a warning when they multiply the apparent depth by this much.
_INFLATION = 1.5
#: Student's t with these degrees of freedom ignores outliers, yet weighs stars by their errors.
_ROBUST, _GAUSSIAN = 2.0, 1e9


def read_membership(columns: Columns, needed: bool) -> Floats | None:
    """Probabilities from 0 to 1. Unless they are `needed`, a doubtful column is only noted."""
    given = "membership" in columns.given
    columns.candidates["membership"] = {
        name: match
        for name, match in columns.candidates["membership"].items()
        if given or not _is_something_else(columns.table, name)
    }
    try:
        name = columns.optional("membership")
        if name is None and needed:
            columns.refuse_missing("membership", Message(", which {min_membership} needs"))
        if name and needed and not given and is_vague_probability(name):
            columns.cautions.append(
                f"Column {name!r} is taken for the probability of membership. "
                + Message("Confirm that with {}, or name another.", naming("membership", name))
            )
        return _probabilities(columns, name) if name else None
    except InputError as error:
        if needed or given:
            raise
        columns.used.pop("membership", None)
        columns.notes.append("No membership probabilities were read. " + message_of(error))
        return None


def _is_something_else(table: Table, name: str) -> bool:
    # Beside pml, pmb is the proper motion in Galactic latitude.
    letters = {each: letters_of(each.lower()) for each in table.colnames}
    is_motion = letters[name] == "pmb" and any(each.startswith("pml") for each in letters.values())
    return (
        is_motion
        or not may_be_in(table, name, u.one)
        or bool(_DESCRIBED_AS_ANOTHER.search(description(table, name)))
    )


def _probabilities(columns: Columns, name: str) -> Floats:
    values = check_numbers(columns.table, name, numbers(columns.table, name))
    # Catalogues mark stars without a probability by a negative number.
    values[~(values >= 0)] = np.nan
    positive = values[values > 0]
    # Most values decide, so that one placeholder or total cannot rescale the column.
    above_one = np.count_nonzero(positive > _ALMOST_ONE) > len(positive) / 2
    if column_unit(columns.table, name) == u.percent or (above_one and positive.max() >= 10):
        columns.notes.append(f"Column {name!r} is read as a percentage.")
        values /= 100
    impossible = values > _ALMOST_ONE
    if impossible.sum() > len(positive) / 4:
        raise InputError(
            f"Column {name!r} reaches {positive.max():g}, so it holds no probabilities. "
            + Message("Choose another with {}.", naming("membership"))
        )
    return np.where(impossible, np.nan, np.minimum(values, 1.0))


def likely_members(membership: np.ndarray) -> np.ndarray:
    """Which stars are more likely members than not; or else the likeliest."""
    return np.asarray(membership >= min(0.5, membership.max()))


def harmful_outliers(parallax: Floats, error: Floats) -> np.ndarray:
    """Which stars are far from the rest, provided that they inflate the cluster's depth."""
    if len(parallax) < _FEWEST_STARS:
        return np.zeros(len(parallax), bool)
    offset = parallax - np.median(parallax)
    depths = np.geomspace(0.03, 1e3, 48) * np.median(error)
    core = _likeliest_depth(offset, error, depths, _ROBUST)
    # The depth of a few stars is itself uncertain.
    far = np.abs(offset) > _FAR * (1 + 12 / len(parallax)) * np.hypot(error, core)
    if not far.any() or far.all():
        return np.zeros_like(far)
    with_them = _likeliest_depth(offset, error, depths, _GAUSSIAN)
    without = _likeliest_depth(offset[~far], error[~far], depths, _GAUSSIAN)
    return far if with_them > _INFLATION * without else np.zeros_like(far)


def _likeliest_depth(offset: Floats, error: Floats, depths: Floats, freedom: float) -> float:
    def misfit(depth: float) -> float:
        variance = error**2 + depth**2
        tails = (freedom + 1) * np.log1p(offset**2 / (freedom * variance))
        return float(np.sum(tails + np.log(variance)))

    return float(min(depths, key=misfit))
