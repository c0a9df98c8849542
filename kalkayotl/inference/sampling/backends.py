"""The ways of getting draws: nutpie in our frame, or either sampler on a plain PyMC model."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._libraries import import_quietly
from ..._messages import Message
from ..._typing import Floats
from ...exceptions import InputError
from ..posterior.summary import Draws
from .density import Density
from .runs import Run
from .warps import warped, with_fewer_stars

#: ArviZ's name for each of nutpie's and PyMC's statistics that a fit keeps.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "tree_depth": "tree_depth",
    "logp": "lp",
    "lp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "acceptance_rate": "acceptance_rate",
}


def _native_model(density: Density, initial_point: Callable[[int], Floats]) -> Any:
    """The object that nutpie makes of a PyMC model, round our C functions instead."""
    kind, size = import_quietly("nutpie.compile_pymc").CompiledPyMCModel, density.size
    ours = {
        "compiled_logp_func": density.function,
        "compiled_expand_func": density.copy_function,
        "initial_point_func": initial_point,
        "user_data": density.struct.array,
        "logp_func": density,
        "n_expanded": size,
        "shape_info": (["position"], [slice(0, size)], [(size,)]),
        "_n_dim": size,
        "_shapes": {"position": (size,)},
        "_coords": {},
        "dims": {},
    }
    return kind(**(dict.fromkeys(field.name for field in dataclasses.fields(kind)) | ours))


def _python_model(density: Density, initial_point: Callable[[int], Floats]) -> Any:
    return import_quietly("nutpie.compiled_pyfunc").from_pyfunc(
        density.size,
        lambda: density,
        lambda *_: lambda position: {"position": position.copy()},
        [np.dtype(float)],
        [(density.size,)],
        ["position"],
        make_initial_point_fn=initial_point,
    )


def sample_density(
    density: Density, initial_point: Callable[[int], Floats], **options: Any
) -> tuple[Floats, dict[str, NDArray[Any]]]:
    """Positions (chain, draw, size) and statistics, from a `Density`."""
    try:
        compiled = _native_model(density, initial_point)
        compiled._make_model(np.zeros(density.size))
    except (AttributeError, TypeError):
        # That class is private to nutpie. Its public route gives the same draws, more slowly.
        compiled = _python_model(density, initial_point)
    # Building an ArviZ object of every statistic would take a good part of a small fit.
    positions, found = run_nutpie(compiled, return_raw_trace=True, **options).get_arrow_trace()

    pyarrow = import_quietly("pyarrow")

    def column(batches: Any, name: str) -> NDArray[Any]:
        arrays = [pyarrow.array(batch.column(name))[-options["draws"] :] for batch in batches]
        return np.array(
            [(a.flatten() if name == "position" else a).to_numpy(False) for a in arrays]
        )

    statistics = {
        name: column(found, name) for name in _STATISTICS if name in found[0].column_names
    }
    return column(positions, "position").reshape(len(found), -1, density.size), statistics


def compile_model(model: Any) -> Any:
    from ..graph.compiled import ignoring_missing_blas

    with ignoring_missing_blas():
        return import_quietly("nutpie").compile_pymc_model(model)


def run_nutpie(compiled: Any, *, progress: bool, **options: Any) -> Any:
    settings = {"save_warmup": False, **options, "blocking": False, "progress_bar": progress}
    try:
        run = import_quietly("nutpie").sample(compiled, **settings)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            Message(
                "nutpie refused an option ({}). Keywords that `fit` does not know go to the "
                "sampler. The seed is {seed}; options about the data, such as {zero_point} or "
                "{parallax_range}, belong to ClusterDistance.",
                str(error),
            )
        ) from error
    # A blocking call would answer Ctrl-C with a partial trace.
    try:
        return run.wait()
    except BaseException:
        run.cancel()
        raise


def run_pymc(model: Any, *, seed: int, progress: bool, **options: Any) -> Any:
    # PyMC's first trial steps overflow, harmlessly.
    with np.errstate(over="ignore"):
        trace = import_quietly("pymc").sample(
            model=model,
            nuts_sampler="pymc",
            random_seed=seed,
            progressbar=progress,
            quiet=not progress,
            compute_convergence_checks=False,
            **options,
        )
    if (
        trace.posterior.sizes["draw"] < options["draws"]
        or trace.posterior.sizes["chain"] < options["chains"]
    ):
        # PyMC answers Ctrl-C with the draws so far.
        raise KeyboardInterrupt
    return trace


def _statistics(found: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    """Under ArviZ's names."""
    return {ours: np.asarray(found[name]) for name, ours in _STATISTICS.items() if name in found}


