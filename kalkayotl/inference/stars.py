"""The stars' distances, drawn on demand for every draw of the cluster's parameters."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from .._typing import Floats, Integers
from ..exceptions import InputError
from ..priors.profile import PROFILES
from .compat import one_blas_thread, usable_cores
from .kernels.drawing import draw_distances
from .kernels.model import COMPONENTS, ERROR_SCALE, StarModel, new_scratch
from .kernels.workspace import BATCH
from .progress import slow_work_bar
from .runs import Run
from .shapes import Shape

if TYPE_CHECKING:
    from .marginal import Marginal

#: Up to this many draws of stars are kept in memory and in files; more are drawn again.
MAX_KEPT_DRAWS = 20_000_000
_GEOMETRIES = ("distance", "parallax", "logarithmic", "solid")
_DATA = StarModel._fields[:-1]
#: Noise that says nothing of a distance, in mas.
_FLAT_SIGMA = 1e4


@dataclass(frozen=True)
class StarPosterior:
    """Draws are flattened chain by chain. A star's draws do not depend on who else is asked for."""

    shape: Shape
    #: The fields of `StarModel` but its profiles, whose addresses hold for one process only.
    data: dict[str, Any]
    modes: NDArray[np.float32]
    cell: Integers
    values: Floats
    amplitudes: NDArray[np.float32]
    seed: int
    cores: int = 1
    progress: bool = False
    #: Distances (stars, draws) and membership probabilities that need no drawing.
    given: tuple[Floats, Floats | None] | None = None

    @classmethod
    def from_amplitudes(
        cls, marginal: "Marginal", values: Floats, amplitudes: Floats, run: Run
    ) -> Self:
        data = {name: getattr(marginal.model, name) for name in _DATA}
        field, single = marginal.field, amplitudes.astype(np.float32)
        return cls(
            marginal.problem.shape,
            data,
            field.modes,
            field.cell,
            values,
            single,
            run.seed,
            run.cores,
            run.progress,
        )

    @classmethod
    def from_distances(
        cls, marginal: "Marginal", values: Floats, distances: Floats, run: Run
    ) -> Self:
        """For a dense model. Given the distances, the error field is exactly normal."""
        model, modes = marginal.model, marginal.field.modes[:, marginal.field.cell].astype(float)
        weighted = modes / (model.variance + model.residual_variance)
        covariance = np.linalg.inv(np.eye(len(modes)) + weighted @ modes.T)
        noise = np.random.default_rng(run.seed).standard_normal((len(values), len(modes)))
        amplitudes = (model.parallax - 1000 / distances) @ weighted.T @ covariance
        amplitudes += noise @ np.linalg.cholesky(covariance).T
        stars = cls.from_amplitudes(marginal, values, amplitudes, run)
        return replace(stars, given=(np.ascontiguousarray(distances.T), None))

    @property
    def n_stars(self) -> int:
        return len(self.cell)

    @property
    def n_draws(self) -> int:
        return len(self.values)

    def distances(self, index: Any) -> Floats:
        """In pc, shape (stars, draws)."""
        index = np.arange(self.n_stars)[index]
        if self._kept is not None:
            return self._kept[0][index]
        result = np.empty((len(index), self.n_draws))
        for block, distances, _ in self._draw_blocks(np.unique(index // BATCH) * BATCH):
            here = (index >= block.start) & (index < block.stop)
            result[here] = distances[index[here] - block.start]
        return result

    def blocks(self) -> Iterator[tuple[slice, Floats, Floats | None]]:
        """Every star's distances and probability of membership, a few stars at a time."""
        if self._kept is None:
            yield from self._draw_blocks(range(0, self.n_stars, BATCH))
            return
        distances, membership = self._kept
        for start in range(0, self.n_stars, BATCH):
            block = slice(start, min(start + BATCH, self.n_stars))
            yield block, distances[block].copy(), None if membership is None else membership[block]

    def profile(self, distance: Floats, draws: Integers) -> Floats:
        """The density per pc of the cluster's stars, shape (draws, distances)."""
        return np.array([self.shape.density(distance, values) for values in self.values[draws]])

    def replicate(self, draws: Integers, seed: int | None) -> Floats:
        """Corrected parallaxes (stars, draws) of new stars, under the fitted error field."""
        rng, model = np.random.default_rng(seed), self._model()
        values = self.values[draws]
        shifts = (self.amplitudes[draws] @ self.modes)[:, self.cell].astype(float)
        # A star stays in its population while it is redrawn, since each is cut on its own.
        population = rng.random(shifts.shape)
        parallax = self._observe(model, values, shifts, population, rng)
        for n, row in enumerate(parallax if model.limits.size else ()):
            for _ in range(200):
                pending = np.flatnonzero((row < model.limits[0]) | (row > model.limits[1]))
                if len(pending) == 0:
                    break
                tries = np.repeat(pending, max(4, BATCH // len(pending)))
                part, one = model.select(tries), slice(n, n + 1)
                new = self._observe(
                    part, values[one], shifts[one, tries], population[one, tries], rng
                )[0]
                inside = (new >= part.limits[0]) & (new <= part.limits[1])
                row[tries[inside]] = new[inside]
            np.clip(row, *model.limits, out=row)
        return parallax.T

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        arrays = {
            **self.data,
            "profile": self.shape.profile.name,
            "geometry": _GEOMETRIES[self.shape.geometry],
            "has_field": self.shape.has_field,
            "seed": str(self.seed),
            **{name: getattr(self, name) for name in ("modes", "cell", "values", "amplitudes")},
        }
        if self._kept is not None:
            arrays["distances"] = self._kept[0]
            if self._kept[1] is not None:
                arrays["posterior_membership"] = self._kept[1]
        return {name: np.asarray(array) for name, array in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]]) -> Self:
        name = str(arrays["profile"])
        if name not in PROFILES:
            raise InputError(f"This fit uses the profile {name!r}; upgrade kalkayotl to read it.")
        data: dict[str, Any] = {key: np.array(arrays[key], float, order="C") for key in _DATA}
        data |= {key: float(data[key]) for key in ("log_field_area", "sky_variance")}
        return cls(
            Shape(
                PROFILES[name],
                _GEOMETRIES.index(str(arrays["geometry"])),
                bool(arrays["has_field"]),
            ),
            data,
            np.array(arrays["modes"], np.float32),
            np.array(arrays["cell"], np.int64),
            np.array(arrays["values"], float, order="C"),
            np.array(arrays["amplitudes"], np.float32),
            int(str(arrays["seed"])),
            usable_cores(),
            given=(arrays["distances"], arrays.get("posterior_membership"))
            if "distances" in arrays
            else None,
        )

    def _model(self) -> StarModel:
        return StarModel(**self.data, profiles=self.shape.records())

    @cached_property
    def _kept(self) -> tuple[Floats, Floats | None] | None:
        if self.given is not None or self.n_stars * self.n_draws > MAX_KEPT_DRAWS:
            return self.given
        distances, membership = np.empty((self.n_stars, self.n_draws)), np.empty(self.n_stars)
        for block, part, probability in self._draw_blocks(range(0, self.n_stars, BATCH)):
            distances[block], membership[block] = part, probability
        return distances, membership if self.shape.has_field else None

    def _draw_blocks(self, starts: Any) -> Iterator[tuple[slice, Floats, Floats | None]]:
        model = self._model()

        def draw(start: int) -> tuple[slice, Floats, Floats | None]:
            block = slice(start, min(start + BATCH, self.n_stars))
            shifts = (self.amplitudes @ self.modes[:, self.cell[block]]).astype(float)
            rng = np.random.default_rng([self.seed, start])
            choices = 3 if self.shape.has_field or self._n_components > 1 else 1
            uniforms = rng.random((self.n_draws, choices, shifts.shape[1]))
            distances, membership = self._draw(model.select(block), self.values, shifts, uniforms)
            return (
                block,
                np.ascontiguousarray(distances.T),
                membership if self.shape.has_field else None,
            )

        # A few blocks at a time, so that memory stays bounded however slowly they are used.
        bar = slow_work_bar(self.progress, "Drawing the stars", total=len(starts), unit="block")
        with bar, ThreadPoolExecutor(self.cores) as pool:
            for first in range(0, len(starts), 4 * self.cores):
                with one_blas_thread():
                    drawn = list(pool.map(draw, starts[first : first + 4 * self.cores]))
                bar.update(len(drawn))
                yield from drawn

    @property
    def _n_components(self) -> int:
        return (self.values.shape[1] - COMPONENTS) // 3

    def _draw(
        self, model: StarModel, values: Floats, shifts: Floats, uniforms: Floats
    ) -> tuple[Floats, Floats]:
        distances, membership = np.full(shifts.shape, np.nan), np.zeros(shifts.shape[1])
        scratch = new_scratch(self._n_components)
        draw_distances(model, values, shifts, uniforms, *scratch, distances, membership)
        return distances, np.clip(membership, 0, 1)

    def _observe(
        self,
        model: StarModel,
        values: Floats,
        shifts: Floats,
        population: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw distances from the family alone, and observe them."""
        zeros = np.zeros(len(model.parallax))
        flat = model._replace(
            parallax=zeros,
            variance=zeros,
            residual_variance=zeros + _FLAT_SIGMA**2,
            sky_variance=_FLAT_SIGMA**2,
            limits=np.empty((2, 0)),
        )
        distances = np.empty(shifts.shape)
        for start in range(0, len(zeros), BATCH):
            block = slice(start, start + BATCH)
            uniforms = rng.random((len(values), 3, len(zeros[block])))
            uniforms[:, 2] = population[:, block]
            no_shift = np.zeros(uniforms.shape[::2])
            distances[:, block] = self._draw(flat.select(block), values, no_shift, uniforms)[0]
        variance = values[:, ERROR_SCALE, None] ** 2 * model.variance + model.residual_variance
        return 1000 / distances + shifts + np.sqrt(variance) * rng.standard_normal(shifts.shape)
