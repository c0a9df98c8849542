"""A list that does not say whether its zero point was applied: raw, or corrected already?

Raw parallaxes follow each star's zero point with a slope near 1, and corrected ones with a slope
near 0. That weighs the two readings. The fit then takes the mean of their zero points, and their
variance as an error that all the stars share.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from .._typing import Floats
from ..gaia.sky import unit_vectors
from .measurements import Measurements

#: The median slope in the raw lists of 110 real clusters. Correcting a list lowers it by 1.
_RAW_SLOPE = 0.85
#: How far one cluster's slope strays from that, beyond its error; its tails are heavy.
_SLOPE_SCATTER, _DEGREES_OF_FREEDOM = 0.45, 4
#: The prior probabilities that some lists are all corrected, all raw, or a mixture. Most published
#: lists are raw, and so one alone is raw with odds of 2 to 1.
_ALL_CORRECTED, _ALL_RAW, _MIXED = 0.33, 0.66, 0.01
#: Probabilities are rounded to this, so that one more list seldom changes the others' results.
_STEP = 0.05
#: In a field, over a quarter of the precise parallaxes differ from a neighbour's by a fifth.
_FIELD_SHARE, _FIELD_CONTRAST = 0.25, 0.2
_FEWEST_STARS, _MOST_STARS = 10, 5000
REMEDY = 'Pass `zero_point=0` if they are, or `zero_point="raw"` if not.'


def is_field(stars: Measurements) -> bool:
    """Whether the stars are a patch of the sky, as an archive gives it, and not chosen members."""
    precise = np.argsort(stars.parallax_error, kind="stable")[: max(stars.n_stars // 5, 30)]
    precise = precise[:: len(precise) // _MOST_STARS + 1]
    if len(precise) < _FEWEST_STARS:
        return False
    parallax, error = stars.parallax[precise], stars.parallax_error[precise]
    places = unit_vectors(stars.ra[precise], stars.dec[precise])
    other = KDTree(places).query(places, [2])[1][:, 0]
    allowed = 3 * np.hypot(error, error[other])
    allowed += _FIELD_CONTRAST * np.maximum(parallax, parallax[other])
    return bool(np.mean(np.abs(parallax - parallax[other]) > allowed) > _FIELD_SHARE)


def raw_log_odds(stars: Measurements) -> float:
    """The log of the Bayes factor for raw parallaxes; zero where the stars have one zero point."""
    if stars.n_stars < _FEWEST_STARS or np.ptp(stars.zero_point) < 1e-6:
        return 0.0
    slope, variance = _robust_slope(stars.zero_point, stars.parallax, stars.parallax_error**2)
    misfits = (slope - _RAW_SLOPE + np.array([0, 1])) ** 2 / (variance + _SLOPE_SCATTER**2)
    raw, corrected = -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(misfits / _DEGREES_OF_FREEDOM)
    return round(float(raw - corrected), 4)


def raw_probabilities(log_odds: Sequence[float]) -> list[float]:
    """For each of some lists that probably share a source, from all of their `raw_log_odds`."""
    # The share of raw lists is 0, 1, or else follows Beta(2, 1).
    inner = (np.arange(100) + 0.5) / 100
    share = np.array([0.0, 1.0, *inner])[:, None]
    prior = np.array([_ALL_CORRECTED, _ALL_RAW, *(_MIXED * inner / inner.sum())])
    raw = share * np.exp(log_odds)
    either = raw + 1 - share
    posterior = special.softmax(np.log(prior) + np.log(either).sum(axis=1))
    return (np.round(posterior @ (raw / either) / _STEP) * _STEP).round(2).tolist()


def with_both_readings(stars: Measurements, raw_probability: float | None = None) -> Measurements:
    """`stars` has the whole zero point. By default the probability is what they alone show."""
    log_odds = raw_log_odds(stars)
    share = raw_probabilities([log_odds])[0] if raw_probability is None else raw_probability
    weights = 1 / (stars.parallax_error**2 + 0.01**2)
    size = abs(float(np.average(stars.zero_point, weights=weights)))
    said = stars.provenance | {"raw_log_odds": log_odds, "raw_probability": share}
    if share == 0:
        said |= {"zero_point": "none (the parallaxes are already corrected)"}
        said.pop("zero_point_doubt", None)
    elif share < 1:
        said["zero_point"] = f"{share:.0%} of: {said['zero_point']}"
    return replace(
        stars,
        zero_point=share * stars.zero_point,
        zero_point_error=share * stars.zero_point_error,
        reading_error=size * float(np.sqrt(share * (1 - share))),
        provenance=said,
    )


def reading_sentences(stars: Measurements) -> list[str]:
    """What to tell the user, if both readings are held."""
    if not stars.reading_error or "raw_probability" not in stars.provenance:
        return []
    corrected = 1 - stars.provenance["raw_probability"]
    return [
        f"The table does not say whether its parallaxes are corrected already ({corrected:.0%} "
        f"likely), which adds ± {stars.reading_error:.2g} mas.",
        REMEDY,
    ]


def _robust_slope(x: Floats, y: Floats, variance: Floats) -> tuple[float, float]:
    """The slope of a line and its variance, under Student's t errors and an intrinsic scatter."""
    design, line = np.column_stack([np.ones(len(x)), x - x.mean()]), np.array([np.median(y), 0.0])
    scatter2, degrees = float(np.median((y - line[0]) ** 2)), _DEGREES_OF_FREEDOM
    for _ in range(20):
        total, residual2 = variance + scatter2, (y - design @ line) ** 2
        damping = (degrees + 1) / (degrees + residual2 / total)
        weighted = design.T * damping / total
        line = np.linalg.solve(weighted @ design, weighted @ y)
        scatter2 = max(float(np.average(damping * residual2 - variance, weights=total**-2)), 0.0)
    information = (degrees + 1) / (degrees + 3) * (design.T / total) @ design
    return float(line[1]), float(np.linalg.inv(information)[1, 1])
