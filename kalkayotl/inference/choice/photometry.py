"""The diagram of each group, from its members at the posterior's peak.

Membership owes nothing to the colours, so the diagram is fitted first, and the astrometric model
gains its likelihood of the distance.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._libraries import one_blas_thread
from ..._messages import Message
from ..._typing import Floats
from ...diagram.fitting import Coupling, DiagramFit, modulus_of
from ...diagram.likelihood import AGE, GIANT_OFFSET, MODULUS
from ...diagram.masses import N_DRAWS, DiagramResult, listed_mass, of_stars
from ...diagram.priors import MODULI, DiagramPrior, binary_shares, mass_error
from ...diagram.request import PARAMETERS, DiagramRequest
from ...diagram.stars import DiagramStars, too_few_stars
from ...diagram.verdict import (
    BINARY_FRACTION,
    LEAST_ON_ISOCHRONE,
    TOO_FEW,
    DiagramFindings,
    describe_diagram,
)
from ...exceptions import InputError
from ...gaia.sky import sin_galactic_latitude
from ...isochrones.stages import COUNTED_SHARE
from ...members.membership import likely_members
from ...priors import GGD
from ..errors import rough_parallax
from ..model.problem import Problem
from ..posterior.findings import LEAST_SIGNAL_TO_NOISE
from ..posterior.record import Posterior
from ..sampling.pilot import Peaks, find_peaks, moved_peaks
from .request import Choice

#: Above this ratio of parallax to error, the peak gives the distance; below, the members' mean.
_WELL_PEAKED = 10.0
#: A group is taken to be at most this many times deeper than it is wide.
_DEEPEST = 2.0
#: Of a star's parallax to the group's, which keeps a stray one from a negative distance.
_LEAST_RATIO = 0.1
#: The isochrones that a fit keeps beside the best one, to show its error.
_N_CURVES = 40


@one_blas_thread()
def with_diagrams(choice: Choice, request: DiagramRequest, seed: int, cores: int) -> Choice:
    problem = choice.problem
    if isinstance(problem.prior, GGD) or len(problem.groups[0].look.locations) > 1:
        raise InputError(
            Message(
                "An isochrone describes one cluster, which the {} prior does not. Choose another "
                "family, with {groups} if the list holds several.",
                problem.prior.name,
                groups="auto",
            )
        )
    grid = request.isochrones._grid(problem.measurements.release)
    peaks, rng = choice.peaks or find_peaks(problem), np.random.default_rng([seed, 1])
    groups, locations, fits = list(peaks.problem.groups), {}, {}
    for number, group in enumerate(groups):
        stars, distance, coupling = _astrometry_of(peaks, number)
        if stars is None:
            continue
        latitude = sin_galactic_latitude(group.look.core.direction)
        prior = DiagramPrior(grid, request.given, distance, latitude)
        fits[number] = fit = DiagramFit.of(grid, stars, prior, coupling, rng, cores)
        if not group.is_free("location") or fit.share_on_isochrone < LEAST_ON_ISOCHRONE:
            continue
        if group.look.is_weak:
            near, middle, far = fit.distance_quantiles([0.1587, 0.5, 0.8413])
            # A diagram that leaves only a limit is too poor to be trusted with moving it.
            if 1 / middle < LEAST_SIGNAL_TO_NOISE * (1 / near - 1 / far) / 2:
                continue
            location = 1000 / middle if problem.specification.in_parallax else middle
            ends = group.look.locations[0].quantile(np.array([1e-7, 1 - 1e-7]))
            locations[number] = float(np.clip(location, *ends))
        groups[number] = replace(group, photometric=fit.distance_term())
    if not fits:
        raise InputError(
            too_few_stars("members with a good G and BP - RP, and no group here has them")
        )
    peaks = peaks._replace(problem=replace(peaks.problem, groups=tuple(groups)))
    if locations:
        peaks = moved_peaks(peaks.problem, peaks.values[0], locations)
    add_diagram = partial(_with_diagram, fits=fits, problem=peaks.problem)
    return replace(choice, problem=peaks.problem, peaks=peaks, add_diagram=add_diagram)


def _astrometry_of(peaks: Peaks, number: int) -> tuple[DiagramStars | None, Floats, Coupling]:
    """A group's stars, and roughly the posterior weight of each of the MODULI as their mean."""
    problem, membership = peaks.problem, peaks.membership[number]
    group, stars, sky = problem.groups[number], problem.measurements, problem.sky
    named, members = problem.layout.named(peaks.values[0], number), likely_members(membership)
    variance = (
        (named["error_scale"] * stars.parallax_error) ** 2 + sky.at_zero - sky.shared_variance
    )
    shared = sky.shared_variance + group.look.own_error**2
    rough = rough_parallax(stars.corrected_parallax[members], variance[members], shared)
    (location,), in_parallax = group.look.locations, problem.specification.in_parallax
    mean = rough.mean
    is_peaked = rough.signal_to_noise > _WELL_PEAKED and not group.look.surroundings
    if is_peaked or stars.parallax_limits is not None or not location.is_free:
        mean = named["location"].item() if in_parallax else 1000 / named["location"].item()

    # Each star's own parallax counts as far as the group's depth exceeds its error.
    centre = max(mean, rough.error) if location.is_free else mean
    width = 1.0 if group.look.surroundings else np.radians(group.look.core.spread)
    depth2 = min(rough.depth, _DEEPEST * width * centre) ** 2
    share = depth2 / (depth2 + variance)
    own = np.maximum(1 + share * (stars.corrected_parallax / centre - 1), _LEAST_RATIO)
    remaining = (5 / np.log(10) / centre / own) ** 2 * share * variance
    found = DiagramStars.of(stars, membership, 5 * np.log10(own), remaining)

    distances, slope = 10 ** (1 + MODULI / 5), 1 - depth2 / members.sum() / rough.error**2
    if location.is_free:
        edges = distances * 10 ** (np.diff(MODULI[:2]) * [[-0.1], [0.1]])
        cumulative = location.source._cdf(1000 / edges if in_parallax else edges)
        misfit = (1000 / distances - mean) ** 2 / (slope * rough.error**2 + (0.01 * mean) ** 2)
        log_prior = np.log(np.abs(np.diff(cumulative, axis=0)[0]) + 1e-300)
        log_weights = slope * log_prior - misfit / 2
    else:
        log_weights = -((np.log(distances * mean / 1000) / 0.002) ** 2)
    return found, np.exp(log_weights - log_weights.max()), Coupling(centre, slope)


