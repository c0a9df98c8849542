"""The populations, the terms and all their draws as named arrays, for the saved fit.

Each part is saved as its kind and its fields, and each value under its declared name. The stars'
own data are not repeated: they follow from the measurements.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._libraries import usable_cores
from ...exceptions import InputError
from ...inference.errors.covariance import CorrelatedErrors, Modes
from ...inference.model.posing import PARTS
from ...inference.model.star_model import StarModel
from ...inference.parts.observed import ObservedStars
from ...inference.parts.part import Part
from ...inference.populations.base import Population
from ...inference.posterior.stars import StarPosterior
from ...members.measurements import Measurements
from ...priors.family import UserProfile, find_user_profile
from ...priors.profile import PROFILES
from .arrays import Arrays, prefixed, under

_ERRORS = ("parallax_errors", "motion_errors")


@dataclass(frozen=True)
class SavedProfile:
    """A user's profile, which is looked up only when it is needed: a file holds no code."""

    name: str
    probe_shape: NDArray[Any]
    probe_values: NDArray[Any]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(
            find_user_profile(self.name, tuple(self.probe_shape), self.probe_values), name
        )


def to_arrays(stars: StarPosterior) -> Arrays:
    model = stars.model
    arrays: dict[str, Any] = {"seed": str(stars.seed), "amplitudes": stars.amplitudes}
    for number, group in enumerate(model.groups):
        draws = {each.name: stars.values[:, at] for each, at in model.layout.own(number)}
        arrays |= prefixed(f"group{number}", _population_arrays(group) | prefixed("draws", draws))
    if model.field is not None:
        arrays |= prefixed("field", _population_arrays(model.field))
    for name, modes, observed in zip(
        _ERRORS, model.modes, (model.stars, model.stars.motions), strict=False
    ):
        assert observed is not None
        arrays |= prefixed(
            name, modes._asdict() | {"residual_variance": observed.residual_variance}
        )
    if model.stars.motions:
        arrays["uses_radial_velocities"] = model.stars.motions.has_radial.any()
    if stars.kept is not None:
        arrays |= {"distances": stars.kept[0], **prefixed("chances", stars.kept[1])}
    return {name: np.asarray(array) for name, array in arrays.items()}


def from_arrays(arrays: Arrays, fitted: Measurements) -> StarPosterior:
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
        given=(arrays["distances"], under("chances", arrays)) if "distances" in arrays else None,
    )


def _own_fields(part: Part) -> dict[str, Any]:
    values = ((each.name, getattr(part, each.name)) for each in fields(part))
    return {name: value for name, value in values if value is not None}


def _population_arrays(population: Population) -> dict[str, Any]:
    arrays, profile = _own_fields(population), population.profile
    arrays |= {"kind": population.kind, "profile": profile.name}
    arrays["terms"] = " ".join(term.kind for term in population.terms)
    for term in population.terms:
        arrays |= prefixed(term.kind, _own_fields(term))
    if isinstance(profile, UserProfile):
        shape = profile.typical_shape
        arrays |= {"probe_shape": np.array(shape, float), "probe_values": profile.probe(shape)}
    elif isinstance(profile, SavedProfile):
        arrays |= {"probe_shape": profile.probe_shape, "probe_values": profile.probe_values}
    return arrays


def _part(kind: str, arrays: Arrays, **others: Any) -> Any:
    if kind not in PARTS:
        raise InputError(f"This fit has a part of the kind {kind!r}; upgrade kalkayotl to read it.")
    saved = {
        each.name: np.asarray(arrays[each.name])
        for each in fields(PARTS[kind])
        if each.name in arrays
    }
    return PARTS[kind](**{k: v if v.ndim else v.item() for k, v in saved.items()} | others)


def _population(arrays: Arrays) -> Any:
    name, profile = str(arrays["profile"]), None
    if "probe_values" in arrays:
        profile = SavedProfile(name, arrays["probe_shape"], arrays["probe_values"])
    elif name not in PROFILES:
        raise InputError(f"This fit uses the profile {name!r}; upgrade kalkayotl to read it.")
    terms = tuple(_part(kind, under(kind, arrays)) for kind in str(arrays["terms"]).split())
    return _part(str(arrays["kind"]), arrays, profile=profile or PROFILES[name], terms=terms)
