"""The ways of getting draws: nutpie in our frame, or either sampler on a model as it stands."""

import math
from typing import Any

import numpy as np

from ..._typing import Floats
from ..posterior.summary import Draws
from . import backends
from .carried import carried_model
from .density import Density
from .runs import Run
from .warps import warped


class FramedSampler:
    """Samples a compiled PyMC model in the pilot's frame, and learns a better one from each run."""

    def __init__(self, density: Density, peaks: list[Floats], added: list[str]) -> None:
        self._density, self._added = density, added
        points = density.marginal.coordinates.points_of(np.array(peaks))
        self._peaks = points[np.isfinite(points).all(axis=1)]
        self._last_points: Floats | None = None
        self._of_pilot, self._is_warped = (density, self._peaks), False

    def __call__(self, run: Run) -> Draws:
        if self._is_warped and not run.is_warped:
            # Draws from maps that failed would teach a poor frame.
            (self._density, self._peaks), self._last_points = self._of_pilot, None
        self._is_warped = run.is_warped
        if self._last_points is not None:
            self._reframe(self._last_points)
        density = self._density
        run.check_memory(density.size)
        if run.is_warped and density.marginal.n_parameters:
            density = warped(density, self._last_points)
            density = density.with_model(carried_model(density))
        marginal = density.marginal
        if density.size == 0:
            positions = np.empty((run.chains, run.draws, 0))
            statistics = {"diverging": np.zeros(positions.shape[:2], bool)}
        else:
            positions, statistics = backends.sample_density(
                density, self._initial_position, **run.sampler_arguments()
            )
            positions, statistics = run.thinned(positions), run.thinned_statistics(statistics)
            positions = density.unwarped(positions)
        self._last_points = marginal.points_at(positions).reshape(run.chains * run.draws, -1)
        values, amplitudes = marginal.decode(positions)
        modes, extras = marginal.standard_modes(positions), positions[..., marginal.size :]
        added = density.target.evaluate(self._added, values, modes, extras)
        return Draws(values, amplitudes, statistics, added)

    def _initial_position(self, seed: int) -> Floats:
        rng, marginal = np.random.default_rng(seed), self._density.marginal
        position, frame = rng.uniform(-1, 1, self._density.size), marginal.frame
        if len(self._peaks) > 1 and not self._is_warped:
            peak = rng.choice(self._peaks)
            position[: len(peak)] = 0.3 * position[: len(peak)] + np.linalg.solve(
                frame.axes, peak - frame.origin
            )
        position[marginal.size :] += self._density.target.extra_start
        return position

    def _reframe(self, points: Floats) -> None:
        if points.shape[1] == 0:
            return
        # Scaled first, since the coordinates' widths span many orders of magnitude.
        widths = points.std(axis=0)
        if not widths.all():
            return
        variance, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(points.T)))
        if variance[0] > 0:
            axes = widths[:, None] * (directions * np.sqrt(variance)) @ directions.T
            self._density = self._density.reframed(origin=np.median(points, axis=0), axes=axes)
            self._peaks = points[:: len(points) // 20 + 1]


class ModelSampler:
    """Samples a PyMC model that has the deterministics `values` and `latent_name`."""

    def __init__(self, model: Any, latent_name: str, sampler: str, added: list[str]) -> None:
        self._model, self._latent_name, self._added = model, latent_name, added
        self._compiled = backends.compile_model(model) if sampler == "nutpie" else None
        shapes = [variable.type.shape for variable in model.free_RVs]
        # A length that is known only at run time is None.
        self._n_variables = sum(math.prod(filter(None, shape)) for shape in shapes)

    def __call__(self, run: Run) -> Draws:
        run.check_memory(self._n_variables)
        arguments = run.sampler_arguments()
        if self._compiled is not None:
            trace = backends.run_nutpie(self._compiled, **arguments)
        else:
            # PyMC's worker processes would need a `__main__` guard in the user's script.
            arguments["cores"] = arguments["cores"] if "cores" in run.chosen else 1
            trace = backends.run_pymc(self._model, **arguments)
        found, statistics = backends.read_trace(trace, "values", self._latent_name, *self._added)
        values, latent, *added = map(run.thinned, found)
        statistics = run.thinned_statistics(statistics)
        return Draws(values, latent, statistics, dict(zip(self._added, added, strict=True)))
