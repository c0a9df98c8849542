"""The pilot fit: from first guesses to the model that is sampled, set up to need no tuning.

It climbs to the posterior's peaks, taking the stars as independent. The highest tells which modes
of the correlated errors matter, and gives the frame in which the sampler meets something close to a
standard normal.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from ..._messages import Message
from ..._typing import Floats
from ...exceptions import InputError
from ..integral.records import LOGARITHMIC
from ..model.likelihood import Likelihood
from ..model.marginal import Coordinates, Marginal
from ..model.posing import has_few_radial_velocities, has_vague_radial_velocities, with_motions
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


def motion_guesses(problem: Problem, at_rest: Problem, values: Floats) -> list[Floats]:
    """Add first estimates of the motions to the values of the same groups `at_rest`."""
    guesses = []
    for number, group in enumerate(problem.groups):
        assert group.motion is not None
        motion = {"velocity": group.motion.velocity, "dispersion": group.motion.scatter}
        if "center_radial_velocity" in group.entries:
            outward = group.look.sky_frame[2]
            radial = group.motion.velocity @ outward
            motion["velocity"] = group.motion.velocity - radial * outward
            if group.motion.n_radial >= 0.5:
                motion["center_radial_velocity"] = radial
        guesses.append(at_rest.layout.named(values, number) | motion)
    is_far = any("dispersion" in group.at_fixed_distance for group in problem.groups)
    return [
        _within_priors(problem, [guess | outliers for guess in guesses])
        for outliers in ({}, _BAD_SOLUTIONS)[: 1 + is_far]
    ]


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
    n_members, guesses = sum(len(group.look.likely) for group in problem.groups), []
    for group, (parallaxes, depths) in zip(problem.groups, places, strict=True):
        guess = group.population.first_guess(group.look, parallaxes, depths)
        guess[ABUNDANCE.name] = len(problem.groups) * len(group.look.likely) / n_members
        if problem.field and problem.is_searched:
            n_stars = len(problem.stars) + getattr(problem.field, "n_outsiders", 0)
            guess["field_fraction"] = max(n_stars - n_members, 0.5) / n_stars
        elif problem.field:
            guess |= problem.field.first_guess(group.look, parallaxes[0], depths[0])
        guesses.append(guess)
    return _within_priors(problem, guesses)


def _within_priors(problem: Problem, guesses: list[dict[str, Any]]) -> Floats:
    """Each group's guesses by name, and otherwise the hyper-priors' medians, as one vector."""
    wanted = np.array([1.0 if each.is_weight else each.quantile(0.5) for each in problem.entries])
    for places, guess in zip(problem.layout.places, guesses, strict=True):
        for name, value in guess.items():
            wanted[places[name]] = value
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
        variances = (variance + (share * centre) ** 2 for share in (0.02, 0.15))
        narrow, broad = (
            np.exp(-0.5 * (parallax - centre) ** 2 / v) / np.sqrt(v) for v in variances
        )
        excess = narrow - broad
        return float(excess.sum() / np.sqrt(np.sum(excess**2) + centre**-2))

    return float(max(grid, key=significance))


#: Another peak gets a chain of its own if its log density is within this much of the highest.
_RIVAL_GAP = 4.0
#: A far group's wide component has a second peak, as its few members with bad solutions.
_BAD_SOLUTIONS = {"wide_fraction": 0.03, "wide_scale": 20.0}


class Peaks(NamedTuple):
    #: With its velocity model, if it was posed without that.
    problem: Problem
    #: The values at the highest peak, and at its rivals.
    values: list[Floats]
    #: At the highest: each star's log likelihood, and its probability of belonging to each group.
    log_likelihood: Floats
    membership: Floats
    #: The log posterior density there.
    height: float

    @property
    def named(self) -> dict[str, Floats]:
        """The first group's values at the highest peak."""
        return self.problem.layout.named(self.values[0])


def peaks_at_rest(problem: Problem) -> Peaks:
    """The peaks from the positions and parallaxes alone, without any velocity model."""
    return _highest(problem, first_guesses(problem))


