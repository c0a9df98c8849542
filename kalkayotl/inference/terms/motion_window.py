"""The cut or soft window in proper motion by which a list was chosen, and how it is found."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from ..._typing import Floats
from ...members.measurements import Measurements
from ...members.selection import describe_limits
from .motion_density import LEAST_CHANCE

_AXES = ("pmra", "pmdec")
#: The gain in log likelihood that a cut must keep, once its edges have been paid for.
_LEAST_GAIN = 2.5
#: The numbers that describe the members without a cut: a mean, two slopes and a width on each axis.
_N_PARAMETERS = 8
#: The cut is fitted to at most this many members, which then stand for all.
_MOST_STARS = 2000
#: A soft window is a square whose edges are blurred by a normal of this share of its side.
_SOFTNESS = 1 / 6
#: Of the members' mean, in dispersions, and of the logs of factors on those.
_BOUNDS = [(-1, 1)] * 2 + [(-3, 2)] * 2


class Window(NamedTuple):
    #: In mas/yr: the lower limits east and north, then the upper ones.
    limits: Floats
    members: "MemberMotions"
    #: For people, if the list did not state it.
    description: str | None = None
    #: In (mas/yr)²: the variance that blurs the edges.
    blur: float = 0.0

    def fields(self, has_gradient: bool) -> dict[str, Any]:
        """Those of a `Motion` term. A cut that the list only hints at is taken to be centred."""
        members = self.members.with_flow() if has_gradient else self.members
        found = {"limits": self.limits, "expected_motion": members.expected}
        if self.description is None:
            few = members.thinned()
            offset = few.peak(self.limits)[1] - few.peak(None)[1]
            found["cut_offset"] = offset[:2] * math.sqrt(few.scatter.mean())
        return found | {
            "depth_scatter": members.depth_scatter + self.blur,
            "log_listed": members.log_listed(self.limits, self.blur) if self.blur else None,
        }


@dataclass(frozen=True)
class MemberMotions:
    """A group's proper motions, and a first estimate of their distribution; shape (2, stars)."""

    motion: Floats
    expected: Floats
    #: East and north of the centre, in radians.
    position: Floats
    #: Variances: from the errors, from the depth, and from the estimated velocity dispersion.
    noise: Floats
    depth_scatter: Floats
    scatter: Floats
    weights: Floats

    def thinned(self) -> "MemberMotions":
        likely = np.flatnonzero(self.weights > 0.01)
        index = likely[:: math.ceil(len(likely) / _MOST_STARS) or 1]
        arrays = {name: each[..., index] for name, each in vars(self).items()}
        arrays["weights"] = arrays["weights"] * len(likely) / max(len(index), 1)
        return MemberMotions(**arrays)

    def with_flow(self) -> "MemberMotions":
        """An expanding group's motions end where its stars do, which is no cut."""
        design, root = np.vstack([np.ones(len(self.weights)), self.position]), np.sqrt(self.weights)
        residual = self.motion - self.expected
        flow = np.linalg.lstsq((design * root).T, (residual * root).T)[0]
        return replace(self, expected=self.expected + flow.T @ design)

    def log_listed(self, limits: Floats, blur: float) -> Floats:
        """The log of each star's chance of passing a window, given its observed motion."""
        if not blur:
            return np.zeros(len(self.weights))
        return np.log(chance_within(limits, self.motion, np.full((2, 1), blur)))

    def log_likelihood(self, point: Floats, limits: Floats | None, blur: float = 0.0) -> float:
        """`point` has an offset of the mean, and the logs of factors on the two dispersions."""
        mean = self.expected + point[:2, None] * math.sqrt(self.scatter.mean())
        variance = self.noise + self.depth_scatter + np.exp(2 * point[2:, None]) * self.scatter
        each = -0.5 * np.sum((self.motion - mean) ** 2 / variance + np.log(variance), axis=0)
        if limits is not None:
            each += self.log_listed(limits, blur)
            each -= np.log(chance_within(limits, mean, variance + blur))
        return float(self.weights @ each)

    def peak(self, limits: Floats | None) -> tuple[float, Floats]:
        found = optimize.minimize(
            lambda point: -self.log_likelihood(point, limits), np.zeros(4), bounds=_BOUNDS, tol=1e-6
        )
        return -found.fun, found.x

    def soft_peak(self) -> tuple[float, Floats, float]:
        """The height for the best soft window round the members; and its limits and blur."""
        centre = np.median(self.motion, axis=1)
        typical = math.sqrt(np.median(self.noise + self.scatter))

        def window(point: Floats) -> tuple[Floats, float]:
            side = typical * math.exp(point[4])
            return centre + np.array([[-side], [side]]) / 2, (_SOFTNESS * side) ** 2

        found = optimize.minimize(
            lambda point: -self.log_likelihood(point[:4], *window(point)),
            [0, 0, 0, 0, 2],
            bounds=[*_BOUNDS, (1, 4)],
            tol=1e-6,
        )
        return -found.fun, *window(found.x)


