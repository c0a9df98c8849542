"""A whole table, understood once, from which one or many clusters are taken."""

import os
import warnings
from collections import Counter
from collections.abc import Mapping
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
from astropy.table import Table

from .._messages import Message, Option, Phrase, message_of
from .._typing import Integers
from ..exceptions import DataWarning, InputError
from ..gaia.covariance import PUBLISHED
from .astrometry import read_astrometry
from .columns import Columns, find_column, naming
from .corrections import Corrector, choose_covariance, keyword
from .designations import NameIndex, suggestion
from .files import read_members
from .files.content import check_limit
from .identifiers import choose_identifiers, find_repeats, identifier_columns
from .measurements import Measurements
from .membership import read_membership
from .motions import MotionList
from .names import fold
from .photometry import photometry_set_aside, read_photometry
from .readings import detect_correction, is_field, is_our_own_table, seems_raw, with_both_readings
from .release import choose_release
from .selection import Cuts, recorded_faint_limit, truncation_mark, with_plain_cuts
from .tables import as_table, coordinate_motions, standard_errors
from .values import split_mask, texts

_CLUSTER_COLUMNS = ("cluster", "cluster_name", "clustername", "cluster_id", "cluster name", "name")


class MemberList:
    """A table's columns, release and corrections, found once for all of its rows.

    The arguments are those of `prepare_measurements`, and ``by``, the column that names each
    row's cluster. What has to be assumed about the whole table is warned about here, once.
    """

    def __init__(
        self,
        members: Any,
        *,
        by: str | None = None,
        parallax: Any = None,
        parallax_error: Any = None,
        columns: Mapping[str, str] | None = None,
        release: str = "auto",
        zero_point: Any = "auto",
        covariance: Any = "auto",
        error_scale: Any = 1.0,
        min_membership: float | None = None,
        parallax_range: Any = None,
        cone: Any = None,
        motion_corrections: bool = True,
        pmra_error: Any = None,
        pmdec_error: Any = None,
        radial_velocity_error: Any = None,
        pmra_range: Any = None,
        pmdec_range: Any = None,
    ) -> None:
        ranges = {"parallax": parallax_range, "pmra": pmra_range, "pmdec": pmdec_range}
        cuts = Cuts.from_arguments(min_membership, cone, **ranges)
        # A range that is open on both sides states that there was no cut.
        self._stated_ranges = {name for name, ends in ranges.items() if ends is not None}
        is_file = isinstance(members, str | os.PathLike)
        #: The input, which may be the caller's own object: never change it.
        self.table = table = as_table(
            read_members(members, by=by) if is_file else members, parallax, parallax_error
        )
        check_limit("rows", len(table), "The table")
        if len(table) == 0:
            raise InputError(
                "The table is empty: it has no rows. Check the query or the selection."
            )
        #: The table's own spelling of the column that names the clusters, if it has one.
        self.by = _cluster_column(table) if by is None else find_column(table, by, Option("by"))
        self._labels = None if self.by is None else _labels(table, self.by)

        notes = list(table.meta.get("kalkayotl_notes", ()))
        errors = {
            "pmra_error": pmra_error,
            "pmdec_error": pmdec_error,
            "radial_velocity_error": radial_velocity_error,
        }
        added, problem = standard_errors(table, notes), None
        try:
            added |= coordinate_motions(table, members, errors)
        except InputError as error:
            problem = message_of(error)
        if added:
            table = Table({**table.columns, **added}, meta=table.meta, copy=False)
        found = Columns(table, columns, self._labels, notes)

        self._stars = stars = read_astrometry(found)
        identifiers = identifier_columns(found)
        is_auto = keyword(zero_point) == "auto"
        matters = keyword(zero_point) in ("auto", "raw") or keyword(covariance) == "auto"
        clue = choose_release(found, identifiers, keyword(release) or str(release), matters)
        self._release = found.release = clue.release.name
        self._covariance = choose_covariance(found, covariance, clue)
        self._optional = read_photometry(found)
        if set_aside := photometry_set_aside(found, self._optional):
            notes.append(set_aside)
        self._motions = MotionList(
            found,
            stars,
            self._optional.get("g_mag", np.full(len(table), np.nan)),
            clue.release,
            self._covariance,
            correct=motion_corrections,
            problem=problem,
        )
        applied = detect_correction(found, stars.parallax, stars.parallax_error)
        corrector = Corrector(found, clue.release, stars, self._optional)
        self._zero_point = corrector.zero_point(zero_point, applied)
        self._error_scale = corrector.error_scale(error_scale)
        if (membership := read_membership(found, min_membership is not None)) is not None:
            self._optional["membership"] = membership
        self._identifiers = choose_identifiers(found, identifiers, stars.ra, stars.dec)
        is_truncated = self._remark_on_origin(found)

        # Without a sign of either, the parallaxes may be raw or corrected.
        has_sign = applied.certain if applied else is_truncated or seems_raw(found)
        self._may_be_corrected = is_auto and not has_sign and not is_our_own_table(table)
        has_error = is_auto and is_our_own_table(table) and "zero_point_error" in table.colnames
        self._reading_error = (
            float(np.nanmax(found.values("zero_point_error"))) if has_error else 0.0
        )
        #: What a list may have been cut in.
        self._selected = stars._asdict() | self._motions.as_given | self._optional
        self._cuts = cuts.with_recorded(table, self._selected, found.notes)
        if faint_limit := recorded_faint_limit(table, self._optional.get("g_mag")):
            notes.append(f"The query ended at G = {faint_limit:g}. The census allows for that.")

        name = self._covariance.name if self._covariance else "none (independent stars)"
        papers = self._zero_point.reference, self._error_scale.reference, name in PUBLISHED and name
        self._provenance: dict[str, Any] = {
            "columns": found.used,
            "release": clue.phrase,
            "error_scale": self._error_scale.phrase,
            "covariance": name,
            "references": list(dict.fromkeys(filter(None, papers))),
            "notes": found.notes + found.cautions,
            **({"motion_columns": self._motions.used} if self._motions.used else {}),
            **({"faint_limit": faint_limit} if faint_limit else {}),
            **({"photometry_set_aside": set_aside} if set_aside else {}),
            **({"file": os.path.basename(members)} if is_file else {}),
        }
        _warn(found.cautions)

    def _remark_on_origin(self, found: Columns) -> bool:
        """Note mixed pipelines and other parallaxes, and tell whether a row limit cut the table."""
        origin = found.optional("astrometry_origin")
        pipelines = (
            Counter(each or "not stated" for each in texts(found.table, origin)) if origin else {}
        )
        if len(pipelines) > 1:
            found.notes.append(f"The solutions are from several pipelines ({_tally(pipelines)}).")
        if rivals := found.rivals:
            found.notes.append(
                f"The table has other parallaxes too, in {', '.join(map(repr, rivals))}. "
                + Message("To use that set of astrometry, pass {}.", naming("parallax", rivals[0]))
            )
        if mark := truncation_mark(
            found.table, self._stars.parallax, self._identifiers.look_like_gaia
        ):
            found.cautions.append(
                f"The table may be truncated: {mark}. If it came from a query, repeat that "
                "without a row limit, or use `kalkayotl.query`."
            )
        return mark is not None

    def measurements(
        self,
        rows: Integers | None = None,
        *,
        warn: bool = True,
        raw_probability: float | None = None,
    ) -> Measurements:
        """The usable stars among `rows`, which are indices in the table; by default all.

        What is noticed about these rows is added to ``provenance["notes"]`` and, unless `warn`
        is false, warned about. `raw_probability` is what a catalogue knows, if the table does not
        say whether its zero point was applied.
        """
        rows = np.arange(len(self.table)) if rows is None else np.asarray(rows)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.int64)
        reasons, faults = self._reject(rows)
        is_kept = reasons == ""
        used, stars = rows[is_kept], self._stars
        if len(used) == 0:
            summary = _tally(dict(sorted(Counter(reasons).items())[:5]))
            raise InputError(f"No usable star is left of {len(rows)} rows ({summary}).")
        cautions = self._cautions(faults, len(rows), used)
        if warn:
            _warn(cautions)
        scale = self._error_scale.values[used]
        error = stars.parallax_error[used] * scale
        zero_point_phrase, zero_point_error = self._zero_point.summary(used, error)
        optional: dict[str, Any] = {name: values[used] for name, values in self._optional.items()}
        declared = self._stated_ranges | set(self._cuts.limits)
        measurements = Measurements(
            source_id=self._identifiers.values[used],
            row=used,
            ra=stars.ra[used] % 360,
            dec=stars.dec[used],
            parallax=stars.parallax[used],
            parallax_error=error,
            error_scale=scale,
            zero_point=self._zero_point.values[used],
            membership=optional.pop("membership", None),
            release=self._release,
            covariance=self._covariance,
            rejected_rows=rows[~is_kept],
            rejected_reasons=tuple(reasons[~is_kept]),
            parallax_range=self._cuts.limits.get("parallax"),
            pmra_range=self._cuts.limits.get("pmra"),
            pmdec_range=self._cuts.limits.get("pmdec"),
            motion_cut_is_stated=not self._stated_ranges.isdisjoint(("pmra", "pmdec")),
            parallax_cut_is_stated="parallax" in declared,
            cone=self._cuts.cone,
            provenance={
                **self._provenance,
                "zero_point": zero_point_phrase,
                **({"zero_point_doubt": doubt} if (doubt := self._zero_point.doubt) else {}),
                "notes": [*self._provenance["notes"], *cautions],
            },
            zero_point_error=zero_point_error,
            reading_error=self._reading_error,
            motions=self._motions.of_rows(used, scale),
            **optional,
        )
        if self._may_be_corrected and measurements.zero_point.any() and not is_field(measurements):
            measurements = with_both_readings(measurements, raw_probability)
        return with_plain_cuts(measurements, declared)

    def rows_of(self, cluster: Any) -> Integers:
        """The rows of the cluster with this name, as people type it."""
        if self.by is None:
            raise InputError(Message("{cluster} needs {by}, the column that names the clusters."))
        labels, typed = np.array(texts(self.table, self.by)), str(cluster).strip()
        names = sorted(set(labels.tolist()) - {""})
        if len(found := NameIndex(names).find(typed)) != 1:
            raise InputError(
                f"Column {self.by!r} has no cluster named {typed!r}."
                + (suggestion(typed, names) or f" Its first names are {str(names[:5])[1:-1]}.")
            )
        return np.flatnonzero(labels == found[0])

    def _reject(self, rows: Integers) -> tuple[np.ndarray, Counter[str]]:
        """The first reason against each row, or "", and a count of those not asked for, by kind."""
        stars, scale = self._stars, self._error_scale.values[rows]
        ra, dec, parallax, error, reasons = (values[rows] for values in stars[:5])
        checks = {
            "parallax missing or not finite": ~np.isfinite(parallax),
            "parallax_error missing or not finite": ~np.isfinite(error),
            "parallax_error not positive": error <= 0,
            **{reason: where[rows] for reason, where in stars.unsound.items()},
            "position missing or not finite": np.isnan(ra) | np.isnan(dec),
            "position out of range": (np.abs(ra) > 360) | (np.abs(dec) > 90),
            "no zero point": ~np.isfinite(self._zero_point.values[rows]),
            "no error_scale (or G magnitude for it)": ~(np.isfinite(scale) & (scale > 0)),
        }
        is_kept = reasons == ""
        faults = Counter({"a value is not a number": int(np.sum(~is_kept))})
        for reason, where, is_requested in (
            *((reason, where, False) for reason, where in checks.items()),
            *self._cuts.tests(self._selected, rows),
        ):
            is_new = where & is_kept
            reasons[is_new] = reason
            is_kept &= ~where
            faults[reason] = 0 if is_requested else int(is_new.sum())
        values = np.column_stack([ra, dec, parallax, error])
        repeats = find_repeats(rows, self._identifiers.values[rows], values, is_kept)
        faults["duplicate of another row"] = int(np.sum(repeats != ""))
        return np.where(is_kept, repeats, reasons), +faults

    def _cautions(self, faults: Counter[str], n_rows: int, used: Integers) -> list[str]:
        """Faulty rows, shared identifiers, and signs that the stars are not one cluster."""
        cautions: list[str] = []
        if faults:
            cautions.append(
                f"{faults.total()} of {n_rows} rows are rejected ({_tally(faults)})."
                + Message("{}", Phrase(" They are listed in `rejected`."))
            )
        identifiers = self._identifiers.values[used].compressed()
        if count := len(identifiers) - len(np.unique(identifiers)):
            cautions.append(
                f"{count} of {len(used)} stars have the `source_id` of an earlier row, but another "
                "position and parallax. They are kept as other stars: tell them apart by `row`."
            )
        if self._labels is not None and (count := len(set(self._labels[used].tolist()) - {-1})) > 1:
            catalog = Phrase(
                f"`fit_catalog(..., by={self.by!r})`", f"`kalkayotl catalog FILE --by {self.by!r}`"
            )
            cautions.append(
                f"Column {self.by!r} names {count} clusters, and all their stars are taken as "
                + Message("one. Choose one with {cluster}, or fit each with {}.", catalog)
            )
        return cautions


