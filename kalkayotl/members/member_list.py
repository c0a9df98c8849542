"""A whole table, understood once, from which one or many clusters are taken."""

import os
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from .._typing import Integers
from ..exceptions import DataWarning, InputError
from ..gaia.covariance import PUBLISHED
from .applied_zero_point import detect_correction, is_our_own_table, seems_raw
from .astrometry import read_astrometry
from .columns import Columns, find_column
from .coordinate_motions import with_coordinate_motions
from .corrections import (
    choose_covariance,
    choose_error_scale,
    choose_release,
    is_auto,
)
from .edges import with_plain_cuts
from .error_forms import with_standard_errors
from .identifier_columns import choose_identifiers
from .measurements import Measurements
from .membership import read_membership
from .motions import MotionList
from .names import fold
from .photometry import read_photometry
from .positions import sign_cautions
from .query_marks import query_limits, truncation_mark
from .readings import is_field, with_both_readings
from .release_clues import epoch_notes
from .selection import Cuts, Rejections, find_repeats
from .sources import as_table
from .values import numbers, split_mask, texts, unit_cautions
from .zero_points import choose_zero_point, says_raw, summarise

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
        self._cuts = Cuts.from_arguments(
            min_membership, cone, parallax=parallax_range, pmra=pmra_range, pmdec=pmdec_range
        )
        # A range that is open on both sides states that there was no cut.
        ranges = {"parallax": parallax_range, "pmra": pmra_range, "pmdec": pmdec_range}
        self._stated_ranges = {name for name, ends in ranges.items() if ends is not None}
        #: The input, which may be the caller's own object: never change it.
        self.table = table = as_table(members, parallax, parallax_error)
        #: The table's own spelling of the column that names the clusters, if it has one.
        self.by = _cluster_column(table) if by is None else find_column(table, by, "`by`")
        self._labels = None if self.by is None else _labels(table, self.by)
        cautions: list[str] = []
        notes: list[str] = list(table.meta.get("kalkayotl_notes", ()))

        self._motions = MotionList(len(table))
        errors = {
            "pmra_error": pmra_error,
            "pmdec_error": pmdec_error,
            "radial_velocity_error": radial_velocity_error,
        }
        try:
            table = with_coordinate_motions(table, members, errors)
        except InputError as error:
            self._motions.problem = str(error)

        found = Columns(with_standard_errors(table, notes), columns, self._labels)
        self._stars = stars = read_astrometry(found, notes, cautions)
        cautions += unit_cautions(found.table, found.used.values())
        cautions += sign_cautions(table, found.used["dec"]) if "dec" in found.used else []
        matters = is_auto(zero_point) or says_raw(zero_point) or is_auto(covariance)
        chosen = choose_release(found, release, matters, cautions)
        self._release = chosen.release
        notes += epoch_notes(found, chosen.release)
        self._covariance = choose_covariance(covariance, chosen, cautions)
        self._photometry = read_photometry(found, self._release.name)
        self._motions.read(
            found,
            stars,
            self._photometry.g_mag,
            self._release,
            self._covariance,
            correct=motion_corrections,
        )
        correction = detect_correction(found, stars.parallax, stars.parallax_error)
        self._zero_point = choose_zero_point(
            found, zero_point, self._release, stars, self._photometry, correction, cautions
        )
        self._error_scale = choose_error_scale(
            found, error_scale, self._release, self._photometry, cautions
        )
        self._membership = read_membership(found, min_membership is not None, notes, cautions)
        identifiers = choose_identifiers(found, self._release.name, (stars.ra, stars.dec), cautions)
        self._source_id = identifiers.values
        if origin := found.optional("astrometry_origin"):
            pipelines = Counter(each or "not stated" for each in texts(found.table, origin))
            mixed = f"The solutions are from several pipelines ({_tally(pipelines)})."
            notes += [mixed] * (len(pipelines) > 1)
        if found.rivals:
            notes.append(
                f"The table has other parallaxes too, in {', '.join(map(repr, found.rivals))}. To "
                f"use that set of astrometry, pass columns={{'parallax': {found.rivals[0]!r}}}."
            )
        has_gaps = bool(np.isnan(stars.parallax).mean() > 0.05)
        if mark := truncation_mark(table, has_gaps, identifiers.look_like_gaia):
            cautions.append(
                f"The table may be truncated: {mark}. If it came from a query, repeat that "
                "without a row limit, or use `kalkayotl.query`."
            )
        has_sign = correction.certain if correction else bool(mark) or seems_raw(found)
        self._may_be_corrected = is_auto(zero_point) and not has_sign
        self._reading_error = 0.0
        if is_auto(zero_point) and is_our_own_table(table):
            self._may_be_corrected = False
            if "zero_point_error" in table.colnames:
                self._reading_error = float(np.nanmax(numbers(table, "zero_point_error")))
        self._astrometry = {"parallax": stars.parallax, **self._motions.as_given}
        self._cuts = self._cuts.with_recorded(query_limits(table), self._astrometry, notes)

        name = self._covariance.name if self._covariance else "none (independent stars)"
        references = [self._zero_point.reference, self._error_scale.reference]
        references += [name] if name in PUBLISHED else []
        self._provenance = {
            "columns": dict(found.used),
            "release": chosen.phrase,
            "error_scale": self._error_scale.phrase,
            "covariance": name,
            "references": list(dict.fromkeys(filter(None, references))),
            "notes": notes + cautions,
        }
        if self._motions.used:
            self._provenance["motion_columns"] = self._motions.used
        if isinstance(members, str | os.PathLike):
            self._provenance["file"] = os.path.basename(os.fspath(members))
        _warn(cautions)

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
        rejections = self._reject(rows)
        used, stars = rows[rejections.kept], self._stars
        if len(used) == 0:
            reasons, counts = np.unique(rejections.reasons, return_counts=True)
            summary = _tally(dict(zip(reasons[:5], counts, strict=False)))
            raise InputError(f"No usable star is left of {len(rows)} rows ({summary}).")

        cautions = []
        if rejections.faults:
            cautions.append(
                f"{rejections.faults.total()} of {len(rows)} rows are rejected "
                f"({_tally(rejections.faults)}). They are listed in `rejected`."
            )
        identifiers = self._source_id[used].compressed()
        if count := len(identifiers) - len(np.unique(identifiers)):
            cautions.append(
                f"{count} of {len(used)} stars have the `source_id` of an earlier row, but another "
                "position and parallax. They are kept as other stars: tell them apart by `row`."
            )
        scale = self._error_scale.values[used]
        error = stars.parallax_error[used] * scale
        zero_point_phrase, zero_point_error = summarise(self._zero_point, used, error)
        cautions += self._mixture_cautions(used)
        if warn:
            _warn(cautions)
        measurements = Measurements(
            source_id=self._source_id[used],
            row=used,
            ra=stars.ra[used] % 360,
            dec=stars.dec[used],
            parallax=stars.parallax[used],
            parallax_error=error,
            error_scale=scale,
            zero_point=self._zero_point.values[used],
            membership=None if self._membership is None else self._membership[used],
            release=self._release.name,
            covariance=self._covariance,
            rejected_rows=rows[~rejections.kept],
            rejected_reasons=tuple(rejections.reasons[~rejections.kept]),
            parallax_range=self._cuts.limits.get("parallax"),
            pmra_range=self._cuts.limits.get("pmra"),
            pmdec_range=self._cuts.limits.get("pmdec"),
            motion_cut_is_stated=not self._stated_ranges.isdisjoint(("pmra", "pmdec")),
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
            **{name: v[used] for name, v in vars(self._photometry).items() if v is not None},
        )
        if self._may_be_corrected and measurements.zero_point.any() and not is_field(measurements):
            measurements = with_both_readings(measurements, raw_probability)
        return with_plain_cuts(measurements, self._stated_ranges | set(self._cuts.limits))

    def _reject(self, rows: Integers) -> Rejections:
        stars = self._stars
        ra, dec = stars.ra[rows], stars.dec[rows]
        parallax, error = stars.parallax[rows], stars.parallax_error[rows]
        rejections = Rejections(len(rows))
        if stars.unreadable:
            index = np.flatnonzero(np.isin(rows, list(stars.unreadable)))
            reasons = {int(each): stars.unreadable[rows[each]] for each in index}
            rejections.add_each(reasons, "a value is not a number")
        rejections.add(~np.isfinite(parallax), "parallax missing or not finite")
        rejections.add(~np.isfinite(error), "parallax_error missing or not finite")
        rejections.add(error <= 0, "parallax_error not positive")
        for reason, where in stars.unsound.items():
            rejections.add(where[rows], reason)
        rejections.add(np.isnan(ra) | np.isnan(dec), "position missing or not finite")
        rejections.add((np.abs(ra) > 360) | (np.abs(dec) > 90), "position out of range")
        rejections.add(~np.isfinite(self._zero_point.values[rows]), "no zero point")
        scale = self._error_scale.values[rows]
        rejections.add(
            ~(np.isfinite(scale) & (scale > 0)), "no error_scale (or G magnitude for it)"
        )
        membership = None if self._membership is None else self._membership[rows]
        astrometry = {name: values[rows] for name, values in self._astrometry.items()}
        self._cuts.apply(rejections, ra, dec, astrometry, membership)
        values = np.column_stack([ra, dec, parallax, error])
        repeats = find_repeats(rows, self._source_id[rows], values, rejections.kept)
        rejections.add_each(repeats, "duplicate of another row")
        return rejections

    def _mixture_cautions(self, used: Integers) -> list[str]:
        """Signs that the stars are not one cluster."""
        if self._labels is not None and (count := len(set(self._labels[used].tolist()) - {-1})) > 1:
            return [
                f"Column {self.by!r} names {count} clusters, and all their stars are taken as "
                f"one. Select one cluster's rows, or fit each with `fit_catalog(..., "
                f"by={self.by!r})`."
            ]
        return []


def prepare_measurements(members: Any, **options: Any) -> Measurements:
    """Check one cluster's member list and apply its corrections.

    The keywords are those of `~kalkayotl.ClusterDistance`.
    """
    return MemberList(members, **options).measurements()


def _cluster_column(table: Table) -> str | None:
    for wanted in _CLUSTER_COLUMNS:
        for name in table.colnames:
            if fold(name) != wanted or table[name].ndim != 1:
                continue
            # "Name" is the cluster's in some catalogues and the star's in others.
            labels = _labels(table, name)
            if labels.max() + 1 <= np.count_nonzero(labels >= 0) / (5 if wanted == "name" else 2):
                return name
    return None


def _labels(table: Table, name: str) -> Integers:
    """A number for each distinct value of a column; -1 where it is blank."""
    data, mask = split_mask(table[name], name)
    if data.dtype.kind in "US":
        data = np.strings.strip(data)
        mask = mask | (np.strings.str_len(data) == 0)
    elif data.dtype.kind not in "iuf":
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
