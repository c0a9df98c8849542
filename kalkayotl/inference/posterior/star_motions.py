"""The stars' velocities. Given a star's distance and the cluster's parameters, they are normal."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..._typing import Floats, Integers
from ..integral.records import BATCH
from ..model.problem import StarModel
from ..parts.part import ObservedMotions, axes_matrix
from ..populations.solid import SolidCluster
from ..terms.motion import IS_WIDE, UNKNOWN, A, Motion
from .stars import Drawn, StarPosterior, star_errors

#: The prior of a field star's velocity along each axis, in km/s: wide enough to say little.
FIELD_DISPERSION = 100.0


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
        gradient = named["gradient"] + named["sky_expansion"][:, None, None] * np.diag([1, 1, 0])
        return cls(
            named["location"][:, None] * population.center_direction(named),
            population.term(Motion).icrs_velocity(named),
            population.sky_frame.T @ gradient @ population.sky_frame,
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
    values, flows = _thinned(stars)

    def draw(start: int) -> tuple[slice, dict[str, Floats]]:
        rng = np.random.default_rng([stars.seed, 2, start])
        model, shifts, drawn = stars.draw_thinned(start)
        velocities = _given_astrometry(model, shifts, drawn, values, flows, rng)
        if _motions(model).has_radial.any():
            _add_radial(velocities, model, values, drawn.population == len(flows), rng)
        local = velocities.drawn
        pmra, pmdec = local[:2] * (1000 / A / drawn.distances)
        vx, vy, vz = np.einsum("jas,jds->ads", _motions(model).axes, local)
        found = {"pm_ra_cosdec": pmra, "pm_dec": pmdec, "radial_velocity": local[2]}
        found |= {"vx": vx, "vy": vy, "vz": vz}
        return slice(start, start + model.n_stars), {k: v.T for k, v in found.items()}

    return stars.by_block(draw)


def predicted_radial_blocks(
    stars: StarPosterior, members: Integers
) -> Iterator[tuple[Integers, Floats]]:
    """Draws (stars, draws) of these stars' radial velocities, as members, from their astrometry."""
    values, flows = _thinned(stars)
    model = stars.model.select(members).as_members()
    # A star's radial velocity bears on its variant and population too, so those are drawn anew.
    no_radial = _motions(model).without_radial()
    blind = replace(stars, model=replace(model, stars=replace(model.stars, motions=no_radial)))

    def draw(start: int) -> tuple[Integers, Floats]:
        rng = np.random.default_rng([stars.seed, 3, start])
        velocities = _given_astrometry(*blind.draw(start, stars.thinned), values, flows, rng)
        return members[start : start + BATCH], velocities.drawn[2].T

    return blind.by_block(draw)


def _thinned(stars: StarPosterior) -> tuple[Floats, list[Flow]]:
    """The values of the draws that are used, and each group's flow in them."""
    values, groups = stars.values[stars.thinned], range(len(stars.model.groups))
    return values, [Flow.of(stars.model, values, group) for group in groups]


def _motions(model: StarModel) -> ObservedMotions:
    assert model.stars.motions is not None
    return model.stars.motions


def _prior(
    model: StarModel, drawn: Drawn, values: Floats, flows: list[Flow], rng: np.random.Generator
) -> _Velocities:
    axes, population = _motions(model).axes, drawn.population
    # Each star's matrices are taken from its population's, and only then turned to its own axes.
    still, last = np.zeros_like(flows[0].gradient), flows[-1]
    field = Flow(last.centre, last.velocity, still, still + FIELD_DISPERSION * np.eye(3))
    centre, velocity, gradient, spread = map(np.concatenate, zip(*flows, field, strict=True))
    rows = population.astype(int) * len(values) + np.arange(len(values))[:, None]

    def locally(by_draw: Floats) -> Floats:
        own = by_draw.reshape(len(by_draw), -1).T.take(rows, axis=1)
        return np.einsum("jas,a...s->j...s", axes, own.reshape(*by_draw.shape[1:], *rows.shape))

    mean = locally(velocity - (gradient @ centre[..., None])[..., 0])
    if gradient.any():
        mean += drawn.distances * np.einsum("jads,as->jds", locally(gradient), axes[2])
    wide = np.where(drawn.traits & IS_WIDE, model.layout.named(values)["wide_scale"][:, None], 1.0)
    normal = rng.standard_normal(mean.shape)
    if not model.groups[0].term(Motion).is_anisotropic:
        width = wide * spread[:, 0, 0][rows]
        return _Velocities(mean, np.eye(3)[..., None, None] * width**2, width * normal)
    root = wide * locally(spread)
    covariance = np.einsum("jads,kads->jkds", root, root)
    return _Velocities(mean, covariance, np.einsum("jads,ads->jds", root, normal))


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
