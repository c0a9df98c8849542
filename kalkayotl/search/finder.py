"""From measurements and a hint to the cluster and its field."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from ..exceptions import InputError, NoClusterError
from ..gaia.sky import separation, unit_vectors
from ..members import Measurements
from ..structure.footprint import Footprint
from ..structure.sky_layout import find_surroundings
from .candidate import Candidate
from .census import (
    BLIND_EVIDENCE,
    HINTED_EVIDENCE,
    MOST_CONTAMINANTS,
    MOST_GROUPS,
    Census,
    has_field,
)
from .clumps import separate_clumps
from .contrast import describes, motion_contrast, valley
from .hints import Hint, with_selectors
from .mixture import Mixture
from .odds import extent
from .partition import Partition
from .stars import Stars, gather, has_useful_motions
from .survey import Survey, survey_of

Count = int | Literal["auto"] | None

#: Fewer stars cannot show both a field and a cluster.
_FEWEST_STARS = 8
#: A cluster is central within this share of the stars' typical angle from the middle of the list.
_CENTRAL = 0.4
#: A second group is worth a warning from this share of the first one's stars.
_NOTABLE_SHARE = 0.1
#: A cluster is a blend if the density falls by this factor between two such groups of it.
_DEEP_VALLEY = 100.0
_AS_IT_IS = "name a prior, such as fit('robust'), to fit the list as it is"


def find_cluster(
    measurements: Measurements, hint: Any = None, groups: Count = None
) -> Survey | None:
    """Part a list into a field and clusters. The result involves no random numbers.

    Parameters
    ----------
    measurements : Measurements
        The checked stars.
    hint : optional
        Anything that `Hint.parse` takes. The cluster nearest to it is chosen. Without one, it is
        the strongest cluster in the middle of the list, or else the strongest of all.
    groups : int or "auto", optional
        How many groups to choose. By default one, and only if the list holds a field.

    Returns
    -------
    Survey or None
        Without `groups`, None if the list is one cluster, with no field to speak of.

    Raises
    ------
    ~kalkayotl.exceptions.NoClusterError
        If no overdensity is significant, or none agrees with the hint.
    """
    hint, uses_motions = Hint.parse(hint), has_useful_motions(measurements)
    if hint.motion is not None and not uses_motions:
        raise InputError(
            "`hint` has a proper motion, but most of the stars have none that can be used. "
            "Give a distance or a centre instead, or add the proper motions to the list."
        )
    if measurements.n_stars < _FEWEST_STARS:
        if hint or groups not in (None, 1, "auto"):
            raise InputError(
                f"A search needs at least {_FEWEST_STARS} stars, and the list has "
                f"{measurements.n_stars}. Leave out `{'hint' if hint else 'groups'}` "
                "to fit the list as it is."
            )
        return None
    # The matrices are so thin that more threads only spin.
    with threadpool_limits(1):
        mixture, candidates, is_members = _census(measurements, uses_motions, hint)
        is_plain = is_members and groups is None and not hint
        # Round the Sun, clumps on the sky are no sign of several groups.
        if is_plain and (find_surroundings(measurements) or not separate_clumps(measurements)):
            return None
        if not (is_members or uses_motions) and measurements.parallax_range is None:
            # A cut too blurred to be recognised leaves a peak at the edge, which only motions tell
            # from a cluster. So the cluster must survive taking the list's extremes as a cut.
            ends = measurements.parallax.min(), measurements.parallax.max()
            _census(replace(measurements, parallax_range=ends), False, hint)
        footprint = Footprint.of_list(measurements, mixture.field_weights > 0.5)
        if groups is None or groups == 1:
            return _one_group(mixture, footprint, candidates, hint, is_members and groups is None)
        return _several(mixture, footprint, candidates, hint, groups)


def _census(
    measurements: Measurements, uses_motions: bool, hint: Hint
) -> tuple[Mixture, list[Candidate], bool]:
    """The list's mixture, its clusters, and whether it is one cluster with hardly any field."""
    census = Census(stars := gather(measurements, uses_motions))
    whole = census.as_cluster.describe(0)
    is_whole = census.may_be_members and hint.agrees_with(whole)
    if is_whole and census.is_plainly_members:
        return census.as_cluster, [whole], True
    guesses = [np.flatnonzero(census.as_cluster.membership(0) > 0.5)]
    if measurements.membership is not None:
        guesses.append(np.flatnonzero(measurements.membership > 0.5))
    # The blind search comes first, so that a correct hint changes no answer.
    census.search(guesses, np.ones(len(stars), bool), BLIND_EVIDENCE)
    if is_whole and not census.candidates:
        return census.as_cluster, [whole], True
    if hint and hint.choose(census.candidates) is None:
        census.search(guesses, hint.admits(stars), HINTED_EVIDENCE, hint.agrees_with)
    if not (found := census.candidates):
        raise NoClusterError(_nothing_found(stars, hint, [whole] * census.may_be_members))
    return census.mixture, found, len(found) == 1 and not has_field(census.mixture)


