"""The checked stars of one cluster, as plain arrays."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._typing import Floats, Integers
from ..gaia.covariance import AngularCovariance


@dataclass(frozen=True)
class Measurements:
    """One entry per usable star, in input order; angles in degrees, parallaxes in mas."""

    #: Masked where the input has no exact identifier; int64 or text.
    source_id: np.ma.MaskedArray
    #: The index in the input.
    row: Integers
    ra: Floats
    dec: Floats
    #: As given, before the zero point.
    parallax: Floats
    #: The formal error times ``error_scale``.
    parallax_error: Floats
    error_scale: Floats
    zero_point: Floats
    #: The catalogue's membership probabilities, NaN where missing.
    membership: Floats | None
    release: str
    covariance: AngularCovariance | None
    rejected_rows: Integers
    rejected_reasons: tuple[str, ...]
    #: The limits within which ``parallax`` was selected; either may be infinite.
    parallax_range: tuple[float, float] | None = None
    #: The right ascension, declination and radius of the cone that the list was drawn from.
    cone: tuple[float, float, float] | None = None
    #: What was read and applied, as JSON values. ``columns`` maps archive names to the input's;
    #: ``release``, ``zero_point``, ``error_scale`` and ``covariance`` are short phrases for people;
    #: ``references`` lists the names of the published corrections used; ``notes`` lists sentences.
    provenance: dict[str, Any] = field(default_factory=dict)

    @property
    def n_stars(self) -> int:
        return len(self.row)

    @property
    def corrected_parallax(self) -> Floats:
        return self.parallax - self.zero_point


def take(measurements: Measurements, index: np.ndarray | slice) -> Measurements:
    """The stars at some positions, in input order; the others join the rejected rows."""
    chosen = np.zeros(measurements.n_stars, bool)
    chosen[index] = True
    left_out = measurements.row[~chosen]
    rows = np.concatenate([measurements.rejected_rows, left_out])
    reasons = measurements.rejected_reasons + ("not in the subsample",) * len(left_out)
    order = np.argsort(rows, kind="stable")
    membership = measurements.membership
    return replace(
        measurements,
        source_id=measurements.source_id[chosen],
        row=measurements.row[chosen],
        ra=measurements.ra[chosen],
        dec=measurements.dec[chosen],
        parallax=measurements.parallax[chosen],
        parallax_error=measurements.parallax_error[chosen],
        error_scale=measurements.error_scale[chosen],
        zero_point=measurements.zero_point[chosen],
        membership=None if membership is None else membership[chosen],
        rejected_rows=rows[order],
        rejected_reasons=tuple(reasons[each] for each in order),
        provenance=_of_subsample(measurements) if len(left_out) else measurements.provenance,
    )


def _of_subsample(whole: Measurements) -> dict[str, Any]:
    """The provenance, with its counts marked as those of the whole list."""
    provenance = dict(whole.provenance)
    if provenance.get("zero_point", "").endswith(f" of {whole.n_stars} stars"):
        provenance["zero_point"] += " before subsampling"
    if provenance.get("notes"):
        mark = "Before subsampling: "
        provenance["notes"] = [mark + note.removeprefix(mark) for note in provenance["notes"]]
    return provenance
