"""Parallaxes as Gaia would measure them, and the cuts that make a member list."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._typing import Floats
from ..exceptions import InputError
from ..gaia.sky import separation, sky_position
from .evolved import EvolvedStars
from .noise import ErrorRealisation
from .photometry import MassFunction, formal_errors
from .scene import Scene
from .tails import TrueTails

_PILOT_STARS = 5000
_MIN_KEPT = 0.01
_MAX_BATCH = 200_000


@dataclass(frozen=True)
class SimulatedStars:
    """The columns of a list, and what its proper motions' errors share with its parallaxes'."""

    columns: dict[str, np.ndarray]
    #: Each star's own error in parallax, in units of its true standard deviation.
    parallax_pull: Floats
    #: The true astrometric errors over the stated ones.
    error_factor: Floats

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        columns = {
            name: np.concatenate([p.columns[name] for p in parts]) for name in parts[0].columns
        }
        pull, factor = np.hstack([[each.parallax_pull, each.error_factor] for each in parts])
        return cls(columns, pull, factor)


@dataclass(frozen=True)
class MockSurvey:
    """Observes the stars of a scene, and applies the cuts."""

    scene: Scene
    population: MassFunction | EvolvedStars
    release: str
    errors: Floats | None
    error_scale: float
    tails: TrueTails | None
    zero_point: float
    parallax_range: tuple[float, float]

    def collect(
        self, n_stars: int, correlated: ErrorRealisation | None, rng: np.random.Generator
    ) -> SimulatedStars:
        columns = self._fill(n_stars, correlated, rng)
        pull, factor = columns.pop("parallax_pull"), columns.pop("error_factor")
        return SimulatedStars(columns, pull, factor)

    def _fill(
        self, n_stars: int, correlated: ErrorRealisation | None, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        if self.scene.cone is None and np.isinf(self.parallax_range).all():
            return self._observe(n_stars, correlated, rng)
        kept = len(self._observe(_PILOT_STARS, None, rng)["ra"]) / _PILOT_STARS
        # Every batch sees the same correlated error: drawing it again until enough stars pass
        # would favour the realisations that push stars into the range.
        batches, missing, drawn = [], n_stars, 0
        while missing > 0:
            if kept < _MIN_KEPT or drawn > 10 * (n_stars + 10) / _MIN_KEPT:
                raise InputError(
                    f"Fewer than {_MIN_KEPT:.0%} of the stars pass the cuts. Widen "
                    "`parallax_range` or `cone`, or move them onto the cluster."
                )
            size = min(int(1.2 * (missing + 10) / kept), _MAX_BATCH)
            batches.append(self._observe(size, correlated, rng))
            missing -= len(batches[-1]["ra"])
            drawn += size
        return {name: np.concatenate([b[name] for b in batches])[:n_stars] for name in batches[0]}

    def _observe(
        self, n_stars: int, correlated: ErrorRealisation | None, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        positions, member = self.scene.draw(n_stars, rng)
        distance = np.linalg.norm(positions, axis=1)
        directions = positions / distance[:, None]
        photometry = self.population.draw(distance, member, rng)
        magnitude = photometry.pop("phot_g_mean_mag")
        if self.errors is None:
            error = formal_errors(magnitude, self.release)
        else:
            error = np.resize(self.errors, n_stars)

        keep = np.ones(n_stars, dtype=bool)
        if self.scene.cone is not None:
            keep = separation(directions, self.scene.cone.axis) < self.scene.cone.radius
        expected = 1000 / distance + self.zero_point
        parallax = rng.normal(expected, self.error_scale * error)
        own_error = parallax - expected
        if correlated is not None and keep.any():
            parallax[keep] += correlated.at(directions[keep])
        # Drawn last, so that the tails leave everything else in an uncut list as it was.
        tail_columns, widening = {}, np.ones(n_stars)
        if self.tails is not None:
            tail_columns = self.tails.draw(member, rng)
            widening[tail_columns["true_tail"]] = self.tails.scale
            parallax += (widening - 1) * own_error
        keep &= (self.parallax_range[0] < parallax) & (parallax < self.parallax_range[1])

        ra, dec = sky_position(directions)
        columns = {
            "ra": ra,
            "dec": dec,
            "parallax": parallax,
            "parallax_error": error,
            "phot_g_mean_mag": magnitude,
            "true_distance": distance,
            "true_parallax": 1000 / distance,
            **photometry,
            "true_member": member,
            **tail_columns,
            "parallax_pull": own_error / (self.error_scale * error),
            "error_factor": self.error_scale * widening,
        }
        return {name: values[keep] for name, values in columns.items()}
