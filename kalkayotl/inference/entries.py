"""One of a model's values: fixed, or inferred under a hyper-prior cut to the value's range."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .. import hyperpriors
from .._typing import Floats
from .kernels import coordinates


@dataclass(frozen=True)
class Entry:
    #: A number, or a hyper-prior in plain numbers. For a weight, its own Dirichlet concentration.
    source: Any
    lower: float = 0.0
    upper: float = np.inf

    @property
    def is_free(self) -> bool:
        return isinstance(self.source, hyperpriors.HyperPrior)

    @property
    def offset(self) -> float:
        """Where the hyper-prior's own zero lies."""
        return self.lower if isinstance(self.source, hyperpriors.Gamma) else 0.0

    @cached_property
    def probability_range(self) -> Floats:
        return self.source._cdf(np.array([self.lower, self.upper]) - self.offset)

    def quantile(self, probability: Any) -> Any:
        if not self.is_free:
            return self.source + 0 * probability
        low, high = self.probability_range
        return self.offset + self.source._quantile(low + probability * (high - low))

    def log_normalisation(self) -> float:
        """What the kernel's log prior leaves out. A Dirichlet also needs ln Γ(Σ concentration)."""
        match self.source:
            case hyperpriors.Dirichlet(concentration):
                return -math.lgamma(concentration)
            case hyperpriors.Normal(_, width) | hyperpriors.LogNormal(_, width):
                constant = -math.log(width * math.sqrt(2 * math.pi))
            case hyperpriors.Gamma(mean):
                constant = 2 * math.log(2 / mean)
            case hyperpriors.Uniform(lower, upper):
                constant = -math.log(upper - lower)
            case hyperpriors.Beta(a, b):
                constant = -float(special.betaln(a, b))
            case _:
                return 0.0
        return constant - math.log(np.diff(self.probability_range)[0])

    def slot(self, coordinate: int) -> tuple[Any, ...]:
        """This entry as a record of `coordinates.SLOT`."""
        lower, upper, unit = self.lower, self.upper, 0.0
        match self.source:
            case hyperpriors.Normal(a, b):
                kind, unit = coordinates.NORMAL, b if lower == -np.inf else 0.0
            case hyperpriors.LogNormal(a, b):
                kind = coordinates.LOGNORMAL
            case hyperpriors.Gamma(a):
                kind, b = coordinates.GAMMA, self.offset
            case hyperpriors.Uniform(a, b):
                kind, lower, upper = coordinates.UNIFORM, max(lower, a), min(upper, b)
            case hyperpriors.Beta(a, b):
                kind = coordinates.BETA
            case hyperpriors.Dirichlet(a):
                kind, b = coordinates.DIRICHLET, 0.0
            case a:
                kind, b = coordinates.FIXED, 0.0
        return kind, coordinate, a, b, lower, upper, unit
