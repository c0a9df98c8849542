"""A cluster that has only a depth: one law of distances, or a mixture, on every line of sight."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._compiled import Record, inline, routine
from ..._typing import Floats
from ...hyperpriors import Dirichlet
from ...priors import GGD, GaussianMixture
from ...priors.base import MAX_SHAPES
from ...priors.parameters import LOCATION, SCALE
from ...structure.footprint import Footprint
from ..integral.quadrature import profile_mass
from ..integral.records import DISTANCE, LOGARITHMIC, NOTHING, PARALLAX, doubles
from ..kernels.records import (
    FORWARD,
    PREPARE,
    common_of,
    gradient_of,
    population_of,
    records_at,
    total,
    values_of,
)
from ..parts.first_look import FirstLook, default_scale
from ..parts.part import PER_COMPONENT, Declared, Entry, Named, ObservedStars, record_type
from .base import (
    ABUNDANCE,
    FARTHEST,
    LEAST_SCALE,
    ONE_SIGMA,
    SHAPE,
    ClusterPopulation,
    normal_mixture_range,
)

_OF_COMPONENT = (
    Declared.of(LOCATION, shape=PER_COMPONENT),
    Declared.of(SCALE, shape=PER_COMPONENT),
    Declared("weights", shape=PER_COMPONENT, neutral=1.0, variables="component_weights"),
)
_VALUES, _COMPONENT = record_type(SHAPE, ABUNDANCE), record_type(*_OF_COMPONENT)
_VALUES_SIZE = _VALUES.itemsize
#: For each component: the log of its weight over its mass, and the derivatives of the log mass.
_STATE = doubles((), "log_factor d_centre d_width", ("d_shape", np.float64, MAX_SHAPES))
_GEOMETRIES = {"distance": DISTANCE, "parallax": PARALLAX, "log_distance": LOGARITHMIC}


@inline
def _components(part: Record, address: int, count: int) -> Any:
    return records_at(address + 8 * part.values + _VALUES_SIZE, count, _COMPONENT)


@routine
def place_on_lines(work: Record, centre: float, width: float, log_factor: float) -> None:
    lines = common_of(work).lines
    for i in range(work.count):
        lines.centre[i], lines.width[i], lines.impact[i] = centre, width, 0.0
    for i in range(work.count):
        work.log_factor[i] = log_factor


def _line(stage: int, part: Record, work: Record) -> None:
    profile, count = population_of(work).profile, population_of(work).n_components
    shape, components = values_of(part, work, _VALUES).shape, _components(part, work.values, count)
    states = records_at(work.memory + 8 * part.state, count, _STATE)
    is_logarithmic = profile.geometry == LOGARITHMIC
    if stage == PREPARE:
        for j in range(count):
            centre, width, state = components[j].location, components[j].scale, states[j]
            lower = NOTHING if is_logarithmic else -centre / width
            integral = common_of(work).integral
            mass, d_lower = profile_mass(integral, profile, shape, lower, state.d_shape)
            state.log_factor = math.log(components[j].weights) - mass
            state.d_centre, state.d_width = -d_lower / width, d_lower * centre / width**2
            work.is_impossible |= width < LEAST_SCALE or centre > FARTHEST
        return
    given, state = components[work.component], states[work.component]
    if stage == FORWARD:
        for k in range(MAX_SHAPES):
            common_of(work).lines.shape[k] = shape[k]
        centre = math.log(given.location) if is_logarithmic else given.location
        place_on_lines(work, centre, given.scale, state.log_factor)
        return
    gradient = _components(part, work.d_values, count)[work.component]
    share, d_centre = total(work.count, work.share), total(work.count, work.d_centre)
    gradient.location += (
        d_centre / (given.location if is_logarithmic else 1) - share * state.d_centre
    )
    gradient.scale += total(work.count, work.d_width) - share * state.d_width
    gradient.weights += share / given.weights
    for k in range(profile.n_shapes):
        gradient_of(part, work, _VALUES).shape[k] += work.d_shape[k] - share * state.d_shape[k]


@dataclass(frozen=True, kw_only=True, eq=False)
class LineCluster(ClusterPopulation):
    kind, declared, kernel = "line_of_sight", (*_OF_COMPONENT, SHAPE, ABUNDANCE), _line
    state_type, growing = _STATE, ("location", "scale")
    descriptions = {
        "location": "Distance of the centre; for a fit in parallax space, its parallax",
        "scale": "Size parameter of the family",
        "weights": "Share of the stars in each component of the mixture",
    }
    dimensions = dict.fromkeys(descriptions, ("component",))

    #: What the profile describes: "distance", "parallax" or, for the Galaxy, "log_distance".
    space: str
    components: int = 1

    @classmethod
    def pose(
        cls, look: FirstLook, footprint: Footprint | None, **common: Any
    ) -> tuple[Self, dict[str, Any]]:
        prior, in_parallax = look.specification.prior, look.specification.in_parallax
        if isinstance(prior, GGD):
            location, scale, power = ((Entry(value),) for value in prior._standard_form())
            entries: dict[str, Any] = {"location": location, "scale": scale, "shape": power}
            return cls(profile=prior._profile, space="log_distance", **common), entries
        has_field, count = look.specification.field is not None, len(look.locations)
        scales = look.entries(SCALE, default_scale(look.typical_distance, in_parallax, has_field))
        entries = {"location": look.locations[0], "scale": scales[0], "shape": look.shape_entries}
        if isinstance(prior, GaussianMixture):
            weights = (1.0,) if count == 1 else prior.parameters["weights"] or Dirichlet(5.0)
            if isinstance(weights, Dirichlet):
                weights = [Dirichlet(c) for c in np.broadcast_to(weights.concentration, count)]
            entries |= {
                "location": look.locations,
                "scale": scales,
                "weights": tuple(map(Entry, weights)),
            }
        space = "parallax" if in_parallax else "distance"
        return cls(profile=prior._profile, space=space, components=count, **common), entries

    def first_guess(self, look: FirstLook, parallaxes: Floats, depths: Floats) -> dict[str, Any]:
        location = parallaxes if self.space == "parallax" else 1000 / parallaxes
        weights = np.full(self.components, 1 / self.components)
        return {"location": location, "scale": depths / parallaxes * location, "weights": weights}

    @property
    def geometry(self) -> int:
        return _GEOMETRIES[self.space]

    @property
    def n_components(self) -> int:
        return self.components

    def distance(self, values: Named) -> Floats | None:
        if self.geometry == LOGARITHMIC:
            return None
        mean = np.sum(values["weights"] * values["location"], axis=-1)
        return 1000 / mean if self.geometry == PARALLAX else mean

    def depth(self, values: Named) -> Floats | None:
        if self.geometry == LOGARITHMIC:
            return None
        location, scale = values["location"], values["scale"]
        if self.components > 1:
            low, high = normal_mixture_range(location, scale, values["weights"])
        else:
            half = scale[..., 0] * self._half_ranges(values)
            low, high = location[..., 0] - half, location[..., 0] + half
        if self.geometry == PARALLAX:
            low, high = 1000 / high, 1000 / np.maximum(low, 1e-3 * high)
        return (high - low) / 2

    def density(self, distance: Floats, values: Named) -> Floats:
        shape, found = tuple(self.shape_parameters(values)), np.zeros(len(distance))
        for location, scale, weight in zip(*(values[d.name] for d in _OF_COMPONENT), strict=True):
            position, rate = distance, np.ones(len(distance))
            if self.geometry == LOGARITHMIC:
                # Far enough from zero that the cut at zero takes nothing away.
                position, location = 1e3 * scale + np.log(distance / location), 1e3 * scale
                rate = 1 / distance
            elif self.geometry == PARALLAX:
                position, rate = 1000 / distance, 1000 / distance**2
            found += weight * rate * self.profile.density(position, location, scale, *shape)
        return found

    def in_parallax(self, values: Named, stars: ObservedStars) -> tuple[Floats, Floats, Floats]:
        location, scale, weights = (values[each.name][:, None] for each in _OF_COMPONENT)
        if self.geometry == PARALLAX:
            return location, scale, weights
        if self.components == 1 and (depth := self.depth(values)) is not None:
            scale = np.minimum(scale, depth)
        return 1000 / location, 1000 * scale / location**2, weights

    def _half_range(self, shape: tuple[float, ...], cells: int = 1024) -> float:
        x, mass = self.profile.tabulate(shape, cells=2 * cells)
        return float(np.diff(np.interp(ONE_SIGMA * mass[-1], mass, x))[0] / 2)
