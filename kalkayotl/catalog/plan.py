"""What a catalogue has to fit, whether its clusters come from one table or from many files."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..diagram.request import DiagramRequest
from ..exceptions import InputError
from ..inference.parts.specification import ErrorModel
from ..priors import Prior
from ..priors.registry import AUTO, intended_prior, is_auto, resolve_prior
from .fingerprint import family_facts
from .jobs import Job
from .records import Listed
from .store import Record


@dataclass(frozen=True)
class Order:
    """The checked arguments of `fit_catalog`."""

    prior: str | Prior | Mapping[Any, str | Prior]
    data_options: dict[str, Any]
    errors: ErrorModel
    fit_options: dict[str, Any]
    diagram: DiagramRequest | None
    interval: float
    stars: bool
    seed: int | None

    def priors(self, names: Sequence[str]) -> dict[str, Prior | str]:
        def resolve(choice: str | Prior) -> Prior | str:
            choice = intended_prior(choice, self.fit_options) if is_auto(choice) else choice
            return AUTO if is_auto(choice) else resolve_prior(choice)

        if not isinstance(self.prior, Mapping):
            return dict.fromkeys(names, resolve(self.prior))
        by_name = {str(label).strip(): resolve(choice) for label, choice in self.prior.items()}
        if missing := [name for name in names if name not in by_name]:
            raise InputError(
                f"`prior` has no entry for {len(missing)} of the clusters, such as "
                f"{missing[0]!r}. Give one for each, or a single prior for all."
            )
        return by_name

    def facts(self, settings: dict[str, Any]) -> tuple[Any, float]:
        """For a fingerprint: all but the data that a fit with these settings depends on."""
        if self.diagram:
            settings = settings | {"isochrones": self.diagram.isochrones._digest}
        errors = self.errors.scale, self.errors.tails
        return (*errors, settings, *family_facts(settings["prior"])), self.interval


@dataclass(frozen=True)
class Plan:
    """The dictionaries are by the cluster's name, which is its label as text."""

    #: The name of the column of labels, and the labels in the order of the rows.
    by: str
    labels: np.ndarray
    seeds: dict[str, int]
    #: The largest first, so that no worker is left alone with one at the end.
    jobs: dict[str, Job]
    #: A cluster's final record, from its name and what its job gave, if it had one.
    finish: Callable[[str, Record | None], Record]
    #: A cluster's stars, from its name and its final record; None if it has no usable ones.
    listed: Callable[[str, Record], Listed | None]
    #: Whether the stars' row numbers run through all the clusters.
    shares_rows: bool = False
