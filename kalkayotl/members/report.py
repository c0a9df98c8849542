"""Measurements as people see them: tables and a description."""

import re
import textwrap
from collections import Counter
from collections.abc import Callable

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .._glossary import OF_STARS, described
from .._messages import Message
from ..gaia.sky import unit_vectors
from .measurements import Measurements
from .membership import harmful_outliers
from .motions import stated_once
from .readings import reading_sentences
from .selection import describe_limits
from .tables import as_column

_LABEL_WIDTH = 13


def members_table(measurements: Measurements) -> QTable:
    """The stars that are used: ``parallax`` as given, ``parallax_error`` after scaling."""
    source_id = as_column(measurements.source_id, "source_id")
    table = QTable(
        {"source_id": source_id, "row": measurements.row}, meta={"release": measurements.release}
    )
    for name in ("ra", "dec", "parallax", "parallax_error", "zero_point"):
        table[name] = getattr(measurements, name) * (u.deg if name in ("ra", "dec") else u.mas)
    if measurements.reading_error:
        table["zero_point_error"] = np.full(len(table), measurements.reading_error) * u.mas
    table["error_scale"] = measurements.error_scale
    if measurements.membership is not None:
        table["membership"] = measurements.membership
    return described(table, OF_STARS | {"membership": "Probability of being a member, as given"})


def rejected_table(measurements: Measurements) -> QTable:
    """The input rows that are not used, each with its reason."""
    reasons = np.array(measurements.rejected_reasons, dtype=str)
    return described(QTable({"row": measurements.rejected_rows, "reason": reasons}), OF_STARS)


def describe(measurements: Measurements, word: Callable[[str], str] = str) -> str:
    """Which columns, rows, release and corrections are used, as text.

    `word` puts each entry in an interface's own words, before it is wrapped.
    """
    provenance = measurements.provenance
    n_stars, n_rows = measurements.n_stars, measurements.n_stars + len(measurements.rejected_rows)
    origin = f" in {provenance['file']}" if "file" in provenance else ""
    lines = [f"{n_stars} star{'s' * (n_stars != 1)} of {n_rows} row{'s' * (n_rows != 1)}{origin}"]

    zero_point = provenance.get("zero_point", "")
    if np.ptp(measurements.zero_point) > 0:
        zero_point += f"; median {np.median(measurements.zero_point):.4f} mas"
    entries = [
        ("columns", _column_list(provenance.get("columns", {}))),
        ("release", provenance.get("release", measurements.release)),
        ("zero point", zero_point),
        *(("", sentence) for sentence in reading_sentences(measurements)),
        ("error scale", provenance.get("error_scale", "")),
        ("covariance", provenance.get("covariance", "")),
        (
            "parallax",
            f"median {np.median(measurements.parallax):.4g} mas, "
            f"median error {np.median(measurements.parallax_error):.2g} mas",
        ),
    ]
    if measurements.limits:
        entries.append(("selected in", describe_limits(measurements.limits)))
    if measurements.cone is not None:
        entries.append(
            ("cone", "{2:g} deg around RA {0:.4f}, Dec {1:+.4f}".format(*measurements.cone))
        )
    kinds = Counter(
        re.sub(r" of row \d+|: .*", "", reason) for reason in measurements.rejected_reasons
    )
    entries += [("rejected", f"{count}: {kind}") for kind, count in kinds.most_common()]
    entries += [("note", note) for note in provenance.get("notes", ())]
    for label, text in (*entries, *_outlier_entries(measurements), *_motion_entries(measurements)):
        lines += textwrap.wrap(
            word(text),
            width=100,
            initial_indent=f"  {label:<{_LABEL_WIDTH}}",
            subsequent_indent=" " * (_LABEL_WIDTH + 2),
            break_long_words=False,
            break_on_hyphens=False,
        )
    return "\n".join(lines)


def _column_list(columns: dict[str, str]) -> str:
    return ", ".join(role if role == name else f"{role}={name}" for role, name in columns.items())


def _outlier_entries(measurements: Measurements) -> list[tuple[str, str]]:
    far = harmful_outliers(measurements.corrected_parallax, measurements.parallax_error)
    # Round the Sun, parallaxes rightly differ by large factors.
    mean_direction = unit_vectors(measurements.ra, measurements.dec).mean(axis=0)
    if not far.any() or np.linalg.norm(mean_direction) < 0.8:
        return []
    rows = ", ".join(map(str, measurements.row[far][:5])) + (", ..." if far.sum() > 5 else "")
    ends = dict.fromkeys(f"{end(measurements.parallax[far]):.3g}" for end in (np.min, np.max))
    found = f"{far.sum()} of {len(far)} stars, at {' to '.join(ends)} mas"
    return [
        (
            "outliers",
            f"{found} (row{'s' * int(far.sum() > 1)} {rows}); the default fit allows for them",
        )
    ]


def _motion_entries(measurements: Measurements) -> list[tuple[str, str]]:
    if (motions := measurements.motions) is None:
        return []
    if motions.problem:
        return [("motions", Message("unusable for {velocity} or a search. {}", motions.problem))]
    summary = (
        f"proper motions for {np.isfinite(motions.pmra).sum()} and radial velocities for "
        f"{np.isfinite(motions.radial_velocity).sum()} of the stars"
    )
    if columns := measurements.provenance.get("motion_columns"):
        summary += f", from {_column_list(columns)}"
    return [("motions", summary), *(("motion note", note) for note in stated_once(motions.notes))]
