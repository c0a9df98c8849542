"""From a problem to its posterior."""

from typing import Any

import numpy as np

from ..._libraries import one_blas_thread
from ..._progress import compilation_bar
from ...exceptions import InputError
from ..graph.compiled import CompiledGraph
from ..model.problem import Problem
from ..posterior.diagnostics import shortfall
from ..posterior.record import Posterior
from ..posterior.summary import complete, summarise
from . import pilot
from .density import Density
from .open_model import PARAMETRIZATIONS, Blueprint, build_model
from .peaks import Peaks, find_peaks
from .runs import Run, check_choice, resolve_seed
from .samplers import FramedSampler, ModelSampler

_MOST_RUNS = 4
_MANY_GROUPS = 6


@one_blas_thread()
def sample_posterior(
    problem: Problem,
    *,
    model: Any = None,
    peaks: Peaks | None = None,
    parametrization: str = "marginal",
    sampler: str | None = None,
    seed: Any = None,
    progress: bool = False,
    options: dict[str, Any] | None = None,
    **given: Any,
) -> tuple[Posterior, ...]:
    """Sample, and sample again with more care while the diagnostics ask for it.

    `model` is one from `build_model`, perhaps added to; `peaks` are the problem's, if known.
    Returns a posterior for each group, the largest first; with a `model`, in its own order.
    """
    options, seed = options or {}, resolve_seed(seed)
    sampler = sampler or ("pymc" if "init" in options else "nutpie")
    check_choice("sampler", sampler, ("nutpie", "pymc"))
    check_choice("parametrization", parametrization, PARAMETRIZATIONS)
    is_framed = parametrization == "marginal" and sampler == "nutpie"
    tune = 300 if is_framed and model is None else 1000
    defaults = {"draws": 1000, "tune": tune, "chains": 2, "target_accept": 0.85}
    if len(problem.groups[0].look.locations) > 1:
        defaults |= {"chains": 4, "target_accept": 0.9}
    if len(problem.groups) > _MANY_GROUPS:
        # Among so many parameters, one R-hat would too often pass its limit by chance.
        defaults["draws"] = 1400
    run = Run.plan(defaults, given, seed=seed, progress=bool(progress), options=options)
    settings: dict[str, Any] = {"parametrization": parametrization, "sampler": sampler}

    draw: FramedSampler | ModelSampler
    is_users = model is not None
    with compilation_bar(run.progress):
        if is_framed and model is None:
            problem, starts, *_ = peaks or find_peaks(problem)
            density = pilot.prepare(problem, starts[0])
            marginal, draw = density.marginal, FramedSampler(density, starts, [])
        else:
            model = model or build_model(problem, parametrization, peaks)
            blueprint = Blueprint.of(model)
            marginal, draw = blueprint.marginal, _sampler_of(model, blueprint, sampler)
            settings["added"] = blueprint.added_terms(model)

    discarded: list[dict[str, Any]] = []
    settings["discarded_runs"], is_dense = discarded, parametrization != "marginal"
    while True:
        draws, described = draw(run), settings | _run_settings(run)
        described |= {"chains": run.chains, "seed": run.seed}
        described["sampler_options"] = {name: repr(value) for name, value in run.options.items()}
        posteriors = summarise(marginal, draws, described, run.cores, run.progress)
        posterior = posteriors[0]
        harder = run.harder(posterior.divergences > 0, shortfall(posterior.diagnostics))
        if posterior.converged or harder is None or len(discarded) + 1 == _MOST_RUNS:
            break
        steps = int(np.sum(posterior.sample_stats.get("n_steps", 0)))
        if not run.can_afford(harder, steps, is_dense=is_dense):
            break
        discarded.append(_record_of(run, posterior))
        run = harder
    return complete(marginal.problem, posteriors, keep_order=is_users)


def _sampler_of(model: Any, blueprint: Blueprint, sampler: str) -> FramedSampler | ModelSampler:
    marginal, added = blueprint.marginal, blueprint.added_variables(model)
    if sampler == "nutpie" and model.discrete_value_vars:
        raise InputError('nutpie cannot sample a discrete variable; use sampler="pymc".')
    if blueprint.parametrization != "marginal":
        return ModelSampler(model, "distances", sampler, added)
    if not model.free_RVs:
        return FramedSampler(Density(marginal), blueprint.peaks, [])
    if sampler == "pymc":
        return ModelSampler(model, "amplitudes", sampler, added)
    return FramedSampler(
        Density(marginal, CompiledGraph(marginal.problem, model)), blueprint.peaks, added
    )


def _run_settings(run: Run) -> dict[str, Any]:
    return {name: getattr(run, name) for name in ("draws", "tune", "thin", "target_accept")}


def _record_of(run: Run, posterior: Posterior) -> dict[str, Any]:
    rows = posterior.diagnostics.values()
    return _run_settings(run) | {
        "divergences": posterior.divergences,
        "rhat": min(max((row.rhat for row in rows), default=1.0), 1e6),
        "ess": min((min(row.ess_bulk, row.ess_tail) for row in rows), default=0.0),
    }