def _one_group(
    mixture: Mixture,
    footprint: Footprint,
    candidates: list[Candidate],
    hint: Hint,
    is_members: bool,
) -> Survey | None:
    place = _preferred(mixture.stars, candidates, hint)
    partition = Partition(mixture, footprint)
    # A hint that fits no cluster may fit a part of one.
    partition.split(list(range(len(candidates))) if place is None else [place], MOST_GROUPS)
    if len(partition.origins) > len(candidates):
        partition.join(within=place)
    if is_blend := _is_blend(partition, mixture, place, is_members):
        partition.settle()
        mixture, candidates = partition.mixture, _describe(partition.mixture)
        parts = [n for n, origin in enumerate(partition.origins) if origin == place]
        place = (
            hint.choose(candidates) if hint else max(parts, key=lambda n: candidates[n].n_members)
        )
    if place is None:
        raise NoClusterError(_nothing_found(mixture.stars, hint, candidates))
    if is_members and not is_blend:
        return None
    candidates, doubt = with_selectors(candidates), None
    if not hint:
        has_little_field = mixture.field_weights.mean() < MOST_CONTAMINANTS
        doubt = _several_groups(candidates, place) if is_blend else _off_centre(candidates, place)
        doubt = doubt or (_several_groups(candidates, place) if has_little_field else None)
    return survey_of(mixture, footprint, candidates, [place], doubt)


def _several(
    mixture: Mixture, footprint: Footprint, candidates: list[Candidate], hint: Hint, count: Count
) -> Survey:
    partition, n_found = Partition(mixture, footprint), len(candidates)
    has_more = partition.split(list(range(n_found)), MOST_GROUPS)
    partition.join()
    n_groups, doubt = len(partition.origins), None
    if count == "auto" and has_more and n_groups == MOST_GROUPS:
        doubt = (
            f"The list holds more groups than the {MOST_GROUPS} that one fit takes. Fit its parts."
        )
    elif isinstance(count, int) and count != n_groups:
        found = f"The search finds {n_groups} group{'s' * (n_groups > 1)}"
        if count > n_groups:
            partition.force(count)
            doubt = f"{found}, so some of these {count} are arbitrary parts of one."
        else:
            partition.join(down_to=max(count, n_found))
            doubt = f"{found}, so some of these {count} are blends." if n_groups > n_found else None
        doubt = doubt and f'{doubt} Use groups="auto".'
        if len(partition.origins) < count:
            raise InputError(f'{found}, and too few stars for {count}. Use groups="auto".')
    is_changed = partition.origins != list(range(n_found))
    if is_changed or (n_found > 1 and mixture.field_weights.mean() < 0.5):
        partition.settle()
        mixture, candidates = partition.mixture, _describe(partition.mixture)
    if (first := _preferred(mixture.stars, candidates, hint)) is None:
        raise NoClusterError(_nothing_found(mixture.stars, hint, candidates))
    places = sorted(range(len(candidates)), key=lambda n: (n != first, -candidates[n].significance))
    places = sorted(
        places[: None if count == "auto" else count], key=lambda n: -candidates[n].n_members
    )
    return survey_of(mixture, footprint, with_selectors(candidates), places, doubt)


def _is_blend(partition: Partition, found: Mixture, origin: int | None, is_members: bool) -> bool:
    """Whether a cluster that was found, or any if None, is plainly two notable groups or more."""
    parts = [n for n, each in enumerate(partition.origins) if origin in (None, each)]
    sizes = {n: partition.mixture.membership(n).sum() for n in parts}
    largest = max(parts, key=lambda n: sizes[n])
    notable = [n for n in parts if n != largest and sizes[n] > _NOTABLE_SHARE * sizes[largest]]
    # The subgroups of a member list are kept together, as its authors chose.
    if not is_members and any(motion_contrast(partition.mixture, largest, n) > 1 for n in notable):
        return True
    # A member list's own fit has no field to take a second group, whichever one it describes.
    is_beside_field = origin is not None and not is_members
    if is_beside_field and describes(partition.mixture, found.clusters[origin or 0], largest):
        return False
    return any(valley(partition.mixture, largest, n) > np.log(_DEEP_VALLEY) for n in notable)


def _describe(mixture: Mixture) -> list[Candidate]:
    return [mixture.describe(n, mixture.evidence(n)) for n in range(len(mixture.clusters))]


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


def _off_centre(candidates: Sequence[Candidate], chosen: int) -> str | None:
    own, strongest = candidates[chosen], max(candidates, key=lambda each: each.significance)
    if strongest.significance <= own.significance:
        return None
    return (
        "This is the cluster in the middle of the list, but a stronger group of "
        f"{strongest.n_members} stars lies off centre. Fit that one with {strongest.selector}, "
        f'confirm this one with {own.selector}, or fit both with groups="auto".'
    )


def _several_groups(candidates: Sequence[Candidate], chosen: int) -> str | None:
    """For a list that was probably meant to be one cluster's."""
    own, others = candidates[chosen], [*candidates[:chosen], *candidates[chosen + 1 :]]
    other = max(others, key=lambda each: each.n_members, default=None)
    if other is None or other.n_members < _NOTABLE_SHARE * own.n_members:
        return None
    return (
        f"The list holds several groups, and this is the one near RA {own.ra:.1f}, Dec "
        f'{own.dec:+.1f}. Fit them all with groups="auto", that of {other.n_members} stars near RA '
        f"{other.ra:.0f}° with {other.selector}, or confirm this one with {own.selector}."
    )


def _nothing_found(stars: Stars, hint: Hint, found: Sequence[Candidate]) -> str:
    space = "proper motion, " * bool(stars.has_motion.any()) + "parallax and position"
    if not hint:
        return (
            f"The {len(stars)} stars are mostly field, and have no significant overdensity in "
            f"{space}, so there is no distance to report. If you know of a cluster here, give "
            f"its rough distance, proper motion or centre as `hint`; or {_AS_IT_IS}."
        )
    listed = "".join(
        f" One of {each.n_members} stars has {each.selector}." for each in with_selectors(found)
    )
    return (
        f"No significant overdensity in {space} agrees with the hint ({hint}).{listed} "
        f"Change the hint, or leave it out and {_AS_IT_IS}."
    )
