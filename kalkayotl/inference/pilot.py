"""A quick fit with independent stars, which sets up the real one so that it needs no tuning.

It finds the posterior's peak, tells which modes of the error field matter, and gives the frame in
which the sampler meets something close to a standard normal.
"""

import numpy as np
from scipy import optimize

from .._typing import Floats
from ..exceptions import InputError
from .error_field import ErrorField
from .kernels import model as slots
from .kernels.coordinates import Coordinates
from .kernels.model import COMPONENTS
from .kernels.workspace import LOGARITHMIC, PARALLAX
from .marginal import Marginal
from .problem import Problem
from .shapes import split_components
from .starts import first_guesses

#: The nats of the error field's information that a fit may leave out.
FIT_TOLERANCE = 0.05
#: Another peak of the posterior gets a chain of its own if it is within this many nats.
_RIVAL_NATS = 4.0


def find_peaks(problem: Problem) -> list[Floats]:
    """The values at the posterior's highest peak, and at its rivals."""
    own_variance = problem.sky.at_zero - problem.sky.shared_variance
    field = ErrorField.independent(np.full(problem.measurements.n_stars, own_variance))
    marginal = Marginal.build(problem, field, problem.coordinates())
    peaks = [_climb(marginal, guess) for guess in first_guesses(problem)]
    peaks.sort(key=lambda peak: -peak[0])
    if not np.isfinite(peaks[0][0]):
        raise InputError(
            f"{problem.prior!r} cannot have given these stars: some lie wholly outside it, or its "
            "components cannot be in order. Free or widen its parameters, or use field=True."
        )
    rivals = [values for height, values in peaks if height > peaks[0][0] - _RIVAL_NATS]
    return [_relabelled(values, rivals[0]) for values in rivals] if problem.exchangeable else rivals


def _relabelled(values: Floats, model: Floats) -> Floats:
    """Number the components so that they best match those of `model`, whose frame they share."""
    ours, theirs = values[COMPONENTS:].reshape(-1, 3), model[COMPONENTS:].reshape(-1, 1, 3)
    variance = ours[:, 1] ** 2 + theirs[..., 1] ** 2
    unlike = (ours[:, 0] - theirs[..., 0]) ** 2 / variance
    unlike += 2 * np.log(variance / (2 * ours[:, 1] * theirs[..., 1]))
    return np.concatenate(
        [values[:COMPONENTS], ours[optimize.linear_sum_assignment(unlike)[1]].ravel()]
    )


def _feasible_point(marginal: Marginal, values: Floats) -> Floats:
    # A coordinate of zero is inside whatever range the other values leave.
    point = marginal.point_of(values)
    return np.where(np.isfinite(point), point, 0.0)


def _climb(marginal: Marginal, guess: Floats) -> tuple[float, Floats]:
    problem = marginal.problem
    steps = np.full(marginal.n_parameters, 1 / np.sqrt(1 + problem.measurements.n_stars / 10))
    location, scale, _ = split_components(guess)
    for n, slot in enumerate(problem.free_slots):
        if (
            slot >= COMPONENTS
            and slot % 3 == COMPONENTS % 3
            and problem.exchangeable | (slot == COMPONENTS)
        ):
            steps[n] *= min(np.max(scale / location), 1.0)
    marginal = marginal.reframed(origin=_feasible_point(marginal, guess), axes=np.diag(steps))
    density = marginal.density()

    def objective(position: Floats) -> tuple[float, Floats]:
        value, gradient = density(position)
        return (-value, -gradient) if np.isfinite(value) else (1e25, np.zeros_like(gradient))

    position = np.zeros(marginal.size)
    if marginal.size:
        options = {"maxiter": 200, "ftol": 1e-10, "gtol": 1e-3, "maxcor": 20}
        position = optimize.minimize(
            objective, position, jac=True, method="L-BFGS-B", options=options
        ).x
    return density(position)[0], marginal.values_of(marginal.points_at(position[None]))[0][0]


def _softened(problem: Problem, values: Floats) -> Coordinates:
    """Make the scales' coordinates linear above the peak.

    The likelihood ends in a wall there, and in the logarithm that wall causes divergences. A
    handful of stars, or of a component's, leaves a long tail instead, which the logarithm suits.
    """
    coordinates = problem.coordinates()
    if problem.measurements.n_stars >= (12 if problem.n_components == 1 else 100):
        ridge = (values[slots.SHAPE] - coordinates.ridge_offset) ** coordinates.ridge_power
        ridge /= values[COMPONENTS] if coordinates.is_solid else 1.0
        scale = split_components(values)[1]
        coordinates.slots["unit"][COMPONENTS + 1 :: 3] = 0.7 * ridge * np.exp(np.log(scale).mean())
    return coordinates