def find_peaks(problem: Problem) -> Peaks:
    """The highest peak and its rivals. Any velocity model is added once the groups are placed."""
    if problem.specification.velocity is None:
        return peaks_at_rest(problem)
    if problem.is_searched:
        # The field's density includes the motions, so the positions cannot be fitted alone.
        values = first_guesses(problem)[0]
        membership = np.array([group.look.membership for group in problem.groups])
    else:
        at_rest = peaks_at_rest(problem)
        values, membership = at_rest.values[0], at_rest.membership
    placements = [_placement(problem, values, *each) for each in enumerate(membership)]

    def peaks(with_radial: bool) -> Peaks:
        moving = with_motions(problem, placements, with_radial=with_radial)
        found = _highest(moving, motion_guesses(moving, problem, values))
        # The guesses usually reach one peak, which must not count as its own rival.
        return found._replace(values=found.values[:1])

    found = peaks(with_radial=True)
    if not has_few_radial_velocities(found.problem):
        return found
    without = peaks(with_radial=False)
    is_vague = has_vague_radial_velocities(found.problem, found.values[0], without.membership[0])
    return without if is_vague else found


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
        raise InputError(
            Message(
                "{!r} cannot have given these stars: some lie wholly outside it, or its components "
                "cannot be in order. Free or widen its parameters, or use {field}.",
                problem.prior,
                field=True,
            )
        )
    rivals = [values for height, values in peaks if height > peaks[0][0] - _RIVAL_GAP]
    rivals = [_relabelled(problem, values, rivals[0]) for values in rivals]
    details = density.likelihood.details(rivals[0], np.empty(0))
    return Peaks(problem, rivals, details.log_likelihood, details.membership, peaks[0][0])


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


#: How much information on the correlated errors a fit may leave out, in the log likelihood.
FIT_TOLERANCE = 0.05


def prepare(problem: Problem, values: Floats, tolerance: float | None = None) -> Density:
    """The marginal model, in a frame centred on the peak `values`; `tolerance` is for evidences."""
    coordinates = Coordinates.of(problem).fitted_to(values)
    bare = Marginal.of_independent_stars(problem, coordinates)
    weights, member_weights, membership = _star_weights(bare, values)
    modes, n_groups = (tolerance or FIT_TOLERANCE, tolerance is None), len(problem.groups)
    # Between groups the errors' differences are what is wanted, so those keep the whole covariance.
    is_anchored = n_groups == 1 and problem.groups[0].look.is_conditional
    errors = [
        problem.sky.reduced(weights, *modes, member_weights[0] + 1e-12 if is_anchored else None)
    ]
    if problem.motion_sky:
        weights = np.zeros(len(weights))
        for group, places, chance in zip(
            problem.groups, problem.layout.places, membership, strict=True
        ):
            assert group.motion is not None
            # Err towards a cold group, which keeps more modes.
            dispersion = 0.8 * float(values[places["dispersion"]])
            weights += group.motion.weights(dispersion) * np.maximum(chance, 1e-6)
        errors.append(problem.motion_sky.reduced(weights, *modes))
    marginal = Marginal.build(problem, tuple(errors), coordinates)
    density, precision = Density(marginal), 1 + marginal.eigenvalues

    # Moving a group away and raising the error at its stars cancel; let the modes follow.
    coupling = np.zeros((n_groups, len(precision)))
    coupling[:, : errors[0].modes.rank] = [errors[0].modes.project(each) for each in member_weights]
    coupling /= precision
    amplitudes = _typical_amplitudes(density.likelihood, values, precision)
    origin = feasible_point(coordinates, values)
    density = density.reframed(
        origin=origin,
        pivot=origin,
        offset=amplitudes + np.array(marginal.group_parallaxes(values)) @ coupling,
        coupling=coupling,
        spread=precision**-0.5,
    )
    whole, density = density, density.roughly()
    curvature = _Curvature(density)
    if problem.motion_sky or n_groups > 1:
        density = _responding(_responding(density, curvature), curvature)
        density = _responding(_recentred(density, curvature), curvature)
    elif coordinates.options[0].get("is_separated"):
        density = _responding(_responding(density, curvature), curvature)
    return whole.reframed(**_on_principal_axes(density, curvature).marginal.frame._asdict())


