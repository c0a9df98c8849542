"""What every family has, such as its profile, and what those in three dimensions have besides."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import astropy.units as u
import numba
import numpy as np
from astropy.coordinates import SkyCoord

from .._compiled import DOUBLES, c_function, procedure
from .._typing import Floats
from ..exceptions import InputError
from ..hyperpriors import HyperPrior
from .parameters import LOCATION, SCALE, Parameter, Parameterised

#: The package's own profiles by name, so that a saved fit finds its own again.
PROFILES: dict[str, "Profile"] = {}
#: The log density outside a bounded profile.
OUTSIDE = -1e30
#: The most shape parameters, and how far apart their rows lie in `d_shape`.
MAX_SHAPES = 4
SHAPE_STRIDE = 4144

#: How a star's integral may be hastened: not at all, for a profile that we know nothing of; by
#: nodes that stars share; by Gauss–Hermite nodes; or in closed form, through a Plummer sphere.
CAREFUL, SHARED, HERMITE, PLUMMER = range(4)


@dataclass(frozen=True)
class Profile:
    """A family's density at location 0 and scale 1. It has one mode, at 0, and any normalisation.

    `formula(xp, x, *shape)` is the log density written with the functions of `xp`, which is NumPy
    or PyTensor. The other two are compiled by Numba and fill arrays of `count` entries:

    - `log_density(count, x, impact, shape, value, d_impact, d_shape)`, with the derivatives by
      `impact` and by each shape parameter. `impact` is the squared distance between the centre
      and a line of sight through a solid body, and zero otherwise.
    - `extent(count, drop, impact, shape, near, far)`: the values of x beyond which the profile
      holds less than about exp(-drop) of its mass. They may err outwards, but never past the edge
      of a bounded profile.
    """

    name: str
    formula: Callable[..., Any]
    log_density: Callable[..., None]
    extent: Callable[..., None]
    #: The largest |x|, from the shape parameters; None if there is no limit.
    edge: Callable[..., Any] | None = None
    shortcut: int = SHARED
    n_shapes: int = 1

    def __post_init__(self) -> None:
        PROFILES[self.name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _profile_named, (self.name,)

    def compiled(self) -> tuple[Any, Any]:
        """`log_density` and `extent` as C functions."""
        return (
            c_function(self.log_density, procedure(numba.int64, *[DOUBLES] * 6)),
            c_function(self.extent, procedure(numba.int64, *[DOUBLES] * 5)),
        )

    def support(self, shape: tuple[float, ...]) -> tuple[float, float]:
        reach = self.edge(*shape) if self.edge else 1e10
        return -reach, reach

    def tabulate(
        self, shape: tuple[float, ...], lower: float = -np.inf, power: int = 0, cells: int = 8192
    ) -> tuple[Floats, Floats]:
        """The running integral of x**power times the density from `lower`, on a grid of x."""
        first, last = self.support(shape)
        grid = np.linspace(np.arcsinh(max(lower, first)), np.arcsinh(last), cells + 1)
        step = grid[1] - grid[0]
        nodes = grid[:-1, None] + step * (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))
        x = np.sinh(nodes)
        with np.errstate(over="ignore", divide="ignore"):
            mass = np.exp(self.formula(np, x, *shape)) * x**power * np.cosh(nodes)
        return np.sinh(grid), np.concatenate([[0.0], np.cumsum(mass.mean(axis=1) * step)])

    def density(self, position: Floats, location: float, scale: float, *shape: float) -> Floats:
        """The density of location + scale·x, normalised over positive values."""
        _, mass = self.tabulate(shape, lower=-location / scale)
        with np.errstate(divide="ignore"):
            return np.exp(self.formula(np, (position - location) / scale, *shape)) / (
                scale * mass[-1]
            )

    def shell_density(
        self, distance: Floats, location: float, scale: float, *shape: float
    ) -> Floats:
        """The density of distances to the stars of a sphere with this radial profile."""
        # A shell of radius d round the observer meets the radii from |d - D| to d + D.
        x, first_moment = self.tabulate(shape, lower=0.0, power=1)
        total = self.tabulate(shape, lower=0.0, power=2)[1][-1]
        outer = np.interp((distance + location) / scale, x, first_moment)
        inner = np.interp(np.abs(distance - location) / scale, x, first_moment)
        return distance * (outer - inner) / (2 * location * scale * total)


def _profile_named(name: str) -> Profile:
    return PROFILES[name]


#: Every family that has a name; a class joins by defining one.
FAMILIES: dict[str, type["Prior"]] = {}

Seed = int | np.random.Generator | None


class Prior(Parameterised):
    """The base of all families. To write your own, subclass `Family`.

    Parameters
    ----------
    location, scale : optional
        The cluster's distance and its size: each a value, a hyper-prior, or None for the default.
    **others
        The family's further parameters, if it has any.

    Examples
    --------
    >>> import astropy.units as u
    >>> from kalkayotl.priors import Gaussian
    >>> prior = Gaussian(location=300 * u.pc).with_parameters(scale=5 * u.pc)
    >>> prior
    Gaussian(location=300.0 pc, scale=5.0 pc)
    >>> prior.sample(100, seed=1).shape
    (100,)
    """

    #: What `~kalkayotl.ClusterDistance.fit` and the command line call this family.
    name: ClassVar[str]
    #: Whether the family describes the sky positions as well as the distances.
    three_dimensional: ClassVar[bool] = False

    #: What a methods paragraph says that the stars follow. ``{king}`` names that one of the works
    #: in `results.methods`, and ``{king:()}`` puts it in brackets.
    _wording: ClassVar[str] = ""
    #: By name, what its shape parameters mean, for the columns of tables.
    _descriptions: ClassVar[Mapping[str, str]] = {}
    #: Whether its tails are so heavy that outlying parallaxes do it no harm.
    _allows_outliers: ClassVar[bool] = False
    #: Whether it brings field stars and error tails with it, which its name then implies.
    _is_robust: ClassVar[bool] = False
    _declared: tuple[Parameter, ...] = (LOCATION, SCALE)
    _profile: Profile
    #: The profile's shape parameters: each the name of a parameter, or a constant.
    _shape_sources: tuple[str | float, ...] = ()
    #: (offset, power): the data fix scale·(shape - offset)**power far better than scale itself.
    _ridge: ClassVar[tuple[float, float]] = (0.0, 0.0)

    def __init__(self, location: Any = None, scale: Any = None, **others: Any) -> None:
        if unknown := sorted(set(others) - {parameter.name for parameter in self._declared}):
            raise TypeError(f"{type(self).__name__} has no parameter {unknown[0]!r}")
        super().__init__(location=location, scale=scale, **others)

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    def _fixed(self) -> dict[str, Any]:
        """Every parameter's value, lengths in pc."""
        values = {each.name: self._plain(each.name) for each in self._declared}
        self._require_fixed(
            [k for k, v in values.items() if v is None or isinstance(v, HyperPrior)]
        )
        return values

    def _fixed_distance(self) -> float:
        """The centre's in pc, or zero for a law of the Galaxy."""
        return float(self._fixed().get("location", 0.0))

    def _require_fixed(self, free: list[str]) -> None:
        if free:
            raise InputError(
                f"{self!r} has no value for {', '.join(free)}. Give every parameter a value to "
                "evaluate the family or draw from it."
            )

    def _shape(self, values: dict[str, Any]) -> tuple[float, ...]:
        return tuple(values[s] if isinstance(s, str) else s for s in self._shape_sources)

    def pdf(self, distance: u.Quantity) -> u.Quantity:
        """The density of the stars' distances. Every parameter must have a value.

        Parameters
        ----------
        distance : `~astropy.units.Quantity`
            Where to evaluate it.
        """
        parsecs = u.Quantity(distance, u.pc, dtype=float).value
        return np.where(parsecs > 0, self._pdf(np.maximum(parsecs, 1e-300)), 0.0) / u.pc

    def sample(self, size: int, *, seed: Seed = None) -> u.Quantity:
        """Draw the distances of ``size`` stars. Every parameter must have a value.

        Parameters
        ----------
        size : int
            How many to draw.
        seed : int or `numpy.random.Generator`, optional
            The same seed gives the same draws.
        """
        return self._sample(size, np.random.default_rng(seed)) * u.pc

    def _pdf(self, distance: Floats) -> Floats:
        values = self._fixed()
        return self._profile.density(
            distance, values["location"], values["scale"], *self._shape(values)
        )

    def _sample(self, size: int, rng: np.random.Generator) -> Floats:
        values = self._fixed()
        location, scale = values["location"], values["scale"]
        x, mass = self._profile.tabulate(self._shape(values), lower=-location / scale)
        return location + scale * np.interp(rng.random(size) * mass[-1], mass, x)


