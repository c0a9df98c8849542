"""The stars' velocities. Given a star's distance and the cluster's parameters, they are normal."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..._progress import slow_work_bar
from ..._typing import Floats, Integers
from ..integral.records import BATCH
from ..model.problem import StarModel
from ..parts.part import ObservedMotions, axes_matrix
from ..populations.solid import SolidCluster
from ..terms.motion import IS_WIDE, UNKNOWN, A, Motion
from .stars import Drawn, StarPosterior, star_errors

#: The prior of a field star's velocity along each axis, in km/s: wide enough to say little.
FIELD_DISPERSION = 100.0
_DRAWS, _DRAWS_FOR_MANY, _MANY_STARS = 500, 200, 5000


class Flow(NamedTuple):
    """A group in each draw, along the heliocentric ICRS axes, in pc and km/s."""

    centre: Floats
    velocity: Floats
    gradient: Floats
    #: The symmetric square root of the velocities' covariance.
    spread: Floats

    @classmethod
    def of(cls, model: StarModel, values: Floats, group: int) -> Self:
        population, named = model.groups[group], model.layout.named(values, group)
        assert isinstance(population, SolidCluster)
        return cls(
            named["location"][:, None] * population.center_direction(named),
            population.term(Motion).icrs_velocity(named),
            population.sky_frame.T @ named["gradient"] @ population.sky_frame,
            named["dispersion"][:, None, None] * axes_matrix(named["dispersion_log_shape"], 1.0),
        )


@dataclass
class _Velocities:
    """Normal distributions along (east, north, outward), and one deviation drawn from each.

    The last two axes of every array are the draws and the stars.
    """

    mean: Floats
    covariance: Floats
    deviation: Floats

    def observe(self, weights: Floats, value: Floats, variance: Floats, normal: Floats) -> None:
        """Condition on a measurement of the velocity's product with `weights`."""
        cross = np.einsum("jk...,k...->j...", self.covariance, weights)
        gain = cross / ((cross * weights).sum(axis=0) + variance)
        self.mean += gain * (value - (weights * self.mean).sum(axis=0))
        noise = np.sqrt(variance) * normal
        self.deviation += gain * (noise - (weights * self.deviation).sum(axis=0))
        for row, each in zip(self.covariance, gain, strict=True):
            row -= each * cross

    @property
    def drawn(self) -> Floats:
        return self.mean + self.deviation


def motion_blocks(stars: StarPosterior) -> Iterator[tuple[slice, dict[str, Floats]]]:
    """Draws (stars, draws) of the motions, in mas/yr and km/s, a few stars at a time."""
    thinned, values, flows = _thinned(stars)
    starts = range(0, stars.n_stars, BATCH)
    for start in slow_work_bar(
        stars.progress, "Drawing the velocities", iterable=starts, unit="block"
    ):
        rng = np.random.default_rng([stars.seed, 2, start])
        model, shifts, drawn = stars.draw(start, thinned)
        velocities = _given_astrometry(model, shifts, drawn, values, flows, rng)
        if _motions(model).has_radial.any():
            _add_radial(velocities, model, values, drawn.population == len(flows), rng)
        local = velocities.drawn
        pmra, pmdec = local[:2] * (1000 / A / drawn.distances)
        vx, vy, vz = np.einsum("jas,jds->ads", _motions(model).axes, local)
        found = {"pm_ra_cosdec": pmra, "pm_dec": pmdec, "radial_velocity": local[2]}
        found |= {"vx": vx, "vy": vy, "vz": vz}
        yield slice(start, start + model.n_stars), {k: v.T for k, v in found.items()}


def predicted_radial_blocks(
    stars: StarPosterior, members: Integers
) -> Iterator[tuple[Integers, Floats]]:
    """Draws (stars, draws) of these stars' radial velocities, as members, from their astrometry."""
    thinned, values, flows = _thinned(stars)
    model = stars.model.select(members).as_members()
    # A star's radial velocity bears on its variant and population too, so those are drawn anew.
    no_radial = _motions(model).without_radial()
    blind = replace(stars, model=replace(model, stars=replace(model.stars, motions=no_radial)))
    for start in range(0, len(members), BATCH):
        rng = np.random.default_rng([stars.seed, 3, start])
        velocities = _given_astrometry(*blind.draw(start, thinned), values, flows, rng)
        yield members[start : start + BATCH], velocities.drawn[2].T


