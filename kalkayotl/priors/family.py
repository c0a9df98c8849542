"""Families that users write, and the profile that is made from such a family's density alone."""

import ctypes
import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, cast

import numba
import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from .._compiled import Doubles, inline
from .._typing import Floats
from ..exceptions import InputError
from .base import CAREFUL, FAMILIES, MAX_SHAPES, OUTSIDE, SHAPE_STRIDE, Prior, Profile, Solid
from .parameters import LOCATION, SCALE, Parameter


class Family(Prior):
    """The base of a family of your own: a law for the stars' distances.

    Give the class a ``name``, any ``shape_parameters`` (at most four `Parameter` objects), and a
    static method ``log_density(x, ...)``, where x is (distance - ``location``) / ``scale`` and the
    other arguments are the shape parameters. The density need not be normalised. It has one peak,
    at x = 0, with a width of about 1, and is zero wherever the method returns ``-inf`` or NaN.
    Numba compiles the method for single numbers, so write it with ``math`` or NumPy.
    Where the density is not smooth, each star's likelihood is good only to about 0.1%.

    Parameters
    ----------
    location, scale : optional
        As for every family.
    **shapes
        A value or a hyper-prior for any of the shape parameters.

    Examples
    --------
    >>> import numpy as np
    >>> from kalkayotl.priors import Family
    >>> class Logistic(Family):
    ...     name = "logistic"
    ...
    ...     @staticmethod
    ...     def log_density(x):
    ...         return -2 * np.log(np.cosh(x / 2))
    >>> Logistic(scale=2)
    Logistic(scale=2.0)
    """

    #: The parameters that ``log_density`` takes after x, in order.
    shape_parameters: ClassVar[tuple[Parameter, ...]] = ()

    def __init__(self, location: Any = None, scale: Any = None, **shapes: Any) -> None:
        self._check_definition()
        names = [parameter.name for parameter in self.shape_parameters]
        self._declared = (LOCATION, SCALE, *self.shape_parameters)
        self._shape_sources = tuple(names)
        super().__init__(location, scale, **dict.fromkeys(names) | shapes)

    def __init_subclass__(cls) -> None:
        name = str(vars(cls).get("name", "")).lower()
        if name == "auto" or not issubclass(FAMILIES.get(name, Family), Family):
            raise InputError(f"{cls.name!r} is the name of a built-in family; choose another.")
        super().__init_subclass__()

    @staticmethod
    def log_density(x: float, *shapes: float) -> float:
        """The logarithm of the density at ``x``, up to a constant.

        Parameters
        ----------
        x : float
            The offset from ``location``, in units of ``scale``.
        *shapes : float
            The values of the shape parameters.
        """
        raise NotImplementedError

    @property
    def _profile(self) -> "UserProfile":  # type: ignore[override]
        return UserProfile.of(cast(Any, type(self)))

    @classmethod
    def _check_definition(cls) -> None:
        if not isinstance(getattr(cls, "name", None), str) or cls.log_density is Family.log_density:
            raise InputError(f"{cls.__name__} needs a `name` and a static method `log_density`.")
        shapes = cls.shape_parameters
        if not isinstance(shapes, tuple | list) or not all(type(p) is Parameter for p in shapes):
            raise InputError(f"`shape_parameters` of {cls.__name__} must be a list of Parameter.")
        if len(shapes) > MAX_SHAPES:
            raise InputError(f"A family has at most {MAX_SHAPES} shape parameters; fix some.")
        for shape in shapes:
            label = f"`{shape.name}` of {cls.__name__}"
            if shape.default is None:
                raise InputError(f"{label} needs a `default` hyper-prior.")
            if np.isfinite(shape.upper) and not np.isfinite(shape.lower):
                raise InputError(f"{label} has an upper limit, and so needs a lower one too.")
            shape._check(shape.default, cls.__name__)
        arguments = list(inspect.signature(cls.log_density).parameters)
        if arguments[1:] != [shape.name for shape in shapes] or not arguments:
            wanted = ", ".join(["x", *(shape.name for shape in shapes)])
            raise InputError(
                f"`log_density` of {cls.__name__} takes ({', '.join(arguments)}). To match "
                f"`shape_parameters` it must be a static method of ({wanted})."
            )


