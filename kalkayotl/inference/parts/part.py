"""The base of populations and terms, their values, and the stars' data as they take it.

A value is declared once. The kernel's record, the PyMC variables, the columns of the results and
the saved file all follow from that declaration. In a model, its `Entry` fixes it or gives it a
hyper-prior.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import astropy.units as u
import numba
import numpy as np

from ... import hyperpriors
from ..._compiled import c_function, procedure
from ..._typing import Floats
from ...gaia.sky import unit_vectors
from ...hyperpriors import Normal
from ...members.measurements import Measurements
from ...priors.outliers import ruwe_excess
from ...priors.parameters import Parameter
from ..kernels.records import PART, WORK

if TYPE_CHECKING:
    from .first_look import FirstLook


@dataclass(frozen=True)
class Entry:
    #: A number, or a hyper-prior in plain numbers. For a weight, its own Dirichlet concentration.
    source: Any
    lower: float = 0.0
    upper: float = np.inf
    #: Where the hyper-prior's own zero lies.
    offset: float = 0.0
    #: For one of a profile's shape parameters, the name that its family gives it.
    name: str | None = None

    @classmethod
    def of(cls, parameter: Parameter, value: Any, length_unit: u.UnitBase = u.pc) -> Self:
        value = parameter._strip(parameter.default if value is None else value, length_unit)
        return cls(value, parameter.lower, parameter.upper, parameter._offset(value))

    @property
    def is_free(self) -> bool:
        return isinstance(self.source, hyperpriors.HyperPrior)

    @property
    def is_weight(self) -> bool:
        return isinstance(self.source, hyperpriors.Dirichlet)

    @property
    def limits(self) -> tuple[float, float]:
        """The range that both the parameter and its hyper-prior allow."""
        match self.source:
            case hyperpriors.Uniform(lower, upper):
                return max(self.lower, lower), min(self.upper, upper)
            case hyperpriors.Gamma() | hyperpriors.LogNormal():
                return max(self.lower, self.offset), self.upper
        return self.lower, self.upper

    @cached_property
    def probability_range(self) -> Floats:
        return self.source._cdf(np.array([self.lower, self.upper]) - self.offset)

    def quantile(self, probability: Any) -> Any:
        if not self.is_free:
            return self.source + 0 * probability
        low, high = self.probability_range
        return self.offset + self.source._quantile(low + probability * (high - low))

    def __str__(self) -> str:
        return (f"{self.offset:g} + " if self.is_free and self.offset else "") + repr(self.source)


#: By declared name: an entry for a single number, and a tuple for a vector.
Entries = Mapping[str, Entry | tuple[Entry, ...]]


def each_entry(entries: Entry | tuple[Entry, ...]) -> tuple[Entry, ...]:
    return entries if isinstance(entries, tuple) else (entries,)


def unbounded(source: Any) -> Entry:
    return Entry(source, -np.inf)


#: An orthonormal basis of the traceless symmetric matrices.
_BASIS = np.array(
    [
        np.diag([1, -1, 0]) / np.sqrt(2),
        np.diag([-1, -1, 2]) / np.sqrt(6),
        np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]) / np.sqrt(2),
        np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]]) / np.sqrt(2),
        np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]]) / np.sqrt(2),
    ]
)


def log_shape_entries(axes: Floats | None, width: float) -> tuple[Entry, ...]:
    """For axes that are fixed along the frame's own, or else free."""
    if axes is None:
        return (unbounded(Normal(0.0, width)),) * len(_BASIS)
    return tuple(unbounded(float(np.diag(basis) @ np.log(axes))) for basis in _BASIS)


def principal_axes(log_shape: Floats) -> tuple[Floats, Floats]:
    """The axes, shortest first and with a product of 1, and their directions as columns."""
    logs, directions = np.linalg.eigh(np.tensordot(log_shape, _BASIS, axes=1))
    return np.exp(logs), directions


def axes_matrix(log_shape: Floats, power: float) -> Floats:
    axes, directions = principal_axes(log_shape)
    return (directions * axes[..., None, :] ** power) @ np.swapaxes(directions, -1, -2)


#: As a shape: one number for each of a population's components. Such values end their block.
PER_COMPONENT = (-1,)


