"""From a sampler's draws to a posterior for each group."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._typing import Floats
from ..model.marginal import Marginal
from ..model.problem import Problem, describe_hyperpriors, group_label, name_values, sort_components
from .diagnostics import Diagnostic, diagnose_latent, diagnose_parameters
from .findings import judged
from .record import ModelSettings, Posterior, RunSettings
from .stars import StarPosterior, draw_amplitudes


class Draws(NamedTuple):
    """Arrays whose first axes are (chain, draw)."""

    values: Floats
    #: The correlated errors' amplitudes; or, from a dense model, the stars' distances.
    latent: Floats
    statistics: dict[str, NDArray[Any]]
    #: The user's own variables.
    added: dict[str, Floats]

    @staticmethod
    def joined(parts: Sequence["Draws"], thin: int) -> "Draws":
        """End to end, so that the split R-hat compares all the chains; and every `thin`th draw."""

        def grouped(arrays: Iterable[NDArray[Any]]) -> NDArray[Any]:
            whole = np.hstack(list(arrays))
            return whole.reshape(len(whole), whole.shape[1] // thin, thin, *whole.shape[2:])

        def thinned(arrays: Iterable[NDArray[Any]]) -> NDArray[Any]:
            return grouped(arrays)[:, :, -1].copy()

        values, latent, statistics, added = zip(*parts, strict=True)
        kept = {name: thinned(each[name] for each in statistics) for name in statistics[0]}
        # A divergence in a draw that is left out still counts.
        kept["diverging"] = grouped(each["diverging"] for each in statistics).max(axis=2)
        own = {name: thinned(each[name] for each in added) for name in added[0]}
        return Draws(thinned(values), thinned(latent), kept, own)


def summarise(
    marginal: Marginal, draws: Draws, run: RunSettings, cores: int, progress: bool
) -> tuple[Posterior, ...]:
    """A posterior for each group, in the model's order. Each has the diagnostics of all."""
    problem, is_dense = marginal.problem, run.parametrization != "marginal"
    values = sort_components(problem, draws.values)
    flat_values = values.reshape(-1, values.shape[-1])
    flat_latent = draws.latent.reshape(len(flat_values), -1)
    amplitudes = draw_amplitudes(marginal.model, flat_latent, run.seed) if is_dense else flat_latent
    stars = StarPosterior(
        marginal.model,
        flat_values,
        amplitudes.astype(np.float32),
        run.seed,
        cores,
        progress,
        *((np.ascontiguousarray(flat_latent.T), {}) if is_dense else (None, None)),
    )
    added = {name: np.asarray(each, float) for name, each in draws.added.items()}
    diagnostics: dict[str, Diagnostic] = {}
    posteriors = []
    for number, group in enumerate(problem.groups):
        columns, named = name_values(problem, values, number), problem.layout.named(values, number)
        inferred = {name: np.array(each.draws) for name, each in columns.items() if each.is_free}
        shared = {name for name, each in problem.layout.declared[0].items() if each.is_shared}
        own = {
            group_label(k, number): v for k, v in inferred.items() if not (number and k in shared)
        }
        diagnostics |= diagnose_parameters(own)
        posterior = Posterior(
            parameters=inferred | added,
            fixed={k: np.array(v.draws[0, 0]) for k, v in columns.items() if not v.is_free},
            units={name: each.unit for name, each in columns.items()} | dict.fromkeys(added, ""),
            distance=group.population.distance(named),
            depth=group.population.depth(named),
            sample_stats=draws.statistics,
            diagnostics=diagnostics,
            model=_describe(marginal, number),
            run=run,
            stars=stars,
            group=number,
        )
        posteriors.append(posterior)
    diagnostics |= diagnose_parameters(added, are_users=True)
    diagnostics |= diagnose_latent(draws.latent, is_dense, has_parameters=bool(diagnostics))
    return tuple(posteriors)


def complete(
    problem: Problem, posteriors: tuple[Posterior, ...], *, keep_order: bool
) -> tuple[Posterior, ...]:
    """With what each group measures and any doubts of it, and in their final order."""
    posteriors = tuple(map(judged, problem.groups, posteriors))
    if keep_order or len(posteriors) == 1:
        return posteriors
    ranked = sorted(posteriors, key=lambda each: -each.membership.sum())
    labels = {
        group_label(name, each.group): group_label(name, rank)
        for rank, each in enumerate(ranked)
        for name in each.parameters
        if group_label(name, each.group) not in problem.layout.declared[0]
        or not problem.layout.declared[0][name].is_shared
    }
    rows = {}
    for label, row in posteriors[0].diagnostics.items():
        name, bracket, index = label.partition("[")
        rows[labels.get(name, name) + bracket + index] = row
    return tuple(replace(each, diagnostics=rows) for each in ranked)


def _describe(marginal: Marginal, number: int) -> ModelSettings:
    problem, given = marginal.problem, marginal.problem.specification
    return ModelSettings(
        prior=problem.prior.name,
        prior_description=repr(problem.prior),
        hyperpriors=describe_hyperpriors(problem, number),
        three_dimensional=problem.prior.three_dimensional,
        space="parallax" if given.in_parallax else "distance",
        field=repr(given.field) if given.field else None,
        error_tails=repr(given.tails) if given.tails else None,
        velocity=given.velocity._label if given.velocity else None,
        velocity_description=repr(given.velocity) if given.velocity else None,
        zero_point_doubt=problem.sky.zero_point_doubt,
        systematics=problem.groups[number].look.systematics,
        modes=marginal.model.rank,
        depth_variance_loss=marginal.errors[0].depth_variance_loss,
    )
