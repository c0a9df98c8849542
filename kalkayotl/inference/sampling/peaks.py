"""The posterior's peaks, climbed to from first guesses with independent stars."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from ..._messages import Message
from ..._typing import Floats
from ...exceptions import InputError
from ..model.coordinates import Coordinates
from ..model.marginal import Marginal
from ..model.posing import with_motions
from ..model.problem import Problem
from ..parts.first_look import FirstLook
from ..populations.base import ABUNDANCE
from ..populations.solid import SolidCluster
from ..terms.motion_estimate import Placement
from .density import Density

#: The parallaxes of a group's components, and their depths in parallax.
Place = tuple[Floats, Floats]


def first_guesses(problem: Problem) -> list[Floats]:
    """One guess for plain groups, and several where the posterior may have several modes."""
    by_group = [_places(group.look) for group in problem.groups]
    return [_guess(problem, places) for places in zip(*by_group, strict=True)]


def motion_guess(problem: Problem, at_rest: Problem, values: Floats) -> Floats:
    """Add first estimates of the motions to the values of the same groups `at_rest`."""
    wanted = _prior_medians(problem)
    for number, group in enumerate(problem.groups):
        assert group.motion is not None
        motion = {"velocity": group.motion.velocity, "dispersion": group.motion.scatter}
        if "center_radial_velocity" in group.entries:
            outward = group.look.sky_frame[2]
            motion["center_radial_velocity"] = radial = group.motion.velocity @ outward
            motion["velocity"] = group.motion.velocity - radial * outward
            if group.motion.n_radial < 0.5:
                del motion["center_radial_velocity"]
        _put(problem, wanted, number, at_rest.layout.named(values, number) | motion)
    return _within_priors(problem, wanted)


def _places(look: FirstLook) -> list[Place]:
    rough, count, stars = look.rough, len(look.locations), look.measurements
    low, middle, high = (_swap(look, look.locations[0].quantile(p)) for p in (1e-4, 0.5, 0.9999))
    mean = float(np.clip(rough.mean, min(low, high), max(low, high))) if rough.mean > 0 else middle
    if look.has_open_location:
        mean = rough.positive
    error = float(np.median(stars.parallax_error[look.likely]))
    depth = min(max(rough.depth, 0.3 * error, 1e-3 * mean), 0.3 * mean)
    if count == 1:
        found = [(mean, depth)]
        if look.specification.field and look.membership is None:
            found.append((peak := _sharpest_peak(look), 0.02 * peak))
        return [(np.array([parallax]), np.array([each])) for parallax, each in found]
    steps, even = np.linspace(1, -1, count), np.full(count, depth / count)
    precise = stars.corrected_parallax[look.likely][stars.parallax_error[look.likely] <= error]
    slices = np.quantile(precise, (np.arange(count)[::-1] + 0.5) / count) + 0.1 * depth * steps
    lowest, highest = np.maximum(rough.span, mean / 5)
    return [
        (np.maximum(slices, mean * (0.3 + 0.1 * steps)), even),
        (mean + 0.5 * depth * steps, depth * 2.5**steps),
        (mean + 0.5 * depth * steps, depth * 2.5**-steps),
        (np.linspace(highest, lowest, count) + 0.1 * depth * steps, even),
    ]


def _swap(look: FirstLook, value: Any) -> Any:
    """A location as a parallax, or the reverse."""
    return value if look.specification.in_parallax else 1000 / value


def _guess(problem: Problem, places: tuple[Place, ...]) -> Floats:
    wanted = _prior_medians(problem)
    n_members = sum(len(group.look.likely) for group in problem.groups)
    for number, (group, (parallaxes, depths)) in enumerate(
        zip(problem.groups, places, strict=True)
    ):
        guess = group.population.first_guess(group.look, parallaxes, depths)
        guess[ABUNDANCE.name] = len(problem.groups) * len(group.look.likely) / n_members
        if problem.field and problem.is_searched:
            n_stars = len(problem.stars) + getattr(problem.field, "n_outsiders", 0)
            guess["field_fraction"] = max(n_stars - n_members, 0.5) / n_stars
        elif problem.field:
            guess |= problem.field.first_guess(group.look, parallaxes[0], depths[0])
        _put(problem, wanted, number, guess)
    return _within_priors(problem, wanted)


def _put(problem: Problem, values: Floats, group: int, named: dict[str, Any]) -> None:
    for name, value in named.items():
        values[problem.layout.places[group][name]] = value


def _prior_medians(problem: Problem) -> Floats:
    return np.array([1.0 if entry.is_weight else entry.quantile(0.5) for entry in problem.entries])


def _within_priors(problem: Problem, wanted: Floats) -> Floats:
    tails = np.array([1e-7, 1 - 1e-7])
    clipped = [
        value if entry.is_weight else np.clip(value, *entry.quantile(tails))
        for entry, value in zip(problem.entries, problem.to_fixed_distance(wanted), strict=True)
    ]
    return problem.to_own_distance(np.array(clipped))


def _sharpest_peak(look: FirstLook) -> float:
    """The parallax, within the hyper-prior, where stars most exceed their smooth background."""
    measurements = look.measurements
    parallax, variance = measurements.corrected_parallax, measurements.parallax_error**2
    grid = _swap(look, look.locations[0].quantile(np.linspace(0.002, 0.998, 200)))
    if look.has_open_location:
        low, high = look.location_parallaxes(0.002)
        grid = np.linspace(low, high, 200)

    def significance(centre: float) -> float:
        narrow, broad = (variance + (share * centre) ** 2 for share in (0.02, 0.15))
        offset2 = -0.5 * (parallax - centre) ** 2
        excess = np.exp(offset2 / narrow) / np.sqrt(narrow) - np.exp(offset2 / broad) / np.sqrt(
            broad
        )
        return float(excess.sum() / np.sqrt(np.sum(excess**2) + centre**-2))

    return float(max(grid, key=significance))


#: Another peak gets a chain of its own if its log density is within this much of the highest.
_RIVAL_GAP = 4.0


class Peaks(NamedTuple):
    #: With its velocity model, if it was posed without that.
    problem: Problem
    #: The values at the highest peak, and at its rivals.
    values: list[Floats]
    #: At the highest: each star's log likelihood, and its probability of belonging to each group.
    log_likelihood: Floats
    membership: Floats

    @property
    def named(self) -> dict[str, Floats]:
        """The first group's values at the highest peak."""
        return self.problem.layout.named(self.values[0])