class Solid(Prior):
    """A density in space, whose profile is a function of the distance from the centre."""

    three_dimensional = True

    def __init__(
        self, location: Any = None, scale: Any = None, *, center: Any = None, **others: Any
    ) -> None:
        super().__init__(location, scale, **others)
        if center is not None and not (isinstance(center, SkyCoord) and center.isscalar):
            raise InputError(f"`center` takes one SkyCoord, or None to infer it, not {center!r}.")
        self._values["center"] = center

    def _show(self, value: Any) -> str:
        if isinstance(value, SkyCoord):
            return f"({value.icrs.ra.deg} deg, {value.icrs.dec.deg} deg)"
        return super()._show(value)

    def _fixed_axes(self) -> Floats | None:
        """The axes towards east, north and outward, with product 1; None if they are inferred."""
        return np.ones(3)

    def _components(self, values: dict[str, Any]) -> tuple[list[float], list[float]]:
        """The weights and the scales of the concentric bodies that make it up."""
        return [1.0], [values["scale"]]

    def sample_offsets(self, size: int, *, seed: Seed = None) -> u.Quantity:
        """Draw the offsets of ``size`` stars from the centre: east, north and outward.

        Parameters
        ----------
        size : int
            How many to draw.
        seed : int or `numpy.random.Generator`, optional
            The same seed gives the same draws.
        """
        rng, values, axes = np.random.default_rng(seed), self._fixed(), self._fixed_axes()
        self._require_fixed(["axis_ratios"] if axes is None else [])
        x, mass = self._profile.tabulate(self._shape(values), lower=0.0, power=2)
        radius = np.interp(rng.random(size) * mass[-1], mass, x)
        direction = rng.normal(size=(size, 3))
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        weights, scales = self._components(values)
        radius *= rng.choice(scales, size, p=weights) if len(scales) > 1 else scales[0]
        return radius[:, None] * direction * axes * u.pc

    def _sample(self, size: int, rng: np.random.Generator) -> Floats:
        offsets = self.sample_offsets(size, seed=rng).value
        return np.linalg.norm(offsets + np.array([0, 0, self._fixed()["location"]]), axis=1)

    def _pdf(self, distance: Floats) -> Floats:
        values, axes = self._fixed(), self._fixed_axes()
        if axes is None or np.ptp(axes) > 0:
            raise InputError("`pdf` is available for spherical families only; use `sample`.")
        weights, scales = self._components(values)
        location, shape = values["location"], self._shape(values)
        each = [self._profile.shell_density(distance, location, scale, *shape) for scale in scales]
        return np.tensordot(weights, each, axes=1)


class Triaxial(Solid):
    """A body whose three axes and orientation are inferred, unless `axis_ratios` fixes them."""

    def __init__(self, location: Any, scale: Any, axis_ratios: Any, **others: Any) -> None:
        super().__init__(location, scale, **others)
        if axis_ratios is not None:
            try:
                ratios = np.array(axis_ratios, dtype=float)
            except (TypeError, ValueError):
                ratios = np.empty(0)
            if ratios.shape != (3,) or not (np.isfinite(ratios) & (ratios > 0)).all():
                raise InputError(f"`axis_ratios` takes three positive numbers, not {axis_ratios}.")
            axis_ratios = tuple(ratios.tolist())
        self._values["axis_ratios"] = axis_ratios

    def _fixed_axes(self) -> Floats | None:
        ratios = self._values["axis_ratios"]
        return None if ratios is None else np.array(ratios) / np.cbrt(np.prod(ratios))
