"""The cluster's motion in any axes, and which parts of it the data measure."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import ICRS, CartesianRepresentation, Galactic

from .._typing import Floats
from ..exceptions import InputError
from ..gaia.sky import tangent_frame, unit_vectors
from ..inference.parts.observed import ObservedMotions
from ..inference.posterior.record import Posterior, is_resolved
from ..inference.posterior.star_motions import Flow
from ..inference.terms.motion import Motion
from ..inference.terms.motion_estimate import USEFUL_SPEED
from ..inference.terms.motion_kernel import A
from .expansion_age import ExpansionAge, age_in_space, age_on_sky

SPEED, RATE, PROPER_MOTION = "km / s", "km / (pc s)", "mas / yr"
FRAMES = ("icrs", "galactic", "sky")

#: An axis that leans less than this towards something unmeasured does not depend on it.
_LEANING = 0.01
#: A mean and three slopes, or a dispersion, need at least this many radial velocities.
_SEVERAL_RADIAL = 5
#: An expansion needs this many radial velocities to agree, since one or two may be binaries'.
FEWEST_AGREEING = 3
#: An element of the gradient whose posterior keeps this share of its prior's width owes more to
#: the prior than to the data.
_PRIOR_SHARE = 0.7
#: Proper motions see the dispersion along every axis in a group this wide, in radians.
_WIDE = 0.3
#: The age comes from the sky if the rate in three dimensions is this many times less certain.
_LESS_CERTAIN = 3.0

_CURL = np.zeros((3, 3, 3))
_CURL[[0, 1, 2], [2, 0, 1], [1, 2, 0]], _CURL[[0, 1, 2], [1, 2, 0], [2, 0, 1]] = 0.5, -0.5


class Estimate(NamedTuple):
    #: The draws lie along the first axis, and `measured` has the shape of one of them.
    draws: Floats
    unit: str
    measured: Any = True


def has_motion(posterior: Posterior) -> bool:
    return "velocity" in posterior.units and posterior.population.term(Motion) is not None


def center_position(posterior: Posterior) -> tuple[float, float]:
    """The medians of RA and Dec, in degrees."""
    values = posterior.fixed | posterior.parameters
    return float(np.median(values["center_ra"])), float(np.median(values["center_dec"]))


class Kinematics:
    """What the user fixed counts as measured."""

    def __init__(self, posterior: Posterior) -> None:
        if not has_motion(posterior):
            raise InputError(
                "This fit has no velocities. Fit with `velocity='isotropic'`, or with "
                "`velocity='linear'` for expansion and rotation."
            )
        self._posterior, self._facts = posterior, posterior.settings["kinematics"]
        self.flow = Flow.of(posterior.stars.model, posterior.stars.values, posterior.group)
        self._term, self._stars = posterior.population.term(Motion), posterior.stars.model.stars
        self._could_belong = np.isfinite(posterior.population.log_factor)
        #: Whether the distance is only a limit, so that no motion on the sky is known in km/s.
        self.is_unbounded = posterior.is_unbounded
        self.has_gradient = "gradient" in posterior.units
        self.is_anisotropic = "dispersion_correlation" in posterior.units
        self.n_radial: float = self._facts["n_radial_velocities"]
        self._gradient_is_free = "gradient" in posterior.parameters
        self.lacks_depth = self._gradient_is_free and not self._facts["line_of_sight_is_resolved"]
        self._at_center = tangent_frame(unit_vectors(*center_position(posterior)))
        # An unresolved column of the gradient is zero in the model's frame, which is near this.
        self._sky = self._term.sky_frame if self.lacks_depth else self._at_center

    def axes(self, frame: str) -> Floats:
        """Rows: the frame's axes in ICRS."""
        name = frame.lower() if isinstance(frame, str) else None
        if name not in FRAMES:
            raise InputError(f"Unknown frame {frame!r}. Use one of {', '.join(FRAMES)}.")
        if name == "galactic":
            turned = ICRS(CartesianRepresentation(np.eye(3))).transform_to(Galactic())
            return turned.cartesian.xyz.value
        return self._sky if name == "sky" else np.eye(3)

    @cached_property
    def radial_source(self) -> str | None:
        """What tells the motion along the line of sight, if anything does."""
        if self._term.has_given_radial:
            return "your prior"
        low, high = np.quantile(self.flow.velocity @ self._sky[2], [0.025, 0.975])
        if high - low > 4 * USEFUL_SPEED and not self._prior_gives_radial:
            return None
        if self.n_radial >= 0.5:
            return "radial velocities"
        if self._prior_gives_radial:
            return "your prior"
        # With a free gradient, receding and contracting look the same.
        return None if self._gradient_is_free else "perspective"

    @property
    def radial_velocities_are_left_out(self) -> bool:
        motions = self._stars.motions
        return bool(motions and motions.radial_velocity.any() and not motions.has_radial.any())

    @cached_property
    def radial_is_secure(self) -> bool:
        """Whether the motion along the line of sight is sure enough to tell from an expansion."""
        return self._prior_gives_radial or self._n_agreeing >= FEWEST_AGREEING

    @property
    def _prior_gives_radial(self) -> bool:
        if self._term.has_given_radial:
            return bool(np.std(self._posterior.values["center_radial_velocity"]) < USEFUL_SPEED)
        widths = self._facts.get("velocity_prior_widths", np.inf)
        return bool(np.linalg.norm(widths * self._sky[2]) < USEFUL_SPEED)

    @cached_property
    def _motions(self) -> ObservedMotions:
        """Without the radial velocities of the stars that cannot belong to the group."""
        motions = self._stars.motions
        assert motions is not None
        return replace(motions, has_radial=motions.has_radial & self._could_belong)

    @cached_property
    def _n_agreeing(self) -> int:
        """How many members have a useful radial velocity within three deviations of the flow's."""
        motions, outward, parallax = (
            self._motions,
            self._stars.direction,
            self._term.expected_parallax,
        )
        centre, velocity, gradient, spread = (np.median(draws, axis=0) for draws in self.flow)
        offset = outward * 1000 / parallax - centre[:, None]
        expected = np.sum(outward * (velocity[:, None] + gradient @ offset), axis=0)
        depth2 = self._term.expected_variance * (1000 / parallax**2) ** 2
        variance = motions.radial_variance + np.sum((spread @ outward) ** 2, axis=0)
        variance += depth2 * np.sum(outward * (gradient @ outward), axis=0) ** 2
        agrees = (motions.radial_velocity - expected) ** 2 < 9 * variance
        is_useful = motions.has_radial * (motions.radial_variance < USEFUL_SPEED**2)
        return min(int(np.count_nonzero(agrees * is_useful)), round(self.n_radial))

    def center_motion(self) -> dict[str, Estimate]:
        """Under the names that a ``SkyCoord`` takes."""
        east, north, outward = self._at_center @ self.flow.velocity.T
        rate = 1000 / (A * np.linalg.norm(self.flow.centre, axis=1))
        if self._term.has_given_radial:
            outward = self._posterior.values["center_radial_velocity"]
        return {
            "pm_ra_cosdec": Estimate(east * rate, PROPER_MOTION),
            "pm_dec": Estimate(north * rate, PROPER_MOTION),
            "radial_velocity": Estimate(outward, SPEED, self.radial_source is not None),
        }

    def estimates(self, frame: str = "icrs") -> dict[str, Estimate]:
        axes = self.axes(frame)
        known = self._is_across(axes) | (self.radial_source is not None)
        if self.is_unbounded:
            known &= np.abs(axes @ self._sky[2]) > 1 - 1e-9
        found = {
            "velocity": Estimate(self.flow.velocity @ axes.T, SPEED, known),
            "dispersion": self._dispersion(axes)[0],
        }
        if self.has_gradient:
            found |= {
                "gradient": self._of_gradient(np.einsum("ia,jb->ijab", axes, axes)),
                **self._expansions,
                "rotation": self._of_gradient(axes.T @ _CURL @ axes),
                "expansion_age": self._age_estimate(),
            }
        return found

    @property
    def dispersion_is_cut_off(self) -> bool:
        """Whether a cut in proper motion is so narrow that the members fill it evenly."""
        return bool(self._facts.get("dispersion_is_cut_off"))

    def dispersion_limit(self, frame: str = "icrs") -> Floats:
        """The 95% upper limit where the dispersion is lost in the errors, and elsewhere NaN."""
        return self._dispersion(self.axes(frame))[1]

    @property
    def age_rate(self) -> str | None:
        """Whether an age would come from the expansion in space or on the sky, by their names."""
        if not self.has_gradient:
            return None
        level = self.axes("galactic")[:2]
        on_sky, in_space = self._expansions["sky_expansion"], self._of_gradient(level.T @ level / 2)
        # By their errors and not their values, since picking the clearer rate would bias the age.
        is_rough = in_space.draws.std() > _LESS_CERTAIN * on_sky.draws.std() and not self.is_wide
        if in_space.measured and not (on_sky.measured and is_rough):
            return "expansion"
        return "sky_expansion" if on_sky.measured else None

    @cached_property
    def is_wide(self) -> bool:
        """Whether the group covers so much of the sky that no one plane is that of the sky."""
        distance = np.median(np.linalg.norm(self.flow.centre, axis=1))
        return bool(self._facts["radius"] > _WIDE * distance)

    def measured_parameters(self) -> dict[str, Any]:
        """Which numbers are measured, for those of the model's parameters that may not be."""
        found = {name: each.measured for name, each in self.estimates().items()}
        if self.is_anisotropic:
            first, second = (found["dispersion"][index] for index in np.triu_indices(3, 1))
            found["dispersion_correlation"] = first & second
        return {name: known for name, known in found.items() if name in self._posterior.units}

    def _is_across(self, axes: Floats) -> np.ndarray:
        return np.abs(axes @ self._sky[2]) < 1e-9

    def _dispersion(self, axes: Floats) -> tuple[Estimate, Floats]:
        draws = np.linalg.norm(axes @ self.flow.spread, axis=-1)
        is_seen = (self._is_across(axes) | self._sees_radial_dispersion) & (not self.is_unbounded)
        is_seen &= not self.dispersion_is_cut_off
        is_clear = np.array([is_resolved(column) for column in draws.T])
        is_clear &= np.median(draws, axis=0) >= self._facts["typical_error"]
        is_clear &= not self._facts["dispersion_is_upper_limit"]
        if "dispersion" in self._posterior.fixed:
            is_seen = is_clear = np.ones(3, bool)
        limit = np.where(is_seen & ~is_clear, np.quantile(draws, 0.95, axis=0), np.nan)
        which: Any = slice(None) if self.is_anisotropic else 0
        return Estimate(draws[:, which], SPEED, (is_seen & is_clear)[which]), limit[which]

    @cached_property
    def _sees_radial_dispersion(self) -> bool:
        if not self.is_anisotropic or self.is_wide:
            return True
        motions = self._motions
        dispersion = np.median(np.linalg.norm(self._sky[2] @ self.flow.spread, axis=-1))
        n_precise = np.sum(motions.has_radial * (motions.radial_variance < dispersion**2))
        return bool(min(n_precise, self.n_radial) >= _SEVERAL_RADIAL)

    @cached_property
    def _unmeasured(self) -> np.ndarray:
        """The elements of the gradient, in the sky's axes, that rest on its prior."""
        if not self._gradient_is_free:
            return np.zeros((3, 3), bool)
        width = np.max(self._facts.get("gradient_prior_widths", np.inf))
        unknown = np.std(self._sky @ self.flow.gradient @ self._sky.T, 0) > _PRIOR_SHARE * width
        unknown[:, 2] |= self.lacks_depth
        unknown[2] |= self._n_agreeing < _SEVERAL_RADIAL
        unknown[np.diag_indices(3)] |= not self.radial_is_secure
        return unknown

    def _of_gradient(self, weights: Floats) -> Estimate:
        """Sums of the gradient's ICRS elements, with weights of the shape (..., 3, 3)."""
        local = self._sky @ weights @ self._sky.T
        leaning = np.linalg.norm(local * self._unmeasured, axis=(-2, -1))
        measured = leaning < _LEANING * np.linalg.norm(local, axis=(-2, -1))
        return Estimate(np.einsum("dab,...ab->d...", self.flow.gradient, weights), RATE, measured)

    @cached_property
    def _expansions(self) -> dict[str, Estimate]:
        return {
            "sky_expansion": self._of_gradient(self._sky[:2].T @ self._sky[:2] / 2),
            "expansion": self._of_gradient(np.eye(3) / 3),
        }

    @cached_property
    def age(self) -> ExpansionAge | None:
        """None if no rate is measured."""
        galactic = self.axes("galactic")
        if self.age_rate == "sky_expansion":
            return age_on_sky(self.flow.gradient, self._sky[:2], galactic[2])
        vertical = self._of_gradient(np.outer(galactic[2], galactic[2]))
        return (
            age_in_space(self.flow.gradient, galactic, vertical.measured) if self.age_rate else None
        )

    def _age_estimate(self) -> Estimate:
        if self.age is None or self.age.draws is None:
            return Estimate(np.zeros(len(self.flow.gradient)), "Myr", False)
        return Estimate(self.age.draws, "Myr")