def _thinned(stars: StarPosterior) -> tuple[slice, Floats, list[Flow]]:
    """The draws that are used, their values, and each group's flow in them."""
    wanted = _DRAWS if stars.n_stars <= _MANY_STARS else _DRAWS_FOR_MANY
    thinned = slice(None, None, max(1, stars.n_draws // wanted))
    values, groups = stars.values[thinned], range(len(stars.model.groups))
    return thinned, values, [Flow.of(stars.model, values, group) for group in groups]


def _motions(model: StarModel) -> ObservedMotions:
    assert model.stars.motions is not None
    return model.stars.motions


def _prior(
    model: StarModel, drawn: Drawn, values: Floats, flows: list[Flow], rng: np.random.Generator
) -> _Velocities:
    axes, shape = _motions(model).axes, drawn.population.shape
    mean, root = np.zeros((3, *shape)), np.zeros((3, 3, *shape))
    wide = np.where(drawn.traits & IS_WIDE, model.layout.named(values)["wide_scale"][:, None], 1.0)
    outward = (axes[:, :, None] * axes[2]).reshape(3, 9, -1)
    for group, (centre, velocity, gradient, spread) in enumerate(flows):
        if not (is_in := drawn.population == group).any():
            continue
        at_sun = velocity - (gradient @ centre[..., None])[..., 0]
        along = at_sun @ axes + drawn.distances * (gradient.reshape(-1, 9) @ outward)
        np.copyto(mean, along, where=is_in)
        np.multiply(spread.swapaxes(0, 1) @ axes[:, None], wide, out=root, where=is_in)
    in_field = drawn.population == len(flows)
    np.copyto(mean, flows[-1].velocity @ axes, where=in_field)
    for axis in range(3):
        root[axis, axis][in_field] = FIELD_DISPERSION
    return _Velocities(
        mean,
        np.einsum("jads,kads->jkds", root, root),
        np.einsum("jads,ads->jds", root, rng.standard_normal(root.shape[1:])),
    )


def _given_astrometry(
    model: StarModel,
    shifts: Floats,
    drawn: Drawn,
    values: Floats,
    flows: list[Flow],
    rng: np.random.Generator,
) -> _Velocities:
    stars, motions = model.stars, _motions(model)
    shift, kappa2, common = star_errors(model, values, shifts[:, 0], drawn)
    parallax = 1000 / drawn.distances

    # The parallax's error is now known, and predicts a part of the proper motion's. As in the
    # likelihood, field stars take the correlated error as noise of their own.
    error = stars.parallax - parallax - shift
    cross = kappa2 * motions.parallax_covariance[:, None]
    slope = cross / (kappa2 * stars.variance + common)
    observed = motions.motion[:, None] - shifts[:, 1:].swapaxes(0, 1) - slope * error
    variance = kappa2 * motions.motion_variance[:, None] - slope * cross
    variance += np.where(motions.has_motion, motions.residual_variance, UNKNOWN)
    shared = (kappa2 * motions.motion_covariance - slope[0] * cross[1]) / variance[0]

    # East; then north, less what it shares with east, so that the two errors are independent.
    velocities = _prior(model, drawn, values, flows, rng)
    rate, zero, normal = parallax / A, np.zeros_like(parallax), rng.standard_normal(observed.shape)
    velocities.observe(np.array([rate, zero, zero]), observed[0], variance[0], normal[0])
    velocities.observe(
        np.array([-shared * rate, rate, zero]),
        observed[1] - shared * observed[0],
        variance[1] - shared**2 * variance[0],
        normal[1],
    )
    return velocities


def _add_radial(
    velocities: _Velocities,
    model: StarModel,
    values: Floats,
    in_field: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """A binary's Student's t is a normal whose variance is drawn first."""
    observed, noise = _motions(model).radial_velocity, _motions(model).radial_variance
    named = model.layout.named(values)
    share, scale = named["rv_tail_fraction"][:, None], named["binary_scale"][:, None]
    offset2, intrinsic = (observed - velocities.mean[2]) ** 2, velocities.covariance[2, 2]
    total = intrinsic + noise
    width2 = total + scale**2
    single = (1 - share) * np.exp(-0.5 * offset2 / total) / np.sqrt(2 * math.pi * total)
    binary = share * width2 * (2 * width2 + offset2) ** -1.5
    is_binary = (rng.random(total.shape) * (single + binary) < binary) & ~in_field
    widened = (width2 + offset2 / 2) / rng.standard_gamma(1.5, total.shape)
    variance = np.where(is_binary, np.maximum(widened - intrinsic, noise), noise)
    outward = np.array([0.0, 0.0, 1.0])[:, None, None] * _motions(model).has_radial
    velocities.observe(outward, observed, variance, rng.standard_normal(total.shape))
