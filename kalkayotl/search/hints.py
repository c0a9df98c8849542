"""An overdensity as users are told of it, and the hint by which they choose one."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from .._messages import Message, Option, Phrase
from .._typing import Floats
from ..exceptions import InputError
from ..gaia.sky import separation, unit_vectors
from .stars import Stars, extent

_MOTION_UNIT = u.mas / u.yr
# How far a candidate may lie from a hint and still agree with it.
_DISTANCE_FACTOR, _PARALLAX_ERRORS = 1.5, 3.0
_MOTION_SLACK, _MOTION_SHARE = 0.5, 0.1
_CENTER_SLACK, _CENTER_RADII = 0.05, 1.5


@dataclass(frozen=True)
class Candidate:
    """An overdensity, in degrees, mas and mas/yr. Its motion is NaN if none was used."""

    ra: float
    dec: float
    #: Half of the members in the list lie within this angle of the centre.
    radius: float
    #: Corrected for the zero point.
    parallax: float
    #: The standard deviation without the errors.
    parallax_spread: float
    pmra: float
    pmdec: float
    #: The standard deviation along one axis, without the errors, the depth and perspective.
    motion_spread: float
    #: The sum of the membership probabilities, rounded.
    n_members: int
    #: In standard deviations, from the likelihood ratio and before allowing for the many places
    #: searched. Each star's part is capped, so that a few wide binaries do not make a cluster.
    significance: float
    #: The text of a ``hint=`` argument that selects it.
    selector: str = ""
    #: The error of `parallax`, with a rough allowance for systematics.
    parallax_error: float = field(kw_only=True)


@dataclass(frozen=True)
class Hint:
    """A rough distance in pc, proper motion in mas/yr and centre in degrees (ICRS), or None."""

    distance: float | None = None
    motion: tuple[float, float] | None = None
    center: tuple[float, float] | None = None

    @classmethod
    def parse(cls, hint: Any) -> "Hint":
        """Check a ``hint=`` argument.

        Parameters
        ----------
        hint : `~astropy.units.Quantity`, `~astropy.coordinates.SkyCoord`, list or None
            A distance; a pair of proper motions; a centre, with its distance and proper motion
            if it has them; or a list of these.

        Returns
        -------
        Hint
            False if it holds nothing.
        """
        if isinstance(hint, cls):
            return hint
        known: dict[str, Any] = {}
        for name, value in _parts(hint):
            if not np.isfinite(value).all():
                raise InputError(
                    Message("The {} in {hint} is not finite: give a rough value.", name)
                )
            if name in known:
                raise InputError(Message("{hint} gives the {} twice: keep one.", name))
            known[name] = value
        if known.get("distance", 1.0) <= 0:
            raise InputError(
                Message(
                    "The distance in {hint} must be positive, such as {}.",
                    Phrase("1200 * u.pc", "1200"),
                )
            )
        return cls(**known)

    def __bool__(self) -> bool:
        return self != Hint()

    def __str__(self) -> str:
        return "; ".join(self._written("{:g} pc", "({:g}, {:g}) mas/yr", "RA {:g}°, Dec {:g}°"))

    @property
    def option(self) -> Option:
        """The argument that a user would type for this hint."""
        parts = self._written(
            "{:g} * u.pc", "({}, {}) * u.mas / u.yr", "SkyCoord({:.4f} * u.deg, {:.4f} * u.deg)"
        )
        known = {name: value for name, value in vars(self).items() if value is not None}
        return Option("hint", known, python=f"hint=[{', '.join(parts)}]")

    def admits(self, stars: Stars) -> np.ndarray:
        """Which stars could belong to a cluster that agrees."""
        radius = np.degrees(extent(stars.directions, np.ones(len(stars)))[1]) / 5
        return self._mismatch(stars.values, stars.parallax_error, stars.directions.T, radius) <= 1

    def choose(self, candidates: Sequence[Candidate]) -> int | None:
        """The place of the nearest candidate that agrees; of the first, for an empty hint."""
        offsets = [
            self._mismatch(
                np.array([each.parallax, each.pmra, each.pmdec]),
                each.parallax_error,
                unit_vectors(each.ra, each.dec),
                each.radius,
            )
            for each in candidates
        ]
        return int(np.argmin(offsets)) if offsets and np.min(offsets) <= 1 else None

    def _written(self, *forms: str) -> list[str]:
        """The distance, motion and centre that are known, each in its format."""
        pairs = zip(forms, vars(self).values(), strict=True)
        return [form.format(*np.ravel(value)) for form, value in pairs if value is not None]

    def _mismatch(
        self, values: Floats, parallax_error: Floats | float, direction: Floats, radius: float
    ) -> Floats:
        """The worst offset from the hint; up to 1 they agree.

        ``values`` holds the parallax and proper motion along its first axis, and ``radius`` is
        in degrees.
        """
        offsets = [np.zeros_like(values[0])]
        if self.distance is not None:
            hinted = 1000 / self.distance
            slack = (_DISTANCE_FACTOR - 1) * np.clip(values[0], 0, hinted)
            offsets.append(np.abs(values[0] - hinted) / (slack + _PARALLAX_ERRORS * parallax_error))
        if self.motion is not None:
            offset = np.hypot(values[1] - self.motion[0], values[2] - self.motion[1])
            # Perspective and depth vary the motion across a wide cluster.
            share = _MOTION_SHARE + np.radians(radius)
            offsets.append(offset / (_MOTION_SLACK + share * np.hypot(*self.motion)))
        if self.center is not None:
            offset = separation(direction, unit_vectors(*self.center))
            offsets.append(offset / (_CENTER_SLACK + _CENTER_RADII * radius))
        return np.max(offsets, axis=0)


def with_selectors(candidates: Sequence[Candidate]) -> list[Candidate]:
    """The candidates, each with a short hint that tells it from the rest."""
    described = []
    for place, own in enumerate(candidates):
        has_distance = own.parallax > _PARALLAX_ERRORS * own.parallax_error
        distance = float(f"{1000 / own.parallax:.3g}") if has_distance else None
        motion = (round(own.pmra, 1), round(own.pmdec, 1)) if np.isfinite(own.pmra) else None
        center = round(own.ra, 4), round(own.dec, 4)
        trials = Hint(distance, motion), Hint(distance, motion, center)
        selecting = (each for each in trials if each and each.choose(candidates) == place)
        hint = next(selecting, Hint(center=center))
        described.append(replace(own, selector=Message("{}", hint.option)))
    return described


def _parts(hint: Any) -> list[tuple[str, Any]]:
    if hint is None:
        return []
    if isinstance(hint, SkyCoord):
        return _coordinate_parts(hint)
    if isinstance(hint, list | tuple):
        if len(hint) == 2 and all(_is(each, _MOTION_UNIT, ()) for each in hint):
            return _parts(u.Quantity(hint))
        return [part for each in hint for part in _parts(each)]
    if _is(hint, u.pc, ()):
        return [("distance", float(hint.to_value(u.pc)))]
    if _is(hint, _MOTION_UNIT, (2,)):
        return [("motion", tuple(hint.to_value(_MOTION_UNIT).tolist()))]
    raise InputError(
        f"`hint` cannot use {hint!r:.80}. Give a distance (1200 * u.pc), a proper motion "
        "((-2.1, 3.4) * u.mas / u.yr), a centre (a SkyCoord), or a list of these."
    )


def _is(value: Any, unit: u.UnitBase, shape: tuple[int, ...]) -> bool:
    return isinstance(value, u.Quantity) and value.unit.is_equivalent(unit) and value.shape == shape


def _coordinate_parts(center: SkyCoord) -> list[tuple[str, Any]]:
    if center.size != 1:
        raise InputError(f"The SkyCoord in `hint` has {center.size} positions: give one centre.")
    given = center.data.differentials.get("s")
    icrs = center.reshape(()).icrs
    place = icrs.spherical
    parts: list[tuple[str, Any]] = [("center", (float(place.lon.deg), float(place.lat.deg)))]
    if place.distance.unit.is_equivalent(u.pc):
        parts += _parts(place.distance)
    # A radial velocity alone would come out as a proper motion of zero.
    if given is not None and given.components != ("d_distance",):
        rates = icrs.frame.represent_as("spherical", "sphericalcoslat").differentials["s"]
        parts += _parts([rates.d_lon_coslat, rates.d_lat])
    return parts
