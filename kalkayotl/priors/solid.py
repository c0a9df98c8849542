"""What the three-dimensional families share."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from .._typing import Floats
from ..exceptions import InputError
from .base import Prior, Seed


class Solid(Prior):
    """A density in space, whose profile is a function of the distance from the centre."""

    three_dimensional = True

    def __init__(
        self, location: Any = None, scale: Any = None, *, center: Any = None, **others: Any
    ) -> None:
        super().__init__(location, scale, **others)
        if center is not None and not (isinstance(center, SkyCoord) and center.isscalar):
            raise InputError(f"`center` takes one SkyCoord, or None to infer it, not {center!r}.")
        self._values["center"] = center

    def _show(self, value: Any) -> str:
        if isinstance(value, SkyCoord):
            return f"({value.icrs.ra.deg} deg, {value.icrs.dec.deg} deg)"
        return super()._show(value)

    def _fixed_axes(self) -> Floats | None:
        """The axes towards east, north and outward, with product 1; None if they are inferred."""
        return np.ones(3)

    def _components(self, values: dict[str, Any]) -> tuple[list[float], list[float]]:
        """The weights and the scales of the concentric bodies that make it up."""
        return [1.0], [values["scale"]]

    def sample_offsets(self, size: int, *, seed: Seed = None) -> u.Quantity:
        """Draw the offsets of ``size`` stars from the centre: east, north and outward.

        Parameters
        ----------
        size : int
            How many to draw.
        seed : int or `numpy.random.Generator`, optional
            The same seed gives the same draws.
        """
        rng, values, axes = np.random.default_rng(seed), self._fixed(), self._fixed_axes()
        self._require_fixed(["axis_ratios"] if axes is None else [])
        x, mass = self._profile.tabulate(self._shape(values), lower=0.0, power=2)
        radius = np.interp(rng.random(size) * mass[-1], mass, x)
        direction = rng.normal(size=(size, 3))
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        weights, scales = self._components(values)
        radius *= rng.choice(scales, size, p=weights) if len(scales) > 1 else scales[0]
        return radius[:, None] * direction * axes * u.pc

    def _sample(self, size: int, rng: np.random.Generator) -> Floats:
        offsets = self.sample_offsets(size, seed=rng).value
        return np.linalg.norm(offsets + np.array([0, 0, self._fixed()["location"]]), axis=1)

    def _pdf(self, distance: Floats) -> Floats:
        values, axes = self._fixed(), self._fixed_axes()
        if axes is None or np.ptp(axes) > 0:
            raise InputError("`pdf` is available for spherical families only; use `sample`.")
        weights, scales = self._components(values)
        location, shape = values["location"], self._shape(values)
        each = [self._profile.shell_density(distance, location, scale, *shape) for scale in scales]
        return np.tensordot(weights, each, axes=1)


class Triaxial(Solid):
    """A body whose three axes and orientation are inferred, unless `axis_ratios` fixes them."""

    def __init__(self, location: Any, scale: Any, axis_ratios: Any, **others: Any) -> None:
        super().__init__(location, scale, **others)
        if axis_ratios is not None:
            try:
                ratios = np.array(axis_ratios, dtype=float)
            except (TypeError, ValueError):
                ratios = np.empty(0)
            if ratios.shape != (3,) or not (np.isfinite(ratios) & (ratios > 0)).all():
                raise InputError(f"`axis_ratios` takes three positive numbers, not {axis_ratios}.")
            axis_ratios = tuple(ratios.tolist())
        self._values["axis_ratios"] = axis_ratios

    def _fixed_axes(self) -> Floats | None:
        ratios = self._values["axis_ratios"]
        return None if ratios is None else np.array(ratios) / np.cbrt(np.prod(ratios))
