"""The saved fit: one netCDF file, described in ``docs/guide/file_format.rst``.

Files of every released format must stay readable. Adding a variable or an attribute needs no new
format; changing the meaning of one does, with a reader for the old.
"""

import json
import os
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray
from xarray import Dataset, DataTree, open_groups

from .._version import __version__
from ..exceptions import InputError
from ..gaia.covariance import PUBLISHED, AngularCovariance
from ..inference.posterior import Diagnostic, Posterior
from ..inference.stars import StarPosterior
from ..members.measurements import Measurements
from .atomic import atomic_path
from .idata import arviz_groups, draws_dataset
from .stars import DEFAULT_INTERVAL, StarSummary

FORMAT_NAME = "kalkayotl-fit"
FORMAT_VERSION = 1

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MEMBER_UNITS = {
    "ra": "deg",
    "dec": "deg",
    "parallax": "mas",
    "parallax_error": "mas",
    "zero_point": "mas",
    "error_scale": "",
}
_STAR_VARIABLES = {
    "median": "distance",
    "mean": "distance_mean",
    "std": "distance_std",
    "lower": "distance_lower",
    "upper": "distance_upper",
    "membership": "membership",
}


class SavedFit(NamedTuple):
    measurements: Measurements
    posterior: Posterior
    #: For the interval ``DEFAULT_INTERVAL``.
    stars: StarSummary
    #: The release that made the fit.
    version: str = __version__


def write_fit(saved: SavedFit, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    measurements, posterior = saved.measurements, saved.posterior
    header = {
        "format": FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "kalkayotl_version": saved.version,
        "settings": json.dumps(posterior.settings),
        "provenance": json.dumps(measurements.provenance),
    }
    groups = {
        "/": Dataset(attrs=header),
        **arviz_groups(measurements, posterior),
        **_posterior_groups(posterior),
        **_measurement_groups(measurements),
        "stars": _stars_group(measurements, saved.stars),
    }
    for group in groups.values():
        for variable in group.variables.values():
            if variable.ndim and variable.size and variable.dtype.kind in "fiu":
                variable.encoding["fletcher32"] = True  # So that damage is noticed on reading.
    with atomic_path(path, overwrite=overwrite) as temporary:
        DataTree.from_dict(groups).to_netcdf(temporary, engine="h5netcdf")


def read_fit(path: str | os.PathLike[str]) -> SavedFit:
    source = Path(path).expanduser()
    with source.open("rb") as stream:
        if not _HDF5_SIGNATURE.startswith(stream.read(len(_HDF5_SIGNATURE))):
            raise _not_a_fit(source)
    try:
        header = _read_header(source)
        groups = _load_groups(source)
        stars = {
            statistic: groups["stars"][name].values
            for statistic, name in _STAR_VARIABLES.items()
            if name != "membership" or name in groups["stars"]
        }
        return SavedFit(
            _measurements(groups, json.loads(header["provenance"])),
            _posterior(groups, json.loads(header["settings"])),
            stars,
            header["kalkayotl_version"],
        )
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise InputError(
            f"{source} is truncated or damaged ({type(error).__name__}: {error}). "
            "Copy it again from its source, or repeat the fit."
        ) from error


def _read_header(source: Path) -> dict[str, Any]:
    with h5py.File(source, "r") as file:
        header = dict(file.attrs)
    if str(header.get("format")) != FORMAT_NAME:
        raise _not_a_fit(source)
    version = int(np.ravel(header["format_version"])[0])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format {version}, from kalkayotl {header.get('kalkayotl_version')}; "
            f"kalkayotl {__version__} reads formats up to {FORMAT_VERSION}. Upgrade kalkayotl."
        )
    return header


def _not_a_fit(source: Path) -> InputError:
    return InputError(
        f"{source} is not a fit saved by kalkayotl. Fit.read opens what Fit.write wrote; "
        "give a member list to ClusterDistance instead."
    )


def _load_groups(source: Path) -> dict[str, Dataset]:
    # An absolute path cannot be taken for a URL.
    groups = open_groups(source.resolve(), engine="h5netcdf", decode_times=False)
    try:
        return {name.strip("/"): group.load() for name, group in groups.items()}
    finally:
        for group in groups.values():
            group.close()


def _variable(dimensions: Any, values: Any, unit: str = "") -> tuple[Any, Any, dict[str, str]]:
    return dimensions, values, {"units": unit} if unit else {}


def _arrays(group: Dataset) -> dict[str, NDArray[Any]]:
    return {str(name): _plain(variable.values) for name, variable in group.data_vars.items()}


def _plain(values: NDArray[Any]) -> NDArray[Any]:
    return values.astype(str) if values.dtype.kind in "OT" else values


def _free_dataset(arrays: dict[str, Any], units: dict[str, str]) -> Dataset:
    """Arrays of unrelated shapes, each with dimensions of its own."""
    return Dataset(
        {
            name: _variable(
                [f"{name}_dim_{axis}" for axis in range(np.ndim(values))],
                values,
                units.get(name, ""),
            )
            for name, values in arrays.items()
        }
    )


