"""The marginal model as a `pymc.Model`: for one cluster, or for all of them.

This is the one definition of the hyper-priors as densities.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ... import hyperpriors
from ..._libraries import import_quietly
from ..._typing import Floats, Integers
from ...diagram.fitting import modulus_of, t_log_likelihood
from ..model.marginal import Marginal
from ..model.naming import group_label, parameter_places
from ..model.problem import Group, Problem, at_own_distance
from ..parts.part import Declared, Entry
from ..terms.motion import Motion
from .likelihood_op import Handle, stars_log_likelihood

pm, pt = import_quietly("pymc"), import_quietly("pytensor.tensor")

#: The PyMC distributions, which have the names of the hyper-priors.
DISTRIBUTIONS = ("Normal", "Gamma", "LogNormal", "LogitNormal", "Beta", "Uniform")


def _arguments(entry: Entry) -> tuple[float, float]:
    """The two arguments of the PyMC distribution that has the hyper-prior's name."""
    match entry.source:
        case hyperpriors.LogNormal(median, sigma):
            return math.log(median), sigma
        case hyperpriors.Gamma(mean):
            return 2.0, 2 / mean
        case hyperpriors.Uniform():
            return entry.limits
        case hyperpriors.Dirichlet(concentration):
            return concentration, 1.0
        case hyperpriors.Normal(a, b) | hyperpriors.LogitNormal(a, b) | hyperpriors.Beta(a, b):
            return a, b
    raise TypeError(f"{entry.source!r} is not one of the hyper-priors of kalkayotl.hyperpriors.")


def _cut_logit_normal(mean: Any, width: Any, highest_logit: Any, size: Any) -> Any:
    return pm.math.invlogit(pm.TruncatedNormal.dist(mean, width, upper=highest_logit, size=size))


@dataclass(frozen=True)
class Variable:
    """A random variable: some of the values, each less its entry's offset."""

    name: str
    places: tuple[int, ...]
    entries: tuple[Entry, ...]
    is_vector: bool

    @property
    def distribution(self) -> str:
        """A Dirichlet is a product of gamma distributions, cut to weights that add up to 1."""
        return "Gamma" if self.entries[0].is_weight else type(self.entries[0].source).__name__

    @property
    def arguments(self) -> Floats:
        """Shape (2, numbers)."""
        return np.array([_arguments(entry) for entry in self.entries], float).T

    @property
    def log_kept_mass(self) -> float:
        """The log of the distribution's integral over the parameter's range."""
        if self.entries[0].is_weight:
            return -1 - math.lgamma(self.arguments[0].sum())
        if self.distribution == "Uniform":
            return 0.0
        return sum(math.log(np.diff(entry.probability_range)[0]) for entry in self.entries)

    def declare(self, start: Floats) -> Any:
        """Add it to the current model, cut to its range."""
        entry, distribution = self.entries[0], self.distribution
        pick = slice(None) if self.is_vector else 0
        first, second = self.arguments[:, pick]
        initval = start[list(self.places)][pick] - entry.offset
        lower, upper = (x - entry.offset if np.isfinite(x) else None for x in entry.limits)
        if entry.is_weight:
            return pm.Dirichlet(self.name, first, initval=initval)
        if distribution == "Normal" and lower is not None:
            return pm.TruncatedNormal(
                self.name, first, second, lower=lower, upper=upper, initval=initval
            )
        if distribution in ("Gamma", "LogNormal") and (lower, upper) != (0, None):
            whole = getattr(pm, distribution).dist(first, second)
            return pm.Truncated(self.name, whole, lower=lower, upper=upper, initval=initval)
        if distribution == "LogitNormal" and upper and upper < 1:
            options = {"default_transform": pm.distributions.transforms.Interval(0, upper)}
            options |= {"dist": _cut_logit_normal, "initval": initval}
            return pm.CustomDist(self.name, first, second, math.log(upper / (1 - upper)), **options)
        return getattr(pm, distribution)(self.name, first, second, initval=initval)


def _variables_of(group: Group, declared: Declared, places: Integers) -> Iterator[Variable]:
    entries, names = group.entries_of(declared.name), declared.variables
    free = [(j, int(places.flat[j]), entry) for j, entry in enumerate(entries) if entry.is_free]
    if free and isinstance(names, str):
        _, at, each = zip(*free, strict=True)
        yield Variable(names, at, each, True)
        return
    for j, place, entry in free:
        name = entry.name or (names[j] if names else declared.name)
        if not (entry.name or names) and isinstance(group.entries[name], tuple):
            name += f"_{j}"
        if name == "dispersion" and group.is_free("dispersion_log_shape"):
            name = "mean_dispersion"
        yield Variable(name + "_excess" * bool(entry.offset), (place,), (entry,), False)


def find_variables(problem: Problem) -> list[Variable]:
    """One for each inferred parameter, or for each component of one; grouped by distribution."""
    variables = []
    for number, group in enumerate(problem.groups):
        for declared, places in problem.layout.own(number):
            # The parameter's own name is left for its value at the group's distance.
            suffix = "_at_fixed_distance" * (declared.name in group.at_fixed_distance)
            if declared.name == "velocity" and "center_radial_velocity" in group.entries:
                suffix += "_on_sky"
            for each in _variables_of(group, declared, places):
                variables.append(replace(each, name=group_label(each.name + suffix, number)))
    return sorted(variables, key=lambda variable: DISTRIBUTIONS.index(variable.distribution))


def template(problem: Problem) -> Floats:
    """The values that are fixed, and the offsets of the others."""
    return np.array([entry.offset if entry.is_free else entry.source for entry in problem.entries])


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
    """For the locations that a diagram bears on: their places, and its centre and width in ln."""
    terms = [
        (places["location"].item(), *group.photometric)
        for group, places in zip(problem.groups, problem.layout.places, strict=True)
        if group.photometric
    ]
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
            getattr(pm, name)(name, *pair)
            for name, pair in zip(DISTRIBUTIONS, arguments, strict=True)
        ]
        amplitudes = pm.Normal("field_modes", shape=(pt.lscalar(),))
        values = _assemble(fixed, places, variables)
        pm.Potential("parallaxes", stars_log_likelihood(handle, values, amplitudes))
        _declare_photometry(values, *photometry)
    return Reusable(model, (fixed, places, handle), arguments, photometry)
