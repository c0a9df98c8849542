"""A fit as xarray datasets: for ArviZ, and as the netCDF file of ``docs/guide/file_format.rst``.

Files of every released format must stay readable. Adding a variable or an attribute needs no new
format; changing the meaning of one does, with a migration of the old.
"""

import io
import json
import os
from dataclasses import dataclass, fields, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from xarray import Dataset, DataTree, open_datatree

from .._libraries import import_quietly, usable_cores
from .._version import __version__
from ..diagram.masses import DiagramResult
from ..diagram.verdict import DiagramFindings
from ..exceptions import InputError
from ..gaia.covariance import PUBLISHED, PUBLISHED_FOR_MOTIONS, AngularCovariance
from ..inference.errors import CorrelatedErrors, Modes
from ..inference.model.posing import DIMENSIONS, PARTS
from ..inference.model.problem import StarModel
from ..inference.parts.part import ObservedStars
from ..inference.posterior import record
from ..inference.posterior.diagnostics import Diagnostic
from ..inference.posterior.stars import Outsiders, StarPosterior, replicate
from ..members.measurements import MOTION_ARRAYS, Measurements, Motions, take
from ..priors.base import PROFILES
from ..priors.family import UserProfile, find_user_profile
from . import migrations
from .atomic import atomic_path, naming_failure
from .estimates import LEVEL
from .migrations import Arrays, prefixed, under
from .stars import MAX_STAR_DRAWS, OBSERVED_UNITS, star_draws
from .view import GroupView

FORMAT_NAME, FORMAT_VERSION = "kalkayotl-fit", 4

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: By their keys in `GroupView.stars`, the variables of the group ``stars``.
_STAR_VARIABLES = {
    "median": "distance",
    **{name: f"distance_{name}" for name in ("mean", "std", "lower", "upper")},
    "tail_probability": "tail_probability",
}
#: The fields of `Measurements` that are variables and attributes of the group ``members``.
_MEMBER_VARIABLES = (
    *("ra", "dec", "parallax", "parallax_error", "zero_point", "error_scale"),
    *("membership", "ruwe", "g_mag", "bp_rp", "flux_excess"),
)
_MEMBER_ATTRIBUTES = {
    "release": str,
    **dict.fromkeys(("motion_cut_is_stated", "parallax_cut_is_stated"), bool),
    **dict.fromkeys(("zero_point_error", "reading_error", "min_parallax_over_error"), float),
    **dict.fromkeys(("parallax_range", "pmra_range", "pmdec_range", "cone"), tuple),
}
_UNITS = OBSERVED_UNITS | {"zero_point": "mas", "g_mag": "mag"}
_MOTION_TEXTS = ("notes", "references", "problem")
_ERRORS = ("parallax_errors", "motion_errors")


@dataclass(frozen=True)
class SavedProfile:
    """A user's profile, which is looked up only when it is needed: a file holds no code."""

    name: str
    probe_shape: np.ndarray
    probe_values: np.ndarray

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(
            find_user_profile(self.name, tuple(self.probe_shape), self.probe_values), name
        )


def _dataset(
    arrays: dict[str, Any], units: dict[str, str], leading: tuple[str, ...] = ()
) -> Dataset:
    """Arrays that share their `leading` dimensions; any others are each array's own."""

    def dimensions(name: str, count: int) -> tuple[str, ...]:
        known = DIMENSIONS.get(name, ()) if leading else ()
        return known if len(known) == count else tuple(f"{name}_dim_{n}" for n in range(count))

    return Dataset(
        {
            name: (
                (*leading, *dimensions(name, np.ndim(values) - len(leading))),
                values,
                {"units": units[name]} if units.get(name) else {},
            )
            for name, values in arrays.items()
            if values is not None
        }
    )


def _draws(arrays: dict[str, Any], units: dict[str, str]) -> Dataset:
    dataset = _dataset(arrays, units, ("chain", "draw")).copy(deep=True)
    return dataset.assign_coords({name: np.arange(size) for name, size in dataset.sizes.items()})


def _by_row(rows: Any, arrays: dict[str, Any], units: dict[str, str] = _UNITS) -> Dataset:
    return _dataset(arrays, units, ("row",)).assign_coords(row=rows)


def _arrays(group: Dataset) -> Arrays:
    found = {str(name): variable.values for name, variable in group.data_vars.items()}
    return {k: v.astype(str) if v.dtype.kind in "OT" else v for k, v in found.items()}


def _of_group(name: str, number: int) -> str:
    return f"{name}_{number}" if number else name


