"""One group of a fit, or all of them, as the text, the tables and the figures see it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np

from .._libraries import one_blas_thread
from .._typing import Floats
from ..exceptions import InputError
from ..gaia.sky import unit_vectors
from ..inference.posterior.checks import doubts_of_all
from ..inference.posterior.record import Posterior
from ..members.measurements import Measurements, take
from ..members.membership import likely_members
from ..structure.footprint import Footprint
from ..structure.posterior import SkyPosterior
from ..structure.sky_layout import find_surroundings
from .limits import unbounded_stars
from .parameters import pooled
from .predictive import PredictiveCheck, predictive_check
from .stars import DEFAULT_INTERVAL, StarSummaries, StarSummary


@dataclass(frozen=True, eq=False)
class GroupView:
    measurements: Measurements
    #: One for each group, in their final order.
    posteriors: tuple[Posterior, ...]
    summaries: StarSummaries
    #: The group that was asked for; None for the fit as a whole, which describes the first.
    chosen: int | None = None
    #: What the groups' views have worked out, and share.
    _known: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, measurements: Measurements, posteriors: tuple[Posterior, ...]) -> Self:
        return cls(measurements, posteriors, StarSummaries(measurements, posteriors))

    @property
    def posterior(self) -> Posterior:
        return self.posteriors[self.chosen or 0]

    @property
    def is_overview(self) -> bool:
        """Whether it stands for several groups at once."""
        return self.chosen is None and len(self.posteriors) > 1

    def every_group(self) -> Iterator[Self]:
        return (replace(self, chosen=number) for number in range(len(self.posteriors)))

    def stars(self, interval: float = DEFAULT_INTERVAL, statistic: str = "median") -> StarSummary:
        return self.summaries.of_group(self.posterior.group, interval, statistic)

    @property
    def memberships(self) -> Floats:
        """Shape (stars, groups), in the groups' final order."""
        return self.summaries.memberships[:, [each.group for each in self.posteriors]]

    @property
    def membership(self) -> Floats:
        """Of this group. It needs no draws of a raw field's outsiders."""
        found = np.zeros(self.measurements.n_stars)
        found[self.posterior.fitted_index] = self.posterior.membership
        return found

    @property
    def membership_within_footprint(self) -> Floats:
        """Zero in the thinly covered places that the profile on the sky leaves out."""
        found = self.membership
        if self.sky:
            found[self.sky.ellipse.footprint.left_out] = 0
        return found

    def draws(self, name: str) -> Floats:
        """Of the group's "distance" or "depth", in pc."""
        draws = getattr(self.posterior, name)
        if draws is None:
            raise InputError(
                f"The {self.posterior.settings['prior']} prior describes the Galaxy, so this fit "
                f"has no cluster {name}. Use fit.stars() for the stars' distances, or fit a "
                "cluster family such as 'gaussian'."
            )
        return pooled(draws)

    def measured_draws(self, name: str) -> Floats:
        """The same, but NaN where they would only follow the hyper-prior."""
        return self.draws(name) * (np.nan if self.posterior.is_unbounded else 1.0)

    def unbounded_stars(self, interval: float = DEFAULT_INTERVAL) -> tuple[np.ndarray, np.ndarray]:
        """Which stars have no distance, and which have not even a lower limit."""
        if not any(each.is_unbounded for each in self.posteriors):
            return (nobody := np.zeros(self.measurements.n_stars, bool)), nobody
        return unbounded_stars(self.posteriors, self.summaries.memberships, interval)

    @property
    def sky(self) -> SkyPosterior | None:
        """The group's profile on the sky; None if it has none that the list could show."""
        if (key := self.posterior.group) not in self._known:
            self._known[key] = None if self.posterior.distance is None else self._fit_sky()
        found: SkyPosterior | None = self._known[key]
        return found

    @property
    def doubts(self) -> list[str]:
        if self.is_overview:
            return doubts_of_all([each.doubts for each in self.every_group()])
        if (key := ("doubts", self.posterior.group)) not in self._known:
            self._known[key] = self._find_doubts()
        found: list[str] = self._known[key]
        return found

    def _find_doubts(self) -> list[str]:
        doubts = list(self.posterior.settings.get("doubts", ()))
        # A saved fit of a user's family must print without the class that the check needs.
        with suppress(InputError):
            if not (check := predictive_check(self.measurements, self.posterior, 0)).passed:
                doubts.append(check._verdict())
        return doubts

    @one_blas_thread()
    def _fit_sky(self) -> SkyPosterior | None:
        stars, posterior, membership = self.measurements, self.posterior, self.membership
        if find_surroundings(take(stars, likely_members(membership))):
            return None
        if "footprint" not in self._known:
            is_field = np.ones(stars.n_stars, bool)
            is_field[posterior.fitted_index] = posterior.stars.membership.sum(axis=1) < 0.5
            self._known["footprint"] = Footprint.of_even_part(stars, is_field)
        directions, size = unit_vectors(stars.ra, stars.dec).T, posterior.stars.n_draws
        return SkyPosterior.of(
            self._known["footprint"], directions, membership, size, posterior.stars.seed
        )


class FitLike(Protocol):
    """What the figures, which lie below `~kalkayotl.Fit`, know of it."""

    _view: GroupView

    @property
    def _measurements(self) -> Measurements: ...
    @property
    def _posterior(self) -> Posterior: ...
    def predictive_check(self) -> PredictiveCheck: ...
    def group(self, number: int) -> "FitLike": ...
