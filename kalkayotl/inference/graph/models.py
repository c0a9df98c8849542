"""A problem as a `pymc.Model`: the marginal one, for one cluster or for all, and the paper's.

This is the one definition of the hyper-priors as densities.
"""

import math
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from ..._libraries import import_quietly
from ..._messages import Message
from ..._typing import Floats
from ...diagram.fitting import t_log_likelihood
from ...exceptions import InputError
from ...priors.base import CAREFUL, HERMITE
from ..integral.records import LOGARITHMIC, PARALLAX, SOLID
from ..model.marginal import Marginal
from ..model.problem import Problem, at_own_distance, group_label, parameter_places
from ..model.variables import DISTRIBUTIONS, Variable, find_variables, photometric_terms, template
from ..terms.motion import Motion
from .likelihood_op import Handle, stars_log_likelihood

pm, pt = import_quietly("pymc"), import_quietly("pytensor.tensor")


def _cut_logit_normal(mean: Any, width: Any, highest_logit: Any, size: Any) -> Any:
    return pm.math.invlogit(pm.TruncatedNormal.dist(mean, width, upper=highest_logit, size=size))


def _declare(variable: Variable, start: Floats) -> Any:
    """Add a variable to the current model, cut to its range."""
    entry, distribution = variable.entries[0], variable.distribution
    pick = slice(None) if variable.is_vector else 0
    first, second = variable.arguments[:, pick]
    initval = start[list(variable.places)][pick] - entry.offset
    lower, upper = (x - entry.offset if np.isfinite(x) else None for x in entry.limits)
    if entry.is_weight:
        return pm.Dirichlet(variable.name, first, initval=initval)
    if distribution == "Normal" and lower is not None:
        return pm.TruncatedNormal(
            variable.name, first, second, lower=lower, upper=upper, initval=initval
        )
    if distribution in ("Gamma", "LogNormal") and (lower, upper) != (0, None):
        whole = getattr(pm, distribution).dist(first, second)
        return pm.Truncated(variable.name, whole, lower=lower, upper=upper, initval=initval)
    if distribution == "LogitNormal" and upper and upper < 1:
        return pm.CustomDist(
            variable.name,
            *(first, second, math.log(upper / (1 - upper))),
            dist=_cut_logit_normal,
            default_transform=pm.distributions.transforms.Interval(0, upper),
            initval=initval,
        )
    return getattr(pm, distribution)(variable.name, first, second, initval=initval)


def _assemble(fixed: Any, places: Any, variables: list[Any]) -> Any:
    if not variables:
        return pt.as_tensor(fixed)
    return pt.inc_subtensor(pt.as_tensor(fixed)[places], join(variables))


def join(parts: list[Any]) -> Any:
    """Scalars and arrays as one vector. Stacking the scalars together keeps the graph small."""
    pieces = []
    for is_scalar, run in groupby(parts, key=lambda part: part.ndim == 0):
        alike = list(run)
        pieces += [pt.stack(alike)] if is_scalar else [part.ravel() for part in alike]
    return pt.concatenate(pieces)


def declare_values(problem: Problem, start: Floats) -> tuple[Any, Any]:
    """Declare the parameters in the current model.

    Returns the vector of values as they are sampled, and with each at its group's own distance.
    """
    variables, start = find_variables(problem), problem.to_fixed_distance(start)
    places = np.array([place for variable in variables for place in variable.places], np.int64)
    sampled = _assemble(template(problem), places, [_declare(v, start) for v in variables])
    values = pm.Deterministic("values", at_own_distance(sampled, problem.growing, len(start)))
    for number in range(len(problem.groups)):
        _name_parameters(problem, number, values)
    if any(group.photometric for group in problem.groups):
        _declare_photometry(sampled, *photometric_terms(problem))
    return sampled, values


def _declare_photometry(values: Any, places: Any, centres: Any, widths: Any) -> None:
    pm.Potential("photometry", t_log_likelihood((pt.log(values[places]) - centres) / widths).sum())


