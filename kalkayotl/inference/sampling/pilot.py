"""From a peak to the model that is sampled, set up so that it needs no tuning.

The peak tells which modes of the correlated errors matter, and gives the frame in which the sampler
meets something close to a standard normal.
"""

import numpy as np
from scipy import linalg, special

from ..._typing import Floats
from ..integral.records import LOGARITHMIC
from ..model.coordinates import Coordinates
from ..model.likelihood import Likelihood
from ..model.marginal import Marginal
from ..model.problem import Problem
from .density import Density
from .peaks import climb, feasible_point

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
    if problem.motion_sky or n_groups > 1:
        density = _responding(_recentred(_responding(density)))
    elif coordinates.options[0].get("is_separated"):
        density = _responding(density)
    return _on_principal_axes(density)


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


def _curvature(density: Density) -> tuple[Floats, Floats]:
    """About half of each coordinate's width, and its row of minus the Hessian."""
    size = density.marginal.n_parameters
    density = density.reframed(axes=np.eye(size))
    steps, rows = np.full(size, 1e-4), np.zeros((size, density.size))
    for _ in range(2):
        for n, offset in enumerate(steps[:, None] * np.eye(size, density.size)):
            rows[n] = (density(-offset)[1] - density(offset)[1]) / (2 * steps[n])
        steps = np.minimum(0.5 / np.sqrt(np.abs(np.diag(rows)) + 1e-12), 0.5)
    return steps, rows


def _on_principal_axes(density: Density) -> Density:
    """In a frame whose axes are uncorrelated, and one posterior standard deviation long."""
    steps, rows = _curvature(density)
    hessian = rows[:, : len(steps)]
    curvature, directions = np.linalg.eigh(steps * (hessian + hessian.T) / 2 * steps[:, None])
    # A coordinate with a flat likelihood is as wide as its prior, however stiff the others are.
    axes = steps[:, None] * directions / np.sqrt(np.maximum(np.abs(curvature), 1e-9))
    return density.reframed(axes=axes / np.maximum(np.abs(axes).max(axis=0, initial=0.0) / 4, 1.0))


def _responding(density: Density) -> Density:
    """Let the modes follow every parameter, as the proper motions' must follow the velocity."""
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
    for _ in range(2):
        cross = _curvature(density)[1][:, size:]
        density = density.reframed(
            response=density.marginal.frame.response - linalg.cho_solve(factor, cross.T)
        )
    return density


def _recentred(density: Density) -> Density:
    """Move the frame to the peak that the posterior has with its correlated errors."""
    density = _on_principal_axes(density)
    marginal, position = density.marginal, climb(density, iterations=60)[1]
    origin, frame = marginal.points_at(position), marginal.frame
    offset = frame.offset + frame.spread * marginal.standard_modes(position)
    return density.reframed(origin=origin, pivot=origin, offset=offset)