class Family3D(Family, Solid):
    """The base of a spherical family of your own.

    It is written like a `Family`, but the first argument of ``log_density`` is the distance from
    the centre in units of ``scale``, and the density is per unit of volume.

    Parameters
    ----------
    location, scale : optional
        The distance of the centre, and the unit of the radius.
    center : `~astropy.coordinates.SkyCoord`, optional
        The direction of the centre, which is otherwise inferred.
    **shapes
        A value or a hyper-prior for any of the shape parameters.

    Examples
    --------
    >>> import numpy as np
    >>> from kalkayotl.priors import Family3D
    >>> class Steep(Family3D):
    ...     name = "steep"
    ...
    ...     @staticmethod
    ...     def log_density(r):
    ...         return -4 * np.log1p(r**2)
    >>> Steep().three_dimensional
    True
    """


# An intrinsic is called without its first argument, which its annotations cannot say.
_as_tuple: Any = to_fixed_tuple
_STEP = 1e-5
#: The radii at which `extent` looks at the density.
_RADII = np.append(np.sinh(0.1 * np.arange(150)), 1e10)
_LOG_RADII = np.log1p(_RADII)
#: Where the density is sampled, to tell two families of one name apart.
_PROBES = np.array([-7.0, -2.3, -0.9, -0.3, 0.4, 0.8, 1.7, 3.1, 11.0])


@dataclass(frozen=True)
class UserProfile(Profile):
    family: Any = field(default=None, compare=False)

    def __post_init__(self) -> None:
        """A user's profile is found through its family, not by its name."""

    def __reduce__(self) -> tuple[Any, ...]:
        return UserProfile.of, (self.family,)

    @staticmethod
    @functools.cache
    def of(family: Any) -> "UserProfile":
        count, is_solid = len(family.shape_parameters), family.three_dimensional
        density = _guarded(numba.njit(family.log_density, error_model="numpy"), count)
        profile = UserProfile(
            family.name,
            lambda _, x, *shape: profile.evaluate(x, shape),
            _log_density(density, count, is_solid),
            _extent(density, is_solid),
            shortcut=CAREFUL,
            n_shapes=count,
            family=family,
        )
        try:
            profile.compiled()
        except numba.NumbaError as error:
            raise InputError(
                f"Numba cannot compile `log_density` of {family.__name__}. Write it for single "
                "numbers, with arithmetic and the functions of `math` or NumPy (not SciPy)."
            ) from error
        profile.check(profile.typical_shape)
        return profile

    @property
    def typical_shape(self) -> tuple[float, ...]:
        shapes = []
        for parameter in self.family.shape_parameters:
            default, offset = parameter.default, parameter._offset(parameter.default)
            levels = default._cdf(np.array([parameter.lower, parameter.upper]) - offset)
            shapes.append(float(offset + default._quantile(levels.mean())))
        return tuple(shapes)

    def probe(self, shape: tuple[float, ...]) -> Floats:
        """The log density at a few places, relative to the peak."""
        return self.evaluate(_PROBES, shape) - self.evaluate(np.zeros(1), shape)

    def evaluate(self, x: Any, shape: tuple[float, ...]) -> Floats:
        flat = np.ascontiguousarray(x, float).ravel()
        values, zeros = np.empty(len(flat)), np.zeros(SHAPE_STRIDE)
        derivatives = np.empty(SHAPE_STRIDE), np.empty(MAX_SHAPES * SHAPE_STRIDE)
        for start in range(0, len(flat), SHAPE_STRIDE):
            part = flat[start : start + SHAPE_STRIDE]
            arrays = part, zeros, np.array([*shape, 0.0]), values[start:], *derivatives
            _call(self.compiled()[0], len(part), arrays)
        return values.reshape(np.shape(x))

    def reach(self, drop: float, shape: tuple[float, ...]) -> tuple[float, float]:
        near, far = np.empty(1), np.empty(1)
        arrays = np.array([drop]), np.zeros(1), np.array([*shape, 0.0]), near, far
        _call(self.compiled()[1], 1, arrays)
        return float(near[0]), float(far[0])

    def support(self, shape: tuple[float, ...]) -> tuple[float, float]:
        return self.reach(60.0, shape)

    def check(self, shape: tuple[float, ...]) -> None:
        """Refuse a density that the quadrature would get wrong."""
        label = f"The density of {self.family.__name__}"
        if shape:
            label += f", for the shape {', '.join(f'{s:.3g}' for s in shape)},"
        radii = np.sinh(np.linspace(0, 14, 2000))
        for side in (1, -1):
            values = self.evaluate(side * radii, shape)
            if not OUTSIDE < values[0] < 500 or np.diff(values).max() > 1e-8:
                raise InputError(
                    f"{label} must be finite at x = 0 and fall away on both sides. Shift x so that "
                    "the peak is at 0; for several peaks, use GaussianMixture."
                )
        # The reach is rounded up to one of the _RADII, which begin 0, 0.1, 0.2.
        if not all(0.15 < abs(end) < 20 for end in self.reach(0.5, shape)):
            raise InputError(f"{label} must have a peak about 1 wide on each side; rescale x.")
        if max(map(abs, self.reach(8.0, shape))) > 1e6:
            raise InputError(f"{label} falls too slowly to be normalised; steepen its tails.")