def _arviz_groups(stars: Measurements, posterior: record.Posterior) -> dict[str, Dataset]:
    return {
        "posterior": _draws(posterior.parameters, posterior.units),
        "sample_stats": _draws(posterior.sample_stats, {}),
        "observed_data": _by_row(stars.row, {"parallax": stars.corrected_parallax}),
    }


def to_arviz(view: GroupView, *, by_star: bool = False, seed: Any = 0) -> Any:
    """A `xarray.DataTree` under ArviZ 1, an ``InferenceData`` under ArviZ 0."""
    measurements, posterior = view.measurements, view.posterior
    groups, stars = _arviz_groups(measurements, posterior), posterior.stars

    def by_row(name: str, values: np.ndarray, rows: np.ndarray, unit: str) -> Dataset:
        by_chain = values.reshape(*posterior.sample_stats["diverging"].shape, -1)
        dataset = _draws({name: by_chain}, {name: unit})
        return dataset.rename({f"{name}_dim_0": "row"}).assign_coords(row=rows)

    if not posterior.parameters and measurements.n_stars * stars.n_draws <= MAX_STAR_DRAWS:
        draws = star_draws(posterior, np.arange(measurements.n_stars)).value.T
        groups["posterior"] = by_row("star_distance", draws, measurements.row, "pc")
    if by_star:
        if stars.n_stars * stars.n_draws > MAX_STAR_DRAWS:
            raise InputError(
                f"{stars.n_stars:,} stars by {stars.n_draws:,} draws are over the limit of "
                f"{MAX_STAR_DRAWS:,} values. Use `idata`, or fit a `subsample` of the stars."
            )
        # In a raw field only the members have a model from which to draw replicas.
        members = posterior.probable_members()
        chosen = slice(None) if members is None else members
        rows = measurements.row[posterior.fitted_index][chosen]
        replicas = replicate(stars, np.arange(stars.n_draws), seed, members, posterior.group).T
        groups["observed_data"] = groups["observed_data"].sel(row=rows)
        groups["log_likelihood"] = by_row("parallax", stars.log_likelihood()[:, chosen], rows, "")
        groups["posterior_predictive"] = by_row("parallax", replicas, rows, "mas")
    if version("arviz").startswith("0."):
        return import_quietly("arviz").InferenceData(**groups)
    return DataTree.from_dict(groups)


