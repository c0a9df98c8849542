"""Lists that break the paper's assumptions, fitted with and without the remedy.

The truth is fixed and the hyper-priors are the defaults, so this is what a user would see. A cut
leaves the size to the hyper-prior, so it is also tried with truths drawn from explicit ones.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from kalkayotl import priors, simulate_cluster
from kalkayotl.hyperpriors import LogNormal, Normal

from .calibration import TiltedEllipsoid, draw_truth
from .cases import Case, generator

UNREMEDIED = "without the remedy"
#: Only every so many clusters are also fitted without the remedy, whose failure is plain.
_CONTROL_EVERY = 5


def _one_sigma_range(truth: priors.Prior, options: dict[str, Any]) -> tuple[float, float]:
    """The central 68% of the observed parallaxes."""
    pilot = simulate_cluster(truth, 20_000, covariance=None, seed=0, **options)
    low, high = np.quantile(pilot["parallax"].to_value(u.mas), [0.1587, 0.8413])
    return round(float(low), 3), round(float(high), 3)


def _settings() -> Iterator[tuple[Case, int]]:
    def case(problem: str, truth: priors.Prior, n_stars: int, **options: Any) -> Case:
        return Case("extensions", {"problem": problem}, 0, truth, n_stars, truth.name, **options)

    near = priors.Gaussian(400, 8)
    bright = {"magnitude_limit": 19}
    field = {"field": priors.Field(fraction=0.3, location=400, width=0.5)}
    cut = {"parallax_range": _one_sigma_range(near, bright)}
    remedy = {"fit": {"field": True}, "extras": ("membership",)}
    yield case("30% field stars", near, 100, simulate=bright | field, **remedy), 300
    understated = {"simulate": {"error_scale": 1.3}, "data": {"error_scale": "infer"}}
    yield case("errors understated by 1.3", near, 100, **understated), 300
    yield case("cut at one sigma", near, 500, simulate=bright | cut, data=cut), 20
    known = priors.Gaussian(Normal(400, 3), LogNormal(8, 0.3))
    drawn = case(
        "cut at one sigma, explicit hyper-priors", known, 60, simulate=bright | cut, data=cut
    )
    yield replace(drawn, prior=known), 300
    yield case("8 pc at 40 pc", priors.Gaussian3D(40, 8), 200), 40
    yield case("10 pc at 5 kpc", priors.Gaussian3D(5000, 10), 500), 40
    yield case("tilted ellipsoid", priors.Ellipsoid(200, 5, axis_ratios=(1, 0.6, 0.3)), 300), 60


def extensions() -> Iterator[Case]:
    for first, count in _settings():
        for replicate in range(count):
            case = replace(first, replicate=replicate, position=0.7 * replicate / count)
            rng = generator(case.experiment, case.labels, replicate)
            if case.prior == case.truth:
                case = replace(case, truth=draw_truth(case.truth, rng))
            if isinstance(case.truth, priors.Ellipsoid):
                yield replace(case, truth=TiltedEllipsoid.at_random(case.truth, rng))
                continue
            yield case
            if case.truth.three_dimensional or replicate % _CONTROL_EVERY == 0:
                # A fit would find a plain cut by itself, so the control must deny it.
                data = {"parallax_range": (None, None)} if "parallax_range" in case.data else {}
                yield replace(
                    case, variant=UNREMEDIED, prior="gaussian", data=data, fit={}, extras=()
                )
