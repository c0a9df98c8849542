"""Models of the members' velocities, for ``velocity=`` in a fit.

A member at the position x moves with the velocity ``velocity + gradient @ (x - centre)``, plus a
random part whose standard deviation is ``dispersion``. A share of the members has a wider
dispersion, and binaries have heavy tails in radial velocity.

Each parameter takes a value (fixed), a hyper-prior from `kalkayotl.hyperpriors` (inferred), or
nothing (inferred under the default hyper-prior). Numbers without a unit are in km/s, or in km/s/pc
for a gradient. Vectors and tensors are heliocentric, along the ICRS Cartesian axes.
"""

from copy import copy
from typing import Any, ClassVar, Self

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from ._messages import Message
from ._typing import Floats
from .exceptions import InputError
from .hyperpriors import Gamma, HyperPrior, LogitNormal, LogNormal, Normal
from .priors.parameters import Factor, Parameter, Parameterised

__all__ = ["Anisotropic", "Isotropic", "Linear", "VelocityModel"]


class _Speed(Parameter):
    _units = (u.km / u.s,)
    _kind = "a speed"


class _Rate(Parameter):
    _units = (u.km / u.s / u.pc,)
    _kind = "a speed per length, such as km/s/pc"


_VELOCITY = _Speed("velocity", lower=-np.inf, default=Normal(0.0, 200.0))
_RADIAL = _Speed("radial_velocity", lower=-np.inf)
_DISPERSION = _Speed("dispersion", default=Gamma(mean=2.0))
_GRADIENT = _Rate("gradient", lower=-np.inf)
_WIDE_SCALE = Factor("wide_scale", lower=1.0, default=LogNormal(2.5, 0.35))
_OUTLIERS = (
    Parameter("wide_fraction", upper=1.0, includes_lower=True, default=LogitNormal(-2.5, 0.8)),
    _WIDE_SCALE,
    Parameter("rv_tail_fraction", upper=1.0, includes_lower=True, default=LogitNormal(-2.0, 0.8)),
    _Speed("binary_scale", default=LogNormal(4.0, 0.5)),
)
# The thin disc as seen from the Sun, in round numbers, along the Galactic U, V and W.
_DISC_VELOCITY = np.array([-11.0, -22.0, -7.0])
_DISC_DISPERSION = np.array([35.0, 25.0, 18.0])

_PARAMETERS = """velocity : optional
        The velocity of the centre: three values, or a ``Normal`` for all three or for each.
        Default: ``Normal(0, 200)``.
    dispersion : optional
        The standard deviation along one axis; if it is anisotropic, the geometric mean over the
        principal axes. Default: ``Gamma(mean=2)``. Three values fix an anisotropic one along the
        ICRS axes.
    wide_fraction, wide_scale : optional
        The share of the members whose dispersion is larger, and by what factor. Defaults:
        ``LogitNormal(-2.5, 0.8)``, and 1 plus ``LogNormal(2.5, 0.35)``, whose width is 0.8
        where the parallax is weak. A share of 0 leaves them out.
    rv_tail_fraction, binary_scale : optional
        The share of the radial velocities in heavy tails, from orbits or from understated errors,
        and the scale of their Student's t, which has two degrees of freedom. Defaults:
        ``LogitNormal(-2, 0.8)`` and ``LogNormal(4, 0.5)``. A share of 0 leaves them out."""


def _with_parameters_described(model: Any) -> Any:
    model.__doc__ = (model.__doc__ or "").replace("{parameters}", _PARAMETERS)
    return model