def _star_weights(marginal: Marginal, values: Floats) -> tuple[Floats, Floats, Floats]:
    """Each star's weight on the correlated error; and by group, its part of that and its chance."""
    problem, stars = marginal.problem, marginal.model.stars
    details = Likelihood(marginal.model).details(values, np.empty(0))
    variance = problem.layout.named(values)["error_scale"] ** 2 * stars.variance
    broad = 1 / (variance + (0.2 * stars.parallax) ** 2)
    most, members = np.zeros((2, *details.membership.shape))
    for number, group in enumerate(problem.groups):
        if group.population.geometry == LOGARITHMIC:
            return broad, members, details.membership
        location, scale, share = group.population.in_parallax(
            problem.layout.named(values, number), stars
        )
        total = variance + scale**2
        misfit = (stars.parallax - location) ** 2 / total + np.log(total)
        share = special.softmax(np.log(share) - misfit / 2, axis=0)
        # Err towards a shallow group, which keeps more modes.
        count = len(group.look.likely) if len(problem.groups) > 1 else len(variance)
        shallow = scale * (0.8 if len(share) == 1 else 0.5) * np.exp(-2 / np.sqrt(count))
        most[number], members[number] = (
            details.membership[number] * np.sum(share / (variance + depth**2), axis=0)
            for depth in (shallow, scale if group.look.is_conditional else shallow)
        )
    # At a sharp edge a star has more weight than the depth suggests.
    weights = np.maximum(most.sum(axis=0), np.minimum(details.curvature[0], 1 / variance))
    return np.maximum(weights, 1e-6 * broad), members, details.membership


def _typical_amplitudes(likelihood: Likelihood, values: Floats, precision: Floats) -> Floats:
    """A few safeguarded Newton steps towards the modes' most probable amplitudes."""
    best, amplitudes, step = -np.inf, np.zeros(len(precision)), np.zeros(len(precision))
    for _ in range(4 if len(precision) else 0):
        trial = amplitudes + step
        value, _, gradient = likelihood(values, trial)
        if (height := value - float(trial @ trial) / 2) > best:
            best, amplitudes = height, trial
            step = (gradient - trial) / precision
        else:
            step /= 4
    return amplitudes


class _Curvature:
    """Rows of minus the Hessian, by differences whose `steps` follow the last result."""

    def __init__(self, density: Density) -> None:
        #: About half of each coordinate's width.
        self.steps = np.full(density.marginal.n_parameters, 1e-4)
        self(density)

    def __call__(self, density: Density) -> Floats:
        size = len(self.steps)
        density, rows = density.reframed(axes=np.eye(size)), np.zeros((size, density.size))
        for n, offset in enumerate(self.steps[:, None] * np.eye(size, density.size)):
            rows[n] = (density(-offset)[1] - density(offset)[1]) / (2 * self.steps[n])
        self.steps = np.minimum(0.5 / np.sqrt(np.abs(np.diag(rows)) + 1e-12), 0.5)
        return rows


def _on_principal_axes(density: Density, measure: _Curvature) -> Density:
    """In a frame whose axes are uncorrelated, and one posterior standard deviation long."""
    rows, steps = measure(density), measure.steps
    hessian = rows[:, : len(steps)]
    curvature, directions = np.linalg.eigh(steps * (hessian + hessian.T) / 2 * steps[:, None])
    # A coordinate with a flat likelihood is as wide as its prior, however stiff the others are.
    axes = steps[:, None] * directions / np.sqrt(np.maximum(np.abs(curvature), 1e-9))
    return density.reframed(axes=axes / np.maximum(np.abs(axes).max(axis=0, initial=0.0) / 4, 1.0))


def _responding(density: Density, measure: _Curvature) -> Density:
    """Let the modes follow every parameter, as the proper motions' must follow the velocity.

    This is one Newton step, with an approximate curvature of the modes.
    """
    marginal, size = density.marginal, density.marginal.n_parameters
    if marginal.model.rank == 0:
        return density
    values = marginal.central_values
    details = density.likelihood.details(values, marginal.typical_amplitudes(values))
    blocks = [
        (modes.vectors * modes.cell_sums(np.maximum(curvature, 0))) @ modes.vectors.T
        for (modes, _), curvature in zip(marginal.model.channels, details.curvature, strict=True)
    ]
    precision = linalg.block_diag(*blocks) + np.eye(marginal.model.rank)
    spread = marginal.frame.spread
    factor = linalg.cho_factor(spread * precision * spread[:, None])
    change = linalg.cho_solve(factor, measure(density)[:, size:].T)
    return density.reframed(response=marginal.frame.response - change)


def _recentred(density: Density, measure: _Curvature) -> Density:
    """Move the frame to the peak that the posterior has with its correlated errors."""
    density = _on_principal_axes(density, measure)
    marginal, position = density.marginal, climb(density, iterations=60)[1]
    origin, frame = marginal.points_at(position), marginal.frame
    offset = frame.offset + frame.spread * marginal.standard_modes(position)
    return density.reframed(origin=origin, pivot=origin, offset=offset)