def _call(function: Any, count: int, arrays: tuple[Floats, ...]) -> None:
    pointer = ctypes.POINTER(ctypes.c_double)
    function.ctypes(count, *(array.ctypes.data_as(pointer) for array in arrays))


def find_user_profile(name: str, shape: tuple[float, ...], probe: Floats) -> UserProfile:
    """The profile that a saved fit was made with."""
    remedy = (
        "Define or import that class, then ask again. The draws, the tables and the stars' "
        "distances in the file do not need it."
    )
    family: Any = FAMILIES.get(name)
    if getattr(family, "shape_parameters", None) is None:
        raise InputError(f"This needs the user's family {name!r} that made the fit. {remedy}")
    profile = UserProfile.of(family)
    if profile.n_shapes != len(shape) or not np.allclose(profile.probe(shape), probe, atol=1e-6):
        raise InputError(f"The fit was made with another density under the name {name!r}. {remedy}")
    return profile


def _guarded(function: Any, count: int) -> Callable[[float, Doubles], float]:
    """The user's function of x and an array of shapes, with OUTSIDE for whatever is not finite."""

    def without_shapes(x: float, _: Doubles) -> Any:
        return function(x)

    def with_shapes(x: float, shape: Doubles) -> Any:
        return function(x, *_as_tuple(numba.carray(shape, count), count))

    evaluate = inline(with_shapes if count else without_shapes)

    def density(x: float, shape: Doubles) -> float:
        # Adding a number turns the 0-dimensional array of `numpy.where` into a number too.
        value = evaluate(x, shape) + 0.0
        return value if value > OUTSIDE else OUTSIDE

    return numba.njit(density, error_model="numpy")


def _log_density(density: Any, n_shapes: int, is_solid: bool) -> Callable[..., None]:
    @inline
    def slope(above: float, below: float, step: float) -> float:
        return (above - below) / step if min(above, below) > OUTSIDE else 0.0

    def log_density(
        count: int,
        x: Doubles,
        impact: Doubles,
        shape: Doubles,
        value: Doubles,
        d_impact: Doubles,
        d_shape: Doubles,
    ) -> None:
        for i in range(count):
            radius2 = x[i] * x[i] + impact[i]
            at = math.sqrt(radius2) if is_solid else x[i]
            value[i], d_impact[i] = density(at, shape), 0.0
            if is_solid:
                step = 0.01 * _STEP * (1 + radius2)
                d_impact[i] = slope(density(math.sqrt(radius2 + step), shape), value[i], step)
            for k in range(n_shapes):
                given, step = shape[k], 0.01 * _STEP * (1 + abs(shape[k]))
                shape[k] = given + step
                d_shape[k * SHAPE_STRIDE + i] = slope(density(at, shape), value[i], step)
                shape[k] = given

    return log_density


def _extent(density: Any, is_solid: bool) -> Callable[..., None]:
    # The mass beyond a radius falls this many powers more slowly than the density.
    powers = 3.0 if is_solid else 1.0

    def extent(
        count: int, drop: Doubles, impact: Doubles, shape: Doubles, near: Doubles, far: Doubles
    ) -> None:
        values = np.empty(len(_RADII))
        for side in (1.0, -1.0):
            sign, known, edge = 1.0 if is_solid else side, 0, np.inf
            for i in range(count):
                first = math.sqrt(impact[i])
                top, reach = density(sign * first, shape), _RADII[-1]
                allowance = powers if drop[i] > 1 else 0.0
                floor = top - drop[i] + allowance * math.log1p(first)
                for k in range(len(_RADII)):
                    if k == known:
                        values[k], known = density(sign * _RADII[k], shape), k + 1
                        if values[k] <= OUTSIDE and edge == np.inf:
                            edge, outside = _RADII[max(k - 1, 0)], _RADII[k]
                            for _ in range(40):
                                middle = 0.5 * (edge + outside)
                                if density(sign * middle, shape) > OUTSIDE:
                                    edge = middle
                                else:
                                    outside = middle
                    if _RADII[k] > first and values[k] + allowance * _LOG_RADII[k] <= floor:
                        reach = _RADII[k]
                        break
                reach = math.sqrt(max(min(reach, edge) ** 2 - impact[i], 0.0))
                if side > 0:
                    far[i] = reach
                else:
                    near[i] = -reach

    return extent
