"""The marginal model as a `pymc.Model`: for one cluster, or for all of them."""

from typing import Any, NamedTuple

import numpy as np

from ..._libraries import import_quietly
from ..._typing import Floats, Integers
from ...diagram.fitting import modulus_of, t_log_likelihood
from ..model.marginal import Marginal
from ..model.naming import group_label, parameter_places
from ..model.problem import Problem, at_own_distance
from ..terms.motion import Motion
from .likelihood_op import Handle, stars_log_likelihood
from .variables import DISTRIBUTIONS, declare, find_variables, template

pm, pt = import_quietly("pymc"), import_quietly("pytensor.tensor")


def _assemble(fixed: Any, places: Any, variables: list[Any]) -> Any:
    if not variables:
        return pt.as_tensor(fixed)
    return pt.inc_subtensor(pt.as_tensor(fixed)[places], join(variables))


def join(parts: list[Any]) -> Any:
    """Scalars and arrays as one vector. Stacking the scalars together keeps the graph small."""
    runs: list[Any] = []
    for part in parts:
        if part.ndim:
            runs.append(part.ravel())
        elif runs and isinstance(runs[-1], list):
            runs[-1].append(part)
        else:
            runs.append([part])
    return pt.concatenate([pt.stack(run) if isinstance(run, list) else run for run in runs])


def declare_values(problem: Problem, start: Floats) -> tuple[Any, Any]:
    """Declare the parameters in the current model.

    Returns the vector of values as they are sampled, and with each at its group's own distance.
    """
    variables, start = find_variables(problem), problem.to_fixed_distance(start)
    places = np.array([place for variable in variables for place in variable.places], np.int64)
    sampled = _assemble(template(problem), places, [v.declare(start) for v in variables])
    values = pm.Deterministic("values", at_own_distance(sampled, problem.growing, len(start)))
    for number in range(len(problem.groups)):
        _name_parameters(problem, number, values)
    if any(group.photometric for group in problem.groups):
        _declare_photometry(sampled, *photometric_terms(problem))
    return sampled, values


def photometric_terms(problem: Problem) -> tuple[Integers, Floats, Floats]:
    """The places of the locations that have one, and its centre and width in their logarithms."""
    pairs = zip(problem.groups, problem.layout.places, strict=True)
    terms = [(at["location"].item(), *each.photometric) for each, at in pairs if each.photometric]
    places, centres, widths = np.reshape(terms, (-1, 3)).T
    per_mag = np.log(10) / 5
    centres = per_mag * (centres - modulus_of(1.0))
    if problem.specification.in_parallax:
        centres = np.log(1000) - centres
    return places.astype(np.int64), centres, per_mag * widths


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
            declare(name, name, *pair) for name, pair in zip(DISTRIBUTIONS, arguments, strict=True)
        ]
        amplitudes = pm.Normal("field_modes", shape=(pt.lscalar(),))
        values = _assemble(fixed, places, variables)
        pm.Potential("parallaxes", stars_log_likelihood(handle, values, amplitudes))
        _declare_photometry(values, *photometry)
    return Reusable(model, (fixed, places, handle), arguments, photometry)