def chance_within(limits: Floats, mean: Floats, variance: Floats) -> Floats:
    """Of normal proper motions, whose two axes are the first of `mean` and `variance`."""
    ends = limits.reshape(2, 2, *[1] * (variance.ndim - 1))
    low, high = special.ndtr((ends - mean) / np.sqrt(variance))
    return np.prod(high - low, axis=0) + LEAST_CHANCE


def find_window(stars: Measurements, whole: MemberMotions, may_be_soft: bool) -> Window | None:
    """The region of proper motion to which a list was cut, whether or not it says so.

    A cut that the user has stated is taken as it is. But member lists are mostly chosen by their
    motions, in a box or a circle. So the smallest of each that holds the stars is tried as the cut,
    and is taken if the members are clearly likelier under it. So is a window with soft edges.
    """
    known = np.transpose([stars.limits.get(name, (-np.inf, np.inf)) for name in _AXES])
    listed = Window(known, whole) if np.isfinite(known).any() else None
    if stars.motion_cut_is_stated or stars.motions is None:
        return listed
    motion = np.array([stars.motions.pmra, stars.motions.pmdec]) + stars.removed_spin
    motion, members = motion[:, np.isfinite(motion[0])], whole.thinned().with_flow()
    box, (centre, radius) = np.array([motion.min(axis=1), motion.max(axis=1)]), _circle(motion)
    # A square of the same area biases a dispersion by about 1% beside the circle itself.
    square = centre + np.array([[-1], [1]]) * radius * math.sqrt(math.pi) / 2
    is_round = math.pi * radius**2 < np.prod(box[1] - box[0])
    limits, n_edges = (square, 3) if is_round else (box, 4)
    count = members.weights.sum()
    generous = 4 * (members.noise + members.depth_scatter + members.scatter)
    spare = count - _N_PARAMETERS - n_edges
    if spare < 1 or chance_within(limits, members.expected, generous).min() > 0.999:
        return listed
    height, point = members.peak(limits)
    # Akaike's penalty, with its correction for a small sample.
    sharp = height - n_edges * count / spare
    least = members.peak(listed and listed.limits)[0] + _LEAST_GAIN
    if may_be_soft and not listed:
        soft, edges, blur = members.soft_peak()
        # Sharp edges lie at the very last stars, so beside soft ones they must pay twice.
        if soft - count / spare > max(2 * sharp - height, least):
            place = "about {:.2g} mas/yr of ({:.2f}, {:.2f})".format(
                np.ptp(edges[:, 0]) / 2, *edges.mean(axis=0)
            )
            return Window(edges, whole, f"proper motions within {place}, by a soft window", blur)
    if sharp < least:
        return listed

    # The stars only bound the cut. Beyond them, each edge's posterior mean costs one unit of the
    # log likelihood.
    def widened(margin: float) -> Floats:
        return np.asarray(limits + margin * (limits - limits.mean(axis=0)))

    def excess(margin: float) -> float:
        return members.log_likelihood(point, widened(margin)) - height + n_edges

    if excess(10.0) > 0:
        return listed
    margin = optimize.brentq(excess, 0.0, 10.0, xtol=1e-4)
    if is_round:
        place = "within {:.3g} mas/yr of ({:.2f}, {:.2f})".format(radius * (1 + margin), *centre)
        return Window(widened(margin), whole, f"proper motions {place}")
    ends = dict(zip(_AXES, widened(margin).round(3).T.tolist(), strict=True))
    return Window(widened(margin), whole, describe_limits(ends))


def _circle(points: Floats) -> tuple[Floats, float]:
    """The centre and the radius of the smallest circle that holds some points."""
    angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    outward = np.column_stack([np.cos(angles), np.sin(angles)])
    # Along every direction, the centre's projection plus the radius reaches the farthest point.
    reach = [np.max(each @ points) for each in outward]
    found = optimize.linprog(
        [0, 0, 1], -np.column_stack([outward, np.ones(90)]), np.negative(reach), bounds=(None, None)
    )
    return found.x[:2], float(found.x[2])
