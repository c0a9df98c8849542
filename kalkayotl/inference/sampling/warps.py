"""Maps along the frame's axes that make a skewed or many-peaked posterior nearly normal.

Along each axis the posterior is traced through the frame's origin. The sampler then moves a normal
score, and the axis takes the matching quantile of that slice. This is only a change of variables,
so a poor map costs time and never accuracy.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special
from scipy.interpolate import CubicHermiteSpline

from ..._typing import Floats
from ..kernels.density import SCORES
from ..populations.field import TabulatedField
from .density import Density

#: A slice is followed until its log density is this far below the highest.
_DEPTH = 9.0
_MOST_POINTS = 80
#: The first points of a slice are this many widths apart.
_PROBE = 1.5
_TIED_TO_RADIAL = ("velocity", "location", "gradient", "sky_expansion", "center_offset")
#: Beyond this score a map is not compressed further, since the posterior's tails may be heavier
#: than those of a slice.
_TRUSTED_SCORE = 2.0
#: How many of a group's radial velocities are tried as peaks of its own.
_MOST_LANDMARKS = 12
#: Thinning a group's least likely members changes the log likelihood. Only the variation of that
#: change can move a parameter, so its standard deviation is held below this.
_LOST_VARIATION = 0.03
#: It is measured on trial points, spread this many times wider than the posterior.
_TRIALS, _SPREAD = 48, 1.3
#: Whatever that variation, a star that is this likely to be a member stays.
_LIKELY = 0.02
#: No star stands for more than this many, since the trials may have missed where it matters.
_MOST_WEIGHT = 10


def warped(density: Density, points: Floats | None = None) -> Density:
    """With axes that follow the parameters, and a map along each; `points` are an earlier run's."""
    rough = density.roughly()
    axes = _measured_axes(rough) if points is None else density.marginal.frame.axes
    density = density.reframed(axes=_aligned_axes(density, axes))
    landmarks, frame = _landmarks(density), density.marginal.frame
    rough = rough.reframed(axes=frame.axes)
    if points is None:
        points = np.empty((0, len(frame.origin)))
    seen = np.linalg.solve(frame.axes, (points - frame.origin).T)

    def along(axis: int, place: float) -> tuple[float, float]:
        value, gradient = rough(place * np.eye(1, density.size, axis)[0])
        return value, gradient[axis]

    knots = np.array(
        [
            slice_quantiles(partial(along, axis), landmarks.get(axis, np.empty(0)), draws)
            for axis, draws in enumerate(seen)
        ]
    )
    # The unit of each axis becomes the width of its sharpest peak, as `warp_force` expects.
    slopes = (np.diff(knots) / np.diff(SCORES))[:, np.abs(SCORES[1:]) < _TRUSTED_SCORE]
    units = np.quantile(slopes, 0.25, axis=1)
    return density.reframed(knots / units[:, None], axes=frame.axes * units)


def _velocity_coordinates(density: Density) -> dict[int, np.ndarray]:
    """The velocity's three coordinates, for each group that has all of them inferred."""
    problem, slots = density.marginal.problem, density.marginal.coordinates.slots
    found = {
        number: slots["coordinate"][problem.layout.places[number]["velocity"]]
        for number, group in enumerate(problem.groups)
        if group.motion
    }
    return {number: at for number, at in found.items() if (at >= 0).all()}


def _measured_axes(density: Density) -> Floats:
    """The frame's axes, shortened where the density falls faster than its curvature says."""
    steps = _PROBE * np.eye(density.marginal.n_parameters, density.size)
    falls = density(0 * steps[0])[0] - np.array(
        [(density(step)[0] + density(-step)[0]) / 2 for step in steps]
    )
    return density.marginal.frame.axes * _PROBE / np.sqrt(2 * np.clip(falls, _PROBE**2 / 2, 20))