@_with_parameters_described
class VelocityModel(Parameterised):
    """The base of the velocity models.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> from kalkayotl.velocities import Linear, VelocityModel
    >>> isinstance(Linear(), VelocityModel)
    True
    """

    #: What ``velocity=`` and the command line call this model.
    name: ClassVar[str]

    _declared = _OUTLIERS
    _is_anisotropic = False
    #: The `radial_velocity` of a fit, which it hands to its copy of the model.
    _radial_velocity: Any = None
    #: Whether the members may expand on the sky, though the model has no gradient.
    _may_expand = False

    def __init__(
        self,
        velocity: Any = None,
        dispersion: Any = None,
        *,
        wide_fraction: Any = None,
        wide_scale: Any = None,
        rv_tail_fraction: Any = None,
        binary_scale: Any = None,
    ) -> None:
        super().__init__(
            wide_fraction=wide_fraction,
            wide_scale=wide_scale,
            rv_tail_fraction=rv_tail_fraction,
            binary_scale=binary_scale,
        )
        owner = type(self).__name__
        if self._is_anisotropic and np.iterable(dispersion):
            dispersion = _check_array(_DISPERSION, dispersion, (3,), owner)
        else:
            dispersion = _DISPERSION._check(dispersion, owner)
        velocity = _check_array(_VELOCITY, velocity, (3,), owner)
        self._values = {"velocity": velocity, "dispersion": dispersion, **self._values}

    def _with_radial_velocity(self, given: Any) -> Self:
        if self._values["velocity"] is not None:
            raise InputError(
                "The velocity model has its own `velocity`, which includes the part along the line "
                + Message("of sight. Leave out that, or {radial_velocity}.")
            )
        model = copy(self)
        model._radial_velocity = _RADIAL._check(given, "the fit")
        return model

    @property
    def _has_gradient(self) -> bool:
        return "gradient" in self._values

    @property
    def _label(self) -> str:
        is_both = self._has_gradient and self._is_anisotropic
        return f"{self.name} anisotropic" if is_both else self.name

    def _plain(self, name: str) -> Any:
        declared = {p.name: p for p in (_VELOCITY, _DISPERSION, _GRADIENT, *_OUTLIERS)}[name]
        return declared._strip(self._values[name])

    def _simulated_values(self) -> dict[str, Any]:
        true = self._true_values(
            wide_fraction=0.0, wide_scale=3.5, rv_tail_fraction=0.0, binary_scale=4.0
        )
        if missing := [name for name in self._values if name not in true]:
            gradient = ", gradient=0.1 * np.eye(3)" if self._has_gradient else ""
            raise InputError(
                f"{self!r} has no value for {', '.join(missing)}. A simulation needs, for example, "
                f"`{type(self).__name__}(velocity=[-6, 45, 5], dispersion=0.4{gradient})`, from "
                "kalkayotl.velocities."
            )
        return true

    def _simulate(
        self, offsets: Floats, member: np.ndarray, rng: np.random.Generator
    ) -> tuple[Floats, np.ndarray]:
        """The velocities of stars at these offsets from the centre, and which are outliers.

        Stars that are no members move as the disc does.
        """
        true = self._simulated_values()
        wide = member & (rng.random(len(member)) < true["wide_fraction"])
        white = rng.standard_normal(offsets.shape)
        widening = np.where(wide, true["wide_scale"], 1.0)[:, None]
        cluster = true["velocity"] + widening * true["dispersion"] * white
        if self._has_gradient:
            cluster += offsets @ np.transpose(true["gradient"])
        axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame="galactic").icrs.cartesian
        field = (_DISC_VELOCITY + _DISC_DISPERSION * white) @ axes.xyz.value.T
        return np.where(member[:, None], cluster, field), wide

    def _simulate_orbits(
        self, member: np.ndarray, rng: np.random.Generator
    ) -> tuple[Floats, np.ndarray]:
        """What an orbit adds to each radial velocity, and which stars are binaries."""
        true = self._simulated_values()
        binary = member & (rng.random(len(member)) < true["rv_tail_fraction"])
        return binary * true["binary_scale"] * rng.standard_t(2, len(member)), binary


