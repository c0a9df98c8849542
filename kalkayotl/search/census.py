"""How many clusters a list holds, and whether it holds a field."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._typing import Floats, Integers
from ..gaia.sky import separation, tangent_frame, unit_vectors
from .candidate import Candidate
from .mixture import Mixture
from .scan import scan
from .stars import Stars

#: The log likelihood ratio that a cluster needs, beside ln of the number of stars searched. The
#: second is for one that a hint points to. Blank fields stay below both.
BLIND_EVIDENCE, HINTED_EVIDENCE = 16.0, 10.0
#: The log likelihood ratio by which a field must describe the list better than one cluster does.
_FIELD_EVIDENCE = 10.0
#: A member list's contaminants: the largest share, and that of the stars that move otherwise.
MOST_CONTAMINANTS, _MOST_STRAYS = 0.25, 0.01
#: Two groups differ by this many spreads. Systematic errors give motions a least one, in mas/yr.
_APART, _LEAST_SPREAD = 3.0, 0.05
#: The search ends after this many fruitless seeds in a row, or with this many clusters.
_PATIENCE, MOST_GROUPS = 6, 20


class Census:
    """A list described as one cluster, and as a field to which `search` adds clusters."""

    def __init__(self, stars: Stars) -> None:
        everyone = np.ones(len(stars), bool)
        self.as_cluster = Mixture.of_field(stars, np.zeros(len(stars))).grown(everyone)
        self.mixture = self._as_field = Mixture.of_field(stars, everyone.astype(float))
        gain = np.sum(self.mixture.log_likelihood - self.as_cluster.log_likelihood)
        # A field that was cut in parallax resembles a cluster, so the cluster gets no head start.
        allowed = 0.0 if stars.is_cut and not stars.has_motion.any() else _FIELD_EVIDENCE
        #: Whether the list may be one of members, should no cluster stand out from a field.
        self.may_be_members = bool(gain < allowed and self.as_cluster.field_weights.mean() < 0.5)
        self._evidence: list[float] = []

    @property
    def is_plainly_members(self) -> bool:
        alone = self.as_cluster
        return bool(self.may_be_members and alone.clusters[0].is_cold and not has_field(alone))

    @property
    def candidates(self) -> list[Candidate]:
        return [self.mixture.describe(*each) for each in enumerate(self._evidence)]

    def search(
        self,
        guesses: Sequence[Integers],
        allowed: np.ndarray,
        least_evidence: float,
        accepts: Callable[[Candidate], bool] = lambda _: True,
    ) -> None:
        """Add the clusters that grow from some guessed sets of members, and from the scan's."""
        threshold = least_evidence + np.log(max(allowed.sum(), 1))
        untried, failures = allowed & (self.mixture.field_weights > 0.5), 0
        for number, chosen in enumerate([*guesses, *self._seeds]):
            if failures == _PATIENCE or len(self._evidence) == MOST_GROUPS:
                break
            if not len(chosen) or untried[chosen].mean() < 0.5:
                continue
            is_guess, place, evidence = number < len(guesses), len(self._evidence), 0.0
            trial = (self._without(chosen) if is_guess else self.mixture).grown(chosen)
            first_gain = np.sum(trial.log_likelihood - self.mixture.log_likelihood)
            if (is_guess or first_gain > threshold / 2) and _is_new(trial):
                trial = trial.settled()
                evidence = trial.evidence(place)
            if evidence > threshold and _is_new(trial) and accepts(trial.describe(place)):
                self.mixture, failures = trial, 0
                self._evidence.append(evidence)
                untried &= trial.membership(place) < 0.1
            elif not is_guess:
                untried[chosen], failures = False, failures + 1
                untried &= trial.membership(place) < 0.3

    @cached_property
    def _seeds(self) -> list[Integers]:
        return scan(self._as_field.stars, self._as_field.field_term)

    def _without(self, chosen: Integers) -> Mixture:
        """The mixture with a field that has not seen these stars, and so cannot absorb them."""
        weights = self.mixture.field_weights.copy()
        weights[chosen] = 0
        field = Mixture.of_field(self.mixture.stars, weights)
        return replace(field, clusters=self.mixture.clusters)


def has_field(mixture: Mixture) -> bool:
    """Whether a mixture of one cluster has more field than a fit of a member list allows for."""
    weights: Floats = mixture.field_weights
    strays = np.sum(weights * mixture.clusters[0].moves_apart(mixture.stars))
    return bool(weights.mean() > MOST_CONTAMINANTS or strays > 1 + _MOST_STRAYS * len(weights))


def _motion_offset(mixture: Mixture, *places: int) -> float:
    """Between two clusters, at the centre of the smaller, so that perspective adds nothing."""
    first, second = (mixture.clusters[place] for place in places)
    smaller = mixture.clusters[min(places, key=lambda place: mixture.describe(place).radius)]
    across = tangent_frame(smaller.odds.center)[:2]
    return float(np.linalg.norm(across @ (first.velocity - second.velocity)))


def _is_new(trial: Mixture) -> bool:
    return not any(_is_part_of(trial, place) for place in range(len(trial.clusters) - 1))


def _is_part_of(trial: Mixture, place: int) -> bool:
    """Whether the last overdensity is only a known cluster's halo, or a clump in it."""
    last = len(trial.clusters) - 1
    new, old = trial.describe(last), trial.describe(place)
    apart = separation(unit_vectors(new.ra, new.dec), unit_vectors(old.ra, old.dec))
    depth = np.sqrt(new.parallax_spread**2 + old.parallax_spread**2 + 0.03**2)
    spread = np.sqrt(new.motion_spread**2 + old.motion_spread**2 + _LEAST_SPREAD**2)
    return bool(
        apart < 2 * (new.radius + old.radius)
        and abs(new.parallax - old.parallax) < _APART * depth
        and not _motion_offset(trial, place, last) > _APART * spread
    )
