"""A first estimate of one group's motion, and the hyper-priors that follow."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import optimize, special, stats

from ..._messages import Message
from ..._typing import Floats
from ...exceptions import InputError
from ...gaia.covariance import AngularCovariance
from ...hyperpriors import LogNormal, Normal
from ...members.measurements import Measurements, Motions
from ...velocities import _DISPERSION, _OUTLIERS, _RADIAL, _VELOCITY, _WIDE_SCALE, VelocityModel
from ..parts.part import (
    Entry,
    ObservedMotions,
    ObservedStars,
    each_entry,
    log_shape_entries,
    unbounded,
)
from .motion import UNKNOWN, A, Motion
from .motion_window import MemberMotions, Window, find_window

#: The standard deviation of each of the five log-shape values of an anisotropic dispersion.
DISPERSION_STRETCH_WIDTH = 0.5
#: Parallaxes resolve the line of sight once they recover this share of the depth's variance.
_RESOLVED = 0.5
#: A group wider than this, in radians, has velocities that do not simply follow its distance.
_WIDE = 0.15
#: A parallax of this many times its error is surely positive.
_CLEAR = 4.0
#: That of the log-normal hyper-prior of the dispersion, where the parallax is weak.
_DISPERSION_WIDTH = 1.5
#: Of `wide_scale` there. A far group's wide component may be its members with bad solutions, tens
#: of times the dispersion, and the usual narrow hyper-prior would make that a separate peak.
_FAR_WIDE_SCALE = LogNormal(2.5, 0.8)
#: The largest share of a member list that is kinematic outliers. With more, the wide component and
#: the core could trade places, and the dispersion would have two peaks and no fixed meaning.
_MOST_WIDE = 0.25
#: In km/s/pc: the default fit's hyper-prior of the expansion. A group that has spread freely for
#: 10 Myr is at two deviations.
_EXPANSION = Normal(0.0, 0.05)
#: The motion along the line of sight is measured if it is known this well, in km/s.
USEFUL_SPEED = 10.0
#: The stars that a velocity and a dispersion need, if the model has further parameters.
_FEWEST_FOR_MORE = 4
_FEWEST_STARS = 3


def can_fit_motions(measurements: Measurements) -> bool:
    """Whether enough stars have proper motions of their own."""
    motions = measurements.motions
    if motions is None or motions.problem:
        return False
    return len(np.unique(motions.pmra[np.isfinite(motions.pmra)])) >= _FEWEST_STARS


def checked_motions(measurements: Measurements) -> Motions:
    motions = measurements.motions
    if motions is not None and motions.problem:
        raise InputError(motions.problem)
    if motions is None or np.isfinite(motions.pmra).sum() < _FEWEST_STARS:
        raise InputError(
            Message(
                "A fit of velocities needs the proper motions of at least three stars. Name their "
                "columns with {columns}, or leave out {velocity}.",
                columns={"pmra": "NAME", "pmdec": "NAME"},
            )
        )
    return motions


class Placement(NamedTuple):
    """Where a group lies, from the positions alone."""

    sky_frame: Floats
    distance: float
    #: The middle and the half-width, in pc, of the members' distances on each star's line.
    line_distance: Floats
    line_depth: Floats
    membership: Floats
    error_scale: float
    signal_to_noise: float
    #: Only for a weak parallax: the distance at which the default hyper-priors hold.
    fixed_distance: float | None


@dataclass(frozen=True, eq=False)
class MotionEstimate:
    placement: Placement
    stars: ObservedMotions
    #: For each star: the parallax that a member would have, its variance, the weight of the
    #: star's own parallax against that, and the weighted mean of the two.
    expected_parallax: Floats
    expected_variance: Floats
    own_weight: Floats
    pilot_parallax: Floats
    #: In km/s: the ICRS velocity, the intrinsic scatter about it, and a typical error.
    velocity: Floats
    scatter: float
    typical_error: float
    #: The members' median angle from the centre in radians, and that as a length in pc.
    width: float
    radius: float
    #: The cut in proper motion that the list has had, if any.
    window: Window | None = None

    @classmethod
    def of(cls, stars: ObservedStars, placement: Placement) -> Self:
        assert stars.motions is not None
        weights, expected = placement.membership, 1000 / placement.line_distance
        depth2 = (expected * placement.line_depth / placement.line_distance) ** 2
        variance = placement.error_scale**2 * stars.variance
        own_weight = depth2 / (depth2 + variance)
        pilot = np.maximum(expected + own_weight * (stars.parallax - expected), 0.2 * expected)
        motion = _student_estimate(stars.motions, pilot, own_weight * variance, weights)
        offsets = np.linalg.norm(stars.direction.T - placement.sky_frame[2], axis=1)
        width, distance = (
            float(np.quantile(each, 0.5, weights=weights, method="inverted_cdf"))
            for each in (offsets, placement.line_distance)
        )
        radius = max(distance * width, 1e-3)
        return cls(
            placement, stars.motions, expected, depth2, own_weight, pilot, *motion, width, radius
        )

    def within_window(self, measurements: Measurements, spin: Floats, may_be_soft: bool) -> Self:
        """With the cut that the whole list has had, before these stars' `spin` was removed."""
        stars, weights = self.stars, self.placement.membership * self.stars.has_motion
        slope = np.einsum("j,ijn->in", self.velocity, stars.axes[:2]) / A
        scatter = np.tile((self.scatter * self.pilot_parallax / A) ** 2, (2, 1))

        def true_parallax(log_factor: float) -> tuple[Floats, Floats]:
            """Its mean and variance given the star's own, for a factor on the depth's variance."""
            rest = 1 - self.own_weight
            gain = 1 / (rest * math.exp(-log_factor) + self.own_weight)
            mean = self.expected_parallax + gain * (self.pilot_parallax - self.expected_parallax)
            return mean, gain * rest * self.expected_variance

        def misfit(point: Floats) -> float:
            mean, depth2 = true_parallax(point[0])
            offset = stars.motion - slope * mean
            variance = stars.motion_variance + math.exp(point[1]) * scatter
            stretch = 1 + depth2 * np.sum(slope**2 / variance, axis=0)
            along = depth2 * np.sum(slope * offset / variance, axis=0) ** 2 / stretch
            each = np.sum(offset**2 / variance + np.log(variance), axis=0) - along + np.log(stretch)
            return float(np.average(each, weights=weights))

        # Depth stretches the motions along their mean, which bounds it far better than parallaxes.
        best = optimize.minimize(misfit, [-2.0, 0.0], bounds=[(-10, 1), (-3, 3)], tol=1e-4).x
        mean, depth2 = true_parallax(best[0])
        members = MemberMotions(
            stars.motion + spin,
            slope * mean + spin,
            self.placement.sky_frame[:2] @ stars.axes[2],
            stars.motion_variance,
            slope**2 * depth2,
            math.exp(best[1]) * scatter,
            weights,
        )
        return replace(self, window=find_window(measurements, members, may_be_soft))

    @property
    def distance(self) -> float:
        """The distance that the velocities follow; zero for a group that is too wide for that."""
        return self.placement.distance if self.width < _WIDE else 0.0

    @property
    def depth_is_resolved(self) -> bool:
        return bool(np.average(self.own_weight, weights=self.placement.membership) >= _RESOLVED)

    @property
    def n_radial(self) -> float:
        return float(self.placement.membership[self.stars.has_radial].sum())

    def radial_velocities_are_vague(
        self,
        model: VelocityModel,
        membership: Floats,
        as_field: Any,
        correlated: AngularCovariance | None,
    ) -> bool:
        """Whether the members' few leave the group's unknown, for their errors or disagreement.

        Each may be a binary's or a field star's, so each is a narrow peak of the posterior.
        Perspective may add one more, since it takes an expansion for an approach. `as_field` is
        the log density of each were it a field star's, and `correlated` the motions' covariance.
        """
        has, stars = self.stars.has_radial, self.stars
        shift = np.arange(-600, 600, 0.5)[:, None]
        member = membership[has]
        offset = (stars.radial_velocity - self.velocity @ stars.axes[2])[has]
        variance = stars.radial_variance[has] + max(self.scatter, 0.5) ** 2
        # The tails are those of the default hyper-priors' medians.
        tails, width = (Entry.of(parameter, None).quantile(0.5) for parameter in _OUTLIERS[2:])
        each = (1 - tails) * stats.norm.pdf(offset, shift, np.sqrt(variance))
        each += tails * stats.t.pdf(offset, 2, shift, np.sqrt(variance + width**2))
        height = np.log(member * each + (1 - member) * np.exp(as_field[has])).sum(axis=1)
        sigmas, ends = np.array([1, 2]), []
        seen, doubt = self._radial_by_perspective(correlated)
        doubt = math.hypot(doubt, model._may_expand * _EXPANSION.std * self.placement.distance)
        for mean, error in ((0.0, 200.0), (seen, doubt)):
            weights = special.softmax(height - 0.5 * ((shift[:, 0] - mean) / error) ** 2)
            levels = special.ndtr([-sigmas, sigmas])
            ends += [*np.quantile(shift[:, 0], levels, weights=weights, method="inverted_cdf")]
        return bool(np.any(np.ptp(ends, axis=0) > 2 * sigmas * USEFUL_SPEED))

    def _radial_by_perspective(self, correlated: AngularCovariance | None) -> tuple[float, float]:
        """In km/s: the radial velocity from proper motions alone, less ours; and its error."""
        stars, outward = self.stars, self.placement.sky_frame[2]
        scale = A / self.pilot_parallax
        weights = self.placement.membership * self.weights(self.scatter) / scale**2
        residuals = scale * stars.motion - self.velocity @ stars.axes[:2]
        weights *= 5 / (3 + np.sum(residuals**2, axis=0) * weights)
        curvature = np.einsum("ijn,ikn->jk", stars.axes[:2] * weights, stars.axes[:2])
        lever = np.linalg.solve(curvature + np.eye(3) / 200**2, outward)
        variance = lever @ outward
        if correlated and self.width:
            fall = correlated.at_zero - correlated.variance(np.degrees([2 * self.width]))[0]
            variance += abs(fall) * (np.median(scale) / (2 * self.width)) ** 2
        shift = lever @ np.einsum("ijn,in->j", stars.axes[:2] * weights, residuals)
        return float(shift), math.sqrt(variance)

    def contaminants_radial_density(self) -> Floats:
        """The log density of each star's radial velocity, were it a contaminant of this group."""
        shares = {3 * self.scatter: 0.3, 40: 0.6, 200: 0.1}
        return radial_log_density(self.stars, self.velocity @ self.stars.axes[2], shares)

    def reach(self, distance: float) -> float:
        """Half the width of the cut in proper motion, in km/s at a distance."""
        width = np.ptp(self.window.limits, axis=0).max() if self.window else math.inf
        return float(width / 2 * A * distance / 1000)

    def weights(self, dispersion: float) -> Floats:
        """The inverse variance of each star's proper motion about the group's."""
        variance = (
            self.stars.motion_variance.mean(axis=0) + (dispersion * self.pilot_parallax / A) ** 2
        )
        return np.where(self.stars.has_motion, 1 / variance, 1 / UNKNOWN)

    def pose(
        self, model: VelocityModel, is_plain_list: bool
    ) -> tuple[Motion, dict[str, Any], set[str]]:
        """The term, its entries, and the names of those that hold at the fixed distance."""
        entries, placement, share = self._entries(model), self.placement, 1.0
        if is_plain_list and model.parameters["wide_fraction"] is None:
            entries["wide_fraction"] = replace(entries["wide_fraction"], upper=_MOST_WIDE)
        _check_size(model, entries, round(placement.membership[self.stars.has_motion].sum()))
        at_fixed_distance = {}
        if placement.fixed_distance and self.distance:
            at_fixed_distance = self._angular_entries(
                model, placement.fixed_distance / self.distance
            )
            if "wide_scale" in entries and model.parameters["wide_scale"] is None:
                entries["wide_scale"] = Entry.of(_WIDE_SCALE, _FAR_WIDE_SCALE)
            # The kernel keeps each star's parallax above a share of the expected one. Where the
            # centre's may be near zero, the expected ones shrink, so that this floor is no bound.
            share = float(np.clip(placement.signal_to_noise / _CLEAR - 1, 1e-3, 1))
        term = Motion(
            sky_frame=placement.sky_frame,
            expected_parallax=self.expected_parallax * share,
            expected_variance=self.expected_variance * share**2,
            own_weight=self.own_weight * share**2,
            center_parallax=share * 1000 / self.distance if self.distance else 0.0,
            has_wide="wide_fraction" in entries,
            has_gradient=model._has_gradient,
            is_anisotropic=model._is_anisotropic,
            has_given_radial="center_radial_velocity" in entries,
            **(self.window.fields(model._has_gradient) if self.window else {}),
        )
        entries |= at_fixed_distance
        if self.window and self.window.description and model.parameters["dispersion"] is None:
            # Nobody cuts a list within one dispersion, though any even spread would fit such a cut.
            distance = (at_fixed_distance and placement.fixed_distance) or placement.distance
            entries["dispersion"] = replace(entries["dispersion"], upper=self.reach(distance))
        return term, entries, set(at_fixed_distance)

    def _entries(self, model: VelocityModel) -> dict[str, Any]:
        velocity, dispersion = model._plain("velocity"), model._plain("dispersion")
        velocity = velocity if isinstance(velocity, list) else [velocity] * 3
        axes: Floats | None = None if model._is_anisotropic else np.ones(3)
        if isinstance(dispersion, list):
            axes, dispersion = np.array(dispersion), float(np.cbrt(np.prod(dispersion)))
        entries: dict[str, Any] = {
            "velocity": tuple(Entry.of(_VELOCITY, component) for component in velocity),
            "dispersion": Entry.of(_DISPERSION, dispersion),
            "dispersion_log_shape": log_shape_entries(axes, DISPERSION_STRETCH_WIDTH),
            **{p.name: Entry.of(p, model._plain(p.name)) for p in _OUTLIERS},
        }
        if entries["wide_fraction"].source == 0:
            del entries["wide_fraction"], entries["wide_scale"]
        if entries["rv_tail_fraction"].source == 0 or not self.stars.has_radial.any():
            del entries["rv_tail_fraction"], entries["binary_scale"]
        if model._radial_velocity is not None:
            entries["center_radial_velocity"] = Entry.of(_RADIAL, model._radial_velocity)
        if model._has_gradient:
            entries["gradient"] = self._gradient_entries(model._plain("gradient"))
        # Where the parallax is weak, the group is too far away for perspective to mislead.
        if model._may_expand and not self.placement.fixed_distance:
            entries["sky_expansion"] = unbounded(_EXPANSION)
        return entries

    def _angular_entries(self, model: VelocityModel, ratio: float) -> dict[str, Any]:
        """`ratio` takes the first estimates to the fixed distance, which may be far from right."""
        assert isinstance(_VELOCITY.default, Normal)
        speed = max(_VELOCITY.default.std, ratio * float(np.linalg.norm(self.velocity)))
        # Nearly flat in the logarithm, so that radial velocities, too, leave the distance alone.
        dispersion = LogNormal(float(f"{ratio * self.scatter:.2g}"), _DISPERSION_WIDTH)
        entries = {
            "velocity": (Entry.of(_VELOCITY, Normal(0.0, float(f"{speed:.2g}"))),) * 3,
            "dispersion": Entry.of(_DISPERSION, dispersion),
        }
        return {name: each for name, each in entries.items() if model.parameters[name] is None}

    def _gradient_entries(self, given: Any) -> tuple[Entry, ...]:
        if isinstance(given, list):
            frame = self.placement.sky_frame
            return tuple(unbounded(value) for value in (frame @ given @ frame.T).ravel())
        free = unbounded(given or Normal(0.0, float(f"{2 * self.scatter / self.radius:.2g}")))
        # Along an unresolved line of sight a gradient would only pass for scatter.
        return (free, free, free if self.depth_is_resolved else unbounded(0.0)) * 3


