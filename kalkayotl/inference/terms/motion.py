"""A group's proper motions and radial velocities; `motion_kernel` has the density."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._typing import Floats
from ..parts.observed import ObservedStars
from ..parts.part import Named, Reported, axes_matrix, per_star
from .base import Term
from .motion_kernel import COLUMNS, DECLARED, IS_WIDE, SETTINGS, STATE, motion_kernel

#: The variance that stands for a missing proper motion.
UNKNOWN = 1e10
#: In mas/yr: how far away the limit of an open side lies.
_OPEN = 1e9
_UNITS = {each.name: each.unit for each in DECLARED}


@dataclass(frozen=True, kw_only=True, eq=False)
class Motion(Term):
    """The last term. `MotionEstimate` poses it, once the positions have placed the group."""

    kind, declared, kernel = "motion", DECLARED, motion_kernel
    columns_type, settings_type, state_type = COLUMNS, SETTINGS, STATE
    trait, needs_data = IS_WIDE, True
    descriptions = {
        "velocity": "Heliocentric Cartesian velocity of the centre",
        "dispersion": "Velocity dispersion along one axis",
        "dispersion_correlation": "Correlations of the velocities' components: xy, xz and yz",
        "gradient": "Change of each velocity component (first index) along each axis (second)",
        "wide_fraction": "Share of the members with a wider velocity dispersion",
        "wide_scale": "Factor on the dispersion of those members",
        "rv_tail_fraction": "Share of the radial velocities in heavy tails",
        "binary_scale": "Width of those tails",
    }
    outliers = {
        "wide_fraction": "with dispersion × {wide_scale:.1f}",
        "rv_tail_fraction": "of radial velocities in heavy tails",
    }
    is_listed, growing = False, ("velocity", "dispersion")
    dimensions = {
        "velocity": ("axis",),
        "dispersion": ("axis",),
        "dispersion_correlation": ("axis_pair",),
        "gradient": ("axis", "along"),
    }

    #: Rows: east, north and outward at the group, in ICRS.
    sky_frame: Floats
    #: A member's true parallax is expected here, with this variance.
    expected_parallax: Floats = per_star()
    expected_variance: Floats = per_star()
    #: The weight of the star's own parallax against that expectation.
    own_weight: Floats = per_star()
    #: The centre's parallax for which the expectations hold, or 0 if they do not follow it.
    center_parallax: float
    has_wide: bool
    has_gradient: bool
    is_anisotropic: bool
    #: Whether `center_radial_velocity` is used.
    has_given_radial: bool = False
    #: If the list was cut: the lower limits of the proper motion east and north, then the upper.
    limits: Floats | None = None
    #: With a cut: each star's expected proper motion, and the variance that the depth adds to it.
    expected_motion: Floats | None = per_star(default=None)
    depth_scatter: Floats | None = per_star(default=None)
    #: With a cut off the centre: the group's proper motion less the mean of those that pass.
    cut_offset: Floats | None = None

    def columns(self, stars: ObservedStars) -> dict[str, Floats]:
        motions = stars.motions
        assert motions is not None
        observed = {name: value for name, value in vars(motions).items() if name in COLUMNS.fields}  # type: ignore[operator]
        if self.limits is not None:
            assert self.expected_motion is not None
            assert self.depth_scatter is not None
            limits, open_ends = self.limits[..., None], np.array([-_OPEN, _OPEN])[:, None, None]
            reach = np.clip(limits - np.clip(self.expected_motion, *limits), -_OPEN, _OPEN)
            observed["to_low"], observed["to_high"] = np.where(motions.has_motion, reach, open_ends)
            observed["depth_scatter"] = self.depth_scatter
        if self.cut_offset is not None:
            observed["motion"] = motions.motion + self.cut_offset[:, None]
        return observed | {
            **dict(zip(("east", "north", "outward"), motions.axes, strict=True)),
            "residual_variance": np.where(motions.has_motion, motions.residual_variance, UNKNOWN),
            "log_factor": np.where(motions.has_motion, 0.0, math.log(2 * math.pi * UNKNOWN)),
            "anchor": self.expected_parallax,
            "depth2": self.expected_variance,
            "own_weight": self.own_weight,
        }

    def settings(self) -> dict[str, Any]:
        flags = {"has_wide": self.has_wide, "is_anisotropic": self.is_anisotropic}
        flags |= {"has_given_radial": self.has_given_radial, "is_cut": self.limits is not None}
        return {"anchor_parallax": self.center_parallax, "frame": self.sky_frame, **flags}

    def icrs_velocity(self, values: Named) -> Any:
        """The centre's, for NumPy or PyTensor values."""
        velocity = values["velocity"]
        if not self.has_given_radial:
            return velocity
        towards = (values["center_offset"] * math.radians(1)) @ self.sky_frame[:2]
        towards = towards + self.sky_frame[2]
        radial = values["center_radial_velocity"] * (towards**2).sum(axis=-1) ** 0.5
        missing = radial - (velocity * towards).sum(axis=-1)
        return velocity + missing[..., None] * self.sky_frame[2]

    def icrs_gradient(self, local: Any) -> Any:
        """For NumPy or PyTensor values."""
        rotation = np.multiply.outer(self.sky_frame, self.sky_frame).transpose(0, 2, 1, 3)
        return (local[..., None, None] * rotation).sum(axis=(-4, -3))

    def derived(self, values: Named, is_free: Callable[[str], bool]) -> dict[str, Reported]:
        found = {}
        if self.has_given_radial:
            found["velocity"] = Reported(self.icrs_velocity(values), _UNITS["velocity"], True)
        if self.has_gradient:
            tensor = self.icrs_gradient(values["gradient"])
            found["gradient"] = Reported(tensor, _UNITS["gradient"], is_free("gradient"))
        if self.is_anisotropic:
            # The dispersions along the ICRS axes, and their correlations: xy, xz and yz.
            shape, free = (
                axes_matrix(values["dispersion_log_shape"], 2.0),
                is_free("dispersion_log_shape"),
            )
            widths = np.sqrt(np.diagonal(shape, axis1=-2, axis2=-1))
            first, second = np.triu_indices(3, 1)
            correlation = shape[..., first, second] / (widths[..., first] * widths[..., second])
            dispersions = values["dispersion"][..., None] * widths
            found["dispersion"] = Reported(dispersions, _UNITS["dispersion"], free)
            found["dispersion_correlation"] = Reported(correlation, "", free)
        return found