def prepare_measurements(
    members: Any, *, cluster: Any = None, raw_probability: float | None = None, **options: Any
) -> Measurements:
    """Check one cluster's member list and apply its corrections.

    The keywords are those of `~kalkayotl.ClusterDistance`.
    """
    share = raw_probability
    if share is not None and not (isinstance(share, Real) and 0 <= share <= 1):
        raise InputError(Message("{raw_probability} must be from 0 to 1, not {!r}.", share))
    listing = MemberList(members, **options)
    rows = None if cluster is None else listing.rows_of(cluster)
    return listing.measurements(rows, raw_probability=share)


def _cluster_column(table: Table) -> str | None:
    for wanted, name in product(_CLUSTER_COLUMNS, table.colnames):
        if fold(name) == wanted and table[name].ndim == 1:
            # "Name" is the cluster's in some catalogues and the star's in others.
            labels, least_size = _labels(table, name), 5 if wanted == "name" else 2
            if labels.max() + 1 <= np.count_nonzero(labels >= 0) / least_size:
                return name
    return None


def _labels(table: Table, name: str) -> Integers:
    """A number for each distinct value of a column; -1 where it is blank."""
    data, mask = split_mask(table[name], name)
    if data.dtype.kind not in "iuf":
        data = np.array(texts(table, name))
        mask = data == ""
    labels = np.full(len(data), -1)
    labels[~mask] = np.unique(data[~mask], return_inverse=True)[1]
    return labels


def _tally(counts: Mapping[str, int]) -> str:
    return "; ".join(f"{reason}: {count}" for reason, count in counts.items())


def _warn(cautions: list[str]) -> None:
    for caution in cautions:
        # Level 5 is the line that builds a ClusterDistance.
        warnings.warn(caution, DataWarning, stacklevel=5)
