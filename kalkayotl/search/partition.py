"""Parting a cluster that is really several groups, by their places, parallaxes and motions.

A group is split in two while that raises the likelihood enough. Then any two that move alike,
with no valley between them, are joined again, so a halo or a tidal tail makes no second group.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from .._typing import Floats
from ..gaia.sky import tangent_frame
from ..structure.footprint import Footprint
from .cluster import Cluster
from .contrast import contrast, ridge
from .mixture import Mixture
from .patch import Patch, grade_counts
from .stars import Stars

#: A group's parameters, and those of its motion. By the Bayesian information criterion, a split
#: must raise the log likelihood by half their number times ln of the number of stars.
_N_PARAMETERS, _OF_MOTION = 8, 3
_FEWEST_MEMBERS = 5
#: A split is tried on at most this many of a group's stars.
_MOST_TRIED = 600
#: The sweeps that every trial gets, and the most that the best one and a whole mixture get.
_FIRST_SWEEPS, _MOST_SWEEPS = 2, 12


class Partition:
    """A mixture whose odds are stars per steradian, so that it explains their positions too."""

    def __init__(self, found: Mixture, footprint: Footprint) -> None:
        self._footprint, self._n_grades = footprint, int(found.stars.grade.max()) + 1
        count = _N_PARAMETERS + _OF_MOTION * found.stars.has_motion.any()
        self._threshold = count / 2 * np.log(np.sum(1 - found.field_weights) + 1)
        clusters = tuple(
            replace(cluster, odds=self._patch(found.stars, found.membership(place)))
            for place, cluster in enumerate(found.clusters)
        )
        self.mixture = self._with_field_odds(replace(found, clusters=clusters), found.field_weights)
        #: For each group, the place in `found` of the cluster that it came from.
        self.origins = list(range(len(clusters)))

    def split(self, places: list[int], most: int) -> bool:
        """Split these clusters and their parts, best first; returns whether one more could be."""
        trials = {place: self._trial(place) for place in places}
        while trials := {
            place: each for place, each in trials.items() if each[0] > self._threshold
        }:
            if len(self.origins) >= most:
                return True
            place = max(trials, key=lambda place: trials[place][0])
            self._accept(place, trials.pop(place)[1])
            trials |= {each: self._trial(each) for each in (place, len(self.origins) - 1)}
        return False

    def force(self, count: int) -> None:
        """Split the groups that gain most by it, however little, until there are so many."""
        while len(self.origins) < count:
            trials = [self._trial(place, is_forced=True) for place in range(len(self.origins))]
            place = int(np.argmax([gain for gain, _ in trials]))
            if not trials[place][1]:
                return
            self._accept(place, trials[place][1])

    def join(self, *, within: int | None = None, down_to: int | None = None) -> None:
        """Join a cluster's parts that are not distinct; or the least distinct, down to a count."""
        while len(self.origins) > (down_to or 1):
            pairs = [
                (first, second)
                for first, second in combinations(range(len(self.origins)), 2)
                if self.origins[first] == self.origins[second]
                and within in (None, self.origins[first])
            ]
            contrasts = [contrast(self.mixture, *pair) for pair in pairs]
            if not pairs or (down_to is None and min(contrasts) > 1):
                return
            kept, lost = pairs[int(np.argmin(contrasts))]
            stars, clusters = self.mixture.stars, list(self.mixture.clusters)
            joined = self.mixture.membership(kept) + self.mixture.membership(lost)
            clusters[kept] = self._cluster(stars, joined)
            del clusters[lost], self.origins[lost]
            self.mixture = self._settled(replace(self.mixture, clusters=tuple(clusters)), [kept])

    def settle(self) -> None:
        """Fit all the groups, and the field afresh."""
        places = range(len(self.origins))
        self.mixture = self._settled(self.mixture, places)
        weights = self.mixture.field_weights
        fresh = Mixture.of_field(self.mixture.stars, weights)
        refitted = self._with_field_odds(replace(fresh, clusters=self.mixture.clusters), weights)
        self.mixture = self._settled(refitted, places, fits_field=True)

    def _patch(self, stars: Stars, membership: Floats) -> Patch:
        return Patch.around(self._footprint, stars, membership, self._n_grades)

    def _cluster(self, stars: Stars, membership: Floats) -> Cluster:
        chosen = membership >= min(0.5, membership.max())
        return replace(Cluster.around(stars, chosen), odds=self._patch(stars, membership))

    def _with_field_odds(self, mixture: Mixture, weights: Floats) -> Mixture:
        counts = grade_counts(mixture.stars, weights + 1 / len(weights), self._n_grades)
        return replace(
            mixture, field_odds=np.log(counts / self._footprint.area)[mixture.stars.grade]
        )

    def _accept(self, place: int, halves: tuple[Cluster, ...]) -> None:
        clusters = [*self.mixture.clusters, halves[1]]
        clusters[place] = halves[0]
        self.origins.append(self.origins[place])
        self.mixture = self._settled(
            replace(self.mixture, clusters=tuple(clusters)), [place, len(clusters) - 1]
        )

    def _settled(
        self,
        mixture: Mixture,
        places: range | list[int],
        sweeps: int = _MOST_SWEEPS,
        fits_field: bool = False,
    ) -> Mixture:
        height = -np.inf
        for _ in range(sweeps):
            for place in places:
                mixture = mixture.refitted(place, steps=2)
            if fits_field:
                mixture = self._with_field_odds(mixture, mixture.field_weights)
            before, height = height, _log_likelihood(mixture)
            if abs(height - before) < 0.5:
                break
        return mixture

    def _trial(self, place: int, is_forced: bool = False) -> tuple[float, tuple[Cluster, ...]]:
        """The gain in log likelihood from the best split of a group, and its two halves."""
        whole, membership = self.mixture, self.mixture.membership(place)
        if membership.sum() < 2 * _FEWEST_MEMBERS:
            return -np.inf, ()
        near = np.flatnonzero(membership > 1e-3)
        share = min(_MOST_TRIED / membership.sum(), 1.0)
        near = np.sort(np.random.default_rng(0).permutation(near)[: round(share * len(near))])
        stars, membership, rest = whole.stars[near], membership[near], whole.background(place)
        rivals = Mixture(
            stars,
            whole.field,
            rest.log_density[near],
            field_odds=rest.log_odds[near] + np.log(share),
        )
        parent = replace(whole.clusters[place], odds=self._patch(stars, membership))
        alone = self._settled(replace(rivals, clusters=(parent,)), [0])
        trials = []
        for side in _ways_to_split(stars, alone.clusters[0], membership):
            halves = tuple(self._cluster(stars, membership * each) for each in (side, ~side))
            trials.append(self._settled(replace(rivals, clusters=halves), [0, 1], _FIRST_SWEEPS))
        for trial in sorted(trials, key=_log_likelihood, reverse=True):
            if (
                not is_forced
                and _log_likelihood(trial) < _log_likelihood(alone) + self._threshold / 4
            ):
                break
            trial = self._settled(trial, [0, 1])
            # Each must be the denser at its own centre, unlike a halo round a core.
            first, second = ridge(trial, 0, 1)
            is_apart = is_forced or (first[0] > second[0] and second[-1] > first[-1])
            if (
                is_apart
                and min(each.odds.counts.sum() for each in trial.clusters) >= _FEWEST_MEMBERS
            ):
                halves = tuple(
                    replace(c, odds=replace(c.odds, counts=c.odds.counts / share))
                    for c in trial.clusters
                )
                return _log_likelihood(trial) - _log_likelihood(alone), halves
        return -np.inf, ()