@one_blas_thread()
def _with_diagram(posterior: Posterior, fits: dict[int, DiagramFit], problem: Problem) -> Posterior:
    """The posterior with the age, extinction, metallicity and masses that go with each draw."""
    found, fit = posterior.findings, fits.get(posterior.group)
    g_mag, bp_rp = problem.measurements.g_mag, problem.measurements.bp_rp
    if fit is None or posterior.distance is None or g_mag is None or bp_rp is None:
        grid = next(iter(fits.values())).grid
        models = DiagramFindings(grid.models, grid.digest)
        found = replace(found, isochrones=models, doubts=[*found.doubts, TOO_FEW])
        return replace(posterior, findings=found)
    rng = np.random.default_rng([posterior.run.seed, 2, posterior.group])
    moduli = modulus_of(posterior.distance.ravel())
    stars_moduli = fit.coupling.stars_modulus(moduli)
    paired = fit.paired(stars_moduli, rng)
    points = fit.points[paired]
    # The same random numbers for every group, since they all share the models' errors.
    shared = np.random.default_rng([posterior.run.seed, 4])
    true = fit.prior.true_values(points, shared, fit.oldest)
    parameters, fixed = dict(posterior.parameters), dict(posterior.fixed)
    for number, parameter in PARAMETERS.items():
        if fit.prior.is_fixed(number):
            fixed[parameter.name] = np.array(true[number][0])
        else:
            parameters[parameter.name] = true[number].reshape(posterior.distance.shape)
    binaries = COUNTED_SHARE * binary_shares(points)
    parameters[BINARY_FRACTION] = binaries.reshape(posterior.distance.shape)

    used, which = np.unique(paired, return_inverse=True)
    observed = listed_mass(fit, fit.points[used], g_mag, posterior.membership)[which]
    (median,) = fit.curves(np.median(fit.points, axis=0, keepdims=True))
    drawn = np.vstack([fit.best, fit.best, rng.choice(points, _N_CURVES)])
    drawn[0, GIANT_OFFSET:] = 0.0
    drawn[:, MODULUS] += np.median(moduli - stars_moduli)
    lines: Any = np.array([each.line() for each in fit.curves(drawn)], np.float32)
    result = DiagramResult(
        index=fit.stars.index,
        observed_mass=observed * np.exp(shared.normal(0, mass_error(points[:, AGE]))),
        sequence=np.column_stack([median.mass, median.number, median.g_mag]),
        curves=lines[1:],
        plain_curve=lines[0],
        **of_stars(fit, rng.choice(points, N_DRAWS), g_mag, bp_rp, rng),
    )
    described, doubts = describe_diagram(fit, points, true, result, posterior.parallax)
    is_coupled = problem.groups[posterior.group].photometric is not None
    found = replace(
        found,
        isochrones=replace(described, bears_on_distance=is_coupled),
        doubts=[*found.doubts, *doubts],
    )
    units = posterior.units | {each.name: str(each._units[0]) for each in PARAMETERS.values()}
    units[BINARY_FRACTION] = ""
    return replace(
        posterior, parameters=parameters, fixed=fixed, units=units, findings=found, diagram=result
    )