def _aligned_axes(density: Density, axes: Floats) -> Floats:
    """The axes, turned so that each is as close as it can be to one coordinate.

    A velocity is taken along east, north and outward, since only the last can be poorly known.
    """
    marginal, velocities = density.marginal, _velocity_coordinates(density)
    basis, coordinate = np.eye(marginal.n_parameters), marginal.coordinates.slots["coordinate"]
    for number, at in velocities.items():
        basis[np.ix_(at, at)] = marginal.problem.groups[number].look.sky_frame
    turned = basis @ axes
    turned /= np.linalg.norm(turned, axis=1, keepdims=True)
    # A radial velocity gets an axis to itself, which then follows the ridge of its long tails.
    turned[[at[2] for at in velocities.values()]] *= 100
    left, _, right = np.linalg.svd(turned)
    axes = axes @ (left @ right).T
    for number, at in velocities.items():
        # Perspective ties these to the radial velocity however far it strays; nothing else is.
        places = marginal.problem.layout.places[number]
        tied = np.concatenate([coordinate[places[name]].ravel() for name in _TIED_TO_RADIAL])
        axes[np.setdiff1d(np.arange(len(axes)), tied), at[2]] = 0.0
    return axes


def _landmarks(density: Density) -> dict[int, Floats]:
    """By axis, where a group's radial velocity would be that of one of its likeliest stars."""
    marginal, found = density.marginal, {}
    problem, frame = marginal.problem, marginal.frame
    for number, at in _velocity_coordinates(density).items():
        estimate, axis = problem.groups[number].motion, int(at[2])
        assert estimate is not None
        motions = estimate.stars
        chance = estimate.placement.membership * motions.has_radial
        chosen = np.argsort(-chance)[: min(np.count_nonzero(chance), _MOST_LANDMARKS)]
        values = marginal.coordinates.values_of(
            frame.origin + np.outer([0, 1], frame.axes[:, axis])
        )
        here, further = (
            problem.layout.named(values, number)["velocity"] @ motions.axes[2][:, chosen]
        )
        found[axis] = (motions.radial_velocity[chosen] - here) / (further - here)
    return found


def slice_quantiles(
    along: Callable[[float], tuple[float, float]], landmarks: Floats, seen: Floats
) -> Floats:
    """The quantiles at SCORES of a density of one variable, which is about 1 wide near 0.

    `along` gives its log and the derivative of that; `landmarks` are places of further peaks.
    Any draws that were `seen` along the axis count for half, since they know what a slice misses.
    """
    places, heights, slopes = _trace(along, landmarks)
    if len(places) < 3:
        return SCORES.copy()
    grid = np.interp(np.arange(32 * len(places) - 31) / 32, np.arange(len(places)), places)
    # The spline may overshoot beside a wall that the points do not resolve.
    curve = np.minimum(CubicHermiteSpline(places, heights, slopes)(grid) - heights.max(), 1.0)
    mass = np.cumsum(np.exp((curve[1:] + curve[:-1]) / 2) * np.diff(grid))
    below = np.append(0.0, mass) / mass[-1]
    if len(seen):
        centres = np.quantile(seen, (np.arange(200) + 0.5) / 200)
        width = 0.25 * np.ptp(centres[[50, 150]]) + 1e-6
        wider = np.union1d(grid, np.linspace(centres[0] - 5 * width, centres[-1] + 5 * width, 500))
        smoothed = special.ndtr((wider[:, None] - centres) / width).mean(axis=1)
        grid, below = wider, (np.interp(wider, grid, below) + smoothed) / 2
    scores = special.ndtri(np.clip(below, 1e-12, 1 - 1e-12))
    quantiles = np.interp(SCORES, scores, grid)
    steps, middle = np.diff(quantiles), len(SCORES) // 2
    low, high = np.searchsorted(SCORES, [-_TRUSTED_SCORE, _TRUSTED_SCORE])
    # The least slope on each side sets the floor, since the last may lie in a valley.
    steps[:low] = steps[:low].clip(steps[low:middle].min())
    steps[high:] = steps[high:].clip(steps[middle:high].min())
    quantiles = quantiles[middle] - steps[:middle].sum() + np.append(0.0, np.cumsum(steps))
    return quantiles if (steps > 0).all() else SCORES.copy()


