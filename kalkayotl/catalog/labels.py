"""Splitting a catalogue by cluster."""

import warnings

import numpy as np
from astropy.table import Table

from .._typing import Integers
from ..exceptions import DataWarning, InputError


def split(table: Table, by: str) -> tuple[np.ndarray, list[Integers]]:
    """The clusters' labels, sorted, and the rows of each."""
    labels = np.asarray(table[by])
    if labels.ndim != 1:
        raise InputError(f"Column {by!r} must hold one name or number per row.")
    missing = np.broadcast_to(getattr(table[by], "mask", False), len(table))
    if labels.dtype.kind == "O":
        missing = missing | np.array([label is None or label != label for label in labels], bool)
    if labels.dtype.kind == "S":
        labels = np.char.decode(labels, "utf-8", "backslashreplace")
    if labels.dtype.kind in "OU":
        labels = np.char.strip(labels.astype(str))
        missing = missing | (labels == "")
    elif labels.dtype.kind == "f":
        missing = missing | np.isnan(labels)

    if missing.all():
        raise InputError(f"No row has a cluster in column {by!r}. Check the table, and `by`.")
    if missing.any():
        warnings.warn(
            f"{missing.sum()} of {len(table)} rows have no cluster in column {by!r} and are left "
            f"out; the first is row {missing.argmax()}.",
            DataWarning,
            stacklevel=4,
        )
    rows = np.flatnonzero(~missing)
    rows = rows[np.argsort(labels[rows], kind="stable")]
    distinct, starts = np.unique(labels[rows], return_index=True)
    return distinct, np.split(rows, starts[1:])
