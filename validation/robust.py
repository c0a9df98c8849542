"""Simulation-based calibration of the robust family, and of velocities.

As in `calibration`, each truth is drawn from the hyper-priors under which it is then fitted.
"""

from collections.abc import Iterator
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from kalkayotl import priors, velocities
from kalkayotl.gaia.sky import tangent_frame, unit_vectors
from kalkayotl.hyperpriors import Gamma, HyperPrior, LogitNormal, LogNormal, Normal
from kalkayotl.inference.parts.specification import ROBUST_ERROR_SCALE
from kalkayotl.priors.plummer import ROBUST_FIELD_FRACTION
from kalkayotl.simulation.scene import uniform_in_cone

from .cases import Case, generator, list_length, spread_of_errors

BINARY_FRACTION = 0.1
_ANY_DISTANCE, _SCALE = LogNormal(600, 0.65), LogNormal(4, 0.5)
#: The radius in pc of the patch of sky, at the middle of the hyper-prior of the distance.
_PATCH = 8.0
_FIELD = {
    "fraction": ROBUST_FIELD_FRACTION,
    "location": LogNormal(600, 1),
    "width": Gamma(mean=0.6),
}
_TAILS = {
    "fraction": LogitNormal(-2.5, 1),
    "scale": LogNormal(2, 0.5),
    "ruwe_slope": Normal(4, 2.5),
}
_MOTION = {
    "dispersion": LogNormal(0.5, 0.4),
    "wide_fraction": LogitNormal(-2.5, 0.8),
    "wide_scale": LogNormal(2.5, 0.35),
    "binary_scale": LogNormal(4, 0.5),
}
_VELOCITY, _GRADIENT = Normal(0, 25), Normal(0, 0.1)
#: The hyper-prior of the distance, by velocity model. Parallaxes resolve the near clusters' depth.
VELOCITY_SETTINGS = {
    "isotropic": _ANY_DISTANCE,
    "linear, near": LogNormal(80, 0.2),
    "linear, far": LogNormal(800, 0.2),
}


class GivenDirections(priors.Robust):
    """The robust family as a fit takes it: the directions tell nothing of its parameters."""

    _patch: float

    @classmethod
    def within(cls, degrees: float, location: float, scale: float) -> "GivenDirections":
        family = cls(location, scale)
        family._patch = degrees
        return family

    def sample_offsets(self, size: int, *, seed: Any = None) -> u.Quantity:
        rng, center = np.random.default_rng(seed), self.parameters["location"]
        rays = uniform_in_cone(size, self._patch, rng)
        nearest = center * rays[:, 2:]
        width = np.sqrt(self.parameters["scale"] ** 2 + center**2 - nearest**2)
        # With d = nearest + width tan(angle), the angle has the density d² cos³(angle).
        first = -np.arctan(nearest / width)
        edges = first + (np.pi / 2 - first) * np.linspace(0, 1, 251)
        middle = (edges[:, 1:] + edges[:, :-1]) / 2
        mass = np.cumsum((nearest + width * np.tan(middle)) ** 2 * np.cos(middle) ** 3, axis=1)
        mass = np.pad(mass / mass[:, -1:], ((0, 0), (1, 0)))
        angle = np.array(list(map(np.interp, rng.random(size), mass, edges)))
        return (rays * (nearest + width * np.tan(angle[:, None])) - [0, 0, center]) * u.pc


def _draw(hyper_prior: HyperPrior, rng: np.random.Generator) -> float:
    return float(hyper_prior.sample(1, seed=rng).value[0])


def _draw_each(given: dict[str, HyperPrior], rng: np.random.Generator, **lowest: float) -> Any:
    return {name: lowest.get(name, 0) + _draw(each, rng) for name, each in given.items()}


def _case(experiment: str, model: str, replicate: int, count: int, location: LogNormal) -> Case:
    labels = {"setting": model}
    rng = generator(experiment, labels, replicate)
    n_stars, patch = list_length(rng), float(np.degrees(_PATCH / location.median))
    center = SkyCoord(rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-1, 1))), unit="deg")
    truth = GivenDirections.within(patch, _draw(location, rng), _draw(_SCALE, rng))
    simulate = {
        "cone": (center, patch * u.deg),
        "parallax_error": spread_of_errors(n_stars, rng),
        "error_scale": _draw(ROBUST_ERROR_SCALE, rng),
        "error_tails": priors.ErrorTails(**_draw_each(_TAILS, rng, scale=1)),
    }
    if experiment == "robust":
        simulate["field"] = priors.Field(**_draw_each(_FIELD, rng, width=0.2))
        fit = {"field": priors.Field(**_FIELD)}
    else:
        simulate["velocity"], fitted = _velocity_models(model, center, rng)
        fit = {"field": False, "velocity": fitted}
    return Case(
        experiment,
        labels,
        replicate,
        truth,
        n_stars,
        priors.Robust(location, _SCALE, center=center),
        simulate=simulate,
        data={"error_scale": ROBUST_ERROR_SCALE, "error_tails": priors.ErrorTails(**_TAILS)},
        fit=fit,
        position=replicate / count,
    )


def _velocity_models(model: str, center: SkyCoord, rng: np.random.Generator) -> tuple[Any, Any]:
    """The true one, and the one to fit, which is not told the share of binaries."""
    true = _draw_each(_MOTION, rng, wide_scale=1) | {"rv_tail_fraction": BINARY_FRACTION}
    true["velocity"] = _VELOCITY.sample(3, seed=rng).value.tolist()
    if model == "isotropic":
        return velocities.Isotropic(**true), velocities.Isotropic(_VELOCITY, **_MOTION)
    gradient = _GRADIENT.sample(9, seed=rng).value.reshape(3, 3)
    if model == "linear, far":
        gradient[:, 2] = 0  # As the fit has it along an unresolved line of sight.
    frame = tangent_frame(unit_vectors(center.ra.deg, center.dec.deg))
    return (
        velocities.Linear(gradient=(frame.T @ gradient @ frame).tolist(), **true),
        velocities.Linear(_VELOCITY, gradient=_GRADIENT, **_MOTION),
    )


def robust(count: int = 200) -> Iterator[Case]:
    for replicate in range(count):
        yield _case("robust", "robust", replicate, count, _ANY_DISTANCE)


def moving(count: int = 400) -> Iterator[Case]:
    for replicate in range(count):
        for model, location in VELOCITY_SETTINGS.items():
            yield _case("velocities", model, replicate, count, location)
