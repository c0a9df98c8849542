"""From a problem to its posterior, by the reusable model or by one that users have added to."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._libraries import one_blas_thread
from ..._messages import Message
from ..._progress import compilation_bar, tell
from ..._typing import Floats
from ...exceptions import InputError
from ..model.marginal import Marginal
from ..model.posing import check_free_name
from ..model.problem import Problem
from ..posterior.diagnostics import shortfall
from ..posterior.record import Posterior, RunSettings
from ..posterior.summary import Draws, complete, summarise
from .backends import FramedSampler, compile_model, sample_model
from .density import Density
from .pilot import Peaks, find_peaks, prepare
from .runs import DEFAULTS, Run, check_choice, resolve_seed
from .target import CompiledGraph

PARAMETRIZATIONS = ("marginal", "central", "non-central")


@dataclass(frozen=True)
class Blueprint:
    """What a `pymc.Model` of ours was made from; it travels as the model's attribute."""

    marginal: Marginal
    peaks: list[Floats]
    parametrization: str
    own_names: frozenset[str]

    @staticmethod
    def of(model: Any) -> "Blueprint":
        blueprint = getattr(model, "_kalkayotl", None)
        if blueprint is None:
            raise InputError(
                "This PyMC model is not the one that `cluster.model(...)` returned. Add to that "
                "one within `with model:`; a copy cannot be fitted. To fix a parameter, "
                "give its value to the family."
            )
        return blueprint

    def added_variables(self, model: Any) -> list[str]:
        """The names of the user's unobserved variables and deterministics."""
        names = [v.name for v in model.free_RVs + model.deterministics]
        added = [name for name in names if name not in self.own_names]
        for name in added:
            check_free_name(name, f"Your variable {name!r}")
        return added

    def added_terms(self, model: Any) -> list[str]:
        """The names of everything that the user has added to the density."""
        terms = model.free_RVs + model.observed_RVs + model.potentials
        return [term.name for term in terms if term.name not in self.own_names]


@one_blas_thread()
def build_model(problem: Problem, parametrization: str, peaks: Peaks | None = None) -> Any:
    from ..graph.models import check_dense, dense_model, marginal_model

    check_choice("parametrization", parametrization, PARAMETRIZATIONS)
    if parametrization != "marginal":
        check_dense(problem, parametrization)
    problem, starts, *_ = peaks or find_peaks(problem)
    marginal = prepare(problem, starts[0]).marginal
    if parametrization == "marginal":
        model = marginal_model(marginal, starts[0])
    else:
        model = dense_model(problem, starts[0], central=parametrization == "central")
    model._kalkayotl = Blueprint(marginal, starts, parametrization, frozenset(model.named_vars))
    return model