@_with_parameters_described
class Isotropic(VelocityModel):
    """One velocity, and the same dispersion in every direction.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> import astropy.units as u
    >>> from kalkayotl.velocities import Isotropic
    >>> Isotropic(dispersion=0.4 * u.km / u.s)
    Isotropic(dispersion=0.4 km / s)
    """

    name = "isotropic"


@_with_parameters_described
class Anisotropic(VelocityModel):
    """One velocity, and a dispersion with three free axes and a free orientation.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> from kalkayotl.velocities import Anisotropic
    >>> Anisotropic(rv_tail_fraction=0)
    Anisotropic(rv_tail_fraction=0.0)
    """

    name = "anisotropic"
    _is_anisotropic = True


@_with_parameters_described
class Linear(VelocityModel):
    """A velocity that changes linearly with position: expansion, rotation and shear.

    Parameters
    ----------
    {parameters}
    gradient : optional
        The 3 × 3 tensor of the change of each velocity component (rows) along each axis
        (columns); or one ``Normal`` with a mean of 0, for every element. By default its width is
        twice the scatter of the stars' velocities over the cluster's radius.
    anisotropic : bool
        Whether the dispersion is that of `Anisotropic`.

    Examples
    --------
    >>> from kalkayotl.velocities import Linear
    >>> Linear(anisotropic=True)
    Linear(anisotropic=True)
    """

    name = "linear"

    def __init__(
        self,
        velocity: Any = None,
        dispersion: Any = None,
        gradient: Any = None,
        *,
        anisotropic: bool = False,
        **outliers: Any,
    ) -> None:
        self._is_anisotropic = bool(anisotropic)
        super().__init__(velocity, dispersion, **outliers)
        gradient = _check_array(_GRADIENT, gradient, (3, 3), "Linear")
        if isinstance(gradient, Normal) and u.Quantity(gradient.mean).value != 0:
            raise InputError("The hyper-prior of `gradient` is for every element; centre it on 0.")
        self._values["gradient"] = gradient

    def _arguments(self) -> dict[str, Any]:
        return {**self._values, "anisotropic": self._is_anisotropic or None}


def _is_triple(value: Any) -> bool:
    return np.iterable(value) and len(list(value)) == 3


def _check_array(parameter: Parameter, value: Any, shape: tuple[int, ...], owner: str) -> Any:
    """None, one ``Normal``, or nested tuples: of values, or for the velocity of ``Normal``s."""
    if value is None or isinstance(value, Normal):
        return parameter._check(value, owner)
    rows = value if len(shape) > 1 else [value]
    if _is_triple(value) and all(map(_is_triple, rows)):
        checked = tuple(tuple(parameter._check(entry, owner) for entry in row) for row in rows)
        entries = sum(checked, ())
        all_normal = parameter is _VELOCITY and all(isinstance(v, Normal) for v in entries)
        if all_normal or not any(v is None or isinstance(v, HyperPrior) for v in entries):
            return checked if len(shape) > 1 else entries
    others = {"velocity": ", one Normal or three", "gradient": " or one Normal"}
    raise InputError(
        f"`{parameter.name}` of {owner} takes {' × '.join(map(str, shape))} values"
        f"{others.get(parameter.name, '')}, not {value!r}."
    )


_MODELS = {model.name: model for model in (Isotropic, Anisotropic, Linear)}


def default_velocity() -> VelocityModel:
    """Perspective takes an expansion for an approach, so the default allows for one."""
    model = Isotropic()
    model._may_expand = True
    return model


def resolve_velocity(velocity: Any) -> VelocityModel | None:
    """The model that a name stands for, with its default hyper-priors."""
    if velocity is None or velocity is False:
        return None
    if isinstance(velocity, Isotropic | Anisotropic | Linear):
        return velocity
    if not isinstance(velocity, str) or velocity.strip().lower() not in _MODELS:
        raise InputError(
            f"Unknown velocity model {velocity!r}. Use one of {', '.join(_MODELS)}, or an object "
            "from kalkayotl.velocities."
        )
    return _MODELS[velocity.strip().lower()]()
