"""Which stars of a searched list the sampler must weigh as possible members.

The others count as field while it runs. They keep their small probabilities in the results, which
are drawn from the whole model.
"""

from dataclasses import replace

import numpy as np

from ..model.star_model import StarModel
from ..populations.field import TabulatedField
from .density import Density

#: The stars left out hold at most this many members of a group. To leave them out changes the log
#: likelihood by their expected number, and only the variation of that can move a parameter.
LOST_MEMBERS = 0.05
#: That number is averaged over trial points, spread this many times wider than the posterior.
_TRIALS, _SPREAD = 16, 1.3


def carried_model(density: Density) -> StarModel:
    marginal, model = density.marginal, density.marginal.model
    if not isinstance(model.field, TabulatedField):
        return model
    scores = np.random.default_rng(0).standard_normal((1, _TRIALS // 2, density.size))
    values, amplitudes = marginal.decode(density.unwarped(_SPREAD * np.hstack([scores, -scores])))
    trials = [*map(density.likelihood.details, values[0], amplitudes[0])]
    if not all(np.isfinite(trial.value) for trial in trials):
        return model
    groups = []
    chances = np.mean([trial.membership for trial in trials], axis=0)
    for group, chance in zip(model.groups, chances, strict=True):
        order, log_factor = np.argsort(chance), group.log_factor.copy()
        log_factor[order[np.cumsum(chance[order]) < LOST_MEMBERS]] = -np.inf
        groups.append(replace(group, log_factor=log_factor))
    return replace(model, groups=tuple(groups))
