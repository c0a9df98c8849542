"""The ways of getting draws: nutpie on the compiled density, or either sampler on a PyMC model."""

from typing import Any

import numpy as np

from .._typing import Floats
from . import compat
from .marginal import Marginal
from .runs import Draws, Run


class CompiledSampler:
    """Needs no compilation for a new cluster, and learns a better frame from each run."""

    def __init__(self, marginal: Marginal, peaks: list[Floats]) -> None:
        self._marginal = marginal
        points = np.array([marginal.point_of(values) for values in peaks])
        self._peaks = points[np.isfinite(points).all(axis=1)]
        self._last_points: Floats | None = None

    def __call__(self, run: Run) -> Draws:
        if self._last_points is not None:
            self._reframe(self._last_points)
        marginal = self._marginal
        if marginal.size == 0:
            shape = (run.chains, run.draws)
            return Draws(
                *marginal.decode(np.empty((*shape, 0))), {"diverging": np.zeros(shape, bool)}
            )
        positions, statistics = compat.sample_density(
            marginal.density(), self._initial_position, **run.sampler_arguments()
        )
        positions = run.thinned(positions)
        self._last_points = marginal.points_at(positions).reshape(run.chains * run.draws, -1)
        return Draws(*marginal.decode(positions), run.thinned_statistics(statistics))

    def _initial_position(self, seed: int) -> Floats:
        rng, frame = np.random.default_rng(seed), self._marginal.frame
        position = rng.uniform(-1, 1, self._marginal.size)
        if len(self._peaks) > 1:
            peak = rng.choice(self._peaks)
            position[: len(peak)] = 0.3 * position[: len(peak)] + np.linalg.solve(
                frame.axes, peak - frame.origin
            )
        return position

    def _reframe(self, points: Floats) -> None:
        if points.shape[1] == 0:
            return
        variance, directions = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
        if variance[0] > 0:
            axes = directions * np.sqrt(variance)
            self._marginal = self._marginal.reframed(origin=np.median(points, axis=0), axes=axes)
            self._peaks = points[:: len(points) // 20 + 1]


class ModelSampler:
    """Samples a PyMC model that has the deterministics `values` and `latent_name`."""

    def __init__(self, model: Any, latent_name: str, sampler: str) -> None:
        self._model, self._latent_name = model, latent_name
        self._compiled = None
        if sampler == "nutpie":
            self._compiled = compat.compile_model(model)

    def __call__(self, run: Run) -> Draws:
        arguments = run.sampler_arguments()
        if self._compiled is not None:
            trace = compat.run_nutpie(self._compiled, **arguments)
        else:
            # PyMC's worker processes would need a `__main__` guard in the user's script.
            arguments["cores"] = arguments["cores"] if "cores" in run.chosen else 1
            trace = compat.run_pymc(self._model, **arguments)
        (values, latent), statistics = compat.read_trace(trace, "values", self._latent_name)
        return Draws(run.thinned(values), run.thinned(latent), run.thinned_statistics(statistics))