def find_peaks(problem: Problem) -> Peaks:
    """The highest peak and its rivals. Any velocity model is added once the groups are placed."""
    guesses = first_guesses(problem)
    if problem.specification.velocity is None:
        return _highest(problem, guesses)
    if problem.is_searched:
        # The field's density includes the motions, so the positions cannot be fitted alone.
        values = guesses[0]
        membership = np.array([group.look.membership for group in problem.groups])
    else:
        _, (values, *_), _, membership = _highest(problem, guesses)
    placements = [_placement(problem, values, *each) for each in enumerate(membership)]
    moving = with_motions(problem, placements)
    return _highest(moving, [motion_guess(moving, problem, values)])


def moved_peaks(problem: Problem, values: Floats, locations: dict[int, float]) -> Peaks:
    """The peaks near `values`, once some groups are moved to these locations."""
    guess = problem.to_fixed_distance(values).copy()
    for number, location in locations.items():
        guess[problem.layout.places[number]["location"]] = location
    return _highest(problem, [problem.to_own_distance(guess)])


def _placement(problem: Problem, values: Floats, number: int, membership: Floats) -> Placement:
    group, named = problem.groups[number], problem.layout.named(values, number)
    look, population = group.look, group.population
    assert isinstance(population, SolidCluster)
    return Placement(
        look.sky_frame,
        float(named["location"]),
        *population.lines_of_sight(named, problem.stars),
        membership=(membership + 1e-9) * np.isfinite(population.log_factor),
        error_scale=float(named["error_scale"]),
        signal_to_noise=look.rough.signal_to_noise,
        fixed_distance=look.typical_distance if look.is_weak else None,
    )