def _log_likelihood(mixture: Mixture) -> float:
    """Of a Poisson process, less the field's number of stars."""
    counts = sum(cluster.odds.counts.sum() for cluster in mixture.clusters)
    return float(np.add(*mixture.background()).sum() - counts)


def _ways_to_split(stars: Stars, cluster: Cluster, membership: Floats) -> Iterator[np.ndarray]:
    """Across the longest axis of all the values and of the motions; and round the densest place."""
    points = np.vstack([tangent_frame(cluster.odds.center)[:2] @ stars.directions, stars.values])
    points[3:] = (points[3:] - cluster.velocity @ stars.axes) * stars.has_motion
    members = membership >= min(0.5, np.sort(membership)[-2 * _FEWEST_MEMBERS])
    points -= np.median(points[:, members], axis=1, keepdims=True)
    spread2 = np.mean(
        np.minimum(
            points[:, members] ** 2, np.quantile(points[:, members] ** 2, 0.9, axis=1)[:, None]
        ),
        axis=1,
    )
    spread2[:2], spread2[3:] = spread2[:2].mean(), spread2[3:].mean()
    points = np.clip(points / np.sqrt(spread2 + 1e-30)[:, None], -4, 4).T
    sides = [_two_means(points, members)]
    if stars.has_motion.any():
        sides.append(_two_means(points[:, 3:], members))
    else:
        precise = stars.parallax_error <= np.quantile(stars.parallax_error[members], 1 / 3)
        parallax = points[:, 2:3] - points[members & precise, 2].mean()
        sides.append(_two_means(parallax, members & precise))
    count = max(_FEWEST_MEMBERS + 1, members.sum() // 8)
    reach = KDTree(points[members]).query(points[members], [count])[0][:, 0]
    sides.append(
        np.linalg.norm(points - points[members][reach.argmin()], axis=1) <= 1.3 * reach.min()
    )
    for number, side in enumerate(sides):
        is_new = all(0.05 < np.mean(side == other) < 0.95 for other in sides[:number])
        if is_new and 3 <= side[members].sum() <= members.sum() - 3:
            yield side


def _two_means(points: Floats, members: np.ndarray) -> np.ndarray:
    """Each point's side of the plane between the members' two means."""
    side = points @ np.linalg.eigh(points[members].T @ points[members])[1][:, -1] > 0
    for _ in range(8):
        if side[members].all() or not side[members].any():
            break
        first, second = (points[members & each].mean(axis=0) for each in (side, ~side))
        side = (points - (first + second) / 2) @ (first - second) > 0
    return np.asarray(side)
