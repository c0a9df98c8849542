"""The models as PyMC graphs: the marginal one, and the paper's with one distance per star."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial.legendre import leggauss

from .. import hyperpriors
from .._typing import Floats
from ..exceptions import InputError
from .compat import import_quietly
from .entries import Entry
from .kernels import model as slots
from .kernels.model import COMPONENTS
from .kernels.workspace import LOGARITHMIC, PARALLAX, SOLID
from .likelihood_op import StarsLikelihood
from .marginal import Marginal
from .naming import parameter_slots
from .problem import Problem
from .shapes import split_components

pm = import_quietly("pymc")

MAX_DENSE_STARS = 3000


def _variable(name: str, entry: Entry, start: float) -> Any:
    """A random variable with an entry's hyper-prior."""
    lower, upper = (limit if np.isfinite(limit) else None for limit in (entry.lower, entry.upper))
    match entry.source:
        case hyperpriors.Normal(mean, std) if lower is None:
            return pm.Normal(name, mean, std, initval=start)
        case hyperpriors.Normal(mean, std):
            return pm.TruncatedNormal(name, mean, std, lower=lower, upper=upper, initval=start)
        case hyperpriors.Uniform(low, high):
            return pm.Uniform(name, max(low, entry.lower), min(high, entry.upper), initval=start)
        case hyperpriors.Beta(a, b):
            return pm.Beta(name, a, b, initval=start)
        case hyperpriors.Gamma(mean) if entry.offset:
            excess = pm.Gamma(f"{name}_excess", 2, 2 / mean, initval=start - entry.offset)
            return pm.Deterministic(name, entry.offset + excess)
        case hyperpriors.Gamma(mean):
            family, arguments = pm.Gamma, (2.0, 2 / mean)
        case hyperpriors.LogNormal(median, sigma):
            family, arguments = pm.LogNormal, (np.log(median), sigma)
    if entry.lower == 0 and upper is None:
        return family(name, *arguments, initval=start)
    return pm.Truncated(name, family.dist(*arguments), lower=lower, upper=upper, initval=start)


def _add_values(problem: Problem, start: Floats) -> Any:
    """Declare the parameters in the current model; returns the kernels' vector of values."""
    names = {slots.EAST: "center_east", slots.NORTH: "center_north"}
    names |= {slots.STRETCH + n: f"log_shape_{n}" for n in range(5)}
    named = parameter_slots(problem)
    for name, (slot, _) in named.items():
        names |= (
            {s: f"{name}_{j}" for j, s in enumerate(slot)}
            if isinstance(slot, list)
            else {slot: name}
        )
    values: list[Any] = [
        _variable(names[slot], entry, start[slot])
        if entry.is_free and not isinstance(entry.source, hyperpriors.Dirichlet)
        else entry.source
        for slot, entry in enumerate(problem.entries)
    ]
    if problem.entries[-1].is_free:
        concentration = np.array([source.concentration for source in values[COMPONENTS + 2 :: 3]])
        weights = pm.Dirichlet(
            "component_weights", concentration, initval=start[COMPONENTS + 2 :: 3]
        )
        values[COMPONENTS + 2 :: 3] = [weights[j] for j in range(problem.n_components)]
    vector = pt.stack([pt.as_tensor(value, dtype="float64") for value in values])
    pm.Deterministic("values", vector)
    nearness = vector[COMPONENTS::3] * (-1 if problem.in_parallax else 1)
    if problem.n_components > 1 and not problem.exchangeable:
        pm.Potential("nearest_first", pt.switch(pt.all(pt.diff(nearness) >= 0), 0.0, -np.inf))
    for name, (slot, _) in named.items():
        if isinstance(slot, list):
            pm.Deterministic(name, vector[np.array(slot)][pt.argsort(nearness)])
    return vector


def marginal_model(marginal: Marginal, start: Floats) -> Any:
    problem, frame = marginal.problem, marginal.frame
    with pm.Model() as model:
        values = _add_values(problem, start)
        amplitudes = pt.zeros(0)
        if len(frame.modes):
            parallax = marginal.cluster_parallax(values)
            # The same change of variable as the compiled density's; it shifts no probability.
            standard = pm.Normal("field_modes", shape=len(frame.modes))
            amplitudes = frame.offset - frame.coupling * parallax + frame.spread * standard
            correction = 0.5 * pt.sum(standard**2 - amplitudes**2) + np.log(frame.spread).sum()
            pm.Potential("field_prior", correction)
        pm.Deterministic("amplitudes", amplitudes)
        pm.Potential(
            "parallaxes", StarsLikelihood(marginal).make_node(values, amplitudes).outputs[0]
        )
    return model


