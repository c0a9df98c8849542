"""How long and how carefully the sampler runs, and what to change when that was not enough."""

import math
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..._libraries import usable_cores
from ...exceptions import InputError

#: Targets for the rate of acceptance.
_BOLD_STEP, USUAL_STEP = 0.7, 0.85
#: With more variables than this, three steps fall short of a quarter of an orbit.
_MOST_FOR_THREE_STEPS = 80
#: With more than this, a whole trajectory takes fifteen steps.
_MANY_VARIABLES = 100
_BRIEF_TUNING, USUAL_TUNING, _LONG_TUNING = 120, 300, 600
#: How many more doublings than a short trajectory a whole one may take under the maps. Where they
#: are poor, smaller steps do not raise the rate of acceptance, and tuning would shrink them to 0.
_SPARE_DOUBLINGS = 2
#: The largest shortfall that as many draws again are likely to make up.
_MOST_TO_MAKE_UP = 2.5
_CAREFUL_STEPS = (0.95, 0.99, 0.998)
_MOST_THINNING = 16
_MOST_STEPS = 1_000_000
# nutpie reserves memory for every iteration at the start, and aborts the process if there is none.
MAX_CHAINS = 1000
MAX_ITERATIONS = 10_000_000
MAX_SAMPLED_VALUES = 500_000_000