def _trace(along: Callable[[float], tuple[float, float]], landmarks: Floats) -> Floats:
    """Rows of places, log densities and slopes, close enough for a cubic to join them."""
    known: dict[float, tuple[float, float]] = {}
    wanted = [*_PROBE * np.arange(-2, 3), *landmarks[np.isfinite(landmarks)]]
    while True:
        known |= {place: along(place) for place in wanted}
        table = np.array([(place, *known[place]) for place in sorted(known)]).T
        places, heights, slopes = table = table[:, np.isfinite(table).all(axis=0)]
        if len(places) < 2 or len(known) > _MOST_POINTS:
            return table
        # In a long tail a low density can still hold much of the mass.
        floor = heights.max() - _DEPTH - np.log1p(np.abs(places))
        widths = np.diff(places)
        # How high the density could be between two points, and how far it is from a parabola.
        reach = np.maximum(heights[:-1] + widths * slopes[:-1].clip(0) / 2, heights[:-1])
        reach = np.maximum(reach, heights[1:] - widths * slopes[1:].clip(None, 0) / 2)
        misfit = np.abs(np.diff(heights) - widths * (slopes[1:] + slopes[:-1]) / 2)
        is_rough = (misfit > 0.15) | (widths * np.abs(np.diff(slopes)) > 6)
        wanted = list((places[:-1] + widths / 2)[is_rough & (reach > floor[1:])])
        wanted += [1.7 * places[end] for end in (0, -1) if heights[end] > floor[end]]
        if not (wanted := [place for place in wanted if place not in known]):
            return table


def with_fewer_stars(density: Density) -> Density:
    """A warped density in which a few of a searched list's least likely members stand for them all.

    Each keeps its own small probability in the results, which are drawn from the whole model.
    """
    marginal, model = density.marginal, density.marginal.model
    if not isinstance(model.field, TabulatedField):
        return density
    scores = np.random.default_rng(0).standard_normal((1, _TRIALS // 2, density.size))
    values, amplitudes = marginal.decode(density.unwarped(_SPREAD * np.hstack([scores, -scores])))
    trials = [*map(density.likelihood.details, values[0], amplitudes[0])]
    if not all(np.isfinite(trial.value) for trial in trials):
        return density
    chances = np.stack([trial.membership for trial in trials], axis=-1)
    return density.weighted(np.array([*map(_thinning_weights, chances)]))


def _thinning_weights(chances: Floats) -> Floats:
    """Horvitz–Thompson weights, from a group's chances (stars, trials); 0 for a star left out.

    An unlikely member adds about its chance to the log likelihood. So the stars below some level
    are sampled in proportion to their chances, and weighted up to that level.
    """
    sizes = np.sqrt(np.mean(chances**2, axis=1)) + 1e-300
    order = np.argsort(sizes)
    chances, sizes = chances[order], sizes[order]
    # With each star's size as the level: the noise of the sample, and the logarithm's curvature.
    noise = np.sqrt(sizes * np.cumsum(chances.var(axis=1) / sizes))
    bend = sizes * np.cumsum(chances, axis=0).std(axis=1)
    is_allowed = (np.hypot(noise, bend) < _SPREAD * _LOST_VARIATION) & (sizes < _LIKELY)
    shares = np.clip(sizes / sizes[is_allowed].max(initial=1e-300), 1 / _MOST_WEIGHT, 1)
    is_kept = np.diff(np.floor(np.cumsum(shares) + 0.5), prepend=0) > 0
    return np.asarray(is_kept / shares)[np.argsort(order)]
