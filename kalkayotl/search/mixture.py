"""The field and the clusters of one list, and the search that adds clusters to a field.

The likelihood is that of each star's parallax and proper motion, given its position and errors.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammaln

from .._progress import step_counter
from .._typing import Floats, Integers
from ..gaia.sky import sky_position, tangent_frame
from .cluster import Cluster, Rivals
from .field import FieldDensity
from .groups import are_apart
from .hints import Candidate, Hint
from .stars import Stars, extent, squared_angles

#: The most groups in one fit.
MOST_GROUPS = 20
#: The log likelihood ratio that a cluster needs, beside ln of the number of stars searched. The
#: second is for one that a hint points to. Blank fields stay below both.
_BLIND_EVIDENCE, _HINTED_EVIDENCE = 16.0, 10.0
#: No star adds more than this to a log likelihood ratio, so that a wide binary is no cluster.
_MOST_PER_STAR = 4.0
#: A member list's contaminants: the largest share, and that of the stars that move otherwise.
_MOST_CONTAMINANTS, _MOST_STRAYS = 0.25, 0.01
#: The steps that a field takes from its first guess, and that it and a cluster take in one turn.
_FIRST_STEPS, _FIELD_STEPS, _CLUSTER_STEPS = 40, 15, 5
#: The most turns of one fit. The search ends after this many fruitless seeds in a row.
_MOST_TURNS, _PATIENCE = 8, 6
#: The sizes that the scan tries for a cluster, in radii of the list. The first ignores position.
_SIZES = (np.inf, 0.2, 0.04)
#: The best-measured stars are scanned apart, since the rest would bury them: each tier is a
#: share of the list, its least number of stars, and the share of them that are tried as centres.
_TIERS = ((0.15, 800, 1.0), (0.6, 4000, 0.5))
#: The least score of a seed, as ln of a Poisson likelihood ratio.
_LEAST_SCORE = 3.0


@dataclass(frozen=True)
class Mixture:
    stars: Stars
    field: FieldDensity
    #: The field's log density at each star.
    field_term: Floats
    clusters: tuple[Cluster, ...] = ()

    @classmethod
    def of_field(cls, stars: Stars, weights: Floats, clusters: Sequence[Cluster] = ()) -> "Mixture":
        """A field that is fitted to stars with these weights, beside clusters that are not."""
        field = FieldDensity(stars, weights)
        field.fit(weights, _FIRST_STEPS if weights.any() else 0)
        return cls(stars, field, field.log_density(stars), tuple(clusters))

    @cached_property
    def _terms(self) -> Floats:
        """The log densities and the prior log odds of the field, and then of each cluster."""
        field = [self.field_term, np.zeros(len(self.stars))]
        return np.stack([field, *(each.terms(self.stars) for each in self.clusters)], axis=1)

    def background(self, *without: int) -> Rivals:
        """The field, and every cluster but these."""
        density, odds = np.delete(self._terms, [place + 1 for place in without], 1)
        total = _log_sum(odds)
        return Rivals(_log_sum(density + odds) - total, total)

    @cached_property
    def log_likelihood(self) -> float:
        return float(self.background().log_density.sum())

    @cached_property
    def memberships(self) -> Floats:
        """Each star's probability of belonging to each cluster, with a row for each cluster."""
        joint = self._terms.sum(axis=0)
        return np.exp(joint[1:] - _log_sum(joint))

    @property
    def field_weights(self) -> Floats:
        return np.maximum(1 - self.memberships.sum(axis=0), 0)

    @property
    def members(self) -> list[Integers]:
        """For each cluster, the stars that most probably belong to it."""
        labels = np.vstack([self.memberships, self.field_weights]).argmax(axis=0)
        return [np.flatnonzero(labels == place) for place in range(len(self.clusters))]

    @property
    def has_field(self) -> bool:
        """Whether the field is more than the contaminants that a member list's fit allows for."""
        weights, strays = self.field_weights, 0.0
        if len(self.clusters) == 1:
            strays = weights @ self.clusters[0].moves_apart(self.stars)
        return bool(weights.mean() > _MOST_CONTAMINANTS or strays > 1 + _MOST_STRAYS * len(weights))

    def grown(self, cluster: Cluster) -> "Mixture":
        """With one more cluster, fitted from this first guess. The rest stays as it is."""
        background, state = self.background(), np.zeros(2)
        for _ in range(_MOST_TURNS):
            cluster = cluster.fitted(self.stars, background, _CLUSTER_STEPS)
            count = cluster.membership(self.stars, background).sum()
            before, state = state, np.array([count, cluster.variances[0] ** 0.5])
            if np.allclose(before, state, rtol=0.03, atol=[0.5, 0]):
                break
        return replace(self, clusters=(*self.clusters, cluster))

    def settled(self) -> "Mixture":
        """Fit the field and the clusters in turn, until neither holds the other's stars."""
        # The field starts afresh from the stars that stray, as a Gaussian that sat on a cluster is
        # slow to leave.
        mixture, count = Mixture.of_field(self.stars, self.field_weights**2, self.clusters), 0.0
        for _ in range(_MOST_TURNS):
            for place in range(len(self.clusters)):
                mixture = mixture._refitted(place, mixture.background(place))
            weights = mixture.field_weights
            mixture.field.fit(weights, _FIELD_STEPS)
            mixture = replace(mixture, field_term=mixture.field.log_density(self.stars))
            before, count = count, (1 - weights).sum()
            if abs(count - before) < 0.005 * count + 0.2:
                break
        return mixture

    def regrouped(self, groups: list[Integers]) -> "Mixture":
        """With a cluster for each set of stars, in place of the present ones."""
        guesses = (Cluster.around(self.stars, rows) for rows in groups)
        # Odds against other groups hardly show where a centre is, so it stays among its stars.
        clusters = (replace(each, odds=replace(each.odds, center_width=0.01)) for each in guesses)
        mixture = replace(self, clusters=tuple(clusters))
        # This likelihood takes the positions as given, so it could not part groups by them. Each
        # cluster is therefore fitted, in three turns, as if its stars were certain.
        for place, rows in [*enumerate(groups)] * 3:
            rivals = np.where(np.isin(np.arange(len(self.stars)), rows), -1e3, 1e3)
            background = mixture.background(place)._replace(log_density=rivals)
            mixture = mixture._refitted(place, background)
        return reduce(Mixture.weighed, range(len(groups)), mixture)

    def weighed(self, place: int) -> "Mixture":
        """With a cluster's evidence: ln of its likelihood ratio against one more field Gaussian.

        A ripple that the field's density has missed gains nothing by this test. A cluster must be
        thinner or colder than any part of a field, or be concentrated on the sky.
        """
        stars, membership = self.stars, self.memberships[place]
        weights = self.field_weights + membership
        mean = np.average(stars.values, axis=1, weights=membership / stars.noise[1, 1] + 1e-30)
        own, both = (np.bincount(stars.grade, each) for each in (membership, weights))
        field = self.field.with_gaussian(mean, (own + 0.1) / (both + 1))
        field.fit(weights, _FIELD_STEPS)
        # The other clusters keep their shares.
        rival = np.logaddexp(0, self._terms[1, place + 1]) + field.log_density(stars)
        others = np.delete(self._terms.sum(axis=0), [0, place + 1], axis=0)
        gains = sum(self.background()) - _log_sum(np.vstack([rival, others]))
        evidence = float(np.minimum(gains, _MOST_PER_STAR).sum())
        return self._with(place, replace(self.clusters[place], evidence=evidence))

    def searched(self, guesses: list[Integers], seeds: list[Integers], hint: Hint) -> "Mixture":
        """With the significant clusters that grow from these sets of stars and fit the hint."""
        mixture, untried, failures = self, hint.admits(self.stars), 0
        threshold = (_HINTED_EVIDENCE if hint else _BLIND_EVIDENCE) + np.log(max(untried.sum(), 1))
        starts = {number: rows for number, rows in enumerate(guesses + seeds) if len(rows)}
        counter = step_counter("Searching the field; overdensities tried")
        while failures < _PATIENCE and len(mixture.clusters) < MOST_GROUPS:
            counter.update()
            # A new cluster may make an earlier one give up stars, whose seeds are then free again.
            is_free = untried & (mixture.field_weights > 0.9)
            number = next((n for n, rows in starts.items() if is_free[rows].mean() >= 0.5), None)
            if number is None:
                break
            chosen, is_guess = starts.pop(number), number < len(guesses)
            start, place = mixture, len(mixture.clusters)
            if is_guess:
                # A field that has not seen these stars cannot absorb them.
                weights = mixture.field_weights
                weights[chosen] = 0
                start = Mixture.of_field(self.stars, weights, mixture.clusters)
            trial = start.grown(Cluster.around(self.stars, chosen))
            is_promising = is_guess or trial.log_likelihood > mixture.log_likelihood + threshold / 2
            if is_promising and trial._last_is_new:
                trial = trial.settled().weighed(place)
            is_found = trial.clusters[place].evidence > threshold and trial._last_is_new
            if is_found and hint.choose(trial.candidates[place:]) is not None:
                mixture, failures = trial, 0
            elif not is_guess:
                untried[chosen], failures = False, failures + 1
                untried &= trial.memberships[place] < 0.3
        counter.close()
        return mixture

    @cached_property
    def candidates(self) -> list[Candidate]:
        return list(map(self._describe, self.clusters, self.memberships))

    def _describe(self, cluster: Cluster, membership: Floats) -> Candidate:
        center = cluster.odds.center
        ra, dec = sky_position(center)
        angle = np.sqrt(squared_angles(self.stars.directions, center))
        radius = np.quantile(angle, 0.5, weights=membership + 1e-300, method="inverted_cdf")
        motion = np.append(tangent_frame(center)[:2] @ cluster.velocity, cluster.motion_spread)
        pmra, pmdec, spread = motion.tolist() if self.stars.has_motion.any() else [np.nan] * 3
        precision = np.sum((membership + 1e-12) / self.stars.noise[0, 0])
        return Candidate(
            ra=float(ra),
            dec=float(dec),
            radius=float(np.degrees(radius)),
            parallax=cluster.parallax,
            parallax_spread=float(
                abs(cluster.parallax) * np.sqrt(cluster.variances[1] + radius**2 / 4)
            ),
            pmra=pmra,
            pmdec=pmdec,
            motion_spread=spread,
            n_members=round(membership.sum()),
            significance=float(np.sqrt(2 * max(cluster.evidence, 0))),
            # Systematic errors may move the mean parallax of faint stars by 0.02 mas.
            parallax_error=float(np.hypot(precision**-0.5, 0.02)),
        )

    @property
    def _last_is_new(self) -> bool:
        *earlier, last = self.members
        return all(are_apart(self.stars, rows, last) for rows in earlier)

    def _refitted(self, place: int, background: Rivals) -> "Mixture":
        return self._with(
            place, self.clusters[place].fitted(self.stars, background, _CLUSTER_STEPS)
        )

    def _with(self, place: int, cluster: Cluster) -> "Mixture":
        return replace(
            self, clusters=(*self.clusters[:place], cluster, *self.clusters[place + 1 :])
        )


