"""The cluster's motion in any axes, and which parts of it the data measure."""

from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import ICRS, CartesianRepresentation, Galactic

from .._messages import Message, Option
from .._typing import Floats
from ..exceptions import InputError
from ..gaia.sky import tangent_frame, unit_vectors
from ..inference.posterior.record import Posterior, is_resolved
from ..inference.posterior.star_motions import Flow
from ..inference.terms.motion import A, Motion
from ..inference.terms.motion_estimate import USEFUL_SPEED
from .estimates import RATE, SPEED, Estimate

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
#: A speed of 1 km/s, in pc/Myr.
_PC_PER_MYR = 1.022712
#: In Myr: a tenth of the period of vertical oscillation near the Sun. By this age the disc has
#: slowed the expansion along Z by 13%, and from 20 Myr on it reverses it.
_COASTING_VERTICALLY = 8.4
#: An age needs a rate whose 99% interval is positive.
_DOUBT = 0.005

_CURL = np.zeros((3, 3, 3))
_CURL[[0, 1, 2], [2, 0, 1], [1, 2, 0]], _CURL[[0, 1, 2], [1, 2, 0], [2, 0, 1]] = 0.5, -0.5


class ExpansionAge(NamedTuple):
    #: In Myr; None if the rate is not clearly above zero.
    draws: Floats | None
    #: The directions that it rests on, in words.
    directions: str
    #: Whether their disagreement is most of its error.
    is_widened: bool


def center_position(posterior: Posterior) -> tuple[float, float]:
    """The medians of the centre's RA and Dec, in degrees."""
    named = posterior.named
    return float(np.median(named["center_ra"])), float(np.median(named["center_dec"]))


