"""Families that users write."""

import inspect
from typing import Any, ClassVar

import numpy as np

from ..exceptions import InputError
from .base import FAMILIES, Prior
from .parameters import LOCATION, SCALE, Parameter
from .profile import MAX_SHAPES
from .solid import Solid
from .user_profile import UserProfile

#: Built-in families whose names earlier releases left to users, whose own classes replace them.
_ONCE_FREE = ("student3d", "concentric")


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
        is_built_in = name == "auto" or not issubclass(FAMILIES.get(name, Family), Family)
        if is_built_in and name not in _ONCE_FREE:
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
    def _profile(self) -> UserProfile:  # type: ignore[override]
        family: Any = type(self)
        return UserProfile.of(family)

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