def _highest(problem: Problem, guesses: list[Floats]) -> Peaks:
    coordinates = Coordinates.of(problem)
    density = Density(Marginal.of_independent_stars(problem, coordinates))

    def peak_near(guess: Floats) -> tuple[float, Floats]:
        steps = _first_steps(problem, coordinates, guess)
        local = density.reframed(origin=feasible_point(coordinates, guess), axes=np.diag(steps))
        height, position = climb(local)
        return height, coordinates.values_of(local.marginal.points_at(position[None]))[0]

    peaks = sorted(map(peak_near, guesses), key=lambda peak: -peak[0])
    if not np.isfinite(peaks[0][0]):
        cause = (
            "{!r} cannot have given these stars: some lie wholly outside it, or its components "
            "cannot be in order. Free or widen its parameters, or use {field}."
        )
        raise InputError(Message(cause, problem.prior, field=True))
    rivals = [values for height, values in peaks if height > peaks[0][0] - _RIVAL_GAP]
    rivals = [_relabelled(problem, values, rivals[0]) for values in rivals]
    details = density.likelihood.details(rivals[0], np.empty(0))
    return Peaks(problem, rivals, details.log_likelihood, details.membership)


def _relabelled(problem: Problem, values: Floats, model: Floats) -> Floats:
    """Number the components so that they best match those of `model`, whose frame they share."""
    relabelled = values.copy()
    for group, places in zip(problem.groups, problem.layout.places, strict=True):
        if group.is_exchangeable:
            location, scale = places["location"], places["scale"]
            variance = values[scale] ** 2 + model[scale, None] ** 2
            unlike = (values[location] - model[location, None]) ** 2 / variance
            unlike += 2 * np.log(variance / (2 * values[scale] * model[scale, None]))
            order = optimize.linear_sum_assignment(unlike)[1]
            for at in (location, scale, places["weights"]):
                relabelled[at] = values[at[order]]
    return relabelled


def feasible_point(coordinates: Coordinates, values: Floats) -> Floats:
    # A coordinate of zero is inside whatever range the other values leave.
    point = coordinates.points_of(values[None])[0]
    return np.where(np.isfinite(point), point, 0.0)


def _first_steps(problem: Problem, coordinates: Coordinates, guess: Floats) -> Floats:
    """Rough posterior widths of the coordinates."""
    steps, units = np.empty(len(guess)), np.maximum(coordinates.slots["unit"], 1e-12)
    for number, group in enumerate(problem.groups):
        places = problem.layout.places[number]
        for _, at in problem.layout.own(number):
            steps[at] = 1 / np.sqrt(1 + len(group.look.likely) / 10)
        locations = places["location"].ravel()[: None if group.is_exchangeable else 1]
        steps[locations] *= min(np.max(guess[places["scale"]] / guess[places["location"]]), 1.0)
        if (
            coordinates.options[number].get("parallax_unit")
            or coordinates.slots["unit"][locations].any()
        ):
            steps[locations] = 0.3
        if motion := group.motion:
            steps[places["velocity"]] *= motion.scatter / units[places["velocity"]]
            steps[places["gradient"]] *= motion.scatter / motion.radius / units[places["gradient"]]
    return steps[problem.coordinate_places]


def climb(density: Density, iterations: int = 200) -> tuple[float, Floats]:
    """The height and the position of the peak that is uphill from the frame's origin."""

    def objective(position: Floats) -> tuple[float, Floats]:
        value, gradient = density(position)
        return (-value, -gradient) if np.isfinite(value) else (1e25, np.zeros_like(gradient))

    position = np.zeros(density.size)
    if density.size:
        options = {"maxiter": iterations, "ftol": 1e-10, "gtol": 1e-3, "maxcor": 20}
        position = optimize.minimize(
            objective, position, jac=True, method="L-BFGS-B", options=options
        ).x
    return density(position)[0], position