def _name_parameters(problem: Problem, number: int, values: Any) -> None:
    group, declared = problem.groups[number], problem.layout.declared[number]
    location = problem.layout.places[number]["location"].ravel()
    nearness = values[location] * (-1 if problem.specification.in_parallax else 1)
    if len(location) > 1 and not group.is_exchangeable:
        is_in_order = pt.switch(pt.all(pt.diff(nearness) >= 0), 0.0, -np.inf)
        pm.Potential(group_label("nearest_first", number), is_in_order)
    for name, (places, _) in parameter_places(problem, number).items():
        label = group_label(name, number * (name not in declared or not declared[name].is_shared))
        if label in pm.modelcontext(None).named_vars:
            continue
        value = values[places.ravel()].reshape(places.shape) if places.ndim else values[int(places)]
        if name == "gradient":
            value = group.population.term(Motion).icrs_gradient(value)
        elif name == "velocity":
            places_of = problem.layout.places[number].items()
            named = {each: values[at.ravel()].reshape(at.shape) for each, at in places_of}
            value = group.population.term(Motion).icrs_velocity(named)
        elif name in ("location", "scale", "weights") and places.ndim:
            value = value[pt.argsort(nearness)]
        pm.Deterministic(label, value)


def marginal_model(marginal: Marginal, start: Floats) -> Any:
    """The model that users see, with its parameters by name and its data within."""
    frame, rank = marginal.frame, marginal.model.rank
    with pm.Model() as model:
        (sampled, values), amplitudes = declare_values(marginal.problem, start), pt.zeros(0)
        if rank:
            # The amplitudes are standard normal. Any sampler does better with these, which follow
            # the groups' parallaxes and have a posterior width of about 1.
            middle = marginal.coupled_amplitudes(values)
            standard = pm.Normal("field_modes", shape=rank)
            amplitudes = middle + frame.spread * standard
            correction = 0.5 * pt.sum(standard**2 - amplitudes**2) + np.log(frame.spread).sum()
            pm.Potential("field_prior", correction)
        pm.Deterministic("amplitudes", amplitudes)
        handle = Handle(marginal.model, marginal.problem.growing)()
        pm.Potential("parallaxes", stars_log_likelihood(handle, sampled, amplitudes))
    return model


class Reusable(NamedTuple):
    model: Any
    #: The fixed values, the places of the others, and the stars' `Likelihood.handle`.
    cluster: tuple[Any, Any, Any]
    #: For each of the DISTRIBUTIONS, the two arguments of each of its hyper-priors.
    arguments: list[tuple[Any, Any]]
    #: The `photometric_terms`.
    photometry: tuple[Any, Any, Any]


def reusable_model() -> Reusable:
    """The same model for every family, list and number of groups, so that it is compiled only once.

    It has one random variable for each distribution, of any length. None is cut to a parameter's
    range, which the sampler never leaves.
    """
    fixed, places, handle = pt.dvector(), pt.lvector(), pt.lvector()
    arguments = [(pt.dvector(), pt.dvector()) for _ in DISTRIBUTIONS]
    photometry = pt.lvector(), pt.dvector(), pt.dvector()
    with pm.Model(check_bounds=False) as model:
        variables = [
            getattr(pm, name)(name, *pair)
            for name, pair in zip(DISTRIBUTIONS, arguments, strict=True)
        ]
        amplitudes = pm.Normal("field_modes", shape=(pt.lscalar(),))
        values = _assemble(fixed, places, variables)
        pm.Potential("parallaxes", stars_log_likelihood(handle, values, amplitudes))
        _declare_photometry(values, *photometry)
    return Reusable(model, (fixed, places, handle), arguments, photometry)


MAX_DENSE_STARS = 3000


def check_dense(problem: Problem, parametrization: str) -> None:
    """Refuse a problem that the dense models cannot describe."""
    population, model = problem.groups[0].population, problem.specification
    stars = problem.measurements
    extensions = problem.field, problem.is_searched, model.error_scale, model.tails
    if stars.n_stars > MAX_DENSE_STARS:
        cause = f"takes at most {MAX_DENSE_STARS:,} stars, and this list has {stars.n_stars:,}"
    elif any(extensions) or population.geometry == SOLID or stars.parallax_limits is not None:
        cause = (
            "is the paper's, without field stars, groups, inferred errors or their tails, parallax "
            "cuts or three dimensions"
        )
    elif population.profile.shortcut == CAREFUL:
        cause = "takes only the built-in families"
    elif parametrization == "non-central" and population.n_components > 1:
        cause = "needs one scale, so a mixture has no non-central form"
    else:
        return
    raise InputError(
        Message(
            "The {} model {}. Use {parametrization}.",
            *(parametrization, cause),
            parametrization="marginal",
        )
    )


