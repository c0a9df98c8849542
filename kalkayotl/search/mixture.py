"""The field and the clusters of one list.

The likelihood is that of each star's parallax and proper motion, given its position and errors.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from .._typing import Floats
from ..gaia.sky import sky_position, tangent_frame
from .candidate import Candidate
from .cluster import Cluster, Rivals
from .field import FieldDensity
from .odds import squared_angles
from .stars import Stars

#: No star adds more than this to a log likelihood ratio, so that a wide binary is no cluster.
_MOST_PER_STAR = 4.0
#: The steps that a field takes from its first guess, and that it and a cluster take in one turn.
_FIRST_STEPS, _FIELD_STEPS, _CLUSTER_STEPS = 40, 15, 5
_MOST_TURNS = 8
#: In mas: how far systematic errors may move the mean parallax of faint stars.
_PARALLAX_FLOOR = 0.02


@dataclass(frozen=True)
class Mixture:
    stars: Stars
    field: FieldDensity
    #: The field's log density at each star.
    field_term: Floats
    clusters: tuple[Cluster, ...] = ()
    #: Ln of what the clusters' odds are measured against: 1, or the field's stars per steradian.
    field_odds: Floats | float = 0.0

    @classmethod
    def of_field(cls, stars: Stars, weights: Floats) -> "Mixture":
        """A field alone, fitted to stars that belong to it with some probabilities."""
        field = FieldDensity(stars, weights)
        field.fit(weights, _FIRST_STEPS * bool(weights.any()))
        return cls(stars, field, field.log_density(stars))

    @cached_property
    def _terms(self) -> Floats:
        """The log densities and the prior log odds of the field, and then of each cluster."""
        field = np.broadcast_arrays(self.field_term, self.field_odds)
        return np.stack([field, *(each.terms(self.stars) for each in self.clusters)], axis=1)

    def background(self, *without: int) -> Rivals:
        """The field, and every cluster but these."""
        density, odds = np.delete(self._terms, [place + 1 for place in without], 1)
        total = _log_sum(odds)
        return Rivals(_log_sum(density + odds) - total, total)

    @cached_property
    def _chances(self) -> Floats:
        joint = self._terms.sum(axis=0)
        return np.exp(joint - _log_sum(joint))

    @property
    def log_likelihood(self) -> Floats:
        """Of each star."""
        return self.background().log_density

    def membership(self, place: int) -> Floats:
        return self._chances[place + 1]

    @property
    def field_weights(self) -> Floats:
        return self._chances[0]

    def grown(self, chosen: np.ndarray) -> "Mixture":
        """With one more cluster, which starts from some stars. The rest stays as it is."""
        background, cluster = self.background(), Cluster.around(self.stars, chosen)
        count = 0.0
        for _ in range(_MOST_TURNS):
            cluster = cluster.fitted(self.stars, background, _CLUSTER_STEPS)
            before, count = count, expit(cluster.log_odds(self.stars, background)).sum()
            if abs(count - before) < 0.03 * count + 0.5:
                break
        return replace(self, clusters=(*self.clusters, cluster))

    def refitted(self, place: int, steps: int) -> "Mixture":
        """After some steps of one cluster against the rest."""
        clusters = list(self.clusters)
        clusters[place] = clusters[place].fitted(self.stars, self.background(place), steps)
        return replace(self, clusters=tuple(clusters))

    def settled(self) -> "Mixture":
        """Fit the field and the clusters in turn, until neither holds the other's stars."""
        # The field starts afresh from the stars that stray, as a Gaussian that sat on a cluster is
        # slow to leave.
        fresh = Mixture.of_field(self.stars, self.field_weights**2)
        mixture, count = replace(fresh, clusters=self.clusters), 0.0
        places = range(len(self.clusters))
        for _ in range(_MOST_TURNS):
            for place in places:
                mixture = mixture.refitted(place, _CLUSTER_STEPS)
            weights = mixture.field_weights
            mixture = mixture._with_field(fresh.field, weights)
            before, count = count, (1 - weights).sum()
            if abs(count - before) < 0.005 * count + 0.2:
                break
        return mixture

    def evidence(self, place: int) -> float:
        """Ln of a cluster's likelihood ratio against one more Gaussian of the field in its place.

        A ripple that the field's density has missed gains nothing by this test. A cluster must be
        thinner or colder than any part of a field, or be concentrated on the sky.
        """
        stars, membership, in_field = self.stars, self.membership(place), self.field_weights
        weights = in_field + membership
        mean = np.average(
            stars.values, axis=1, weights=membership * stars.noise[1, 1] ** -1 + 1e-30
        )
        shares = (np.bincount(stars.grade, membership) + 0.1) / (
            np.bincount(stars.grade, weights) + 1
        )
        field = self.field.with_gaussian(mean, shares)
        field.fit(weights, _FIELD_STEPS)
        # The other clusters keep their shares.
        rival = np.logaddexp(self.field_odds, self._terms[1, place + 1]) + field.log_density(stars)
        others = np.delete(self._terms.sum(axis=0), [0, place + 1], axis=0)
        gains = sum(self.background()) - _log_sum(np.vstack([rival, others]))
        return float(np.minimum(gains, _MOST_PER_STAR).sum())

    def describe(self, place: int, evidence: float = 0.0) -> Candidate:
        cluster, membership = self.clusters[place], self.membership(place)
        center = cluster.odds.center
        ra, dec = sky_position(center)
        angle = np.sqrt(squared_angles(self.stars.directions, center))
        radius = np.quantile(angle, 0.5, weights=membership + 1e-300, method="inverted_cdf")
        motion = np.append(tangent_frame(center)[:2] @ cluster.velocity, cluster.motion_spread)
        pmra, pmdec, spread = motion.tolist() if self.stars.has_motion.any() else [np.nan] * 3
        depth = np.sqrt(cluster.variances[1] + radius**2 / 4)
        precision = np.sum((membership + 1e-12) / self.stars.noise[0, 0])
        return Candidate(
            ra=float(ra),
            dec=float(dec),
            radius=float(np.degrees(radius)),
            parallax=cluster.parallax,
            parallax_spread=float(abs(cluster.parallax) * depth),
            pmra=pmra,
            pmdec=pmdec,
            motion_spread=spread,
            n_members=round(membership.sum()),
            significance=float(np.sqrt(2 * max(evidence, 0))),
            parallax_error=float(np.hypot(precision**-0.5, _PARALLAX_FLOOR)),
        )

    def _with_field(self, field: FieldDensity, weights: Floats) -> "Mixture":
        field.fit(weights, _FIELD_STEPS)
        return replace(self, field=field, field_term=field.log_density(self.stars))


def _log_sum(terms: Floats) -> Floats:
    """Along the first axis. SciPy's has an overhead that would be most of a small search."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))
