"""From a problem to its posterior."""

import re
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
from .runs import USUAL_STEP, USUAL_TUNING, Run, check_choice, resolve_seed
from .samplers import FramedSampler, ModelSampler

_MOST_RUNS = 6
_MANY_GROUPS = 6
#: The bulk ESS that a distance is given, beyond what convergence asks of every parameter.
DISTANCE_ESS = 800
_IS_DISTANCE = re.compile(r"(group\d+_)?location").fullmatch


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
    tune = USUAL_TUNING if is_framed and model is None else 1000
    defaults = {"draws": 1000, "tune": tune, "chains": 2, "target_accept": USUAL_STEP}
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
            # The maps come from slices through one peak, which tell nothing of its rivals.
            if len(starts) == 1:
                is_costly = bool(problem.motion_sky) or problem.is_searched
                run = run.for_normal_posterior(density.size, is_costly=is_costly)
        else:
            model = model or build_model(problem, parametrization, peaks)
            blueprint = Blueprint.of(model)
            marginal, draw = blueprint.marginal, _sampler_of(model, blueprint, sampler)
            settings["added"] = blueprint.added_terms(model)

    discarded: list[dict[str, Any]] = []
    settings["discarded_runs"], is_dense = discarded, parametrization != "marginal"
    draws = draw(run)
    while True:
        described = settings | _run_settings(run) | {"chains": run.chains, "seed": run.seed}
        described["sampler_options"] = {name: repr(value) for name, value in run.options.items()}
        posteriors = summarise(marginal, draws, described, run.cores, run.progress)
        harder = _next_run(run, posteriors[0], is_dense=is_dense)
        if harder is None or len(discarded) + 1 == _MOST_RUNS:
            return complete(marginal.problem, posteriors, keep_order=is_users)
        if harder.adds_to_last:
            draws = draws.followed_by(draw(harder.second_half()))
        else:
            discarded.append(_record_of(run, posteriors[0]))
            draws = draw(harder)
        run = harder


def _next_run(run: Run, posterior: Posterior, *, is_dense: bool) -> Run | None:
    """None if this run is good enough, or no other that can be afforded would be."""
    sizes = [row.ess_bulk for label, row in posterior.diagnostics.items() if _IS_DISTANCE(label)]
    lacking = 0.0 if is_dense else DISTANCE_ESS / max(min(sizes, default=np.inf), 1)
    if posterior.converged and (lacking <= 1 or "draws" in run.chosen):
        return None
    lacking = max(shortfall(posterior.diagnostics), lacking)
    steps = np.asarray(posterior.sample_stats.get("n_steps", 0))
    harder = run.harder(posterior.divergences > 0, lacking, steps.mean())
    return harder if harder and run.can_afford(harder, steps.sum(), is_dense=is_dense) else None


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