class FramedSampler:
    """Samples a compiled PyMC model in the pilot's frame, or in one from earlier runs."""

    def __init__(self, density: Density, peaks: list[Floats], added: list[str]) -> None:
        self._density, self._added = density, added
        points = density.marginal.coordinates.points_of(np.array(peaks))
        self._peaks = points[np.isfinite(points).all(axis=1)]
        #: Earlier runs' points, by whether they had maps. Each kind learns only from its own,
        #: since the maps are given up when their draws are poor.
        self._seen: dict[bool, Floats] = {}
        self._learnt: dict[float, Density | None] = {}

    def _suited_to(self, run: Run) -> tuple[Density, Floats]:
        """The density in the best frame that is known, and some points at which to start."""
        density, peaks, seen = self._density, self._peaks, self._seen.get(run.is_warped)
        if seen is not None and (axes := _axes_of(seen)) is not None:
            density = density.reframed(origin=np.median(seen, axis=0), axes=axes)
            peaks = seen[:: len(seen) // 20 + 1]
        if not (run.is_warped and density.marginal.n_parameters):
            return density, peaks
        # Maps that draws have shaped serve all the later parts of a run.
        if (kept := self._learnt.get(run.target_accept)) is None:
            kept = with_fewer_stars(warped(density, seen))
            kept = kept.stiffened(run.stiffness(density.size))
            self._learnt[run.target_accept] = None if seen is None else kept
        return kept, peaks

    def __call__(self, run: Run) -> Draws:
        run.check_length(self._density.size)
        (density, peaks), seen = self._suited_to(run), self._seen.get(run.is_warped)
        marginal = density.marginal

        def initial_position(seed: int) -> Floats:
            rng, frame = np.random.default_rng(seed), marginal.frame
            position = rng.uniform(-1, 1, density.size)
            if len(peaks) > 1 and not run.is_warped:
                peak = np.linalg.solve(frame.axes, rng.choice(peaks) - frame.origin)
                position[: len(peak)] = 0.3 * position[: len(peak)] + peak
            position[marginal.size :] += density.target.extra_start
            return position

        if density.size:
            positions, found = sample_density(density, initial_position, **run.sampler_arguments())
            positions = density.unwarped(positions)
        else:
            positions = np.empty((run.chains, run.draws, 0))
            found = {"diverging": np.zeros(positions.shape[:2], bool)}
        earlier = [] if seen is None else [seen]
        self._seen[run.is_warped] = np.concatenate([*earlier, *marginal.points_at(positions)])
        values, amplitudes = marginal.decode(positions)
        modes, extras = marginal.standard_modes(positions), positions[..., marginal.size :]
        added = density.target.evaluate(self._added, values, modes, extras)
        return Draws(values, amplitudes, _statistics(found), added)


def _axes_of(points: Floats) -> Floats | None:
    """A square root of the points' covariance, unless that is singular."""
    # Scaled first, since the coordinates' widths span many orders of magnitude.
    widths = points.std(axis=0)
    if not (widths.size and widths.all()):
        return None
    variance, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(points.T)))
    if variance[0] <= 0:
        return None
    return widths[:, None] * (directions * np.sqrt(variance)) @ directions.T


def sample_model(model: Any, compiled: Any, names: list[str], run: Run) -> Draws:
    """By nutpie if the model is `compiled`, or else by PyMC.

    `names` are those of its values, of its latent variable, and of any that the user has added.
    """
    # A length that is known only at run time is None.
    run.check_length(sum(math.prod(filter(None, each.type.shape)) for each in model.free_RVs))
    arguments = run.sampler_arguments()
    if compiled is None and "cores" not in run.chosen:
        # PyMC's worker processes would need a `__main__` guard in the user's script.
        arguments["cores"] = 1
    trace = run_pymc(model, **arguments) if compiled is None else run_nutpie(compiled, **arguments)
    kept = {name: trace.posterior[name].values for name in names}
    statistics = _statistics(trace.sample_stats)
    return Draws(kept.pop(names[0]), kept.pop(names[1]), statistics, kept)
