"""Every call to nutpie and to PyMC's sampler, where their generations differ."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._libraries import import_quietly
from ..._typing import Floats
from ...exceptions import InputError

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


def read_trace(trace: Any, *names: str) -> tuple[list[Floats], dict[str, NDArray[Any]]]:
    """Some variables of an ArviZ object, and the sampler's statistics."""
    found = trace.sample_stats
    statistics = {ours: found[name].values for name, ours in _STATISTICS.items() if name in found}
    return [trace.posterior[name].values for name in names], statistics


def _native_model(density: Any, initial_point: Callable[[int], Floats]) -> Any:
    """The object that nutpie makes of a PyMC model, round our C functions instead."""
    kind, size = import_quietly("nutpie.compile_pymc").CompiledPyMCModel, density.size
    ours = {
        "compiled_logp_func": density.function,
        "compiled_expand_func": density.copy_function,
        "initial_point_func": initial_point,
        "user_data": density.user_data,
        "logp_func": density,
        "n_expanded": size,
        "shape_info": (["position"], [slice(0, size)], [(size,)]),
        "_n_dim": size,
        "_shapes": {"position": (size,)},
        "_coords": {},
        "dims": {},
    }
    return kind(**(dict.fromkeys(field.name for field in dataclasses.fields(kind)) | ours))


def _python_model(density: Any, initial_point: Callable[[int], Floats]) -> Any:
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
    density: Any, initial_point: Callable[[int], Floats], **options: Any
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

    def column(batches: Any, name: str) -> NDArray[Any]:
        arrays = [pyarrow.array(batch.column(name))[-options["draws"] :] for batch in batches]
        return np.array(
            [(a.flatten() if name == "position" else a).to_numpy(False) for a in arrays]
        )

    pyarrow, names = import_quietly("pyarrow"), found[0].column_names
    statistics = {ours: column(found, name) for name, ours in _STATISTICS.items() if name in names}
    return column(positions, "position").reshape(len(found), -1, density.size), statistics


def compile_model(model: Any) -> Any:
    with warnings.catch_warnings():
        # The older PyTensor misses a BLAS for its C code, which nutpie does not use.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS", UserWarning)
        return import_quietly("nutpie").compile_pymc_model(model)


def run_nutpie(compiled: Any, *, progress: bool, **options: Any) -> Any:
    nutpie = import_quietly("nutpie")
    try:
        settings = {"save_warmup": False, **options, "blocking": False, "progress_bar": progress}
        run = nutpie.sample(compiled, **settings)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"nutpie refused an option ({error}). Keywords that `fit` does not know go to the "
            "sampler. The seed is `seed`; options about the data, such as `zero_point` or "
            "`parallax_range`, belong to ClusterDistance."
        ) from error
    # A blocking call would answer Ctrl-C with a partial trace.
    try:
        return run.wait()
    except BaseException:
        run.cancel()
        raise


def run_pymc(model: Any, *, seed: int, progress: bool, **options: Any) -> Any:
    pymc = import_quietly("pymc")
    # PyMC's first trial steps overflow, harmlessly.
    with np.errstate(over="ignore"):
        trace = pymc.sample(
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