#: Chains that crawl are not cured by running longer. So all the runs together take at most about
#: this many steps over the number of stars, and a number between these two.
_MOST_WORK, _STEP_LIMITS = 150_000_000, (60_000, 1_500_000)
#: A dense model's trajectories are always long.
_MOST_DENSE_STEPS = 8_000_000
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
    defaults = DEFAULTS | ({} if is_framed and model is None else {"tune": 1000})
    if len(problem.groups[0].look.locations) > 1:
        defaults |= {"chains": 4, "target_accept": 0.9}
    run = Run.plan(defaults, given, seed=seed, progress=bool(progress), options=options)
    if len(problem.groups) > _MANY_GROUPS and "draws" not in run.chosen:
        # Among so many parameters, one R-hat would too often pass its limit by chance.
        run = replace(run, thin=2)
    draw: Callable[[Run], Draws]
    is_users, added = model is not None, None
    with compilation_bar(run.progress):
        if is_framed and model is None:
            problem, starts, *_ = peaks or find_peaks(problem)
            density = prepare(problem, starts[0])
            marginal, draw = density.marginal, FramedSampler(density, starts, [])
            # The maps come from slices through one peak, which tell nothing of its rivals.
            if len(starts) == 1:
                is_costly = bool(problem.motion_sky) or problem.is_searched
                run = run.for_normal_posterior(density.size, is_costly=is_costly)
        else:
            model = model or build_model(problem, parametrization, peaks)
            blueprint = Blueprint.of(model)
            marginal, draw = blueprint.marginal, _sampler_of(model, blueprint, sampler)
            added = blueprint.added_terms(model)

    discarded: list[dict[str, Any]] = []
    # A star counts once for each group that it could belong to.
    size = 1 + np.isfinite(marginal.model.fixed_log_density[: len(problem.groups)]).sum()
    is_dense, parts = parametrization != "marginal", list[Draws]()
    steps_left = _MOST_DENSE_STEPS if is_dense else np.clip(_MOST_WORK / size, *_STEP_LIMITS)
    while True:
        missing = run.draws * run.thin - sum(each.values.shape[1] for each in parts)
        parts.append(draw(replace(run, draws=missing, seed=run.seed ^ len(parts))))
        steps_left -= np.sum(parts[-1].statistics.get("n_steps", 0))
        own = {name: getattr(run, name) for name in ("draws", "tune", "thin", "target_accept")}
        described = RunSettings(
            parametrization,
            sampler,
            **own,
            chains=run.chains,
            seed=run.seed,
            sampler_options={name: repr(value) for name, value in options.items()},
            discarded_runs=discarded,
            added=added,
        )
        draws = Draws.joined(parts, run.thin)
        posteriors = summarise(marginal, draws, described, run.cores, run.progress)
        following = _next_run(run, posteriors[0], steps_left, is_dense=is_dense)
        if following is None:
            return complete(marginal.problem, posteriors, keep_order=is_users)
        if following.thin == 1:
            discarded.append(own | _worst_diagnostics(posteriors[0]))
            parts.clear()
        tell(run.progress, f"The chains need more draws; at most {steps_left:,.0f} steps are left.")
        run = following


def _next_run(run: Run, posterior: Posterior, steps_left: float, *, is_dense: bool) -> Run | None:
    """None if this run is good enough, or if another would take too long."""
    sizes = [row.ess_bulk for label, row in posterior.diagnostics.items() if _IS_DISTANCE(label)]
    lacking = 0.0 if is_dense else DISTANCE_ESS / max(min(sizes, default=np.inf), 1)
    if posterior.converged and (lacking <= 1 or "draws" in run.chosen):
        return None
    lacking, diverged = max(shortfall(posterior.diagnostics), lacking), posterior.divergences > 0
    following = run.successor(diverged, lacking)
    steps = np.sum(posterior.sample_stats.get("n_steps", 0))
    # Each level of care takes about twice the steps of the one before.
    return following if following and steps * (1 + (following.thin == 1)) <= steps_left else None


def _sampler_of(model: Any, blueprint: Blueprint, sampler: str) -> Callable[[Run], Draws]:
    marginal, added = blueprint.marginal, blueprint.added_variables(model)
    if sampler == "nutpie" and model.discrete_value_vars:
        raise InputError(
            Message("nutpie cannot sample a discrete variable; use {sampler}.", sampler="pymc")
        )
    is_dense = blueprint.parametrization != "marginal"
    if not is_dense and (sampler == "nutpie" or not model.free_RVs):
        target = CompiledGraph(marginal.problem, model) if model.free_RVs else None
        return FramedSampler(Density(marginal, target), blueprint.peaks, added if target else [])
    compiled = compile_model(model) if sampler == "nutpie" else None
    names = ["values", "distances" if is_dense else "amplitudes", *added]
    return partial(sample_model, model, compiled, names)


def _worst_diagnostics(posterior: Posterior) -> dict[str, Any]:
    rows = posterior.diagnostics.values()
    return {
        "divergences": posterior.divergences,
        "rhat": min(max((row.rhat for row in rows), default=1.0), 1e6),
        "ess": min((min(row.ess_bulk, row.ess_tail) for row in rows), default=0.0),
    }