class Kinematics:
    """A group's velocity field. What the user fixed counts as measured."""

    def __init__(self, posterior: Posterior) -> None:
        facts, stars = posterior.findings.kinematics, posterior.stars.model.stars
        if facts is None or stars.motions is None:
            raise InputError(
                Message(
                    "This fit has no velocities. Fit with {}, or {} for expansion and rotation.",
                    *(Option("velocity", v, f"`velocity={v!r}`") for v in ("isotropic", "linear")),
                )
            )
        self._posterior, self.term, self.facts = posterior, posterior.population.term(Motion), facts
        self.flow = Flow.of(posterior.stars.model, posterior.stars.values, posterior.group)
        self._motions, self.n_radial = stars.motions, facts.n_radial_velocities
        #: The stars that have a radial velocity, and could belong to the group.
        self._has_radial = stars.motions.has_radial & np.isfinite(posterior.population.log_factor)
        self._has_useful_error = stars.motions.radial_variance < USEFUL_SPEED**2
        #: The members with a radial velocity, in a fit that has used some.
        self.count_radial = max(1, round(posterior.membership[stars.motions.has_radial].sum()))
        self.radial_velocities_are_left_out = bool(
            stars.motions.radial_velocity.any() and not stars.motions.has_radial.any()
        )
        self.has_gradient = "gradient" in posterior.units
        #: Whether the fit allowed for an expansion on the sky, in place of a gradient.
        self.may_expand = "sky_expansion" in posterior.model.hyperpriors
        self.is_anisotropic = "dispersion_correlation" in posterior.units
        self._gradient_is_free = "gradient" in posterior.parameters
        self.lacks_depth = self._gradient_is_free and not facts.line_of_sight_is_resolved
        #: Whether the group covers so much of the sky that no one plane is that of the sky.
        self.is_wide = facts.radius > _WIDE * np.median(np.linalg.norm(self.flow.centre, axis=1))
        self._at_center = tangent_frame(unit_vectors(*center_position(posterior)))
        # An unresolved column of the gradient is zero in the model's frame, which is near this.
        self._sky = self.term.sky_frame if self.lacks_depth else self._at_center

    def axes(self, frame: str) -> Floats:
        """Rows: the frame's axes in ICRS."""
        name = frame.lower() if isinstance(frame, str) else None
        if name not in FRAMES:
            raise InputError(f"Unknown frame {frame!r}. Use one of {', '.join(FRAMES)}.")
        if name == "galactic":
            return galactic_axes()
        return self._sky if name == "sky" else np.eye(3)

    @cached_property
    def radial_source(self) -> str | None:
        """What tells the motion along the line of sight, if anything does."""
        if self.term.has_given_radial:
            return "your prior"
        low, high = np.quantile(self.flow.velocity @ self._sky[2], [0.025, 0.975])
        is_vague = high - low > 4 * USEFUL_SPEED
        if (is_vague or self.is_contradicted) and not self._prior_gives_radial:
            return None
        if self.n_radial >= 0.5:
            return "radial velocities"
        if self._prior_gives_radial:
            return "your prior"
        # With a free gradient, receding and contracting look the same.
        return None if self._gradient_is_free else "perspective"

    @property
    def radial_is_secure(self) -> bool:
        """Whether the motion along the line of sight is sure enough to tell from an expansion."""
        return self._prior_gives_radial or self._n_agreeing >= FEWEST_AGREEING

    @property
    def _prior_gives_radial(self) -> bool:
        if self.term.has_given_radial:
            return bool(np.std(self._posterior.values["center_radial_velocity"]) < USEFUL_SPEED)
        return bool(np.linalg.norm(self.facts.velocity_prior_widths * self._sky[2]) < USEFUL_SPEED)

    @property
    def lacks_radial(self) -> bool:
        """Whether no expansion is measured, because approaching would look the same."""
        return self.age_rate is None and (self.radial_source is None or not self.radial_is_secure)

    @cached_property
    def is_contradicted(self) -> bool:
        """Whether perspective, misled by an expansion, overrules the stars' radial velocities."""
        if self.may_expand or self.has_gradient:
            return False
        # Members or not, since such a fit takes the stars that disagree for field stars.
        has_own = (self._motions.radial_velocity != 0) & self._has_useful_error
        has_own &= np.isfinite(self._posterior.population.log_factor)
        doubt = np.var(self.flow.velocity @ self._sky[2])
        agrees = self._agrees(float(doubt))[has_own]
        return bool(agrees.sum() < min(FEWEST_AGREEING, agrees.size / 2))

    @cached_property
    def _n_agreeing(self) -> int:
        """How many members have a useful radial velocity that agrees with the flow's."""
        is_useful = self._has_radial * self._has_useful_error
        return min(int(np.count_nonzero(self._agrees(0.0) * is_useful)), round(self.n_radial))

    def _agrees(self, doubt: float) -> np.ndarray:
        """Which radial velocities are within three deviations of a flow with this variance."""
        motions, outward = self._motions, self._posterior.stars.model.stars.direction
        parallax = self.term.expected_parallax
        centre, velocity, gradient, spread = (np.median(draws, axis=0) for draws in self.flow)
        offset = outward * 1000 / parallax - centre[:, None]
        expected = np.sum(outward * (velocity[:, None] + gradient @ offset), axis=0)
        depth2 = self.term.expected_variance * (1000 / parallax**2) ** 2
        variance = motions.radial_variance + np.sum((spread @ outward) ** 2, axis=0)
        variance += depth2 * np.sum(outward * (gradient @ outward), axis=0) ** 2
        return np.asarray((motions.radial_velocity - expected) ** 2 < 9 * (variance + doubt))

    @cached_property
    def center_motion(self) -> Floats:
        """Draws of the centre's two proper motions in mas/yr, and its radial velocity in km/s."""
        motion = self.flow.velocity @ self._at_center.T
        motion[:, :2] *= 1000 / (A * np.linalg.norm(self.flow.centre, axis=1, keepdims=True))
        if self.term.has_given_radial:
            motion[:, 2] = self._posterior.values["center_radial_velocity"]
        return motion

    def in_frame(self, frame: str) -> dict[str, Estimate]:
        """The vectors and tensors that the model has, along a frame's axes."""
        found = {"velocity": self.velocity(frame), "dispersion": self.dispersion(frame)}
        if self.has_gradient:
            found |= {"gradient": self.gradient(frame), "rotation": self.rotation(frame)}
        return found

    def measured_parameters(self) -> dict[str, Any]:
        """Which numbers are measured, for those of the model's parameters that may not be."""
        found = {name: each.measured for name, each in self.in_frame("icrs").items()}
        if self.is_anisotropic:
            first, second = (found["dispersion"][index] for index in np.triu_indices(3, 1))
            found["dispersion_correlation"] = first & second
        return {name: known for name, known in found.items() if name in self._posterior.units}

    def velocity(self, frame: str) -> Estimate:
        axes = self.axes(frame)
        outward = np.abs(axes @ self._sky[2])
        known = (outward < 1e-9) | (self.radial_source is not None)
        # Without a distance, no motion on the sky is known in km/s.
        known &= (outward > 1 - 1e-9) | (not self._posterior.is_unbounded)
        return Estimate(self.flow.velocity @ axes.T, SPEED, known)

    def dispersion(self, frame: str) -> Estimate:
        """A scalar unless the model is anisotropic; an upper limit where the errors hide it."""
        axes, facts = self.axes(frame), self.facts
        draws = np.linalg.norm(axes @ self.flow.spread, axis=-1)
        is_seen = (np.abs(axes @ self._sky[2]) < 1e-9) | self._sees_radial_dispersion
        is_seen &= not (self._posterior.is_unbounded or facts.dispersion_is_cut_off)
        is_clear = np.array([is_resolved(column) for column in draws.T])
        is_clear &= np.median(draws, axis=0) >= facts.typical_error
        is_clear &= not facts.dispersion_is_upper_limit
        measured = (is_seen & is_clear) | ("dispersion" in self._posterior.fixed)
        bound = np.where(is_seen & ~measured, "upper", "")
        which: Any = slice(None) if self.is_anisotropic else 0
        return Estimate(draws[:, which], SPEED, measured[which], bound[which])

    @cached_property
    def _sees_radial_dispersion(self) -> bool:
        dispersion = np.median(np.linalg.norm(self._sky[2] @ self.flow.spread, axis=-1))
        n_precise = np.sum(self._has_radial * (self._motions.radial_variance < dispersion**2))
        has_several = min(n_precise, self.n_radial) >= _SEVERAL_RADIAL
        return bool(has_several or self.is_wide or not self.is_anisotropic)

    def gradient(self, frame: str) -> Estimate:
        axes = self.axes(frame)
        return self.of_gradient(np.einsum("ia,jb->ijab", axes, axes))

    def rotation(self, frame: str) -> Estimate:
        axes = self.axes(frame)
        return self.of_gradient(axes.T @ _CURL @ axes)

    @property
    def sky_expansion(self) -> Estimate:
        return self.of_gradient(self._sky[:2].T @ self._sky[:2] / 2)

    def of_gradient(self, weights: Floats) -> Estimate:
        """Sums of the gradient's ICRS elements, with weights of the shape (..., 3, 3)."""
        local = self._sky @ weights @ self._sky.T
        leaning = np.linalg.norm(local * self._unmeasured, axis=(-2, -1))
        measured = leaning < _LEANING * np.linalg.norm(local, axis=(-2, -1))
        return Estimate(np.einsum("dab,...ab->d...", self.flow.gradient, weights), RATE, measured)

    @cached_property
    def _unmeasured(self) -> np.ndarray:
        """The elements of the gradient, in the sky's axes, that rest on its prior."""
        width = np.max(self.facts.gradient_prior_widths)
        unknown = np.std(self._sky @ self.flow.gradient @ self._sky.T, 0) > _PRIOR_SHARE * width
        unknown[:, 2] |= self.lacks_depth
        unknown[2] |= self._n_agreeing < _SEVERAL_RADIAL
        unknown[np.diag_indices(3)] |= not self.radial_is_secure
        return unknown & self._gradient_is_free

    @cached_property
    def age_rate(self) -> str | None:
        """Whether an age would come from the expansion in space or on the sky, by their names."""
        level = self.axes("galactic")[:2]
        on_sky, in_space = self.sky_expansion, self.of_gradient(level.T @ level / 2)
        # By their errors and not their values, since picking the clearer rate would bias the age.
        is_rough = in_space.draws.std() > _LESS_CERTAIN * on_sky.draws.std() and not self.is_wide
        if in_space.measured and not (on_sky.measured and is_rough):
            return "expansion"
        return "sky_expansion" if on_sky.measured else None

    @property
    def age(self) -> ExpansionAge | None:
        """The time since the group was smallest; None if no rate of expansion is measured."""
        galactic, gradient = self.axes("galactic"), self.flow.gradient
        if self.age_rate == "sky_expansion":
            return age_on_sky(gradient, self._sky[:2], galactic[2])
        vertical = self.of_gradient(np.outer(galactic[2], galactic[2]))
        return age_in_space(gradient, galactic, vertical.measured) if self.age_rate else None


