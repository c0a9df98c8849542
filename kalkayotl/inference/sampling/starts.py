"""First guesses of a model's values, from which the pilot fit climbs."""

from typing import Any

import numpy as np

from ..._typing import Floats
from ..model.problem import Problem
from ..populations.base import ABUNDANCE
from ..populations.first_look import FirstLook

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
