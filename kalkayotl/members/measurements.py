"""The checked stars of one cluster, as plain arrays."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._typing import Floats, Integers
from ..gaia.corrections import SPIN_REFERENCE, frame_spin
from ..gaia.covariance import AngularCovariance

#: The fields of `Motions` that hold one value per star.
MOTION_ARRAYS = (
    "pmra", "pmdec", "pmra_error", "pmdec_error", "parallax_pmra_corr", "parallax_pmdec_corr",
    "pmra_pmdec_corr", "radial_velocity", "radial_velocity_error",
)  # fmt: skip
NOT_IN_SUBSAMPLE, _SUBSAMPLED = "not in the subsample", "Before subsampling: "


@dataclass(frozen=True)
class Motions:
    """One entry per usable star, in mas/yr and km/s; NaN where a star lacks the value.

    A star has both proper motions and both their errors, or none of the four. Likewise it has a
    radial velocity and its error, or neither.
    """

    #: Along the parallel (times cos δ), and corrected for the spin of the frame.
    pmra: Floats
    pmdec: Floats
    #: The formal errors times ``error_scale``.
    pmra_error: Floats
    pmdec_error: Floats
    #: Zero where missing. Each star's three make a positive-definite matrix.
    parallax_pmra_corr: Floats
    parallax_pmdec_corr: Floats
    pmra_pmdec_corr: Floats
    radial_velocity: Floats
    radial_velocity_error: Floats
    #: Of each component of the proper motion, in (mas/yr)².
    covariance: AngularCovariance | None = None
    #: What to tell the user when velocities are fitted.
    notes: tuple[str, ...] = ()
    #: The names of the published corrections used.
    references: tuple[str, ...] = ()
    #: Why the proper motions cannot be used, as the text of an `InputError`.
    problem: str | None = None
    #: Those of the `notes` that whatever uses the motions must warn of.
    cautions: tuple[str, ...] = ()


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
    #: ``motion_columns`` is like ``columns``, for `motions`. ``zero_point_doubt`` is how far, in
    #: mas, these stars' zero point may be from a global one. `readings` adds ``raw_probability``.
    #: ``photometry_set_aside`` is the note on absolute or dereddened values in place of observed.
    provenance: dict[str, Any] = field(default_factory=dict)
    #: NaN where a star lacks the value, and None if the list has no such column.
    ruwe: Floats | None = None
    g_mag: Floats | None = None
    bp_rp: Floats | None = None
    #: None if the list has neither proper motions nor radial velocities.
    motions: Motions | None = None
    #: The standard deviation of the error that an estimated zero point has in common to all stars.
    zero_point_error: float = 0.0
    #: Like `parallax_range`, in mas/yr.
    pmra_range: tuple[float, float] | None = None
    pmdec_range: tuple[float, float] | None = None
    #: The least ratio of ``parallax`` to its formal error, if the list was cut in that.
    min_parallax_over_error: float | None = None
    #: Like `g_mag`: the sum of the BP and RP fluxes over the G flux.
    flux_excess: Floats | None = None
    #: Whether the user has said how the list was cut in proper motion, or that it was not.
    motion_cut_is_stated: bool = False
    #: The error that all stars share if it is not known whether their zero point was applied.
    reading_error: float = 0.0
    #: Whether the user or the query has said how the list was cut in parallax, or that it was not.
    parallax_cut_is_stated: bool = False

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The cuts in parallax and proper motion, by the names of those values."""
        ranges = {name: getattr(self, f"{name}_range") for name in ("parallax", "pmra", "pmdec")}
        if self.min_parallax_over_error is not None:
            ranges["parallax_over_error"] = self.min_parallax_over_error, np.inf
        return {name: ends for name, ends in ranges.items() if ends}

    @property
    def parallax_limits(self) -> Floats | None:
        """The corrected parallaxes at which each star would have been cut, shape (2, n)."""
        if self.parallax_range is None and self.min_parallax_over_error is None:
            return None
        limits = np.repeat(np.c_[self.parallax_range or (-np.inf, np.inf)].T, self.n_stars, axis=1)
        if self.min_parallax_over_error is not None:
            limits[0] = np.maximum(limits[0], self.min_parallax_over_error * self.formal_error)
        return limits - self.zero_point

    @property
    def formal_error(self) -> Floats:
        return self.parallax_error / self.error_scale

    @property
    def removed_spin(self) -> Floats:
        """What was subtracted from the proper motions, shape (2, n); any cut came before that."""
        if self.g_mag is None or not (self.motions and SPIN_REFERENCE in self.motions.references):
            return np.zeros((2, self.n_stars))
        return np.array(frame_spin(self.ra, self.dec, self.g_mag))

    @property
    def n_stars(self) -> int:
        return len(self.row)

    @property
    def zero_point_doubt(self) -> float:
        """In mas; zero for independent stars, which share no error."""
        return float(self.provenance.get("zero_point_doubt", 0.0)) if self.covariance else 0.0

    @property
    def corrected_parallax(self) -> Floats:
        return self.parallax - self.zero_point


def take(measurements: Measurements, index: np.ndarray | slice) -> Measurements:
    """The stars at some positions, in input order; the others join the rejected rows."""
    chosen = np.zeros(measurements.n_stars, bool)
    chosen[index] = True
    left_out = measurements.row[~chosen]
    rows = np.concatenate([measurements.rejected_rows, left_out])
    reasons = measurements.rejected_reasons + (NOT_IN_SUBSAMPLE,) * len(left_out)
    order = np.argsort(rows, kind="stable")
    per_star: dict[str, Any] = {
        name: values[chosen]
        for name, values in vars(measurements).items()
        if isinstance(values, np.ndarray) and name != "rejected_rows"
    }
    if (motions := measurements.motions) is not None:
        counted = f" of {len(chosen)} stars"
        notes = tuple(_of_whole_list(note) if counted in note else note for note in motions.notes)
        arrays = {name: getattr(motions, name)[chosen] for name in MOTION_ARRAYS}
        motions = replace(motions, notes=motions.notes if chosen.all() else notes, **arrays)
    return replace(
        measurements,
        motions=motions,
        rejected_rows=rows[order],
        rejected_reasons=tuple(reasons[each] for each in order),
        provenance=_of_subsample(measurements) if len(left_out) else measurements.provenance,
        **per_star,
    )


def _of_whole_list(note: str) -> str:
    return note if note.startswith(_SUBSAMPLED) else _SUBSAMPLED + note


def _of_subsample(whole: Measurements) -> dict[str, Any]:
    """The provenance, with its counts marked as those of the whole list."""
    notes = list(map(_of_whole_list, whole.provenance.get("notes", ())))
    provenance: dict[str, Any] = whole.provenance | {"notes": notes}
    if provenance.get("zero_point", "").endswith(f" of {whole.n_stars} stars"):
        provenance["zero_point"] += " before subsampling"
    return provenance