def _log_mass(problem: Problem, shape: tuple[Any, ...], lower: Any) -> Any:
    """The log integral of the profile above x = `lower`, on each side of its mode."""
    profile = problem.groups[0].population.profile
    reach = profile.edge(*shape) if profile.edge else 12.0 if profile.shortcut == HERMITE else 1e10
    nodes, weights = leggauss(48)
    half = 0.5 * pt.arcsinh(pt.stack([pt.maximum(lower, -reach), reach]))[:, None]
    mapped = half * (1 + nodes)
    density = pt.exp(profile.formula(pt, pt.sinh(mapped), *shape))
    return pt.log(pt.sum(pt.abs(half) * weights * pt.cosh(mapped) * density))


def _add_stars(problem: Problem, values: Any, start: Floats, central: bool) -> Any:
    """Declare the stars' variables; returns their true parallaxes."""
    population, places = problem.groups[0].population, problem.layout.places[0]
    profile, geometry, count = population.profile, population.geometry, len(problem.stars)
    shape = tuple(values[int(n)] for n in places["shape"][: profile.n_shapes])
    of_components = [places[name] for name in ("location", "scale", "weights")]
    location, scale, weights = (values[at] for at in of_components)
    first_location, first_scale, first_weights = (start[at] for at in of_components)
    observed = np.maximum(
        problem.measurements.corrected_parallax, problem.measurements.parallax_error
    )
    if geometry == LOGARITHMIC:
        x = pm.Flat(
            "offsets",
            shape=count,
            initval=np.log(1000 / observed / first_location) / first_scale,
        )
        pm.Potential("family", pt.sum(profile.formula(pt, x, *shape)))
        return 1000 / (location[0] * pt.exp(scale[0] * x))
    if profile.edge:
        # A star that could step over the edge would diverge, so each is placed between the edges.
        # Evenly in arsinh x, or a core would shrink to a funnel as its edge recedes.
        last = pt.arcsinh(profile.edge(*shape))
        first = pt.maximum(-last, pt.arcsinh(-location[0] / scale[0]))
        mapped = first + (last - first) * pm.Uniform("offsets", 0, 1, shape=count)
        positions = location[0] + scale[0] * pt.sinh(mapped)
        jacobian = pt.log(scale[0] * (last - first)) + pt.mean(pt.log(pt.cosh(mapped)))
    elif central:
        typical = first_location @ first_weights
        positions = pm.HalfFlat("positions", shape=count, initval=np.full(count, typical))
        jacobian = 0.0
    else:
        positions = location[0] + scale[0] * pm.Flat("offsets", shape=count)
        jacobian = pt.switch(pt.all(positions > 0), pt.log(scale[0]), -np.inf)
    terms = [
        pt.log(weights[j] / scale[j])
        + profile.formula(pt, (positions - location[j]) / scale[j], *shape)
        - _log_mass(problem, shape, -location[j] / scale[j])
        for j in range(population.n_components)
    ]
    log_density = terms[0] if len(terms) == 1 else pt.logsumexp(pt.stack(terms), axis=0)
    pm.Potential("family", pt.sum(log_density) + count * jacobian)
    return positions if geometry == PARALLAX else 1000 / positions


def dense_model(problem: Problem, start: Floats, central: bool) -> Any:
    """The paper's model as it stands, with one distance for each star and a dense covariance."""
    measurements = problem.measurements
    with pm.Model() as model:
        parallax = _add_stars(problem, declare_values(problem, start)[1], start, central)
        pm.Deterministic("distances", 1000 / parallax)
        observed = measurements.corrected_parallax
        if measurements.covariance is None:
            pm.Normal("parallaxes", parallax, measurements.parallax_error, observed=observed)
        else:
            eigenvalues, vectors = np.linalg.eigh(problem.sky.between(problem.stars.direction.T))
            covariance = (vectors * np.maximum(eigenvalues, 0)) @ vectors.T
            root = np.linalg.cholesky(covariance + np.diag(measurements.parallax_error**2))
            pm.MvNormal("parallaxes", parallax, chol=root, observed=observed)
    return model
