"""A family and its values as distances along the line of sight, for summaries and plots."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._compiled import c_function
from .._typing import Floats
from ..priors.gaussian import NORMAL
from ..priors.profile import Profile
from .kernels.model import COMPONENTS, SHAPE, STRETCH
from .kernels.quadrature import integrator_address
from .kernels.workspace import LOGARITHMIC, PARALLAX, PROFILE, SOLID

_ONE_SIGMA = special.ndtr(np.array([-1.0, 1.0]))
#: An orthonormal basis of the traceless symmetric matrices, in the order of the STRETCH values.
STRETCH_BASIS = np.array(
    [
        np.diag([1, -1, 0]) / np.sqrt(2),
        np.diag([-1, -1, 2]) / np.sqrt(6),
        np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]) / np.sqrt(2),
        np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]]) / np.sqrt(2),
        np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]]) / np.sqrt(2),
    ]
)


def split_components(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Views of the locations, scales and weights, with the components along the last axis."""
    return (
        values[..., COMPONENTS::3],
        values[..., COMPONENTS + 1 :: 3],
        values[..., COMPONENTS + 2 :: 3],
    )


def principal_axes(values: Floats) -> tuple[Floats, Floats]:
    """A solid body's axes in pc, shortest first, and their directions as columns."""
    stretch = np.tensordot(values[..., STRETCH : STRETCH + 5], STRETCH_BASIS, axes=1)
    logs, directions = np.linalg.eigh(stretch)
    return values[..., COMPONENTS + 1, None] * np.exp(logs), directions


@dataclass(frozen=True)
class Shape:
    """What it takes, beside the values, to know a model's distribution of distances."""

    profile: Profile
    geometry: int
    has_field: bool

    def records(self) -> NDArray[Any]:
        """The cluster's profile, and the field's, as the kernels take them."""
        pairs = [(self.profile, self.geometry), (NORMAL, LOGARITHMIC)][: 1 + self.has_field]
        records = []
        for profile, geometry in pairs:
            own = [
                c_function(function).address for function in (profile.log_density, profile.extent)
            ]
            records.append((*own, integrator_address(), geometry, profile.is_normal))
        return np.array(records, PROFILE)

    def distance(self, values: Floats) -> Floats | None:
        if self.geometry == LOGARITHMIC:
            return None
        location, _, weights = split_components(values)
        mean = np.sum(weights * location, axis=-1)
        return 1000 / mean if self.geometry == PARALLAX else mean

    def depth(self, values: Floats) -> Floats | None:
        """Half the range that holds the central 68% of the stars, in pc."""
        if self.geometry == LOGARITHMIC:
            return None
        location, scale, weights = split_components(values)
        if location.shape[-1] > 1:
            low, high = (_mixture_quantile(p, location, scale, weights) for p in _ONE_SIGMA)
        else:
            half = self._radial_scale(values) * self._half_range(values[..., SHAPE])
            low, high = location[..., 0] - half, location[..., 0] + half
        if self.geometry == PARALLAX:
            low, high = 1000 / high, 1000 / np.maximum(low, 1e-3 * high)
        return (high - low) / 2

    def density(self, distance: Floats, values: Floats) -> Floats:
        """The density per pc of the cluster's stars, for one vector of values."""
        profile, shape = self.profile, self.profile.shape(values[SHAPE])
        positive = np.maximum(distance, 1e-30)
        total = np.zeros(len(distance))
        for location, scale, weight in zip(*split_components(values), strict=True):
            if self.geometry == SOLID:
                total += profile.shell_density(
                    positive, location, float(self._radial_scale(values)), *shape
                )
            elif self.geometry == LOGARITHMIC:
                # Far enough from zero that the cut at zero takes nothing away.
                far = 1e3 * scale
                total += (
                    profile.density(far + np.log(positive / location), far, scale, *shape)
                    / positive
                )
            elif self.geometry == PARALLAX:
                parallax = 1000 / positive
                total += (
                    weight
                    * profile.density(parallax, location, scale, *shape)
                    * parallax
                    / positive
                )
            else:
                total += weight * profile.density(positive, location, scale, *shape)
        return np.where(distance > 0, total, 0.0)

    def _radial_scale(self, values: Floats) -> Floats:
        if self.geometry != SOLID:
            return values[..., COMPONENTS + 1]
        axes, directions = principal_axes(values)
        return np.linalg.norm(axes * directions[..., 2, :], axis=-1)

    def _half_range(self, shapes: Floats) -> Floats:
        """In units of the scale; interpolated between a few values of the shape."""
        grid = np.unique(np.geomspace(shapes.min(), shapes.max(), 24 if np.ptp(shapes) else 1))
        halves = []
        for value in grid:
            shape = self.profile.shape(value)
            x, mass = self.profile.tabulate(shape, 0.0, 2 * (self.geometry == SOLID), 1024)
            if self.geometry == SOLID:
                # A slab |z| < x holds the inner spheres whole, and x/r of each outer one.
                first_moment = self.profile.tabulate(shape, 0.0, 1, 1024)[1]
                mass = np.maximum.accumulate(mass + x * (first_moment[-1] - first_moment))
            halves.append(np.interp(np.diff(_ONE_SIGMA)[0] * mass[-1], mass, x))
        return np.exp(np.interp(np.log(shapes), np.log(grid), np.log(halves)))


def _mixture_quantile(
    probability: float, location: Floats, scale: Floats, weights: Floats
) -> Floats:
    low, high = (location - 2 * scale).min(axis=-1), (location + 2 * scale).max(axis=-1)
    for _ in range(24):
        middle = (low + high) / 2
        below = (
            np.sum(weights * special.ndtr((middle[..., None] - location) / scale), -1) < probability
        )
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2