def check_dense(problem: Problem, parametrization: str) -> None:
    remedy = 'Use parametrization="marginal".'
    if problem.measurements.n_stars > MAX_DENSE_STARS:
        raise InputError(
            f"The {parametrization} model takes at most {MAX_DENSE_STARS:,} stars, and this list "
            f"has {problem.measurements.n_stars:,}. {remedy}"
        )
    if (
        problem.field
        or problem.shape.geometry == SOLID
        or problem.entries[slots.ERROR_SCALE].is_free
        or problem.measurements.parallax_range
    ):
        raise InputError(
            f"The {parametrization} model is the paper's, without field stars, inferred errors, "
            f"parallax cuts or three dimensions. {remedy}"
        )
    if parametrization == "non-central" and problem.n_components > 1:
        raise InputError(f"A mixture has several scales, and so no non-central form. {remedy}")


def _log_mass(problem: Problem, shape: tuple[Any, ...], lower: Any) -> Any:
    """The log integral of the profile above x = `lower`, on each side of its mode."""
    profile = problem.shape.profile
    reach = profile.edge(*shape) if profile.edge else 12.0 if profile.is_normal else 1e10
    nodes, weights = leggauss(48)
    half = 0.5 * pt.arcsinh(pt.stack([pt.maximum(lower, -reach), reach]))[:, None]
    mapped = half * (1 + nodes)
    density = pt.exp(profile.formula(pt, pt.sinh(mapped), *shape))
    return pt.log(pt.sum(pt.abs(half) * weights * pt.cosh(mapped) * density))


def _add_stars(problem: Problem, values: Any, start: Floats, central: bool) -> Any:
    """Declare the stars' variables; returns their true parallaxes."""
    profile, count = problem.shape.profile, problem.measurements.n_stars
    shape, geometry = profile.shape(values[slots.SHAPE]), problem.shape.geometry
    location, scale, weights = split_components(values)
    observed = np.maximum(
        problem.measurements.corrected_parallax, problem.measurements.parallax_error
    )
    if geometry == LOGARITHMIC:
        x = pm.Flat(
            "offsets",
            shape=count,
            initval=np.log(1000 / observed / start[COMPONENTS]) / start[COMPONENTS + 1],
        )
        pm.Potential("family", pt.sum(profile.formula(pt, x, *shape)))
        return 1000 / (location[0] * pt.exp(scale[0] * x))
    if profile.edge:
        # A star that could step over the edge would diverge, so each is placed between the edges.
        last = profile.edge(*shape)
        first = pt.maximum(-last, -location[0] / scale[0])
        x = first + (last - first) * pm.Uniform("offsets", 0, 1, shape=count)
        positions, jacobian = location[0] + scale[0] * x, pt.log(scale[0] * (last - first))
    elif central:
        typical = start[COMPONENTS::3] @ start[COMPONENTS + 2 :: 3]
        positions = pm.HalfFlat("positions", shape=count, initval=np.full(count, typical))
        jacobian = 0.0
    else:
        positions = location[0] + scale[0] * pm.Flat("offsets", shape=count)
        jacobian = pt.switch(pt.all(positions > 0), pt.log(scale[0]), -np.inf)
    terms = [
        pt.log(weights[j] / scale[j])
        + profile.formula(pt, (positions - location[j]) / scale[j], *shape)
        - _log_mass(problem, shape, -location[j] / scale[j])
        for j in range(problem.n_components)
    ]
    log_density = terms[0] if len(terms) == 1 else pt.logsumexp(pt.stack(terms), axis=0)
    pm.Potential("family", pt.sum(log_density) + count * jacobian)
    return positions if geometry == PARALLAX else 1000 / positions


def dense_model(problem: Problem, start: Floats, central: bool) -> Any:
    measurements = problem.measurements
    with pm.Model() as model:
        parallax = _add_stars(problem, _add_values(problem, start), start, central)
        pm.Deterministic("distances", 1000 / parallax)
        observed = measurements.corrected_parallax
        if measurements.covariance is None:
            pm.Normal("parallaxes", parallax, measurements.parallax_error, observed=observed)
        else:
            eigenvalues, vectors = np.linalg.eigh(problem.sky.between(problem.directions))
            covariance = (vectors * np.maximum(eigenvalues, 0)) @ vectors.T
            root = np.linalg.cholesky(covariance + np.diag(measurements.parallax_error**2))
            pm.MvNormal("parallaxes", parallax, chol=root, observed=observed)
    return model