@cache
def galactic_axes() -> Floats:
    """Rows: X, Y and Z in ICRS."""
    return ICRS(CartesianRepresentation(np.eye(3))).transform_to(Galactic()).cartesian.xyz.value


def age_in_space(gradient: Floats, galactic: Floats, has_vertical: bool) -> ExpansionAge:
    """`gradient` has draws of the ICRS tensor, and the rows of `galactic` are X, Y and Z."""
    rates = _along(gradient, galactic)
    if has_vertical and _still_coasts(_combined(rates[:2], 1)[0], 1.0):
        return _age(*_combined(rates, 2), "along Galactic X, Y and Z")
    return _age(*_combined(rates[:2], 1), "along Galactic X and Y")


def age_on_sky(gradient: Floats, sky: Floats, pole: Floats) -> ExpansionAge:
    """The rows of `sky` point east and north, and `pole` to the Galaxy's."""
    upward = sky @ pole
    angle = np.arctan2(upward[1], upward[0])
    (level,) = _along(gradient, np.array([[-np.sin(angle), np.cos(angle)]]) @ sky)
    if not _still_coasts(level, float(np.linalg.norm(upward))):
        return _age(level, False, "along Galactic longitude")
    mean = sky @ gradient.mean(axis=0) @ sky.T
    principal = np.linalg.eigh(mean + mean.T)[1].T @ sky
    # The axes are fitted too, which gives their difference a second degree of freedom.
    return _age(*_combined(_along(gradient, principal), 2), "on the sky")


