"""The records that a sampler hands to the results: the draws, and what is known of them."""

import dataclasses
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._typing import Floats, Integers
from ...diagram.masses import DiagramResult
from ...diagram.verdict import DiagramFindings
from ...members.membership import likely_members
from ...priors.base import FAMILIES, Prior
from ..parts.part import Part
from ..populations.base import ClusterPopulation
from .diagnostics import Diagnostic
from .stars import AllStars, Outsiders, StarPosterior

#: A size is resolved if its 95% interval starts above this share of its median.
LEAST_RESOLVED = 0.4


def is_resolved(depth: Floats) -> bool:
    """Whether the draws put a depth clearly above zero: its square by about two sigma or more."""
    least, median = np.quantile(depth, [0.025, 0.5])
    return bool(least >= LEAST_RESOLVED * median)


# The fields of the next four records, and of `DiagramFindings`, are the keys of `Fit.settings` and
# of the saved fit. A field that an earlier format lacks needs a default.


@dataclass(frozen=True, kw_only=True)
class ModelSettings:
    """The model that was fitted, and how it was chosen."""

    prior: str
    prior_description: str
    hyperpriors: dict[str, str]
    three_dimensional: bool
    space: str
    #: The specifications of the field stars and of the error tails, as text.
    field: str | None
    error_tails: str | None = None
    velocity: str | None = None
    velocity_description: str | None = None
    #: Errors in mas that all the stars share: of the zero point, and others by their cause.
    zero_point_doubt: float = 0.0
    systematics: dict[str, float] = dataclasses.field(default_factory=dict)
    #: The number of terms in the correlated error, and the share of its variance that they omit.
    modes: int
    depth_variance_loss: float = 0.0
    #: Completes "chosen because ..."; None if the user chose.
    choice: str | None = None
    #: What the user gave as `groups`.
    groups: int | str | None = None
    #: The fields of the search's `Candidate` for this ``cluster``, and for the ``others``.
    search: dict[str, Any] | None = None


@dataclass(frozen=True)
class RunSettings:
    """The sampler's run that was kept."""

    parametrization: str
    sampler: str
    draws: int
    tune: int
    thin: int
    chains: int
    target_accept: float
    seed: int
    sampler_options: dict[str, str]
    discarded_runs: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    #: The terms that the user added to the PyMC model.
    added: list[str] | None = None


@dataclass(frozen=True)
class MotionFindings:
    """What the data can tell of a group's motion. Speeds are in km/s, and lengths in pc."""

    n_radial_velocities: float
    line_of_sight_is_resolved: bool
    dispersion_is_upper_limit: bool
    typical_error: float
    radius: float
    velocity_prior_widths: list[float] | float = np.inf
    gradient_prior_widths: list[float] | float = np.inf
    #: A cut in proper motion that the list seems to have, in words.
    inferred_cut: str | None = None
    #: Whether a declared cut is so narrow that the members fill it evenly.
    dispersion_is_cut_off: bool = False


@dataclass(frozen=True)
class Findings:
    """Which parts of a group's result rest on the data, and which on an assumption."""

    #: In mas, with its error; None where it is simply that of the draws.
    parallax: list[float] | None = None
    distance_is_lower_limit: bool = False
    #: Whether the parallax is so clearly negative that it does not even give a limit.
    distance_is_unmeasured: bool = False
    location_prior_matters: bool = False
    depth_is_from_sky: bool = False
    #: The number of stars and the distance of each group, where one cluster was fitted to several.
    blend_of: list[list[float]] | None = None
    kinematics: MotionFindings | None = None
    isochrones: DiagramFindings | None = None
    #: Signs that the model does not describe the data, each followed by its remedy.
    doubts: list[str] = dataclasses.field(default_factory=list)


