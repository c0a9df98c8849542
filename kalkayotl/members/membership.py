"""The membership probabilities of every input row."""

import re

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._typing import Floats
from ..exceptions import InputError
from .astrometry import checked_numbers
from .columns import Columns
from .names import is_vague_probability
from .values import column_unit, numbers

_ALMOST_ONE = 1 + 1e-6
_DESCRIBED_AS_ANOTHER = re.compile(
    r"non.?memb|^(?!.*(memb|cluster)).*(field|binar|variab|quasar|galax|contamin|proper.motion)",
    re.IGNORECASE | re.DOTALL,
)


def read_membership(
    columns: Columns, needed: bool, notes: list[str], cautions: list[str]
) -> Floats | None:
    """Probabilities from 0 to 1. Unless they are `needed`, a doubtful column is only noted."""
    given = "membership" in columns.given
    if not given:
        candidates = columns.candidates["membership"]
        for other in [each for each in candidates if _is_something_else(columns.table, each)]:
            del candidates[other]
    try:
        name = columns.optional("membership")
        if name is None and needed:
            columns.refuse_missing("membership", ", which `min_membership` needs")
        if name is None:
            return None
        if needed and not given and is_vague_probability(name):
            cautions.append(
                f"Column {name!r} is taken for the probability of membership. Confirm that with "
                f"columns={{'membership': {name!r}}}, or name another."
            )
        return _probabilities(columns.table, name, notes)
    except InputError as error:
        if needed or given:
            raise
        columns.used.pop("membership", None)
        notes.append(f"No membership probabilities were read. {error}")
        return None


def _is_something_else(table: Table, name: str) -> bool:
    # Beside pml, pmb is the proper motion in Galactic latitude.
    letters = {each: re.sub(r"[\W_]", "", each.lower()) for each in table.colnames}
    if letters[name] == "pmb" and any(each.startswith("pml") for each in letters.values()):
        return True
    unit = column_unit(table, name)
    if not isinstance(unit, u.UnrecognizedUnit | None) and not unit.is_equivalent(u.one):
        return True
    return _DESCRIBED_AS_ANOTHER.search(str(table[name].info.description or "")) is not None


def _probabilities(table: Table, name: str, notes: list[str]) -> Floats:
    values = checked_numbers(table, name, numbers(table, name), {})
    # Catalogues mark stars without a probability by a negative number.
    values[~(values >= 0)] = np.nan
    positive = values[values > 0]
    # Most values decide, so that one placeholder or total cannot rescale the column.
    above_one = np.count_nonzero(positive > _ALMOST_ONE) > len(positive) / 2
    if column_unit(table, name) == u.percent or (above_one and positive.max() >= 10):
        notes.append(f"Column {name!r} is read as a percentage.")
        values /= 100
    impossible = values > _ALMOST_ONE
    if impossible.sum() > len(positive) / 4:
        raise InputError(
            f"Column {name!r} reaches {positive.max():g}, so it holds no probabilities. Choose "
            "another with columns={'membership': NAME}."
        )
    return np.where(impossible, np.nan, np.minimum(values, 1.0))


def likely_members(membership: np.ndarray) -> np.ndarray:
    """Which stars are more likely members than not; or else the likeliest."""
    return np.asarray(membership >= min(0.5, membership.max()))