def write_fit(view: GroupView, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    stars, first = view.measurements, view.posteriors[0]
    header = {
        "format": FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "kalkayotl_version": view.version,
        **{_of_group("settings", n): json.dumps(p.settings) for n, p in enumerate(view.posteriors)},
        **({} if view.chosen is None else {"group": view.chosen}),
        "provenance": json.dumps(stars.provenance),
    }
    diagnostics = np.reshape(list(first.diagnostics.values()), (-1, 3)).T
    groups = {
        "/": Dataset(attrs=header),
        **_arviz_groups(stars, first),
        **_measurement_groups(stars),
        "stars": _stars_group(view),
        "diagnostics": _dataset(
            dict(zip(Diagnostic._fields, diagnostics, strict=True)), {}, ("parameter",)
        ).assign_coords(parameter=np.array(list(first.diagnostics), dtype=str)),
        "model": _dataset(_model_arrays(view), {}),
        **({"outsiders": _dataset(vars(first.outsiders), {})} if first.outsiders else {}),
    }
    for number, each in enumerate(view.posteriors):
        derived = {"distance": each.distance, "depth": each.depth}
        groups[_of_group("posterior", number)] = _draws(each.parameters, each.units)
        groups[_of_group("derived", number)] = _draws(derived, dict.fromkeys(derived, "pc"))
        groups[_of_group("fixed", number)] = _dataset(each.fixed, each.units)
        if each.diagram:
            groups[_of_group("diagram", number)] = _dataset(vars(each.diagram), {})
    for variable in (each for group in groups.values() for each in group.variables.values()):
        if variable.ndim and variable.size and variable.dtype.kind in "fiu":
            variable.encoding["fletcher32"] = True  # So that damage is noticed on reading.
    with naming_failure(path), atomic_path(path, overwrite=overwrite) as temporary:
        # HDF5 crashes the process when a write fails, so it writes to memory and we to the disk.
        content = io.BytesIO()
        DataTree.from_dict(groups).to_netcdf(content, engine="h5netcdf")
        # Not getbuffer: Python 3.12 crashes on collecting one that a traceback has kept.
        temporary.write_bytes(content.getvalue())


def _identifiers(stars: Measurements) -> dict[str, Any]:
    # A flag instead of a fill value, which would make readers turn 19-digit ids into floats.
    source_id = np.ma.asarray(stars.source_id)
    filled = source_id.filled(0 if source_id.dtype.kind in "iu" else "")
    return {"source_id": filled, "has_source_id": ~np.ma.getmaskarray(source_id)}


def _stars_group(view: GroupView) -> Dataset:
    found = {name: view.stars().get(key) for key, name in _STAR_VARIABLES.items()}
    units = {name: "pc" for name in found if name.startswith("distance")}
    if view.has_membership:
        found |= {_of_group("membership", n): each for n, each in enumerate(view.memberships.T)}
    found = _identifiers(view.measurements) | found
    return _by_row(view.measurements.row, found, units).assign_attrs(interval=LEVEL)


def _measurement_groups(stars: Measurements) -> dict[str, Dataset]:
    variables = _identifiers(stars) | {name: getattr(stars, name) for name in _MEMBER_VARIABLES}
    attributes = {
        name: value if kind is str else np.array(value, int if kind is bool else float)[()]
        for name, kind in _MEMBER_ATTRIBUTES.items()
        if (value := getattr(stars, name)) is not None
    }
    groups = {
        "members": _by_row(stars.row, variables).assign_attrs(attributes),
        "rejected": _by_row(stars.rejected_rows, {"reason": np.array(stars.rejected_reasons, str)}),
    }
    if stars.covariance is not None:
        groups["covariance"] = _covariance_group(stars.covariance, "mas2")
    if (motions := stars.motions) is not None:
        texts = {name: json.dumps(getattr(motions, name)) for name in _MOTION_TEXTS}
        variables = {name: getattr(motions, name) for name in MOTION_ARRAYS}
        groups["motions"] = _by_row(stars.row, variables).assign_attrs(texts)
        if motions.covariance is not None:
            groups["motion_covariance"] = _covariance_group(motions.covariance, "mas2 / yr2")
    return groups


def _covariance_group(covariance: AngularCovariance, unit: str) -> Dataset:
    separation = np.concatenate([[0], np.geomspace(1e-4, 180, 2000)])
    arrays = {"variance": covariance.variance(separation), "separation": separation}
    dataset = _dataset(arrays, {"variance": unit, "separation": "deg"}, ("separation",))
    return dataset.assign_attrs(name=covariance.name)


def _model_arrays(view: GroupView) -> Arrays:
    """Each part as its kind and its fields, and each value's draws under its declared name.

    The stars' own data are not repeated: they follow from the measurements.
    """
    stars, model = view.posterior.stars, view.posterior.stars.model
    arrays: dict[str, Any] = {
        "seed": str(stars.seed),
        "amplitudes": stars.amplitudes,
        "order": [each.group for each in view.posteriors],
    }
    for number, group in enumerate(model.groups):
        draws = {each.name: stars.values[:, at] for each, at in model.layout.own(number)}
        arrays |= prefixed(f"group{number}", _population_arrays(group) | prefixed("draws", draws))
    if model.field is not None:
        arrays |= prefixed("field", _population_arrays(model.field))
    observed: list[Any] = [model.stars, model.stars.motions]
    for name, modes, own in zip(_ERRORS, model.modes, observed, strict=False):
        arrays |= prefixed(name, modes._asdict() | {"residual_variance": own.residual_variance})
    if model.stars.motions:
        arrays["uses_radial_velocities"] = model.stars.motions.has_radial.any()
    # The seed gives the stars' distances again, unless that needs a user's code.
    needs_code = any(each.profile.name not in PROFILES for each in model.groups)
    distances = stars.kept if needs_code else stars.given_distances
    return arrays | {"distances": distances} | prefixed("chances", stars.chances)


def _fields_of(part: Any) -> dict[str, Any]:
    return {each.name: getattr(part, each.name) for each in fields(part)}


def _population_arrays(population: Any) -> dict[str, Any]:
    profile = population.profile
    arrays = _fields_of(population) | {
        "kind": population.kind,
        "profile": profile.name,
        "terms": " ".join(term.kind for term in population.terms),
    }
    for term in population.terms:
        arrays |= prefixed(term.kind, _fields_of(term))
    if isinstance(profile, UserProfile):
        shape = profile.typical_shape
        arrays |= {"probe_shape": np.array(shape, float), "probe_values": profile.probe(shape)}
    elif isinstance(profile, SavedProfile):
        arrays |= {"probe_shape": profile.probe_shape, "probe_values": profile.probe_values}
    return arrays


def read_fit(path: str | os.PathLike[str]) -> GroupView:
    source = Path(path).expanduser()
    with source.open("rb") as stream:
        is_hdf5 = _HDF5_SIGNATURE.startswith(stream.read(len(_HDF5_SIGNATURE)))
    try:
        header = _read_header(source, is_hdf5)
        # An absolute path cannot be taken for a URL.
        with open_datatree(source.resolve(), engine="h5netcdf", decode_times=False) as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        stars = _measurements(groups, json.loads(header["provenance"]))
        chosen = int(np.ravel(header["group"])[0]) if "group" in header else None
        view = GroupView(
            stars, _posteriors(groups, header, stars), header["kalkayotl_version"], chosen
        )
        saved = _arrays(groups["stars"])
        summary = {key: saved[name] for key, name in _STAR_VARIABLES.items() if name in saved}
        view.known["stars", LEVEL, False] = summary
        if view.has_membership:
            columns = [saved[_of_group("membership", n)] for n in range(len(view.posteriors))]
            view.known["memberships"] = np.column_stack(columns)
        return view
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise InputError(
            f"{source} is truncated or damaged ({type(error).__name__}: {error}). "
            "Copy it again from its source, or repeat the fit."
        ) from error


def _read_header(source: Path, is_hdf5: bool) -> dict[str, Any]:
    header: dict[str, Any] = {}
    if is_hdf5:
        with h5py.File(source, "r") as file:
            header = dict(file.attrs)
    if str(header.get("format")) != FORMAT_NAME:
        raise InputError(
            f"{source} is not a fit saved by kalkayotl. Fit.read opens what Fit.write wrote; "
            "give a member list to ClusterDistance instead."
        )
    number = int(np.ravel(header["format_version"])[0])
    if number > FORMAT_VERSION:
        raise InputError(
            f"{source} has format {number}, from kalkayotl {header.get('kalkayotl_version')}; "
            f"kalkayotl {__version__} reads formats up to {FORMAT_VERSION}. Upgrade kalkayotl."
        )
    return header | {"format_version": number}


def _measurements(groups: dict[str, Dataset], provenance: dict[str, Any]) -> Measurements:
    members, attributes, motions = _arrays(groups["members"]), groups["members"].attrs, None
    given: dict[str, Any] = {name: members.get(name) for name in _MEMBER_VARIABLES}
    given |= {
        name: kind(np.asarray(attributes[name]).tolist())
        for name, kind in _MEMBER_ATTRIBUTES.items()
        if name in attributes
    }
    if (saved := groups.get("motions")) is not None:
        notes, references, problem = (json.loads(saved.attrs[name]) for name in _MOTION_TEXTS)
        motions = Motions(
            **_arrays(saved),
            covariance=_covariance(groups.get("motion_covariance")),
            notes=tuple(notes),
            references=tuple(references),
            problem=problem,
        )
    return Measurements(
        source_id=np.ma.MaskedArray(members["source_id"], mask=~members["has_source_id"]),
        row=groups["members"]["row"].values,
        motions=motions,
        covariance=_covariance(groups.get("covariance")),
        rejected_rows=groups["rejected"]["row"].values,
        rejected_reasons=tuple(groups["rejected"]["reason"].values.tolist()),
        provenance=provenance,
        **given,
    )


def _covariance(group: Dataset | None) -> AngularCovariance | None:
    """A published function by its name; a user's own from its table, as code is never stored."""
    if group is None:
        return None
    table: Any = partial(np.interp, xp=group["separation"].values, fp=group["variance"].values)
    published = {each.name: each for each in (*PUBLISHED.values(), *PUBLISHED_FOR_MOTIONS.values())}
    return published.get(group.attrs["name"], AngularCovariance(group.attrs["name"], table))


def _record(kind: Any, saved: dict[str, Any], **others: Any) -> Any:
    """A dataclass from what was saved of it, ignoring anything that a later release has added."""
    return kind(
        **{each.name: saved[each.name] for each in fields(kind) if each.name in saved} | others
    )


def _posteriors(
    groups: dict[str, Dataset], header: dict[str, Any], stars: Measurements
) -> tuple[record.Posterior, ...]:
    outsiders, number = None, header["format_version"]
    if "outsiders" in groups:
        outsiders = Outsiders(**_arrays(groups["outsiders"]))
        stars = take(stars, np.delete(np.arange(stars.n_stars), outsiders.index))
    if number <= 3:
        groups, header = migrations.upgrade_format_3(groups, header)
    arrays = _arrays(groups["model" if number > 2 else "star_model"])
    if number == 1:
        arrays = migrations.upgrade_format_1(arrays)
    if number <= 2:
        named = _arrays(groups["fixed"]) | _arrays(groups["posterior"])
        arrays = migrations.upgrade_format_2(arrays, stars, named)
    columns = [groups["diagnostics"][n].values.tolist() for n in ("parameter", *Diagnostic._fields)]
    shared: dict[str, Any] = {
        "sample_stats": _arrays(groups["sample_stats"]),
        "diagnostics": {name: Diagnostic(*row) for name, *row in zip(*columns, strict=True)},
        "stars": _star_posterior(arrays, stars),
        "outsiders": outsiders,
    }
    return tuple(
        record.Posterior(group=place, **shared, **_own_fields(groups, header, n))
        for n, place in enumerate(arrays["order"].tolist())
    )


def _own_fields(groups: dict[str, Dataset], header: dict[str, Any], number: int) -> dict[str, Any]:
    """The fields of a `Posterior` that differ between a fit's groups."""
    inferred, fixed, derived = (
        groups[_of_group(name, number)] for name in ("posterior", "fixed", "derived")
    )
    diagram, variables = groups.get(_of_group("diagram", number)), {**inferred, **fixed}
    settings = json.loads(header[_of_group("settings", number)])
    kinds = {"kinematics": record.MotionFindings, "isochrones": DiagramFindings}
    nested = {
        name: _record(kind, settings[name]) for name, kind in kinds.items() if name in settings
    }
    return {
        "parameters": _arrays(inferred),
        "fixed": _arrays(fixed),
        "units": {str(name): each.attrs.get("units", "") for name, each in variables.items()},
        **{name: _arrays(derived).get(name) for name in ("distance", "depth")},
        "model": _record(record.ModelSettings, settings),
        "run": _record(record.RunSettings, settings),
        "findings": _record(record.Findings, settings, **nested),
        "diagram": None if diagram is None else DiagramResult(**_arrays(diagram)),
    }


def _star_posterior(arrays: Arrays, fitted: Measurements) -> StarPosterior:
    saved = [under(f"group{number}", arrays) for number in range(len(arrays["order"]))]
    field, errors = under("field", arrays), []
    for found in filter(None, (under(name, arrays) for name in _ERRORS)):
        modes = Modes(np.array(found["vectors"], np.float32), np.array(found["cell"], np.int64))
        errors.append(CorrelatedErrors(modes, found["residual_variance"], np.empty(0)))
    stars = ObservedStars.of(fitted, with_motions=len(errors) > 1)
    if stars.motions and not arrays.get("uses_radial_velocities", True):
        stars = replace(stars, motions=stars.motions.without_radial())
    groups = tuple(map(_population, saved))
    model = StarModel.of(stars, groups, _population(field) if field else None, tuple(errors))
    values = np.empty((len(arrays["amplitudes"]), model.layout.size))
    for number, group in enumerate(saved):
        for declared, places in model.layout.own(number):
            draws = group.get(f"draws.{declared.name}")
            values[:, places.ravel()] = (
                declared.neutral if draws is None else draws.reshape(len(values), -1)
            )
    return StarPosterior(
        model,
        values,
        np.array(arrays["amplitudes"], np.float32),
        int(str(arrays["seed"])),
        usable_cores(),
        given_distances=arrays.get("distances"),
        given_chances=under("chances", arrays) or ({} if "distances" in arrays else None),
    )


def _part(kind: str, arrays: Arrays, **others: Any) -> Any:
    if kind not in PARTS:
        raise InputError(f"This fit has a part of the kind {kind!r}; upgrade kalkayotl to read it.")
    saved = {
        name: each if np.ndim(each) else np.asarray(each).item() for name, each in arrays.items()
    }
    return _record(PARTS[kind], saved, **others)


def _population(arrays: Arrays) -> Any:
    name, profile = str(arrays["profile"]), None
    if "probe_values" in arrays:
        profile = SavedProfile(name, arrays["probe_shape"], arrays["probe_values"])
    elif name not in PROFILES:
        raise InputError(f"This fit uses the profile {name!r}; upgrade kalkayotl to read it.")
    terms = tuple(_part(kind, under(kind, arrays)) for kind in str(arrays["terms"]).split())
    return _part(str(arrays["kind"]), arrays, profile=profile or PROFILES[name], terms=terms)
