"""How long and how carefully the sampler runs, and what follows a run that was not enough."""

import math
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from ..._libraries import usable_cores
from ..._messages import Message, Option
from ...exceptions import InputError

USUAL_STEP, USUAL_TUNING, _BRIEF_TUNING = 0.85, 300, 120
DEFAULTS = {"draws": 1000, "tune": USUAL_TUNING, "chains": 2, "target_accept": USUAL_STEP}
#: The levels of care, in order: `target_accept`, and whether the maps of `warps` are given up.
_CARE = (
    (0.7, False),
    (0.8, False),
    (USUAL_STEP, False),
    (USUAL_STEP, True),
    (0.95, True),
    (0.99, True),
    (0.998, True),
)
#: With more variables than this, three steps fall short of a quarter of an orbit.
_MOST_FOR_THREE_STEPS = 400
#: With more than this, a whole trajectory takes fifteen steps.
_MANY_VARIABLES = 100
#: By level of care: a run with the maps is replaced if 2000 draws fall short by a larger factor.
_MOST_TO_MAKE_UP = (1.7, 4.0, 4.0)
#: With this shortfall a chain has stood still where the maps are wrong, so they are given up.
_STUCK = 100.0
_MOST_PARTS = 32
# nutpie reserves memory for every iteration at the start, and aborts the process if there is none.
MAX_CHAINS = 1000
MAX_ITERATIONS = 10_000_000
MAX_SAMPLED_VALUES = 500_000_000