@dataclass(frozen=True)
class Posterior:
    """Draws of one group of a fit. Arrays of draws have the shape (chain, draw, ...)."""

    #: The inferred parameters; empty when all are fixed.
    parameters: dict[str, Floats]
    #: The fixed parameters, without those two axes.
    fixed: dict[str, Floats]
    #: A unit's name, or "", for every name in ``parameters`` and ``fixed``.
    units: dict[str, str]
    #: The cluster's distance in pc; None for a Galactic prior.
    distance: Floats | None
    #: Half the range of distances, in pc, that holds the central 68% of the cluster's stars.
    depth: Floats | None
    #: The sampler's statistics under ArviZ's names; always has ``diverging``.
    sample_stats: dict[str, NDArray[Any]]
    #: By parameter, components as ``location[0]``; and ``error_field`` for all the modes.
    diagnostics: dict[str, Diagnostic]
    model: ModelSettings
    run: RunSettings
    #: The stars that were fitted; and in a list that was searched, the others.
    stars: StarPosterior
    outsiders: Outsiders | None = None
    #: Its place among the groups of `stars`, which all the posteriors of one fit share.
    group: int = 0
    #: With isochrones, if the group has enough stars in its diagram.
    diagram: DiagramResult | None = None
    findings: Findings = Findings()

    @property
    def settings(self) -> dict[str, Any]:
        """The records as one dictionary, which users see and which is saved."""
        found = asdict(self.model) | asdict(self.run, dict_factory=_if_set)
        found |= asdict(self.findings, dict_factory=_if_set)
        if self.model.groups is None:
            del found["groups"]
        return found | {"depth_is_upper_limit": self.depth_is_upper_limit}

    @property
    def named(self) -> dict[str, Floats]:
        """The fixed and the inferred parameters together."""
        return self.fixed | self.parameters

    @property
    def population(self) -> ClusterPopulation:
        return self.stars.model.groups[self.group]

    @property
    def family(self) -> type[Prior]:
        """The base of all families stands for a user's that has not been defined."""
        return FAMILIES.get(self.model.prior, Prior)

    @property
    def parts(self) -> list[Part]:
        """The group's population, any field, and the group's terms."""
        return [self.population, *filter(None, [self.stars.model.field]), *self.population.terms]

    @cached_property
    def values(self) -> dict[str, Floats]:
        """Every declared value of the group, with the chains laid end to end."""
        return self.stars.model.layout.named(self.stars.values, self.group)

    @cached_property
    def all_stars(self) -> StarPosterior | AllStars:
        return self.stars if self.outsiders is None else AllStars(self.stars, self.outsiders)

    @property
    def fitted_index(self) -> Integers:
        """The positions of `stars` among all the stars."""
        stars = self.all_stars
        return stars.fitted_index if isinstance(stars, AllStars) else np.arange(stars.n_stars)

    def probable_members(self) -> Integers | None:
        """In a list that was searched, their positions among `stars`."""
        return None if self.outsiders is None else self.likely_members()

    def likely_members(self) -> Integers:
        """The places, among the fitted stars, of those more likely members than not."""
        return np.flatnonzero(likely_members(self.membership))

    @property
    def membership(self) -> Floats:
        """Each fitted star's probability of belonging to the group."""
        return self.stars.membership[:, self.group]

    @property
    def parallax(self) -> tuple[float, float]:
        """The cluster's parallax and its error, in mas."""
        value, error = self.findings.parallax or parallax_of(self.distance)
        return value, error

    @property
    def distance_is_lower_limit(self) -> bool:
        return self.findings.distance_is_lower_limit

    @property
    def distance_is_unmeasured(self) -> bool:
        return self.findings.distance_is_unmeasured

    @property
    def is_unbounded(self) -> bool:
        """Whether the draws of the distance, and of all that grows with it, follow the prior."""
        return self.distance_is_lower_limit or self.distance_is_unmeasured

    @property
    def depth_is_upper_limit(self) -> bool:
        return not (self.depth is None or self.is_unbounded or is_resolved(self.depth))

    @property
    def divergences(self) -> int:
        return int(self.sample_stats["diverging"].sum())

    @property
    def worst_diagnostics(self) -> tuple[float, float]:
        """The largest R-hat, and the smallest effective sample size."""
        rhat, *ess = np.array(list(self.diagnostics.values())).T
        return float(rhat.max()), float(np.min(ess))

    @property
    def converged(self) -> bool:
        return self.divergences == 0 and all(row.passes for row in self.diagnostics.values())


def parallax_of(distance: Any, **weighting: Any) -> tuple[float, float]:
    """The median of 1 / distance in mas, and half its central 68% range."""
    low, middle, high = np.quantile(1000 / distance, [0.1587, 0.5, 0.8413], **weighting)
    return float(middle), float(high - low) / 2


def _if_set(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {name: value for name, value in pairs if value is not None}