def _star_weights(marginal: Marginal, values: Floats) -> tuple[Floats, Floats]:
    """How much each star knows of the error field, and the part it knows as a cluster member."""
    problem, model = marginal.problem, marginal.model
    count, geometry = problem.n_components, problem.shape.geometry
    details = marginal.likelihood()(values, np.zeros(len(model.parallax)), count + 3)[2]
    variance = values[slots.ERROR_SCALE] ** 2 * model.variance
    location, scale, _ = split_components(values)
    depth = problem.shape.depth(values) if count == 1 else None
    if geometry != PARALLAX:
        scale = 1000 * (scale if depth is None else np.minimum(scale, depth)) / location**2
    # Err towards a shallow cluster, which keeps more modes.
    scale = scale * (0.8 if count == 1 else 0.5) * np.exp(-2 / np.sqrt(len(variance)))
    broad = 1 / (variance + (0.2 * model.parallax) ** 2)
    if geometry == LOGARITHMIC:
        return broad, np.zeros_like(broad)
    members = np.sum(details[2:-1] / (variance + scale[:, None] ** 2), axis=0)
    # At a sharp edge a star knows more than the depth suggests.
    weights = np.maximum(members, np.minimum(details[1], 1 / variance))
    return np.maximum(weights, 1e-6 * broad), members


def prepare(problem: Problem, peaks: list[Floats], tolerance: float | None = None) -> Marginal:
    """The marginal model, in a frame centred on the first peak; `tolerance` is for evidences."""
    values, n_stars = peaks[0], problem.measurements.n_stars
    coordinates = _softened(problem, values)
    bare = Marginal.build(problem, ErrorField.independent(np.zeros(n_stars)), coordinates)
    weights, member_weights = _star_weights(bare, values)
    field = problem.sky.error_field(weights, tolerance or FIT_TOLERANCE, relax=tolerance is None)
    marginal = Marginal.build(problem, field, coordinates)

    origin, precision = _feasible_point(marginal, values), 1 + field.eigenvalues
    amplitudes = _typical_amplitudes(marginal, values)
    # Moving the cluster away and raising the common offset cancel; let the modes follow.
    coupling = field.project(member_weights) / precision
    offset = amplitudes + coupling * marginal.cluster_parallax(values)
    marginal = marginal.reframed(
        origin=origin, offset=offset, coupling=coupling, spread=precision**-0.5
    )
    return marginal.reframed(axes=_principal_axes(marginal))


def _typical_amplitudes(marginal: Marginal, values: Floats) -> Floats:
    """A few safeguarded Newton steps towards the field's most probable amplitudes."""
    field, likelihood = marginal.field, marginal.likelihood()
    best, amplitudes, step = -np.inf, np.zeros(len(field.modes)), np.zeros(len(field.modes))
    for _ in range(4 if len(field.modes) else 0):
        trial = amplitudes + step
        value, _, details = likelihood(values, field.shifts(trial))
        if (height := value - float(trial @ trial) / 2) > best:
            best, amplitudes = height, trial
            step = (field.project(details[0]) - trial) / (1 + field.eigenvalues)
        else:
            step /= 4
    return amplitudes


def _principal_axes(marginal: Marginal) -> Floats:
    """Axes one posterior standard deviation long, from the curvature at the origin."""
    size, density = marginal.n_parameters, marginal.density()
    steps, hessian = np.full(size, 1e-4), np.eye(size)
    for _ in range(2):
        for n in range(size):
            offset = np.zeros(marginal.size)
            offset[n] = steps[n]
            hessian[n] = (density(-offset)[1] - density(offset)[1])[:size] / (2 * steps[n])
        steps = np.minimum(0.5 / np.sqrt(np.abs(np.diag(hessian)) + 1e-12), 0.5)
    curvature, directions = np.linalg.eigh(steps * (hessian + hessian.T) / 2 * steps[:, None])
    return steps[:, None] * directions / np.sqrt(np.maximum(np.abs(curvature), 0.004))
