"""The saved fit: one netCDF file, described in ``docs/guide/file_format.rst``.

Files of every released format must stay readable. Adding a variable or an attribute needs no new
format; changing the meaning of one does, with a reader for the old.
"""

import io
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from xarray import Dataset, DataTree, open_groups

from ..._version import __version__
from ...diagram.record import DiagramResult
from ...exceptions import InputError
from ...inference.posterior.diagnostics import Diagnostic
from ...inference.posterior.record import Posterior
from ...inference.posterior.stars import Outsiders
from ...members.measurements import Measurements, take
from ..atomic import atomic_path
from ..idata import arviz_groups, draws_dataset
from ..stars import CHANCES, DEFAULT_INTERVAL, StarSummary
from ..tables import naming_failure
from . import model
from .arrays import arrays_of, free_dataset, with_unit
from .format_1 import upgrade_format_1
from .format_2 import upgrade_format_2
from .format_3 import upgrade_format_3, upgrade_posterior
from .members import identifiers, measurement_groups, read_measurements

FORMAT_NAME = "kalkayotl-fit"
FORMAT_VERSION = 4

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_STAR_VARIABLES = {
    "median": "distance",
    "mean": "distance_mean",
    "std": "distance_std",
    "lower": "distance_lower",
    "upper": "distance_upper",
    **{name: name for name in CHANCES},
}


class SavedFit(NamedTuple):
    measurements: Measurements
    #: One for each group.
    posteriors: tuple[Posterior, ...]
    #: For the interval ``DEFAULT_INTERVAL``, with the membership of each group of the model.
    stars: StarSummary
    #: The release that made the fit.
    version: str = __version__
    #: The group that the fit stands for, if not for all.
    chosen: int | None = None


