"""The groups of a saved fit that hold its data."""

import json
from functools import partial
from typing import Any

import numpy as np
from xarray import Dataset

from ...gaia.covariance import PUBLISHED, PUBLISHED_FOR_MOTIONS, AngularCovariance
from ...members.measurements import MOTION_ARRAYS, Measurements, Motions
from .arrays import arrays_of, with_unit

_MEMBER_UNITS = {
    "ra": "deg",
    "dec": "deg",
    "parallax": "mas",
    "parallax_error": "mas",
    "zero_point": "mas",
    "error_scale": "",
}
_OPTIONAL_UNITS = {"membership": "", "ruwe": "", "g_mag": "mag", "bp_rp": "mag", "flux_excess": ""}
_SELECTION = ("parallax_range", "pmra_range", "pmdec_range", "cone")
_MOTION_TEXTS = ("notes", "references", "problem")


def identifiers(measurements: Measurements) -> Dataset:
    # A flag instead of a fill value, which would make readers turn 19-digit ids into floats.
    source_id = np.ma.asarray(measurements.source_id)
    return Dataset(
        {
            "source_id": ("row", source_id.filled(0 if source_id.dtype.kind in "iu" else "")),
            "has_source_id": ("row", ~np.ma.getmaskarray(source_id)),
        },
        {"row": measurements.row},
    )


def measurement_groups(measurements: Measurements) -> dict[str, Dataset]:
    members = identifiers(measurements).assign_attrs(release=measurements.release)
    for name, unit in _MEMBER_UNITS.items():
        members[name] = with_unit("row", getattr(measurements, name), unit)
    for name, unit in _OPTIONAL_UNITS.items():
        if (column := getattr(measurements, name)) is not None:
            members[name] = with_unit("row", column, unit)
    members.attrs["zero_point_error"] = measurements.zero_point_error
    members.attrs["reading_error"] = measurements.reading_error
    members.attrs["motion_cut_is_stated"] = int(measurements.motion_cut_is_stated)
    for name in _SELECTION:
        if (limits := getattr(measurements, name)) is not None:
            members.attrs[name] = np.array(limits, dtype=float)
    if measurements.min_parallax_over_error is not None:
        members.attrs["min_parallax_over_error"] = measurements.min_parallax_over_error
    reasons = np.array(measurements.rejected_reasons, dtype=str)
    groups = {
        "members": members,
        "rejected": Dataset({"reason": ("row", reasons)}, {"row": measurements.rejected_rows}),
    }
    if measurements.covariance is not None:
        groups["covariance"] = _covariance_group(measurements.covariance, "mas2")
    if (motions := measurements.motions) is not None:
        groups["motions"] = Dataset(
            {
                name: with_unit("row", getattr(motions, name), _motion_unit(name))
                for name in MOTION_ARRAYS
            },
            {"row": measurements.row},
            {name: json.dumps(getattr(motions, name)) for name in _MOTION_TEXTS},
        )
        if motions.covariance is not None:
            groups["motion_covariance"] = _covariance_group(motions.covariance, "mas2 / yr2")
    return groups


def _motion_unit(name: str) -> str:
    return "" if name.endswith("corr") else "km / s" if name.startswith("radial") else "mas / yr"


def _covariance_group(covariance: AngularCovariance, unit: str) -> Dataset:
    separation = np.concatenate([[0], np.geomspace(1e-4, 180, 2000)])
    return Dataset(
        {"variance": with_unit("separation", covariance.variance(separation), unit)},
        {"separation": with_unit("separation", separation, "deg")},
        {"name": covariance.name},
    )


def _motions(groups: dict[str, Dataset]) -> Motions:
    notes, references, problem = (json.loads(groups["motions"].attrs[n]) for n in _MOTION_TEXTS)
    arrays: dict[str, Any] = arrays_of(groups["motions"])
    return Motions(
        **arrays,
        covariance=_covariance(groups.get("motion_covariance")),
        notes=tuple(notes),
        references=tuple(references),
        problem=problem,
    )


def read_measurements(groups: dict[str, Dataset], provenance: dict[str, Any]) -> Measurements:
    members, attributes = arrays_of(groups["members"]), groups["members"].attrs
    fields: dict[str, Any] = {name: members[name] for name in _MEMBER_UNITS}
    fields |= {name: tuple(attributes[name].tolist()) for name in _SELECTION if name in attributes}
    if "min_parallax_over_error" in attributes:
        fields["min_parallax_over_error"] = float(attributes["min_parallax_over_error"])
    fields |= {name: members.get(name) for name in _OPTIONAL_UNITS}
    return Measurements(
        source_id=np.ma.MaskedArray(members["source_id"], mask=~members["has_source_id"]),
        row=groups["members"]["row"].values,
        motions=_motions(groups) if "motions" in groups else None,
        zero_point_error=float(attributes.get("zero_point_error", 0.0)),
        reading_error=float(attributes.get("reading_error", 0.0)),
        motion_cut_is_stated=bool(attributes.get("motion_cut_is_stated")),
        release=attributes["release"],
        covariance=_covariance(groups.get("covariance")),
        rejected_rows=groups["rejected"]["row"].values,
        rejected_reasons=tuple(groups["rejected"]["reason"].values.tolist()),
        provenance=provenance,
        **fields,
    )


def _covariance(group: Dataset | None) -> AngularCovariance | None:
    """A published function by its name; a user's own from its table, as code is never stored."""
    if group is None:
        return None
    name = group.attrs["name"]
    table: Any = partial(np.interp, xp=group["separation"].values, fp=group["variance"].values)
    published = {each.name: each for each in (*PUBLISHED.values(), *PUBLISHED_FOR_MOTIONS.values())}
    return published.get(name, AngularCovariance(name, table))