def _along(gradient: Floats, directions: Floats) -> Floats:
    return np.einsum("ia,dab,ib->id", directions, gradient, directions)


def _still_coasts(level_rate: Floats, vertical_part: float) -> bool:
    """Whether the disc has yet to slow the expansion along a direction with this part along Z."""
    return bool(vertical_part < _COASTING_VERTICALLY * _PC_PER_MYR * np.median(level_rate))


def _combined(rates: Floats, degrees_of_freedom: int) -> tuple[Floats, bool]:
    """Draws of the directions' common rate, and whether their disagreement dominates its error.

    The part of their differences that the errors do not explain is added as scatter. Each direction
    is weighted by its relative precision, since one that has hardly expanded mostly shows the
    group's size at birth.
    """
    means, variances = rates.mean(axis=1), rates.var(axis=1) + 1e-20
    common = np.average(means, weights=1 / variances)
    misfit = float(np.sum((means - common) ** 2 / variances))
    real_share = 1 - degrees_of_freedom / max(misfit, degrees_of_freedom)
    weights = (np.maximum(common + real_share * (means - common), 0) ** 2 + 1e-20) / variances
    rate = np.average(rates, axis=0, weights=weights)
    scatter = np.sqrt(real_share * np.average((means - rate.mean()) ** 2, weights=weights))
    noise = np.random.default_rng(0).standard_normal(len(rate))
    return rate + scatter * noise, bool(scatter > rate.std())


def _age(rate: Floats, is_widened: bool, directions: str) -> ExpansionAge:
    is_clear = np.quantile(rate, _DOUBT) > 0
    draws = 1 / (_PC_PER_MYR * rate[rate > 0]) if is_clear else None
    return ExpansionAge(draws, directions, is_widened)