def write_fit(saved: SavedFit, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    measurements, posterior = saved.measurements, saved.posteriors[0]
    header = {
        "format": FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "kalkayotl_version": saved.version,
        **{
            _of_group("settings", n): json.dumps(each.settings)
            for n, each in enumerate(saved.posteriors)
        },
        **({} if saved.chosen is None else {"group": saved.chosen}),
        "provenance": json.dumps(measurements.provenance),
    }
    groups = {
        "/": Dataset(attrs=header),
        **arviz_groups(measurements, posterior),
        **_posterior_groups(saved.posteriors),
        **measurement_groups(measurements),
        "stars": _stars_group(saved),
    }
    for group in groups.values():
        for variable in group.variables.values():
            if variable.ndim and variable.size and variable.dtype.kind in "fiu":
                variable.encoding["fletcher32"] = True  # So that damage is noticed on reading.
    with naming_failure(path), atomic_path(path, overwrite=overwrite) as temporary:
        # HDF5 crashes the process when a write fails, so it writes to memory and we to the disk.
        content = io.BytesIO()
        DataTree.from_dict(groups).to_netcdf(content, engine="h5netcdf")
        # Not getbuffer: Python 3.12 crashes on collecting one that a traceback has kept.
        temporary.write_bytes(content.getvalue())


def read_fit(path: str | os.PathLike[str]) -> SavedFit:
    source = Path(path).expanduser()
    with source.open("rb") as stream:
        if not _HDF5_SIGNATURE.startswith(stream.read(len(_HDF5_SIGNATURE))):
            raise _not_a_fit(source)
    try:
        header = _read_header(source)
        groups = _load_groups(source)
        measurements = read_measurements(groups, json.loads(header["provenance"]))
        posteriors = _posteriors(groups, header, measurements)
        stars = _star_summary(arrays_of(groups["stars"]), posteriors)
        chosen = int(np.ravel(header["group"])[0]) if "group" in header else None
        return SavedFit(measurements, posteriors, stars, header["kalkayotl_version"], chosen)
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
    return header | {"format_version": version}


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


def _of_group(name: str, number: int) -> str:
    return f"{name}_{number}" if number else name


def _posterior_groups(posteriors: tuple[Posterior, ...]) -> dict[str, Dataset]:
    first, found = posteriors[0], {}
    for number, each in enumerate(posteriors):
        derived = {"distance": each.distance, "depth": each.depth}
        derived = {name: draws for name, draws in derived.items() if draws is not None}
        found[_of_group("posterior", number)] = draws_dataset(each.parameters, each.units)
        found[_of_group("derived", number)] = draws_dataset(derived, dict.fromkeys(derived, "pc"))  # type: ignore[arg-type]
        found[_of_group("fixed", number)] = free_dataset(each.fixed, each.units)
        if each.diagram:
            found[_of_group("diagram", number)] = free_dataset(vars(each.diagram), {})
    diagnostics = np.array(list(first.diagnostics.values()), dtype=float).reshape(-1, 3)
    found["diagnostics"] = Dataset(
        {name: ("parameter", diagnostics[:, i]) for i, name in enumerate(Diagnostic._fields)},
        {"parameter": np.array(list(first.diagnostics), dtype=str)},
    )
    order = {"order": np.array([each.group for each in posteriors])}
    found["model"] = free_dataset(model.to_arrays(first.stars) | order, {})
    if first.outsiders:
        found["outsiders"] = free_dataset(vars(first.outsiders), {})
    return found


def _posteriors(
    groups: dict[str, Dataset], header: dict[str, Any], measurements: Measurements
) -> tuple[Posterior, ...]:
    outsiders, fitted = None, measurements
    if "outsiders" in groups:
        outsiders = Outsiders(**arrays_of(groups["outsiders"]))
        fitted = take(measurements, np.delete(np.arange(measurements.n_stars), outsiders.index))
    arrays = arrays_of(groups["model" if header["format_version"] > 2 else "star_model"])
    if header["format_version"] == 1:
        arrays = upgrade_format_1(arrays)
    if header["format_version"] <= 2:
        named = arrays_of(groups["fixed"]) | arrays_of(groups["posterior"])
        arrays = upgrade_format_2(arrays, fitted, named)
    if is_earlier := header["format_version"] <= 3:
        arrays = upgrade_format_3(arrays)
    columns = [groups["diagnostics"][n].values.tolist() for n in ("parameter", *Diagnostic._fields)]
    shared: dict[str, Any] = {
        "sample_stats": arrays_of(groups["sample_stats"]),
        "diagnostics": {name: Diagnostic(*row) for name, *row in zip(*columns, strict=True)},
        "stars": model.from_arrays(arrays, fitted),
        "outsiders": outsiders,
    }
    posteriors = []
    for number, place in enumerate(arrays["order"].tolist()):
        inferred, fixed, derived = (
            groups[_of_group(n, number)] for n in ("posterior", "fixed", "derived")
        )
        variables = {**inferred.data_vars, **fixed.data_vars}
        diagram = groups.get(_of_group("diagram", number))
        posterior = Posterior(
            parameters=arrays_of(inferred),
            fixed=arrays_of(fixed),
            units={str(name): each.attrs.get("units", "") for name, each in variables.items()},
            distance=arrays_of(derived).get("distance"),
            depth=arrays_of(derived).get("depth"),
            settings=json.loads(header[_of_group("settings", number)]),
            group=place,
            diagram=None if diagram is None else DiagramResult(**arrays_of(diagram)),
            **shared,
        )
        posteriors.append(upgrade_posterior(posterior) if is_earlier else posterior)
    return tuple(posteriors)


def _stars_group(saved: SavedFit) -> Dataset:
    summary, variables = saved.stars, {}
    for statistic, name in _STAR_VARIABLES.items():
        if statistic == "membership" and statistic in summary:
            for number, each in enumerate(saved.posteriors):
                variables[_of_group(name, number)] = with_unit("row", summary[name][:, each.group])
        elif statistic in summary:
            variables[name] = with_unit("row", summary[statistic], "" if name in CHANCES else "pc")
    return identifiers(saved.measurements).assign(variables).assign_attrs(interval=DEFAULT_INTERVAL)


def _star_summary(saved: dict[str, Any], posteriors: tuple[Posterior, ...]) -> StarSummary:
    summary = {
        k: saved[name]
        for k, name in _STAR_VARIABLES.items()
        if name not in CHANCES or name in saved
    }
    if "membership" in summary:
        numbers = np.argsort([each.group for each in posteriors])
        summary["membership"] = np.column_stack(
            [saved[_of_group("membership", n)] for n in numbers]
        )
    return summary
