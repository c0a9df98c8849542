"""From measurements and a hint to the groups that are to be fitted, and the field round them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from .._libraries import one_blas_thread
from .._messages import Message, Option
from .._typing import Floats
from ..exceptions import DataWarning, InputError, NoClusterError
from ..gaia.sky import separation, unit_vectors
from ..members import Measurements
from ..structure.footprint import Footprint, find_surroundings
from .cluster import MOST_ERROR_FACTOR, Cluster
from .field import distance_distribution
from .groups import NOTABLE_SHARE, find_groups, split
from .hints import Candidate, Hint, with_selectors
from .mixture import MOST_GROUPS, Mixture, scan
from .stars import UNKNOWN_MOTION_TERM, Stars, extent, gather, has_useful_motions

#: A star is not fitted as a member of a group if it is less likely than this to be one.
LEAST_MEMBERSHIP = 1e-4
#: Fewer stars cannot show both a field and a cluster.
_FEWEST_STARS = 8
#: A fitted field must beat one cluster by this log likelihood. In a crowded core its Gaussians gain
#: by imitating bad solutions, so there it must also gain this much for each of its parameters.
_LEAST_PENALTY, _CROWDED_COST = 10.0, 1.7
#: Errors in a globular's core are understated by up to this factor. Only a list that is all one
#: cluster may have it, since beside a field it would let a cluster claim the field's stars.
_CROWDED_ERROR_FACTOR = 10.0
#: A cluster is central within this share of the stars' typical angle from the middle of the list.
_CENTRAL = 0.4
#: The number of imagined stars that hold a population's errors to those of the list.
_GRADE_PRIOR = 30.0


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


@one_blas_thread()
def find_cluster(
    measurements: Measurements, hint: Any = None, groups: int | str | None = None
) -> Survey | None:
    """Part a list into a field and groups. The result involves no random numbers.

    Parameters
    ----------
    measurements : Measurements
        The checked stars.
    hint : optional
        Anything that `Hint.parse` takes. The cluster nearest to it is chosen. Without one, it is
        the strongest cluster in the middle of the list, or else the strongest of all.
    groups : int or "auto", optional
        How many groups to choose. By default one, and only if the list holds anything else.

    Returns
    -------
    Survey or None
        None if the list is to be fitted as it is: it cannot be searched, or `groups` is not given
        and it is one cluster with no field to speak of.

    Raises
    ------
    ~kalkayotl.exceptions.NoClusterError
        If no overdensity is significant, or none agrees with the hint.
    """
    hint, uses_motions = Hint.parse(hint), has_useful_motions(measurements)
    if hint.motion is not None and not uses_motions:
        raise InputError(
            Message(
                "{hint} has a proper motion, but most of the stars have none that can be used. "
                "Give a distance or a centre instead, or add the proper motions to the list."
            )
        )
    is_few, is_nearby = measurements.n_stars < _FEWEST_STARS, bool(find_surroundings(measurements))
    # Round the Sun, only motions could tell a loose group from the field.
    if not hint and groups in (None, 1, "auto") and (is_few or (is_nearby and not uses_motions)):
        return None
    if is_few:
        raise InputError(
            Message(
                "A search needs at least {} stars, and the list has {}. Leave out {} to fit the "
                "list as it is.",
                *(_FEWEST_STARS, measurements.n_stars, Option("hint" if hint else "groups")),
            )
        )

    found = _find_clusters(measurements, hint)
    if found.has_field and not uses_motions and measurements.parallax_range is None:
        # A cut too blurred to be recognised leaves a peak at the edge, which only motions tell
        # from a cluster. So the cluster must survive taking the list's extremes as a cut.
        ends = measurements.parallax.min(), measurements.parallax.max()
        _find_clusters(replace(measurements, parallax_range=ends), hint)
    footprint = Footprint.of_list(measurements, found.field_weights > 0.5)
    mixture, doubt = _in_groups(found, footprint, groups, is_nearby)
    candidates = with_selectors(mixture.candidates)
    if (first := _preferred(mixture.stars, candidates, hint)) is None:
        raise _nothing_found(measurements, hint, candidates)
    if groups is None and len(candidates) == 1 and not found.has_field:
        return None
    _warn_of_lost_motions(measurements)
    if groups in (None, 1) and not hint:
        doubt = _rival(candidates, first, is_unexpected=mixture is not found or not found.has_field)
    places = sorted(range(len(candidates)), key=lambda n: (n != first, -candidates[n].significance))
    places = places[: MOST_GROUPS if groups == "auto" else int(groups or 1)]
    places.sort(key=lambda n: -candidates[n].n_members)
    return _survey(mixture, footprint, candidates, places, doubt)


def _find_clusters(measurements: Measurements, hint: Hint) -> Mixture:
    """The list as one cluster, unless a field with or without clusters describes it far better."""
    stars, everyone = gather(measurements), np.ones(measurements.n_stars)
    as_field = Mixture.of_field(stars, everyone)
    cluster = Cluster.around(stars, everyone > 0, _CROWDED_ERROR_FACTOR)
    whole = Mixture.of_field(stars, 0 * everyone).grown(cluster)
    is_crowded = whole.clusters[0].variances[0] > MOST_ERROR_FACTOR**2
    penalty = max(_LEAST_PENALTY, is_crowded * _CROWDED_COST * as_field.field.n_parameters)
    # Without motions, a field that was cut in parallax is too like a cluster to be penalised.
    score = whole.log_likelihood + (
        0 if len(stars.cut_axes) and not stars.has_motion.any() else penalty
    )
    is_possible = score > as_field.log_likelihood and whole.field_weights.mean() < 0.5
    is_meant = is_possible and hint.choose(whole.candidates) is not None
    # So cold a cluster leaves nothing to search for.
    if is_meant and whole.clusters[0].is_cold and not whole.has_field:
        return whole
    guesses = whole.members
    if measurements.membership is not None:
        guesses.append(np.flatnonzero(measurements.membership > 0.5))
    seeds = scan(stars, as_field.field_term)
    # The blind search comes first, so that a correct hint changes no answer.
    found = as_field.searched(guesses, seeds, Hint())
    if is_meant and (not found.clusters or (score > found.log_likelihood and not whole.has_field)):
        return whole
    if hint and hint.choose(found.candidates) is None:
        found = found.searched(guesses, seeds, hint)
    if not found.clusters:
        raise _nothing_found(measurements, hint, whole.candidates if is_possible else [])
    return found


def _in_groups(
    found: Mixture, footprint: Footprint, count: int | str | None, is_nearby: bool
) -> tuple[Mixture, Message | None]:
    """The mixture with its clusters split into groups, and any doubt about their number."""
    stars, clusters, is_asked = found.stars, found.members, count not in (None, 1)
    field = footprint if found.has_field else None
    parts = [
        rows[part]
        for rows in clusters
        for part in find_groups(stars[rows], is_asked, is_nearby, field)
    ]
    n_found, doubt = len(parts), None
    if is_asked and isinstance(count, int) and count != n_found:
        parts = split(stars, parts if count > n_found else clusters, count, least_gain=-np.inf)
        finding = f"The search finds {n_found} {'groups' if n_found > 1 else 'group'}"
        if len(parts) < count:
            raise InputError(
                Message(
                    "{}, and too few stars for {}. Use {groups}.", finding, count, groups="auto"
                )
            )
        if n_found < count or n_found > len(clusters):
            fault = "arbitrary parts of one" if n_found < count else "blends"
            doubt = Message(
                "{}, so some of these {} are {}. Use {groups}.",
                finding,
                count,
                fault,
                groups="auto",
            )
    elif is_asked and n_found > MOST_GROUPS:
        doubt = Message(
            "The list holds more groups than the {} that one fit takes. Fit its parts.", MOST_GROUPS
        )
    if len(parts) == len(clusters):
        return found, doubt
    mixture = found.regrouped(parts)
    # The outer stars of several groups may form a part that is no better than a patch of field.
    real = [rows for rows, each in zip(parts, mixture.clusters, strict=True) if each.evidence > 0]
    if 1 < len(real) < len(parts) and not isinstance(count, int):
        mixture = found.regrouped(real)
    return mixture, doubt


def _preferred(stars: Stars, candidates: Sequence[Candidate], hint: Hint) -> int | None:
    """The hinted cluster; or else the one that the list was drawn round, or the strongest."""
    if hint:
        return hint.choose(candidates)
    middle, radius = extent(stars.directions, np.ones(len(stars)))

    def rank(place: int) -> tuple[bool, float]:
        each = candidates[place]
        offset = separation(middle, unit_vectors(each.ra, each.dec))
        return bool(offset < max(_CENTRAL * np.degrees(radius), each.radius)), each.significance

    return max(range(len(candidates)), key=rank)


def _rival(candidates: Sequence[Candidate], chosen: int, is_unexpected: bool) -> Message | None:
    """A warning that another group may be the one that was meant.

    A raw field is expected to hold other clusters, so there only a stronger one is worth it.
    """
    own, others = candidates[chosen], [*candidates[:chosen], *candidates[chosen + 1 :]]
    largest = max(others, key=lambda each: each.n_members, default=None)
    if is_unexpected and largest and largest.n_members >= NOTABLE_SHARE * own.n_members:
        return Message(
            "The list holds several groups, and this is the one near RA {:.1f}, Dec {:+.1f}. Fit "
            "them all with {groups}, that of {} stars near RA {:.0f}° with {}, or confirm this one "
            "with {}.",
            *(own.ra, own.dec, largest.n_members, largest.ra, largest.selector, own.selector),
            groups="auto",
        )
    strongest = max(candidates, key=lambda each: each.significance)
    if strongest.significance <= own.significance:
        return None
    return Message(
        "This is the cluster in the middle of the list, but a stronger group of {} stars lies off "
        "centre. Fit that one with {}, confirm this one with {}, or fit both with {groups}.",
        *(strongest.n_members, strongest.selector, own.selector),
        groups="auto",
    )


def _nothing_found(stars: Measurements, hint: Hint, found: Sequence[Candidate]) -> NoClusterError:
    _warn_of_lost_motions(stars)
    space = ("proper motion, " if has_useful_motions(stars) else "") + "parallax and position"
    robust = Option("prior", "robust", python="fit('robust')")
    as_it_is = Message("name a prior, such as {}, to fit the list as it is", robust)
    if not hint:
        return NoClusterError(
            Message(
                "The {} stars are mostly field, and have no significant overdensity in {}, so "
                "there is no distance to report. If you know of a cluster here, give its rough "
                "distance, proper motion or centre as {hint}; or {}.",
                *(stars.n_stars, space, as_it_is),
            )
        )
    listed = Message.of(
        Message(" One of {} stars has {}.", each.n_members, each.selector)
        for each in with_selectors(found)
    )
    return NoClusterError(
        Message(
            "No significant overdensity in {} agrees with the hint ({}).{} Change the hint, or "
            "leave it out and {}.",
            *(space, hint, listed, as_it_is),
        )
    )


def _warn_of_lost_motions(stars: Measurements) -> None:
    if stars.motions and stars.motions.problem:
        message = "The search for the cluster could not use the proper motions. "
        warnings.warn(message + stars.motions.problem, DataWarning, stacklevel=6)


def _survey(
    mixture: Mixture,
    footprint: Footprint,
    candidates: Sequence[Candidate],
    places: Sequence[int],
    doubt: str | None,
) -> Survey:
    """`candidates` describe the mixture's clusters, of which those at `places` are chosen."""
    stars, rest = mixture.stars, mixture.background(*places)
    chosen = tuple(_members(mixture, place, candidates[place]) for place in places)
    in_rest = np.clip(1 - sum(each.membership for each in chosen), 0, 1)
    location, width = distance_distribution(stars[in_rest >= min(0.5, np.quantile(in_rest, 0.95))])
    density = rest.log_density + UNKNOWN_MOTION_TERM * ~stars.has_motion
    # The field is even on the sky, and any other clusters add to it by their odds.
    in_field = mixture.field_weights
    on_sky = rest.log_odds + _error_log_factor(stars, in_field)
    on_sky += np.log((in_field.sum() + 1) / (in_rest.sum() + 1) / footprint.area)
    others = (each for place, each in enumerate(candidates) if place not in places)
    return Survey(
        chosen=chosen,
        others=tuple(sorted(others, key=lambda each: -each.significance)),
        field_log_density=density + _normalised(rest.log_odds - mixture.background().log_odds),
        field_log_density_on_sky=density + on_sky,
        footprint=footprint,
        uses_motions=bool(stars.has_motion.any()),
        has_field=mixture.has_field,
        field_location=location,
        field_width=width,
        doubt=doubt,
    )


def _members(mixture: Mixture, place: int, candidate: Candidate) -> Members:
    stars, cluster, membership = mixture.stars, mixture.clusters[place], mixture.memberships[place]
    prior = cluster.odds.log_odds(stars)
    generous = prior + cluster.generous_log_density(stars)
    generous_odds = generous - np.add(*mixture.background(place))
    possible = (generous_odds > np.log(LEAST_MEMBERSHIP)) | (membership > LEAST_MEMBERSHIP)
    return Members(
        candidate=candidate,
        membership=membership,
        log_factor=_normalised(prior - mixture.background().log_odds),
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
    """How much more common each star's grade of error is in a population than in the list."""
    share = np.bincount(stars.grade, weights) / np.bincount(stars.grade) + _GRADE_PRIOR / len(stars)
    return _normalised(np.log(share)[stars.grade])