def radial_log_density(stars: ObservedMotions, mean: Any, shares: dict[float, float]) -> Floats:
    """Of the radial velocities, under normals with these shares by their widths in km/s."""
    width, share = np.array(list(shares.items())).T[..., None]
    each = stats.norm.logpdf(stars.radial_velocity, mean, np.sqrt(stars.radial_variance + width**2))
    return np.where(stars.has_radial, special.logsumexp(each, axis=0, b=share), 0.0)


def _student_estimate(
    stars: ObservedMotions, parallax: Floats, parallax_variance: Floats, weights: Floats
) -> tuple[Floats, float, float]:
    """The velocity, the intrinsic scatter and a typical error, by Student's t in km/s."""
    speeds = np.vstack([A / parallax * stars.motion, stars.radial_velocity])
    variance = np.vstack([(A / parallax) ** 2 * stars.motion_variance, stars.radial_variance])
    variance[:2] += speeds[:2] ** 2 * parallax_variance / parallax**2
    known = np.array([stars.has_motion, stars.has_motion, stars.has_radial]) & (weights > 0)
    axes, speeds, variance = stars.axes.transpose(0, 2, 1)[known], speeds[known], variance[known]
    weights = np.broadcast_to(weights, known.shape)[known]
    damping, scatter2 = np.ones(len(speeds)), 100.0**2
    for _ in range(40):
        total = variance + scatter2
        weighted = axes.T * (weights * damping / total)
        velocity = np.linalg.solve(weighted @ axes + np.eye(3) / 200**2, weighted @ speeds)
        residual2 = (speeds - axes @ velocity) ** 2
        damping = 4 / (3 + residual2 / total)
        excess = np.average(damping * residual2 - variance, weights=weights / total**2)
        scatter2 = max(float(excess), 0.3 * scatter2, 1e-6)
    error = float(np.average(1 / variance, weights=weights)) ** -0.5
    return velocity, max(math.sqrt(scatter2), 0.3 * error), error


def _check_size(model: VelocityModel, entries: dict[str, Any], n_members: int) -> None:
    """A model that can pass through every star leaves no dispersion, and stalls the sampler."""
    further = [*entries["dispersion_log_shape"], *each_entry(entries.get("gradient", ()))]
    count = sum(entry.is_free for entry in further)
    # Each star's proper motion determines two parameters.
    needed = _FEWEST_FOR_MORE + math.ceil(count / 2)
    if count and n_members < needed:
        raise InputError(
            f"The {model._label} velocity model has too many parameters for {n_members} stars: it "
            f"needs the proper motions of at least {needed} members. "
            + Message("Use {velocity}, or fix its gradient or dispersion.", velocity="isotropic")
        )
