"""True velocities of synthetic stars: heliocentric, in km/s along the ICRS axes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from astropy.coordinates import SkyCoord

from .._typing import Floats
from ..exceptions import InputError
from ..velocities import resolve_velocity
from . import options

# The thin disc as seen from the Sun, in round numbers, along the Galactic U, V and W.
_DISC_VELOCITY = np.array([-11.0, -22.0, -7.0])
_DISC_DISPERSION = np.array([35.0, 25.0, 18.0])


@dataclass(frozen=True)
class TrueMotion:
    """The values of a velocity model, in km/s and pc."""

    center: Floats
    velocity: Floats
    dispersion: Floats | float
    gradient: Floats | None = None
    wide_fraction: float = 0.0
    wide_scale: float = 3.5
    rv_tail_fraction: float = 0.0
    binary_scale: float = 4.0

    def draw(
        self, positions: Floats, member: np.ndarray, rng: np.random.Generator
    ) -> tuple[Floats, np.ndarray]:
        """The stars' velocities, and which stars are in the wide component."""
        wide = member & (rng.random(len(member)) < self.wide_fraction)
        white = rng.standard_normal(positions.shape)
        widening = np.where(wide, self.wide_scale, 1.0)[:, None]
        cluster = self.velocity + widening * self.dispersion * white
        if self.gradient is not None:
            cluster += (positions - self.center) @ np.transpose(self.gradient)
        field = (_DISC_VELOCITY + _DISC_DISPERSION * white) @ _galactic_axes()
        return np.where(member[:, None], cluster, field), wide

    def draw_orbits(
        self, member: np.ndarray, rng: np.random.Generator
    ) -> tuple[Floats, np.ndarray]:
        """What an orbit adds to each radial velocity, and which stars are binaries."""
        binary = member & (rng.random(len(member)) < self.rv_tail_fraction)
        return binary * self.binary_scale * rng.standard_t(2, len(member)), binary


@dataclass(frozen=True)
class GroupMotions:
    """The motions of groups whose stars follow one another in a list."""

    motions: list[TrueMotion]
    #: The row at which each group but the first starts.
    starts: list[int]

    @classmethod
    def of(cls, motions: list[TrueMotion | None], sizes: list[int]) -> Self | None:
        if any(motions) and not all(motions):
            raise InputError("`velocity` needs a model for every group, or for none.")
        return (
            cls(list(filter(None, motions)), np.cumsum(sizes)[:-1].tolist())
            if any(motions)
            else None
        )

    def draw(
        self, positions: Floats, member: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        parts = zip(
            self.motions,
            np.split(positions, self.starts),
            np.split(member, self.starts),
            strict=True,
        )
        drawn = [each.draw(places, own, rng) for each, places, own in parts]
        return [np.concatenate(column) for column in zip(*drawn, strict=True)]

    def draw_orbits(self, member: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        parts = zip(self.motions, np.split(member, self.starts), strict=True)
        drawn = [each.draw_orbits(own, rng) for each, own in parts]
        return [np.concatenate(column) for column in zip(*drawn, strict=True)]


def resolve_kinematics(velocity: Any, center: Floats | None) -> TrueMotion | None:
    model = resolve_velocity(velocity)
    if model is None:
        return None
    owner = type(model).__name__
    values = options.given_values(owner, {name: model._plain(name) for name in model.parameters})
    required = [name for name in ("velocity", "dispersion", "gradient") if name in model.parameters]
    if missing := [name for name in required if name not in values]:
        gradient = ", gradient=0.1 * np.eye(3)" * ("gradient" in required)
        raise InputError(
            f"{model!r} has no value for {', '.join(missing)}. A simulation needs, for example, "
            f"`{owner}(velocity=[-6, 45, 5], dispersion=0.4{gradient})`, from kalkayotl.velocities."
        )
    if center is None and "gradient" in values:
        raise InputError(
            "A Galactic prior has no centre for `gradient` to act about. Use a cluster's family, "
            "or Isotropic or Anisotropic."
        )
    values |= {name: np.array(values[name]) for name in required}
    return TrueMotion(np.zeros(3) if center is None else center, **values)


def _galactic_axes() -> Floats:
    """Rows: the directions of U, V and W."""
    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame="galactic")
    return axes.icrs.cartesian.xyz.value.T
