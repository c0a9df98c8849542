"""Checks on the simulator's arguments, which come out as plain numbers."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from .._typing import Floats
from ..exceptions import InputError
from ..gaia.sky import unit_vectors
from ..hyperpriors import HyperPrior
from ..priors import Field, Prior

MAX_STARS = 1_000_000
_FIELD_FRACTION = 0.3
_FIELD_WIDTH = 0.5


class FieldStars(NamedTuple):
    fraction: float
    location: float
    width: float


class Cone(NamedTuple):
    axis: Floats
    radius: float


def number(name: str, value: Any, unit: u.UnitBase, *, positive: bool = True) -> float:
    """One finite value in ``unit``."""
    kind = "one positive" if positive else "one finite"
    wanted = f"{kind} {unit.physical_type}, with its unit" if unit != u.one else f"{kind} number"
    try:
        result = u.Quantity(value).to_value(unit)
    except (TypeError, ValueError):
        result = np.nan
    if np.ndim(result) or not np.isfinite(result) or (positive and result <= 0):
        raise InputError(f"`{name}` must be {wanted}; got {value!r}.")
    return float(result)


def check_size(n_stars: Any) -> None:
    if not isinstance(n_stars, int | np.integer) or not 1 <= n_stars <= MAX_STARS:
        raise InputError(f"`n_stars` must be an integer from 1 to {MAX_STARS:,}; got {n_stars!r}.")


def check_fixed(prior: Prior) -> None:
    free = [
        name
        for name, value in prior.parameters.items()
        if (value is None or isinstance(value, HyperPrior)) and not name.startswith("center")
    ]
    if free:
        raise InputError(
            f"A simulation needs a value for every parameter, and {prior.name} has none for "
            f"{', '.join(free)}. Pass, for example, `Gaussian(location=500 * u.pc, "
            "scale=10 * u.pc)`."
        )


def direction(name: str, position: Any) -> Floats:
    if not isinstance(position, SkyCoord) or not position.isscalar:
        raise InputError(f"`{name}` must be one SkyCoord; got {position!r}.")
    angles = position.icrs.represent_as("unitspherical")
    return unit_vectors(angles.lon.deg, angles.lat.deg)


def resolve_cone(cone: Any) -> Cone | None:
    if cone is None:
        return None
    if not isinstance(cone, tuple | list) or len(cone) != 2:
        raise InputError("`cone` must be a pair: the centre as a SkyCoord, and the radius.")
    return Cone(direction("cone[0]", cone[0]), min(number("cone[1]", cone[1], u.deg), 180.0))


def resolve_range(parallax_range: Any) -> tuple[float, float]:
    if parallax_range is None:
        return -np.inf, np.inf
    try:
        low, high = (
            open_end if limit is None else float(u.Quantity(limit, u.mas).value)
            for limit, open_end in zip(parallax_range, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(
            "`parallax_range` must be two angles, the lower first, such as "
            f"`(1.9 * u.mas, 2.1 * u.mas)`; got {parallax_range!r}."
        )
    return low, high


def resolve_errors(parallax_error: Any, n_stars: int) -> Floats | None:
    if parallax_error is None:
        return None
    try:
        errors = np.broadcast_to(u.Quantity(parallax_error).to_value(u.mas), n_stars)
    except (TypeError, ValueError):
        errors = np.array([np.nan])
    if not (np.isfinite(errors) & (errors > 0)).all():
        raise InputError(
            "`parallax_error` must be a positive angle with its unit, or one for each of the "
            f"{n_stars} stars."
        )
    return errors


def resolve_field(field: Any, cluster_distance: float) -> FieldStars | None:
    if field is False or field is None:
        return None
    if field is not True and not isinstance(field, Field):
        raise InputError("`field` must be True, False or, for example, `Field(fraction=0.2)`.")
    given = {} if field is True else field.parameters
    given = {name.removeprefix("field_"): v for name, v in given.items() if v is not None}
    if any(isinstance(value, HyperPrior) for value in given.values()):
        raise InputError("A simulation needs values in `Field(...)`, not hyper-priors.")
    return FieldStars(
        float(given.get("fraction", _FIELD_FRACTION)),
        number("location", given.get("location", cluster_distance * u.pc), u.pc),
        float(given.get("width", _FIELD_WIDTH)),
    )
