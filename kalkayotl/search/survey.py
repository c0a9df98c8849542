"""What a search returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from .._typing import Floats
from ..structure.footprint import Footprint
from .candidate import Candidate
from .census import MOST_CONTAMINANTS, has_field
from .cluster import Rivals
from .field import distance_distribution
from .mixture import Mixture
from .patch import grade_counts
from .stars import UNKNOWN_MOTION_TERM, Stars

#: A star is not fitted as a member of a group if it is less likely than this to be one.
LEAST_MEMBERSHIP = 1e-4


@dataclass(frozen=True)
class Members:
    """One of the chosen groups, at each star of the measurements."""

    candidate: Candidate
    #: The search's own estimate of the probability of belonging to it.
    membership: Floats
    #: How much more common the star's position and errors are among its members than in the list;
    #: and the same for the errors alone.
    log_factor: Floats
    error_log_factor: Floats
    #: The members' density of the star's proper motion, given its parallax.
    motion_log_density: Floats
    #: The log of its share of the list times that of a model with heavy tails.
    generous_log_density: Floats
    #: False where even that model leaves a membership below about 1e-4, and for stars that move
    #: apart from the group.
    possible: np.ndarray


@dataclass(frozen=True)
class Survey:
    """Some groups and the field round them. Arrays have an entry for each star of the measurements.

    With a field share f, a star's likelihood is f × exp(`field_log_density`), plus for each group
    its own share × exp(`log_factor`) × its members' density of the parallax and proper motion.
    """

    #: The largest first.
    chosen: tuple[Members, ...]
    #: Further overdensities, strongest first. Their stars count as field.
    others: tuple[Candidate, ...]
    #: Given the star's position and errors: per mas of corrected parallax and, if the star has a
    #: proper motion and `uses_motions` is true, per (mas/yr)². It includes the field's own factor.
    field_log_density: Floats
    #: The same per steradian, for families that explain the positions too.
    field_log_density_on_sky: Floats
    footprint: Footprint
    uses_motions: bool
    #: Whether the field is more than a member list's few contaminants.
    has_field: bool
    #: The median of the field's true distances in pc, and the deviation of their logarithm.
    field_location: float
    field_width: float
    #: Why these groups may not be the ones that were meant.
    doubt: str | None = None

    @property
    def cluster(self) -> Candidate:
        return self.chosen[0].candidate

    @property
    def membership(self) -> Floats:
        return self.chosen[0].membership


def survey_of(
    mixture: Mixture,
    footprint: Footprint,
    candidates: Sequence[Candidate],
    places: Sequence[int],
    doubt: str | None,
) -> Survey:
    """`candidates` describe the mixture's clusters, of which those at `places` are chosen."""
    stars, rest, everyone = mixture.stars, mixture.background(*places), mixture.background()
    chosen = tuple(_members(mixture, place, candidates[place], everyone) for place in places)
    in_rest = np.clip(1 - sum(each.membership for each in chosen), 0, 1)
    location, width = distance_distribution(stars[in_rest >= min(0.5, np.quantile(in_rest, 0.95))])
    density = rest.log_density + UNKNOWN_MOTION_TERM * ~stars.has_motion
    # The field is even on the sky, and any other clusters add to it by their odds.
    in_field = mixture.field_weights
    on_sky = rest.log_odds - mixture.field_odds + _error_log_factor(stars, in_field)
    on_sky += np.log((in_field.sum() + 1) / (in_rest.sum() + 1) / footprint.area)
    others = (each for place, each in enumerate(candidates) if place not in places)
    return Survey(
        chosen=chosen,
        others=tuple(sorted(others, key=lambda each: -each.significance)),
        field_log_density=density + _normalised(rest.log_odds - everyone.log_odds),
        field_log_density_on_sky=density + on_sky,
        footprint=footprint,
        uses_motions=bool(stars.has_motion.any()),
        has_field=bool(
            in_field.mean() > MOST_CONTAMINANTS or (len(candidates) == 1 and has_field(mixture))
        ),
        field_location=location,
        field_width=width,
        doubt=doubt,
    )


def _members(mixture: Mixture, place: int, candidate: Candidate, everyone: Rivals) -> Members:
    stars, cluster, membership = mixture.stars, mixture.clusters[place], mixture.membership(place)
    prior = cluster.odds.log_odds(stars)
    generous = prior + cluster.generous_log_density(stars)
    generous_odds = generous - np.add(*mixture.background(place))
    possible = (generous_odds > np.log(LEAST_MEMBERSHIP)) | (membership > LEAST_MEMBERSHIP)
    return Members(
        candidate=candidate,
        membership=membership,
        log_factor=_normalised(prior - everyone.log_odds),
        error_log_factor=_error_log_factor(stars, membership),
        motion_log_density=cluster.motion_log_density(stars),
        generous_log_density=generous,
        # In a crowded core the tails of the errors would claim stars of any motion.
        possible=possible & ~cluster.moves_apart(stars),
    )


def _normalised(log_share: Floats) -> Floats:
    """A factor that averages to 1 over the list, so that the shares can be fitted again."""
    return np.asarray(log_share - logsumexp(log_share) + np.log(len(log_share)))


def _error_log_factor(stars: Stars, weights: Floats) -> Floats:
    counts = grade_counts(stars, weights, stars.grade.max() + 1)
    return _normalised(np.log(counts / np.bincount(stars.grade))[stars.grade])
