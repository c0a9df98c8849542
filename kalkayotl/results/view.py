"""One group of a fit, or all of them, as the text, the tables and the figures see it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from .._libraries import one_blas_thread
from .._typing import Floats
from .._version import __version__
from ..diagram.verdict import OF_DIAGRAM
from ..exceptions import InputError
from ..gaia.sky import sky_position, unit_vectors
from ..inference.model.posing import GROWING
from ..inference.posterior.passing import chance_of_passing
from ..inference.posterior.record import Posterior
from ..isochrones.mass_function import Systems
from ..isochrones.stages import MASS_RATIOS, kind_shares
from ..members.measurements import Measurements, take
from ..members.membership import likely_members
from ..structure.census import Census
from ..structure.footprint import find_surroundings
from ..structure.selection import Selection
from .estimates import FINDERS, LEVEL, QUANTITIES, Estimate, summarize
from .kinematics import Kinematics


@dataclass(frozen=True, eq=False)
class GroupView:
    """``view[name]`` is the group's estimate of a declared quantity, worked out when first used."""

    measurements: Measurements
    #: One for each group, in their final order.
    posteriors: tuple[Posterior, ...]
    #: The release that made the fit.
    version: str = __version__
    #: The group that was asked for; None for the fit as a whole, which describes the first.
    chosen: int | None = None
    #: What the groups' views have worked out, and share.
    known: dict[Any, Any] = field(default_factory=dict)

    def once(self, key: Any, compute: Callable[[], Any], *, is_shared: bool = False) -> Any:
        """The result of `compute`, which is remembered for this group, or for all of them."""
        key = key if is_shared else (key, self.posterior.group)
        if key not in self.known:
            self.known[key] = compute()
        return self.known[key]

    def get(self, name: str) -> Estimate | None:
        """None if this kind of fit has no such quantity."""

        def find() -> Estimate | None:
            found = FINDERS[name](self) if getattr(self, QUANTITIES[name].needs) else None
            return found and replace(found, quantity=QUANTITIES[name])

        return self.once(("estimate", name), find)

    def __getitem__(self, name: str) -> Estimate:
        if (found := self.get(name)) is None:
            raise InputError(
                f"The {self.posterior.model.prior} prior describes the Galaxy, so this fit has no "
                "cluster to measure. Use fit.stars() for the stars' distances, or fit a cluster "
                "family such as 'gaussian'."
            )
        return found

    def estimates(self, table: str | None = None) -> dict[str, Estimate]:
        """All that the group has, or those of one table, in the order of their declaration."""
        names = [name for name, each in QUANTITIES.items() if table in (None, each.table)]
        return {name: self[name] for name in names if self.get(name)}

    def draws(self, name: str) -> Floats:
        return self[name].draws

    @cached_property
    def parameters(self) -> dict[str, Estimate]:
        """The model's inferred parameters, as estimates too."""
        posterior = self.posterior
        measured = self.kinematics.measured_parameters() if self.has_motion else {}
        if self.has_isochrones:
            measured |= {name: self[name].measured for name in OF_DIAGRAM}
        measured |= dict.fromkeys(GROWING * posterior.is_unbounded, False)
        found = {
            name: Estimate(np.concatenate(draws), posterior.units[name], measured.get(name, True))
            for name, draws in posterior.parameters.items()
        }
        if posterior.distance_is_lower_limit:
            side = "upper" if posterior.model.space == "parallax" else "lower"
            found["location"] = replace(found["location"], bound=side)
        return found

    @property
    def posterior(self) -> Posterior:
        return self.posteriors[self.chosen or 0]

    @property
    def is_overview(self) -> bool:
        """Whether it stands for several groups at once."""
        return self.chosen is None and len(self.posteriors) > 1

    def every_group(self) -> list[Self]:
        return [replace(self, chosen=number) for number in range(len(self.posteriors))]

    @property
    def has_cluster(self) -> bool:
        """False for a Galactic prior."""
        return self.posterior.distance is not None

    @property
    def has_membership(self) -> bool:
        """Whether the model has a field or several groups, between which it shares the stars."""
        return len(self.posterior.stars.model.populations) > 1

    @property
    def has_motion(self) -> bool:
        return self.posterior.findings.kinematics is not None

    @property
    def has_gradient(self) -> bool:
        return self.has_motion and self.kinematics.has_gradient

    @property
    def has_isochrones(self) -> bool:
        return self.posterior.findings.isochrones is not None

    @property
    def kinematics(self) -> Kinematics:
        return self.once("kinematics", lambda: Kinematics(self.posterior))

    @property
    def memberships(self) -> Floats:
        """Of every star in every group, shape (stars, groups), in the groups' final order."""
        return self.once("memberships", self._memberships, is_shared=True).copy()

    def _memberships(self) -> Floats:
        found = np.zeros((self.measurements.n_stars, len(self.posteriors)))
        found[self.posterior.fitted_index] = np.transpose([p.membership for p in self.posteriors])
        return found

    @property
    def membership(self) -> Floats:
        return self.memberships[:, self.chosen or 0]

    def stars(self, interval: float = LEVEL, *, with_mode: bool = False) -> dict[str, Floats]:
        """By statistic, the stars' distances in pc; and any ``tail_probability``."""

        @one_blas_thread()
        def compute() -> dict[str, Floats]:
            posterior, summary = self.posterior, dict[str, Floats]()

            def fill(block: Any, part: dict[str, Floats]) -> None:
                for name, values in part.items():
                    summary.setdefault(name, np.zeros(self.measurements.n_stars))[block] = values

            # Block by block, so that memory stays bounded.
            for block, distances in posterior.all_stars.blocks():
                fill(block, summarize(distances, interval, with_mode=with_mode))
            chances = posterior.stars.chances
            fill(posterior.fitted_index, {k: v for k, v in chances.items() if k != "membership"})
            return summary

        return self.once(("stars", interval, with_mode), compute, is_shared=True)

    def unbounded_stars(self, interval: float = LEVEL) -> tuple[np.ndarray, np.ndarray]:
        """Which stars' intervals have no upper end, and which have no lower end either.

        They are the stars that may well belong to a group whose distance lacks that end.
        """
        memberships, tail = self.memberships, (1 - interval) / 2
        unbounded = [each.is_unbounded for each in self.posteriors]
        unmeasured = [each.distance_is_unmeasured for each in self.posteriors]
        return memberships @ unbounded > tail, memberships @ unmeasured > tail

    @property
    def census(self) -> Census | None:
        """The group's census; None if it has no profile on the sky that the list could show."""
        return self.once("census", self._take_census)

    @one_blas_thread()
    def _take_census(self) -> Census | None:
        stars, posterior, membership = self.measurements, self.posterior, self.membership
        is_one = self.has_cluster and not posterior.findings.blend_of
        if not is_one or find_surroundings(take(stars, likely_members(membership))):
            return None
        systems, said = None, posterior.findings.isochrones
        scale: Floats | float = 1.0
        if said and (diagram := posterior.diagram) and self["observed_mass"].measured:
            log_age, kinds = np.median(self.draws("log_age")), kind_shares(said.binary_share or 0)
            systems = Systems.of(log_age, diagram.sequence, kinds, MASS_RATIOS)
            scale = diagram.observed_mass / np.median(diagram.observed_mass)
        is_field = self.memberships.sum(axis=1) < 0.5
        selection = Selection.of(stars, is_field, chance_of_passing(posterior, stars))
        distance = self.draws("distance")
        return Census.of(selection, membership, distance, posterior.stars.seed, systems, scale)

    @property
    def center(self) -> tuple[Floats, Floats]:
        """Draws of the centre's RA and Dec: the family's if it infers them, else the profile's."""
        named, stars = self.posterior.named, self.measurements
        if self.census and "center_ra" not in self.posterior.parameters:
            ra, dec = sky_position(self.census.centers)
            middle = sky_position(self.census.center)[0]
            return middle + (ra - middle + 180) % 360 - 180, dec
        ra, dec = sky_position(self.membership @ unit_vectors(stars.ra, stars.dec))
        ra, dec = named.get("center_ra", ra), named.get("center_dec", dec)
        return self.every_draw(ra), self.every_draw(dec)

    def every_draw(self, values: Any) -> Floats:
        """A scalar's draws laid end to end, or its fixed value once for each draw."""
        return np.broadcast_to(np.ravel(values), self.posterior.stars.n_draws)

    @property
    def components(self) -> tuple[Floats, Floats]:
        """Draws of the distances in pc and the shares of a mixture's components, or of the one."""
        posterior = self.posterior
        if not self.is_mixture:
            return self.draws("distance")[:, None], np.ones((1, 1))
        location, weights = posterior.values["location"], posterior.values["weights"]
        return 1000 / location if posterior.model.space == "parallax" else location, weights

    @property
    def is_mixture(self) -> bool:
        return self.posterior.population.n_components > 1 and "weights" in self.posterior.values


class FitLike(Protocol):
    """What the figures, which lie below `~kalkayotl.Fit`, know of it."""

    _view: GroupView