def resolve_seed(seed: Any) -> int:
    """A seed that can be stored, so that even an unseeded result can be repeated."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**64:
        raise InputError(f"`seed` must be a whole number from 0 to 2**64 - 1, not {seed!r}.")
    return int(seed)


@dataclass(frozen=True)
class Run:
    draws: int
    tune: int
    chains: int
    cores: int
    target_accept: float
    seed: int
    progress: bool
    options: dict[str, Any]
    #: The sampler takes `thin` steps for each draw that is kept.
    thin: int = 1
    #: If set, the run uses the maps of `warps`, and so many doublings make a quarter of an orbit.
    quarter_depth: int | None = None
    #: Whether a trajectory ends there, even if it has not turned.
    is_short: bool = False
    #: Whether the last run is the first half of this one.
    adds_to_last: bool = False
    #: The settings that the user chose, which stay as they are.
    chosen: frozenset[str] = field(default_factory=frozenset)

    @classmethod
    def plan(cls, defaults: dict[str, Any], given: dict[str, Any], **others: Any) -> Self:
        chosen = {name: value for name, value in given.items() if value is not None}
        for name, value in chosen.items():
            if name == "target_accept":
                if not isinstance(value, float | np.floating) or not 0 < value < 1:
                    raise InputError(f"`target_accept` must lie between 0 and 1, not {value!r}.")
            elif not isinstance(value, Integral) or int(value) < 1:
                raise InputError(f"`{name}` must be a whole number from 1, not {value!r}.")
        settings = {"cores": usable_cores(), **defaults}
        settings |= {name: type(settings[name])(value) for name, value in chosen.items()}
        run = cls(**settings, **others, chosen=frozenset(chosen))
        if run.chains > MAX_CHAINS:
            raise InputError(f"`chains` is {run.chains:,}, and the limit is {MAX_CHAINS:,}.")
        if run._iterations > MAX_ITERATIONS:
            raise run._too_long(f"the limit is {MAX_ITERATIONS:,}")
        return run

    @property
    def _iterations(self) -> int:
        return self.chains * (self.tune + self.draws)

    def check_memory(self, n_variables: int) -> None:
        """Refuse a run whose draws of this many variables would be too large to hold."""
        if self._iterations * n_variables > MAX_SAMPLED_VALUES:
            raise self._too_long(
                f"the limit for this model's {n_variables:,} variables is "
                f"{MAX_SAMPLED_VALUES // n_variables:,}"
            )

    def _too_long(self, limit: str) -> InputError:
        return InputError(
            f"The chains would take {self._iterations:,} iterations in all, and {limit}. Lower "
            "`draws`, `tune` or `chains`; a few thousand draws are normally enough."
        )

    @property
    def is_warped(self) -> bool:
        return self.quarter_depth is not None

    @property
    def most_doublings(self) -> int | None:
        if self.quarter_depth is None:
            return None
        return self.quarter_depth + _SPARE_DOUBLINGS * (not self.is_short)

    def harder(self, diverged: bool, shortfall: float, steps: float = 0.0) -> Self | None:
        """The next run to try, if `shortfall` times more effective draws are needed.

        `steps` is the mean length of this run's trajectories.
        """
        can_lengthen = "draws" not in self.chosen and self.thin < _MOST_THINNING
        if can_lengthen and shortfall < _MOST_TO_MAKE_UP and not (diverged or self.adds_to_last):
            return replace(self, thin=2 * self.thin, adds_to_last=True)
        run = same = replace(self, adds_to_last=False)
        if self.is_short:
            # How short trajectories failed says little of what whole ones will need.
            return replace(run, is_short=False, target_accept=USUAL_STEP, thin=1)
        if self.most_doublings and (diverged or steps > 0.75 * 2**self.most_doublings):
            # The maps do not suit this posterior, so start afresh without them.
            step = _CAREFUL_STEPS[0] if diverged else USUAL_STEP
            tune = self._kept("tune", USUAL_TUNING)
            return replace(run, quarter_depth=None, target_accept=step, thin=1, tune=tune)
        if shortfall > 1 and not can_lengthen:
            return None
        # A run that only just passed would as likely fail when it is repeated.
        if shortfall > 0.6 and can_lengthen:
            thin = min(self.thin * int(np.clip(np.ceil(1.6 * shortfall), 2, 4)), _MOST_THINNING)
            run = replace(run, thin=thin, tune=self._kept("tune", _LONG_TUNING))
        if diverged and "target_accept" not in self.chosen:
            more = [step for step in _CAREFUL_STEPS if step > self.target_accept]
            run = replace(run, target_accept=more[0]) if more else run
        return None if run is same else run

    def second_half(self) -> Self:
        return replace(self, thin=self.thin // 2, seed=self.seed ^ 1)

    def _kept(self, name: str, otherwise: Any) -> Any:
        return getattr(self, name) if name in self.chosen else otherwise

    def for_normal_posterior(self, n_variables: int, *, is_costly: bool) -> Self:
        """With maps that make the posterior nearly a standard normal.

        A quarter of an orbit then gives an independent draw. A whole trajectory costs twice as
        much, and is better for means but not for widths and intervals. So a run that would be
        long, for its costly stars or its many variables, is first tried with short ones.
        """
        if "maxdepth" in self.options or "target_accept" in self.chosen:
            return self
        # The step falls as the fourth root of the number of variables.
        depth = 2 + math.ceil(math.log(max(n_variables / _MOST_FOR_THREE_STEPS, 1), 16))
        run = replace(self, quarter_depth=depth, tune=self._kept("tune", _BRIEF_TUNING))
        if "draws" in self.chosen or not (is_costly or n_variables > _MANY_VARIABLES):
            return run
        return replace(run, is_short=True, target_accept=_BOLD_STEP)

    def can_afford(self, harder: Self, steps: int, *, is_dense: bool) -> bool:
        """Whether to try `harder`, after this run's kept draws took so many steps.

        Chains that crawl with very long trajectories are not cured by running longer. Those of a
        dense model are always long, so it may have one run beyond the limit.
        """
        slower = harder.thin * (2 if harder.target_accept > self.target_accept else 1)
        return steps * (self.thin if is_dense else slower) <= _MOST_STEPS

    def sampler_arguments(self) -> dict[str, Any]:
        names = ("tune", "chains", "target_accept", "seed", "progress")
        return {
            "draws": self.draws * self.thin,
            "cores": min(self.cores, self.chains),
            **{name: getattr(self, name) for name in names},
            **({"maxdepth": self.most_doublings} if self.is_warped else {}),
            **self.options,
        }

    def thinned(self, draws: NDArray[Any]) -> NDArray[Any]:
        return draws[:, self.thin - 1 :: self.thin]

    def thinned_statistics(self, statistics: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
        kept = {name: self.thinned(values) for name, values in statistics.items()}
        # A divergence between two kept draws still counts.
        diverging = statistics["diverging"].reshape(self.chains, self.draws, -1)
        kept["diverging"] = np.asarray(diverging.any(axis=-1))
        return kept


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"`{name}` must be one of {', '.join(choices)}, not {value!r}.")
