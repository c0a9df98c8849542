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
from ..priors.parameters import LOCATION
from ..priors.registry import resolve_prior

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


def _in_unit(value: Any, unit: u.UnitBase) -> Any:
    """As for `ClusterDistance`, a parallax without a unit is in mas."""
    return (u.Quantity(value, unit) if unit == u.mas else u.Quantity(value)).to_value(unit)


def number(name: str, value: Any, unit: u.UnitBase, *, positive: bool = True) -> float:
    """One finite value in ``unit``."""
    kind = "one positive" if positive else "one finite"
    wanted = f"{kind} {unit.physical_type}, with its unit" if unit != u.one else f"{kind} number"
    try:
        result = _in_unit(value, unit)
    except (TypeError, ValueError):
        result = np.nan
    if np.ndim(result) or not np.isfinite(result) or (positive and result <= 0):
        raise InputError(f"`{name}` must be {wanted}; got {value!r}.")
    return float(result)


def check_size(n_stars: Any) -> None:
    if not isinstance(n_stars, int | np.integer) or not 1 <= n_stars <= MAX_STARS:
        raise InputError(f"`n_stars` must be an integer from 1 to {MAX_STARS:,}; got {n_stars!r}.")


class GroupRecipe(NamedTuple):
    prior: Prior
    n_stars: int
    center: Any
    velocity: Any


def for_each(count: int, name: str, value: Any) -> list[Any]:
    """An argument's value for each of the groups."""
    is_several = isinstance(value, list | tuple) or bool(getattr(value, "shape", ()))
    if is_several and len(value) != count:
        raise InputError(
            f"`{name}` has {len(value)} entries for {count} groups. Give one for each."
        )
    return list(value) if is_several else [value] * count


def resolve_groups(prior: Any, n_stars: Any, center: Any, velocity: Any) -> list[GroupRecipe]:
    """One for a single prior, and else one for each of a list."""
    if not isinstance(prior, list | tuple):
        family = resolve_prior(prior)
        check_size(n_stars)
        return [GroupRecipe(family, n_stars, center, velocity)]
    if not (count := len(prior)):
        raise InputError("`prior` is empty. Give a family for each group.")
    if np.ndim(n_stars) == 0:
        check_size(n_stars)
        n_stars = [(n_stars + count - 1 - number) // count for number in range(count)]

    sizes = for_each(count, "n_stars", n_stars)
    for size in sizes:
        check_size(size)
    check_size(sum(sizes))
    return list(
        map(
            GroupRecipe,
            map(resolve_prior, prior),
            sizes,
            for_each(count, "center", center),
            for_each(count, "velocity", velocity),
        )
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
            open_end if limit is None else float(_in_unit(limit, u.mas))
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
        errors = np.broadcast_to(_in_unit(parallax_error, u.mas), n_stars)
    except (TypeError, ValueError):
        errors = np.array([np.nan])
    if not (np.isfinite(errors) & (errors > 0)).all():
        raise InputError(
            f"`parallax_error` must be a positive angle, or one for each of the {n_stars} stars."
        )
    return errors


def given_values(owner: str, parameters: dict[str, Any]) -> dict[str, Any]:
    """The parameters that were not left out, none of which may be a hyper-prior."""
    given = {name: value for name, value in parameters.items() if value is not None}
    for name, value in given.items():
        entries = value if isinstance(value, list) else [value]
        if any(isinstance(entry, HyperPrior) for entry in entries):
            raise InputError(
                f"A simulation needs values in `{owner}(...)`, not hyper-priors: give `{name}` one."
            )
    return given


def resolve_field(field: Any, cluster_distance: float) -> FieldStars | None:
    if field is False or field is None:
        return None
    if field is not True and not isinstance(field, Field):
        raise InputError("`field` must be True, False or, for example, `Field(fraction=0.2)`.")
    given = {} if field is True else given_values("Field", field.parameters)
    return FieldStars(
        given.get("fraction", _FIELD_FRACTION),
        LOCATION._strip(given.get("location", cluster_distance), u.pc),
        given.get("width", _FIELD_WIDTH),
    )