@dataclass(frozen=True)
class Declared:
    name: str
    _: KW_ONLY
    shape: tuple[int, ...] = ()
    unit: str = ""
    #: Its value in a model that gives it no entry.
    neutral: float = 0.0
    #: Whether all the groups have one value.
    is_shared: bool = False
    #: Whether results show it as it is; if not, its part may derive something from it.
    is_reported: bool = True
    #: The name of its one random variable, or one for each number. By default each number has a
    #: variable that is named after it.
    variables: str | tuple[str, ...] | None = None

    @classmethod
    def of(cls, parameter: Parameter, prefix: str = "", **options: Any) -> Self:
        """For a parameter that users can set."""
        return cls(prefix + parameter.name, unit=str(parameter._units[0]), **options)


def record_type(*declared: Declared) -> np.dtype[Any]:
    """The record in which a kernel finds these values, or one component's."""
    return np.dtype(
        [(d.name, np.float64, () if d.shape == PER_COMPONENT else d.shape) for d in declared]
    )


#: One group's values by their declared names, the shared ones included. Draws lead each shape.
Named = Mapping[str, Any]
NO_RECORD = np.dtype([])


class Reported(NamedTuple):
    """A column of the results."""

    draws: Floats
    unit: str
    is_free: bool


def per_star(**options: Any) -> Any:
    """A dataclass field for an array, or None, with the stars along its last axis."""
    return field(metadata={"per_star": True}, **options)


@dataclass(frozen=True, kw_only=True, eq=False)
class OfStars:
    def select(self, index: Any) -> Self:
        """The same for some of the stars."""
        changes = {}
        for each in fields(self):
            value = getattr(self, each.name)
            if isinstance(value, OfStars):
                changes[each.name] = value.select(index)
            elif each.metadata.get("per_star") and value is not None:
                changes[each.name] = value[..., index]
        return replace(self, **changes)


@dataclass(frozen=True, kw_only=True, eq=False)
class Part(OfStars):
    """Its fields are all that it takes, beside the stars and the values, to evaluate it.

    They are saved under their own names, so those are part of the file format.
    """

    kind: ClassVar[str]
    #: The values of its block, in order. It may repeat those of its population, to share them.
    declared: ClassVar[tuple[Declared, ...]] = ()
    #: Called as `kernel(stage, part, work)`; see `kernels.records`.
    kernel: ClassVar[Callable[..., None]]
    #: The records of its `columns` and `settings`, and of the memory that it keeps between stages.
    columns_type: ClassVar[np.dtype[Any]] = NO_RECORD
    settings_type: ClassVar[np.dtype[Any]] = NO_RECORD
    state_type: ClassVar[np.dtype[Any]] = NO_RECORD

    #: Its words in the printout's name for a model, and after "The likelihood allows for".
    label: ClassVar[str] = ""
    allows_for: ClassVar[str] = ""
    #: By name, what its parameters and `derived` columns mean, in ASCII.
    descriptions: ClassVar[Mapping[str, str]] = {}
    #: By each share of outliers: its words in the printout, which may use the other medians.
    outliers: ClassVar[Mapping[str, str]] = {}
    #: Whether the printout lists its parameters, and has no lines of their own for them.
    is_listed: ClassVar[bool] = True
    #: The names of the axes of its vectors and tensors.
    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    #: Its parameters that grow with the distance, and so are not measured unless that is.
    growing: ClassVar[tuple[str, ...]] = ()

    @classmethod
    @functools.cache
    def kernel_address(cls) -> int:
        """A kernel is compiled when a model first has such a part."""
        return int(c_function(cls.kernel, procedure(numba.int64, PART, WORK)).address)

    def columns(self, stars: "ObservedStars") -> dict[str, Floats]:
        """Arrays with the stars along their last axis."""
        return {}

    def settings(self) -> dict[str, Any]:
        return {}

    def derived(self, values: Named, is_free: Callable[[str], bool]) -> dict[str, Reported]:
        """Further columns of the results, or other forms of the declared ones."""
        return {}