def _log_sum(terms: Floats) -> Floats:
    """Log-sum-exp along the first axis. The overhead of SciPy's would dominate a small search."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


def scan(stars: Stars, log_density: Floats) -> list[Integers]:
    """Seeds: neighbours in parallax, motion and position that lie closer than the field explains.

    The most surprising come first. ``log_density`` is the field's at each star.
    """
    middle, radius = extent(stars.directions, np.ones(len(stars)))
    # In units of the radius of an evenly filled circle, which is √e times its stars' typical one.
    plane = tangent_frame(middle)[:2] @ stars.directions / (radius * np.exp(0.5))
    with_motions = stars.has_motion.any()
    usable = np.flatnonzero(stars.has_motion == with_motions)
    ranked = usable[np.argsort(stars.parallax_error[usable], kind="stable")]
    seeds = []
    for share, least, tried in _TIERS:
        tier = ranked[: max(int(share * len(ranked)), least)]
        values = stars.values[: 3 if with_motions else 1, tier]
        unit = np.hypot(np.median(stars.parallax_error[tier]), 0.02)
        for size in _SIZES:
            points = values / unit
            expected = log_density[tier] + np.log(len(tier) * unit ** len(values))
            if np.isfinite(size):
                points = np.vstack([points, plane[:, tier] / size])
                expected += np.log(size**2 / np.pi)
            crowds = _crowds(points.T, expected, tried, (8, 20) if with_motions else (16, 64))
            seeds += [(score, tier[rows]) for score, rows in crowds]
    return [rows for _, rows in sorted(seeds, key=lambda seed: seed[0])[::-1]]


def _crowds(
    points: Floats, log_expected: Floats, tried: float, counts: tuple[int, int]
) -> Iterator[tuple[float, Integers]]:
    """The score and the points of each ball of `counts` neighbours that is fuller than expected."""
    n_points, dimensions = points.shape
    sizes = np.minimum(counts, n_points - 1)
    log_ball = dimensions / 2 * np.log(np.pi) - gammaln(dimensions / 2 + 1)
    tree = KDTree(points, leafsize=32, balanced_tree=False)
    for centers in np.array_split(points[: int(tried * n_points)], n_points // 10_000 + 1):
        distance, index = tree.query(centers, sizes[-1] + 1)
        # Nothing is resolved far below the errors, and rounded values may coincide.
        log_volume = log_ball + dimensions * np.log(np.maximum(distance[:, sizes], 0.1))
        log_mean = np.cumsum(log_expected[index[:, 1:]], axis=1)[:, sizes - 1] / sizes
        log_contrast = np.maximum(np.log(sizes) - log_volume - log_mean, 0)
        score = sizes * (log_contrast - 1 + np.exp(-log_contrast))
        for row in np.flatnonzero(score.max(axis=1) > _LEAST_SCORE):
            yield score[row].max(), index[row, : sizes[score[row].argmax()] + 1]
