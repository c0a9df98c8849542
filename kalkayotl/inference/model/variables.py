"""A problem's inferred values as the random variables of a PyMC model, without importing PyMC."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ... import hyperpriors
from ..._typing import Floats, Integers
from ...diagram.fitting import modulus_of
from ..parts.part import Declared, Entry
from .problem import Group, Problem, group_label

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
        yield Variable(f"{name}_excess" if entry.offset else name, (place,), (entry,), False)


def find_variables(problem: Problem) -> list[Variable]:
    """One for each inferred parameter, or for each component of one; grouped by distribution."""
    variables = []
    for number, group in enumerate(problem.groups):
        for declared, places in problem.layout.own(number):
            # The parameter's own name is left for its value at the group's distance.
            suffix = "_at_fixed_distance" if declared.name in group.at_fixed_distance else ""
            if declared.name == "velocity" and "center_radial_velocity" in group.entries:
                suffix += "_on_sky"
            for each in _variables_of(group, declared, places):
                variables.append(replace(each, name=group_label(each.name + suffix, number)))
    return sorted(variables, key=lambda variable: DISTRIBUTIONS.index(variable.distribution))


def template(problem: Problem) -> Floats:
    """The values that are fixed, and the offsets of the others."""
    return np.array([entry.offset if entry.is_free else entry.source for entry in problem.entries])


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
