"""From a problem to its posterior."""

from typing import Any

import numpy as np

from .._typing import Floats
from ..exceptions import InputError
from . import compat, pilot
from .checks import model_doubts
from .marginal import Marginal
from .naming import describe_hyperpriors, name_values, sort_components
from .posterior import MAX_RHAT, MIN_ESS, Diagnostic, Posterior
from .problem import Problem
from .progress import compilation_bar
from .runs import Draws, Run, resolve_seed
from .samplers import CompiledSampler, ModelSampler
from .stars import StarPosterior

PARAMETRIZATIONS = ("marginal", "central", "non-central")
_MOST_RUNS = 4
_MOST_STEPS = 1_000_000


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"`{name}` must be one of {', '.join(choices)}, not {value!r}.")


def build_model(problem: Problem, parametrization: str) -> tuple[Any, Marginal]:
    """The PyMC model, and the marginal model that goes with it."""
    from .pymc_models import check_dense, dense_model, marginal_model

    check_choice("parametrization", parametrization, PARAMETRIZATIONS)
    if parametrization != "marginal":
        check_dense(problem, parametrization)
    peaks = pilot.find_peaks(problem)
    marginal = pilot.prepare(problem, peaks)
    if parametrization == "marginal":
        return marginal_model(marginal, peaks[0]), marginal
    return dense_model(problem, peaks[0], central=parametrization == "central"), marginal


@compat.one_blas_thread()
def sample_posterior(
    problem: Problem,
    *,
    parametrization: str = "marginal",
    sampler: str | None = None,
    seed: Any = None,
    progress: bool = False,
    options: dict[str, Any] | None = None,
    **given: Any,
) -> Posterior:
    """Sample, and sample again with more care while the diagnostics ask for it."""
    options, seed = options or {}, resolve_seed(seed)
    sampler = sampler or ("pymc" if "init" in options else "nutpie")
    check_choice("sampler", sampler, ("nutpie", "pymc"))
    is_compiled = parametrization == "marginal" and sampler == "nutpie"
    defaults = {
        "draws": 1000,
        "tune": 300 if is_compiled else 1000,
        "chains": 2,
        "target_accept": 0.85,
    }
    if problem.n_components > 1:
        defaults |= {"chains": 4, "target_accept": 0.9}
    run = Run.plan(defaults, given, seed=seed, progress=bool(progress), options=options)

    draw: CompiledSampler | ModelSampler
    if is_compiled:
        with compilation_bar(run.progress):
            peaks = pilot.find_peaks(problem)
            marginal = pilot.prepare(problem, peaks)
        draw = CompiledSampler(marginal, peaks)
    else:
        model, marginal = build_model(problem, parametrization)
        if parametrization == "marginal" and marginal.size == 0:
            draw = CompiledSampler(marginal, [marginal.central_values])
        else:
            draw = ModelSampler(
                model, "amplitudes" if parametrization == "marginal" else "distances", sampler
            )
    for attempt in range(1, _MOST_RUNS + 1):
        posterior = _summarise(marginal, draw(run), run, parametrization, sampler)
        # Chains that crawl with very long trajectories are not cured by running longer.
        if np.sum(posterior.sample_stats.get("n_steps", 0)) * run.thin > _MOST_STEPS:
            break
        harder = run.harder(posterior.divergences > 0, _shortfall(posterior.diagnostics))
        if posterior.converged or harder is None or attempt == _MOST_RUNS:
            break
        run = harder
    posterior.settings["doubts"] = model_doubts(problem, posterior)
    return posterior


def _shortfall(diagnostics: dict[str, Diagnostic]) -> float:
    """About how many times longer the chains should be."""
    return max(
        (
            max(MIN_ESS / max(min(row.ess_bulk, row.ess_tail), 1), (row.rhat - 1) / (MAX_RHAT - 1))
            for row in diagnostics.values()
        ),
        default=0.0,
    )


def _diagnose(
    parameters: dict[str, Floats], latent: Floats, is_dense: bool
) -> dict[str, Diagnostic]:
    series = {}
    for name, draws in parameters.items():
        if draws.ndim == 2:
            series[name] = draws
        else:
            # A fixed component among inferred ones has nothing to diagnose.
            varying = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)
            series |= {f"{name}[{j}]": draws[..., j] for j in (varying if len(varying) else [0])}
    if not series and is_dense:
        series["mean_star_distance"] = latent.mean(axis=-1)
    elif not series and latent.shape[-1]:
        series["common_offset"] = latent[..., 0]
    return {name: compat.diagnose(draws) for name, draws in series.items()}


def _summarise(
    marginal: Marginal, draws: Draws, run: Run, parametrization: str, sampler: str
) -> Posterior:
    problem, is_dense = marginal.problem, parametrization != "marginal"
    values = sort_components(problem, draws.values)
    parameters, fixed, units = name_values(problem, values)
    flat_values = values.reshape(-1, values.shape[-1])
    flat_latent = draws.latent.reshape(len(flat_values), -1)
    make_stars = StarPosterior.from_distances if is_dense else StarPosterior.from_amplitudes
    settings = {
        "prior": problem.prior.name,
        "prior_description": repr(problem.prior),
        "hyperpriors": describe_hyperpriors(problem),
        "three_dimensional": problem.prior.three_dimensional,
        "field": repr(problem.field) if problem.field else None,
        "space": "parallax" if problem.in_parallax else "distance",
        "parametrization": parametrization,
        "sampler": sampler,
        **{
            name: getattr(run, name)
            for name in ("draws", "tune", "thin", "chains", "target_accept", "seed")
        },
        "sampler_options": {name: repr(value) for name, value in run.options.items()},
        "modes": len(marginal.field.modes),
        "depth_variance_loss": marginal.field.depth_variance_loss,
    }
    return Posterior(
        parameters=parameters,
        fixed=fixed,
        units=units,
        distance=problem.shape.distance(values),
        depth=problem.shape.depth(values),
        sample_stats=draws.statistics,
        diagnostics=_diagnose(parameters, draws.latent, is_dense),
        settings=settings,
        stars=make_stars(marginal, flat_values, flat_latent, run),
    )