def resolve_seed(seed: Any) -> int:
    """A seed that can be stored, so that even an unseeded result can be repeated."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**64:
        raise InputError(
            Message("{seed} must be a whole number from 0 to 2**64 - 1, not {!r}.", seed)
        )
    return int(seed)


def checked_cores(cores: Any) -> int:
    return Run.plan(DEFAULTS, {"cores": cores}, seed=0, progress=False, options={}).cores


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(
            Message("{} must be one of {}, not {!r}.", Option(name), ", ".join(choices), value)
        )


@dataclass(frozen=True)
class Run:
    """The sampler's settings for one run."""

    draws: int
    tune: int
    chains: int
    cores: int
    target_accept: float
    seed: int
    progress: bool
    options: dict[str, Any]
    #: The run has this many parts of `draws` draws each, which are thinned to as many in all.
    thin: int = 1
    #: If set, the run uses the maps of `warps`, and so many doublings make a quarter of an orbit.
    quarter_depth: int | None = None
    #: The settings that the user chose, which stay as they are.
    chosen: frozenset[str] = frozenset()

    @classmethod
    def plan(cls, defaults: dict[str, Any], given: dict[str, Any], **others: Any) -> Self:
        """The defaults, but for the `given` settings that are not None; those are checked."""
        chosen = {name: value for name, value in given.items() if value is not None}
        settings = {"cores": usable_cores(), **defaults}
        for name, value in chosen.items():
            is_valid = isinstance(value, Integral) and int(value) >= 1
            rule = "be a whole number from 1"
            if name == "target_accept":
                is_valid = isinstance(value, float | np.floating) and 0 < float(value) < 1
                rule = "lie between 0 and 1"
            if not is_valid:
                raise InputError(Message("{} must {}, not {!r}.", Option(name), rule, value))
            settings[name] = type(settings[name])(value)
        run = cls(**settings, **others, chosen=frozenset(chosen))
        if run.chains > MAX_CHAINS:
            raise InputError(
                Message("{chains} is {:,}, and the limit is {:,}.", run.chains, MAX_CHAINS)
            )
        run.check_length()
        return run

    def check_length(self, n_variables: int = 0) -> None:
        """Refuse a run whose draws of this many variables would be too large to hold."""
        iterations = self.chains * (self.tune + self.draws)
        limit = (
            min(MAX_SAMPLED_VALUES // n_variables, MAX_ITERATIONS)
            if n_variables
            else MAX_ITERATIONS
        )
        if iterations > limit:
            whose = f" for this model's {n_variables:,} variables" if limit < MAX_ITERATIONS else ""
            raise InputError(
                Message(
                    "The chains would take {:,} iterations in all, and the limit{} is {:,}. Lower "
                    "{draws}, {tune} or {chains}; a few thousand draws are normally enough.",
                    *(iterations, whose, limit),
                )
            )

    def for_normal_posterior(self, n_variables: int, *, is_costly: bool) -> Self:
        """With maps that make the posterior nearly a standard normal.

        A quarter of an orbit then gives an independent draw. A whole trajectory costs twice as
        much, and is better for means but not for widths and intervals. So a run that would be
        long, for its costly stars or its many variables, starts at the lowest level of care, whose
        trajectories end there.
        """
        if "maxdepth" in self.options or "target_accept" in self.chosen:
            return self
        # The step falls as the fourth root of the number of variables.
        depth = 2 + math.ceil(math.log(max(n_variables / _MOST_FOR_THREE_STEPS, 1), 16))
        is_short = "draws" not in self.chosen and (is_costly or n_variables > _MANY_VARIABLES)
        step = _CARE[0][0] if is_short else USUAL_STEP
        # With cheap stars and many modes, longer trajectories cost less than further draws.
        depth += is_short and not is_costly
        tune = self.tune if "tune" in self.chosen else _BRIEF_TUNING
        return replace(self, quarter_depth=depth, target_accept=step, tune=tune)

    def successor(self, diverged: bool, shortfall: float) -> Self | None:
        """The run to try after this one, which needed `shortfall` times more effective draws.

        If the sampler failed, by a divergence or by falling far short under the maps, the run is
        replaced at the next level of care. Otherwise it gains a part. None if the settings allow
        neither.
        """
        if "draws" in self.chosen:
            shortfall *= self.chains * self.draws / 2000
        if not (diverged or (self.is_warped and shortfall > _MOST_TO_MAKE_UP[self._level])):
            can_lengthen = "draws" not in self.chosen and self.thin < _MOST_PARTS
            return replace(self, thin=self.thin + 1) if can_lengthen else None
        # Only smaller steps cure a divergence.
        now = (self.target_accept, diverged or not self.is_warped)
        if shortfall > _STUCK:
            now = max(now, (USUAL_STEP, False))
        step, is_plain = next((level for level in _CARE if level > now), (None, True))
        if step is None or "target_accept" in self.chosen:
            return None
        run = replace(self, target_accept=step, thin=1)
        tune = self.tune if "tune" in self.chosen else max(self.tune, USUAL_TUNING)
        return replace(run, quarter_depth=None, tune=tune) if is_plain else run

    @property
    def is_warped(self) -> bool:
        return self.quarter_depth is not None

    @property
    def _level(self) -> int:
        """With the maps: the place among the levels of care, each of which doubles a trajectory."""
        return _CARE.index((self.target_accept, False))

    def stiffness(self, n_variables: int) -> float:
        """With the maps: a factor on the force, at the level of care that has the longest steps.

        In a standard normal, leapfrog steps of size ε conserve the energy exactly if the force is
        multiplied by about 1 + ε²/4, so longer ones are accepted. This factor is a little below
        that for the steps that real posteriors allow.
        """
        return 1.0 if self._level else 1 + 1 / (8 + n_variables / 15)

    def sampler_arguments(self) -> dict[str, Any]:
        names = ("tune", "chains", "target_accept", "seed", "progress")
        arguments = {name: getattr(self, name) for name in names}
        if self.quarter_depth is not None:
            # Whole trajectories are limited too. Under poor maps smaller steps do not raise the
            # rate of acceptance, and tuning would shrink them to 0.
            arguments["maxdepth"] = self.quarter_depth + self._level
        sizes = {"draws": self.draws, "cores": min(self.cores, self.chains)}
        return arguments | sizes | self.options