def _posterior_groups(posterior: Posterior) -> dict[str, Dataset]:
    derived = {"distance": posterior.distance, "depth": posterior.depth}
    diagnostics = np.array(list(posterior.diagnostics.values()), dtype=float).reshape(-1, 3)
    return {
        "derived": draws_dataset(
            {name: draws for name, draws in derived.items() if draws is not None},
            dict.fromkeys(derived, "pc"),
        ),
        "fixed": _free_dataset(posterior.fixed, posterior.units),
        "diagnostics": Dataset(
            {name: ("parameter", diagnostics[:, i]) for i, name in enumerate(Diagnostic._fields)},
            {"parameter": np.array(list(posterior.diagnostics), dtype=str)},
        ),
        "star_model": _free_dataset(posterior.stars.to_arrays(), {}),
    }


def _posterior(groups: dict[str, Dataset], settings: dict[str, Any]) -> Posterior:
    derived, diagnostics = _arrays(groups["derived"]), groups["diagnostics"]
    columns = [diagnostics[name].values.tolist() for name in ("parameter", *Diagnostic._fields)]
    return Posterior(
        parameters=_arrays(groups["posterior"]),
        fixed=_arrays(groups["fixed"]),
        units={
            str(name): variable.attrs.get("units", "")
            for group in ("posterior", "fixed")
            for name, variable in groups[group].data_vars.items()
        },
        distance=derived.get("distance"),
        depth=derived.get("depth"),
        sample_stats=_arrays(groups["sample_stats"]),
        diagnostics={name: Diagnostic(*row) for name, *row in zip(*columns, strict=True)},
        settings=settings,
        stars=StarPosterior.from_arrays(_arrays(groups["star_model"])),
    )


def _identifiers(measurements: Measurements) -> Dataset:
    # A flag instead of a fill value, which would make readers turn 19-digit ids into floats.
    source_id = np.ma.asarray(measurements.source_id)
    return Dataset(
        {
            "source_id": ("row", source_id.filled(0 if source_id.dtype.kind in "iu" else "")),
            "has_source_id": ("row", ~np.ma.getmaskarray(source_id)),
        },
        {"row": measurements.row},
    )


def _stars_group(measurements: Measurements, summary: StarSummary) -> Dataset:
    variables = {
        name: _variable("row", summary[statistic], "" if name == "membership" else "pc")
        for statistic, name in _STAR_VARIABLES.items()
        if statistic in summary
    }
    return _identifiers(measurements).assign(variables).assign_attrs(interval=DEFAULT_INTERVAL)


def _measurement_groups(measurements: Measurements) -> dict[str, Dataset]:
    members = _identifiers(measurements).assign_attrs(release=measurements.release)
    for name, unit in _MEMBER_UNITS.items():
        members[name] = _variable("row", getattr(measurements, name), unit)
    if measurements.membership is not None:
        members["membership"] = "row", measurements.membership
    for name in ("parallax_range", "cone"):
        if (limits := getattr(measurements, name)) is not None:
            members.attrs[name] = np.array(limits, dtype=float)
    reasons = np.array(measurements.rejected_reasons, dtype=str)
    groups = {
        "members": members,
        "rejected": Dataset({"reason": ("row", reasons)}, {"row": measurements.rejected_rows}),
    }
    if (covariance := measurements.covariance) is not None:
        separation = np.concatenate([[0], np.geomspace(1e-4, 180, 2000)])
        groups["covariance"] = Dataset(
            {"variance": _variable("separation", covariance.variance(separation), "mas2")},
            {"separation": _variable("separation", separation, "deg")},
            {"name": covariance.name},
        )
    return groups


def _measurements(groups: dict[str, Dataset], provenance: dict[str, Any]) -> Measurements:
    members, attributes = _arrays(groups["members"]), groups["members"].attrs
    fields: dict[str, Any] = {name: members[name] for name in _MEMBER_UNITS}
    fields |= {
        name: tuple(attributes[name].tolist())
        for name in ("parallax_range", "cone")
        if name in attributes
    }
    return Measurements(
        source_id=np.ma.MaskedArray(members["source_id"], mask=~members["has_source_id"]),
        row=groups["members"]["row"].values,
        membership=members.get("membership"),
        release=attributes["release"],
        covariance=_covariance(groups["covariance"]) if "covariance" in groups else None,
        rejected_rows=groups["rejected"]["row"].values,
        rejected_reasons=tuple(groups["rejected"]["reason"].values.tolist()),
        provenance=provenance,
        **fields,
    )


def _covariance(group: Dataset) -> AngularCovariance:
    """A published function by its name; a user's own from its table, as code is never stored."""
    name = group.attrs["name"]
    table: Any = partial(np.interp, xp=group["separation"].values, fp=group["variance"].values)
    return PUBLISHED.get(name, AngularCovariance(name, table))