@dataclass(frozen=True, kw_only=True, eq=False)
class ObservedMotions(OfStars):
    """In mas/yr and km/s, with zero for what is missing."""

    #: East and north.
    motion: Floats = per_star()
    motion_variance: Floats = per_star()
    parallax_covariance: Floats = per_star()
    motion_covariance: Floats = per_star()
    has_motion: np.ndarray = per_star()
    radial_velocity: Floats = per_star()
    radial_variance: Floats = per_star()
    has_radial: np.ndarray = per_star()
    #: Each star's east, north and outward, in ICRS.
    axes: Floats = per_star()
    #: The part of the correlated error that is taken as independent.
    residual_variance: Floats = per_star()

    @classmethod
    def of(cls, measurements: Measurements) -> Self:
        motions = measurements.motions
        assert motions is not None
        errors = np.nan_to_num([motions.pmra_error, motions.pmdec_error])
        with_parallax = np.nan_to_num([motions.parallax_pmra_corr, motions.parallax_pmdec_corr])
        outward = unit_vectors(measurements.ra, measurements.dec)
        east = unit_vectors(measurements.ra + 90, np.zeros(len(outward)))
        return cls(
            motion=np.nan_to_num([motions.pmra, motions.pmdec]),
            motion_variance=errors**2,
            parallax_covariance=with_parallax * errors * measurements.parallax_error,
            motion_covariance=np.nan_to_num(motions.pmra_pmdec_corr) * errors[0] * errors[1],
            has_motion=np.isfinite(motions.pmra),
            radial_velocity=np.nan_to_num(motions.radial_velocity),
            radial_variance=np.nan_to_num(motions.radial_velocity_error**2, nan=1.0),
            has_radial=np.isfinite(motions.radial_velocity),
            axes=np.array([east.T, np.cross(outward, east).T, outward.T]),
            residual_variance=np.zeros(len(outward)),
        )

    def without_radial(self) -> Self:
        return replace(self, has_radial=np.zeros_like(self.has_radial))


@dataclass(frozen=True, kw_only=True, eq=False)
class ObservedStars(OfStars):
    #: Corrected for the zero point.
    parallax: Floats = per_star()
    #: The formal variance, and the part of the correlated error that is taken as independent.
    variance: Floats = per_star()
    residual_variance: Floats = per_star()
    #: Unit vectors in ICRS.
    direction: Floats = per_star()
    #: The lowest and the highest parallax that could have entered the list, if it was cut.
    limits: Floats | None = per_star(default=None)
    ruwe_excess: Floats | None = per_star(default=None)
    motions: ObservedMotions | None = None

    @classmethod
    def of(cls, measurements: Measurements, *, with_motions: bool = False) -> Self:
        limits, ruwe = measurements.parallax_limits, measurements.ruwe
        return cls(
            parallax=np.array(measurements.corrected_parallax, float),
            variance=np.array(measurements.parallax_error**2, float),
            residual_variance=np.zeros(measurements.n_stars),
            direction=unit_vectors(measurements.ra, measurements.dec).T,
            limits=None if limits is None else np.clip(limits, -1e12, 1e12),
            ruwe_excess=None if ruwe is None else ruwe_excess(ruwe),
            motions=ObservedMotions.of(measurements) if with_motions else None,
        )

    def __len__(self) -> int:
        return len(self.parallax)


@dataclass(frozen=True, kw_only=True, eq=False)
class Term(Part):
    """What a population adds to a star's parallax, variance and log weight.

    Its kernel works on the *variants* of a star's noise, such as the core and the tail of its
    errors. A population's terms run in order, and each may copy the variants that it is handed, at
    most once.
    """

    #: Whether a member list's field stars have it too.
    is_of_field: ClassVar[bool] = False
    #: Whether it conditions on the data, so that stars are simulated without it.
    needs_data: ClassVar[bool] = False
    #: The bit that marks the variants that it makes, and the stars' column for their probability.
    trait: ClassVar[int] = 0
    trait_column: ClassVar[str | None] = None

    @classmethod
    def pose(cls, look: "FirstLook", stars: ObservedStars) -> tuple[Self, Entries] | None:
        """The term of a group and the entries of its values, or None if the group has none."""
        return None

    def for_simulation(self) -> Self:
        return self

    def simulate(self, values: Named, has_trait: Any) -> tuple[Any, Any]:
        """What it adds to a simulated star's parallax, and its factor on the star's errors."""
        return 0.0, 1.0
