"""Simulation-based calibration (Talts et al. 2018).

Parameters are drawn from explicit hyper-priors, and data from exactly the model that is then
fitted under those hyper-priors. If the inference is right, the truth has a uniform rank among
the posterior draws.
"""

from collections.abc import Iterator
from typing import Any

import astropy.units as u
import numpy as np
from scipy.spatial.transform import Rotation

from kalkayotl import priors
from kalkayotl.hyperpriors import Beta, Dirichlet, Gamma, LogNormal, Normal
from kalkayotl.inference.populations.solid import STRETCH_WIDTH

from .cases import Case, generator, spread_of_errors

FITS = 200
N_STARS = 30
#: The share of the run by which the calibration is complete.
_FINISHED_AT = 0.9

# From 170 pc, where the depth is far above the errors, to 2 kpc, where it is far below.
_LOCATION = LogNormal(600, 0.65)
_SCALE = Gamma(mean=10)
_TIDAL_RADIUS = Gamma(mean=10)
HYPER_PRIORS: dict[str, priors.Prior] = {
    prior.name: prior
    for prior in (
        priors.Uniform(_LOCATION, _SCALE),
        priors.Gaussian(_LOCATION, _SCALE),
        priors.King(_LOCATION, _SCALE, tidal_radius=_TIDAL_RADIUS),
        priors.EFF(_LOCATION, _SCALE, gamma=Gamma(mean=2)),
        priors.Cauchy(_LOCATION, _SCALE),
        priors.Plummer(_LOCATION, _SCALE),
        priors.GaussianMixture(2, Normal(500, 50), _SCALE, Dirichlet([5, 5])),
        priors.Gaussian3D(_LOCATION, _SCALE),
        priors.Plummer3D(_LOCATION, _SCALE),
        priors.King3D(_LOCATION, _SCALE, tidal_radius=_TIDAL_RADIUS),
        priors.Ellipsoid(_LOCATION, _SCALE),
        # Round, since a simulated halo cannot have a shape of its own.
        priors.Student3D(_LOCATION, _SCALE, Gamma(mean=6), axis_ratios=(1, 1, 1)),
        priors.Concentric(
            _LOCATION, _SCALE, Beta(4, 5), LogNormal(2.5, 0.6), axis_ratios=(1, 1, 1)
        ),
        priors.EDSD(),
        priors.GGD(scale=500, alpha=0.8, beta=1.5),
    )
}


class TiltedEllipsoid(priors.Ellipsoid):
    """An ellipsoid in any orientation, for simulations only."""

    _turn: Rotation

    @classmethod
    def at_random(cls, upright: priors.Prior, rng: np.random.Generator) -> "TiltedEllipsoid":
        tilted = cls(**upright.parameters)
        tilted._turn = Rotation.from_quat(rng.standard_normal(4))
        return tilted

    def sample_offsets(self, size: int, *, seed: Any = None) -> u.Quantity:
        return super().sample_offsets(size, seed=seed) @ self._turn.as_matrix().T


def draw_truth(family: priors.Prior, rng: np.random.Generator) -> priors.Prior:
    if isinstance(family, priors.GGD):
        return family
    given = family.parameters
    if isinstance(family, priors.GaussianMixture):
        return family.with_parameters(
            location=np.sort(given["location"].sample(2, seed=rng).value).tolist(),
            scale=given["scale"].sample(2, seed=rng).value.tolist(),
            weights=given["weights"].sample(1, seed=rng).value[0],
        )
    lowest = dict.fromkeys(["tidal_radius", "gamma", "degrees_of_freedom", "halo_scale"], 1)
    values = {
        name: lowest.get(name, 0) + float(hyper_prior.sample(1, seed=rng).value[0])
        for name, hyper_prior in given.items()
        if isinstance(hyper_prior, Beta | Gamma | LogNormal | Normal)
    }
    if not isinstance(family, priors.Ellipsoid):
        return family.with_parameters(**values)
    # The shape has a built-in hyper-prior: its logarithm is a random symmetric matrix.
    noise = rng.normal(0, STRETCH_WIDTH, (3, 3))
    ratios = np.exp(np.linalg.eigvalsh((noise + noise.T) / 2))
    return TiltedEllipsoid.at_random(priors.Ellipsoid(**values, axis_ratios=ratios), rng)


def calibration_case(family: priors.Prior, replicate: int) -> Case:
    labels = {"family": family.name}
    rng = generator("calibration", labels, replicate)
    truth = draw_truth(family, rng)
    options = {"parallax_error": spread_of_errors(N_STARS, rng)}
    if not family.three_dimensional:
        # These families take the sky positions as given, so they must not betray the size.
        options["angular_size"] = 0.5 * u.deg
    return Case(
        "calibration",
        labels,
        replicate,
        truth,
        N_STARS,
        prior=family,
        simulate=options,
        position=_FINISHED_AT * replicate / FITS,
    )


def calibration(count: int = FITS) -> Iterator[Case]:
    for family in HYPER_PRIORS.values():
        yield from (calibration_case(family, replicate) for replicate in range(count))
